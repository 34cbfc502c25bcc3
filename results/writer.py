"""A run's files. docs/reference/results.md describes each. Times count from the run's start."""

import contextlib
import csv
import errno
import json
import os
import shlex
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import write_whole
from ecomobifog.common.typed import KnobSetting, Plain, as_fields, unstructure
from ecomobifog.results.accountant import Charge
from ecomobifog.results.outcome import Outcome, SinkInputs
from ecomobifog.results.samples import Sample
from ecomobifog.results.schema.events import EventRecord
from ecomobifog.results.schema.nodes import MeterRecord
from ecomobifog.results.schema.plans import DecisionRecord
from ecomobifog.results.schema.summary import LocalSummary, RunSummary
from ecomobifog.results.trace import KnobComparison
from ecomobifog.tasks.graph import Graph, knob_text

PROBLEMS, COMPARISONS, CHECKPOINT = "problems.jsonl", "comparisons.jsonl", "checkpoint.json"
COLUMNS = {
    "frames": (
        "frame status plan tries start_s end_s latency_s time_s predicted_s late "
        "energy_modelled_j mobile_energy_modelled_j sink_s digest charged_s reason kind "
        "overhead_modelled_j agent_modelled_j hedged size_bytes knobs cores arrived_s arrival_latency_s"
    ),
    "tasks": "frame plan task node start_s wall_s cpu_s output_bytes speed_hz busy_s core_share",
    "transfers": "frame plan sender receiver start_s duration_s size_bytes applied_rate_bps",
    "energy": "frame node part idle_modelled_j dynamic_modelled_j",
    "power": "node meter energy_source start_s end_s energy_j flags",
}
_APPENDED = (*(f"{table}.csv" for table in COLUMNS), "events.jsonl", PROBLEMS, COMPARISONS)

_Summary = TypeVar("_Summary", RunSummary, LocalSummary)


class CannotRecord(OSError):
    def __init__(self, folder: Path, cause: OSError) -> None:
        fix = "free some space, or choose" if cause.errno in (errno.ENOSPC, errno.EDQUOT) else "choose"
        super().__init__(
            f"cannot write the records in {folder}: {cause.strerror}; {fix} another folder with --out"
        )


