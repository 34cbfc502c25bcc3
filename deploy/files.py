"""Choose the files that may be deployed, and write files out so that only their owner can read them."""

import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ecomobifog.common.config import read_bytes
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import write_whole

# Contents or the file to copy, by relative path.
Files = dict[str, bytes | Path]

SECRET_SUFFIXES = (".key", ".password", ".passwd")
# The files that mark a folder as a virtual environment, a run's results, a bundle or credentials.
_SIGNS = (
    {"pyvenv.cfg"},
    {"frames.csv", "run.json"},
    {"frames.csv", "events.jsonl"},
    {"node.env", "install.sh"},
    {"ca.key"},
)
_KEY_SIGN, _KEY_HEAD_BYTES = b"PRIVATE KEY-----\n", 2**14


def shareable(folder: Path, never: Collection[Path] = ()) -> dict[str, Path]:
    """Links are followed, but not into `never`."""
    excluded = {path.resolve() for path in never}

    def walk(here: Path, above: frozenset[Path]) -> Iterator[Path]:
        for path in sorted(here.iterdir()):
            real = Path(os.path.realpath(path))
            # `folder` itself may be in an excluded one, as an app does in a folder that is also the input.
            inside = {real, *real.parents} - above
            if path.name.startswith(".") or path.name == "__pycache__" or inside & excluded or real in above:
                continue
            if real.is_dir() and not any(map(set(os.listdir(real)).issuperset, _SIGNS)):
                yield from walk(path, above | {real})
            elif real.is_file() and not _is_secret(real):
                yield path

    top = folder.resolve()
    return {str(path.relative_to(folder)): path for path in walk(folder, frozenset((top, *top.parents)))}


def _is_secret(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix in SECRET_SUFFIXES or _KEY_SIGN in file.read(_KEY_HEAD_BYTES).replace(b"\r", b"")


def check_size(files: Mapping[str, Path], folder: Path, most_bytes: int, fix: str) -> None:
    sizes = {name: path.stat().st_size for name, path in files.items()}
    if (total := sum(sizes.values())) > most_bytes:
        raise InputError(
            f"{folder} holds {total / 1e6:.0f} MB, over the {most_bytes / 1e6:.0f} MB that a bundle takes "
            f"(the largest file is {max(sizes, key=sizes.__getitem__)}); {fix}"
        )


def make_private_folder(folder: Path) -> None:
    """A new one is also hidden from git."""
    if not folder.exists():
        folder.mkdir(0o700, parents=True)
        (folder / ".gitignore").write_text("*\n")


def write_files(folder: Path, files: Mapping[str, bytes | Path]) -> None:
    """Readable only by the owner. The install script opens up what the services must read."""
    for name, source in files.items():
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        target.touch(0o700 if isinstance(source, Path) and source.stat().st_mode & 0o100 else 0o600)
        if isinstance(source, Path):
            shutil.copyfile(source, target)
        else:
            target.write_bytes(source)


@dataclass
class Changes:
    """To the credentials folder, deferred until all are known to be possible."""

    folder: Path
    # None removes a file. They are applied in this order.
    files: dict[Path, bytes | None] = field(default_factory=dict)
    done: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def read(self, path: Path) -> bytes | None:
        """The file as it will be."""
        if path in self.files:
            return self.files[path]
        return read_bytes(path) if path.exists() else None

    def apply(self) -> None:
        if self.files:
            make_private_folder(self.folder)
        for path, content in self.files.items():
            if content is None:
                path.unlink(missing_ok=True)
            else:
                write_whole(path, content.decode(), 0o600)
        for pattern in ("*.key", "*.password"):  # the user's own, too
            for path in self.folder.glob(pattern):
                if path.stat().st_mode & 0o077:
                    path.chmod(0o600)
