"""In a worker: what an app has acquired that a fork would lose, or would share between mobiles.

Memory is copied on write, so it is safe. A thread does not survive a fork, and a copy would talk to the same
child process, socket, device or shared mapping as every other copy.
"""

import contextlib
import fcntl
import os
import stat
import sys
import threading
import time
from collections.abc import Iterator

from ecomobifog.agent.process.family import own_descendants
from ecomobifog.agent.process.threads import onnx_sessions
from ecomobifog.common import spawn

_STATELESS_DEVICES = ("/dev/null", "/dev/zero", "/dev/random", "/dev/urandom")
_SETTLE_S = 1.0


class Hazards:
    """Raises OSError where /proc cannot be read."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._seen = self._present()

    def new(self) -> str | None:
        """In words, what has appeared since the last call."""
        before, self._seen = self._seen, self._present()
        return min((what for key, what in self._seen.items() if key not in before), default=None)

    def _present(self) -> dict[object, str]:
        found: dict[object, str] = {("process", pid): "a process" for pid in own_descendants()}
        found |= dict.fromkeys(threading.enumerate(), "a thread")
        if len(_threads()) > threading.active_count():
            with library_threads_stopped():
                spawn.rehearse_fork()
                native = len(_settled_threads()) - threading.active_count()
            # On one core, a session that has lost its pool is as fast as before.
            native -= _onnx_pool_threads() if self._cores == 1 else 0
            found |= {("thread", number): "a library's threads" for number in range(native)}
        for descriptor, path, mode, flags in _open_files():
            appends = flags & os.O_ACCMODE == os.O_WRONLY and flags & os.O_APPEND
            if not (path in _STATELESS_DEVICES or (stat.S_ISREG(mode) and (appends or _reads(flags)))):
                found[descriptor, path] = f"{path} open"
        with open("/proc/self/maps", errors="replace") as maps:
            rows = (line.split(maxsplit=2) for line in maps)
            return found | {at: "shared memory" for at, access, _ in rows if access[1::2] == "ws"}


@contextlib.contextmanager
def library_threads_stopped() -> Iterator[None]:
    """OpenCV starts its pool again when it next needs it. OpenBLAS does all this itself at a fork."""
    cv2 = sys.modules.get("cv2")
    if cv2 is None or (threads := cv2.getNumThreads()) <= 1:
        yield
        return
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        cv2.setNumThreads(threads)


def reading_positions() -> dict[int, int]:
    """Of the files that are open for reading. A fork would leave each with one position for all copies."""
    return {
        descriptor: os.lseek(descriptor, 0, os.SEEK_CUR)
        for descriptor, _, mode, flags in _open_files()
        if stat.S_ISREG(mode) and _reads(flags)
    }


def reopen(positions: dict[int, int]) -> None:
    for descriptor, position in positions.items():
        own = os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY)
        os.lseek(own, position, os.SEEK_SET)
        os.dup2(own, descriptor, os.get_inheritable(descriptor))
        os.close(own)


def _reads(flags: int) -> bool:
    return flags & os.O_ACCMODE == os.O_RDONLY


def _open_files() -> Iterator[tuple[int, str, int, int]]:
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError):  # One was the listing's own.
            path = os.readlink(f"/proc/self/fd/{descriptor}")
            yield descriptor, path, os.fstat(descriptor).st_mode, fcntl.fcntl(descriptor, fcntl.F_GETFL)


def _threads() -> list[str]:
    return os.listdir("/proc/self/task")


def _settled_threads() -> list[str]:
    """Once the others sleep or have ended. One that still spins after its work may hold its pool's lock."""

    def runs(thread: str) -> bool:
        with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/stat", "rb") as file:
            return file.read().rpartition(b")")[2].split()[:1] != [b"S"]
        return True

    give_up_s = time.monotonic() + _SETTLE_S
    while sum(map(runs, threads := _threads())) > 1 and time.monotonic() < give_up_s:
        time.sleep(0.005)
    return threads


def _onnx_pool_threads() -> int:
    """ONNX Runtime's caller does the work that these do not pick up, so a session runs without them."""
    return sum(max(each.get_session_options().intra_op_num_threads - 1, 0) for each in onnx_sessions())
