"""A link falls to a quarter of its rate: how many frames until the deadline holds again? Needs root.

python benchmarks/adaptation.py [--times 20]
"""

import argparse
import contextlib
import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from rig import APPS, Run, lab_of, print_table, write_testbed

RATE_BPS = 16e6
STEADY_FRAMES = 10


@contextlib.contextmanager
def stream_of_large_frames(folder: Path) -> Iterator[Run]:
    """A frame takes 100 ms to either server, so at a quarter of the rate only the other one will do."""
    links = [{"between": ["mobile", server], "max_rate": RATE_BPS} for server in ("fog", "cloud")]
    nodes = {"mobile": {"emulate": {"slowdown": 15}}, "fog": {"power": {"idle": 1, "busy": 2}}}
    testbed = write_testbed(folder, APPS / "checked.py", nodes=nodes, links=links, stream={"deadline": 0.3})
    with lab_of(testbed, netns=True) as lab:
        yield Run(lab, folder / "out", env={"CHECKED_FRAME_BYTES": "200000", "CHECKED_ROUNDS": "30000"})


def uploads_to(run: Run) -> set[str]:
    return {rate["to"] for rate in run.plan().get("rates", ()) if rate["from"] == "mobile"}


def frames_to_recover(run: Run, delay_s: float = 0) -> int:
    """From the fall to the first of a row of frames that are all on time."""
    assert run.lab.namespaces
    run.wait(lambda: uploads_to(run) == {"fog"}, "a plan that sends frames to the fog", 200)
    run.wait_frames(STEADY_FRAMES)
    time.sleep(delay_s)
    first = run.count()
    run.lab.namespaces.limit("mobile", "fog", RATE_BPS / 4)

    def recovered() -> int | None:
        lates = "".join(row["late"] or "1" for row in run.table("frames")[first:])
        # A fall that makes no frame late would show nothing, so this then never ends.
        return lates.find("1" + "0" * STEADY_FRAMES) + 1 or None

    frames = run.wait(recovered, "frames to be on time again")
    run.lab.namespaces.limit("mobile", "fog", RATE_BPS)
    return frames or 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=20)
    times, moments = parser.parse_args().times, random.Random(0)
    with tempfile.TemporaryDirectory() as folder, stream_of_large_frames(Path(folder)) as run:
        run.wait_frames(500, timeout_s=300)
        quiet = len(run.events("replan")), len(run.events("retune"))
        frames = [frames_to_recover(run, moments.uniform(0, 0.3)) for _ in range(times)]
        summary = run.stop()
    rows = [
        ("500 frames with nothing changed", f"{quiet[0]} changes of placement, {quiet[1]} retunes"),
        (
            f"frames until on time again, over {times} falls",
            f"median {statistics.median(frames):g}, most {max(frames)}",
        ),
        (
            "frames in all",
            ", ".join(f"{summary[f'frames_{kind}']} {kind}" for kind in ("done", "dropped", "retried")),
        ),
    ]
    print_table(("", "result"), rows)


if __name__ == "__main__":
    main()
