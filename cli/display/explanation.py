"""What `explain` prints."""

import itertools
import shutil
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ecomobifog.cli.display.output import Block, TextTable
from ecomobifog.common.units import format_quantity
from ecomobifog.trial.experiment.design import Case, Slot
from ecomobifog.trial.explain.analysis import WORTH_MOVING, Analysis, Claim, Range
from ecomobifog.trial.explain.rivals import TIE, Placement, Rival
from ecomobifog.trial.explain.stored import Explanation, Origin, PlanOutline
from ecomobifog.trial.explain.thresholds import REACH, Threshold

_MODELLED = "Energy is modelled, per frame, and weighted by the objective."
_MOVE = f"{1 - WORTH_MOVING:.0%}"
_ORIGINS: dict[Origin, str] = {
    "search": "By the {} strategy.",
    "fixed": "The placement was fixed with --placement.",
    "baseline": "The {} baseline fixes the placement.",
    "unplanned": "The {} baseline fixes the placement, and sets no speed or rate.",
    "fallback": "As a fallback, in place of what was asked of the {} strategy.",
    "backup": "As a backup route for overdue frames, which avoids the servers of the plan in force.",
}
_CLAIMS: dict[Claim, str] = {
    "best": "This placement stays the best between these values, each moved alone:",
    "kept": f"No other placement saves {_MOVE} between these values, each moved alone:",
    "feasible": "This placement meets the deadline between these values, each moved alone:",
    "infeasible": "This placement misses the deadline between these values, each moved alone:",
    "none-feasible": "No placement meets the deadline between these values, each moved alone:",
}
_WORTH_SAYING = 1e-3
_LABEL_WIDTH, _MOST_NAMES, _MOST_PLANS = 11, 4, 6


def of_run(explanation: Explanation) -> list[Block]:
    chosen, analysis = explanation.chosen, explanation.analysis
    total = sum(plan.frames for plan in explanation.plans)
    when = f"from {_seconds(chosen.time_s)} ({chosen.cause}); it finished {chosen.frames} of {total} frames."
    lines = [("Plan", f"{chosen.plan}, {when}")]
    lines += [("", f"{node}: {', '.join(tasks)}") for node, tasks in _by_node(chosen.placement).items()]
    origin = _ORIGINS[explanation.origin].format(explanation.strategy)
    lines.append(("Chosen", f"{origin} {_standing(analysis)}" if analysis else origin))
    notes = [f"The run noted: {explanation.note}."] * bool(explanation.note) + explanation.caveats
    table: list[Block] = []
    if analysis:
        if pinned := _by_node({t: node for t, node in analysis.pinned.items() if t in chosen.placement}):
            where = "; ".join(f"{', '.join(tasks)} on {node}" for node, tasks in pinned.items())
            lines.append(
                ("Held", f"{where}: by a pin, by a state that lives there, or for want of another node.")
            )
        lines += _findings(analysis)
        table = ["", _CLAIMS[analysis.claim], _ranges(analysis), ""]
        notes += _caveats(analysis)
    return [
        *_labelled(lines),
        *table,
        *_labelled([*_others(explanation), *(("Note", note) for note in notes)]),
    ]


def of_trial(runs: Mapping[Slot, Explanation | None], cases: Sequence[Case]) -> list[Block]:
    """None stands for a run that had no plan."""
    blocks: list[Block] = []
    for case in cases:
        own = sorted((slot for slot in runs if slot.case == case), key=lambda slot: slot.strategy)
        header = ("run", "strategy", "plan", "tasks", "planned energy", "limited by", "best other placement")
        rows = [[slot.run, slot.strategy, *_trial_cells(runs[slot])] for slot in own]
        blocks += [case.describe(cases), TextTable(header, rows), ""] * bool(rows)
    return [
        *blocks,
        _MODELLED,
        "Add --run N for one run in full, with how far the deadline and each link can move.",
    ]


def _trial_cells(explanation: Explanation | None) -> list[str]:
    if explanation is None:
        return ["none"]
    chosen, analysis = explanation.chosen, explanation.analysis
    plan = str(chosen.plan) + ", a fallback" * (explanation.origin == "fallback")
    if analysis is None:
        return [plan, _counts(chosen.placement), "not solved"]
    own, other = analysis.own, analysis.next_best
    limit = f"the {analysis.set_by}" if _saving(analysis) else "not by time"
    energy = _joules(own) if own.feasible else "infeasible"
    instead = _compared(other, own) if other.feasible else "none is feasible"
    return [plan, _counts(chosen.placement), energy, limit, instead + _unproved(other.proved)]


