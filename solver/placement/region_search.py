"""The exact search under SEQ and STS: branch and bound on regions, with Lagrangian bounds.

Elimination gives a region's least cost at each price of time, and so its bound. A beam then lists the
placements with the least bounds, and their RAPs are solved. A region is closed when nothing that the beam
dropped could win; otherwise it is split where its bound is loosest.
"""

import heapq
import itertools
import math
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ecomobifog.solver.allocation.rap import allocate
from ecomobifog.solver.budget import OutOfTimeError
from ecomobifog.solver.model.arrays import Array
from ecomobifog.solver.model.loads import load
from ecomobifog.solver.placement.beam import Beam
from ecomobifog.solver.placement.incumbent import Incumbent
from ecomobifog.solver.placement.pricing import Pricing, offset_j
from ecomobifog.solver.placement.radio_bounds import split_power
from ecomobifog.solver.placement.regions import Region, Switches, allowed_nodes, speed_ranges, split_speeds
from ecomobifog.solver.placement.terms import FORBIDDEN, Terms

_REGION_ENTRIES = 250_000  # in one region's tables, for each price
_BATCH_ENTRIES = 60_000
_FIRST_WIDTH = 6
_NEAR = 1.05
_BEAM_VALUES = 300_000  # width × tasks
_MAX_OPEN = 50_000  # past this many regions the search goes depth first, which adds few more


class Frontier:
    """The regions that are yet to be explored, in bounded memory.

    They are kept apart by their number of nodes, since a batch is as costly as its largest.
    """

    def __init__(self) -> None:
        self._heaps: dict[int, list[tuple[float, int, Region]]] = defaultdict(list)
        self._stack: list[tuple[int, Region, float]] = []  # with the least bound from there down
        self._serial = itertools.count()

    def push(self, nodes: int, region: Region) -> None:
        if len(self._heaps[nodes]) * len(self._heaps) < _MAX_OPEN:
            heapq.heappush(self._heaps[nodes], (region.bound_j, next(self._serial), region))
        else:
            below_j = self._stack[-1][2] if self._stack else math.inf
            self._stack.append((nodes, region, min(region.bound_j, below_j)))

    def least_j(self) -> float:
        tops = [heap[0][0] for heap in self._heaps.values() if heap]
        return min([*tops, *[least_j for _, _, least_j in self._stack[-1:]]], default=math.inf)

    def pop(self, cutoff_j: float, fits: Callable[[int, int, int], bool]) -> tuple[int, list[Region]]:
        """The most promising regions of one size, while `fits(nodes, count, width)`."""
        if self._stack:
            nodes, region, _ = self._stack.pop()
            return nodes, [region]
        nodes = min([(heap[0][0], nodes) for nodes, heap in self._heaps.items() if heap])[1]
        heap = self._heaps[nodes]
        batch = [heapq.heappop(heap)[2]]
        width = batch[0].width
        while (
            heap
            and heap[0][0] < cutoff_j
            and fits(nodes, len(batch) + 1, width := max(width, heap[0][2].width))
        ):
            batch.append(heapq.heappop(heap)[2])
        return nodes, batch


