"""Hand each server its part of the scripted backhauls.

It gets the whole script at once, since a message for each change would keep the mobile's radios awake.
"""

import asyncio
from collections import defaultdict
from collections.abc import Sequence

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.instructions import Log
from ecomobifog.agent.mobile.membership import Member, Membership
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.nodes import Nodes
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.features import SCRIPTS
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.protocol.requests import Script

ANSWER_TIMEOUT_S = 10.0


class BackhaulScript:
    def __init__(self, nodes: Nodes, membership: Membership, log: EventLog) -> None:
        self._nodes, self._membership, self._log = nodes, membership, log

    async def keep_told(self, conditions: Sequence[Condition], started_s: float) -> None:
        parts: dict[str, list[tuple[str, Condition]]] = defaultdict(list)
        for condition in conditions:
            if condition.peer:
                parts[condition.server].append((condition.peer, condition))
                parts[condition.peer].append((condition.server, condition))
        await asyncio.gather(*(self._keep_told(server, part, started_s) for server, part in parts.items()))

    async def _keep_told(self, server: str, part: Sequence[tuple[str, Condition]], started_s: float) -> None:
        """Again with each new clone, since the server may have restarted."""
        told_of_s = None
        while True:
            member = self._membership.get(server)
            if member and member.state == "open" and (opened_s := member.opened_s) != told_of_s:
                try:
                    await self._tell(member, part, started_s + member.clock.offset_s)
                except Lost:
                    opened_s = -1
                except Refused as error:
                    text = f"{server} does not follow the script for its backhauls: {error}"
                    self._log.write(Log("script-refused", text, {"node": server}, warning=True))
                told_of_s = opened_s
            await asyncio.sleep(BEAT_S)

    async def _tell(self, member: Member, part: Sequence[tuple[str, Condition]], its_start_s: float) -> None:
        if SCRIPTS not in member.features:
            raise Refused("it runs an older release; upgrade it")
        backhauls: dict[str, list[tuple[float, float | None]]] = {}
        for peer, condition in part:
            rate_bps = condition.rate_bps if condition.state == "on" else 0.0
            backhauls.setdefault(peer, []).append((its_start_s + condition.at_s, rate_bps))
        await self._nodes.ask(member.name, Script(backhauls=backhauls), ANSWER_TIMEOUT_S)
