"""The resource allocation problem (eq. 50): the best speeds and rates for given placements."""

import itertools
import time
from dataclasses import dataclass, replace

import numpy as np

from ecomobifog.solver.allocation.curves import Curves, Relaxation, steps_around
from ecomobifog.solver.allocation.rap_coupled import relax_coupled, slowest_in_time
from ecomobifog.solver.allocation.rap_stepped import solve_stepped
from ecomobifog.solver.allocation.rap_summed import relax_summed
from ecomobifog.solver.allocation.step_tables import Tabled
from ecomobifog.solver.budget import GRACE_S
from ecomobifog.solver.model.arrays import Array
from ecomobifog.solver.model.loads import Loads, Rows

TOLERANCE = 4e-6  # a search drops whatever cannot beat its best plan by this fraction
_MAX_MATRIX = 2_000_000  # numbers in the convex program's matrices
_LANE_S = 1e-9  # about what that program takes, for each lane cubed
_TIME_GRID = np.linspace(0, 1, 9)[:, None]


@dataclass
class Allocations:
    energy_j: Array  # infinite where the deadline cannot be met
    bound_j: Array
    slowdown: Array


def allocate(loads: Loads, stop: float, cutoff_j: float | None = None) -> Allocations:
    """Solve each placement's RAP, branching on speed steps until `stop`.

    With a cutoff, only the best placement is solved to the end, and only if it is below the cutoff.
    """
    tables = loads.model.summed and loads.model.only_steps
    if cutoff_j is not None and tables and (solved := solve_stepped(loads, tables, cutoff_j)):
        return Allocations(*solved)
    if not loads.wakes:
        return _allocate(loads, stop, cutoff_j)
    # A radio costs the less of sleeping and staying awake. Where its rate decides which, solve for both.
    wakes, low = loads.wakes, np.ones(loads.used.shape)
    high = _slowest_feasible(loads, low, np.where(loads.used, loads.model.slowest[loads.resources], 1.0))
    sleeps = wakes.sleeping_j(low) <= wakes.most_j
    either = sleeps & (wakes.sleeping_j(high) > wakes.most_j)
    found = _allocate(replace(loads, wakes=wakes.settled(sleeps)), stop, cutoff_j)
    place, counts = either.cumsum(1), either.sum(1)
    for choice in itertools.count(1):
        picks = (counts >= choice.bit_length()).nonzero()[0]
        if not len(picks) or time.perf_counter() > stop:
            break
        awake = either & (2 * choice >> place & 1 > 0)
        other = _allocate(replace(loads, wakes=wakes.settled(sleeps & ~awake)).take(picks), stop, cutoff_j)
        better = other.energy_j < found.energy_j[picks]
        found.energy_j[picks[better]] = other.energy_j[better]
        found.slowdown[picks[better]] = other.slowdown[better]
        found.bound_j[picks] = np.minimum(found.bound_j[picks], other.bound_j)
    if len(picks):
        found.bound_j[picks] = screen(loads.take(picks))
    return found


