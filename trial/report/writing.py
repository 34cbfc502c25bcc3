"""Write a report, or say what that needs."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from ecomobifog.trial.experiment.folder import NoRunYet
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.experiment.tables import Row, write_named_rows
from ecomobifog.trial.report.answer import answer, estimate_rows, report_caveats
from ecomobifog.trial.report.comparison import compare

NEEDS_MATPLOTLIB = 'the report needs matplotlib: run `pip install ".[plot]"` in the checkout'


@dataclass(frozen=True)
class Conclusions:
    answers: dict[str, str]  # by case
    caveats: list[str]
    estimates: list[Row]


def can_draw() -> bool:
    return find_spec("matplotlib") is not None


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


def write_report(results: Results, pdf: bool = False) -> Path:
    from ecomobifog.trial.report.page import write_page  # which imports matplotlib

    write_page(results, path := results.path / "report.html", pdf)
    return path
