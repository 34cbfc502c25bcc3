"""Cut a placed graph into the steps that each node runs for a frame. No I/O.

A step is a run of tasks on one node. It starts when all that it needs is there, so routing is plain
dataflow. Under STS the turn is one more value, empty, that travels with the data where it can.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from ecomobifog.tasks.graph import Graph

TURN = "#"  # no task's name starts so


@dataclass(kw_only=True)
class Step:
    """A run of tasks on one node, which starts when all that it needs is there."""

    tasks: list[str] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)
    keeps: list[str] = field(default_factory=list)  # the outputs that leave the worker
    sends: list[tuple[str, list[str]]] = field(default_factory=list)
    node: str = ""


def result_names(graph: Graph) -> list[str]:
    return sorted({name for inputs in graph.sinks.values() for name in inputs})


def allows(pin: str | None, node: str, tier: str) -> bool:
    return pin in (None, node, tier)


def cut_into_steps(
    graph: Graph, placement: Mapping[str, str], mobile: str, scheduling: str = "sts"
) -> list[Step]:
    """The first step is the mobile's and has the source. The last, with no tasks, collects the result."""
    steps = (_chains if scheduling == "dataflow" else _order)(graph, placement, mobile)
    if scheduling == "pts":
        steps = [part for step in steps for part in _split_before_waiting(graph, step)]
    for step in steps:
        inputs = {name for task in step.tasks for name in graph.tasks[task].inputs}
        step.needs = sorted(inputs - set(step.tasks))
    steps[0].needs = [graph.source]
    remembering = graph.last_result_takers()  # The mobile commits these.
    steps.append(Step(node=mobile, needs=sorted({*result_names(graph), *remembering})))
    sends: list[dict[str, list[str]]] = [{} for _ in steps]
    makers = {graph.source: 0} | {task: index for index, step in enumerate(steps) for task in step.tasks}
    gated = scheduling == "dataflow" and "skip" in graph.features
    for step in steps:
        step.keeps = [
            task
            for task in step.tasks
            if graph.tasks[task].states or any(task in other.needs for other in steps)
        ]
        for name, index in makers.items():
            if name in step.needs and steps[index].node != step.node:
                sender = _last_gate(graph, steps, index, name, step.node) if gated else index
                if name not in (names := sends[sender].setdefault(step.node, [])):
                    names.append(name)
    for step, its in zip(steps, sends, strict=True):
        step.sends = list(its.items())
    return steps


def pass_the_turn(steps: list[Step], mobile: str, linked: Callable[[str, str], bool]) -> list[Step]:
    """Make each step wait for the one before it. Servers with no link pass the turn through the mobile."""
    turns = [steps[0]]
    for step in steps[1:]:
        if mobile not in (turns[-1].node, step.node) and not linked(turns[-1].node, step.node):
            turns.append(Step(node=mobile))
        turns.append(step)
    for index, (before, step) in enumerate(pairwise(turns)):
        if before.node != step.node:
            token = f"{TURN}{index}"
            sends = dict(before.sends)
            with_turn = [*sends.pop(step.node, []), token]
            before.sends = [*sends.items(), (step.node, with_turn)]
            step.needs = [*step.needs, token]
    return turns


def _last_gate(graph: Graph, steps: list[Step], maker: int, name: str, receiver: str) -> int:
    """The step that sends a value. It waits for any whose skip would leave the receiver no use for it."""
    there = [step for step in steps if step.node == receiver and name in step.needs]
    takers = {task for step in there for task in step.tasks if name in graph.taken_by([task])}
    gates = (
        index
        for index, step in enumerate(steps)
        if step.node == steps[maker].node
        and (maker == 0 or name in step.needs)
        and takers <= graph.skipped_with(step.tasks[-1:])
    )
    return max(gates, default=maker) if all(step.tasks for step in there) else maker


def _chains(graph: Graph, placement: Mapping[str, str], mobile: str) -> list[Step]:
    """A task joins the step before it if that delays nothing, and ties no other task to a state's worker."""
    groups = {task: group for group, tasks in graph.state_groups().items() for task in tasks}
    takers = graph.last_result_takers()
    waiting = set(takers).union(*takers.values())  # for the frame before
    steps = [Step(node=mobile)]
    for name, task in graph.tasks.items():
        for step in steps[1:]:
            last = step.tasks[-1]
            if (
                step.node == placement[name]
                and [other for other, its in graph.tasks.items() if last in its.inputs] == [name]
                and {*step.tasks, *graph.taken_by(step.tasks)}.issuperset(task.inputs)
                and groups.get(last) == groups.get(name)
                and (name not in groups or (step is steps[-1]))  # Those of a state keep their order.
                and (name not in waiting or last in waiting)
            ):
                step.tasks.append(name)
                break
        else:
            steps.append(Step(node=placement[name], tasks=[name]))
    return steps


def _split_before_waiting(graph: Graph, step: Step) -> list[Step]:
    """A task that takes a last result waits for the frame before, but those ahead of it need not."""
    waiting = set().union(*graph.last_result_takers().values())
    at = next((index for index, task in enumerate(step.tasks) if task in waiting), 0)
    return (
        [Step(node=step.node, tasks=tasks) for tasks in (step.tasks[:at], step.tasks[at:])] if at else [step]
    )


def _order(graph: Graph, placement: Mapping[str, str], mobile: str) -> list[Step]:
    """Stay on a node while it has work, then follow the data, so that few messages carry the turn alone."""
    steps, done, left = [Step(node=mobile)], {graph.source}, list(graph.tasks)
    follows = {name: set(task.inputs) for name, task in graph.tasks.items()}
    for tasks in graph.state_groups().values():  # These use their state in the same order as in one process.
        for earlier, later in pairwise(tasks):
            follows[later].add(earlier)
    while True:
        step = steps[-1]
        for task in list(left):
            if placement[task] == step.node and done >= follows[task]:
                step.tasks.append(task)
                done.add(task)
                left.remove(task)
        if not left:
            return steps
        ready = [task for task in left if done >= follows[task]]
        fed = [task for task in ready if not set(step.tasks).isdisjoint(graph.tasks[task].inputs)]
        steps.append(Step(node=placement[(fed or ready)[0]]))
