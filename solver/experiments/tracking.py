"""The paper's adaptive RAP: primal-dual steps that follow a changing platform (eq. 65 and 66).

The step sizes of eq. 67 and 68 do not move the iterates in SI units, so each step is scaled by its variable.
The clipping factor a_MAX keeps its role, and becomes the largest fraction by which one step changes a speed.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ecomobifog.common.errors import InputError
from ecomobifog.solver.allocation.curves import Curves
from ecomobifog.solver.evaluation import describe, obstacle, read_placement
from ecomobifog.solver.model.arrays import Array, build_model
from ecomobifog.solver.model.loads import Loads, load
from ecomobifog.solver.model.plan import Plan
from ecomobifog.solver.model.problem import Problem
from ecomobifog.solver.strategies import solve

MAX_ITERATIONS = 100_000


def track(
    phases: Mapping[str, tuple[Problem, Mapping[str, str]]],
    iterations: int = 300,
    start: Plan | None = None,
    clipping: float = 0.2,
) -> list[dict[str, Any]]:
    """Run the iterations on each named (problem, placement) in turn, and return a row for each iterate.

    A phase starts where the one before ended; the first starts from `start`, or else at full speed.
    A node with steps moves freely between its slowest and its fastest.
    """
    if not 1 <= iterations <= MAX_ITERATIONS:
        raise InputError(f"iterations: {iterations} is not from 1 to {MAX_ITERATIONS:,}")
    if not 0 < clipping < 1:
        raise InputError(f"clipping: {clipping} is not a fraction above 0 and below 1")
    rows: list[dict[str, Any]] = []
    speeds = _speeds(start) if start else {}
    multiplier_j = 0.0
    for phase, (problem, placement) in phases.items():
        if problem.frames_differ:
            cause = "the paper's iterations need frames that are all alike"
            raise InputError(f"{phase}: cannot be tracked, since {cause}; remove the mean_ keys and share")
        model = build_model(problem)
        if model.tables or model.radios:
            cause = "the paper's iterations need smooth power curves"
            raise InputError(f"{phase}: cannot be tracked, since {cause}; remove step_power and radio states")
        nodes = read_placement(problem, model, placement)
        if reason := obstacle(problem, model, nodes):
            raise InputError(f"{phase}: cannot be tracked. {reason}")
        loads, optimum_j = load(model, nodes[None]), solve(problem, placement=placement).energy_j
        names = [node.name for node in model.nodes]
        slowdown = np.ones(model.side**2)
        for r in loads.resources.tolist():
            if speed := speeds.get((names[r // model.side], names[r % model.side])):
                slowdown[r] = np.clip(model.max_speed[r] / speed, 1, model.slowest[r])
        iterates = _iterate(loads, slowdown[None, loads.resources], multiplier_j, clipping)
        for _ in range(iterations):
            slowdown[loads.resources], multiplier_j = next(iterates)
            plan = describe(problem, loads, nodes, slowdown)
            rows.append(
                {
                    "iteration": len(rows) + 1,
                    "phase": phase,
                    "energy_j": plan.energy_j,
                    "network_j": plan.network_j,
                    "optimum_j": optimum_j,
                    "energy_source": "modelled",
                    "time_s": plan.time_s,
                    "allowed_s": model.deadline_s,
                    "multiplier_j": multiplier_j,
                    "speeds": dict(plan.speeds),
                    "rates": plan.to_dict()["rates"],
                }
            )
        speeds |= _speeds(plan)
    return rows


def _speeds(plan: Plan) -> dict[tuple[str, str], float]:
    return {(node, node): speed for node, speed in plan.speeds.items()} | dict(plan.rates)


def _iterate(
    loads: Loads, slowdown: Array, multiplier_j: float, clipping: float
) -> Iterator[tuple[Array, float]]:
    model = loads.model
    # Within a paced source's period, a second more costs no idle energy.
    idle_w = float(loads.idle_w[0]) * (model.period_s < model.deadline_s)
    curves = Curves(loads.joules, loads.exponents, 1.0, model.slowest[loads.resources])
    # A max has no gradient, so each of its terms has a weight that grows while that term is the longest.
    row_weight = np.ones(loads.rows.fixed_s.shape)
    lane_weight = np.ones(loads.lanes.fixed_s.shape) if loads.lanes else np.ones(0)

    def reweighed(weight: Array, times_s: Array, longest_s: Array | float) -> Array:
        return np.maximum(weight * (times_s / (longest_s + 1e-300)) ** (2 * clipping), 1e-9)

    while True:
        time_s = float(loads.time_s(slowdown)[0])
        row_weight = reweighed(row_weight, loads.rows.times_s(slowdown), time_s)
        row_weight /= row_weight.sum()
        time_slope = row_weight @ loads.rows.scalable_s[0]
        if loads.lanes:
            lane_s = loads.lanes.times_s(slowdown)
            lane_weight = reweighed(
                lane_weight, lane_s, loads.by_task(np.maximum, lane_s)[:, loads.lane_task]
            )
            lane_weight /= loads.by_task(np.add, lane_weight)[:, loads.lane_task]
            time_slope += lane_weight @ loads.lanes.scalable_s[0]
        price_w = idle_w + multiplier_j / model.deadline_s
        saving, cost = np.maximum(curves.savings(slowdown).sum(0), 0), price_w * time_slope
        slowdown = slowdown / (1 - clipping * (saving - cost) / (saving + cost + 1e-300))  # eq. 65
        slowdown = np.clip(slowdown, 1, curves.high)
        scale_j = idle_w * model.deadline_s or 0.1 * float(curves.energy_j(slowdown).sum())
        overrun = min(float(loads.time_s(slowdown)[0]) / model.deadline_s - 1, 5)
        multiplier_j += clipping * (multiplier_j + scale_j) * overrun  # eq. 66
        multiplier_j = min(max(0.0, multiplier_j), 1e30)
        yield slowdown[0], multiplier_j
