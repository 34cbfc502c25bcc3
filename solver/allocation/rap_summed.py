"""The RAP when a frame's time is one sum: a root search in μ, the price of a second."""

import numpy as np

from ecomobifog.solver.allocation.curves import Curves, Relaxation, idle_less_price_j, mean_price_w
from ecomobifog.solver.model.arrays import Array
from ecomobifog.solver.model.loads import Loads, Rows

_MAX_ROUNDS = 100


def relax_summed(loads: Loads, low: Array, high: Array, slope_j: Array) -> Relaxation:
    """A lower bound on each placement's energy, and the slowdowns that reach it, with steps ignored.

    Every placement must meet the deadline at `low`. A unit of slowdown costs `slope_j` beside its curve.
    """
    model, seconds, fixed_s = loads.model, loads.rows.scalable_s[:, 0], loads.rows.fixed_s[:, 0]
    if loads.mean_rows:
        return _relax_two_frames(loads, loads.mean_rows, low, high, slope_j)
    curves = Curves(loads.joules, loads.exponents, low, high, slope_j)
    price_w = loads.idle_w
    slowdown = curves.best(price_w[:, None] * seconds)
    spent_s = (seconds * slowdown).sum(1)
    # At μ = P_on the deadline is slack. Past the deadline μ must rise; short of the period it may fall.
    wanted_s = np.minimum(np.maximum(spent_s, model.period_s - fixed_s), model.aim_s - fixed_s)
    within = slowdown
    if (wanted_s != spent_s).any():
        wanted_s = np.maximum(wanted_s, (seconds * low).sum(1))
        price_w, slowdown = _search(curves, seconds, price_w, slowdown, wanted_s)
        spent_s, within = (seconds * slowdown).sum(1), loads.within_deadline(low, slowdown)
    priced_j = curves.energy_j(slowdown).sum(1) + price_w * (spent_s + fixed_s)  # eq. 60
    bound_j = priced_j + idle_less_price_j(model, loads.idle_w, price_w)
    return Relaxation(bound_j, within, price_w[:, None] * seconds + slope_j, slowdown)


def _relax_two_frames(loads: Loads, mean: Rows, low: Array, high: Array, slope_j: Array) -> Relaxation:
    """Idle power prices the mean frame's seconds, and the search is for the price of the heavy frame's."""
    model, seconds, fixed_s = loads.model, loads.rows.scalable_s[:, 0], loads.rows.fixed_s[:, 0]
    mean_w = mean_price_w(model, loads.idle_w)
    slope_j, least_s = slope_j + mean_w[:, None] * mean.scalable_s[:, 0], (seconds * low).sum(1)
    curves = Curves(loads.joules, loads.exponents, low, high, slope_j)
    price_w = curves.energy_j(low).sum(1) / np.maximum(least_s, 1e-100)
    slowdown = curves.best(price_w[:, None] * seconds)
    wanted_s = np.maximum(model.aim_s - fixed_s, least_s)
    price_w, slowdown = _search(curves, seconds, price_w, slowdown, wanted_s)
    idle_j = mean_w * mean.fixed_s[:, 0] + loads.idle_w * model.period_s
    late_j = price_w * (loads.time_s(slowdown) - model.deadline_s)
    bound_j, within = curves.energy_j(slowdown).sum(1) + idle_j + late_j, loads.within_deadline(low, slowdown)
    return Relaxation(bound_j, within, price_w[:, None] * seconds + slope_j, slowdown)


def _search(
    curves: Curves, seconds: Array, price_w: Array, slowdown: Array, wanted_s: Array
) -> tuple[Array, Array]:
    """Newton's method on log time against log μ, within a bracket. Time falls as μ rises."""
    per_second = (seconds > 0) / np.maximum(seconds, 1e-100)
    # Above the first price everything runs at full speed, and below the second at its slowest.
    most_w = np.maximum((curves.net_saving(np.asarray(curves.low)) * per_second).max(1), 1e-100)
    slowest_w = np.maximum(curves.net_saving(curves.high) * per_second, most_w[:, None] * 1e-70)
    least_w = np.where((seconds > 0) & (curves.high > curves.low), slowest_w, most_w[:, None]).min(1)
    if (early := wanted_s > (seconds * slowdown).sum(1)).any():
        free = curves.best(0 * seconds)
        free_s = (seconds * free).sum(1)
        slack = early & (free_s <= wanted_s)
        price_w, slowdown = np.where(slack, 0, price_w), np.where(slack[:, None], free, slowdown)
        wanted_s = np.minimum(wanted_s, free_s)
    for turn in range(_MAX_ROUNDS):
        times_s = seconds * slowdown
        spent_s = times_s.sum(1)
        error = np.log((spent_s + 1e-100) / (wanted_s + 1e-100))
        unsettled = np.abs(error) > 1e-9
        if not unsettled.any():
            break
        late = error > 0
        least_w = np.where(late, np.maximum(price_w, least_w), least_w)
        most_w = np.where(late, most_w, np.minimum(price_w, most_w))
        savings = curves.savings(slowdown)
        moves = (slowdown > curves.low) & (slowdown < curves.high)
        priced_j = np.maximum(savings.sum(0) - curves.slope_j, 0)
        give_s = (times_s * moves * priced_j / ((savings * curves.exponents).sum(0) + 1e-300)).sum(1)
        guess_w = price_w * np.exp(np.minimum(error * spent_s / (give_s + 1e-100), 100))
        # Newton's steps can circle a kink, so late rounds halve the bracket in turn.
        trusted = (guess_w > least_w) & (guess_w < most_w) & (turn < 8 or turn % 2 == 0)
        price_w = np.where(unsettled, np.where(trusted, guess_w, np.sqrt(least_w * most_w)), price_w)
        slowdown = curves.best(price_w[:, None] * seconds)
    return price_w, slowdown
