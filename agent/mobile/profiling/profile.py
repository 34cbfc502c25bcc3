"""All that the profilers know, kept fresh from the frames themselves."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.profiling.estimates import SURPRISE, LinkEstimate, Streak, at_real_speeds
from ecomobifog.agent.mobile.profiling.head_start import head_start_s, without_head_starts
from ecomobifog.agent.mobile.profiling.kinds import Kind, Sample
from ecomobifog.agent.mobile.profiling.learning import Jump, Learner, sizes_in
from ecomobifog.agent.mobile.profiling.swings import Swings
from ecomobifog.agent.mobile.profiling.upsets import Upsets
from ecomobifog.agent.mobile.profiling.workloads import Workloads
from ecomobifog.common.units import format_quantity
from ecomobifog.results.schema.plans import LinkRecord
from ecomobifog.results.trace import Setting, TaskRun, Transfer
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower

# Resends are rare, so their rate is averaged over about this many frames.
RESEND_FRAMES = 50
EARLY = 0.75  # of a live source's period
CEILING_FRAMES = 1000  # A hot device cools.
# A smaller change in a frame's time is only drift, however large for the node or link that it is on.
PART_THAT_MATTERS, LEAST_THAT_MATTERS_S = 0.15, 0.005


class Lesson(NamedTuple):
    """What one frame showed."""

    kind: Kind
    expected_s: float | None  # the time that the plan should have given a frame of its kind
    changes: list[str]  # in words


class Profile:
    def __init__(self, pipelined: bool, source: str, deadline_s: float) -> None:
        self.work = Workloads()
        self.nodes, self.kinds = self.work.nodes, self.work.kinds
        self.learner = Learner(self.work, PART_THAT_MATTERS * deadline_s)
        self.links: dict[Hop, LinkEstimate] = {}
        self.period_s: float | None = None  # of a live source
        # The model's NF. It outlives a link's loss, which is just what it should remember.
        self.resend_rates: dict[Hop, float] = defaultdict(float)
        self.swings: dict[Hop, Swings] = defaultdict(Swings)  # These outlive it too.
        self._told_bps: dict[Hop, float] = {}  # what the planner last heard of a link that swings
        # The most that a node gave when it was asked for more, and for how many frames that stands.
        self._ceilings: dict[str, tuple[float, int]] = {}
        self._frames = 0
        self._last_sent_s: dict[Hop, float] = {}
        # What got slower. If the plan then leaves it, only a new measurement can show that it recovered.
        self.suspects: set[str | Hop] = set()
        self.slowdowns: dict[str, float] = {}  # how many times slower a node is than it has been
        self.upsets = Upsets()
        self._pipelined, self._source = pipelined, source

    @property
    def unsettled(self) -> bool:
        """Whether the last frame surprised us, and the next ones will tell why."""
        return any(self._streaks())

    def note_ceiling(self, node: str, speed_hz: float) -> None:
        self._ceilings[node] = (speed_hz, self._frames + CEILING_FRAMES)

    def ceiling_hz(self, node: str) -> float | None:
        speed_hz, until = self._ceilings.get(node, (None, 0))
        return speed_hz if self._frames < until else None

    def predict_s(self, plan: AppliedPlan, kind: Kind | None = None) -> float | None:
        """The time of the heavy frame, or of one kind; under PTS, the interval between results.

        None until all of it is profiled.
        """
        loads_s = self.loads_s(plan, kind)
        return None if loads_s is None else max(loads_s, default=0) if self._pipelined else sum(loads_s)

    def predict_mean_s(self, plan: AppliedPlan) -> float:
        return sum(share * (self.predict_s(plan, kind) or 0) for kind, share in self.kinds.shares())

    def loads_s(self, plan: AppliedPlan, kind: Kind | None = None) -> list[float] | None:
        """How long such a frame keeps each node and link busy."""
        kinds, work = [kind] if kind else self.kinds.planned(), self.work
        if not (plan.nodes <= self.nodes.keys() and plan.rates.keys() <= self.links.keys()):
            return None
        load_s: dict[str | Hop, float] = defaultdict(float)
        for step in plan.steps:
            power = plan.offers[step.node].power
            speed_hz = power.effective_hz(plan.speeds[step.node].applied or power.top_hz)
            costs = [work.heavy_cost(step.node, task, kinds) for task in step.tasks]
            for cost in costs:
                load_s[step.node] += cost.time_s(speed_hz)
            if quota := plan.quotas.get(step.node):
                load_s[step.node] -= head_start_s(
                    quota.share * sum(c.cycles for c in costs) / speed_hz, quota
                )
        for hop, names, head_bits in plan.messages:
            if sizes := [bits for name in names if (bits := work.heavy_bits(name, kinds)) is not None]:
                load_s[hop] += self.links[hop].planned_s(head_bits + sum(sizes), _shaped_bps(plan.rates[hop]))
        if self.period_s:
            for hop in plan.rates:
                if hop in load_s:
                    load_s[hop] += _wake_s(plan, hop, self.period_s)
        return list(load_s.values())

    def observe(
        self,
        plan: AppliedPlan,
        runs: Sequence[TaskRun],
        transfers: Sequence[Transfer],
        sample: Sample,
        current: bool,
    ) -> Lesson:
        """Learn from a finished frame, with times on one clock. Its plan may not be `current`."""
        runs = without_head_starts(at_real_speeds(runs, plan.offers), plan)
        matters_s = max(
            PART_THAT_MATTERS * (plan.predicted_s or sum(run.busy_s for run in runs)), LEAST_THAT_MATTERS_S
        )
        size_bits = sizes_in(runs, sample, self._source)
        kind = self._kind_of_sample(sample, runs) or self.learner.sort_frame(
            runs, size_bits, self._s_per_bit(plan), matters_s, sample
        )
        self.kinds.count(kind)
        self.upsets.count_frame()
        expected_s = self.predict_s(plan, kind if kind.planned_for else kind.parent)
        if expected_s and self.kinds.vary:
            expected_s *= max(kind.peak, 1)
        if not current:
            return Lesson(kind, expected_s, [])
        self._frames += 1
        changes = [
            f"{node} may give more speed again"
            for node, (_, until) in self._ceilings.items()
            if until == self._frames
        ]
        changes += self.tell_of(self.learner.follow(kind, runs, size_bits, matters_s))
        return Lesson(kind, expected_s, changes + self._follow_links(plan, transfers, matters_s))

    def observe_beaten(
        self, plan: AppliedPlan, kind: Kind | None, runs: Sequence[TaskRun], transfers: Sequence[Transfer]
    ) -> list[str]:
        """Learn from a try that was too slow to count. Without this, a slow route would never show."""
        matters_s = max(PART_THAT_MATTERS * (plan.predicted_s or 0), LEAST_THAT_MATTERS_S)
        runs = without_head_starts(at_real_speeds(runs, plan.offers), plan)
        jumps = self.learner.follow(kind, runs, {}, matters_s) if kind else []
        return self.tell_of(jumps) + self._follow_links(plan, transfers, matters_s)

    def tell_of(self, jumps: Sequence[Jump]) -> list[str]:
        for node, factor in jumps:
            self._suspect(node, factor)
            self.slowdowns[node] = max(self.slowdowns.get(node, 1), 1) * factor
        return [f"tasks on {node} take {factor:.2g} times as long" for node, factor in jumps]

    def note_resends(self, resends: Mapping[Hop, int]) -> None:
        """TCP's own resends are in the measured throughput already; these are frames that we sent again."""
        for hop, count in resends.items():
            self.resend_rates[hop] += (count - self.resend_rates[hop]) / RESEND_FRAMES

    def link_records(self) -> list[LinkRecord]:
        return [
            LinkRecord(
                sender=a,
                receiver=b,
                capacity_bps=k.capacity_bps,
                rtt_s=k.rtt_s,
                resend_rate=self.resend_rates[a, b],
            )
            for (a, b), k in self.links.items()
        ]

    def settle(self) -> None:
        """A new plan starts with no surprise pending from the old one."""
        for streak in self._streaks():
            streak.clear()
        self._told_bps.clear()

    def _kind_of_sample(self, sample: Sample, runs: Sequence[TaskRun]) -> Kind | None:
        """The first frames were the profiler's samples too. If one is slower now, its node is."""
        if self._frames > 3:
            return None
        value, called = sample[self._source], {run.task for run in runs}
        return next(
            (k for k in self.kinds if k.tasks == called and any(s[self._source] is value for s in k.samples)),
            None,
        )

    def _s_per_bit(self, plan: AppliedPlan) -> dict[str, float]:
        s_per_bit: dict[str, float] = {}
        for hop, names, _ in plan.messages:
            if link := self.links.get(hop):
                for name in names:
                    s_per_bit[name] = s_per_bit.get(name, 0) + 1 / link.rate_bps(_shaped_bps(plan.rates[hop]))
        return s_per_bit

    def _follow_links(self, plan: AppliedPlan, transfers: Sequence[Transfer], matters_s: float) -> list[str]:
        by_hop: dict[Hop, list[Transfer]] = defaultdict(list)
        for transfer in transfers:
            if transfer.outputs:
                by_hop[transfer.sender, transfer.receiver].append(transfer)
        changes = []
        for hop, sent in by_hop.items():
            if (link := self.links.get(hop)) is None or hop not in plan.rates:
                continue
            bits = sum(8 * t.size_bytes for t in sent)
            measured_s = sum(t.received_s - t.sent_s for t in sent)
            # The wait for a radio to wake is planned for apart, and must not pass for the link's delay.
            rested_s = sent[0].sent_s - self._last_sent_s.get(hop, -math.inf)
            self._last_sent_s[hop] = sent[-1].received_s
            awake_s = link.time_s(bits, len(sent), _shaped_bps(plan.rates[hop]))
            measured_s -= min(_wake_s(plan, hop, rested_s), max(measured_s - awake_s, 0))
            # A frame that had queued finds TCP's window still open, which those after a pause will not.
            if link.restarts and measured_s < awake_s and rested_s + awake_s < EARLY * (self.period_s or 0):
                continue
            before_bps = self._told_bps.pop(hop, link.dependable_bps)
            swung = bool(link.swings)
            jump = link.observe(
                bits, len(sent), measured_s, _shaped_bps(plan.rates[hop]), matters_s, sent[-1].received_s
            )
            if jump:
                self.upsets.note(hop)
            if swung or link.swings:  # Its jumps are no news, unless they move the rate that plans count on.
                jump = before_bps / link.dependable_bps
                if 1 / SURPRISE < jump < SURPRISE:
                    self._told_bps[hop], jump = before_bps, None
            if jump:
                changes.append(f"the link {hop[0]} → {hop[1]} {_describe(link, bits / len(sent))}")
                self._suspect(hop, jump)
        return changes

    def _streaks(self) -> list[Streak]:
        return [node.streak for node in self.nodes.values()] + [link.streak for link in self.links.values()]

    def _suspect(self, what: str | Hop, jump: float) -> None:
        (self.suspects.add if jump > 1 else self.suspects.discard)(what)


def _describe(link: LinkEstimate, bits: float) -> str:
    rate = format_quantity(link.dependable_bps, "bit/s")
    if link.swings:
        return f"swings, and can be counted on for {rate}"
    delay_s = link.planned_s(bits, None) - bits / link.dependable_bps  # with TCP's stalls
    return f"now gives {rate} with a delay of {format_quantity(delay_s, 's')}"


def _wake_s(plan: AppliedPlan, hop: Hop, rested_s: float) -> float:
    """What a frame waits on this hop for its radio. Of a link's two directions, only the first waits."""
    power = plan.link_power.get(hop)
    if not isinstance(power, RadioPower) or rested_s <= power.tail_s:
        return 0.0
    first = next(way for way in plan.rates if set(way) == set(hop))
    return power.wake_s if hop == first else 0.0


def _shaped_bps(rate: Setting) -> float | None:
    return None if rate.actuator == "none" else rate.applied
