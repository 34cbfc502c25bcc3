"""Minimise a sum of small tables over discrete variables, by variable elimination.

Every table has a last axis of cases that are solved side by side. Where exact elimination would need too
large a table, the variable is eliminated from groups of its terms apart (mini-buckets), which gives a lower
bound in bounded memory.
"""

import heapq
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ecomobifog.solver.budget import check_time, in_time, quick_steps
from ecomobifog.solver.model.arrays import Array

Scope = tuple[int, ...]
_Term = tuple[
    int, int, Scope, Scope | None
]  # how many variables, which table, the variables, its transposition

_MAX_FILL = 14  # a variable with more neighbours is never eliminated exactly
_HUGE = 1e150  # a cost that rules a value out, and would swamp any other in a difference
_LARGE = 5_000  # numbers in a table whose sums are worth a look at the clock
_WHOLE = slice(None)


class Bucket(NamedTuple):
    """Terms that are summed into one table. Its first axis is the variable to eliminate."""

    terms: list[tuple[int, Scope | None, tuple[Any, ...] | None]]  # which, its transposition, its new axes
    rest: Scope  # the table's other variables


class Elimination:
    def __init__(self, sizes: Sequence[int], scopes: Sequence[Scope], max_entries: int, halt: float) -> None:
        """Plan for terms over `scopes`, with about `max_entries` numbers for each case in all tables.

        Planning, and any later use, raises `OutOfTimeError` after `halt`.
        """
        self.sizes, self.halt = sizes, halt
        self._order = _least_degree_order(len(sizes), scopes, halt)
        largest = max_entries // 4
        while not self._plan(scopes, largest, max_entries if largest > 1 else math.inf):
            largest //= 3

    def _plan(self, scopes: Sequence[Scope], largest: int, max_entries: float) -> bool:
        ranks = [0] * len(self.sizes)
        for place, variable in enumerate(self._order):
            ranks[variable] = place
        rank = ranks.__getitem__
        # Each term waits for the first of its variables to be eliminated. Small terms come first, so that
        # few sums are taken at full size.
        waiting: list[list[_Term]] = [[] for _ in self.sizes]
        constants = []
        for term, scope in enumerate(quick_steps(scopes, self.halt)):
            if (count := len(scope)) == 0:
                constants.append(term)
            elif count == 1 or (count == 2 and ranks[scope[0]] < ranks[scope[1]]):
                waiting[scope[0]].append((count, term, scope, None))
            elif count == 2:
                waiting[scope[1]].append((count, term, scope[::-1], (1, 0, 2)))
            else:
                ranked = tuple(sorted(scope, key=rank))
                waiting[ranked[0]].append((count, term, ranked, (*map(scope.index, ranked), count)))
        levels, entries, term = [], 0, len(scopes)
        for variable in quick_steps(self._order, self.halt):
            buckets = []
            for variables, size, terms in self._group(waiting[variable], largest):
                whole = tuple(sorted(variables, key=rank))
                rest, views = whole[1:], []
                for count, source, scope, turn in terms:
                    if count == len(whole):
                        axes = None
                    elif count == 1:
                        axes = (_WHOLE, *[None] * len(rest))
                    else:
                        axes = tuple([_WHOLE if other in scope else None for other in whole])
                    views.append((source, turn, axes))
                buckets.append(Bucket(views, rest))
                if rest:
                    waiting[rest[0]].append((len(rest), term, rest, None))
                else:
                    constants.append(term)
                term, entries = term + 1, entries + size
            levels.append((variable, buckets))
            if entries > max_entries:
                return False
        self.levels, self.entries, self._constants = levels, entries, constants
        self.exact = term - len(scopes) == len(levels)
        return True

    def _entries(self, variables: set[int]) -> int:
        return math.prod(map(self.sizes.__getitem__, variables))

    def _group(self, terms: list[_Term], largest: int) -> list[tuple[set[int], int, list[_Term]]]:
        terms.sort()
        together: set[int] = set()
        for term in terms:
            together.update(term[2])
        if (size := self._entries(together)) <= largest:
            return [(together, size, terms)]
        groups: list[tuple[set[int], list[_Term]]] = []
        for term in in_time(reversed(terms), self.halt):
            for variables, members in groups[-20:]:
                if variables.issuperset(term[2]) or self._entries(variables.union(term[2])) <= largest:
                    variables.update(term[2])
                    members.append(term)
                    break
            else:
                groups.append((set(term[2]), [term]))
        return [(variables, self._entries(variables), members[::-1]) for variables, members in groups]

    def eliminate(self, terms: list[Array]) -> tuple[Array, list[Array]]:
        """Each case's least sum, and each bucket's table."""
        terms = list(terms)
        tables: list[Array] = []
        for _, buckets in quick_steps(self.levels, self.halt):
            first = len(tables)
            for bucket in buckets:
                table: Array = None
                for source, turn, axes in bucket.terms:
                    if table is not None and table.size > _LARGE:
                        check_time(self.halt)
                    term = terms[source] if turn is None else terms[source].transpose(turn)
                    term = term if axes is None else term[axes]
                    table = term if table is None else np.add(table, term, order="C")
                tables.append(table)
            if len(buckets) == 1:
                terms.append(np.minimum.reduce(table))
            else:
                tables[first:] = _matched(tables[first:], self.halt)
                terms += map(np.minimum.reduce, in_time(tables[first:], self.halt))
        return sum([terms[source] for source in self._constants]), tables

    def best_values(self, tables: list[Array]) -> list[int]:
        """The values that give the first case's least sum, where the elimination is exact."""
        values = [0] * len(self.sizes)
        for (variable, (bucket,)), table in zip(self.levels[::-1], tables[::-1], strict=True):
            given: Any = (_WHOLE, *[values[other] for other in bucket.rest], 0)
            values[variable] = int(table[given].argmin())
        return values


def _matched(tables: list[Array], halt: float) -> list[Array]:
    """Move cost between one variable's tables until they agree on its values. Their sum stays the same."""
    least = np.array(
        [table.reshape(len(table), -1, table.shape[-1]).min(1) for table in in_time(tables, halt)]
    )
    most = least.max(0)
    shifts = np.where(most > _HUGE, 0, least.mean(0) - least) + np.where(
        (most > _HUGE) & (least <= _HUGE), most, 0
    )
    return [
        table + shift.reshape(len(table), *[1] * (table.ndim - 2), -1)
        for table, shift in zip(in_time(tables, halt), shifts, strict=True)
    ]


def _least_degree_order(count: int, scopes: Sequence[Scope], halt: float) -> list[int]:
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for scope in quick_steps(scopes, halt):
        if len(scope) > 1:
            for variable in scope:
                neighbours[variable].update(scope)
    for variable, others in enumerate(neighbours):
        others.discard(variable)
    heap = [(len(others), variable) for variable, others in enumerate(neighbours)]
    heapq.heapify(heap)
    order: dict[int, None] = {}
    while len(order) < count:
        degree, variable = heapq.heappop(heap)
        others = neighbours[variable]
        if variable in order or degree != len(others):
            continue
        order[variable] = None
        check_time(halt)
        for other in others:
            theirs = neighbours[other]
            before = len(theirs)
            if degree <= _MAX_FILL:
                theirs |= others
                theirs.discard(other)
            theirs.discard(variable)
            if len(theirs) != before:
                heapq.heappush(heap, (len(theirs), other))
    return list(order)
