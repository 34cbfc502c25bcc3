"""Between dataclasses and the plain data of JSON and msgpack, with cattrs.

Plain data is checked where it comes in, and nothing is coerced: "3" is no number, and NaN is none either.
Unknown keys pass, so that a later release can add fields. A field with a default may be absent.
A choice among words is a `Literal`.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from ecomobifog.common import exact_fit

if TYPE_CHECKING:
    from cattrs import Converter

T = TypeVar("T")

# Data on its way into or out of a typed class.
Plain = dict[str, Any]
# For each of an app's knobs, in order, the position of its value. All zeros is the reference.
KnobSetting = tuple[int, ...]

# A field's metadata, where its key is left out while it has its default.
OMIT_DEFAULT: Plain = {"omit_if_default": True}

_ATOMS = (bool, int, float, str)


class ShapeError(ValueError):
    """Plain data does not fit its class. The message names the field."""


def structure(data: object, kind: type[T]) -> T:
    try:
        fitted: T = exact_fit.reader(kind)(data)  # type: ignore[arg-type]
    except Exception:
        return convert(data, kind)
    return fitted


def convert(data: object, kind: type[T]) -> T:
    """As `structure`, by cattrs alone."""
    try:
        return converter().structure(data, kind)
    except Exception:  # cattrs lets through whatever a wrong shape happens to raise
        raise ShapeError(_explain(data, kind)) from None


def unstructure(value: object) -> Any:
    return value if value is None or type(value) in _ATOMS else converter().unstructure(value)


def as_fields(value: Any) -> Plain:
    """One level of a dataclass. Sending needs no checks, so an idle agent need not load cattrs for it."""
    keys, read = _reader(value.__class__)
    return dict(zip(keys, read(value), strict=False))


@functools.cache
def _reader(kind: type) -> tuple[list[str], Callable[[object], tuple[Any, ...]]]:
    fields = dataclasses.fields(kind)
    # Two more names, since `attrgetter` gives a tuple only for two or more.
    read = operator.attrgetter(*(field.name for field in fields), "__class__", "__class__")
    return [field.metadata.get("rename", field.name) for field in fields], read


def renamed(key: str) -> Plain:
    """A field's metadata, where its key is no Python name: `field(metadata=renamed("from"))`."""
    return {"rename": key}


@functools.cache
def converter(detailed: bool = False) -> "Converter":
    """Made on first use, since cattrs takes megabytes that a worker or an idle agent can do without."""
    from cattrs import Converter, gen
    from cattrs.cols import list_structure_factory

    def keys(kind: type) -> Plain:
        fields = dataclasses.fields(kind)
        return {f.name: gen.override(**f.metadata) for f in fields if f.metadata}

    made = Converter(detailed_validation=detailed)
    for plain in (bool, int, str):
        made.register_structure_hook(plain, _exactly)
    made.register_structure_hook(float, _number)
    made.register_structure_hook_func(
        lambda kind: kind == str | dict[str, float],  # an objective: a name, or weights
        lambda value, _: value if type(value) is str else made.structure(value, dict[str, float]),
    )
    made.register_structure_hook_factory(
        dataclasses.is_dataclass,
        lambda kind: _from(dict, gen.make_dict_structure_fn(kind, made, **keys(kind))),
    )
    made.register_unstructure_hook_factory(
        dataclasses.is_dataclass, lambda kind: gen.make_dict_unstructure_fn(kind, made, **keys(kind))
    )
    # Any iterable would pass for a list, and "abc" would become three names.
    made.register_structure_hook_factory(
        lambda kind: getattr(kind, "__origin__", None) is list,
        lambda kind: _from((list, tuple), list_structure_factory(kind, made)),
    )
    made.register_structure_hook_factory(_is_flat_row, lambda kind: _row_hook(kind, made))
    return made


def _is_flat_row(kind: Any) -> bool:
    return hasattr(kind, "_fields") and set(kind.__annotations__.values()) <= {bool, int, float, str}


def _row_hook(kind: Any, made: "Converter") -> Callable[[Any, Any], Any]:
    shape = tuple(kind.__annotations__.values())
    return _from(
        (list, tuple),
        lambda value, _: kind._make(
            made.structure(cell, its) for cell, its in zip(value, shape, strict=True)
        ),
    )


def _from(plain: type | tuple[type, ...], hook: Callable[[Any, Any], T]) -> Callable[[Any, Any], T]:
    def checked(value: object, kind: Any) -> T:
        if not isinstance(value, plain):
            raise TypeError(f"{type(value).__name__} is not expected here")
        return hook(value, kind)

    return checked


def _exactly(value: object, kind: type) -> object:
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}")
    return value


def _number(value: Any, _: type) -> Any:
    if type(value) is not int and not (isinstance(value, float) and math.isfinite(value)):
        raise TypeError("expected a finite number")
    return value


def _explain(data: object, kind: type) -> str:
    """Tracking each field's path costs time, so it is done only after a failure."""
    from cattrs import transform_error

    try:
        converter(detailed=True).structure(data, kind)
    except Exception as error:
        return "; ".join(transform_error(error)[:3])[:500]
    return f"it is no {kind.__name__}"
