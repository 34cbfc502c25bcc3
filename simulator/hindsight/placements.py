"""The placements that hindsight tries. Each is a row with every task's node, by its place in `names`."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecomobifog.simulator.scene import Scene

Array = NDArray[Any]

MOST_PLACEMENTS = 3**10


def allowed_placements(scene: Scene, names: Sequence[str]) -> tuple[Array, bool]:
    """And whether these are all that there are."""
    graph = scene.workload.graph
    tasks = list(graph.tasks)
    able = [[node for node, name in enumerate(names) if scene.may_run(task, name)] for task in tasks]
    every = math.prod(map(len, able)) <= MOST_PLACEMENTS
    rows = list(itertools.product(*able)) if every else sorted(set(_in_three_runs(able, len(names))))
    placements = np.array(rows, int).reshape(len(rows), len(tasks))
    node_of = dict(zip(tasks, placements.T, strict=True))
    linked = np.array([[one == other or (one, other) in scene.links for other in names] for one in names])
    allowed = np.ones(len(rows), bool)
    for task, spec in graph.tasks.items():
        for name in node_of.keys() & spec.inputs:
            allowed &= linked[node_of[name], node_of[task]]
    for first, *others in graph.state_groups().values():
        for other in others:
            allowed &= node_of[first] == node_of[other]
    return placements[allowed], every


def _in_three_runs(able: Sequence[Sequence[int]], nodes: int) -> Iterator[tuple[int, ...]]:
    """Those that change their node at most twice along the tasks, but for the tasks that are pinned."""
    for first_cut, second_cut in itertools.combinations_with_replacement(range(len(able) + 1), 2):
        for first, second, third in itertools.product(range(nodes), repeat=3):
            wanted = (
                first if at < first_cut else second if at < second_cut else third for at in range(len(able))
            )
            yield tuple(node if node in own else own[0] for node, own in zip(wanted, able, strict=True))
