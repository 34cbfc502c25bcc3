"""One placement in one problem: what limits it, its rivals, and how far the deadline or a link can move."""

import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

from ecomobifog import solver
from ecomobifog.solver import Plan, Problem
from ecomobifog.solver.model.problem import Task

Placement = Mapping[str, str]

# The solver proves an optimum to a relative 1e-5, so two energies this close are a tie.
TIE = 2e-5
_NUDGE = 1e-5
REACH = 1000.0
# In the logarithm of the factor: 2 % at first, then a tenth of the way come so far.
_LEAST_STEP, _GROWTH, _PRECISION = 0.02, 0.1, 1e-4
_SOLVES_EXPECTED = 20

# What holds between the thresholds.
#   best: no placement uses less energy.
#   feasible, infeasible: this placement meets the deadline, or misses it.
#   none-feasible: every placement misses it.
Claim = Literal["best", "feasible", "infeasible", "none-feasible"]


class Budget:
    """Time for a number of steps. What one step leaves goes to the others."""

    def __init__(self, seconds: float, steps: int) -> None:
        self._end_s, self._steps = time.monotonic() + seconds, steps

    def next_s(self) -> float:
        share_s = max(self._end_s - time.monotonic(), 0) / max(self._steps, 1)
        self._steps -= 1
        return share_s


@dataclass(frozen=True, kw_only=True)
class Rival:
    """The best of some placements. If none meets the deadline it is the fastest, and has no energy."""

    placement: Placement | None  # None if none of them can run at all
    feasible: bool
    proved: bool
    energy_modelled_j: float | None
    time_s: float | None
    shortest_deadline_s: float | None


@dataclass(frozen=True, kw_only=True)
class Resource:
    """A node, or a link in both directions."""

    nodes: tuple[str, ...]
    # Its part of the frame's time that scales with its speed. Under PTS, in the slowest stages only.
    time_s: float
    energy_modelled_j: float
    at_top_speed: bool


class Finding(NamedTuple):
    changed: bool
    proved: bool
    then: Rival | None  # the best placement there, if the answer is about all placements


# Is given the changed problem, and the seconds that it may take.
Probe = Callable[[Problem, float], Finding]


@dataclass(frozen=True, kw_only=True)
class Threshold:
    """Both are factors on the present value."""

    holds_to: float
    changes_at: float | None  # None if no change was found
    then: Rival | None
    proved: bool
    out_of_time: bool


@dataclass(frozen=True, kw_only=True)
class Inquiry:
    problem: Problem
    placement: Placement  # of every task of the problem
    fixed: bool = False  # by the user or by the strategy, so that nothing would move it
    full_speed: bool = False  # the strategy sets no speeds or rates
    # The user's deadline. A live source's problem has its period instead, if that is shorter.
    deadline_s: float
    margin: float
    keep_up_s: float = math.inf  # the most that a frame may take, to keep up with a live source


@dataclass(frozen=True, kw_only=True)
class Range:
    between: tuple[str, str] | None  # a link's ends, or None for the deadline
    now: tuple[float, ...]  # seconds, or bit/s from the first end and back
    lower: Threshold
    upper: Threshold


@dataclass(frozen=True, kw_only=True)
class Analysis:
    own: Rival
    best: Rival
    lower_bound_modelled_j: float | None
    obstacle: str | None  # the solver's words for why the placement misses the deadline
    deadline_s: float
    margin: float
    allowed_s: float
    set_by: Literal["deadline", "source"]
    unhurried: Rival  # with all the time that it could want
    resources: list[Resource]
    next_best: Rival
    without: dict[str, Rival]  # for each server in use
    claim: Claim
    ranges: list[Range]
    pinned: dict[str, str]  # the tasks that the problem allows on one node only


def analyse(inquiry: Inquiry, budget_s: float, with_ranges: bool = True) -> Analysis:
    problem, placement = inquiry.problem, inquiry.placement
    servers = [node for node in dict.fromkeys(placement.values()) if node != problem.mobile.name]
    axes = list(_axes(inquiry)) if with_ranges else []
    budget = Budget(budget_s, 4 + len(servers) + 2 * len(axes))
    own, best = _own(inquiry, problem, budget.next_s()), solver.solve(problem, budget_s=budget.next_s())
    other = next_best(problem, placement, budget.next_s())
    claim = _claim(inquiry, cost_j(own), min(cost_j(best), other.energy_modelled_j or math.inf))
    allowed_s = problem.deadline_s / problem.margin
    leisurely, free = allowing(problem, allowed_s * REACH), claim in ("best", "none-feasible")
    unhurried_s = budget.next_s()
    unhurried = (
        solver.solve(leisurely, budget_s=unhurried_s) if free else _own(inquiry, leisurely, unhurried_s)
    )
    spared = {node: without(problem, node, budget.next_s()) for node in servers}
    probe, shown = partial(_probe, inquiry, claim), own.fastest or own
    return Analysis(
        own=best_of([own]),
        best=best_of([best]),
        lower_bound_modelled_j=best.lower_bound_j,
        obstacle=own.limit,
        deadline_s=inquiry.deadline_s,
        margin=inquiry.margin,
        allowed_s=allowed_s,
        set_by="source"
        if inquiry.keep_up_s < (1 - TIE) * inquiry.deadline_s / inquiry.margin
        else "deadline",
        unhurried=best_of([unhurried]),
        resources=resources(problem, shown) if shown.placement else [],
        next_best=other,
        without=spared,
        claim=claim,
        pinned={task.name: placement[task.name] for task in problem.tasks if len(hosts(problem, task)) == 1},
        ranges=[
            Range(
                between=between,
                now=now,
                lower=find_threshold(moved, probe, False, budget.next_s()),
                upper=find_threshold(moved, probe, True, budget.next_s()),
            )
            for between, now, moved in axes
        ],
    )


