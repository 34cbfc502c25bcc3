"""Find a good placement under any discipline, by moving tasks between nodes."""

import time
from collections.abc import Sequence

import numpy as np

from ecomobifog.solver.allocation.rap import screen
from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.model.loads import batch_size, load
from ecomobifog.solver.placement.incumbent import Incumbent

_POOL = 48
_LATE = 1e150  # ranks a placement that misses the deadline after all that meet it


def uniform_placements(model: Model) -> Array:
    """For each node: every task that may run there does, and the rest stay as near the mobile as they can."""
    return np.where(model.allowed.T, np.arange(model.side - 1)[:, None], model.allowed.argmax(1)).astype(
        np.int8
    )


class LocalSearch:
    """Evolves a pool of placements ranked by their quick bound, and starts afresh when it stalls."""

    def __init__(self, best: Incumbent, seed: int, start: Array | None) -> None:
        self._best, self._rng = best, np.random.default_rng(seed)
        self._count = min(300, batch_size(best.model, 200_000))
        self._start(np.vstack([uniform_placements(best.model), *([] if start is None else [start])]))

    def _start(self, placements: Array) -> None:
        self._pool, self._scores = placements[:0], np.zeros(0)
        self._round = self._improved = 0
        for first in range(0, len(placements), self._count):
            if not (first and self._best.expired()):
                self._admit(placements[first : first + self._count])

    def run(self, until: float, candidates: Sequence[Array] = ()) -> None:
        """Search until a stall or `until`, and offer what was found. `candidates` join the pool first."""
        best, model = self._best, self._best.model
        if self._stalled():
            self._start(self._perturbed(self._pool[0] if best.placement is None else best.placement))
        if candidates:
            self._admit(np.vstack(candidates)[-self._count :])
        while not (self._stalled() or best.expired() or time.perf_counter() > until):
            self._admit(_neighbours(model, self._pool, self._count, self._rng))
        best.offer(self._pool, self._scores, first=8)

    def _stalled(self) -> bool:
        # Patience grows with a placement's neighbours, and with the rounds that it took to get here.
        patience = 4 + 4 * int(self._best.model.allowed.sum()) // self._count + self._improved // 2
        return self._round - self._improved > patience

    def _admit(self, placements: Array) -> None:
        placements = placements[:, self._best.model.leader]
        best_score = self._scores.min(initial=np.inf)
        scores = np.concatenate([self._scores, _score(self._best.model, placements)])
        # One placement for each score keeps the pool from filling with duplicates.
        keep = np.unique(scores, return_index=True)[1][:_POOL]
        self._pool, self._scores = np.vstack([self._pool, placements])[keep], scores[keep]
        self._round += 1
        if self._scores[0] < best_score * (1 - 1e-6):
            self._improved = self._round
        if self._best.placement is None and self._scores[0] < _LATE:
            self._best.offer(self._pool[:1])

    def _perturbed(self, placement: Array) -> Array:
        allowed, rng = self._best.model.allowed, self._rng
        anywhere = (rng.random((4, *allowed.shape)) * allowed).argmax(2)
        return np.where(rng.random(anywhere.shape) < rng.random() ** 2, anywhere, placement).astype(np.int8)


def _score(model: Model, placements: Array) -> Array:
    loads = load(model, placements)
    bound_j = screen(loads)
    ones = np.ones(loads.used.shape)
    # The mean row breaks the ties that a max leaves.
    time_s = loads.time_s(ones) + 1e-3 * loads.rows.times_s(ones).mean(1)
    missing = (loads.used & ~model.exists[loads.resources]).sum(1)
    return np.where(bound_j < np.inf, bound_j, _LATE * (1 + time_s / model.deadline_s) * (1 + 1e6 * missing))


def _neighbours(model: Model, pool: Array, count: int, rng: np.random.Generator) -> Array:
    tasks, each = pool.shape[1], np.arange(count)
    parents = pool[(rng.random(count) ** 3 * len(pool)).astype(int)]
    task, other = rng.choice(model.movable, (2, count))
    here = parents[each, task]
    node = (here + rng.integers(1, model.side - 1, count)) % (model.side - 1)
    kind = rng.random(count)
    moved = np.arange(tasks) == task[:, None]
    # Half of the moves take along some of the task's neighbours, and of theirs.
    for reach in (0.5, 0.25, 0.12):
        crossing = (moved[:, model.source] | moved[:, model.target]) & (kind < reach)[:, None]
        row, edge = (crossing & (rng.random(crossing.shape) < 0.6)).nonzero()
        moved[row, model.source[edge]] = moved[row, model.target[edge]] = True
    moved |= (kind > 0.95)[:, None] & (parents == here[:, None])  # empty a node, to save its idle power
    children = np.where(moved, node[:, None], parents)
    swaps = (kind > 0.75) & (kind <= 0.95)
    children[each[swaps], other[swaps]] = here[swaps]
    return np.where(model.allowed[np.arange(tasks), children], children, parents).astype(np.int8)
