"""Numbers with units, as people write them: "300 ms", "8 Mbit/s", "220 W"."""

import math
import re
import unicodedata
from typing import Literal

Kind = Literal["number", "time", "power", "size", "rate", "frequency", "cycles", "length", "energy"]

_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_BINARY = {"Ki": 2.0**10, "Mi": 2.0**20, "Gi": 2.0**30}
_BITS = {"bit": 1, "bits": 1, "b": 1, "B": 8, "byte": 8, "bytes": 8}
_SIZES = {p + u: f * bits for p, f in (_PREFIXES | _BINARY).items() for u, bits in _BITS.items()}
# Case is kept: "Mb" is not "MB", and "mW" is not "MW".
_UNITS: dict[Kind, dict[str, float]] = {
    "number": {"%": 0.01},
    "time": {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600},
    "power": {"uW": 1e-6, "μW": 1e-6, "mW": 1e-3, "W": 1, "kW": 1e3},
    "size": _SIZES,
    "rate": {unit + per: f for unit, f in _SIZES.items() for per in ("/s", "ps")},
    "frequency": {p + "Hz": f for p, f in _PREFIXES.items()} | {"fps": 1, "/s": 1},
    "cycles": {p + u: f for p, f in _PREFIXES.items() for u in ("cycles", "cycle")},
    "length": {"m": 1, "km": 1e3},
    "energy": {"J": 1, "kJ": 1e3, "mWh": 3.6, "Wh": 3600, "kWh": 3.6e6},
}
_EXAMPLES: dict[Kind, str] = {
    "number": "0.5",
    "time": '"300 ms"',
    "power": '"220 W"',
    "size": '"200 kbit"',
    "rate": '"8 Mbit/s"',
    "frequency": '"1.5 GHz"',
    "cycles": '"40 Mcycles"',
    "length": '"20 m"',
    "energy": '"10 Wh"',
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s,.]*)", re.ASCII)


def parse_quantity(value: object, kind: Kind) -> float:
    """A finite, non-negative SI value (sizes in bits). Raises ValueError with the cause and the fix."""
    fix = f"write it like {_EXAMPLES[kind]}"
    if isinstance(value, str):
        # NFKC turns no-break spaces and the micro sign into the forms above.
        match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", value).strip().replace("−", "-"))
        if not match:
            comma = ", with a decimal point and no comma" if "," in value else ""
            raise ValueError(f"{value[:40]!r} is not a number; {fix}{comma}")
        if match[2] and match[2] not in _UNITS[kind]:
            raise ValueError(f"{match[2][:20]!r} is not a valid unit here; {fix}")
        number = float(match[1]) * _UNITS[kind].get(match[2], 1)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        number = float(value) if abs(value) < 1e308 or isinstance(value, float) else math.inf
    else:
        raise ValueError(f"{str(value)[:40]} is not a number; {fix}")
    if not math.isfinite(number):
        raise ValueError(f"{number} is not a finite number; {fix}")
    if number < 0:
        raise ValueError(f"{value} is negative; give zero or more")
    return number


def format_quantity(value: float | None, unit: str) -> str:
    """Three significant figures and an SI prefix. None is unknown, never 0."""
    if value is None:
        return "unknown"
    rounded = float(f"{value:.3g}")
    scales = [(1e9, "G"), (1e6, "M"), (1e3, "k")] if unit != "s" else []
    for scale, prefix in [*scales, (1, ""), (1e-3, "m"), (1e-6, "µ")]:
        if abs(rounded) >= scale:
            return f"{rounded / scale:g} {prefix}{unit}"
    return f"{rounded:g} {unit}"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
