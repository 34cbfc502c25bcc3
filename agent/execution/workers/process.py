"""The agent's side of one worker: what it has loaded, what it is doing, and the processes that go with it."""

import asyncio
import contextlib
import itertools
import os
import socket
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from ecomobifog.agent.execution.workers.activity import STACK_SIGNAL, ActivityReader
from ecomobifog.agent.execution.workers.messages import (
    AppLoaded,
    AppRefused,
    CopyMade,
    LoadApp,
    LoadResources,
    LoadToShare,
    MakeCopy,
    ResourcesChanged,
    SharingHazards,
    UnloadResources,
    Use,
)
from ecomobifog.agent.execution.workers.prints import PrintRelay
from ecomobifog.agent.process.arena import NO_DESCRIPTOR
from ecomobifog.agent.process.family import Tether, cpu_clock_s, descendants_cpu_s, kill_descendants, queued_s
from ecomobifog.agent.process.framing import decode, encode, expect
from ecomobifog.agent.process.helper import AdoptedHelper, Helper, OnReply, socket_pair
from ecomobifog.agent.process.threads import ONNX_THREADS, thread_limits
from ecomobifog.agent.protocol.notices import Loading
from ecomobifog.agent.protocol.wire import Message
from ecomobifog.common import spawn
from ecomobifog.tasks.graph import Graph

MODULE = "ecomobifog.agent.execution.workers.main"
FIRST_PROGRESS_S, PROGRESS_S, LOOK_S = 2.0, 10.0, 0.25
WAIT_FOR_STACK_S = 0.2
# A worker that has used this much of its share of a core since a step began has a heavy frame.
COMPUTING, CHECK_AGAIN_S = 0.3, 0.25


class CannotLoad(Exception):
    """The message says what, and why."""


class WorkerLost(NamedTuple):
    ending: str | None  # None for a hang
    function: str  # the task or resource in hand, if there was one
    stack: str


class WorkerSetup(NamedTuple):
    """What is a worker's own, be it started or copied."""

    title: Sequence[str]  # as `ps` shows it; a started worker's begins with MODULE
    load_timeout_s: float
    on_loading: Callable[[Loading], None] = lambda loading: None
    prints: PrintRelay | None = None
    arena_descriptor: int = NO_DESCRIPTOR
    copyable: bool = False


