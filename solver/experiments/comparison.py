"""Strategies side by side, sweeps, and the variants of a problem that they and the tracking use."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ecomobifog.common.config import Table
from ecomobifog.common.errors import InputError, nearest
from ecomobifog.solver.evaluation import evaluate
from ecomobifog.solver.formats.platform_file import bounded
from ecomobifog.solver.model.arrays import build_model
from ecomobifog.solver.model.plan import Plan
from ecomobifog.solver.model.problem import Problem, Task
from ecomobifog.solver.names import STRATEGIES
from ecomobifog.solver.strategies import solve

SWEEPS = {"deadline": "deadline_s", "ccr": "ccr", "wifi": "wifi_availability"}  # each one's column
_MAX_EXHAUSTIVE = 20_000
_WIFI_LEVELS = 50

# Each phase's WiFi rate, as a fraction of the highest, and the strategy that places its tasks if that is set.
Scenario = Mapping[str, tuple[float, str | None]]
FADING_WIFI: Scenario = {
    "no WiFi": (0, None),
    "WiFi, fog only": (1, "fog-only"),
    "WiFi": (1, None),
    "half WiFi": (0.5, None),
    "WiFi lost": (0, None),
}


def compare(problem: Problem, strategies: Iterable[str] | None = None, **options: Any) -> list[Plan]:
    """Each strategy's plan. By default all of them, with `exhaustive` only where it is quick."""
    return [solve(problem, strategy, **options) for strategy in strategies or usual_strategies(problem)]


def usual_strategies(problem: Problem) -> list[str]:
    model = build_model(problem)
    placements = math.prod(model.allowed[model.movable].sum(1).tolist())
    names = dict.fromkeys(STRATEGIES.values())
    return [name for name in names if name != "exhaustive" or placements <= _MAX_EXHAUSTIVE]


def sweep(
    problem: Problem,
    over: str,
    values: Sequence[float | str] | None = None,
    strategies: Iterable[str] = ("exact",),
    **options: Any,
) -> list[dict[str, Any]]:
    """A row for each strategy and each value of "deadline", "ccr" or "wifi". `options` go to `solve`."""
    if over not in SWEEPS:
        raise InputError(f"sweep: {over!r} is not known; {nearest(over, SWEEPS)}")
    numbers = _read_values(problem, over, values)
    rows = []
    for strategy in strategies:
        if over == "wifi":
            off, *on = [solve(variant, strategy, **options) for variant in wifi_levels(problem)]
            mixes = [[(1 - share, off), *[(share / len(on), plan) for plan in on]] for share in numbers]
        else:
            variants = [
                replace(problem, deadline_s=x) if over == "deadline" else with_ccr(problem, x)
                for x in numbers
            ]
            mixes = [[(1.0, solve(variant, strategy, **options))] for variant in variants]
        rows += [{SWEEPS[over]: x} | summary(problem, mix) for x, mix in zip(numbers, mixes, strict=True)]
    return rows


def summary(problem: Problem, mix: Sequence[tuple[float, Plan]]) -> dict[str, Any]:
    """One row for plans that each hold for a share of the frames. Means are over the feasible ones."""
    plans = [(share, plan) for share, plan in mix if share and plan.feasible]
    feasible = math.fsum(share for share, _ in plans)
    mobile = problem.mobile.name
    figures = [
        (plan.energy_j, plan.network_j, sum(plan.energy_by_node[mobile]), plan.time_s) for _, plan in plans
    ]
    means: list[Any] = [
        statistics.fmean(column, [share for share, _ in plans]) for column in zip(*figures, strict=True)
    ]
    only = plans[0][1].placement if len(mix) == len(plans) == 1 else None
    return {
        "strategy": mix[0][1].strategy,
        "feasible_share": round(feasible, 12),
        **dict(zip(("energy_j", "network_j", "mobile_cpu_j", "time_s"), means or [None] * 4, strict=True)),
        "energy_source": "modelled",
        "optimal": bool(plans)
        and all(plan.optimal or plan.proved_infeasible for share, plan in mix if share),
        "placement": only and ",".join(only.values()),
    }


