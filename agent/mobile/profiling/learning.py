"""Tell a heavy frame from a slow node: sort frames into kinds, and judge the guesses by measurements."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ecomobifog.agent.mobile.profiling.estimates import (
    DRIFT,
    Cost,
    costs_from_cpu_time,
    costs_from_two_speeds,
    drift,
    mean_costs,
)
from ecomobifog.agent.mobile.profiling.kinds import PLAIN_SPREAD, SPREAD, Kind, Sample, Seen, mostly
from ecomobifog.agent.mobile.profiling.workloads import NodeEstimate, Workloads
from ecomobifog.results.trace import TaskRun

MOST_SAMPLES = 3


class SampleCosts(NamedTuple):
    """What one sample frame took on one node."""

    sample: Sample
    costs: dict[str, Cost]  # of the tasks that were called there
    called: frozenset[str]  # on any node
    size_bits: dict[str, float]


class Jump(NamedTuple):
    node: str
    factor: float


def sample_costs(
    node: str, sample: Sample, source: str, runs: Sequence[TaskRun], slower: Sequence[TaskRun]
) -> SampleCosts:
    """From one pass through the app, and under cpufreq from a second at a lower speed."""
    fast, slow = ([run for run in its if run.node == node] for its in (runs, slower))
    costs = costs_from_two_speeds(fast, slow) if fast and slow else costs_from_cpu_time(fast) if fast else {}
    return SampleCosts(sample, costs, frozenset(run.task for run in runs), sizes_in(runs, sample, source))


def sizes_in(runs: Sequence[TaskRun], sample: Sample, source: str) -> dict[str, float]:
    """In bits, of the values that were not skipped."""
    sizes = {source: len(sample[source])} | {run.task: run.output_bytes for run in runs}
    return {name: 8.0 * size_bytes for name, size_bytes in sizes.items() if size_bytes}


def seen_in(runs: Sequence[TaskRun]) -> dict[str, Seen]:
    """In a pipeline, a new plan may change a node's speed between two steps of one frame."""
    by_setting = defaultdict(list)
    for run in runs:
        by_setting[run.node, run.speed_hz, run.share].append(run)
    return {
        task: Seen(node, cost, speed_hz)
        for (node, speed_hz, _), its in by_setting.items()
        for task, cost in costs_from_cpu_time(its).items()
    }


def _by_node(runs: Sequence[TaskRun]) -> dict[str, list[TaskRun]]:
    by_node = defaultdict(list)
    for run in runs:
        by_node[run.node].append(run)
    return by_node


