"""Estimates for routes under dataflow, where branches and frames overlap. Arrays are as in costs.py."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from ecomobifog.policy.interface import Route
from ecomobifog.simulator.hindsight.costs import Array, Costs
from ecomobifog.tasks.steps import result_names
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import MOST_WORKERS


def timing_s(
    costs: Costs,
    placements: Array,
    picks: Mapping[str | Hop, Array] | None,
    loads_s: Mapping[str | Hop, Array],
) -> tuple[Array, Array]:
    """Each frame's latency if it meets no other, and by row the least mean time between two frames.

    `picks` has each node's way of computing, by row. With none, each task has its best.
    """
    rows, links = max(map(len, loads_s.values())), costs.scene.links
    node_of = dict(zip(costs.tasks, np.broadcast_to(placements, (rows, len(costs.tasks))).T, strict=True))
    node_of[costs.graph.source] = np.zeros(rows, int)
    gaps_s = [(loads_s[hop] - link.delay_s).mean(1) for hop, link in links.items()]
    tasks_s, crowded_s = np.zeros((len(costs.tasks), rows, costs.frames)), np.zeros((rows, costs.frames))
    for node, name in enumerate(costs.names):
        there = (placements == node).T[:, :, None]
        own_s, cores_s = (
            there * (table[picks[name]].transpose(1, 0, 2) if picks else table.min(0)[:, None])
            for table in (costs.task_s[name], costs.cores_s[name])
        )
        filled_s = cores_s.sum(0) / costs.scene.nodes[name].offer.cores
        crowded_s += np.maximum(filled_s - _longest_path_s(costs, own_s, node_of, {}), 0)
        tasks_s += own_s
        gaps_s.append(filled_s.mean(1))
    for group in (*costs.graph.state_groups().values(), *costs.graph.last_result_takers().values()):
        gaps_s.append(tasks_s[[costs.tasks.index(task) for task in group]].sum(0).mean(1))
    path_s = _longest_path_s(costs, tasks_s, node_of, {hop: loads_s[hop] for hop in links})
    return path_s + crowded_s, np.max(np.broadcast_arrays(*gaps_s), axis=0)


def with_workers(costs: Costs, route: Route) -> Iterator[Route]:
    """With the fewest that keep up, with as many as fill the cores, and with one for each task and frame.

    The frames are the fewest that keep up, and then one more, which saves energy but may make frames queue.
    """
    counts = {}
    for name, speed_hz in route.speeds_hz.items():
        node, threads = costs.scene.nodes[name], route.cores.get(name, 1)
        there = [route.placement[task] == name for task in costs.tasks]
        load_s = costs.task_s[name][costs.ways[name].index((speed_hz, threads))][there].sum(0).mean()
        fewest = max(math.ceil(load_s / (costs.scene.period_s or math.inf)), 1)
        filling = max(node.offer.cores // threads, fewest)
        per_task = [frames * sum(there) for frames in (fewest, fewest + 1)]
        counts[name] = [min(its, MOST_WORKERS) for its in (fewest, filling, *per_task)]
    # A source that waits sets no pace. Each node's workers then set it, and with it the queues at the others.
    live, lists = costs.scene.period_s, counts.values()
    for workers in dict.fromkeys(zip(*lists, strict=True) if live else itertools.product(*lists)):
        yield replace(route, workers=dict(zip(counts, workers, strict=True)))


def _longest_path_s(
    costs: Costs, tasks_s: Array, node_of: Mapping[str, Array], links_s: Mapping[Hop, Array]
) -> Array:
    ends_s = {costs.graph.source: np.zeros(tasks_s.shape[1:])}

    def there_s(name: str, node: Array | int) -> Array:
        sent_s = (
            ((node_of[name] == costs.names.index(a)) & (node == costs.names.index(b)))[:, None] * its_s
            for (a, b), its_s in links_s.items()
        )
        return cast(Array, ends_s[name] + sum(sent_s))

    for (task, spec), own_s in zip(costs.graph.tasks.items(), tasks_s, strict=True):
        ends_s[task] = own_s + np.max([there_s(name, node_of[task]) for name in spec.inputs], axis=0)
    return cast(Array, np.max([there_s(name, 0) for name in result_names(costs.graph)], axis=0))
