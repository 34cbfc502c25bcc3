"""The result in words, for the top of the page and for the terminal. It needs no matplotlib."""

import re
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass

from ecomobifog.common.units import counted, format_quantity
from ecomobifog.policy.loading import policy_file
from ecomobifog.policy.simple import STOCK
from ecomobifog.results.accounts import WHOLE_HOST, Basis
from ecomobifog.results.caveats import caveats
from ecomobifog.results.schema.summary import battery_life
from ecomobifog.trial.experiment.folder import NoRunYet
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.experiment.tables import Row, take_setting, write_named_rows
from ecomobifog.trial.report.comparison import (
    MISSES,
    MOST_MISSED,
    PARTS,
    Cell,
    Comparison,
    Metric,
    Part,
    compare,
)
from ecomobifog.trial.report.intervals import MOST_BLOCKS, Estimate, is_clear, is_tie, more_blocks


@dataclass(frozen=True)
class Conclusions:
    answers: dict[str, str]  # by case
    caveats: list[str]
    estimates: list[Row]


def summarise(results: Results) -> Conclusions:
    """The words and the estimates, which are also written to summary.csv. A phone can do this much."""
    if not results.accounts:
        raise NoRunYet(results.path)
    comparisons = compare(results)
    estimates = [row for comparison in comparisons for row in estimate_rows(comparison)]
    if results.manifest:  # A single run's folder is also its app's, which may have a file of this name.
        write_named_rows(results.path / "summary.csv", estimates)
    answers = {comparison.title: " ".join(answer(comparison)) for comparison in comparisons}
    return Conclusions(answers, list(report_caveats(results)), estimates)


def percent(share: float) -> str:
    """Without its sign. Rounding never turns a little into none, or most into all."""
    near_an_end = 0 < abs(share) < 0.095 or 0.99 < share < 1
    return f"{100 * share:.{1 if near_an_end else 0}f}".replace("-", "−")


def unbroken(text: str) -> str:
    """With no line break between a figure and its unit."""
    return re.sub(r"(?<=\d) (?=%|[mµk]?[Js]\b)", "\N{NO-BREAK SPACE}", text)


def answer(comparison: Comparison) -> list[str]:
    """Sentences: the energy, then the deadline, then what qualifies them."""
    cell = comparison.lead
    # A whole server's idle power would swamp a sum of meters, so that sum is reported above idle.
    reported: list[tuple[Metric, Part]] = [
        (measure, "gross_j" if len(measure.nodes) == 1 else "above_idle_j")
        for measure in comparison.leading
        if measure.basis.source == "measured"
    ]
    modelled = next(measure for measure in comparison.leading if measure.basis.source == "modelled")
    reported.append((modelled, "gross_j"))
    energy = [
        sentence
        for measure, part in ([] if cell.empty_runs else reported)
        for sentence in (
            _energy(cell, measure, part),
            _against_simple(comparison, measure, part),
            _against_planner(comparison, measure, part),
        )
        if sentence
    ]
    more = (*_agreement(cell), *_battery(cell, comparison), *_starting(cell), *_alone(cell), *warnings(cell))
    return [*energy, _deadline(cell, comparison), *more]


def warnings(cell: Cell) -> Iterator[str]:
    counts, name = (
        cell.counts,
        cell.name[0].upper() + cell.name[1:] if cell.name != cell.strategy else cell.name,
    )
    if cell.empty_runs:
        yield (
            f"{name} finished no frame in {cell.empty_runs} of {counted(len(cell.accounts), 'run')}, "
            "so it has no energy per finished frame, and no saving."
        )
    elif cell.stock and cell.missed_share > cell.stock.missed_share:
        yield f"{name} missed more of its frames than the stock device: weigh any saving against that."
    floor, agreement = cell.accounts[0].slot.quality, cell.agreement
    if floor and agreement and (agreement.high or 1) < floor:
        yield f"{name} fell below its floor of {floor:g}: its agreement was {_share(agreement)}."
    if floor is not None and (unused := {its for a in cell.accounts for its in a.run.summary.ruled_out}):
        yield f"{name} could not use {counted(len(unused), 'setting')}; `ruled_out` in run.json says why."
    of_all = f"of {counted(counts['in'], 'frame')}"
    if counts["fallback"] and counts["done"]:
        fixed = cell.accounts[0].run.summary.placement_fixed or policy_file(cell.strategy)
        what = "could not be used" if fixed else "had no placement"
        yield f"{name} {what} for {counts['fallback']} {of_all}, which ran on other nodes."
    if counts["infeasible"]:
        yield (
            f"{name} found no plan within the deadline and its margin for {counts['infeasible']} {of_all}, "
            "and ran the fastest plan."
        )


