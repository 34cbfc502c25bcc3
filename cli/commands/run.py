"""Stream an app from a mobile: profile, plan, apply, run and correct, until the source ends or Ctrl-C.

Exits 0 if frames were finished, 1 if none was or the source broke, and 2 for bad input.
"""

import argparse
import contextlib
import os
import signal
import sys
from pathlib import Path

from ecomobifog.agent.mobile.controller import Controller
from ecomobifog.agent.mobile.one_process import run_in_one_process
from ecomobifog.agent.process import service
from ecomobifog.agent.process.helper import thread_limits
from ecomobifog.cli.display.output import print_json, say, show
from ecomobifog.cli.display.progress import log_above_bar, progress_bar
from ecomobifog.cli.display.run_progress import RunProgress
from ecomobifog.cli.display.run_summary import describe_run
from ecomobifog.cli.run_flags import add_run_flags, positive, read_run_flags
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import unstructure
from ecomobifog.deploy.rotation import rotated
from ecomobifog.results.schema.summary import LocalSummary, RunSummary
from ecomobifog.results.writer import CannotRecord, check_unused
from ecomobifog.tasks.errors import AppError, describe
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner
from ecomobifog.testbed.file import load_testbed
from ecomobifog.testbed.power import PAPER
from ecomobifog.testbed.presets import RADIOS

Summary = RunSummary | LocalSummary


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "testbed", metavar="TESTBED", nargs="?", help="the testbed file, the same on every host"
    )
    parser.add_argument("--node", help="the mobile that this host is, if the file has several")
    parser.add_argument("--local", action="store_true", help="run in this one process, with no agents")
    parser.add_argument(
        "--power-since",
        type=positive("time"),
        metavar="UNIX_S",
        help="also fetch the servers' meter samples since this Unix time",
    )
    parser.add_argument(
        "--default-radio", choices=[*RADIOS, PAPER], help="the preset for links that name none"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument("--verbose", action="store_true", help="also log dropped messages and failed dials")
    parser.add_argument(
        "--keep",
        type=positive("size"),
        metavar="SIZE",
        help="for a service: use a new folder in --out, and remove the oldest there beyond this, like 1GB",
    )
    add_run_flags(parser)


def main(args: argparse.Namespace) -> int:
    # The source and the sinks run here, and must not take the cores that the tasks were planned on.
    os.environ.update({name: os.environ.get(name, value) for name, value in thread_limits(1).items()})
    if args.testbed and args.testbed.lower().endswith(".py"):
        raise InputError(
            f"{args.testbed} is an app, not a testbed file; "
            f"list it under `apps` in one, or use --local --app {args.testbed}"
        )
    with contextlib.ExitStack() as stack:
        if args.keep:
            args.out = stack.enter_context(rotated(args.out, args.keep / 8))
        summary, status = _run_local(args) if args.local else _run_on_testbed(args)
    if summary is None:
        return status
    out = str(args.out) if args.out else None
    if args.json:
        print_json(unstructure(summary) | {"out": out})
    else:
        show(*describe_run(summary, out))
    return status or (0 if summary.frames_done else 1)


def _run_on_testbed(args: argparse.Namespace) -> tuple[Summary | None, int]:
    if args.testbed is None:
        raise InputError("give a testbed file, or run in one process with --local --app APP")
    testbed = load_testbed(args.testbed)
    mobile = testbed.mobile(args.node)
    if args.default_radio:
        testbed = testbed.with_default_radio(mobile, args.default_radio)
    service.log_to_stderr(mobile.name, args.verbose)
    log_above_bar()
    runner, options = read_run_flags(args, testbed, mobile)
    sys.setswitchinterval(0.001)  # A busy source or sink may otherwise hold a message up for 5 ms.
    with contextlib.closing(runner), contextlib.nullcontext() if args.quiet else progress_bar() as draw:
        progress = RunProgress(draw, options.frames, options.duration_s)
        controller = Controller(
            testbed, mobile, runner, options, (lambda _: None) if args.quiet else progress.update
        )
        signal_number = service.run_until_signalled(controller.run())
    return _ending(controller.summary, controller.error, signal_number)


def _ending(
    summary: Summary | None, error: BaseException | None, signal_number: int | None
) -> tuple[Summary | None, int]:
    if error is None:
        if summary and not (summary.frames_in or signal_number):
            say("ecomobifog: the source gave no frames")
        return summary, 128 + signal_number if signal_number else 0
    if isinstance(error, AppError) and not (summary and summary.frames_in):
        raise error
    plain = isinstance(error, AppError | CannotRecord)
    say(f"ecomobifog: {error}" if plain else f"ecomobifog: the source failed: {describe(error)}")
    return summary, 1


def _run_local(args: argparse.Namespace) -> tuple[Summary | None, int]:
    service.log_to_stderr("local", args.verbose)
    log_above_bar()
    source_input = args.input
    if args.testbed:
        testbed = load_testbed(args.testbed)
        runner, options = read_run_flags(args, testbed, testbed.mobile(args.node or testbed.mobiles[0].name))
        source_input = options.stream.input
    elif args.app:
        runner = Runner(load_app(args.app, Path.cwd()))
    else:
        raise InputError("name the app with --app, or give a testbed file")
    if args.out:
        check_unused(args.out)
    service.stop_as_on_ctrl_c()
    with contextlib.closing(runner):
        summary, error = run_in_one_process(runner, source_input, args.frames, args.seconds, args.out)
    return _ending(summary, error, signal.SIGINT if summary.interrupted else None)
