"""Calls an app's functions on encoded values.

The workers, the mobile and the one-process run all go through here. Each function gets its own copy of
its inputs, so where it runs cannot change what it or any other function sees.
"""

import copy
import io
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self

from ecomobifog.common.addresses import without_passwords
from ecomobifog.common.typed import KnobSetting

from .codec import STANDARD_TYPES, CodecError, TypeTable, decode, encode, encode_parts
from .codec.equality import equal
from .errors import AppError, describe
from .graph import Graph, last_result_name, latest_name
from .skip import SKIP, SKIPPED
from .sources.omissions import Omissions, PassedOver
from .wiring import AppFunction, wire

ROUNDING = 1e-6  # by which a ratio of 32-bit floats, such as a cosine, may pass 1

ResourceKey = tuple[str, tuple[Any, ...]]  # its name, and the values of the knobs that it takes


class AppDefinition(Protocol):
    """What a Runner needs of an App, which itself uses a Runner."""

    _steps: dict[str, AppFunction]

    def graph(self) -> Graph: ...

    def _type_table(self) -> TypeTable: ...


class Source:
    """The encoded frames of an app's source."""

    def __init__(
        self,
        name: str,
        start: Callable[[], Any],
        live: bool,
        types: TypeTable = STANDARD_TYPES,
        fps: float | None = None,
        omissions: Omissions | None = None,
    ) -> None:
        self._omissions = omissions or Omissions()
        frames = self._omissions.during(start)
        if not isinstance(frames, Iterable) or isinstance(frames, str | bytes | Mapping):
            kind = type(frames).__name__
            problem = f"source '{name}' returned {kind}; yield the frames, or return an iterator"
            raise AppError(problem, function=name)
        self.real_time = live or getattr(frames, "live", False) is True  # it goes on whether read or not
        self.fps, self.live = fps, self.real_time or fps is not None
        self.arrived_s = 0.0  # when it gave its last frame
        self._name = name
        self._types = types
        self._frames = frames
        self._iterator = self._omissions.during(lambda: iter(frames))

    @property
    def passed_over(self) -> list[PassedOver]:
        """What our sources have skipped or could not read so far: one record for each kind."""
        return self._omissions.records()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        frame = self._omissions.during(self._iterator.__next__)
        self.arrived_s = time.monotonic()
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
    """Wherever a `setting` of the knobs is taken, the empty one is the reference."""

    def __init__(self, app: AppDefinition) -> None:
        self.graph = app.graph()
        self._steps = dict(app._steps)
        self._types = app._type_table()
        self._wiring = {name: wire(step, self._steps) for name, step in self._steps.items()}
        self._resources: dict[ResourceKey, Any] = {}
        self._loading = {name: threading.Lock() for name in self._steps}  # Sources have a thread each.
        self._judge = next((step for step in self._steps.values() if step.role == "quality"), None)
        self._states: dict[str, Any] = {}
        self._input: str | None = None
        self._out: Path | None = None
        self._omissions = Omissions()
        self.previewed = next((name for name, step in self._steps.items() if step.preview), None)
        self.on_deliver: Callable[[int, Mapping[str, bytes]], None] | None = None

    def preload(
        self,
        task_names: Iterable[str],
        loading: Callable[[str], object] | None = None,
        except_for: Collection[str] = (),
        setting: KnobSetting = (),
    ) -> dict[str, BaseException]:
        """Load these tasks' resources, so that loading is not timed as part of a frame.

        `loading` is called with each resource's name before it is loaded. Returns the error of each task
        with a resource that raised. Calling that task tries again.
        """
        tasks, errors = list(task_names), {}
        for name in self._resources_of(tasks):
            if name in except_for:
                continue
            if loading and self._key(name, setting) not in self._resources:
                loading(name)
            try:
                self._resource(name, setting)
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:  # such as asyncio's CancelledError
                errors[name] = error
        return {task: errors[name] for task in tasks for name in self._resources_of([task]) if name in errors}

    def evictable_tasks(self) -> list[str]:
        """The tasks with a resource that `unload_except` may drop."""
        return [task for task in self.graph.tasks if any(map(self._is_evictable, self._resources_of([task])))]

    def unload_except(self, needed: Iterable[tuple[str, KnobSetting]]) -> None:
        """Let go of the resources that take a knob or are cheap to reload, but for those that are needed.

        `needed` has pairs of a task and a setting at which it may run.
        """
        kept = {self._key(name, setting) for task, setting in needed for name in self._resources_of([task])}
        for key in self._resources.keys() - kept:
            if self._is_evictable(key[0]):
                del self._resources[key]

    def call(
        self,
        task: str,
        values: Mapping[str, bytes],
        states: dict[str, Any] | None = None,
        setting: KnobSetting = (),
    ) -> bytes:
        """The task's result, which is SKIPPED if it returns SKIP or an input with no default is skipped.

        A last result is `values[last_result_name(name)]`, or else its default; committing is up to
        the caller. The states that it takes are created in `states`, by default the runner's own.
        """
        if self.is_skipped(task, values):
            return SKIPPED
        return b"".join(self.result_parts(task, values, states, setting))

    def result_parts(
        self,
        task: str,
        values: Mapping[str, bytes],
        states: dict[str, Any] | None = None,
        setting: KnobSetting = (),
    ) -> list[Any]:
        """As `call`, for a task that is not skipped. Join the buffers before any other function runs."""
        if self._steps[task].latest_s:
            return [values.get(latest_name(task), SKIPPED)]
        wiring, arguments = self._wiring[task], self._arguments(task, values, setting)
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

    def agreement(self, values: Mapping[str, bytes], reference: Mapping[str, bytes]) -> float:
        """From 0 to 1, between two passes of one frame. Each has the results of `graph.compared`.

        A result that is left out was skipped. Raises AppError if the quality function is at fault.
        """
        pairs = [(values.get(task, SKIPPED), reference.get(task, SKIPPED)) for task in self.graph.compared]
        if (judge := self._judge) is None:
            try:
                return float(all(equal(*pair, self._types) for pair in pairs))
            except CodecError as error:
                raise AppError(f"the sinks' inputs cannot be compared: {error}") from error
        passes = dict(zip((self.graph.compared[0], "reference"), pairs[0], strict=True))
        if not any(passes.values()):
            return 1.0
        if any(not value and name not in self._wiring[judge.name].defaults for name, value in passes.items()):
            return 0.0
        best = self._argument(judge.name, "reference", passes["reference"])
        try:
            score = judge.function(**self._arguments(judge.name, passes), reference=best)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise judge.error(
                f"must return a number for any two results, but raised: {describe(error)}"
            ) from None
        with suppress(TypeError, ValueError, RuntimeError):  # NumPy's and PyTorch's scalars pass.
            if 0 <= score <= 1 + ROUNDING:
                return min(float(score), 1.0)
        raise judge.error(f"returned {score!r:.60}; return a number from 0 to 1, where 1 is full agreement")

    def open_source(self, input: str | None, out: Path | None) -> Source:
        """Start the source, and make the folder `out`. Second sources and the sinks get the same `input`."""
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
        self._input, self._out, self._omissions = input, out, Omissions()
        return self.open_another(name)

    def open_another(self, name: str) -> Source:
        """After `open_source`, whose `passed_over` then covers this source too."""
        step, start = (
            self._steps[name],
            partial(self._call_on_mobile, name, {}, input=self._input, out=self._out),
        )
        return Source(name, start, step.live, self._types, step.fps, self._omissions)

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
        for resource in list(self._resources.values()):  # A second source may still be loading one.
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

    def _arguments(self, name: str, inputs: Mapping[str, bytes], setting: KnobSetting = ()) -> dict[str, Any]:
        wiring = self._wiring[name]
        arguments: dict[str, Any] = {}
        for parameter in wiring.knobs:
            arguments[parameter] = self.graph.values_of(setting)[parameter]
        for parameter in wiring.data:
            arguments[parameter] = self._argument(name, parameter, inputs[parameter])
        for parameter in wiring.resources:
            arguments[parameter] = self._resource(parameter, setting)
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
        called = (task for task in task_names if not self._steps[task].latest_s)
        takers = (name for task in called for name in (task, *self._wiring[task].states))
        return list(dict.fromkeys(name for taker in takers for name in self._wiring[taker].resources))

    def _is_evictable(self, resource: str) -> bool:
        return self._steps[resource].evictable or bool(self._wiring[resource].knobs)

    def _key(self, resource: str, setting: KnobSetting) -> ResourceKey:
        return resource, tuple(self._arguments(resource, {}, setting).values())

    def _resource(self, name: str, setting: KnobSetting) -> Any:
        key = self._key(name, setting)
        with self._loading[name]:
            if key not in self._resources:
                self._resources[key] = self._steps[name].function(**self._arguments(name, {}, setting))
            return self._resources[key]


class LocalStream:
    """One stream's frames, run in order in this process. Agents must give the same results."""

    def __init__(self, runner: Runner, setting: KnobSetting = ()) -> None:
        self._runner, self._setting = runner, setting
        self._states: dict[str, Any] = {}
        self._remembered = list(runner.graph.last_result_takers())
        self._last_results: dict[str, bytes] = {}

    def run_tasks(self, values: dict[str, bytes]) -> None:
        """Add each task's result to `values`, which holds the frame. If one raises, nothing is committed."""
        tasks, known = self._runner.graph.tasks, values | self._last_results
        for name in tasks:
            values[name] = known[name] = self._runner.call(name, known, self._states, self._setting)
        for name in self._remembered:
            if values[name] != SKIPPED:
                self._last_results[last_result_name(name)] = values[name]
