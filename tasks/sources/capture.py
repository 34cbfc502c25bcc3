"""Videos, cameras and network streams, through OpenCV or picamera2. Each frame is a JPEG."""

import logging
import math
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, Self

from ecomobifog.common.addresses import is_address, without_passwords

from ..errors import AppError
from .container import edited_duration_s, is_cut_short
from .newest import Newest
from .omissions import OmissionReporter
from .picamera import PiCapture
from .vision import require_opencv

TIMEOUT_S, RECONNECT_S = 10.0, 300.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 10.0
_JPEG_QUALITY = 85
# OpenCV fails alike at a bad frame and at the end, so only many failures in a row mean the end: more
# of them while a file's header lists further frames. FFmpeg may print a line for each.
_FAILURES_AT_END, _MOST_BAD_IN_A_ROW = 25, 250
_INDEXED_SUFFIXES = (".mp4", ".m4v", ".mov")
# These list their frames. For the others OpenCV multiplies a rate by a duration, which may be the sound's.
_COUNTED_SUFFIXES, _DURATION_SLACK_S = (".avi", *_INDEXED_SUFFIXES), 0.5

log = logging.getLogger(__name__)


def video(
    path: str | os.PathLike[str], *, timeout_s: float = TIMEOUT_S, reconnect_s: float = RECONNECT_S
) -> Iterator[bytes]:
    """Each frame of a video file, or of an HTTP or RTSP address. A file ends; a stream is as for `camera`."""
    if is_address(path):
        return _remote(str(path), timeout_s, reconnect_s)
    file = Path(path).expanduser()
    if not file.is_file():
        raise AppError(f"there is no video file {file}")
    failure = f"cannot read {file} as a video; convert it to MP4 or AVI"
    # Absolute, or FFmpeg takes a name such as "12:30.mp4" for an address.
    return Capture(_Decoder(str(file.absolute()), str(file), failure, False, math.inf, 0))


def camera(
    index: int | str = 0, *, timeout_s: float = TIMEOUT_S, reconnect_s: float = RECONNECT_S
) -> Iterator[bytes]:
    """A camera's newest picture, by its index or address. `return` it, so the runtime sees that it is live.

    A camera that stops is opened again and again for `reconnect_s`, and then is an error. An address that
    is silent for `timeout_s` has stopped.
    """
    if is_address(index):
        return _remote(str(index), timeout_s, reconnect_s)
    if not isinstance(index, int) or index < 0:
        given = without_passwords(repr(index))
        raise AppError(f"a camera's index is a whole number from 0, or an RTSP or HTTP address, not {given}")
    _check_times(timeout_s, reconnect_s)
    fix = f"check that /dev/video{index} exists, is free, and that you are in the group `video`"
    if sys.platform != "linux":
        fix = "check that it is connected and free, and that this program may use it"
    name = f"camera {index}"
    return Capture(_Decoder(index, name, f"{name} gives no picture; {fix}", True, timeout_s, reconnect_s))


def pi_camera(
    index: int = 0,
    *,
    size_px: tuple[int, int] = (640, 480),
    fps: float = 30,
    timeout_s: float = TIMEOUT_S,
    reconnect_s: float = RECONNECT_S,
) -> Iterator[bytes]:
    """The frames of a Raspberry Pi's camera module, through picamera2. In all else it is like `camera`."""
    if not isinstance(index, int) or index < 0:
        raise AppError(f"a Pi camera's index is a whole number from 0, not {index!r}")
    pair = isinstance(size_px, tuple | list) and len(size_px) == 2
    if not pair or not all(isinstance(side, int) and side > 0 for side in size_px):
        raise AppError(f"a Pi camera's size_px is its width and height, like (640, 480), not {size_px!r}")
    if not isinstance(fps, int | float) or not 0 < fps < math.inf:
        raise AppError(f"a Pi camera's fps must be a number above 0, not {fps!r}")
    _check_times(timeout_s, reconnect_s)
    name = f"Pi camera {index}"
    fix = "check that `rpicam-hello --list-cameras` lists it, that it is free, and that you are in `video`"
    opener = partial(PiCapture, index, (size_px[0], size_px[1]), fps, timeout_s)
    return Capture(_Decoder(opener, name, f"{name} gives no picture; {fix}", True, timeout_s, reconnect_s))


