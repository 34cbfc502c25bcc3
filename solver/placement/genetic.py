"""The paper's genetic search (Algorithms 2 to 4), and its exhaustive one."""

import math
from dataclasses import dataclass

import numpy as np

from ecomobifog.common.errors import InputError
from ecomobifog.solver.allocation.rap import allocate
from ecomobifog.solver.model.arrays import Array
from ecomobifog.solver.model.loads import batch_size, load
from ecomobifog.solver.placement.incumbent import Incumbent

MAX_POPULATION = 2_000


@dataclass(frozen=True, kw_only=True)
class Genetic:
    """Settings of the genetic strategies. The defaults are the paper's."""

    population: int = 20  # PS
    crossover: float = 0.5  # CF
    generations: int = 10  # G_MAX
    mutations: int | None = None  # MN; half of the movable tasks by default

    def __post_init__(self) -> None:
        if not 2 <= self.population <= MAX_POPULATION:
            raise InputError(f"population: {self.population} is not from 2 to {MAX_POPULATION}")
        if not 0 <= self.crossover <= 1:
            raise InputError(f"crossover: {self.crossover} is not a fraction from 0 to 1")
        if self.generations < 0 or (self.mutations or 0) < 0:
            raise InputError("generations and mutations cannot be negative; give zero or more")


def search_genetic(best: Incumbent, rng: np.random.Generator, settings: Genetic) -> None:
    model, size = best.model, settings.population
    choices = model.allowed.sum(1)
    nodes = (~model.allowed).argsort(axis=1, kind="stable").astype(np.int8)  # each task's own come first
    tasks, movable = np.arange(len(choices)), model.movable
    crossed = int(settings.crossover * size) // 2 * 2
    mutations = (len(movable) + 1) // 2 if settings.mutations is None else settings.mutations

    def draw(count: int) -> Array:
        return nodes[tasks, rng.integers(choices, size=(count, len(tasks)))]

    population = draw(size)
    ranks = _rank(best, population)
    for _ in range(settings.generations if len(movable) else 0):
        if best.expired():
            break
        order = np.lexsort(ranks.T)[:size]
        population, ranks = population[order], ranks[order]
        # Algorithm 3, with the tails swapped: as printed it copies the parents.
        head = tasks <= rng.choice(movable, (crossed // 2, 1))
        mothers, fathers = population[0:crossed:2], population[1:crossed:2]
        # Algorithm 4: MN positions, drawn with repeats.
        hit = np.zeros((size - crossed, len(tasks)), dtype=bool)
        draws = min(mutations, 20 * len(movable))  # more would hit no more positions
        np.put_along_axis(hit, rng.choice(movable, (len(hit), draws)), True, axis=1)
        mutants = np.where(hit, draw(len(hit)), population[crossed:])
        young = np.vstack([np.where(head, mothers, fathers), np.where(head, fathers, mothers), mutants])
        population = np.vstack([population[:crossed], young])
        ranks = np.vstack([ranks[:crossed], _rank(best, young)])


def _rank(best: Incumbent, placements: Array) -> Array:
    """Each placement's least time and energy (eq. 70). The time orders those that miss the deadline."""
    placements = placements[:, best.model.leader]  # only a leader's gene counts
    ranks = np.full((len(placements), 2), np.inf)
    size = batch_size(best.model, 100_000)
    for start in range(0, len(placements), size):
        if start and best.expired():
            break
        part = slice(start, start + size)
        loads = load(best.model, placements[part])
        found = allocate(loads, best.stop)
        best.keep(placements[part], loads, found)
        ranks[part] = np.column_stack([loads.least_time_s(), found.energy_j])
    return ranks


def search_exhaustive(best: Incumbent) -> float:
    """Solve every placement's RAP. Returns the least bound of what is still open."""
    allowed = best.model.allowed
    # No budget reaches a placement that moves a later task.
    options = {task: allowed[task].nonzero()[0] for task in best.model.movable[:64]}
    total = math.prod(map(len, options.values()))
    size = batch_size(best.model, 100_000 if best.model.summed else 25_000)
    for start in range(0, total, size):
        if start and best.expired():
            return 0.0
        number = np.arange(start, min(start + size, total))
        placements = np.tile(allowed.argmax(1).astype(np.int8), (len(number), 1))
        for task, nodes in options.items():
            number, digit = np.divmod(number, len(nodes))
            placements[:, task] = nodes[digit]
        best.offer(placements[:, best.model.leader], first=size)
    return math.inf
