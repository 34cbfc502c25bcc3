"""Read back the folder that one run wrote."""

import contextlib
import csv
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from ecomobifog.common.config import read_text
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import Plain, ShapeError, structure
from ecomobifog.results.samples import Sample
from ecomobifog.results.schema.events import EVENT_CLASSES, EventRecord, PlanEvent
from ecomobifog.results.schema.plans import DecisionRecord
from ecomobifog.results.schema.summary import VERSION, RunSummary
from ecomobifog.results.writer import PROBLEMS, cell

_NAME_COLUMNS = ("node", "sender", "receiver", "task")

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


def _migrate_plan(plan: Plain) -> Plain:
    """The first release recorded a fallback only in the words of the plan's note."""
    return {"fallback": "has no placement" in str(plan.get("note"))} | plan


class Recorded:
    """Only the summary is kept in memory. Times count from the run's start."""

    def __init__(self, folder: Path) -> None:
        fields = read_json(folder / "run.json", VERSION)
        if "nodes" not in fields:
            raise InputError(f"{folder}: ran in one process, so it has no energy; run it on a testbed")
        if isinstance(fields.get("plan"), dict):
            fields["plan"] = _migrate_plan(fields["plan"])
        self.folder, self.summary = folder, checked(fields, RunSummary, folder / "run.json")
        self.nodes, self.mobile = self.summary.nodes, self.summary.mobile
        self.started_unix_s, self.end_s = self.summary.started_unix_s, self.summary.last_end_s or 0

    def rows(self, table: str) -> Iterator[dict[str, str]]:
        """With the nodes' and tasks' names as they were before `cell` made them safe for a spreadsheet."""
        names = {str(cell(name)): name for name in (*self.nodes, *self.summary.graph.tasks)}
        with (self.folder / f"{table}.csv").open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                yield row | {key: names.get(row[key], row[key]) for key in _NAME_COLUMNS if key in row}

    def frames(self) -> list[FrameRow]:
        return [
            FrameRow(
                number=int(row["frame"]),
                status=row["status"],
                plan=int(row["plan"]) if row["plan"] else None,
                tries=int(row["tries"]),
                start_s=number(row["start_s"]),
                end_s=number(row["end_s"]),
                time_s=number(row["time_s"]),
                predicted_s=number(row["predicted_s"]),
                late=row["late"] == "1",
                charged_s=number(row["charged_s"]),
                energy_j=number(row["energy_modelled_j"]),
                mobile_energy_j=number(row["mobile_energy_modelled_j"]),
                agent_j=number(row.get("agent_modelled_j", "")),
            )
            for row in self.rows("frames")
        ]

    def event_lines(self) -> Iterator[Plain]:
        """With every field, for copying."""
        with (self.folder / "events.jsonl").open(encoding="utf-8") as file:
            yield from map(json.loads, file)

    def events(self) -> Iterator[EventRecord]:
        path = self.folder / "events.jsonl"
        for line in self.event_lines():
            kind = EVENT_CLASSES.get(line["event"], EventRecord)
            yield checked(_migrate_plan(line) if kind is PlanEvent else line, kind, path)

    def plans(self) -> dict[int, PlanEvent]:
        return {event.number: event for event in self.events() if isinstance(event, PlanEvent)}

    def problem(self, plan: int) -> tuple[Plain | None, DecisionRecord | None]:
        """As of the plan's last review, which knows most. Release 3aeca13 stored only problem.toml."""
        last: Plain = {}
        if (path := self.folder / PROBLEMS).exists():
            with path.open(encoding="utf-8") as file:
                for line in map(json.loads, file):
                    last = line if line["plan"] == plan else last
        decision = last.get("decision")
        return last.get("problem"), checked(decision, DecisionRecord, path) if decision else None

    def samples(self) -> dict[str, list[Sample]]:
        samples = defaultdict(list)
        for row in self.rows("power"):
            times_s = float(row["start_s"]), float(row["end_s"])
            samples[row["node"]].append(Sample(*times_s, number(row["energy_j"]), row["flags"]))
        return samples