def _check_times(timeout_s: object, reconnect_s: object) -> None:
    if not isinstance(timeout_s, int | float) or not 0.001 <= timeout_s <= 86400:
        raise AppError(f"a source's timeout_s must be a number from 0.001 to 86400, not {timeout_s!r}")
    if not isinstance(reconnect_s, int | float) or not reconnect_s >= 0:
        raise AppError(f"a source's reconnect_s must be a number, 0 or more, not {reconnect_s!r}")


def _remote(address: str, timeout_s: float, reconnect_s: float) -> Iterator[bytes]:
    from .web import download, get

    _check_times(timeout_s, reconnect_s)
    scheme, rest = address.split("://", 1)
    scheme, name = scheme.lower(), without_passwords(address)
    address = f"{scheme}://{rest}"
    live: bool | None = True
    if scheme == "picamera":
        if not rest.isdecimal():
            raise AppError(f"cannot read {name}; give the camera's index, as in picamera://0")
        return pi_camera(int(rest), timeout_s=timeout_s, reconnect_s=reconnect_s)
    if scheme in ("rtsp", "rtsps"):
        fix = "check the address, the user name and password, and that the camera is up"
    elif scheme in ("http", "https"):
        fix = "check that it is a video or an MJPEG stream"
        with get(address, timeout_s) as response:
            kind = response.headers.get_content_type()
            if not kind.startswith("multipart/"):
                # An HLS playlist has a length even if its stream has none.
                live = None if response.length is None or "mpegurl" in kind else False
            seekable = response.headers["Accept-Ranges"] == "bytes"
        # Their index often comes last, which a reader that cannot seek reaches too late.
        if live is False and not seekable and _suffix(name) in _INDEXED_SUFFIXES:
            with download(address, timeout_s) as file:  # The capture keeps it open once it is deleted.
                failure = f"cannot read {name} as a video"
                return Capture(_Decoder(file.name, name, failure, False, math.inf, 0))
    else:
        schemes = "picamera://, rtsp://, rtsps://, http:// or https://"
        raise AppError(f"cannot read {name}; an address starts with {schemes}")
    return Capture(_Decoder(address, name, f"{name} gives no picture; {fix}", live, timeout_s, reconnect_s))


def _suffix(name: str) -> str:
    return PurePosixPath(name.partition("?")[0]).suffix.lower()


class Capture:
    """A file's frames, or a live source's newest. It reads one at once, so that a bad input fails early."""

    def __init__(self, decoder: "_Decoder") -> None:
        self.live, self._decoder = decoder.live, decoder
        self._pictures = decoder.pictures()
        self._first = next(self._pictures)
        if self.live:
            self._newest = Newest(self._first, self._pictures, decoder.closed)
        # Also if the app lets go of it, or exits, without closing it.
        self.close = weakref.finalize(self, self._newest.close) if self.live else self._close_file

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        import cv2

        if self.live:
            picture, replaced = self._newest.take()
            example = f"{self._decoder.name} gave a newer picture before the last was read; skipped"
            self._decoder.report("replaced_picture", example, replaced)
        else:
            picture, self._first = next(self._pictures) if self._first is None else self._first, None
        return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tobytes()

    def _close_file(self) -> None:
        self._first = None
        self._pictures.close()


