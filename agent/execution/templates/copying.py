"""In a worker: make a copy of this process that is another child of the agent."""

import ctypes
import gc
import os
import random
import socket
import sys
from collections.abc import Callable, Sequence

from ecomobifog.agent.execution.templates.hazards import library_threads_stopped, reading_positions, reopen
from ecomobifog.agent.process.memory import release_unused
from ecomobifog.common import spawn

_MOST_DESCRIPTORS = 8
_MOST_PLUGS, _FRESH_BYTES = 20_000, 4096
_ARGUMENTS_FIELD = 45  # in /proc/PID/stat, after the command's name: where they start, then where they end


class Copier:
    """Make it before the app loads."""

    def __init__(self) -> None:
        self._unseeded, self._packed = random.getstate(), False

    def open_door(self, descriptor: int) -> None:
        """A copy's descriptors come through this socket."""
        self._door = socket.socket(fileno=descriptor)
        self._door.set_inheritable(False)

    def copy(self, title: Sequence[str], live: Callable[[list[int]], None]) -> int:
        """Returns the copy's id. It calls `live` with the descriptors that follow its stdout and stderr."""
        descriptors = socket.recv_fds(self._door, 1, _MOST_DESCRIPTORS)[1]
        try:
            if not self._packed:
                self._packed = True
                _pack_memory()
            ctypes.CDLL(None).fflush(None)  # Or each copy would print what C has buffered.
            positions, state = reading_positions(), random.getstate()
            with library_threads_stopped():
                pid = spawn.fork_for_grandparent()
            if pid:
                return pid
            try:
                self._door.close()
                for number, descriptor in enumerate(descriptors[:2], start=1):
                    os.dup2(descriptor, number)
                    os.close(descriptor)
                reopen({number: at for number, at in positions.items() if number not in descriptors})
                self._seed_as_if_loaded_here(state)
                _set_title(title)
                live(descriptors[2:])
            finally:
                os._exit(1)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _seed_as_if_loaded_here(self, state: tuple[object, ...]) -> None:
        """At a fork Python forgets a seed that the app has set, and NumPy keeps one that it has not."""
        if state != self._unseeded:
            random.setstate(state)
        else:
            self._unseeded = random.getstate()
        if (numpy := sys.modules.get("numpy.random")) and numpy.get_bit_generator().seed_seq is not None:
            numpy.set_bit_generator(numpy.MT19937())


def _pack_memory() -> None:
    """So that a copy writes to few of the pages that it shares."""
    release_unused()
    gc.freeze()  # The collector writes to every object that it visits.
    libc = ctypes.CDLL(None)
    for allocate in (libc.malloc, ctypes.pythonapi.PyObject_Malloc):
        allocate.argtypes, allocate.restype = [ctypes.c_size_t], ctypes.c_size_t
    for size_bytes in reversed(range(16, 1025, 16)):
        _plug_holes(libc.malloc, size_bytes - 8)
        _plug_holes(ctypes.pythonapi.PyObject_Malloc, min(size_bytes, 512))


def _plug_holes(allocate: Callable[[int], int], size_bytes: int) -> None:
    """Loading leaves small gaps all over the heap. A copy that filled one would copy its whole page."""
    last = run_bytes = 0
    for _ in range(_MOST_PLUGS):
        address = allocate(size_bytes)
        run_bytes, last = run_bytes + size_bytes if 0 < address - last <= size_bytes + 16 else 0, address
        if run_bytes >= _FRESH_BYTES:
            return


def _set_title(words: Sequence[str]) -> None:
    """So that `ps` shows whose it is. There is only as much room as the original's arguments took."""
    with open("/proc/self/stat", "rb") as file:
        fields = file.read().rpartition(b")")[2].split()
    start, end = map(int, fields[_ARGUMENTS_FIELD : _ARGUMENTS_FIELD + 2])
    if 0 < start < end:
        title = b"\0".join(map(os.fsencode, words))[: end - start - 1]
        ctypes.memmove(start, title.ljust(end - start, b"\0"), end - start)
