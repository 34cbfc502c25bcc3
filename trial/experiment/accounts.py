"""One run of a trial, without its warm-up: its energy, its frames, and what may have spoilt it."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ecomobifog.policy.loading import policy_file
from ecomobifog.policy.simple import UNPLANNED
from ecomobifog.results.accounts import EnergyAccount, Flag, account_energy
from ecomobifog.results.power_log import PowerLog
from ecomobifog.results.reader import FrameRow, Recorded
from ecomobifog.results.schema.events import ConditionEvent, NodeEvent, PlanEvent
from ecomobifog.trial.experiment.design import STRATEGY_TIERS, Method, Slot

# A silent outage may be noticed only after the script has ended it.
NOTICED_WITHIN_S = 5.0
COUNTS = ("in", "done", "late", "dropped", "failed", "retried", "fallback", "infeasible")


@dataclass(frozen=True, kw_only=True)
class Account(EnergyAccount):
    slot: Slot
    counts: Counter[str]
    predicted_time_s: float | None
    median_time_s: float | None
    p95_time_s: float | None
    flags: list[Flag]  # with the meters'

    def describe_flags(self) -> str:
        return "; ".join(map(str, self.flags))


def account(slot: Slot, run: Recorded, power: PowerLog, method: Method | None) -> Account:
    """`method` is None for a run that was no part of a trial."""
    every, warm_up_frames = run.frames(), method.warm_up_frames if method else run.summary.warm_up_frames
    frames = [frame for frame in every if frame.number >= warm_up_frames]
    done = [frame for frame in frames if frame.status == "done"]
    energy, counts = account_energy(run, every, power, warm_up_frames), _count(frames, run, slot.strategy)
    times_s = sorted(frame.time_s for frame in done if frame.time_s is not None)
    predictions_s = [frame.predicted_s for frame in done if frame.predicted_s]
    return Account(
        **vars(energy),
        slot=slot,
        counts=counts,
        predicted_time_s=statistics.median(predictions_s) if predictions_s else None,
        median_time_s=statistics.median(times_s) if times_s else None,
        p95_time_s=times_s[int(0.95 * len(times_s))] if times_s else None,
        flags=list(dict.fromkeys([*_run_flags(run, counts, method), *_node_flags(run), *energy.meter_flags])),
    )


def _count(frames: Sequence[FrameRow], run: Recorded, strategy: str) -> Counter[str]:
    counts, plans = Counter(frame.status for frame in frames), run.plans()
    counts["in"] = len(frames)
    for frame in frames:
        counts["late"] += frame.late
        counts["retried"] += frame.tries > 1
        if frame.plan in plans:
            counts["fallback"] += _is_fallback(plans[frame.plan], run, strategy)
            counts["infeasible"] += plans[frame.plan].feasible is False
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
    if run.summary.interrupted:
        yield Flag("", "stopped early")
    elif method and _input_ended_early(run, counts["in"], method):
        yield Flag("", "the input ended early")


def _node_flags(run: Recorded) -> Iterator[Flag]:
    excused_until_s: dict[str, float] = defaultdict(lambda: -math.inf)
    for event in run.events():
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
