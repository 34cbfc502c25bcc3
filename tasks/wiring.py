"""An app's functions, and what fills each of their parameters."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import Parameter
from typing import Any, Literal

from .errors import AppError

Role = Literal["source", "task", "resource", "state", "sink", "knob", "quality"]

# The parameters that the runtime fills in.
RESERVED: dict[Role, tuple[str, ...]] = {
    "source": ("input", "out"),
    "task": (),
    "resource": (),
    "state": (),
    "sink": ("input", "out", "frame_number"),
    "knob": (),
    "quality": ("reference",),
}
# The roles that a function's other parameters may name.
_TAKES: dict[Role, tuple[Role, ...]] = {
    "source": ("resource",),
    "task": ("source", "task", "resource", "state", "knob"),
    "resource": ("knob",),
    "state": ("resource",),
    "sink": ("source", "task", "resource"),
    "knob": (),
    "quality": ("task", "resource"),
}
# A knob may change with each frame, and a frame is run again at other values to compare the results.
_NO_KNOBS: dict[Role, str] = {
    "source": "settings are compared on the same frame; let a task resize or encode it",
    "state": "a state is made once, and a knob may change with each frame; let its task take the knob",
    "sink": "a sink's effects cannot be compared between settings; return what it needs from a task",
    "quality": "it must judge every setting alike; return what it needs from the judged task",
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
    latest_s: float | None = None  # of a second source
    values: tuple[Any, ...] = ()  # of a knob
    # The rest is for generated functions; see App._add_generated.
    parameters: tuple[str, ...] | None = None
    evictable: bool = False
    salt: str = ""

    def __str__(self) -> str:
        return f"{'quality function' if self.role == 'quality' else self.role} '{self.name}'"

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
    knobs: tuple[str, ...]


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
        elif name in defaults and (named is None or named is step or named.role in ("sink", "quality")):
            continue
        elif named and step.role in _NO_KNOBS and (knob := _knob_behind(named, steps)):
            through = "" if knob is named else f" through {named}"
            raise step.error(f"takes {knob}{through}, but {_NO_KNOBS[step.role]}")
        elif named is None or named.role not in _TAKES[step.role]:
            raise step.error(f"takes {_objection(name, step, steps)}")
        else:
            taken.append(named)
        if parameter.kind is parameter.POSITIONAL_ONLY:
            raise step.error(f"gets '{name}' by name; remove the / from its parameters")

    def names(*roles: Role) -> tuple[str, ...]:
        return tuple(other.name for other in taken if other.role in roles)

    data, resources, states = names("source", "task"), names("resource"), names("state")
    if step.role == "quality" and (len(data) != 1 or not reserved):
        fix = f"name its parameters after one task and `reference`, as in def {step.name}(boxes, reference)"
        raise step.error(f"{'takes no `reference`' if len(data) == 1 else 'must judge one task'}; {fix}")
    return Wiring(
        data, resources, states, tuple(reserved), remembers, tuple(recalls), defaults, names("knob")
    )


def _knob_behind(named: AppFunction, steps: Mapping[str, AppFunction]) -> AppFunction | None:
    """It, if it is a knob, or the first that it takes as a resource."""
    names = [each.name for each in _parameters(named)] if named.role == "resource" else [named.name]
    return next((steps[name] for name in names if name in steps and steps[name].role == "knob"), None)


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
        return f"'{name}', but a resource has no inputs but knobs; name it after an app.knob, or remove it"
    if step.role == "quality":
        tasks = ", ".join(other.name for other in steps.values() if other.role == "task")
        return f"'{name}', which is not a task; its parameters are `reference` and one of: {tasks}"
    if step.role == "state" and (named or name in RESERVED["sink"]):
        fix = "let a task that takes both update the state"
        return f"{named or repr(name)}, but a state may take only resources; {fix}"
    if named is None:
        return f"'{name}', {_unknown(name, step, steps)}"
    if named.role in ("sink", "quality"):
        return f"{named}, but that gives no result; make '{name}' a task"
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
    return f"but no source, task, resource, state or knob has that name; {hint}"
