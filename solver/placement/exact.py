"""The exact strategy: which searches run under each discipline, and how they share the time."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ecomobifog.solver.budget import OutOfTimeError
from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.placement.genetic import search_exhaustive
from ecomobifog.solver.placement.incumbent import Incumbent
from ecomobifog.solver.placement.local_search import LocalSearch
from ecomobifog.solver.placement.pipeline.search import PipelineSearch
from ecomobifog.solver.placement.region_search import RegionSearch
from ecomobifog.solver.placement.task_search import TaskSearch
from ecomobifog.solver.placement.terms import FORBIDDEN, Terms

# A search and its seconds. It runs until a given time, and returns the least open bound if it keeps one.
Turn = tuple[Callable[[float], float | None], float]

_LISTED_PLACEMENTS = 100  # quicker to try than to bound
_FEW_PLACEMENTS = 300  # not worth a local search
_MOST_PLACEMENTS = 1e25  # beyond a search on the tasks
_SMALL_PIPELINE = 1e14
_TURN_S = 0.1
_FASTEST_ENTRIES = 2_000_000


def search_exact(best: Incumbent, seed: int) -> float:
    """Improve `best` until it is proved or time is up. Returns a lower bound on the optimum."""
    if time.perf_counter() > best.halt:
        return 0.0
    if not best.model.summed or best.model.shared:
        return _search_coupled(best, seed)
    if best.model.only_steps and not _more_placements_than(best.model, _LISTED_PLACEMENTS):
        return best.bound_j(search_exhaustive(best))
    return _search_separable(best)


def fastest_by_elimination(model: Model, halt: float) -> tuple[Array, float] | None:
    """The fastest placement and its time, where one elimination settles it, as on a narrow SEQ/STS graph."""
    if model.shared or not model.summed or model.longest_wake_s:
        return None
    nodes = model.side - 1
    task_s = np.where(model.allowed, (model.task_s + model.task_fixed_s)[:, :nodes], FORBIDDEN)
    link_s = np.array([model.s_per_bit, np.where(model.exists, model.delay_s, FORBIDDEN)])
    bit_s, message_s = link_s.reshape(2, model.side, model.side, 1)[:, :nodes, :nodes]
    try:
        terms = Terms(replace(model, mean=None, radios=None), nodes, _FASTEST_ENTRIES, halt)
        if not (terms.complete and terms.elimination.exact):
            return None
        costs = terms.tables(task_s[..., None], terms.edge_costs(bit_s, message_s))
        least_s, tables = terms.elimination.eliminate(costs)
    except OutOfTimeError:
        return None
    if least_s[0] >= FORBIDDEN:
        return None
    return terms.placements(np.array(terms.elimination.best_values(tables))), float(least_s[0])


def _more_placements_than(model: Model, count: float) -> bool:
    return bool(np.log(model.allowed[model.movable].sum(1)).sum() > math.log(count))


def _take_turns(best: Incumbent, turns: Sequence[Turn], floor_j: float = 0.0) -> float:
    """Run the searches in turn until one is complete, or the best plan meets `floor_j`, or time is up."""
    open_j, proved_j = 0.0, floor_j
    for run, turn_s in itertools.cycle(turns):
        open_j = max(open_j, run(time.perf_counter() + turn_s) or 0.0)
        # A later turn that is cut short may leave a placement with a weaker bound than is known by now.
        proved_j = max(proved_j, best.bound_j(open_j))
        if open_j == math.inf or floor_j >= best.cutoff_j or best.expired():
            break
    return proved_j


def _search_separable(best: Incumbent) -> float:
    """Elimination proves a narrow graph at once. On a dense one it takes turns with a search on the tasks."""
    turns: list[Turn] = [(RegionSearch(best).run, _TURN_S)]
    if not _more_placements_than(best.model, _MOST_PLACEMENTS):
        turns.append((TaskSearch(best).run, _TURN_S))
    return _take_turns(best, turns)


def _search_coupled(best: Incumbent, seed: int) -> float:
    """A relaxation gives a bound and a start. Then a local search takes turns with a search on the tasks."""
    model, now = best.model, time.perf_counter()
    if not _more_placements_than(model, _FEW_PLACEMENTS):
        return best.bound_j(TaskSearch(best).run(math.inf))
    if model.pipeline:
        return _search_pipeline(best, seed)
    budget_s = best.stop - now
    relaxed = Incumbent(_relaxed(model), now + min(0.1 * budget_s, 2.0))
    relaxed.halt = max(relaxed.halt, now + 0.5 * budget_s)
    floor_j = _search_separable(relaxed)
    if floor_j == math.inf:
        return math.inf
    if time.perf_counter() > best.halt:
        return floor_j
    local = LocalSearch(best, seed, relaxed.placement)
    local.run(now + 0.7 * budget_s)
    if floor_j >= best.cutoff_j or best.expired():
        return floor_j
    proof_s = _TURN_S * (0.3 if _more_placements_than(model, _MOST_PLACEMENTS) else 4)
    return _take_turns(best, [(TaskSearch(best).run, proof_s), (local.run, _TURN_S)], floor_j)


def _search_pipeline(best: Incumbent, seed: int) -> float:
    """The search on regions takes turns with a local search, and on a small graph with one on the tasks."""
    regions, local = PipelineSearch(best, seed), LocalSearch(best, seed, None)
    turn_s = min(_TURN_S, (best.stop - time.perf_counter()) / 5)
    turns: list[Turn] = [
        (lambda until: local.run(until, regions.candidates), turn_s / 5),
        (regions.run, turn_s),
    ]
    if not _more_placements_than(best.model, _SMALL_PIPELINE):
        turns.append((TaskSearch(best).run, turn_s / 2))
    return 0.0 if best.expired() else _take_turns(best, turns)


def _relaxed(model: Model) -> Model:
    """A SEQ/STS model in which no plan takes more: sharing only slows, and a max is at least the mean."""
    tasks = len(model.allowed) if model.parallel else 1
    lanes = min(model.side - 2, int(np.bincount(model.target).max())) if model.overlapped else 1
    is_link = np.arange(model.side**2) % (model.side + 1) != 0
    return replace(
        model,
        shared=False,
        parallel=False,
        overlapped=False,
        pipeline=False,
        deadline_s=model.deadline_s * tasks,
        period_s=model.period_s * tasks,
        idle_w=model.idle_w / tasks,
        radios=model.radios and replace(model.radios, awake_w=model.radios.awake_w / tasks),
        s_per_bit=model.s_per_bit / lanes,
        delay_s=model.delay_s / lanes,
        watts=model.watts * np.where(is_link, lanes, 1),
    )
