"""Routes with knobs, comparisons, and settings that fail, in the simulator."""

from collections import Counter
from dataclasses import replace

import pytest
from simulator.small import Scripted, scene_of
from simulator.world import World

from ecomobifog.common.errors import InputError
from ecomobifog.policy import Route
from ecomobifog.policy.view import Compare
from ecomobifog.simulator.scene import FrameCosts, TaskCost, Workload

KNOBS = {"side": (640, 320, 160), "model": ("large", "small")}
CHAIN = {"decode": ("frame",), "shrink": ("decode",), "infer": ("shrink",)}
ON_FOG = {"infer": "fog"}


def world_of(policy, raises=lambda number, setting: False, **more):
    def costs(number, setting=(0, 0)):
        side, model = setting
        tasks = {
            "decode": TaskCost(0.002, 0, 90_000),
            "shrink": TaskCost(0.001, 0, 40_000 >> side),
            "infer": TaskCost(0.04 / (1 + model), 0, 50),
        }
        return FrameCosts(20_000, tasks, 1 - 0.1 * sum(setting), "infer" if raises(number, setting) else None)

    scene = scene_of(costs, CHAIN, shrink={"knobs": ("side",)}, infer={"knobs": ("model",)})
    scene.workload = Workload(replace(scene.workload.graph, knobs=KNOBS), costs, costs_at=costs)
    return World(scene.workload, scene=scene, policy=policy, **{"frames": 12} | more)


class Comparer(Scripted):
    """Asks for these comparisons as the run starts."""

    def __init__(self, *asked):
        super().__init__(Route(ON_FOG))
        self.asked, self.answers = list(asked), []

    def plan(self, testbed, news):
        testbed.profile.take_comparison = self.answers.append
        testbed.requests += self.asked
        self.asked = []


def test_a_routes_knobs_reach_its_tasks_its_record_and_the_policy_and_a_fixed_knob_holds_throughout():
    policy = Scripted(Route(ON_FOG, knobs={"model": "small"}))
    world = world_of(policy, knobs={"side": "320"})
    world.run()
    assert policy.testbed.knobs == {"side": (320,), "model": ("large", "small")}
    assert world.events("plan")[0].facts["knobs"] == {"side": "320", "model": "small"}
    result = policy.results[-1]
    assert result.route.knobs == {"model": "small"}
    assert (result.sizes_bytes["shrink"], result.task_times_s["infer"]) == (20_000, pytest.approx(0.026))
    assert {each.bits["shrink"] for each in policy.testbed.profile.sample} == {8 * 20_000}


@pytest.mark.parametrize(
    ("knobs", "message"),
    [
        ({"sied": 320}, "'sied' is not a knob; did you mean"),
        ({"side": 300}, "knobs has 300 for 'side'; choose from 640, 320, 160"),
        ({"model": "large"}, "knobs has 'large' for 'model'; the user has fixed it"),
    ],
)
def test_a_route_with_a_bad_knob_names_its_line_and_loses_no_frame(knobs, message):
    world = world_of(Scripted(Route({}, knobs=knobs)), knobs={"model": "small"}, frames=3)
    assert [(outcome.status, outcome.plan.setting) for outcome in world.run()] == [("done", (0, 1))] * 3
    [error] = world.shell.core.routing.errors
    assert "test_settings.py, line" in error
    assert message in error


def test_a_value_that_a_knob_lacks_ends_the_run_before_it_starts():
    with pytest.raises(InputError, match="knob 'side' has no value '300'"):
        world_of(None, knobs={"side": "300"})


@pytest.mark.parametrize("scheduling", ["sts", "dataflow"])
def test_a_setting_that_raises_is_left_out_and_its_frame_runs_again(scheduling):
    policy = Scripted(Route(ON_FOG, knobs={"side": 160}))
    world = world_of(policy, lambda number, setting: number >= 4 and setting[0] == 2, scheduling=scheduling)
    outcomes = world.run()
    assert [(o.status, o.plan.setting) for o in outcomes] == [("done", (2, 0))] * 4 + [("done", (0, 0))] * 8
    assert [outcome.frame for outcome in outcomes if outcome.tries > 1] == [4]
    [line] = world.events("setting-failed")
    assert line.text.startswith("the setting side=160 model=large is left out")
    assert policy.results[-1].route.knobs == {"side": 640, "model": "large"}


