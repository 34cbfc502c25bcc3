"""What a mobile adds to its status, under `news`, for the live page. Times count from the run's start."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ecomobifog.common.typed import renamed
from ecomobifog.results.schema.summary import GraphRecord

# Holds a `TrialNews` as JSON, for a run that is part of a trial.
TRIAL_VARIABLE = "ECOMOBIFOG_TRIAL"
MAX_PREVIEW_BYTES = 12_000


class FrameTime(NamedTuple):
    frame: int
    end_s: float
    time_s: float  # what the deadline bounds


class NodeUse(NamedTuple):
    """One node's part in the last frame."""

    node: str
    busy_s: float
    speed_hz: float | None  # the cycles that its tasks got, over the time that they took


class LinkUse(NamedTuple):
    """What one direction of a link carried of the last frame."""

    sender: str
    receiver: str
    size_bytes: int
    took_s: float


@dataclass(frozen=True, kw_only=True)
class NewsEvent:
    """A new plan with its cause, or an event that may lead to one."""

    number: int
    time_s: float
    kind: str  # as in events.jsonl
    text: str
    plan: int | None = None
    tasks: dict[str, int] = field(default_factory=dict)  # how many the plan puts on each node


@dataclass(frozen=True, kw_only=True)
class TrialNews:
    name: str
    runs: int
    runs_done: int
    doing: str
    left_s: float | None
    flags: list[str]  # the latest
    flag_count: int
    measuring: bool  # a run on real devices is under way, so this host must be left alone


@dataclass(frozen=True, kw_only=True)
class RunContext:
    """What seldom changes, and so is seldom sent."""

    graph: GraphRecord
    strategy: str
    events: list[NewsEvent] = field(metadata=renamed("happenings"))
    limits_bps: dict[str, float]  # on the link to each server that a condition limits; 0 if it is cut
    trial: TrialNews | None


@dataclass(frozen=True, kw_only=True)
class PreviewNews:
    """A picture has no text, and is the notice's blob."""

    task: str
    frame: int
    text: str | None


@dataclass(frozen=True, kw_only=True)
class News:
    run: str
    time_s: float
    frames: list[FrameTime]  # the latest of those that finished since the last notice
    frames_hedged: int
    nodes: list[NodeUse]
    links: list[LinkUse]
    energy_modelled_j: dict[str, float]  # each node's total over the energy window so far
    window_s: float
    context: RunContext | None = field(default=None, metadata=renamed("backdrop"))
    preview: PreviewNews | None = None
    ended: bool = False
