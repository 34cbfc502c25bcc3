"""aiomqtt's client, with the things that it lacks. Only this file touches its private parts."""

import asyncio
import contextlib
import functools
import logging
import socket
import ssl
import sys
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, MQTTMessageInfo
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.agent.transport.interface import bind_to_interface
from ecomobifog.agent.transport.packets import PUBLISH, BadPacket, PacketReader, publish_head

CONNECT_TIMEOUT_S = 2.0
_FAILURE = 0x80  # MQTT's reason codes from here up
_READ_BYTES = _JOIN_BYTES = 2**15
_MOST_PIECES = 64  # for one system call
_NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)

T = TypeVar("T")

logging.getLogger("mqtt").addHandler(logging.NullHandler())  # or aiomqtt prints what `explain` says better


class SubscriptionRefused(aiomqtt.MqttError):
    def __init__(self, filters: Sequence[str]) -> None:
        super().__init__(
            f"it refuses a subscription to {' and '.join(filters)}; allow that in its access list, "
            "as the list from `ecomobifog deploy` does"
        )


class Client(aiomqtt.Client):
    def __init__(self, host: str, port: int, *, interface: str | None = None, **options: Any) -> None:
        super().__init__(host, port, **options)
        self._client.connect_timeout = CONNECT_TIMEOUT_S
        self._client.disable_logger()  # It costs time for each packet, even when nothing is logged.
        self._on_bytes: Callable[[int, int], None] | None = None
        self._dialling = self._aborted = False
        self.heard_s = time.monotonic()  # paho's own note of this also moves with each ping that it sends
        self.longest_silence_s = 0.0  # that the connection has outlived
        if interface:
            # Socket options are set after connecting, and by then the route is chosen.
            self._client._create_socket_connection = lambda: _connect_over(interface, host, port)  # type: ignore[method-assign]
        elif host.isascii() and "socks" not in sys.modules:  # With PySocks, paho may use a proxy.
            address: Any = (host.encode(), port)  # As text it would load the IDNA tables, which take 0.4 MB.
            connect = functools.partial(socket.create_connection, address, CONNECT_TIMEOUT_S)
            self._client._create_socket_connection = connect  # type: ignore[method-assign]

    async def __aenter__(self) -> Self:
        try:
            with self._hearing_refusals():
                return await super().__aenter__()
        except BaseException:
            self.abort()
            raise

    async def __aexit__(self, *error: Any) -> None:
        """A goodbye that fails must not take the place of a cancellation, or leave the socket open."""
        try:
            await super().__aexit__(*error)
        except aiomqtt.MqttError:
            if error[0] is None:
                raise
        finally:
            self.abort()

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        """Python 3.11's `asyncio.wait_for` swallows a cancellation that comes together with the answer."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None

    def _client_connect(self) -> None:
        """In a thread, which no cancellation stops. The socket is the thread's until it has finished."""
        self._dialling = True
        try:
            super()._client_connect()
        finally:
            self._loop.call_soon_threadsafe(self._on_dialled)

    def _on_dialled(self) -> None:
        self._dialling = False
        if self._aborted:
            self.abort()

    async def listen(self, filters: Sequence[str]) -> None:
        """`subscribe` returns a refusal as if it were a success."""
        codes = await self.subscribe([(topic, 0) for topic in filters])
        values = [code if isinstance(code, int) else code.value for code in codes]
        if refused := [topic for topic, value in zip(filters, values, strict=False) if value >= _FAILURE]:
            raise SubscriptionRefused(refused)

    def hand_to(self, on_message: Callable[[str, Any], None]) -> Self:
        """In place of `messages`, once connected. Nothing queues then, so TCP holds back a fast sender."""

        def hand(topic: str, payload: Blob) -> None:
            try:
                on_message(topic, payload)
            except Exception as error:  # It must not end the connection.
                self._loop.call_exception_handler({"message": "internal error", "exception": error})

        self._client.on_message = lambda paho, _, message: hand(message.topic, message.payload)
        if isinstance(sock := self._client.socket(), socket.socket):
            self._loop.add_reader(sock.fileno(), self._read, sock, PacketReader(hand, self._leave_to_paho))
        return self

    def _read(self, sock: socket.socket, reader: PacketReader) -> None:
        paho, pending = self._client, True
        try:
            while pending and paho._sock is sock:
                if paho._in_packet["command"]:  # It had begun this packet before we took over.
                    paho.loop_read()
                else:
                    room = reader.room
                    size_bytes = sock.recv_into(room) if room else len(data := sock.recv(_READ_BYTES))
                    if not size_bytes:
                        raise ConnectionResetError
                    now_s = time.monotonic()
                    self.longest_silence_s = max(self.longest_silence_s, now_s - self.heard_s)
                    paho._last_bytes_received = self.heard_s = now_s
                    if self._on_bytes:
                        self._on_bytes(0, size_bytes)
                    if room:
                        reader.filled(size_bytes)
                    else:
                        reader.feed(data)
                pending = isinstance(sock, ssl.SSLSocket) and sock.pending() > 0
        except _NOT_YET:
            pass
        except (OSError, BadPacket):
            paho._loop_rc_handle(MQTTErrorCode.MQTT_ERR_CONN_LOST)

    def _leave_to_paho(self, first: int, body: bytes) -> None:
        paho, between = self._client, self._client._in_packet
        paho._in_packet = {
            **between,
            "command": first,
            "remaining_length": len(body),
            "packet": bytearray(body),
        }
        try:
            code = paho._packet_handle()
        except Exception as error:  # paho has many ways to object
            raise BadPacket(str(error)) from error
        finally:
            paho._in_packet = between
        if code != MQTT_ERR_SUCCESS:
            raise BadPacket(f"paho's error {code}")

    def report_acknowledgements(self, on_code: Callable[[ReasonCode], None]) -> None:
        """aiomqtt drops the reason code with which MQTT 5 answers a message."""

        def on_publish(paho: Any, userdata: Any, mid: int, code: ReasonCode, properties: Any) -> None:
            on_code(code)
            self._on_publish(paho, userdata, mid, code, properties)

        self._client.on_publish = on_publish

    def report_bytes(self, on_bytes: Callable[[int, int], None]) -> Self:
        """Tell of the bytes sent and received at the socket, so that MQTT's own packets count too."""
        paho, self._on_bytes = self._client, on_bytes
        receive, send = paho._sock_recv, paho._sock_send

        def counted_receive(bufsize: int) -> bytes:
            on_bytes(0, len(data := receive(bufsize)))
            return data

        def counted_send(buf: bytes | bytearray) -> int:
            on_bytes(size_bytes := send(buf), 0)
            return size_bytes

        vars(paho).update(_sock_recv=counted_receive, _sock_send=counted_send)
        return self

    @property
    def backed_up(self) -> bool:
        """Whether the kernel has yet to take all that was written."""
        return bool(self._client._out_packet)

    async def send(self, topic: str, payload: Blob | Sequence[Blob], retain: bool) -> None:
        """Publish at QoS 0, and return once the kernel has it all. A payload may be a list of pieces."""
        if written := self.write(topic, [payload] if isinstance(payload, Blob) else payload, retain):
            await written.wait()

    def write(self, topic: str, pieces: Sequence[Blob], retain: bool = False) -> asyncio.Event | None:
        """As `send`. If the kernel does not take it all at once, the event says when it has."""
        paho, payload_bytes = self._client, sum(map(len, pieces))
        if not isinstance(sock := paho._sock, socket.socket):
            return None
        head, sent_bytes = publish_head(topic, payload_bytes, retain), 0
        if not paho._out_packet:
            try:
                if (
                    payload_bytes <= _JOIN_BYTES
                    or len(pieces) > _MOST_PIECES
                    or isinstance(sock, ssl.SSLSocket)
                ):
                    sent_bytes = sock.send(b"".join([head, *pieces]))
                else:
                    sent_bytes = sock.sendmsg([head, *pieces])
            except OSError:
                pass  # paho tries again, and then waits or reports the loss.
            else:
                paho._last_msg_out = time.monotonic()
                if self._on_bytes:
                    self._on_bytes(sent_bytes, 0)
        if sent_bytes == len(head) + payload_bytes:
            return None
        rest: Any = memoryview(b"".join([head, *pieces]))[sent_bytes:]  # paho slices it after each write
        self._pending_publishes[mid := paho._mid_generate()] = written = asyncio.Event()
        paho._packet_queue(PUBLISH, rest, mid, 0, MQTTMessageInfo(mid))
        return written

    def limit_backlog(self, size_bytes: int) -> None:
        """Keep little unsent data in the kernel, where a short message could not overtake it."""
        if isinstance(sock := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError, AttributeError):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, size_bytes)

    def acknowledge_now(self) -> None:
        """A broker with Nagle's algorithm holds a short segment until the one before it is acknowledged,
        and our kernel would put that off for 40 ms. The option does not last, so it is set each time.
        """
        if isinstance(sock := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError, AttributeError):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def addresses(self) -> tuple[str, int, str, int] | None:
        """The TCP connection's local address and port, then the remote ones."""
        sock = self._client.socket()
        try:
            return (
                (*sock.getsockname()[:2], *sock.getpeername()[:2])
                if isinstance(sock, socket.socket)
                else None
            )
        except OSError:
            return None

    def ping(self) -> socket.socket | None:
        """Send a PINGREQ now. Gives the socket on which the answer will come."""
        self._client._send_pingreq()
        return sock if isinstance(sock := self._client.socket(), socket.socket) else None

    def notice_reset(self) -> None:
        """uvloop reads once from a socket that was reset, and never again. That read may get data instead."""
        sock = self._client.socket()
        if isinstance(sock, socket.socket) and sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self.abort()

    async def _misc_loop(self) -> None:
        while self._client.loop_misc() == MQTT_ERR_SUCCESS:
            await asyncio.sleep(1)
            self.notice_reset()

    def abort(self) -> None:
        """Drop the connection with no goodbye, and wake every publisher that waits on it."""
        self._aborted = True
        if self._dialling:
            return
        with contextlib.suppress(OSError):
            self._client._sock_close()
        for published in list(self._pending_publishes.values()):
            published.set()
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        elif not self._disconnected.cancelled():
            self._disconnected.exception()  # seen, so that asyncio does not log it

    @contextlib.contextmanager
    def _hearing_refusals(self) -> Iterator[None]:
        """Under TLS 1.3 a broker refuses a certificate after the handshake, with an alert.

        paho drops the alert, and aiomqtt then waits out its timeout for a CONNACK.
        """
        paho, answer = self._client, self._connected
        receive, send = paho._sock_recv, paho._sock_send

        def refuse(error: OSError) -> None:
            if not answer.done():
                failure = aiomqtt.MqttError(str(error))
                failure.__cause__ = error
                answer.set_exception(failure)
                answer.exception()  # seen, in case the dial is cancelled first

        def checked_receive(bufsize: int) -> bytes:
            try:
                if not (data := receive(bufsize)):
                    raise ConnectionResetError("the broker hung up")
            except OSError as error:
                if not isinstance(error, BlockingIOError):
                    refuse(error)
                raise
            return data

        def checked_send(buf: bytes | bytearray) -> int:
            try:
                return send(buf)
            except (ConnectionError, ssl.SSLError) as error:
                with contextlib.suppress(OSError):
                    checked_receive(1)  # The alert may be waiting behind the reset.
                refuse(error)
                raise

        vars(paho).update(_sock_recv=checked_receive, _sock_send=checked_send)
        try:
            yield
        finally:
            vars(paho).update(_sock_recv=receive, _sock_send=send)


def _connect_over(interface: str, host: str, port: int) -> socket.socket:
    failure = OSError(f"{host} has no address")
    for family, kind, protocol, _, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM):
        sock = socket.socket(family, kind, protocol)
        try:
            sock.settimeout(CONNECT_TIMEOUT_S)
            bind_to_interface(sock, interface)
            sock.connect(address)
        except OSError as error:
            sock.close()
            failure = OSError(f"over interface {interface}: {error}")
        else:
            return sock
    raise failure
