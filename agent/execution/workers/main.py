"""A worker process: the paper's container. It runs an app's tasks, and can be throttled or crash alone."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecomobifog.agent.execution.workers.activity import ActivityWriter
from ecomobifog.agent.execution.workers.messages import (
    AppLoaded,
    AppRefused,
    CopyMade,
    LoadApp,
    LoadResources,
    LoadToShare,
    MakeCopy,
    ResourcesChanged,
    RunTasks,
    SharingHazards,
    TaskRaised,
    TasksRan,
    TaskTiming,
    UnloadResources,
    Use,
)
from ecomobifog.agent.execution.workers.slots import ASIDE
from ecomobifog.agent.execution.workers.states import States
from ecomobifog.agent.process.arena import NO_DESCRIPTOR, SMALLEST_SHARED_BYTES, ArenaAccess, Place
from ecomobifog.agent.process.child import serve
from ecomobifog.agent.process.family import ChildrenClock, other_groups, queued_s
from ecomobifog.agent.process.framing import decode, encode, expect
from ecomobifog.agent.process.memory import release_unused
from ecomobifog.agent.process.threads import Threads
from ecomobifog.agent.protocol.wire import Blob, Message
from ecomobifog.common.typed import KnobSetting
from ecomobifog.tasks.errors import AppError, describe
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner
from ecomobifog.tasks.skip import SKIPPED

if TYPE_CHECKING:  # Many workers are never copied.
    from ecomobifog.agent.execution.templates.copying import Copier
    from ecomobifog.agent.execution.templates.hazards import Hazards

# No task starts a process in less time. If one did, a later task would be charged for it.
_QUICK_S = 50e-6


class Worker:
    runner: Runner

    def __init__(self) -> None:
        self._app_loaded: AppLoaded | None = None
        self._copier: Copier | None = None
        self._hazards: Hazards | None = None
        self._priority = 0
        self._load_errors: dict[tuple[str, KnobSetting], str] = {}
        self._offered: list[str] = []  # the tasks whose resources were loaded to be shared
        self._shared: list[str] = []  # the same, once they are
        self._group_of: dict[str, str] = {}
        self._states = States()
        self._children = ChildrenClock()
        self._profiling_states: dict[str, Any] = {}
        self._passed: set[str] = set()  # the tasks that have run since those were fresh

    def serve(self, descriptors: Sequence[int], agent_pid: int) -> None:
        """The door through which it can be copied, the arena, its activity file and its socket."""
        door, arena, activity, channel = descriptors
        self._descriptors, self._agent_pid = [arena, activity], agent_pid
        self._activity, self._arena = ActivityWriter(activity), ArenaAccess(arena)
        if door != NO_DESCRIPTOR:
            from ecomobifog.agent.execution.templates.copying import Copier

            self._copier = self._copier or Copier()
            self._copier.open_door(door)
        serve([str(channel), str(agent_pid)], self.answer)

    def answer(self, request: Message) -> Message:
        try:
            if asked := decode(request, RunTasks):
                return self._run(asked, request.blobs)
            if wanted := decode(request, LoadResources):
                return encode(self._load_resources(wanted))
            if unwanted := decode(request, UnloadResources):
                return encode(self._unload_except(unwanted.except_for))
            if shared := decode(request, LoadToShare):
                return encode(self._load_to_share(shared))
            if copy := decode(request, MakeCopy):
                return encode(self._copy(copy))
            return encode(self._load(expect(request, LoadApp)))
        except BaseException as error:
            # The agent kills this process as soon as its socket closes, before Python could say why.
            self._activity.die_of(error)
            sys.excepthook(type(error), error, error.__traceback__)
            raise
        finally:
            self._activity.begin("")

    def _load(self, asked: LoadApp) -> AppLoaded | AppRefused:
        if asked.cpus:
            with contextlib.suppress(OSError, AttributeError):
                os.sched_setaffinity(0, asked.cpus)
        self._priority = os.getpriority(os.PRIO_PROCESS, 0) + asked.nice
        if asked.nice == ASIDE.nice:  # Even its loading must not delay the stream.
            self._lower_priority()
        if self._app_loaded:  # This is a copy.
            return self._app_loaded
        self._threads = Threads(asked.cores)
        if self._copier:
            from ecomobifog.agent.execution.templates.hazards import Hazards

            with contextlib.suppress(OSError):
                self._hazards = Hazards(asked.cores)
        try:
            app = load_app(asked.app, Path(asked.app_folder))
            graph = app.graph()
        except AppError as error:
            return AppRefused(str(error))
        self.runner = Runner(app)
        self._group_of = {task: group for group, tasks in graph.state_groups().items() for task in tasks}
        self._app_loaded = AppLoaded.of(graph, self.runner.evictable_tasks())
        return self._app_loaded

    def _load_to_share(self, asked: LoadToShare) -> SharingHazards:
        if (hazards := self._hazards) is None:
            return SharingHazards({"": "no access to /proc"})
        found, last = {}, ""

        def after_each(name: str) -> None:
            nonlocal last
            if what := hazards.new():
                found[last] = what
            self._activity.begin(last := name)

        self.runner.preload(asked.tasks, after_each, asked.except_for_resources)
        after_each("")
        self._offered = asked.tasks
        self._threads.find_sessions()  # In a copy, the collector no longer lists them.
        return SharingHazards(found)

    def _copy(self, asked: MakeCopy) -> CopyMade | AppRefused:
        def live(descriptors: list[int]) -> None:
            self._activity.close()
            for descriptor in {*self._descriptors} - {NO_DESCRIPTOR}:
                os.close(descriptor)
            self._children = ChildrenClock()
            self.serve([descriptors.pop(0) if has else NO_DESCRIPTOR for has in asked.has], self._agent_pid)

        assert self._copier
        self._shared = self._offered
        try:
            return CopyMade(self._copier.copy(asked.title, live))
        except OSError as error:
            return AppRefused(str(error))

    def _load_resources(self, asked: LoadResources) -> ResourcesChanged:
        setting = tuple(asked.setting)
        self._threads.prepare(asked.cores)
        errors = self.runner.preload(asked.tasks, self._activity.begin, setting=setting)
        self._threads.prepare(asked.cores)
        for task in asked.tasks:
            self._load_errors.pop((task, setting), None)
        self._load_errors |= {(task, setting): describe(error) for task, error in errors.items()}
        self._children.lap_s()
        self._lower_priority()
        return ResourcesChanged(other_groups())

    def _lower_priority(self) -> None:
        with contextlib.suppress(OSError):  # The whole group, for the threads and processes begun so far.
            os.setpriority(os.PRIO_PGRP, 0, self._priority)

    def _unload_except(self, uses: Sequence[Use]) -> ResourcesChanged:
        # Unloading what a template holds would free nothing, and loading it again would not be shared.
        needed = [(task, tuple(setting)) for task, setting, _ in uses]
        self.runner.unload_except([*needed, *((task, ()) for task in self._shared)])
        self._threads.keep_only([cores for *_, cores in uses])
        release_unused()
        return ResourcesChanged(other_groups())

    def _run(self, asked: RunTasks, blobs: Sequence[Blob]) -> Message:
        values: dict[str, Any] = dict(zip(asked.inputs, blobs, strict=True))
        for name, place in asked.shared.items():
            values[name] = self._arena.view(place)
        timings: list[TaskTiming] = []
        born: dict[str, tuple[int, int]] = {}
        shared: dict[str, int] = {}
        self._threads.use(asked.cores)
        if asked.fresh:
            if not self._passed.isdisjoint(asked.tasks):
                self._profiling_states, self._passed = {}, set()
            self._passed.update(asked.tasks)
        if may_have_children := self._children.used:
            self._children.lap_s()
        for task in asked.tasks:
            if self.runner.is_skipped(task, values):
                values[task] = SKIPPED
                continue
            if self._load_errors and (text := self._load_errors.get((task, tuple(asked.setting)))):
                return encode(TaskRaised(task, text))
            self._activity.begin(task)
            start_queued_s = queued_s(os.getpid()) if asked.share < 1 < asked.cores else 0.0
            start_s, start_cpu_s = time.monotonic(), time.process_time()
            try:
                parts = self._call(task, values, asked, born)
                if task in asked.rooms and (room := self._put(parts, asked.rooms[task])):
                    values[task], shared[task] = room, len(room)
                else:
                    values[task] = b"".join(parts)
                del parts  # They hold the task's own result, whose memory the next task can use.
            except BaseException as error:  # asyncio's CancelledError is no Exception, nor is SystemExit.
                return encode(TaskRaised(task, describe(error)))
            cpu_s = time.process_time() - start_cpu_s
            if self._children.used or time.monotonic() - start_s > _QUICK_S:
                cpu_s, may_have_children = cpu_s + self._children.lap_s(), True
            if asked.share < 1:
                # With no quota. Beside other workers the wall time holds the sharing of the core,
                # which must stretch too.
                busy_s = time.monotonic() - start_s if asked.shares_core else cpu_s
                if asked.cores > 1 and not asked.shares_core:  # Threads that ran at once wait at once.
                    ran_s = time.monotonic() - start_s - (queued_s(os.getpid()) - start_queued_s)
                    busy_s = min(max(ran_s, cpu_s / asked.cores), cpu_s)
                after_s, top_share = asked.boost or (math.inf, 1)
                step_start_s = timings[0][1] if timings else start_s
                slow_s = min(busy_s / asked.share, max(step_start_s + after_s - start_s, 0))
                time.sleep(max(slow_s + (busy_s - slow_s * asked.share) / top_share - busy_s, 0))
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
        setting = tuple(asked.setting)
        if (group := self._group_of.get(task)) is None or asked.frame is None:
            return self.runner.result_parts(task, values, self._profiling_states, setting)
        state = self._states.of(group, asked.epochs.get(group, 0), task, asked.frame)
        born[group] = state.born
        answer = state.call(
            task, asked.frame, asked.oldest, lambda objects: self.runner.call(task, values, objects, setting)
        )
        return [answer]


if __name__ == "__main__":
    Worker().serve([int(word) for word in sys.argv[-5:-1]], int(sys.argv[-1]))
