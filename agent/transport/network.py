"""The connection manager: one node's messages and requests on behalf of one mobile.

A server keeps one of these for each mobile, with connections of its own, so that one mobile's
flood queues behind nobody but itself.
"""

import asyncio
import itertools
import logging
import time
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

from ecomobifog.agent.protocol import messages, window, wire
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.features import WINDOW
from ecomobifog.agent.protocol.liveness import longest_wait_s
from ecomobifog.agent.protocol.notices import Beat, Hello, Notice, Ping, Pong, Presence
from ecomobifog.agent.protocol.requests import Done, Fill, ReplyHead, Request
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.protocol.wire import Malformed, Message
from ecomobifog.agent.transport.channel import Channel
from ecomobifog.agent.transport.connect import AnyConnection, connect
from ecomobifog.agent.transport.connection import KEEPALIVE_S
from ecomobifog.agent.transport.size_limit import SizeLimit
from ecomobifog.common.background import Background
from ecomobifog.common.paths import escape_name
from ecomobifog.testbed.model import Broker, Node, Testbed

MAX_PEERS = 256
MAX_PENDING = 128

R = TypeVar("R")
_INTRODUCTIONS = (Ping, Pong, Beat)

log = logging.getLogger(__name__)


class Listener:
    """Whoever a network works for. What it does not override is ignored or refused."""

    def on_notice(self, sender: str, notice: Notice, size_bytes: int) -> None:
        pass

    async def on_request(self, request: Request[Any]) -> object:
        """The reply. Only the network's mobile may ask."""
        raise Refused(f"{request.kind!r} is not served here")

    def on_gap(self, peer: str) -> None:
        """A message from this peer was lost."""

    def on_presence(self, via: str, server: str, presence: Presence | None) -> None:
        """A server came to the broker of `via`, or with None left it."""


class _Waiting(NamedTuple):
    peer: str
    request: Request[Any]
    answer: asyncio.Future[Any]
    asked_s: float


