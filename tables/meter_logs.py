"""Read a meter's log: a time and a power, a current or an energy on each row."""

import dataclasses
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ecomobifog.tables import series
from ecomobifog.tables.answers import INSTANT, SINCE_LAST, UNTIL_NEXT, Question, TableAnswers, TableSource
from ecomobifog.tables.cells import Quantity, TableColumn, Unit
from ecomobifog.tables.energy import Stretch, integrate
from ecomobifog.tables.header import one_of
from ecomobifog.tables.reader import TableReader
from ecomobifog.tables.text import opened

# Best first.
READINGS: tuple[Quantity, ...] = ("power", "current", "energy")
# A channel is live if it reads over this share of the one that is read.
LIVE_SHARE = 0.05
LOWEST_MAINS_V = 90
_POWER_FACTOR = r"(pf|(power.?)?factor|cos.?(phi|φ))\b.*"
_ESTIMATE = re.compile(r"estimat|predict|simulat|model|\btdp", re.IGNORECASE)


def read_meter_log(
    path: Path, answers: TableAnswers, volts: float | None, offset_s: float, relative: bool
) -> tuple[Iterator[Stretch], TableSource]:
    """Raises InputError with the line and the fix."""
    with opened(path) as blocks:
        if volts and not 0 < volts < math.inf:
            raise Question(f"{volts} is not a supply's voltage", "volts", "a number above zero")
        if answers.each_row not in (None, *(kinds := (INSTANT, SINCE_LAST, UNTIL_NEXT))):
            raise Question(f"{answers.each_row!r} is not known", "each_row", " or ".join(map(repr, kinds)))
        table = TableReader(blocks, path.name, READINGS, answers)
        header, each_row = table.header, table.answers.each_row
        if not header.is_written and not (answers.column or answers.unit):
            doubt = 'no header names a time and a reading, like "Time (s),Power (W)"'
            raise Question(doubt, "column", "the number of the readings' column")
        names = (answers.column or "").split(" + ")
        values = [header.value_column(READINGS, name, answers.unit) for name in names]
        if len({value.quantity for value in values}) > 1:
            raise Question("the columns to add hold different quantities", "column", "columns of one kind")
        table.choose_time(relative)
        is_current, is_energy = values[0].quantity == "current", values[0].quantity == "energy"
        terms = [[value, *(_factors(table, value, volts) if is_current else ())] for value in values]
        if is_energy and not each_row and values[0].matches(".*(interval|period|delta).*"):
            raise Question("the energy is for an interval", "each_row", f'"{SINCE_LAST}" or "{UNTIL_NEXT}"')
        rows = series.in_order(_summed(table, terms, volts if is_current and volts else 1), table.reject)
        is_counter = is_energy and each_row in (None, INSTANT)
        merged = series.one_for_each_time(rows, bool(table.answers.channel), add=is_energy and not is_counter)
        stretches, is_reversed = integrate(merged, is_energy, each_row, offset_s)
        estimates = _estimates(table, values)
        notes = {
            f"at {volts or 0:g} V": is_current and volts,
            **{f"multiplied by {column.name!r}": True for term in terms for column in term[1:]},
            "as a running total": is_counter,
            f"each row covers the time {each_row}".replace("-", " the "): each_row not in (None, INSTANT),
            "the readings are negative, so their sign is reversed": is_reversed,
            f"its figures are modelled {estimates}": estimates,
        }
        unit = " + ".join(dict.fromkeys(value.unit.symbol for value in values if value.unit))
        source = table.source(" + ".join(v.name for v in values), unit, list(filter(notes.get, notes)))
        return stretches, dataclasses.replace(source, may_be_modelled=bool(estimates))


def _summed(table: TableReader, terms: list[list[TableColumn]], volts: float) -> Iterator[series.Floats]:
    """The sum of each term's product. A channel that the user did not choose must be the only live one."""
    channels = terms[0][:1]
    if not table.answers.column:
        amps = [c for c in table.header.columns if c.quantity == "current" and c.unit]
        channels += table.header.readings(READINGS)[1:] + amps * (channels[0].quantity == "power")
    tool, is_energy = table.header.tool, channels[0].quantity == "energy"
    ages = [c for c in table.header.columns if is_energy and tool and tool.age and c.matches(tool.age)]
    columns = list(dict.fromkeys([*channels, *ages, *(column for term in terms for column in term)]))
    totals = np.zeros(len(channels))
    for block in table.rows(columns):
        totals += np.nansum(block[:, series.VALUE :][:, : len(channels)], axis=0)
        numbers = dict(zip(columns, block.T[series.VALUE :], strict=True))
        total = sum(math.prod(numbers[column] for column in term) for term in terms)
        if ages and len(block):
            yield np.array([[block[0, series.LINE], block[0, series.TIME] - numbers[ages.pop()][0], 0]])
        yield np.column_stack([block[:, : series.VALUE], volts * total])
    # Amps beside watts count too: no rail runs at a twentieth of a volt.
    shares = [LIVE_SHARE if c.quantity == channels[0].quantity else 1 / LIVE_SHARE for c in channels[1:]]
    if (abs(totals[1:]) > np.array(shares) * abs(totals[0])).any():
        raise Question(f"{channels[0].name!r} is not the only live channel", "column", one_of(channels))


def _factors(table: TableReader, current: TableColumn, volts: float | None) -> list[TableColumn]:
    """What turns a current into real power: its voltage, and on AC its power factor."""
    header = table.header
    voltage = [] if volts else [c for c in header.readings(["voltage"]) if c.quantity == "voltage"]
    if len(voltage) > 1 or header.tool or len(header.readings(["current"])) > 1:
        # "Main(mA)" goes with "Main Voltage(V)", and "current_A" with "voltage_V" rather than "dp_V".
        voltage = [column for column in voltage if _rail(column) == _rail(current)]
    if not volts:
        if len(voltage) != 1 or not (unit := voltage[0].unit or header.carried_unit(voltage[0])):
            raise Question(f"no one voltage with a unit goes with {current.name!r}", "volts", "its voltage")
        voltage = [voltage[0].in_unit(unit)]
        volts = table.usual(voltage[0]) * unit.scale
    factors = [column for column in header.columns if column.matches(_POWER_FACTOR)]
    if len(factors) == 1:
        return [*voltage, factors[0].in_unit(Unit("", "ratio", 0.01 if table.usual(factors[0]) > 1 else 1))]
    if factors or (volts >= LOWEST_MAINS_V and not table.answers.column):
        choices = f"a column of real power or energy, or to {current.name!r} if the supply is DC"
        raise Question("on AC, volts times amps is more than the power", "column", choices)
    return voltage


def _rail(column: TableColumn) -> list[str]:
    words = re.findall(r"[^\W_]+", re.sub(r"current|voltage", " ", column.name.lower()))
    return [word for word in words if not re.fullmatch(r"[muμn]?[avi]|u|avg|bus|amps?|volts?", word)]


def _estimates(table: TableReader, values: list[TableColumn]) -> str:
    if table.header.tool:
        return table.header.tool.estimates
    if any(_ESTIMATE.search(value.name) for value in values):
        return "by the name of their column"
    has_carbon = any(column.matches(".*(emission|co2e|carbon).*") for column in table.header.columns)
    return "in most logs of carbon emissions" * has_carbon
