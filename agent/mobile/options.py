"""What one run is asked to do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ecomobifog.agent.execution.steps import allows
from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.tasks.graph import Graph
from ecomobifog.testbed.model import Node, Stream, Testbed
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import BackhaulPower, RadioPower

STOCK = "stock"  # the unmodified device: all local, the stock governor, no shaping
# Offloading as it is done by hand: all on one server of this tier, and otherwise as STOCK.
MANUAL_TIERS = {"manual": "fog", "manual-cloud": "cloud"}
UNPLANNED = (STOCK, *MANUAL_TIERS)  # These never profile, probe or solve.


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

    @property
    def patient_limit_s(self) -> float:
        """The longest that a step may take. No worker is killed inside the deadline."""
        return max(self.stream.task_timeout_s, self.stream.deadline_s)

    @property
    def pipelined(self) -> bool:
        return self.stream.scheduling == "pts"

    @property
    def stock(self) -> bool:
        return self.stream.strategy == STOCK

    @property
    def one_tier(self) -> bool:
        return self.stream.strategy.endswith("-only")

    @property
    def hedges(self) -> bool:
        """Whether an overdue frame may take another route. Not where the user has named the nodes."""
        return self.hedge and self.planned and not (self.one_tier or self.placement)

    @property
    def planned(self) -> bool:
        return self.stream.strategy not in UNPLANNED


@dataclass(frozen=True, kw_only=True)
class RunSetup:
    """All that stays the same during a run."""

    run: str  # tells this run's messages from an earlier one's
    options: RunOptions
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
        """A run that plans nothing leaves every other server alone, so that its radio sleeps."""
        options = self.options
        if options.planned or any(
            task.on and allows(task.on, server, tier) for task in self.graph.tasks.values()
        ):
            return True
        if options.placement and not options.stock:
            return server in options.placement.values()
        return tier == MANUAL_TIERS.get(options.stream.strategy)