class RegionSearch:
    def __init__(self, best: Incumbent) -> None:
        self._best, self._model = best, best.model
        self._switches = Switches(best.model)
        self._terms: dict[int, Terms] = {}
        self._open = Frontier()
        self._max_width = max(_FIRST_WIDTH, min(4096, _BEAM_VALUES // len(best.model.allowed)))
        self._push(self._switches.roots())

    def run(self, until: float) -> float:
        """Improve the best plan for a while. Returns the least bound of what is still open.

        It may not be run again once the best plan's time is up.
        """
        explored = False
        while (least_j := self._open.least_j()) < self._best.cutoff_j:
            if explored and (self._best.expired() or time.perf_counter() > until):
                return least_j
            try:
                self._explore(*self._open.pop(self._best.cutoff_j, self._fits))
            except OutOfTimeError:
                return least_j
            explored = True
        return math.inf

    def _push(self, regions: list[Region]) -> None:
        # Small regions are padded to share one plan of elimination, which saves making another.
        least = min(3, self._switches.nodes)
        for region in regions:
            self._open.push(max(least, self._switches.live_nodes(region)), region)

    def _terms_for(self, nodes: int) -> Terms:
        if nodes not in self._terms:
            self._terms[nodes] = Terms(self._model, nodes, _REGION_ENTRIES, self._best.halt)
        return self._terms[nodes]

    def _fits(self, nodes: int, count: int, width: int) -> bool:
        return count * (self._terms_for(nodes).entries + width * len(self._model.allowed)) <= _BATCH_ENTRIES

    def _explore(self, nodes: int, regions: list[Region]) -> None:
        best, terms = self._best, self._terms_for(nodes)
        pricing = Pricing(self._model, self._switches, regions, nodes, terms.edge_count)
        width = max(_FIRST_WIDTH, *[region.width for region in regions])
        wide = width > 6 * _FIRST_WIDTH
        task_j, *link_j = pricing.costs(fingerprint=wide and terms.complete)
        least_j, tables = terms.elimination.eliminate(terms.tables(task_j, terms.edge_costs(*link_j)))
        sums = least_j.reshape(len(regions), -1)
        priced_j = sums[:, : pricing.price_w.shape[1]]
        priced_j += pricing.offset_j + pricing.radios_j
        bounds_j = np.maximum.reduce(priced_j, axis=1).tolist()
        # The plans of the few best regions usually close all the others.
        near_j = min(bounds_j) * _NEAR
        for leading in (True, False):
            cutoff_j = best.cutoff_j
            turn = [
                i for i, each_j in enumerate(bounds_j) if each_j < cutoff_j and (each_j <= near_j) == leading
            ]
            if not turn:
                continue
            alive = np.array(turn)
            beam = Beam(terms.elimination, list(tables), sums, alive)
            values, leaf_j, dropped_j = (
                beam.wide(width, best.cutoff_j, terms.complete, best.expired) if wide else beam.narrow(width)
            )
            placements = pricing.nodes[terms.placements(values), alive[:, None]].astype(np.int8)
            best.offer(placements.reshape(leaf_j.size, -1), leaf_j.ravel())
            for column in (dropped_j < best.cutoff_j).nonzero()[0]:
                i = alive[column]
                price_w, spread = pricing.focus(i, priced_j[i])
                bound_j = max(regions[i].bound_j, float(dropped_j[column]))
                region = regions[i]._replace(bound_j=bound_j, price_w=price_w, spread=spread)
                children = self._list_servers(region, pricing, i, priced_j[i] - pricing.offset_j[i])
                leaves = placements[leaf_j[:, column] < FORBIDDEN, column]
                self._push(self._split(region, leaves, width) if children is None else children)

    def _list_servers(self, region: Region, pricing: Pricing, row: int, cost_j: Array) -> list[Region] | None:
        """Every set of servers whose idle power leaves it a chance, if there are few and small ones."""
        model, cutoff_j = self._model, self._best.cutoff_j
        mean_w, price_w = pricing.mean_w[row], pricing.price_w[row]

        def bounds_j(idle_w: list[float]) -> Array:
            return (cost_j + offset_j(model, np.array(idle_w)[:, None], mean_w, price_w)).max(1)

        if self._switches.live_nodes(region) <= 4:
            return None
        trials_w = np.linspace(region.idle_w, sum(self._switches.idle_w), 256).tolist()
        too_much = (bounds_j(trials_w) >= cutoff_j).nonzero()[0]
        children = self._switches.server_sets(region, trials_w[too_much[0]] if len(too_much) else math.inf)
        if not children:
            return children
        return [
            child._replace(bound_j=max(child.bound_j, bound_j), price_w=0.0)
            for child, bound_j in zip(children, bounds_j([c.idle_w for c in children]).tolist(), strict=True)
        ]

    def _split(self, region: Region, leaves: Array, width: int) -> list[Region]:
        model, switches = self._model, self._switches
        if len(leaves):
            gap_j = min(self._best.cutoff_j - region.bound_j, region.bound_j or math.inf)
            if children := split_power(model, switches, region, leaves[0], gap_j):
                return children
            if region.width and (children := self._split_speeds(region, leaves[0])):
                return children
        if width < self._max_width:
            return [region._replace(width=min(self._max_width, 6 * width))]
        return self._split_task(region, leaves)

    def _split_speeds(self, region: Region, placement: Array) -> list[Region]:
        """The bound lets a node mix two steps, and lets unlike tasks or edges each have their own speed."""
        model, diagonal = self._model, self._model.side + 1
        low, high = speed_ranges(model, region)
        node, tasks = placement.astype(np.intp), np.arange(len(placement))
        busy_s = np.bincount(node * diagonal, (model.task_s + model.task_fixed_s)[tasks, node], len(low))
        loose = high > 1.02 * low
        if model.mean:
            link = node[model.source] * model.side + node[model.target]
            busy_s += np.bincount(link, model.bits, len(low)) * model.s_per_bit
        else:
            loose[::diagonal] &= model.task_fixed_s.any(0) | (model.task_cores != model.task_cores[0]).any(0)
        stepped = [n * diagonal for n in model.steps]
        loose[stepped] = (high > low)[stepped]
        looseness = loose * busy_s * np.minimum(np.log(high / low), 1)
        resource = int(looseness.argmax())
        if not looseness[resource]:
            return []
        loads = load(model, placement[None])
        slowdown = allocate(loads, 0, math.inf).slowdown[0, loads.resources.searchsorted(resource)]
        return split_speeds(model, region, resource, float(slowdown))

    def _split_task(self, region: Region, leaves: Array) -> list[Region]:
        """Decide the largest task on which the best placements disagree."""
        model = self._model
        allowed = allowed_nodes(model, region) & ~self._switches.unpack([region.off])[0, : model.side - 1]
        undecided = allowed.sum(1) > 1
        if not undecided.any():
            if allowed.any(1).all():
                self._best.offer(allowed.argmax(1)[None])
            return []
        size = 1e-100 + model.task_fixed_s[:, -1]
        disputed = (leaves != leaves[:1]).mean(0) if len(leaves) else 0
        task = int((undecided * size * (1e-6 + disputed * (1 - disputed))).argmax())
        node = int(leaves[0, task]) if len(leaves) else int(allowed[task].argmax())
        return [region._replace(choices=(*region.choices, (task, node, must))) for must in (True, False)]
