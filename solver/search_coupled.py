"""The search under WPS, PTS or overlapped inputs, where the terms couple.

A SEQ/STS relaxation gives a bound and a start, a local search finds a good plan, and a depth-first branch
and bound on the tasks spends the remaining time on a proof.
"""

import math
import time
from dataclasses import replace

import numpy as np

from ecomobifog.solver.incumbent import Incumbent
from ecomobifog.solver.loads import batch_size, load
from ecomobifog.solver.local_search import local_search
from ecomobifog.solver.model import Array, Model
from ecomobifog.solver.rap import screen
from ecomobifog.solver.search_separable import search_separable

_FEW_PLACEMENTS = 300  # not worth a local search
_MAX_OPEN_BYTES = 50_000_000


def search_coupled(best: Incumbent, rng: np.random.Generator) -> float:
    """Improve `best` until it is proved or time is up. Returns the least bound of what is still open."""
    model, floor_j = best.model, 0.0
    if np.log(model.allowed.sum(1)).sum() > math.log(_FEW_PLACEMENTS):
        now = time.perf_counter()
        relaxed = Incumbent(_relaxed(model), now + min(0.1 * (best.stop - now), 2.0))
        floor_j = relaxed.bound_j(search_separable(relaxed))
        if floor_j == math.inf:
            return math.inf
        local_search(best, rng, relaxed.placement, now + 0.7 * (best.stop - now))
    open_j = _branch_on_tasks(best, floor_j)
    best.tried_bound_j = max(best.tried_bound_j, floor_j)
    return open_j


def _relaxed(model: Model) -> Model:
    """A SEQ/STS model in which no plan takes more energy: a max is at least the mean, and sharing only slows."""
    terms = len(model.allowed) if model.parallel else 1
    if model.overlapped:
        terms *= min(model.side - 2, int(np.bincount(model.target).max()))
    return replace(
        model,
        **dict.fromkeys(("shared", "parallel", "overlapped", "pipeline"), False),  # type: ignore[arg-type]
        deadline_s=model.deadline_s * terms,
        period_s=model.period_s * terms,
        idle_w=model.idle_w / terms,
    )


def _task_order(model: Model) -> list[int]:
    """Heavy tasks first, and those with heavy edges to placed ones, since they raise the bound soonest."""
    waiting = model.allowed.sum(1) > 1
    weight_s = model.task_s.max(1)
    edge_s = model.bits * model.s_per_bit.max()
    order: list[int] = []
    placed = ~waiting
    while waiting.any():
        for near, far in ((model.source, model.target), (model.target, model.source)):
            touching = placed[near]
            np.add.at(weight_s, far[touching], edge_s[touching])
        order.append(int(np.where(waiting, weight_s, -1).argmax()))
        waiting[order[-1]] = False
        placed = np.arange(len(waiting)) == order[-1]
    return order


def _branch_on_tasks(best: Incumbent, floor_j: float) -> float:
    model = best.model
    if best.expired() and best.placement is not None:
        return floor_j
    order, tasks = _task_order(model), len(model.allowed)
    root = np.where(model.allowed.sum(1) > 1, model.side - 1, model.allowed.argmax(1)).astype(np.int8)
    most = min(batch_size(model, 150_000), _MAX_OPEN_BYTES // (tasks * tasks))
    stack: list[tuple[int, Array, Array]] = [(0, root[None], np.array([floor_j]))]
    while stack:
        depth, partial, bounds_j = stack.pop()
        if depth == len(order):
            best.offer(partial, bounds_j, first=16)
        elif (hopeful := bounds_j < best.cutoff_j).any():
            nodes = model.allowed[order[depth]].nonzero()[0]
            grown = np.repeat(partial[hopeful], len(nodes), axis=0)
            grown[:, order[depth]] = np.tile(nodes, int(hopeful.sum()))
            grown_j = np.maximum(screen(load(model, grown)), np.repeat(bounds_j[hopeful], len(nodes)))
            keep = grown_j.argsort(kind="stable")[: (grown_j < best.cutoff_j).sum()]
            size = max(1, most // (model.side - 1))
            for start in reversed(range(0, len(keep), size)):
                picks = keep[start : start + size]
                stack.append((depth + 1, grown[picks], grown_j[picks]))
        if best.expired():
            break
    return min([float(entry[2][0]) for entry in stack if entry[2][0] < best.cutoff_j], default=math.inf)
