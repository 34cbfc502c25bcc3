"""The placements that a plan was chosen over, each found by solving a narrower problem."""

import math
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from ecomobifog import solver
from ecomobifog.solver import Plan, Problem
from ecomobifog.solver.model.problem import Task

Placement = Mapping[str, str]

# The solver proves an optimum to a relative 1e-5, so two energies this close are a tie.
TIE = 2e-5


class Budget:
    """Time for a number of steps. What one step leaves goes to the others."""

    def __init__(self, seconds: float, steps: int) -> None:
        self._end_s, self._steps = time.monotonic() + seconds, steps

    def next_s(self) -> float:
        share_s = max(self._end_s - time.monotonic(), 0) / max(self._steps, 1)
        self._steps -= 1
        return share_s


@dataclass(frozen=True, kw_only=True)
class Rival:
    """The best of some placements. If none meets the deadline it is the fastest, and has no energy."""

    placement: Placement | None  # None if none of them can run at all
    feasible: bool
    proved: bool
    energy_modelled_j: float | None
    time_s: float | None
    shortest_deadline_s: float | None


def is_proved(plan: Plan) -> bool:
    return plan.optimal or plan.proved_infeasible


def cost_j(plan: Plan) -> float:
    return plan.energy_j if plan.feasible and plan.energy_j is not None else math.inf


def best_of(plans: Collection[Plan]) -> Rival:
    """A part whose search ran out of time still counts as proved if its bound cannot beat the best."""
    nothing = Plan(feasible=False, proved_infeasible=True)
    best = min(plans, key=lambda plan: (cost_j(plan), plan.shortest_deadline_s or math.inf), default=nothing)
    shown = best.fastest or best
    return Rival(
        placement=shown.placement,
        feasible=best.feasible,
        proved=all(is_proved(plan) or (plan.lower_bound_j or 0) >= cost_j(best) for plan in plans),
        energy_modelled_j=best.energy_j if best.feasible else None,
        time_s=shown.time_s,
        shortest_deadline_s=best.shortest_deadline_s,
    )


def next_best(problem: Problem, placement: Placement, budget_s: float) -> Rival:
    """Lawler's partition: every other placement has a first task that differs, so solve for each task."""
    parts = list(_partition(problem, placement))
    budget = Budget(budget_s, len(parts))
    return best_of([solver.solve(part, budget_s=budget.next_s()) for part in parts])


def without(problem: Problem, node: str, budget_s: float) -> Rival:
    barred = {task.name: [node] for task in problem.tasks}
    return best_of([solver.solve(_barring(problem, barred), budget_s=budget_s)])


def hosts(problem: Problem, task: Task) -> set[str]:
    return set(task.work).intersection(problem.pinned_nodes(task.pin) if task.pin else task.work)


def _partition(problem: Problem, placement: Placement) -> Iterator[Problem]:
    barred: dict[str, Collection[str]] = {}
    for task in problem.tasks:
        if others := hosts(problem, task) - {placement[task.name]}:
            yield _barring(problem, barred | {task.name: [placement[task.name]]})
        barred[task.name] = others


def _barring(problem: Problem, barred: Mapping[str, Collection[str]]) -> Problem:
    """A task cannot run on a node for which it has no cost."""

    def kept(costs: Mapping[str, float], task: str) -> dict[str, float]:
        return {node: cost for node, cost in costs.items() if node not in barred.get(task, ())}

    tasks = (
        replace(t, work=kept(t.work, t.name), mean_work=kept(t.mean_work, t.name)) for t in problem.tasks
    )
    return replace(problem, tasks=tuple(tasks))
