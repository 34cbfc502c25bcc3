"""What each frame of the sample would take and cost on a route, by the accounts of results/energy.py."""

import copy
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecomobifog.policy.interface import Route
from ecomobifog.policy.links import BULKY_BITS, rounds
from ecomobifog.policy.planner.schedule import Computed, Resource, Schedule
from ecomobifog.policy.problem import highest_bps
from ecomobifog.policy.profile import OUTAGE, fewer_counts
from ecomobifog.policy.sample import Array, FrameSample, Mask
from ecomobifog.policy.view import NodeView, longest_wait_s
from ecomobifog.results.accountant import MOST_TURNS
from ecomobifog.results.trace import data_head_bits
from ecomobifog.tasks.steps import TURN, Step, cut_into_steps
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower


class Settings(NamedTuple):
    """Ways to run one placement. By node, each has a value for each way."""

    speeds_hz: Mapping[str, Sequence[float]]
    boost_after_s: Mapping[str, Sequence[float]]
    cores: Mapping[str, Sequence[int]]
    workers: Mapping[str, int] = {}  # for all ways; a node that is left out gets as many as each way needs


class Predicted(NamedTuple):
    """Each has a row for each way, and a column for each frame."""

    energy_j: Array
    time_s: Array
    slow_s: Array  # if it is as slow as the sample's doubt allows
    interval_s: Array  # for which it keeps later frames waiting
    loads_s: Mapping[Resource, Array] = {}
    workers: Mapping[str, Array] = {}  # under dataflow, with one column
    least_missed: Array | float = 0.0


class _Work(NamedTuple):
    """One step's, on one number of cores."""

    cycles: Array
    fixed_s: Array
    wait_s: Array  # the part of `fixed_s` that needs no core
    cores: list[tuple[float, float]]  # each task's share of the computing, and the cores that it keeps busy


