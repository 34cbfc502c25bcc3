"""The cheapest mixture of plans whose mean loads fit: a small linear program, whose duals are prices."""

from typing import NamedTuple

import numpy as np

from ecomobifog.solver.model.arrays import Array

_MAX_PIVOTS = 60


class Mixture(NamedTuple):
    energy_j: float
    weights: Array  # of each plan
    prices_w: Array  # of each limit


def cheapest_mixture(energy_j: Array, excess_s: Array, most_w: float) -> Mixture:
    """`excess_s` is how far each plan (row) is over each limit. A second over a limit costs `most_w`.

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
