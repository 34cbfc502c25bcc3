"""What does a floor on agreement save? ResNet-50 or ResNet-18, and three JPEG qualities, on a video.

python benchmarks/quality_floors.py --models FOLDER [--video FILE ...] [--rounds 2] [--floors 1 0.95 0.9]

At each floor, the agreement of all frames must keep the floor and lie within the run's own interval. At most
3 % of frames may be missed, and the energy, learning included, may be 10 % over that of the best fixed
setting in hindsight. Energy is modelled.
"""

import argparse
import statistics
import sys
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from classifying import APP, FOG_STEPS, MOBILE, Classifier, above_idle_j, add_flags, delivered
from rig import Run, lab_of, on_time, print_table, worst_passes, write_testbed

FOG = {"slowdown": 1.25, "steps": FOG_STEPS}
# In units of the best setting's time for a frame, on the fog at its top speed
PERIOD, DEADLINE = 2, 3
MOST_MISSED, MOST_EXCESS = 0.03, 0.1

Answers = list[list[int]]


class Result(NamedTuple):
    summary: dict[str, Any]
    agreement: float
    energy_j: float
    cells: list[Any]


def agreement(given: list[tuple[int, list[int]]], reference: Answers, top: int | None = None) -> float:
    """The share of frames whose classes, or their first `top`, include the best setting's first."""
    return statistics.fmean(reference[n % len(reference)][0] in classes[:top] for n, classes in given)


def text(setting: dict[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in setting.items())


def judge(run: Run, reference: Answers, unpaid: str | None) -> Result:
    summary = run.result(timeout_s=3600)
    given, estimate = delivered(run), summary["agreement"]
    used = Counter(row["knobs"] for row in run.table("frames") if row["status"] == "done")
    checked = agreement(given, reference)
    energy_j = sum(part["energy_modelled_j"] for part in summary["energy_parts"] if part["part"] != unpaid)
    cells = [
        ", ".join(f"{knobs} ({count / len(given):.0%})" for knobs, count in used.most_common()),
        estimate["comparisons"],
        f"{1 - on_time(summary):.1%}",
        f"{checked:.3f}",
        "unknown" if estimate["mean"] is None else "{mean:.3f} ({low:.3f} to {high:.3f})".format(**estimate),
        f"{energy_j:.3f}",
        f"{above_idle_j(run, unpaid) / len(given):.3f}",
    ]
    return Result(summary, checked, energy_j, cells)


def outside(result: Result) -> float:
    """How far the checked agreement is from the run's interval. Without one, as far as can be."""
    estimate = result.summary["agreement"]
    if estimate["mean"] is None:
        return 1
    return max(estimate["low"] - result.agreement, result.agreement - estimate["high"], 0)


def compare(folder: Path, args: argparse.Namespace) -> bool:
    classifier = Classifier(args, folder)
    answers = {text(setting): classifier.answers(setting) for setting in classifier.settings}
    best, reference = next(iter(answers.items()))
    true = {name: agreement(list(enumerate(each)), reference) for name, each in answers.items()}
    firsts = {name: agreement(list(enumerate(each)), reference, top=1) for name, each in answers.items()}
    print(f"{len(reference)} pictures, with {len({classes[0] for classes in reference})} first classes.\n")
    rows = [[name, f"{true[name]:.3f}", f"{firsts[name]:.3f}"] for name in answers]
    print_table(("setting", "agreement", "the same first class"), rows)

    work_s = FOG["slowdown"] * classifier.work_s()
    fps, deadline_s = round(1 / (PERIOD * work_s), 2), round(DEADLINE * work_s, 3)
    classifier.set_rate(fps)

    @cache
    def play(name: str, rounds: int, unpaid: str | None, *flags: str) -> Result:
        (here := folder / name.replace(" ", "-")).mkdir()
        testbed = write_testbed(
            here,
            APP,
            servers=["fog"],
            nodes={"mobile": {"emulate": MOBILE}, "fog": {"emulate": FOG}},
            links=[{"between": ["mobile", "fog"], "max_rate": args.rate * 1e6, "radio": args.radio}],
            stream={"deadline": deadline_s, "input": str(classifier.video), "scheduling": args.scheduling},
        )
        with lab_of(testbed) as lab:  # A lab for each, so that none has learned from another.
            run = Run(lab, here / "run", f"--frames={rounds * len(reference)}", *flags)
            return judge(run, reference, unpaid)

    def fixed(name: str) -> Result:
        """Hindsight needs no estimate of its agreement, so it does not pay for the run's."""
        return play(name, 1, "comparisons", *(f"--knob={pair}" for pair in name.split()))

    def hindsight(floor: float) -> str:
        """A coarser JPEG is the same work and fewer bytes, so only each model's coarsest need be run."""
        coarsest = {each["model"]: text(each) for each in classifier.settings if true[text(each)] >= floor}
        return min(coarsest.values(), key=lambda name: fixed(name).energy_j)

    results = {f: play(f"floor {f:g}", args.rounds, None, f"--quality={f}") for f in args.floors}
    rivals = {floor: hindsight(floor) for floor in args.floors}
    shown = {f"floor {floor:g}": result for floor, result in results.items()}
    for name in dict.fromkeys([best, *rivals.values()]):
        floors = ", ".join(f"{floor:g}" for floor in rivals if rivals[floor] == name)
        shown[f"fixed, the best in hindsight at {floors}" if floors else "fixed"] = fixed(name)
    print(f"\n{fps:g} frames/s, a deadline of {deadline_s * 1e3:.0f} ms. Energy is modelled, per frame.\n")
    header = ("run", "settings", "comparisons", "missed", "agreement, checked", "its own estimate")
    print_table(
        (*header, "energy (J)", "above idle", "against the best setting"),
        [[name, *x.cells, f"{x.energy_j / fixed(best).energy_j - 1:+.1%}"] for name, x in shown.items()],
    )
    print()
    marks = {
        "the shortfall below the floor": (lambda floor, x: max(floor - x.agreement, 0), 0),
        "the distance from the run's interval": (lambda _, x: outside(x), 0),
        "the energy over hindsight": (lambda f, x: x.energy_j / fixed(rivals[f]).energy_j - 1, MOST_EXCESS),
    }
    met = [
        worst_passes(what, {f"floor {floor:g}": score(floor, x) for floor, x in results.items()}, most)
        for what, (score, most) in marks.items()
    ]
    missed = {name: 1 - on_time(result.summary) for name, result in shown.items()}
    return worst_passes("the share of frames missed", missed, MOST_MISSED) and all(met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_flags(parser, pictures=100)
    add = parser.add_argument
    add("--floors", type=float, nargs="+", default=[1, 0.95, 0.9])
    add("--rounds", type=int, default=2, help="how often a run with a floor plays the video")
    add("--rate", type=float, default=5, metavar="MBIT_S", help="of the link")
    add("--radio", default="lte", help="the link's preset")
    add("--scheduling", choices=("dataflow", "pts", "sts"), default="dataflow")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        return 0 if compare((args.out or Path(scratch)).absolute(), args) else 1


if __name__ == "__main__":
    sys.exit(main())
