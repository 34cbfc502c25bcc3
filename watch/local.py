"""Serve the page beside a lab or a trial, for the nodes that this process starts.

They find a Unix socket in their environment, and send their status there. So the page dials no broker,
reaches into network namespaces, and still hears a mobile whose links are all cut.
"""

import asyncio
import contextlib
import json
import os
import signal
import socket
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path

from ecomobifog.agent.mobile.conditions import read_condition
from ecomobifog.agent.protocol.wire import MAX_HEAD_BYTES, Malformed, unpack
from ecomobifog.common.config import Table
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import Plain
from ecomobifog.results.schema.news import TrialNews
from ecomobifog.results.schema.status import PAGE_VARIABLE
from ecomobifog.watch.access import WebAccess
from ecomobifog.watch.board import Board
from ecomobifog.watch.server import PageServer


class LocalPage:
    """The server runs in a thread of its own. `url` and `tell_trial` are for the main one."""

    def __init__(self, board: Board, access: WebAccess, controls: bool) -> None:
        self._testbed = board.testbed
        self.server = PageServer(board, access, self._impose if controls else None)
        self.url = ""
        self._names: dict[socket.socket, str | None] = {}  # the other end of each node's `PageLink`
        self._loop = asyncio.new_event_loop()

    def tell_trial(self, trial: TrialNews) -> None:
        self._loop.call_soon_threadsafe(self.server.tell_trial, trial)

    @contextlib.contextmanager
    def serving(self) -> Iterator[None]:
        ready: Future[str] = Future()
        stop = asyncio.Event()

        async def serve(address: Path) -> None:
            try:
                with self._listening(address):
                    async with self.server.listening() as url:
                        ready.set_result(url)
                        await stop.wait()
            except Exception as error:
                if ready.done():
                    raise
                ready.set_exception(error)

        def run(address: Path) -> None:
            # The lab blocks signals while it clears up, which a thread that took them would defeat.
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            self._loop.run_until_complete(serve(address))

        with tempfile.TemporaryDirectory(prefix="ecomobifog-page-") as folder:
            address = Path(folder, "nodes")
            thread = threading.Thread(target=run, args=[address], name="page", daemon=True)
            thread.start()
            try:
                self.url = ready.result()
                os.environ[PAGE_VARIABLE] = str(address)
                yield
            finally:
                os.environ.pop(PAGE_VARIABLE, None)
                self._loop.call_soon_threadsafe(stop.set)
                thread.join()
                self._loop.close()

    def _impose(self, mobile: str, asked: Plain) -> None:
        servers = [server.name for server in self._testbed.dialled_by(self._testbed.mobile(mobile))]
        Table(asked, "the request").only("server", "state", "rate")
        read_condition(Table(asked | {"at": 0}, "the request"), servers)
        for line, name in self._names.items():
            with contextlib.suppress(OSError):
                if name == mobile and line.send(json.dumps(asked, ensure_ascii=False).encode()):
                    return
        raise InputError(f"{mobile} is not streaming; try again when it is")

    @contextlib.contextmanager
    def _listening(self, address: Path) -> Iterator[None]:
        loop = asyncio.get_running_loop()
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
            listener.bind(str(address))
            listener.listen(socket.SOMAXCONN)
            loop.add_reader(listener, self._accept, listener)
            try:
                yield
            finally:
                loop.remove_reader(listener)
                for line in list(self._names):
                    self._drop(line)

    def _accept(self, listener: socket.socket) -> None:
        line = listener.accept()[0]
        line.setblocking(False)
        self._names[line] = None
        asyncio.get_running_loop().add_reader(line, self._read, line)

    def _read(self, line: socket.socket) -> None:
        try:
            packet = line.recv(MAX_HEAD_BYTES)
        except OSError:
            packet = b""
        if not packet:
            self._drop(line)
        elif (name := self._names[line]) is None:
            self._names[line] = packet.decode()
        else:
            with contextlib.suppress(Malformed):
                self.server.hear(name, unpack(packet))

    def _drop(self, line: socket.socket) -> None:
        asyncio.get_running_loop().remove_reader(line)
        del self._names[line]
        line.close()
