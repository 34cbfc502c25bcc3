"""A clone's workers, and under WPS which one each task runs in, so that tasks that can overlap do. No I/O."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ecomobifog.tasks.graph import Graph

# Linux gives a process 1.25 times the CPU of one that is a step nicer.
_WEIGHT_PER_NICE = 1.25
_NICEST = 19


class WorkerSlot(NamedTuple):
    shared: bool
    nice: int = 0
    copy: int = 0
    group: str | None = None  # the states that it is kept for, under dataflow


SEQUENTIAL = WorkerSlot(shared=False)
ASIDE = WorkerSlot(shared=False, nice=_NICEST)  # for comparisons


@functools.cache
def slot_of(worker: int | str) -> WorkerSlot:
    """Of a worker on the roster."""
    return WorkerSlot(False, group=worker) if isinstance(worker, str) else WorkerSlot(False, copy=worker)


def assign_slots(graph: Graph, tasks: Sequence[str]) -> dict[str, WorkerSlot]:
    """A task takes the first slot of its priority whose last task it has to wait for anyway."""
    highest = max((task.priority for task in graph.tasks.values()), default=1)
    waits_for: dict[str, set[str]] = {}
    last: dict[WorkerSlot, str] = {}
    first_of_group = {task: group[0] for group in graph.state_groups().values() for task in group}
    slots = {}
    for name in tasks:
        task = graph.tasks[name]
        waits_for[name] = set(task.inputs).union(*(waits_for.get(other, ()) for other in task.inputs))
        first = graph.tasks[first_of_group.get(name, name)]
        slot = WorkerSlot(True, min(round(math.log(highest / first.priority, _WEIGHT_PER_NICE)), _NICEST))
        if task.states:  # A state lives in one worker, whatever else the plan puts on this node.
            slot = slot._replace(copy=-1)
        while not task.states and slot in last and last[slot] not in waits_for[name]:
            slot = slot._replace(copy=slot.copy + 1)
        last[slot], slots[name] = name, slot
    return slots
