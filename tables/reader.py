"""Read a table's times and chosen columns as arrays, a block at a time, so that any size fits in memory."""

import contextlib
import dataclasses
import itertools
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecomobifog.common.errors import InputError
from ecomobifog.tables.answers import Question, TableAnswers
from ecomobifog.tables.columns import Quantity, TableColumn, bracketed, find_unit
from ecomobifog.tables.dates import DateReader
from ecomobifog.tables.header import find_header, split_line
from ecomobifog.tables.numbers import NUMPY_REPR, OVERLOAD, evident_decimal, read_number, split_unit
from ecomobifog.tables.source import TableSource
from ecomobifog.tables.text import read_blocks

Floats = NDArray[np.float64]

# Unix times from 2001 to 2286 begin here, so their size tells their unit.
EARLIEST_UNIX_S = 1e9
# A block that NumPy refuses is tried again in pieces, so that a bad row slows only its own piece.
PIECE_LINES = 256
MOST_LINES_IN_A_CELL = 10
# A file that begins with this many bad rows is refused at once.
HOPELESS_ROWS = 1000


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Iterator[str]]:
    """The file's blocks. A ValueError from within becomes an InputError that names the file."""
    try:
        with contextlib.closing(read_blocks(path)) as blocks, np.errstate(all="ignore"):
            yield blocks
    except Question as question:
        raise question.at(str(path)) from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


