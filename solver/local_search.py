"""Find a good placement under any discipline, by moving tasks between nodes."""

import time

import numpy as np

from ecomobifog.solver.incumbent import Incumbent
from ecomobifog.solver.loads import batch_size, load
from ecomobifog.solver.model import Array, Model
from ecomobifog.solver.rap import screen

_POOL = 48
_LATE = 1e150  # ranks a placement that misses the deadline after all that meet it


def uniform_placements(model: Model) -> Array:
    """For each node: every task that may run there does, and the rest stay as near the mobile as they can."""
    return np.where(model.allowed.T, np.arange(model.side - 1)[:, None], model.allowed.argmax(1)).astype(
        np.int8
    )


def local_search(best: Incumbent, rng: np.random.Generator, start: Array | None, stop: float) -> None:
    """Evolve a pool of placements ranked by their quick bound, and offer the best to `best`."""
    model = best.model
    count = max(4, min(300, batch_size(model, 200_000)))
    fresh = uniform_placements(model)
    if start is not None:
        fresh = np.vstack([start, fresh])
    pool, scores = fresh[:0], np.zeros(0)
    # Patience grows with the neighbours that a placement has, and with the rounds that it took to get here.
    patience = 8 + 4 * int(model.allowed.sum()) // count
    turn = improved = 0
    while turn - improved <= patience + improved // 2:
        leader = scores[0] if turn else np.inf
        pool = np.vstack([pool, fresh])
        scores = np.concatenate(
            [scores, *[_score(model, fresh[i : i + count]) for i in range(0, len(fresh), count)]]
        )
        # One placement for each score keeps the pool from filling with twins.
        keep = np.unique(scores, return_index=True)[1][:_POOL]
        pool, scores = pool[keep], scores[keep]
        if scores[0] < leader * (1 - 1e-6):
            improved = turn
        if best.placement is None and scores[0] < _LATE:
            best.offer(pool[:1])
        if time.perf_counter() > stop or best.expired():
            break
        fresh = _neighbours(model, pool, count, rng)
        turn += 1
    best.offer(pool, scores, first=8)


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
    movable = (model.allowed.sum(1) > 1).nonzero()[0]
    task, other = rng.choice(movable, (2, count))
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
