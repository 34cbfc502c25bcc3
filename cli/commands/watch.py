"""Serve a live page of a testbed, and /metrics for Prometheus, until Ctrl-C.

It only listens to the nodes' brokers, and waits for any that is away. Run it on a server or at your desk:
on a mobile's own host it would keep that mobile's radios awake.
"""

import argparse
import asyncio

from ecomobifog.agent.diagnostics.watcher import Watcher, speaker_for, woken_mobile
from ecomobifog.agent.process import service
from ecomobifog.cli.display.output import print_json, say
from ecomobifog.cli.web_flags import add_web_flags, announce, read_web_flags
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.file import load_testbed

PORT = "8765"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("testbed", metavar="TESTBED", help="the testbed file")
    parser.add_argument("--node", help="whose credential to use; by default one that is on this host")
    add_web_flags(parser, PORT)


def main(args: argparse.Namespace) -> int:
    testbed, access = load_testbed(args.testbed), read_web_flags(args)
    assert access
    speaker = testbed.node(args.node) if args.node else speaker_for(testbed)
    if mobile := woken_mobile(testbed):
        harm = f"this seems to be the host of {mobile}, whose radios `watch` would keep awake"
        if not args.node:
            raise InputError(f"{harm}; run it on another host, or add --node to go ahead")
        say(f"Warning: {harm}.")
    from ecomobifog.watch.board import Board
    from ecomobifog.watch.server import PageServer

    async def serve() -> None:
        server = PageServer(Board(testbed), access)
        watcher = Watcher(testbed, speaker, server.hear)
        server.problems = watcher.problems
        try:
            async with server.listening() as url:
                announce(url, access)
                if args.json:
                    print_json({"url": url})
                await asyncio.Future()
        finally:
            await watcher.close()

    service.run_until_signalled(serve())
    return 0
