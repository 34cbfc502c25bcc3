"""SKIP, a task's own last result, states and private values, in one process."""

import threading

import pytest

from ecomobifog.agent.mobile.one_process import OneProcess
from ecomobifog.agent.mobile.shell.stalls import SourceLimit
from ecomobifog.tasks import SKIP, App, AppError
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.graph import FEATURES, last_result_name
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner

PLAIN = """from ecomobifog.tasks import App
app = App("plain", version=2)
@app.source(fps=5)
def frame(input=None): return range(3)
@app.resource
def model(): return 2
@app.task(on="fog", priority=3)
def double(frame, model, gain=1): return model * frame
@app.task
def both(double, frame=0): return double + frame
@app.sink
def show(both, double=None, show=None): print(both)
"""
FINGERPRINT_IN_3AECA13 = "6e35cac84f85"


def build(frames=range(4), private=False, **functions):
    """Each keyword is a task, or a tuple of a role, a function and perhaps its options."""
    app = App("test")
    functions = {"frame": ("source", lambda: frames, {"private": private})} | functions
    for name, entry in functions.items():
        role, function, *options = entry if isinstance(entry, tuple) else ("task", entry)
        function.__name__ = name
        getattr(app, role)(function, **dict(*options))
    return app


def test_an_app_of_the_first_release_keeps_its_fingerprint(tmp_path):
    (tmp_path / "plain.py").write_text(PLAIN)
    graph = load_app("plain.py", tmp_path).graph()
    assert (graph.fingerprint, graph.features) == (FINGERPRINT_IN_3AECA13, ())


def test_a_skip_passes_on_until_an_input_has_a_default():
    called, strict, lenient = [], [], []
    app = build(
        [0, 1, SKIP, 3],
        odd=lambda frame: frame if frame % 2 else SKIP,
        tenfold=lambda odd: called.append(odd) or 10 * odd,
        listed=lambda tenfold=[]: tenfold if tenfold else tenfold.append("none") or tenfold,
        a=("sink", lambda tenfold, frame_number: strict.append((frame_number, tenfold))),
        b=("sink", lambda listed, frame=None: lenient.append((frame, listed))),
    )
    assert app.run() == 4
    assert (called, strict) == ([1, 3], [(1, 10), (3, 30)])
    assert lenient == [(0, ["none"]), (1, 10), (None, ["none"]), (3, 30)]
    assert app.graph().skipped_with(["frame"]) == {"frame", "odd", "tenfold"}
    assert app.graph().tasks["listed"].optional == ("tenfold",)
    assert Runner(app).call("tenfold", {"odd": memoryview(b"")}) == b""


def test_only_a_frame_whose_tasks_all_finish_commits_its_last_results():
    seen = []

    def show(history, late):
        seen.append(history)
        assert history[-1] != 3

    app = build(
        range(6),
        history=lambda frame, history=[]: SKIP if frame == 1 else history.append(frame) or history,
        late=lambda frame: 1 / (frame - 2),
        show=("sink", show),
    )
    for _ in range(2):  # the second run starts from a clean default
        seen.clear()
        summary, _ = OneProcess(Runner(app), None, SourceLimit()).run(None, None, None, print)
        assert seen == [[0], [0, 3], [0, 3, 4], [0, 3, 4, 5]]
        assert summary.frames_failed == 2
    task = app.graph().tasks["history"]
    assert (task.inputs, task.remembers) == (("frame",), True)
    values = {"frame": encode(8), last_result_name("history"): encode([7])}
    assert decode(Runner(app).call("history", values)) == [7, 8]


def test_a_task_may_take_the_last_result_of_one_that_needs_it():
    seen = []
    app = build(
        range(1, 6),
        feed=lambda frame, net=100: frame + net,
        net=lambda feed: SKIP if feed == 204 else 2 * feed,
        show=("sink", lambda feed: seen.append(feed)),
    )
    app.run()
    assert seen == [101, 204, 205, 414, 833]
    assert (app.graph().tasks["feed"].inputs, "later-result" in app.graph().features) == (("frame",), True)


def test_a_private_last_result_keeps_its_taker_on_the_mobile():
    app = build(
        feed=lambda frame, net=0: 0,
        net=("task", lambda feed: 0, {"private": True}),
        show=("sink", lambda net: 0),
    )
    assert app.graph().tasks["feed"].on == "mobile"


def test_a_cycle_with_two_defaults_is_not_guessed():
    app = build(a=lambda frame, b=0: 0, b=lambda frame, a=0: 0, show=("sink", lambda b: 0))
    with pytest.raises(AppError, match=r"cycle.*give just one a default"):
        app.graph()


