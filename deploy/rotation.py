"""Rotate the results of a continuous stream: a new folder per start, within a limit on their total size."""

import contextlib
import logging
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from ecomobifog.common.errors import InputError

LOOK_EVERY_S = 20.0
LEAST_BYTES = 10**6
# One run may take this share of the limit, which leaves room for older ones.
RUN_SHARE = 0.25
# On a disk that is smaller than the limit, the rest is for what a run writes between two looks.
DISK_SHARE = 0.9

_OURS = re.compile(r"(\d{6,})-\d{8}T\d{6}Z")

log = logging.getLogger(__name__)


@contextlib.contextmanager
def rotated(parent: Path | None, keep_bytes: float, look_every_s: float = LOOK_EVERY_S) -> Iterator[Path]:
    """Yields the run's folder. When that is full, this process gets SIGTERM, and its service restarts."""
    if parent is None or keep_bytes < LEAST_BYTES:
        raise InputError("--keep needs --out, and a size of 1MB or more, with its unit")
    # The number gives the order, since a clock may be set back.
    runs = sorted((int(found[1]), path) for path in parent.glob("*") if (found := _OURS.fullmatch(path.name)))
    sizes_bytes = {path: _disk_bytes(path) for _, path in reversed(runs)}
    keep_bytes = min(keep_bytes, _room_bytes(parent, list(sizes_bytes.values())))
    room_bytes = keep_bytes * (1 - RUN_SHARE)
    for age, (path, size_bytes) in enumerate(sizes_bytes.items()):
        room_bytes -= size_bytes
        if room_bytes < 0 and age:
            print(f"removing {path}, to keep the results within {keep_bytes / 1e6:.1f} MB", file=sys.stderr)
            import shutil  # only now, as it loads three compression libraries

            shutil.rmtree(path)
    folder = parent / f"{runs[-1][0] + 1 if runs else 1:06}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(look_every_s):
            if _disk_bytes(folder) > keep_bytes * RUN_SHARE:
                log.info("%s is full; ending this run, so that the next has a new folder", folder)
                os.kill(os.getpid(), signal.SIGTERM)
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield folder
    finally:
        ended.set()
        with contextlib.suppress(OSError):
            folder.rmdir()  # if the run could not start


def _room_bytes(parent: Path, sizes_bytes: list[int]) -> int:
    """What all results may take of their disk. Nothing is removed unless that lets a run start."""
    disk = os.statvfs(next(path for path in (parent, *parent.absolute().parents) if path.exists()))
    free_bytes = disk.f_bavail * disk.f_frsize
    if not disk.f_blocks:  # Some file systems do not say.
        return sys.maxsize
    if free_bytes + sum(sizes_bytes[1:]) < LEAST_BYTES * RUN_SHARE:
        raise OSError(
            f"the disk of {parent} is full, and removing older results would not make room; "
            "free some space, or choose another folder with --out"
        )
    return int(DISK_SHARE * (free_bytes + sum(sizes_bytes)))


def _disk_bytes(folder: Path) -> int:
    total = 0
    for here, _, names in os.walk(folder):
        for name in (".", *names):
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(os.path.join(here, name)).st_blocks * 512
    return total
