"""The types beyond plain data that an app can send, each with a way to take it apart and to rebuild it."""

import dataclasses
import sys
from collections.abc import Callable, Collection, Mapping
from enum import Enum, Flag
from functools import cached_property
from importlib import import_module
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from . import foreign
from .format import OBJECTS_VERSION, STDLIB_VERSION, CodecError, Unsendable
from .stdlib import VALUE_TYPES, ValueType

_HEAP_TYPE = 1 << 9  # the flag of a class that is not built in


@dataclasses.dataclass(frozen=True)
class Adapter:
    name: str
    split: Callable[[Any], Collection[Any]]
    build: Callable[[list[Any]], Any]
    fields: tuple[str, ...] = ()  # the parts' names, for errors
    unordered: bool = False
    version: int = OBJECTS_VERSION


class CustomCodec(NamedTuple):
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


class _Unset:
    """Stands for a dataclass's field that has no value yet."""


_STANDARD: dict[type, Adapter] = {
    set: Adapter("set", list, set, unordered=True),
    frozenset: Adapter("frozenset", list, frozenset, unordered=True),
    _Unset: Adapter("unset", lambda _: (), lambda _: _Unset()),
}
# By module and class. If nobody has imported the module, no value is of that class.
_FOREIGN = {
    ("PIL.Image", "Image"): Adapter("image", foreign.split_image, foreign.build_image),
    ("torch", "Tensor"): Adapter("tensor", foreign.split_tensor, foreign.build_tensor),
}


def _from_stdlib(name: str, how: ValueType) -> Adapter:
    def build(parts: list[Any]) -> Any:
        return how.build(getattr(import_module(how.module), name), *parts)

    return Adapter(name, how.split, build, version=STDLIB_VERSION)


_STDLIB = {name: _from_stdlib(name, how) for name, how in VALUE_TYPES.items()}


class TypeTable:
    """`classes` are those that the app defines, with names that are the same on every node."""

    def __init__(self, classes: Mapping[type, str], codecs: Mapping[type, CustomCodec]) -> None:
        self._own = {kind: made for kind, name in classes.items() if (made := _adapter_of_own(kind, name))}
        self._custom: dict[type, Adapter] = {}
        for kind, codec in codecs.items():
            # Not its module, which a library may change from one version to the next.
            namesakes = sum(other.__name__ == kind.__name__ for other in self._custom)
            self._custom[kind] = _custom(kind, f"codec {kind.__name__}{'+' * namesakes}", codec)
        self._exact = _STANDARD | self._own | self._custom
        adapters = [*_STDLIB.values(), *_FOREIGN.values(), *self._exact.values()]
        self._named = {adapter.name: adapter for adapter in adapters}

    def is_own(self, kind: type) -> bool:
        return kind in self._own

    def is_from_stdlib(self, kind: type) -> bool:
        if kind in (Path, PurePath):  # An annotation names the base, such as Path.
            kind = type(kind())
        adapter = self.adapter_for(kind)
        return adapter is not None and adapter.version == STDLIB_VERSION

    def adapter_for(self, kind: type) -> Adapter | None:
        if adapter := self._exact.get(kind):
            return adapter
        for base in kind.__mro__:
            if base in self._custom:
                return self._custom[base]
        for (module, name), adapter in _FOREIGN.items():
            if getattr(sys.modules.get(module), name, None) in kind.__mro__:
                return adapter
        # Last, so that an app's own codec for one of these still suits an older release.
        how = VALUE_TYPES.get(name := kind.__name__)
        return _STDLIB[name] if how and getattr(sys.modules.get(how.module), name, None) is kind else None

    def adapter_named(self, name: str) -> Adapter:
        if name not in self._named:
            raise CodecError(
                f"it holds a {name[:80]!r}, which the app neither defines nor registers on this node; "
                "put the same files on every node"
            )
        return self._named[name]


def _adapter_of_own(kind: type, name: str) -> Adapter | None:
    if issubclass(kind, Enum):
        return _enum(kind, name)
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return _named_tuple(kind, name)
    # A built-in base, such as dict, holds data that the fields do not show.
    if dataclasses.is_dataclass(kind) and all(base.__flags__ & _HEAP_TYPE for base in kind.__mro__[:-1]):
        return _dataclass(kind, name)
    return None


def _enum(kind: type[Enum], name: str) -> Adapter:
    """A member goes by its name, since its value may be anything. A mix of flags has only a value."""

    def split(member: Enum) -> tuple[Any, ...]:
        named = not isinstance(member, Flag) and member._name_ in kind.__members__
        return (member._name_,) if named else (None, member._value_)

    return Adapter(name, split, lambda parts: kind(parts[1]) if parts[0] is None else kind[parts[0]])


def _named_tuple(kind: Any, name: str) -> Adapter:
    return Adapter(name, tuple, kind._make, kind._fields)


def _dataclass(kind: Any, name: str) -> Adapter:
    """Rebuilt without __init__, so that __post_init__ does not work on the fields a second time."""
    fields = tuple(field.name for field in dataclasses.fields(kind))
    cached = {key for base in kind.__mro__ for key, it in vars(base).items() if type(it) is cached_property}
    # __orig_class__ is what Box[int](...) leaves behind.
    left_out, unset = {*fields, *cached, "__orig_class__"}, _Unset()

    def split(value: Any) -> list[Any]:
        parts = [getattr(value, field, unset) for field in fields]
        others = {key: it for key, it in getattr(value, "__dict__", {}).items() if key not in left_out}
        return [*parts, others] if others else parts

    def build(parts: list[Any]) -> Any:
        value = object.__new__(kind)
        if len(parts) > len(fields):
            vars(value).update(parts.pop())
        for field, part in zip(fields, parts, strict=True):
            if type(part) is not _Unset:
                object.__setattr__(value, field, part)
        return value

    return Adapter(name, split, build, fields)


def _custom(kind: type, name: str, codec: CustomCodec) -> Adapter:
    call = f"app.codec({kind.__name__}, ...)"

    def split(value: Any) -> tuple[Any]:
        try:
            part = codec.encode(value)
        except Exception as error:
            raise Unsendable(f"refused by the encode function of {call}: {error!r}") from error
        if type(part) is type(value):
            raise Unsendable(f"left as it is by the encode function of {call}; return plain data from that")
        return (part,)

    def build(parts: list[Any]) -> Any:
        (part,) = parts
        try:
            return codec.decode(part)
        except Exception as error:
            raise CodecError(f"the decode function of {call} raised {error!r}") from error

    return Adapter(name, split, build)


STANDARD_TYPES = TypeTable({}, {})
