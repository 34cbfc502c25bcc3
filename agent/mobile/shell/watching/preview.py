"""A small picture of the app's latest output, or a line of text. Only `--preview` imports this."""

import io
import reprlib
from collections.abc import Mapping
from typing import Any

from ecomobifog.results.schema.news import MAX_PREVIEW_BYTES, PreviewNews
from ecomobifog.tasks.runner import Runner

LONGEST_PX, QUALITIES = 320, (60, 35, 15)
LONGEST_TEXT = 300
_PICTURES = (b"\xff\xd8\xff", b"\x89PNG")


class Previewer:
    def __init__(self, runner: Runner, task: str) -> None:
        self._runner, self._task = runner, task
        self._latest: tuple[int, bytes] | None = None
        self._made: tuple[PreviewNews, bytes | None] | None = None

    def keep(self, frame: int, results: Mapping[str, bytes]) -> None:
        """A skipped value is empty, and leaves the last one showing."""
        if value := results.get(self._task):
            self._latest = frame, value

    def make(self) -> tuple[PreviewNews, bytes | None] | None:
        """It decodes a picture, so call it off the event loop."""
        if (latest := self._latest) and not (self._made and self._made[0].frame == latest[0]):
            try:
                value = self._runner.read(latest[1])
                jpeg = thumbnail(value)
                text = None if jpeg else as_text(value)
            except ImportError:
                jpeg, text = None, "A picture. To see it, install Pillow on the mobile."
            except Exception as error:  # The app's own types may raise anything, and the stream must go on.
                jpeg, text = None, f"It cannot be shown ({type(error).__name__})."
            self._made = PreviewNews(task=self._task, frame=latest[0], text=text), jpeg
        return self._made


def thumbnail(value: Any) -> bytes | None:
    """Of a JPEG or PNG file's bytes, a PIL image, or an array of bytes in OpenCV's layout."""
    is_file = isinstance(value, bytes | bytearray) and value.startswith(_PICTURES)
    shape = value.shape if str(getattr(value, "dtype", "")) == "uint8" else ()
    is_array = len(shape) >= 2 and shape[2:] in ((), (3,)) and 0 not in shape
    if not (is_file or is_array or type(value).__module__.startswith("PIL.")):
        return None
    from PIL import Image

    if is_array:
        value = Image.fromarray(value[..., ::-1] if shape[2:] else value)
    picture = Image.open(io.BytesIO(value)) if is_file else value
    picture.thumbnail((LONGEST_PX, LONGEST_PX), Image.Resampling.BILINEAR, reducing_gap=1.0)
    picture = picture.convert("RGB")
    picture.info.clear()  # or a file's comment would travel with it
    while True:
        for quality in QUALITIES:
            picture.save(file := io.BytesIO(), "JPEG", quality=quality)
            if file.tell() <= MAX_PREVIEW_BYTES:
                return file.getvalue()
        picture = picture.reduce(2)


def as_text(value: Any) -> str:
    if isinstance(value, bytes | bytearray):
        return f"{len(value)} bytes"
    short = reprlib.Repr()
    short.maxstring = short.maxother = LONGEST_TEXT
    short.maxdict = 8
    text = value if isinstance(value, str) else short.repr(value)
    text = text if len(text) <= LONGEST_TEXT else text[: LONGEST_TEXT - 1] + "…"
    return text.encode(errors="replace").decode()
