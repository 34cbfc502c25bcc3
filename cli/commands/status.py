"""Watch a running testbed: its nodes, links, plans, frame rates and power. Ctrl-C leaves.

With --once or --json, or into a pipe, it listens for a few seconds and prints once.
"""

import argparse
import asyncio
import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence

from rich.console import Group
from rich.live import Live

from ecomobifog.agent.diagnostics.watcher import Watcher, speaker_for
from ecomobifog.agent.process import service
from ecomobifog.cli.display.output import (
    Block,
    TextTable,
    console_for,
    is_interactive,
    print_json,
    renderable,
    show,
)
from ecomobifog.cli.display.run_summary import describe_agreement, describe_counts, describe_plan
from ecomobifog.common.units import format_quantity as quantity
from ecomobifog.results.schema.status import MobileStatus, ServerStatus
from ecomobifog.testbed.file import load_testbed
from ecomobifog.watch.board import Board

LISTEN_S, REDRAW_S = 4.0, 0.25


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("testbed", metavar="TESTBED", help="the testbed file")
    parser.add_argument("--node", help="whose credential to use; by default one that is on this host")
    parser.add_argument("--once", action="store_true", help="print once, and exit 1 if no node is heard")


def main(args: argparse.Namespace) -> int:
    testbed = load_testbed(args.testbed)
    speaker = testbed.node(args.node) if args.node else speaker_for(testbed)
    live = is_interactive(sys.stdout) and not (args.once or args.json)
    board, problems = Board(testbed), list[str]()
    now_s = time.monotonic()

    async def watch(redraw: Callable[[list[Block]], None] | None) -> None:
        nonlocal now_s
        watcher = Watcher(testbed, speaker, lambda node, notice: board.hear(node, notice, time.monotonic()))
        end_s = now_s + LISTEN_S
        try:
            while True:
                now_s, problems[:] = time.monotonic(), watcher.problems()
                if redraw:
                    redraw(describe_testbed(board, problems, now_s))
                elif all(board.is_fresh(name, now_s) for name in board.nodes) or now_s > end_s:
                    return
                await asyncio.sleep(REDRAW_S)
        finally:
            await watcher.close()

    with _screen() if live else contextlib.nullcontext() as redraw:
        service.run_until_signalled(watch(redraw))
    notices = {name: its.fields if board.is_fresh(name, now_s) else None for name, its in board.nodes.items()}
    if args.json:
        snapshot = {"testbed": testbed.name, "nodes": notices, "problems": problems}
        print_json(json.loads(json.dumps(snapshot, default=repr), parse_constant=lambda _: None))
    else:
        show(*describe_testbed(board, problems, now_s))
    return 0 if any(notices.values()) else 1


@contextlib.contextmanager
def _screen() -> Iterator[Callable[[list[Block]], None]]:
    with Live(console=console_for(sys.stdout), screen=True, auto_refresh=False) as live:
        yield lambda blocks: live.update(Group(*map(renderable, blocks)), refresh=True)


def describe_testbed(board: Board, problems: Sequence[str], now_s: float) -> list[Block]:
    rows, details = [], list[Block]()
    for node, heard in board.nodes.items():
        if not board.is_fresh(node, now_s):
            rows.append((node, "", "quiet" if board.state(node, now_s) == "quiet" else "not heard from", ""))
        elif heard.status is None:
            rows.append((node, "", "its status cannot be read", ""))
        else:
            rows.append((node, *_row(heard.status)))
            details += _stream(node, heard.status) if isinstance(heard.status, MobileStatus) else ()
    table = TextTable(("Node", "tier", "state", "power"), rows)
    return [f"Testbed {board.testbed.name}", "", table, *details, *(f"\n{problem}" for problem in problems)]


def _row(status: MobileStatus | ServerStatus) -> tuple[str, str, str]:
    power = status.power
    watts = "unknown" if power.watts is None else f"{quantity(power.watts, 'W')} ({power.source})"
    if isinstance(status, ServerStatus):
        clones = ", ".join(f"{name} at {quantity(hz, 'Hz')}" for name, hz in status.clones.items())
        return status.tier, f"{len(status.clones)}/{status.max_clones} clones {clones}", watts
    if power.watts is None and status.energy_modelled_j:
        watts = f"{quantity(status.energy_modelled_j * status.frames_per_s, 'W')} (modelled, all nodes)"
    return status.tier, f"{status.app} at {status.frames_per_s:.1f} frames/s", watts


def _stream(name: str, status: MobileStatus) -> Iterator[Block]:
    timing = f"the last took {quantity(status.time_s, 's')} of {quantity(status.deadline_s, 's')}"
    yield from ("", f"{name}: {describe_counts(status)}; {timing}")
    if status.agreement:
        yield f"  Agreement {describe_agreement(status.agreement, status.quality)}"
    yield from (f"  {server} is {state}" for server, state in status.servers.items() if state != "open")
    yield from (f"  WiFi signal on {interface}: {dbm:g} dBm" for interface, dbm in status.wifi_dbm.items())
    yield from describe_plan(status.plan) if status.plan else ["  profiling"]
    if links := [
        (
            f"{link.sender} → {link.receiver}",
            quantity(link.capacity_bps, "bit/s"),
            quantity(link.rtt_s, "s"),
            f"{link.resend_rate:.1%}",
        )
        for link in status.links
    ]:
        yield from ("", TextTable(("Link", "capacity", "round trip", "resent"), links))
    if parts := [(p.node, p.part, quantity(p.energy_modelled_j, "J")) for p in status.energy_parts]:
        yield from ("", TextTable(("Node", "part", "modelled energy per frame"), parts))
