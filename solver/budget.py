"""The budget of time. A search stops between its steps, and a step that runs on too long is abandoned."""

import gc
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

GRACE_S = 0.005  # for the step in hand when the budget ends, since on a small problem it may be the only one
_SHORT_S = 1.0
_FEW = 200

_Item = TypeVar("_Item")


class OutOfTimeError(Exception):
    """Never leaves the solver."""


@contextmanager
def no_pauses(budget_s: float) -> Iterator[None]:
    """Put off garbage collection during a short solve, since a full one takes tens of milliseconds."""
    put_off = budget_s <= _SHORT_S and gc.isenabled()
    if put_off:
        gc.disable()
    try:
        yield
    finally:
        if put_off:
            gc.enable()


def check_time(halt: float) -> None:
    if time.perf_counter() > halt:
        raise OutOfTimeError


def quick_steps(items: Collection[_Item], halt: float) -> Iterable[_Item]:
    """As `in_time`, for steps so quick that a few are not worth a look at the clock."""
    return in_time(items, halt) if len(items) > _FEW else items


def in_time(items: Iterable[_Item], halt: float) -> Iterator[_Item]:
    """The items, for as long as `time.perf_counter()` is before `halt`."""
    for item in items:
        if time.perf_counter() > halt:
            raise OutOfTimeError
        yield item
