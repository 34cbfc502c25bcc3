"""What loading an app needs to know of a cut model, without opening it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

# Raise it with any change to this file's fields or to how values cross a cut. It is part of each fingerprint.
VERSION = 1
_NAME = "manifest.json"


@dataclass(frozen=True)
class Piece:
    takes: list[str]
    gives: list[str]
    hands_on: list[str]  # all that later pieces or the model's outputs need, also from earlier pieces
    unsigned_on_x86: list[str]  # of what it takes and gives. They cross the cuts as int8


@dataclass(frozen=True)
class CutIndex:
    inputs: dict[str, str]  # NumPy's name for the type of each
    outputs: list[str]
    pieces: list[Piece]
    file_bytes: dict[str, int]
    version: int = VERSION

    def write(self, folder: Path) -> None:
        (folder / _NAME).write_text(json.dumps(asdict(self)), encoding="utf-8")

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """None unless all the files are there, and whole."""
        try:
            fields = json.loads((folder / _NAME).read_bytes())
            found = cls(**fields | {"pieces": [Piece(**piece) for piece in fields["pieces"]]})
            whole = all((folder / name).stat().st_size == size for name, size in found.file_bytes.items())
        except (OSError, ValueError, TypeError, KeyError):
            return None
        return found if whole and found.version == VERSION else None


def piece_file(folder: Path, index: int, unsigned: bool = False) -> Path:
    return folder / f"piece-{index + 1}{'-unsigned' * unsigned}.onnx"
