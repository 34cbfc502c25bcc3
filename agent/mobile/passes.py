"""Frames that run again where no sink sees them: to profile a node, or to compare settings.

All data goes by way of the mobile, so that no other link is needed.
"""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Protocol

from ecomobifog.agent.execution.workers.pool import TaskFailed
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.options import RunSetup
from ecomobifog.agent.mobile.profiler import knobs_behind
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.requests import Measure, Measured
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.common.typed import KnobSetting
from ecomobifog.policy.profile import fewer_cores
from ecomobifog.results.trace import KnobComparison, SettingRun, TaskRun
from ecomobifog.tasks.graph import Graph
from ecomobifog.tasks.steps import allows

# A slow node has shown enough after this long, whatever samples are left.
ENOUGH_S = 10.0


class Measurer(Protocol):
    """What these runs need of a shell."""

    setup: RunSetup
    now_s: Callable[[], float]
    log: Callable[[do.Log], None]

    async def measure(self, node: str, measure: Measure) -> Measured:
        """Raises Lost or Refused."""

    async def agreement(self, setting: KnobSetting, values: e.Values, reference: e.Values) -> float: ...

    def record(self, comparison: KnobComparison) -> None: ...


Runs = dict[int, list[TaskRun]]  # by sample


def tasks_to_replay(graph: Graph, values: e.Values, where: Mapping[str, str], node: str) -> list[str]:
    """A result that the stream gave stands in for another node's task, and for a task with a state.

    The profiler's copy of a state has not seen the stream, and might not find the frame busy.
    """
    return [
        name
        for name, task in graph.tasks.items()
        if name not in values or not (task.states or where[name] != node)
    ]


async def _run(
    shell: Measurer, node: str, tasks: list[str], values: dict[str, Blob], wanted: Collection[str], **how: Any
) -> list[TaskRun]:
    """Adds the results that are `wanted` to the values. Raises TaskFailed."""
    taken, limit_s = shell.setup.graph.taken_by(tasks), shell.setup.options.patient_limit_s
    names = [name for name in taken if name in values and name not in how.get("reused", ())]
    keeps, blobs = [task for task in tasks if task in wanted], [values[name] for name in names]
    reply = await shell.measure(
        node, Measure(tasks=tasks, names=names, keeps=keeps, limit_s=limit_s, blobs=blobs, **how)
    )
    if reply.failure:
        raise TaskFailed.of(node, reply.failure)
    if len(reply.blobs) != len(keeps) or not all(run.task in tasks and run.share > 0 for run in reply.tasks):
        raise Refused(f"{node} answered with other tasks than it was given")
    values.update(zip(keeps, reply.blobs, strict=True))
    return reply.tasks


def _took_s(runs: Iterable[TaskRun]) -> float:
    return sum(run.busy_s for run in runs)


class Profiling:
    def __init__(self, shell: Measurer, asked: do.ProfileNode) -> None:
        self._shell, self._graph, self._asked = shell, shell.setup.graph, asked
        self._node, self._offer = asked.node, asked.offers[asked.node]
        self._samples = (0, *range(len(asked.samples)))  # The first also warms up the worker.
        self._where = {
            name: asked.node if allows(task.on, asked.node, self._offer.tier) else self._elsewhere(name)
            for name, task in self._graph.tasks.items()
        }

    async def run(self) -> e.Event:
        try:
            return await self._profile()
        except (TaskFailed, Refused) as error:
            return e.ProfilingFailed(self._node, str(error))
        except Lost:
            return e.ProfilingFailed(self._node, None)

    async def _profile(self) -> e.NodeProfiled:
        node, offer = self._node, self._offer
        fast = await self._passes_where_they_work()
        slow = await self._at_half_speed(self._samples)
        own = {index: [run for run in runs if run.node == node] for index, runs in fast.items()}
        heaviest, narrower = max(own, key=lambda index: _took_s(own[index])), {}
        for cores in fewer_cores(offer.cores, own[heaviest]) if self._asked.on_fewer_cores else ():
            with contextlib.suppress(TaskFailed):  # It may run out of time.
                its_fast = await self._passes([heaviest] * 2, offer.steps_hz[-1], cores)
                its_slow = await self._at_half_speed([heaviest], cores)
                narrower[cores] = its_fast[heaviest], its_slow.get(heaviest, [])
        tasks = frozenset(task for task, at in self._where.items() if at == node)
        passes = {index: (runs, slow.get(index, ())) for index, runs in fast.items()}
        return e.NodeProfiled(node, offer, tasks, passes, {heaviest: narrower} if narrower else {})

    async def _at_half_speed(self, samples: Sequence[int], cores: int | None = None) -> Runs:
        steps_hz = self._offer.steps_hz
        if self._offer.actuator == "cpufreq" and len(steps_hz) > 1 and self._node in self._where.values():
            half_hz = min(steps_hz[:-1], key=lambda step_hz: abs(step_hz - steps_hz[-1] / 2))
            with contextlib.suppress(TaskFailed):  # It may run out of time.
                return await self._passes(samples, half_hz, cores)
        return {}

    async def _passes_where_they_work(self) -> Runs:
        """A task that fails here but runs on another node is moved there, so that no plan puts it here."""
        if not all(self._where.values()):
            raise Lost("a pinned task has no node")
        unfit: list[TaskFailed] = []
        while True:
            try:
                passes = await self._passes(self._samples, self._offer.steps_hz[-1])
                break
            except TaskFailed as error:
                failed = [name for name in error.tasks if self._where.get(name) == self._node]
                if not (moves := {name: home for name in failed if (home := self._elsewhere(name))}):
                    # Where a task fails on its fallback too, the failure to tell of is this node's.
                    raise next((old for old in unfit if set(error.tasks) <= set(old.tasks)), error) from None
                self._where |= moves
                unfit.append(error)
        for failure in unfit:
            text = f"planning around a failure: {failure}"
            self._shell.log(do.Log("task-unfit", text, {"node": self._node}, warning=True))
        return passes

    def _elsewhere(self, task: str) -> str:
        """Another node that may run the task, or nothing."""
        pin, offers = self._graph.tasks[task].on, self._asked.offers
        return next((n for n, offer in offers.items() if n != self._node and allows(pin, n, offer.tier)), "")

    async def _passes(self, samples: Sequence[int], speed_hz: float, cores: int | None = None) -> Runs:
        """But for the samples that a task rejects. Of one that runs twice, the faster pass counts."""
        passes: Runs = {}
        failure, enough_s = None, self._shell.now_s() + ENOUGH_S
        for index in samples:
            try:
                runs = await self._pass(index, speed_hz, cores)
                passes[index] = min(passes.get(index, runs), runs, key=_took_s)
            except TaskFailed as error:
                failure = error
            if (passes and self._shell.now_s() > enough_s) or (failure and failure.cause == "hung"):
                break
        if failure and not passes:
            raise failure
        return passes

    async def _pass(self, index: int, speed_hz: float, cores: int | None) -> list[TaskRun]:
        graph, where, values, runs = self._graph, self._where, dict(self._asked.samples[index]), []
        for at, group in itertools.groupby(
            tasks_to_replay(graph, values, where, self._node), where.__getitem__
        ):
            tasks, here = list(group), at == self._node
            runs += await _run(
                self._shell,
                at,
                tasks,
                values,
                graph.taken_by([task for task in graph.tasks if task not in tasks]),
                speed_hz=speed_hz if here else None,
                cores=cores if here else None,
                setting=self._asked.settings[index],
            )
        return runs


