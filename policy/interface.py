"""What a policy is: the calls that it gets, and the routes that it gives."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from ecomobifog.common.typed import Plain
from ecomobifog.results.schema.plans import DecisionRecord
from ecomobifog.tasks.graph import KnobValue
from ecomobifog.testbed.model import Hop

if TYPE_CHECKING:
    from ecomobifog.policy.view import TestbedView

TABLES = ("placement", "speeds_hz", "rates_bps", "boost_after_s", "cores", "workers", "knobs")


class Frame(NamedTuple):
    """What is known of a frame before it starts."""

    number: int
    size_bytes: int


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """What a built-in strategy knows of its route, for the records and the runtime's timers."""

    cause: str = ""
    note: str = ""
    time_s: float | None = None  # of the median frame
    remote_s: float | None = None  # of the median frame among those that reach a server
    longest_s: float | None = None  # of the heaviest frame; unknown while some task has never run
    energy_j: float | None = None  # modelled, and weighted by the objective
    margin: float = 1.0
    feasible: bool | None = None
    optimal: bool = False
    solved_on: str | None = None
    urgent: bool = False  # it needs more of a crowded server than that offers, to keep the deadline
    decision: DecisionRecord | None = None
    problem: Plain | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Route:
    """Where a frame's tasks run, and how fast. A task that is left out stays on the mobile."""

    placement: Mapping[str, str]
    speeds_hz: Mapping[str, float] = field(default_factory=dict)  # a node left out keeps its governor
    rates_bps: Mapping[Hop, float] = field(default_factory=dict)  # a link left out is not slowed
    # A node that has computed for this long at a stretch raises its clock to the top, by its own timer.
    boost_after_s: Mapping[str, float] = field(default_factory=dict)
    # The frame also starts on this route after `second_after_s`, or sooner if a server falls silent.
    second: "Route | None" = None
    second_after_s: float | None = None
    moves_states: bool = False  # whether an @app.state may leave its node, and so start afresh
    fallback: bool = False  # it stands in for what was asked, and its frames are counted so
    forecast: Forecast = field(default=Forecast(), repr=False)
    # By node, the threads that a task may use, and under dataflow the most steps that run at once.
    # A node that is left out has as many of each as it has cores.
    cores: Mapping[str, int] = field(default_factory=dict, kw_only=True)
    workers: Mapping[str, int] = field(default_factory=dict, kw_only=True)
    # A knob that is left out has the first of the values that `testbed.knobs` gives it.
    knobs: Mapping[str, KnobValue] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        for name in TABLES:
            if not isinstance(table := getattr(self, name), Mapping):
                raise TypeError(f"a route's {name} must be a dict, not {type(table).__name__}")
            vars(self)[name] = dict(table)
        caller = sys._getframe(2)
        if caller.f_globals.get("__name__") == "dataclasses" and caller.f_back:  # by way of `replace`
            caller = caller.f_back
        vars(self)["_origin"] = caller.f_code.co_filename, caller.f_lineno

    @property
    def origin(self) -> str:
        """The line that made it."""
        path, line = vars(self)["_origin"]
        return f"{path.rpartition('/')[2]}, line {line}"

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for routes that need the same of the nodes."""
        return (*(frozenset(getattr(self, name).items()) for name in TABLES), self.fallback)


@dataclass(frozen=True, kw_only=True)
class Result:
    """What became of a frame. What was not measured is None, or empty."""

    number: int
    status: str  # done, failed or dropped
    on_time: bool
    route: Route | None = None  # of the attempt that finished, or else of the last
    time_s: float | None = None
    task_times_s: Mapping[str, float] = field(default_factory=dict)  # of the tasks that were called
    sizes_bytes: Mapping[str, int] = field(default_factory=dict)  # of the frame, and of each task's result
    energy_j: float | None = None  # modelled, on all nodes
    energy_by_node_j: Mapping[str, float] = field(default_factory=dict)


class Policy:
    """All calls come from one thread, which also carries the frames, so they should be quick."""

    profiles = True  # whether the nodes and links are measured before the first frame

    def route(self, frame: Frame, testbed: "TestbedView") -> Route:
        """Before each frame, and again if it has to be run again."""
        raise NotImplementedError(f"{type(self).__name__} has no route(self, frame, testbed) method")

    def observe(self, result: Result) -> None:
        """After each frame, in order."""

    def plan(self, testbed: "TestbedView", news: str | None) -> None:
        """Between frames, outside their time; and with `news` when nodes or measurements have changed."""
