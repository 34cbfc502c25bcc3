"""Say why a run's plan is what it is: what the planner's sample predicted of it and of its rivals.

It reads the run's folder, so it needs no testbed. For a trial it gives a line for each run.
"""

import argparse
from dataclasses import asdict
from pathlib import Path

from ecomobifog.cli.display import explanation as display
from ecomobifog.cli.display.output import print_json, show
from ecomobifog.common.errors import InputError
from ecomobifog.common.units import parse_quantity
from ecomobifog.results.reader import Recorded, naming_damage
from ecomobifog.trial.experiment.folder import Folder, NoRunYet, holds_trial
from ecomobifog.trial.experiment.manifest import read_manifest
from ecomobifog.trial.explain.analysis import Budget
from ecomobifog.trial.explain.stored import explain_run

VERSION = 1


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="the --out folder of `trial`, `run` or `demo`"
    )
    parser.add_argument("--run", metavar="N", type=int, help="explain this run of a trial in full")
    parser.add_argument(
        "--plan",
        metavar="N",
        type=int,
        help="the plan to explain (default: the one that finished most frames)",
    )
    parser.add_argument(
        "--solve",
        action="store_true",
        help="also solve the plan's problem again, for how far the deadline and each link can move",
    )
    parser.add_argument(
        "--budget",
        metavar="TIME",
        default="60 s",
        help="the time limit for all solving (default: %(default)s)",
    )


def main(args: argparse.Namespace) -> int:
    try:
        budget_s = parse_quantity(args.budget, "time")
    except ValueError as error:
        raise InputError(f"--budget: {error}") from None
    with naming_damage(path := args.folder):
        if holds_trial(path):
            if args.run is None:
                return _trial(Folder(path), args, budget_s)
            path = _run_of(Folder(path), args.run)
        elif args.run is not None:
            raise InputError(f"--run: {path} holds one run and no trial; leave it out")
        explanation = explain_run(Recorded(path), args.plan, budget_s, solve=args.solve or args.json)
    if explanation is None:
        raise InputError(f"{path}: the run ended before its first plan; its events.jsonl says why")
    if args.json:
        print_json({"version": VERSION} | asdict(explanation))
    else:
        show(*display.of_run(explanation))
    return 0


def _run_of(folder: Folder, number: int) -> Path:
    schedule = read_manifest(folder).design.schedule
    finished = {slot.run: folder.run(slot) for slot in schedule if folder.run(slot).exists()}
    if number not in finished:
        raise InputError(f"--run: {folder.path} has no finished run {number}; leave it out to list them")
    return finished[number]


def _trial(folder: Folder, args: argparse.Namespace, budget_s: float) -> int:
    if args.plan is not None:
        raise InputError("--plan: each run of a trial numbers its own plans; add --run N")
    design = read_manifest(folder).design
    if not (runs := folder.finished(design.schedule)):
        raise NoRunYet(folder.path)
    if args.solve:
        raise InputError("--solve: it explains one run in full; add --run N")
    budget, source = Budget(budget_s, len(runs)), "simulated" if design.simulated else "modelled"
    explained = {
        slot: explain_run(run, None, budget.next_s(), with_ranges=False, solve=args.json)
        for slot, run in runs.items()
    }
    if args.json:
        rows = [asdict(slot) | (asdict(each) if each else {}) for slot, each in explained.items()]
        print_json({"version": VERSION, "energy_source": source, "runs": rows})
    else:
        show(*display.of_trial(explained, design.cases, source))
    return 0