def _axes(
    inquiry: Inquiry,
) -> Iterator[tuple[tuple[str, str] | None, tuple[float, ...], Callable[[float], Problem]]]:
    yield None, (inquiry.deadline_s,), partial(_with_deadline, inquiry)
    for between, rates_bps in link_rates(inquiry.problem).items():
        yield between, rates_bps, partial(with_link, inquiry.problem, between)


def _with_deadline(inquiry: Inquiry, factor: float) -> Problem:
    allowed_s = min(inquiry.deadline_s * factor / inquiry.margin, inquiry.keep_up_s)
    return allowing(inquiry.problem, allowed_s)


def _own(inquiry: Inquiry, problem: Problem, budget_s: float) -> Plan:
    strategy = "genetic-full-speed" if inquiry.full_speed else "exact"
    plan = solver.solve(problem, strategy, inquiry.placement, budget_s)
    # The baseline claims no proof, but with the placement and every speed given there is nothing to search.
    return replace(plan, optimal=plan.feasible) if inquiry.full_speed else plan


def _claim(inquiry: Inquiry, own_j: float, best_j: float) -> Claim:
    if own_j == math.inf:
        return "none-feasible" if best_j == math.inf and not inquiry.fixed else "infeasible"
    return "feasible" if inquiry.fixed or inquiry.full_speed or best_j < (1 - TIE) * own_j else "best"


def _probe(inquiry: Inquiry, claim: Claim, problem: Problem, budget_s: float) -> Finding:
    if claim in ("feasible", "infeasible"):
        plan = solver.solve(problem, "genetic-full-speed", inquiry.placement, budget_s)
        return Finding(plan.feasible != (claim == "feasible"), True, None)
    best = solver.solve(problem, budget_s=budget_s)
    if claim == "none-feasible":
        return Finding(best.feasible, best.feasible or best.proved_infeasible, best_of([best]))
    own = best if best.placement == inquiry.placement else _own(inquiry, problem, budget_s)
    to_beat_j = cost_j(own) * (1 - TIE)
    if not own.feasible or cost_j(best) < to_beat_j:
        return Finding(True, is_proved(own), best_of([best]))
    return Finding(False, best.optimal or (best.lower_bound_j or 0) >= to_beat_j, None)


def link_rates(problem: Problem) -> dict[tuple[str, str], tuple[float, float]]:
    """Each link's highest rate from its first end, and back. One that is switched off has none to move."""
    rates_bps = {(link.source, link.target): link.max_bps for link in problem.links}
    both_ways: dict[tuple[str, str], tuple[float, float]] = {}
    for a, b in sorted(rates_bps, key=lambda hop: hop[0] != problem.mobile.name):
        if (b, a) not in both_ways and any(pair := (rates_bps[a, b], rates_bps.get((b, a), 0))):
            both_ways[a, b] = pair
    return both_ways


def with_link(problem: Problem, between: tuple[str, str], factor: float) -> Problem:
    """Both directions move together. A rate that cannot be set stays so."""
    links = []
    for link in problem.links:
        if {link.source, link.target} == set(between):
            max_bps = link.max_bps * factor
            min_bps = max_bps if link.min_bps >= link.max_bps else min(link.min_bps, max_bps)
            link = replace(link, max_bps=max_bps, min_bps=min_bps)
        links.append(link)
    return replace(problem, links=tuple(links))


def allowing(problem: Problem, allowed_s: float) -> Problem:
    """Through the margin, so that a paced source keeps its period."""
    return replace(problem, margin=problem.deadline_s / allowed_s)


