"""All that can be said of one placement in one problem."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from ecomobifog import solver
from ecomobifog.solver import Plan, Problem
from ecomobifog.trial.explain.limits import Resource, resources
from ecomobifog.trial.explain.rivals import (
    TIE,
    Budget,
    Placement,
    Rival,
    best_of,
    cost_j,
    hosts,
    is_proved,
    next_best,
    without,
)
from ecomobifog.trial.explain.thresholds import (
    REACH,
    Finding,
    Threshold,
    allowing,
    find_threshold,
    link_rates,
    with_link,
)

# What holds between the thresholds.
#   best: no placement uses less energy.
#   feasible, infeasible: this placement meets the deadline, or misses it.
#   none-feasible: every placement misses it.
Claim = Literal["best", "feasible", "infeasible", "none-feasible"]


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
