"""A recorded run as a scene: its frames' work and sizes, on its nodes and links as they were measured."""

import functools
from array import array
from collections import defaultdict
from dataclasses import fields
from pathlib import Path

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.common.errors import InputError
from ecomobifog.common.median import median
from ecomobifog.results.reader import Recorded, naming_damage
from ecomobifog.results.schema.plans import RadioRecord
from ecomobifog.results.schema.replay import ProbeRecord, ReplayRecord
from ecomobifog.simulator.scene import FrameCosts, LinkTruth, NodeTruth, Scene, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec
from ecomobifog.testbed.model import Stream
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import BackhaulPower, RadioPower

_RECORD_AGAIN = "record a run with --strategy exact and no --placement, while every node is in reach"


class Recording:
    """`options` are the run's own. `frames` counts those that it took from its source."""

    def __init__(self, folder: Path) -> None:
        with naming_damage(folder):
            self.run = run = Recorded(folder)
            if (replay := run.summary.replay) is None:
                raise InputError(
                    f"{folder}: was recorded before version 0.2.0, and lacks costs; {_RECORD_AGAIN}"
                )
            probed = {(link.power.sender, link.power.receiver) for link in replay.links}
            for name in run.nodes:
                if name not in replay.costs or (
                    name != run.mobile and not {(run.mobile, name), (name, run.mobile)} <= probed
                ):
                    raise InputError(
                        f"{folder}: has no costs for {name}, which that run never profiled; {_RECORD_AGAIN}"
                    )
            self._replay, self._graph = replay, self._read_graph(replay)
            self._nodes = {name: self._read_node(name) for name in run.nodes}
            self._rows, self._trip_s = self._read_frames()
        summary = run.summary
        self.frames = len(self._rows)
        self.options = RunOptions(
            stream=Stream(
                **{f.name: its for f in fields(Stream) if (its := getattr(summary, f.name)) is not None}
            ),
            frames=self.frames,
            warm_up_frames=summary.warm_up_frames,
            hedge=replay.hedge,
            conditions=tuple(Condition(*condition) for condition in replay.conditions),
        )

    def scene(self, first_frame: int = 0) -> Scene:
        """The frames repeat for as long as they are asked for."""
        replay, tasks = self._replay, list(self._graph.tasks)

        @functools.lru_cache(64)
        def costs(number: int) -> FrameCosts:
            size_bytes, *row = self._rows[(first_frame + number) % self.frames]
            own = zip(tasks, row[::3], row[1::3], row[2::3], strict=True)
            return FrameCosts(
                int(size_bytes),
                {task: TaskCost(work, wait_s, int(size)) for task, work, wait_s, size in own if work >= 0},
            )

        links = {(link.power.sender, link.power.receiver): _link(link) for link in replay.links}
        return Scene(
            name=self.run.summary.testbed,
            mobile=self.run.mobile,
            workload=Workload(self._graph, costs),
            nodes=self._nodes,
            links={hop: link for hop, link in links.items() if hop[::-1] in links},
            period_s=replay.period_s,
            trip_s=self._trip_s,
            shaping=replay.shaping,
        )

    def _read_graph(self, replay: ReplayRecord) -> Graph:
        summary, graph = self.run.summary, self.run.summary.graph
        tasks = {
            name: TaskSpec(
                tuple(graph.tasks[name]),
                its.on,
                1,
                tuple(its.optional),
                its.remembers,
                tuple(its.states),
                recalls=tuple(its.recalls),
            )
            for name, its in replay.tasks.items()
        }
        sinks = {name: tuple(inputs) for name, inputs in graph.sinks.items()}
        return Graph(summary.app, summary.app_version, graph.source, None, summary.live, tasks, sinks)

    def _read_node(self, name: str) -> NodeTruth:
        run, costs = self.run, self._replay.costs[name]
        offer = Offer(**{f.name: getattr(run.nodes[name], f.name) for f in fields(Offer)})
        top_hz = offer.power.effective_hz(offer.steps_hz[-1])
        tasks = {
            task: (took_s, fixed_s / (took_s or 1))
            for task, (cycles, fixed_s) in costs.per_work.items()
            for took_s in [cycles / top_hz + fixed_s]
        }
        return NodeTruth(offer=offer, tasks=tasks, top_share=top_hz / costs.core_hz)

    def _read_frames(self) -> tuple[list["array[float]"], float]:
        """Each row has the frame's size, then each task's work, wait and output; a work of −1 is no call."""
        run, tasks = self.run, list(self._graph.tasks)
        rows: dict[str, array[float]] = {}
        spent_s: dict[str, float] = defaultdict(float)
        by_node: dict[str, list[tuple[int, float, float]]] = defaultdict(list)

        def share_out_waits(frame: str) -> None:
            """A quota's pauses fall on whichever task is running, so only each node's sum is real."""
            for runs in by_node.values():
                waited_s, weights = (
                    max(sum(its[1] + its[2] for its in runs), 0),
                    [max(its[1], 1e-9) for its in runs],
                )
                for (at, *_), weight in zip(runs, weights, strict=True):
                    rows[frame][at + 1] = waited_s * weight / sum(weights)
            by_node.clear()

        frame = ""
        for row in run.rows("tasks"):
            if row["frame"] != frame:
                share_out_waits(frame)
                rows[frame := row["frame"]] = array("d", [0, *[-1, 0, 0] * len(tasks)])
            node, at = self._nodes[row["node"]], 1 + 3 * tasks.index(row["task"])
            cpu_s, busy_s, share, speed_hz = (
                float(row[key]) for key in ("cpu_s", "busy_s", "core_share", "speed_hz")
            )
            computing_s = cpu_s / share if share < 1 else min(cpu_s, busy_s)
            gained_s = node.head_start_s(speed_hz) - sum(its[2] for its in by_node[row["node"]])
            by_node[row["node"]].append(
                (at, busy_s - computing_s, min(gained_s, computing_s - cpu_s) * (share < 1))
            )
            rows[frame][at], rows[frame][at + 2] = (
                computing_s / node.pace(row["task"], speed_hz),
                int(row["output_bytes"]),
            )
            spent_s[frame] += busy_s
        share_out_waits(frame)
        for row in run.rows("transfers"):
            spent_s[row["frame"]] += float(row["duration_s"])
        frames: list[array[float]] = []
        trips_s, missed = [], 0
        for row in run.rows("frames"):
            missed += 1
            if (
                row["status"] == "done"
            ):  # A frame that was dropped or failed is taken to be like the next that was done.
                costs = rows.get(row["frame"], array("d", [0, *[-1, 0, 0] * len(tasks)]))
                costs[0] = int(row["size_bytes"])
                frames += [costs] * missed
                missed = 0
                trips_s.append(float(row["latency_s"]) - spent_s[row["frame"]])
        if not frames:
            raise InputError(
                f"{run.folder}: finished no frame, so there is nothing to replay; {_RECORD_AGAIN}"
            )
        return frames + frames[-1:] * missed, 0.0 if run.summary.scheduling == "pts" else max(
            median(trips_s), 0
        )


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
