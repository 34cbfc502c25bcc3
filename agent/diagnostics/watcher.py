"""Listen to the status messages of a testbed's nodes."""

import asyncio
import secrets
from collections.abc import Callable

from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.protocol.wire import Malformed, Message, unpack
from ecomobifog.agent.transport.connect import connect
from ecomobifog.common.paths import escape_name, lock_path
from ecomobifog.testbed.model import Node, Testbed


class Watcher:
    """It only reads, with one node's credential and a client id of its own."""

    def __init__(self, testbed: Testbed, speaker: Node, on_status: Callable[[str, Message], None]) -> None:
        self._pass_on, self._topics = on_status, Topics(testbed.name)
        self._connections = [
            connect(
                testbed,
                speaker,
                broker,
                identifier=f"{escape_name(testbed.name)}/{escape_name(speaker.name)}/status-{secrets.token_hex(4)}",
                filters=[self._topics.notice("status")],
                on_message=self._on_status,
            )
            for broker in dict.fromkeys(server.broker for server in testbed.servers if server.broker)
        ]

    def problems(self) -> list[str]:
        return [connection.problem for connection in self._connections if connection.problem]

    async def close(self) -> None:
        await asyncio.gather(*(connection.close() for connection in self._connections))

    def _on_status(self, topic: str, payload: bytes) -> None:
        sender = self._topics.parse(topic)[1]
        try:
            notice = unpack(payload)
        except Malformed:
            return
        if notice.fields:
            self._pass_on(sender, notice)


def speaker_for(testbed: Testbed) -> Node:
    """A node whose credential is on this host."""
    return (_with_credentials(testbed) or list(testbed.nodes.values()))[0]


def woken_mobile(testbed: Testbed) -> str | None:
    """The mobile whose radios a watcher here would keep awake: one that has run here, or has its key here.

    A desk that has the servers' keys as well is where they were issued.
    """
    if all(server.broker.loopback for server in testbed.servers if server.broker):
        return None
    held = _with_credentials(testbed)
    ran_here = [node for node in testbed.mobiles if lock_path(testbed.name, node.name).exists()]
    mobiles = ran_here or (held if all(node.tier == "mobile" for node in held) else [])
    return mobiles[0].name if mobiles else None


def _with_credentials(testbed: Testbed) -> list[Node]:
    folder = testbed.security.credentials
    return [
        node
        for node in testbed.nodes.values()
        if any((folder / (escape_name(node.name) + kind)).exists() for kind in (".key", ".password"))
    ]
