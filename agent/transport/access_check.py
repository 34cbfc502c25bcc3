"""An agent's part in `doctor`'s check of an access list, which no node can make alone.

A broker may grant a subscription and then withhold its messages, and a node may not write what it reads.
So `doctor` asks on its `hello` topic. The agent writes to it on each kind of topic that a run uses, and then
once more on each kind on which it hears from it.
"""

import asyncio
import contextlib
import os

import aiomqtt

from ecomobifog.agent.protocol.wire import ACCESS_CHECK
from ecomobifog.agent.transport.cluster.routes import kind_of, run_kinds, way_back, with_kind
from ecomobifog.agent.transport.dial import make_client
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.model import MAX_MEMBERS, Broker, Node, Testbed

ANSWER_FOR_S = 10.0


async def answer(testbed: Testbed, node: Node, member: Broker, topic: str, members: int) -> None:
    """On a connection of its own, since the agent's does not subscribe to any mobile's messages."""
    kinds, back = set(run_kinds(min(members, MAX_MEMBERS))), way_back(topic)
    with contextlib.suppress(aiomqtt.MqttError, TimeoutError, InputError):
        client = make_client(testbed, node, member, identifier=f"ecomobifog-answer-{os.urandom(4).hex()}")
        async with asyncio.timeout(ANSWER_FOR_S), client:
            await client.listen([with_kind(topic, kind) for kind in kinds])
            for kind in kinds:
                await client.publish(with_kind(back, kind), ACCESS_CHECK)
            while kinds:
                message = await anext(client.messages)
                if message.payload == ACCESS_CHECK and (kind := kind_of(message.topic.value)) in kinds:
                    kinds.remove(kind)
                    await client.publish(with_kind(back, kind), ACCESS_CHECK)
