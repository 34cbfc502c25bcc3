"""The child's side of a helper process: take a request, answer it, and end when the parent does."""

import contextlib
import ctypes
import os
import select
import signal
import socket
from collections.abc import Callable

from ecomobifog.agent.process.framing import SIZES, frame, unframe
from ecomobifog.agent.protocol import wire

Answer = Callable[[wire.Message], wire.Message]

_FIRST_READ_BYTES = 2**14
_PR_SET_PDEATHSIG = 1
_CAPABILITY_VERSION_3 = 0x20080522


def die_with_parent(parent_pid: int, number: int = signal.SIGKILL) -> None:
    """A hung task never sees its socket close, so the kernel is asked to end it."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, number, 0, 0, 0)
    if os.getppid() != parent_pid:
        raise SystemExit(1)


def drop_capabilities() -> bool:
    """Of the calling thread, on Linux. Returns whether it could."""
    header, none = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    try:
        return not ctypes.CDLL(None).capset(header, none)
    except (OSError, AttributeError):
        return False


def serve(argv: list[str], answer: Answer, idle_work: Callable[[], bool] | None = None) -> None:
    """Answer requests without privileges, and be killed when the parent dies."""
    # A service's agent holds CAP_NET_ADMIN for tc, and users' code must not inherit it.
    # Root keeps its own: without them it could not read an app in another user's home.
    if os.geteuid() != 0:
        drop_capabilities()
    die_with_parent(int(argv[-1]))
    answer_requests(argv, answer, idle_work)


def answer_requests(argv: list[str], answer: Answer, idle_work: Callable[[], bool] | None = None) -> None:
    """Returns when the parent closes its socket or dies.

    `argv` ends with the socket's descriptor and the parent's process id. After each reply `idle_work` is
    called repeatedly, until it returns False or a request arrives.
    """
    with socket.socket(fileno=int(argv[-2])) as sock:
        sock.set_inheritable(False)  # a task's own child would keep it open, and hide our death
        os.register_at_fork(after_in_child=lambda: _blank(sock.fileno()))
        # A read that waits is also woken, for nothing, whenever the agent takes an answer. A poll is not.
        requests = select.poll()
        requests.register(sock, select.POLLIN)
        with contextlib.suppress(ConnectionError):
            while requests.poll():
                for part in frame(answer(receive(sock))):
                    sock.sendall(part)
                while idle_work and not requests.poll(0) and idle_work():
                    pass


def receive(sock: socket.socket) -> wire.Message:
    """A small message takes one read. Requests and replies alternate, so nothing follows it."""
    start = b""
    while len(start) < SIZES.size:
        if not (more := sock.recv(_FIRST_READ_BYTES)):
            raise ConnectionResetError
        start += more
    size_bytes, have = SIZES.unpack_from(start)[0], len(start)
    if have == size_bytes:
        return unframe(start)
    whole = memoryview(bytearray(size_bytes))
    whole[:have] = start
    while have < size_bytes:
        if not (read_bytes := sock.recv_into(whole[have:], 0, socket.MSG_WAITALL)):
            raise ConnectionResetError
        have += read_bytes
    return unframe(whole)


def _blank(descriptor: int) -> None:
    """Let go of a socket, but keep its number taken, since its Python object may still close it."""
    if descriptor >= 0:
        nothing = os.open(os.devnull, os.O_RDWR)
        os.dup2(nothing, descriptor, inheritable=False)
        os.close(nothing)
