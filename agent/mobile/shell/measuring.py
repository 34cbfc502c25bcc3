"""Carry out the profiler's instructions: probe a link, or run sample frames that no sink sees on a node."""

import contextlib
import itertools
import time
from collections.abc import Mapping

from ecomobifog.agent.execution.workers.pool import TaskFailed
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.options import RunSetup
from ecomobifog.agent.mobile.profiler import tasks_to_replay
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.nodes import Nodes
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.requests import Measure, Probe
from ecomobifog.results.trace import TaskRun
from ecomobifog.tasks.steps import allows

# A slow node has shown enough after this long, whatever samples are left.
ENOUGH_S = 10.0
PROBE_TIMEOUT_S = 120.0


async def probe_link(nodes: Nodes, asked: do.ProbeLink) -> e.LinkProbed | e.ProfilingFailed:
    sender, receiver = asked.hop
    try:
        probed = await nodes.ask(sender, Probe(to=receiver, enough_bps=asked.enough_bps), PROBE_TIMEOUT_S)
    except (Lost, Refused):
        return e.ProfilingFailed(asked.hop, None)
    return e.LinkProbed(asked.hop, probed)


class NodeMeasurement:
    def __init__(self, nodes: Nodes, setup: RunSetup, log: EventLog, asked: do.ProfileNode) -> None:
        self._nodes, self._log, self._graph = nodes, log, setup.graph
        self._node, self._offers, self._samples = asked.node, asked.offers, asked.samples
        self._limit_s = setup.options.patient_limit_s

    async def run(self) -> e.NodeProfiled | e.ProfilingFailed:
        try:
            return await self._profile()
        except (TaskFailed, Refused) as error:
            return e.ProfilingFailed(self._node, str(error))
        except Lost:
            return e.ProfilingFailed(self._node, None)

    async def _profile(self) -> e.NodeProfiled:
        node, offer = self._node, self._offers[self._node]
        top_hz = offer.steps_hz[-1]
        where, fast = await self._passes_where_they_work(top_hz)
        slow: dict[int, list[TaskRun]] = {}
        if offer.actuator == "cpufreq" and len(offer.steps_hz) > 1 and node in where.values():
            half_hz = min(offer.steps_hz[:-1], key=lambda step_hz: abs(step_hz - top_hz / 2))
            with contextlib.suppress(TaskFailed):  # At half speed it may run out of time.
                slow = await self._passes(where, half_hz)
        tasks = frozenset(task for task, at in where.items() if at == node)
        return e.NodeProfiled(node, offer, tasks, {at: (runs, slow.get(at, ())) for at, runs in fast.items()})

    async def _passes_where_they_work(
        self, speed_hz: float
    ) -> tuple[dict[str, str], dict[int, list[TaskRun]]]:
        """A task that fails here but runs on another node is moved there, so that no plan puts it here."""
        node, tier = self._node, self._offers[self._node].tier
        where = {
            name: node if allows(task.on, node, tier) else self._elsewhere(name)
            for name, task in self._graph.tasks.items()
        }
        if not all(where.values()):
            raise Lost("a pinned task has no node")
        unfit: list[TaskFailed] = []
        while True:
            try:
                passes = await self._passes(where, speed_hz)
                break
            except TaskFailed as error:
                failed = [name for name in error.tasks if where.get(name) == node]
                if not (moves := {name: home for name in failed if (home := self._elsewhere(name))}):
                    # Where a task fails on its fallback too, the failure to tell of is this node's.
                    raise next((old for old in unfit if set(error.tasks) <= set(old.tasks)), error) from None
                where |= moves
                unfit.append(error)
        for failure in unfit:
            self._log.write(
                do.Log("task-unfit", f"planning around a failure: {failure}", {"node": node}, warning=True)
            )
        return where, passes

    def _elsewhere(self, task: str) -> str:
        """Another node that may run the task, or nothing."""
        pin = self._graph.tasks[task].on
        return next(
            (n for n, offer in self._offers.items() if n != self._node and allows(pin, n, offer.tier)), ""
        )

    async def _passes(self, where: Mapping[str, str], speed_hz: float) -> dict[int, list[TaskRun]]:
        """By sample, but for those that a task rejects. The first runs twice, and the faster pass counts."""
        passes: dict[int, list[TaskRun]] = {}
        failure, enough_s = None, time.monotonic() + ENOUGH_S
        for index in (0, *range(len(self._samples))):
            try:
                runs = await self._pass(where, speed_hz, self._samples[index])
                passes[index] = min(
                    passes.get(index, runs), runs, key=lambda its: sum(run.busy_s for run in its)
                )
            except TaskFailed as error:
                failure = error
            if (passes and time.monotonic() > enough_s) or (failure and failure.cause == "hung"):
                break
        if failure and not passes:
            raise failure
        return passes

    async def _pass(self, where: Mapping[str, str], speed_hz: float, sample: e.Values) -> list[TaskRun]:
        """Run the app once, with all data by way of the mobile, so that no other link is needed."""
        graph, values, runs = self._graph, dict(sample), []
        for at, group in itertools.groupby(
            tasks_to_replay(graph, sample, where, self._node), where.__getitem__
        ):
            tasks = list(group)
            names = [name for name in graph.taken_by(tasks) if name in values]
            wanted = {
                name for other, task in graph.tasks.items() if other not in tasks for name in task.inputs
            }
            asked = Measure(
                tasks=tasks,
                names=names,
                keeps=[task for task in tasks if task in wanted],
                speed_hz=speed_hz if at == self._node else None,
                limit_s=self._limit_s,
                blobs=[values[name] for name in names],
            )
            reply = await self._nodes.ask(at, asked, self._limit_s + self._nodes.longest_load_s)
            if reply.failure:
                raise TaskFailed.of(at, reply.failure)
            if len(reply.blobs) != len(asked.keeps) or not all(
                r.task in tasks and r.share > 0 for r in reply.tasks
            ):
                raise Refused(f"{at} answered with other tasks than it was given")
            values.update(zip(asked.keeps, reply.blobs, strict=True))
            runs += reply.tasks
        return runs