def test_each_owner_has_its_own_copy_of_a_state():
    runner = Runner(
        build(
            start=("resource", lambda: 100),
            numbers=("state", lambda start: iter(range(start, 200))),
            ticket=lambda frame, numbers: next(numbers),
            show=("sink", lambda ticket: 0),
        )
    )
    loaded, stream, profiler = [], {}, {}
    runner.preload(["ticket"], loading=loaded.append)
    runner.preload(["ticket"], loading=loaded.append)
    assert loaded == ["start"]
    tickets = [runner.call("ticket", {"frame": encode(0)}, own) for own in (stream, profiler, stream)]
    assert [decode(ticket) for ticket in tickets] == [100, 100, 101]
    assert runner.graph.features == ("skip", "state")
    assert set(runner.graph.features) <= FEATURES.keys()


def test_tasks_tied_by_states_form_one_group_with_one_pin():
    graph = build(
        **{name: ("state", lambda: []) for name in "xyz"},
        a=lambda frame, y: 0,
        b=("task", lambda frame, x: 0, {"on": "fog"}),
        c=lambda frame, z: 0,
        d=lambda frame, x, y: 0,
        show=("sink", lambda a, b, c, d: 0),
    ).graph()
    assert graph.state_groups() == {"y": ("a", "b", "d"), "z": ("c",)}
    assert [task.on for task in graph.tasks.values()] == ["fog", "fog", None, "fog"]


def test_a_private_value_keeps_its_producer_and_its_takers_on_the_mobile():
    graph = build(
        private=True,
        faces=("task", lambda frame: 0, {"private": True}),
        blurred=lambda faces: 0,
        label=lambda blurred: 0,
        show=("sink", lambda label: 0),
    ).graph()
    assert [task.on for task in graph.tasks.values()] == ["mobile", "mobile", None]
    assert [task.private for task in graph.tasks.values()] == [True, False, False]
    assert "private" in graph.features


def test_only_generated_resources_are_unloaded_and_a_salt_changes_the_fingerprint():
    loads = []

    def make(salt):
        app = build(slow=("resource", lambda: loads.append("slow")), show=("sink", lambda piece: 0))
        app._add_generated("resource", "net", lambda: loads.append("net") or 5, [], evictable=True, salt=salt)
        app._add_generated("task", "piece", lambda **got: got["frame"] + got["net"], ["frame", "net", "slow"])
        return app

    runner = Runner(make("one"))
    for keep in (["piece"], [], []):
        assert decode(runner.call("piece", {"frame": encode(1)})) == 6
        runner.unload_except((task, ()) for task in keep)
    assert loads == ["net", "slow", "net"]
    assert make("two").graph().fingerprint != runner.graph.fingerprint == make("one").graph().fingerprint


LOCK = threading.Lock()
STATE = ("state", lambda: [])


@pytest.mark.parametrize(
    ("parts", "culprit", "message"),
    [
        ({"a": lambda frame: {"k": [SKIP]}}, "a", r"task 'a'.*value\['k'\]\[0\] is SKIP.*return SKIP alone"),
        ({"a": lambda a=0: 0}, "a", "task 'a' has no input"),
        ({"a": lambda frame, a=LOCK: 0}, "a", "task 'a' has a default for 'a' that cannot be copied"),
        ({"s": ("state", lambda frame: 0)}, "s", "state 's' takes source 'frame'.*only resources"),
        ({"s": ("state", lambda modl: 0)}, "s", "state 's' takes 'modl'.*remove the parameter"),
        ({"s": STATE, "log": ("sink", lambda a, s: 0)}, "log", "sink 'log' takes state 's'.*from a task"),
        ({"s": STATE, "m": ("resource", lambda s: 0)}, "m", "resource 'm' takes 's'"),
        (
            {"private": True, "a": ("task", lambda frame: 0, {"on": "fog"})},
            "a",
            "task 'a' takes the private source 'frame'.*on='fog'; remove the pin",
        ),
        (
            {"a": ("task", lambda frame: 0, {"on": "pi", "private": True})},
            "a",
            "task 'a' is private.*may name another node.*on=\"mobile\"",
        ),
        (
            {
                "s": STATE,
                "b": ("task", lambda frame, s: 0, {"on": "fog"}),
                "a": ("task", lambda b, s: 0, {"private": True}),
            },
            "a",
            "task 'a' is private.*task 'b' has on='fog', but state 's'",
        ),
    ],
)
def test_bad_use_names_the_function_and_the_fix(parts, culprit, message):
    with pytest.raises(AppError, match=message) as caught:
        build(**{"a": lambda frame: 0, "show": ("sink", lambda a: 0)} | parts).run()
    assert caught.value.function == culprit