def report_caveats(results: Results) -> Iterator[str]:
    accounts = results.accounts
    if results.pending():
        yield f"The trial is not finished: this is {len(accounts)} of its {len(results.schedule)} runs."
    flags = Counter(flag for each in accounts for flag in each.flags)
    flagged = [f"{flag} ({counted(runs, 'run')})" for flag, runs in flags.items()]
    yield from caveats([each.run.summary for each in accounts], results.power.meters, flagged)


def estimate_rows(comparison: Comparison) -> Iterator[Row]:
    """A row for each strategy and measure: every estimate on the page."""
    for cell in comparison.cells:
        for measure in [*comparison.leading, *comparison.others]:
            row = asdict(comparison.case) | {"strategy": cell.strategy, "nodes": measure.title}
            setting = take_setting(row)
            row |= {"energy_source": measure.source, "scope": measure.basis.scope}
            row["runs"] = len(cell.by_block(measure, "gross_j"))
            for part in PARTS:
                name = part.removesuffix("_j")
                row |= _columns(name, "j_per_frame", cell.energy(measure, part))
                row |= _columns(f"{name}_saving", "fraction", cell.saving(measure, part))
            kinds = ("in", "done", *MISSES, "fallback", "infeasible")
            row |= {f"frames_{kind}": cell.counts[kind] for kind in kinds}
            simple = comparison.best_simple(cell, measure, "gross_j")
            row["best_simple_strategy"] = simple and simple.strategy
            row |= _columns(
                "gross_saving_over_simple",
                "fraction",
                cell.saving(measure, "gross_j", simple) if simple else None,
            )
            yield row | setting | _columns("agreement", "fraction", cell.agreement)


def _columns(name: str, unit: str, estimate: Estimate | None) -> dict[str, float | None]:
    keys = (f"{name}_{unit}", f"{name}_low_{unit}", f"{name}_high_{unit}")
    return dict(zip(keys, estimate[:3] if estimate else (None,) * 3, strict=True))


def _energy(cell: Cell, measure: Metric, part: Part) -> str:
    where = (
        f"{'over' if len(measure.nodes) > 1 else 'on'} {measure.title}{' above idle' * (part != 'gross_j')}"
    )
    name = f"the {cell.name} strategy" if cell.name == cell.strategy else cell.name
    if fell_back := cell.counts["fallback"]:
        name = f"the fallback from {name}" if fell_back == cell.counts["in"] else f"{name} with its fallback"
    opening = f"{measure.source.capitalize()} {where}, {name}"
    if (own := cell.energy(measure, part)) is None:
        why = (
            "its idle power was not metered"
            if cell.energy(measure, "gross_j")
            else "no run was metered in full"
        )
        return f"{opening} has no figure: {why}."
    if (saving := cell.saving(measure, part)) is None:
        ends = " to ".join(format_quantity(end, "J") for end in (own.low, own.high))
        interval = _no_interval(own, "run") if own.low is None else f"95 % interval {ends}"
        return f"{opening} used {format_quantity(own.value, 'J')} per finished frame ({interval})."
    return f"{opening} {_verdict(saving, 'the stock device', cell.pairs(measure, part), cell, cell.stock)}"


def _against_simple(comparison: Comparison, measure: Metric, part: Part) -> str | None:
    """Nothing where the stock device is the only simple strategy that ran."""
    cell = comparison.lead
    simple = [other for other in comparison.simple_cells(cell) if cell.saving(measure, part, other)]
    if all(other.strategy == STOCK for other in simple):
        return None
    best = comparison.best_simple(cell, measure, part)
    rival = best or min(simple, key=lambda other: other.missed_share)
    if (saving := cell.saving(measure, part, rival)) is None:
        return None
    pairs = cell.pairs(measure, part, rival)
    if best is None:
        closest = (
            f"{rival.name}, which came closest with {percent(rival.missed_share)} % of its frames missed"
        )
        verdict = _verdict(saving, closest, pairs, cell, rival)
        return f"No simple strategy kept the deadline, and {cell.name} {verdict}"
    as_often = " as often" * (best.missed_share > MOST_MISSED)
    kept = f"{best.name}, the best simple strategy that kept the deadline{as_often}"
    return f"It {_verdict(saving, kept, pairs, cell, best)}"


def _against_planner(comparison: Comparison, measure: Metric, part: Part) -> str | None:
    """For a user's policy."""
    cell = comparison.lead
    for other in comparison.cells:
        if other.strategy == "exact" != cell.strategy and (saving := cell.saving(measure, part, other)):
            rival = f"exact, which missed {percent(other.missed_share)} % of its frames"
            return f"It {_verdict(saving, rival, cell.pairs(measure, part, other), cell, other)}"
    return None


