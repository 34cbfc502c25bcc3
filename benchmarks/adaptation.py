"""A link falls to a quarter of its rate: how soon does the plan move, and how many frames are late?

sudo python benchmarks/adaptation.py [--times 10] [--steady 500]

It passes if no task moves while nothing changes, and each fall moves the plan within 10 frames, with at most
3 of them late.
"""

import argparse
import contextlib
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rig import APPS, Run, lab_of, print_table, worst_passes, write_testbed

RATE_BPS = 16e6
STEADY_FRAMES = 10
MOST_UNTIL_MOVED, MOST_LATE = 10, 3


@contextlib.contextmanager
def stream_of_large_frames(folder: Path) -> Iterator[Run]:
    """A frame takes 100 ms to either server, so at a quarter of the rate it misses its deadline."""
    links = [{"between": ["mobile", server], "max_rate": RATE_BPS} for server in ("fog", "cloud")]
    nodes = {"mobile": {"emulate": {"slowdown": 15}}, "fog": {"power": {"idle": 1, "busy": 2}}}
    testbed = write_testbed(folder, APPS / "checked.py", nodes=nodes, links=links, stream={"deadline": 0.3})
    with lab_of(testbed, netns=True) as lab:
        yield Run(lab, folder / "out", env={"CHECKED_FRAME_BYTES": "200000", "CHECKED_ROUNDS": "30000"})


def frames_go_to(run: Run) -> set[str | None]:
    """Only these two tasks take the frame. The other values are too small for a fall to matter."""
    return {run.plan()["placement"].get(task) for task in ("left", "right")}


class Recovery(NamedTuple):
    """In frames from the fall."""

    until_moved: int  # the first under a plan that keeps frames off the link
    late: int  # none, if hedges save them all


def fall_and_recover(run: Run, delay_s: float) -> Recovery:
    assert run.lab.namespaces
    run.wait(lambda: frames_go_to(run) == {"fog"}, "a plan that sends frames to the fog", 200)
    run.wait_frames(STEADY_FRAMES)
    time.sleep(delay_s)
    first = run.count()
    run.lab.namespaces.limit("mobile", "fog", RATE_BPS / 4)
    run.wait(lambda: "fog" not in frames_go_to(run), "a plan that keeps frames off the link")
    moved = run.plan()["plan"]

    def lates() -> list[bool]:
        return [row["late"] != "0" for row in run.table("frames")[first:]]

    run.wait_frames(STEADY_FRAMES)
    run.wait(lambda: not any(lates()[-STEADY_FRAMES:]), "frames to be on time again")
    plans = [int(row["plan"] or 0) for row in run.table("frames")[first:]]
    recovery = Recovery(next(at for at, plan in enumerate(plans) if plan >= moved), sum(lates()))
    run.lab.namespaces.limit("mobile", "fog", RATE_BPS)
    return recovery


def spread(counts: Sequence[int]) -> str:
    return f"median {statistics.median(counts):g}, most {max(counts)}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=10)
    parser.add_argument("--steady", type=int, default=500, help="the frames before the first fall")
    args, moments = parser.parse_args(), random.Random(0)
    with tempfile.TemporaryDirectory() as folder, stream_of_large_frames(Path(folder)) as run:
        run.wait_frames(args.steady, timeout_s=300)
        quiet = len(run.events("replan")), len(run.events("retune"))
        falls = [fall_and_recover(run, moments.uniform(0, 0.3)) for _ in range(args.times)]
        summary = run.stop()
    rows = [
        (
            f"{args.steady} frames with nothing changed",
            f"{quiet[0]} changes of placement, {quiet[1]} retunes",
        ),
        (
            f"frames until the plan moves, over {args.times} falls",
            spread([fall.until_moved for fall in falls]),
        ),
        ("frames late for each fall", spread([fall.late for fall in falls])),
        (
            "frames in all",
            ", ".join(
                f"{summary[f'frames_{kind}']} {kind}" for kind in ("done", "dropped", "retried", "hedged")
            ),
        ),
    ]
    print_table(("", "result"), rows)
    print()
    named = {f"fall {number}": fall for number, fall in enumerate(falls, 1)}
    marks = [
        ("the number of moves", {"with nothing changed": quiet[0]}, 0),
        ("the wait in frames", {name: fall.until_moved for name, fall in named.items()}, MOST_UNTIL_MOVED),
        ("the number of late frames", {name: fall.late for name, fall in named.items()}, MOST_LATE),
    ]
    met = [worst_passes(*mark, form="d") for mark in marks]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
