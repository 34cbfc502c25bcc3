"""What each frame of the sample would take and cost on a route, by the accounts of results/energy.py."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecomobifog.policy.interface import Route
from ecomobifog.policy.links import BULKY_BITS, rounds
from ecomobifog.policy.problem import highest_bps
from ecomobifog.policy.profile import OUTAGE
from ecomobifog.policy.sample import Array, FrameSample, Mask
from ecomobifog.policy.view import NodeView, longest_wait_s
from ecomobifog.results.trace import data_head_bits
from ecomobifog.tasks.steps import TURN, Step, cut_into_steps
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower


class Settings(NamedTuple):
    """Ways to run one placement. By node, each has a value for each way."""

    speeds_hz: Mapping[str, Sequence[float]]
    boost_after_s: Mapping[str, Sequence[float]]


class Predicted(NamedTuple):
    """Each has a row for each way, and a column for each frame."""

    energy_j: Array
    time_s: Array
    slow_s: Array  # if it is as slow as the sample's doubt allows


class Placed:
    """A placement with its link rates, laid over the sample. `gains` speed up nodes and links."""

    def __init__(
        self,
        sample: FrameSample,
        nodes: Mapping[str, NodeView],
        route: Route,
        weight: Callable[[str], float],
        gains: Mapping[str | Hop, float],
    ) -> None:
        self.sample, self.route, testbed = sample, route, sample.testbed
        self._pipelined, self._gains = testbed.stream.scheduling == "pts", gains
        steps = cut_into_steps(testbed.graph, route.placement, testbed.mobile, testbed.stream.scheduling)
        self.nodes = {step.node: nodes[step.node] for step in steps}
        self._weights = {name: weight(node.tier) for name, node in self.nodes.items()}
        self._idle_w = sum(
            self._weights[n] * node.power.idle_w / node.containers for n, node in self.nodes.items()
        )
        self.steps: list[tuple[str, Array, Array]] = []  # each one's node, cycles and fixed time
        for step in steps:
            if columns := [testbed.tasks.index(task) for task in step.tasks]:
                cycles, fixed_s = (its[:, columns].sum(1) for its in sample.costs(step.node))
                gain = gains.get(step.node, 1)
                self.steps.append((step.node, cycles / gain, fixed_s / gain))
        self._other_s = sample.other_s(self.nodes) * (not self._pipelined)
        self.link_s: dict[Hop, Array] = {}
        self._link_j = np.zeros(len(sample.frames))
        self.radios: dict[str, tuple[RadioPower, Mask]] = {}  # each with the frames that use it
        self._send(steps)
        self.remote = np.any([used for _, used in self.radios.values()] or [self._link_j < 0], axis=0)

    def at(self, route: Route, among: Mask | None = None) -> Predicted:
        """At one route's speeds."""
        speeds_hz = {
            name: [route.speeds_hz.get(name, node.steps_hz[-1])] for name, node in self.nodes.items()
        }
        boosts_s = {name: [route.boost_after_s.get(name, math.inf)] for name in self.nodes}
        return self.predict(Settings(speeds_hz, boosts_s), among)

    def predict(self, settings: Settings, among: Mask | None = None) -> Predicted:
        """With `among`, only those frames take this placement, so its radios rest in between."""
        sample, doubt = self.sample, 1 + self.sample.doubt
        energy_j: Array = self._link_j
        loads_s: dict[str | Hop, Array] = dict(self.link_s.items())
        slow_loads_s = {hop: its * doubt for hop, its in loads_s.items()}
        for node, cycles, fixed_s in self.steps:
            work_j, took_s, slow_s = self._compute(node, cycles, fixed_s, settings, doubt)
            energy_j = energy_j + self._weights[node] * work_j
            loads_s[node], slow_loads_s[node] = (
                loads_s.get(node, 0) + took_s,
                slow_loads_s.get(node, 0) + slow_s,
            )
        time_s, slow_s = self._combine(loads_s), self._combine(slow_loads_s)
        away_s = np.maximum(time_s - loads_s.get(sample.testbed.mobile, 0), 0)
        for power, used in self.radios.values():
            radio_j, wake_s = self._radio(
                power, used, used if among is None else used & among, time_s, away_s
            )
            energy_j, time_s, slow_s = energy_j + radio_j, time_s + wake_s, slow_s + wake_s
        span_s = time_s
        if (
            period_s := sample.testbed.period_s
        ):  # Frames that overrun it are made up for by those that follow.
            span_s = np.maximum(time_s @ sample.weight, period_s)[:, None]
        return Predicted(energy_j + self._idle_w * span_s, time_s, slow_s)

    def first_calls_missed(self) -> float:
        """The frames that would be lost while its workers call each task for the first time."""
        testbed, profile = self.sample.testbed, self.sample.testbed.profile
        took_s = sum(
            profile.nodes[node].cost(task, profile.first_work[task], 0).time_s(profile.nodes[node].top_hz)
            for task, node in self.route.placement.items()
            if task in profile.first_work and (node, task) not in profile.called
        )
        late_s = took_s - testbed.deadline_s
        return 1 + late_s / (testbed.period_s or math.inf) if late_s > 0 else 0

    def idle_j(self) -> float:
        """The part of a live source's frame that does not depend on its work."""
        return self._idle_w * (self.sample.testbed.period_s or 0)

    def _combine(self, loads_s: Mapping[str | Hop, Array]) -> Array:
        """A frame's time, or in a pipeline the interval between results."""
        total_s: Array = self._other_s[None]
        for load_s in loads_s.values():
            total_s = np.maximum(total_s, load_s) if self._pipelined else total_s + load_s
        return total_s

    def _compute(
        self, name: str, cycles: Array, fixed_s: Array, settings: Settings, doubt: Array
    ) -> tuple[Array, Array, Array]:
        node, model = self.nodes[name], self.sample.testbed.profile.nodes[name]

        def at(speeds_hz: Sequence[float]) -> tuple[Array, Array]:
            known = {
                hz: (node.power.effective_hz(hz), node.power.dynamic_w(hz), *model.head_start(hz))
                for hz in set(speeds_hz)
            }
            speed_hz, power_w, quota_s, stretch = np.array([known[hz] for hz in speeds_hz]).T[:, :, None]
            took_s = fixed_s + cycles / speed_hz
            if model.quota and not self._pipelined:
                took_s -= np.minimum(
                    np.minimum(cycles / model.core_hz, quota_s) * stretch, self._rest_s(name)
                )
            return took_s, power_w

        (low_s, low_w), boost_s = (
            at(settings.speeds_hz[name]),
            np.array(settings.boost_after_s[name])[:, None],
        )
        if np.isinf(boost_s).all():
            return low_w * low_s, low_s, low_s * doubt
        top_s, top_w = at(node.steps_hz[-1:])
        ratio = top_s / np.maximum(low_s, 1e-12)
        before_s, slow_before_s = np.minimum(low_s, boost_s), np.minimum(low_s * doubt, boost_s)
        after_s = (low_s - before_s) * ratio
        slow_s = slow_before_s + (low_s * doubt - slow_before_s) * ratio
        return low_w * before_s + top_w * after_s, before_s + after_s, slow_s

    def _rest_s(self, name: str) -> Array | float:
        """Before each frame. Without a live source, a node rests only while the frame is elsewhere."""
        others_s = [
            cycles / self.nodes[n].steps_hz[-1] + fixed_s for n, cycles, fixed_s in self.steps if n != name
        ]
        return self.sample.testbed.period_s or sum([*others_s, *self.link_s.values()], self._other_s)

    def _send(self, steps: Sequence[Step]) -> None:
        sample, graph = self.sample, self.sample.testbed.graph
        tasks_run, sent_on = 0, defaultdict[Hop, Mask](lambda: np.zeros(len(sample.frames), bool))
        for step in steps:
            tasks_run += len(step.tasks)
            for peer, names in step.sends:
                there = [task for task, node in self.route.placement.items() if node == peer]
                bits = np.zeros(len(sample.frames))
                for name in (name for name in names if not name.startswith(TURN)):
                    takers = [sample.called[task] for task in there if name in graph.tasks[task].inputs]
                    shown = peer == sample.testbed.mobile and name in steps[-1].needs
                    bits += sample.bits[name] * (shown or np.any(takers, axis=0))
                # A server that has worked on a frame answers, even if all that it has to say is a skip.
                answers = [sample.called[task] for task in step.tasks if peer == sample.testbed.mobile]
                sent = np.any([bits > 0, *answers], axis=0)
                self._message((step.node, peer), sent * (bits + data_head_bits(tasks_run, 1)), sent)
                sent_on[step.node, peer] |= sent
        for hop, sent in sent_on.items():
            link = sample.testbed.links[hop]
            if hop[::-1] not in sent_on or hop[0] < hop[1]:  # Each end pays for an idle interface once.
                self._idle_w += link.power.idle_w * sum(self._end_weights(hop))
            if link.radio and isinstance(link.power, RadioPower):
                self.radios[link.radio] = link.power, sent | self.radios.get(link.radio, (None, sent))[1]

    def _end_weights(self, hop: Hop) -> list[float]:
        power, mobile = self.sample.testbed.links[hop].power, self.sample.testbed.mobile
        share = power.server_share if isinstance(power, RadioPower) else 1
        return [self._weights[end] * (1 if end == mobile else share) for end in hop]

    def _message(self, hop: Hop, bits: Array, sent: Mask) -> None:
        testbed = self.sample.testbed
        link, power = testbed.profile.links[hop], testbed.links[hop].power
        rate_bps = min(highest_bps(self.sample, hop), self.route.rates_bps.get(hop, math.inf))
        on_air_s = bits / rate_bps
        if link.coldness:
            stalls_s = [
                (bits > gone) * (at_s - gone / rate_bps) for at_s, gone in rounds(bits.max(), link.rtt_s)
            ]
            on_air_s = on_air_s + link.coldness * np.max([0 * bits, *stalls_s], axis=0)
        usual_s = (on_air_s + sent * link.delay_s) / self._gains.get(hop, 1)
        stretch, paces = self.sample.stretch.get(hop, np.ones(1)), testbed.profile.paces[hop]
        # A link that is already low does not fall as far again, unless in an outage.
        slowest_s = np.where((stretch < OUTAGE) & (bits > BULKY_BITS), bits * max(paces, default=1), math.inf)
        # Nor is a frame left to wait much beyond its deadline on one that has failed.
        took_s = np.minimum(usual_s * stretch, np.clip(slowest_s, usual_s, usual_s + 2 * testbed.deadline_s))
        self.link_s[hop] = self.link_s.get(hop, 0) + took_s
        sender, receiver = self._end_weights(hop)
        if isinstance(power, RadioPower):
            # A link that gives less than we ask has a weak signal, which saves no energy.
            asked_bps = self.route.rates_bps.get(hop) or max(
                rate_bps, min(power.at_rate_bps, testbed.links[hop].cap_bps or math.inf)
            )
            self._link_j += (
                bits
                * (sender * power.sending_w(asked_bps) + receiver * power.receiving_w(asked_bps))
                / asked_bps
            )
        else:
            self._link_j += sender * power.hops * power.hop_w * on_air_s

    def _radio(
        self, power: RadioPower, used: Mask, among: Mask, time_s: Array, away_s: Array
    ) -> tuple[Array, Array]:
        """A frame pays for the time awake that it adds, so for the rest before it, up to a tail."""
        testbed = self.sample.testbed
        apart = self.sample.frames_apart(among)
        if testbed.period_s:
            rested_s = np.maximum(apart * testbed.period_s - away_s, 0)
        else:
            rested_s = (apart - 1) * (time_s @ self.sample.weight)[:, None] + time_s - away_s
        sending_s = np.minimum(sum(its for hop, its in self.link_s.items() if testbed.mobile in hop), away_s)
        awake_s = (
            sending_s + np.minimum(away_s - sending_s, power.tail_s) + np.minimum(rested_s, power.tail_s)
        )
        wakes = used & (rested_s > power.tail_s)
        energy_j = used * power.base_w * awake_s + wakes * power.wake_w * power.wake_s
        # An emulated device has no radio to wait for.
        return self._weights[testbed.mobile] * energy_j, wakes * power.wake_s * (
            not self.nodes[testbed.mobile].emulated
        )


