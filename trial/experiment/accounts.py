"""One run of a trial, without its warm-up: its energy, its frames, and what may have spoilt it."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ecomobifog.policy.loading import policy_file
from ecomobifog.policy.simple import UNPLANNED
from ecomobifog.results.accounts import SHARE, Basis, Flag, FrameEnergy, account_energy, add_frame
from ecomobifog.results.power_log import PowerLog
from ecomobifog.results.reader import FrameRow, Recorded
from ecomobifog.results.schema.events import STALLS, ConditionEvent, NodeEvent, PlanEvent
from ecomobifog.results.window import EnergyWindow
from ecomobifog.trial.experiment.design import STRATEGY_TIERS, Method, Slot

# A silent outage may be noticed only after the script has ended it.
NOTICED_WITHIN_S = 5.0
COUNTS = ("in", "done", "late", "dropped", "failed", "retried", "fallback", "infeasible")
SHOWN_FRAMES = 1500

_Fate = tuple[str, bool, bool, int | None]  # a frame's status, whether it was late, whether retried, its plan


class Outline:
    """Enough of a run's frames to draw it: all of them, unless the run is long.

    Then, of every `stride` frames, it keeps the first of each fate, and each that is slower than those
    before it. A frame that is kept carries the energy of those left out since the last one.
    """

    def __init__(self, frames_in: int) -> None:
        self.stride = frames_in // SHOWN_FRAMES + 1
        self.frames: list[FrameRow] = []
        self._slowest_s: dict[tuple[str, bool], float] = {}
        self._energy_j = self._mobile_j = 0.0

    def add(self, frame: FrameRow) -> None:
        if self.stride == 1 or not frame.number % self.stride:
            self._slowest_s.clear()
        self._energy_j += frame.energy_j or 0
        self._mobile_j += frame.mobile_energy_j or 0
        if (time_s := frame.time_s or 0) > self._slowest_s.get(fate := (frame.status, frame.late), -1):
            self._slowest_s[fate] = time_s
            if frame.energy_j is not None and self.stride > 1:
                frame = frame._replace(energy_j=self._energy_j, mobile_energy_j=self._mobile_j)
                self._energy_j = self._mobile_j = 0.0
            self.frames.append(frame)


@dataclass(frozen=True, kw_only=True)
class Account:
    slot: Slot
    run: Recorded
    start_s: float  # of the energy window
    end_s: float
    energy: dict[tuple[str, Basis], FrameEnergy]
    counts: Counter[str]
    predicted_time_s: float | None
    median_time_s: float | None
    p95_time_s: float | None
    flags: list[Flag]  # with the meters'
    outline: Outline
    frames_per_s: float  # finished, over the energy window

    def total(self, basis: Basis, nodes: Sequence[str]) -> FrameEnergy:
        """Only figures of one basis are ever summed. A server that a run never met has no share in it."""
        absent = FrameEnergy(0.0, 0.0) if basis == SHARE else FrameEnergy(None, None)
        parts = [self.energy.get((node, basis), absent) for node in nodes]
        return FrameEnergy(_sum([p.gross_j for p in parts]), _sum([p.above_idle_j for p in parts]))

    def describe_flags(self) -> str:
        return "; ".join(map(str, self.flags))


def account(slot: Slot, run: Recorded, power: PowerLog, method: Method | None) -> Account:
    """`method` is None for a run that was no part of a trial."""
    warm_up_frames = method.warm_up_frames if method else run.summary.warm_up_frames
    window = EnergyWindow(run.summary.live, warm_up_frames, run.summary.first_start_s)
    outline = Outline(run.summary.frames_in)
    alike: Counter[_Fate] = Counter()
    times_s, predictions_s = array("d"), array("d")
    for frame in run.frames():
        add_frame(window, frame)
        outline.add(frame)
        if frame.number >= warm_up_frames:
            alike[frame.status, frame.late, frame.tries > 1, frame.plan] += 1
            if frame.status == "done" and frame.time_s is not None:
                times_s.append(frame.time_s)
            if frame.status == "done" and frame.predicted_s:
                predictions_s.append(frame.predicted_s)
    energy, meter_flags = account_energy(run, window, power)
    (start_s, end_s), counts = window.bounds_s(), _count(alike, run, slot.strategy)
    return Account(
        slot=slot,
        run=run,
        start_s=start_s,
        end_s=end_s,
        energy=energy,
        counts=counts,
        predicted_time_s=float(np.median(predictions_s)) if predictions_s else None,
        median_time_s=float(np.median(times_s)) if times_s else None,
        p95_time_s=float(np.sort(times_s)[int(0.95 * len(times_s))]) if times_s else None,
        flags=list(dict.fromkeys([*_run_flags(run, counts, method), *_node_flags(run), *meter_flags])),
        outline=outline,
        frames_per_s=window.finished / (end_s - start_s or math.inf),
    )


def _sum(values: Sequence[float | None]) -> float | None:
    return None if None in values else float(sum(filter(None, values)))


def _count(alike: Counter[_Fate], run: Recorded, strategy: str) -> Counter[str]:
    counts, plans = Counter({"in": alike.total()}), run.plans()
    for (status, late, retried, plan), frames in alike.items():
        counts[status] += frames
        counts["late"] += frames * late
        counts["retried"] += frames * retried
        if plan in plans:
            counts["fallback"] += frames * _is_fallback(plans[plan], run, strategy)
            counts["infeasible"] += frames * (plans[plan].feasible is False)
    return counts


def _is_fallback(plan: PlanEvent, run: Recorded, strategy: str) -> bool:
    """Whether the plan is not the strategy's own. Only the first plan of a fallback says so itself."""
    tiers = {run.nodes[node].tier for node in plan.placement.values()}
    elsewhere = strategy in STRATEGY_TIERS and STRATEGY_TIERS[strategy] not in tiers
    planned = strategy not in UNPLANNED and not policy_file(strategy)
    unsolved = planned and plan.feasible is None and not plan.is_backup
    return elsewhere or unsolved or plan.fallback


