"""Which frames enter the stream under dataflow, and how they are judged, in the simulator."""

import itertools
import random
from dataclasses import replace

import pytest
from simulator.apps import ModelApp
from simulator.small import Scripted
from simulator.world import World, scene_of

from ecomobifog.agent.protocol.features import DATAFLOW
from ecomobifog.common.errors import InputError
from ecomobifog.policy import Policy, Route

ONE = {"a": ["frame"]}
ON_FOG = Route({"a": "fog"})


def world_of(work_s, *routes, inputs=ONE, cores=1, period_s=None, delay_s=0.002, noise=0.03, **more):
    """`work_s` is each task's time on either server."""
    app = ModelApp(inputs, work_s if callable(work_s) else lambda task, frame: work_s)
    scene = scene_of(app, period_s=period_s, noise=noise)
    for server in scene.servers:
        node = scene.nodes[server]
        node.slowdown, node.offer = 1.0, replace(node.offer, cores=cores)
    scene.links = {hop: replace(link, delay_s=delay_s) for hop, link in scene.links.items()}
    more = {"frames": 300, "deadline_s": 0.3, "policy": Scripted(*routes) if routes else None} | more
    return World(app, scene=scene, scheduling="dataflow", **more)


def on_time(outcomes):
    return sum(outcome.status == "done" and not outcome.late for outcome in outcomes)


def test_two_workers_keep_up_with_a_source_that_one_cannot_and_results_stay_in_order():
    world = world_of(lambda task, frame: (0.02, 0.13)[frame % 2], ON_FOG, cores=2, period_s=0.06)
    outcomes = world.run()
    assert on_time(outcomes) == 300
    results = [[outcome.results["a"]] for outcome in outcomes]
    assert results == list(world.app.in_one_process(range(300)))


def test_a_frames_time_runs_from_its_arrival_until_it_is_handed_on_and_no_second_is_charged_twice():
    world = world_of(
        lambda task, frame: 0.2 if frame == 20 else 0.01, ON_FOG, cores=2, period_s=0.05, noise=0
    )
    outcomes, began_s = world.run(), world.shell.source_started_s
    for handed_on_s, outcome in world.outcomes:
        assert (
            outcome.judged_s == outcome.time_s == pytest.approx(handed_on_s - began_s - outcome.frame * 0.05)
        )
    assert outcomes[21].judged_s == pytest.approx(outcomes[20].judged_s - 0.05)
    assert sum(outcome.span_s for outcome in outcomes) == pytest.approx(outcomes[-1].end_s - began_s)


@pytest.mark.parametrize("strategy", [None, "manual"])
def test_enough_frames_are_in_flight_for_a_long_link(strategy):
    how = {"strategy": strategy, "policy": None} if strategy else {}
    outcomes = world_of(0.01, ON_FOG, period_s=0.02, delay_s=0.1, **how).run()
    assert on_time(outcomes) >= 292
    assert [outcome.frame for outcome in outcomes[-280:]] == list(range(20, 300))


def test_enough_frames_are_in_flight_for_servers_that_take_turns():
    routes = ON_FOG, Route({"a": "cloud"})
    assert on_time(world_of(0.15, *routes, cores=2, period_s=0.04).run()) == 300


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("deadline_s", [0.3, 2])
@pytest.mark.parametrize("too_fast", [1.15, 2.5])
def test_a_source_that_is_too_fast_loses_only_the_frames_that_no_worker_could_take(
    too_fast, deadline_s, workers
):
    period_s = 0.1 / workers / too_fast
    outcomes = world_of(0.1, ON_FOG, cores=workers, period_s=period_s, deadline_s=deadline_s).run()
    assert on_time(outcomes) >= 0.97 * 300 / too_fast
    assert sum(outcome.late for outcome in outcomes) <= 1


def test_where_times_vary_a_frame_with_little_slack_gives_way_to_a_newer_one():
    draw = random.Random(5)
    times_s = [0.06 * draw.lognormvariate(-0.045, 0.3) for _ in range(300)]
    outcomes = world_of(lambda task, frame: times_s[frame], ON_FOG, period_s=0.05, deadline_s=0.25).run()
    assert on_time(outcomes) >= 0.96 * 300 * 0.05 / 0.06


def test_with_no_time_to_queue_a_frame_that_would_make_the_next_one_late_is_dropped():
    outcomes = world_of(0.075, ON_FOG, period_s=0.066, deadline_s=0.11).run()
    # Each frame waits 9 ms more than the last, and 30 ms are to spare. So four of five can be on time.
    assert on_time(outcomes) >= 0.72 * 300
    assert sum(outcome.late for outcome in outcomes) <= 9


def test_frames_that_waited_for_a_long_one_are_kept_if_they_can_still_be_on_time():
    world = world_of(
        lambda task, frame: 0.4 if frame % 30 == 29 else 0.01, ON_FOG, period_s=0.05, deadline_s=0.5
    )
    assert on_time(world.run()) == 300


def test_where_no_frame_can_be_on_time_the_stream_goes_on_with_fresh_ones():
    outcomes = world_of(0.2, ON_FOG, period_s=0.05, deadline_s=0.1).run()
    assert len(outcomes) >= 0.95 * 300 / 4
    assert max(outcome.time_s for outcome in outcomes[5:]) < 0.5


