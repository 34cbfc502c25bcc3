"""Draw one run. Its tables are read side by side, a frame at a time, so memory does not grow with it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ecomobifog.results.reader import Recorded, number
from ecomobifog.results.samples import Sample
from ecomobifog.results.schema.events import PlanEvent
from ecomobifog.trial.timeline.events import Slice, TraceWriter

Row = Mapping[str, str]

_FRAME_ARGS = (
    "frame plan tries hedged kind time_s predicted_s energy_modelled_j mobile_energy_modelled_j "
    "arrival_latency_s"
)
_TASK_ARGS = "frame plan cpu_s output_bytes speed_hz"
_TRANSFER_ARGS = "frame plan size_bytes applied_rate_bps"
_ROUNDING_US = 2
# The records round each time to a microsecond, and two runs align a node's clock a little apart.
_SEAM_S = 1e-3
_Counter = tuple[int, str]  # its group and its name


class _ByFrame:
    """A table whose rows come in the order of frames.csv."""

    def __init__(self, rows: Iterator[Row]) -> None:
        self._rows, self._next = rows, next(rows, None)

    def take(self, frame: str) -> list[Row]:
        taken = []
        while self._next and self._next["frame"] == frame:
            taken.append(self._next)
            self._next = next(self._rows, None)
        return taken


class PowerCounters:
    """One for each node and source, through all the runs of a trial.

    A counter cannot be unknown, so a slice on a row of its own covers each gap.
    """

    def __init__(self, trace: TraceWriter) -> None:
        self._trace = trace
        self._known_until_s: dict[_Counter, float | None] = {}
        self._gap_flags: dict[_Counter, str] = {}
        self.sources: set[str] = set()

    def add(self, node: str, source: str, meter: str | None, samples: Iterable[Sample]) -> None:
        """In order of time. A stretch that is already drawn, such as a sample delivered twice, stays."""
        name = f"{source} power ({meter})" if meter and meter != source else f"{source} power"
        self._known_until_s.setdefault(counter := (self._trace.node(node), name), None)
        self.sources.add(source)
        for start_s, end_s, energy_j, flags in samples:
            from_s = max(start_s, self._known_until_s[counter] or 0)
            if energy_j is None:
                self._gap_flags[counter] = flags or self._gap_flags.get(counter, "")
            elif end_s > from_s:
                self._unknown_until(counter, from_s)
                self._trace.counter(*counter, "W", from_s, energy_j / (end_s - start_s))
                self._known_until_s[counter], self._gap_flags[counter] = end_s, ""

    def finish(self, end_s: float) -> None:
        for counter in self._known_until_s:
            self._unknown_until(counter, end_s)

    def _unknown_until(self, counter: _Counter, time_s: float) -> None:
        if (since_s := self._known_until_s[counter]) is not None and time_s - since_s > _SEAM_S:
            (group, name), args = counter, {"flags": self._gap_flags[counter] or None}
            self._trace.slice(group, f"gaps in {name}", "unknown", since_s, time_s - since_s, args)


class RunDrawer:
    def __init__(self, trace: TraceWriter, power: PowerCounters, run: Recorded, offset_s: float) -> None:
        """`offset_s` is the time in the trace at which the run starts."""
        self.unstarted = 0  # frames that have no time to be drawn at
        self.end_s = offset_s + run.end_s
        self._trace, self._power, self._run, self._offset_s = trace, power, run, offset_s
        self._charged_until_s: float | None = None
        self._owed_j: dict[str, float] = defaultdict(float)

    def draw_meters(self) -> None:
        for row in self._run.rows("power"):
            start_s, end_s = self._at(row["start_s"]), self._at(row["end_s"])
            sample = Sample(start_s, end_s, number(row["energy_j"]), row["flags"])
            meter = self._run.nodes[row["node"]].meter
            source, name = (meter.source, meter.name) if meter else (row["energy_source"], row["meter"])
            self._power.add(row["node"], source, name, [sample])

    def draw_events(self) -> None:
        trace, in_force = self._trace, None
        for event in self._run.events():
            at_s = self._offset_s + event.time_s
            trace.slice(trace.results(), "events", event.kind, at_s, 0, {"text": event.text})
            self.end_s = max(self.end_s, at_s)
            if isinstance(event, PlanEvent) and not event.is_backup:
                if in_force:
                    self._plan(in_force, event.time_s)
                in_force = event
        if in_force:
            self._plan(in_force, self._run.end_s)

    def draw_frames(self) -> None:
        run, trace = self._run, self._trace
        tasks, transfers, energy = (_ByFrame(run.rows(table)) for table in ("tasks", "transfers", "energy"))
        for frame in run.rows("frames"):
            own_tasks, own_transfers, parts = (t.take(frame["frame"]) for t in (tasks, transfers, energy))
            if not (frame["start_s"] and frame["end_s"]):
                self.unstarted += 1
                continue
            start_s, end_s = self._at(frame["start_s"]), self._at(frame["end_s"])
            outcome = "late" if frame["late"] == "1" else frame["status"]
            args = _numbers(frame, _FRAME_ARGS) | {
                key: frame.get(key) or None for key in ("reason", "knobs", "cores")
            }
            name = "frame" if outcome == "done" else f"{outcome} frame"
            trace.slice(trace.results(), "frames", name, start_s, end_s - start_s, args)
            if frame.get("arrived_s") and (waited_s := start_s - self._at(frame["arrived_s"])) > 0:
                args = _numbers(frame, "frame")
                trace.slice(trace.results(), "waiting", "waiting", start_s - waited_s, waited_s, args)
            self._path(frame, own_tasks, own_transfers)
            self._modelled(frame, parts)

    def _plan(self, plan: PlanEvent, until_s: float) -> None:
        args = {
            "cause": plan.cause,
            "note": plan.note or None,
            "placement": plan.placement,
            "cores": plan.cores or None,
            "workers": plan.workers or None,
            "knobs": plan.knobs or None,
            "predicted_time_s": plan.predicted_time_s,
            "objective_modelled_j": plan.objective_modelled_j,
        }
        name, start_s = f"plan {plan.number}", self._offset_s + plan.time_s
        self._trace.slice(self._trace.results(), "plans", name, start_s, until_s - plan.time_s, args)

    def _path(self, frame: Row, tasks: Sequence[Row], transfers: Sequence[Row]) -> None:
        trace, graph, mobile = self._trace, self._run.summary.graph, self._run.mobile
        ran: dict[str, tuple[str, Slice]] = {}
        sent: dict[tuple[str, str], list[Slice]] = defaultdict(list)
        if frame["status"] == "done":
            ends = (("source", [graph.source], "start_s"), ("sinks", list(graph.sinks), "end_s"))
            for label, names, column in ends:
                at_s, args = self._at(frame[column]), _numbers(frame, "frame")
                mark = trace.slice(trace.node(mobile), "source and sinks", label, at_s, 0, args)
                ran |= dict.fromkeys(names, (mobile, mark))
        for row in tasks:
            times_s, args = (self._at(row["start_s"]), float(row["wall_s"])), _numbers(row, _TASK_ARGS)
            drawn = trace.slice(trace.node(row["node"]), "tasks", row["task"], *times_s, args)
            ran[row["task"]] = row["node"], drawn
        for row in sorted(transfers, key=lambda row: float(row["start_s"])):
            hop, times_s = (
                (row["sender"], row["receiver"]),
                (self._at(row["start_s"]), float(row["duration_s"])),
            )
            args = _numbers(row, _TRANSFER_ARGS)
            sent[hop].append(trace.slice(trace.link(*hop), "messages", "message", *times_s, args))
        for (cause, effect), value in _flows({**graph.tasks, **graph.sinks}, ran, sent).items():
            trace.flow(value, cause, effect)

    def _modelled(self, frame: Row, parts: Sequence[Row]) -> None:
        """A frame pays for the time since the last one ended, so the counter's area is energy.csv's sum."""
        end_s, since_s = self._at(frame["end_s"]), self._charged_until_s
        if since_s is None:
            since_s = end_s - float(frame["charged_s"] or 0) if parts else end_s
        self._charged_until_s = max(end_s, since_s)
        for part in parts:
            self._owed_j[part["node"]] += float(part["idle_modelled_j"]) + float(part["dynamic_modelled_j"])
        # In a pipeline a frame that ran again ends after later ones. Theirs goes with the next frame's.
        if parts and end_s > since_s:
            for node, joules in self._owed_j.items():
                self._power.add(node, self._run.summary.energy_source, None, [Sample(since_s, end_s, joules)])
                self._owed_j[node] = 0.0

    def _at(self, time_s: str) -> float:
        return self._offset_s + float(time_s)


def _flows(
    inputs: Mapping[str, Sequence[str]],
    ran: Mapping[str, tuple[str, Slice]],
    sent: Mapping[tuple[str, str], Sequence[Slice]],
) -> dict[tuple[Slice, Slice], str]:
    """The records do not say which values a message held: each is taken to leave in the next one."""
    flows = {}
    for taker, (receiver, taken) in ran.items():
        for value in filter(ran.__contains__, inputs.get(taker, ())):
            sender, made = ran[value]
            if messages := sent.get((sender, receiver)):
                later = (each for each in messages if each.start_us >= made.end_us - _ROUNDING_US)
                message = next(later, messages[-1])
                flows[made, message] = flows[message, taken] = value
    return flows


def _numbers(row: Row, columns: str) -> dict[str, object]:
    """A column that an earlier release lacks is left out, like an unknown value."""
    cells = {column: row.get(column) for column in columns.split()}
    return {column: int(text) if text.isdigit() else float(text) for column, text in cells.items() if text}