def _read_values(problem: Problem, over: str, values: Sequence[float | str] | None) -> list[float]:
    usual = {
        "deadline": [
            float(f"{problem.deadline_s * times:.12g}") for times in (0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8)
        ],
        "ccr": [0.25, 0.5, 1, 2, 4, 8],
        "wifi": [0, 0.25, 0.5, 0.75, 1],
    }
    numbers = [
        bounded(
            Table({"values": value}, ""),
            "values",
            "time" if over == "deadline" else "number",
            positive=over != "wifi",
        )
        for value in values or usual[over]
    ]
    if over == "wifi" and max(numbers) > 1:
        raise InputError(
            f"values: {max(numbers):g} is over 1; give the availability as a fraction, or like 75%"
        )
    return numbers


def with_ccr(problem: Problem, ratio: float) -> Problem:
    """Section X-F: the mean task over the mean edge becomes `ratio`, and all their bits keep their sum."""
    per_bit = {node.name: 1.0 if node.unit == "bit/s" else problem.cycles_per_bit for node in problem.nodes}

    def bits(task: Task) -> float:
        sizes = [work / density for node, work in task.work.items() if (density := per_bit[node])]
        if task.work and not sizes:
            raise InputError("a sweep of ccr compares work with bits; add cycles_per_bit to the problem")
        return statistics.fmean(sizes or [0])

    work, data = sum(map(bits, problem.tasks)), sum(edge.bits for edge in problem.edges)
    if not work or not data:
        raise InputError("a sweep of ccr needs a task and an edge whose sizes are above zero")
    new_data = (work + data) / (1 + ratio * len(problem.tasks) / len(problem.edges))
    growth = (work + data - new_data) / work

    def grown(by_node: Mapping[str, float]) -> dict[str, float]:
        return {node: each * growth for node, each in by_node.items()}

    return replace(
        problem,
        tasks=tuple(replace(t, work=grown(t.work), mean_work=grown(t.mean_work)) for t in problem.tasks),
        edges=tuple(replace(edge, bits=edge.bits * new_data / data) for edge in problem.edges),
    )


def _with_wifi(problem: Problem, level: float) -> Problem:
    """The radios between the mobile and the fogs, at a fraction of their highest rates."""
    tier = {node.name: node.tier for node in problem.nodes}
    links = [
        replace(link, max_bps=link.max_bps * level, min_bps=link.min_bps * level)
        if {tier[link.source], tier[link.target]} == {"mobile", "fog"}
        else link
        for link in problem.links
    ]
    return replace(problem, links=tuple(links))


def wifi_levels(problem: Problem) -> list[Problem]:
    """Section X-H: WiFi is off, or else its rate is uniform. Even levels stand for the paper's 50 draws."""
    if _with_wifi(problem, 0) == problem:
        raise InputError("a sweep of wifi needs a radio to a fog; add one to the problem")
    levels = [0, *[(i + 0.5) / _WIFI_LEVELS for i in range(_WIFI_LEVELS)]]
    return [_with_wifi(problem, level) for level in levels]


def tracking_phases(
    problem: Problem, scenario: Scenario, placement: Mapping[str, str] | None = None, **options: Any
) -> dict[str, tuple[Problem, Mapping[str, str]]]:
    """The feasible phases of a scenario, for `track`. A given placement holds throughout."""
    phases = {}
    for name, (level, strategy) in scenario.items():
        variant = _with_wifi(problem, level)
        settings = options | {"strategy": strategy} if strategy else options
        chosen = placement or solve(variant, **settings).placement
        if chosen and evaluate(variant, chosen).feasible:
            phases[name] = variant, chosen
    return phases