class Learner:
    def __init__(self, work: Workloads, harmless_wait_s: float) -> None:
        """A frame that only waits longer than its kind, by less than `harmless_wait_s`, is of that kind."""
        self._work, self._kinds, self._harmless_wait_s = work, work.kinds, harmless_wait_s

    def sort_frame(
        self,
        runs: Sequence[TaskRun],
        size_bits: Mapping[str, float],
        s_per_bit: Mapping[str, float],
        matters_s: float,
        sample: Sample,
    ) -> Kind:
        """A frame's kind, which is new if it fits none. Less than `matters_s` of its time never makes one."""
        if (last := self._kinds.last) and last.is_close(
            runs, matters_s - last.size_excess_s(size_bits, s_per_bit)
        ):
            return last
        seen = seen_in(runs)
        alike = self._kinds.nearest(frozenset(seen), seen)
        for kind in alike:
            if kind.excess_s(seen) + kind.size_excess_s(size_bits, s_per_bit) < matters_s:
                return kind
        for kind in alike:
            held_up = kind.growth(seen) > 1 and kind.distance_s(seen) < self._harmless_wait_s
            excess_s = _cpu_excess_s(kind, seen, SPREAD) + kind.size_excess_s(size_bits, s_per_bit)
            if held_up and excess_s < matters_s:
                return kind
        like = alike[0] if alike else max(self._kinds, key=lambda k: len(k.tasks & seen.keys()), default=None)
        within_range = (
            self._kinds.vary and len({kind.growth(seen) > 1 for kind in alike if kind.confirmed}) == 2
        )
        # Where no frame of the nearest kind has run, its costs are more likely off than this is new.
        within_range = within_range and {its.node for its in seen.values()} <= alike[0].streamed_on
        self._kinds.make_room(self._work.extremes())
        kind = self._kinds.add(seen, size_bits)
        kind.origin, kind.samples = seen, [sample]
        kind.changed = frozenset(
            t for t, its in seen.items() if not like or t not in like.tasks or like.excess_s({t: its})
        )
        self._work.adopt(kind, like)
        # No node's speed explains other tasks or other sizes.
        if like and alike and not within_range and like.size_excess_s(size_bits, s_per_bit) < matters_s:
            kind.parent = next((each for each in alike if each.confirmed and each in self._kinds), None)
            kind.plain = bool(kind.parent and _cpu_excess_s(kind.parent, seen, PLAIN_SPREAD) >= matters_s)
        return kind

    def follow(
        self, kind: Kind, runs: Sequence[TaskRun], size_bits: Mapping[str, float], matters_s: float
    ) -> list[Jump]:
        """Learn from a frame of this kind. Returns the nodes whose speed has clearly changed."""
        if kind.refuted:
            return self._blame_nodes(kind)
        jumps, work_s, mean_work_s = [], 1e-9, 1e-9
        for name, bits in size_bits.items():
            known = kind.size_bits.get(name, bits)
            kind.size_bits[name] = known + DRIFT * (bits - known)
        for node, its in _by_node(runs).items():
            costs, estimate = kind.costs.get(node, {}), self._work.nodes.get(node)
            if estimate is None or any(run.task not in costs for run in its):
                continue
            kind.streamed_on.add(node)
            measured_s = sum(run.busy_s for run in its)
            predicted_s = sum(costs[run.task].time_s(run.speed_hz) for run in its)
            work_s += min(sum(run.cpu_s / min(run.share, 1) for run in its), measured_s)
            mean_work_s += predicted_s
            if kind.confirmed and (factor := estimate.streak.add(measured_s, predicted_s, matters_s)):
                self._work.scale_node(node, factor)
                jumps.append(Jump(node, factor))
            elif not estimate.streak:
                drift(costs, its)
        if jumps:
            kind.work_ratios.clear()
        else:
            kind.work_ratios.append(min(work_s / mean_work_s, SPREAD))
        return jumps

    def take_profile(
        self, node: str, estimate: NodeEstimate, measured: Sequence[SampleCosts], matters_s: float
    ) -> None:
        """A node has run each kind's samples. Those that are of no kind yet are sorted by what they took."""
        by_kind = defaultdict(list)
        self._work.nodes[node] = estimate
        for each in measured:
            kind = next((k for k in self._kinds if any(each.sample is s for s in k.samples)), None)
            by_kind[kind or self._sort_sample(node, each, matters_s)].append(each.costs)
        before = {kind: kind.costs.get(node, {}) for kind in by_kind if node in kind.measured_on}
        old_s, new_s = 0.0, 0.0
        for kind, costs in by_kind.items():
            now = mean_costs(costs)
            old_s += sum(
                cost.time_s(estimate.top_hz) for task, cost in before.get(kind, {}).items() if task in now
            )
            new_s += sum(
                cost.time_s(estimate.top_hz) for task, cost in now.items() if task in before.get(kind, ())
            )
        if old_s and new_s:  # The kinds that were not run follow those that were.
            self._work.scale_node(node, new_s / old_s)
        for kind, costs in by_kind.items():
            kind.costs[node] = kind.costs.get(node, {}) | mean_costs(costs)
            kind.measured_on.add(node)
        self._work.fill_in()

    def take_replay(
        self, kind: Kind, node: str, measured: Sequence[SampleCosts], top_hz: float
    ) -> list[Jump] | None:
        """A node has run a kind's frame again, or its parent's, or both.

        Returns None if the kind stands, and otherwise the nodes that are known to have changed.
        """
        own = [each for each in measured if any(each.sample is sample for sample in kind.samples)]
        for each in measured:
            if (parent := kind.parent) is None:
                break
            if not (tasks := [task for task in each.costs if task in kind.changed]):
                continue
            # The task that changed most decides, since in a sum one that grew and one that shrank cancel.
            _, task = max((parent.distance_s({task: kind.origin[task]}), task) for task in tasks)
            again = {task: Seen(node, each.costs[task], top_hz)}
            as_slow = mostly(parent.growth(again), parent.growth({task: kind.origin[task]}))
            if as_slow != (each in own):
                kind.refuted = True
                if as_slow or kind.in_a_row > 1:
                    return self._blame_nodes(kind)
                if kind is not self._kinds.last:
                    self._kinds.remove(kind)
                return []
        kind.parent = None
        for each in own:
            kind.costs[node] = kind.costs.get(node, {}) | {
                t: c for t, c in each.costs.items() if t in kind.tasks
            }
            kind.measured_on.add(node)
        return None

    def _blame_nodes(self, kind: Kind) -> list[Jump]:
        """A refuted kind's frames keep coming, so its nodes have changed."""
        self._kinds.remove(kind)
        jumps, parent = [], kind.parent
        for node in sorted({kind.origin[task].node for task in kind.changed}):
            there = {task: its for task, its in kind.origin.items() if its.node == node}
            if parent and node in parent.streamed_on:
                jumps.append(Jump(node, parent.growth(there)))
                self._work.scale_node(*jumps[-1])
            elif parent:  # Only that kind's estimate was off.
                jumps.append(Jump(node, parent.growth(there)))
                parent.costs.setdefault(node, {}).update({task: its.cost for task, its in there.items()})
        return jumps

    def _sort_sample(self, node: str, measured: SampleCosts, matters_s: float) -> Kind:
        seen = {
            task: Seen(node, cost, self._work.nodes[node].top_hz) for task, cost in measured.costs.items()
        }
        alike = self._kinds.nearest(measured.called, seen)
        kind = next((k for k in alike if k.excess_s(seen, PLAIN_SPREAD) < matters_s), None)
        if kind is None:
            self._kinds.make_room(self._work.extremes())
            kind = self._kinds.add(measured.called, measured.size_bits)
            kind.costs[node] = dict(measured.costs)
        kind.samples = [*kind.samples, measured.sample][-MOST_SAMPLES:]
        for name, bits in measured.size_bits.items():
            known = kind.size_bits.get(name, bits)
            kind.size_bits[name] = known + (bits - known) / len(kind.samples)
        return kind


def _cpu_excess_s(kind: Kind, seen: Mapping[str, Seen], spread: float) -> float:
    """The CPU time beyond what this kind explains."""
    cpu_only = {task: its._replace(cost=Cost(its.cost.cycles, 0)) for task, its in seen.items()}
    return sum(kind.excess_s({t: its}, spread) for t, its in cpu_only.items() if kind.growth({t: its}) > 1)