def cell(value: object) -> object:
    """Unknown stays empty, and text that a spreadsheet would run as a formula gets a quote in front."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return f"{value:.12g}" if isinstance(value, float) else value


def pairs_text(values: Mapping[str, object]) -> str:
    """Like `side=320 model=small`, quoted as for a shell where a name or a value needs it."""
    return shlex.join(f"{name}={value}" for name, value in values.items())


def read_pairs(text: str) -> dict[str, str]:
    return dict(pair.split("=", 1) for pair in shlex.split(text))


def setting_text(graph: Graph, setting: KnobSetting) -> str:
    return pairs_text({name: knob_text(value) for name, value in graph.values_of(setting).items()})


def check_unused(folder: Path) -> None:
    """A run that ended before its first frame has nothing to lose."""
    frames, head = folder / "frames.csv", COLUMNS["frames"].replace(" ", ",").encode() + b"\n"
    if frames.is_file():
        with frames.open("rb") as file:
            start = file.read(len(head) + 1)
        if head.startswith(start):
            return
        if start.startswith(head[: head.index(b",reason")]):  # Later releases have added columns.
            raise InputError(f"{folder} holds an earlier run; choose another folder with --out, or remove it")
    for name in (*_APPENDED, "problem.toml", "run.json", CHECKPOINT):
        if (folder / name).exists():
            raise InputError(
                f"a run would replace {folder / name}; choose another folder with --out, or move it"
            )


def digest(results: SinkInputs, names: Iterable[str]) -> str:
    """Equal digests mean that the sinks got the same bytes."""
    import hashlib  # only now, to keep a waiting agent small

    hashed = hashlib.sha256()
    for name in names:
        hashed.update(results[name])
    return hashed.hexdigest()[:16]


class Records:
    def __init__(
        self, folder: Path, began_s: float, mobile: str, result_names: Sequence[str], graph: Graph
    ) -> None:
        check_unused(folder)
        self._graph = graph
        self._folder, self._began_s, self._mobile, self._result_names = folder, began_s, mobile, result_names
        self.error: OSError | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in ("run.json", CHECKPOINT, PROBLEMS, COMPARISONS):
                (folder / name).unlink(missing_ok=True)
            self._files = {
                name: (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") for name in COLUMNS
            }
            self._events = (folder / "events.jsonl").open("w", encoding="utf-8", buffering=1)
        except OSError as error:
            raise CannotRecord(folder, error) from None
        self._tables = {name: csv.writer(file, lineterminator="\n") for name, file in self._files.items()}
        for name, columns in COLUMNS.items():
            self._write(name, [columns.split()])
        self._events_turn, self._summary_turn = threading.Lock(), threading.Lock()

    def frame(self, outcome: Outcome, charge: Charge, setting: KnobSetting = ()) -> None:
        """`setting` is for a run in one process, whose frames have no plan."""
        energy = charge.parts
        o, plan, done = outcome, outcome.plan, outcome.status == "done"
        key, setting = (o.frame, plan.number if plan else None), plan.setting if plan else setting
        if plan:
            self._write(
                "tasks",
                (
                    (*key, r.task, r.node, self._at(r.start_s), *r[3:5], *r[6:8], r.busy_s, r.share)
                    for r in o.runs
                ),
            )
            rates = {hop: rate.applied for hop, rate in plan.rates.items()}
            self._write(
                "transfers",
                (
                    (
                        *key,
                        t.sender,
                        t.receiver,
                        self._at(t.sent_s),
                        t.received_s - t.sent_s,
                        t.size_bytes,
                        rates.get((t.sender, t.receiver)),
                    )
                    for t in o.transfers
                ),
            )
        self._write("energy", ((o.frame, *part) for part in energy))
        total_j = sum(part.idle_j + part.dynamic_j for part in energy) if energy else None
        own_j = sum(p.idle_j + p.dynamic_j for p in energy if p.node == self._mobile) if energy else None
        times = (
            self._at(o.start_s),
            self._at(o.end_s),
            o.time_s,
            o.judged_s,
            o.predicted_s,
        )
        hashed = digest(o.results, self._result_names) if done and self._result_names else None
        late = int(o.late) if done else None
        last = (
            o.sink_s,
            hashed,
            o.span_s if energy else None,
            o.reason,
            o.kind,
            charge.overhead_j,
            charge.agent_j,
            int(o.hedged),
            o.size_bytes,
            setting_text(self._graph, setting) if setting else None,
            pairs_text(plan.cores) if plan else None,
            self._at(o.arrived_s),
            o.end_s - o.arrived_s if done and o.end_s is not None and o.arrived_s is not None else None,
        )
        self._write("frames", [(o.frame, o.status, key[1], o.tries, *times, late, total_j, own_j, *last)])

    def power(self, node: str, meter: MeterRecord, samples: Iterable[Sample]) -> None:
        self._write(
            "power",
            (
                (node, meter.name, meter.source, self._at(s.start_s), self._at(s.end_s), s.energy_j, s.flags)
                for s in samples
            ),
        )

    def event(self, event: EventRecord, facts: Plain | None = None) -> None:
        """`facts` follow the event's own fields."""
        line = json.dumps(as_fields(event) | (facts or {}), default=unstructure)
        with self._events_turn, self._keeping_errors():
            if not self.error:
                self._events.write(line + "\n")

    def problem(
        self, plan: int, problem: Mapping[str, object], decision: DecisionRecord | None = None
    ) -> None:
        self._append(PROBLEMS, {"plan": plan, "problem": problem, "decision": unstructure(decision)})

    def compared(self, comparison: KnobComparison) -> None:
        """Its runs' `start_s` stay on their nodes' own clocks."""
        others = [
            {
                "setting": other.setting,
                "knobs": setting_text(self._graph, other.setting),
                "agreement": other.quality,
                "error": other.error,
                "runs": [run._asdict() for run in other.runs],
            }
            for other in comparison.others
        ]
        reference = [run._asdict() for run in comparison.reference]
        self._append(COMPARISONS, {"frame": comparison.frame, "reference": reference, "others": others})

    def checkpoint(self, summary: RunSummary) -> None:
        """What stands for run.json if the run is cut off. It waits for the disk, so give it a thread."""
        with self._summary_turn, self._keeping_errors():
            if not (self.error or self._events.closed):
                self._sync()
                self._write_summary(CHECKPOINT, replace(summary, cut_off=True))

    def finish(self, summary: _Summary, problem: Plain | None) -> _Summary:
        """As it was stored. run.json comes last, so a folder that has it is whole."""
        with self._summary_turn:
            for file in (*self._files.values(), self._events):
                with self._keeping_errors():
                    file.close()
        if self.error:
            raise self.error
        try:
            if problem:
                import tomli_w

                write_whole(self._folder / "problem.toml", tomli_w.dumps(problem))
            summary = replace(summary, file_bytes=self._sync())
            self._write_summary("run.json", summary)
            (self._folder / CHECKPOINT).unlink(missing_ok=True)
        except OSError as error:
            raise CannotRecord(self._folder, error) from None
        return summary

    def _append(self, name: str, line: Plain) -> None:
        if not self.error:
            with self._keeping_errors(), (self._folder / name).open("a", encoding="utf-8") as file:
                file.write(json.dumps(line) + "\n")

    def _sync(self) -> dict[str, int]:
        """So that after a power cut no summary is ahead of its rows. Returns each file's size."""
        file_bytes = {}
        for name in _APPENDED:
            with contextlib.suppress(FileNotFoundError), (self._folder / name).open("rb") as file:
                os.fsync(file.fileno())
                file_bytes[name] = os.fstat(file.fileno()).st_size
        return file_bytes

    def _write_summary(self, name: str, summary: RunSummary | LocalSummary) -> None:
        write_whole(self._folder / name, json.dumps(unstructure(summary), indent=1, allow_nan=False) + "\n")

    def _at(self, monotonic_s: float | None) -> float | None:
        return None if monotonic_s is None else round(monotonic_s - self._began_s, 6)

    def _write(self, table: str, rows: Iterable[Iterable[object]]) -> None:
        """Flushed each time, so that a killed run keeps every frame that it finished."""
        if self.error:  # Rows after a failed write would follow half a row.
            return
        with self._keeping_errors():
            self._tables[table].writerows(map(cell, row) for row in rows)
            self._files[table].flush()

    @contextlib.contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        """Writes come from everywhere, so a full disk is kept in `error`, for the stream to stop on."""
        try:
            yield
        except OSError as error:
            self.error = CannotRecord(self._folder, error)
