"""Frames on time, and their energy, while the fog's link follows a drive and the cloud's is steady.

python benchmarks/drives.py [TRACE...] [--seconds 90]

Without traces, it makes up four drives. A trace is any file that a trial's `trace` can read.
It passes if, on every drive, 96 % of frames are on time, for no more energy than `cloud-only`.
"""

import argparse
import contextlib
import math
import os
import random
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import tomli_w
from rig import APPS, Run, lab_of, on_time, print_table, worst_passes, write_testbed

from ecomobifog.tables.answers import TableAnswers
from ecomobifog.tables.traces import read_trace

MOST_MISSED = 0.04
APP = {"CHECKED_FRAME_BYTES": "60000", "CHECKED_FPS": "3", "CHECKED_ROUNDS": "12000"}

Drive = Sequence[tuple[float, float]]  # seconds from the start, and bit/s from then on


def made_up_drive(seed: int, seconds: int) -> Drive:
    """A log-normal rate around 8 Mbit/s that forgets its past in about 5 s, with an outage per minute."""
    rng, level, dark_until_s, points = random.Random(seed), 0.0, 0, []
    for at_s in range(seconds):
        level = 0.8 * level + rng.gauss(0, 0.45)
        if at_s > 5 and rng.random() < 1 / 60:
            dark_until_s = at_s + rng.randint(1, 12)
        points.append((at_s, 0 if at_s < dark_until_s else 8e6 * math.exp(level)))
    return points


def start(stack: contextlib.ExitStack, drive: Drive, seconds: int, *flags: str) -> Run:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    links = [
        {"between": ["mobile", "fog"], "max_rate": "40 Mbit/s"},
        {"between": ["mobile", "cloud"], "max_rate": "10 Mbit/s"},
    ]
    nodes = {"mobile": {"emulate": {"slowdown": 30}}}
    testbed = write_testbed(folder, APPS / "checked.py", nodes=nodes, links=links, stream={"deadline": 0.3})
    script = [{"at": at_s, "server": "fog", "rate": rate_bps} for at_s, rate_bps in drive]
    (conditions := folder / "drive.toml").write_text(tomli_w.dumps({"version": 1, "conditions": script}))
    lab = stack.enter_context(lab_of(testbed))
    run = Run(lab, folder / "out", f"--seconds={seconds}", f"--conditions={conditions}", *flags)
    run.wait_frames(1)  # The next run's start must not disturb this one's profiling.
    return run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", nargs="*", type=Path)
    parser.add_argument("--seconds", type=int, default=90)
    args = parser.parse_args()
    os.environ.update(APP)
    drives = {path.stem: read_trace(path, TableAnswers()).points for path in args.traces} or {
        f"seed {seed}": made_up_drive(seed, args.seconds) for seed in range(4)
    }
    rows, missed, ratios = [], {}, {}
    for name, drive in drives.items():
        with contextlib.ExitStack() as stack:  # Side by side, so that all meet the same machine.
            flags = ([], ["--hedge=off"], ["--strategy=cloud-only"])
            runs = [start(stack, drive, args.seconds, *each) for each in flags]
            ours, unhedged, cloud = (run.result(args.seconds + 60) for run in runs)
        missed[name], ratios[name] = 1 - on_time(ours), ours["energy_j"] / cloud["energy_j"]
        shares = (f"{on_time(summary):.1%}" for summary in (ours, unhedged, cloud))
        energies = (f"{1000 * summary['energy_j']:.0f}" for summary in (ours, unhedged, cloud))
        rows.append((name, *shares, ours["frames_hedged"], *energies))
    head = ("drive", "on time", "without hedging", "`cloud-only`", "frames hedged")
    print_table((*head, "modelled mJ per frame", "without hedging", "`cloud-only`"), rows)
    print()
    punctual = worst_passes("the share of frames missed", missed, MOST_MISSED)
    thrifty = worst_passes("modelled energy over that of `cloud-only`", ratios, 1, ".2f")
    return 0 if punctual and thrifty else 1


if __name__ == "__main__":
    sys.exit(main())