def hedged(first: Predicted, second: Predicted, after_s: float, idle_j: float) -> Predicted:
    """If the frames that take longer than `after_s` start on the second route too."""
    return Predicted(
        first.energy_j + (first.time_s > after_s) * (second.energy_j - idle_j),
        np.minimum(first.time_s, after_s + second.time_s),
        np.minimum(first.slow_s, after_s + second.slow_s),
    )


def missed(predicted: Predicted, deadline_s: Array, sample: FrameSample) -> Array:
    """The chance that each frame is late, plus the frames that are dropped behind it."""
    _, time_s, slow_s = predicted
    doubted = np.clip((slow_s - deadline_s) / np.maximum(slow_s - time_s, 1e-9), 0, 2 ** (1 / 3))
    late: Array = doubted * doubted * doubted / 2  # a half at the deadline, and nothing beyond the doubt
    if not (period_s := sample.testbed.period_s) or time_s.max() <= period_s:
        return late
    # Lindley's recursion gives the backlog behind each frame. A short sample cannot show one that only grows.
    over_s = time_s - period_s
    behind_s = np.cumsum(time_s * sample.count - period_s * sample.periods, axis=1)
    behind_s -= np.minimum(np.minimum.accumulate(behind_s, axis=1), 0)
    lost_s = np.where(
        (over_s @ sample.weight > 0)[:, None],
        over_s,
        np.minimum(over_s, behind_s - longest_wait_s(sample.testbed.deadline_s, period_s)),
    )
    return late + np.maximum(lost_s, 0) / period_s
