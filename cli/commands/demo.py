"""Run an app on a mobile, a fog and a cloud agent on this machine, and write a report.

This is `ecomobifog lab` on the bundled demo.toml. It runs `objects`, or `sound` where OpenCV is missing.
--app may name another bundled app, or a Python file.
It stops after 60 frames, or with --web after three minutes.
"""

import argparse
import itertools
from dataclasses import replace
from pathlib import Path

from ecomobifog.cli.commands import lab
from ecomobifog.cli.commands.report import report_if_possible
from ecomobifog.cli.display.output import say, show
from ecomobifog.common.shipped import EDGE_CONFIG
from ecomobifog.tasks.loader import has_vision
from ecomobifog.testbed.file import load_testbed
from ecomobifog.trial.experiment.results import Results

FRAMES = 60
SECONDS_WITH_A_PAGE = 180


def configure(parser: argparse.ArgumentParser) -> None:
    lab.add_lab_flags(parser)
    parser.set_defaults(testbed=EDGE_CONFIG / "demo.toml")


def main(args: argparse.Namespace) -> int:
    if not (args.app or has_vision()):
        say('OpenCV is missing, so the demo runs `sound`. For `objects`: pip install ".[demo]"')
        args.app = "sound"
    if not (args.frames or args.seconds):
        args.frames, args.seconds = (None, SECONDS_WITH_A_PAGE) if args.web else (FRAMES, None)
    names = itertools.chain(["demo-out"], (f"demo-out-{number}" for number in itertools.count(2)))
    args.out = args.out or next(Path(name) for name in names if not Path(name).exists())
    testbed = load_testbed(args.testbed)
    if args.app and args.app.endswith(".py"):  # Servers run only the apps that their testbed lists.
        testbed = replace(testbed, apps=(*testbed.apps, str(Path(args.app).resolve())))
    summaries, status = lab.run_lab(args, testbed)
    report = None if status else report_if_possible(Results.load(args.out))
    lab.show_summaries([summary | {"report": report} for summary in summaries], args.json)
    if report and not args.json:
        show(f"Report      {report}")
    return status
