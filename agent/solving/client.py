"""A server's handle on its solving service, which all its mobiles share in turn."""

import asyncio
import contextlib

from ecomobifog.agent.process.helper import Helper, HelperDied
from ecomobifog.agent.process.threads import thread_limits
from ecomobifog.agent.protocol import messages
from ecomobifog.agent.protocol.errors import Refused
from ecomobifog.agent.protocol.requests import Solved, SolveRequest
from ecomobifog.agent.protocol.wire import Message

TIMEOUT_S = 20.0


class SolverClient:
    def __init__(self, node: str) -> None:
        self._node = node
        self._helper: Helper | None = None
        self._turn = asyncio.Lock()

    async def warm_up(self) -> None:
        """Start the service, so that the first real request is quick."""
        with contextlib.suppress(Refused):
            await self._ask(Message("start", {}))

    async def solve(self, request: SolveRequest) -> Solved:
        return messages.decode_as(await self._ask(Message(request.kind, vars(request))), Solved)

    async def _ask(self, request: Message) -> Message:
        async with self._turn:
            if self._helper is None or not self._helper.alive:
                await self._stop()
                self._helper = Helper(
                    "ecomobifog.agent.solving.service", [f"node={self._node}"], thread_limits(1)
                )
            try:
                reply = await self._helper.ask(request, TIMEOUT_S)
            except (HelperDied, TimeoutError) as error:
                raise Refused(f"the solver on {self._node} {str(error) or 'took too long'}") from None
        if reply.kind == "refused":
            raise Refused(reply.fields["detail"])
        return reply

    async def close(self) -> None:
        async with self._turn:
            await self._stop()

    async def _stop(self) -> None:
        if helper := self._helper:
            self._helper = None
            await helper.stop()
