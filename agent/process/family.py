"""A process with all that it has started: find them, add up their CPU time, and end them.

Only /proc/PID is read, which Android allows for an app's own processes.
"""

import contextlib
import fcntl
import os
import resource
import signal
import time
from collections import defaultdict
from typing import NamedTuple

_ANY_CHILD = os.WEXITED | os.WNOHANG | os.WNOWAIT
_TICKS_PER_S = os.sysconf("SC_CLK_TCK")


class _Stat(NamedTuple):
    parent: int
    reaped_cpu_s: float  # of the children that it has waited for


def descendants(pid: int) -> list[int]:
    """Parents come before their children."""
    listed = os.path.exists(f"/proc/{pid}/task/{pid}/children")  # needs CONFIG_PROC_CHILDREN
    children = _listed_children if listed else _children_by_parent().__getitem__
    found = [pid]
    for member in found:
        found += [child for child in children(member) if child not in found]
    return found[1:]


def has_children() -> bool:
    """Running or not yet waited for. This costs one system call."""
    try:
        os.waitid(os.P_ALL, 0, _ANY_CHILD)
    except ChildProcessError:
        return False
    except AttributeError:  # macOS before Python 3.13
        pass
    return True


def own_descendants() -> list[int]:
    return descendants(os.getpid()) if has_children() else []


def children_cpu_s() -> float:
    """The CPU time so far of all that this process has started, running or ended."""
    while has_children():
        reaped_s = _reaped_cpu_s()
        living_s = sum(map(_cpu_s, descendants(os.getpid())))
        if reaped_s == _reaped_cpu_s():  # Otherwise a child that ended meanwhile may be missing.
            return reaped_s + living_s
    return _reaped_cpu_s()


class ChildrenClock:
    """`children_cpu_s`, in laps. It spares a process that never starts another most of the system calls."""

    def __init__(self) -> None:
        self.used = False  # whether a child has ever been seen
        self._total_s = 0.0

    def lap_s(self) -> float:
        """Since the last call."""
        before_s, self._total_s = self._total_s, children_cpu_s()
        self.used = self.used or self._total_s > 0
        return max(self._total_s - before_s, 0)  # The sum falls if a process is orphaned.


def cpu_clock_s(pid: int) -> float:
    """One process's CPU time, by the clock that clock_getcpuclockid(3) names. /proc has ticks of 10 ms."""
    try:
        return time.clock_gettime(~pid << 3 | 2)
    except OSError:
        return 0.0


def queued_s(pid: int) -> float:
    """How long its main thread has been ready to run without a core. 0 where the kernel does not say."""
    try:
        with open(f"/proc/{pid}/schedstat", "rb", buffering=0) as file:
            return int(file.read(128).split()[1]) / 1e9
    except (OSError, IndexError):
        return 0.0


def descendants_cpu_s(pid: int) -> float:
    return sum(map(_cpu_s, descendants(pid)))


def other_groups() -> list[int]:
    """The process groups that this process's descendants have founded."""
    groups = []
    for pid in own_descendants():
        with contextlib.suppress(OSError):
            if os.getpgid(pid) == pid:
                groups.append(pid)
    return groups


def kill_descendants(pid: int) -> None:
    for member in descendants(pid):
        with contextlib.suppress(OSError):
            os.kill(member, signal.SIGKILL)


class Tether:
    """Kills a process group when it is closed, or when this process dies in any way.

    PR_SET_PDEATHSIG reaches only a direct child. But when one end of a pipe closes, the kernel signals
    the owner of the other, and fcntl(2) lets that be any group and any signal.
    """

    def __init__(self, group: int) -> None:
        self._ends = list(os.pipe())
        with contextlib.suppress(OSError, AttributeError):  # The group is gone, or this is not Linux.
            for end in self._ends:
                fcntl.fcntl(end, fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(end, fcntl.F_SETOWN, -group)
                fcntl.fcntl(end, fcntl.F_SETFL, os.O_ASYNC)

    def close(self) -> None:
        while self._ends:
            os.close(self._ends.pop())


def _reaped_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _cpu_s(pid: int) -> float:
    try:
        return cpu_clock_s(pid) + _stat(pid).reaped_cpu_s
    except OSError:
        return 0.0


def _stat(pid: int) -> _Stat:
    with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
        fields = file.read().rpartition(b")")[2].split()
    if not fields:
        raise ProcessLookupError(pid)
    return _Stat(int(fields[1]), (int(fields[13]) + int(fields[14])) / _TICKS_PER_S)


def _listed_children(pid: int) -> list[int]:
    children: list[int] = []
    for thread in _numbered(f"/proc/{pid}/task"):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/task/{thread}/children", "rb", 0) as file:
            children += map(int, file.read().split())
    return children


def _children_by_parent() -> dict[int, list[int]]:
    children = defaultdict(list)
    for pid in _numbered("/proc"):
        with contextlib.suppress(OSError):
            children[_stat(pid).parent].append(pid)
    return children


def _numbered(folder: str) -> list[int]:
    try:
        return [int(name) for name in os.listdir(folder) if name.isdigit()]
    except OSError:
        return []
