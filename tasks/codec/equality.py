"""Whether two encoded values are equal. Their bytes may differ, as with a dict's order or a NaN's sign."""

import dataclasses
import sys
from collections.abc import Hashable
from typing import Any

from .encoding import decode
from .objects import TypeTable


def equal(one: bytes, other: bytes, types: TypeTable) -> bool:
    """As ==, but NaN equals NaN, arrays are compared whole, and objects by the parts that are sent."""
    if one == other or not (one and other):
        return one == other
    return _comparable(decode(one, types), types) == _comparable(decode(other, types), types)


def _comparable(value: Any, types: TypeTable) -> Hashable:
    kind, np = type(value), sys.modules.get("numpy")
    if np and kind is np.ndarray:
        return _Array(value)
    if kind in (list, tuple):
        return kind, *(_comparable(item, types) for item in value)
    if kind in (dict, set, frozenset):
        items = value.items() if kind is dict else value
        return kind is dict, frozenset(_comparable(item, types) for item in items)
    if adapter := types.adapter_for(kind):
        parts = list(adapter.split(value))
        if adapter.fields and dataclasses.is_dataclass(value):
            parts = [
                part for part, field in zip(parts, dataclasses.fields(value), strict=False) if field.compare
            ]
        return adapter.name, _comparable(dict(value) if isinstance(value, dict) else parts, types)
    if value != value:
        return float, "nan"
    if np and isinstance(value, np.number | np.bool_):  # whose == would spread over a tuple
        value = value.item()
    return bytes(value) if kind is bytearray else value


class _Array:
    def __init__(self, array: Any) -> None:
        self._array = array

    def __hash__(self) -> int:
        return hash(self._array.shape)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Array) or self._array.shape != other._array.shape:
            return False
        ours, theirs = self._array, other._array
        return bool(((ours == theirs) | ((ours != ours) & (theirs != theirs))).all())
