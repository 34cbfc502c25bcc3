"""The `ecomobifog` command."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from ecomobifog import __version__
from ecomobifog.cli.display.output import fail, keep_stdout_for_json
from ecomobifog.common.errors import InputError
from ecomobifog.tasks.errors import AppError

COMMANDS = {
    "demo": "run a bundled app on three agents on this machine",
    "init": "write a testbed file and a starter app",
    "lab": "run any testbed file on this machine",
    "agent": "serve mobiles from a fog or cloud host",
    "run": "stream an app from a mobile",
    "status": "show a running testbed in the terminal",
    "watch": "serve a live page of a testbed, and metrics for Prometheus",
    "solve": "find the least-energy plan for a problem file",
    "reproduce": "repeat the paper's experiments on problem files, and draw their figures",
    "doctor": "check what this node can set, measure and reach",
    "meter": "show live power",
    "calibrate": "fit this node's power model to its meter",
    "restore": "undo the settings that a killed agent left",
    "deploy": "make and install a bundle for each host",
    "simulate": "replay a run in virtual time, under any strategy or policy",
    "trial": "run a grid of strategies and deadlines",
    "report": "write a trial's results as one page, or as a trace",
    "explain": "say why a run's plan is what it is",
}


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A terminal may lack an arrow, or a name's letter.
    try:
        args = _parse(list(sys.argv[1:] if argv is None else argv))
        if args.json and argv is None:  # A caller that gives the words keeps its own output.
            keep_stdout_for_json()
        return _run(args)
    except KeyboardInterrupt:
        return 130


def _help_formatter(prog: str) -> argparse.HelpFormatter:
    """Left to find the width, argparse imports shutil, and with it 0.6 MB that an agent would carry."""
    try:
        columns = int(os.environ.get("COLUMNS") or os.get_terminal_size(1).columns)
    except (ValueError, OSError):
        columns = 0
    return argparse.HelpFormatter(prog, width=(columns if columns > 0 else 80) - 2)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="ecomobifog",
        description="Spread a stream app over mobile, fog and cloud for the least energy within a deadline.",
        formatter_class=_help_formatter,
    )
    parser.add_argument("--version", action="version", version=f"ecomobifog {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, formatter_class=_help_formatter)
        # Only the chosen command is imported: an agent should not carry the report's libraries.
        if words[:1] == [name]:
            module = importlib.import_module(f"ecomobifog.cli.commands.{name}")
            command.description = module.__doc__
            module.configure(command)
            command.add_argument("--json", action="store_true", help="print one JSON object on stdout")
            command.set_defaults(command=module.main)
    return parser.parse_args(words or ["--help"])


def _run(args: argparse.Namespace) -> int:
    try:
        return int(args.command(args))
    except (InputError, AppError) as error:
        return fail(str(error), args.json, status=2)
    except BrokenPipeError:
        # The reader of our output left, as `head` does. Keep the exit-time flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 141
    except OSError as error:
        return fail(str(error), args.json, status=1)
