"""`solve`: run a strategy, and say what it proved."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ecomobifog.common.errors import InputError, nearest
from ecomobifog.solver.budget import GRACE_S, no_pauses
from ecomobifog.solver.evaluation import describe, obstacle, read_placement
from ecomobifog.solver.model.arrays import Array, Model, build_model
from ecomobifog.solver.model.loads import load
from ecomobifog.solver.model.plan import Plan
from ecomobifog.solver.model.problem import Problem, Task
from ecomobifog.solver.names import STRATEGIES
from ecomobifog.solver.placement.exact import fastest_by_elimination, search_exact
from ecomobifog.solver.placement.genetic import Genetic, search_exhaustive, search_genetic
from ecomobifog.solver.placement.incumbent import Incumbent
from ecomobifog.solver.placement.local_search import uniform_placements

PROVED_GAP = 1e-5
_FINISHING = 3  # falling back on a baseline and describing the plan, in times of building the model


def solve(
    problem: Problem,
    strategy: str = "exact",
    placement: Mapping[str, str] | None = None,
    budget_s: float = 60.0,
    seed: int = 0,
    genetic: Genetic | None = None,
) -> Plan:
    """The least-energy plan that the strategy finds within `budget_s`. With a placement, only its RAP."""
    if strategy not in STRATEGIES:
        raise InputError(f"strategy: {strategy!r} is not known; {nearest(str(strategy), STRATEGIES)}")
    if not 0 <= budget_s < math.inf:
        raise InputError(f"budget: {budget_s} is not a time; give seconds, zero or more")
    if seed < 0:
        raise InputError(f"seed: {seed} is negative; give zero or more")
    name = STRATEGIES[strategy]
    with no_pauses(budget_s):
        started, cpu_s = time.perf_counter(), time.thread_time()
        model = build_model(problem)
        finishing_s = _FINISHING * (time.thread_time() - cpu_s)
        if name == "genetic-full-speed":
            model = model.at_full_speed()
        run = _Run(problem, started + max(budget_s - finishing_s, 0), seed)
        if placement is not None:
            nodes = read_placement(problem, model, placement)
            if reason := obstacle(problem, model, nodes):
                plan = _impossible(reason)
            else:
                plan = run.exact([replace(model, allowed=nodes[:, None] == np.arange(model.side - 1))])
        elif not (runnable := model.allowed.any(1)).all():
            plan = _impossible(_why_no_node(problem, problem.tasks[runnable.argmin()]))
        elif name.endswith("-only"):
            plan = run.on_tier(model, name.removesuffix("-only"))
        elif name.startswith("genetic"):
            plan = run.genetic(model, genetic or Genetic())
        else:
            plan = run.exact([model], exhaustive=name == "exhaustive")
        # A baseline answers a narrower question, so its bound says nothing about the optimum.
        if name == "genetic-full-speed" or (name.endswith("-only") and placement is None):
            plan = replace(plan, optimal=False, lower_bound_j=None)
        fastest = plan.fastest and replace(plan.fastest, strategy=name)
        return replace(plan, strategy=name, fastest=fastest, solve_s=time.perf_counter() - started)


def _why_no_node(problem: Problem, task: Task) -> str:
    for group in problem.together:
        if task.name in group:
            return f"Tasks {', '.join(group)} must run together, and no node can run them all."
    if task.pin:
        return f"Task {task.name} is pinned to {task.pin}, where no node can run it."
    return f"Task {task.name} has no node that can run it."


def _impossible(reason: str) -> Plan:
    return Plan(feasible=False, proved_infeasible=True, limit=reason)


class _Run:
    def __init__(self, problem: Problem, stop: float, seed: int) -> None:
        self._problem, self._stop, self._seed = problem, stop, seed

    def exact(self, models: list[Model], exhaustive: bool = False) -> Plan:
        """The best plan in any of the models, which differ only in where tasks may run."""
        model = models[0]
        task_s = model.task_fixed_s[:, -1].tolist()  # each task's least time on any node
        if (max(task_s) if model.parallel else sum(task_s)) > model.limit_s:
            return self._infeasible(model, self._fastest(models)[0], proved=True)
        best, bound_j = self._best_of(models, exhaustive)
        if best.placement is None:
            fastest, least_s = self._fastest(models)
            proved = bound_j == math.inf or least_s > model.limit_s
            if fastest is not None and not proved:
                best.try_anyway(fastest[None])
            if best.placement is None:
                return self._infeasible(model, fastest, proved)
        plan = describe(self._problem, best.loads(), best.placement, best.slowdown)
        assert plan.energy_j is not None
        bound_j = min(bound_j, plan.energy_j)
        return replace(plan, lower_bound_j=bound_j, optimal=bound_j >= plan.energy_j * (1 - PROVED_GAP))

    def on_tier(self, model: Model, tier: str) -> Plan:
        """Eq. 74 to 76, on the tier's best node. A task that may not run there stays home if it can."""
        columns = np.arange(model.side - 1)
        elsewhere = np.where(model.allowed[:, :1], columns == 0, model.allowed)
        models = [
            replace(model, allowed=np.where(model.allowed[:, n, None], columns == n, elsewhere))
            for n, node in enumerate(model.nodes)
            if node.tier == tier and node.max_speed
        ]
        return self.exact(models) if models else _impossible(f"There is no {tier} node to run the tasks on.")

    def genetic(self, model: Model, settings: Genetic) -> Plan:
        best = Incumbent(model, self._stop)
        search_genetic(best, np.random.default_rng(self._seed), settings)
        if best.placement is not None:
            return describe(self._problem, best.loads(), best.placement, best.slowdown)
        fastest, least_s = self._fastest([model])
        return self._infeasible(model, fastest, least_s > model.limit_s)

    def _fastest(self, models: list[Model]) -> tuple[Array | None, float]:
        """The fastest placement found, and a time that none beats."""
        if len(models) == 1 and (found := fastest_by_elimination(models[0], self._stop + GRACE_S)):
            return found
        best, least_s = self._best_of([model.for_time_alone() for model in models])
        return best.placement, least_s

    def _best_of(self, models: list[Model], exhaustive: bool = False) -> tuple[Incumbent, float]:
        best, bound_j = self._search(models[0], exhaustive)
        for model in models[1:]:
            if time.perf_counter() > self._stop + GRACE_S:
                return best, 0.0
            other, other_j = self._search(model, exhaustive)
            best, bound_j = other if other.energy_j < best.energy_j else best, min(bound_j, other_j)
        return best, bound_j

    def _search(self, model: Model, exhaustive: bool) -> tuple[Incumbent, float]:
        best = Incumbent(model, self._stop)
        if exhaustive or np.count_nonzero(model.allowed) == len(model.allowed):
            return best, best.bound_j(search_exhaustive(best))
        bound_j = search_exact(best, self._seed)
        if bound_j < best.cutoff_j:
            best.try_anyway(uniform_placements(model))  # out of time, but never worse than a baseline
        return best, bound_j

    def _infeasible(self, model: Model, fastest: Array | None, proved: bool) -> Plan:
        if fastest is None:
            only_one = np.count_nonzero(model.allowed) == len(model.allowed)
            reason = obstacle(self._problem, model, model.allowed.argmax(1)) if only_one else None
            found = "exists" if proved else "was found in time"
            limit = reason or f"No placement {found} that has a link for every edge between two nodes."
            return Plan(feasible=False, proved_infeasible=proved, limit=limit)
        plan = describe(self._problem, load(model, fastest[None]), fastest, np.ones(model.side**2))
        assert plan.time_s is not None
        return Plan(
            feasible=False,
            proved_infeasible=proved,
            shortest_deadline_s=plan.time_s * self._problem.margin,
            limit=plan.limit or "This search missed every feasible placement; the exact strategy finds one.",
            fastest=plan,
        )
