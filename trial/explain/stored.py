"""Explain a plan of a stored run."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Literal

from ecomobifog import solver
from ecomobifog.common.errors import InputError
from ecomobifog.policy.simple import UNPLANNED
from ecomobifog.results.reader import Recorded
from ecomobifog.results.schema.events import PlanEvent
from ecomobifog.results.writer import PROBLEMS
from ecomobifog.solver import Problem
from ecomobifog.trial.explain.analysis import Analysis, Inquiry, analyse
from ecomobifog.trial.explain.rivals import Placement

Origin = Literal["search", "fixed", "baseline", "unplanned", "fallback", "backup"]

_SAME_ENERGY = 0.01
KEEP_UP_MARGIN = 1.2


@dataclass(frozen=True, kw_only=True)
class PlanOutline:
    plan: int
    time_s: float
    cause: str
    placement: Placement
    frames: int  # that finished under it
    backup: bool


@dataclass(frozen=True, kw_only=True)
class Explanation:
    strategy: str
    origin: Origin
    chosen: PlanOutline
    note: str
    plans: list[PlanOutline]
    analysis: Analysis | None  # None if the plan has no stored problem; a caveat says why
    caveats: list[str]


def explain_run(
    run: Recorded, number: int | None, budget_s: float, with_ranges: bool = True
) -> Explanation | None:
    """Of this plan, or else of the one that finished most frames. None if the run had no plan."""
    plans = run.plans()
    if not plans:
        return None
    if number is not None and number not in plans:
        raise InputError(f"--plan: {run.folder} has no plan {number}; its last is {max(plans)}")
    frames = Counter(int(row["plan"]) for row in run.rows("frames") if row["status"] == "done")
    outlines = {
        n: PlanOutline(
            plan=n,
            time_s=p.time_s,
            cause=p.cause,
            placement=p.placement,
            frames=frames[n],
            backup=p.is_backup,
        )
        for n, p in plans.items()
    }
    only_last = not (run.folder / PROBLEMS).exists() and (run.folder / "problem.toml").exists()
    plan = plans[
        number
        or (max(plans) if only_last else max(plans, key=lambda n: (not plans[n].is_backup, frames[n], n)))
    ]
    origin, analysis, caveats = _origin(run, plan), None, []
    if plan.feasible is None:
        caveats.append("The solver had no part in this plan, so there is no problem to explain it from.")
    elif only_last and plan.number != max(plans):
        caveats.append(
            f"An earlier release stored only the last problem, so only plan {max(plans)} can be explained."
        )
    else:
        stored = run.problem(plan.number)
        problem = (
            solver.problem_from_dict(stored) if stored else solver.load_problem(run.folder / "problem.toml")
        )
        inquiry = _inquiry(run, plan, problem, origin)
        if set(plan.placement.values()) <= {node.name for node in problem.nodes}:
            analysis = analyse(inquiry, budget_s, with_ranges)
        if only_last and not (analysis and _same_energy(plan, analysis)):
            caveats.append("An earlier release stored only the last problem, which is later than this plan.")
        elif analysis and not _same_energy(plan, analysis):
            caveats.append(
                "The run's own figures for this plan differ, since it corrected the links' delays for this "
                "placement's messages. Placements are compared here as in its search, before that correction."
            )
        if analysis and analysis.set_by == "source":
            caveats.append("The deadline's range assumes the margin that the run ended with.")
    return Explanation(
        strategy=run.summary.strategy,
        origin=origin,
        chosen=outlines[plan.number],
        note=plan.note,
        plans=list(outlines.values()),
        analysis=analysis,
        caveats=caveats,
    )


def _origin(run: Recorded, plan: PlanEvent) -> Origin:
    strategy = run.summary.strategy
    if plan.is_backup:
        return "backup"
    if plan.fallback:
        return "fallback"
    if run.summary.placement_fixed:
        return "fixed"
    return "unplanned" if strategy in UNPLANNED else "baseline" if strategy.endswith("-only") else "search"


def _inquiry(run: Recorded, plan: PlanEvent, problem: Problem, origin: Origin) -> Inquiry:
    """Undoes `build_problems`, which folds a live source's period into the deadline and the margin."""
    deadline_s, allowed_s = run.summary.deadline_s, problem.deadline_s / problem.margin
    keep_up_s = problem.period_s / KEEP_UP_MARGIN if problem.paced else math.inf
    margin = deadline_s / allowed_s
    if math.isclose(allowed_s, keep_up_s):
        margin = min(margin, run.summary.margin)
    return Inquiry(
        problem=problem,
        placement={task.name: plan.placement.get(task.name, run.mobile) for task in problem.tasks},
        fixed=origin in ("fixed", "baseline"),
        full_speed=run.summary.strategy == "genetic-full-speed" and origin != "fallback",
        deadline_s=deadline_s,
        margin=margin,
        keep_up_s=keep_up_s,
    )


def _same_energy(plan: PlanEvent, analysis: Analysis) -> bool:
    ours_j = analysis.own.energy_modelled_j
    if ours_j is None or not plan.feasible:
        return analysis.own.feasible == plan.feasible
    return math.isclose(ours_j, plan.objective_modelled_j or 0, rel_tol=_SAME_ENERGY)
