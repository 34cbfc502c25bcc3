"""Running estimates of one node's task costs and one link's capacity. No I/O.

Each follows small drift slowly, and jumps when several frames in a row disagree with it.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ecomobifog.agent.mobile.profiling import slow_start
from ecomobifog.agent.mobile.profiling.swings import Swings
from ecomobifog.common.median import median
from ecomobifog.results.trace import TaskRun
from ecomobifog.testbed.offer import Offer

DRIFT = 0.1  # the weight of each new frame
# Measured over predicted, or the reverse. The least is for a steady estimate, the most for a noisy one.
SURPRISE, MOST_SURPRISE = 1.35, 2.2
SURPRISE_IN_NOISES = 3
STREAK = 3
BULKY_BITS = 8 * 8192


class Streak:
    """Frames in a row that surprised us the same way. One stall, or one hard frame, is no change."""

    def __init__(self) -> None:
        self._ratios: list[float] = []
        self._noise = 0.0  # the mean size of log(measured / predicted)

    def __bool__(self) -> bool:
        return bool(self._ratios)

    def clear(self) -> None:
        self._ratios = []

    def add(self, measured_s: float, predicted_s: float, matters_s: float) -> float | None:
        """The typical ratio, once the streak is long enough."""
        ratio = max(measured_s, 1e-9) / max(predicted_s, 1e-9)
        surprise = min(max(math.exp(SURPRISE_IN_NOISES * self._noise), SURPRISE), MOST_SURPRISE)
        self._noise += DRIFT / 2 * (min(abs(math.log(ratio)), math.log(surprise)) - self._noise)
        if abs(measured_s - predicted_s) < matters_s or 1 / surprise < ratio < surprise:
            self._ratios = []
        elif self._ratios and (self._ratios[0] > 1) == (ratio > 1):
            self._ratios.append(ratio)
        else:
            self._ratios = [ratio]
        if len(self._ratios) < STREAK:
            return None
        ratios, self._ratios = self._ratios, []
        return median(ratios)


@dataclass
class Cost:
    cycles: float
    fixed_s: float  # waiting, memory and the trip to the worker: the clock does not help these

    def time_s(self, speed_hz: float) -> float:
        return self.fixed_s + self.cycles / speed_hz

    def scale(self, factor: float) -> None:
        self.cycles *= factor
        self.fixed_s *= factor


def at_real_speeds(runs: Sequence[TaskRun], offers: Mapping[str, Offer]) -> list[TaskRun]:
    """A run carries its step's label. Cycles are counted at the speed that was measured for that step."""
    return [
        run._replace(speed_hz=offer.power.effective_hz(run.speed_hz))
        if (offer := offers.get(run.node)) and offer.power.step_w
        else run
        for run in runs
    ]


def costs_from_cpu_time(runs: Sequence[TaskRun]) -> dict[str, Cost]:
    """Where speed is a share of a core, or fixed, exactly the CPU time stretches."""
    busy_s, scaled_s = _means(runs, "busy_s"), _means(runs, "cpu_s")
    share, speed_hz = min(runs[-1].share, 1), runs[-1].speed_hz
    # With several threads the CPU time exceeds the time that passed.
    stretch = 1 / share if share < 1 else min(1, sum(busy_s.values()) / (sum(scaled_s.values()) or 1))
    waits_s = {task: max(busy_s[task] - scaled_s[task] * stretch, 0) for task in busy_s}
    # A quota's pauses fall on whichever task is running, so only the sum of the waits is real.
    waited_s = max(sum(busy_s.values()) - sum(scaled_s.values()) * stretch, 0)
    real = waited_s / (sum(waits_s.values()) or 1)
    return {task: Cost(scaled_s[task] * stretch * speed_hz, waits_s[task] * real) for task in busy_s}


def costs_from_two_speeds(fast: Sequence[TaskRun], slow: Sequence[TaskRun]) -> dict[str, Cost]:
    """Under cpufreq, time spent waiting on memory counts as CPU time but does not follow the clock."""
    fast_hz, slow_hz = fast[-1].speed_hz, slow[-1].speed_hz
    if slow_hz > 0.9 * fast_hz:  # another clone holds the host's frequency up
        return costs_from_cpu_time(fast)
    slow_s, costs = _means(slow, "busy_s"), {}
    for task, fast_s in _means(fast, "busy_s").items():
        cycles = min(
            max((slow_s.get(task, fast_s) - fast_s) / (1 / slow_hz - 1 / fast_hz), 0), fast_s * fast_hz
        )
        costs[task] = Cost(cycles, max(fast_s - cycles / fast_hz, 0))
    return costs


def _means(runs: Sequence[TaskRun], name: str) -> dict[str, float]:
    values = defaultdict(list)
    for run in runs:
        values[run.task].append(getattr(run, name))
    return {task: sum(its) / len(its) for task, its in values.items()}


def mean_costs(samples: Sequence[Mapping[str, Cost]]) -> dict[str, Cost]:
    by_task = {
        task: [costs[task] for costs in samples if task in costs] for costs in samples for task in costs
    }
    return {
        task: Cost(sum(c.cycles for c in its) / len(its), sum(c.fixed_s for c in its) / len(its))
        for task, its in by_task.items()
    }