@pytest.mark.parametrize("deadline_s", [0.13, 0.3, 30])
def test_a_source_that_waits_keeps_the_workers_busy_and_makes_no_frame_late(deadline_s):
    outcomes = world_of(0.1, ON_FOG, cores=3, deadline_s=deadline_s, warm_up_frames=5).run()
    assert on_time(outcomes) >= 298
    assert outcomes[-1].end_s - outcomes[0].start_s < 1.1 * 300 * 0.1 / 3
    assert max(outcome.time_s for outcome in outcomes) < 0.22


def test_a_task_with_a_state_takes_frames_in_turn_however_many_workers_there_are():
    outcomes = world_of(
        0.1, ON_FOG, inputs={"a": ["frame", "@seen"]}, cores=4, period_s=0.05, deadline_s=0.25
    ).run()
    assert on_time(outcomes) >= 0.95 * 150


def test_frames_that_only_queue_are_not_hedged():
    route = Route({"a": "fog"}, second=Route({"a": "cloud"}), second_after_s=0.13)
    outcomes = world_of(0.1, route, period_s=0.05, deadline_s=1).run()
    assert not any(outcome.hedged for outcome in outcomes[3:])


def test_the_first_routes_are_installed_before_the_source_starts_though_the_policy_keeps_none():
    class InTurn(Policy):
        routes = itertools.cycle([ON_FOG, Route({"a": "cloud"})])

        def route(self, frame, testbed):
            return next(self.routes)

    world = world_of(0.01, policy=InTurn(), period_s=0.05, delay_s=0.1, deadline_s=0.25, frames=20)
    outcomes = world.run()
    assert [outcome.frame for outcome in outcomes[:2]] == [0, 1]
    assert not any(outcome.late for outcome in outcomes)


def test_wps_is_refused_before_the_run_starts():
    with pytest.raises(InputError, match="dataflow cannot use WPS; give --service seq"):
        world_of(0.01, service="wps")


@pytest.mark.parametrize(("workers", "duty"), [(4, 1.5 / 4), (1, 1 / 4)])
def test_a_claim_counts_the_cores_that_a_routes_workers_keep_busy(workers, duty):
    route = Route({"a": "fog"}, {"fog": 2.8e9}, cores={"fog": 1}, workers={"fog": workers})
    [outcome] = world_of(0.075, route, cores=4, period_s=0.05, noise=0, frames=1).run()
    assert outcome.plan.claims["fog"].duty == pytest.approx(duty, rel=0.01)
    assert (outcome.plan.record().cores, outcome.plan.record().workers) == ({"fog": 1}, {"fog": workers})


def test_a_server_that_is_too_old_is_named_and_not_used():
    world = world_of(0.001, strategy="manual", frames=5)
    world.nodes["fog"].features = [name for name in world.nodes["fog"].features if name != DATAFLOW]
    assert {node for outcome in world.run() for node in outcome.plan.nodes} == {"mobile"}
    [line] = world.events("server-unusable")
    assert "fog runs an older release, which has no dataflow; upgrade it, or use --scheduling" in line.text


@pytest.mark.parametrize("threaded", [True, False])
def test_a_node_is_profiled_on_fewer_cores_only_if_a_task_uses_several(threaded):
    world = world_of(0.2, ON_FOG, cores=4, frames=1, noise=0)
    if threaded:  # A fifth of its work is serial.
        world.scene.nodes["fog"].scaling = lambda task, n, hz: (
            (0.2 + 0.8 / n) * 2.8e9 / hz,
            1 / (0.2 + 0.8 / n),
        )
    world.run()
    model = world.shell.core.view.profile.nodes["fog"]
    times_s = {cores: model.cost("a", 1, 0, cores).time_s(2.8e9) for _, cores in model.scaling}
    whole_s = model.cost("a", 1, 0).time_s(2.8e9)
    expected = {cores: whole_s * (0.2 + 0.8 / cores) / 0.4 for cores in (1, 2, 3) if threaded}
    assert times_s == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("period_s", "least"), [(None, 255), (0.03, 90)])
def test_a_queue_that_the_tasks_times_do_not_show_leaves_most_frames_on_time(period_s, least):
    """Six workers wait for one core, which can take 150 of the live source's frames."""
    route = Route({"a": "fog"}, workers={"fog": 6})
    outcomes = world_of(0.06, route, period_s=period_s, deadline_s=0.25).run()
    assert on_time(outcomes) >= least


@pytest.mark.parametrize("also_kept", [[], [ON_FOG]])
def test_a_new_route_is_not_given_as_many_frames_as_the_last_one_took(also_kept):
    class Moving(Scripted):
        def plan(self, testbed, news):
            if testbed.profile.frames == 50:
                self.routes = [Route({})]
            testbed.keep([*self.routes, *also_kept])

    outcomes = world_of(0.02, policy=Moving(ON_FOG), delay_s=0.1, frames=80).run()
    assert outcomes[-1].plan.nodes == {"mobile"}
    assert on_time(outcomes) == 80
