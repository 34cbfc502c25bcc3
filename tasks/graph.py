"""An app's graph as plain data, read from its functions' parameter names."""

import graphlib
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ecomobifog.common.typed import KnobSetting

from .errors import AppError
from .project.modules import text_hash
from .wiring import AppFunction, wire

KnobValue = str | int | float | bool | None | tuple[str | int | float | bool | None, ...]

# What an app may need of a node beyond plain tasks, and how a message names it: "the app uses ...".
FEATURES = {
    "skip": "SKIP",
    "last-result": "a task's own last result",
    "later-result": "a later task's last result",
    "state": "@app.state",
    "private": "private=True",
    "own-types": "its own types as values",
    "stdlib-types": "the standard library's types, such as paths, as values",
}


@dataclass(frozen=True)
class TaskSpec:
    inputs: tuple[str, ...]
    on: str | None  # its own pin, or the one that a private value or a shared state gives it
    priority: float
    optional: tuple[str, ...] = ()  # the inputs that have a default, and so may be skipped
    remembers: bool = False  # it takes its own last result, which is not among `inputs`
    states: tuple[str, ...] = ()
    private: bool = False
    recalls: tuple[str, ...] = ()  # the later tasks whose last results it takes
    knobs: tuple[str, ...] = ()  # those that it takes, itself or through a resource
    # Of a second source, which stands as a task on the mobile: the oldest that its value may be.
    latest_s: float | None = None


@dataclass(frozen=True)
class Graph:
    name: str
    fingerprint: str
    source: str
    fps: float | None
    live: bool
    tasks: dict[str, TaskSpec]  # each comes after its inputs
    sinks: dict[str, tuple[str, ...]]
    features: tuple[str, ...] = ()  # keys of FEATURES
    modules: dict[str, str] = field(default_factory=dict)  # the app's other files, to hashes of their text
    libraries: dict[str, str] = field(default_factory=dict)  # the distributions it imports, to versions
    knobs: dict[str, tuple[KnobValue, ...]] = field(default_factory=dict)  # each one's values, best first
    judged: str | None = None  # the task whose result @app.quality takes

    def setting_of(self, values: Mapping[str, KnobValue]) -> KnobSetting:
        """A knob that is left out has its first value."""
        return tuple(its.index(values.get(name, its[0])) for name, its in self.knobs.items())

    def values_of(self, setting: KnobSetting) -> dict[str, KnobValue]:
        return {name: its[at] for (name, its), at in zip(self.knobs.items(), setting, strict=True)}

    def skipped_with(self, names: Iterable[str]) -> frozenset[str]:
        """These names, and all tasks that are certain to be skipped if they are."""
        skipped = set(names)
        for name, task in self.tasks.items():
            if any(needed in skipped and needed not in task.optional for needed in task.inputs):
                skipped.add(name)
        return frozenset(skipped)

    def taken_by(self, tasks: Collection[str]) -> list[str]:
        """What these tasks take from elsewhere: other values of the frame, and last results."""
        names = {name: None for task in tasks for name in self.tasks[task].inputs if name not in tasks}
        recalled = [
            name for name, takers in self.last_result_takers().items() if not takers.isdisjoint(tasks)
        ]
        return [*names, *map(last_result_name, recalled)]

    def last_result_takers(self) -> dict[str, set[str]]:
        """Each task whose last result is kept, and the tasks that take it."""
        takers = {name: {name} for name, task in self.tasks.items() if task.remembers}
        for name, task in self.tasks.items():
            for recalled in task.recalls:
                takers.setdefault(recalled, set()).add(name)
        return takers

    def state_groups(self) -> dict[str, tuple[str, ...]]:
        """The tasks that must share a worker, in order, under the name of the first state that they take."""
        return _state_groups(self.tasks)


# A bundled app that was edited with no change to any result keeps its fingerprint, so releases still mix.
_SAME_RESULTS = {
    "a16750b93ba1": "2d4b25fe18ca",  # sound, which failed on 32-bit hosts
    "eb5e3c490ef8": "620b10712f08",  # objects, which gained a preview
    "62bb9c9b5016": "1bb51d786f33",  # sentry, likewise
}


