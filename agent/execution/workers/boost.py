"""Rescue a step that runs long: its node raises the clock by its own timer, and lowers it afterwards."""

import asyncio
import math
import time
from collections.abc import Callable

from ecomobifog.agent.hardware.actuators.processor import AppliedSpeed
from ecomobifog.results.trace import TaskRun, with_boost


class Boost:
    def __init__(
        self,
        after_s: float,
        applied: AppliedSpeed,
        top_hz: float,
        set_speed: Callable[[float | None], object],
    ) -> None:
        self._after_s, self._applied, self._top_hz, self._set_speed = after_s, applied, top_hz, set_speed
        self._top_share = (
            1.0 if applied.actuator == "cpufreq" else applied.share * top_hz / applied.applied_hz
        )
        self._at_s = math.inf
        self._timer = None
        # A worker that emulates a slow device by waiting keeps this time itself.
        self.for_worker = (after_s, self._top_share) if applied.actuator == "wait" else None
        if applied.actuator in ("cpufreq", "cgroup") and applied.applied_hz < top_hz:
            self._timer = asyncio.get_running_loop().call_later(after_s, self._raise)

    def end(self) -> None:
        if self._at_s < math.inf:  # At once, so that the next step's own speed is set after this.
            self._set_speed(self._applied.asked_hz)
        elif self._timer:
            self._timer.cancel()

    def mean_speeds(self, runs: list[TaskRun]) -> list[TaskRun]:
        at_s = runs[0].start_s + self._after_s if self.for_worker and runs else self._at_s
        return (
            [with_boost(run, at_s, self._top_hz, self._top_share) for run in runs]
            if at_s < math.inf
            else runs
        )

    def _raise(self) -> None:
        self._at_s = time.monotonic()
        self._set_speed(self._top_hz)
