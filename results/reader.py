"""Read back the folder that one run wrote."""

import contextlib
import csv
import functools
import itertools
import json
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from ecomobifog.common.config import read_text
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import Plain, ShapeError, structure
from ecomobifog.results.agreement import AgreementTally
from ecomobifog.results.samples import Sample, Samples
from ecomobifog.results.schema.events import EVENT_CLASSES, STALLS, EventRecord, PlanEvent
from ecomobifog.results.schema.plans import DecisionRecord
from ecomobifog.results.schema.summary import VERSION, AgreementRecord, FrameCounts, RunSummary
from ecomobifog.results.trace import KnobComparison, SettingRun, TaskRun
from ecomobifog.results.writer import CHECKPOINT, COMPARISONS, PROBLEMS, cell, read_pairs
from ecomobifog.tasks.graph import knob_text

_NAME_COLUMNS = ("node", "sender", "receiver", "task")
_TAIL_BYTES = 2**18
_FRAME_COLUMNS = (
    "frame status plan tries start_s end_s time_s predicted_s late charged_s "
    "energy_modelled_j mobile_energy_modelled_j agent_modelled_j"
)

_T = TypeVar("_T")


class FrameRow(NamedTuple):
    number: int
    status: str
    plan: int | None
    tries: int
    start_s: float | None
    end_s: float | None
    time_s: float | None
    predicted_s: float | None
    late: bool
    charged_s: float | None  # of idle power
    energy_j: float | None  # modelled, as is the next
    mobile_energy_j: float | None
    agent_j: float | None


def number(text: str) -> float | None:
    return float(text) if text else None


