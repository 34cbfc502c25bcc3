"""Check that the addresses in a server's `broker` are members of one cluster."""

import asyncio
import contextlib
import os
from collections.abc import Awaitable, Callable

import aiomqtt

from ecomobifog.agent.diagnostics.broker_needs import hear
from ecomobifog.agent.transport.client import Client
from ecomobifog.testbed.model import Broker

AGAIN_S = 0.1

Dial = Callable[..., Client]  # takes a member, then the client's options


class Crossing:
    """What one member is given, and another must pass on. Each may take a moment to hear of the other."""

    def __init__(self, dial: Dial, topic: str, giver: Broker, taker: Broker, patience_s: float) -> None:
        self._dial, self._topic, self._patience_s = dial, topic, patience_s
        self._giver, self._taker = giver, taker

    async def missing(self) -> str | None:
        """The first thing that does not cross, with its fix."""
        giver, taker = self._giver, self._taker
        if not await self._passes(self._message):
            return (
                f"{giver} and {taker} are not one cluster: a message to the first does not reach "
                "the second; join them, or list only the members of one cluster"
            )
        if not await self._passes(self._retained):
            return (
                f"a message retained on {giver} is not kept on {taker}, so nodes on different members "
                "may not find each other; use a cluster that replicates retained messages"
            )
        if not await self._passes(self._will):
            return (
                f"a will left on {giver} does not reach {taker}, so a server would not learn that a "
                "mobile has gone; use a cluster that passes wills between its members"
            )
        return None

    async def _passes(self, trial: Callable[[], Awaitable[None]]) -> bool:
        with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
            await trial()
            return True
        return False

    async def _message(self) -> None:
        token = os.urandom(16)
        async with self._dial(self._taker) as taker, self._dial(self._giver) as giver:
            await taker.listen([self._topic])
            await self._repeat_until_heard(lambda: giver.publish(self._topic, token), taker, token)

    async def _retained(self) -> None:
        token = os.urandom(16)
        async with self._dial(self._giver) as giver:
            await giver.publish(self._topic, token, qos=1, retain=True)
            try:
                await asyncio.sleep(AGAIN_S)  # or it might be passed on live, and be taken as kept
                async with self._dial(self._taker) as taker:
                    await self._repeat_until_heard(lambda: taker.listen([self._topic]), taker, token)
            finally:
                await giver.publish(self._topic, b"", qos=1, retain=True)

    async def _will(self) -> None:
        async def die() -> None:
            will = aiomqtt.Will(self._topic, token)
            (await self._dial(self._giver, will=will).__aenter__()).abort()

        token = os.urandom(16)
        async with self._dial(self._taker) as taker:
            await taker.listen([self._topic])
            await self._repeat_until_heard(die, taker, token)

    async def _repeat_until_heard(
        self, act: Callable[[], Awaitable[None]], taker: Client, token: bytes
    ) -> None:
        hearing = asyncio.create_task(hear(taker, token, self._patience_s))
        try:
            while not hearing.done():
                await act()
                await asyncio.wait([hearing], timeout=AGAIN_S)
            hearing.result()
        finally:
            hearing.cancel()
