"""Knobs, the resources that take them, and agreement between two settings."""

import csv
import json
import math
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pytest
from commands import ecomobifog
from waiting import ROOT

from ecomobifog.agent.execution.workers.messages import AppLoaded
from ecomobifog.agent.process import framing
from ecomobifog.agent.protocol.features import shortfall
from ecomobifog.common.errors import InputError
from ecomobifog.tasks import SKIP, App, AppError
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.knobs import allowed_values
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner

KNOBS = {"side": [(64, 48), (32, 24)], "model": ["large", "small", None], "gain": [1.0, 0.5, 2]}


@dataclass
class Found:
    mask: np.ndarray
    took_s: float = field(default=0.0, compare=False)


def build(knobs=KNOBS, loads=None, **functions):
    """Each keyword is a role and a function, which replaces or joins the usual ones."""
    app, loads = App("test"), [] if loads is None else loads
    for name, values in knobs.items():
        app.knob(name, values)
    usual = {
        "frame": ("source", lambda: range(2)),
        "net": ("resource", lambda model: loads.append(model) or model),
        "small": ("task", lambda frame, side: (frame, side)),
        "label": ("task", lambda small, net, gain: [small, net, gain]),
        "show": ("sink", lambda label: None),
    }
    for name, (role, function) in (usual | functions).items():
        function.__name__ = name
        getattr(app, role)(function)
    return app


def agreement(one, other, **functions):
    runner = Runner(build(**functions))
    return runner.agreement(
        *({"label": b"" if it is SKIP else encode(it, runner._types)} for it in (one, other))
    )


def test_a_run_uses_the_reference_but_for_the_knobs_that_are_fixed():
    seen = []
    app = build(show=("sink", lambda label: seen.append(label)))
    app.run(1)
    app.run(1, knobs={"side": (32, 24), "model": None})
    assert seen == [[(0, (64, 48)), "large", 1.0], [(0, (32, 24)), None, 1.0]]
    with pytest.raises(AppError, match="no value '7'; use one of 64x48, 32x24"):
        app.run(knobs={"side": 7})


def test_a_resource_is_kept_by_its_own_knobs_until_no_route_needs_it():
    loads, values = [], {"small": encode(0)}
    runner = Runner(build(loads=loads))
    for setting in [(), (0, 0, 0), (1, 0, 2), (0, 1, 0)]:
        assert runner.preload(["label"], setting=setting) == {}
    assert loads == ["large", "small"]
    assert runner.evictable_tasks() == ["label"]
    runner.unload_except([("label", (1, 1, 1)), ("small", ())])
    assert decode(runner.call("label", values, setting=(0, 1, 1))) == [0, "small", 0.5]
    assert decode(runner.call("label", values)) == [0, "large", 1.0]
    assert loads == ["large", "small", "large"]


def test_the_graph_reaches_the_agent_as_it_left_the_worker():
    graph = build(same=("quality", lambda label, reference: 1)).graph()
    assert (graph.tasks["label"].knobs, graph.judged) == (("gain", "model"), "label")
    sent = b"".join(framing.frame(framing.encode(AppLoaded.of(graph, []))))
    assert framing.expect(framing.unframe(sent), AppLoaded).graph() == graph


def test_other_values_are_another_app_and_an_older_server_is_named():
    graph = build().graph()
    assert graph.fingerprint != build(KNOBS | {"gain": [1.0, 0.25]}).graph().fingerprint
    assert "pi runs an older release, and the app uses knobs" in shortfall("pi", ["skip"], graph.features)


def test_fixed_knobs_are_read_from_text():
    graph = build(KNOBS | {"model": [True, False]}).graph()
    fixed = {"side": "32x24", "model": "false", "gain": ".50"}
    assert allowed_values(graph, fixed) == {"side": ((32, 24),), "model": (False,), "gain": (0.5,)}
    assert allowed_values(graph, {}, 0.9) == graph.knobs


@pytest.mark.parametrize(
    ("fixed", "floor", "problem"),
    [
        ({"sid": "1"}, None, "no knob 'sid'; did you mean 'side'"),
        ({"model": "Large"}, None, "no value 'Large'; use one of large, small, None"),
        ({}, 90, "from 0 to 1"),
        ({}, math.nan, "from 0 to 1"),
    ],
)
def test_a_wrong_choice_names_the_fix(fixed, floor, problem):
    with pytest.raises(InputError, match=problem):
        allowed_values(build().graph(), fixed, floor)


@pytest.mark.parametrize(("fixed", "floor"), [({}, 0.0), ({"side": "1"}, None)])
def test_an_app_with_no_knobs_takes_no_floor_and_no_choice(fixed, floor):
    plain = {"net": ("resource", lambda: 0), "small": ("task", lambda frame: 0)}
    graph = build({}, label=("task", lambda small: 0), **plain).graph()
    assert allowed_values(graph, {}) == {}
    with pytest.raises(InputError, match=r"has no knobs.*app\.knob"):
        allowed_values(graph, fixed, floor)


@pytest.mark.parametrize(
    ("values", "problem"),
    [
        ([1], "fewer than two"),
        ([1, 2, 1.0], "1 and 1.0, which count as the same"),
        ([(1, 2), "1x2"], "count as the same"),
        ({1, 2}, "needs a list"),
        ("ab", "needs a list"),
        (np.array(3), "needs a list"),
        *(([0, bad], "has the value") for bad in (math.nan, [1], ((1,),), (), np.int64(1), 2**64, "a\nb")),
        ([0, 1], "is taken by no task"),
    ],
)
def test_a_wrong_knob_is_named(values, problem):
    with pytest.raises(AppError, match=f"knob 'odd' .*{problem}") as raised:
        build(KNOBS | {"odd": values}, unused=("resource", lambda odd: 0)).graph()
    assert raised.value.function == "odd"


