"""Carry out the planner's instructions: ask a solver, shape links, and hand each node its part."""

import asyncio
import contextlib

from ecomobifog.agent.hardware.actuators.shaper import Flow, Shaper
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.membership import Membership
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.nodes import Nodes
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.requests import Apply, Reserve, Solve, Solved, SpeedSet
from ecomobifog.agent.solving.service import solve_request
from ecomobifog.common.background import Background
from ecomobifog.common.typed import structure
from ecomobifog.results.trace import Setting

ANSWER_TIMEOUT_S = 10.0


async def _solve_here(request: Solve) -> Solved:
    return structure(await asyncio.to_thread(solve_request, request), Solved)


class Applier:
    def __init__(self, nodes: Nodes, membership: Membership, log: EventLog) -> None:
        self._nodes, self._membership, self._log = nodes, membership, log
        self._shaper = Shaper(nodes.host.node, nodes.host.journal)
        self._background = Background()

    async def solve(self, asked: do.AskSolver) -> e.SolverAnswered:
        for server in asked.servers:
            if server in self._membership.offers():
                try:
                    return e.SolverAnswered(
                        await self._nodes.ask(server, asked.request, ANSWER_TIMEOUT_S), server
                    )
                except (Lost, Refused) as error:
                    self._log.write(
                        do.Log(
                            "solver-lost", f"{server} gave no plan: {error}", {"node": server}, warning=True
                        )
                    )
        return e.SolverAnswered(await _solve_here(asked.request), self._nodes.mobile)

    async def appraise(self, asked: do.Appraise) -> e.Appraised:
        return e.Appraised(await _solve_here(asked.request))

    async def reserve(self, asked: do.ReserveCpu) -> e.CpuReserved:
        rooms = {}
        for server, claim in asked.claims.items():
            with contextlib.suppress(Lost, Refused):  # Applying the plan will find the same.
                rooms[server] = await self._nodes.ask(server, Reserve(claim=claim), ANSWER_TIMEOUT_S)
        return e.CpuReserved(rooms)

    async def prepare(self, asked: do.PrepareWorkers) -> e.WorkersPrepared:
        starting = [
            self._nodes.ask(node, request, self._nodes.longest_load_s)
            for node, request in asked.requests.items()
        ]
        await asyncio.gather(*starting, return_exceptions=True)
        return e.WorkersPrepared()

    async def shape(self, asked: do.ShapeLinks) -> e.LinksShaped:
        mobile, held = self._nodes.mobile, {}
        for server in asked.servers:
            if addresses := self._nodes.network.channel(server).connection.addresses():
                hops = (mobile, server), (server, mobile)
                flow = Flow(*addresses, self._nodes.host.testbed.link(mobile, server).interface)
                rates = await self._shaper.set_rate(server, flow, *map(asked.rates_bps.get, hops))
                for hop, rate in zip(hops, rates, strict=True):
                    held[hop] = Setting(rate.asked_bps, rate.applied_bps, rate.actuator, rate.note)
        return e.LinksShaped(held)

    async def lift(self, server: str) -> None:
        await self.shape(do.ShapeLinks([server], {}))

    async def apply(self, asked: do.ApplyParts) -> e.PartsApplied | e.ApplyFailed:
        used = [node for node, part in asked.parts.items() if part.steps]
        for node in asked.parts.keys() - used:
            self._background.start(self._apply(node, asked.parts[node]))
        speeds = {}
        replies = await asyncio.gather(*(self._apply(node, asked.parts[node]) for node in used))
        for node, reply in zip(used, replies, strict=True):
            if isinstance(reply, e.ApplyFailed):
                return reply
            speeds[node] = reply
        return e.PartsApplied(speeds)

    async def apply_backup(self, asked: do.ApplyBackup) -> e.BackupApplied:
        parts = dict(asked.parts((await self.shape(asked.links)).held))
        self._nodes.clone.add_route(parts.pop(self._nodes.mobile))
        return e.BackupApplied(isinstance(await self.apply(do.ApplyParts(parts)), e.PartsApplied))

    async def close(self) -> None:
        await self._background.close()
        await self._shaper.close()

    async def _apply(self, node: str, part: Apply) -> SpeedSet | e.ApplyFailed:
        if node != self._nodes.mobile and node not in self._membership.offers():
            return e.ApplyFailed(f"{node} was lost")
        try:
            return await self._nodes.ask(node, part, self._nodes.longest_load_s)
        except Lost as error:
            return e.ApplyFailed(str(error))
        except Refused as error:
            return e.ApplyFailed(str(error), refused_by=node)