def _verdict(saving: Estimate, rival: str, pairs: Sequence[tuple[float, float]], *cells: Cell | None) -> str:
    """The rest of a sentence whose subject is the strategy."""
    against = f"{rival} ({_interval(saving)}): {_figures(pairs)}{_qualities([*filter(None, cells)])}."
    if is_tie(saving):
        return f"tied with {against}"
    if is_clear(saving):
        way = "less" if saving.value >= 0 else "more"
        return f"used {percent(abs(saving.value))} % {way} energy than {against}"
    unclear = f"may use more or less energy than {against} The trial cannot tell"
    if (more := more_blocks(saving)) is None:
        return f"{unclear}."
    if more == MOST_BLOCKS:
        return f"{unclear}, and {MOST_BLOCKS} more blocks would hardly do so."
    return f"{unclear}; about {counted(more, 'more block')} would."


def _qualities(cells: Sequence[Cell]) -> str:
    """Less energy at a lower quality is no plain win, so the same sentence must say so."""
    shares = [_share(cell.agreement) if not cell.at_best else "1" for cell in cells]
    alike = cells[0].accounts[0].slot.quality is None and len(set(shares)) == 1
    if alike or all(cell.at_best for cell in cells):
        return ""
    return ", but not at the same quality: agreement with the best setting was " + " against ".join(shares)


def _share(agreement: Estimate | None) -> str:
    return f"about {agreement.value:.3f}" if agreement else "unknown"


def _agreement(cell: Cell) -> Iterator[str]:
    if not cell.at_best:
        known = cell.agreement
        why = (
            f"95 % interval {known.low:.3f} to {known.high:.3f}" if known else "a setting was never compared"
        )
        yield f"Its agreement with the best setting was {_share(known)} ({why})."


def _battery(cell: Cell, comparison: Comparison) -> Iterator[str]:
    """By a meter on the mobile if there is one, and otherwise by the model of its whole host."""
    if not (declared := (run := cell.accounts[0].run).summary.battery):
        return
    meter = comparison.mobile_meter
    metered = meter and meter.measured and cell.mean_power_w(Basis(meter.source, meter.scope))
    if power := metered or cell.mean_power_w(WHOLE_HOST):
        source = meter if meter and metered else run.summary.energy_source
        life = battery_life(declared.capacity_j, power.value, source).describe()
        ends = " to ".join(format_quantity(end, "W") for end in (power.low, power.high))
        yield f"The mobile's battery of {life}." + f" That power's 95 % interval is {ends}." * bool(power.low)


def _no_interval(estimate: Estimate, unit: str) -> str:
    return f"one {unit}, so no interval" if estimate.runs == 1 else "no interval, as a run was below idle"


def _interval(saving: Estimate) -> str:
    if saving.low is None or saving.high is None:
        return _no_interval(saving, "block")
    if saving.low <= 0 <= saving.high:
        return f"95 % interval {percent(abs(saving.low))} % more to {percent(saving.high)} % less"
    least, most = sorted(map(abs, (saving.low, saving.high)))
    way = (" less" if saving.low > 0 else " more") * is_tie(saving)  # which "tied with" leaves unsaid
    return f"95 % interval {percent(least)} to {percent(most)} %{way}"


def _figures(pairs: Sequence[tuple[float, float]]) -> str:
    means = map(statistics.fmean, zip(*pairs, strict=True))
    return " against ".join(format_quantity(joules, "J") for joules in means) + " per finished frame"


def _deadline(cell: Cell, comparison: Comparison) -> str:
    def met(cell: Cell) -> str:
        misses = ", ".join(f"{cell.counts[kind]} {kind}" for kind in MISSES if cell.counts[kind])
        total = cell.counts["in"]
        return f"{total - cell.missed} of {counted(total, 'frame')}" + f" ({misses})" * bool(misses)

    deadline = format_quantity(comparison.case.deadline_s, "s")
    stock = f"; the stock device, on {met(cell.stock)}" if cell.stock else ""
    return (
        f"{'It' if not cell.empty_runs else cell.strategy} met the {deadline} deadline on {met(cell)}{stock}."
    )


def _starting(cell: Cell) -> Iterator[str]:
    starts_j = [start.energy_modelled_j for each in cell.accounts if (start := each.run.summary.start)]
    if any(starts_j):
        joules = format_quantity(statistics.fmean(starts_j), "J")
        source = cell.accounts[0].run.summary.energy_source
        yield f"Starting a run cost another {joules} over all nodes ({source}), not counted per frame."


def _alone(cell: Cell) -> Iterator[str]:
    """With no stock run to compare with, the planner's own prediction is the closest substitute."""
    if cell.stock or cell.strategy == STOCK:
        return
    run = cell.typical().run
    if (alone := run.summary.all_on_mobile) and alone.energy_j:
        forecast = (
            f"{format_quantity(alone.energy_j, 'J')} and {format_quantity(alone.predicted_time_s, 's')}"
        )
        untraded = "" if run.summary.quality is None else " and no quality traded"
        yield f"With every task on {run.mobile}{untraded}, the model predicts {forecast} per frame."
    yield "There is no stock run to compare with, so no saving is claimed."
