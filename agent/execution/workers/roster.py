"""Which of a clone's waiting steps runs next, and in which worker. No I/O, so the simulator uses it too."""

import bisect
import itertools
from collections.abc import Callable
from typing import NamedTuple

from ecomobifog.agent.protocol.requests import Apply
from ecomobifog.tasks.graph import Graph

Worker = int | str  # its number, or the group of states that it is kept for


class Need(NamedTuple):
    """By default the first worker, in the order of arrival, as under STS and PTS."""

    rank: int = 0  # The lowest goes first.
    workers: int = 1  # the most steps that may run at once, with this one
    group: str | None = None
    alone: bool = False  # A step that is profiled has a speed of its own, and must be timed undisturbed.
    speed_hz: float | None = None  # with `cores`, what its route asks of the node
    cores: int | None = None


IN_TURN, PROFILING = Need(), Need(alone=True)


def need_of(graph: Graph, plan: Apply, tasks: list[str], frame: int) -> Need:
    """Under dataflow each group of states has its own worker, so that no other task's crash loses them."""
    if not plan.dataflow:
        return IN_TURN
    return Need(frame, plan.workers, group_of(graph, tasks), speed_hz=plan.speed_hz, cores=plan.cores)


def group_of(graph: Graph, tasks: list[str]) -> str | None:
    if not any(graph.tasks[task].states for task in tasks):
        return None
    return next(group for group, members in graph.state_groups().items() if {*members} & {*tasks})


class Roster:
    def __init__(self) -> None:
        self.busy: dict[Worker, Need] = {}
        self._starting = False
        self._waiting: list[tuple[Need, Callable[[Worker], object]]] = []

    def ask(self, need: Need, start: Callable[[Worker], object]) -> None:
        """Calls `start`, now or later, with the worker that is the step's until it is given back."""
        if not (self.busy or self._waiting):  # Most steps find it so, and are spared the search.
            self.busy[worker := need.group or 0] = need
            start(worker)
            return
        bisect.insort(self._waiting, (need, start), key=lambda each: each[0].rank)
        self._go_on()

    def most_asked(self) -> tuple[float | None, int | None]:
        """Steps that run at once share one speed and one quota. None is the most that there is."""
        speeds_hz, cores = zip(*((need.speed_hz, need.cores) for need in self.busy.values()), strict=True)
        return None if None in speeds_hz else max(speeds_hz), None if None in cores else max(cores)

    def give_back(self, worker: Worker) -> None:
        del self.busy[worker]
        if self._waiting:
            self._go_on()

    def _go_on(self) -> None:
        if self._starting:  # A step may end as it starts, and a long queue of those would overflow the stack.
            return
        self._starting = True
        try:
            while self._waiting and (chosen := self._choose()):
                at, worker = chosen
                self.busy[worker], start = self._waiting.pop(at)
                start(worker)
        finally:
            self._starting = False

    def _choose(self) -> tuple[int, Worker] | None:
        if self.busy and any(need.alone for need in self.busy.values()):
            return None
        for at, (need, _) in enumerate(self._waiting):
            if len(self.busy) >= need.workers:  # Or later steps with more workers would keep it waiting.
                break
            if need.group not in self.busy:
                return at, need.group or next(n for n in itertools.count() if n not in self.busy)
        return None
