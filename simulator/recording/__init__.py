"""A recorded run as a scene: its frames' work and sizes, on its nodes and links as they were measured."""

import itertools
import math
import operator
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from functools import cache
from pathlib import Path

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.common.errors import InputError
from ecomobifog.common.median import median
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.reader import Recorded, naming_damage
from ecomobifog.results.schema.plans import RadioRecord
from ecomobifog.results.schema.replay import ProbeRecord, ReplayRecord
from ecomobifog.results.schema.summary import RunSummary
from ecomobifog.results.trace import TaskRun
from ecomobifog.results.writer import setting_text
from ecomobifog.simulator.recording.nodes import recorded_nodes
from ecomobifog.simulator.recording.settings import RecordedWorkload, SettingSamples
from ecomobifog.simulator.scene import FrameCosts, LinkTruth, NodeTruth, Scene, TaskCost
from ecomobifog.tasks.graph import Graph, TaskSpec
from ecomobifog.tasks.knobs import best_setting
from ecomobifog.testbed.model import Stream
from ecomobifog.testbed.power import BackhaulPower, RadioPower

_RECORD_AGAIN = "record a run with --strategy exact and no --placement, while every node is in reach"

Row = dict[str, str]


class Recording:
    """`options` are the run's own. `frames` counts those that it took from its source."""

    def __init__(self, folder: Path) -> None:
        with naming_damage(folder):
            self.run = run = Recorded(folder)
            self._replay = replay = _replay_of(run)
            self._graph = _graph(run.summary, replay)
            self._nodes = recorded_nodes(run.nodes, replay.costs, map(_task_run, run.rows("tasks")))
            calls = self._read_calls()
            self._first_call = self._take_out_first_calls(calls)
            self._fill_in_lost_calls(calls)
            self._frames, self._trip_s = self._read_frames(calls), self._read_trip_s()
            self._read_s = self._read_pause_s()
            self._settings = self._read_settings()
        self.frames = len(self._frames)
        stream = {field.name: getattr(run.summary, field.name) for field in fields(Stream)}
        self.options = RunOptions(
            stream=Stream(**{key: value for key, value in stream.items() if value is not None}),
            frames=self.frames,
            warm_up_frames=run.summary.warm_up_frames,
            hedge=replay.hedge,
            conditions=tuple(Condition(*condition) for condition in replay.conditions),
        )

    def scene(self, first_frame: int = 0) -> Scene:
        """The frames repeat for as long as they are asked for."""
        workload = RecordedWorkload(
            self._graph,
            self._frames,
            lambda number: (first_frame + number) % self.frames,
            self._first_call,
            self._settings,
        )
        links = {(link.power.sender, link.power.receiver): _link(link) for link in self._replay.links}
        return Scene(
            name=self.run.summary.testbed,
            mobile=self.run.mobile,
            workload=workload,
            nodes=self._nodes,
            links={hop: link for hop, link in links.items() if hop[::-1] in links},
            period_s=self._replay.period_s,
            trip_s=self._trip_s,
            read_s=self._read_s,
            shaping=self._replay.shaping,
            battery_j=battery.capacity_j if (battery := self.run.summary.battery) else None,
        )

    def _read_calls(self) -> dict[str, dict[str, TaskCost]]:
        """By frame and task."""
        calls: dict[str, dict[str, TaskCost]] = defaultdict(dict)
        ends_s: dict[str, float] = {}  # of each node's last step
        cores = {row["frame"]: row.get("cores", "") for row in self.run.rows("frames")}
        for (frame, name), step in itertools.groupby(
            self.run.rows("tasks"), operator.itemgetter("frame", "node")
        ):
            runs, node = list(map(_task_run, step)), self._nodes[name]
            rested_s = runs[0].start_s - ends_s.get(name, -math.inf)
            ends_s[name] = runs[-1].start_s + runs[-1].busy_s
            threads = int(_pairs(cores.get(frame, "")).get(name, node.offer.cores))
            calls[frame].update(_step_costs(node, runs, threads, rested_s))
        return calls

    def _take_out_first_calls(self, calls: dict[str, dict[str, TaskCost]]) -> dict[str, float]:
        """The further work of each task's first call on a node, which belongs to no one frame.

        The stream meets it only for a task that the first frames skipped, since profiling calls the others.
        """
        profiles = (line for line in self.run.event_lines() if line["event"] == "node-profiled")
        unprofiled = self._graph.tasks.keys() - next(profiles, {}).get("time_s_by_task", {}).keys()
        firsts: dict[str, dict[str, str]] = {task: {} for task in unprofiled}  # the frame, by task and node
        for row in self.run.rows("tasks"):
            firsts.get(row["task"], {}).setdefault(row["node"], row["frame"])
        further: dict[str, float] = defaultdict(float)
        for task, by_node in firsts.items():
            frames = set(by_node.values())
            if later := [its[task] for frame, its in calls.items() if task in its and frame not in frames]:
                work, wait_s = median([its.work for its in later]), median([its.wait_s for its in later])
                longest_s = max(its.work + its.wait_s for its in later)
                for frame in frames:
                    first = calls[frame][task]
                    if first.work + first.wait_s > longest_s:  # Otherwise it may have been a heavy frame.
                        further[task] = max(further[task], first.work - work + first.wait_s - wait_s)
                        calls[frame][task] = first._replace(work=work, wait_s=wait_s)
        return dict(further)

    def _fill_in_lost_calls(self, calls: dict[str, dict[str, TaskCost]]) -> None:
        """Under PTS a skip can strand a call's record. It is taken to be like the task's last known call."""
        tasks = self._graph.tasks
        last = {task: cost for known in reversed(calls.values()) for task, cost in known.items()}
        for known in calls.values():
            last |= known
            for task in (task for task in tasks if task not in known):
                skips = [name for name, cost in known.items() if not cost.output_bytes]
                if task in self._graph.skipped_with(skips):
                    continue
                if task not in last:
                    raise InputError(f"{self.run.folder}: has no call of {task}; record a run under STS")
                needed = any(task in set(tasks[name].inputs) - set(tasks[name].optional) for name in known)
                known[task] = last[task]._replace(output_bytes=max(last[task].output_bytes, 1) * needed)

    def _read_frames(self, calls: dict[str, dict[str, TaskCost]]) -> list[FrameCosts]:
        """A frame that was dropped or failed is taken to be like the next that was done, or else the last."""
        frames: list[FrameCosts] = []
        unknown = 0
        for row in self.run.rows("frames"):
            unknown += 1
            if row["status"] == "done":
                frames += [FrameCosts(int(row["size_bytes"]), calls.get(row["frame"], {}))] * unknown
                unknown = 0
        if not frames:
            folder = self.run.folder
            raise InputError(f"{folder}: finished no frame, so there is nothing to replay; {_RECORD_AGAIN}")
        return frames + frames[-1:] * unknown

    def _read_settings(self) -> dict[KnobSetting, SettingSamples]:
        """From the frames and the comparisons, but for the settings at which a task failed."""
        graph, settings = self._graph, defaultdict[KnobSetting, SettingSamples](SettingSamples)
        setting_of = cache(lambda text: best_setting(graph, _pairs(text)))
        for frame, row in enumerate(self.run.rows("frames") if graph.knobs else ()):
            if row["status"] == "done":
                settings[setting_of(row["knobs"])].add(frame, self._frames[frame].tasks)
        for frame, reference, others in self.run.comparisons():
            settings[graph.setting_of({})].add(frame, self._calls_aside(reference))
            for other in others:
                settings[other.setting].add(frame, self._calls_aside(other.runs), other.quality)
        failed = self.run.summary.ruled_out
        return {
            setting: its for setting, its in settings.items() if setting_text(graph, setting) not in failed
        }

    def _calls_aside(self, runs: Sequence[TaskRun]) -> dict[str, TaskCost]:
        """The number of threads that they had shows only in the cores that they used."""
        calls: dict[str, TaskCost] = {}
        for run in runs:
            node = self._nodes[run.node]
            threads = min(
                range(node.offer.cores, 0, -1),
                key=lambda count: abs(node.pace(run.task, run.speed_hz, count).cores - run.cores),
            )
            calls.update(_step_costs(node, [run], threads, math.inf))
        return calls

    def _read_trip_s(self) -> float:
        """What the usual frame took beyond its tasks and messages. Where frames overlap, that is queueing."""
        if self.run.summary.scheduling != "sts":
            return 0.0
        spent_s: dict[str, float] = defaultdict(float)
        for table, column in ("tasks", "busy_s"), ("transfers", "duration_s"):
            for row in self.run.rows(table):
                spent_s[row["frame"]] += float(row[column])
        done = (row for row in self.run.rows("frames") if row["status"] == "done")
        return max(median([float(row["latency_s"]) - spent_s[row["frame"]] for row in done]), 0)

    def _read_pause_s(self) -> float:
        """The usual wait for the source between two frames. A live one's is in its period."""
        if self.run.summary.live or self.run.summary.scheduling != "sts":
            return 0.0
        done = (row for row in self.run.rows("frames") if row["status"] == "done")
        pauses_s = [float(row["start_s"]) - float(last["end_s"]) for last, row in itertools.pairwise(done)]
        return max(median(pauses_s), 0) if pauses_s else 0.0


