"""The experiments of the paper's section X, on any problem. Each gives the rows of a table, and a figure.

The paper's deadlines, 0.3 to 2.4 s and 1 s, are taken as multiples of the problem's own.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ecomobifog.common.errors import InputError
from ecomobifog.solver.evaluation import evaluate
from ecomobifog.solver.experiments.comparison import Scenario, summary, tracking_phases, wifi_levels, with_ccr
from ecomobifog.solver.experiments.plots import Destination, Rows, plot_bars, plot_tracking
from ecomobifog.solver.experiments.tracking import track
from ecomobifog.solver.model.plan import Plan
from ecomobifog.solver.model.problem import OBJECTIVES, Problem
from ecomobifog.solver.placement.genetic import Genetic
from ecomobifog.solver.strategies import solve

Row = dict[str, Any]

_DEADLINES = (1, 2, 4, 8)
_RELAXED_DEADLINE = 1 / 0.3
_MIGRATIONS: Scenario = {
    "cloud, no WiFi": (0, "cloud-only"),
    "mobile, WiFi": (1, "mobile-only"),
    "cloud, WiFi lost": (0, "cloud-only"),
    "fog, WiFi": (1, "fog-only"),
    "cloud, WiFi lost again": (0, "cloud-only"),
}
_PHASE_ITERATIONS = 1000
_CLIPPING = (0.02, 0.2, 0.8)


class WeightedPlan(NamedTuple):
    """One solve, with its weight in a mean."""

    share: float
    problem: Problem
    plan: Plan


@dataclass(frozen=True, kw_only=True)
class Repetition:
    runs: int | None  # of each genetic search, in place of the paper's numbers
    seed: int
    budget_s: float

    def solve_each(self, problems: Sequence[Problem], strategy: str, **genetic: Any) -> list[WeightedPlan]:
        """Each problem has an equal share, and a seed of its own."""
        search = Genetic(**genetic)
        return [
            WeightedPlan(1 / len(problems), each, solve(each, strategy, None, self.budget_s, seed, search))
            for seed, each in enumerate(problems, self.seed)
        ]

    def repeat(self, problem: Problem, strategy: str, runs: int = 1, **genetic: Any) -> list[WeightedPlan]:
        count = (self.runs or runs) if strategy.startswith("genetic") else 1
        return self.solve_each([problem] * count, strategy, **genetic)


def _tracking(problem: Problem, repetition: Repetition) -> Iterator[Row]:
    phases = tracking_phases(problem, _MIGRATIONS, budget_s=repetition.budget_s)
    if not phases:
        raise InputError("no tier meets the deadline alone; give a longer deadline")
    for clipping in _CLIPPING:
        for row in track(phases, _PHASE_ITERATIONS, clipping=clipping):
            yield {"clipping": clipping} | row


def _genetic(problem: Problem, repetition: Repetition) -> Iterator[Row]:
    (exact,) = repetition.repeat(problem, "exact")
    for population, crossover in itertools.product((4, 8, 12, 16, 20), (0.25, 0.5, 0.75)):
        cases = repetition.repeat(problem, "genetic", 50, population=population, crossover=crossover)
        yield {"population": population, "crossover": crossover} | _row(cases) | _against(exact.plan, cases)


def _allocation(problem: Problem, repetition: Repetition) -> Iterator[Row]:
    for variant, strategy in itertools.product(_deadlines(problem), ("genetic", "exact")):
        best = _best(repetition.repeat(variant, strategy, 10))
        row = {"deadline_s": variant.deadline_s} | _row([best])
        for node in problem.nodes:
            row[f"speed_{node.name}_{'hz' if node.unit == 'Hz' else 'bps'}"] = best.plan.speeds.get(node.name)
        for link in problem.links:
            row[f"rate_{link.source}_to_{link.target}_bps"] = best.plan.rates.get((link.source, link.target))
        yield row


def _strategies(problem: Problem, repetition: Repetition) -> Iterator[Row]:
    for variant in _deadlines(problem):
        (exact,) = repetition.repeat(
            variant, "exact"
        )  # the exhaustive search's answer, on a graph of any size
        for strategy in ("genetic", "genetic-full-speed", "fog-only", "cloud-only", "mobile-only"):
            cases = repetition.repeat(variant, strategy, 20)
            yield {"deadline_s": variant.deadline_s} | _row(cases) | _against(exact.plan, cases)


def _ccr(problem: Problem, repetition: Repetition) -> Iterator[Row]:
    problem = _with_deadline(problem, _RELAXED_DEADLINE)
    for ratio, strategy in itertools.product((0.5, 1, 2, 4), ("genetic", "exact")):
        yield {"ccr": ratio} | _row(repetition.repeat(with_ccr(problem, ratio), strategy, 20))


def _objective(problem: Problem, repetition: Repetition) -> Iterator[Row]:
    for variant, name, strategy in itertools.product(_deadlines(problem), OBJECTIVES, ("genetic", "exact")):
        weighted = replace(variant, weights=OBJECTIVES[name])
        best = _best(repetition.repeat(weighted, strategy, 10, population=120, generations=20))
        yield {"deadline_s": variant.deadline_s, "objective": name} | _row([best]) | _by_tier([best])


def _wifi(problem: Problem, repetition: Repetition) -> Iterator[Row]:
    without, *levels = wifi_levels(_with_deadline(problem, _RELAXED_DEADLINE))
    for strategy in ("genetic", "exact", "mobile-only"):
        off, on = repetition.repeat(without, strategy, 50), repetition.solve_each(levels, strategy)
        for available in (0, 0.25, 0.5, 0.75, 1):
            cases = [case._replace(share=case.share * (1 - available)) for case in off]
            cases += [case._replace(share=case.share * available) for case in on]
            yield {"wifi_availability": available} | _row(cases) | _by_tier(cases)


def _with_deadline(problem: Problem, times: float) -> Problem:
    return replace(problem, deadline_s=float(f"{problem.deadline_s * times:.12g}"))


def _deadlines(problem: Problem) -> list[Problem]:
    return [_with_deadline(problem, times) for times in _DEADLINES]


def _best(cases: Sequence[WeightedPlan]) -> WeightedPlan:
    return min(cases, key=lambda case: (not case.plan.feasible, case.plan.energy_j or 0))._replace(share=1)


def _row(cases: Sequence[WeightedPlan]) -> Row:
    return summary(cases[0].problem, [(case.share, case.plan) for case in cases])


def _against(exact: Plan, cases: Sequence[WeightedPlan]) -> Row:
    """The runs' range, and their mean as a multiple of the exact strategy's energy."""
    energies_j = [case.plan.energy_j for case in cases if case.plan.energy_j is not None]
    return {
        "least_j": min(energies_j, default=None),
        "most_j": max(energies_j, default=None),
        "exact_j": exact.energy_j,
        "exact_optimal": exact.optimal,
        "over_exact": _row(cases)["energy_j"] / exact.energy_j if energies_j and exact.energy_j else None,
    }


def _by_tier(cases: Sequence[WeightedPlan]) -> Row:
    """The mobile's energy and everyone's, whatever objective the plans were made for."""

    def mean_j(weights: Mapping[str, float]) -> Any:
        weighed = [
            WeightedPlan(
                share, x, evaluate(replace(x, weights=weights), plan.placement, plan.speeds, plan.rates)
            )
            for share, x, plan in cases
            if plan.placement
        ]
        return _row(weighed)["energy_j"] if weighed else None

    return {"mobile_j": mean_j(OBJECTIVES["mobile"]), "all_tiers_j": mean_j(OBJECTIVES["eco"])}


class Experiment(NamedTuple):
    section: str
    rows: Callable[
        [Problem, Repetition], Iterator[Row]
    ]  # raises `InputError` if the problem does not suit it
    draw: Callable[[Rows, Destination], None]


def _bars(label: str, *keys: str) -> Callable[[Rows, Destination], None]:
    return partial(plot_bars, label=label, keys=keys)


EXPERIMENTS = {
    "tracking": Experiment("X-B", _tracking, plot_tracking),
    "genetic": Experiment("X-C", _genetic, _bars("CF = {crossover}", "energy_j")),
    "allocation": Experiment("X-D", _allocation, _bars("{strategy}", "energy_j", "network_j")),
    "strategies": Experiment("X-E", _strategies, _bars("{strategy}", "over_exact")),
    "ccr": Experiment("X-F", _ccr, _bars("{strategy}", "energy_j", "network_j")),
    "objective": Experiment(
        "X-G", _objective, _bars("{strategy}, {objective}-centric", "mobile_j", "all_tiers_j")
    ),
    "wifi": Experiment("X-H", _wifi, _bars("{strategy}", "energy_j", "network_j", "mobile_j")),
}
