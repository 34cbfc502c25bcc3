"""An app's functions, and what fills each of their parameters."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import Parameter
from typing import Any, Literal

from .errors import AppError

Role = Literal["source", "task", "resource", "state", "sink"]

# The parameters that the runtime fills in.
RESERVED: dict[Role, tuple[str, ...]] = {
    "source": ("input", "out"),
    "task": (),
    "resource": (),
    "state": (),
    "sink": ("input", "out", "frame_number"),
}
# The roles that a function's other parameters may name.
_TAKES: dict[Role, tuple[Role, ...]] = {
    "source": ("resource",),
    "task": ("source", "task", "resource", "state"),
    "resource": (),
    "state": ("resource",),
    "sink": ("source", "task", "resource"),
}


@dataclass(frozen=True)
class AppFunction:
    """A decorated function, with its decorator's options."""

    role: Role
    name: str
    function: Callable[..., Any]
    on: str | None = None
    priority: float = 1.0
    fps: float | None = None
    live: bool = False
    private: bool = False
    preview: bool = False
    # The rest is for generated functions; see App._add_generated.
    parameters: tuple[str, ...] | None = None
    evictable: bool = False
    salt: str = ""

    def __str__(self) -> str:
        return f"{self.role} '{self.name}'"

    def error(self, problem: str) -> AppError:
        """An error whose message starts with this function."""
        return AppError(f"{self} {problem}", function=self.name)


@dataclass(frozen=True)
class Wiring:
    """A function's parameters, by what fills them."""

    data: tuple[str, ...]
    resources: tuple[str, ...]
    states: tuple[str, ...]
    reserved: tuple[str, ...]
    remembers: bool
    recalls: tuple[str, ...]  # the later tasks whose last results it takes
    defaults: dict[str, Any]


def wire(step: AppFunction, steps: Mapping[str, AppFunction]) -> Wiring:
    taken: list[AppFunction] = []
    reserved, recalls, defaults, remembers = [], [], {}, False
    for parameter in _parameters(step):
        name, named = parameter.name, steps.get(parameter.name)
        if parameter.default is not parameter.empty:
            defaults[name] = parameter.default
        if name in RESERVED[step.role]:
            reserved.append(name)
        elif named is step and step.role == "task":
            if name not in defaults:
                fix = f"give it a default, as in {name}=0"
                raise step.error(f"takes its own last result, but the first frame has none; {fix}")
            remembers = True
        elif name in defaults and named and step.role == named.role == "task" and _needs(named, step, steps):
            recalls.append(name)
        elif name in defaults and (named is None or named is step or named.role == "sink"):
            continue
        elif named is None or named.role not in _TAKES[step.role]:
            raise step.error(f"takes {_objection(name, step, steps)}")
        else:
            taken.append(named)
        if parameter.kind is parameter.POSITIONAL_ONLY:
            raise step.error(f"gets '{name}' by name; remove the / from its parameters")

    def names(*roles: Role) -> tuple[str, ...]:
        return tuple(other.name for other in taken if other.role in roles)

    data = names("source", "task")
    return Wiring(
        data, names("resource"), names("state"), tuple(reserved), remembers, tuple(recalls), defaults
    )


def _needs(task: AppFunction, other: AppFunction, steps: Mapping[str, AppFunction]) -> bool:
    """Whether `task` must wait for `other`, through parameters with no default."""
    waiting, seen = [task], set[str]()
    while waiting:
        names = {each.name for each in _parameters(waiting.pop()) if each.default is each.empty} - seen
        seen |= names
        waiting += [steps[name] for name in names if name in steps]
    return other.name in seen


def _parameters(step: AppFunction) -> list[Parameter]:
    if step.parameters is not None:
        return [Parameter(name, Parameter.KEYWORD_ONLY) for name in step.parameters]
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return [
        each for each in inspect.signature(step.function).parameters.values() if each.kind not in variadic
    ]


def _objection(name: str, step: AppFunction, steps: Mapping[str, AppFunction]) -> str:
    """What `step` may not take, why, and the fix."""
    named = steps.get(name)
    if step.role == "resource":
        return f"'{name}', but a resource has no inputs; remove the parameter"
    if step.role == "state" and (named or name in RESERVED["sink"]):
        fix = "let a task that takes both update the state"
        return f"{named or repr(name)}, but a state may take only resources; {fix}"
    if named is None:
        return f"'{name}', {_unknown(name, step, steps)}"
    if named.role == "sink":
        return f"{named}, but a sink gives no result; make '{name}' a task"
    if named.role == "state":
        fix = "return what it needs from a task" if step.role == "sink" else "use a local variable"
        return f"{named}, but only tasks take a state, which may live on another node; {fix}"
    return f"{named}, but a source may take only input, out and resources"


def _unknown(name: str, step: AppFunction, steps: Mapping[str, AppFunction]) -> str:
    if name in RESERVED["sink"]:
        takers = " and ".join(f"{role}s" for role, names in RESERVED.items() if name in names)
        return f"which only {takers} get; pass what it needs in the frame"
    known = [other.name for other in steps.values() if other is not step and other.role in _TAKES[step.role]]
    known += RESERVED[step.role]
    import difflib  # only now, as an agent that meets no error can do without its memory

    if nearest := difflib.get_close_matches(name, known, n=1):
        hint = f"did you mean '{nearest[0]}'?"
    else:
        hint = f"it can take: {', '.join(known)}" if known else "remove the parameter"
    return f"but no source, task, resource or state has that name; {hint}"
