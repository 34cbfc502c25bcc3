"""What is to be solved: an app's graph, a platform and the rules of the model. All values are SI."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

TIERS = ("mobile", "fog", "cloud")
OBJECTIVES = {  # each tier's weight θ, eq. 38 and 39
    "eco": {"mobile": 1.0, "fog": 1.0, "cloud": 1.0},
    "mobile": {"mobile": 1.0, "fog": 0.0, "cloud": 0.0},
}


@dataclass(frozen=True, kw_only=True)
class Task:
    name: str
    work: Mapping[str, float]  # s_i on each node that can run the task, in that node's bits or cycles
    fixed_s: Mapping[str, float]  # the part that does not scale with the clock
    threads: int | None  # None uses every core, as the paper has it
    priority: float  # φ_i
    pin: str | None  # a node, or else a tier
    # The values above are the heavy frame's. These are means over all frames, on the nodes where they differ.
    mean_work: Mapping[str, float] = field(default_factory=dict)
    mean_fixed_s: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Edge:
    source: str
    target: str
    bits: float  # d_ij, in the heavy frame
    mean_fraction: float = 1.0  # the mean size over all frames, as a fraction of `bits`
    share: float = 1.0  # of the frames, in which it is sent at all


@dataclass(frozen=True, kw_only=True)
class NodeSpec:
    name: str
    tier: str
    unit: Literal["bit/s", "Hz"]  # of the speeds
    max_speed: float  # f^MAX; 0 forbids the node
    min_speed: float
    steps: tuple[float, ...]  # fastest first; empty where any speed can be set
    cores: int  # n
    idle_w: float  # of the whole host
    containers: int  # nc
    power_scale: float  # k
    power_exponent: float  # γ
    shared_fraction: float  # r
    step_w: tuple[float, ...] = ()  # one busy core's power above idle at each step, in place of k and γ


@dataclass(frozen=True, kw_only=True)
class RadioStates:
    """What the mobile's end of a radio draws above sleep, apart from its cost for each bit."""

    base_w: float  # while awake
    tail_s: float  # awake after the last packet
    wake_s: float
    wake_w: float


@dataclass(frozen=True, kw_only=True)
class LinkSpec:
    """One direction of a radio or a backhaul."""

    source: str
    target: str
    max_bps: float  # 0 forbids the link
    min_bps: float
    delay_s: float  # for each message
    failure_rate: float  # NF
    idle_w: float  # at each end, paid once for both directions
    tx: tuple[float, float] = (0.0, 1.0)  # Ω and ξ of eq. 28
    rx: tuple[float, float] = (0.0, 1.0)
    hops_w: float = 0.0  # eq. 30
    states: RadioStates | None = None  # of a radio; paid once for both directions
    server_share: float = 1.0  # of a radio: how much of the power at the server's end is paid


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Made by `load_problem` or `problem_from_dict`, which check it."""

    tasks: tuple[Task, ...]
    edges: tuple[Edge, ...]
    nodes: tuple[NodeSpec, ...]
    links: tuple[LinkSpec, ...]
    deadline_s: float
    weights: Mapping[str, float]  # θ for each tier
    service: str
    scheduling: str
    network_time: str
    send_once: bool
    paced: bool
    period_s: float
    pipeline: bool
    margin: float
    cycles_per_bit: float | None
    together: tuple[tuple[str, ...], ...] = ()  # groups of tasks on one node; no task is in two
    frame_interval_s: float | None = None  # None: the period if paced, or else back to back
    burst_frames: float = 1.0  # how many frames in a row use an edge whose share is below 1

    @property
    def frames_differ(self) -> bool:
        return any(task.mean_work or task.mean_fixed_s for task in self.tasks) or any(
            edge.mean_fraction < 1 or edge.share < 1 for edge in self.edges
        )

    @property
    def mobile(self) -> NodeSpec:
        return next(node for node in self.nodes if node.tier == "mobile")

    def pinned_nodes(self, pin: str) -> list[str]:
        """A node's name wins over a tier's, so that "fog" can be both."""
        named = [node.name for node in self.nodes if node.name == pin]
        return named or [node.name for node in self.nodes if node.tier == pin]