class TableReader:
    def __init__(
        self, blocks: Iterator[str], file_name: str, quantities: Sequence[Quantity], answers: TableAnswers
    ) -> None:
        if answers.decimal not in (None, ".", ","):
            raise Question(f"{answers.decimal!r} is not a decimal mark", "decimal", '"." or ","')
        self._head, self._blocks, self._answers = next(blocks, "").split("\n")[:-1], blocks, answers
        self.header = find_header(self._head, file_name, quantities, answers)
        self._delimiter, self._width = self.header.delimiter, len(self.header.columns)
        self._decimal = answers.decimal or evident_decimal(itertools.chain(*self.header.examples))
        self._time = self.header.columns[0]
        # Set where the time of day has a column of its own, beside the date's.
        self._clock: TableColumn | None = None
        self._dates: DateReader | None = None
        self._is_unix = False
        self._columns: Sequence[TableColumn] = ()
        self._rows, self._bad_rows, self._first_fault = 0, 0, (math.inf, "")

    def choose_time(self, relative: bool, default_unit: str | None = None, place: int | None = None) -> None:
        """With `relative`, the times need not be placed on the calendar."""
        header, answers = self.header, self._answers
        if not any(line.strip() for line in self._head[header.lines :]):
            raise ValueError("has a header but no rows; is it the right file?")
        times = [column for column in header.columns if column.quantity == "time"]
        if place is not None:
            times = [header.columns[place]]
        elif answers.time_column:
            times = [header.named(answers.time_column, "time_column")]
        if times[0].name.lower() == "date" and times[1:] and not header.has_stamps(times[0]):
            self._clock = times[1] if header.has_stamps(times[1]) else None
            times = times if self._clock else times[1:]
        self._time = time = times[0]
        if self._clock or header.has_stamps(time):
            if re.search(r"\bUTC\b", time.name):
                answers = dataclasses.replace(answers, zone="UTC")
            rows = (split_line(line, self._delimiter) for line in self._head[header.lines :])
            self._dates = DateReader(answers, relative, (_cell(row, time) for row in rows))
            return
        unit = answers.time_unit
        if not (time.unit or unit or any(split_unit(cell)[1] for cell in header.cells(time))):
            unit = self._unix_unit()
            self._is_unix = unit is not None
            unit = unit or (None if bracketed(time.name) else default_unit)
        self._time = header.with_unit(time, ["time"], unit, "time_unit")

    def rows(self, columns: Sequence[TableColumn]) -> Iterator[Floats]:
        """Each row holds its line number, its time and each column's value, in SI units or NaN."""
        self._columns, line = columns, self.header.lines + 1
        scales = [column.unit.scale if column.unit else 1.0 for column in (self._time, *columns)]
        scales[0] = 1.0 if self._dates else scales[0]
        first = "".join(f"{text}\n" for text in self._head[self.header.lines :])
        for text in itertools.chain([first], self._blocks):
            lines = text.split("\n")[:-1]
            block = self._read(text, lines, line)
            line += len(lines)
            block[~(np.abs(block) < OVERLOAD)] = np.nan
            block[:, 1:] *= scales
            if self._is_unix:
                outside = (block[:, 1] < EARLIEST_UNIX_S) | (block[:, 1] >= 10 * EARLIEST_UNIX_S)
                self.reject(block[outside, 0], "the time is not a Unix time like the others")
                block[outside, 1] = np.nan
            self._rows += len(block)
            if self._bad_rows >= max(self._rows, HOPELESS_ROWS):
                break
            if len(block):
                yield block
        # Then the fault is in how the file is read, and the rows that pass may be misread too.
        if 2 * self._bad_rows >= max(1, self._rows):
            raise ValueError(self._fault())

    def reject(self, lines: Floats | Sequence[int], cause: str) -> None:
        if len(lines):
            self._bad_rows += len(lines)
            self._first_fault = min(self._first_fault, (int(lines[0]), cause))

    def source(
        self, column: str, unit: str, notes: Sequence[str] = (), tool: str | None = None
    ) -> TableSource:
        known, time = self.header.tool, self._time
        estimates = known.estimates if known else ""
        return TableSource(
            tool=tool or (known.name if known else None),
            column=column,
            unit=unit,
            time_column=" and ".join(each.name for each in (time, self._clock) if each),
            time_unit="dates" if self._dates or not time.unit else "Unix " * self._is_unix + time.unit.symbol,
            bad_rows=self._bad_rows,
            first_fault=self._fault() if self._bad_rows else None,
            unanswered=sorted(self._dates.unanswered) if self._dates else [],
            notes=[*notes, *[f"its figures are modelled {estimates}"] * bool(estimates)],
            may_be_modelled=bool(estimates),
        )

    def _fault(self) -> str:
        return "line {}: {}".format(*self._first_fault)

    def _unix_unit(self) -> str | None:
        numbers = []
        for cell in self.header.cells(self._time):
            with contextlib.suppress(ValueError):
                numbers.append(self._number(cell, self._time))
        usual = statistics.median_high([number for number in numbers if math.isfinite(number)] or [0])
        for unit in filter(None, map(find_unit, ("s", "ms", "us", "ns"))):
            if EARLIEST_UNIX_S <= usual * unit.scale < 10 * EARLIEST_UNIX_S:
                return unit.symbol
        return None

    def _read(self, text: str, lines: list[str], first_line: int) -> Floats:
        with contextlib.suppress(ValueError):
            return self._read_at_once(text, lines, first_line)
        # A quoted cell may span lines, and so must not be cut.
        if len(lines) <= PIECE_LINES or any(line.count('"') % 2 for line in lines):
            rows = list(self._read_each(lines, first_line))
            return np.array(rows, dtype=np.float64).reshape(len(rows), 2 + len(self._columns))
        pieces = ((lines[at : at + PIECE_LINES], at) for at in range(0, len(lines), PIECE_LINES))
        return np.concatenate(
            [self._read("\n".join([*some, ""]), some, first_line + at) for some, at in pieces]
        )

    def _read_at_once(self, text: str, lines: list[str], first_line: int) -> Floats:
        """With NumPy's parser. Raises ValueError unless that gives what `_read_each` would."""
        mark, count, decimal = self._delimiter, len(lines), self._decimal
        cells = len(text.split()) if mark == " " else text.count(mark) + count
        if cells == count * (self._width + 1) and text.count(mark + "\n") == count:
            cells -= count
        if (
            cells != count * self._width
            or not text.strip()
            or self._clock
            or (decimal == "," and "." in text)
        ):
            raise ValueError
        plain = NUMPY_REPR.sub(r"\1", text) if "(" in text else text
        if mark != "," and (decimal == "," or (mark == ";" and not decimal)):
            plain = plain.replace(",", ".")
        converters: Any = {self._time.place: self._dates} if self._dates else None
        numbers = np.loadtxt(
            lines if plain is text else plain.split("\n"),
            delimiter=None if mark == " " else mark,
            usecols=[column.place for column in (self._time, *self._columns)],
            converters=converters,
            comments=None,
            quotechar='"',
            encoding=None,
            ndmin=2,
        )
        if len(numbers) != count:
            raise ValueError
        return np.column_stack([np.arange(first_line, first_line + count), numbers])

    def _read_each(self, lines: list[str], first_line: int) -> Iterator[list[float]]:
        end = 0
        while (at := end) < len(lines):
            cells, end = self._record(lines, at)
            stamp = _cell(cells, self._time)
            if not stamp or stamp == self._time.name or "#" in (stamp[0], cells[0][:1]):
                continue
            row = [first_line + at, *[math.nan] * (1 + len(self._columns))]
            try:
                if self._dates:
                    row[1] = self._dates(f"{stamp} {_cell(cells, self._clock)}" if self._clock else stamp)
                else:
                    row[1] = self._number(stamp, self._time)
                if any(cells[self._width :]):
                    raise ValueError(
                        "has more cells than the header; if commas are decimals, separate cells by ;"
                    )
                row[2:] = [self._number(_cell(cells, column), column) for column in self._columns]
            except Question as question:
                raise question.at(f"line {first_line + at}") from None
            except ValueError as error:
                self.reject([first_line + at], str(error))
            yield row

    def _record(self, lines: list[str], at: int) -> tuple[list[str], int]:
        """A row's cells, and where the next row starts. A stray quote must not swallow the rows after it."""
        if lines[at].count('"') % 2:
            for last in range(at + 1, min(at + MOST_LINES_IN_A_CELL, len(lines))):
                if lines[last].count('"') % 2:
                    cells = split_line(" ".join(lines[at : last + 1]), self._delimiter)
                    if len(cells) == self._width:
                        return cells, last + 1
                    break
        return split_line(lines[at], self._delimiter), at + 1

    def _number(self, cell: str, column: TableColumn) -> float:
        return read_number(cell, column, self._decimal, comma_is_likely=self._delimiter == ";")


def _cell(row: list[str], column: TableColumn) -> str:
    return row[column.place] if column.place < len(row) else ""
