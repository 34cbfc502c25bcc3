"""A node's workers: which one takes each job, and how long its tasks take there."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

from ecomobifog.agent.execution.router import Attempt
from ecomobifog.agent.execution.workers.roster import Need, Roster
from ecomobifog.agent.execution.workers.states import States
from ecomobifog.agent.execution.workers.trip import without_queueing
from ecomobifog.agent.protocol.notices import Birth
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.trace import TaskRun, with_boost
from ecomobifog.simulator.clock import Clock
from ecomobifog.simulator.cores import Phase
from ecomobifog.simulator.scene import NodeTruth, Workload


class SimulatedJob(NamedTuple):
    tasks: Sequence[str]
    values: dict[str, Blob]  # The outputs are added to these.
    speed_hz: float
    threads: int
    setting: KnobSetting
    frame: int
    attempt: Attempt | None = None  # None outside the stream


@dataclass
class Work:
    """A job, as it goes with the node to itself."""

    runs: list[TaskRun] = field(default_factory=list)
    phases: list[Phase] = field(default_factory=list)  # for each run, its computing and then its wait
    born: dict[str, Birth] = field(default_factory=dict)
    raised: bool = False  # in the last run

    def delay(self, delays_s: Sequence[float]) -> None:
        """Each phase had to wait this long for cores."""
        behind_s = 0.0
        for at, run in enumerate(self.runs if any(delays_s) else ()):
            took_s = run.wall_s + delays_s[2 * at]
            late = run._replace(start_s=run.start_s + behind_s, wall_s=took_s, busy_s=took_s)
            [self.runs[at]] = without_queueing([late], delays_s[2 * at], under_quota=False)
            behind_s += delays_s[2 * at]


class SimulatedWorker:
    def __init__(self, node: str, truth: NodeTruth, workload: Workload) -> None:
        self.rested_s = 0.0
        self._node, self._truth, self._workload = node, truth, workload
        self._group_of = {
            task: group for group, tasks in workload.graph.state_groups().items() for task in tasks
        }
        self.restart()

    def restart(self) -> None:
        self._states, self._called = States(), set[str]()

    def work(
        self, job: SimulatedJob, start_s: float, rest_s: float, stretch: float, contention: float
    ) -> Work:
        """It starts at this time on its node's clock, after this long a rest."""
        workload, truth, top_hz = self._workload, self._truth, self._truth.offer.steps_hz[-1]
        work, values, speed_hz, attempt = Work(), job.values, job.speed_hz, job.attempt
        after_s = attempt.route.plan.boost_after_s if attempt and speed_hz < top_hz else None
        boost_s = start_s + (math.inf if after_s is None else after_s)
        share, top_share = truth.share(speed_hz), truth.share(top_hz)
        number, head_start_s = job.frame, min(truth.head_start_s(speed_hz), rest_s)
        for task in job.tasks:
            spec = workload.graph.tasks[task]
            if not all(values.get(name) or name in spec.optional for name in spec.inputs):
                values[task] = b""
                continue
            work.raised = workload.raises(task, number, job.setting)
            values[task] = b"" if work.raised else self._call(task, number, job, work.born)
            units, wait_s, _ = workload.cost(task, number, job.setting)
            if task not in self._called:
                self._called.add(task)
                units += workload.first_call.get(task, 0)
            unit_s, cores = truth.pace(task, speed_hz, job.threads)
            took_s = units * stretch * unit_s
            running_s = took_s * min(share, 1)  # of each thread
            gained_s = min(head_start_s, took_s - running_s)
            took_s, head_start_s = (took_s - gained_s) * contention + wait_s, head_start_s - gained_s
            cpu_s = running_s * cores
            if (left := (start_s + took_s - max(boost_s, start_s)) / (took_s or 1)) > 0:
                top_unit_s, top_cores = truth.pace(task, top_hz, job.threads)
                fast_s = units * stretch * top_unit_s
                took_s = (1 - left) * took_s + left * min(fast_s * contention + wait_s, took_s)
                cpu_s = (1 - left) * cpu_s + left * fast_s * min(top_share, 1) * top_cores
            size_bytes = len(values[task])
            run = TaskRun(self._node, task, start_s, took_s, cpu_s, took_s, size_bytes, speed_hz, share)
            work.runs.append(with_boost(run, boost_s, top_hz, top_share) if left > 0 else run)
            work.phases += [Phase(took_s - wait_s, cores), Phase(wait_s, 0)]
            start_s += took_s
            if work.raised:
                break
        return work

    def _call(self, task: str, number: int, job: SimulatedJob, born: dict[str, Birth]) -> Blob:
        call = partial(self._workload.call, task, number, job.values, setting=job.setting)
        if not (job.attempt and (group := self._group_of.get(task))):
            return call({})
        state = self._states.of(group, job.attempt.route.plan.epochs[group], task, number)
        born[group], oldest = state.born, job.attempt.flow.committed is not None
        return state.call(task, number, oldest, cast(Callable[[dict[str, Any]], bytes], call))


class Pool:
    """The product's own roster says which worker takes each job."""

    def __init__(self, clock: Clock, new_worker: Callable[[], SimulatedWorker]) -> None:
        self.workers: dict[int | str, SimulatedWorker] = defaultdict(new_worker)
        self._clock, self._roster = clock, Roster()

    def take(self, need: Need, start: Callable[[SimulatedWorker], None]) -> None:
        """Calls `start` with a worker, which is busy until `free`."""
        self._roster.ask(need, lambda name: start(self.workers[name]))

    def free(self, worker: SimulatedWorker) -> None:
        worker.rested_s = self._clock.now_s
        self._roster.give_back(next(name for name, its in self.workers.items() if its is worker))