def _input_ended_early(run: Recorded, frames: int, method: Method) -> bool:
    if not method.duration_s:
        return frames < (method.frames or 0)
    # A slow live source may give its last frame a whole period before the time is up.
    lasted_s = (run.end_s - (run.summary.stream_start_s or 0)) * (1 + 1 / max(frames - 1, 1))
    return lasted_s < 0.9 * method.duration_s


def _run_flags(run: Recorded, counts: Counter[str], method: Method | None) -> Iterator[Flag]:
    if not counts["done"]:
        yield Flag("", "no frame finished")
    if run.summary.policy_errors:
        yield Flag("", "its policy failed")
    if run.summary.cut_off:
        yield Flag("", "cut off")
    elif run.summary.interrupted:
        yield Flag("", "stopped early")
    elif method and _input_ended_early(run, counts["in"], method):
        yield Flag("", "the input ended early")


def _node_flags(run: Recorded) -> Iterator[Flag]:
    excused_until_s: dict[str, float] = defaultdict(lambda: -math.inf)
    for event in run.events():
        if event.kind in STALLS:
            yield Flag("", STALLS[event.kind])
        if not isinstance(event, NodeEvent):
            continue
        if isinstance(event, ConditionEvent):
            back_s = min(excused_until_s[event.node], event.time_s + NOTICED_WITHIN_S)
            excused_until_s[event.node] = back_s if event.state == "on" else math.inf
        elif event.kind == "throttled":
            yield Flag(event.node, "throttled")
        elif event.kind == "beyond-calibration":
            yield Flag(event.node, "a link ran beyond its calibration")
        elif event.kind in ("server-lost", "server-unusable") and event.time_s > excused_until_s[event.node]:
            yield Flag(event.node, "away, not by the script")
