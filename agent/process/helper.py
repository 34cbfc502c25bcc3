"""The parent's side of a helper process: one of our own modules, which answers requests."""

import asyncio
import math
import os
import socket
import time
from collections.abc import Callable, Mapping, Sequence

from ecomobifog.agent.process.child import receive
from ecomobifog.agent.process.framing import SIZES, frame, unframe
from ecomobifog.agent.protocol import wire
from ecomobifog.common import spawn

_SMALL_BYTES = 2**14
_SOCKET_BUFFER_BYTES = 2**22


# With None, the helper has died or its time is up.
OnReply = Callable[[wire.Message | None], None]


class HelperDied(Exception):
    """The message says how it ended."""


def _no_longer() -> float:
    return 0.0


class Helper(asyncio.BufferedProtocol):
    """Runs a module that calls `child.serve`. One request at a time, from the event loop."""

    def __init__(
        self,
        module: str,
        labels: Sequence[str],
        environment: Mapping[str, str],
        pass_fds: Sequence[int] = (),
        output: tuple[spawn.Redirect, spawn.Redirect] = (None, None),
    ) -> None:
        self._attach(*_start(module, labels, environment, pass_fds, output=output))

    def _attach(self, channel: socket.socket, process: spawn.Process | spawn.Adopted) -> None:
        self._socket, self._process = channel, process
        self._socket.setblocking(False)
        self.pid = self._process.pid
        self.alive = True
        self._transport: asyncio.Transport | None = None
        self._on_reply: OnReply | None = None
        self._more_s: Callable[[], float] = _no_longer
        self._due_s = self._alarm_s = math.inf
        self._alarm: asyncio.TimerHandle | None = None
        self._buffer = self._small = memoryview(bytearray(_SMALL_BYTES))
        self._have = 0

    async def ask(self, request: wire.Message, timeout_s: float) -> wire.Message:
        """Raises HelperDied, or TimeoutError. After either, or a cancellation, the helper is dead."""
        if (reply := await self.reply_to(request, timeout_s)) is not None:
            return reply
        if not self.alive:
            raise HelperDied(await self.stop())
        self._kill()
        raise TimeoutError

    async def reply_to(self, request: wire.Message, timeout_s: float) -> wire.Message | None:
        """As `send`. A cancellation kills the helper."""
        loop = asyncio.get_running_loop()
        if self._transport is None and self.alive:
            self._transport, _ = await loop.create_connection(lambda: self, sock=self._socket)
        if not self.alive:
            return None
        answer: asyncio.Future[wire.Message | None] = loop.create_future()
        self.send(request, timeout_s, lambda reply: None if answer.done() else answer.set_result(reply))
        try:
            return await answer
        except BaseException:
            self._kill()
            raise

    def send(
        self,
        request: wire.Message,
        timeout_s: float,
        on_reply: OnReply,
        more_s: Callable[[], float] = _no_longer,
    ) -> None:
        """For a live helper that has answered before. If `on_reply` gets None, the caller must `stop` it.

        When the time is up, `more_s` says how much longer to wait.
        """
        assert self._transport
        parts = frame(request)
        try:  # uvloop's transport would keep it until the loop's next round.
            sent_bytes = self._socket.send(parts[0])
        except OSError:
            sent_bytes = 0  # The transport waits, or reports the loss.
        if (len(parts) > 1 or sent_bytes < len(parts[0])) and not self._transport.is_closing():
            self._transport.writelines([parts[0][sent_bytes:], *parts[1:]])
        self._on_reply, self._more_s = on_reply, more_s
        self._wait(timeout_s)

    async def stop(self) -> str:
        """Returns how it ended."""
        self._kill()
        return spawn.describe_exit(await asyncio.to_thread(self._process.wait))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[self._have :] if self._have else self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        """A small answer takes one read. A large one is read straight into a buffer of its own."""
        self._have += nbytes
        if self._have < SIZES.size:
            return
        size_bytes = SIZES.unpack_from(self._buffer)[0]
        if size_bytes > len(self._buffer):
            self._buffer = memoryview(bytearray(size_bytes))
            self._buffer[: self._have] = self._small[: self._have]
        elif self._have == size_bytes:
            reply = unframe(bytes(self._small[:size_bytes]) if self._buffer is self._small else self._buffer)
            self._buffer, self._have = self._small, 0
            self._settle(reply)

    def connection_lost(self, exc: Exception | None) -> None:
        self.alive = False
        if self._alarm:
            self._alarm.cancel()
        self._settle(None)

    def _settle(self, reply: wire.Message | None) -> None:
        if on_reply := self._on_reply:
            self._on_reply, self._more_s = None, _no_longer
            on_reply(reply)

    def _wait(self, timeout_s: float) -> None:
        """One alarm serves many requests, since setting and cancelling one for each is slow."""
        self._due_s = time.monotonic() + timeout_s
        if self._due_s < self._alarm_s:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_s = self._due_s
            self._alarm = asyncio.get_running_loop().call_later(timeout_s, self._on_alarm)

    def _on_alarm(self) -> None:
        self._alarm_s = math.inf
        if self._on_reply:
            if (left_s := self._due_s - time.monotonic()) > 0 or (left_s := self._more_s()) > 0:
                self._wait(left_s)
            else:
                self._settle(None)

    def _kill(self) -> None:
        self.alive = False
        spawn.kill(self._process)
        if self._transport:
            self._transport.abort()
        else:
            self._socket.close()