@pytest.mark.parametrize(
    ("name", "role", "function", "problem"),
    [
        ("frame", "source", lambda side: [], "takes knob 'side', but settings are compared on the same"),
        ("show", "sink", lambda label, side=1: 0, "takes knob 'side', but a sink's"),
        ("show", "sink", lambda label, net: 0, "takes knob 'model' through resource 'net'"),
        ("memory", "state", lambda net: 0, "through resource 'net', but a state is made once"),
        ("side", "task", lambda frame: 0, "repeats the name of knob 'side'"),
        ("same", "quality", lambda labels, reference: 0, "'labels', which is not a task.*small, label"),
        ("same", "quality", lambda frame, reference: 0, "'frame', which is not a task"),
        ("same", "quality", lambda reference: 0, "must judge one task"),
        ("same", "quality", lambda label, small, reference: 0, "must judge one task"),
        ("same", "quality", lambda label: 0, "takes no `reference`"),
        ("same", "quality", lambda label, best: 0, "`reference`"),
        ("same", "quality", lambda label, reference, gain: 0, "must judge every setting alike"),
    ],
)
def test_a_wrong_function_is_named(name, role, function, problem):
    with pytest.raises(AppError, match=f"'{name}' .*{problem}") as raised:
        build(**{name: (role, function)}).graph()
    assert raised.value.function == name


def test_there_is_one_quality_function_and_a_knob_must_change_what_it_judges():
    with pytest.raises(AppError, match="'two' comes after quality function 'one'"):
        build(one=("quality", lambda label, reference: 1), two=("quality", lambda label, reference: 1))
    aside = {"count": ("task", lambda frame: 0), "show": ("sink", lambda label, count: 0)}
    with pytest.raises(AppError, match="'count', which no knob changes; judge one of: small, label"):
        build(one=("quality", lambda count, reference: 1), **aside).graph()


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ({"a": 1, "b": [math.nan]}, {"b": [-math.nan], "a": 1.0}, 1),
        ({"a": 1, "b": 2}, {"a": 2, "b": 1}, 0),
        (Counter("aab"), Counter("baa"), 1),
        (np.array([0.0, np.nan], ">f4"), np.array([-0.0, -np.nan]), 1),
        (np.array(["cat"], "U9"), np.array(["cat"]), 1),
        (np.array(["cat"]), np.array([1]), 0),
        (np.ones((1, 2)), np.ones(2), 0),
        (np.array([1.0, np.nan]), np.array([1.0, 2.0]), 0),
        (np.float32("nan"), math.nan, 1),
        (np.int64(1), [1], 0),
        ([1, 2], [2, 1], 0),
        ({1, 2}, frozenset({2.0, 1}), 1),
        (Found(np.arange(3), 0.1), Found(np.arange(3.0), 0.2), 1),
        (Found(np.arange(3)), Found(np.zeros(3)), 0),
        (SKIP, SKIP, 1),
        (None, SKIP, 0),
    ],
)
def test_with_no_quality_function_the_sinks_inputs_must_be_equal(one, other, expected):
    assert agreement(one, other) == agreement(other, one) == expected


def test_a_skip_agrees_only_with_a_skip_unless_the_function_has_a_default_for_it():
    strict = {"near": ("quality", lambda label, reference: np.float32(label / reference))}
    pairs = [(1, 4), (SKIP, SKIP), (SKIP, 4), (1, SKIP)]
    assert [agreement(*pair, **strict) for pair in pairs] == [0.25, 1, 0, 0]
    lenient = {"near": ("quality", lambda label=2, reference=8: label / reference)}
    assert [agreement(*pair, **lenient) for pair in pairs] == [0.25, 1, 0.5, 0.125]


@pytest.mark.parametrize("score", [-0.1, 1.01, math.nan, None, "1", np.ones(2), 1j])
def test_a_quality_outside_0_to_1_is_an_error(score):
    with pytest.raises(AppError, match=r"quality function 'near' returned .*from 0 to 1"):
        agreement(1, 1, near=("quality", lambda label, reference: score))


def test_a_quality_may_be_true_or_pass_1_by_rounding_and_one_that_raises_is_named():
    for score in (True, np.True_, np.float32(1) + np.finfo("f4").eps):
        assert agreement(1, 1, near=("quality", lambda label, reference, it=score: it)) == 1
    with pytest.raises(AppError, match=r"(?s)quality function 'near' .*ZeroDivisionError"):
        agreement(1, 0, near=("quality", lambda label, reference: label / reference))


def test_the_manuals_examples_run_and_a_local_run_records_its_knobs(tmp_path):
    reference = (ROOT / "docs/reference/apps.md").read_text(encoding="utf-8")
    for name, code in zip(("peaks", "probe"), re.findall(r"(?s)```python\n(.*?)```", reference), strict=True):
        (tmp_path / f"{name}.py").write_text(code)
    assert load_app("probe.py", tmp_path).run(2) == 2
    out, signal = tmp_path / "out", np.random.default_rng(0).normal(size=4096)
    done = ecomobifog("run", "--local", "--app", tmp_path / "peaks.py", "--knob=stride=8", "--out", out)
    assert float(done.stdout.split()[0]) == abs(signal[::8]).max() < abs(signal).max()
    assert json.loads((out / "run.json").read_text())["knobs"] == {"stride": "8"}
    frames = csv.DictReader((out / "frames.csv").read_text().splitlines())
    assert {frame["knobs"] for frame in frames} == {"stride=8"}
