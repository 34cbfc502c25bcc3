"""How far the solver overruns its budget, set-up included, for every strategy and mode up to large sizes.

    python benchmarks/solver_budget.py [--budgets SECONDS ...] [--most-tasks N]

Takes about 2 minutes. Exits with 1 if a solve is over its budget by more than 10 % and by more than 20 ms.
"""

import argparse
import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any

from solver_graphs import pipeline
from solver_problems import generate

from ecomobifog.solver import STRATEGIES, Problem, problem_from_dict, solve

MODES: dict[str, dict[str, Any]] = {
    "SEQ, STS": {},
    "SEQ, STS, sent once, paced": {"send_once": True, "paced": True},
    "SEQ, STS, max network time": {"network_time": "max"},
    "WPS, STS": {"service": "wps"},
    "SEQ, PTS": {"scheduling": "pts"},
    "WPS, PTS, max network time": {"service": "wps", "scheduling": "pts", "network_time": "max"},
    "paced pipeline": {"scheduling": "pts", "pipeline": True, "paced": True, "send_once": True},
    "no feasible plan": {"deadline": 0.03},
}
SIZES = [(30, 2, 15), (330, 1, 40), (200, 8, 10), (60, 30, 5), (2000, 2, 5)]  # tasks, fogs, an edge's reach


def cases(mode: dict[str, Any], most_tasks: int) -> Iterator[tuple[str, Problem]]:
    for tasks, fogs, reach in SIZES:
        if tasks <= most_tasks:
            yield (
                f"{tasks} tasks, {fogs + 2} nodes",
                problem_from_dict(generate(tasks, fogs, 0, reach) | mode),
            )
    rules = {"scheduling": "sts", "pipeline": False, "paced": False, "send_once": False, "deadline": 0.4}
    tasks = min(330, most_tasks)
    yield f"{tasks} tasks, speed steps", problem_from_dict(pipeline("layers", tasks, 0) | rules | mode)


def solves(problem: Problem) -> Iterator[tuple[str, dict[str, Any]]]:
    for strategy in dict.fromkeys(STRATEGIES.values()):
        yield strategy, {"strategy": strategy}
    placement = {task.name: task.pin or problem.nodes[1].name for task in problem.tasks}
    yield "a given placement", {"placement": placement}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", type=float, nargs="+", default=[0.05, 0.25], metavar="SECONDS")
    parser.add_argument("--most-tasks", type=int, default=2000, metavar="N")
    args = parser.parse_args()
    if min(args.budgets) < 0 or args.most_tasks < 5:
        parser.error("give budgets of 0 or more, and at least 5 tasks")
    solve(problem_from_dict(generate(5, 1, 0)), "genetic")  # imports are no part of a solve
    print("| mode | solves | over the limit | worst overrun, ms | in |\n|---|---|---|---|---|")
    missed = 0
    for name, mode in MODES.items():
        runs = []
        for (size, problem), budget_s in itertools.product(cases(mode, args.most_tasks), args.budgets):
            for strategy, options in solves(problem):
                started_s = time.perf_counter()
                solve(problem, budget_s=budget_s, **options)
                over_s = time.perf_counter() - started_s - budget_s
                case = f"{strategy}; {size}; {budget_s * 1e3:.0f} ms"
                runs.append((over_s / max(0.1 * budget_s, 0.02), over_s, case))
        late = [run for run in runs if run[0] > 1]
        for _, over_s, case in late:
            print(f"{name}; {case}: {over_s * 1e3:.0f} ms over", file=sys.stderr)
        _, over_s, case = max(runs)
        print(f"| {name} | {len(runs)} | {len(late)} | {over_s * 1e3:.1f} | {case} |", flush=True)
        missed += len(late)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
