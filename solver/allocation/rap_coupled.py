"""The RAP under PTS, or with overlapped inputs: a convex program, solved for many placements at once.

A primal-dual interior-point method keeps every iterate within the deadline, and its multipliers give a
lower bound that holds whether or not it has converged.
"""

import time

import numpy as np

from ecomobifog.solver.allocation.curves import Curves, Relaxation, steps_around
from ecomobifog.solver.model.arrays import Array
from ecomobifog.solver.model.loads import Loads

_MAX_ROUNDS = 120
_PRECISION = 1e-7


def slowest_in_time(loads: Loads, low: Array, high: Array, limits_s: Array) -> Array:
    """Each resource's greatest slowdown if it had all the slack, for each row of time limits."""
    rows = loads.rows
    slack_s = limits_s[..., None] - (loads.time_s(low)[:, None] if loads.lanes else rows.times_s(low))
    scalable_s = rows.scalable_s.transpose(1, 0, 2).copy()  # a max over the first axis is the quickest
    pressure = np.array([(scalable_s / np.maximum(each_s, 1e-100).T[..., None]).max(0) for each_s in slack_s])
    most = np.minimum(high, low + 1 / (pressure + 1e-100))
    return steps_around(loads.model, loads.resources, most)[0]


def relax_coupled(loads: Loads, low: Array, high: Array, slope_j: Array, stop: float) -> Relaxation:
    """A lower bound on each placement's energy, and the slowdowns that reach it, with steps ignored.

    Every placement must meet the deadline at `low`. A unit of slowdown costs `slope_j` beside its curve.
    """
    model, (count, width) = loads.model, low.shape
    least_s = loads.time_s(low)
    limit_s = np.maximum(least_s, model.aim_s)
    # A continuous resource aims below the deadline, but a step may land exactly on it.
    high, on_deadline = slowest_in_time(
        loads, low, high, np.array([limit_s, np.maximum(least_s, model.limit_s)])
    )
    high = np.where(np.isin(loads.resources, [n * (model.side + 1) for n in model.steps]), on_deadline, high)
    # Up to the slowdown with the least energy, the energy is convex for every exponent.
    high = Curves(loads.joules, loads.exponents, low, high, slope_j).best(np.zeros_like(low))
    curves = Curves(loads.joules, loads.exponents, low, high, slope_j)

    # Each variable runs from 0 to 1: the slowdowns, the time left at the end, the lanes' allowances.
    span = high - low
    longest_s = np.minimum(loads.mean_time_s(high), limit_s) if loads.mean_rows else limit_s
    spare_s = longest_s - np.clip(model.period_s, loads.mean_time_s(low), longest_s)
    matrix, rhs, point = _constraints(loads, low, span, spare_s, limit_s, longest_s)
    idle_j, saved_j = loads.idle_w * np.maximum(longest_s, model.period_s), loads.idle_w * spare_s
    size, rows = point.shape[1], rhs.shape[1]
    diagonal = np.arange(size)

    def slacks(at: Array, bound: Array | float, top: float) -> Array:
        return np.concatenate([bound - (matrix @ at[..., None])[..., 0], at, top - at], axis=1)

    def pushed(weights: Array) -> Array:
        return (weights[:, None, :rows] @ matrix)[:, 0]

    def on_variables(weights: Array) -> Array:
        return pushed(weights) - weights[:, rows : rows + size] + weights[:, rows + size :]

    slack = slacks(point, rhs, 1)
    gradient, curvature = np.zeros((2, count, size))
    gradient[:, width] = -saved_j
    scale_j = curves.energy_j(low + span * point[:, :width]).sum(1) + idle_j + 1e-100
    dual = scale_j[:, None] / slack.shape[1] / slack
    centring = np.full(count, 0.3)
    for _ in range(_MAX_ROUNDS):
        slowdown = low + span * point[:, :width]
        savings = curves.savings(slowdown)
        gradient[:, :width] = (slope_j - savings.sum(0)) * span
        curvature[:, :width] = np.maximum((savings * curves.exponents).sum(0), 0) * span**2 / slowdown
        energy_j = curves.energy_j(slowdown).sum(1) + idle_j - saved_j * point[:, width]
        gap_j = (dual * slack).sum(1)
        residual_j = np.abs((gradient + on_variables(dual)) * np.minimum(point + 1e-3, 1)).sum(1)
        moving = gap_j + residual_j > _PRECISION * energy_j + 1e-90
        if not moving.any() or time.perf_counter() > stop:
            break
        # The gap may not close far ahead of the residual, or the iterates stick to a wall.
        aim = (np.maximum(centring * gap_j, np.minimum(gap_j, 0.05 * residual_j)) / slack.shape[1])[
            :, None
        ] / slack
        weight = dual / slack
        hessian = matrix.transpose(0, 2, 1) @ (matrix * weight[:, :rows, None])
        hessian[:, diagonal, diagonal] *= 1 + 1e-13
        hessian[:, diagonal, diagonal] += curvature + weight[:, rows : rows + size] + weight[:, rows + size :]
        move = np.linalg.solve(hessian, -(gradient + on_variables(aim))[..., None])[..., 0]
        slack_move = slacks(move, 0.0, 0)
        dual_move = aim - dual - weight * slack_move
        # A power law is far from its quadratic model once the slowdown halves.
        shrink = (-2 * span * move[:, :width] / slowdown).max(1)
        reach = np.maximum(
            np.maximum((-slack_move / slack).max(1), (-dual_move / dual).max(1)) / 0.99, shrink
        )
        length = moving / np.maximum(reach, 1)
        point += length[:, None] * move
        slack += length[:, None] * slack_move
        dual += length[:, None] * dual_move
        centring = np.clip((1 - length) ** 2, 0.03, 0.5)

    # Eq. 60 at these multipliers, which splits into one term for each variable.
    price = pushed(dual)
    unit_price = price[:, :width] / np.maximum(span, 1e-100)
    best = curves.best(unit_price)
    price[:, width] -= saved_j
    bound_j = (curves.energy_j(best) + unit_price * (best - low)).sum(1) + np.minimum(
        price[:, width:], 0
    ).sum(1)
    bound_j += idle_j - (dual[:, :rows] * rhs).sum(1)
    return Relaxation(
        bound_j, loads.within_deadline(low, low + span * point[:, :width]), unit_price + slope_j, best
    )


