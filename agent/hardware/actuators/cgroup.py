"""CPU quotas on cgroup v2 and v1: a group for each clone, as near to the agent's own as can be."""

import contextlib
import errno
import fcntl
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ecomobifog.agent.hardware.actuators.journal import Journal, Record
from ecomobifog.agent.process.family import descendants
from ecomobifog.common.paths import file_name
from ecomobifog.common.sysfs import listing, proc_file, read_number, read_word
from ecomobifog.testbed.offer import CAP_PERIOD_US, quota_for

PREFIX = "ecomobifog-"
# An empty group in the root, there for as long as the cpu controller is on only because we turned it on.
KEEPER = f"{PREFIX}cpu"
MEMBERSHIP = Path("/proc/self/cgroup")
DEFAULT_WEIGHT = 100


class Cgroups:
    """With several cores, each worker has a group within its clone's, or one would take all their shares."""

    def __init__(self, sysfs: Path, journal: Journal, cores: int) -> None:
        self._journal, self._cores = journal, cores
        self._own = own_group(sysfs / "fs/cgroup")
        self.version = 2 if self._own and _is_v2(self._own) else 1
        # The group that the clones' groups are made in.
        self.home = self._own
        if self._own and self.version == 2 and self.obstacle():
            self.home = _open_ancestor(self._own) or self._own
        self._shares: dict[str, float | None] = {}

    def obstacle(self) -> str | None:
        """Why no quota can be set, with the fix."""
        fix = "run as root, or under `systemd-run --user --scope -p Delegate=cpu ecomobifog ...`"
        if self.version == 1:
            fix = "run as root, or boot with cgroup v2, since v1 cannot be delegated to a user"
        if self.home is None:
            return "no cgroup with the cpu controller is accessible"
        if self.version == 2 and "cpu" not in _words(self.home / "cgroup.controllers"):
            return f"{self.home} has no cpu controller; give the agent's unit Delegate=cpu"
        if not os.access(self.home, os.W_OK):
            return f"no group may be made in {self.home}; {fix}"
        if self._needs_leaf() and _has_foreign_processes(self.home):
            scope = "systemd-run --scope -p Delegate=cpu ecomobifog ..."
            return f"other programs share {self.home}; give the agent a group of its own: `{scope}`"
        return None

    def ceiling(self) -> float:
        """The cores that the groups above ours allow, as in a container."""
        above = [self.home, *self.home.parents] if self.home else []
        return min(map(_read_share, above), default=math.inf)

    def adopt(self, clone: str, pid: int) -> None:
        group = self._make(clone)
        if self._cores > 1:
            for old in listing(group, "worker-*"):
                if not _words(old / "cgroup.procs"):
                    old.rmdir()
            group /= f"worker-{pid}"
            group.mkdir(exist_ok=True)
            self.limit(clone, self._shares[clone])
        # What it started while the app loaded is its own too, and any of those may fork meanwhile.
        moved, waiting = set[int](), [pid]
        while waiting:
            for member in waiting:
                _move(str(member), group)
            moved.update(waiting)
            waiting = [member for member in descendants(pid) if member not in moved]

    def limit(self, clone: str, share: float | None) -> float:
        """Give each of a clone's cores this share, or no quota. Returns the share read back."""
        group, ceiling = self._make(clone), self.ceiling()
        workers = listing(group, "worker-*")
        # v1 refuses a child's quota above its parent's, so the children's quotas are removed first.
        for worker in workers:
            _write_share(worker, None)
        total = share and share * self._cores
        _write_share(group, total if total and total < ceiling else None)
        if share and share < min(1, ceiling):
            for worker in workers:
                _write_share(worker, share)
        self._shares[clone] = share
        each = _read_share(workers[0]) if workers else _read_share(group) / self._cores
        return min(1.0, ceiling, each, _read_share(group))

    def release(self, clone: str) -> None:
        if clone in self._shares:
            self._journal.undo(str(self._group(clone)))
            del self._shares[clone]

    def close(self) -> None:
        for clone in list(self._shares):
            self.release(clone)
        self._journal.undo(str(self._leaf()))

    def _leaf(self) -> Path:
        assert self.home
        return self.home / f"{PREFIX}{self._journal.owner}"

    def _group(self, clone: str) -> Path:
        return self._leaf().with_name(f"{self._leaf().name}-{file_name(clone)}")

    def _needs_leaf(self) -> bool:
        """v2 delegates a controller only from a group with no process in it, or from the true root."""
        assert self.home
        return (self.home / "cgroup.type").exists() and "cpu" not in _delegated(self.home)

    def _make(self, clone: str) -> Path:
        group = self._group(clone)
        if clone not in self._shares:
            if self.version == 2 and self._needs_leaf():
                self._move_to_leaf(group.parent)
            # Workers that still run when the group goes are moved to where the agent is.
            self._record(group, refuge=self._leaf() if self._leaf().exists() else self._own)
            self._shares[clone] = None
            with _locked(group.parent):
                if self.version == 2 and "cpu" not in _delegated(group.parent):
                    _enable_cpu_in_root(group.parent)
                group.mkdir(exist_ok=True)
            if self.version == 2 and self._cores > 1:
                (group / "cgroup.subtree_control").write_text("+cpu")
        return group

    def _move_to_leaf(self, home: Path) -> None:
        leaf = self._leaf()
        self._record(leaf, refuge=home, handed_down=True)
        leaf.mkdir(exist_ok=True)
        _when_empty(home, leaf, lambda: (home / "cgroup.subtree_control").write_text("+cpu"))

    def _record(self, group: Path, refuge: Path | None, handed_down: bool = False) -> None:
        assert refuge
        places = {"folder": str(group.absolute()), "refuge": str(refuge.absolute())}
        self._journal.record(str(group), "cgroup", handed_down=handed_down, **places)


