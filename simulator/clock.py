"""Virtual time."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any

START_S = 1000.0


class Clock:
    def __init__(self) -> None:
        self.now_s = START_S
        self._due: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def after(self, delay_s: float, call: Callable[..., object], *arguments: Any) -> None:
        heapq.heappush(self._due, (self.now_s + delay_s, next(self._order), call, arguments))

    def run_until(self, finished: Callable[[], object]) -> None:
        while not finished():
            self.now_s, _, call, arguments = heapq.heappop(self._due)
            call(*arguments)