def drift(costs: Mapping[str, Cost], runs: Sequence[TaskRun]) -> None:
    """Move one node's costs a little towards a frame's."""
    # The sum is shared out by CPU time, which a quota's pauses do not blur.
    weights = [run.cpu_s / min(run.share, 1) + costs[run.task].fixed_s + 1e-7 for run in runs]
    per_weight_s = sum(run.busy_s for run in runs) / sum(weights)
    for run, weight in zip(runs, weights, strict=True):
        cost = costs[run.task]
        cost.scale(1 + DRIFT * (weight * per_weight_s / max(cost.time_s(run.speed_hz), 1e-7) - 1))


class LinkEstimate:
    """One direction of a link. A message takes its bits over the rate, TCP's stalls, and the delay."""

    def __init__(
        self,
        capacity_bps: float,
        rtt_s: float,
        restarts: bool = False,
        swings: Swings | None = None,
        pause_s: float = math.inf,
    ) -> None:
        """`restarts` is whether TCP starts slowly after a pause, and `pause_s` the longest to expect."""
        self.capacity_bps, self.rtt_s = capacity_bps, rtt_s
        self.delay_s = rtt_s / 2  # for each message
        self.streak = Streak()
        self.swings = Swings() if swings is None else swings
        self.bulk_bits: float | None = None  # the last large message
        # The share of a full slow start's stalls that a message meets. Short pauses leave the window open.
        self._coldness = slow_start.coldness_after(pause_s, rtt_s) if restarts else 0.0
        self.restarts, self._unstalled_bps = restarts, capacity_bps

    @property
    def dependable_bps(self) -> float:
        """The most that a plan may count on."""
        return min(self.capacity_bps, self.swings.low_bps)

    def rate_bps(self, shaped_bps: float | None) -> float:
        return min(shaped_bps or self.capacity_bps, self.capacity_bps)

    def time_s(self, bits: float, messages: int, shaped_bps: float | None) -> float:
        """On the link as it is now."""
        return messages * (self._sending_s(bits / messages, self.rate_bps(shaped_bps)) + self.delay_s)

    def planned_s(self, bits: float, shaped_bps: float | None) -> float:
        """The time to allow for one message."""
        return (
            max(self._sending_s(bits, self.rate_bps(shaped_bps)), bits / self.swings.low_bps) + self.delay_s
        )

    def observe(
        self,
        bits: float,
        messages: int,
        measured_s: float,
        shaped_bps: float | None,
        matters_s: float,
        now_s: float = 0.0,
    ) -> float | None:
        """Returns the factor by which the link's times jumped, if they did."""
        predicted_s, waiting_s = self.time_s(bits, messages, shaped_bps), messages * self.delay_s
        moving_s, each_bits = predicted_s - waiting_s, bits / messages
        # Small messages say nothing of the capacity, and our own shaping hides it until it falls.
        large, unshaped = bits > BULKY_BITS, self.rate_bps(shaped_bps) == self.capacity_bps
        stall_s = self._full_stall_s(each_bits, shaped_bps)
        telling = stall_s > 0 or (large and moving_s > waiting_s and unshaped)
        if large:
            self.bulk_bits = each_bits
            hidden = measured_s <= waiting_s or (not unshaped and measured_s < predicted_s + matters_s)
            self.swings.add(
                now_s, bits, self.capacity_bps if hidden else bits / (measured_s - waiting_s), matters_s
            )
        if jump := self.streak.add(measured_s, predicted_s, matters_s):
            if telling or (large and jump > 1):
                least_s = -math.inf if stall_s else jump * predicted_s / 2
                self._fit(each_bits, max(jump * predicted_s - waiting_s, least_s) / messages, shaped_bps)
            else:
                self.delay_s = max(jump * predicted_s - moving_s, 0) / messages
        elif not self.streak and telling:
            drifted_s = moving_s + DRIFT * (max(measured_s - waiting_s, 0) - moving_s)
            self._fit(each_bits, drifted_s / messages, shaped_bps)
        elif not self.streak:
            self.delay_s += DRIFT * (max(measured_s - moving_s, 0) / messages - self.delay_s)
        return jump

    def _sending_s(self, bits: float, rate_bps: float) -> float:
        stall_s = self._coldness and self._coldness * slow_start.stall_s(bits, rate_bps, self.rtt_s)
        return bits / rate_bps + stall_s

    def _full_stall_s(self, bits: float, shaped_bps: float | None) -> float:
        if not self.restarts:
            return 0.0
        return slow_start.stall_s(bits, min(shaped_bps or math.inf, self._unstalled_bps), self.rtt_s)

    def _fit(self, bits: float, sending_s: float, shaped_bps: float | None) -> None:
        """Slow start explains as much of a message's time as it can, and the capacity explains the rest."""
        if not (full_s := self._full_stall_s(bits, shaped_bps)):
            self.capacity_bps = bits / sending_s
            self._unstalled_bps = max(self._unstalled_bps, self.capacity_bps)
            return
        stalled_s = sending_s - bits / min(shaped_bps or math.inf, self._unstalled_bps)
        self._coldness = min(max(stalled_s / full_s, 0), 1)
        if stalled_s < 0 and sending_s > self.delay_s:
            self._unstalled_bps = max(self._unstalled_bps, bits / sending_s)
        elif stalled_s < 0:  # The delay is most of its time, and so the likelier to be wrong.
            self.delay_s = max(self.delay_s + stalled_s, 0)
        slowed = stalled_s > full_s
        self.capacity_bps = (
            slow_start.rate_for_bps(bits, sending_s, self.rtt_s) if slowed else self._unstalled_bps
        )
