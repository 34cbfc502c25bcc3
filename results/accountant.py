"""Charge all that a run does to its start or to one of its frames, once. No I/O."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ecomobifog.results.energy import (
    CPU,
    PROFILING,
    EnergyPart,
    lost_energy,
    modelled_energy,
    on_air_s,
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


class Counters(NamedTuple):
    """The run's counters at one moment."""

    traffic: TrafficTotals
    profiling_j: dict[str, float]  # by node
    agent_cpu_s: float


class Charge(NamedTuple):
    """A frame's modelled energy."""

    parts: Sequence[EnergyPart] = ()
    overhead_j: float | None = None  # how much of `parts` is not the work of the try that finished
    agent_j: float | None = None  # the mobile's own process, which is not in `parts`
    radios: Mapping[str, RadioUse] = {}


class Accountant:
    """`note_profiling`, `read` and `begin` belong to the thread that notes packets. `charge` may lag."""

    def __init__(
        self,
        testbed: Testbed,
        mobile: str,
        offer: Offer,
        traffic: TrafficLog,
        agent_cpu_s: Callable[[], float],
    ) -> None:
        self.traffic, self._agent_cpu_s = traffic, agent_cpu_s
        self.start: StartRecord | None = None
        self._testbed, self._mobile, self._offer = testbed, mobile, offer
        self._profiling_j: dict[str, float] = defaultdict(float)
        self._charged = Counters(TrafficTotals({}, {}), {}, 0.0)
        self._charged_bytes: Counter[Hop] = Counter()
        self._best_bps: dict[Hop, float] = defaultdict(float)
        self._max_bps: dict[Hop, float] = {}
        self.last_done: Outcome | None = None
        self._last_end_s: float | None = None

    def note_profiling(self, node: str, power: NodePower, runs: Sequence[TaskRun]) -> None:
        self._profiling_j[node] += sum(power.dynamic_w(r.speed_hz) * r.busy_s for r in runs if r.speed_hz > 0)

    def read(self) -> Counters:
        return Counters(self.traffic.totals(), dict(self._profiling_j), self._agent_cpu_s())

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
            own = modelled_energy(outcome, {hop: self._full_bps(hop) for hop in used if self._is_radio(hop)})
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
            EnergyPart(node, PROFILING, 0, joules - before.profiling_j.get(node, 0))
            for node, joules in reading.profiling_j.items()
            if joules != before.profiling_j.get(node)
        ]
        for name, use in radios.items():
            power = self.traffic.radios[name].power
            joules = power.base_w * use.awake_s + power.wake_w * power.wake_s * use.wake_ups
            parts.append(EnergyPart(self._mobile, name, 0, joules))
        for server, carried_bytes in reading.traffic.links_bytes.items():
            hops = (self._mobile, server), (server, self._mobile)
            for hop, size_bytes in zip(hops, carried_bytes, strict=True):
                if (other_bytes := size_bytes - self._charged_bytes[hop] - in_flight_bytes.get(hop, 0)) > 0:
                    self._charged_bytes[hop] += other_bytes
                    parts += self._other_traffic(hop, server, other_bytes)
        return [part for part in _merged(parts) if part.dynamic_j > 0]

    def _other_traffic(self, hop: Hop, server: str, size_bytes: int) -> Iterator[EnergyPart]:
        """All bytes but a finished try's data: heartbeats, probes, plans, samples and lost tries."""
        power, rate_bps = self.traffic.links[server].power, self._full_bps(hop)
        power = power.reaching(rate_bps)
        ends_w = power.sending_w(rate_bps), power.receiving_w(rate_bps)
        for end, other, watts in zip(hop, hop[::-1], ends_w, strict=True):
            share = power.server_share if end == server else 1
            yield EnergyPart(end, f"other traffic with {other}", 0, share * watts * 8 * size_bytes / rate_bps)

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