def _replay_of(run: Recorded) -> ReplayRecord:
    if (replay := run.summary.replay) is None:
        raise InputError(f"{run.folder}: was recorded before version 0.2.0, and lacks costs; {_RECORD_AGAIN}")
    probed = {(link.power.sender, link.power.receiver) for link in replay.links}
    for name in run.nodes:
        reached = name == run.mobile or {(run.mobile, name), (name, run.mobile)} <= probed
        if not (reached and name in replay.costs):
            raise InputError(
                f"{run.folder}: has no costs for {name}, which that run never profiled; {_RECORD_AGAIN}"
            )
    return replay


def _task_run(row: Row) -> TaskRun:
    numbers = (row[name] for name in ("start_s", "wall_s", "cpu_s", "busy_s"))
    start_s, wall_s, cpu_s, busy_s = map(float, numbers)
    sized = int(row["output_bytes"]), float(row["speed_hz"]), float(row["core_share"])
    return TaskRun(row["node"], row["task"], start_s, wall_s, cpu_s, busy_s, *sized)


def _pairs(text: str) -> dict[str, str]:
    return dict(pair.split("=", 1) for pair in shlex.split(text))


def _step_costs(
    node: NodeTruth, runs: Sequence[TaskRun], threads: int, rested_s: float
) -> Iterator[tuple[str, TaskCost]]:
    """Of tasks that ran on one node at a stretch. It undoes what `SimulatedWorker.work` does."""
    waits_s, works = [], []
    head_start_s = min(node.head_start_s(runs[0].speed_hz), max(rested_s, 0))
    for run in runs:
        unit_s, cores = node.pace(run.task, run.speed_hz, threads)
        running_s = run.cpu_s / cores  # of each thread, which a quota stretches
        computing_s = running_s / run.share if run.share < 1 else min(running_s, run.busy_s)
        gained_s = min(head_start_s, max(computing_s - running_s, 0))
        head_start_s -= gained_s
        waits_s.append(run.busy_s - computing_s + gained_s)
        works.append(computing_s / unit_s)
    for run, work, wait_s in zip(runs, works, _shared_out(waits_s), strict=True):
        yield run.task, TaskCost(work, wait_s, run.output_bytes)


