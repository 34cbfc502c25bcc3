"""The truth of a simulated run: what each frame costs, how fast each node is, and what each link gives."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, cast

from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.common.typed import KnobSetting
from ecomobifog.tasks.graph import Graph, latest_name
from ecomobifog.tasks.steps import allows
from ecomobifog.testbed.model import Broker, Hop, Link, Node, Security, Stream, Testbed
from ecomobifog.testbed.offer import Offer, quota_for
from ecomobifog.testbed.power import BackhaulPower, RadioPower


class TaskCost(NamedTuple):
    work: float  # seconds of computing at the top speed, on a node with a slowdown of 1
    wait_s: float
    output_bytes: int  # 0 is SKIP


class FrameCosts(NamedTuple):
    size_bytes: int
    tasks: Mapping[str, TaskCost]  # those that are called
    quality: float | None = 1.0  # its true agreement with the reference, unless that is unknown
    raises: str | None = None  # the task that does, once it has done its work


class Pace(NamedTuple):
    unit_s: float  # that one unit of a task's work takes
    cores: float  # that it keeps busy meanwhile, on average


class _Value:
    """Stands for a value of which only the size matters."""

    __slots__ = ("frame", "size_bytes")

    def __init__(self, frame: int, size_bytes: int) -> None:
        self.frame, self.size_bytes = frame, size_bytes

    def __len__(self) -> int:
        return self.size_bytes


class Workload:
    """An app's frames, by number. `first_call` is the further work of each task's first call in a worker.

    `costs` are the reference's, and `costs_at` those at any other setting of the knobs.
    """

    def __init__(
        self,
        graph: Graph,
        costs: Callable[[int], FrameCosts],
        first_call: Mapping[str, float] | None = None,
        costs_at: Callable[[int, KnobSetting], FrameCosts] | None = None,
    ) -> None:
        self.graph, self.costs, self.first_call, self.costs_at = graph, costs, first_call or {}, costs_at

    def knows(self, setting: KnobSetting) -> bool:
        return True

    def at(self, number: int, setting: KnobSetting) -> FrameCosts:
        return self.costs_at(number, setting) if self.costs_at and any(setting) else self.costs(number)

    def frame(self, number: int) -> Blob:
        return cast(Blob, _Value(number, self.costs(number).size_bytes))

    def latest(self, number: int) -> dict[str, Blob]:
        """What the second sources have for a frame. One that has stalled has an empty value."""
        sizes = {task: self.costs(number).tasks[task].output_bytes for task in self.graph.second_sources}
        return {latest_name(task): cast(Blob, _Value(number, size)) for task, size in sizes.items()}

    def number_of(self, value: Blob) -> int:
        return cast(_Value, value).frame

    def call(
        self, task: str, number: int, values: Mapping[str, Blob], states: dict[str, Any], setting: KnobSetting
    ) -> Blob:
        return cast(Blob, _Value(number, self.cost(task, number, setting).output_bytes))

    def cost(self, task: str, number: int, setting: KnobSetting = ()) -> TaskCost:
        return self.at(number, setting).tasks[task]

    def raises(self, task: str, number: int, setting: KnobSetting) -> bool:
        return self.at(number, setting).raises == task


@dataclass(kw_only=True)
class NodeTruth:
    offer: Offer
    slowdown: float = 1.0
    # For each task that may run there: its own slowdown, and the share of its time that ignores the clock.
    tasks: Mapping[str, tuple[float, float]] | None = None
    stretch: Callable[[int], float] = lambda frame: 1.0  # how many times slower it is during each frame
    top_share: float = 1.0  # of a core, where a quota or a waiting worker sets the speed
    # From a task, its threads and the speed, a `Pace` before `slowdown`. With none, a task has one thread.
    scaling: Callable[[str, int, float], tuple[float, float]] | None = None

    def share(self, speed_hz: float) -> float:
        return (
            1.0
            if self.offer.actuator in ("cpufreq", "fixed")
            else self.top_share * speed_hz / self.offer.steps_hz[-1]
        )

    def pace(self, task: str, speed_hz: float, threads: int = 1) -> Pace:
        if self.scaling:
            unit_s, cores = self.scaling(task, threads, speed_hz)
            return Pace(self.slowdown * unit_s, cores)
        own, unscaled = self.tasks[task] if self.tasks else (1.0, 0.0)
        power, top_hz = self.offer.power, self.offer.steps_hz[-1]
        slower = unscaled + (1 - unscaled) * power.effective_hz(top_hz) / power.effective_hz(speed_hz)
        return Pace(self.slowdown * own * slower, 1.0)

    def head_start_s(self, speed_hz: float) -> float:
        """The most that a step gains on its share after a rest.

        The kernel refills a quota at the end of each period (kernel/sched/fair.c).
        On average a step starts half a period before a refill, and ends half way through its last quota.
        """
        if self.offer.actuator != "cgroup" or (share := self.share(speed_hz)) >= 1:
            return 0.0
        quota_us, period_us = quota_for(share)
        return (period_us - quota_us / 2) / 1e6


@dataclass(frozen=True, kw_only=True)
class LinkTruth:
    """One direction of a link."""

    rate_bps: float
    delay_s: float
    power: RadioPower | BackhaulPower
    cap_bps: float | None = None  # as the testbed file would declare it
    restarts: bool = False  # whether TCP starts slowly after a pause
    interface: str | None = None


@dataclass(kw_only=True)
class Scene:
    name: str = "simulated"
    mobile: str
    workload: Workload
    nodes: Mapping[str, NodeTruth]
    links: Mapping[Hop, LinkTruth]
    period_s: float | None = None  # of a live source
    trip_s: float = 0.0  # that a frame loses in the agents, beside its tasks and messages
    read_s: float = 0.0  # from one frame's end to the next one's start, where the source is not live
    shaping: str = "auto"
    battery_j: float | None = None  # the mobile's
    servers: Sequence[str] = field(init=False)

    def __post_init__(self) -> None:
        self.servers = [name for name in self.nodes if name != self.mobile]

    def may_run(self, task: str, name: str) -> bool:
        node, pin = self.nodes[name], self.workload.graph.tasks[task].on
        return allows(pin, name, node.offer.tier) and (node.tasks is None or task in node.tasks)

    def testbed(self, stream: Stream) -> Testbed:
        """As its file would describe it."""
        nodes = {
            name: Node(
                name=name,
                tier=node.offer.tier,
                broker=None if name == self.mobile else Broker("simulated", port, tls=False),
                shaping=self.shaping,
                battery_j=self.battery_j if name == self.mobile else None,
            )
            for port, (name, node) in enumerate(self.nodes.items())
        }
        links = {}
        for one, other in itertools.combinations([self.mobile, *self.servers], 2):
            up, down = self.links.get((one, other)), self.links.get((other, one))
            links[frozenset((one, other))] = (
                Link(max_up_bps=up.cap_bps, max_down_bps=down.cap_bps, interface=up.interface)
                if up and down
                else Link(enabled=False)
            )
        return Testbed(
            path=Path(self.name),
            name=self.name,
            apps=(stream.app,),
            app_folder=Path(),
            stream=stream,
            nodes=nodes,
            links=links,
            security=Security(credentials=Path()),
        )
