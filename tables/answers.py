"""What a user is asked about a file that does not say it itself, and is told of how it was read."""

from dataclasses import dataclass, field, fields
from typing import Any

from ecomobifog.common.config import Table
from ecomobifog.common.errors import InputError

ALL_ROWS = "all"
INSTANT, SINCE_LAST, UNTIL_NEXT = "instant", "since-last", "until-next"


def _asks(meaning: str) -> Any:
    return field(default=None, metadata={"meaning": meaning})


@dataclass(frozen=True, kw_only=True)
class TableAnswers:
    """Each is a key in a trial file, a flag of `meter` and an argument of `read_bench_log`."""

    column: str | None = _asks('the column to read, where there are several; "A + B" adds two')
    unit: str | None = _asks("the unit of that column, where the file names none")
    time_column: str | None = _asks("the column of times (default: the first)")
    time_unit: str | None = _asks('the unit of the times, "days" for spreadsheet dates, or a strptime format')
    zone: str | None = _asks('the zone of times that name none, like "Europe/Rome"')
    date_order: str | None = _asks('"dmy" or "mdy", for dates like 01/02/2025')
    decimal: str | None = _asks('the decimal mark, "." or ",", for numbers like 1,500')
    channel: str | None = _asks('the label of the rows to read, where they hold several channels, or "all"')
    each_row: str | None = _asks('the time that a reading covers: "instant", "since-last" or "until-next"')


QUESTIONS = {each.name: each.metadata["meaning"] for each in fields(TableAnswers)}


def read_answers(table: Table) -> TableAnswers:
    return TableAnswers(**{key: table.text(key, "") or None for key in QUESTIONS})


class Question(InputError):
    """The file can be read in more than one way. The caller knows whether `key` is a key or a flag."""

    def __init__(self, doubt: str, key: str, choices: str) -> None:
        self.doubt, self.key, self.choices = doubt, key, choices
        super().__init__(self.asked_as(f"`{key}`"))

    def asked_as(self, name: str) -> str:
        return f"{self.doubt}; set {name} to {self.choices}"

    def at(self, place: str) -> "Question":
        return Question(f"{place}: {self.doubt}", self.key, self.choices)


@dataclass(frozen=True, kw_only=True)
class TableSource:
    """The field names are keys in JSON."""

    tool: str | None
    column: str
    unit: str
    time_column: str
    time_unit: str
    bad_rows: int = 0
    first_fault: str | None = None
    # The keys that would have to be set to place the times on the calendar.
    unanswered: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    may_be_modelled: bool = False

    def is_measured(self, said: bool | None) -> bool:
        """Only the user can tell whether a tool that sometimes estimates had a meter to read."""
        return not self.may_be_modelled if said is None else said

    def __str__(self) -> str:
        times = f"with times from {self.time_column!r} ({self.time_unit})"
        read = f"column {self.column!r} in {self.unit}, {times}"
        parts = [f"{self.tool}: {read}" if self.tool else read, *self.notes]
        if self.bad_rows:
            count = "1 bad row" if self.bad_rows == 1 else f"{self.bad_rows} bad rows, the first"
            parts.append(f"left out {count} at {self.first_fault}")
        return "; ".join(parts)
