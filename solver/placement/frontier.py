"""The regions that a search has yet to explore, in bounded memory."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Callable

from ecomobifog.solver.placement.regions import Region

_MAX_OPEN = 50_000  # past this many regions the search goes depth first, which adds few more


class Frontier:
    """Regions are kept apart by their number of nodes, since a batch is as costly as its largest."""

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
