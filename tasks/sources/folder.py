"""A folder of pictures. Each frame is a file's bytes, which cost far less to send than its pixels."""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from ecomobifog.common.addresses import is_address, without_passwords

from ..errors import AppError
from .omissions import OmissionReporter

_SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
_SIGNATURES = (b"\xff\xd8\xff", b"\x89PNG", b"BM", b"II*\0", b"MM\0*", b"RIFF", b"P2", b"P3", b"P5", b"P6")


def pictures(folder: str | os.PathLike[str]) -> Iterator[bytes]:
    """Each picture file's bytes as stored, in natural order: 2.jpg comes before 10.jpg.

    Hidden files, other files and subfolders are skipped, and reported. Needs no OpenCV.
    """
    if is_address(folder):
        raise AppError(f"pictures() reads a folder; for {without_passwords(str(folder))}, use video()")
    path, report = Path(folder).expanduser(), OmissionReporter()
    try:
        files = [file for file in sorted(path.iterdir(), key=_natural_order) if _is_picture(file, report)]
    except OSError as error:
        raise AppError(f"cannot read the folder of pictures {path}: {error.strerror}") from None
    if not files:
        raise AppError(f"{path} holds no pictures; name a folder with readable {' '.join(_SUFFIXES)} files")
    return (data for file in files if (data := _read(file, report)) is not None)


def _is_picture(file: Path, report: OmissionReporter) -> bool:
    # macOS leaves a hidden "._name.jpg", which is no picture, beside each file on a memory card.
    named_so = file.suffix.lower() in _SUFFIXES and not file.name.startswith(".")
    if not named_so or (file.exists() and not file.is_file()):
        report("other_file", f"{file} is hidden, a folder or not named like a picture; skipped")
        return False
    head = _read(file, report, 4)
    if head is not None and not head.startswith(_SIGNATURES):
        report("not_a_picture", f"{file} is named like a picture but is none; skipped")
        return False
    return head is not None


def _natural_order(file: Path) -> tuple[list[int | str], str]:
    # Without accents, so that the order is the same however the file system composes them.
    letters = unicodedata.normalize("NFD", file.stem.casefold())
    parts = re.split(r"(\d+)", "".join(letter for letter in letters if not unicodedata.combining(letter)))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], file.name


def _read(file: Path, report: OmissionReporter, most_bytes: int = -1) -> bytes | None:
    try:
        with file.open("rb") as stream:
            return stream.read(most_bytes)
    except OSError as error:
        report("unreadable_file", f"cannot read {file}: {error.strerror}; skipped")
        return None