class Comparing:
    """A task runs once for each setting of the knobs that can change it, and few results come back."""

    def __init__(self, shell: Measurer, asked: do.CompareSettings) -> None:
        self._shell, self._graph, self._asked = shell, shell.setup.graph, asked
        self._behind = knobs_behind(self._graph)
        self._sent: dict[tuple[str, str], Blob] = {}  # each node's last value of each input
        # By `_key`. A task that was skipped has no run.
        self._results: dict[object, Blob] = {}
        self._runs: dict[object, list[TaskRun]] = {
            (task,): [run for run in asked.runs if run.task == task]
            for task, knobs in self._behind.items()
            if not knobs
        }

    async def run(self) -> e.Event:
        frame, others = self._asked.frame, []
        try:
            reference, reference_runs = await self._pass(self._graph.setting_of({}))
            for setting in self._asked.settings:
                try:
                    values, runs = await self._pass(setting)
                    others.append(
                        SettingRun(setting, runs, await self._shell.agreement(setting, values, reference))
                    )
                except TaskFailed as error:
                    others.append(SettingRun(setting, (), None, str(error)))
        except (TaskFailed, Refused) as error:
            text = f"cannot compare settings on frame {frame}: {error}"
            self._shell.log(do.Log("comparison-failed", text, {"frame": frame}, warning=True))
            return e.Compared(None)
        except Lost:
            return e.Compared(None)
        self._shell.record(comparison := KnobComparison(frame, reference_runs, others))
        return e.Compared(comparison)

    def _key(self, task: str, setting: KnobSetting) -> object:
        return task, *(
            at for knob, at in zip(self._graph.knobs, setting, strict=True) if knob in self._behind[task]
        )

    async def _pass(self, setting: KnobSetting) -> tuple[e.Values, list[TaskRun]]:
        graph, route = self._graph, self._asked.route
        keys = {task: self._key(task, setting) for task in graph.tasks}
        values = dict(self._asked.values) | {
            t: self._results[k] for t, k in keys.items() if k in self._results
        }
        due: list[str] = []
        for task in reversed(keys):
            # A result that stayed on its server is made there again, which saves sending it both ways.
            is_missed = task not in values and any(task in graph.tasks[later].inputs for later in due)
            if is_missed or keys[task] not in self._runs:
                due.insert(0, task)
        for at, group in itertools.groupby(due, route.placement.__getitem__):
            tasks = list(group)
            wanted = {*graph.compared, *graph.taken_by([task for task in due if task not in tasks])}
            inputs = {name: values[name] for name in graph.taken_by(tasks) if name in values}
            reused = tuple(name for name, value in inputs.items() if self._sent.get((at, name)) is value)
            self._sent |= {(at, name): value for name, value in inputs.items()}
            how = {"speed_hz": route.speeds_hz.get(at), "cores": route.cores.get(at), "setting": setting}
            runs = await _run(self._shell, at, tasks, values, wanted, aside=True, reused=reused, **how)
            for task in tasks:
                self._runs.setdefault(keys[task], [run for run in runs if run.task == task])
                if task in values:
                    self._results[keys[task]] = values[task]
        return values, [run for key in keys.values() for run in self._runs[key]]