class _Decoder:
    """With `live=None`, it is live unless it says how many frames it has."""

    def __init__(
        self,
        origin: str | int | Callable[[], PiCapture],
        name: str,
        failure: str,
        live: bool | None,
        timeout_s: float,
        reconnect_s: float,
    ) -> None:
        require_opencv("a video" if isinstance(origin, str) else "a camera")
        import cv2

        self._origin, self.name, self._failure = origin, name, failure
        self._timeout_s, self._reconnect_s = timeout_s, reconnect_s
        self.report = OmissionReporter()
        self._good = self._bad = 0
        self._position_s = 0.0
        self._timed_out, self._may_be_live = False, live is not False
        self.closed = threading.Event()
        self._capture = self._open()
        self._listed = round(self._capture.get(cv2.CAP_PROP_FRAME_COUNT))
        self.live = self._listed <= 0 if live is None else live
        self._file = origin if isinstance(origin, str) and not is_address(origin) else None
        self._whole, self._edited_s = False, math.inf
        if self._file:  # Now, since a downloaded file is soon deleted.
            with suppress(OSError), open(self._file, "rb") as file:
                self._whole, self._edited_s = not is_cut_short(file), edited_duration_s(file)

    def _open(self) -> Any:
        import cv2

        if callable(self._origin):
            return self._origin()
        if not is_address(self._origin):
            return cv2.VideoCapture(self._origin)
        timeout_ms = round(self._timeout_s * 1000)
        limits = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, timeout_ms, cv2.CAP_PROP_READ_TIMEOUT_MSEC, timeout_ms]
        # Each decoding thread but the first holds a picture back.
        if self._may_be_live and "OPENCV_FFMPEG_THREADS" not in os.environ:
            limits += [cv2.CAP_PROP_N_THREADS, 1]
        # FFmpeg alone: the back ends that OpenCV would try next print the address, password and all.
        return cv2.VideoCapture(str(self._origin), cv2.CAP_FFMPEG, limits)

    def pictures(self) -> Generator[Any, None, None]:
        try:
            picture = self._next_good()
            if picture is None:
                raise AppError(self._why())
            while picture is not None:
                yield picture
                picture = self._next_good()
                if picture is None and self.live and not self.closed.is_set():
                    picture = self._reconnect()
            self._check_whole()
        finally:
            self._capture.release()

    def _next_good(self) -> Any:
        """None at the end of the file or the connection."""
        import cv2

        began_s = time.monotonic()
        due = 0 if self.live else self._listed - self._good - self._bad
        for failures in range(min(max(due, _FAILURES_AT_END), _MOST_BAD_IN_A_ROW)):
            read, picture = self._capture.read()
            self._timed_out = time.monotonic() - began_s >= self._timeout_s
            # At a timeout FFmpeg hands over the part of a frame that it has.
            if self._timed_out and (not read or is_address(self._origin)):
                break
            if read:
                if failures:
                    where = f"frame {self._good + self._bad} of {self.name}"
                    self.report("bad_frame", f"{where} cannot be decoded; skipped", failures)
                self._good, self._bad = self._good + 1, self._bad + failures
                self._position_s = max(self._position_s, self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000)
                return picture
        return None

    def _reconnect(self) -> Any:
        self.report("reconnection", f"{self.name} stopped after {self._good} frames; reconnecting")
        lost_s, pause_s = time.monotonic(), _FIRST_PAUSE_S
        while (left_s := lost_s + self._reconnect_s - time.monotonic()) > 0:
            self._capture.release()
            if self.closed.wait(min(pause_s, left_s)):
                break
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
            self._capture = self._open()
            if (picture := self._next_good()) is not None:
                log.info("%s is back after %.1f s", self.name, time.monotonic() - lost_s)
                return picture
        raise AppError(f"after {self._reconnect_s:g} s of reconnecting, {self._why()}")

    def _why(self) -> str:
        """OpenCV gives no reason for a failure, but picamera2 does."""
        trouble = getattr(self._capture, "trouble", "")
        return f"{self._failure} (picamera2: {trouble})" if trouble else self._failure

    def _check_whole(self) -> None:
        """Compare what a file gave with what its header lists."""
        import cv2

        if self._timed_out:
            self.report("truncated_file", f"{self.name} stalled after {self._good} frames")
            raise AppError(
                f"{self.name} sent nothing for {self._timeout_s:g} s; check the server and the link"
            )
        listed, fps = self._listed, self._capture.get(cv2.CAP_PROP_FPS)
        if listed <= self._good + self._bad or not fps > 0:
            return
        counted = _suffix(self.name) in _COUNTED_SUFFIXES
        gave = f"{self.name} gave {self._good} of the {listed} frames that its header lists"
        short_s = min((listed - 1) / fps, self._edited_s) - self._position_s
        if self._whole:
            if not counted or self._edited_s < (listed - 0.5) / fps:
                return
            if _suffix(self.name) == ".avi":  # Its header also counts the empty frames of a variable rate.
                listed = self._count_stored()
        elif self._file or short_s > (0.5 / fps if counted else _DURATION_SLACK_S):
            doubt = "" if self._file else "; the transfer broke off, unless the header overstates the video"
            self.report("truncated_file", f"{gave}, and ends {max(short_s, 0):.1f} s early{doubt}")
            return
        if counted and (missing := listed - self._good - self._bad) > 0:
            self.report("bad_frame", gave, missing)  # The decoder dropped them without a failure.

    def _count_stored(self) -> int:
        import cv2

        undecoded, count = cv2.VideoCapture(str(self._file), cv2.CAP_FFMPEG, [cv2.CAP_PROP_FORMAT, -1]), 0
        while undecoded.grab():
            count += 1
        return count
