"""What one run is asked to do, and its checks against the testbed and the app."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.common.errors import InputError, nearest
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


def listed_app(testbed: Testbed, asked: str) -> str:
    """The app as the testbed file spells it, which is how the servers know it."""
    for app in testbed.apps:
        if app == asked or (testbed.app_folder / app).resolve() == Path(asked).resolve():
            return app
    raise InputError(
        f"{testbed.path}: does not list the app {asked!r}; add it to `apps`, "
        f"or {nearest(asked, testbed.apps)}"
    )


def check_pins(testbed: Testbed, mobile: Node, graph: Graph) -> None:
    nodes = [mobile, *testbed.servers]
    for name, task in graph.tasks.items():
        if task.on and not any(allows(task.on, node.name, node.tier) for node in nodes):
            places = dict.fromkeys(place for node in nodes for place in (node.name, node.tier))
            raise InputError(
                f"task {name} is pinned to {task.on!r}, which {testbed.path} does not have; "
                f"{nearest(task.on, places)}"
            )


def read_placement(text: str, testbed: Testbed, mobile: Node, graph: Graph) -> dict[str, str]:
    """One node for all tasks, one for each in order, or TASK=NODE pairs with the rest on the mobile."""
    items = [item.strip() for item in text.split(",")]
    if all("=" in item for item in items):
        named = dict(item.split("=", 1) for item in items)
    elif len(items) in (1, len(graph.tasks)):
        named = dict(zip(graph.tasks, items * len(graph.tasks), strict=False))
    else:
        raise InputError(
            f"--placement needs one node, TASK=NODE pairs, or a node for each of {', '.join(graph.tasks)}"
        )
    placement = dict.fromkeys(graph.tasks, mobile.name)
    for task, name in named.items():
        if task not in graph.tasks:
            raise InputError(f"--placement: {task!r} is not a task; {nearest(task, graph.tasks)}")
        placement[task] = testbed.node(name).name
    for task, name in placement.items():
        node, pin = testbed.nodes[name], graph.tasks[task].on
        if node.tier == "mobile" and node is not mobile:
            raise InputError(f"--placement: {name} is another mobile; choose {mobile.name} or a server")
        if not allows(pin, name, node.tier):
            raise InputError(f"--placement: task {task} is pinned to {pin}; place it there")
    for state, tasks in graph.state_groups().items():
        if len({placement[task] for task in tasks}) > 1:
            raise InputError(
                f"--placement: {', '.join(tasks)} share the state {state}; place them on one node"
            )
    return placement