def _constraints(
    loads: Loads, low: Array, span: Array, spare_s: Array, limit_s: Array, longest_s: Array
) -> tuple[Array, Array, Array]:
    """The matrix and the right-hand side of `matrix @ x <= rhs`, and a point strictly inside.

    The heavy frame ends within `limit_s`, and the mean frame within `longest_s` less the time saved.
    """
    rows, lanes, (count, width) = loads.rows, loads.lanes, low.shape
    epsilon_s = limit_s[:, None] * 1e-13  # keeps an inside where the deadline is met exactly
    saved = np.broadcast_to(spare_s[:, None, None], (*rows.fixed_s.shape, 1))
    matrix = np.concatenate([rows.scalable_s * span[:, None], saved], axis=2)
    if not lanes:
        rhs = np.maximum(limit_s[:, None] - rows.times_s(low), 0) + epsilon_s
        if (mean := loads.mean_rows) and spare_s.any():
            matrix[..., width] = 0
            matrix = np.hstack([matrix, np.concatenate([mean.scalable_s * span[:, None], saved], axis=2)])
            mean_rhs = np.maximum(longest_s[:, None] - mean.times_s(low), 0)
            rhs = np.hstack([rhs, mean_rhs + np.where(spare_s > 0, longest_s * 1e-13, limit_s)[:, None]])
        start = 0.7 / np.maximum((matrix.sum(2) / rhs).max(1), 1)
        return matrix, rhs, np.repeat(start[:, None], width + 1, axis=1)
    assert loads.lane_task is not None
    joins = int(loads.lane_task[-1]) + 1
    slack_s = (limit_s - loads.time_s(low))[:, None] + epsilon_s
    lane_s = lanes.times_s(low)
    rhs = np.hstack([slack_s, loads.by_task(np.maximum, lane_s)[:, loads.lane_task] - lane_s])
    whole = np.zeros((count, rhs.shape[1], width + 1 + joins))
    whole[:, :1, : width + 1], whole[:, 0, width + 1 :] = matrix, slack_s
    whole[:, 1:, :width] = lanes.scalable_s * span[:, None]
    whole[:, 1 + np.arange(lane_s.shape[1]), width + 1 + loads.lane_task] = -slack_s
    point = np.zeros((count, whole.shape[2]))
    point[:, width + 1 :] = 0.5 / joins
    left = rhs - (whole @ point[..., None])[..., 0]
    point[:, : width + 1] = 0.7 / np.maximum((whole[..., : width + 1].sum(2) / left).max(1), 1)[:, None]
    return whole, rhs, point