def undo(record: Record) -> str:
    group, refuge = Path(record["folder"]), Path(record["refuge"])
    home = group.parent
    if not group.name.startswith(PREFIX):
        raise OSError(f"{group} is not one of ours")
    if record["handed_down"] and "cpu" in _delegated(home):
        if any(other != group and _read_share(other) < math.inf for other in listing(home, "*")):
            return f"{home}: the cpu controller stays on, since another group now has a quota"
        (home / "cgroup.subtree_control").write_text("-cpu")
    for folder in [*listing(group, "worker-*"), group]:
        with contextlib.suppress(FileNotFoundError):
            _when_empty(folder, refuge if refuge.exists() else home, folder.rmdir)
    if (home / KEEPER).exists():
        _disable_cpu_in_root(home)
    return f"{group}: removed"


def _enable_cpu_in_root(root: Path) -> None:
    """systemd turns off a controller that no unit needs, unless a child group passes it on."""
    (root / KEEPER).mkdir(exist_ok=True)
    for group in (root, root / KEEPER):
        (group / "cgroup.subtree_control").write_text("+cpu")


def _disable_cpu_in_root(root: Path) -> None:
    """The last agent to leave does so, unless another program has come to use the controller."""
    with _locked(root):
        others = [group for group in listing(root, "*") if group.is_dir() and group.name != KEEPER]
        if not (root / KEEPER).exists() or any(group.name.startswith(PREFIX) for group in others):
            return
        if "cpu" in _delegated(root / KEEPER):
            (root / KEEPER / "cgroup.subtree_control").write_text("-cpu")
        if not any(map(_uses_cpu, others)):
            (root / "cgroup.subtree_control").write_text("-cpu")
        (root / KEEPER).rmdir()


def _uses_cpu(group: Path) -> bool:
    weighted = read_number(group / "cpu.weight") not in (None, DEFAULT_WEIGHT)
    return weighted or "cpu" in _delegated(group) or _read_share(group) < math.inf


@contextlib.contextmanager
def _locked(group: Path) -> Iterator[None]:
    """Agents on one host take turns at the group that they share."""
    descriptor = os.open(group, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _when_empty(group: Path, refuge: Path, act: Callable[[], object]) -> None:
    """A member may fork, or exit, between the check and the action."""
    for tries_left in reversed(range(200)):
        for pid in _words(group / "cgroup.procs"):
            _move(pid, refuge)
        try:
            act()
            return
        except OSError as error:
            if error.errno != errno.EBUSY or not tries_left:
                raise
        time.sleep(0.01)


def _move(pid: str, group: Path) -> None:
    with contextlib.suppress(ProcessLookupError):
        (group / "cgroup.procs").write_text(pid)


def _write_share(group: Path, share: float | None) -> None:
    quota_us, period_us = quota_for(share) if share else (None, CAP_PERIOD_US)
    if _is_v2(group):
        (group / "cpu.max").write_text(f"{quota_us or 'max'} {period_us}")
        return
    # The old quota over the new period could exceed a parent's, which v1 refuses.
    (group / "cpu.cfs_quota_us").write_text("-1")
    if quota_us:
        (group / "cpu.cfs_period_us").write_text(str(period_us))
        (group / "cpu.cfs_quota_us").write_text(str(quota_us))


def _read_share(group: Path) -> float:
    if len(words := _words(group / "cpu.max")) == 2:
        return math.inf if words[0] == "max" else int(words[0]) / int(words[1])
    quota_us, period_us = read_number(group / "cpu.cfs_quota_us"), read_number(group / "cpu.cfs_period_us")
    return quota_us / period_us if quota_us and period_us and quota_us > 0 else math.inf


def _words(path: Path) -> list[str]:
    return (read_word(path) or "").split()


def _is_v2(group: Path) -> bool:
    return read_word(group / "cgroup.controllers") is not None


def _delegated(group: Path) -> list[str]:
    return _words(group / "cgroup.subtree_control")


def own_group(mounts: Path) -> Path | None:
    membership = proc_file(mounts.parents[1], "self/cgroup", MEMBERSHIP)
    rows = [line.split(":", 2) for line in (read_word(membership) or "").splitlines()]
    paths = {name: row[2].lstrip("/") for row in rows if len(row) == 3 for name in row[1].split(",")}
    v1 = (mounts / name for name in ("cpu", "cpu,cpuacct", "cpuacct,cpu"))
    mount = mounts if _is_v2(mounts) else next((m for m in v1 if read_word(m / "cpu.cfs_quota_us")), None)
    if mount is None:
        return None
    own = mount / paths.get("" if mount == mounts else "cpu", "")
    # A container may see the host's path for its group, while its mount begins at that group.
    return own if os.path.isdir(own) else mount


def _open_ancestor(group: Path) -> Path | None:
    """Started from a shell, we share its group. An ancestor will do, if using it escapes no limit."""
    while _is_v2(group.parent) and _read_share(group) == math.inf:
        if read_number(group / "memory.max"):
            break
        group = group.parent
        is_root = not (group / "cgroup.type").exists()
        if "cpu" in (_words(group / "cgroup.controllers") if is_root else _delegated(group)):
            return group if os.access(group, os.W_OK) else None
    return None


def _has_foreign_processes(group: Path) -> bool:
    """Whether the group holds a process that is neither this one nor started by it."""
    return not set(map(int, _words(group / "cgroup.procs"))) <= {os.getpid(), *descendants(os.getpid())}
