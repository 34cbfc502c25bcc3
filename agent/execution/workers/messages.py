"""The requests that a worker takes, and its replies."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

from ecomobifog.agent.process.arena import Place
from ecomobifog.common.typed import KnobSetting
from ecomobifog.tasks.graph import Graph, TaskSpec


class Use(NamedTuple):
    """A task as a route runs it."""

    task: str
    setting: KnobSetting  # empty for the reference
    cores: int


@dataclass
class LoadApp:
    """The first request. The reply is AppLoaded or AppRefused."""

    app: str
    app_folder: str
    nice: int
    cpus: list[int] | None
    cores: int


@dataclass
class AppLoaded:
    plain_graph: dict[str, Any]
    evictable: list[str]  # the tasks with a resource that UnloadResources can drop

    @classmethod
    def of(cls, graph: Graph, evictable: list[str]) -> Self:
        return cls(asdict(graph), evictable)

    def graph(self) -> Graph:
        plain = _with_tuples(self.plain_graph)
        return replace(Graph(**plain), tasks={name: TaskSpec(**its) for name, its in plain["tasks"].items()})


def _with_tuples(value: Any) -> Any:
    """A graph has no lists, but its tuples arrive as such."""
    if isinstance(value, dict):
        return {key: _with_tuples(item) for key, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


@dataclass
class AppRefused:
    detail: str


@dataclass
class LoadResources:
    """The reply is ResourcesChanged. A resource that raises fails its task when that is next called."""

    tasks: list[str]
    setting: Sequence[int]
    cores: int


@dataclass
class LoadToShare:
    """Before any task has run. The reply is SharingHazards."""

    tasks: list[str]
    except_for_resources: list[str]


@dataclass
class SharingHazards:
    found: dict[str, str]  # by resource, what it has that no copy could use. The app's own name is empty.


@dataclass
class MakeCopy:
    """Its descriptors have come through the worker's door. The reply is CopyMade or AppRefused."""

    title: list[str]
    has: list[bool]  # for each descriptor that a worker takes, whether it was sent


@dataclass
class CopyMade:
    pid: int


@dataclass
class UnloadResources:
    """The reply is ResourcesChanged."""

    except_for: list[Use]


@dataclass
class ResourcesChanged:
    groups: list[int]  # the process groups that the app has founded


@dataclass
class RunTasks:
    """Its blobs are the values of `inputs`. The reply is TasksRan or TaskRaised."""

    tasks: Sequence[str]
    inputs: Sequence[str]
    keeps: Sequence[str]
    share: float  # of a core; below 1, the worker waits after each task to emulate a slower device
    shares_core: bool  # with the clone's other workers
    frame: int | None  # None while profiling, which has states of its own
    epochs: dict[str, int]  # a group's state is made afresh when its number here rises
    oldest: bool  # no earlier frame is still in flight
    shared: dict[str, Place]  # the inputs that lie in the arena; their blobs are empty
    rooms: dict[str, Place]  # in the arena, for the `keeps` that may be large
    boost: tuple[float, float] | None = None  # after this long, `share` rises to this
    setting: Sequence[int] = ()
    cores: int = 1
    fresh: bool = False  # with no `frame`: each pass through the app has new states


# task, start_s, wall_s, cpu_s and output_bytes. A plain tuple, since one is made for each task of each frame.
TaskTiming = tuple[str, float, float, float, int]


@dataclass
class TasksRan:
    """Its blobs are the values of the request's `keeps`."""

    timings: list[TaskTiming]  # of the tasks that were called
    born: dict[str, tuple[int, int]]  # for each group of states that was used
    groups: list[int]  # the process groups that the app has founded
    shared: dict[str, int]  # the sizes of the values that were put in their rooms; their blobs are empty


@dataclass
class TaskRaised:
    task: str
    detail: str
