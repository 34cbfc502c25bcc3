"""A frame's latency under dataflow, the workers that it needs, and its load on all that it shares."""

import functools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecomobifog.policy.profile import NOISE_S
from ecomobifog.policy.sample import Array, FrameSample
from ecomobifog.policy.view import NodeView
from ecomobifog.tasks.steps import Step
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import MOST_WORKERS

# A node's cores, a link, or under a 1-tuple what must take its frames one at a time.
Resource = str | Hop | tuple[str]
# For tasks that mostly wait. Each is a process, with its own memory.
MOST_WORKERS_PER_CORE = 8
# A smaller part of a worker's needs is not worth starting another for.
SPARE = 0.2


class Computed(NamedTuple):
    """One step's figures, with a row for each way and a column for each frame."""

    energy_j: Array
    took_s: Array
    slow_s: Array  # if it is as slow as the sample's doubt allows
    cores_s: Array  # of all the cores that it keeps busy


class Schedule:
    """Steps take the cores in the order in which they become ready, and share them as a fluid."""

    def __init__(
        self,
        sample: FrameSample,
        steps: Sequence[Step],
        nodes: Mapping[str, NodeView],
        messages: Mapping[tuple[int, str], tuple[Array, Array]],
        times_s: Sequence[Array],
    ) -> None:
        """`messages` are by step and receiver. `times_s` are of the steps that have tasks."""
        self._sample, self._steps, self._nodes, self._messages = sample, steps, nodes, messages
        self._working = [index for index, step in enumerate(steps) if step.tasks]
        self._order: Sequence[int] = range(len(steps))
        own_s = dict(zip(self._working, times_s, strict=True))
        starts_s = [float(np.mean(its)) for its in self._starts_s(own_s, {})]
        self._order = sorted(self._order, key=starts_s.__getitem__)
        spans = {at: (starts_s[at], starts_s[at] + float(its.mean()) - NOISE_S) for at, its in own_s.items()}
        self._width = Counter[str]()  # the most steps of one frame that run on each node at once
        self._beside: dict[int, list[int]] = {}  # each step, and those that run on its node meanwhile
        for index, (start_s, end_s) in spans.items():
            there = {at: its for at, its in spans.items() if steps[at].node == steps[index].node}
            self._beside[index] = [
                at for at, (a, b) in there.items() if at == index or max(a, start_s) < min(b, end_s)
            ]
            at_once = sum(a <= start_s < b for a, b in there.values())
            self._width[steps[index].node] = max(self._width[steps[index].node], at_once, 1)

    def workers(self, computed: Sequence[Computed], share: float) -> dict[str, Array]:
        """As many as each way needs."""
        return {
            name: self._needed(
                name, {at: its.slow_s * share for at, its in own.items()}, self._room(name, own)
            )
            for name, own in self._by_node(computed).items()
        }

    def loads_s(self, computed: Sequence[Computed], workers: Mapping[str, Array]) -> dict[Resource, Array]:
        loads_s = defaultdict[Resource, Array](lambda: np.zeros(1))
        for name, own in self._by_node(computed).items():
            took_s, cores_s = (
                sum(its.took_s for its in own.values()),
                sum(its.cores_s for its in own.values()),
            )
            loads_s[name] = np.maximum(cores_s / self._nodes[name].cores, took_s / workers[name])
            for index, its in own.items():
                if key := self._serial(self._steps[index]):
                    loads_s[key] = loads_s[key] + its.took_s
        for (index, peer), (took_s, delay_s) in self._messages.items():
            hop = self._steps[index].node, peer
            loads_s[hop] = loads_s[hop] + took_s - delay_s
        return dict(loads_s)

    def latency_s(self, computed: Sequence[Computed], workers: Mapping[str, Array], slow: bool) -> Array:
        """Of a frame that meets no other. With `slow`, as slow as the sample's doubt allows."""
        times_s, holds_s = {}, dict[int, dict[Resource, Array]]()
        doubt = 1 + self._sample.doubt * slow
        for name, own in self._by_node(computed).items():
            count, cores = workers[name], self._nodes[name].cores
            contended = np.minimum(count, self._room(name, own) + SPARE) < self._width[name]
            for index, its in own.items():
                took_s = its.slow_s if slow else its.took_s
                # Steps that share the cores all slow down, until the shortest ends.
                shared_s = sum(np.minimum(own[at].cores_s, its.cores_s) for at in self._beside[index])
                times_s[index] = np.maximum(took_s, shared_s / cores * doubt * (count > 1))
                load_s = np.where(count > 1, np.maximum(its.cores_s / cores * doubt, took_s / count), took_s)
                holds_s[index] = {name: load_s * contended}
                if key := self._serial(self._steps[index]):
                    holds_s[index][key] = took_s
        return self._starts_s(times_s, holds_s, doubt)[-1]

    def _by_node(self, computed: Sequence[Computed]) -> dict[str, dict[int, Computed]]:
        by_node = defaultdict[str, dict[int, Computed]](dict)
        for index, its in zip(self._working, computed, strict=True):
            by_node[self._steps[index].node][index] = its
        return by_node

    def _room(self, name: str, own: Mapping[int, Computed]) -> Array:
        """How many of these steps the node's cores could run at once."""
        weight = self._sample.weight[:, None]
        took_s = sum(its.took_s @ weight for its in own.values()) + NOISE_S
        return np.asarray(
            self._nodes[name].cores * took_s / (sum(its.cores_s @ weight for its in own.values()) + NOISE_S)
        )

    def _needed(self, name: str, slow_s: Mapping[int, Array], room: Array) -> Array:
        """One for each step of each frame that may run at once, as far as the cores have room for them."""
        period_s, width = self._sample.testbed.period_s, self._width[name]
        fit = np.clip(np.ceil(room - SPARE), 1, MOST_WORKERS_PER_CORE * self._nodes[name].cores)
        wanted = np.zeros(1)
        for index, its_s in slow_s.items():
            slowest_s = its_s.max(1, keepdims=True)
            at_once = np.ceil(slowest_s / period_s) if period_s else fit
            wanted = wanted + (1 if self._serial(self._steps[index]) else at_once) * (slowest_s > NOISE_S)
        wanted = wanted if period_s else np.minimum(wanted, fit)
        return np.where(fit > 1, np.clip(wanted, width, fit + width - 1 + (len(slow_s) > 1)), 1).clip(
            1, MOST_WORKERS
        )

    def _serial(self, step: Step) -> tuple[str] | None:
        """A task with a state or a last result waits for the frame before."""
        specs = [self._sample.testbed.graph.tasks[task] for task in step.tasks]
        rooted = any(spec.follows_last_frame for spec in specs)
        return (step.tasks[0],) if rooted else None

    def uneven_wait_s(self, loads_s: Mapping[Resource, Array], share: float) -> Array | float:
        """A route with two turns in three gets some of its frames a single period apart."""
        gap, extra = divmod(1 / share + 1e-9, 1)
        if extra < 1e-6 or not (period_s := self._sample.testbed.period_s):
            return 0.0
        busiest_s = functools.reduce(np.maximum, loads_s.values())
        return np.clip(busiest_s - gap * period_s, 0, extra * period_s) * (1 - extra) / extra

    def _starts_s(
        self,
        took_s: Mapping[int, Array],
        holds_s: Mapping[int, Mapping[Resource, Array]],
        doubt: Array | float = 1.0,
    ) -> list[Array]:
        """Of each step. The last one starts when the frame's results are on the mobile."""
        zero = np.zeros((1, len(self._sample.frames)))
        starts_s, there_s = [zero] * len(self._steps), dict[tuple[str, str], Array]()
        free_s = defaultdict[Resource, Array](lambda: zero)
        for index in self._order:
            step = self._steps[index]
            needs_s = [there_s.get((name, step.node), zero) for name in step.needs]
            starts_s[index] = start_s = functools.reduce(np.maximum, needs_s, zero)
            end_s = start_s + took_s.get(index, 0)
            for resource, load_s in holds_s.get(index, {}).items():
                free_s[resource] = np.maximum(free_s[resource], start_s) + load_s
                end_s = np.maximum(end_s, free_s[resource] * (load_s > 0))
            there_s |= {(name, step.node): end_s for name in step.tasks}
            for peer, names in step.sends:
                message_s, delay_s = self._messages[index, peer]
                arrival_s = np.maximum(free_s[step.node, peer], end_s) + message_s * doubt
                free_s[step.node, peer] = arrival_s - delay_s
                there_s |= {(name, peer): arrival_s for name in names}
        return starts_s
