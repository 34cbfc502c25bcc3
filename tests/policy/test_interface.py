"""What a user's policy is shown and told, and what becomes of its mistakes."""

import pytest
from simulator.small import Scripted, options_of, scene_of, steady

from ecomobifog import solver
from ecomobifog.policy import Route
from ecomobifog.simulator.playing import Simulation
from ecomobifog.tasks import App

TEXT = """from ecomobifog.policy import Policy, Route
class Mine(Policy):
    def route(self, frame, testbed):
        if frame.number < 2:
            return Route({{}})
        return {route}
"""
STATE = {"states": ("seen",)}


def play(folder, route, **specs):
    (path := folder / "mine.py").write_text(TEXT.format(route=route))
    return Simulation(scene_of(steady, **specs), options_of(5, strategy=str(path))).play().finish()


@pytest.mark.parametrize(
    ("route", "specs", "message"),
    [
        ("Route({'b': 'fog'})", {"b": {"on": "mobile"}}, "line 6: task b must run on mobile"),
        ("Route({'a': 'fog'})", {"a": STATE}, "line 6: task a has a state on mobile"),
        ("Route({'a': 'fog'}, moves_states=True)", {"a": STATE, "b": STATE}, "line 6: tasks a, b share"),
        ("Route({'c': 'fog'})", {}, "line 6: 'c' is not a task"),
        ("Route({'a': 'fgo'})", {}, "line 6: task a is put on 'fgo'"),
        ("Route({'a': ['fog']})", {}, "line 6: a route's tables hold names and numbers"),
        ("Route({}, {'mobile': 'fast'})", {}, "line 6: speeds_hz"),
        ("Route({}, {'mobile': float('nan')})", {}, "line 6: speeds_hz"),
        ("Route({}, cores={'fog': 2})", {}, "line 6: cores has 2 for 'fog'; give a whole number from 1 to 1"),
        ("Route({}, workers={'fog': 1.5})", {}, "line 6: workers has 1.5 for 'fog'; give a whole number"),
        ("Route({}, workers={'fog': 0})", {}, "line 6: workers has 0 for 'fog'"),
        ("Route({}, knobs={'side': 1})", {}, "line 6: 'side' is not a knob; the app has none"),
        ("Route({}, rates_bps={'fog': 1e6})", {}, "line 6: rates_bps"),
        ("Route({'a': 'fog'}, second=Route({'b': 'fog'}))", {}, "line 6: the second route also uses fog"),
        ("{'a': 'fog'}", {}, "line 3: route() gave dict; return a Route"),
        ("None", {}, "line 3: route() gave NoneType"),
        ("1 / 0", {}, "line 6: ZeroDivisionError"),
    ],
)
def test_a_bad_route_loses_no_frame_and_names_its_line(tmp_path, route, specs, message):
    summary = play(tmp_path, route, **specs)
    [(error, count)] = summary.policy_errors.items()
    assert error.startswith(f"mine.py, {message}")
    assert (summary.frames_done, summary.frames_fallback, count) == (5, 3, 3)


def test_a_private_value_keeps_its_taker_on_the_mobile(tmp_path):
    app = App("private")

    @app.source(private=True)
    def frame(): ...

    @app.task
    def a(frame): ...

    @app.task
    def b(a): ...

    @app.sink
    def show(b): ...

    [error] = play(tmp_path, "Route({'a': 'fog'})", a=vars(app.graph().tasks["a"])).policy_errors
    assert "line 6: task a must run on mobile, by a pin or a private value" in error


def test_observe_gets_every_frame_in_order_with_the_dropped_ones():
    policy = Scripted(Route({}))
    summary = Simulation(scene_of(steady, period_s=0.05), options_of(40), policy).play().finish()
    dropped = [result for result in policy.results if result.status == "dropped"]
    assert [result.number for result in policy.results] == list(range(40))
    assert len(dropped) == summary.frames_dropped > 20
    assert {(result.on_time, result.time_s, result.energy_j) for result in dropped} == {(False, None, None)}


def test_a_result_has_the_frames_route_times_sizes_and_energy():
    policy = Scripted(route := Route({"b": "fog"}))
    Simulation(scene_of(steady), options_of(3), policy).play()
    result = policy.results[-1]
    assert (result.status, result.on_time, result.route) == ("done", True, route)
    assert result.task_times_s == pytest.approx({"a": 0.1, "b": 0.026})
    assert result.sizes_bytes == {"frame": 20_000, "a": 3000, "b": 100}
    assert result.energy_j == pytest.approx(sum(result.energy_by_node_j.values()))


@pytest.fixture(scope="module")
def testbed():
    policy = Scripted(Route({"a": "fog", "b": "fog"}))
    Simulation(scene_of(steady), options_of(5, deadline_s=0.15), policy).play()
    return policy.testbed


def test_the_profile_gives_times_and_sizes_and_none_for_what_is_unknown(testbed):
    profile = testbed.profile
    assert profile.time_s("a", "mobile") == pytest.approx(0.1, rel=0.05)
    assert profile.time_s("a", "fog", 1.4e9) == pytest.approx(0.052, rel=0.05)
    assert (profile.size_bytes("frame"), profile.size_bytes("a")) == (20_000, 3000)
    assert profile.transfer_s("mobile", "fog", 375_000) == pytest.approx(0.102, rel=0.1)
    assert {profile.time_s("a", "moon"), profile.size_bytes("c"), profile.transfer_s("fog", "moon", 1)} == {
        None
    }


def test_the_problem_can_be_solved(testbed):
    answer = solver.solve(testbed.problem(), "exact")
    assert answer.feasible
    assert "fog" in answer.placement.values()  # The mobile alone takes 200 ms.
