"""Watch a running testbed: its nodes, links, plans, frame rates and power. Ctrl-C leaves.

With --once or --json, or into a pipe, it listens for a few seconds and prints once.
"""

import argparse
import asyncio
import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Group
from rich.live import Live

from ecomobifog.agent.diagnostics.watcher import Watcher, speaker_for
from ecomobifog.agent.process import service
from ecomobifog.cli.display.output import Block, console_for, is_interactive, print_json, renderable, show
from ecomobifog.cli.display.status_screen import describe_testbed
from ecomobifog.common.typed import Plain
from ecomobifog.testbed.file import load_testbed

LISTEN_S, REDRAW_S = 4.0, 0.25


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("testbed", metavar="TESTBED", help="the testbed file")
    parser.add_argument("--node", help="whose credential to use; by default one that is on this host")
    parser.add_argument("--once", action="store_true", help="print once, and exit 1 if no node is heard")


def main(args: argparse.Namespace) -> int:
    testbed = load_testbed(args.testbed)
    speaker = testbed.node(args.node) if args.node else speaker_for(testbed)
    live = is_interactive(sys.stdout) and not (args.once or args.json)
    snapshot: Plain = {}  # --json passes on each notice whole, also one of a later release

    def describe() -> list[Block]:
        return describe_testbed(testbed.name, snapshot["nodes"], snapshot["problems"])

    async def watch(redraw: Callable[[list[Block]], None] | None) -> None:
        watcher, end_s = Watcher(testbed, speaker), time.monotonic() + LISTEN_S
        try:
            while True:
                snapshot.update(watcher.snapshot())
                if redraw:
                    redraw(describe())
                elif all(snapshot["nodes"].values()) or time.monotonic() > end_s:
                    return
                await asyncio.sleep(REDRAW_S)
        finally:
            await watcher.close()

    with _screen() if live else contextlib.nullcontext() as redraw:
        service.run_until_signalled(watch(redraw))
    if args.json:
        print_json(json.loads(json.dumps(snapshot, default=repr), parse_constant=lambda _: None))
    else:
        show(*describe())
    return 0 if any(snapshot["nodes"].values()) else 1


@contextlib.contextmanager
def _screen() -> Iterator[Callable[[list[Block]], None]]:
    with Live(console=console_for(sys.stdout), screen=True, auto_refresh=False) as live:
        yield lambda blocks: live.update(Group(*map(renderable, blocks)), refresh=True)