class CodeDifferences(NamedTuple):
    modules: tuple[str, ...]  # the files whose text differs, or that only one side has
    libraries: dict[str, tuple[str, str]]  # our version and theirs


def code_differences(ours: Graph, theirs: Graph) -> CodeDifferences:
    """Where two nodes' copies of an app differ beyond the fingerprint.

    A library that only one node has is no difference: a camera's is needed on the mobile alone.
    """
    files = sorted(ours.modules.keys() | theirs.modules.keys())
    shared = sorted(ours.libraries.keys() & theirs.libraries.keys())
    versions = {name: (ours.libraries[name], theirs.libraries[name]) for name in shared}
    return CodeDifferences(
        tuple(file for file in files if ours.modules.get(file) != theirs.modules.get(file)),
        {name: pair for name, pair in versions.items() if pair[0] != pair[1]},
    )


def knob_text(value: KnobValue) -> str:
    """As `--knob` takes it, and as the records give it."""
    return "x".join(map(str, value)) if isinstance(value, tuple) else str(value)


def last_result_name(task: str) -> str:
    """The name of a task's last result among a frame's values. No function can have it."""
    return f"{task}~"


def build_graph(
    name: str,
    version: str | None,
    steps: Mapping[str, AppFunction],
    file_text: bytes,
    features: Iterable[str] = (),
) -> Graph:
    """`features` are those that the app uses and that do not show in its wiring."""
    source = next((step for step in steps.values() if step.role == "source"), None)
    if source is None:
        raise AppError(f"app '{name}' has no source; mark the function that gives frames with @app.source")
    wirings = {step.name: wire(step, steps) for step in steps.values()}
    for step in steps.values():
        if step.role in ("task", "sink") and not wirings[step.name].data:
            fix = "; if it loads a model, mark it @app.resource" if step.role == "task" else ""
            raise step.error(f"has no input; name a parameter after '{source.name}' or a task{fix}")
    tasks = {}
    for task in _in_order({task: wirings[task].data for task in steps if steps[task].role == "task"}):
        step, wiring = steps[task], wirings[task]
        optional = tuple(needed for needed in wiring.data if needed in wiring.defaults)
        tasks[task] = TaskSpec(
            wiring.data,
            step.on,
            step.priority,
            optional,
            wiring.remembers,
            wiring.states,
            step.private,
            wiring.recalls,
        )
    sinks = {sink: wirings[sink].data for sink in steps if steps[sink].role == "sink"}
    if not sinks:
        raise AppError(f"app '{name}' has no sink; mark the function that takes results with @app.sink")
    # With no cycle, a result that reaches no sink ends at a task that nothing takes.
    taken = {needed for wiring in wirings.values() for needed in (*wiring.data, *wiring.recalls)}
    for task in tasks:
        if task not in taken:
            problem = f"the result of task '{task}' reaches no sink; take it in a sink, or remove it"
            raise AppError(problem, function=task)
    _check_preview(tasks, sinks, steps)
    tasks = {task: replace(tasks[task], on=on) for task, on in _pins(tasks, steps).items()}

    uses = {
        "last-result": [task for task, spec in tasks.items() if spec.remembers],
        "later-result": [[task, spec.recalls] for task, spec in tasks.items() if spec.recalls],
        "state": [[task, spec.states] for task, spec in tasks.items() if spec.states],
        "private": [step.name for step in steps.values() if step.private],
        "salts": [[step.name, step.salt] for step in steps.values() if step.salt],
    }
    uses = {what: users for what, users in uses.items() if users}
    live = source.live or source.fps is not None
    shape = [[task, spec.inputs, spec.on, spec.priority] for task, spec in tasks.items()]
    # An app with none of `uses` has the fingerprint that the first release gives it, so their agents mix.
    summary = [name, version, source.name, source.fps, live, shape, sinks, *uses.items()]
    fingerprint = text_hash(file_text, json.dumps(summary).encode())
    fingerprint = _SAME_RESULTS.get(fingerprint, fingerprint)
    seen = {*uses, *features}
    used = tuple(feature for feature in FEATURES if feature in seen)
    return Graph(name, fingerprint, source.name, source.fps, live, tasks, sinks, used)