class AdoptedHelper(Helper):
    """A copy that another helper has made of itself, at the far end of a `socket_pair`."""

    def __init__(self, channel: socket.socket, pid: int) -> None:
        self._attach(channel, spawn.Adopted(pid))


def socket_pair() -> tuple[socket.socket, socket.socket]:
    ends = socket.socketpair()
    for end in ends:
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER_BYTES)
    return ends


class BlockingHelper:
    """Runs a module that calls `child.answer_requests`. One request at a time, from any thread.

    It is for a helper that must clean up after its parent. `child.serve` would not do, since the kernel
    kills such a child when the thread that started it ends.
    """

    def __init__(self, module: str, labels: Sequence[str] = (), pass_fds: Sequence[int] = ()) -> None:
        # No signal from the terminal may reach it, since the parent still needs it to clean up.
        self._socket, self._process = _start(module, labels, {}, pass_fds, "session")

    def ask(self, request: wire.Message, timeout_s: float) -> wire.Message:
        """Raises HelperDied, or TimeoutError. After either, the helper is dead."""
        if self._process.returncode is None:
            self._socket.settimeout(timeout_s)
            try:
                self._socket.sendall(b"".join(frame(request)))
                return receive(self._socket)
            except (ConnectionError, TimeoutError) as error:
                spawn.wait_or_kill(self._process, 0)
                if isinstance(error, TimeoutError):
                    raise
        raise HelperDied(spawn.describe_exit(self._process.wait()))

    def close(self, timeout_s: float) -> None:
        """A closed socket tells the helper to clean up and end. It is killed if that takes too long."""
        self._socket.close()
        spawn.wait_or_kill(self._process, timeout_s)


def _start(
    module: str,
    labels: Sequence[str],
    environment: Mapping[str, str],
    pass_fds: Sequence[int] = (),
    isolation: spawn.Isolation = "group",
    output: tuple[spawn.Redirect, spawn.Redirect] = (None, None),
) -> tuple[socket.socket, spawn.Process]:
    """`labels` are the first words of its `argv`, and show in `ps`."""
    ours, theirs = socket_pair()
    with theirs:
        return ours, spawn.start(
            [*spawn.python_module(module), *labels, str(theirs.fileno()), str(os.getpid())],
            # A helper is ended by SIGKILL, which would lose a task's buffered prints.
            env={"PYTHONUNBUFFERED": "1", **environment},
            pass_fds=[theirs.fileno(), *pass_fds],
            isolation=isolation,
            stdout=output[0],
            stderr=output[1],
        )
