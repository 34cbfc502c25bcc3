"""The time and energy of a plan that is already chosen, and whether it is feasible."""

from collections.abc import Mapping

import numpy as np

from ecomobifog.common.config import Table, clean_name
from ecomobifog.common.errors import InputError, nearest
from ecomobifog.common.units import format_quantity
from ecomobifog.solver.formats.platform_file import bounded
from ecomobifog.solver.model.arrays import Array, Model, build_model
from ecomobifog.solver.model.loads import Loads, load
from ecomobifog.solver.model.plan import Energy, Plan
from ecomobifog.solver.model.problem import Problem


def evaluate(
    problem: Problem,
    placement: Mapping[str, str],
    speeds: Mapping[str, float] | None = None,
    rates: Mapping[tuple[str, str], float] | None = None,
) -> Plan:
    """Model a plan as given. A resource that is not named runs at its maximum.

    A plan that misses the deadline keeps its figures, with `feasible` false.
    """
    model = build_model(problem)
    nodes = read_placement(problem, model, placement)
    if reason := obstacle(problem, model, nodes):
        return Plan(feasible=False, proved_infeasible=True, limit=reason)
    slowdown, loads = np.ones(model.side**2), load(model, nodes[None])
    given = {(name, name): speed for name, speed in (speeds or {}).items()} | dict(rates or {})
    for (a, b), speed in given.items():
        where = "speeds" if a == b else "rates"
        resource = _node(model, a, where) * model.side + _node(model, b, where)
        if resource in loads.resources:
            label = a if a == b else f"{a} -> {b}"
            value = bounded(Table({label: speed}, where), label, "number", positive=True)
            slowdown[resource] = model.max_speed[resource] / value
    return describe(problem, loads, nodes, slowdown)


def read_placement(problem: Problem, model: Model, placement: Mapping[str, str]) -> Array:
    given = {clean_name(str(task)): node for task, node in placement.items()}
    names = [task.name for task in problem.tasks]
    for name in given.keys() - names:
        raise InputError(f"placement: {name!r} is not a task; {nearest(name, names)}")
    nodes = []
    for task in problem.tasks:
        if task.name not in given:
            raise InputError(f"placement: task {task.name!r} has no node; give one for every task")
        nodes.append(_node(model, given[task.name], "placement"))
        if task.pin and model.nodes[nodes[-1]].name not in problem.pinned_nodes(task.pin):
            raise InputError(f"placement: task {task.name!r} must stay on {task.pin}; place it there")
    for task, node, leader in zip(problem.tasks, nodes, model.leader, strict=True):
        if node != nodes[leader]:
            pair = f"tasks {names[leader]!r} and {task.name!r}"
            raise InputError(f"placement: {pair} must run together; place them on one node")
    return np.array(nodes, dtype=np.int8)


def _node(model: Model, name: str, where: str) -> int:
    names, name = [node.name for node in model.nodes], clean_name(str(name))
    if name not in names:
        raise InputError(f"{where}: {name!r} is not a node; {nearest(name, names)}")
    return names.index(name)


def obstacle(problem: Problem, model: Model, nodes: Array) -> str | None:
    """Why a placement cannot run at any speed."""
    for task, node in zip(problem.tasks, nodes, strict=True):
        if not (model.nodes[node].max_speed and model.nodes[node].name in task.work):
            why = "it has no cost for that task" if model.nodes[node].max_speed else "its highest speed is 0"
            return f"Node {model.nodes[node].name} cannot run task {task.name}: {why}."
    for source, target in zip(model.source, model.target, strict=True):
        a, b = int(nodes[source]), int(nodes[target])
        if not model.exists[a * model.side + b]:
            edge = f"{problem.tasks[source].name} -> {problem.tasks[target].name}"
            link = f"a link from {model.nodes[a].name} to {model.nodes[b].name}"
            return f"The edge {edge} needs {link}, and there is none."
    return None


