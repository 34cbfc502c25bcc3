"""aiomqtt's client, on a socket of ours.

Two private names join them: aiomqtt's `_client` and paho's `_create_socket_connection`. They let a run's
messages go past both libraries, which saves a third of the CPU time of an empty frame in
benchmarks/overhead.py. They are also the only way to bind a connection to an interface.
"""

import asyncio
import contextlib
import io
import logging
import math
import socket
import ssl
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.reasoncodes import ReasonCode

from ecomobifog.agent.transport.interface import connect_over
from ecomobifog.agent.transport.packets import BadPacket
from ecomobifog.agent.transport.stream import BrokerSocket

CONNECT_TIMEOUT_S = 2.0
_FAILURE = 0x80  # MQTT's reason codes from here up

logging.getLogger("mqtt").addHandler(logging.NullHandler())  # or aiomqtt prints what `explain` says better


class SubscriptionRefused(aiomqtt.MqttError):
    def __init__(self, filters: Sequence[str]) -> None:
        super().__init__(
            f"it refuses a subscription to {' and '.join(filters)}; allow that in its access list, "
            "as the list from `ecomobifog deploy` does"
        )


class _PahoSocket:
    """paho's `SocketLike`. It reads the one packet that it is given, and writes to the stream."""

    def __init__(self, stream: BrokerSocket) -> None:
        self.packet = io.BytesIO()
        self.close, self._stream = stream.close, stream

    def recv(self, size_bytes: int) -> bytes:
        if not (data := self.packet.read(size_bytes)):
            raise BlockingIOError
        return data

    def send(self, packet: bytes) -> int:
        self._stream.write([packet], len(packet))
        return len(packet)

    def setblocking(self, flag: bool) -> None:
        pass


