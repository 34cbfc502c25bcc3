"""Nodes whose power is a table of steps, which need not be convex or even rise with the speed.

The relaxations need a smooth curve, so each table stands in as a power law through the two ends of its
range. That only guides them to good prices. The bound is then taken on the table itself at those prices,
and so holds however poor the fit.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ecomobifog.solver.allocation.curves import NEXT, Relaxation, steps_around
from ecomobifog.solver.model.arrays import Array, StepTables
from ecomobifog.solver.model.loads import Loads

_MAX_VALUES = 500_000  # in one array


def _step_costs(
    tables: StepTables, node: Array, joules: Array, low: Array, high: Array, price_j: Array
) -> Iterator[tuple[Array, Array]]:
    """A few steps at a time, in the first axis, and their energy + price·slowdown from `low` to `high`."""
    cases = np.broadcast(joules[0], price_j, high)
    chunk, node = max(1, _MAX_VALUES // max(1, cases.size)), np.array(node, ndmin=cases.ndim)
    for start in range(0, tables.slowdowns.shape[1], chunk):
        steps, power = (
            x.T[start : start + chunk].take(node, axis=1) for x in (tables.slowdowns, tables.power)
        )
        inside = (steps * NEXT > low) & (steps < high * NEXT)
        yield steps, np.where(inside, power * (joules[0] * steps + joules[1]), np.inf) + price_j * steps


def least_step_j(
    tables: StepTables, node: Array, joules: Array, low: Array, high: Array, price_j: Array
) -> Array:
    costs = _step_costs(tables, node, joules, low, high, price_j)
    return functools.reduce(np.minimum, (cost_j.min(0) for _, cost_j in costs))


class Tabled:
    """The nodes with tables among the resources of a batch of placements."""

    def __init__(self, loads: Loads, tables: StepTables) -> None:
        self._loads, self._tables = loads, tables
        self.columns = tables.listed[loads.resources].nonzero()[0]
        self._nodes = loads.resources[self.columns] // loads.model.side

    def least_j(self, low: Array, high: Array, price_j: Array) -> Array:
        at = self.columns
        joules = self._loads.joules[..., at]
        return least_step_j(self._tables, self._nodes, joules, low[..., at], high[..., at], price_j)

    def most_efficient(self, low: Array, high: Array) -> Array:
        """`high`, with each table at its step of least energy. Slower ones cost more in every way."""
        at, slowdown, least_j = self.columns, high.copy(), np.inf
        joules, best = self._loads.joules[..., at], np.ones(1)
        for steps, cost_j in _step_costs(self._tables, self._nodes, joules, low[..., at], high[..., at], 0.0):
            step = np.take_along_axis(steps, cost_j.argmin(0)[None], 0)[0]
            best = np.where(cost_j.min(0) < least_j, step, best)
            least_j = np.minimum(least_j, cost_j.min(0))
        slowdown[..., at] = best
        return slowdown

    def as_curves(self, low: Array, high: Array) -> Loads:
        """The loads with power laws that save as much as the tables do from `low` to `high`."""
        loads, at = self._loads, self.columns
        saved_j = (loads.dynamic_j(low) - loads.dynamic_j(high))[:, at]
        fall = (low ** (1 - loads.exponents[0]) - high ** (1 - loads.exponents[0]))[:, at]
        joules = loads.joules.copy()
        joules[0][:, at], joules[1][:, at] = np.maximum(saved_j, 0) / np.where(fall > 0, fall, np.inf), 0
        return replace(loads, joules=joules, model=replace(loads.model, tables=None))

    def rebound(self, relaxed: Relaxation, curves: Loads, low: Array, high: Array) -> Relaxation:
        """Put the tables in place of the curves that stood in for them, in a relaxation's bound."""
        curve_j = (curves.dynamic_j(relaxed.priced_at) + relaxed.price_j * relaxed.priced_at)[:, self.columns]
        table_j = self.least_j(low, high, relaxed.price_j[:, self.columns])
        return relaxed._replace(bound_j=relaxed.bound_j + (table_j - curve_j).sum(1))

    def cuts(
        self, relaxed: Relaxation, low: Array, high: Array, faster: Array, slower: Array, loss_j: Array
    ) -> None:
        """Change `faster`, `slower` and `loss_j` to offer a cut in every table that has a choice left.

        A curve is settled when its relaxation lands on a step. A table is not, since another may cost less.
        """
        loads, at = self._loads, self.columns
        priced_j = (loads.dynamic_j(faster) + relaxed.price_j * faster)[:, at]
        regret_j = np.maximum(priced_j - self.least_j(low, high, relaxed.price_j[:, at]), 0)
        loss_j[:, at] = np.where((high > low)[:, at], np.maximum(loss_j[:, at], regret_j), -1)
        landed = (faster >= slower) & (high > low) & self._tables.listed[loads.resources]
        last = landed & (faster >= high)
        np.copyto(slower, steps_around(loads.model, loads.resources, faster * NEXT)[1], where=landed & ~last)
        np.copyto(faster, steps_around(loads.model, loads.resources, faster / NEXT)[0], where=last)
