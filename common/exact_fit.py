"""Read plain data that has exactly the types of its class, as all that our own agents send does.

This takes a fraction of cattrs' time, and spares an idle agent its 2 MB. It only ever accepts: whatever is
less than an exact fit raises, and cattrs then converts it or says what is wrong with it.
"""

import dataclasses
import functools
import itertools
import math
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

Reader = Callable[[Any], Any]

_ATOMS = (bool, int, str)
_ABSENT = object()


class NoExactFit(Exception):
    pass


@functools.cache
def reader(kind: Any) -> Reader:
    """What it returns may raise any exception."""
    origin, args = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return lambda value: value
    if kind in _ATOMS:
        return lambda value: value if type(value) is kind else _refuse(value)
    if kind is float:
        return _number
    if origin is Literal:
        return lambda value: value if type(value) in (str, int) and value in args else _refuse(value)
    if origin in (types.UnionType, typing.Union) and len(args) == 2 and args[1] is types.NoneType:
        read = reader(args[0])
        return lambda value: None if value is None else read(value)
    if origin is list:
        return _list_reader(args[0])
    if (origin is Sequence and args) or (origin is tuple and args[1:] == (...,)):
        read_list = _list_reader(args[0])
        return lambda value: tuple(read_list(value))
    if origin is tuple:
        return _tuple_reader(args, tuple)
    if origin in (dict, Mapping):
        read_key, read_item = map(reader, args)
        return lambda value: {read_key(key): read_item(item) for key, item in dict.items(value)}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return _dataclass_reader(kind)
    if hasattr(kind, "_fields"):
        return _tuple_reader(list(typing.get_type_hints(kind).values()), kind._make)
    return _refuse


def _refuse(value: object) -> Any:
    raise NoExactFit


def _number(value: Any) -> Any:
    return value if (type(value) is float and math.isfinite(value)) or type(value) is int else _refuse(value)


def _tuple_reader(kinds: Sequence[Any], make: Reader) -> Reader:
    reads = [reader(kind) for kind in kinds]
    return lambda value: make(read(cell) for read, cell in zip(reads, list.copy(value), strict=True))


def _list_reader(item: Any) -> Reader:
    """Each hop checks a frame's whole trace, so a usual list passes without a call for each item."""
    read = reader(item)
    if item is Any:
        return list.copy
    if item in _ATOMS:
        return lambda value: list.copy(value) if {*map(type, value)} <= {item} else _refuse(value)
    shape = list(item.__annotations__.values()) if hasattr(item, "_fields") else []
    if not shape or not {*shape} <= {*_ATOMS, float}:
        return lambda value: [*map(read, list.copy(value))]
    floats = [cell is float for cell in shape]

    def rows(value: Any) -> Any:
        made = list.copy(value)
        for index, row in enumerate(made):
            usual = type(row) is list and [*map(type, row)] == shape
            finite = usual and math.isfinite(sum(itertools.compress(row, floats)))
            made[index] = tuple.__new__(item, row) if finite else read(row)
        return made

    return rows


def _dataclass_reader(kind: type) -> Reader:
    hints = typing.get_type_hints(kind)
    fields = [
        (field.metadata.get("rename", field.name), field.name, _taken_as_it_is(hint), reader(hint))
        for field in dataclasses.fields(kind)
        if field.init
        for hint in [hints[field.name]]
    ]

    def read(data: Any) -> Any:
        values, get = {}, dict.get
        for key, name, as_it_is, read_field in fields:
            if type(value := get(data, key, _ABSENT)) is as_it_is:
                values[name] = value
            elif value is not _ABSENT:
                values[name] = read_field(value)
        return kind(**values)

    return read if fields else lambda data: kind() if type(data) is dict else _refuse(data)


def _taken_as_it_is(kind: Any) -> object:
    """The type of the values that need no further look."""
    if kind in _ATOMS:
        return kind
    is_union = typing.get_origin(kind) in (types.UnionType, typing.Union)
    return types.NoneType if is_union and types.NoneType in typing.get_args(kind) else None
