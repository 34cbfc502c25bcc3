"""A run's summary and its plan, in words."""

import re
from collections import Counter
from collections.abc import Iterator

from ecomobifog.cli.display.output import Block, TextTable
from ecomobifog.common.units import counted
from ecomobifog.common.units import format_quantity as quantity
from ecomobifog.results.caveats import run_caveats, source_caveats, stall_flags
from ecomobifog.results.energy import COMPARISONS, CPU
from ecomobifog.results.schema.plans import PlanRecord, RateRecord, SpeedRecord
from ecomobifog.results.schema.summary import AgreementRecord, FrameCounts, LocalSummary, RunSummary
from ecomobifog.results.writer import pairs_text

_SET_BY = {
    "cgroup": "cgroup quota",
    "wait": "the worker waiting",
    "fixed": "not settable",
    "none": "unshaped",
}


def describe_counts(counts: FrameCounts) -> str:
    return (
        f"{counts.frames_done} done, {counts.frames_late} late, "
        f"{counts.frames_dropped} dropped, {counts.frames_failed} failed"
    )


def describe_placement(plan: PlanRecord) -> Iterator[str]:
    for node in dict.fromkeys(plan.placement.values()):
        tasks = ", ".join(task for task, its in plan.placement.items() if its == node)
        cores, workers = plan.cores.get(node, 1), plan.workers.get(node, 1)
        used = [f"{workers} workers"] * (workers > 1) + [f"{cores} cores a task"] * (cores > 1)
        yield f"{node}: {tasks}" + f" ({', '.join(used)})" * bool(used)
    if plan.knobs:
        yield f"Knobs: {pairs_text(plan.knobs)}"


def describe_plan(plan: PlanRecord) -> Iterator[Block]:
    def row(name: str, planned: float | None, applied: float | None, unit: str, actuator: str) -> list[str]:
        asked = quantity(planned, unit) if planned else "default"
        return [name, asked, quantity(applied, unit), _SET_BY.get(actuator, actuator)]

    solved = f", solved on {plan.solved_on}" if plan.solved_on else ""
    yield f"Placement (plan {plan.number}{solved}{', proved optimal' if plan.optimal else ''})"
    if plan.decision and plan.decision.used_for != "all frames":
        yield f"  It takes {plan.decision.used_for}. The rest take another route."
    if plan.note:
        yield f"  Note: {plan.note}."
    yield from (f"  {line}" for line in describe_placement(plan))
    rows = [row(f"{s.node} CPU", s.planned_hz, s.applied_hz, "Hz", s.actuator) for s in plan.speeds]
    rows += [
        row(f"{r.sender} → {r.receiver}", r.planned_bps, r.applied_bps, "bit/s", r.actuator)
        for r in plan.rates
    ]
    rows += [
        [f"{node} boost", f"after {quantity(after_s, 's')}", "", "its timer"]
        for node, after_s in plan.boost_after_s.items()
    ]
    yield from ("", TextTable(("Resource", "planned", "applied", "set by"), rows))
    settings: list[SpeedRecord | RateRecord] = [*plan.speeds, *plan.rates]
    yield from dict.fromkeys(
        f"  ({s.actuator}: {s.note})" for s in settings if s.note and s.actuator != "none"
    )


def describe_run(run: RunSummary | LocalSummary, out: str | None) -> Iterator[Block]:
    yield ""
    if isinstance(run, RunSummary) and run.plan:
        yield from (*describe_plan(run.plan), "")
    yield f"Frames      {run.frames_in} in, {describe_counts(run)}{'; stopped early' * run.interrupted}"
    measured = f"median {quantity(run.median_time_s, 's')}, 95th percentile {quantity(run.p95_time_s, 's')}"
    if isinstance(run, LocalSummary):
        yield f"Frame time  {measured}, in one process"
        yield from (f"Note        {caveat}" for caveat in source_caveats(run.passed_over))
        if run.stalls:
            yield f"Note        Flagged: {'; '.join(stall_flags(run.stalls))}."
    else:
        yield (
            f"{run.time_name:12}predicted {quantity(run.predicted_time_s, 's')}; "
            f"{'simulated' if run.simulated else 'measured'} {measured}; "
            f"deadline {quantity(run.deadline_s, 's')}"
        )
        if run.scheduling == "pts":
            yield f"Latency     median {quantity(run.median_latency_s, 's')}"
        yield from _kinds(run)
        yield from _energy(run)
        if run.battery:
            yield f"Battery     {run.battery.describe()}"
        yield from _agreement(run)
        if run.start and run.start.energy_modelled_j:
            joules = quantity(run.start.energy_modelled_j, "J")
            yield f"Starting    {joules} once ({run.energy_source}), to dial, profile and probe"
        if run.frames_hedged:
            yield f"Hedged      {counted(run.frames_hedged, 'overdue frame')} also started on a second route"
        if run.frames_fallback:
            frames = counted(run.frames_in, "frame")
            yield f"Fallback    {run.frames_fallback} of {frames} did not run as was asked"
        for error, count in run.policy_errors.items():
            yield f"Policy      failed {counted(count, 'time')} at {error}"
        yield from _hindsight(run)
        yield f"Changes     {run.replans} of placement, {run.retunes} of speeds, rates, cores or knobs"
        yield from _keeping_up(run)
        yield from (f"Note        {caveat}" for caveat in run_caveats(run))
    if out:
        yield f"Wrote       {out}"


