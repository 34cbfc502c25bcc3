"""What one run is asked to do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.common.errors import InputError
from ecomobifog.policy.interface import Policy
from ecomobifog.policy.simple import MANUAL_TIERS, STOCK
from ecomobifog.tasks.graph import Graph
from ecomobifog.tasks.steps import allows
from ecomobifog.testbed.model import Node, Stream, Testbed
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import BackhaulPower, RadioPower


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    stream: Stream
    frames: int | None = None
    duration_s: float | None = None
    out: Path | None = None
    placement: Mapping[str, str] | None = None
    seed: int = 0
    idle_s: float = 0.0
    conditions: tuple[Condition, ...] = ()
    power_since_unix_s: float | None = None
    history: bool = True  # whether to start with the kinds of frame that earlier runs learned, and keep ours
    warm_up_frames: int = 0  # They run, but before the energy window.
    preview: bool = False  # whether the user lets the app's preview be shown
    hedge: bool = True

    def __post_init__(self) -> None:
        if self.dataflow and self.stream.service == "wps":
            raise InputError("dataflow cannot use WPS; give --service seq, or --scheduling sts or pts")

    @property
    def patient_limit_s(self) -> float:
        """The longest that a step may take. No worker is killed inside the deadline."""
        return max(self.stream.task_timeout_s, self.stream.deadline_s)

    @property
    def pipelined(self) -> bool:
        return self.stream.scheduling == "pts"

    @property
    def dataflow(self) -> bool:
        return self.stream.scheduling == "dataflow"

    @property
    def sequential(self) -> bool:
        return not (self.pipelined or self.dataflow)

    @property
    def stock(self) -> bool:
        return self.stream.strategy == STOCK

    @property
    def tier(self) -> str | None:
        """The only one that the strategy puts tasks on, if it names one."""
        strategy = self.stream.strategy
        named = strategy.removesuffix("-only") if strategy.endswith("-only") else MANUAL_TIERS.get(strategy)
        return "mobile" if self.stock else named


@dataclass(frozen=True, kw_only=True)
class RunSetup:
    """All that stays the same during a run."""

    run: str  # tells this run's messages from an earlier one's
    options: RunOptions
    policy: Policy
    graph: Graph
    testbed: Testbed
    node: Node
    offer: Offer
    radio_power: Callable[[str, str], RadioPower]  # of the link to a server, given its name and tier
    backhaul_power: Callable[[str, str], BackhaulPower]
    live: bool = False  # whether the source gives frames at its own pace

    @property
    def first_counted_frame(self) -> int:
        """The energy window starts with this frame. A live source's first has no period before it."""
        return max(self.options.warm_up_frames, self.live)

    @property
    def needs_clones(self) -> bool:
        """If not, servers are only watched, for their clocks and meters."""
        at_home = (None, self.node.name, "mobile")
        return not self.options.stock or any(task.on not in at_home for task in self.graph.tasks.values())

    def may_use(self, server: str, tier: str) -> bool:
        """A run leaves alone every server that its strategy cannot use, so that its radio sleeps."""
        options = self.options
        if any(task.on and allows(task.on, server, tier) for task in self.graph.tasks.values()):
            return True
        if options.placement and not options.stock:
            return server in options.placement.values()
        return options.tier in (None, tier)
