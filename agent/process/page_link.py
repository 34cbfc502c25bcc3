"""A node's line to the live page of the command that started it. It crosses no network."""

import asyncio
import contextlib
import json
import socket
from collections.abc import Callable

from ecomobifog.common.typed import Plain

MAX_REQUEST_BYTES = 4096


class PageLink:
    """The first packet names the node, and each later one is a status. A slow page never holds a node up."""

    def __init__(self, address: str, node: str, on_request: Callable[[Plain], None] = lambda _: None) -> None:
        self._on_request, self._loop = on_request, asyncio.get_running_loop()
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        with contextlib.suppress(OSError):
            self._socket.connect(address)
            self._socket.send(node.encode())
            self._loop.add_reader(self._socket.fileno(), self._read)

    def send(self, payload: bytes) -> None:
        with contextlib.suppress(OSError):
            self._socket.send(payload)

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()

    def _read(self) -> None:
        with contextlib.suppress(OSError):
            if request := self._socket.recv(MAX_REQUEST_BYTES):
                self._on_request(json.loads(request))
                return
        self.close()
