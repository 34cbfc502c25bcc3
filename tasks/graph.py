"""An app's graph as plain data, read from its functions' parameter names."""

import graphlib
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ecomobifog.common.typed import KnobSetting

from .errors import AppError
from .project.modules import text_hash
from .wiring import AppFunction, Wiring, wire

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
    "knobs": "knobs",
    "second-source": "a second source",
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

    @property
    def follows_last_frame(self) -> bool:
        """Whether it takes a state or a last result."""
        return bool(self.states or self.remembers or self.recalls)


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
        """The empty setting is the reference."""
        positions = setting or [0] * len(self.knobs)
        return {name: its[at] for (name, its), at in zip(self.knobs.items(), positions, strict=True)}

    @property
    def compared(self) -> list[str]:
        """The tasks whose results give a setting's agreement with the reference."""
        shown = {name for inputs in self.sinks.values() for name in inputs}
        return [self.judged] if self.judged else [task for task in self.tasks if task in shown]

    @property
    def second_sources(self) -> list[str]:
        return [name for name, task in self.tasks.items() if task.latest_s]

    def skipped_with(self, names: Iterable[str]) -> frozenset[str]:
        """These names, and all tasks that are certain to be skipped if they are."""
        skipped = set(names)
        for name, task in self.tasks.items():
            if any(needed in skipped and needed not in task.optional for needed in task.inputs):
                skipped.add(name)
        return frozenset(skipped)

    def taken_by(self, tasks: Collection[str]) -> list[str]:
        """What these tasks take from elsewhere: the frame's other values, and last results."""
        names = {name: None for task in tasks for name in self.tasks[task].inputs if name not in tasks}
        recalled = [
            name for name, takers in self.last_result_takers().items() if not takers.isdisjoint(tasks)
        ]
        newest = [latest_name(task) for task in tasks if self.tasks[task].latest_s]
        return [*names, *map(last_result_name, recalled), *newest]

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
    "c052994418e7": "1bb51d786f33",  # sentry, likewise, and whose docstring changed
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


def latest_name(source: str) -> str:
    """The name among a frame's values of a second source's newest, which its task hands on."""
    return f"{source}@"


def build_graph(
    name: str,
    version: str | None,
    steps: Mapping[str, AppFunction],
    file_text: bytes,
    features: Iterable[str] = (),
) -> Graph:
    """`features` are those that the app uses and that do not show in its wiring."""
    second = [step for step in steps.values() if step.latest_s]
    source = next((step for step in steps.values() if step.role == "source" and not step.latest_s), None)
    if source is None and second:
        raise second[0].error("has `latest`, and no source gives the frames; leave `latest` out of one")
    if source is None:
        raise AppError(f"app '{name}' has no source; mark the function that gives frames with @app.source")
    wirings = {step.name: wire(step, steps) for step in steps.values()}
    for step in steps.values():
        if step.role in ("task", "sink") and not wirings[step.name].data:
            fix = "; if it loads a model, mark it @app.resource" if step.role == "task" else ""
            raise step.error(f"has no input; name a parameter after '{source.name}' or a task{fix}")
    after = (source.name,)
    tasks = {
        step.name: TaskSpec(after, "mobile", 1.0, after, private=step.private, latest_s=step.latest_s)
        for step in second
    }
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
            tuple(
                dict.fromkeys(knob for taker in (task, *wiring.resources) for knob in wirings[taker].knobs)
            ),
        )
    sinks = {sink: wirings[sink].data for sink in steps if steps[sink].role == "sink"}
    if not sinks:
        raise AppError(f"app '{name}' has no sink; mark the function that takes results with @app.sink")
    # With no cycle, a result that reaches no sink ends at a task that nothing takes.
    taken = {needed for each in (*tasks, *sinks) for needed in (*wirings[each].data, *wirings[each].recalls)}
    for task in tasks:
        if task not in taken:
            problem = f"the result of {steps[task]} reaches no sink; take it in a sink, or remove it"
            raise AppError(problem, function=task)
    _check_preview(tasks, sinks, steps)
    knobs = {step.name: step.values for step in steps.values() if step.role == "knob"}
    for knob in knobs:
        if not any(knob in task.knobs for task in tasks.values()):
            raise steps[knob].error("is taken by no task; name a task's parameter after it, or remove it")
    judged = _judged(tasks, steps, wirings)
    tasks = {task: replace(tasks[task], on=on) for task, on in _pins(tasks, steps).items()}

    uses = {
        "last-result": [task for task, spec in tasks.items() if spec.remembers],
        "later-result": [[task, spec.recalls] for task, spec in tasks.items() if spec.recalls],
        "state": [[task, spec.states] for task, spec in tasks.items() if spec.states],
        "private": [step.name for step in steps.values() if step.private],
        "knobs": [knobs, judged] if knobs or judged else [],
        "second-source": [[step.name, step.latest_s] for step in second],
        "salts": [[step.name, step.salt] for step in steps.values() if step.salt],
    }
    uses = {what: users for what, users in uses.items() if users}
    live = source.live or source.fps is not None
    shape = [[task, spec.inputs, spec.on, spec.priority] for task, spec in tasks.items()]
    # An app with none of `uses` has the fingerprint that release 3aeca13 gives it, so their agents mix.
    summary = [name, version, source.name, source.fps, live, shape, sinks, *uses.items()]
    fingerprint = text_hash(file_text, json.dumps(summary).encode())
    fingerprint = _SAME_RESULTS.get(fingerprint, fingerprint)
    seen = {*uses, *features, *(["skip"] if second else [])}
    used = tuple(feature for feature in FEATURES if feature in seen)
    return Graph(
        name, fingerprint, source.name, source.fps, live, tasks, sinks, used, knobs=knobs, judged=judged
    )


def _judged(
    tasks: Mapping[str, TaskSpec], steps: Mapping[str, AppFunction], wirings: Mapping[str, Wiring]
) -> str | None:
    judge = next((step for step in steps.values() if step.role == "quality"), None)
    if judge is None:
        return None
    (judged,) = wirings[judge.name].data
    changed = {name for name, task in tasks.items() if task.knobs}
    for _ in tasks:  # Last results and states also lead to earlier tasks.
        states = {state for name in changed for state in tasks[name].states}
        changed |= {n for n, t in tasks.items() if {*t.inputs, *t.recalls, *t.states} & (changed | states)}
    if changed and judged not in changed:
        fix = f"judge one of: {', '.join(name for name in tasks if name in changed)}"
        raise judge.error(f"judges task '{judged}', which no knob changes; {fix}")
    return judged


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
