"""A server's end of a run's scripted backhauls. They affect only that mobile's messages."""

import asyncio
import time

from ecomobifog.agent.protocol.errors import Refused
from ecomobifog.agent.protocol.requests import Script
from ecomobifog.agent.transport.channel import Channel
from ecomobifog.agent.transport.network import Network

Change = tuple[float, Channel, float | None]


def changes_in(script: Script, network: Network) -> list[Change]:
    """In order of time. Raises Refused."""
    if {network.name, network.mobile} & script.backhauls.keys():
        raise Refused("a script may change only this server's links to other servers")
    changes = [
        (at_s, network.channel(peer), rate_bps)
        for peer, its in script.backhauls.items()
        for at_s, rate_bps in its
    ]
    if any((rate_bps or 0) < 0 for *_, rate_bps in changes):
        raise Refused("a script has a negative rate")
    return sorted(changes, key=lambda change: change[0])


async def follow(changes: list[Change]) -> None:
    for at_s, channel, rate_bps in changes:
        if (wait_s := at_s - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        channel.cut, channel.cap_bps = rate_bps == 0, rate_bps or None
