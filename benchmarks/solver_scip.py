"""The exact solver compared with SCIP in one run, on generated SEQ/STS problems.

    python benchmarks/solver_scip.py [--only WORD] [--seed N | --paper | --fresh N | --searches FILE]

Needs the `bench` extra, and takes about a minute. By default the problems are as live runs make them; the
other options give problems with only the paper's terms. Times are CPU times. SCIP's is its solve alone; ours
includes building the model, and for live problems reading them. Exits with 1 if an answer differs, if the
solver is slower on any problem, or if overall it is not 50 times faster (60 with the paper's terms).

FILE is a JSON list of searches, such as {"file": "a.toml", "flags": ["--deadline", "0.2"]}, with the problem
files beside it. Those marked "proven": false, or with flags other than --deadline and --objective, are left
out.
"""

import argparse
import itertools
import json
import math
import random
import statistics
import sys
import time
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scip_model import Answer, solve_with_scip
from solver_live import STREAMS, generate_live
from solver_problems import generate

from ecomobifog.solver import Plan, Problem, problem_from_dict, solve

SCIP_LIMIT_S = 40
LIVE_TARGET, PAPER_TARGET = 50, 60
# Tasks and fogs. The bundled apps have up to a dozen tasks.
LIVE_SIZES = ((1, 1), (3, 1), (6, 1), (9, 1), (15, 1), (30, 1), (9, 2))
# The sizes of the graphs that come with VirtFogSim, the paper's simulator. They have one fog.
ONE_FOG_TASKS = (5, 9, 9, 9, 11, 12, 13, 14, 15, 18, 25, 31, 41, 45)
LARGER = ((15, 2), (15, 4), (30, 3), (45, 2), (45, 4), (100, 1), (100, 3), (200, 2), (30, 8))

Cases = Iterator[tuple[str, dict[str, Any]]]


def live_cases(first_seed: int) -> Cases:
    for (tasks, fogs), stream in itertools.product(LIVE_SIZES, STREAMS):
        for seed in range(first_seed, first_seed + 4):
            yield f"{tasks} task{'s' * (tasks > 1)}, {fogs} fog", generate_live(tasks, fogs, stream, seed)


def paper_cases() -> Cases:
    for seed, tasks in enumerate(ONE_FOG_TASKS):
        variants: list[dict[str, Any]] = [{}, {"deadline": 0.2}, {"objective": "mobile"}]
        if tasks in (9, 15):  # as in the paper's own experiments
            variants += [{"deadline": deadline_s} for deadline_s in (0.02, 0.6, 1.2, 2.4)]
        for variant in variants:
            yield "5 to 45 tasks, 1 fog", generate(tasks, 1, seed) | variant
    for tasks, fogs in LARGER:
        for deadline_s in (0.3, 0.2):
            yield f"{tasks} tasks, {fogs} fog", generate(tasks, fogs, 0) | {"deadline": deadline_s}


def fresh_cases(count: int) -> Cases:
    for seed in range(count):
        rng = random.Random(seed)
        fogs = rng.randint(1, 4)
        options = {
            "deadline": rng.choice([0.12, 0.2, 0.3, 0.6]),
            "objective": rng.choice(["eco", "eco", "mobile"]),
        }
        yield (
            f"7 to 40 tasks, {fogs} fog",
            generate(rng.randint(7, 40), fogs, seed, rng.choice([3, 5, 10])) | options,
        )


def listed_cases(path: Path) -> Cases:
    for search in json.loads(path.read_text(encoding="utf-8")):
        if search.get("proven", True) and set(search["flags"][::2]) <= {"--deadline", "--objective"}:
            spec = tomllib.loads((path.parent / search["file"]).read_text(encoding="utf-8"))
            for flag, value in zip(search["flags"][::2], search["flags"][1::2], strict=True):
                spec[flag.removeprefix("--")] = float(value) if flag == "--deadline" else value
            tasks, fogs = len(spec["tasks"]), len(spec["nodes"]) - 2
            yield "up to 45 tasks, 1 fog" if tasks <= 45 and fogs == 1 else f"{tasks} tasks, {fogs} fog", spec