class Network:
    def __init__(self, testbed: Testbed, node: Node, mobile: str, listener: Listener) -> None:
        self.name, self.mobile = node.name, mobile
        self.topics = Topics(testbed.name)
        self.dropped: Counter[str] = Counter()
        self.lend: wire.Lend = wire.no_room  # A clone has long messages put where its workers can read them.
        self._parse_topic = lru_cache(2 * MAX_PEERS)(self.topics.parse)
        self._testbed, self._node, self._listener = testbed, node, listener
        self._connections: dict[str, AnyConnection] = {}
        self._channels: dict[str, Channel] = {}
        self._waiting: dict[int, _Waiting] = {}
        self._ids = itertools.count(1)
        self._pending = Background()
        self._closed = False

    def dial(
        self,
        server: str,
        broker: Broker,
        on_change: Callable[[bool], None] = lambda up: None,
        hello: Hello | None = None,
        tail_s: float = 0.0,
    ) -> AnyConnection:
        """Connect to a server's broker. A server dials its own too, and meets there all who dial it.

        A mobile gives its `hello`, and its radio's tail.
        """
        filters = [self.topics.inbox(self.mobile, self.name, None if server == self.name else server)]
        link = self._testbed.link(self.name, server)
        ours = any(node.broker == broker and node.start_broker for node in self._testbed.servers)
        echo_topic = self.topics.echo(self.name, self.name == self.mobile)
        self._connections[server] = connection = connect(
            self._testbed,
            self._node,
            broker,
            identifier="/".join(map(escape_name, (self._testbed.name, self.name, self.mobile, server))),
            filters=[*filters, self.topics.notice("presence")] if hello else filters,
            on_message=partial(self._on_payload, server),
            on_change=on_change,
            greeting=(self.topics.hello(server, self.name), messages.to_payload(hello.kind, hello))
            if hello
            else None,
            interface=link.interface if hello else None,
            keepalive_s=link.keepalive_s if hello else KEEPALIVE_S,
            longest_retry_s=longest_wait_s(tail_s, link.keepalive_s),
            size_limit=None if ours else SizeLimit(echo_topic),
        )
        return connection

    def channel(self, peer: str) -> Channel:
        if (channel := self._channels.get(peer)) is None:
            connection = self._connections.get(peer) or self._connections.get(self.name)
            if connection is None or len(self._channels) >= MAX_PEERS:
                raise Malformed(f"{peer!r} is no peer of {self.name}")
            topic = self.topics.message(self.mobile, peer, self.name)
            self._channels[peer] = channel = Channel(
                connection, topic, self.dropped, lambda size: self.lend(size)
            )
        return channel

    def post(self, peer: str, notice: Notice) -> None:
        """Send a short message without waiting. Past the bound it is dropped, as the link is stuck anyway."""
        self._post(peer, messages.encode(notice))

    async def request(self, peer: str, request: Request[R], *, timeout_s: float) -> R:
        """Raises Lost or Refused."""
        number = next(self._ids)
        answer: asyncio.Future[R] = asyncio.get_running_loop().create_future()
        self._waiting[number] = _Waiting(peer, request, answer, time.monotonic())
        message = messages.encode_request(request, number)
        sending = asyncio.create_task(self.channel(peer).send(message, probing=isinstance(request, Fill)))
        try:
            async with asyncio.timeout(timeout_s):
                both: list[asyncio.Future[Any]] = [sending, answer]
                await asyncio.wait(both, return_when="FIRST_COMPLETED")
                if not answer.done():
                    sending.result()
                return await answer
        except Malformed as error:
            raise Refused(str(error)) from None
        except TimeoutError:
            raise Lost(f"{peer} did not answer {request.kind!r} in {timeout_s:.0f} s") from None
        finally:
            del self._waiting[number]
            sending.cancel()
            if not answer.cancel() and not answer.cancelled():
                answer.exception()  # seen, so that asyncio does not log it

    def awaited(self, for_s: float) -> set[str]:
        """The peers that have owed a reply for at least this long."""
        return {w.peer for w in self._waiting.values() if time.monotonic() - w.asked_s >= for_s}

    def give_up_on(self, peer: str, reason: str) -> None:
        if channel := self._channels.get(peer):
            channel.stop_waiting()
        for waiting in self._waiting.values():
            if waiting.peer == peer and not waiting.answer.done():
                waiting.answer.set_exception(Lost(reason))

    async def close(self) -> None:
        self._closed = True
        await self._pending.close()
        await asyncio.gather(*(connection.close() for connection in self._connections.values()))

    def _post(self, peer: str, message: Message) -> None:
        if len(self._pending) < MAX_PENDING:
            self._pending.start(self.channel(peer).send(message))

    def _on_payload(self, via: str, topic: str, payload: bytes) -> None:
        if self._closed:
            return
        _, sender, kind = self._parse_topic(topic)
        try:
            if kind == "presence":
                self._listener.on_presence(via, sender, messages.from_payload(payload, Presence))
                return
            channel = self.channel(sender)
            if channel.cut:
                return
            channel.heard += 1
            gaps = channel.assembler.gaps
            if header := window.read_header(payload):
                whole, ack = channel.on_segment(header, payload)
                if ack and len(self._pending) < MAX_PENDING:
                    self._pending.start(channel.publish(ack))
            else:
                whole = channel.assembler.feed(payload)
            if channel.assembler.gaps != gaps:
                self._listener.on_gap(sender)
            if whole is not None:
                self._dispatch(sender, wire.unpack(whole))
        except Malformed as error:
            self.dropped["malformed"] += 1
            log.debug("dropped a message from %r: %s", sender, error)

    def _dispatch(self, sender: str, message: Message) -> None:
        body = messages.decode(message)
        if isinstance(body, Notice):
            if isinstance(body, _INTRODUCTIONS):
                self.channel(sender).acknowledges = WINDOW in body.features
            self._listener.on_notice(sender, body, message.received_bytes)
        elif isinstance(body, ReplyHead):
            self._on_reply(sender, body, message)
        elif sender != self.mobile and not isinstance(body, Fill):
            raise Malformed(f"only {self.mobile} may ask for {body.kind!r}")
        elif len(self._pending) >= MAX_PENDING:
            self.dropped["flood"] += 1
        else:
            self._pending.start(self._respond(sender, body, messages.request_id(message)))

    async def _respond(self, sender: str, request: Request[Any], number: int) -> None:
        try:
            reply = Done() if isinstance(request, Fill) else await self._listener.on_request(request)
            await self.channel(sender).send(messages.encode_reply(ReplyHead(id=number, error=None), reply))
        except (Refused, Lost, Malformed, OSError) as error:
            head = ReplyHead(id=number, error=str(error), busy=isinstance(error, Refused) and error.busy)
            self._post(sender, messages.encode_reply(head, Done()))

    def _on_reply(self, sender: str, head: ReplyHead, message: Message) -> None:
        waiting = self._waiting.get(head.id)
        if waiting is None or waiting.peer != sender or waiting.answer.done():
            self.dropped["stale"] += 1
        elif head.error is not None:
            waiting.answer.set_exception(Refused(head.error, busy=head.busy))
        else:
            waiting.answer.set_result(messages.decode_as(message, waiting.request.reply))
