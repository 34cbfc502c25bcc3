"""Calls an app's functions on encoded values.

The workers, the mobile and the one-process run all go through here. Each function gets its own copy of
its inputs, so where it runs cannot change what it or any other function sees.
"""

import copy
import io
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol, Self

from ecomobifog.common.addresses import without_passwords

from .codec import STANDARD_TYPES, CodecError, TypeTable, decode, encode, encode_parts
from .errors import AppError
from .graph import Graph, last_result_name
from .skip import SKIP, SKIPPED
from .sources.omissions import Omissions, PassedOver
from .wiring import AppFunction, wire


class AppDefinition(Protocol):
    """What a Runner needs of an App, which itself uses a Runner."""

    _steps: dict[str, AppFunction]

    def graph(self) -> Graph: ...

    def _type_table(self) -> TypeTable: ...


class Source:
    """The encoded frames of an app's source."""

    def __init__(
        self, name: str, start: Callable[[], Any], live: bool, types: TypeTable = STANDARD_TYPES
    ) -> None:
        self._omissions = Omissions()
        frames = self._omissions.during(start)
        if not isinstance(frames, Iterable) or isinstance(frames, str | bytes | Mapping):
            kind = type(frames).__name__
            problem = f"source '{name}' returned {kind}; yield the frames, or return an iterator"
            raise AppError(problem, function=name)
        self.live = live or getattr(frames, "live", False) is True
        self._name = name
        self._types = types
        self._frames = frames
        self._iterator = self._omissions.during(lambda: iter(frames))

    @property
    def passed_over(self) -> list[PassedOver]:
        """What our sources have passed over or could not read so far: one record for each kind."""
        return self._omissions.records()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        frame = self._omissions.during(self._iterator.__next__)
        try:
            return SKIPPED if frame is SKIP else encode(frame, self._types)
        except CodecError as error:
            problem = f"a frame of source '{self._name}' cannot be sent: {error}"
            raise AppError(problem, function=self._name) from None

    def close(self) -> None:
        """Release the camera or file. Call it between frames, not while another thread waits for one."""
        for holder in (self._iterator, self._frames):
            if hasattr(holder, "close"):
                holder.close()


