"""What `explain` prints."""

import shutil
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ecomobifog.cli.display.output import Block, TextTable
from ecomobifog.cli.display.run_summary import describe_agreement, describe_placement
from ecomobifog.common.units import counted, format_quantity
from ecomobifog.results.schema.plans import DecisionRecord, ScoreRecord
from ecomobifog.trial.experiment.design import Case, Slot
from ecomobifog.trial.explain.analysis import REACH, TIE, Analysis, Claim, Placement, Range, Rival, Threshold
from ecomobifog.trial.explain.stored import Explanation, Origin

_SOURCES = {
    "modelled": "Energy is modelled, per frame, and weighted by the objective.",
    "simulated": "All times and energy are simulated. Energy is per frame, and weighted by the objective.",
}
_ORIGINS: dict[Origin, str] = {
    "search": "By the {} strategy.",
    "fixed": "The placement was fixed with --placement.",
    "baseline": "The {} baseline fixes the placement.",
    "unplanned": "The {} baseline fixes the placement, and sets no speed or rate.",
    "fallback": "As a fallback, in place of what was asked of the {} strategy.",
    "backup": "As a backup route for overdue frames, which avoids the servers of the plan in force.",
    "policy": "By the policy in {}.",
}
_CLAIMS: dict[Claim, str] = {
    "best": "This placement stays the best",
    "feasible": "This placement meets the deadline",
    "infeasible": "This placement misses the deadline",
    "none-feasible": "No placement meets the deadline",
}
_WORTH_SAYING = 1e-3
_LABEL_WIDTH, _MOST_NAMES, _MOST_RIVALS = 11, 4, 3


def of_run(explanation: Explanation) -> list[Block]:
    chosen, decision, analysis = explanation.chosen, explanation.decision, explanation.analysis
    total = counted(sum(plan.frames for plan in explanation.plans), "frame")
    when = f"from {_seconds(chosen.time_s)} ({chosen.cause}); it finished {chosen.frames} of {total}."
    lines = [("Plan", f"{chosen.plan}{', a backup' * chosen.backup}, {when}")]
    lines += [("", line) for line in describe_placement(explanation.applied)]
    lines.append(("Chosen", _ORIGINS[explanation.origin].format(explanation.strategy)))
    if decision:
        lines += _decision(decision)
    lines.append(("Run", f"Energy per frame over all its plans: {_outcome(explanation)}."))
    if explanation.agreement:
        lines.append(("", f"Agreement {describe_agreement(explanation.agreement, explanation.quality)}."))
    notes = [f"The run noted: {explanation.note}."] * bool(explanation.note) + explanation.caveats
    table: list[Block] = []
    if analysis:
        lines += _findings(analysis, chosen.placement)
        table = [
            "",
            f"{_CLAIMS[analysis.claim]} between these values, each moved alone:",
            _ranges(analysis),
            "",
        ]
        notes.append(f'"any" is no change within a factor of {REACH:,.0f}.')
    if others := sorted((p for p in explanation.plans if p != chosen), key=lambda plan: -plan.frames):
        listed = ", ".join(f"{plan.plan} ({counted(plan.frames, 'frame')})" for plan in others[:_MOST_RIVALS])
        notes.append(f"--plan N explains another, such as {listed}.")
    notes.append(_SOURCES[explanation.energy_source])
    return [*_labelled(lines), *table, *_labelled([("Note", " ".join(notes))])]


def of_trial(runs: Mapping[Slot, Explanation | None], cases: Sequence[Case], source: str) -> list[Block]:
    """None stands for a run that had no plan."""
    blocks: list[Block] = []
    for case in cases:
        own = sorted((slot for slot in runs if slot.case == case), key=lambda slot: (slot.strategy, slot.run))
        header = ("run", "strategy", "plan", "tasks", "the run's energy", "planned", "runner-up")
        rows = [[slot.run, slot.strategy, *_trial_cells(runs[slot])] for slot in own]
        blocks += [case.describe(cases), TextTable(header, rows), ""] * bool(rows)
    return [*blocks, _SOURCES[source], "Add --run N for one run in full."]


def _trial_cells(explanation: Explanation | None) -> list[str]:
    if explanation is None:
        return ["none"]
    chosen, decision, analysis = explanation.chosen, explanation.decision, explanation.analysis
    plan = str(chosen.plan) + ", a fallback" * (explanation.origin == "fallback")
    cells = [plan, _counts(chosen.placement), _outcome(explanation)]
    if decision:
        own = decision.chosen
        return [*cells, _score(own), *(_score(rival, own) for rival in decision.rivals[:1])]
    if analysis is None:
        return cells
    own_j, other = analysis.own.energy_modelled_j or 0, analysis.next_best
    instead = _compared(other.energy_modelled_j, own_j) if other.feasible else "none is feasible"
    return [
        *cells,
        _joules(analysis.own) if analysis.own.feasible else "infeasible",
        instead + _unproved(other.proved),
    ]


