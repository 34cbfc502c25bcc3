"""The App: decorators that collect a user's functions, and the one-process run."""

import inspect
import keyword
import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from contextvars import ContextVar
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints, overload

from ecomobifog.common.errors import InputError

from .codec import CustomCodec, TypeTable, is_plain
from .errors import AppError
from .graph import Graph, KnobValue, build_graph, knob_text
from .knobs import best_setting, listed_values
from .latest import SecondSources
from .project import Project
from .runner import LocalStream, Runner
from .skip import SKIP
from .wiring import RESERVED, AppFunction, Role

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound=Callable[..., Iterable[Any]])
T = TypeVar("T")

# The file that the loader is running.
# Every worker loads the app's file, so a bare app.run() in it would stream on all of them.
LOADING: ContextVar[Path | None] = ContextVar("loading", default=None)

log = logging.getLogger(__name__)


class App:
    """A stream app: a source of frames, tasks that name their inputs by their parameters, and sinks.

    Nodes work together only if their app files, and the app's own modules, are the same. Change `version`
    when something else changes that they must agree on, such as a model.
    """

    def __init__(self, name: str, version: str | int | None = None) -> None:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise AppError(f'an app\'s name is one line of text, as in App("birds"), not {name!r}')
        self.name = name
        self.version = None if version is None else str(version)
        self._steps: dict[str, AppFunction] = {}
        self._codecs: dict[type, CustomCodec] = {}
        self._project = Project(sys._getframe(1).f_globals, LOADING.get())

    @overload
    def source(self, function: S, /) -> S: ...
    @overload
    def source(
        self,
        /,
        *,
        fps: float | None = None,
        live: bool = False,
        private: bool = False,
        latest: float | None = None,
    ) -> Callable[[S], S]: ...
    def source(
        self,
        function: Any = None,
        /,
        *,
        fps: float | None = None,
        live: bool = False,
        private: bool = False,
        latest: float | None = None,
    ) -> Any:
        """Mark the function that returns or yields the frames.

        A `live` source does not wait: the oldest waiting frame is dropped when the app falls behind.
        `fps` paces the source, which makes it live. A `private` source's frames never leave the mobile.
        With `latest` it is a second source: each frame gets its newest value, or SKIP if that is more than
        `latest` seconds old.
        """

        def mark(function: S) -> S:
            name = self._admit("source", function)
            for other in self._steps.values():
                if other.role == "source" and not other.latest_s and latest is None:
                    fix = "one source gives the frames, so mark the others as in @app.source(latest=0.5)"
                    raise AppError(f"source '{name}' comes after {other}; {fix}", function=name)
            latest_s = None if latest is None else _positive(latest, "`latest`, in seconds,", "source", name)
            rate = None if fps is None else _positive(fps, "fps", "source", name)
            self._steps[name] = AppFunction(
                "source", name, function, fps=rate, live=bool(live), private=bool(private), latest_s=latest_s
            )
            return function

        return mark if function is None else mark(function)

    @overload
    def task(self, function: F, /) -> F: ...
    @overload
    def task(
        self, /, *, on: str | None = None, priority: float = 1, private: bool = False, preview: bool = False
    ) -> Callable[[F], F]: ...
    def task(
        self,
        function: Any = None,
        /,
        *,
        on: str | None = None,
        priority: float = 1,
        private: bool = False,
        preview: bool = False,
    ) -> Any:
        """Mark a function of its inputs alone, which may run on any node, and more than once for a frame.

        `on` pins it to a node or a tier. `priority` is its weight when tasks share a processor (WPS).
        A `private` task's result never leaves the mobile. A parameter with the task's own name is its
        last result, and that parameter's default is the first. The same holds for a task that needs this one.
        Return SKIP to skip what needs the result.
        `preview` lets the live page show the result, if the user also gives --preview.
        """

        def mark(function: F) -> F:
            name = self._admit("task", function)
            if on is not None and not (isinstance(on, str) and on):
                raise AppError(
                    f"task '{name}' has on={on!r}; name one node or tier, as in on=\"fog\"", function=name
                )
            weight = _positive(priority, "priority", "task", name)
            self._steps[name] = AppFunction(
                "task", name, function, on=on, priority=weight, private=bool(private), preview=bool(preview)
            )
            return function

        return mark if function is None else mark(function)

    def resource(self, function: F, /) -> F:
        """Mark a function that loads something, such as a model, once in each worker that needs it."""
        return self._add("resource", function)

    def state(self, function: F, /) -> F:
        """Mark a function that makes an object which tasks change from frame to frame and cannot send.

        It may take resources. The object lives in one worker, with all the tasks that take it.
        """
        return self._add("state", function)

    def sink(self, function: F, /) -> F:
        """Mark a function that takes results on the mobile, once for each frame, in order."""
        return self._add("sink", function)

    def knob(self, name: str, values: Sequence[KnobValue], /) -> None:
        """Add a choice that trades quality for energy. Tasks and resources take it by name.

        `values` go from best to worst. The first is used unless the user fixes another or sets a floor.
        """
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise AppError(f"{name!r} cannot name a knob; choose a name that a parameter could have")
        step = AppFunction("knob", name, tuple, parameters=(), values=listed_values(name, values))
        self._check(step)
        self._steps[name] = step

    def quality(self, function: F, /) -> F:
        """Mark the function that says, from 0 to 1, how well a task's result agrees with `reference`.

        Its first parameter names the task. `reference` is that task's result with every knob at its best.
        """
        name = self._admit("quality", function)
        step = AppFunction("quality", name, function)
        for other in self._steps.values():
            if other.role == "quality":
                raise step.error(f"comes after {other}; an app has one, so join them")
        self._steps[name] = step
        return function

    def codec(self, kind: type[T], encode: Callable[[T], Any], decode: Callable[[Any], T], /) -> None:
        """Let values of a type, and of its subclasses, pass between functions.

        `encode` turns one into any value that can be sent, and `decode` turns that back.
        """
        if not (isinstance(kind, type) and callable(encode) and callable(decode)):
            given = ", ".join(f"{each!r:.60}" for each in (kind, encode, decode))
            raise AppError(
                f"app.codec takes a class and two functions, as in app.codec(URL, str, URL), not {given}"
            )
        if is_plain(kind):
            raise AppError(
                f"app.codec cannot change how {kind.__name__} is sent; wrap it in a class of your own"
            )
        if kind in self._codecs:
            raise AppError(f"app.codec is called twice for {kind.__name__}; remove one of the calls")
        self._codecs[kind] = CustomCodec(encode, decode)

    def onnx(
        self,
        name: str,
        path: str | os.PathLike[str],
        *,
        input: str | Mapping[str, str],
        pieces: int = 6,
        transfer: Literal["float32", "int8"] = "float32",
        shapes: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        """Add an ONNX model as a chain of up to `pieces` tasks: NAME_1, NAME_2 and so on, and last NAME.

        A relative `path` starts at the calling file. `input` names the task that gives the model's input, or
        a task for each of its inputs. `transfer="int8"` rounds what crosses each cut, which changes the
        results. `shapes` gives typical shapes for dynamic inputs, which guide the cuts.
        """
        from .networks.chain import Chain

        caller = Path(sys._getframe(1).f_globals.get("__file__") or "").parent
        try:
            if (
                not isinstance(name, str)
                or not name.isidentifier()
                or not isinstance(path, str | os.PathLike)
            ):
                raise AppError(
                    'give a task\'s name and then a file, as in app.onnx("logits", "model.onnx", …)'
                )
            model = (caller / Path(path).expanduser()).absolute()
            chain = Chain(name, model, input, pieces, transfer, {} if shapes is None else shapes)
        except AppError as error:
            raise AppError(f"network {name!r}: {error}") from None
        for each in chain.functions():
            self._add_generated(*each, evictable=each.role == "resource", salt=chain.salt)

    def graph(self) -> Graph:
        """Check the app as a whole, and describe it."""
        code, types = self._project.survey(self._functions()), self._type_table()
        features = []
        if code.imports_skip or any(map(_names_skip, self._functions())):
            features.append("skip")
        # Defining a dataclass does not count: an app may never send it, and so suit any release.
        if self._codecs or any(_returns(function, types.is_own) for function in self._functions()):
            features.append("own-types")
        senders = [step.function for step in self._steps.values() if step.role in ("source", "task")]
        if any(_returns(function, types.is_from_stdlib) for function in senders):
            features.append("stdlib-types")
        graph = build_graph(self.name, self.version, self._steps, self._project.text, features)
        return replace(graph, modules=dict(code.modules), libraries=dict(code.libraries))

    def run(
        self,
        frames: int | None = None,
        input: str | int | os.PathLike[str] | None = None,
        out: str | os.PathLike[str] | None = None,
        knobs: Mapping[str, KnobValue] | None = None,
    ) -> int:
        """Run in this process, unpaced, until the source ends or `frames` are done. Returns their count.

        A knob that `knobs` leaves out has its first value.
        """
        if LOADING.get():
            raise AppError('app.run() would run on every node; put it under `if __name__ == "__main__":`')
        if frames is not None and (not isinstance(frames, int) or frames < 0):
            raise AppError(f"frames must be a whole number, 0 or more, not {frames!r}")
        if not isinstance(knobs, Mapping | None):
            raise AppError(f'knobs must be a dict, as in knobs={{"side": 320}}, not {knobs!r}')
        runner, fixed = Runner(self), {str(name): knob_text(its) for name, its in (knobs or {}).items()}
        try:
            stream = LocalStream(runner, best_setting(runner.graph, fixed))
        except InputError as error:
            raise AppError(str(error)) from None
        folder = None if out is None else Path(out)
        done, second = 0, SecondSources(runner)
        text = None if input is None else str(input)
        with closing(runner), closing(runner.open_source(text, folder)) as source, closing(second):
            second.open()
            second.start()
            for frame in islice(source, frames):
                values = {runner.graph.source: frame, **second.newest()}
                second.report(lambda notice: log.warning("%s", notice.text))
                stream.run_tasks(values)
                runner.deliver(done, values, folder)
                done += 1
        return done

    def _functions(self) -> list[Callable[..., Any]]:
        return [step.function for step in self._steps.values()]

    def _type_table(self) -> TypeTable:
        return TypeTable(self._project.classes(self._functions()), self._codecs)

    def _add(self, role: Role, function: F) -> F:
        name = self._admit(role, function)
        self._steps[name] = AppFunction(role, name, function)
        return function

    def _add_generated(
        self,
        role: Role,
        name: str,
        function: Callable[..., Any],
        parameters: Iterable[str],
        evictable: bool = False,
        salt: str = "",
    ) -> None:
        """Add a function that the package made, which is called with `parameters` as keywords.

        An `evictable` resource is cheap to reload, so a worker drops it when no task there takes it.
        `salt` joins the fingerprint, for what the app's text does not show, such as a model's hash.
        """
        if not name.isidentifier() or keyword.iskeyword(name):
            raise AppError(f"{name!r} cannot name a {role}; choose a name that a parameter could have")
        step = AppFunction(role, name, function, parameters=tuple(parameters), evictable=evictable, salt=salt)
        self._check(step)
        self._steps[name] = step

    def _admit(self, role: Role, function: Any) -> str:
        """The name under which the function may join the app."""
        name = getattr(function, "__name__", "")
        if not callable(function) or not name.isidentifier():
            raise AppError(f"@app.{role} goes on a `def`, with any options by name; it got {function!r}")
        self._check(AppFunction(role, name, function))
        return name

    def _check(self, step: AppFunction) -> None:
        if inspect.iscoroutinefunction(step.function) or inspect.isasyncgenfunction(step.function):
            raise step.error("is async; make it an ordinary `def`")
        if step.role != "source" and inspect.isgeneratorfunction(step.function):
            raise step.error("yields, which only a source may do; use `return`")
        if step.name in RESERVED["sink"]:
            raise step.error("has the name of a parameter that the runtime fills in; rename it")
        if step.name in self._steps:
            raise step.error(f"repeats the name of {self._steps[step.name]}; rename one of them")


def _names_skip(function: Callable[..., Any]) -> bool:
    """For what the imports do not show: `import *`, or an app with no file."""
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    return any(function.__globals__.get(name) is SKIP for name in names)


def _returns(function: Callable[..., Any], is_wanted: Callable[[type], bool]) -> bool:
    def mentions(hint: Any) -> bool:
        kind = get_origin(hint) or hint
        return (isinstance(kind, type) and is_wanted(kind)) or any(map(mentions, get_args(hint)))

    with suppress(Exception):  # an annotation may name what is imported only for a type checker
        return mentions(get_type_hints(function).get("return"))
    return False


def _positive(value: object, option: str, role: Role, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        problem = f"the {option} of {role} '{name}' must be a number above 0, not {value!r}"
        raise AppError(problem, function=name)
    return float(value)
