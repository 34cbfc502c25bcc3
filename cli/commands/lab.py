"""Run a testbed file on this machine: an `agent` for each server, and a `run` for each mobile.

The lab makes each mobile an emulated weak device. It leaves this machine's governor, meters and
interfaces alone.
"""

import argparse
import json
import os
import signal
import sys

from ecomobifog.agent.process.service import stop_as_on_ctrl_c
from ecomobifog.cli.display.output import print_json, say, show
from ecomobifog.cli.display.run_summary import describe_run
from ecomobifog.cli.run_flags import add_run_flags, handed_on, read_run_flags
from ecomobifog.cli.web_flags import add_web_flags, local_page, read_web_flags
from ecomobifog.common.paths import escape_name
from ecomobifog.common.spawn import DEVNULL, PIPE, Process
from ecomobifog.common.typed import Plain, structure
from ecomobifog.lab import Lab
from ecomobifog.policy.loading import make_policy, policy_file
from ecomobifog.results.schema.summary import RunSummary
from ecomobifog.testbed.file import load_testbed
from ecomobifog.testbed.model import Testbed


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("testbed", metavar="TESTBED", help="any testbed file; its addresses are not used")
    add_lab_flags(parser)


def add_lab_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--netns", action="store_true", help="a network namespace for each node, with real tc (root)"
    )
    add_run_flags(parser)
    add_web_flags(parser)


def main(args: argparse.Namespace) -> int:
    summaries, status = run_lab(args, load_testbed(args.testbed))
    show_summaries(summaries, args.json)
    return status


def show_summaries(summaries: list[Plain], as_json: bool) -> None:
    if as_json:
        print_json(summaries[0] if len(summaries) == 1 else {"mobiles": summaries})
        return
    for printed in summaries:
        if "error" not in printed:  # That run has said so itself.
            summary = structure(printed, RunSummary)
            if len(summaries) > 1:
                show("", f"== {summary.mobile} ==")
            show(*describe_run(summary, printed["out"]))


def run_lab(args: argparse.Namespace, testbed: Testbed) -> tuple[list[Plain], int]:
    """What each mobile's `run --json` printed, and the exit status."""
    _, options = read_run_flags(
        args, testbed, testbed.mobiles[0]
    )  # Bad input is refused before anything starts.
    if policy_file(options.stream.strategy):
        make_policy(options.stream.strategy)
    access = read_web_flags(args)
    stop_as_on_ctrl_c()
    with local_page(access, testbed, in_lab=True, controls=True), Lab(testbed, args.netns) as lab:
        where = "in network namespaces" if args.netns else "on loopback"
        say(f"Lab: {len(testbed.nodes)} agents {where}, with {lab.broker_name} for each server.")
        for node in lab.testbed.nodes.values():
            if node.emulate:
                slower = (
                    f"{node.emulate.slowdown:g} times slower than"
                    if node.emulate.slowdown > 1
                    else "as fast as"
                )
                say(f"  {node.name} is an emulated device, at its top speed {slower} one core here")
        if not args.netns:
            say(f"  To watch it: ecomobifog status {lab.testbed.path}")
        runs = [_start(lab, mobile.name, args) for mobile in testbed.mobiles]
        _hand_signals_to(runs)
        results = [json.loads(text) for run in runs if (text := run.communicate()[0]).strip()]
    status = max(run.returncode if run.returncode >= 0 else 128 - run.returncode for run in runs)
    return results, 130 if status == 128 + signal.SIGTERM else status


def _start(lab: Lab, mobile: str, args: argparse.Namespace) -> Process:
    flags = handed_on(args)
    if args.out:
        flags.append(f"--out={args.out / escape_name(mobile) if len(lab.testbed.mobiles) > 1 else args.out}")
    # A source may read a pipe. A terminal would stop it, as it is not in the foreground.
    stdin = DEVNULL if os.isatty(0) or len(lab.testbed.mobiles) > 1 else None
    # Several bars would overwrite each other, so several mobiles print plain lines.
    env = {"TERM": "dumb"} if len(lab.testbed.mobiles) > 1 else {}
    return lab.spawn(mobile, "run", "--json", *flags, env=env, stdin=stdin, stdout=PIPE, stderr=sys.stderr)


def _hand_signals_to(runs: list[Process]) -> None:
    """On Ctrl-C each run is asked to stop, and still reports its frames, however often it is pressed."""
    asked = False

    def stop(number: int, frame: object) -> None:
        nonlocal asked
        if not asked and all(run.returncode is not None for run in runs):
            raise KeyboardInterrupt
        asked = True
        for run in runs:
            run.terminate()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)
