"""The SEQ/STS problem as a mixed-integer convex program, for SCIP to solve.

It shares only the problem file's reader with our solver. This file has the paper's terms, and
scip_live.py those of a live run.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pyscipopt import Model, quicksum
from scip_live import Crossings, LiveProgram

from ecomobifog.solver import Problem


class Answer(NamedTuple):
    energy_j: float  # infinite where no plan was found
    placement: dict[str, str] | None
    proved: bool
    cpu_s: float  # without building the model


class _Resource(NamedTuple):
    """A node, or one direction of a link."""

    users: list[tuple[Any, float]]  # an indicator variable, and the seconds that it adds at full speed
    power: Sequence[tuple[float, float]]  # terms of watts · (speed / full speed) ** exponent
    idle_w: float
    powered_with: frozenset[str]  # both directions of a link pay its idle power once


def solve_with_scip(problem: Problem, limit_s: float) -> Answer:
    model = Model()
    model.hideOutput()
    # The gap is our solver's own. The program is convex, so SCIP needs cuts only, and no NLP solver.
    model.setParams({"limits/time": limit_s, "limits/gap": 1e-5, "nlp/disable": True})
    runs_on = _place_tasks(model, problem)
    crossings = _cross_edges(model, problem, runs_on)
    if problem.mobile.steps:
        model.setObjective(LiveProgram(model, problem, runs_on, crossings).energy())
    else:
        resources = [*_nodes(problem, runs_on), *_links(problem, crossings)]
        model.setObjective(_energy(model, resources, problem.deadline_s))
    started_s = time.process_time()
    model.optimize()
    cpu_s, proved = time.process_time() - started_s, model.getStatus() != "timelimit"
    if not model.getNSols():
        return Answer(math.inf, None, proved, cpu_s)
    placement = {task: max(on, key=lambda node: model.getVal(on[node])) for task, on in runs_on.items()}
    return Answer(model.getObjVal(), placement, proved, cpu_s)


def _place_tasks(model: Model, problem: Problem) -> dict[str, dict[str, Any]]:
    """A binary for each task and each node that may run it."""
    runs_on = {}
    for task in problem.tasks:
        allowed = problem.pinned_nodes(task.pin) if task.pin else task.work
        runs_on[task.name] = {node: model.addVar(vtype="B") for node in allowed}
        model.addCons(quicksum(runs_on[task.name].values()) == 1)
    return runs_on


def _nodes(problem: Problem, runs_on: dict[str, dict[str, Any]]) -> Iterator[_Resource]:
    for node in problem.nodes:
        weight = problem.weights[node.tier]
        users = [
            (runs_on[task.name][node.name], task.work[node.name] / (node.cores * node.max_speed))
            for task in problem.tasks
            if node.name in runs_on[task.name]
        ]
        core_w = (1 - node.shared_fraction) * node.power_scale * node.max_speed**node.power_exponent  # eq. 21
        power = [(weight * node.cores * core_w, node.power_exponent)]
        yield _Resource(users, power, weight * node.idle_w / node.containers, frozenset([node.name]))


def _cross_edges(model: Model, problem: Problem, runs_on: dict[str, dict[str, Any]]) -> Crossings:
    """Each edge picks a pair of nodes that agrees with both of its tasks: the tight linearisation."""
    joined = {(link.source, link.target) for link in problem.links}
    crossings: Crossings = defaultdict(list)
    for edge in problem.edges:
        ends = runs_on[edge.source], runs_on[edge.target]
        pairs = {(a, b): model.addVar(ub=1) for a in ends[0] for b in ends[1] if a == b or (a, b) in joined}
        for side, nodes in enumerate(ends):
            for node, chosen in nodes.items():
                model.addCons(quicksum(used for pair, used in pairs.items() if pair[side] == node) == chosen)
        for pair, used in pairs.items():
            crossings[pair].append((edge, used))
    return crossings


def _links(problem: Problem, crossings: Crossings) -> Iterator[_Resource]:
    weights = {node.name: problem.weights[node.tier] for node in problem.nodes}
    for link in problem.links:
        pair, rate = (link.source, link.target), link.max_bps
        sender, receiver = (weights[end] for end in pair)
        users = [
            (used, edge.bits * (1 + link.failure_rate) / rate) for edge, used in crossings[pair]
        ]  # eq. 27
        power = [
            (sender * link.tx[0] * rate ** link.tx[1], link.tx[1]),  # eq. 28
            (receiver * link.rx[0] * rate ** link.rx[1], link.rx[1]),
            (max(sender, receiver) * link.hops_w, 0),  # eq. 30
        ]
        yield _Resource(users, power, (sender + receiver) * link.idle_w, frozenset(pair))


def _energy(model: Model, resources: Sequence[_Resource], deadline_s: float) -> Any:
    """Work that takes w at full speed, stretched to t, uses watts · w^g / t^(g − 1), which is convex."""
    frame_s, busy_s, joules, powered = model.addVar(ub=deadline_s), [], [], {}
    for users, power, idle_w, key in (resource for resource in resources if resource.users):
        most_s = sum(seconds for _, seconds in users)
        # As a fraction of the most, so that SCIP's absolute tolerances mean the same for every resource.
        load = model.addVar(ub=1)
        model.addCons(load == quicksum(used * (seconds / most_s) for used, seconds in users))
        busy_s.append(taken_s := model.addVar(ub=deadline_s))
        model.addCons(taken_s >= most_s * load)
        for watts, exponent in power:
            if not exponent:
                joules.append(watts * taken_s)
            elif watts:
                share = model.addVar(ub=1)
                model.addCons(load <= share ** (1 / exponent) * (taken_s / most_s) ** (1 - 1 / exponent))
                joules.append(watts * most_s * share)
        if key not in powered:
            powered[key], idle_s = model.addVar(vtype="B"), model.addVar(ub=deadline_s)
            model.addCons(frame_s - idle_s <= deadline_s * (1 - powered[key]))
            joules.append(idle_w * idle_s)
        for used, _ in users:
            model.addCons(used <= powered[key])
    model.addCons(quicksum(busy_s) <= frame_s)
    return quicksum(joules)