class WorkerProcess:
    def __init__(
        self, setup: WorkerSetup, helper: Helper, activity: ActivityReader, door: socket.socket | None
    ) -> None:
        """Use `start` or `copy`."""
        self.loaded: set[Use] = set()  # those whose resources are there
        self._evictable: set[str] = set()
        self._doubted: set[str] = set()
        self._load_timeout_s, self._on_loading = setup.load_timeout_s, setup.on_loading
        self._helper, self._activity, self._door = helper, activity, door
        self.pid = self._helper.pid
        self._tethers = {self.pid: Tether(self.pid)}
        self._stopped = False

    @classmethod
    def start(cls, setup: WorkerSetup, cores: int) -> "WorkerProcess":
        environment, prints = thread_limits(cores), setup.prints
        environment["ORT_DISABLE_TELEMETRY"] = os.environ.get("ORT_DISABLE_TELEMETRY", "1")
        if setup.copyable:  # Or a session would start threads, which no copy has.
            environment[ONNX_THREADS] = "1"
        with _channels(setup) as (activity, door, descriptors):
            helper = Helper(
                MODULE,
                [*setup.title[1:], *map(str, descriptors)],
                environment,
                pass_fds=[descriptor for descriptor in descriptors if descriptor != NO_DESCRIPTOR],
                output=(prints.stdout, prints.stderr) if prints else (None, None),
            )
        return cls(setup, helper, activity, door)

    async def copy(self, setup: WorkerSetup) -> "WorkerProcess":
        """Of a copyable worker that has run no task. Raises CannotLoad."""
        copying = asyncio.create_task(self._copy(setup))
        try:
            return await asyncio.shield(copying)
        except asyncio.CancelledError:  # Cut short, it would take this worker along, which others need.
            with contextlib.suppress(CannotLoad):
                await (await copying).stop()
            raise

    async def _copy(self, setup: WorkerSetup) -> "WorkerProcess":
        assert self._door
        output = [setup.prints.stdout, setup.prints.stderr] if setup.prints else [1, 2]
        try:
            ours, theirs = socket_pair()
            with ours, theirs, _channels(setup) as (activity, door, descriptors), spawn.adopting():
                descriptors.append(theirs.fileno())
                has = [descriptor != NO_DESCRIPTOR for descriptor in descriptors]
                socket.send_fds(self._door, [b"."], [*output, *itertools.compress(descriptors, has)])
                reply = await self._load(MakeCopy(list(setup.title), has))
                if refused := decode(reply, AppRefused):
                    raise OSError(refused.detail)
                helper = AdoptedHelper(ours.dup(), expect(reply, CopyMade).pid)
        except OSError as error:
            raise CannotLoad(f"its worker could not be copied: {error}") from None
        return WorkerProcess(setup, helper, activity, door)

    @property
    def alive(self) -> bool:
        return self._helper.alive and not self._stopped

    async def load_app(self, asked: LoadApp) -> Graph:
        """Raises CannotLoad."""
        reply = await self._load(asked)
        if refused := decode(reply, AppRefused):
            raise CannotLoad(refused.detail)
        loaded = expect(reply, AppLoaded)
        self._evictable = set(loaded.evictable)
        return loaded.graph()

    async def load(self, uses: Collection[Use]) -> None:
        """Raises CannotLoad."""
        missing = [use for use in uses if use not in self.loaded or use.task in self._doubted]
        for setting, cores in dict.fromkeys((use.setting, use.cores) for use in missing):
            tasks = [use.task for use in missing if (use.setting, use.cores) == (setting, cores)]
            reply = await self._load(LoadResources(tasks, setting, cores))
            self.tether(expect(reply, ResourcesChanged).groups)
        self.loaded.update(missing)
        self._doubted.difference_update(use.task for use in missing)

    async def load_to_share(self, tasks: Collection[str], except_for: Collection[str]) -> dict[str, str]:
        """Returns what stands in the way of a copy, by resource. Raises CannotLoad."""
        return expect(await self._load(LoadToShare(list(tasks), list(except_for))), SharingHazards).found

    def is_ready_for(self, uses: Collection[Use]) -> bool:
        """Whether it lives, and `load` would have nothing to do."""
        doubted = self._doubted and any(use.task in self._doubted for use in uses)
        return self.alive and self.loaded.issuperset(uses) and not doubted

    def load_again(self, task: str) -> None:
        """After it has raised, since one of its resources may be the cause."""
        self._doubted.add(task)

    def may_unload(self, tasks: Collection[str]) -> bool:
        return not self._evictable.isdisjoint(tasks)

    def surplus(self, needed: Collection[Use]) -> set[Use]:
        cores = {use.cores for use in needed}
        spare = self.loaded.difference(needed)
        return {use for use in spare if use.task in self._evictable or (cores and use.cores not in cores)}

    async def unload_except(self, needed: Collection[Use]) -> None:
        """Raises CannotLoad."""
        if surplus := self.surplus(needed):
            self.loaded -= surplus
            await self._load(UnloadResources(list(self.loaded)))

    def send(
        self,
        request: Message,
        limit_s: float,
        longest_s: float,
        share: float,
        then: OnReply,
        start_queued_s: float | None,
    ) -> None:
        """Up to `longest_s`, a worker that is using its `share` of a core is not hung.

        With `start_queued_s`, nor is one that is waiting for a core.
        If `then` gets None, the caller must await `loss`.
        """

        def more_s() -> float:
            took_s = time.monotonic() - started_s
            cpu_s = cpu_clock_s(self.pid) - start_cpu_s + descendants_cpu_s(self.pid)
            cpu_s += 0 if start_queued_s is None else queued_s(self.pid) - start_queued_s
            return (
                min(longest_s - took_s, CHECK_AGAIN_S) if cpu_s > COMPUTING * min(share, 1) * took_s else 0.0
            )

        self._helper.send(request, limit_s, then, more_s)
        started_s, start_cpu_s = time.monotonic(), cpu_clock_s(self.pid)  # now, while the worker wakes

    async def loss(self) -> WorkerLost:
        """End a worker that gave no reply, and say what became of it."""
        hung = self._helper.alive
        try:
            if hung:
                await self._before_kill()
        finally:
            ending = await self._helper.stop()
        if not self._stopped and (exception := self._activity.exception()):
            ending = f"died of {exception}"
        where = ("", "") if self._stopped else (self._activity.name(), self._activity.stack())
        return WorkerLost(None if hung else ending, *where)

    def tether(self, groups: Collection[int]) -> None:
        """Have these process groups, which the app has founded, end with the worker's own."""
        if (groups or len(self._tethers) > 1) and self.alive:
            for group in self._tethers.keys() - {self.pid, *groups}:
                self._tethers.pop(group).close()
            self._tethers |= {group: Tether(group) for group in groups if group not in self._tethers}

    async def stop(self) -> None:
        if not self._stopped:
            if self.alive:
                kill_descendants(self.pid)
            self._stopped = True
            while self._tethers:
                self._tethers.popitem()[1].close()
            self._activity.close()
            if self._door:
                self._door.close()
        await self._helper.stop()

    async def _before_kill(self) -> None:
        """Ask a hung worker for its stack, and end its children while they can still be found."""
        give_up_s = time.monotonic() + WAIT_FOR_STACK_S
        if self.alive:
            self._activity.forget_stack()
            with contextlib.suppress(OSError):
                os.kill(self.pid, STACK_SIGNAL)
        while self.alive:
            if self._activity.has_whole_stack() or time.monotonic() > give_up_s:
                kill_descendants(self.pid)
                return
            await asyncio.sleep(0.005)

    async def _load(self, request: object) -> Message:
        reporting = asyncio.create_task(self._report_progress())
        try:
            if (reply := await self._helper.reply_to(encode(request), self._load_timeout_s)) is not None:
                return reply
            lost = await self.loss()
        finally:
            reporting.cancel()
        what = Loading(resource=lost.function, elapsed_s=0).what
        if lost.ending:
            raise CannotLoad(f"its worker {lost.ending} while it loaded {what}{lost.stack}")
        raise CannotLoad(
            f"{what} was still loading after {self._load_timeout_s:g} s; "
            f"raise `load_timeout` under [stream] in the testbed file{lost.stack}"
        )

    async def _report_progress(self) -> None:
        name, since_s, due_s = None, 0.0, 0.0
        while self.alive:
            if (current := self._activity.name()) != name:
                name, since_s, due_s = current, time.monotonic(), FIRST_PROGRESS_S
            if (elapsed_s := time.monotonic() - since_s) >= due_s:
                self._on_loading(Loading(resource=current, elapsed_s=elapsed_s))
                due_s += PROGRESS_S
            await asyncio.sleep(LOOK_S)


@contextlib.contextmanager
def _channels(setup: WorkerSetup) -> Iterator[tuple[ActivityReader, socket.socket | None, list[int]]]:
    """Our ends, which are kept if all goes well, and the descriptors for a new worker."""
    with contextlib.ExitStack() as on_failure, contextlib.ExitStack() as always:
        on_failure.callback((activity := ActivityReader()).close)
        door, theirs = None, NO_DESCRIPTOR
        if setup.copyable:
            ends = socket.socketpair()
            door, theirs = on_failure.enter_context(ends[0]), always.enter_context(ends[1]).fileno()
        yield activity, door, [theirs, setup.arena_descriptor, activity.descriptor]
        on_failure.pop_all()
