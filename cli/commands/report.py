"""Write a trial's results, or one run's, as DIR/report.html, with each figure in DIR/figures.

The page loads nothing from elsewhere. A trial that is not finished is reported as far as it has come.
"""

import argparse
import shlex
import shutil
import textwrap
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

from ecomobifog.cli.display.output import print_json, say, show
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.report.answer import summarise, unbroken
from ecomobifog.trial.timeline.writing import write_trace

NEEDS_MATPLOTLIB = 'the report needs matplotlib: run `pip install ".[plot]"` in the checkout'


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="the --out folder of `trial`, `run` or `demo`"
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--pdf", action="store_true", help="write the figures as PDF as well as SVG")
    form.add_argument(
        "--trace",
        action="store_true",
        help="write DIR/trace.json, a timeline for Perfetto, in place of the page",
    )


def main(args: argparse.Namespace) -> int:
    if args.trace:
        path, events, notes = write_trace(args.folder)
        if args.json:
            print_json({"out": str(args.folder), "trace": str(path), "events": events, "caveats": notes})
        else:
            show(*(f"Note    {note}" for note in notes), f"Wrote   {path}; open it in Perfetto")
        return 0
    results = Results.load(args.folder)
    if not find_spec("matplotlib"):
        raise OSError(NEEDS_MATPLOTLIB)
    conclude(results, args.json, args.pdf)
    return 0


def report_if_possible(results: Results, pdf: bool = False) -> str | None:
    if find_spec("matplotlib"):
        from ecomobifog.trial.report.page import write_report  # which imports matplotlib

        say("Drawing the report.")
        return str(write_report(results, pdf))
    command = shlex.join(["ecomobifog", "report", str(results.path)])
    say(f"No page yet, as {NEEDS_MATPLOTLIB}, here or on another host. Then: {command}")
    return None


def conclude(results: Results, as_json: bool, pdf: bool = False) -> None:
    """Also the end of `trial`."""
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
