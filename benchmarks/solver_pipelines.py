"""The optimality gap that the exact solver proves for paced pipelines, within its budget.

    python benchmarks/solver_pipelines.py [FOLDER] [--budget SECONDS] [--seeds N] [--tasks N ...]

Takes about 80 seconds. With FOLDER, it solves the problem files there instead of generated ones; a
`known.csv` among them, with the columns `file` and `best_known_j`, lists plans that no bound may exceed.
Exits with 1 if a gap is over 1 % with up to 100 tasks, or over 5 % with more, or if a bound is too high.
"""

import argparse
import csv
import math
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

from solver_graphs import SHAPES, pipeline

from ecomobifog.solver import InputError, Problem, load_problem, problem_from_dict, solve

Groups = Iterator[tuple[str, list[Problem], float]]  # a name, its problems, and the least known energy


def generated(sizes: list[int], seeds: int) -> Groups:
    for tasks in sizes:
        for shape in SHAPES:
            yield shape, [problem_from_dict(pipeline(shape, tasks, seed)) for seed in range(seeds)], math.inf


def from_files(folder: Path) -> Groups:
    known = folder / "known.csv"
    rows = csv.DictReader(known.read_text(encoding="utf-8").splitlines() if known.exists() else [])
    known_j = {row["file"]: float(row["best_known_j"]) for row in rows}
    for path in sorted(folder.glob("*.toml")):
        yield path.stem, [load_problem(path)], known_j.get(path.name, math.inf)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--budget", type=float, default=1.0, metavar="SECONDS")
    parser.add_argument("--seeds", type=int, default=4, metavar="N", help="problems of each shape and size")
    parser.add_argument("--tasks", type=int, nargs="+", default=[20, 50, 100, 330], metavar="N")
    args = parser.parse_args()
    if args.seeds < 1 or min(args.tasks) < 5:
        parser.error("give at least 1 seed and 5 tasks")
    try:
        groups = list(from_files(args.folder) if args.folder else generated(args.tasks, args.seeds))
    except InputError as error:
        parser.error(str(error))
    if not groups:
        parser.error(f"{args.folder} has no .toml file")
    print("| graph | tasks | cases | median gap | worst gap | proved optimal | slowest, s | target |")
    print("|---|---|---|---|---|---|---|---|")
    missed = False
    for name, problems, known_j in groups:
        plans, tasks = [solve(problem, budget_s=args.budget) for problem in problems], len(problems[0].tasks)
        gaps = [float(not plan.proved_infeasible) if plan.gap is None else plan.gap for plan in plans]
        verdict = "met" if max(gaps) <= (0.01 if tasks <= 100 else 0.05) else "MISSED"
        # Known energies are rounded to six digits.
        if any((plan.lower_bound_j or 0) > known_j * (1 + 1e-5) for plan in plans):
            verdict = "BOUND ABOVE A KNOWN PLAN"
        missed |= verdict != "met"
        cells = f"{statistics.median(gaps):.2%} | {max(gaps):.2%} | {sum(plan.optimal for plan in plans)}"
        slowest_s = max(plan.solve_s for plan in plans)
        print(f"| {name} | {tasks} | {len(plans)} | {cells} | {slowest_s:.2f} | {verdict} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
