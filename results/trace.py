"""What is measured along a frame's way."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ecomobifog.common.typed import KnobSetting


class TaskRun(NamedTuple):
    """One run of a task. Times are on that node's monotonic clock."""

    node: str
    task: str
    start_s: float
    wall_s: float
    cpu_s: float
    busy_s: float  # its part of the time that the step held the clone, the trip to the worker included
    output_bytes: int
    speed_hz: float  # its mean over time, if the clock was boosted meanwhile
    share: float  # of a core, for each thread; likewise

    @property
    def cores(self) -> float:
        """How many were in use on average. A task that waited used less than one."""
        return self.cpu_s / min(self.share, 1) / self.busy_s if self.busy_s > 0 else 0.0


class SettingRun(NamedTuple):
    """One frame's pass through the app at one setting of its knobs."""

    setting: KnobSetting
    runs: Sequence[TaskRun]
    quality: float | None  # its agreement with the reference, or None if a task failed
    error: str = ""


class KnobComparison(NamedTuple):
    """One frame, run again outside the stream as the reference and at other settings."""

    frame: int
    reference: Sequence[TaskRun]
    others: Sequence[SettingRun]


class Transfer(NamedTuple):
    """One message with data. Each end stamps it with its own clock."""

    sender: str
    receiver: str
    outputs: int
    size_bytes: int  # with its head
    sent_s: float
    received_s: float


class Setting(NamedTuple):
    """A speed in Hz or a rate in bit/s. None is the device's default."""

    planned: float | None
    applied: float | None
    actuator: str
    note: str


def data_head_bits(task_runs: int, transfers: int) -> int:
    """About what a data message holds beside its values: its ticket, and the frame's trace so far.

    For small values on a link that is slowed down, this is most of the time that the message takes.
    """
    return 8 * (143 + 75 * task_runs + 45 * transfers)


def boosted(at_speed: Callable[[float], float], run: TaskRun, set_hz: float | None, top_hz: float) -> float:
    """The mean of what depends on the speed, over a run that may have gone from `set_hz` to the top."""
    if set_hz is None or not set_hz < run.speed_hz < top_hz:
        return at_speed(run.speed_hz)
    at_top = (run.speed_hz - set_hz) / (top_hz - set_hz)
    return (1 - at_top) * at_speed(set_hz) + at_top * at_speed(top_hz)


def with_boost(run: TaskRun, at_s: float, top_hz: float, top_share: float) -> TaskRun:
    """With its mean speed and share, if the clock was at the top from `at_s`."""
    at_top = min(max((run.start_s + run.wall_s - at_s) / (run.wall_s or 1), 0), 1)
    speed_hz = top_hz if at_top == 1 else run.speed_hz + at_top * (top_hz - run.speed_hz)
    return run._replace(speed_hz=speed_hz, share=run.share + at_top * (top_share - run.share))
