"""A worker's `@app.state` objects. Each sees a frame at most once, and in order. No I/O."""

import os
from collections.abc import Callable
from typing import Any

# More than can be in flight.
MOST_FRAMES = 32


class GroupState:
    """The states of one group of tasks, since their first frame."""

    def __init__(self, epoch: int, first_frame: int) -> None:
        self.epoch = epoch
        # If that frame is tried again after the worker has died, the next state starts with it too.
        self.born = (first_frame, int.from_bytes(os.urandom(4), "big"))
        self._objects: dict[str, Any] = {}
        self._answers: dict[int, dict[str, bytes | BaseException]] = {}
        self._newest: dict[str, int] = {}
        self._oldest = -1  # The frames before it are over, though an attempt that was given up may still run.

    def is_past(self, task: str, frame: int) -> bool:
        seen = frame <= self._newest.get(task, -1)
        return frame < self._oldest or (seen and task not in self._answers.get(frame, ()))

    def call(self, task: str, frame: int, oldest: bool, call: Callable[[dict[str, Any]], bytes]) -> bytes:
        """A frame that is tried again gets the same answer. None before the `oldest` will be tried again."""
        answers, self._oldest = self._answers.setdefault(frame, {}), frame if oldest else self._oldest
        for number in (
            [n for n in self._answers if n < frame] if oldest else sorted(self._answers)[:-MOST_FRAMES]
        ):
            del self._answers[number]
        if task not in answers:
            self._newest[task] = frame
            try:
                answers[task] = call(self._objects)
            except BaseException as error:
                answers[task] = error
        if isinstance(answer := answers[task], BaseException):
            raise answer
        return answer


class States:
    def __init__(self) -> None:
        self._groups: dict[str, GroupState] = {}

    def of(self, group: str, epoch: int, task: str, frame: int) -> GroupState:
        """The mobile raises a group's `epoch` when it moves, so that a state that was left is not resumed."""
        state = self._groups.get(group)
        if state is None or epoch > state.epoch:
            state = self._groups[group] = GroupState(epoch, frame)
        # The state that should have seen such a frame is lost, and its successor has gone on.
        return GroupState(epoch, frame) if epoch < state.epoch or state.is_past(task, frame) else state
