"""Read a bandwidth trace: a table of times and rates, or the file of Mahimahi or of the Ghent logs."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import mode

import numpy as np

from ecomobifog.tables import series
from ecomobifog.tables.answers import UNTIL_NEXT, Question, TableAnswers, TableSource
from ecomobifog.tables.reader import TableReader
from ecomobifog.tables.series import LINE, TIME, VALUE, Floats
from ecomobifog.tables.text import opened

MAHIMAHI_PACKET_BITS = 1500 * 8
LONGEST_MAHIMAHI_S = 10**6
# Unix time, ms from the start, latitude, longitude, bytes, and the ms that they took.
_GHENT = re.compile(r"\d{10,} \d+ -?\d\d?(\.\d*)? -?1?\d\d?(\.\d*)? \d+ \d+$")


@dataclass(frozen=True)
class RateTrace:
    # Seconds from the start, and the bit/s from then on.
    points: list[tuple[float, float]]
    length_s: float
    source: TableSource


def read_trace(path: Path, answers: TableAnswers) -> RateTrace:
    """Raises InputError with the line and the fix. Over a bad row, the rate before it holds."""
    with opened(path) as blocks:
        if answers.each_row not in (None, UNTIL_NEXT):
            raise Question("a trace's rate holds until the next row", "each_row", f'"{UNTIL_NEXT}"')
        table = TableReader(blocks, path.name, ["rate"], answers)
        header = table.header
        if not header.is_written and not answers.column:
            if len(header.columns) == 1:
                return _mahimahi(table)
            if len(header.columns) == 6 and mode(map(bool, map(_GHENT.match, header.cells(*header.columns)))):
                table.choose_time(relative=True, default_unit="ms", name="2")
                rates = map(_ghent_rates, table.rows(header.columns[4:]))
                return _trace(table, rates, "5", "bytes, over the ms of column '6'", "Ghent 4G log")
        rate = header.value_column(["rate"], answers.column, answers.unit)
        assert rate.unit
        table.choose_time(relative=True, default_unit="s")
        return _trace(table, table.rows([rate]), rate.name, rate.unit.symbol)


def _trace(table: TableReader, blocks: Iterable[Floats], column: str, unit: str, tool: str = "") -> RateTrace:
    rows = np.concatenate([np.empty((0, 3)), *series.in_order(blocks, table.reject)])
    table.reject(rows[rows[:, VALUE] < 0, LINE], "the rate is negative")
    known = rows[rows[:, VALUE] >= 0]
    merged = np.concatenate(list(series.one_for_each_time([known], bool(table.answers.channel))))
    if len(merged) < 2:
        raise ValueError('needs two or more lines of a time and a rate, headed like "time (s),rate (Mbit/s)"')
    # The first time is the start even if it has no rate, or a bad row would move all the others.
    points = [(round(at_s - rows.item(0, TIME), 6), rate_bps) for _, at_s, rate_bps in merged.tolist()]
    notes = [f"{len(rows) - len(known)} of its times have no rate"] * (len(known) < len(rows))
    # The last rate holds for as long as the one before it.
    return RateTrace(points, 2 * points[-1][0] - points[-2][0], table.source(column, unit, notes, tool))


def _mahimahi(table: TableReader) -> RateTrace:
    """Each line is a millisecond in which one packet may pass. They are counted second by second."""
    if not mode(map(str.isdecimal, table.header.cells(table.header.columns[0]))):
        raise ValueError("has one column, but not Mahimahi's whole milliseconds; give a time and a rate")
    table.choose_time(relative=True, default_unit="ms")
    blocks = (np.column_stack([rows, np.zeros(len(rows))]) for rows in table.rows([]))
    times = [rows[rows[:, VALUE] == 0, TIME] for rows in series.in_order(blocks, table.reject)]
    times_s = np.concatenate([np.empty(0), *times]).round(6)
    if not len(times_s) or not (times_s[0] >= 0 and 0 < times_s[-1] <= LONGEST_MAHIMAHI_S):
        raise ValueError(f"as a Mahimahi trace, it must last from 1 ms to {LONGEST_MAHIMAHI_S} s; is it one?")
    length_s = float(times_s[-1])
    # A short rest joins the last second, since a few packets say little about a rate.
    seconds = max(1, round(length_s))
    counts = np.bincount(np.clip(np.ceil(times_s) - 1, 0, seconds - 1).astype(np.intp))
    rates_bps = counts * MAHIMAHI_PACKET_BITS / np.diff(np.arange(seconds), append=length_s)
    points = [(float(second), rate_bps) for second, rate_bps in enumerate(rates_bps.tolist())]
    return RateTrace(points, max(length_s, 1), table.source("1", "packets of 1500 bytes", tool="Mahimahi"))


def _ghent_rates(rows: Floats) -> Floats:
    """A row tells of the time before it."""
    lines, ends_s, sizes, spans_ms = rows.T
    spans_s = np.where(spans_ms > 0, spans_ms / 1000, np.nan)
    return np.column_stack([lines, ends_s - spans_s, 8 * sizes / spans_s])
