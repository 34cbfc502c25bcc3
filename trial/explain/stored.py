"""Explain a plan of a stored run."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Literal

from ecomobifog import solver
from ecomobifog.common.errors import InputError
from ecomobifog.policy.loading import policy_file
from ecomobifog.policy.simple import UNPLANNED
from ecomobifog.results.caveats import CUT_OFF
from ecomobifog.results.reader import Recorded
from ecomobifog.results.schema.events import PlanEvent
from ecomobifog.results.schema.plans import DecisionRecord, PlanRecord
from ecomobifog.results.schema.summary import AgreementRecord
from ecomobifog.results.writer import PROBLEMS
from ecomobifog.solver import Problem
from ecomobifog.testbed.model import Stream
from ecomobifog.trial.explain.analysis import Analysis, Inquiry, Placement, analyse

Origin = Literal["search", "fixed", "baseline", "unplanned", "fallback", "backup", "policy"]

_SAME = 0.01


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
    analysis: Analysis | None  # None if the plan has no stored problem, or was not solved again
    caveats: list[str]
    decision: DecisionRecord | None  # None unless this release's planner made the plan
    energy_source: str
    run_energy_j: float | None  # the whole run's per finished frame, weighted as a plan's is
    quality: float | None  # the floor
    agreement: AgreementRecord | None  # the whole run's
    applied: PlanRecord  # the chosen plan in full
    run_missed_share: float | None  # of the whole run's frames: late, dropped or failed


def explain_run(
    run: Recorded, number: int | None, budget_s: float, with_ranges: bool = True, solve: bool = True
) -> Explanation | None:
    """Of this plan, or else of the one that finished most frames. None if the run had no plan.

    Without `solve`, only a plan that has no decision is solved again.
    """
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
    origin, analysis, caveats = _origin(run, plan), None, [CUT_OFF] * run.summary.cut_off
    stored, decision = run.problem(plan.number)
    if plan.feasible is None:
        caveats.append("The solver had no part in this plan, so there is no problem to explain it from.")
    elif run.summary.cut_off and not stored:
        caveats.append("The problem that this plan was solved for was lost in that cut.")
    elif only_last and plan.number != max(plans):
        caveats.append(
            f"An earlier release stored only the last problem, so only plan {max(plans)} can be explained."
        )
    elif run.summary.scheduling == "dataflow" or (decision and _beyond_the_solver(plan)):
        caveats.append(
            "The solver knows no workers, cores or knobs, and only proposed placements. So its problem "
            "is not solved again, and nothing proves this plan the best."
        )
    elif solve or not decision:
        problem = (
            solver.problem_from_dict(stored) if stored else solver.load_problem(run.folder / "problem.toml")
        )
        if set(plan.placement.values()) <= {node.name for node in problem.nodes}:
            analysis = analyse(_inquiry(run, plan, problem, origin), budget_s, with_ranges)
        if only_last and not (analysis and _same_energy(plan, analysis)):
            caveats.append("An earlier release stored only the last problem, which is later than this plan.")
        if analysis and problem.paced:
            caveats.append("The deadline's range assumes the margin that the run ended with.")
    missed = run.summary.frames_late + run.summary.frames_dropped + run.summary.frames_failed
    return Explanation(
        strategy=run.summary.strategy,
        origin=origin,
        chosen=outlines[plan.number],
        note=plan.note,
        plans=list(outlines.values()),
        analysis=analysis,
        caveats=caveats,
        decision=decision,
        energy_source=run.summary.energy_source,
        run_energy_j=_weighted_j(run),
        quality=run.summary.quality,
        agreement=run.summary.agreement,
        applied=plan,
        run_missed_share=missed / run.summary.frames_in if run.summary.frames_in else None,
    )


def _beyond_the_solver(plan: PlanEvent) -> bool:
    return bool(plan.knobs) or any(cores > 1 for cores in plan.cores.values())


def _origin(run: Recorded, plan: PlanEvent) -> Origin:
    strategy = run.summary.strategy
    if plan.is_backup:
        return "backup"
    if plan.fallback:
        return "fallback"
    if policy_file(strategy):
        return "policy"
    if run.summary.placement_fixed:
        return "fixed"
    return "unplanned" if strategy in UNPLANNED else "baseline" if strategy.endswith("-only") else "search"


def _weighted_j(run: Recorded) -> float | None:
    summary = run.summary
    weight = Stream(app=summary.app, objective=summary.objective).weight
    weights = {name: weight(node.tier) for name, node in run.nodes.items() if node.tier}
    parts_j = (weights[its.node] * its.energy_modelled_j for its in summary.energy_parts)
    return None if summary.energy_j is None else sum(parts_j)


def _inquiry(run: Recorded, plan: PlanEvent, problem: Problem, origin: Origin) -> Inquiry:
    """A live problem folds the source's period into its deadline and margin. The run's margin parts them."""
    deadline_s, allowed_s = run.summary.deadline_s, problem.deadline_s / problem.margin
    margin, keep_up_s = deadline_s / allowed_s, math.inf
    if problem.paced:
        keep_up_s = max(problem.period_s, allowed_s)
        if problem.period_s < deadline_s and margin > run.summary.margin * (1 + _SAME):
            margin, keep_up_s = run.summary.margin, allowed_s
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
    return math.isclose(ours_j, plan.objective_modelled_j or 0, rel_tol=_SAME)