class Runner:
    def __init__(self, app: AppDefinition) -> None:
        self.graph = app.graph()
        self._steps = dict(app._steps)
        self._types = app._type_table()
        self._wiring = {name: wire(step, self._steps) for name, step in self._steps.items()}
        self._resources: dict[str, Any] = {}
        self._states: dict[str, Any] = {}
        self._input: str | None = None
        self.previewed = next((name for name, step in self._steps.items() if step.preview), None)
        self.on_deliver: Callable[[int, Mapping[str, bytes]], None] | None = None

    def preload(
        self,
        task_names: Iterable[str],
        loading: Callable[[str], object] | None = None,
        except_for: Collection[str] = (),
    ) -> dict[str, BaseException]:
        """Load these tasks' resources, so that loading is not timed as part of a frame.

        `loading` is called with each resource's name before it is loaded. Returns the error of each task
        with a resource that raised. Calling that task tries again.
        """
        tasks, errors = list(task_names), {}
        for name in self._resources_of(tasks):
            if name in except_for:
                continue
            if loading and name not in self._resources:
                loading(name)
            try:
                self._resource(name)
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:  # such as asyncio's CancelledError
                errors[name] = error
        return {task: errors[name] for task in tasks for name in self._resources_of([task]) if name in errors}

    def evictable_tasks(self) -> list[str]:
        """The tasks with a resource that `unload_except` may drop."""
        steps = self._steps
        return [t for t in self.graph.tasks if any(steps[name].evictable for name in self._resources_of([t]))]

    def unload_except(self, task_names: Iterable[str]) -> None:
        """Let go of the resources that are cheap to reload and that none of these tasks take."""
        for name in self._resources.keys() - self._resources_of(task_names):
            if self._steps[name].evictable:
                del self._resources[name]

    def call(self, task: str, values: Mapping[str, bytes], states: dict[str, Any] | None = None) -> bytes:
        """The task's result, which is SKIPPED if it returns SKIP or an input with no default is skipped.

        A last result is `values[last_result_name(name)]`, or else its default; committing is up to
        the caller. The states that it takes are created in `states`, by default the runner's own.
        """
        return SKIPPED if self.is_skipped(task, values) else b"".join(self.result_parts(task, values, states))

    def result_parts(
        self, task: str, values: Mapping[str, bytes], states: dict[str, Any] | None = None
    ) -> list[Any]:
        """As `call`, for a task that is not skipped. Join the buffers before any other function runs."""
        wiring, arguments = self._wiring[task], self._arguments(task, values)
        for name in (task, *wiring.recalls) if wiring.remembers else wiring.recalls:
            arguments[name] = self._argument(task, name, values.get(last_result_name(name), SKIPPED))
        states = self._states if states is None else states
        for state in wiring.states:
            if state not in states:
                states[state] = self._steps[state].function(**self._arguments(state, {}))
            arguments[state] = states[state]
        result = self._steps[task].function(**arguments)
        try:
            return [] if result is SKIP else encode_parts(result, self._types)
        except CodecError as error:
            raise AppError(f"the result of task '{task}' cannot be sent: {error}", function=task) from None

    def open_source(self, input: str | None, out: Path | None) -> Source:
        """Start the source, and make the folder `out`. The sinks get the same `input`."""
        name = self.graph.source
        if input is not None and not any("input" in wiring.reserved for wiring in self._wiring.values()):
            given = without_passwords(input)
            problem = f"the input '{given}' would be ignored; give source '{name}' a parameter `input`"
            raise AppError(problem, function=name)
        if out is not None:
            try:
                out.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise AppError(f"cannot make the folder {out}: {error.strerror}; choose another") from None
        self._input = input
        return Source(
            name, lambda: self._call_on_mobile(name, {}, input=input, out=out), self.graph.live, self._types
        )

    def deliver(self, frame_number: int, inputs: Mapping[str, bytes], out: Path | None) -> None:
        """One sink's exception does not keep the frame from the others. The first is raised."""
        if self.on_deliver:
            self.on_deliver(frame_number, inputs)
        errors = []
        for sink in self.graph.sinks:
            if self.is_skipped(sink, inputs):
                continue
            try:
                self._call_on_mobile(sink, inputs, input=self._input, out=out, frame_number=frame_number)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def read(self, value: bytes) -> Any:
        return decode(value, self._types)

    def close(self) -> None:
        """Let the resources go now. Left to the cycle collector, a file loses what is in its buffer."""
        for resource in self._resources.values():
            if isinstance(resource, io.IOBase) and not resource.closed:
                resource.flush()
        self._states.clear()
        self._resources.clear()

    def _call_on_mobile(self, name: str, inputs: Mapping[str, bytes], **reserved: object) -> Any:
        arguments, wiring = self._arguments(name, inputs), self._wiring[name]
        for parameter in wiring.reserved:
            if reserved[parameter] is not None or parameter not in wiring.defaults:
                arguments[parameter] = reserved[parameter]
        return self._steps[name].function(**arguments)

    def is_skipped(self, name: str, values: Mapping[str, bytes]) -> bool:
        """One skipped input settles it, so the others need not be there."""
        wiring = self._wiring[name]
        for each in wiring.data:  # noqa: SIM110 (a generator costs more than an empty task)
            if not values.get(each, True) and each not in wiring.defaults:
                return True
        return False

    def _arguments(self, name: str, inputs: Mapping[str, bytes]) -> dict[str, Any]:
        wiring = self._wiring[name]
        arguments = {}
        for parameter in wiring.data:
            arguments[parameter] = self._argument(name, parameter, inputs[parameter])
        for parameter in wiring.resources:
            arguments[parameter] = self._resource(parameter)
        return arguments

    def _argument(self, name: str, parameter: str, value: bytes) -> Any:
        step = self._steps[name]
        if value:
            try:
                return decode(value, self._types)
            except CodecError as error:
                raise step.error(f"cannot read '{parameter}': {error}") from error
        default = self._wiring[name].defaults[parameter]
        try:
            # A bare object() is a marker, which only its identity tells from a value.
            return default if type(default) is object else copy.deepcopy(default)
        except Exception as error:
            raise step.error(
                f"has a default for '{parameter}' that cannot be copied ({error}); use None, or an @app.state"
            ) from None

    def _resources_of(self, task_names: Iterable[str]) -> list[str]:
        takers = (name for task in task_names for name in (task, *self._wiring[task].states))
        return list(dict.fromkeys(name for taker in takers for name in self._wiring[taker].resources))

    def _resource(self, name: str) -> Any:
        if name not in self._resources:
            self._resources[name] = self._steps[name].function()
        return self._resources[name]


class LocalStream:
    """One stream's frames, run in order in this process. Agents must give the same results."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._states: dict[str, Any] = {}
        self._remembered = list(runner.graph.last_result_takers())
        self._last_results: dict[str, bytes] = {}

    def run_tasks(self, values: dict[str, bytes]) -> None:
        """Add each task's result to `values`, which holds the frame. If one raises, nothing is committed."""
        tasks, known = self._runner.graph.tasks, values | self._last_results
        for name in tasks:
            values[name] = known[name] = self._runner.call(name, known, self._states)
        for name in self._remembered:
            if values[name] != SKIPPED:
                self._last_results[last_result_name(name)] = values[name]
