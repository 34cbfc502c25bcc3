"""What the sources skip or cannot read.

An app may wrap a source in any iterator, so the runtime cannot ask the source. It sets a context variable
while it reads, and the sources report to that.
"""

import logging
import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

T = TypeVar("T")
OmissionKind = Literal[
    "other_file",
    "not_a_picture",
    "unreadable_file",
    "bad_frame",
    "truncated_file",
    "reconnection",
    "replaced_picture",
]
MAX_EXAMPLE_CHARACTERS = 500

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PassedOver:
    kind: OmissionKind
    count: int  # of files, frames or lost connections, as the kind says
    example: str  # the first, as one printable line


class Omissions:
    """One record for each kind, so that a stream that runs for a year takes no more room."""

    def __init__(self) -> None:
        self._by_kind: dict[OmissionKind, PassedOver] = {}
        self.lock = threading.Lock()  # Each live source reports from a thread of its own.

    def records(self) -> list[PassedOver]:
        """Safe to call while another thread reads the source."""
        return list(self._by_kind.values())

    def during(self, read: Callable[[], T]) -> T:
        """Collect what any source reports while `read` runs."""
        token = _COLLECTING.set(self)
        try:
            return read()
        finally:
            _COLLECTING.reset(token)

    def add(self, kind: OmissionKind, example: str, count: int) -> None:
        if known := self._by_kind.get(kind):
            self._by_kind[kind] = replace(known, count=known.count + count)
            return
        # A file's name may hold control characters, or bytes that are not UTF-8.
        line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in example)
        self._by_kind[kind] = PassedOver(kind, count, line[:MAX_EXAMPLE_CHARACTERS])
        log.warning("%s", self._by_kind[kind].example)


_COLLECTING: ContextVar[Omissions | None] = ContextVar("omissions", default=None)


class OmissionReporter:
    """Made when a source opens. In another thread, it reports to where it last did, or was made."""

    def __init__(self) -> None:
        self._omissions = _COLLECTING.get() or Omissions()

    def __call__(self, kind: OmissionKind, example: str, count: int = 1) -> None:
        self._omissions = omissions = _COLLECTING.get() or self._omissions
        if count:
            with omissions.lock:
                omissions.add(kind, example, count)
