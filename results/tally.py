"""A run's totals, in memory that does not grow with its length."""

import operator
import random
from array import array
from collections import Counter, defaultdict, deque

from ecomobifog.common.median import median
from ecomobifog.results.accountant import Charge
from ecomobifog.results.agreement import AgreementTally
from ecomobifog.results.energy import total_j
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.summary import FrameCounts, PartRecord, Totals
from ecomobifog.results.trace import KnobComparison
from ecomobifog.results.traffic import RadioUse
from ecomobifog.results.window import EnergyWindow

KEPT_VALUES, KEPT_PER_KIND = 20_000, 1000
MOST_KINDS = 100
RECENT_FRAMES = 32


class Reservoir:
    """Every value up to a limit, and an even sample of them beyond it."""

    def __init__(self, most: int = KEPT_VALUES) -> None:
        self._most = most
        self._values, self._seen, self._random = array("d"), 0, random.Random(0)

    def add(self, value: float | None) -> None:
        if value is None:
            return
        self._seen += 1
        if len(self._values) < self._most:
            self._values.append(value)
        elif (slot := self._random.randrange(self._seen)) < self._most:
            self._values[slot] = value

    def median(self) -> float | None:
        return median(self._values) if self._values else None

    def quantile(self, fraction: float) -> float | None:
        return sorted(self._values)[int(fraction * len(self._values))] if self._values else None


class KindTally:
    def __init__(self) -> None:
        self.done = self.late = 0
        self.times_s = Reservoir(KEPT_PER_KIND)


class Tally:
    def __init__(self, live: bool = False, warm_up_frames: int = 0) -> None:
        self.live, self.window = live, EnergyWindow(live, warm_up_frames)
        self.counts: Counter[str] = Counter()
        self.kinds: dict[int, KindTally] = {}
        self.agreement, self._warm_up_frames = AgreementTally(), warm_up_frames
        self.first_start_s: float | None = None
        # Each finished frame's number, end and judged time.
        self.recent: deque[tuple[int, float | None, float | None]] = deque(maxlen=RECENT_FRAMES)
        self._last_charge: Charge | None = None
        self._judged, self._latency, self._predicted = Reservoir(), Reservoir(), Reservoir()

    def add(self, outcome: Outcome, charge: Charge) -> None:
        self.counts[outcome.status] += 1
        self.counts["late"] += outcome.late
        self.counts["retried"] += outcome.tries > 1
        self.counts["hedged"] += outcome.hedged
        self.counts["fallback"] += bool(outcome.plan and outcome.plan.fallback)
        self.first_start_s = self.first_start_s or outcome.start_s
        done = outcome.status == "done"
        self.window.add(outcome.frame, done, outcome.start_s, outcome.end_s)
        if done:
            self._judged.add(outcome.judged_s)
            self._latency.add(outcome.time_s)
            self._add_to_kind(outcome)
            self._predicted.add(outcome.predicted_s)
            self.recent.append((outcome.frame, outcome.end_s, outcome.judged_s))
            self._last_charge = charge
            if outcome.plan and outcome.frame >= self._warm_up_frames:
                self.agreement.add_frame(outcome.plan.setting)
        if outcome.frame >= self.window.first_frame:
            sums = self.window.sums
            sums.agent_j += charge.agent_j or 0
            for part in charge.parts:
                sums.parts_j[part.node, part.part] += part.idle_j + part.dynamic_j
            for name, use in charge.radios.items():
                sums.radios[name] = RadioUse._make(map(operator.add, sums.radios[name], use))

    def compared(self, comparison: KnobComparison) -> None:
        """As soon as it is made. It may come from another thread than the frames."""
        self.agreement.add_comparison(comparison)

    def _add_to_kind(self, outcome: Outcome) -> None:
        if outcome.kind is not None and (outcome.kind in self.kinds or len(self.kinds) < MOST_KINDS):
            kind = self.kinds.get(outcome.kind) or self.kinds.setdefault(outcome.kind, KindTally())
            kind.done, kind.late = kind.done + 1, kind.late + outcome.late
            kind.times_s.add(outcome.judged_s)

    @property
    def last_judged_s(self) -> float | None:
        return self.recent[-1][2] if self.recent else None

    @property
    def last_energy_j(self) -> float | None:
        return total_j(self._last_charge.parts) if self._last_charge else None

    def energy_by_node_j(self) -> dict[str, float]:
        totals_j: dict[str, float] = defaultdict(float)
        for (node, _), joules in dict(self.window.sums.parts_j).items():
            totals_j[node] += joules
        return totals_j

    def mean_power_w(self, mobile: str, frame_j: float | None = None) -> float | None:
        """Of this energy per finished frame, or else modelled, with the agent's own process."""
        start_s, end_s = self.window.bounds_s()
        if not self.window.finished or end_s == start_s:
            return None
        modelled_j = self.energy_by_node_j()[mobile] + self.window.sums.agent_j
        return (modelled_j if frame_j is None else frame_j * self.window.finished) / (end_s - start_s)

    def frames(self) -> FrameCounts:
        return FrameCounts.of(self.counts)

    def totals(self) -> Totals:
        parts_j, finished = dict(self.window.sums.parts_j), self.window.finished
        return Totals(
            **vars(self.frames()),
            predicted_time_s=self._predicted.median(),
            median_time_s=self._judged.median(),
            p95_time_s=self._judged.quantile(0.95),
            median_latency_s=self._latency.median(),
            energy_j=sum(parts_j.values()) / finished if parts_j and finished else None,
            energy_parts=self.energy_parts(),
        )

    def energy_parts(self) -> list[PartRecord]:
        return [
            PartRecord(node=node, part=part, energy_modelled_j=joules / finished)
            for (node, part), joules in dict(self.window.sums.parts_j).items()
            if (finished := self.window.finished)
        ]