def describe_agreement(agreement: AgreementRecord, floor: float | None) -> str:
    return f"with the best setting{'' if floor is None else f' (floor {floor:g})'}: {agreement.describe()}"


def _agreement(run: RunSummary) -> Iterator[str]:
    if run.agreement:
        yield f"Agreement   {describe_agreement(run.agreement, run.quality)}"
    if run.agreement and run.agreement.comparisons:
        spent_j = sum(part.energy_modelled_j for part in run.energy_parts if part.part == COMPARISONS)
        cost = f", for {quantity(spent_j, 'J')} of the energy per frame ({run.energy_source})" * bool(spent_j)
        yield f"Compared    {counted(run.agreement.comparisons, 'frame')} with the best setting{cost}"
    for why, count in Counter(run.ruled_out.values()).items():
        first = next(setting for setting, its in run.ruled_out.items() if its == why)
        # The log and run.json have the frames of a traceback.
        brief = " ".join(re.sub(r"Traceback \(most recent call last\):(\n .*)*", "", why).split())
        yield f"Ruled out   {first}{f' and {count - 1} more' * (count > 1)}: {brief}"


def _keeping_up(run: RunSummary) -> Iterator[str]:
    fixes = ["--scheduling dataflow, which runs frames and branches at once"] * (run.scheduling != "dataflow")
    used = dict.fromkeys((run.placement or {}).values())
    if single := [name for name, node in run.nodes.items() if name in used and node.cores == 1]:
        fixes.append(f"`cores` above 1 in the testbed file for {', '.join(single)}, if it has more")
    if run.frames_dropped and fixes:
        yield f"Try         {'; and '.join(fixes)}. Fewer frames may then be dropped."


def _kinds(run: RunSummary) -> Iterator[str]:
    for at, kind in enumerate(run.kinds if len(run.kinds) > 1 else ()):
        yield (
            f"{'' if at else 'Kinds':12}{kind.kind}: "
            f"{kind.frames_done - kind.frames_late} of {kind.frames_done} on time "
            f"({kind.on_time_share:.0%}), median {quantity(kind.median_time_s, 's')}; {kind.describe()}"
        )


def _hindsight(run: RunSummary) -> Iterator[str]:
    if best := run.hindsight:
        for label, name, its in (
            ("Hindsight", "best fixed route", best.fixed),
            ("", "bound for any policy", best.per_frame),
        ):
            if its is None:
                yield f"{label:12}{name}: none is known under dataflow or a quality floor"
                continue
            regret = f"{best.run.energy_j / its.energy_j - 1:+.1%}" if its.energy_j else "unknown"
            yield (
                f"{label:12}{name}: {quantity(its.energy_j, 'J')} per frame (simulated), "
                f"{its.on_time_share:.1%} on time; this run's regret is {regret}"
            )
            yield from [f"{'':14}{its.route}"] * bool(its.route)
        if run.objective != "eco":
            yield f"{'':12}The objective weighs both, and this run's {quantity(best.run.energy_j, 'J')}."
        if not best.every_placement:
            yield f"{'':12}Of so many placements, only those that change node at most twice were tried."


def _energy(run: RunSummary) -> Iterator[str]:
    own_j = sum(part.energy_modelled_j for part in run.energy_parts if part.node == run.mobile)
    on_mobile = f", of which {quantity(own_j, 'J')} on {run.mobile}" if run.energy_j else ""
    yield f"Energy      {quantity(run.energy_j, 'J')} per frame ({run.energy_source}){on_mobile}"
    offloaded = any(part.node != run.mobile and part.part == CPU for part in run.energy_parts)
    if (
        offloaded
        and (alone := run.all_on_mobile)
        and alone.energy_j
        and run.energy_j
        and not run.frames_failed
    ):
        change = run.energy_j / alone.energy_j - 1
        untraded = "" if run.quality is None else " with no quality traded"
        missed = "" if alone.meets_deadline else ", which would miss too many frames"
        yield (
            f"            {abs(change):.0%} {'less' if change < 0 else 'more'} than all on {run.mobile}"
            f"{untraded}: {quantity(alone.energy_j, 'J')} ({run.energy_source}) "
            f"in {quantity(alone.predicted_time_s, 's')}{missed}"
        )
    for name, node in run.nodes.items():
        if node.metered and node.meter:
            meter = f"{node.metered.energy_source} by {node.meter.name}, covering {node.meter.covers}"
            yield f"            {name}: {quantity(node.metered.energy_j, 'J')} per frame ({meter})"