def describe(problem: Problem, loads: Loads, nodes: Array, slowdown: Array) -> Plan:
    model, slowdown = loads.model, slowdown[None, loads.resources]
    time_s = float(loads.time_s(slowdown)[0])
    mean_time_s = float(loads.mean_time_s(slowdown)[0]) if model.mean else time_s
    idle_j = model.idle_w[loads.resources] * max(mean_time_s, model.period_s)
    states_j = np.zeros(model.side)
    if wakes := loads.wakes:
        states_j = wakes.energy_j(slowdown)[0] + wakes.awake_w[0] * max(mean_time_s, model.period_s)
    columns = (
        loads.used[0],
        loads.resources,
        model.max_speed[loads.resources] / slowdown[0],
        idle_j,
        loads.dynamic_j(slowdown)[0],
    )
    names = [node.name for node in model.nodes]
    least_bps = {(link.source, link.target): link.min_bps for link in problem.links}
    speeds, rates, by_node = {}, {}, {}
    by_link: dict[tuple[str, str], Energy] = {}
    for used, resource, speed, idle, dynamic in zip(*[column.tolist() for column in columns], strict=True):
        if not used:
            continue
        a, b = divmod(resource, model.side)
        if a == b:
            speeds[names[a]] = _snap(speed, *model.nodes[a].steps, model.nodes[a].min_speed)
            by_node[names[a]] = Energy(idle, dynamic)
        else:
            rates[names[a], names[b]] = _snap(speed, least_bps[names[a], names[b]])
            pair = names[min(a, b)], names[max(a, b)]
            by_link[pair] = Energy(
                2 * idle + (0 if a and b else float(states_j[a + b])),
                dynamic + by_link.get(pair, Energy(0, 0)).dynamic_j,
            )
    feasible = time_s <= model.limit_s
    return Plan(
        feasible=feasible,
        shortest_deadline_s=None if feasible else time_s * problem.margin,
        limit=None if feasible else _limit(problem, loads, slowdown[0], time_s),
        energy_j=sum(map(sum, [*by_node.values(), *by_link.values()])),
        time_s=time_s,
        mean_time_s=mean_time_s,
        placement={task.name: names[node] for task, node in zip(problem.tasks, nodes.tolist(), strict=True)},
        speeds=speeds,
        rates=rates,
        energy_by_node=by_node,
        energy_by_link=by_link,
    )


def _snap(speed: float, *settings: float) -> float:
    """Undo the rounding of two divisions, so that a step comes back as the user wrote it."""
    return next((setting for setting in settings if abs(speed - setting) < 1e-14 * setting), speed)


def _limit(problem: Problem, loads: Loads, slowdown: Array, time_s: float) -> str:
    """Names what takes most of the time of a plan that misses the deadline."""
    model = loads.model
    longest = loads.rows.times_s(slowdown[None])[0].argmax()
    share_s = loads.rows.scalable_s[0, longest] * slowdown
    if loads.lanes:
        share_s += loads.by_task(np.maximum, loads.lanes.scalable_s)[0].sum(0) * slowdown
    a, b = (model.nodes[n].name for n in divmod(int(loads.resources[share_s.argmax()]), model.side))
    cause, cause_s = f"computing on {a}" if a == b else f"the link from {a} to {b}", float(share_s.max())
    if (fixed_s := float(loads.rows.fixed_s[0, longest])) > cause_s:
        cause, cause_s = "fixed task time and message delay", fixed_s
        if loads.wakes and 2 * (wake_s := float(loads.wakes.wake_s.sum())) > fixed_s:
            cause, cause_s = "waking the radios", wake_s
    needed_s = time_s * problem.margin
    margin = f" ({format_quantity(needed_s, 's')} with the margin)" if problem.margin != 1 else ""
    took, deadline, part = (format_quantity(t, "s") for t in (time_s, problem.deadline_s, cause_s))
    frame = "The heavy frame" if model.mean else "A frame"
    return f"{frame} takes {took}{margin} against {deadline} allowed; the largest part is {cause}, {part}."


def worst_case_time_s(problem: Problem) -> float:
    """A time that no placement with the links that it needs exceeds at full speed, without the margin.

    This is the paper's sufficient test of feasibility (Proposition 1). `evaluate` is its exact test.
    """
    model = build_model(problem)
    tasks = len(model.allowed)
    share = model.priority.min() / model.priority.sum() if model.shared else 1  # eq. 42
    service_s = (model.task_s / share + model.task_fixed_s)[:, :-1][model.allowed].max(initial=0)  # eq. 44
    edge_s = model.bits * model.s_per_bit.max() + model.delay_s.max()
    network_s = np.bincount(model.target, edge_s, tasks).max()  # eq. 41 and 45
    task_s = float(service_s + network_s)  # eq. 46
    frame_s = task_s if model.parallel and not model.pipeline else tasks * task_s  # eq. 47
    return frame_s + model.longest_wake_s
