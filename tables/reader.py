"""Read a table's times and chosen columns as arrays, a block at a time, so that any size fits in memory."""

import contextlib
import dataclasses
import itertools
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ecomobifog.tables import cells, dates, tools
from ecomobifog.tables.answers import ALL_ROWS, INSTANT, Question, TableAnswers, TableSource
from ecomobifog.tables.cells import Quantity, TableColumn
from ecomobifog.tables.header import find_header, split_line
from ecomobifog.tables.series import LINE, TIME, Floats

# Unix times from 2001 to 2286 begin here, so their size tells their unit.
EARLIEST_UNIX_S = 1e9
# A file that begins with this many bad rows is refused at once.
HOPELESS_ROWS = 1000
_SPANNING = re.compile(r'^(?:[^"\n]*"[^"\n]*")*[^"\n]*"[^"\n]*(?:\n[^"\n]*){1,9}"(?:[;,|\t ].*)?$', re.M)


class TableReader:
    def __init__(
        self, blocks: Iterator[str], file_name: str, quantities: Sequence[Quantity], answers: TableAnswers
    ) -> None:
        if answers.decimal not in (None, ".", ","):
            raise Question(f"{answers.decimal!r} is not a decimal mark", "decimal", '"." or ","')
        first = next(blocks, "")
        rewritten = tools.as_table(first, blocks, answers)
        head, self._blocks = (next(rewritten) if rewritten else first).split("\n")[:-1], rewritten or blocks
        self.header = header = find_header(head, file_name, quantities, answers)
        self._head, self._first_line = head[header.lines :], header.lines + (not rewritten)
        if not any(map(str.strip, self._head)):
            raise ValueError("has a header but no rows; is it the right file?")
        known = {"channel": ALL_ROWS, "each_row": INSTANT, **header.tool.answers} if header.tool else {}
        self.answers = dataclasses.replace(answers, **{k: getattr(answers, k) or v for k, v in known.items()})
        self._delimiter, self._width = header.delimiter, len(header.columns)
        self._decimal = answers.decimal or cells.evident_decimal(itertools.chain(*header.examples))
        self._channel = None if self.answers.channel == ALL_ROWS else self.answers.channel or None
        self._labelled_by: Sequence[TableColumn] = ()
        self._is_filtered, self._repeats = False, ("", 0)
        # For each label so far, whether its rows are read.
        self._labels: dict[str, bool] = {}
        self._times: Sequence[TableColumn] = ()
        self._columns: Sequence[TableColumn] = ()
        self._dates: dates.DateReader | None = None
        self._is_unix, self._bad_rows, self._first_fault = False, 0, (math.inf, "")

    def choose_time(self, relative: bool, default_unit: str | None = None, name: str | None = None) -> None:
        """With `relative`, the times need not be placed on the calendar."""
        header, answers, unit = self.header, self.answers, self.answers.time_unit or ""
        self._times = time, *_ = header.time_columns(name or answers.time_column)
        if "%" in unit or unit in dates.DAYS or header.has_stamps(*self._times):
            if any(re.search(r"\bUTC\b", column.name) for column in self._times):
                answers = dataclasses.replace(answers, zone="UTC")
            examples = (time.cell(split_line(line, self._delimiter)) for line in self._head)
            self._dates = dates.DateReader(answers, relative, examples)
            return
        unit = "" if unit == dates.WHOLE_MS else unit
        if not (time.unit or unit or header.carried_unit(time)):
            usual = self.usual(time)
            scales = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
            unit = next((each for each in scales if 1 <= usual * scales[each] / EARLIEST_UNIX_S < 10), "")
            self._is_unix = bool(unit)
            # A larger number may be a spreadsheet's date, or the digits of a time of day.
            if not (unit or cells.bracketed(time.name)) and usual < dates.EARLIEST_SPREADSHEET_DAY:
                unit = default_unit or ""
        self._times = [header.with_unit(time, ["time"], unit, "time_unit")]

    def usual(self, column: TableColumn) -> float:
        """The median of the first rows, in the column's unit."""
        numbers = []
        for cell in self.header.cells(column):
            with contextlib.suppress(ValueError):
                numbers.append(self._number(cell, column))
        return statistics.median_high([number for number in numbers if math.isfinite(number)] or [math.nan])

    def rows(self, columns: Sequence[TableColumn]) -> Iterator[Floats]:
        """Each row holds its line number, its time and each column's value, in SI units or NaN."""
        self._columns, line, count = columns, self._first_line, 0
        if self.answers.channel != ALL_ROWS:
            self._labelled_by = self.header.channel_columns([*self._times, *columns], self._channel)
            self._is_filtered = bool(self._labelled_by or self._channel)
        scales = [column.unit.scale if column.unit else 1.0 for column in (self._times[0], *columns)]
        scales[0] = 1.0 if self._dates else scales[0]
        for text in itertools.chain(["\n".join([*self._head, ""])], self._blocks):
            lines = text.split("\n")[:-1]
            try:
                block = self._read_at_once(text, lines, line)
            except ValueError:
                block = np.array(list(self._read_each(text, line))).reshape(-1, 2 + len(columns))
            line, count = line + len(lines), count + len(block)
            block[~(np.abs(block) < cells.OVERLOAD)] = np.nan
            block[:, TIME:] *= scales
            if self._is_unix:
                outside = (block[:, TIME] < EARLIEST_UNIX_S) | (block[:, TIME] >= 10 * EARLIEST_UNIX_S)
                self.reject(block[outside, LINE], "the time is not a Unix time like the others")
                block[outside, TIME] = np.nan
            if self._bad_rows >= max(count, HOPELESS_ROWS) or sum(self._labels.values()) > 1:
                break
            yield block
        if self._labels and sum(self._labels.values()) != 1:
            listed = ", ".join([repr(label[:80]) for label in self._labels if label][:40])
            doubt = "the rows hold several channels" if any(self._labels.values()) else "no such channel"
            raise Question(doubt, "channel", f'one of {listed}, or to "{ALL_ROWS}" if they are one series')
        # Then the fault is in how the file is read, and the rows that pass may be misread too.
        if 2 * self._bad_rows >= max(1, count):
            raise ValueError("line {}: {}".format(*self._first_fault))

    def reject(self, lines: Floats | Sequence[int], cause: str) -> None:
        if len(lines):
            self._bad_rows += len(lines)
            self._first_fault = min(self._first_fault, (int(lines[0]), cause))

    def source(self, column: str, unit: str, notes: Sequence[str] = (), tool: str = "") -> TableSource:
        time_unit = self._times[0].unit
        return TableSource(
            tool=tool or (self.header.tool.name if self.header.tool else None),
            column=column,
            unit=unit,
            time_column=" and ".join(each.name for each in self._times),
            time_unit="dates" if self._dates or not time_unit else "Unix " * self._is_unix + time_unit.symbol,
            bad_rows=self._bad_rows,
            first_fault="line {}: {}".format(*self._first_fault) if self._bad_rows else None,
            unanswered=sorted(self._dates.unanswered) if self._dates else [],
            notes=[*notes, *[f"channel {self._channel!r}"] * bool(self._channel)],
        )

    def _read_at_once(self, text: str, lines: list[str], first_line: int) -> Floats:
        """With NumPy's parser. Raises ValueError unless that gives what `_read_each` would."""
        mark, count, decimal, (time,) = self._delimiter, len(lines), self._decimal, self._times
        found = len(text.split()) if mark == " " else text.count(mark) + count
        if found == count * (self._width + 1) and text.count(mark + "\n") == count:
            found -= count
        is_plain = not (self._is_filtered or (decimal == "," and "." in text))
        if found != count * self._width or not text.strip() or not is_plain:
            raise ValueError
        plain = cells.NUMPY_REPR.sub(r"\1", text) if "(" in text else text
        if mark != "," and (decimal == "," or (mark == ";" and not decimal)):
            plain = plain.replace(",", ".")
        converters: Any = self._dates and {time.place: self._dates}
        numbers = np.loadtxt(
            lines if plain is text else plain.split("\n"),
            delimiter=None if mark == " " else mark,
            usecols=[column.place for column in (time, *self._columns)],
            converters=converters,
            comments=None,
            quotechar='"',
            encoding=None,
            ndmin=2,
        )
        # This too raises ValueError, if NumPy has skipped a line.
        return np.column_stack([np.arange(first_line, first_line + count), numbers])

    def _read_each(self, text: str, first_line: int) -> Iterator[list[float]]:
        time = self._times[0]
        # A row with a quoted cell of several lines is joined, and empty lines keep the count.
        joined = _SPANNING.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
        for line, written in enumerate(joined.split("\n"), first_line):
            texts = split_line(written, self._delimiter)
            stamp = " ".join(column.cell(texts) for column in self._times).strip()
            if not stamp or time.cell(texts) == time.name or "#" in (stamp[0], texts[0][:1]):
                continue
            row = [line, *[math.nan] * (1 + len(self._columns))]
            try:
                row[TIME] = self._dates(stamp) if self._dates else self._number(stamp, time)
                if any(texts[self._width :]):
                    raise ValueError("has more cells than the header; decimal commas need ; between cells")
                if self._is_filtered and not self._is_chosen(texts, stamp):
                    continue
                row[2:] = [self._number(column.cell(texts), column) for column in self._columns]
            except Question as question:
                raise question.at(f"line {line}") from None
            except ValueError as error:
                self.reject([line], str(error))
            yield row

    def _is_chosen(self, texts: list[str], stamp: str) -> bool:
        """Where no column labels the rows, their order within each time does."""
        self._repeats = stamp, self._repeats[1] + 1 if stamp == self._repeats[0] else 1
        labels = [column.cell(texts) for column in self._labelled_by] or [str(self._repeats[1])]
        label = " & ".join(labels)
        self._labels[label] = any(labels) and self._channel in (None, label, *labels)
        return self._labels[label]

    def _number(self, cell: str, column: TableColumn) -> float:
        return cells.read_number(cell, column, self._decimal, comma_is_likely=self._delimiter == ";")
