"""A frame's latency under dataflow, the workers that it needs, and its load on all that it shares."""

import functools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ecomobifog.policy.profile import NOISE_S
from ecomobifog.policy.sample import Array, FrameSample
from ecomobifog.policy.view import NodeView
from ecomobifog.tasks.steps import Step
from ecomobifog.testbed.model import Hop

# A node's cores, a link, or under a 1-tuple what must take its frames one at a time.
Resource = str | Hop | tuple[str]
# For tasks that mostly wait. Each is a process, with its own memory.
MOST_WORKERS_PER_CORE = 8
# A smaller part of a worker's needs is not worth starting another for.
SPARE = 0.2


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
        spans = [(steps[at].node, starts_s[at], float(its.mean())) for at, its in own_s.items()]
        self._width = Counter[str]()  # the most steps of one frame that run on each node at once
        for node, start_s, _ in spans:
            at_once = sum(n == node and at_s <= start_s < at_s + its_s - NOISE_S for n, at_s, its_s in spans)
            self._width[node] = max(self._width[node], at_once, 1)

    def play(
        self, computed: Sequence[tuple[Array, Array, Array]], given: Mapping[str, int], share: float
    ) -> tuple[Array, Array, dict[Resource, Array], dict[str, Array]]:
        """The latency, the slow latency, loads and workers, from each step's times and seconds of cores."""
        steps, loads_s = self._steps, defaultdict[Resource, Array](lambda: np.zeros(1))
        by_step, workers = dict(zip(self._working, computed, strict=True)), {}
        holds_s: dict[int, dict[Resource, Array]] = {index: {} for index in by_step}
        for name, width in self._width.items():
            own, cores = (
                {at: its for at, its in by_step.items() if steps[at].node == name},
                self._nodes[name].cores,
            )
            took_s, slow_s, cores_s = (
                functools.reduce(np.add, its) for its in zip(*own.values(), strict=True)
            )
            weight = self._sample.weight[:, None]
            room = cores * (took_s @ weight + NOISE_S) / (cores_s @ weight + NOISE_S)
            workers[name] = count = 0 * room + (given.get(name) or self._needed(name, slow_s * share, room))
            contended = np.minimum(count, room + SPARE) < width
            for index, (its_s, _, its_cores_s) in own.items():
                load_s = np.maximum(its_cores_s / cores, its_s / count)
                holds_s[index][name], loads_s[name] = load_s * contended, loads_s[name] + load_s
                if key := self._serial(steps[index]):
                    holds_s[index][key], loads_s[key] = its_s, loads_s[key] + its_s
        for (index, peer), (took_s, delay_s) in self._messages.items():
            loads_s[steps[index].node, peer] = loads_s[steps[index].node, peer] + took_s - delay_s
        wait_s = self._uneven_wait_s(loads_s, share)
        time_s = self._starts_s({index: its[0] for index, its in by_step.items()}, holds_s)[-1] + wait_s
        return time_s, time_s * (1 + self._sample.doubt), dict(loads_s), workers

    def _needed(self, name: str, slow_s: Array, room: Array) -> Array:
        """Enough for the slowest frame to delay no other, if the cores have room for that many."""
        period_s, most = self._sample.testbed.period_s, MOST_WORKERS_PER_CORE * self._nodes[name].cores
        fit = np.clip(np.ceil(room - SPARE), 1, most)
        wanted = np.ceil(slow_s.max(1, keepdims=True) / period_s) if period_s else fit
        return np.where(fit > 1, np.maximum(np.minimum(wanted, fit), self._width[name]), 1)

    def _serial(self, step: Step) -> tuple[str] | None:
        """A node's states share one worker. A task that takes a last result waits for the frame before."""
        specs = [self._sample.testbed.graph.tasks[task] for task in step.tasks]
        if any(spec.states for spec in specs):
            return (step.node,)
        return (f"{step.tasks[0]}~",) if any(spec.remembers or spec.recalls for spec in specs) else None

    def _uneven_wait_s(self, loads_s: Mapping[Resource, Array], share: float) -> Array | float:
        """A route with two turns in three gets some of its frames a single period apart."""
        gap, extra = divmod(1 / share + 1e-9, 1)
        if extra < 1e-6 or not (period_s := self._sample.testbed.period_s):
            return 0.0
        busiest_s = functools.reduce(np.maximum, loads_s.values())
        return np.clip(busiest_s - gap * period_s, 0, extra * period_s) * (1 - extra) / extra

    def _starts_s(
        self, took_s: Mapping[int, Array], holds_s: Mapping[int, Mapping[Resource, Array]]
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
                arrival_s = np.maximum(free_s[step.node, peer], end_s) + message_s
                free_s[step.node, peer] = arrival_s - delay_s
                there_s |= {(name, peer): arrival_s for name in names}
        return starts_s