class Placed:
    """A placement with its link rates and knobs, laid over the sample. `gains` speed up nodes and links."""

    def __init__(
        self,
        sample: FrameSample,
        nodes: Mapping[str, NodeView],
        route: Route,
        weight: Callable[[str], float],
        gains: Mapping[str | Hop, float],
    ) -> None:
        testbed = sample.testbed
        self.sample = sample.at(testbed.graph.setting_of(route.knobs)) if route.knobs else sample
        self.route, self._scheduling, self._gains = route, testbed.stream.scheduling, gains
        steps = cut_into_steps(testbed.graph, route.placement, testbed.mobile, self._scheduling)
        self.nodes = {step.node: nodes[step.node] for step in steps}
        self.steps = [step for step in steps if step.tasks]
        self.share = 1.0  # of the frames, where routes take turns
        self._crowding: Mapping[Resource, float] = {}  # all routes' load over this one's for each frame
        self._weights = {name: weight(node.tier) for name, node in self.nodes.items()}
        self._work: dict[tuple[int, int], _Work] = {}
        self._other_s = sample.other_s(self.nodes) * (self._scheduling == "sts")
        self.link_s: dict[Hop, Array] = {}
        self._messages: dict[tuple[int, str], tuple[Array, Array]] = {}  # each one's time, and its delay
        self._link_j, self._link_idle_w = np.zeros(len(sample.frames)), 0.0
        self._sent_bits: dict[str, float] = defaultdict(float)  # of each value in the mean frame
        self.radios: dict[str, tuple[RadioPower, Mask]] = {}  # each with the frames that use it
        self._send(steps)
        self.remote = np.any([used for _, used in self.radios.values()] or [self._link_j < 0], axis=0)
        if self._scheduling == "dataflow":
            times_s = [self.time_s(step) for step in self.steps]
            self._schedule = Schedule(self.sample, steps, self.nodes, self._messages, times_s)

    def taking_turns(
        self, share: float, own_s: Mapping[Resource, float], all_s: Mapping[Resource, float]
    ) -> "Placed":
        """For this share of the frames. The loads are this route's frame's, and the mean of all routes'."""
        placed = copy.copy(self)
        placed.share, placed._crowding = share, {key: all_s[key] / its for key, its in own_s.items() if its}
        return placed

    def core_counts(self, name: str) -> list[int]:
        """Those worth trying on this node, fewest first."""
        model, most = self.sample.testbed.profile.nodes[name], self.nodes[name].cores
        scales = any(model.busy_cores(t) > 1 for step in self.steps if step.node == name for t in step.tasks)
        return [*fewer_counts(most), most] if scales else [most]

    def time_s(self, step: Step) -> Array:
        """On all of its node's cores, at the top speed."""
        node = self.nodes[step.node]
        work = self._work_of(step, node.cores)
        return work.cycles / node.steps_hz[-1] + work.fixed_s

    def mean_costs(
        self, name: str, speeds_hz: Sequence[float], cores: Sequence[int]
    ) -> tuple[Array, Array, Mask]:
        """For each speed and number of cores: a node's mean energy and time, and whether it keeps up."""
        settings, doubt = Settings({name: speeds_hz}, {name: [math.inf]}, {name: cores}), np.ones(1)
        parts = [self._compute(step, settings, doubt) for step in self.steps if step.node == name]
        energy_j, time_s, _, cores_s = np.sum(parts, axis=0) @ self.sample.weight
        node, period_s = self.nodes[name], self.sample.testbed.period_s
        idle_w = np.array([node.power.idle_at_w(hz) for hz in speeds_hz]) / node.containers
        load_s = cores_s / node.cores * self._crowding.get(name, 1) * (self._scheduling == "dataflow")
        return (
            energy_j + (idle_w - idle_w.min()) * (period_s or time_s),
            time_s,
            load_s <= (period_s or math.inf),
        )

    def fastest(self) -> Predicted:
        """At the top speeds, with a way for each number of cores. Fewer may get more frames done."""
        counts = {step.node: self.core_counts(step.node) for step in self.steps}
        ways = range(max(map(len, counts.values()), default=1))
        return self.predict(
            Settings(
                {name: [self.nodes[name].steps_hz[-1] for _ in ways] for name in counts},
                {name: [math.inf] for name in counts},
                {name: [its[min(way, len(its) - 1)] for way in ways] for name, its in counts.items()},
            )
        )

    def at(self, route: Route, among: Mask | None = None) -> Predicted:
        """At one route's speeds and cores."""
        nodes = {step.node: self.nodes[step.node] for step in self.steps}.items()
        settings = Settings(
            {name: [route.speeds_hz.get(name, node.steps_hz[-1])] for name, node in nodes},
            {name: [route.boost_after_s.get(name, math.inf)] for name, _ in nodes},
            {name: [route.cores.get(name, node.cores)] for name, node in nodes},
            route.workers,
        )
        return self.predict(settings, among)

    def predict(self, settings: Settings, among: Mask | None = None) -> Predicted:
        """With `among`, only those frames take this placement, so its radios rest in between."""
        sample, testbed, doubt = self.sample, self.sample.testbed, 1 + self.sample.doubt
        energy_j: Array = self._link_j
        loads_s: dict[Resource, Array] = dict(self.link_s.items())
        slow_loads_s = {hop: its * doubt for hop, its in loads_s.items()}
        computed = [self._compute(step, settings, doubt) for step in self.steps]
        for step, (work_j, took_s, slow_s, _) in zip(self.steps, computed, strict=True):
            energy_j = energy_j + self._weights[step.node] * work_j
            loads_s[step.node] = loads_s.get(step.node, 0) + took_s
            slow_loads_s[step.node] = slow_loads_s.get(step.node, 0) + slow_s
        at_home_s, workers = loads_s.get(testbed.mobile, 0), dict[str, Array]()
        if self._scheduling == "dataflow":
            workers = self._workers(settings, computed)
            loads_s = self._schedule.loads_s(computed, workers)
            wait_s = self._schedule.uneven_wait_s(loads_s, self.share)
            time_s = self._schedule.latency_s(computed, workers, slow=False) + wait_s
            boosts = any(min(its) < math.inf for its in settings.boost_after_s.values())
            slow_s = (
                self._schedule.latency_s(computed, workers, slow=True) + wait_s if boosts else time_s * doubt
            )
            crowded_s = {key: its * self._crowding.get(key, 1) for key, its in loads_s.items()}
            interval_s = self._busiest_s(crowded_s) + 0 * time_s
            for name in workers:
                own = [its for step, its in zip(self.steps, computed, strict=True) if step.node == name]
                energy_j = energy_j + self._overlap_j(
                    name, settings.speeds_hz[name], np.sum(own, axis=0), time_s
                )
        else:
            time_s, slow_s = self._combine(loads_s), self._combine(slow_loads_s)
            interval_s = time_s
        away_s = np.maximum(time_s - at_home_s, 0)
        for power, used in self.radios.values():
            radio_j, wake_s = self._radio(
                power, used, used if among is None else used & among, interval_s, away_s
            )
            energy_j, time_s, slow_s = energy_j + radio_j, time_s + wake_s, slow_s + wake_s
            interval_s = interval_s if workers else time_s
        span_s = interval_s
        if testbed.period_s:  # Frames that overrun it are made up for by those that follow.
            span_s = np.maximum(interval_s @ sample.weight, testbed.period_s)[:, None]
        energy_j = energy_j + self._idle_w(settings.speeds_hz, among) * span_s
        return Predicted(
            energy_j, time_s, slow_s, interval_s, loads_s, workers, self._seen_missed(settings, workers)
        )

    def prices_j(self, route: Route, time_w: float) -> tuple[dict[str, float], dict[str, float]]:
        """What the mean frame pays for each task's time and each value's bits, if time has this price too."""
        sample, testbed, for_time = self.sample, self.sample.testbed, {}
        for task, name in route.placement.items():
            node, model, column = self.nodes[name], testbed.profile.nodes[name], testbed.tasks.index(task)
            speed_hz, cores = route.speeds_hz.get(name, node.steps_hz[-1]), route.cores.get(name)
            cycles, fixed_s = (its[:, column] @ sample.weight for its in sample.costs(name, cores))
            power_w = self._weights[name] * node.power.dynamic_w(speed_hz, model.busy_cores(task, cores))
            for_time[task] = float(
                (power_w + time_w) * (fixed_s + cycles / node.power.effective_hz(speed_hz))
            )
        awake_w = self._weights[testbed.mobile] * max((p.base_w for p, _ in self.radios.values()), default=0)
        per_bit_j = (
            sum(((awake_w + time_w) * its for its in self.link_s.values()), self._link_j) @ sample.weight
        )
        per_bit_j /= sum(self._sent_bits.values()) or 1
        return for_time, {name: float(per_bit_j * bits) for name, bits in self._sent_bits.items()}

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
        return float(np.max(self._idle_w({}))) * (self.sample.testbed.period_s or 0)

    def _workers(self, settings: Settings, computed: Sequence[Computed]) -> dict[str, Array]:
        """A boost is of the node's one clock, so it needs the node to itself."""
        workers = self._schedule.workers(computed, self.share)
        for name, needed in workers.items():
            boosted = np.isfinite(settings.boost_after_s[name])[:, None]
            workers[name] = np.where(boosted, 1, 0 * needed + settings.workers.get(name, needed))
        return workers

    def _seen_missed(self, settings: Settings, workers: Mapping[str, Array]) -> Array | float:
        """The queues of a live source's frames are only estimated. What missed would again, if no faster."""
        missed: Array | float = 0.0
        for plan, its in (
            self.sample.missed_by_plan if workers and self.share == 1 and self.sample.testbed.period_s else ()
        ):
            if (plan.placement, plan.setting) == (self.route.placement, self.sample.setting):
                no_faster = [
                    (np.array(settings.speeds_hz[name]) <= (plan.speeds[name].planned or math.inf))
                    & (np.array(settings.cores[name]) == plan.cores[name])
                    & (np.array(settings.boost_after_s[name]) >= plan.boost_after_s.get(name, math.inf))
                    & (workers[name][:, 0] <= plan.workers[name])
                    for name in workers
                ]
                missed = missed + np.all(no_faster, axis=0)[:, None] * its
        return missed

    def _overlap_j(self, name: str, speeds_hz: Sequence[float], computed: Array, time_s: Array) -> Array:
        """Steps that run at once draw what their cores do together, which may be less than each one's own."""
        work_j, took_s, _, cores_s = computed @ self.sample.weight
        period_s, node = (self.sample.testbed.period_s or math.inf) / self.share, self.nodes[name]
        busy_s = np.minimum(
            np.minimum(took_s, time_s @ self.sample.weight), np.maximum(period_s, cores_s / node.cores)
        )
        if not (busy_s < took_s * (1 - 1e-6)).any():
            return np.zeros(1)
        ways = zip(speeds_hz, busy_s.tolist(), (cores_s / (busy_s + 1e-12)).tolist(), strict=True)
        saved = (busy_s < took_s * (1 - 1e-6)) * (
            1 - np.array([node.power.run_j(*its) for its in ways]) / (work_j + 1e-12)
        )
        return np.asarray(-self._weights[name] * saved[:, None] * computed[0])

    def _idle_w(self, speeds_hz: Mapping[str, Sequence[float]], among: Mask | None = None) -> Array | float:
        """Under dataflow a server stays on for the frames that go elsewhere between its own."""
        turns: Array | float = 1 / self.share
        if among is not None and self._scheduling == "dataflow":
            apart = self.sample.frames_apart(among)
            turns = np.where(apart > MOST_TURNS, 1, apart)
        idle_w: Array | float = self._link_idle_w / self.share
        for name, node in self.nodes.items():
            held_w = np.array([node.power.idle_at_w(hz) for hz in speeds_hz.get(name, [None])])[:, None]
            idle_w = idle_w + self._weights[name] * held_w / node.containers * (
                1 if node.tier == "mobile" else turns
            )
        return idle_w

    def _combine(self, loads_s: Mapping[Resource, Array]) -> Array:
        """A frame's time, or in a pipeline the interval between results."""
        return (
            self._busiest_s(loads_s)
            if self._scheduling == "pts"
            else sum(loads_s.values(), self._other_s[None])
        )

    def _busiest_s(self, loads_s: Mapping[Resource, Array]) -> Array:
        return functools.reduce(np.maximum, loads_s.values(), self._other_s[None])

    def _work_of(self, step: Step, cores: int) -> _Work:
        if (key := (id(step), cores)) not in self._work:
            sample, model = self.sample, self.sample.testbed.profile.nodes[step.node]
            columns, gain = (
                [sample.testbed.tasks.index(task) for task in step.tasks],
                self._gains.get(step.node, 1),
            )
            cycles, fixed_s = (its[:, columns] / gain for its in sample.costs(step.node, cores))
            wait_s = sample.wait_s[:, columns] * (model.factor / gain)
            computing_s = sample.weight @ (cycles / model.top_hz + fixed_s - wait_s) + 1e-12
            parts = zip((computing_s / computing_s.sum()).tolist(), step.tasks, strict=True)
            busy = [(part, model.busy_cores(task, cores)) for part, task in parts]
            self._work[key] = _Work(cycles.sum(1), fixed_s.sum(1), wait_s.sum(1), busy)
        return self._work[key]

    def _compute(self, step: Step, settings: Settings, doubt: Array) -> Computed:
        name, counts = step.node, settings.cores[step.node]
        node, model = self.nodes[name], self.sample.testbed.profile.nodes[name]
        works = {count: self._work_of(step, count) for count in set(counts)}
        rows = counts if len(works) > 1 else counts[:1]
        cycles, fixed_s, wait_s = (np.array([works[count][at] for count in rows]) for at in range(3))
        busy = np.array([sum(part * its for part, its in works[count].cores) for count in rows])[:, None]

        def at(speeds_hz: Sequence[float]) -> tuple[Array, Array]:
            """Its time, and its mean power."""
            ways, power = list(zip(speeds_hz, counts, strict=True)), node.power
            known = {
                (hz, count): (
                    power.effective_hz(hz),
                    sum(part * power.dynamic_w(hz, its) for part, its in works[count].cores),
                    power.dynamic_w(hz) if power.wait_w is None else power.wait_w,
                    *model.head_start(hz, count),
                )
                for hz, count in set(ways)
            }
            speed_hz, power_w, wait_w, quota_s, stretch = np.array([known[way] for way in ways]).T[:, :, None]
            took_s = fixed_s + cycles / speed_hz
            if model.quota and self._scheduling != "pts":
                took_s -= np.minimum(
                    np.minimum(cycles / model.core_hz, quota_s) * stretch, self._rest_s(name)
                )
            return took_s, power_w + (wait_w - power_w) * wait_s / np.maximum(took_s, 1e-12)

        low_s, low_w = at(settings.speeds_hz[name])
        boost_s = np.array(settings.boost_after_s[name])[:, None]
        if np.isinf(boost_s).all():
            return Computed(low_w * low_s, low_s, low_s * doubt, (low_s - wait_s) * busy)
        top_s, top_w = at(node.steps_hz[-1:] * len(counts))
        idle_w = [node.power.idle_at_w(hz) for hz in (*settings.speeds_hz[name], node.steps_hz[-1])]
        top_w = top_w + (idle_w[-1] - np.array(idle_w[:-1]))[:, None]
        ratio = top_s / np.maximum(low_s, 1e-12)
        before_s, slow_before_s = np.minimum(low_s, boost_s), np.minimum(low_s * doubt, boost_s)
        after_s = (low_s - before_s) * ratio
        slow_s, took_s = slow_before_s + (low_s * doubt - slow_before_s) * ratio, before_s + after_s
        return Computed(low_w * before_s + top_w * after_s, took_s, slow_s, (took_s - wait_s) * busy)

    def _rest_s(self, name: str) -> Array | float:
        """Before each frame. Without a live source, a node rests only while the frame is elsewhere."""
        others_s = (self.time_s(step) for step in self.steps if step.node != name)
        return self.sample.testbed.period_s or sum([*others_s, *self.link_s.values()], self._other_s)

    def _send(self, steps: Sequence[Step]) -> None:
        sample, graph = self.sample, self.sample.testbed.graph
        tasks_run, sent_on = 0, defaultdict[Hop, Mask](lambda: np.zeros(len(sample.frames), bool))
        for index, step in enumerate(steps):
            tasks_run += len(step.tasks)
            for peer, names in step.sends:
                there = [task for task, node in self.route.placement.items() if node == peer]
                bits = np.zeros(len(sample.frames))
                for name in (name for name in names if not name.startswith(TURN)):
                    takers = [sample.called[task] for task in there if name in graph.tasks[task].inputs]
                    shown = peer == sample.testbed.mobile and name in steps[-1].needs
                    own_bits = sample.bits[name] * (shown or np.any(takers, axis=0))
                    bits += own_bits
                    self._sent_bits[name] += float(own_bits @ sample.weight)
                # A server that has worked on a frame answers, even if all that it has to say is a skip.
                answers = [sample.called[task] for task in step.tasks if peer == sample.testbed.mobile]
                sent = np.any([bits > 0, *answers], axis=0)
                bits = sent * (bits + data_head_bits(tasks_run, 1))
                self._messages[index, peer] = self._message((step.node, peer), bits, sent)
                sent_on[step.node, peer] |= sent
        for hop, sent in sent_on.items():
            link = sample.testbed.links[hop]
            if hop[::-1] not in sent_on or hop[0] < hop[1]:  # Each end pays for an idle interface once.
                self._link_idle_w += link.power.idle_w * sum(self._end_weights(hop))
            if link.radio and isinstance(link.power, RadioPower):
                self.radios[link.radio] = link.power, sent | self.radios.get(link.radio, (None, sent))[1]

    def _end_weights(self, hop: Hop) -> list[float]:
        power, mobile = self.sample.testbed.links[hop].power, self.sample.testbed.mobile
        share = power.server_share if isinstance(power, RadioPower) else 1
        return [self._weights[end] * (1 if end == mobile else share) for end in hop]

    def _message(self, hop: Hop, bits: Array, sent: Mask) -> tuple[Array, Array]:
        """Returns its time, and the part of that in which the link is free for the next."""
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
        return took_s, np.minimum(sent * link.delay_s, took_s)

    def _radio(
        self, power: RadioPower, used: Mask, among: Mask, interval_s: Array, away_s: Array
    ) -> tuple[Array, Array]:
        """A frame pays for the time awake that it adds, so for the rest before it, up to a tail."""
        testbed = self.sample.testbed
        apart = self.sample.frames_apart(among) / self.share
        if testbed.period_s:
            since_s = apart * testbed.period_s
        else:
            since_s = (apart - 1) * (interval_s @ self.sample.weight)[:, None] + interval_s
        rested_s = np.maximum(since_s - away_s, 0)
        sending_s = np.minimum(sum(its for hop, its in self.link_s.items() if testbed.mobile in hop), away_s)
        awake_s = (
            sending_s + np.minimum(away_s - sending_s, power.tail_s) + np.minimum(rested_s, power.tail_s)
        )
        if self._scheduling == "dataflow":  # Frames that overlap share it.
            awake_s = np.minimum(awake_s, np.maximum(since_s, interval_s))
        wakes = used & (rested_s > power.tail_s)
        energy_j = used * power.base_w * awake_s + wakes * power.wake_w * power.wake_s
        # An emulated device has no radio to wait for.
        return self._weights[testbed.mobile] * energy_j, wakes * power.wake_s * (
            not self.nodes[testbed.mobile].emulated
        )


