"""What a video file's own structure says of its length.

OpenCV's frame count is no guide: it includes frames that an edit list hides and an AVI's empty ones, and in
other formats it is a rate times a duration, which may be the sound's.
"""

import math
import os
from collections.abc import Callable, Iterator
from typing import BinaryIO

# Gives an element's size from its first bytes, or 0 if they are padding or leave the size open.
Sizer = Callable[[bytes], int]
_HEAD_BYTES = 24


def is_cut_short(file: BinaryIO) -> bool:
    """Whether the file ends inside an element. MPEG streams and Ogg state no length, and so never are."""
    head, end = _read(file, 0, _HEAD_BYTES), file.seek(0, os.SEEK_END)
    size_of = next((sizer for magic, sizer in _SIZERS.items() if head.startswith(magic)), None)
    if size_of is None and not _is_mp4(head):
        return False
    return any(stop > end for _, stop in _elements(file, size_of or _box_bytes, 0, end))


def edited_duration_s(file: BinaryIO) -> float:
    """How long an MP4 or MOV file shows its video track, after its edit list. Infinite if it does not say."""
    whole = (-8, file.seek(0, os.SEEK_END))  # as if it were a box, with a head of 8 bytes
    for movie in _boxes(file, b"moov", whole):
        scales = [_times(file, header, 0)[0] for header in _boxes(file, b"mvhd", movie)]
        for track in _boxes(file, b"trak", movie):
            for header in _boxes(file, b"tkhd", track):
                has_picture = any(_read(file, header[1] - 8, 8))  # It ends with a width and a height.
                if has_picture and any(scales) and (ticks := _times(file, header, 4)[1]):
                    return ticks / max(scales)
    return math.inf


def _times(file: BinaryIO, header: tuple[int, int], gap_bytes: int) -> tuple[int, int]:
    """The two fields after a header's version and dates: a time scale or a track's id, and a duration."""
    data = _read(file, header[0] + 8, 36)
    width = 8 if data.startswith(b"\1") else 4
    fields = data[4 + 2 * width :]
    return int.from_bytes(fields[:4]), int.from_bytes(fields[4 + gap_bytes :][:width])


def _boxes(file: BinaryIO, kind: bytes, parent: tuple[int, int]) -> list[tuple[int, int]]:
    children = _elements(file, _box_bytes, parent[0] + 8, parent[1])
    return [(start, stop) for start, stop in children if _read(file, start + 4, 4) == kind]


def _elements(file: BinaryIO, size_of: Sizer, start: int, end: int) -> Iterator[tuple[int, int]]:
    while start < end and (size_bytes := size_of(_read(file, start, _HEAD_BYTES))):
        yield start, start + size_bytes
        start += size_bytes


def _read(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)


def _is_mp4(head: bytes) -> bool:
    return head[4:8] in (b"ftyp", b"moov", b"mdat", b"free", b"wide")


def _box_bytes(head: bytes) -> int:
    size_bytes = int.from_bytes(head[:4]) if head[4:8].isalnum() else 0
    return int.from_bytes(head[8:16]) if size_bytes == 1 else size_bytes


def _riff_bytes(head: bytes) -> int:
    return 8 + int.from_bytes(head[4:8], "little") if head.startswith(b"RIFF") else 0


def _ebml_bytes(head: bytes) -> int:
    """Matroska's two top elements have ids of 4 bytes. A size's leading zeros give its own width."""
    if len(head) < 12 or head[:4] not in (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"):
        return 0
    width = 9 - head[4].bit_length()
    unknown = (1 << 7 * width) - 1
    size_bytes = int.from_bytes(head[4 : 4 + width]) & unknown
    return 0 if size_bytes == unknown else 4 + width + size_bytes


def _flv_bytes(head: bytes) -> int:
    """The header, or a tag of sound, video or script, with the length that follows each."""
    if head.startswith(b"FLV"):
        return int.from_bytes(head[5:9]) + 4
    return 11 + int.from_bytes(head[1:4]) + 4 if head[0] in (8, 9, 18) else 0


_SIZERS: dict[bytes, Sizer] = {b"RIFF": _riff_bytes, b"\x1a\x45\xdf\xa3": _ebml_bytes, b"FLV": _flv_bytes}
