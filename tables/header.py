"""Find a table's header and delimiter among the titles and settings above it, and choose its columns."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import mode

from ecomobifog.tables.answers import Question, TableAnswers
from ecomobifog.tables.cells import Quantity, TableColumn, Unit, bracketed, find_unit, read_column, split_unit
from ecomobifog.tables.dates import TIME_UNITS, find_stamp
from ecomobifog.tables.tools import KnownTool, recognise

MAX_PREAMBLE_LINES, EXAMPLE_ROWS = 100, 200
# Semicolons come first, since those files have decimal commas. A space stands for any run of blanks.
DELIMITERS = ";\t,| "
_NUMBER = re.compile(r"['\s]*(np\.\w+\()?[-+−]?[.,]?\d")
_DATE = re.compile(r"\w([-/. ]) ?\w+,?\1 ?\d|^20\d{6}$")
_EXAMPLE_UNITS: dict[Quantity | None, str] = {"rate": "Mbit/s", "current": "mA", "energy": "Wh"}
# These have the unit of a reading or of a time, but are read only if the user names them.
_ASIDE = r".*(limit|factor(?!y)|apparent|reactive|returned|shunt|(?<![a-z])(min(?![eiu])|minimum|max|peak)).*"
_SPAN = r".*(duration|interval|latency|delay|rtt).*"
_CHANNEL = r"_?(ch|channel|rail|sensor|entity|device|meter|host|node|field|metric|run)[ _]?(id|name)?|index"


def split_line(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        text = line.strip() if delimiter == " " else line
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


@dataclass(frozen=True)
class TableHeader:
    delimiter: str
    # How many lines come before the first row.
    lines: int
    columns: list[TableColumn]
    # The first rows, from which whatever holds for the whole file is decided by majority.
    examples: list[list[str]]
    # False where the file has no header, and the columns are named "1", "2" and so on.
    is_written: bool = True
    tool: KnownTool | None = None

    def cells(self, *columns: TableColumn) -> list[str]:
        return [" ".join(column.cell(row) for column in columns) for row in self.examples]

    def has_stamps(self, *columns: TableColumn) -> bool:
        return 2 * sum(bool(find_stamp(cell)) for cell in self.cells(*columns)) >= max(1, len(self.examples))

    def carried_unit(self, column: TableColumn) -> Unit | None:
        return mode([split_unit(cell)[1] for cell in self.cells(column) if cell] or [None])

    def named(self, name: str, key: str) -> TableColumn:
        wanted = read_column(0, name).name.lower()
        found = [column for column in self.columns if column.name.lower() == wanted]
        if not found and wanted.isdecimal() and 0 < int(wanted) <= len(self.columns):
            return self.columns[int(wanted) - 1]
        if len(found) != 1:
            cause = f"{len(found) or 'no'} columns are named {name!r}"
            raise Question(cause, key, f"a column's number, or {one_of(self.columns)}")
        return found[0]

    def time_columns(self, answer: str | None) -> list[TableColumn]:
        """One column, or a date's and then a time of day's."""
        if answer and " + " in answer:
            return [self.named(name, "time_column") for name in answer.split(" + ")]
        times = sorted((c for c in self.columns if c.quantity == "time"), key=lambda c: c.matches(_SPAN))
        time, *others = [self.named(answer, "time_column")] if answer else times
        dated = [c for c in self.columns if mode([bool(_DATE.search(cell)) for cell in self.cells(c)] or [0])]
        for pair in (pair for pair in pairwise(self.columns) if time in pair):
            date, clock = pair if pair[0] in dated else pair[::-1]
            is_clock = clock not in dated and clock.quantity in (None, "time") and not clock.unit
            if date in dated and is_clock and self.has_stamps(date, clock) and not self.has_stamps(date):
                return [date, clock]
        return others[:1] if others and time.matches("date") and not self.has_stamps(time) else [time]

    def readings(self, quantities: Sequence[Quantity]) -> list[TableColumn]:
        """What may be meant by default: a known tool's choice, or the columns of the first quantity found."""
        numeric = [c for c in self.columns if c.quantity != "time" and any(map(_NUMBER.match, self.cells(c)))]
        usable = [column for column in numeric if not column.matches(_ASIDE)]
        preferred = self.tool.prefers if self.tool else ()
        groups = [[c for c in usable if c.matches(name) and c.quantity in quantities] for name in preferred]
        groups += [[column for column in usable if column.quantity == each] for each in quantities]
        best = next(filter(None, groups), numeric)
        # Much else is called a rate, and a voltage is of use only with its unit.
        return [c for c in best if c.unit or c.quantity not in ("rate", "voltage")] or best

    def value_column(self, quantities: Sequence[Quantity], name: str | None, unit: str | None) -> TableColumn:
        found = [self.named(name, "column")] if name else self.readings(quantities)
        if len(found) != 1 and not (found and self.tool and any(map(found[0].matches, self.tool.prefers))):
            raise Question("choose the column to read", "column", one_of(found or self.columns))
        return self.with_unit(found[0], quantities, unit, "unit")

    def channel_columns(self, read: Sequence[TableColumn], answer: str | None) -> list[TableColumn]:
        """Those that say which series a row belongs to: by their names, or by labels that take turns."""
        found: list[TableColumn] = []
        others = [c for c in self.columns if not c.quantity and all(c.place != each.place for each in read)]
        for column in sorted(others, key=lambda column: not column.matches(_CHANNEL)):
            labels = self.cells(column)
            counts, is_text = Counter(labels), not all(map(_NUMBER.match, labels))
            # Numbers that seldom repeat count the rows, or are readings.
            if 2 * max(counts[""], 0 if is_text else len(counts)) > len(labels):
                continue
            later = labels[len(counts) :]
            turns = sum(a == c != b for a, b, c in zip(labels, labels[1:], later, strict=False))
            runs = {label for label, following in pairwise(labels) if label == following}
            recurs = any(text == answer or (n > 2 and text not in runs) for text, n in counts.items() if text)
            is_label = 2 * turns >= len(labels) or (recurs and not any(map(_NUMBER.match, labels)))
            # A column that only follows an earlier one, as a GPU's temperature does, tells no rows apart.
            splits = len(set(self.cells(*found, column))) >= 2 * len(set(self.cells(*found)))
            if column.matches(_CHANNEL) or (is_label and (splits or answer in counts)):
                found.append(column)
        return found

    def with_unit(
        self, column: TableColumn, quantities: Sequence[Quantity], answer: str | None, key: str
    ) -> TableColumn:
        """The header's unit, or else the user's, or else the one that most cells carry."""
        unit = column.unit or (find_unit(answer) if answer else self.carried_unit(column))
        if unit and unit.quantity in quantities:
            return column.in_unit(unit)
        kinds = " or ".join(quantities)
        if column.unit:
            raise Question(f"the column {column.name!r} holds no {kinds}", "column", one_of(self.columns))
        written = answer or bracketed(column.name)
        doubt = f"{written!r} is not a valid unit of {kinds}" if written else f"{column.name!r} has no unit"
        example = f'one like "{_EXAMPLE_UNITS.get(column.quantity or quantities[0], "W")}"'
        raise Question(doubt, key, TIME_UNITS if key == "time_unit" else example)