def test_a_frame_that_fails_at_the_best_setting_too_rules_nothing_out():
    world = world_of(Scripted(Route(ON_FOG, knobs={"side": 160})), lambda number, setting: number == 4)
    outcomes = world.run()
    assert [(outcome.frame, outcome.tries) for outcome in outcomes if outcome.status != "done"] == [(4, 2)]
    assert outcomes[-1].plan.setting == (2, 0)


def test_a_fixed_knob_has_nothing_to_fall_back_to():
    world = world_of(
        Scripted(Route(ON_FOG)), lambda n, setting: n == 4 and any(setting), knobs={"side": "160"}
    )
    assert [(o.frame, o.tries) for o in world.run() if o.status != "done"] == [(4, 1)]
    assert not world.events("setting-failed")


def test_one_crash_of_a_worker_is_not_blamed_on_the_setting():
    world = world_of(Scripted(Route(ON_FOG, knobs={"side": 160})))
    world.clock.run_until(lambda: len(world.outcomes) == 3)
    world.nodes["fog"].next_failure = "crashed"
    outcomes = world.run()
    assert {outcome.plan.setting for outcome in outcomes} == {(2, 0)}
    assert sum(outcome.tries for outcome in outcomes) == 13


def test_each_request_to_compare_gets_one_answer_and_a_setting_that_fails_there_is_left_out():
    policy = Comparer(Compare(Route({"infer": "moon"}), ((1, 0),)), Compare(Route(ON_FOG), ((1, 1), (2, 0))))
    world = world_of(policy, lambda number, setting: setting[0] == 2)
    assert {outcome.tries for outcome in world.run()} == {1}
    refused, comparison = policy.answers
    assert refused is None
    assert [(its.setting, its.quality) for its in comparison.others] == [((1, 1), 0.8), ((2, 0), None)]
    assert (
        [run.task for run in comparison.others[0].runs]
        == [run.task for run in comparison.reference]
        == [*CHAIN]
    )
    assert list(policy.testbed.profile.ruled_out) == [(2, 0)]


def test_a_comparison_whose_server_is_lost_is_answered():
    policy = Comparer(Compare(Route({"infer": "cloud"}), ((1, 0),)))
    world = world_of(policy, frames=20)
    world.clock.run_until(lambda: world.outcomes)
    world.cut("cloud")
    world.run()
    assert policy.answers == [None]


def test_a_comparison_sends_each_input_once_and_repeats_no_work():
    policy = Comparer(Compare(Route({"infer": "cloud"}), ((0, 1), (1, 0), (1, 1))))
    world = world_of(policy, frames=4)
    world.clock.run_until(lambda: world.outcomes)
    before_bytes = world.traffic.links["cloud"].sent_bytes
    world.run()
    assert len(policy.answers[0].others) == 3
    assert world.traffic.links["cloud"].sent_bytes - before_bytes == pytest.approx(60_000, abs=2000)
    runs = {run for other in policy.answers[0].others for run in other.runs}
    assert Counter(run.task for run in runs) == {"decode": 1, "shrink": 2, "infer": 3}
    assert runs & set(world.outcomes[0][1].runs) == {run for run in runs if run.task == "decode"}


def test_a_slow_comparison_holds_up_a_probe_only_briefly():
    policy = Comparer(Compare(Route({"infer": "cloud"}), ((0, 1),)))
    world = world_of(policy, frames=20)
    world.clock.run_until(lambda: world.shell.source_started_s)
    world.slow_down("cloud", 200)
    world.clock.run_until(lambda: world.outcomes)
    probes, asked_s = len(world.events("link-probed")), world.clock.now_s
    policy.testbed.measure(("mobile", "fog"))
    world.clock.run_until(lambda: len(world.events("link-probed")) > probes)
    assert world.clock.now_s - asked_s < 3
    assert not policy.answers
