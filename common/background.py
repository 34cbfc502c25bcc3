"""Background tasks that are cancelled when their owner closes."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

# A library may swallow a cancellation. A second one would cut short a task that is only clearing up, so it
# comes later than any of ours takes.
CANCEL_AGAIN_S = 10.0

log = logging.getLogger(__name__)


class Background:
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()
        self._closed = False

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, work: Coroutine[Any, Any, Any], awaited: bool = False) -> "asyncio.Task[Any]":
        """The error of a task that is `awaited` is the caller's to report. Once closed, nothing runs."""
        task = asyncio.create_task(work)
        if self._closed:
            task.cancel()
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard if awaited else self._finished)
        return task

    async def close(self) -> None:
        self._closed = True
        while tasks := self._tasks - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait([asyncio.gather(*tasks, return_exceptions=True)], timeout=CANCEL_AGAIN_S)

    def _finished(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("internal error; please report it", exc_info=error)