def find_header(
    head: list[str], file_name: str, quantities: Sequence[Quantity], answers: TableAnswers
) -> TableHeader:
    """Among the file's first lines, the one that best names a time and one of `quantities`."""
    found: list[tuple[tuple[bool, ...], TableHeader]] = []
    time_name, value_name = (re.escape((n or "\n").lower()) for n in (answers.time_column, answers.column))
    for number, line in enumerate(head[:MAX_PREAMBLE_LINES], 1):
        for delimiter in DELIMITERS:
            text, is_spaced = line[:20_000].lstrip("#"), delimiter == " " and '"' not in line
            names = re.findall(r"\S+(?: [(\[]\S+)?", text) if is_spaced else split_line(text, delimiter)
            numbers = [bool(_NUMBER.match(name)) for name in names]
            if len(names) < 2 or numbers[0] or 2 * sum(numbers) > len(names):
                continue
            tool, columns = recognise([read_column(*each) for each in enumerate(names)], file_name)
            if not any(c.quantity == "time" or c.matches(time_name) for c in columns):
                continue
            rows = _examples(head[number:], delimiter)
            fits = bool(rows) and mode(map(len, rows)) == len(names)
            values = [c for c in columns if c.quantity in quantities or c.matches(value_name)]
            # Any sentence about time splits at its spaces, so that alone makes no header.
            is_prose = delimiter == " " or line.startswith("#")
            if (fits and (values or not is_prose)) or (values and not is_prose):
                rows_follow = _is_row(next(filter(str.strip, head[number:]), ""), delimiter)
                rank = (any(c.unit for c in values), bool(values), fits, rows_follow)
                found.append((rank, TableHeader(delimiter, number, columns, rows, tool=tool)))
                break
    return max(found, key=lambda each: each[0])[1] if found else _unwritten(head)


def _unwritten(head: list[str]) -> TableHeader:
    for number, line in enumerate(head[:MAX_PREAMBLE_LINES]):
        delimiter = next((mark for mark in DELIMITERS if mark in line), " ")
        if _is_row(line, delimiter):
            rows = _examples(head[number:], delimiter)
            width = mode(max(i + 1 for i, cell in enumerate(row) if cell) for row in rows)
            times = [at for at, c in enumerate(rows[-1][:width]) if _DATE.search(c) or find_stamp(c)] or [0]
            columns = [TableColumn(at, str(at + 1), "time" if at in times else None) for at in range(width)]
            return TableHeader(delimiter, number, columns, rows, is_written=False)
    raise ValueError("has no header and no rows of numbers; is it the right file?")


def _is_row(line: str, delimiter: str) -> bool:
    cells = [cell for cell in split_line(line, delimiter) if cell]
    if not cells or line.startswith("#"):
        return False
    return bool(_NUMBER.match(cells[0])) or (delimiter != " " and any(map(_NUMBER.match, cells)))


def _examples(lines: list[str], delimiter: str) -> list[list[str]]:
    return [split_line(line, delimiter) for line in lines[:EXAMPLE_ROWS] if _is_row(line, delimiter)]


def one_of(columns: Sequence[TableColumn]) -> str:
    return "one of " + ", ".join(repr(column.name[:60]) for column in columns[:40] if column.name)
