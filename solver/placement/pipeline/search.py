"""Branch and bound on regions of a pipeline's plans, the least bound first.

A region is first bounded by its nodes' loads alone, which is quick, and settles what is powered and most
speed steps. What survives is bounded with its edges too, by elimination. A beam then lists the placements
that no set of prices rules out, and a region that it cannot close is split where its bound is loosest.
"""

import heapq
import itertools
import math
import time

import numpy as np

from ecomobifog.solver.allocation.rap import screen
from ecomobifog.solver.budget import OutOfTimeError
from ecomobifog.solver.model.arrays import Array
from ecomobifog.solver.model.loads import batch_size, load
from ecomobifog.solver.placement.beam import Beam
from ecomobifog.solver.placement.incumbent import Incumbent
from ecomobifog.solver.placement.pipeline.ascent import Ascent
from ecomobifog.solver.placement.pipeline.relaxation import Relaxed, RelaxedCosts, slowest_joins
from ecomobifog.solver.placement.pipeline.repair import Repair
from ecomobifog.solver.placement.radio_bounds import split_power
from ecomobifog.solver.placement.regions import Region, Switches, speed_ranges, split_speeds
from ecomobifog.solver.placement.terms import Terms

_LOAD_SETS, _LOAD_ROUNDS = 16, 8
_EDGE_SETS, _EDGE_ROUNDS = 20, 4
_LARGE = 150  # tasks
_ENTRIES = 25_000  # in the elimination's tables, for each set of prices
_FIRST_WIDTH, _MAX_WIDTH = 24, 384
_MAX_OPEN_VALUES = 3_000_000  # past this, the search stops for want of memory
_LOOSE = 0.25  # of a region's gap: a smaller loss is not worth a split


