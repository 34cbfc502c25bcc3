"""The standard library's value types. A module is imported only when one of its values arrives."""

from collections.abc import Callable, Collection
from importlib import import_module
from typing import Any, NamedTuple

from .format import CodecError, Unsendable

_FACTORIES = (int, float, str, list, dict, set, tuple, bool, bytes)


class ValueType(NamedTuple):
    module: str
    split: Callable[[Any], Collection[Any]]
    # Takes the class and the parts. No part is iterated as it comes, since a range may have any length.
    build: Callable[..., Any] = lambda kind, *parts: kind(*parts)


def _fields(*names: str) -> Callable[[Any], list[Any]]:
    return lambda value: [getattr(value, name) for name in names]


def _text(value: Any) -> list[str]:
    return [str(value)]


def _entries(value: Any) -> list[dict[Any, Any]]:
    return [dict(value)]


def _build_mapping(kind: type, entries: dict[Any, Any]) -> Any:
    return kind({**entries})


def _build_time(kind: type, fold: int, *parts: Any) -> Any:
    return kind(*parts, fold=fold)


def _split_zone(zone: Any) -> list[str]:
    if zone.key is None:
        raise Unsendable("a time zone that was read from a file; use ZoneInfo(NAME)")
    return [zone.key]


def _build_zone(kind: type, key: str) -> Any:
    try:
        return kind(key)
    except KeyError:
        raise CodecError(f"it holds the time zone {key!r:.60}; install tzdata on this node") from None


def _split_defaultdict(value: Any) -> list[Any]:
    if (factory := value.default_factory) not in (None, *_FACTORIES):
        raise Unsendable("a defaultdict whose default is not a built-in type; use dict(...)")
    return [factory and _FACTORIES.index(factory), dict(value)]


def _build_defaultdict(kind: type, factory: int | None, entries: dict[Any, Any]) -> Any:
    return kind(None if factory is None else _FACTORIES[factory], {**entries})


def _split_array(value: Any) -> list[Any]:
    """By way of NumPy, which notes the items' width: a C long's differs between nodes."""
    return [
        value.typecode,
        value.tounicode() if value.typecode in "uw" else import_module("numpy").asarray(value),
    ]


def _build_array(kind: type, code: str, items: Any) -> Any:
    return kind(code, items if type(items) is str else items.tolist())


_CLOCK = ("hour", "minute", "second", "microsecond", "tzinfo")
_ADDRESSES = [f"IPv{version}{what}" for version in "46" for what in ("Address", "Network", "Interface")]
# By the names of their classes.
VALUE_TYPES = {
    "complex": ValueType("builtins", _fields("real", "imag")),
    "range": ValueType("builtins", _fields("start", "stop", "step")),
    "slice": ValueType("builtins", _fields("start", "stop", "step")),
    "Decimal": ValueType("decimal", _text),
    "Fraction": ValueType("fractions", _fields("numerator", "denominator"), lambda kind, n, d: kind(n, d)),
    "date": ValueType("datetime", _fields("year", "month", "day")),
    "time": ValueType("datetime", _fields("fold", *_CLOCK), _build_time),
    "datetime": ValueType("datetime", _fields("fold", "year", "month", "day", *_CLOCK), _build_time),
    "timedelta": ValueType("datetime", _fields("days", "seconds", "microseconds")),
    "timezone": ValueType("datetime", lambda zone: zone.__getinitargs__()),
    "ZoneInfo": ValueType("zoneinfo", _split_zone, _build_zone),
    "struct_time": ValueType(
        "time", lambda t: [*t, t.tm_zone, t.tm_gmtoff], lambda kind, *parts: kind(parts)
    ),
    "UUID": ValueType("uuid", _text),
    **dict.fromkeys(
        ("PosixPath", "WindowsPath", "PurePosixPath", "PureWindowsPath"), ValueType("pathlib", _text)
    ),
    **dict.fromkeys(_ADDRESSES, ValueType("ipaddress", _text)),
    "array": ValueType("array", _split_array, _build_array),
    "deque": ValueType(
        "collections", lambda items: [items.maxlen, *items], lambda kind, most, *items: kind(items, most)
    ),
    "Counter": ValueType("collections", _entries, _build_mapping),
    "OrderedDict": ValueType("collections", _entries, _build_mapping),
    "defaultdict": ValueType("collections", _split_defaultdict, _build_defaultdict),
    "SimpleNamespace": ValueType("types", lambda space: [vars(space)], lambda kind, names: kind(**names)),
}