def _standing(analysis: Analysis) -> str:
    own, best = analysis.own, analysis.best
    if not own.feasible:
        if best.feasible:
            return "It cannot meet the deadline, though another placement can."
        return (
            "No placement meets the deadline." if best.proved else "No feasible placement was found in time."
        )
    costs = f"It uses {_joules(own)}"
    least_j = min(rival.energy_modelled_j or 0 for rival in (own, best, analysis.next_best) if rival.feasible)
    if least_j < (own.energy_modelled_j or 0) * (1 - TIE):
        why = f". A run's search is brief, and a running stream moves only to save {_MOVE}" * (
            analysis.claim == "kept"
        )
        return (
            f"{costs}. The best plan{' found' * (not best.proved)} uses {format_quantity(least_j, 'J')}{why}."
        )
    if best.proved:
        return f"{costs}, and it is proved that no plan uses less."
    bound = format_quantity(analysis.lower_bound_modelled_j, "J")
    return f"{costs}, the least found. That is not proved: the lower bound is {bound}."


def _findings(analysis: Analysis) -> Iterator[tuple[str, str]]:
    own, parts = analysis.own, analysis.resources
    yield "Limit", _limit(analysis)
    if parts and own.time_s:
        dearest = max(parts, key=lambda part: part.energy_modelled_j)
        energy = f"{_name(dearest.nodes)}, {format_quantity(dearest.energy_modelled_j, 'J')}"
        at_top = ", ".join(_name(part.nodes) for part in parts if part.at_top_speed and part.time_s)
        text = f"The slowest part is {_name(parts[0].nodes)}, {_seconds(parts[0].time_s)}."
        yield (
            "",
            text
            + (f" Most energy goes to {energy}." + f" At top speed: {at_top}." * bool(at_top)) * own.feasible,
        )
    first = analysis.claim == "best" or (
        analysis.claim == "feasible" and own.placement == analysis.best.placement
    )
    yield (
        "Next best" if first else "Best other",
        _rival(analysis.next_best, own, "No other placement can run"),
    )
    for node, rival in analysis.without.items():
        if node not in analysis.pinned.values():
            yield "Without", f"{node}: {_rival(rival, own, 'No placement can run')}"


def _limit(analysis: Analysis) -> str:
    own, allowed = analysis.own, _seconds(analysis.allowed_s)
    if own.time_s is None:
        return str(analysis.obstacle)
    deadline = f"the deadline of {_seconds(analysis.deadline_s)}"
    source = f"keeping up with the source, which is stricter than {deadline}"
    rule = source if analysis.set_by == "source" else f"{deadline} with a margin of {analysis.margin:.3g}"
    takes = f"frame takes {_seconds(own.time_s)}, and {allowed} is allowed by {rule}."
    if not own.feasible:
        return f"At full speed a {takes}"
    if saving := _saving(analysis):
        return f"Time. A {takes} With no limit, the energy would be {_percent(saving)} less."
    return f"Not time, since more would save under {_percent(_WORTH_SAYING)}. A {takes}"


def _saving(analysis: Analysis) -> float:
    """The share of the energy that is spent on being in time. All of it, if that cannot be done."""
    if not analysis.own.feasible:
        return 1.0
    # Against the best in time, where the placement is free, so that only the limit's own cost shows.
    hurried = analysis.best if analysis.claim == "kept" else analysis.own
    hurried_j, unhurried_j = hurried.energy_modelled_j, analysis.unhurried.energy_modelled_j
    saving = 1 - unhurried_j / hurried_j if hurried_j and unhurried_j is not None else 0
    return saving if saving >= _WORTH_SAYING else 0.0


def _rival(rival: Rival, own: Rival, if_none: str) -> str:
    if rival.placement is None:
        return f"{if_none}{_unproved(rival.proved)}."
    moves = _moves(own.placement or {}, rival.placement)
    if rival.feasible:
        return f"{_compared(rival, own)}, with {moves}{_unproved(rival.proved)}."
    return (
        f"None is in time{_unproved(rival.proved)}. The fastest takes {_seconds(rival.time_s)}, with {moves}."
    )


def _compared(rival: Rival, own: Rival) -> str:
    if not own.energy_modelled_j or rival.energy_modelled_j is None:
        return _joules(rival)
    more = rival.energy_modelled_j / own.energy_modelled_j - 1
    change = "the same" if abs(more) <= TIE else f"{_percent(abs(more))} {'more' if more > 0 else 'less'}"
    return f"{_joules(rival)} ({change})"


