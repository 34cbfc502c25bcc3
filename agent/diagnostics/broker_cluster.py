"""Check that the addresses in a server's `broker` are members of one cluster."""

import asyncio
import os
from collections.abc import Awaitable, Callable

import aiomqtt

from ecomobifog.agent.transport.client import Client
from ecomobifog.testbed.model import Broker

AGAIN_S = 0.1

Dial = Callable[..., Client]  # takes a member, then the client's options


async def missing_between(
    giver: Broker, taker: Broker, dial: Dial, topic: str, patience_s: float
) -> str | None:
    """The first thing that one member is given and the other does not pass on, with its fix."""

    async def repeat_until_heard(act: Callable[[], Awaitable[None]], client: Client, token: bytes) -> None:
        """Each member may take a moment to hear of the other."""
        hearing = asyncio.create_task(client.hear(token, within_s=patience_s))
        try:
            while not hearing.done():
                await act()
                await asyncio.wait([hearing], timeout=AGAIN_S)
            hearing.result()
        finally:
            hearing.cancel()

    async def message(token: bytes) -> None:
        async with dial(taker) as reader, dial(giver) as writer:
            await reader.listen([topic])
            await repeat_until_heard(lambda: writer.publish(topic, token), reader, token)

    async def retained(token: bytes) -> None:
        async with dial(giver) as writer:
            await writer.publish(topic, token, qos=1, retain=True)
            try:
                await asyncio.sleep(AGAIN_S)  # or it might be passed on live, and be taken as kept
                async with dial(taker) as reader:
                    await repeat_until_heard(lambda: reader.listen([topic]), reader, token)
            finally:
                await writer.publish(topic, b"", qos=1, retain=True)

    async def will(token: bytes) -> None:
        async def die() -> None:
            (await dial(giver, will=aiomqtt.Will(topic, token)).__aenter__()).abort()

        async with dial(taker) as reader:
            await reader.listen([topic])
            await repeat_until_heard(die, reader, token)

    problems = {
        message: f"{giver} and {taker} are not one cluster: a message to the first does not reach "
        "the second; join them, or list only the members of one cluster",
        retained: f"a message retained on {giver} is not kept on {taker}, so nodes on different members "
        "may not find each other; use a cluster that replicates retained messages",
        will: f"a will left on {giver} does not reach {taker}, so a server would not learn that a "
        "mobile has gone; use a cluster that passes wills between its members",
    }
    for trial, problem in problems.items():
        try:
            await trial(os.urandom(16))
        except (aiomqtt.MqttError, TimeoutError):
            return problem
    return None
