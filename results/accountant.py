"""Charge all that a run does to its start or to one of its frames, once. No I/O."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ecomobifog.results.caveats import PowerGaps
from ecomobifog.results.energy import (
    COMPARISONS,
    CPU,
    PROFILING,
    EnergyPart,
    busy_j,
    lost_energy,
    modelled_energy,
    on_air_s,
    overlap_j,
    total_j,
)
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.summary import PartRecord, RadioUseRecord, StartRecord
from ecomobifog.results.trace import TaskRun
from ecomobifog.results.traffic import RadioUse, TrafficLog, TrafficTotals, use_between
from ecomobifog.testbed.model import Hop, Testbed
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import NodePower

# A shorter message says nothing of its link's rate.
BULKY_BYTES = 32_768
# Servers that take frames in turn are all in use throughout. One that misses more turns than this was let go.
MOST_TURNS = 16
# Of each node's latest runs, to find those that overlap.
KEPT_RUNS = 256


class Counters(NamedTuple):
    """The run's counters at one moment."""

    traffic: TrafficTotals
    aside_j: dict[tuple[str, str], float]  # of the tasks that ran outside the stream, by node and part
    agent_cpu_s: float
    compared_bytes: Mapping[Hop, int] = {}


class Charge(NamedTuple):
    """A frame's modelled energy."""

    parts: Sequence[EnergyPart] = ()
    overhead_j: float | None = None  # how much of `parts` is not the finished attempt's work
    agent_j: float | None = None  # the mobile's own process, which is not in `parts`
    radios: Mapping[str, RadioUse] = {}