def energy_j(plan: Plan) -> float:
    return math.inf if plan.energy_j is None else plan.energy_j


def agree(problem: Problem, ours: Plan, theirs: Answer) -> bool:
    """SCIP meets constraints only to a tolerance, so its placement is also evaluated exactly."""
    if not (ours.optimal or ours.proved_infeasible):
        return False
    exact_j = energy_j(solve(problem, placement=theirs.placement)) if theirs.placement else math.inf
    if not theirs.proved:
        return energy_j(ours) <= exact_j * (1 + 1e-4)
    same_optimum = math.isclose(energy_j(ours), exact_j, rel_tol=1e-4)
    return same_optimum and math.isclose(
        exact_j, theirs.energy_j, rel_tol=1e-4 if problem.mobile.steps else 1e-2
    )


def timed(spec: dict[str, Any]) -> tuple[Plan, float, float]:
    """The plan, and the median CPU times of reading and of solving."""
    times_s = []
    for _ in range(3):
        started_s = time.process_time()
        problem = problem_from_dict(spec)
        read_s = time.process_time()
        plan = solve(problem, budget_s=SCIP_LIMIT_S)
        times_s.append((read_s - started_s, time.process_time() - read_s))
    return plan, *map(statistics.median, zip(*times_s, strict=True))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="WORD", help='groups with this in their name: "1 fog"')
    sets = parser.add_mutually_exclusive_group()
    sets.add_argument(
        "--seed", type=int, default=1000, metavar="N", help="the first seed of the live problems"
    )
    sets.add_argument("--paper", action="store_true", help="problems of the paper's kind instead")
    sets.add_argument("--fresh", type=int, metavar="N", help="N of that kind, of random sizes")
    sets.add_argument("--searches", type=Path, metavar="FILE", help="the searches in this list instead")
    args = parser.parse_args()
    if live := not (args.paper or args.fresh or args.searches):
        every = live_cases(args.seed)
    elif args.searches:
        every = listed_cases(args.searches)
    else:
        every = fresh_cases(args.fresh) if args.fresh else paper_cases()
    cases = [case for case in every if args.only in case[0]]
    if not cases:
        parser.error(f"no group of problems has {args.only!r} in its name")
    groups, wrong, unproved = defaultdict(list), 0, 0
    for group, spec in cases:
        problem = problem_from_dict(spec)
        theirs = solve_with_scip(problem, SCIP_LIMIT_S)
        plan, read_s, solve_s = timed(spec)
        unproved += not theirs.proved
        if not agree(problem, plan, theirs):
            wrong += 1
            print(f"{group}: {energy_j(plan)} J against SCIP's {theirs.energy_j} J", file=sys.stderr)
        times = (theirs.cpu_s, read_s, solve_s, theirs.cpu_s / (solve_s + read_s * live))
        groups["infeasible" if plan.proved_infeasible else group].append(times)
    groups["all"] = [row for rows in groups.values() for row in rows]
    print(
        "| problems | cases | SCIP, ms | reading, ms | exact, ms | times faster | least |\n"
        + "|---" * 7
        + "|"
    )
    for group, rows in groups.items():
        scip_s, read_s, solve_s, faster = map(statistics.geometric_mean, zip(*rows, strict=True))
        least = min(row[-1] for row in rows)
        cells = f"{scip_s * 1e3:.0f} | {read_s * 1e3:.1f} | {solve_s * 1e3:.1f} | {faster:.0f} | {least:.1f}"
        print(f"| {group} | {len(rows)} | {cells} |")
    target = LIVE_TARGET if live else PAPER_TARGET
    print(f"\nGeometric means. Answers that differ: {wrong}. SCIP stopped at {SCIP_LIMIT_S} s: {unproved}.")
    print(f"The pass mark is {target} times overall, and this is {faster:.0f}.")
    return int(wrong > 0 or faster < target or least < 1)


if __name__ == "__main__":
    sys.exit(main())
