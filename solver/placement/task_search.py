"""Depth-first branch and bound on the tasks. It holds under every discipline, and suits dense graphs."""

import math
import time
from collections.abc import Iterator

import numpy as np

from ecomobifog.solver.allocation.rap import screen
from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.model.loads import batch_size, load
from ecomobifog.solver.placement.incumbent import Incumbent

_MAX_OPEN_BYTES = 50_000_000


class TaskSearch:
    def __init__(self, best: Incumbent) -> None:
        self._best, model = best, best.model
        self._order: list[int] = []
        self._next_task = _task_order(model)
        self._depths = len(model.movable)
        most = min(batch_size(model, 150_000), _MAX_OPEN_BYTES // len(model.allowed) ** 2)
        self._size = max(1, most // (model.side - 1))
        root = np.where(model.allowed.sum(1) > 1, model.side - 1, model.allowed.argmax(1)).astype(np.int8)
        # How many tasks are placed, the partial placements, and their bounds in rising order.
        self._stack: list[tuple[int, Array, Array]] = [(0, root[None], np.zeros(1))]

    def run(self, until: float) -> float:
        """Improve the best plan for a while. Returns the least bound of what is still open."""
        best = self._best
        while self._stack:
            depth, partial, bounds_j = self._stack.pop()
            if depth == self._depths:
                best.offer(partial, bounds_j, first=16)
            elif promising := int(bounds_j.searchsorted(best.cutoff_j)):
                self._grow(depth, partial[:promising], bounds_j[:promising])
            if best.expired() or time.perf_counter() > until:
                break
        least_j = min([float(bounds_j[0]) for _, _, bounds_j in self._stack], default=math.inf)
        return least_j if least_j < best.cutoff_j else math.inf

    def _grow(self, depth: int, partial: Array, bounds_j: Array) -> None:
        if depth == len(self._order):
            self._order.append(next(self._next_task))
        model, task = self._best.model, self._order[depth]
        nodes = model.allowed[task].nonzero()[0]
        grown = np.repeat(partial, len(nodes), axis=0)
        grown[:, model.leader == task] = np.tile(nodes, len(partial))[:, None]
        size = batch_size(model)
        screened_j = [screen(load(model, grown[i : i + size])) for i in range(0, len(grown), size)]
        grown_j = np.maximum(np.concatenate(screened_j), np.repeat(bounds_j, len(nodes)))
        keep = grown_j.argsort(kind="stable")[: (grown_j < self._best.cutoff_j).sum()]
        for start in reversed(range(0, len(keep), self._size)):
            picks = keep[start : start + self._size]
            self._stack.append((depth + 1, grown[picks], grown_j[picks]))


def _task_order(model: Model) -> Iterator[int]:
    """Heavy tasks first, and those with heavy edges to placed ones, since they raise the bound soonest."""
    waiting = model.allowed.sum(1) > 1
    weight_s = model.task_s.max(1)
    edge_s = model.bits * model.s_per_bit.max()
    placed = ~waiting
    while waiting.any():
        for near, far in ((model.source, model.target), (model.target, model.source)):
            touching = placed[near]
            np.add.at(weight_s, far[touching], edge_s[touching])
        task = int(model.leader[np.where(waiting, weight_s, -1).argmax()])
        yield task
        placed = model.leader == task
        waiting[placed] = False
