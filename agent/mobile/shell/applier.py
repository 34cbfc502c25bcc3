"""Carry out the instructions about routes: ask a solver, shape links, and hand each node its part."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence

from ecomobifog.agent.hardware.actuators.shaper import Flow, Shaper
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.membership import Membership
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.nodes import Nodes
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.requests import Apply, Reserve, Solved, SpeedSet
from ecomobifog.agent.solving.service import solve_request
from ecomobifog.common.typed import structure
from ecomobifog.results.trace import Setting
from ecomobifog.testbed.model import Hop

ANSWER_TIMEOUT_S = 10.0


class Applier:
    def __init__(self, nodes: Nodes, membership: Membership, log: EventLog) -> None:
        self._nodes, self._membership, self._log = nodes, membership, log
        self._shaper = Shaper(nodes.host.node, nodes.host.journal)

    async def solve(self, asked: do.AskSolver) -> e.SolverAnswered:
        for server in asked.servers:
            if server in self._membership.offers():
                try:
                    solved = await self._nodes.ask(server, asked.request, ANSWER_TIMEOUT_S)
                except (Lost, Refused) as error:
                    text = f"{server} gave no plan: {error}"
                    self._log.write(do.Log("solver-lost", text, {"node": server}, warning=True))
                else:
                    return e.SolverAnswered(asked.number, solved, server)
        solved = structure(await asyncio.to_thread(solve_request, asked.request), Solved)
        return e.SolverAnswered(asked.number, solved, self._nodes.mobile)

    async def install(self, asked: do.InstallRoute) -> e.RouteInstalled | e.InstallFailed:
        for server, claim in asked.claims.items():
            with contextlib.suppress(Lost, Refused):  # Applying its part will find the same.
                room = await self._nodes.ask(server, Reserve(claim=claim), ANSWER_TIMEOUT_S)
                if not room.admits(claim):
                    return e.InstallFailed(asked.number, f"{server} has less CPU left", rooms={server: room})
        parts, speeds = dict(asked.parts(await self._shape(asked.servers, asked.rates_bps))), {}
        if asked.standby:
            self._nodes.clone.add_route(parts.pop(mobile := self._nodes.mobile))
            speeds[mobile] = SpeedSet(applied_hz=None, actuator="none", note="")
        replies = await asyncio.gather(*(self._apply(node, part) for node, part in parts.items()))
        for node, reply in zip(parts, replies, strict=True):
            if isinstance(reply, Exception):
                return e.InstallFailed(asked.number, str(reply), node if isinstance(reply, Refused) else None)
            speeds[node] = reply
        return e.RouteInstalled(asked.number, speeds)

    async def release(self, asked: do.Release) -> None:
        if asked.lift:
            await self._shape([asked.server], {})
        if asked.part:
            await self._apply(asked.server, asked.part)

    async def close(self) -> None:
        await self._shaper.close()

    async def _shape(self, servers: Sequence[str], rates_bps: Mapping[Hop, float]) -> dict[Hop, Setting]:
        mobile, held = self._nodes.mobile, {}
        for server in servers:
            if addresses := self._nodes.network.channel(server).connection.addresses():
                hops = (mobile, server), (server, mobile)
                flow = Flow(*addresses, self._nodes.host.testbed.link(mobile, server).interface)
                rates = await self._shaper.set_rate(server, flow, *map(rates_bps.get, hops))
                for hop, rate in zip(hops, rates, strict=True):
                    held[hop] = Setting(rate.asked_bps, rate.applied_bps, rate.actuator, rate.note)
        return held

    async def _apply(self, node: str, part: Apply) -> SpeedSet | Lost | Refused:
        if node != self._nodes.mobile and node not in self._membership.offers():
            return Lost(f"{node} was lost")
        try:
            return await self._nodes.ask(node, part, self._nodes.longest_load_s)
        except (Lost, Refused) as error:
            return error
