import subprocess
import sys
from itertools import count

import numpy as np
import pytest

from ecomobifog.tasks import App, AppError
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.graph import TaskSpec
from ecomobifog.tasks.runner import Runner


def named(name, function):
    function.__name__ = name
    return function


def build(source=lambda: range(3), sink=lambda frame: None, resources=None, **tasks):
    app = App("test")
    app.source(named("frame", source))
    app.sink(named("show", sink))
    for name, function in (resources or {}).items():
        app.resource(named(name, function))
    for name, function in tasks.items():
        app.task(named(name, function))
    return app


def test_importing_the_api_loads_neither_numpy_nor_opencv():
    code = """
import sys, ecomobifog.tasks.loader as loader, ecomobifog.tasks.codec as codec
loader.has_vision(), codec.decode(codec.encode([1]))
print(*{"numpy", "cv2", "skimage"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""


def test_the_graph_lists_data_inputs_in_an_order_that_can_run():
    app = App("test")

    @app.task(on="fog", priority=2)
    def late(early, model, gain=3):
        return early * gain

    app.task(named("early", lambda frame: frame))
    app.resource(named("model", lambda: 1))
    app.source(fps=5)(named("frame", lambda input: []))
    app.sink(named("show", lambda late, frame, model, out, frame_number: None))
    graph = app.graph()
    assert list(graph.tasks.items()) == [
        ("early", TaskSpec(("frame",), None, 1)),
        ("late", TaskSpec(("early",), "fog", 2)),
    ]
    assert (graph.source, graph.fps, graph.live, graph.sinks) == (
        "frame",
        5,
        True,
        {"show": ("late", "frame")},
    )
    assert late(2, None) == 6


async def waits(frame): ...


def yields(frame):
    yield frame


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"a": lambda b: 0, "b": lambda a: 0}, "cycle: 'a' -> 'b' -> 'a'"),
        ({"a": lambda a, frame: 0}, "task 'a' takes its own last result.*as in a=0"),
        ({"a": lambda frme: 0}, "task 'a' takes 'frme'.*did you mean 'frame'"),
        ({"a": lambda out: 0}, "task 'a' takes 'out', which only sources and sinks get"),
        ({"a": lambda show: 0}, "task 'a' takes sink 'show'"),
        ({"a": lambda: 0}, "task 'a' has no input"),
        ({"a": lambda frame, /: 0}, "task 'a' gets 'frame' by name"),
        ({"a": lambda frame: 0, "b": lambda a: 0}, "task 'b' reaches no sink"),
        ({"a": waits}, "task 'a' is async"),
        ({"a": yields}, "task 'a' yields"),
        ({"frame": lambda frame: 0}, "task 'frame' repeats the name of source 'frame'"),
        ({"out": lambda frame: 0}, "task 'out' has the name of a parameter"),
        ({"resources": {"m": lambda frame: 0}}, "resource 'm' takes 'frame'"),
        ({"a": lambda frame: 0, "source": lambda a: []}, "source 'frame' takes task 'a'"),
        ({"sink": lambda out: 0}, "sink 'show' has no input"),
        ({"a": lambda frame: [object()], "sink": lambda a: 0}, r"task 'a' cannot be sent: value\[0\]"),
        ({"source": lambda: [object()]}, "source 'frame' cannot be sent"),
        ({"source": lambda: None}, "source 'frame' returned NoneType"),
    ],
)
def test_a_wrongly_written_app_is_refused_by_name(parts, message):
    with pytest.raises(AppError, match=message):
        build(**parts).run()


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda app: App("empty").graph(), "has no source"),
        (lambda app: App(""), "name"),
        (lambda app: app.source(named("b", lambda: [])), "one source"),
        (lambda app: App("x").source(fps=0)(named("b", lambda: [])), "fps of source 'b'"),
        (lambda app: app.task(priority=float("nan"))(named("b", lambda frame: 0)), "priority of task 'b'"),
        (lambda app: app.task(on=["fog"])(named("b", lambda frame: 0)), "one node or tier"),
        (lambda app: app.task("fog"), "options by name"),
        (lambda app: app.run(frames=-1), "whole number"),
        (lambda app: app.run(input="photos"), "'photos' would be ignored"),
        (lambda app: app.run(out=__file__), "cannot make the folder"),
    ],
)
def test_bad_options_are_refused(misuse, message):
    with pytest.raises(AppError, match=message):
        misuse(build())


def test_a_task_that_changes_its_input_harms_no_other():
    seen = []
    build(
        source=lambda: [np.ones(2)],
        spoil=lambda frame: frame.fill(9),
        total=lambda frame, spoil: frame.sum(),
        sink=lambda frame, total: seen.append((frame.tolist(), total)),
    ).run()
    assert seen == [([1, 1], 2)]


def test_a_run_fills_reserved_names_stops_on_time_and_closes_the_source(tmp_path):
    seen = []

    def source(input="default"):
        try:
            yield from (f"{input}{number}" for number in count())
        finally:
            seen.append("closed")

    app = build(
        source, lambda frame, frame_number, input, out: seen.append((frame, frame_number, input, out))
    )
    out = tmp_path / "new" / "out"
    assert app.run(2, "x", out) == 2
    assert app.run(1) == 1
    assert seen == [("x0", 0, "x", out), ("x1", 1, "x", out), "closed", ("default0", 0, None, None), "closed"]
    assert out.is_dir()


def test_resources_load_once_and_only_where_they_are_needed():
    loads = []
    resources = {"near": lambda: loads.append("near") or 10, "far": lambda: loads.append("far")}
    tasks = {"a": lambda frame, near: frame + near, "b": lambda a, far: a}
    runner = Runner(build(sink=lambda b: 0, resources=resources, **tasks))
    runner.preload(["a"])
    assert loads == ["near"]
    assert [decode(runner.call("a", {"frame": encode(n)})) for n in (1, 2)] == [11, 12]
    assert loads == ["near"]


def test_a_failing_resource_fails_its_task_with_its_own_exception():
    runner = Runner(build(sink=lambda a: 0, resources={"model": lambda: 1 / 0}, a=lambda frame, model: 0))
    runner.preload(["a"])
    with pytest.raises(ZeroDivisionError):
        runner.call("a", {"frame": encode(1)})


def test_a_source_is_live_if_what_it_returns_says_so():
    class Feed(list):
        live = True

    assert Runner(build(lambda: Feed())).open_source(None, None).live
    assert not Runner(build(lambda: [])).open_source(None, None).live
