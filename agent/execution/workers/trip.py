"""One job's trip to a worker and back: where its values lie, its boost, and the time that it is charged."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping, Sequence

from ecomobifog.agent.hardware.actuators.processor import AppliedSpeed
from ecomobifog.agent.process.arena import SMALLEST_SHARED_BYTES, Arena, Place
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.results.trace import TaskRun, with_boost


class Trip:
    """Large values go in the arena, and the rest in the messages. It holds its part while it exists."""

    def __init__(
        self,
        arena: Arena,
        inputs: Sequence[str],
        values: Mapping[str, Blob],
        keeps: Sequence[str],
        large_bytes: dict[str, int],
    ) -> None:
        """`large_bytes` is the room to lend to each task that has had a large result. This adds to it."""
        self.started_s = time.monotonic()
        self.names: list[str] = []
        self.blobs: list[Blob] = []
        self.shared: dict[str, Place] = {}
        self.rooms: dict[str, Place] = {}
        self._keeps, self._large_bytes = keeps, large_bytes
        self._held: dict[str, memoryview] = {}
        for name in inputs:
            if (value := values.get(name)) is not None:
                if len(value) >= SMALLEST_SHARED_BYTES and (shared := arena.share(value)):
                    self.shared[name], self._held[name] = shared
                    value = b""
                self.names.append(name)
                self.blobs.append(value)
        for name in keeps:
            if (
                name in large_bytes
                and (room := arena.lend(large_bytes[name]))
                and (at := arena.place_of(room))
            ):
                self.rooms[name], self._held[name] = at, room

    def outputs(self, blobs: Sequence[Blob], shared_bytes: Mapping[str, int]) -> dict[str, Blob]:
        outputs = dict(zip(self._keeps, blobs, strict=True))
        for name, value in outputs.items():
            if name in shared_bytes:
                outputs[name] = self._held[name][: shared_bytes[name]]
            elif len(value) >= SMALLEST_SHARED_BYTES:
                # Pages that are never written cost nothing, so the next one may well be larger.
                self._large_bytes[name] = len(value) * 3 // 2
        return outputs


class Boost:
    """Rescues a long step: its node raises the clock by its own timer, and lowers it afterwards."""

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


def without_queueing(
    runs: list[TaskRun], queued_s: float, under_quota: bool, cores: int = 1
) -> list[TaskRun]:
    """A clone is not charged for the time that it waits while other workers have the cores.

    Otherwise two mobiles would pay for one busy core, and each would take its tasks to have grown.
    Some kernels count a quota's pauses as queueing. Those are the clone's own speed, so they stay.
    """
    computing_s = [run.cpu_s / min(run.share, 1) / cores for run in runs]
    if under_quota:
        queued_s -= sum(computing_s) - sum(run.cpu_s for run in runs) / cores
    idle_s = [max(run.busy_s - its_s, 0) for run, its_s in zip(runs, computing_s, strict=True)]
    if queued_s <= 0 or not any(idle_s):
        return runs
    part = min(queued_s / sum(idle_s), 1)
    return [run._replace(busy_s=run.busy_s - part * its_s) for run, its_s in zip(runs, idle_s, strict=True)]