def _decision(decision: DecisionRecord) -> Iterator[tuple[str, str]]:
    own = decision.chosen
    split = decision.used_for != "all frames"
    yield "", f"It takes {decision.used_for}. The routes: " * split + f"{own.routes}."
    predicted = f"{format_quantity(own.energy_modelled_j, 'J')} a frame, with {own.missed_share:.1%} missed"
    sample = counted(decision.sample_frames, "frame")
    yield "Sample", f"From {sample}, it predicts {predicted}. {_price(decision)}"
    for place, rival in enumerate(decision.rivals[:_MOST_RIVALS]):
        yield "" if place else "Rivals", f"{_score(rival, own)}: {rival.routes}."


def _price(decision: DecisionRecord) -> str:
    # The planner raises the price until the promise is kept. Once a miss outweighs the energy of
    # a hundred frames, the figure says only that.
    if decision.price_j > 100 * decision.chosen.energy_modelled_j:
        return "The promised share on time cannot be kept cheaply, so fewer misses come before less energy."
    return f"A missed frame is priced at {format_quantity(decision.price_j, 'J')}."


def _score(score: ScoreRecord, against: ScoreRecord | None = None) -> str:
    energy = _compared(score.energy_modelled_j, against.energy_modelled_j if against else None)
    return f"{energy}, {score.missed_share:.1%} missed"


def _outcome(explanation: Explanation) -> str:
    energy, share = format_quantity(explanation.run_energy_j, "J"), explanation.run_missed_share
    return energy if share is None else f"{energy}, {share:.1%} missed"


def _standing(analysis: Analysis) -> str:
    own, best = analysis.own, analysis.best
    if not own.feasible:
        if best.feasible:
            return "It cannot meet the deadline, though another placement can."
        return f"No placement meets the deadline{_unproved(best.proved)}."
    least_j = min(rival.energy_modelled_j or 0 for rival in (own, best, analysis.next_best) if rival.feasible)
    if least_j < (own.energy_modelled_j or 0) * (1 - TIE):
        least = format_quantity(least_j, "J")
        return f"It uses {_joules(own)}. The best plan uses {least}{_unproved(best.proved)}."
    if best.proved:
        return f"It uses {_joules(own)}, and it is proved that no plan uses less."
    return f"It uses {_joules(own)}, the least found (not proved)."


def _findings(analysis: Analysis, placement: Placement) -> Iterator[tuple[str, str]]:
    yield "Solver", _standing(analysis)
    if pinned := _by_node({task: node for task, node in analysis.pinned.items() if task in placement}):
        where = "; ".join(f"{', '.join(tasks)} on {node}" for node, tasks in pinned.items())
        yield "Held", f"{where}: by a pin, by a state that lives there, or for want of another node."
    slowest = [
        f"The slowest part is {' ↔ '.join(p.nodes)}, {_seconds(p.time_s)}." for p in analysis.resources
    ]
    yield "Limit", " ".join([_limit(analysis), *slowest[:1]])
    yield "Best other", _rival(analysis.next_best, analysis.own, "No other placement can run")
    for node, rival in analysis.without.items():
        if node not in analysis.pinned.values():
            yield "Without", f"{node}: {_rival(rival, analysis.own, 'No placement can run')}"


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
    own_j, unhurried_j = own.energy_modelled_j, analysis.unhurried.energy_modelled_j
    if own_j and unhurried_j is not None and (saving := 1 - unhurried_j / own_j) >= _WORTH_SAYING:
        return f"Time. A {takes} With no limit, the energy would be {_percent(saving)} less."
    return f"Not time. A {takes}"


def _rival(rival: Rival, own: Rival, if_none: str) -> str:
    if rival.placement is None:
        return f"{if_none}{_unproved(rival.proved)}."
    moves = _moves(own.placement or {}, rival.placement)
    if rival.feasible:
        energy = _compared(rival.energy_modelled_j, own.energy_modelled_j)
        return f"{energy}, with {moves}{_unproved(rival.proved)}."
    fastest = f"The fastest takes {_seconds(rival.time_s)}, with {moves}."
    return f"None is in time{_unproved(rival.proved)}. {fastest}"


def _compared(rival_j: float | None, own_j: float | None) -> str:
    if not own_j or rival_j is None:
        return format_quantity(rival_j, "J")
    more = rival_j / own_j - 1
    change = "the same" if abs(more) <= TIE else f"{_percent(abs(more))} {'more' if more > 0 else 'less'}"
    return f"{format_quantity(rival_j, 'J')} ({change})"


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


def _unproved(proved: bool) -> str:
    return "" if proved else " (not proved)"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _joules(rival: Rival) -> str:
    return format_quantity(rival.energy_modelled_j, "J")


def _seconds(time_s: float | None) -> str:
    return format_quantity(time_s, "s")
