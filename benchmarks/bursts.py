"""Bursty streams in the lab: are the heavy frames on time, and at what energy?

python benchmarks/bursts.py [--only "1 to 8 objects"]

The first run and the fixed placements all start with no history. It passes if, for every pattern, 99 % of
the heavy frames after the first burst are on time, for at most 10 % more than the best such placement.
"""

import argparse
import itertools
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from apps.bursty import PATTERNS
from rig import APPS, Run, lab_of, print_table, worst_passes, write_testbed

from ecomobifog.lab import Lab

NODES = {
    "fog": {"emulate": {"slowdown": 1.25, "steps": [0.8e9, 1.2e9, 1.6e9, 2e9, 2.4e9, 2.8e9]}},
    "cloud": {"max_clones": 32, "emulate": {"slowdown": 1, "steps": [1.2e9, 1.8e9, 2.4e9, 3e9, 3.5e9]}},
}
LINKS = [{"between": ["mobile", "fog"], "max_rate": 30e6}, {"between": ["mobile", "cloud"], "max_rate": 10e6}]
# The mobile alone cannot keep the deadline.
PLACEMENTS = ("mobile,fog", "fog,fog", "mobile,cloud", "cloud,cloud")
MOST_MISSED, MOST_EXCESS = 0.01, 0.1


class Stream(NamedTuple):
    summary: dict[str, Any]
    heavy: list[bool]  # whether each heavy frame was on time
    later: list[bool]  # likewise, after the first burst

    @property
    def missed(self) -> float:
        return 1 - sum(self.later) / len(self.later)


def stream(lab: Lab, out: Path, pattern: str, *flags: str) -> Stream:
    work = PATTERNS[pattern]
    frames = 330 if sum(map(work, range(100))) < 2 else 120
    run = Run(lab, out, f"--frames={frames}", *flags, env={"BURSTY_PATTERN": pattern})
    summary = run.result()
    heavy = {n: row["late"] == "0" for n, row in enumerate(run.table("frames")) if work(n)}
    quiet = next(n for n in itertools.count(min(heavy)) if not work(n))
    return Stream(summary, list(heavy.values()), [on_time for n, on_time in heavy.items() if n > quiet])


def measure(folder: Path, pattern: str) -> tuple[Stream, Stream, Stream]:
    """The first run, the second, and the best fixed placement: the most punctual, if none keeps the mark."""
    testbed = write_testbed(folder, APPS / "bursty.py", nodes=NODES, links=LINKS, stream={"deadline": 0.35})
    with lab_of(testbed) as lab:
        first, second = (stream(lab, folder / name, pattern) for name in ("first", "second"))
        fixed = [
            stream(lab, folder / nodes.replace(",", "-"), pattern, f"--placement={nodes}", "--history=off")
            for nodes in PLACEMENTS
        ]
    return first, second, min(fixed, key=lambda its: (max(its.missed, MOST_MISSED), its.summary["energy_j"]))


def count(on_time: list[bool]) -> str:
    return f"{sum(on_time)} of {len(on_time)}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PATTERNS, action="append")
    rows, missed, excess = [], {}, {}
    for pattern in parser.parse_args().only or PATTERNS:
        with tempfile.TemporaryDirectory() as folder:
            first, second, best = measure(Path(folder), pattern)
        ours_j, best_j = first.summary["energy_j"], best.summary["energy_j"]
        missed[pattern], excess[pattern] = first.missed, ours_j / best_j - 1
        rows.append(
            (
                pattern,
                count(first.later),
                first.summary["replans"] + first.summary["retunes"],
                f"{1000 * ours_j:.0f}",
                f"{1000 * best_j:.0f} ({', '.join(best.summary['placement'].values())}; {count(best.later)})",
                f"{excess[pattern]:+.0%}",
                count(second.heavy),
            )
        )
    header = ("heavy frames", "on time after the first burst", "changes of plan", "mJ per frame (modelled)")
    print_table((*header, "best fixed placement", "excess", "on time in a second run"), rows)
    print()
    punctual = worst_passes("the share of heavy frames missed", missed, MOST_MISSED)
    thrifty = worst_passes("the excess of modelled energy", excess, MOST_EXCESS)
    return 0 if punctual and thrifty else 1


if __name__ == "__main__":
    sys.exit(main())