def _ranges(analysis: Analysis) -> TextTable:
    rows = []
    for span in analysis.ranges:
        name = "deadline" if span.between is None else f"{span.between[0]} → {span.between[1]}, and back"
        lower, upper = (_threshold(span, end, analysis) for end in (span.lower, span.upper))
        rows.append([name, _values(span, 1), lower, upper])
    return TextTable(("", "now", "down to", "up to"), rows)


def _threshold(span: Range, end: Threshold, analysis: Analysis) -> str:
    remark = " (out of time)" if end.out_of_time else _unproved(end.proved)
    if end.changes_at is None:
        return f"{_values(span, end.holds_to)}{remark}" if end.out_of_time else f"any{remark}"
    then = f"; then {_successor(analysis.own.placement or {}, end.then)}" if end.then else ""
    return f"{_values(span, end.holds_to)}{remark}{then}"


def _successor(placement: Placement, rival: Rival) -> str:
    if not (rival.feasible and rival.placement):
        return f"none is in time{_unproved(rival.proved)}"
    moved = [task for task, node in rival.placement.items() if placement.get(task) != node]
    return _moves(placement, rival.placement) if len(moved) < _MOST_NAMES else f"{len(moved)} tasks moved"


def _values(span: Range, factor: float) -> str:
    unit = "s" if span.between is None else "bit/s"
    return ", ".join(dict.fromkeys(format_quantity(value * factor, unit) for value in span.now))


def _caveats(analysis: Analysis) -> Iterator[str]:
    ends = [end for span in analysis.ranges for end in (span.lower, span.upper)]
    if not all(end.proved and not end.out_of_time for end in ends) or not analysis.next_best.proved:
        yield "Some searches ran out of time; a larger --budget may change their answers."
    if analysis.claim == "best":
        yield f"Past these values a running stream moves once that saves {_MOVE}, or it would be late."
    yield f'"any" is no change within a factor of {REACH:,.0f}. {_MODELLED}'


def _others(explanation: Explanation) -> Iterator[tuple[str, str]]:
    """A line for each stretch of the run with one placement."""
    if not explanation.plans[1:]:
        return
    stretches = [
        list(own)
        for _, own in itertools.groupby(explanation.plans, key=lambda plan: (plan.placement, plan.backup))
    ]
    for label, own in zip(
        itertools.chain(["Plans"], itertools.repeat("")), stretches[:_MOST_PLANS], strict=False
    ):
        yield label, _stretch(own)
    more = f"And later ones, up to {explanation.plans[-1].plan}. " if stretches[_MOST_PLANS:] else ""
    yield "", f"{more}--plan N explains another."


def _stretch(plans: Sequence[PlanOutline]) -> str:
    first, frames = plans[0], sum(plan.frames for plan in plans)
    numbers = f"{first.plan} to {plans[-1].plan}" if plans[1:] else str(first.plan)
    when = f"{frames} frames from {_seconds(first.time_s)}"
    return f"{numbers}{', a backup' * first.backup}: {_counts(first.placement)}, for {when} ({first.cause})"


def _moves(before: Placement, after: Placement) -> str:
    moved = _by_node({task: node for task, node in after.items() if before.get(task) != node})
    words = [
        f"{', '.join(tasks) if len(tasks) < _MOST_NAMES else f'{len(tasks)} tasks'} moved to {node}"
        for node, tasks in moved.items()
    ]
    return " and ".join(words) or "this placement"


def _by_node(placement: Placement) -> dict[str, list[str]]:
    tasks = defaultdict(list)
    for task, node in placement.items():
        tasks[node].append(task)
    return tasks


def _labelled(lines: Sequence[tuple[str, str]]) -> list[str]:
    width, indent = max(min(shutil.get_terminal_size().columns, 110), 40), " " * _LABEL_WIDTH
    return [
        textwrap.fill(
            text,
            width,
            initial_indent=label.ljust(_LABEL_WIDTH),
            subsequent_indent=indent,
            break_on_hyphens=False,
        )
        for label, text in lines
    ]


def _counts(placement: Placement) -> str:
    return ", ".join(f"{count} on {node}" for node, count in Counter(placement.values()).items())


def _name(nodes: Sequence[str]) -> str:
    return " ↔ ".join(nodes)


def _unproved(proved: bool) -> str:
    return "" if proved else " (not proved)"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _joules(rival: Rival) -> str:
    return format_quantity(rival.energy_modelled_j, "J")


def _seconds(time_s: float | None) -> str:
    return format_quantity(time_s, "s")
