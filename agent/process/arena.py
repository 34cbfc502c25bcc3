"""Memory that an agent shares with a clone's workers, so that a large value need not cross a socket.

It is one file with no name (memfd), so the kernel frees it when its last user ends, in whatever way.
The agent lends regions of it, and a region is free again when the last view of it is gone. Regions are
reused, because a page's first use costs more than copying it. Where there is no such file, or no room
in it, nothing is lent and values go through the socket.
"""

import contextlib
import ctypes
import fcntl
import functools
import mmap
import os
import time
import weakref
from collections.abc import Callable
from typing import NamedTuple

from ecomobifog.agent.protocol.wire import Blob

SMALLEST_SHARED_BYTES = 2**16
MOST_REGIONS, MOST_BYTES = 32, 2**29
IDLE_S = 5.0  # after which a free region's pages go back to the kernel
NO_DESCRIPTOR = -1

_MFD_CLOEXEC, _MFD_ALLOW_SEALING, _F_ADD_SEALS, _F_SEAL_SHRINK = 1, 2, 1033, 2


class Place(NamedTuple):
    """Where a value lies in the file."""

    region_at: int
    region_bytes: int
    start: int  # within the region
    size_bytes: int


class _Region:
    def __init__(self, descriptor: int, at: int, size_bytes: int) -> None:
        os.ftruncate(descriptor, max(at + size_bytes, os.fstat(descriptor).st_size))
        self.at, self.size_bytes = at, size_bytes
        self.pages = mmap.mmap(descriptor, size_bytes, offset=at)
        self.address = _address(self.pages)
        self.loan: Callable[[], object] = lambda: None  # what every view of it keeps alive
        self.lent_s = 0.0


class Arena:
    """The agent's side. Views may be dropped in any thread; all else is for one thread."""

    def __init__(self, call_later: Callable[[float, Callable[[], None]], object]) -> None:
        self.descriptor = _nameless_file()
        self._call_later = call_later
        self._regions: list[_Region] = []  # smallest first
        self._end = 0

    def lend(self, size_bytes: int) -> memoryview | None:
        """Room for this many bytes, with any content. None if it is too small to share, or there is none."""
        if size_bytes < SMALLEST_SHARED_BYTES or self.descriptor == NO_DESCRIPTOR:
            return None
        fitting = (r for r in self._regions if r.size_bytes >= size_bytes and r.loan() is None)
        if (region := next(fitting, None) or self._add(1 << (size_bytes - 1).bit_length())) is None:
            return None
        loan = _array_type(region.size_bytes).from_buffer(region.pages)
        region.loan, region.lent_s = weakref.ref(loan), time.monotonic()
        return memoryview(loan).cast("B")[:size_bytes]

    def share(self, value: Blob) -> tuple[Place, memoryview] | None:
        """Where a worker finds this value, for as long as the view is held. It is copied in if need be."""
        if isinstance(value, memoryview) and (place := self.place_of(value)):
            return place, value
        if (room := self.lend(len(value))) is None:
            return None
        room[:] = value
        return self.share(room)

    def place_of(self, value: Blob) -> Place | None:
        for region in self._regions:
            if isinstance(value, memoryview) and region.loan() is value.obj:
                return Place(region.at, region.size_bytes, _address(value) - region.address, len(value))
        return None

    def close(self) -> None:
        """Views stay valid."""
        self._release(idle_s=0)
        self._regions.clear()
        if self.descriptor != NO_DESCRIPTOR:
            os.close(self.descriptor)
            self.descriptor = NO_DESCRIPTOR

    def _add(self, size_bytes: int) -> _Region | None:
        if not self._has_room(size_bytes):
            self._release(idle_s=0)
        if not self._has_room(size_bytes):
            return None
        try:
            region = _Region(self.descriptor, self._end, size_bytes)
        except OSError:  # a limit on files' sizes, on descriptors or on address space
            return None
        if not self._end:  # It is 0 exactly while no tidying is due.
            self._call_later(IDLE_S, self._tidy)
        self._end += size_bytes
        self._regions = sorted([*self._regions, region], key=lambda each: each.size_bytes)
        return region

    def _has_room(self, size_bytes: int) -> bool:
        held_bytes = sum(region.size_bytes for region in self._regions)
        return len(self._regions) < MOST_REGIONS and held_bytes + size_bytes <= MOST_BYTES

    def _tidy(self) -> None:
        self._release(IDLE_S)
        if self._regions:
            self._call_later(IDLE_S, self._tidy)
        else:
            self._end = 0

    def _release(self, idle_s: float) -> None:
        for region in list(self._regions):
            if region.loan() is None and time.monotonic() - region.lent_s >= idle_s:
                self._regions.remove(region)
                with contextlib.suppress(OSError, AttributeError):  # This frees the workers' pages too.
                    region.pages.madvise(mmap.MADV_REMOVE)


class ArenaAccess:
    """A worker's side. It may use a place only until it has answered the request that named it."""

    def __init__(self, descriptor: int) -> None:
        if descriptor != NO_DESCRIPTOR:
            os.set_inheritable(descriptor, False)
        self._region = functools.lru_cache(MOST_REGIONS // 2)(
            lambda at, size_bytes: memoryview(mmap.mmap(descriptor, size_bytes, offset=at))
        )

    def view(self, place: Place) -> memoryview:
        region_at, region_bytes, start, size_bytes = place
        return self._region(region_at, region_bytes)[start : start + size_bytes]


@functools.cache
def _array_type(size_bytes: int) -> "type[ctypes.Array[ctypes.c_char]]":
    return ctypes.c_char * size_bytes


def _address(buffer: mmap.mmap | memoryview) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def _nameless_file() -> int:
    """A temporary file would not do: on a phone, every frame would be written to flash."""
    try:
        flags = _MFD_CLOEXEC | _MFD_ALLOW_SEALING
        if hasattr(os, "memfd_create"):
            descriptor = os.memfd_create("values", flags)
        else:  # Android's Python may be built without it, although the C library has it from Android 11.
            descriptor = int(ctypes.CDLL(None).memfd_create(b"values", flags))
    except (AttributeError, OSError):
        return NO_DESCRIPTOR
    if descriptor != NO_DESCRIPTOR:
        with contextlib.suppress(OSError):  # Or an app that truncated it would crash the agent.
            fcntl.fcntl(descriptor, _F_ADD_SEALS, _F_SEAL_SHRINK)
    return descriptor