def _check_preview(
    tasks: Mapping[str, TaskSpec], sinks: Mapping[str, tuple[str, ...]], steps: Mapping[str, AppFunction]
) -> None:
    previewed = [steps[name] for name in tasks if steps[name].preview]
    for step in previewed:
        if step is not previewed[0]:
            raise step.error(f"has preview=True, and so has {previewed[0]}; keep it on one of them")
        if not any(step.name in inputs for inputs in sinks.values()):
            raise step.error("has preview=True, but no sink takes its result; take it in one")
        # A task that draws on a private picture would show that picture.
        seen = (step.name, *tasks[step.name].inputs, *tasks[step.name].recalls)
        for secret in (steps[name] for name in seen if steps[name].private):
            reason = "is private" if secret is step else f"takes the private {secret}, which it might show"
            raise step.error(f"has preview=True, but {reason}; preview a task that takes no private value")


def _in_order(inputs: dict[str, tuple[str, ...]]) -> list[str]:
    """The tasks in the order of the file, but for those that must wait for an input."""
    try:
        graphlib.TopologicalSorter(inputs).prepare()
    except graphlib.CycleError as error:
        cycle = " -> ".join(f"'{task}'" for task in error.args[1])
        fix = "remove one of those inputs, or give just one a default, which makes it the last frame's result"
        problem = f"tasks form a cycle: {cycle}; {fix}"
        raise AppError(problem, function=error.args[1][0]) from None
    waiting, order = dict(inputs), []
    while waiting:
        order.append(next(task for task, needs in waiting.items() if waiting.keys().isdisjoint(needs)))
        del waiting[order[-1]]
    return order


def _state_groups(tasks: Mapping[str, TaskSpec]) -> dict[str, tuple[str, ...]]:
    group_of = {state: state for task in tasks.values() for state in task.states}
    order = list(group_of)
    for task in tasks.values():
        joined = {group_of[state] for state in task.states}
        for state in order:
            if group_of[state] in joined:
                group_of[state] = min(joined, key=order.index)
    return {
        group: tuple(
            name for name, task in tasks.items() if task.states and group_of[task.states[0]] == group
        )
        for group in dict.fromkeys(group_of.values())
    }


def _pins(tasks: Mapping[str, TaskSpec], steps: Mapping[str, AppFunction]) -> dict[str, str | None]:
    """Each task's pin, once private values have kept theirs on the mobile and states have tied theirs."""
    pins = {name: task.on for name, task in tasks.items()}
    reasons = {name: f"has on={task.on!r}" for name, task in tasks.items()}
    for name, task in tasks.items():
        secret = next(
            (steps[each] for each in (name, *task.inputs, *task.recalls) if steps[each].private), None
        )
        if secret is None:
            continue
        reason = "is private" if secret.name == name else f"takes the private {secret}"
        if task.on not in (None, "mobile"):
            doubt = "" if task.on in ("fog", "cloud") else ", which may name another node"
            raise steps[name].error(
                f"{reason}, so it must run on the mobile, but has on={task.on!r}{doubt}; "
                'remove the pin, or write on="mobile"'
            )
        pins[name], reasons[name] = "mobile", f"{reason}, which keeps it on the mobile"
    for state, group in _state_groups(tasks).items():
        pinned = [name for name in group if pins[name]]
        for name in pinned:
            if pins[name] != pins[pinned[0]]:
                raise steps[name].error(
                    f"{reasons[name]}, and task '{pinned[0]}' {reasons[pinned[0]]}, but state '{state}' "
                    "ties them to one worker; give them the same pin, or a state each"
                )
        if pinned:
            pins |= dict.fromkeys(group, pins[pinned[0]])
    return pins