def _allocate(loads: Loads, stop: float, cutoff_j: float | None) -> Allocations:
    model, shape = loads.model, loads.used.shape
    found = Allocations(np.full(shape[0], np.inf), np.full(shape[0], np.inf), np.ones(shape))
    owner = (loads.least_time_s() <= model.limit_s).nonzero()[0]  # eq. 59
    if not len(owner):
        return found
    high = np.where(loads.used[owner], model.slowest[loads.resources], 1.0)
    boxes: list[tuple[Array, ...]] = [(owner, np.ones_like(high), high, np.zeros(len(owner)))]
    most = max(shape[0], 200_000 // loads.rows.scalable_s[0].size)
    until = stop + GRACE_S
    while boxes:
        owner, low, high, bound_j = boxes.pop()
        part = loads.take(owner)
        relaxed, high = _relax(part, low, high, until)
        bound_j, slowdown = np.maximum(bound_j, relaxed.bound_j), relaxed.slowdown
        if not model.steps:
            found.energy_j[owner], found.bound_j[owner] = part.energy_j(slowdown), bound_j
            found.slowdown[owner] = slowdown
            break
        faster, slower = _round(part, slowdown, high)
        rounded = faster
        loss_j = np.where(faster < slower, np.abs(part.dynamic_j(faster) - part.dynamic_j(slower)), -1)
        if model.tables:
            tabled = Tabled(part, model.tables)
            rounded = tabled.most_efficient(low, faster)
            tabled.cuts(relaxed, low, high, faster, slower, loss_j)
        energy_j = part.energy_j(rounded)
        np.minimum.at(found.energy_j, owner, energy_j)
        better = energy_j == found.energy_j[owner]
        found.slowdown[owner[better]] = rounded[better]
        beat_j = found.energy_j[owner] if cutoff_j is None else min(cutoff_j, found.energy_j.min())
        splits = (bound_j < beat_j * (1 - TOLERANCE / 4)) & (faster < slower).any(1)
        if time.perf_counter() > stop:
            splits[:] = False
            while boxes:
                waiting = boxes.pop()
                np.minimum.at(found.bound_j, waiting[0], waiting[3])
        np.minimum.at(found.bound_j, owner[~splits], bound_j[~splits])

        # Split each box at the node that rounding costs most.
        at = np.arange(shape[1]) == loss_j.argmax(1)[:, None]
        raised, lowered = np.where(at, slower, low), np.where(at, faster, high)
        keep = np.concatenate([splits, splits & (part.time_s(raised) <= model.limit_s)]).nonzero()[0]
        halves = [
            np.concatenate(pair)
            for pair in ((owner, owner), (low, raised), (lowered, high), (bound_j, bound_j))
        ]
        keep = keep[np.argsort(-halves[3][keep])]
        for start in range(0, len(keep), most):
            picks = keep[start : start + most]
            boxes.append(tuple(column[picks] for column in halves))
    return found


def screen(loads: Loads) -> Array:
    """A quick lower bound on each placement's energy; infinite where the deadline cannot be met.

    For a partial placement, it also bounds every way to finish it.
    """
    model = loads.model
    least_s = loads.least_time_s()
    bound_j = np.full(len(least_s), np.inf)
    feasible = (least_s <= model.limit_s).nonzero()[0]
    if len(feasible):
        part = loads.take(feasible)
        high = np.where(part.used, model.slowest[part.resources], 1.0)
        low = np.ones_like(high)
        if model.parallel:
            bound_j[feasible] = _screen_parallel(part, low, high, least_s[feasible])
            if part.wakes:
                bound_j[feasible] += part.wakes.energy_j(low).sum(1)
        else:
            bound_j[feasible] = _relax(_average_lanes(part, low), low, high, None)[0].bound_j
    return bound_j


def _slowest_feasible(loads: Loads, low: Array, high: Array) -> Array:
    return slowest_in_time(loads, low, high, np.maximum(loads.time_s(low), loads.model.limit_s)[None])[0]


def _relax(loads: Loads, low: Array, high: Array, stop: float | None) -> tuple[Relaxation, Array]:
    """The relaxation, and `high` without steps that are no use. With no `stop`, a quick one for one row."""
    if tables := loads.model.tables:
        tabled = Tabled(loads, tables)
        in_time = np.where(tables.listed[loads.resources], _slowest_feasible(loads, low, high), high)
        high = tabled.most_efficient(low, in_time)
        curves = tabled.as_curves(low, high)
        return tabled.rebound(_relax(curves, low, high, stop)[0], curves, low, high), high
    if stop is not None and not (high > low).any():
        return Relaxation(loads.energy_j(low), low, 0 * low, low), high
    if not loads.wakes:
        return _relax_curves(loads, low, high, 0.0, stop), high
    slope_j = loads.wakes.slope_j
    relaxed = _relax_curves(loads, low, high, slope_j, stop)
    rest_j = loads.wakes.energy_j(low).sum(1) - (slope_j * low).sum(1)
    return relaxed._replace(bound_j=relaxed.bound_j + rest_j), high


def _relax_curves(loads: Loads, low: Array, high: Array, slope_j: Array, stop: float | None) -> Relaxation:
    model = loads.model
    # A mean frame that may outlast its period has a price of its own, which one root search cannot find.
    if stop is None or (model.summed and not (model.mean and 0 < model.period_s < model.deadline_s)):
        return relax_summed(loads, low, high, slope_j)
    lanes = loads.lanes.fixed_s.shape[1] if loads.lanes else 0
    if lanes**2 > _MAX_MATRIX or len(low) * lanes**3 * _LANE_S > max(stop - time.perf_counter(), GRACE_S):
        # Too many lanes to solve exactly: go as far toward the relaxed answer as the deadline allows.
        relaxed = relax_summed(_average_lanes(loads, low), low, high, slope_j)
        return relaxed._replace(slowdown=loads.within_deadline(low, relaxed.slowdown))
    return relax_coupled(loads, low, high, slope_j, stop)


def _round(loads: Loads, slowdown: Array, high: Array) -> tuple[Array, Array]:
    """The steps on either side. An interior point stops just short of a step, and is moved onto it."""
    faster, slower = steps_around(loads.model, loads.resources, slowdown)
    nudged = np.where(slower < slowdown * (1 + 1e-5), np.minimum(slower, high), faster)
    fits = (loads.time_s(nudged) <= loads.model.limit_s)[:, None]
    return np.where(fits, nudged, faster), slower


def _average_lanes(loads: Loads, low: Array) -> Loads:
    """Replace each max over lanes with a weighted mean, which is never more."""
    if not loads.lanes:
        return loads
    weight = loads.lanes.times_s(low) ** 2 + 1e-100
    weight /= loads.by_task(np.add, weight)[:, loads.lane_task]
    rows = Rows(
        scalable_s=loads.rows.scalable_s + weight[:, None] @ loads.lanes.scalable_s,
        fixed_s=loads.rows.fixed_s + (weight * loads.lanes.fixed_s).sum(1, keepdims=True),
    )
    return replace(loads, rows=rows, lanes=None)


def _screen_parallel(loads: Loads, low: Array, high: Array, least_s: Array) -> Array:
    """Within each band of frame times: the idle energy at its start, and the dynamic energy at its end."""
    model = loads.model
    if loads.mean_rows:
        # The heavy frame limits each slowdown, and the bands are of the mean frame's time.
        high = slowest_in_time(loads, low, high, np.maximum(least_s, model.deadline_s)[None])[0]
        loads, least_s = replace(loads, rows=loads.mean_rows), loads.mean_time_s(low)
    start_s = np.maximum(least_s, max(model.period_s, 1e-100))
    if not (high > low).any():
        return loads.idle_w * start_s + loads.dynamic_j(low).sum(1)
    limit_s = np.maximum(least_s, model.deadline_s)
    if model.period_s >= model.deadline_s:
        times_s = np.array([start_s, limit_s])
    else:
        # Past this time, idle energy alone is more than the whole plan takes at full speed.
        worth_s = start_s + loads.joules.sum((0, 2)) / (loads.idle_w + 1e-100)
        times_s = start_s * (np.minimum(limit_s, worth_s) / start_s) ** _TIME_GRID
    most_efficient = Curves(loads.joules, loads.exponents, low, high).best(np.zeros_like(low))
    in_time = slowest_in_time(loads, low, high, times_s[1:])
    slowdown = np.minimum(in_time, most_efficient)
    if model.tables:
        slowdown = Tabled(loads, model.tables).most_efficient(
            low, np.where(model.tables.listed[loads.resources], in_time, slowdown)
        )
    dynamic_j = loads.dynamic_j(slowdown).sum(2)
    return (loads.idle_w * times_s[:-1] + dynamic_j).min(0)