def find_threshold(
    moved: Callable[[float], Problem], probe: Probe, rising: bool, budget_s: float
) -> Threshold:
    """How far a value can move before an answer changes. `moved` gives the problem with it times a factor.

    Speed steps make placements overtake each other more than once, so bisecting over the whole range could
    pass the nearest change. The search walks outwards, and bisects only the first step that shows a change.
    """
    end_s, sign = time.monotonic() + budget_s, 1 if rising else -1
    held, changed, then, proved = 0.0, None, None, True
    while (held < math.log(REACH)) if changed is None else (changed - held > _PRECISION):
        if late := time.monotonic() >= end_s:
            break
        outwards = min(held + max(_LEAST_STEP, _GROWTH * held), math.log(REACH))
        tried = outwards if changed is None else (held + changed) / 2
        finding = probe(moved(math.exp(sign * tried)), budget_s / _SOLVES_EXPECTED)
        proved &= finding.proved
        if finding.changed:
            changed, then = tried, finding.then
        else:
            held = tried
    return Threshold(
        holds_to=math.exp(sign * held),
        changes_at=None if changed is None else math.exp(sign * changed),
        then=then,
        proved=proved,
        out_of_time=late,
    )


def resources(problem: Problem, plan: Plan) -> list[Resource]:
    """Where a plan's time and energy go. The one that takes most time comes first."""
    assert plan.placement is not None

    def time_s(nodes: tuple[str, ...]) -> float:
        """Time is piecewise linear in 1 / speed, so a slight slowing shows how much of it is whose."""
        slower = 1 / (1 + _NUDGE)
        speeds = {n: speed * (slower if (n,) == nodes else 1) for n, speed in plan.speeds.items()}
        rates = {hop: rate * (slower if set(hop) == set(nodes) else 1) for hop, rate in plan.rates.items()}
        return solver.evaluate(problem, plan.placement or {}, speeds, rates).time_s or 0

    at_top = [{n.name} for n in problem.nodes if plan.speeds.get(n.name, 0) >= n.max_speed * (1 - _NUDGE)]
    at_top += [
        {link.source, link.target}
        for link in problem.links
        if plan.rates.get((link.source, link.target), -1) >= link.max_bps * (1 - _NUDGE)
    ]
    energies = [
        *(((node,), energy) for node, energy in plan.energy_by_node.items()),
        *plan.energy_by_link.items(),
    ]
    as_planned_s = time_s(())
    found = [
        Resource(
            nodes=nodes,
            time_s=max(time_s(nodes) - as_planned_s, 0) / _NUDGE,
            energy_modelled_j=sum(energy),
            at_top_speed=set(nodes) in at_top,
        )
        for nodes, energy in energies
    ]
    return sorted(found, key=lambda resource: -resource.time_s)


def is_proved(plan: Plan) -> bool:
    return plan.optimal or plan.proved_infeasible


def cost_j(plan: Plan) -> float:
    return plan.energy_j if plan.feasible and plan.energy_j is not None else math.inf


def best_of(plans: Collection[Plan]) -> Rival:
    """A part whose search ran out of time still counts as proved if its bound cannot beat the best."""
    nothing = Plan(feasible=False, proved_infeasible=True)
    best = min(plans, key=lambda plan: (cost_j(plan), plan.shortest_deadline_s or math.inf), default=nothing)
    shown = best.fastest or best
    return Rival(
        placement=shown.placement,
        feasible=best.feasible,
        proved=all(is_proved(plan) or (plan.lower_bound_j or 0) >= cost_j(best) for plan in plans),
        energy_modelled_j=best.energy_j if best.feasible else None,
        time_s=shown.time_s,
        shortest_deadline_s=best.shortest_deadline_s,
    )


def next_best(problem: Problem, placement: Placement, budget_s: float) -> Rival:
    """Lawler's partition: every other placement has a first task that differs, so solve for each task."""
    parts = list(_partition(problem, placement))
    budget = Budget(budget_s, len(parts))
    return best_of([solver.solve(part, budget_s=budget.next_s()) for part in parts])


def without(problem: Problem, node: str, budget_s: float) -> Rival:
    barred = {task.name: [node] for task in problem.tasks}
    return best_of([solver.solve(_barring(problem, barred), budget_s=budget_s)])


def hosts(problem: Problem, task: Task) -> set[str]:
    return set(task.work).intersection(problem.pinned_nodes(task.pin) if task.pin else task.work)


def _partition(problem: Problem, placement: Placement) -> Iterator[Problem]:
    barred: dict[str, Collection[str]] = {}
    for task in problem.tasks:
        if others := hosts(problem, task) - {placement[task.name]}:
            yield _barring(problem, barred | {task.name: [placement[task.name]]})
        barred[task.name] = others


def _barring(problem: Problem, barred: Mapping[str, Collection[str]]) -> Problem:
    """A task cannot run on a node for which it has no cost."""

    def kept(costs: Mapping[str, float], task: str) -> dict[str, float]:
        return {node: cost for node, cost in costs.items() if node not in barred.get(task, ())}

    tasks = (
        replace(t, work=kept(t.work, t.name), mean_work=kept(t.mean_work, t.name)) for t in problem.tasks
    )
    return replace(problem, tasks=tuple(tasks))
