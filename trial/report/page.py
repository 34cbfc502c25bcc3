"""The report: one page that loads nothing else. Its template draws each figure where it shows it."""

import base64
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jinja2

from ecomobifog import __version__
from ecomobifog.common.paths import escape_name, write_whole
from ecomobifog.common.units import counted, format_quantity
from ecomobifog.results.accounts import SHARE
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.report import charts, run_charts
from ecomobifog.trial.report.answer import answer, percent, report_caveats, unbroken, warnings
from ecomobifog.trial.report.canvas import Canvas
from ecomobifog.trial.report.comparison import MISSES, PARTS, Cell, Metric, compare, trade_offs
from ecomobifog.trial.report.intervals import Estimate

_TEMPLATES = Path(__file__).with_name("templates")


def write_report(results: Results, pdf: bool = False) -> Path:
    canvas, power = Canvas(results.path / "figures", results.nodes(), pdf), results.power

    def draw(chart: Callable[..., None], name: str, *subjects: object) -> Path:
        chart(canvas, name, *subjects)
        return canvas.path(name)

    comparisons = compare(results)
    page = _template(draw).render(
        results=results,
        comparisons=comparisons,
        trades=trade_offs(comparisons),
        caveats=report_caveats(results),
        meter_sources=sorted({power.source(node) for node in power.meters} - {"modelled"}),
    )
    write_whole(path := results.path / "report.html", page)
    return path


def _template(draw: Callable[..., Path]) -> jinja2.Template:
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
    environment.globals.update(draw=draw, charts=charts, run_charts=run_charts)
    environment.filters.update(
        answer=lambda comparison: list(map(unbroken, answer(comparison))),
        counted=counted,
        file_name=escape_name,
        joules=_joules,
        percent=percent,
        percents=_percents,
        quantity=format_quantity,
        svg_url=_svg_url,
        utc=_utc,
        warnings=lambda cells: [line for cell in cells for line in warnings(cell)],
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
