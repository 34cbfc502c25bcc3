"""Keeps a live source fresh, however slowly it is read.

V4L2 hands over the oldest of its four buffers, and FFmpeg all that has reached its socket, in order. Neither
can skip ahead, so a thread takes each picture as it comes.
"""

import threading
from collections.abc import Generator
from contextlib import closing
from typing import Any

# A thread that returns from OpenCV while Python exits aborts the process. One that has stalled for this
# long is unlikely to, and releases its camera when it does return.
_WAIT_FOR_THREAD_S = 2.0


class Newest:
    """Reads `pictures` until `closed` is set, which must also end their pauses."""

    def __init__(self, first: Any, pictures: Generator[Any, None, None], closed: threading.Event) -> None:
        self._picture, self._unread, self._closed = first, 1, closed
        self._ending: BaseException | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._drain, args=[pictures], name="camera", daemon=True)
        self._thread.start()

    def take(self) -> tuple[Any, int]:
        """The newest picture, and how many it replaced. It waits rather than give one twice."""
        with self._changed:
            self._changed.wait_for(lambda: self._unread or self._ending)
            if self._closed.is_set():
                raise StopIteration
            if self._ending and not self._unread:
                raise self._ending
            replaced, self._unread = self._unread - 1, 0
            return self._picture, replaced

    def close(self) -> None:
        self._closed.set()
        if threading.current_thread() is not self._thread:  # The garbage collector runs in any thread.
            self._thread.join(_WAIT_FOR_THREAD_S)

    def _drain(self, pictures: Generator[Any, None, None]) -> None:
        ending: BaseException = StopIteration()
        try:
            with closing(pictures):
                for picture in pictures:
                    if self._closed.is_set():
                        break
                    with self._changed:
                        self._picture, self._unread = picture, self._unread + 1
                        self._changed.notify()
        except BaseException as error:
            ending = error
        with self._changed:
            self._ending = ending
            self._changed.notify_all()