class Accountant:
    """The `note_` methods, `read` and `begin` belong to the thread that notes packets. `charge` may lag."""

    def __init__(
        self,
        testbed: Testbed,
        mobile: str,
        offer: Offer,
        traffic: TrafficLog,
        agent_cpu_s: Callable[[], float],
        dataflow: bool = False,
    ) -> None:
        self.traffic, self._agent_cpu_s = traffic, agent_cpu_s
        self.start: StartRecord | None = None
        self._testbed, self._mobile, self._offer = testbed, mobile, offer
        self.power_gaps, self._dataflow = PowerGaps(), dataflow
        self._aside_j: dict[tuple[str, str], float] = defaultdict(float)
        self._compared_bytes: Counter[Hop] = Counter()
        self._charged_compared_bytes: Counter[Hop] = Counter()
        self._runs: dict[str, deque[TaskRun]] = defaultdict(lambda: deque(maxlen=KEPT_RUNS))
        # The servers of each of the latest frames, and when it ended.
        self._turns: deque[tuple[set[str], float]] = deque(maxlen=MOST_TURNS)
        self._charged = Counters(TrafficTotals({}, {}), {}, 0.0)
        self._charged_bytes: Counter[Hop] = Counter()
        self._best_bps: dict[Hop, float] = defaultdict(float)
        self._max_bps: dict[Hop, float] = {}
        self.last_done: Outcome | None = None
        self._last_end_s: float | None = None

    def note_profiling(
        self, node: str, power: NodePower, runs: Sequence[TaskRun], part: str = PROFILING
    ) -> None:
        self._aside_j[node, part] += sum(
            busy_j(power, run.speed_hz, run.busy_s, run.cores, None) for run in runs if run.speed_hz > 0
        )

    def note_comparison(
        self,
        node: str,
        power: NodePower,
        runs: Sequence[TaskRun] = (),
        sent_bytes: int = 0,
        received_bytes: int = 0,
    ) -> None:
        """Call it as a request leaves, with its size, and again with the answer's runs and size.

        The traffic log counts the packets in any case. The sizes only say which of them are a comparison's.
        """
        self.note_profiling(node, power, runs, COMPARISONS)
        self._compared_bytes[self._mobile, node] += sent_bytes
        self._compared_bytes[node, self._mobile] += received_bytes

    def read(self) -> Counters:
        aside_j, compared_bytes = dict(self._aside_j), dict(self._compared_bytes)
        return Counters(self.traffic.totals(), aside_j, self._agent_cpu_s(), compared_bytes)

    def begin(self, reading: Counters) -> None:
        """The stream starts. All before was the cost of starting."""
        parts = self._between_frames(reading, use_between(self._charged.traffic, reading.traffic), {})
        self.start = StartRecord(
            energy_modelled_j=total_j(parts),
            energy_parts=[PartRecord(node=p.node, part=p.part, energy_modelled_j=p.dynamic_j) for p in parts],
        )

    def charge(self, outcome: Outcome, reading: Counters) -> Charge:
        """In frame order. A frame pays for all that happened since the one before it ended."""
        if outcome.end_s is None:
            return Charge()
        # In a pipeline a frame that ran again ends after those behind it.
        since_s = self._last_end_s or outcome.start_s or outcome.end_s
        outcome.span_s, self._last_end_s = max(outcome.end_s - since_s, 0), max(outcome.end_s, since_s)
        agent_j = self._agent_w(outcome) * max(reading.agent_cpu_s - self._charged.agent_cpu_s, 0)
        radios = use_between(self._charged.traffic, reading.traffic)
        if outcome.plan:
            self._follow_rates(outcome)
            used = {transfer[:2] for transfer in outcome.transfers}
            full_bps = {hop: self._full_bps(hop) for hop in used if self._is_radio(hop)}
            servers = outcome.plan.offers.keys() - {self._mobile}
            earlier_s = {
                server: since_s - self._in_use_from_s(server, outcome, since_s) for server in servers
            }
            self._turns.append((servers, self._last_end_s))
            own = [*modelled_energy(outcome, full_bps, earlier_s), *self._follow_runs(outcome)]
        else:
            own = [EnergyPart(self._mobile, CPU, self._offer.power.idle_w * outcome.span_s, 0)]
        if outcome.runs:
            self.last_done = outcome
        others = [
            part for lost in outcome.lost for part in lost_energy(lost, self._like(lost.plan.placement))
        ]
        in_flight_bytes: dict[Hop, int] = {}
        for transfer in outcome.transfers:
            if outcome.plan and (hop := transfer[:2]) in outcome.plan.link_power:
                self._charged_bytes[hop] += transfer.size_bytes
                # The frames behind it in a pipeline have sent data too, which they will pay for themselves.
                in_flight_bytes[hop] = in_flight_bytes.get(hop, 0) + transfer.size_bytes * outcome.behind
        others += self._between_frames(reading, radios, in_flight_bytes)
        parts = _merged([*own, *others])
        return Charge(parts, total_j(others if outcome.status == "done" else parts), agent_j, radios)

    def radio_records(self, used: Mapping[str, RadioUse]) -> list[RadioUseRecord]:
        return [
            RadioUseRecord(
                part=name,
                servers=list(radio.servers),
                **use._asdict(),
                base_w=radio.power.base_w,
                tail_s=radio.power.tail_s,
                wake_j=radio.power.wake_s * radio.power.wake_w,
            )
            for name, use in used.items()
            for radio in [self.traffic.radios[name]]
        ]

    def _in_use_from_s(self, server: str, outcome: Outcome, since_s: float) -> float:
        """Since its last frame if it takes turns, or else since this one began. No second counts twice."""
        from_s, in_turn = min(outcome.start_s or since_s, since_s), True
        for servers, end_s in reversed(self._turns):
            if server in servers:
                return end_s if in_turn else max(from_s, end_s)
            # Only under dataflow does the mobile take turns with a server, to keep up with the source.
            in_turn &= self._dataflow or bool(servers)
        return from_s

    def _follow_runs(self, outcome: Outcome) -> Iterator[EnergyPart]:
        plan = outcome.plan
        assert plan
        for run in outcome.runs:
            # Otherwise tasks overlap only within a step, whose time is already shared out among them.
            beside = [
                other
                for other in (self._runs[run.node] if self._dataflow else ())
                if -run.busy_s < run.start_s - other.start_s < other.busy_s
            ]
            self._runs[run.node].append(run)
            self.power_gaps.add(run, plan.offers[run.node].power, bool(beside))
            if beside:
                yield EnergyPart(run.node, CPU, 0, overlap_j(plan, run, beside))

    def _like(self, placement: Mapping[str, str]) -> Outcome | None:
        last = self.last_done
        return last if last and last.plan and last.plan.placement == placement else None

    def _agent_w(self, outcome: Outcome) -> float:
        """Only cpufreq slows the agent along with its clone."""
        power = self._offer.power
        speed = outcome.plan.speeds.get(self._mobile) if outcome.plan else None
        return power.dynamic_w((speed and speed.actuator == "cpufreq" and speed.applied) or power.top_hz)

    def _between_frames(
        self, reading: Counters, radios: Mapping[str, RadioUse], in_flight_bytes: dict[Hop, int]
    ) -> list[EnergyPart]:
        before, self._charged = self._charged, reading
        parts = [
            EnergyPart(*key, 0, joules - before.aside_j.get(key, 0))
            for key, joules in reading.aside_j.items()
            if joules != before.aside_j.get(key)
        ]
        compared_with = set()
        for server, carried_bytes in reading.traffic.links_bytes.items():
            hops = (self._mobile, server), (server, self._mobile)
            for hop, size_bytes in zip(hops, carried_bytes, strict=True):
                if (other_bytes := size_bytes - self._charged_bytes[hop] - in_flight_bytes.get(hop, 0)) > 0:
                    self._charged_bytes[hop] += other_bytes
                    owed_bytes = reading.compared_bytes.get(hop, 0) - self._charged_compared_bytes[hop]
                    if compared_bytes := min(other_bytes, owed_bytes):
                        self._charged_compared_bytes[hop] += compared_bytes
                        parts += self._other_traffic(hop, server, compared_bytes, COMPARISONS)
                        compared_with.add(server)
                    parts += self._other_traffic(hop, server, other_bytes - compared_bytes)
        for name, use in radios.items():
            power, servers = self.traffic.radios[name].power, self.traffic.radios[name].servers
            joules = power.base_w * use.awake_s + power.wake_w * power.wake_s * use.wake_ups
            # A comparison pays for a radio that the frame did not need.
            is_its = compared_with.intersection(servers) and not any(
                (self._mobile, server) in in_flight_bytes for server in servers
            )
            parts.append(EnergyPart(self._mobile, COMPARISONS if is_its else name, 0, joules))
        return [part for part in _merged(parts) if part.dynamic_j > 0]

    def _other_traffic(self, hop: Hop, server: str, size_bytes: int, part: str = "") -> Iterator[EnergyPart]:
        """All bytes but a finished attempt's data: heartbeats, probes, plans, samples and lost tries."""
        power, rate_bps = self.traffic.links[server].power, self._full_bps(hop)
        power = power.reaching(rate_bps)
        ends_w = power.sending_w(rate_bps), power.receiving_w(rate_bps)
        for end, other, watts in zip(hop, hop[::-1], ends_w, strict=True):
            share = power.server_share if end == server else 1
            yield EnergyPart(
                end, part or f"other traffic with {other}", 0, share * watts * 8 * size_bytes / rate_bps
            )

    def _is_radio(self, hop: Hop) -> bool:
        return self._mobile in hop and hop[hop[0] == self._mobile] in self.traffic.links

    def _full_bps(self, hop: Hop) -> float:
        """What a link gives unless faded: its model's rate, or its best in this run, up to its cap."""
        up = hop[0] == self._mobile
        if hop not in self._max_bps:
            link = self._testbed.link(*hop)
            self._max_bps[hop] = (link.max_up_bps if up else link.max_down_bps) or math.inf
        return min(
            max(self.traffic.links[hop[up]].power.at_rate_bps, self._best_bps[hop]), self._max_bps[hop]
        )

    def _follow_rates(self, outcome: Outcome) -> None:
        plan = outcome.plan
        assert plan
        for server, link in list(self.traffic.links.items()):
            rate = plan.rates.get((self._mobile, server))
            link.up_bps = rate.applied if rate else None
        for transfer in outcome.transfers:
            if (rate := plan.rates.get(hop := (transfer.sender, transfer.receiver))) is None:
                continue
            if rate.applied:
                self._best_bps[hop] = max(self._best_bps[hop], rate.applied)
            elif transfer.size_bytes >= BULKY_BYTES and (took_s := on_air_s(plan, transfer)) > 0:
                # A run that never probes knows its links only from its frames.
                self._best_bps[hop] = max(self._best_bps[hop], 8 * transfer.size_bytes / took_s)
                if hop[0] == self._mobile and hop[1] in self.traffic.links:
                    self.traffic.links[hop[1]].up_bps = 8 * transfer.size_bytes / took_s


def _merged(parts: Sequence[EnergyPart]) -> list[EnergyPart]:
    merged: dict[tuple[str, str], EnergyPart] = {}
    for part in parts:
        old = merged.get(key := (part.node, part.part))
        merged[key] = (
            EnergyPart(*key, old.idle_j + part.idle_j, old.dynamic_j + part.dynamic_j) if old else part
        )
    return list(merged.values())
