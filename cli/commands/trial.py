"""Run a grid of apps, strategies and deadlines from the mobile's host, and write its tables and report.

`ecomobifog trial demo` runs a bundled trial in the lab, in about three minutes. If a trial stops for any
reason, the same command resumes it. docs/reference/trials.md explains the method.
"""

import argparse
import contextlib
import sys
from dataclasses import asdict
from pathlib import Path

from ecomobifog.agent.process.service import stop_as_on_ctrl_c
from ecomobifog.cli.commands.report import conclude
from ecomobifog.cli.display.output import TextTable, print_json, say, show
from ecomobifog.cli.display.progress import progress_bar
from ecomobifog.cli.display.trial_progress import TrialProgress
from ecomobifog.cli.web_flags import add_web_flags, local_page, read_web_flags
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import escape_name
from ecomobifog.common.shipped import EDGE_CONFIG
from ecomobifog.tasks.loader import has_vision
from ecomobifog.trial.experiment.conductor import conduct
from ecomobifog.trial.experiment.design import Trial
from ecomobifog.trial.experiment.folder import Folder
from ecomobifog.trial.experiment.trial_file import load_trial


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="a trial file, or a bundled trial: demo, wifi-availability, changing-links",
    )
    add("--out", type=Path, metavar="DIR", help="the trial's folder (default: results/NAME)")
    add("--lab", action="store_true", help="run the whole testbed on this machine, as emulated devices")
    add("--netns", action="store_true", help="in the lab, with a network namespace for each node (root)")
    add("--simulate", action="store_true", help="record each app once, and run the grid in the simulator")
    add(
        "--recording",
        action="append",
        default=[],
        type=Path,
        metavar="RUN_FOLDER",
        help="simulate, with this run as its app's recording; may be repeated",
    )
    add("--no-check", action="store_true", help="start without checking the nodes")
    add("--list", action="store_true", help="check the file and list its runs in order, without running any")
    add_web_flags(parser)


def main(args: argparse.Namespace) -> int:
    with contextlib.redirect_stdout(sys.stderr):  # An app may print as it loads.
        trial = _load(args)
    for note in trial.trace_notes:
        say(note)
    if args.list:
        _list(trial, args.json)
        return 0
    out = args.out or Path("results", escape_name(trial.name)[:200] + "-simulated" * trial.simulated)
    if (access := read_web_flags(args)) and not (access.loopback or trial.lab):
        raise InputError(
            "a browser on another host would keep this mobile's radio awake, and spoil the trial; "
            "give --web a port alone and forward it with ssh -L, or run `ecomobifog watch` on another host"
        )
    stop_as_on_ctrl_c()
    try:
        with (
            local_page(access, trial.testbed, in_lab=trial.lab, controls=False) as page,
            progress_bar() as draw,
        ):
            progress = TrialProgress(trial, draw, page)
            try:
                results = conduct(trial, out, not args.no_check, progress, args.recording)
            except BaseException:
                progress.end(None)
                raise
            progress.end(results)
    except (KeyboardInterrupt, OSError):
        finished = sum(Folder(out).run(slot).exists() for slot in trial.schedule())
        say(f"\nStopped, with {finished} of {len(trial.schedule())} runs kept. The same command resumes it.")
        raise
    conclude(results, args.json)
    return 0


def _load(args: argparse.Namespace) -> Trial:
    bundled = {path.stem: path for path in (EDGE_CONFIG / "trials").glob("*.toml")}
    path, apps = Path(args.file), []
    if args.file in bundled and not path.is_file():
        path = bundled[args.file]
        if not has_vision():
            say('OpenCV is missing, so the trial runs `sound`. For `objects`: pip install ".[demo]"')
            apps = ["sound"]
    simulated = args.simulate or bool(args.recording)
    return load_trial(path, lab=args.lab, netns=args.netns, apps=apps, simulated=simulated)


def _list(trial: Trial, as_json: bool) -> None:
    slots = trial.schedule()
    if as_json:
        print_json({"schedule": [asdict(slot) for slot in slots]})
    else:
        rows = [(slot.run, slot.block, slot.strategy, slot.case.describe(trial.cases)) for slot in slots]
        show(TextTable(("Run", "block", "strategy", "case"), rows))
