"""A knob's values: as the app lists them, and as a user fixes them."""

import contextlib
import math
from collections.abc import Collection, Mapping, Set
from typing import Any

from ecomobifog.common.errors import InputError, nearest
from ecomobifog.common.typed import KnobSetting

from .errors import AppError
from .graph import Graph, KnobValue, knob_text


def listed_values(name: str, values: Any) -> tuple[KnobValue, ...]:
    """The second argument of app.knob, checked."""

    def error(problem: str) -> AppError:
        return AppError(f"knob '{name}' {problem}", function=name)

    values = values.tolist() if hasattr(values, "tolist") else values  # such as numpy.linspace's
    if not isinstance(values, Collection) or isinstance(values, str | bytes | Set | Mapping):
        raise error(f'needs a list, best first, as in app.knob("{name}", [640, 320]), not {values!r:.60}')
    if len(values) < 2:
        raise error("has fewer than two values; add another, or use a constant in its place")
    seen: list[KnobValue] = []
    for value in values:
        if not all(map(_is_plain, value if type(value) is tuple and value else [value])):
            raise error(
                f"has the value {value!r:.60}; use Python's own finite numbers, one line of text, "
                "True, False, None or tuples of those, and look anything else up by its name"
            )
        # A route names a value by equality, and the records and --knob name it by its text.
        if same := [other for other in seen if other == value or knob_text(other) == knob_text(value)]:
            raise error(f"has {same[0]!r} and {value!r}, which count as the same value; remove one of them")
        seen.append(value)
    return tuple(seen)


def allowed_values(
    graph: Graph, fixed: Mapping[str, str], floor: float | None = None
) -> dict[str, tuple[KnobValue, ...]]:
    """Each knob's values, best first, given a stream's `knobs` and `quality`. A fixed knob has one."""
    if floor is not None and not 0 <= floor <= 1:
        raise InputError(f"the quality floor is {floor}; give a mean agreement from 0 to 1, such as 0.9")
    if not graph.knobs and (fixed or floor is not None):
        asked = f"knob {next(iter(fixed))!r} cannot be fixed" if fixed else "a quality floor has no effect"
        raise InputError(f"app '{graph.name}' has no knobs, so {asked}; add app.knob(…), or leave that out")
    for name in fixed:
        if name not in graph.knobs:
            raise InputError(f"app '{graph.name}' has no knob {name!r}; {nearest(name, graph.knobs)}")
    return graph.knobs | {name: (_spelled(name, text, graph.knobs[name]),) for name, text in fixed.items()}


def best_setting(graph: Graph, fixed: Mapping[str, str], floor: float | None = None) -> KnobSetting:
    """The fixed knobs at their values, and the others at their first."""
    return graph.setting_of({name: its[0] for name, its in allowed_values(graph, fixed, floor).items()})


def _is_plain(value: object) -> bool:
    if type(value) is str:
        return value.isprintable()
    if type(value) is int:
        return value.bit_length() < 64  # as much as a message holds
    return math.isfinite(value) if type(value) is float else value is None or type(value) is bool


def _spelled(name: str, text: str, values: tuple[KnobValue, ...]) -> KnobValue:
    """TOML writes `true`, and a user may write 0.50 or 1 for a float."""
    by_text = {knob_text(value): value for value in values}
    if text in by_text:
        return by_text[text]
    for its, value in by_text.items():
        with contextlib.suppress(ValueError):
            if not isinstance(value, str) and (its.lower() == text.lower() or float(its) == float(text)):
                return value
    raise InputError(f"knob '{name}' has no value {text!r}; use one of {', '.join(by_text)}")