class PipelineSearch:
    def __init__(self, best: Incumbent, seed: int) -> None:
        self._best, self._model = best, best.model
        model, self._rng = best.model, np.random.default_rng(seed)
        self._switches, self._joins = Switches(model), slowest_joins(model)
        self._scale_w = model.peak_w
        self._terms: dict[int, Terms] = {}
        self._open: list[tuple[float, int, Region, Array]] = []
        self._serial = itertools.count()
        self.candidates: list[Array] = []  # placements near the bound, for a local search to take and repair
        self._push([self._switches.whole()], np.zeros(model.side**2 + len(self._joins)))

    def run(self, until: float) -> float:
        """Improve the best plan for a while. Returns the least bound of what is still open."""
        best = self._best
        while self._open and self._open[0][0] < best.cutoff_j:
            is_full = len(self._open) * (self._model.side**2 + 100) > _MAX_OPEN_VALUES
            if is_full or best.expired():
                break
            _, _, region, prices_w = heapq.heappop(self._open)
            prices_w = prices_w.copy()
            try:
                children = (self._by_edges if region.width else self._by_loads)(region, prices_w)
            except OutOfTimeError:
                children = [region]
            self._push(children, prices_w)
            if time.perf_counter() > until:
                break
        least_j = self._open[0][0] if self._open else math.inf
        return least_j if least_j < best.cutoff_j else math.inf

    def _push(self, regions: list[Region], prices_w: Array) -> None:
        for region in regions:
            if region.bound_j < self._best.cutoff_j and self._switches.reachable(region):
                heapq.heappush(self._open, (region.bound_j, -next(self._serial), region, prices_w))

    def _gap_j(self, bound_j: float) -> float:
        """How far a bound is from closing its region, or from a first guess at the best plan."""
        return min(self._best.cutoff_j - bound_j, 0.05 * bound_j if bound_j > 0 else math.inf)

    def _by_loads(self, region: Region, prices_w: Array) -> list[Region]:
        best, switches = self._best, self._switches
        relaxed = Relaxed(self._model, switches, region, self._joins, 0, best.halt)
        if not relaxed.allowed.any(1).all():
            return []
        ascent, reach_w = Ascent(prices_w[relaxed.limits], self._scale_w, self._rng), self._scale_w / 10
        for _ in range(_LOAD_ROUNDS):
            costs = relaxed.costs(ascent.trials_w(_LOAD_SETS, reach_w))
            columns = relaxed.columns(costs, costs.task_j.argmin(1).T)
            ascent.learn(costs.prices_w, costs.offset_j + costs.task_j.min(1).sum(0), columns)
            region, reach_w = region._replace(bound_j=max(region.bound_j, ascent.bound_j)), reach_w / 2
            if region.bound_j >= best.cutoff_j:
                return []
            if ascent.settled(self._gap_j(region.bound_j) / 4) or best.expired():
                break
        prices_w[relaxed.limits] = ascent.prices_w
        if (switch := switches.costliest_open(region)) is not None:
            return list(switches.split(region, [switch]))
        return self._split_speeds(region, ascent) or [region._replace(width=_FIRST_WIDTH)]

    def _by_edges(self, region: Region, prices_w: Array) -> list[Region]:
        best, model, nodes = self._best, self._model, self._switches.live_nodes(region)
        if nodes not in self._terms:
            self._terms[nodes] = Terms(model, nodes, _ENTRIES, best.halt, waits=True)
        terms = self._terms[nodes]
        relaxed = Relaxed(model, self._switches, region, self._joins, terms.edge_count, best.halt)
        if not relaxed.allowed.any(1).all():
            return []
        if relaxed.allowed.sum() == len(relaxed.allowed):
            best.offer(relaxed.nodes[relaxed.allowed.argmax(1)][None], np.array([region.bound_j]))
            return []
        ascent = Ascent(prices_w[relaxed.limits], self._scale_w, self._rng)
        # On a large graph, another region's turn is worth more than finer prices for this one.
        for _ in range(_EDGE_ROUNDS if len(model.allowed) < _LARGE else 3):
            costs = relaxed.costs(ascent.trials_w(_EDGE_SETS, self._gap_j(region.bound_j) / model.limit_s))
            bounds_j, tables = self._eliminate(terms, costs)
            region = region._replace(bound_j=max(region.bound_j, float(bounds_j.max())))
            if region.bound_j >= best.cutoff_j or best.expired():
                return [region]
            each = Beam(terms.elimination, list(tables), bounds_j[:, None], np.arange(_EDGE_SETS)).narrow(1)
            ascent.learn(costs.prices_w, bounds_j, relaxed.columns(costs, terms.placements(each.values[0])))
            prices_w[relaxed.limits] = ascent.prices_w
            if ascent.settled(self._gap_j(region.bound_j)) or self._is_behind(region):
                break
        if self._is_behind(region):
            return [region]
        probes_w = ascent.probes_w(relaxed.exchange, self._gap_j(region.bound_j) / model.limit_s)
        bounds_j, tables = self._eliminate(terms, relaxed.costs(probes_w))
        beam = Beam(terms.elimination, tables, bounds_j[None], np.zeros(1, dtype=np.intp))
        values, leaf_j, dropped_j = beam.wide(region.width, best.cutoff_j, False, best.expired)
        local = terms.placements(values[:, 0])
        leaves = relaxed.nodes[local].astype(np.int8)
        self._offer(leaves, np.maximum(leaf_j[:, 0], region.bound_j))
        gain_j = float(dropped_j[0]) - region.bound_j
        region = region._replace(bound_j=region.bound_j + max(gain_j, 0))
        if region.bound_j >= best.cutoff_j:
            return []
        self._repair(region, relaxed, ascent, local[:1])
        children = split_power(model, self._switches, region, leaves[0], self._gap_j(region.bound_j))
        children = children or self._split_speeds(region, ascent)
        if not children and region.width < _MAX_WIDTH and gain_j > 0.1 * self._gap_j(region.bound_j):
            return [region._replace(width=4 * region.width)]
        return children or self._split_steps(region, ascent) or self._split_task(region, relaxed, ascent)

    def _repair(self, region: Region, relaxed: Relaxed, ascent: Ascent, starts: Array) -> None:
        """The mixture's placements are each cheap and overloaded, and often near a good plan."""
        if ascent.mixture and ascent.columns:
            likeliest = (-ascent.mixture.weights).argsort()[
                : min(2, np.count_nonzero(ascent.mixture.weights))
            ]
            starts = np.vstack([starts, relaxed.nodes.searchsorted(ascent.columns.placements[likeliest])])
        repair = Repair(self._model, relaxed, ascent.prices_w)
        penalty_w = self._gap_j(region.bound_j) / self._model.limit_s
        if repaired := [repair.run(start, penalty_w) for start in starts if not self._best.expired()]:
            placements = relaxed.nodes[repaired].astype(np.int8)[:, self._model.leader]
            placements = placements[self._model.allowed[np.arange(starts.shape[1]), placements].all(1)]
            self._offer(placements, np.full(len(placements), region.bound_j))
            self.candidates = [*self.candidates[-3:], placements]

    def _is_behind(self, region: Region) -> bool:
        """Whether another region now holds the bound back by much more."""
        return bool(self._open) and region.bound_j - self._open[0][0] > self._gap_j(region.bound_j) / 2

    def _eliminate(self, terms: Terms, costs: RelaxedCosts) -> tuple[Array, list[Array]]:
        least_j, tables = terms.elimination.eliminate(terms.tables(costs.task_j, costs.edge_j, costs.wait_j))
        return least_j + costs.offset_j, tables

    def _offer(self, leaves: Array, leaf_j: Array) -> None:
        """The quick bound spares most of the leaves a full solve."""
        best, size = self._best, batch_size(self._model, 100_000)
        leaves, leaf_j = leaves[leaf_j < best.cutoff_j], leaf_j[leaf_j < best.cutoff_j]
        for start in range(0, len(leaves), size):
            if not best.expired():
                part = slice(start, start + size)
                leaf_j[part] = np.maximum(leaf_j[part], screen(load(self._model, leaves[part])))
        best.offer(leaves, leaf_j, first=4)

    def _split_speeds(self, region: Region, ascent: Ascent) -> list[Region]:
        """The bound lets a resource mix its speeds, from one job to the next and between placements."""
        model, (low, high) = self._model, speed_ranges(self._model, region)
        cost_j, first, second = ascent.spread(len(low))
        middle = first / np.maximum(cost_j, 1e-300)
        loss = np.maximum(second / np.maximum(cost_j, 1e-300) - middle**2, 0)
        # Between two steps, the loss is of the first order.
        stepped = [node * (model.side + 1) for node in model.steps]
        loss[stepped] = np.sqrt(loss[stepped]) / 2
        loss_j = cost_j * loss * (high > low * 1.001)
        resource = int(loss_j.argmax())
        if loss_j[resource] <= _LOOSE * max(self._gap_j(region.bound_j), 0):
            return []
        return self._split_at(region, resource, math.exp(middle[resource]))

    def _split_at(self, region: Region, resource: int, slowdown: float) -> list[Region]:
        if resource % (self._model.side + 1) == 0:
            region = region._replace(width=0)  # the loads alone may well close some of the parts
        return split_speeds(self._model, region, resource, slowdown)

    def _split_steps(self, region: Region, ascent: Ascent) -> list[Region]:
        """A beam fills a node to the brim only once its step is settled."""
        model, (low, high) = self._model, speed_ranges(self._model, region)
        cost_j, first, _ = ascent.spread(len(low))
        stepped = [r for node in model.steps if high[r := node * (model.side + 1)] > low[r] and cost_j[r] > 0]
        if not stepped:
            return []
        resource = max(stepped, key=cost_j.__getitem__)
        return self._split_at(region, resource, math.exp(first[resource] / cost_j[resource]))

    def _split_task(self, region: Region, relaxed: Relaxed, ascent: Ascent) -> list[Region]:
        """Decide the weightiest task on which the mixture's placements disagree."""
        model, there = self._model, 1e-3 * relaxed.allowed
        if ascent.mixture and ascent.columns:
            on_node = ascent.columns.placements[..., None] == relaxed.nodes
            there = there + np.tensordot(ascent.mixture.weights, on_node, 1) * relaxed.allowed
        size_s = model.task_fixed_s[:, -1] + 1e-100
        for end in (model.source, model.target):
            size_s = size_s + np.bincount(end, model.bits, len(size_s)) * model.s_per_bit.max() / 4
        disputed = np.maximum(1 - there.max(1), 0) + 0.01
        task = int(((relaxed.allowed.sum(1) > 1) * size_s * disputed).argmax())
        node = int(relaxed.nodes[there[task].argmax()])
        return [region._replace(choices=(*region.choices, (task, node, must))) for must in (True, False)]
