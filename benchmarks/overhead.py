"""What the runtime adds to a frame, compared with bare MQTT and Dask in the same run.

python benchmarks/overhead.py [--rounds 7] [--against INSTALL] [--no-dask]

It exits with 1 if an empty frame takes over 2 times as long as bare MQTT, if an 8 MiB frame reaches under
70 % of its rate, or if either is slower than in the other install in the same run. That is release 76fd7f3
unless --against names another. Each ratio is the median of the rounds'.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

from apps.bulky import SIZE_BYTES
from bare_mqtt import Hop, round_times_s
from installs import add_against, interleaved, pythons, ratio
from rig import APPS, Run, lab_of, print_table, write_testbed

from ecomobifog.lab import Lab

PLACEMENT = ["mobile", "mobile", "fog", "fog", "cloud", "cloud", "fog", "fog", "mobile"]
# Nothing is throttled or paced here: the plan has one speed and one rate to choose from.
UNLIMITED = {"cpu": "off", "shaping": "off"}
NODES = {
    "mobile": UNLIMITED | {"emulate": {"slowdown": 1, "steps": [1e9]}},
    "fog": UNLIMITED,
    "cloud": UNLIMITED,
}
# Our own messages for this app, with their headers and measurements, are of about this size.
MESSAGE_BYTES = 400
MOST_TIMES_BARE, LEAST_OF_BARE = 2.0, 0.7

Rows = list[list[str]]


def stream(lab: Lab, frames: int, placement: str) -> dict[str, Any]:
    flags = ("--json", "--quiet", f"--frames={frames}", f"--placement={placement}")
    process = lab.spawn("mobile", "run", *flags, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    summary = json.loads(process.communicate()[0])
    assert summary["frames_done"] == frames, summary
    return dict(summary)


def port(lab: Lab, server: str) -> int:
    broker = lab.testbed.nodes[server].broker
    assert broker
    return broker.port


@contextlib.contextmanager
def labs_of(testbed: Path, installs: Sequence[str]) -> Iterator[list[Lab]]:
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(lab_of(testbed, python=python)) for python in installs]


def row(name: str, values: Sequence[list[float]], show: Callable[[float], str], note: str = "") -> list[str]:
    """`values` has each install's rounds, ours first."""
    cells = [name, show(statistics.median(values[0])), note]
    for other in values[1:]:
        cells += [show(statistics.median(other)), ratio(values[0], other)]
    return cells


def check(name: str, values: list[float], others: list[float], most: float, missed: list[str]) -> None:
    if (times := statistics.median(a / b for a, b in zip(values, others, strict=True))) > most:
        missed.append(f"Missed: {name} is {times:.2f}, and may be at most {most:.2f}")


