"""Write a trial's results, or one run's, as DIR/report.html, with each figure in DIR/figures.

The page loads nothing from elsewhere. A trial that is not finished is reported as far as it has come.
"""

import argparse
from pathlib import Path

from ecomobifog.cli.display.output import print_json, show
from ecomobifog.cli.display.reporting import conclude
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.report.writing import NEEDS_MATPLOTLIB, can_draw
from ecomobifog.trial.timeline.writing import write_trace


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
    if not can_draw():
        raise OSError(NEEDS_MATPLOTLIB)
    conclude(results, args.json, args.pdf)
    return 0
