"""Minimise a sum of small tables over discrete variables, by variable elimination.

Every table has a last axis of cases that are solved side by side. Where exact elimination would need too
large a table, the variable is eliminated from groups of its terms apart (mini-buckets), which gives a lower
bound in bounded memory.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecomobifog.solver.model import Array

Scope = tuple[int, ...]

_MAX_FILL = 14  # a variable with more neighbours is never eliminated exactly
_WHOLE = slice(None)


@dataclass(slots=True)
class _Bucket:
    """Terms that are summed into one table. Its first axis is the variable to eliminate."""

    terms: list[tuple[int, Scope | None, tuple[Any, ...]]]  # which table, its transposition, its new axes
    rest: Scope  # the table's other variables


class Elimination:
    def __init__(self, sizes: Sequence[int], scopes: Sequence[Scope], max_entries: int) -> None:
        """Plan for terms over `scopes`, with about `max_entries` numbers for each case in all tables."""
        self.sizes = sizes
        self._order = _least_degree_order(len(sizes), scopes)
        largest = max_entries // 4
        while not self._plan(scopes, largest, max_entries if largest > 1 else math.inf):
            largest //= 3

    def _plan(self, scopes: Sequence[Scope], largest: int, max_entries: float) -> bool:
        rank = {variable: place for place, variable in enumerate(self._order)}.__getitem__
        waiting: list[list[tuple[int, Scope]]] = [[] for _ in self.sizes]
        self._constants: list[int] = []
        self._levels: list[tuple[int, list[_Bucket]]] = []
        self.entries, self.exact = 0, True

        def file(term: int, scope: Scope) -> None:
            if scope:
                waiting[min(scope, key=rank)].append((term, scope))
            else:
                self._constants.append(term)

        for term, scope in enumerate(scopes):
            file(term, scope)
        term = len(scopes)
        for variable in self._order:
            buckets = []
            for variables, terms in self._group(waiting[variable], largest):
                whole = sorted(variables, key=rank)
                views = []
                # Small terms first, so that few sums are taken at full size.
                for source, scope in sorted(terms, key=lambda item: len(item[1])):
                    turn = [scope.index(v) for v in whole if v in scope]
                    axes = tuple([_WHOLE if v in scope else None for v in whole])
                    views.append((source, (*turn, len(turn)) if turn != sorted(turn) else None, axes))
                buckets.append(_Bucket(views, tuple(whole[1:])))
                file(term, buckets[-1].rest)
                term += 1
                self.entries += self._entries(variables)
            self._levels.append((variable, buckets))
            self.exact &= len(buckets) == 1
            if self.entries > max_entries:
                return False
        return True

    def _entries(self, variables: set[int]) -> int:
        return math.prod([self.sizes[variable] for variable in variables])

    def _group(
        self, terms: list[tuple[int, Scope]], largest: int
    ) -> list[tuple[set[int], list[tuple[int, Scope]]]]:
        together = {variable for _, scope in terms for variable in scope}
        if self._entries(together) <= largest:
            return [(together, terms)]
        groups: list[tuple[set[int], list[tuple[int, Scope]]]] = []
        for term in sorted(terms, key=lambda item: -len(item[1])):
            for variables, members in groups[-20:]:
                if variables.issuperset(term[1]) or self._entries(variables.union(term[1])) <= largest:
                    variables.update(term[1])
                    members.append(term)
                    break
            else:
                groups.append((set(term[1]), [term]))
        return groups

    def eliminate(self, terms: list[Array]) -> tuple[Array, list[Array]]:
        """Each case's least sum, and the tables that `beam` needs."""
        terms, tables = list(terms), []
        for _, buckets in self._levels:
            for bucket in buckets:
                table = None
                for source, turn, axes in bucket.terms:
                    term = (terms[source] if turn is None else terms[source].transpose(turn))[axes]
                    table = term if table is None else np.add(table, term, order="C")
                assert table is not None
                tables.append(table)
                terms.append(np.minimum.reduce(table))
        return sum(terms[source] for source in self._constants), tables  # type: ignore[return-value]

    def beam(
        self,
        tables: list[Array],
        bounds: Array,
        groups: Array,
        width: int,
        cutoff: float,
        expired: Callable[[], bool],
    ) -> tuple[Array, Array, Array]:
        """Assign the variables in turn, keeping in each group the `width` partial answers with the least bound.

        The cases form groups of equal size, and `bounds` has a row for each group. Any case's sum bounds an
        answer from below, so its bound is the greatest. Returns, for the chosen `groups`, the answers
        and their bounds (axes: rank, group), and the least bound that was dropped for want of width.
        """
        (all_groups, cases), count = bounds.shape, len(groups)
        variables = len(self.sizes)
        values = np.zeros((count, variables + 1), dtype=np.int16)
        values[:, variables] = groups
        sums, column = bounds[groups], np.arange(count)
        dropped = [np.full(count, np.inf)]
        remaining = reversed(tables)
        for variable, buckets in reversed(self._levels):
            size, grown = self.sizes[variable], sums
            for bucket in reversed(buckets):
                strides = [1, all_groups]
                for other in bucket.rest[:0:-1]:
                    strides.append(strides[-1] * self.sizes[other])
                scope = (variables, *bucket.rest[::-1])
                where = values.take(scope, axis=1).dot(strides[: len(scope)])
                regret = next(remaining).reshape(size, -1, cases).take(where, axis=1)
                regret -= np.minimum.reduce(regret)
                regret += grown
                grown = regret
            scores = np.maximum.reduce(grown, axis=2).reshape(-1, count)
            order = scores.argsort(axis=0) * count + column
            kept = width
            if width > 32:
                kept = 1 if expired() else max(1, min(width, int((scores < cutoff).sum(0).max())))
            if kept < len(order):
                dropped.append(scores.take(order[kept]))
            picks = order[:kept].ravel()
            value, parent = np.divmod(picks, len(values))
            sums, values = grown.reshape(-1, cases).take(picks, axis=0), values.take(parent, axis=0)
            values[:, variable] = value
        return (
            values.reshape(-1, count, variables + 1),
            sums.max(1).reshape(-1, count),
            np.min(dropped, axis=0),
        )


def _least_degree_order(count: int, scopes: Sequence[Scope]) -> list[int]:
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for scope in scopes:
        if len(scope) > 1:
            for variable in scope:
                neighbours[variable].update(scope)
    for variable, others in enumerate(neighbours):
        others.discard(variable)
    heap = [(len(others), variable) for variable, others in enumerate(neighbours)]
    heapq.heapify(heap)
    order: dict[int, None] = {}
    while heap:
        degree, variable = heapq.heappop(heap)
        others = neighbours[variable]
        if variable in order or degree != len(others):
            continue
        order[variable] = None
        for other in others:
            theirs = neighbours[other]
            if degree <= _MAX_FILL:
                theirs |= others
                theirs.discard(other)
            theirs.discard(variable)
            heapq.heappush(heap, (len(theirs), other))
    return list(order)
