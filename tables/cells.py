"""What a cell says: a header's quantity and unit, or a number, however a logger or spreadsheet spells it."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Literal, NamedTuple

from ecomobifog.common.units import parse_quantity
from ecomobifog.tables.answers import Question

Quantity = Literal["time", "power", "current", "voltage", "energy", "rate", "ratio"]


class Unit(NamedTuple):
    symbol: str
    quantity: Quantity
    # What turns its numbers into SI.
    scale: float


class TableColumn(NamedTuple):
    place: int
    name: str
    quantity: Quantity | None = None
    unit: Unit | None = None

    def in_unit(self, unit: Unit) -> "TableColumn":
        return self._replace(quantity=unit.quantity, unit=unit)

    def matches(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, self.name.lower()))

    def cell(self, row: list[str]) -> str:
        return row[self.place] if self.place < len(row) else ""


_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
_BASES: dict[str, Quantity] = {"W": "power", "A": "current", "V": "voltage", "s": "time"}
_BASES |= dict.fromkeys(("J", "Ws", "Wh"), "energy")
_WORDS = {"watt": "w", "amp": "a", "ampere": "a", "volt": "v", "sec": "s", "second": "s", "joule": "j"}
# Case is dropped, since no bench meter logs megawatts.
_UNITS = {
    prefix + base.lower(): Unit(prefix + base, quantity, factor * (3600 if base == "Wh" else 1))
    for prefix, factor in _PREFIXES.items()
    for base, quantity in _BASES.items()
}
_UNITS |= {word + plural: _UNITS[unit] for word, unit in _WORDS.items() for plural in ("", "s")}
_UNITS |= {"msec": _UNITS["ms"], "usec": _UNITS["us"], "milliseconds": _UNITS["ms"]}
# These are units only in a column that is named as a time: "current_min" is none.
_LONG_TIMES = {"min": Unit("min", "time", 60), "h": Unit("h", "time", 3600)}
_TIME_NAME = re.compile(r"time|date|zeit|datum|epoch|unix|elapsed|changed|^ts?$|^[mun]?sec(ond)?s?$")
_RATE_NAME = re.compile(r"rate|bandwidth|throughput|bps|bit/s", re.IGNORECASE)
_NAMED: dict[Quantity, str] = {"power": "power|pwr|^p$", "current": "current", "voltage": "voltage"}
_NAMED["energy"] = "energy"
# Instruments that speak SCPI log an overload as 9.9e37.
OVERLOAD = 1e30
_NO_READING = re.compile(r"-*|#.*|\[?n/?a\]?|nan|null|none|ol|inf|overload|unavailable|unknown")
# With both marks there, the first one can only group thousands.
_GROUPED = re.compile(r"[-+]?\d{1,3}([,. '’])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([,. '’])\d{3}(?:\1\d{3})*")
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d+")
_WITH_UNIT = re.compile(r"(.*[\d.]) ?([^\W\d][^\d\s]*)")
# NumPy 2 prints its numbers so, and loggers that use repr() now write it.
NUMPY_REPR = re.compile(r"np\.(?:float|u?int)\d+\(([^()\n]*)\)")


def find_unit(text: str) -> Unit | None:
    text = unicodedata.normalize("NFKC", text).strip()
    return _UNITS.get(text.lower()) or _LONG_TIMES.get(text.lower()) or _rate_unit(text)


def bracketed(name: str) -> str | None:
    found = re.search(r"[(\[](.+)[)\]]", name)
    return found[1].strip() if found else None


def read_column(place: int, cell: str) -> TableColumn:
    """From "Power (mW)", "current_mA", "U [V]", "rate_mbps" or "Timestamp"."""
    name = " ".join(unicodedata.normalize("NFKC", cell).split())
    column, words = TableColumn(place, name), re.findall(r"[^\W_]+", name.lower())
    if not words or re.search(r"[:=]\s*\d", name):  # "Range: 5 A" is a setting in a preamble
        return column
    if rate := _rate_unit(bracketed(name) or re.split(r"[_\s]", name)[-1]):
        return column.in_unit(rate)
    split_prefix = re.search(r"[\W_][kmuμn][ _][^\W_]+\W*$", name.lower())  # as in "(m A)"
    unit = _UNITS.get("".join(words[-2:] if split_prefix else words[-1:]))
    # "Channel A" names no unit, though "Current A" does. Nor is "km/s" a time.
    is_label = unit and re.search(r"\w \w$", name) and unit.quantity not in words
    if unit and not is_label and "/" not in (bracketed(name) or ""):
        return column.in_unit(unit)
    if _RATE_NAME.search(name):
        return column._replace(quantity="rate")
    if any(map(_TIME_NAME.search, words)):
        return column._replace(quantity="time", unit=_LONG_TIMES.get(words[-1]))
    return column._replace(quantity=next((q for q in _NAMED if re.search(_NAMED[q], name.lower())), None))


def _rate_unit(text: str) -> Unit | None:
    """Headers come in either case. "MBPS" stays unknown: it may be bits or bytes."""
    text = re.sub(r"(?i)bit/s$", "bit/s", text)
    text = re.sub(r"^.(?=bit/s$|bps$)", lambda prefix: prefix[0].upper().replace("K", "k"), text)
    try:
        return Unit(text, "rate", parse_quantity(f"1 {text}", "rate")) if text else None
    except ValueError:
        return None


def split_unit(cell: str) -> tuple[str, Unit | None]:
    found = _WITH_UNIT.fullmatch(cell)
    unit = find_unit(found[2]) if found else None
    return (found[1], unit) if found and unit else (cell, None)


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The mark that several of these numbers use as their decimal mark beyond doubt, unless both are."""
    marks: Counter[str] = Counter()
    for cell in cells:
        digits = split_unit(cell)[0]
        if not _THOUSANDS.fullmatch(digits) and (_GROUPED.fullmatch(digits) or _DECIMAL.fullmatch(digits)):
            marks[max(".,", key=digits.rfind)] += 1
    found = [mark for mark, count in marks.items() if count > 1]
    return found[0] if len(found) == 1 else None


def read_number(cell: str, column: TableColumn, decimal: str | None, comma_is_likely: bool) -> float:
    """In the column's unit. NaN where the logger wrote that it had no reading. Raises ValueError."""
    if decimal != "," or "." not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("−", "-")
    text = NUMPY_REPR.sub(r"\1", text)
    if _NO_READING.fullmatch(text.lower()):  # A spreadsheet's errors begin with #.
        return math.nan
    digits, unit = split_unit(text)
    if grouped := _GROUPED.fullmatch(digits):
        digits = digits.replace(grouped[1], "")
    elif grouped := _THOUSANDS.fullmatch(digits):
        mark = grouped[1]
        may_be_decimal = mark in ".," and digits.count(mark) == 1
        if may_be_decimal and mark == "," and not (decimal or comma_is_likely):
            raise Question(f"{text!r} may be thousands or decimals", "decimal", '"." or ","')
        if not may_be_decimal or decimal not in (None, mark):
            digits = digits.replace(mark, "")
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a number") from None
    if unit is None or unit == column.unit:
        return number
    if column.unit is None or unit.quantity != column.quantity:
        raise ValueError(f"{text[:40]!r} is not in a unit of {column.name!r}")
    return number * unit.scale / column.unit.scale
