"""One MQTT connection that keeps itself up."""

import asyncio
import contextlib
import functools
import logging
import time
from collections.abc import Callable, Sequence

import aiomqtt
from paho.mqtt.client import topic_matches_sub

from ecomobifog.agent.protocol.liveness import back_off_s
from ecomobifog.agent.protocol.wire import ACCESS_CHECK, Blob
from ecomobifog.agent.transport.client import Client
from ecomobifog.agent.transport.dial import explain, make_client
from ecomobifog.agent.transport.size_limit import SizeLimit
from ecomobifog.agent.transport.stream import BrokerSocket
from ecomobifog.common.background import Background
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.model import Broker, Node, Testbed

KEEPALIVE_S = 10
HANDSHAKE_TIMEOUT_S = 4.0
FIRST_RETRY_S, LONGEST_RETRY_S = 0.05, 1.0
# A connection that ends sooner was no recovery, so the back-off goes on.
STEADY_S = 5.0
# A loss after a shorter silence is taken for the link's doing. It also keeps the keep-alive above half this.
IDLE_S = 60.0

log = logging.getLogger(__name__)


class Connection:
    """Dials again after every loss, subscribes again, and repeats its greeting.

    All is QoS 0: TCP delivers while it is up, and a broker's acknowledgement would not prove delivery.
    The greeting is retained, and the broker empties it when this connection dies.
    """

    def __init__(
        self,
        testbed: Testbed,
        node: Node,
        broker: Broker,
        *,
        identifier: str,
        filters: Sequence[str],
        on_message: Callable[[str, bytes], None],
        on_change: Callable[[bool], None] = lambda up: None,
        greeting: tuple[str, bytes] | None = None,
        interface: str | None = None,
        keepalive_s: float = KEEPALIVE_S,
        longest_retry_s: float = LONGEST_RETRY_S,
        size_limit: SizeLimit | None = None,
    ) -> None:
        self.broker = broker
        self.size_limit = size_limit  # None where the broker's limits are known to be wide enough
        self.up = asyncio.Event()
        self.problem: str | None = None
        # Whether the last connection ended in a long silence, and no dial has failed since. A NAT that
        # forgets idle connections does that to a link that is as good as ever.
        self.died_idle = False
        # Told of each packet, with the bytes sent and received. Set it before the loop next runs.
        self.on_bytes: Callable[[int, int], None] | None = None
        self._node, self._filters, self._greeting, self._on_change = node, filters, greeting, on_change
        self.stream: BrokerSocket | None = None  # while it is up
        self._longest_retry_s = longest_retry_s
        self._keepalive_s = self._settled_keepalive_s = keepalive_s
        self._outlived_s = 0.0
        self._background = Background()

        @functools.lru_cache(1024)
        def asked_for(topic: str) -> bool:
            """The embedded broker also sends retained messages that only others subscribed to."""
            return any(topic_matches_sub(wanted, topic) for wanted in filters)

        def receive(topic: str, payload: bytes) -> None:
            if size_limit and self.stream:  # Somebody else's broker may lack TCP_NODELAY.
                self.stream.acknowledge_now()
            try:
                if asked_for(topic) and payload != ACCESS_CHECK:
                    on_message(topic, payload)
            except Exception as error:  # It must not end the connection.
                asyncio.get_running_loop().call_exception_handler(
                    {"message": "internal error", "exception": error}
                )

        self._receive = receive
        self._make_client: Callable[[], Client] = lambda: make_client(
            testbed,
            node,
            broker,
            identifier=identifier,
            interface=interface,
            keepalive=round(self._keepalive_s),
            timeout=HANDSHAKE_TIMEOUT_S,
            will=aiomqtt.Will(greeting[0], b"", retain=True) if greeting else None,
        )
        # Made here, so that a missing credential stops the agent at its start.
        self._task = self._background.start(self._keep_up(self._make_client()))

    @property
    def member(self) -> Broker:
        """The address in use."""
        return self.broker

    def addresses(self) -> tuple[str, int, str, int] | None:
        return self.stream.addresses() if self.stream else None

    def limit_backlog(self, size_bytes: int) -> None:
        if self.stream:
            self.stream.limit_backlog(size_bytes)

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Returns once the kernel has it. While down it is dropped: receivers notice the gap."""
        if self.size_limit and self.size_limit.refuses(len(topic) + len(payload)):
            return  # A status has no chunks, and is not worth the connection.
        if self.stream:
            await self.stream.send(topic, payload, retain)

    def write(self, topic: str, pieces: Sequence[Blob]) -> asyncio.Event | None:
        """As `publish`, for a chunk that fits the broker. An event says when the kernel has all of it."""
        return self.stream.publish(topic, pieces) if self.stream else None

    @property
    def backed_up(self) -> bool:
        return self.stream is not None and bool(self.stream.backlog)

    async def greet(self) -> None:
        if self._greeting:
            await self.publish(*self._greeting, retain=True)

    def check(self) -> None:
        """Only a cluster has another member to turn to."""

    def abandon(self) -> None:
        """End with no goodbye, as another connection takes over the greeting."""
        self._task.cancel()

    def redial(self) -> None:
        """A silent TCP connection backs off for minutes; a new one works as soon as the link does."""
        if self.stream:
            self.stream.close()

    async def close(self) -> None:
        try:
            if self.stream and self._greeting:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(0.5):
                        await self.publish(self._greeting[0], b"", retain=True)
        finally:
            await self._background.close()

    async def _keep_up(self, first: Client) -> None:
        now_s = asyncio.get_running_loop().time
        retry_s, troubled_since_s = FIRST_RETRY_S, now_s()
        unused = [first]
        while True:
            client = unused.pop() if unused else await self._next_client()
            up_since_s = None
            try:
                if self.on_bytes:
                    self.on_bytes(0, 0)  # Dialling wakes the radio, even if nobody answers.
                    client.stream.on_bytes = self.on_bytes
                await client.__aenter__()
                if (limit := self.size_limit) and not limit.known and not await limit.find(client):
                    continue  # The trial cost the connection, which is no outage.
                if self._filters:
                    # Nothing queues, as it would for `messages`, so TCP holds back a fast sender.
                    client.stream.reader.on_message = self._receive
                    await client.listen(self._filters)
                self.stream, self.problem, up_since_s = client.stream, None, now_s()
                self._keep_shorter_keepalive()
                await self.greet()
                self.up.set()
                self._on_change(True)
                async for _ in client.messages:  # yields nothing; raises when the connection ends
                    pass
            except aiomqtt.MqttError as error:
                lost = f"the connection to {self.broker} ended"
                self.problem = lost if self.stream else explain(error, self._node, self.broker)
                log.debug(self.problem)
                self._judge_loss()
            finally:
                client.abort()
                self.stream = None
                self.up.clear()
            self._on_change(False)
            if up_since_s is not None and now_s() - up_since_s > STEADY_S:
                retry_s, troubled_since_s = FIRST_RETRY_S, now_s()
            await asyncio.sleep(back_off_s(now_s() - troubled_since_s, retry_s, self._longest_retry_s))
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _judge_loss(self) -> None:
        """After an idle death the next dial has a shorter keep-alive. If it fails, the link was to blame."""
        self._keepalive_s, self.died_idle = self._settled_keepalive_s, False
        if stream := self.stream:
            idle_s = min(time.monotonic() - stream.heard_s, self._keepalive_s)
            self._outlived_s = max(self._outlived_s, stream.longest_silence_s)
            if idle_s >= IDLE_S:
                self.died_idle = True
                self._keepalive_s = min(max(idle_s / 2, self._outlived_s), self._keepalive_s)

    def _keep_shorter_keepalive(self) -> None:
        if self._keepalive_s < self._settled_keepalive_s:
            self._settled_keepalive_s = self._keepalive_s
            log.warning(
                "the connection to %s died while idle, as behind some NATs, so its keep-alive is now %.0f s; "
                "to start with that, set the link's `keepalive` in the testbed file",
                self.broker,
                self._keepalive_s,
            )

    async def _next_client(self) -> Client:
        """Credentials are read anew, and may be missing for a moment while they are replaced."""
        while True:
            try:
                return self._make_client()
            except (InputError, OSError) as error:
                self.problem = str(error)
                await asyncio.sleep(LONGEST_RETRY_S)
