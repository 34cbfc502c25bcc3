"""What each kind of frame costs on each node, and the heavy and mean frames that a plan is made for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from ecomobifog.agent.mobile.profiling.estimates import Cost, Streak
from ecomobifog.agent.mobile.profiling.kinds import Kind, Kinds

_NOTHING = Cost(0, 0)


@dataclass
class NodeEstimate:
    tasks: frozenset[str]  # those that may run there
    top_hz: float
    streak: Streak = field(default_factory=Streak)


class Workloads:
    def __init__(self) -> None:
        self.kinds = Kinds()
        self.nodes: dict[str, NodeEstimate] = {}

    def unseen(self, tasks: Iterable[str]) -> list[str]:
        """The tasks that no frame has called yet. Their cost is unknown."""
        return [task for task in tasks if not any(task in kind.tasks for kind in self.kinds)]

    def heavy_cost(self, node: str, task: str, kinds: Sequence[Kind]) -> Cost:
        if len(kinds) == 1:
            return kinds[0].costs.get(node, {}).get(task, _NOTHING)
        vary, top_hz = self.kinds.vary, self.nodes[node].top_hz
        heaviest, its_peak, most_s = _NOTHING, 1.0, -math.inf
        for kind in kinds:
            if node in kind.costs and (cost := kind.costs[node].get(task)):
                peak = max(kind.peak, 1) if vary else 1
                if (time_s := cost.time_s(top_hz) * peak) > most_s:
                    heaviest, its_peak, most_s = cost, peak, time_s
        return Cost(heaviest.cycles * its_peak, heaviest.fixed_s * its_peak)

    def heavy_bits(self, name: str, kinds: Sequence[Kind]) -> float | None:
        """None if every kind skips it."""
        return max((kind.size_bits[name] for kind in kinds if name in kind.size_bits), default=None)

    def mean_cost(self, node: str, task: str) -> Cost:
        costs = [(kind.costs.get(node, {}).get(task, _NOTHING), share) for kind, share in self.kinds.shares()]
        return Cost(sum(c.cycles * share for c, share in costs), sum(c.fixed_s * share for c, share in costs))

    def heaviest(self) -> list[Kind]:
        """The kinds in which some task is at its heaviest."""
        most: dict[tuple[str, str], tuple[float, Kind]] = {}
        for kind in self.kinds:
            for node in kind.costs.keys() & self.nodes.keys():
                for task, cost in kind.costs[node].items():
                    if (time_s := cost.time_s(self.nodes[node].top_hz)) > most.get((node, task), (-1,))[0]:
                        most[node, task] = (time_s, kind)
        return list(dict.fromkeys(kind for _, kind in most.values()))

    def extremes(self) -> list[Kind]:
        """The kinds that the heavy frame is made of: the heaviest, and those with a value at its largest."""
        names = sorted({name for kind in self.kinds for name in kind.size_bits})
        largest = [max(self.kinds, key=lambda kind: kind.size_bits.get(name, 0)) for name in names]
        return list(dict.fromkeys([*self.heaviest(), *largest]))

    def scale_node(self, node: str, factor: float) -> None:
        for kind in self.kinds:
            for cost in kind.costs.get(node, {}).values():
                cost.scale(factor)

    def forget_node(self, node: str) -> None:
        """Its costs stay as estimates, since they may be all that is known of a task in some kind."""
        self.nodes.pop(node, None)
        for kind in self.kinds:
            kind.measured_on.discard(node)

    def adopt(self, kind: Kind, like: Kind | None) -> None:
        """Give a new kind its costs. Its unchanged tasks keep those of a kind `like` it."""
        for task, its in kind.origin.items():
            if like and task not in kind.changed:
                for node, costs in like.costs.items():
                    if task in costs:
                        kind.costs.setdefault(node, {})[task] = replace(costs[task])
            kind.costs.setdefault(its.node, {})[task] = its.cost
        self.fill_in()

    def fill_in(self) -> None:
        """Estimate each task on the nodes where it has not run in a kind, by how fast those nodes are."""
        for kind in self.kinds:
            for node, estimate in self.nodes.items():
                costs = kind.costs.setdefault(node, {})
                for task in (kind.tasks & estimate.tasks) - costs.keys():
                    if other := next((other for other, its in kind.costs.items() if task in its), None):
                        known = kind.costs[other][task]
                        costs[task] = Cost(known.cycles * self._cycles_ratio(node, other), known.fixed_s)

    def _cycles_ratio(self, node: str, other: str) -> float:
        both = [kind for kind in self.kinds if {node, other} <= kind.measured_on]
        pairs = [
            (cost.cycles, kind.costs[other][task].cycles)
            for kind in both
            for task, cost in kind.costs[node].items()
            if task in kind.costs[other]
        ]
        here, there = sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)
        return here / there if here and there else 1.0
