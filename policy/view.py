"""What a policy is shown of the testbed, and what it may ask of the runtime."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ecomobifog import solver
from ecomobifog.common.typed import KnobSetting, Plain
from ecomobifog.policy.interface import Route
from ecomobifog.policy.profile import Profile
from ecomobifog.tasks.graph import Graph, KnobValue
from ecomobifog.testbed.model import Hop, Stream
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import BackhaulPower, RadioPower

if TYPE_CHECKING:
    from ecomobifog.solver import Problem


def longest_wait_s(deadline_s: float, period_s: float) -> float:
    """How long a live source's frame is kept while the stream is busy with earlier ones."""
    return max(deadline_s, 2 * period_s)


@dataclass(frozen=True, kw_only=True)
class NodeView(Offer):
    """A node in reach. `steps_hz` are the speeds that it offers now."""

    tasks: frozenset[str]  # those that may run there
    boosts: bool = True  # not under WPS, on a crowded server, or on one before 0.2.0
    crowded: bool = False  # other mobiles use it too
    urgent_steps_hz: tuple[float, ...] = ()  # what a crowded server gives only to save a deadline


class LinkView(NamedTuple):
    """One direction of a link in reach."""

    power: RadioPower | BackhaulPower
    cap_bps: float | None
    radio: str | None = None  # of the mobile; links may share one
    shapeable: bool = False


class Proposal(NamedTuple):
    """An answer of the solver."""

    route: Route
    optimal: bool


class Keep(NamedTuple):
    routes: tuple[Route, ...]


class Remeasure(NamedTuple):
    what: str | Hop


class Compare(NamedTuple):
    """Run the newest frame again outside the stream, on this route: as the reference, and at each setting."""

    route: Route
    settings: tuple[KnobSetting, ...]


class Solve(NamedTuple):
    problem: Plain
    strategy: str
    placement: Mapping[str, str] | None  # also the best speeds and rates for this one
    search: bool
    then: Callable[[list[Proposal], str], None]  # gets the answers, the search's first, and who solved


class TestbedView:
    """The runtime keeps it up to date. A policy changes none of it."""

    __test__ = False  # pytest collects any class whose name starts with "Test"

    def __init__(self, mobile: str, graph: Graph, stream: Stream, seed: int) -> None:
        self.mobile, self.tasks, self.seed = mobile, tuple(graph.tasks), seed
        self.deadline_s, self.on_time = stream.deadline_s, stream.on_time
        self.period_s: float | None = None  # of a live source
        self.nodes: Mapping[str, NodeView] = {}
        self.profile = Profile(graph)
        self.quality = stream.quality  # the floor, if there is one
        # The values that a route may give each knob, best first. One that the user has fixed has one.
        self.knobs: Mapping[str, tuple[KnobValue, ...]] = graph.knobs
        # The rest is for the built-in strategies.
        self.graph, self.stream = graph, stream
        self.links: Mapping[Hop, LinkView] = {}
        self.state_homes: Mapping[str, str] = {}  # the node of each task whose state is alive
        self.requests: list[Keep | Remeasure | Compare | Solve] = []
        self.is_ready: Callable[[Route], bool] = lambda route: False

    @property
    def best_setting(self) -> KnobSetting:
        """The reference, but for the knobs that the user has fixed."""
        return self.setting_of({})

    def setting_of(self, knobs: Mapping[str, KnobValue]) -> KnobSetting:
        """A knob that is left out has the best value that the user allows."""
        return self.graph.setting_of({name: its[0] for name, its in self.knobs.items()} | dict(knobs))

    def problem(self) -> "Problem":
        """For `ecomobifog.solver`: the mean frame of the profile, with the deadline on its slow frames."""
        from ecomobifog.policy.problem import build_problem  # only now, since it needs NumPy
        from ecomobifog.policy.sample import FrameSample

        return solver.problem_from_dict(build_problem(FrameSample(self), self.nodes, self.state_homes))

    def keep(self, routes: Iterable[Route]) -> None:
        """Install these now, so that no frame waits for them, and let go of all others."""
        self.requests.append(Keep(tuple(routes)))

    def measure(self, what: str | Hop) -> None:
        """Profile a node again, or probe a link. `plan` hears when that is done. It costs energy."""
        self.requests.append(Remeasure(what))
