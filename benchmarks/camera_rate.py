"""Does dataflow keep up with a camera? ResNet-50 on a video that is too fast for one worker on one core.

python benchmarks/camera_rate.py --models FOLDER [--video FILE ...] [--seconds 20]

In each testbed, the planner under dataflow must have 97 % of frames on time, give the classes of one process
in order, and cost at most 5 % more than any other row that is on time. Energy is modelled.
"""

import argparse
import statistics
import sys
import tempfile
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from classifying import APP, FOG_STEPS, MOBILE, Classifier, above_idle_j, add_flags, delivered, latencies_s
from rig import Run, lab_of, print_table, worst_passes, write_testbed

TESTBEDS = {"one-fog": {"fog": 2}, "two-fogs": {"fog": 1, "fog2": 1}}  # each fog's cores
ROWS = [f"{strategy}-{mode}" for strategy in ("exact", "manual") for mode in ("dataflow", "pts", "sts")]
OURS = ROWS[0]
# The fogs' two cores then add up to one real core, which leaves the other to the agents and the brokers.
SLOWDOWN = 2
# In units of one worker's time for a frame, on one of a fog's cores at its top speed. A virtual machine's
# cores can slow each other, so that two workers are only 1.4 times as fast as one. The rate is below that.
PERIOD, DEADLINE = 1 / 1.25, 2
MOST_MISSED, MOST_EXCESS = 0.03, 0.05


class Result(NamedTuple):
    missed: float  # the share of frames that were dropped, failed or late
    wrong: int
    energy_j: float
    cells: list[Any]


def usual_plans(run: Run) -> str:
    """Where `classes` ran, for the plans with a tenth of the frames or more."""
    plans = {str(plan["plan"]): plan for plan in run.events("plan", "replan", "retune", "backup")}
    used = Counter[str]()
    for row in (row for row in run.table("tasks") if row["task"] == "classes"):
        node, plan = row["node"], plans[row["plan"]]
        used[f"{node} {plan['workers'].get(node, 1)} × {plan['cores'].get(node, 1)}"] += 1
    return ", ".join(what for what, count in sorted(used.items()) if count >= used.total() / 10)


def judge(run: Run, deadline_s: float, right: list[list[int]]) -> Result:
    summary = run.result(timeout_s=600)
    frames, given, took_s = summary["frames_in"], delivered(run), latencies_s(run)
    on_time = sum(latency_s <= deadline_s for latency_s in took_s)
    wrong = sum(classes != right[number % len(right)] for number, classes in given)
    wrong += sum(before[0] >= after[0] for before, after in pairwise(given)) + abs(len(given) - len(took_s))
    cpu_s = sum(float(row["cpu_s"]) for row in run.table("tasks")) / len(took_s)
    cells = [
        usual_plans(run),
        f"{cpu_s * 1e3:.0f}",
        f"{on_time / frames:.1%}",
        f"{summary['frames_dropped'] / frames:.1%}",
        f"{statistics.median(took_s) * 1e3:.0f}",
        f"{statistics.quantiles(took_s, n=20, method='inclusive')[-1] * 1e3:.0f}",
        f"{summary['energy_j']:.3f}",
        f"{above_idle_j(run) / len(took_s):.3f}",
    ]
    return Result(1 - on_time / frames, wrong, summary["energy_j"], cells)


def compare(folder: Path, name: str, classifier: Classifier, right: list[list[int]], args: Any) -> bool:
    worker_s = SLOWDOWN * classifier.work_s()
    fps, deadline_s = round(1 / (PERIOD * worker_s), 2), round(DEADLINE * worker_s, 3)
    classifier.set_rate(fps)
    emulate = {"slowdown": SLOWDOWN, "steps": FOG_STEPS}
    fogs = {fog: {"cores": cores, "emulate": emulate} for fog, cores in TESTBEDS[name].items()}
    results = {}
    for row in args.rows:
        (here := folder / f"{name}-{row}").mkdir()
        testbed = write_testbed(
            here,
            APP,
            servers=list(fogs),
            nodes={"mobile": {"emulate": MOBILE}, **fogs},
            links=[{"between": ["mobile", fog], "max_rate": "30 Mbit/s"} for fog in fogs],
            stream={"deadline": deadline_s, "input": str(classifier.video)},
        )
        strategy, mode = row.split("-")
        flags = (f"--strategy={strategy}", f"--scheduling={mode}", f"--frames={round(args.seconds * fps)}")
        with lab_of(testbed) as lab:  # A lab for each, so that none has learned from another.
            results[row] = judge(Run(lab, here / "run", *flags), deadline_s, right)
    times = f"one worker takes {worker_s * 1e3:.0f} ms, and the deadline is {deadline_s * 1e3:.0f} ms"
    print(f"\n{name}: {fps:g} frames/s; {times}. Energy is modelled, for each finished frame.\n")
    header = ("strategy", "scheduling", "workers × cores", "CPU time (ms)", "on time", "dropped")
    print_table(
        (*header, "median latency (ms)", "95th percentile", "energy (J)", "above idle"),
        [[*row.split("-"), *result.cells] for row, result in results.items()],
    )
    print()
    marks = [worst_passes("the number of wrong outputs", {r: x.wrong for r, x in results.items()}, 0, "d")]
    if ours := results.get(OURS):
        marks.append(worst_passes("the share of frames missed", {OURS: ours.missed}, MOST_MISSED))
        rivals = {r: x for r, x in results.items() if r != OURS and x.missed <= MOST_MISSED}
        if excess := {f"against {row}": ours.energy_j / rival.energy_j - 1 for row, rival in rivals.items()}:
            marks.append(worst_passes("dataflow's extra energy", excess, MOST_EXCESS))
    return all(marks)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_flags(parser, pictures=60)
    parser.add_argument("--seconds", type=float, default=20, help="of video, for each row")
    parser.add_argument("--testbeds", nargs="+", choices=TESTBEDS, default=list(TESTBEDS))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.out or Path(scratch)).absolute()
        classifier = Classifier(args, folder)
        right = classifier.answers({})
        passed = [compare(folder, name, classifier, right, args) for name in args.testbeds]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
