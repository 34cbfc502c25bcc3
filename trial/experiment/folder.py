"""A trial's folder. A run is moved from unfinished/ to runs/ when whole, and that is the only journal."""

import contextlib
import csv
import errno
import fcntl
import itertools
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import escape_name, file_name
from ecomobifog.results.reader import Recorded, number, summary_path
from ecomobifog.results.samples import Sample
from ecomobifog.results.writer import CHECKPOINT
from ecomobifog.trial.experiment.design import Case, Slot

VERSION = 1
MANIFEST = "manifest.json"
LEAST_FREE_BYTES = 4 * 2**20


class NoRunYet(InputError):
    def __init__(self, path: Path) -> None:
        super().__init__(f"{path}: the trial has finished no run yet; let it run on first")


def holds_trial(path: Path) -> bool:
    """False if it holds one run. Raises InputError if it holds neither."""
    if (path / MANIFEST).exists() or summary_path(path):
        return (path / MANIFEST).exists()
    if (path / "frames.csv").exists():
        raise InputError(
            f"{path}: holds no summary: its run was cut off before its first frame, or ran with --local or "
            "under a release before 0.2.0; read its CSV files directly"
        )
    inside = [found.parent for name in (MANIFEST, "run.json", CHECKPOINT) for found in path.glob(f"*/{name}")]
    fix = f"try {min(inside)}" if inside else "give the --out folder of `trial`, `run` or `demo`"
    raise InputError(f"{path}: holds no trial and no finished run; {fix}")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file; choose a folder with --out")
        self.path.mkdir(parents=True, exist_ok=True)
        with _opened(self.path) as descriptor:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{self.path}: a trial is running there; wait, or choose another --out"
                ) from None
            except OSError:
                pass  # Android's shared storage and some network drives have no locks.
            yield

    def run(self, slot: Slot) -> Path:
        return self.path / "runs" / f"{slot.run:04}"

    def recording(self, case: Case) -> Path:
        """A run shows little of the settings that it did not take, so fixed knobs have one of their own."""
        return self.path / "recordings" / file_name(f"{case.app} {case.knobs}" if case.knobs else case.app)

    def bench_log(self, node: str) -> Path:
        return self.path / "bench" / f"{escape_name(node)[-200:]}.csv"

    def bench_samples(self, node: str) -> Iterator[Sample]:
        """In Unix time."""
        with self.bench_log(node).open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                times_s = float(row["start_unix_s"]), float(row["end_unix_s"])
                yield Sample(*times_s, number(row["energy_j"]), row["flags"])

    def finished(self, schedule: Iterable[Slot]) -> dict[Slot, Recorded]:
        return {slot: Recorded(self.run(slot)) for slot in schedule if self.run(slot).exists()}

    def checks(self) -> list[Path]:
        return [found.parent for found in self.path.glob("checks/*/run.json")]

    def has_begun(self) -> bool:
        return any(self.path.glob("runs/*")) or any(self.path.glob("unfinished/*"))

    def forget_checks(self) -> None:
        for name in ("checks", "recordings"):
            shutil.rmtree(self.path / name, ignore_errors=True)

    def new_check(self) -> Path:
        return _new_folder(self.path / "checks", "")

    def new_attempt(self, slot: Slot) -> Path:
        """Never an old one: a killed trial's run may still be writing there."""
        return _new_folder(self.path / "unfinished", f"{slot.run:04}-")

    def abandoned(self, slot: Slot) -> int:
        return len(list(self.path.glob(f"unfinished/{slot.run:04}-*")))

    def keep(self, slot: Slot, attempt: Path) -> None:
        """On the disk first, so that a flat battery cannot leave a finished run with empty records."""
        for path in filter(Path.is_file, attempt.iterdir()):
            with _opened(path) as descriptor:
                os.fsync(descriptor)
        self.run(slot).parent.mkdir(exist_ok=True)
        attempt.rename(self.run(slot))
        with contextlib.suppress(OSError):
            attempt.parent.rmdir()

    def check_space(self) -> None:
        if (free_bytes := shutil.disk_usage(self.path).free) < LEAST_FREE_BYTES:
            raise OSError(f"{os.strerror(errno.ENOSPC)}: {self.path} has {free_bytes // 1024} KiB; free some")


def _new_folder(parent: Path, prefix: str) -> Path:
    paths = (parent / f"{prefix}{number}" for number in itertools.count(1))
    path = next(path for path in paths if not path.exists())
    path.mkdir(parents=True)
    return path


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
