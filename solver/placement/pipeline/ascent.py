"""Find the prices that give a region its best bound, by column generation."""

from typing import NamedTuple

import numpy as np

from ecomobifog.solver.model.arrays import Array
from ecomobifog.solver.placement.pipeline.relaxation import Columns
from ecomobifog.solver.placement.terms import FORBIDDEN

_STRIDES = np.array([0, 1, 0.5, 0.15, 0.03])  # from the best prices so far toward the mixture's
_DISTANCES = np.array([0.2, 1, 5, 40])
_MOST = 30  # times the scale, or the highest price so far
_MAX_PIVOTS = 60


class Mixture(NamedTuple):
    energy_j: float
    weights: Array  # of each plan
    prices_w: Array  # of each limit


def cheapest_mixture(energy_j: Array, excess_s: Array, most_w: float) -> Mixture:
    """The restricted master problem: the cheapest mixture of plans that fits. Its duals are prices.

    `excess_s` is how far each plan (row) is over each limit. A second over a limit costs `most_w`.
    The answer only guides the search, so the simplex method may stop short.
    """
    plans, limits = excess_s.shape
    first = int((energy_j + most_w * np.maximum(excess_s, 0).sum(1)).argmin())
    over, unit = excess_s[first] > 0, np.eye(limits)
    # Columns: the plans, each limit's slack, its overrun, the right-hand side. The last row is the cost.
    table = np.zeros((limits + 2, plans + 2 * limits + 1))
    table[:limits, :-1] = np.hstack([excess_s.T, unit, -unit])
    table[limits, :plans] = table[limits, -1] = 1
    table[-1, :plans], table[-1, plans + limits : -1] = energy_j, most_w
    table -= np.outer(table[:, first] - (np.arange(limits + 2) == limits), table[limits])
    table[:limits][over] *= -1
    table[-1] -= most_w * table[:limits][over].sum(0)
    basis = [*(plans + np.arange(limits) + limits * over).tolist(), first]
    tolerance_j = 1e-7 * abs(energy_j[first])
    for _ in range(_MAX_PIVOTS):
        entering = int(table[-1, :-1].argmin())
        column = table[:, entering].copy()
        ratios = np.where(column[:-1] > 1e-11, table[:-1, -1] / np.maximum(column[:-1], 1e-11), np.inf)
        leaving = int(ratios.argmin())
        if column[-1] >= -tolerance_j or ratios[leaving] == np.inf:
            break
        row = table[leaving] / column[leaving]
        table -= column[:, None] * row
        table[leaving], basis[leaving] = row, entering
    values = np.zeros(table.shape[1])
    values[basis] = np.maximum(table[:-1, -1], 0)
    prices_w = np.clip(table[-1, plans : plans + limits], 0, most_w)
    return Mixture(-float(table[-1, -1]), values[:plans], prices_w)


class Ascent:
    """Each round tries many sets of prices at once, and keeps the placements that they chose."""

    def __init__(self, prices_w: Array, scale_w: float, rng: np.random.Generator) -> None:
        self.prices_w, self.bound_j = prices_w, -np.inf
        self._scale_w, self._rng = scale_w, rng
        self.columns: Columns | None = None
        self.mixture: Mixture | None = None

    def trials_w(self, sets: int, reach_w: float) -> Array:
        """Strides toward the mixture's prices, then steps of about `reach_w` in one limit or a few."""
        rng, best_w = self._rng, self.prices_w[:, None]
        aim_w = self.mixture.prices_w[:, None] if self.mixture else 3 * best_w
        strides_w = best_w + (aim_w - best_w) * _STRIDES
        if self.mixture and self.columns and (margin_w := self.mixture.weights @ self.columns.margin_w).any():
            strides_w = np.hstack([strides_w, np.where(margin_w[:, None] > 0, margin_w[:, None], strides_w)])
        limits, rest = len(best_w), sets - strides_w.shape[1]
        moved = rng.random((limits, rest)) < 0.3 / limits
        # Limits that have a price are the likeliest to need another.
        turns = np.concatenate([np.arange(limits), *[(best_w + aim_w).nonzero()[0]] * 2])
        moved[np.resize(rng.permutation(turns), rest), np.arange(rest)] = True
        steps_w = reach_w * np.exp(rng.uniform(-3, 3, moved.shape))
        around_w = strides_w[:, rng.choice([0, 0, 2], rest)]
        down = (rng.random(moved.shape) < 0.5) & (around_w > 0)
        return np.hstack([strides_w, np.maximum(around_w + moved * np.where(down, -steps_w, steps_w), 0)])

    def probes_w(self, exchange: Array, reach_w: float) -> Array:
        """Prices around the best, from near to far. A placement that overloads any nodes is costly at some.

        `exchange` is how much work a second buys on each node. The nodes' limits come first.
        """
        best_w, nodes = self.prices_w[:, None], len(exchange)
        alone = np.eye(nodes)
        groups = np.hstack([alone, *[1 - alone] * (nodes > 2), np.ones((nodes, 1))]) * exchange[:, None]
        steps_w = np.zeros((len(best_w), groups.shape[1] * len(_DISTANCES)))
        steps_w[:nodes] = np.kron(groups, reach_w * _DISTANCES)
        # Nodes that have a price may also be left short of work, and the other limits be overloaded.
        others = np.arange(len(best_w))[:, None] >= nodes
        over = np.zeros(len(best_w))
        if self.columns:
            over = (self.columns.excess_s > 0).mean(0)
        likeliest = nodes + (-over[nodes:]).argsort()[: min(4, np.count_nonzero(over[nodes:]))]
        raised_w = np.kron(np.eye(len(best_w))[:, likeliest], reach_w * _DISTANCES[::2])
        scaled_w = best_w * np.hstack([np.where(others, [0, 0.5, 1, 2], 1), np.where(others, 1, [0.8, 0.95])])
        return np.hstack([scaled_w, best_w + steps_w, best_w + raised_w])

    def learn(self, trials_w: Array, bounds_j: Array, columns: Columns) -> None:
        best = int(bounds_j.argmax())
        if bounds_j[best] > self.bound_j:
            self.bound_j, self.prices_w = float(bounds_j[best]), trials_w[:, best]
        possible = columns.energy_j < FORBIDDEN / 2
        if not possible.any():
            return
        columns = Columns(*[values[possible] for values in columns])
        if self.columns:
            columns = self.columns.joined(columns)
        most_w = min(_MOST * max(self._scale_w, self.prices_w.max()), 1e6 * self._scale_w)
        self.columns, self.mixture = columns, cheapest_mixture(columns.energy_j, columns.excess_s, most_w)

    def spread(self, resources: int) -> Array:
        """The mixture's mean of `Columns.spread`, or zeros while no placement is possible."""
        if not (self.mixture and self.columns):
            return np.zeros((3, resources))
        return np.tensordot(self.mixture.weights, self.columns.spread, 1)

    def settled(self, gap_j: float) -> bool:
        """Whether better prices could close little of the gap."""
        return bool(self.mixture and self.mixture.energy_j - self.bound_j < 0.15 * gap_j)
