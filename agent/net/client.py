"""aiomqtt's client, with the three things that it lacks. Only this file touches its private parts."""

import contextlib
import socket
from typing import Any, Self

import aiomqtt

CONNECT_TIMEOUT_S = 2.0


class Client(aiomqtt.Client):
    def __init__(self, host: str, port: int, *, interface: str | None = None, **options: Any) -> None:
        super().__init__(host, port, **options)
        self._client.connect_timeout = CONNECT_TIMEOUT_S
        if interface:
            # Socket options are set after connecting, and by then the route is chosen.
            self._client._create_socket_connection = lambda: _connect_over(interface, host, port)  # type: ignore[method-assign]

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except BaseException:
            self.abort()
            raise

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

    def abort(self) -> None:
        """Drop the connection with no goodbye, and wake every publisher that waits on it."""
        with contextlib.suppress(OSError):
            self._client._sock_close()
        for published in list(self._pending_publishes.values()):
            published.set()
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        elif not self._disconnected.cancelled():
            self._disconnected.exception()  # seen, so that asyncio does not log it


def _connect_over(interface: str, host: str, port: int) -> socket.socket:
    failure = OSError(f"{host} has no address")
    for family, kind, protocol, _, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM):
        sock = socket.socket(family, kind, protocol)
        try:
            sock.settimeout(CONNECT_TIMEOUT_S)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            sock.connect(address)
        except OSError as error:
            sock.close()
            failure = OSError(f"over interface {interface}: {error}")
        else:
            return sock
    raise failure
