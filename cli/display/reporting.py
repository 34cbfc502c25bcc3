"""The report at the end of `trial`, `demo` and `report`."""

import shlex
import shutil
import textwrap
from dataclasses import asdict

from ecomobifog.cli.display.output import print_json, say, show
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.report.answer import unbroken
from ecomobifog.trial.report.writing import NEEDS_MATPLOTLIB, can_draw, summarise, write_report


def report_if_possible(results: Results, pdf: bool = False) -> str | None:
    if can_draw():
        say("Drawing the report.")
        return str(write_report(results, pdf))
    command = shlex.join(["ecomobifog", "report", str(results.path)])
    say(f"No page yet, as {NEEDS_MATPLOTLIB}, here or on another host. Then: {command}")
    return None


def conclude(results: Results, as_json: bool, pdf: bool = False) -> None:
    counts = {"runs_planned": len(results.schedule), "runs_finished": len(results.accounts)}
    conclusions = summarise(results)
    report = report_if_possible(results, pdf)
    if as_json:
        more = {"report": report, "simulated": results.simulated}
        print_json({"out": str(results.path), **counts, **asdict(conclusions), **more})
        return
    width = min(shutil.get_terminal_size().columns, 110)
    for title, words in conclusions.answers.items():
        lines = textwrap.wrap(unbroken(words), width - 2, break_on_hyphens=False)
        show("", title, *("  " + line.replace("\N{NO-BREAK SPACE}", " ") for line in lines))
    show("", *(f"Note    {caveat}" for caveat in conclusions.caveats), f"Wrote   {report or results.path}")
