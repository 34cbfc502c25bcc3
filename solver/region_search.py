"""The exact search under SEQ and STS: branch and bound on regions, with Lagrangian bounds.

Elimination gives a region's least cost at each price of time, and so its bound. A beam then lists the
placements with the least bounds, and their RAPs are solved. A region is closed when nothing that the beam
dropped could win; otherwise it is split where its bound is loosest.
"""

import heapq
import itertools
import math
import time

import numpy as np

from ecomobifog.solver.beam import Beam
from ecomobifog.solver.incumbent import Incumbent
from ecomobifog.solver.loads import load
from ecomobifog.solver.model import Array
from ecomobifog.solver.pricing import PRICES, Pricing
from ecomobifog.solver.rap import allocate
from ecomobifog.solver.regions import Region, Switches, allowed_nodes, speed_ranges, split_speeds
from ecomobifog.solver.terms import FORBIDDEN, Terms

_REGION_ENTRIES = 250_000  # in one region's tables, for each price
_BATCH_ENTRIES = 60_000
_FIRST_WIDTH = 6
_BEAM_VALUES = 300_000  # width × tasks
_MAX_OPEN = 50_000  # past this many regions the search goes depth first, which adds few more


class RegionSearch:
    def __init__(self, best: Incumbent) -> None:
        self._best, self._model = best, best.model
        self._switches = Switches(best.model)
        self._terms: dict[int, Terms] = {}
        self._heap: list[tuple[float, int, Region]] = []
        self._stack: list[Region] = []
        self._serial = itertools.count()
        self._max_width = max(_FIRST_WIDTH, min(4096, _BEAM_VALUES // len(best.model.allowed)))
        for region in self._switches.roots():
            self._push(region)

    def run(self, until: float) -> float:
        """Improve the best plan for a while. Returns the least bound of what is still open."""
        while batch := self._next_batch():
            self._explore(batch)
            if self._best.expired() or time.perf_counter() > until:
                break
        waiting = [*self._stack, *[entry[2] for entry in self._heap[:1]]]
        return min([r.bound_j for r in waiting if r.bound_j < self._best.cutoff_j], default=math.inf)

    def _push(self, region: Region) -> None:
        if len(self._heap) < _MAX_OPEN:
            heapq.heappush(self._heap, (region.bound_j, next(self._serial), region))
        else:
            self._stack.append(region)

    def _terms_for(self, nodes: int) -> Terms:
        if nodes not in self._terms:
            self._terms[nodes] = Terms(self._model, nodes, _REGION_ENTRIES)
        return self._terms[nodes]

    def _next_batch(self) -> list[Region]:
        batch: list[Region] = []
        nodes = width = 0
        cutoff_j, tasks = self._best.cutoff_j, len(self._model.allowed)
        while self._stack or self._heap:
            region = self._stack.pop() if self._stack else heapq.heappop(self._heap)[2]
            if region.bound_j >= cutoff_j:
                continue
            nodes, width = max(nodes, self._switches.live_nodes(region)), max(width, region.width)
            if batch and (len(batch) + 1) * (self._entries(nodes) + width * tasks) > _BATCH_ENTRIES:
                self._push(region)
                break
            batch.append(region)
        return batch

    def _entries(self, nodes: int) -> int:
        # A small platform's regions all share one plan of elimination, which saves making another.
        return self._terms_for(self._padded(nodes)).entries

    def _padded(self, nodes: int) -> int:
        return max(nodes, min(3, self._switches.nodes))

    def _explore(self, regions: list[Region]) -> None:
        best, model = self._best, self._model
        nodes = self._padded(max(map(self._switches.live_nodes, regions)))
        terms, pricing = self._terms_for(nodes), Pricing(model, self._switches, regions, nodes)
        width = max(_FIRST_WIDTH, *[region.width for region in regions])
        wide = width > 6 * _FIRST_WIDTH
        least_j, tables = terms.elimination.eliminate(terms.tables(*pricing.costs(fingerprint=wide)))
        sums = least_j.reshape(len(regions), -1)
        bounds_j = sums[:, :PRICES]
        bounds_j += pricing.offset_j
        alive = (bounds_j.max(1) < best.cutoff_j).nonzero()[0]
        if not len(alive):
            return
        beam = Beam(terms.elimination, tables, sums, alive)
        values, leaf_j, dropped_j = (
            beam.wide(width, best.cutoff_j, terms.complete, best.expired) if wide else beam.narrow(width)
        )
        placements = np.zeros((*leaf_j.shape, len(model.allowed)), dtype=np.int8)
        placements[..., terms.free] = pricing.nodes[values[..., : len(terms.free)], alive[:, None]]
        best.offer(placements.reshape(leaf_j.size, -1), leaf_j.ravel())
        for column in (dropped_j < best.cutoff_j).nonzero()[0]:
            i = alive[column]
            price_w, spread = pricing.focus(i, bounds_j[i])
            bound_j = max(regions[i].bound_j, float(dropped_j[column]))
            region = regions[i]._replace(bound_j=bound_j, price_w=price_w, spread=spread)
            leaves = placements[leaf_j[:, column] < FORBIDDEN, column]
            for child in self._split(region, leaves, width):
                self._push(child)

    def _split(self, region: Region, leaves: Array, width: int) -> list[Region]:
        model, switches = self._model, self._switches
        if len(leaves):
            gap_j = min(self._best.cutoff_j - region.bound_j, region.bound_j or math.inf)
            worth_w = 0.1 * gap_j / max(model.deadline_s, model.period_s)
            unpaid = switches.unpaid(region, leaves[0])
            if dear := [switch for switch in unpaid if switches.idle_w[switch] > worth_w]:
                return list(switches.split(region, dear))
            if region.width and (children := self._split_speeds(region, leaves[0])):
                return children
        if width < self._max_width:
            return [region._replace(width=min(self._max_width, 6 * width))]
        return self._split_task(region, leaves)

    def _split_speeds(self, region: Region, placement: Array) -> list[Region]:
        """The bound lets a node mix two steps, and lets tasks with fixed time each have their own speed."""
        model = self._model
        low, high = speed_ranges(model, region)
        tasks = np.arange(len(placement))
        busy_s = np.bincount(placement, (model.task_s + model.task_fixed_s)[tasks, placement], len(low))
        uneven = model.task_fixed_s.any(0) | (model.task_cores != model.task_cores[0]).any(0)
        loose = uneven[:-1] & (high > 1.02 * low)
        loose[list(model.steps)] = (high > low)[list(model.steps)]
        looseness = loose * busy_s * np.minimum(np.log(high / low), 1)
        node = int(looseness.argmax())
        if not looseness[node]:
            return []
        loads = load(model, placement[None])
        slowdown = allocate(loads, 0).slowdown[0, loads.resources.searchsorted(node * (model.side + 1))]
        return split_speeds(model, region, node, float(slowdown))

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
