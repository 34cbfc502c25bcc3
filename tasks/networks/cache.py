"""Keeps cut models in the state folder, so that loading an app reads two small files and no model.

Pieces are stored under a hash of the model's contents and the options. An index for each path remembers
that hash for as long as the model's files are untouched. A list of each model's data files lets the
hash be worked out without onnx, so a copy of a model is not cut again, and a phone can be given its pieces.
"""

import contextlib
import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ecomobifog.common import spawn
from ecomobifog.common.paths import state_dir, write_whole

from ..errors import AppError
from .manifest import VERSION, CutIndex
from .runtime import require

# Raise it when the pieces or the choice of cuts change, so that models are cut again. It is in no
# fingerprint, so releases still mix on a model that they cut alike.
_CUTTER = 2
_LISTING = ".files"


@dataclass(frozen=True)
class CutModel:
    folder: Path
    manifest: CutIndex

    @property
    def digest(self) -> str:
        """Covers the cuts too, so nodes that cut differently would refuse each other."""
        cuts = [piece.hands_on for piece in self.manifest.pieces]
        return _hash([self.folder.stem, cuts])


def cut_model(model: Path, pieces: int, shapes: dict[str, list[int]]) -> CutModel:
    """From the cache, which is filled first if need be."""
    if not os.path.isfile(model):
        raise AppError(f"there is no file {model}; a relative path starts at the app's file")
    root, options = state_dir().absolute() / "networks", [VERSION, _CUTTER, pieces, shapes]
    index = root / f"{_hash([str(model), options])}.json"
    if found := _look_up(index):
        return found
    try:
        root.mkdir(parents=True, exist_ok=True)
        with _locked(root / "lock"):
            if found := _look_up(index):  # Another process cut it while we waited.
                return found
            return _fill(index, model, pieces, shapes)
    except OSError as error:
        raise AppError(
            f"cannot keep the pieces of {model} in {root}: {error}; free some space, "
            "or set ECOMOBIFOG_STATE to another folder"
        ) from None


def _look_up(index: Path) -> CutModel | None:
    try:
        entry = json.loads(index.read_bytes())
        if any(_stamp(Path(file)) != stamp for file, stamp in entry["stamps"].items()):
            return None
        folder = index.with_name(entry["folder"])
    except (OSError, ValueError, TypeError, KeyError):
        return None
    manifest = CutIndex.read(folder)
    return CutModel(folder, manifest) if manifest else None


def _fill(index: Path, model: Path, pieces: int, shapes: dict[str, list[int]]) -> CutModel:
    stamps, model_hash = {str(model): _stamp(model)}, _file_hash(model)
    listing = index.with_name(f"{model_hash[:32]}{_LISTING}")

    def folder_for(data_files: list[str]) -> Path:
        files = [model.parent / name for name in data_files]
        stamps.update({str(file): _stamp(file) for file in files})
        contents = [model_hash, *map(_file_hash, files)]
        return index.with_name(f"{_hash([VERSION, pieces, shapes, contents])}.{_CUTTER}")

    folder = None
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        folder = folder_for(json.loads(listing.read_bytes())["data_files"])
    if folder is None or CutIndex.read(folder) is None:
        with _scratch(index.parent) as scratch:
            data_files = _run_cutter(model, scratch, pieces, shapes)
            folder = folder_for(data_files)
            if _stamp(model) != stamps[str(model)]:
                raise AppError(f"{model} changed while it was being cut; run again once it is written")
            if CutIndex.read(folder) is None:
                for file in scratch.iterdir():
                    with file.open("rb+") as stream:
                        os.fsync(stream.fileno())
                shutil.rmtree(folder, ignore_errors=True)
                scratch.rename(folder)
        write_whole(listing, json.dumps({"version": VERSION, "data_files": data_files}))
    write_whole(index, json.dumps({"version": VERSION, "stamps": stamps, "folder": folder.name}))
    if (found := _look_up(index)) is None:
        raise AppError(f"{model} changed while it was being cut; run again once it is written")
    return found


def portable_files(state: Path) -> list[Path]:
    """The part of a state folder's cache that names no path of this host."""
    return sorted([*state.glob(f"networks/*{_LISTING}"), *state.glob(f"networks/*.{_CUTTER}/*")])


@contextlib.contextmanager
def _scratch(root: Path) -> Iterator[Path]:
    # Whoever holds the lock owns these, so any that are there were left by a process that died.
    for left in root.glob(".partial-*/"):
        shutil.rmtree(left, ignore_errors=True)
    (scratch := root / f".partial-{os.getpid()}").mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _run_cutter(model: Path, folder: Path, pieces: int, shapes: dict[str, list[int]]) -> list[str]:
    """In a process of its own, which takes the whole model's memory with it. Returns the data files."""
    require("onnx")
    require("onnxruntime")
    request = json.dumps({"model": str(model), "folder": str(folder), "pieces": pieces, "shapes": shapes})
    command = spawn.python_module(f"{__package__}.cutter")
    done = spawn.run(command, stdin=request)
    if done.status:
        cause = done.stderr.strip()[-2000:] or "it may have run out of memory"
        raise AppError(f"the process that cuts {model} ended with status {done.status}: {cause}")
    answer = json.loads(done.stdout.splitlines()[-1])
    if "error" in answer:
        raise AppError(f"{model} {answer['error']}")
    return list(answer["data_files"])


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("a") as file:
        if sys.platform != "win32":  # There, apps run in one process only.
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _stamp(file: Path) -> list[int]:
    status = file.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def _file_hash(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
