"""The socket to a broker: it sends and receives messages at QoS 0, and keeps the connection alive."""

import asyncio
import contextlib
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable, Sequence

from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.agent.transport.packets import PINGREQ, BadPacket, OnPacket, PacketReader, publish_head

_READ_BYTES = _JOIN_BYTES = 2**15
_MOST_PIECES = 64  # for one system call
_NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_CHECK_S = 1.0


class BrokerSocket:
    def __init__(self, keepalive_s: float, on_packet: OnPacket, on_closed: Callable[[], None]) -> None:
        self.sock: socket.socket | None = None
        self.reader = PacketReader(on_packet)
        self.closed = False
        self.error: Exception | None = None  # what closed it
        # Told of the bytes sent and received at the socket, so that MQTT's own packets count too.
        self.on_bytes: Callable[[int, int], None] | None = None
        self.heard_s = self._sent_s = self._pinged_s = time.monotonic()
        self.longest_silence_s = 0.0  # that the connection has outlived
        self.backlog: deque[tuple[memoryview, asyncio.Event]] = deque()  # what the kernel has yet to take
        self._keepalive_s, self._on_closed = keepalive_s, on_closed
        self._loop = asyncio.get_running_loop()
        self._tls: ssl.SSLSocket | None = None

    def open(self, sock: socket.socket) -> None:
        if self.closed:
            sock.close()
            return
        self.sock, self._tls = sock, sock if isinstance(sock, ssl.SSLSocket) else None
        sock.setblocking(False)
        self._set_option("TCP_NODELAY", 1)  # Nagle's algorithm with delayed ACKs stalls a message by 40 ms.
        self._loop.add_reader(sock.fileno(), self._read, sock)
        self._loop.call_later(_CHECK_S, self._keep_alive)

    def close(self, error: Exception | None = None) -> None:
        if self.closed:
            return
        self.closed, self.error = True, error
        if sock := self.sock:
            self.sock = self._tls = None
            self._loop.remove_reader(sock.fileno())
            self._loop.remove_writer(sock.fileno())
            sock.close()
        while self.backlog:
            self.backlog.popleft()[1].set()
        self._on_closed()

    async def send(self, topic: str, payload: Blob, retain: bool = False) -> None:
        """Returns once the kernel has it all, or the connection has ended."""
        if written := self.publish(topic, [payload], retain):
            await written.wait()

    def publish(self, topic: str, pieces: Sequence[Blob], retain: bool = False) -> asyncio.Event | None:
        """As `send`. If the kernel does not take it all at once, the event says when it has."""
        payload_bytes = sum(map(len, pieces))
        head = publish_head(topic, payload_bytes, retain)
        return self.write([head, *pieces], len(head) + payload_bytes)

    def write(self, pieces: Sequence[Blob], size_bytes: int) -> asyncio.Event | None:
        """One whole packet."""
        if not (sock := self.sock):
            return None
        sent_bytes = 0
        if not self.backlog:
            if size_bytes <= _JOIN_BYTES or self._tls or len(pieces) > _MOST_PIECES:
                pieces = [b"".join(pieces)]
            if (sent_bytes := self._send(sock, pieces)) == size_bytes:
                return None
            try:
                self._loop.add_writer(sock.fileno(), self._send_backlog, sock)
            except RuntimeError:  # uvloop has stopped watching a socket that was reset.
                self._loop.call_soon(self._fail, sock, ConnectionResetError("the broker hung up"))
        written = asyncio.Event()
        self.backlog.append((memoryview(b"".join(pieces))[sent_bytes:], written))
        return written

    def ping(self) -> None:
        self._sent_s = time.monotonic()
        if self._pinged_s <= self.heard_s:  # Silence counts from the first that has no answer.
            self._pinged_s = self._sent_s
        self.write([PINGREQ], len(PINGREQ))

    def limit_backlog(self, size_bytes: int) -> None:
        """Keep little unsent data in the kernel, where a short message could not overtake it."""
        self._set_option("TCP_NOTSENT_LOWAT", size_bytes)

    def acknowledge_now(self) -> None:
        """A broker with Nagle's algorithm holds a short segment until the one before it is acknowledged,
        and our kernel would put that off for 40 ms. The option does not last, so it is set each time.
        """
        self._set_option("TCP_QUICKACK", 1)

    def addresses(self) -> tuple[str, int, str, int] | None:
        """The TCP connection's local address and port, then the remote ones."""
        with contextlib.suppress(OSError):
            if sock := self.sock:
                return (*sock.getsockname()[:2], *sock.getpeername()[:2])
        return None

    def notice_reset(self) -> None:
        """uvloop reads once from a socket that was reset, and never again. That read may get data instead."""
        if self.sock and self.sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self.close(ConnectionResetError("the broker hung up"))

    def _set_option(self, name: str, value: int) -> None:
        if self.sock:
            with contextlib.suppress(OSError, AttributeError):
                self.sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def _keep_alive(self) -> None:
        self.notice_reset()
        now_s = time.monotonic()
        if self._pinged_s > self.heard_s:
            if now_s - self._pinged_s >= self._keepalive_s:
                self.close(TimeoutError("the broker did not answer a ping"))
        elif now_s - min(self._sent_s, self.heard_s) >= self._keepalive_s:
            self.ping()
        if not self.closed:
            self._loop.call_later(_CHECK_S, self._keep_alive)

    def _read(self, sock: socket.socket) -> None:
        reader = self.reader
        try:
            while True:
                room = reader.room
                if not (size_bytes := sock.recv_into(room) if room else len(data := sock.recv(_READ_BYTES))):
                    raise ConnectionResetError("the broker hung up")
                now_s = time.monotonic()
                self.longest_silence_s = max(self.longest_silence_s, now_s - self.heard_s)
                self.heard_s = now_s
                if self.on_bytes:
                    self.on_bytes(0, size_bytes)
                if room:
                    reader.filled(size_bytes)
                else:
                    reader.feed(data)
                if not (self._tls and self._tls.pending()):
                    return
        except _NOT_YET:
            pass
        except (OSError, BadPacket) as error:
            self.close(error)

    def _send(self, sock: socket.socket, pieces: Sequence[Blob]) -> int:
        try:
            sent_bytes = sock.send(pieces[0]) if len(pieces) == 1 else sock.sendmsg(pieces)
        except _NOT_YET:
            return 0
        except OSError as error:
            self._loop.call_soon(self._fail, sock, error)  # The writer does not expect to be called back.
            return 0
        self._sent_s = time.monotonic()
        if self.on_bytes:
            self.on_bytes(sent_bytes, 0)
        return sent_bytes

    def _send_backlog(self, sock: socket.socket) -> None:
        while self.backlog:
            rest, written = self.backlog[0]
            if not (sent_bytes := self._send(sock, [rest])):
                return
            if sent_bytes < len(rest):  # TLS takes one record at a time.
                self.backlog[0] = rest[sent_bytes:], written
            else:
                self.backlog.popleft()
                written.set()
        self._loop.remove_writer(sock.fileno())

    def _fail(self, sock: socket.socket, error: OSError) -> None:
        """Under TLS 1.3 a certificate is refused after the handshake, by an alert that is still unread."""
        self._read(sock)
        self.close(error)
