"""Minimise a sum of small tables over discrete variables, by variable elimination.

Every table has a last axis of cases that are solved side by side. Where exact elimination would need too
large a table, the variable is eliminated from groups of its terms apart (mini-buckets), which gives a lower
bound in bounded memory.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecomobifog.solver.model import Array

Scope = tuple[int, ...]

_MAX_FILL = 14  # a variable with more neighbours is never eliminated exactly
_WHOLE = slice(None)


@dataclass(slots=True)
class Bucket:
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
        self.levels: list[tuple[int, list[Bucket]]] = []
        self.entries = 0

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
                buckets.append(Bucket(views, tuple(whole[1:])))
                file(term, buckets[-1].rest)
                term += 1
                self.entries += self._entries(variables)
            self.levels.append((variable, buckets))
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
        """Each case's least sum, and each bucket's table."""
        terms, tables = list(terms), []
        for _, buckets in self.levels:
            for bucket in buckets:
                table = None
                for source, turn, axes in bucket.terms:
                    term = (terms[source] if turn is None else terms[source].transpose(turn))[axes]
                    table = term if table is None else np.add(table, term, order="C")
                assert table is not None
                tables.append(table)
                terms.append(np.minimum.reduce(table))
        return np.sum([terms[source] for source in self._constants], axis=0), tables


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
