"""A recorded run as a scene: its frames' work and sizes, on its nodes and links as they were measured."""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import fields
from pathlib import Path

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.common.errors import InputError
from ecomobifog.common.median import median
from ecomobifog.results.reader import Recorded, naming_damage
from ecomobifog.results.schema.nodes import NodeRecord
from ecomobifog.results.schema.plans import RadioRecord
from ecomobifog.results.schema.replay import CostsRecord, ProbeRecord, ReplayRecord
from ecomobifog.results.schema.summary import RunSummary
from ecomobifog.simulator.scene import FrameCosts, LinkTruth, NodeTruth, Scene, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec
from ecomobifog.testbed.model import Stream
from ecomobifog.testbed.offer import Offer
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
            self._nodes = {name: _node(record, replay.costs[name]) for name, record in run.nodes.items()}
            calls = self._read_calls()
            self._first_call = self._take_out_first_calls(calls)
            self._fill_in_lost_calls(calls)
            self._frames, self._trip_s = self._read_frames(calls), self._read_trip_s()
            self._read_s = self._read_pause_s()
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

        def costs(number: int) -> FrameCosts:
            return self._frames[(first_frame + number) % self.frames]

        links = {(link.power.sender, link.power.receiver): _link(link) for link in self._replay.links}
        return Scene(
            name=self.run.summary.testbed,
            mobile=self.run.mobile,
            workload=Workload(self._graph, costs, self._first_call),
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
        for (frame, node), step in itertools.groupby(
            self.run.rows("tasks"), operator.itemgetter("frame", "node")
        ):
            rows = list(step)
            rested_s = float(rows[0]["start_s"]) - ends_s.get(node, -math.inf)
            ends_s[node] = float(rows[-1]["start_s"]) + float(rows[-1]["busy_s"])
            calls[frame].update(_step_costs(self._nodes[node], rows, rested_s))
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

    def _read_trip_s(self) -> float:
        """What the usual frame took beyond its tasks and messages. In a pipeline that is mostly queueing."""
        if self.run.summary.scheduling == "pts":
            return 0.0
        spent_s: dict[str, float] = defaultdict(float)
        for table, column in ("tasks", "busy_s"), ("transfers", "duration_s"):
            for row in self.run.rows(table):
                spent_s[row["frame"]] += float(row[column])
        done = (row for row in self.run.rows("frames") if row["status"] == "done")
        return max(median([float(row["latency_s"]) - spent_s[row["frame"]] for row in done]), 0)

    def _read_pause_s(self) -> float:
        """The usual wait for the source between two frames. A live one's is in its period."""
        if self.run.summary.live or self.run.summary.scheduling == "pts":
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


def _step_costs(node: NodeTruth, rows: list[Row], rested_s: float) -> Iterator[tuple[str, TaskCost]]:
    """Of tasks that ran on one node at a stretch. It undoes what `Worker.work` does."""
    waits_s, works = [], []
    head_start_s = min(node.head_start_s(float(rows[0]["speed_hz"])), max(rested_s, 0))
    for row in rows:
        cpu_s, busy_s, share = float(row["cpu_s"]), float(row["busy_s"]), float(row["core_share"])
        # Under a quota the CPU time stretches. With several threads it exceeds the time that passed.
        computing_s = cpu_s / share if share < 1 else min(cpu_s, busy_s)
        gained_s = min(head_start_s, max(computing_s - cpu_s, 0))
        head_start_s -= gained_s
        waits_s.append(busy_s - computing_s + gained_s)
        works.append(computing_s / node.pace(row["task"], float(row["speed_hz"])).unit_s)
    for row, work, wait_s in zip(rows, works, _shared_out(waits_s), strict=True):
        yield row["task"], TaskCost(work, wait_s, int(row["output_bytes"]))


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
        )
        for name, task in replay.tasks.items()
    }
    sinks = {name: tuple(inputs) for name, inputs in summary.graph.sinks.items()}
    return Graph(summary.app, summary.app_version, summary.graph.source, None, summary.live, tasks, sinks)


def _node(record: NodeRecord, costs: CostsRecord) -> NodeTruth:
    offer = Offer(**{field.name: getattr(record, field.name) for field in fields(Offer)})
    top_hz, tasks = offer.power.effective_hz(offer.steps_hz[-1]), {}
    for task, (cycles, fixed_s) in costs.per_work.items():
        took_s = cycles / top_hz + fixed_s
        tasks[task] = took_s, fixed_s / (took_s or 1)
    return NodeTruth(offer=offer, tasks=tasks, top_share=top_hz / costs.core_hz)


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