def read_json(path: Path, newest: int) -> Plain:
    try:
        fields = json.loads(read_text(path, 2**28))
        version = int(fields["version"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged, or was not written by ecomobifog; check the folder") from None
    if version > newest:
        raise InputError(f"{path}: format {version} is newer than this release reads; upgrade ecomobifog")
    return dict(fields)


def checked(fields: Plain, kind: type[_T], path: Path) -> _T:
    try:
        return structure(fields, kind)
    except ShapeError as error:
        raise InputError(f"{path}: is damaged ({error}); restore it from a copy") from None


@contextlib.contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """For reading the records in this folder."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError, csv.Error, FileNotFoundError) as error:
        raise InputError(f"{path}: a record is damaged ({error!r}); restore it from a copy") from error


def summary_path(folder: Path) -> Path | None:
    return next((path for name in ("run.json", CHECKPOINT) if (path := folder / name).exists()), None)


def _migrate_plan(plan: Plain) -> Plain:
    """Release 3aeca13 recorded a fallback only in the words of the plan's note."""
    return {"fallback": "has no placement" in str(plan.get("note"))} | plan


class Recorded:
    """Only the summary and the meters' samples are kept in memory. Times count from the run's start.

    Each file of a run that was cut off may end at any byte. Such a run reads as if it had ended with its
    last frame that all the files have, and its summary has `cut_off` set.
    """

    def __init__(self, folder: Path) -> None:
        fields = read_json(path := summary_path(folder) or folder / "run.json", VERSION)
        if "nodes" not in fields:
            raise InputError(f"{folder}: ran in one process, so it has no energy; run it on a testbed")
        if isinstance(fields.get("plan"), dict):
            fields["plan"] = _migrate_plan(fields["plan"])
        self.folder, self.summary = folder, checked(fields, RunSummary, path)
        self.nodes, self.mobile = self.summary.nodes, self.summary.mobile
        self._names = {str(cell(name)): name for name in (*self.nodes, *self.summary.graph.tasks)}
        self._frames_kept: int | None = None  # of a run that was cut off
        sizes = self.summary.file_bytes.items()
        if self.summary.cut_off or any(_size_bytes(folder / name) < size_bytes for name, size_bytes in sizes):
            self.summary = replace(self.summary, cut_off=True)
            self._count_again()
        self.started_unix_s, self.end_s = self.summary.started_unix_s, self.summary.last_end_s or 0

    def name(self, text: str) -> str:
        """A node's or a task's, as it was before `cell` made it safe for a spreadsheet."""
        return self._names.get(text, text)

    def rows(self, table: str, frame: int | None = None) -> Iterator[dict[str, str]]:
        """All, or those of one frame."""
        header = next(cells := self._cells(table, frame), [])
        named = [column for column in header if column in _NAME_COLUMNS]
        for row in cells:
            fields = dict(zip(header, row, strict=True))
            for column in named:
                fields[column] = self.name(fields[column])
            if frame is not None and int(fields["frame"]) != frame:
                return
            if table != "power" or fields["node"] in self.nodes:
                yield fields

    def columns(self, table: str, names: str) -> Iterator[tuple[str, ...]]:
        """Several times as fast as `rows`. A column that an earlier release lacks is empty."""
        if not (header := next(cells := self._cells(table), [])):
            return iter(())
        if missing := [name for name in names.split() if name not in header]:
            cells = (row + [""] * len(missing) for row in cells)
        return map(operator.itemgetter(*map([*header, *missing].index, names.split())), cells)

    def frames(self) -> Iterator[FrameRow]:
        for frame, status, plan, tries, start, end, took, predicted, late, charged, total, own, agent in (
            self.columns("frames", _FRAME_COLUMNS)
        ):  # fmt: skip
            # Calls to `number` would add seconds to a million frames.
            yield FrameRow(
                int(frame),
                status,
                int(plan) if plan else None,
                int(tries),
                float(start) if start else None,
                float(end) if end else None,
                float(took) if took else None,
                float(predicted) if predicted else None,
                late == "1",
                float(charged) if charged else None,
                float(total) if total else None,
                float(own) if own else None,
                float(agent) if agent else None,
            )

    def event_lines(self) -> Iterator[Plain]:
        """With every field, for copying."""
        return map(json.loads, self._lines("events.jsonl"))

    def events(self) -> Iterator[EventRecord]:
        path = self.folder / "events.jsonl"
        for line in self.event_lines():
            kind = EVENT_CLASSES.get(line["event"], EventRecord)
            yield checked(_migrate_plan(line) if kind is PlanEvent else line, kind, path)

    def plans(self) -> dict[int, PlanEvent]:
        plans, summary = {e.number: e for e in self.events() if isinstance(e, PlanEvent)}, self.summary
        if summary.cut_off and (last := summary.plan) and last.number not in plans:
            at_s = max([summary.stream_start_s or 0, *(plan.time_s for plan in plans.values())])
            plans[last.number] = PlanEvent(
                **vars(last), time_s=at_s, kind="plan", text="", links=summary.links
            )
        return plans

    def problem(self, plan: int) -> tuple[Plain | None, DecisionRecord | None]:
        """As of the plan's last review, which knows most. Release 3aeca13 stored only problem.toml."""
        last: Plain = {}
        if (path := self.folder / PROBLEMS).exists():
            for line in map(json.loads, self._lines(PROBLEMS)):
                last = line if line["plan"] == plan else last
        decision = last.get("decision")
        return last.get("problem"), checked(decision, DecisionRecord, path) if decision else None

    def comparisons(self) -> Iterator[KnobComparison]:
        """In the order that they were made."""

        def runs(rows: list[Plain]) -> list[TaskRun]:
            return [TaskRun(**row) for row in rows]

        lines = self._lines(COMPARISONS) if (self.folder / COMPARISONS).exists() else ()
        for line in map(json.loads, lines):
            others = [
                SettingRun(tuple(its["setting"]), runs(its["runs"]), its["agreement"], its["error"])
                for its in line["others"]
            ]
            yield KnobComparison(line["frame"], runs(line["reference"]), others)

    @functools.cached_property
    def samples(self) -> Mapping[str, Sequence[Sample]]:
        samples: dict[str, Samples] = defaultdict(Samples)
        for node, start_s, end_s, energy_j, flags in self.columns(
            "power", "node start_s end_s energy_j flags"
        ):
            samples[node].append(float(start_s), float(end_s), number(energy_j), flags)
        return {self.name(node): own for node, own in samples.items() if self.name(node) in self.nodes}

    def _lines(self, name: str) -> Iterator[str]:
        if self.summary.cut_off and not (self.folder / name).exists():
            return
        errors = "replace" if self.summary.cut_off else "strict"
        with (self.folder / name).open(newline="", encoding="utf-8", errors=errors) as file:
            yield from itertools.takewhile(_is_whole, file) if self.summary.cut_off else file

    def _cells(self, table: str, from_frame: int | None = None) -> Iterator[list[str]]:
        """The header, and then the rows."""
        lines = self._lines(f"{table}.csv")
        header = list(csv.reader(itertools.islice(lines, 1)))
        if from_frame is not None:
            start = f"{from_frame},"
            lines = itertools.dropwhile(lambda line: not line.startswith(start), lines)
        rows: Iterator[list[str]] = filter(None, csv.reader(lines))
        if self.summary.cut_off and header:
            width, kept = len(header[0]), math.inf if self._frames_kept is None else self._frames_kept
            # A cell may hold line breaks, so a whole line can still end in the middle of a row.
            rows = itertools.takewhile(
                lambda row: len(row) == width and (table == "power" or int(row[0]) < kept), rows
            )
        return itertools.chain(header, rows)

    def _last_frame(self, table: str) -> tuple[int, list[list[str]]]:
        """The last frame that a table has a row of, or -1, and its rows."""
        rows, path = [], self.folder / f"{table}.csv"
        size_bytes = _size_bytes(path)
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            file.seek(max(size_bytes - _TAIL_BYTES, 0))
            lines = file.read().decode(errors="replace").split("\n")[1:-1]
            rows = [row for row in csv.reader(lines) if row and row[0].isdigit()]
        return int(rows[-1][0]) if rows else -1, [row for row in rows if row[0] == rows[-1][0]]

    def _count_again(self) -> None:
        """Find the last whole frame, and give the summary the counts of the rows up to it."""
        # A server that was discovered after the checkpoint has no record, so its frames cannot be priced.
        unknown = {str(n) for n, plan in self.plans().items() if {*plan.placement.values()} - {*self.nodes}}
        last_with_tasks = self._last_frame("tasks")[0] if self.summary.graph.tasks else math.inf
        last_charged, parts = self._last_frame("energy")
        last_j = sum(float(joules) for part in parts for joules in part[-2:])
        counts: Counter[str] = Counter()
        first_s = last_s = None
        kept = 0
        for text, status, plan, tries, start, end, late, energy_j, size_bytes in self.columns(
            "frames", "frame status plan tries start_s end_s late energy_modelled_j size_bytes"
        ):
            frame = int(text)
            if (
                plan in unknown
                or (frame > last_with_tasks and status == "done" and size_bytes != "0")
                or (frame > last_charged and energy_j)
                or (frame == last_charged and not math.isclose(float(energy_j), last_j, rel_tol=1e-10))
            ):
                break
            kept = frame + 1
            counts[status] += 1
            counts["late"] += late == "1"
            counts["retried"] += int(tries) > 1
            if end:
                first_s, last_s = first_s or number(start), max(last_s or 0, float(end))
        self._frames_kept = kept
        self.summary = replace(
            self.summary,
            **vars(FrameCounts.of(counts)),
            first_start_s=first_s,
            last_end_s=last_s,
            stalls=Counter(event.kind for event in self.events() if event.kind in STALLS),
            kinds=[],
            agreement=self._agreement_again() if self.summary.agreement else None,
        )

    def _agreement_again(self) -> AgreementRecord:
        texts = {name: [*map(knob_text, its)] for name, its in self.summary.graph.knob_values().items()}
        tally, comparisons = AgreementTally(), self.comparisons()
        waiting = next(comparisons, None)
        for frame, status, knobs in self.columns("frames", "frame status knobs"):
            if status == "done" and int(frame) >= self.summary.warm_up_frames:
                tally.add_frame(tuple(texts[name].index(text) for name, text in read_pairs(knobs).items()))
            while waiting and waiting.frame <= int(frame):
                tally.add_comparison(waiting)
                waiting = next(comparisons, None)
        return tally.record()


def _is_whole(line: str) -> bool:
    """After a power cut, some file systems give zeros for what had not reached the disk."""
    return line.endswith(("\n", "\r")) and "\0\0\0\0" not in line


def _size_bytes(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
