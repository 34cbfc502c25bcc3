"""Draw the report's figures and fill in its template: one page that loads nothing else."""

import base64
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

from ecomobifog import __version__
from ecomobifog.common.paths import escape_name, write_whole
from ecomobifog.common.units import format_quantity
from ecomobifog.results.accounts import SHARE
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.report import charts, run_charts
from ecomobifog.trial.report.answer import answer, count, percent, report_caveats, unbroken, warnings
from ecomobifog.trial.report.canvas import Canvas
from ecomobifog.trial.report.comparison import MISSES, PARTS, Cell, Comparison, Metric, compare, trade_offs
from ecomobifog.trial.report.intervals import Estimate

_TEMPLATES = Path(__file__).with_name("templates")


class _RunSection(NamedTuple):
    """The figures of a strategy's typical run. One that finished no frame has no graph or timeline."""

    cell: Cell
    number: int
    graph: Path | None
    timeline: Path | None
    course: Path


class _CaseSection(NamedTuple):
    comparison: Comparison
    answer: list[str]
    warnings: list[str]
    repeated: bool
    energy: Path
    savings: Path | None
    runs: list[_RunSection]


def write_page(results: Results, path: Path, pdf: bool) -> None:
    canvas, power = Canvas(results.path / "figures", results.nodes(), pdf), results.power
    cases = [
        _draw_case(canvas, f"case{number}", comparison, results)
        for number, comparison in enumerate(compare(results), 1)
    ]
    trades = {}
    for number, (title, group) in enumerate(trade_offs([case.comparison for case in cases]).items(), 1):
        charts.trade_off(canvas, f"quality{number}", group)
        trades[title] = canvas.latest
    predictions = None
    if power.meters or any(each.predicted_time_s for each in results.accounts):
        charts.predictions(canvas, "predicted", results)
        predictions = canvas.latest
    page = _template().render(
        results=results,
        cases=cases,
        trades=trades,
        caveats=report_caveats(results),
        predictions=predictions,
        meter_sources=sorted({power.source(node) for node in power.meters} - {"modelled"}),
    )
    write_whole(path, page)


def _draw_case(canvas: Canvas, name: str, comparison: Comparison, results: Results) -> _CaseSection:
    cells = comparison.cells
    charts.energy(canvas, f"{name}-energy", comparison)
    energy, savings = canvas.latest, None
    if any(cell.saving(measure, "gross_j") for cell in cells for measure in comparison.leading):
        charts.savings(canvas, f"{name}-saving", comparison)
        savings = canvas.latest
    return _CaseSection(
        comparison,
        answer=[unbroken(sentence) for sentence in answer(comparison)],
        warnings=[line for cell in cells for line in warnings(cell)],
        repeated=any(len(cell.accounts) > 1 for cell in cells),
        energy=energy,
        savings=savings,
        runs=[_draw_run(canvas, f"{name}-{escape_name(cell.strategy)}", cell, results) for cell in cells],
    )


def _draw_run(canvas: Canvas, name: str, cell: Cell, results: Results) -> _RunSection:
    account, graph, timeline = cell.typical(), None, None
    if frame := run_charts.typical_frame(account):
        run_charts.graph(canvas, f"{name}-graph", account.run, frame)
        graph = canvas.latest
        run_charts.timeline(canvas, f"{name}-frame", account, frame)
        timeline = canvas.latest
    run_charts.course(canvas, f"{name}-course", account, results.power)
    return _RunSection(cell, account.slot.run, graph, timeline, canvas.latest)


def _template() -> jinja2.Template:
    """Autoescaping keeps users' names as text, and a misspelt field is an error instead of a blank."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals.update(version=__version__, MISSES=MISSES, PARTS=PARTS, SHARE=SHARE)
    environment.filters.update(
        counted=count,
        joules=_joules,
        percent=percent,
        percents=_percents,
        quantity=format_quantity,
        svg_url=_svg_url,
        utc=_utc,
    )
    environment.tests.update(compared_on=_compared_on)
    return environment.get_template("page.html")


def _compared_on(cells: Sequence[Cell], measure: Metric) -> bool:
    return any(cell.pairs(measure, "gross_j") for cell in cells)


def _joules(estimate: Estimate) -> list[str | None]:
    """The value and the ends of its interval, all to the same decimal place."""
    size = abs(estimate.value)
    decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0
    return [None if x is None else f"{x:.{decimals}f}".replace("-", "−") for x in estimate[:3]]


def _percents(estimate: Estimate) -> list[str | None]:
    return [None if share is None else percent(share) for share in estimate[:3]]


def _svg_url(path: Path) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(path.read_bytes()).decode()}"


def _utc(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(unix_s))