class Client(aiomqtt.Client):
    """For one connection."""

    def __init__(
        self,
        host: str,
        port: int,
        *,
        interface: str | None = None,
        tls_context: ssl.SSLContext | None = None,
        keepalive: int = 60,
        timeout: float = 10.0,
        **options: Any,
    ) -> None:
        # aiomqtt's own time limit is `asyncio.wait_for`, which in Python 3.11 swallows a cancellation that
        # comes together with the answer. So it has none, and `_answered` sets one.
        super().__init__(host, port, keepalive=keepalive, timeout=math.inf, **options)
        self.stream = BrokerSocket(keepalive, self._leave_to_paho, self._on_stream_closed)
        self._timeout_s, self._accepted = timeout, False
        self._deadlines: set[asyncio.Timeout] = set()
        self._socket = _PahoSocket(self.stream)
        self._paho = paho = self._client
        paho.host, paho.port, paho.connect_timeout = host, port, CONNECT_TIMEOUT_S
        loop, connect_as_paho_does = asyncio.get_running_loop(), paho._create_socket_connection

        def dial() -> Any:
            """In a thread, which no cancellation stops."""
            if interface:
                sock = connect_over(interface, host, port, CONNECT_TIMEOUT_S)
            elif host.isascii() and "socks" not in sys.modules:  # With PySocks, paho may use a proxy.
                address: Any = (host.encode(), port)  # As text it would load the IDNA tables, of 0.4 MB.
                sock = socket.create_connection(address, CONNECT_TIMEOUT_S)
            else:
                sock = connect_as_paho_does()
            if tls_context:
                sock = tls_context.wrap_socket(sock, server_hostname=host)
            loop.call_soon_threadsafe(self._on_dialled, sock)
            return self._socket

        def write_soon(*_: object) -> None:
            loop.call_soon_threadsafe(paho.loop_write)

        def on_connect(paho: Any, userdata: Any, flags: Any, code: ReasonCode, properties: Any) -> None:
            """The broker hangs up after a refusal, perhaps before aiomqtt has begun to wait for one."""
            if code.is_failure and not self._accepted:
                self.stream.close(MqttConnectError(code))
            else:
                tell_aiomqtt(paho, userdata, flags, code, properties)

        tell_aiomqtt: Any = paho.on_connect
        paho.on_connect = on_connect
        paho._create_socket_connection = dial  # type: ignore[method-assign]
        paho.on_socket_open = paho.on_socket_close = paho.on_socket_unregister_write = None
        paho.on_socket_register_write = write_soon

    async def __aenter__(self) -> Self:
        try:
            async with self._answered(None):  # The dial has time limits of its own.
                await super().__aenter__()
        except BaseException:
            self.abort()
            raise
        self._accepted = True
        if self.stream.closed:
            self._on_stream_closed()
        return self

    async def __aexit__(self, *error: Any) -> None:
        """A goodbye that fails must not take the place of a cancellation, or leave the socket open."""
        try:
            async with self._answered(self._timeout_s):
                await super().__aexit__(*error)
        except aiomqtt.MqttError:
            if error[0] is None:
                raise
        finally:
            self.abort()

    async def subscribe(self, /, *arguments: Any, **options: Any) -> tuple[int, ...] | list[ReasonCode]:
        async with self._answered(self._timeout_s):
            return await super().subscribe(*arguments, **options)

    async def unsubscribe(self, /, *arguments: Any, **options: Any) -> None:
        async with self._answered(self._timeout_s):
            await super().unsubscribe(*arguments, **options)

    async def publish(self, /, *arguments: Any, **options: Any) -> None:
        async with self._answered(self._timeout_s):
            await super().publish(*arguments, **options)

    async def listen(self, filters: Sequence[str]) -> None:
        """`subscribe` returns a refusal as if it were a success."""
        codes = await self.subscribe([(topic, 0) for topic in filters])
        values = [code if isinstance(code, int) else code.value for code in codes]
        if refused := [topic for topic, value in zip(filters, values, strict=False) if value >= _FAILURE]:
            raise SubscriptionRefused(refused)

    async def hear(self, *payloads: bytes, within_s: float) -> bytes:
        """The first of these to arrive. Raises TimeoutError."""
        async with asyncio.timeout(within_s):
            while (payload := (await anext(self.messages)).payload) not in payloads:
                pass
        return payload

    def report_acknowledgements(self, on_code: Callable[[ReasonCode], None]) -> None:
        """aiomqtt drops the reason code with which MQTT 5 answers a message."""
        tell_aiomqtt: Any = self._paho.on_publish

        def on_publish(paho: Any, userdata: Any, mid: int, code: ReasonCode, properties: Any) -> None:
            on_code(code)
            tell_aiomqtt(paho, userdata, mid, code, properties)

        self._paho.on_publish = on_publish

    def abort(self) -> None:
        """Drop the connection with no goodbye, and wake all who wait on it."""
        self.stream.close()

    @contextlib.asynccontextmanager
    async def _answered(self, timeout_s: float | None) -> AsyncIterator[None]:
        """Raises MqttError when the time is up, and at once if the connection ends."""
        try:
            async with asyncio.timeout(timeout_s) as deadline:
                self._deadlines.add(deadline)
                yield
        except TimeoutError:
            if not self.stream.closed:
                raise aiomqtt.MqttError("Operation timed out") from None
            if isinstance(error := self.stream.error, MqttConnectError):
                raise error from None
            error = error or ConnectionAbortedError("the connection ended")
            raise aiomqtt.MqttError(str(error)) from error
        finally:
            self._deadlines.discard(deadline)

    def _move_deadlines(self, left_s: float) -> None:
        for deadline in self._deadlines:
            if not deadline.expired():
                deadline.reschedule(asyncio.get_running_loop().time() + left_s)

    def _on_dialled(self, sock: socket.socket) -> None:
        self._move_deadlines(self._timeout_s)
        self.stream.open(sock)

    def _on_stream_closed(self) -> None:
        if self._accepted:  # A goodbye into the closed stream is how paho and aiomqtt learn of it.
            self._paho.disconnect()
            self._paho.loop_write()
        self._move_deadlines(0)

    def _leave_to_paho(self, packet: bytes | bytearray) -> None:
        self._socket.packet = io.BytesIO(packet)
        try:
            self._paho.loop_read()
        except Exception as error:  # paho has many ways to object
            raise BadPacket(str(error)) from error
