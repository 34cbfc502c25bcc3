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
from ecomobifog.agent.mobile.one_process import Ending, OneProcess
from ecomobifog.agent.mobile.shell.stalls import SourceLimit
from ecomobifog.agent.process import service
from ecomobifog.agent.process.threads import thread_limits
from ecomobifog.cli.display.output import print_json, say, show
from ecomobifog.cli.display.progress import RunProgress, log_above_bar, progress_bar
from ecomobifog.cli.display.run_summary import describe_run
from ecomobifog.cli.run_flags import add_run_flags, positive, read_run_flags, with_flags
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import unstructure
from ecomobifog.deploy.rotation import rotated
from ecomobifog.results.schema.summary import LocalSummary, RunSummary
from ecomobifog.results.writer import CannotRecord, check_unused
from ecomobifog.tasks.errors import AppError, describe
from ecomobifog.tasks.knobs import best_setting
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner
from ecomobifog.testbed.file import load_testbed
from ecomobifog.testbed.model import Stream
from ecomobifog.testbed.power import PAPER
from ecomobifog.testbed.presets import RADIOS

Summary = RunSummary | LocalSummary

SERVICE_SOURCE_TIMEOUT_S = 30.0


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
    parser.add_argument(
        "--source-timeout",
        type=positive("time"),
        metavar="TIME",
        help="end the run if the source gives no frame for this long (default: only in a service)",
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
        return _run_local(args) if args.local else _run_on_testbed(args)


def _source_limit(args: argparse.Namespace) -> SourceLimit:
    """A service is started again, which is the only cure for a driver that hangs."""
    if args.source_timeout:
        return SourceLimit(args.source_timeout)
    watchdog_s = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6
    if watchdog_s or args.keep or "NOTIFY_SOCKET" in os.environ:
        return SourceLimit(watchdog_s or SERVICE_SOURCE_TIMEOUT_S, follows_pace=True)
    return SourceLimit()


def _run_on_testbed(args: argparse.Namespace) -> int:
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
        update = (lambda _: None) if args.quiet else progress.update
        controller = Controller(testbed, mobile, runner, options, update, _source_limit(args))
        signal_number = service.run_until_signalled(controller.run())
    return _conclude(args, controller.summary, controller.error, signal_number)


def _conclude(
    args: argparse.Namespace, summary: Summary | None, error: BaseException | None, signal_number: int | None
) -> int:
    if isinstance(error, AppError) and not (summary and summary.frames_in):
        raise error
    if error:
        plain = isinstance(error, AppError | CannotRecord)
        say(f"ecomobifog: {error}" if plain else f"ecomobifog: the source failed: {describe(error)}")
    elif summary and not (summary.frames_in or signal_number):
        say("ecomobifog: the source gave no frames")
    out = str(args.out) if args.out else None
    if summary and args.json:
        print_json(unstructure(summary) | {"out": out})
    elif summary:
        show(*describe_run(summary, None if isinstance(error, CannotRecord) else out))
    if signal_number and not error:
        return 128 + signal_number
    return 0 if summary and summary.frames_done and not error else 1


def _run_local(args: argparse.Namespace) -> int:
    service.log_to_stderr("local", args.verbose)
    log_above_bar()
    if args.testbed:
        testbed = load_testbed(args.testbed)
        runner, options = read_run_flags(args, testbed, testbed.mobile(args.node or testbed.mobiles[0].name))
        stream = options.stream
    elif args.app:
        runner = Runner(load_app(args.app, Path.cwd()))
        stream = with_flags(Stream(app=args.app, input=args.input), args, Path.cwd())
    else:
        raise InputError("name the app with --app, or give a testbed file")
    if stream.quality is not None:
        say(
            "ecomobifog: --local has no planner, so the quality floor has no effect: "
            "each knob stays at its best value, unless --knob fixes another"
        )
    if args.out:
        check_unused(args.out)
    service.stop_as_on_ctrl_c()

    def conclude(ending: Ending) -> int:
        return _conclude(args, *ending, signal.SIGINT if ending[0].interrupted else None)

    def leave(ending: Ending) -> None:
        status = 1
        try:
            runner.close()
            status = conclude(ending)
        except AppError as error:
            say(f"ecomobifog: {error}")
        finally:
            sys.stdout.flush()
            os._exit(status)

    with contextlib.closing(runner):
        setting = best_setting(runner.graph, stream.knobs, stream.quality)
        run = OneProcess(runner, args.out, _source_limit(args), setting)
        ending = run.run(stream.input, args.frames, args.seconds, leave)
    return conclude(ending)