def hedged(first: Predicted, second: Predicted, after_s: float, idle_j: float) -> Predicted:
    """If the frames that take longer than `after_s` start on the second route too."""
    time_s = np.minimum(first.time_s, after_s + second.time_s)
    return first._replace(
        energy_j=first.energy_j + (first.time_s > after_s) * (second.energy_j - idle_j),
        time_s=time_s,
        slow_s=np.minimum(first.slow_s, after_s + second.slow_s),
        interval_s=np.minimum(first.interval_s, time_s),
    )


def missed(predicted: Predicted, deadline_s: Array, sample: FrameSample) -> Array:
    """The chance that each frame is late, plus the frames that are dropped behind it."""
    # Where no route can meet the deadline, every frame was late and that tells nothing.
    seen = predicted.least_missed * (deadline_s <= sample.testbed.deadline_s)
    return np.maximum(_modelled_misses(predicted, deadline_s, sample), seen)


def _modelled_misses(predicted: Predicted, deadline_s: Array, sample: FrameSample) -> Array:
    testbed, (_, time_s, slow_s, interval_s, *_) = sample.testbed, predicted
    doubted = np.clip((slow_s - deadline_s) / np.maximum(slow_s - time_s, 1e-9), 0, 2 ** (1 / 3))
    late: Array = doubted * doubted * doubted / 2  # a half at the deadline, and nothing beyond the doubt
    if not (period_s := testbed.period_s):
        return late
    may_wait_s: Array | float = longest_wait_s(testbed.deadline_s, period_s)
    if testbed.stream.scheduling == "dataflow":
        # Waiting counts towards the deadline, also for the results that are held back behind a late one.
        may_wait_s, interval_s = np.maximum(deadline_s - time_s, 0), interval_s * (1 + sample.doubt / 2)
        late = late + np.maximum(time_s - deadline_s - period_s, 0) / period_s * (interval_s <= period_s)
    if interval_s.max() <= period_s:
        return late
    # Lindley's recursion gives the backlog behind each frame. A short sample cannot show one that only grows.
    over_s = interval_s - period_s
    behind_s = np.cumsum(interval_s * sample.count - period_s * sample.periods, axis=1)
    behind_s -= np.minimum(np.minimum.accumulate(behind_s, axis=1), 0)
    lost_s = np.where(
        (over_s @ sample.weight > 0)[:, None], over_s, np.minimum(over_s, behind_s - may_wait_s)
    )
    return late + np.maximum(lost_s, 0) / period_s
