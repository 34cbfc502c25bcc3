"""A server's end of one mobile's backhauls: when to report a change, and the run's script for them."""

import asyncio
import time

from ecomobifog.agent.protocol.errors import Refused
from ecomobifog.agent.protocol.liveness import back_off_s
from ecomobifog.agent.protocol.requests import Script
from ecomobifog.agent.transport.channel import Channel
from ecomobifog.agent.transport.network import Network

LONGEST_WAIT_S = 300.0

Change = tuple[float, Channel, float | None]


class PeerReport:
    """A quiet mobile learns which peers a server hears only from a pong, so the server asks for a ping.

    Its request may be lost. So it asks until the ping comes, ever more rarely, which lets a radio sleep.
    """

    def __init__(self) -> None:
        self.sent: list[str] = []  # in the last pong
        self._since_s: float | None = None
        self._due_s = 0.0

    def is_due(self, hears: list[str], now_s: float) -> bool:
        if hears == self.sent:
            self._since_s, self._due_s = None, 0.0
        if hears == self.sent or now_s < self._due_s:
            return False
        self._since_s = self._since_s or now_s
        self._due_s = now_s + back_off_s(now_s - self._since_s, 0, LONGEST_WAIT_S)
        return True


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
