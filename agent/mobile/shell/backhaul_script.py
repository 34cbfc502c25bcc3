"""Hand each server its part of the scripted backhauls.

It gets the whole script at once, since a message for each change would keep the mobile's radios awake.
"""

import asyncio

from ecomobifog.agent.mobile.instructions import Log
from ecomobifog.agent.mobile.membership import Member
from ecomobifog.agent.mobile.shell.base import ANSWER_TIMEOUT_S
from ecomobifog.agent.mobile.shell.dispatcher import Dispatcher
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.features import SCRIPTS
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.protocol.requests import Script


async def keep_told(shell: Dispatcher, server: str, started_s: float) -> None:
    """Again with each new clone, since the server may have restarted."""
    told_of_s = None
    while True:
        member = shell.core.membership.get(server)
        if member and member.state == "open" and (opened_s := member.opened_s) != told_of_s:
            try:
                await _tell(shell, member, started_s + member.clock.offset_s)
            except Lost:
                opened_s = -1
            except Refused as error:
                text = f"{server} does not follow the script for its backhauls: {error}"
                shell.log(Log("script-refused", text, {"node": server}, warning=True))
            told_of_s = opened_s
        await asyncio.sleep(BEAT_S)


async def _tell(shell: Dispatcher, member: Member, its_start_s: float) -> None:
    if SCRIPTS not in member.features:
        raise Refused("it runs an older release; upgrade it")
    backhauls: dict[str, list[tuple[float, float | None]]] = {}
    for condition in shell.setup.options.conditions:
        if condition.peer and member.name in (condition.server, condition.peer):
            peer = condition.peer if member.name == condition.server else condition.server
            rate_bps = condition.rate_bps if condition.state == "on" else 0.0
            backhauls.setdefault(peer, []).append((its_start_s + condition.at_s, rate_bps))
    await shell.nodes.ask(member.name, Script(backhauls=backhauls), ANSWER_TIMEOUT_S)