def _shared_out(waits_s: list[float]) -> Iterable[float]:
    """A quota's pauses fall on whichever task is running, so only the sum of a step's waits is real."""
    weights = [max(wait_s, 1e-9) for wait_s in waits_s]
    return (max(sum(waits_s), 0) * weight / sum(weights) for weight in weights)


def _graph(summary: RunSummary, replay: ReplayRecord) -> Graph:
    tasks = {
        name: TaskSpec(
            inputs=tuple(summary.graph.tasks[name]),
            on=task.on,
            priority=1,
            optional=tuple(task.optional),
            remembers=task.remembers,
            states=tuple(task.states),
            recalls=tuple(task.recalls),
            knobs=tuple(task.knobs),
            latest_s=summary.graph.latest_s.get(name),
        )
        for name, task in replay.tasks.items()
    }
    sinks = {name: tuple(inputs) for name, inputs in summary.graph.sinks.items()}
    head = summary.app, summary.app_version, summary.graph.source, None, summary.live
    knobs = summary.graph.knob_values()
    return Graph(*head, tasks, sinks, tuple(replay.features), knobs=knobs, judged=summary.graph.judged)


def _link(probe: ProbeRecord) -> LinkTruth:
    kind = RadioPower if isinstance(probe.power, RadioRecord) else BackhaulPower
    return LinkTruth(
        rate_bps=probe.rate_bps,
        delay_s=max(probe.rtt_s, 0) / 2,
        power=kind(**{f.name: getattr(probe.power, f.name) for f in fields(kind)}),
        cap_bps=probe.cap_bps,
        restarts=probe.restarts,
        interface=probe.interface,
    )