def dask_frame_s(frames: int) -> float:
    from distributed import Client, LocalCluster

    times_s = []
    with (
        mock.patch.dict(os.environ),  # Dask leaves an allocator setting there, which slows later processes.
        LocalCluster(n_workers=3, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        workers = dict(zip(("mobile", "fog", "cloud"), client.nthreads(), strict=True))
        for frame in range(frames):
            started_s, value = time.perf_counter(), frame
            for node in PLACEMENT:
                value = client.submit(int, value, workers=[workers[node]], pure=False)
            value.result()
            times_s.append(time.perf_counter() - started_s)
    return statistics.median(times_s[5:])


def empty_frames(folder: Path, rounds: int, installs: Sequence[str], missed: list[str], dask: bool) -> Rows:
    bare_s: list[float] = []
    frame_s, period_s = [[] for _ in installs], [[] for _ in installs]
    with labs_of(write_testbed(folder, APPS / "empty.py", nodes=NODES), installs) as labs:
        fog, cloud, size = port(labs[0], "fog"), port(labs[0], "cloud"), [MESSAGE_BYTES]
        route = [Hop("mobile", "fog", fog, size), Hop("fog", "cloud", cloud, size)]
        route += [Hop("cloud", "fog", cloud, size), Hop("fog", "mobile", fog, size)]
        for order in interleaved(len(labs), rounds):
            bare_s.append(statistics.median(round_times_s(route, 1500)))
            for index in order:
                summary = stream(labs[index], 1500, ",".join(PLACEMENT))
                frame_s[index].append(summary["median_time_s"])
                span_s = summary["last_end_s"] - summary["first_start_s"]
                period_s[index].append(span_s / summary["frames_done"])
    dask_s = dask_frame_s(60) if dask else None
    check("an empty frame's time over bare MQTT's", frame_s[0], bare_s, MOST_TIMES_BARE, missed)
    for name, (own_s, *others_s) in {"time": frame_s, "period": period_s}.items():
        for other_s in others_s:
            check(f"an empty frame's {name} over the other install's", own_s, other_s, 1, missed)

    def show(time_s: float) -> str:
        return f"{time_s * 1e3:.2f} ms"

    def compared(name: str, times_s: Sequence[list[float]]) -> list[str]:
        own_s = times_s[0]
        note = f"{ratio(own_s, bare_s)} × bare MQTT"
        note += f", {statistics.median(own_s) / dask_s:.3f} × Dask" if dask_s else ""
        return row(name, times_s, show, note)

    return [
        row("four bare MQTT hops", [bare_s], show),
        *([row("nine empty tasks on Dask distributed", [[dask_s]], show)] if dask_s else []),
        compared("nine empty tasks, start to result", frame_s),
        compared("the same, mean of frame to frame, with source and sink", period_s),
    ]


def large_outputs(folder: Path, rounds: int, installs: Sequence[str], missed: list[str]) -> Rows:
    bits, nodes = 8 * SIZE_BYTES, {name: NODES[name] for name in ("mobile", "fog")}
    bare_bps: list[float] = []
    moved_bps, frame_bps = [[] for _ in installs], [[] for _ in installs]
    with labs_of(write_testbed(folder, APPS / "bulky.py", servers=["fog"], nodes=nodes), installs) as labs:
        fog = port(labs[0], "fog")
        routes = [
            [Hop("mobile", "fog", fog, [size] * (SIZE_BYTES // size)), Hop("fog", "mobile", fog, [1])]
            for size in (2**17, 2**18, 2**20)
        ]
        for number, order in enumerate(interleaved(len(labs), rounds)):
            bare_bps.append(bits / min(statistics.median(round_times_s(route, 40)) for route in routes))
            for index in order:
                out = folder / f"bulky{number}-{index}"
                run = Run(labs[index], out, "--frames=40", "--placement=corner=fog")
                frame_bps[index].append(bits / run.result()["median_time_s"])
                sent = [each for each in run.table("transfers") if each["sender"] == "mobile"]
                moved_bps[index].append(bits / statistics.median(float(each["duration_s"]) for each in sent))
    check("an 8 MiB frame's time over bare MQTT's", bare_bps, frame_bps[0], 1 / LEAST_OF_BARE, missed)
    for other_bps in frame_bps[1:]:
        check("an 8 MiB frame's time over the other install's", other_bps, frame_bps[0], 1, missed)

    def show(rate_bps: float) -> str:
        return f"{rate_bps / 1e9:.2f} Gbit/s"

    def compared(name: str, rates_bps: Sequence[list[float]]) -> list[str]:
        return row(name, rates_bps, show, f"{ratio(rates_bps[0], bare_bps, '.0%')} of bare MQTT")

    return [
        row("8 MiB over bare MQTT, at its best message size", [bare_bps], show),
        compared("an 8 MiB output, agent to agent", moved_bps),
        compared("its whole frame, with both tasks and the trips to their workers", frame_bps),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--no-dask", action="store_true", help="leave out the comparison that needs Dask")
    add_against(parser, default="76fd7f3")
    args = parser.parse_args()
    missed: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder), args.rounds, pythons(args.against), missed
        rows = [*empty_frames(*settings, dask=not args.no_dask), *large_outputs(*settings)]
    header = ["", "median", "ratio", "other install", "this / other"]
    print_table(header, [cells + [""] * (len(header) - len(cells)) for cells in rows])
    sys.exit("\n".join(missed) or None)


if __name__ == "__main__":
    main()
