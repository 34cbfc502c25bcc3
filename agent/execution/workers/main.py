"""A worker process: the paper's container. It runs an app's tasks, and can be throttled or crash alone."""

import contextlib
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecomobifog.agent.execution.workers.activity import ActivityWriter
from ecomobifog.agent.execution.workers.messages import (
    AppLoaded,
    AppRefused,
    LoadApp,
    LoadResources,
    ResourcesChanged,
    RunTasks,
    TaskRaised,
    TasksRan,
    TaskTiming,
    UnloadResources,
)
from ecomobifog.agent.execution.workers.states import States
from ecomobifog.agent.process.arena import SMALLEST_SHARED_BYTES, ArenaAccess, Place
from ecomobifog.agent.process.child import serve
from ecomobifog.agent.process.family import ChildrenClock, other_groups
from ecomobifog.agent.process.framing import decode, encode, expect
from ecomobifog.agent.process.memory import release_unused
from ecomobifog.agent.protocol.wire import Blob, Message
from ecomobifog.tasks.errors import AppError, describe
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner
from ecomobifog.tasks.skip import SKIPPED

# No task starts a process in less time. If one did, a later task would be charged for it.
_QUICK_S = 50e-6


class Worker:
    runner: Runner

    def __init__(self, activity: ActivityWriter, arena: ArenaAccess) -> None:
        self._activity, self._arena = activity, arena
        self._priority = 0
        self._load_errors: dict[str, str] = {}
        self._group_of: dict[str, str] = {}
        self._states = States()
        self._children = ChildrenClock()
        self._profiling_states: dict[str, Any] = {}

    def answer(self, request: Message) -> Message:
        try:
            if asked := decode(request, RunTasks):
                return self._run(asked, request.blobs)
            if wanted := decode(request, LoadResources):
                return encode(self._load_resources(wanted.tasks))
            if unwanted := decode(request, UnloadResources):
                return encode(self._unload_except(unwanted.except_for_tasks))
            return encode(self._load(expect(request, LoadApp)))
        finally:
            self._activity.begin("")

    def _load(self, asked: LoadApp) -> AppLoaded | AppRefused:
        if asked.cpus:
            with contextlib.suppress(OSError, AttributeError):
                os.sched_setaffinity(0, asked.cpus)
        try:
            app = load_app(asked.app, Path(asked.app_folder))
            graph = app.graph()
        except AppError as error:
            return AppRefused(str(error))
        self.runner = Runner(app)
        self._group_of = {task: group for group, tasks in graph.state_groups().items() for task in tasks}
        self._priority = os.getpriority(os.PRIO_PROCESS, 0) + asked.nice
        return AppLoaded.of(graph, self.runner.evictable_tasks())

    def _load_resources(self, tasks: Sequence[str]) -> ResourcesChanged:
        errors = self.runner.preload(tasks, self._activity.begin)
        self._load_errors = {task: text for task, text in self._load_errors.items() if task not in tasks}
        self._load_errors |= {task: describe(error) for task, error in errors.items()}
        self._children.lap_s()
        with contextlib.suppress(OSError):  # The whole group, for the threads and processes begun so far.
            os.setpriority(os.PRIO_PGRP, 0, self._priority)
        return ResourcesChanged(other_groups())

    def _unload_except(self, tasks: Sequence[str]) -> ResourcesChanged:
        self.runner.unload_except(tasks)
        release_unused()
        return ResourcesChanged(other_groups())

    def _run(self, asked: RunTasks, blobs: Sequence[Blob]) -> Message:
        values: dict[str, Any] = dict(zip(asked.inputs, blobs, strict=True))
        for name, place in asked.shared.items():
            values[name] = self._arena.view(place)
        timings: list[TaskTiming] = []
        born: dict[str, tuple[int, int]] = {}
        shared: dict[str, int] = {}
        if may_have_children := self._children.used:
            self._children.lap_s()
        for task in asked.tasks:
            if self.runner.is_skipped(task, values):
                values[task] = SKIPPED
                continue
            if task in self._load_errors:
                return encode(TaskRaised(task, self._load_errors[task]))
            self._activity.begin(task)
            start_s, start_cpu_s = time.monotonic(), time.process_time()
            try:
                parts = self._call(task, values, asked, born)
                if task in asked.rooms and (room := self._put(parts, asked.rooms[task])):
                    values[task], shared[task] = room, len(room)
                else:
                    values[task] = b"".join(parts)
                del parts  # They hold the task's own result, whose memory the next task can use.
            except (Exception, SystemExit) as error:
                return encode(TaskRaised(task, describe(error)))
            cpu_s = time.process_time() - start_cpu_s
            if self._children.used or time.monotonic() - start_s > _QUICK_S:
                cpu_s, may_have_children = cpu_s + self._children.lap_s(), True
            if asked.share < 1:
                # An emulated device with no cgroup. Beside other workers the wall time holds the
                # sharing of the core, which must stretch too.
                busy_s = time.monotonic() - start_s if asked.shares_core else cpu_s
                time.sleep(busy_s * (1 / asked.share - 1))
            timings.append((task, start_s, time.monotonic() - start_s, cpu_s, len(values[task])))
        blobs = [b"" if name in shared else values[name] for name in asked.keeps]
        return encode(TasksRan(timings, born, other_groups() if may_have_children else [], shared), blobs)

    def _put(self, parts: list[Any], place: Place) -> memoryview | None:
        """Join a value's parts in its room, unless it is small or does not fit."""
        room, at = self._arena.view(place), 0
        if not SMALLEST_SHARED_BYTES <= sum(map(len, parts)) <= len(room):
            return None
        for part in parts:
            room[at : at + len(part)] = part
            at += len(part)
        return room[:at]

    def _call(
        self, task: str, values: dict[str, Any], asked: RunTasks, born: dict[str, tuple[int, int]]
    ) -> list[Any]:
        if (group := self._group_of.get(task)) is None or asked.frame is None:
            return self.runner.result_parts(task, values, self._profiling_states)
        state = self._states.of(group, asked.epochs.get(group, 0), task, asked.frame)
        born[group] = state.born
        answer = state.call(
            task, asked.frame, asked.oldest, lambda objects: self.runner.call(task, values, objects)
        )
        return [answer]


if __name__ == "__main__":
    serve(sys.argv, Worker(ActivityWriter(int(sys.argv[-3])), ArenaAccess(int(sys.argv[-4]))).answer)
