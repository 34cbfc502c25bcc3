"""List the answers with the least bounds, by walking an elimination's tables backwards."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecomobifog.solver.budget import check_time, quick_steps
from ecomobifog.solver.model.arrays import Array
from ecomobifog.solver.placement.elimination import Bucket, Elimination


class Answers(NamedTuple):
    values: Array  # axes: rank, group, variable
    bounds: Array
    dropped: Array  # each group's least bound that was left out for want of width


class Beam:
    """The cases form groups of equal size, and `sums` has a row for each group.

    Any case's sum bounds an answer from below, so an answer's bound is the greatest in its group.
    """

    def __init__(self, elimination: Elimination, tables: list[Array], sums: Array, groups: Array) -> None:
        self._elimination, self._tables = elimination, tables
        self._all_groups, self._cases = sums.shape
        self._count, self._sums = len(groups), sums[groups]
        # Row `rank * count + group` is a partial answer. Its last column is the group's place in the tables.
        self._values = np.zeros((len(groups), len(elimination.sizes) + 1), dtype=np.int16)
        self._values[:, -1] = groups
        self._column = np.arange(len(groups))
        self._dropped = [np.full(len(groups), np.inf)]

    def narrow(self, width: int) -> Answers:
        """Assign the variables in turn, keeping the best `width` partial answers of each group."""
        for variable, buckets in reversed(self._elimination.levels):
            grown = self._grow(variable, buckets)
            self._keep(variable, grown, np.maximum.reduce(grown, axis=2).reshape(-1, self._count), width)
        return self._answers(self._sums.max(1))

    def wide(self, width: int, cutoff: float, merge: bool, expired: Callable[[], bool]) -> Answers:
        """The same, with more work at each step to spend the width well.

        With `merge`, the last case is a fingerprint and no bound. Partial answers that share it, and agree
        on every variable that still matters, are one answer. Equal tasks would otherwise flood the beam.
        """
        levels, priced = self._elimination.levels, slice(-1 if merge else None)
        last_use = np.full(self._values.shape[1], len(levels))
        for level, (_, buckets) in quick_steps(list(enumerate(levels))[::-1], self._elimination.halt):
            last_use[[variable for bucket in buckets for variable in bucket.rest]] = level
        for level, (variable, buckets) in reversed(list(enumerate(levels))):
            grown = self._grow(variable, buckets)
            bounds = np.maximum.reduce(grown[..., priced], axis=2).reshape(-1, self._count)
            if merge and len(bounds) > 30:
                live, weights = (last_use < level).nonzero()[0], hash_weights(len(last_use))
                marks = grown[..., -1] + (self._values[:, live] * weights[live]).sum(1)
                marks += np.arange(len(grown))[:, None] * weights[variable] * (variable in live)
                duplicate = self._duplicates(marks.reshape(bounds.shape), bounds)
                bounds.ravel()[duplicate] = grown.reshape(-1, self._cases)[duplicate, 0] = np.inf
            promising = int((bounds < cutoff).sum(0).max())
            self._keep(variable, grown, bounds, 1 if expired() else max(1, min(width, promising)))
        return self._answers(self._sums[:, priced].max(1))

    def _grow(self, variable: int, buckets: list[Bucket]) -> Array:
        """The sums of each partial answer with each value of one more variable."""
        sizes, grown = self._elimination.sizes, self._sums
        check_time(self._elimination.halt)
        for bucket in reversed(buckets):
            strides = [1, self._all_groups]
            for other in bucket.rest[:0:-1]:
                strides.append(strides[-1] * sizes[other])
            scope = (-1, *bucket.rest[::-1])
            where = self._values.take(scope, axis=1).dot(strides[: len(scope)])
            regret = self._tables.pop().reshape(sizes[variable], -1, self._cases).take(where, axis=1)
            regret -= np.minimum.reduce(regret)
            regret += grown
            grown = regret
        return grown

    def _keep(self, variable: int, grown: Array, bounds: Array, width: int) -> None:
        order = bounds.argsort(axis=0)
        if self._count > 1:
            order = order * self._count + self._column
        if width < len(order):
            self._dropped.append(bounds.take(order[width]))
        picks = order[:width].ravel()
        value, parent = np.divmod(picks, len(self._values))
        self._sums = grown.reshape(-1, self._cases).take(picks, axis=0)
        self._values = self._values.take(parent, axis=0)
        self._values[:, variable] = value

    def _duplicates(self, marks: Array, bounds: Array) -> Array:
        order = marks.argsort(axis=0) * self._count + self._column
        # Earlier duplicates have infinite bounds, whose differences would be NaN.
        marks, bounds = marks.take(order), np.minimum(bounds.take(order), 1e300)
        same = marks[1:] - marks[:-1] < 1e-11
        same &= np.abs(bounds[1:] - bounds[:-1]) <= 1e-9 * np.abs(bounds[1:])
        return order[1:][same]

    def _answers(self, bounds: Array) -> Answers:
        values = self._values.reshape(-1, self._count, self._values.shape[1])
        return Answers(values, bounds.reshape(-1, self._count), np.minimum.reduce(np.array(self._dropped)))


@functools.lru_cache(maxsize=8)
def hash_weights(count: int) -> Array:
    """Fixed numbers from 0.5 to 1.5 with no simple relation between them."""
    return 0.5 + np.random.default_rng(0).random(count)
