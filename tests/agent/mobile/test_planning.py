"""The planner's decisions, with the real solver, in the simulator."""

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.agent.mobile.events import ConnectionChanged

CHAIN = {"a": ["frame"], "b": ["a"]}


def placements(outcomes):
    return [set(outcome.plan.placement.values()) for outcome in outcomes]


def test_a_steady_app_keeps_its_placement_and_its_deadline():
    world = World(ModelApp(CHAIN, lambda task, frame: 0.04), frames=300, deadline_s=0.3)
    outcomes = world.run()
    assert placements(outcomes) == [{"fog"}] * 300
    assert not any(outcome.late for outcome in outcomes)
    assert len(world.events("retune")) <= 2


def test_a_link_that_falls_is_left_within_five_frames_and_taken_back_when_it_recovers():
    app = ModelApp(CHAIN, lambda task, frame: 0.04, lambda name, frame: 100 if name == "b" else 150_000)
    world = World(app, frames=200, deadline_s=0.4)
    wire = world.wires["mobile", "fog"]
    world.clock.run_until(lambda: world.outcomes)
    world.clock.after(2, setattr, wire, "rate_bps", 3e6)
    world.clock.after(17, setattr, wire, "rate_bps", 30e6)
    outcomes = world.run()
    assert 0 < sum(outcome.late for outcome in outcomes) <= 5
    assert "the link mobile → fog now gives" in world.events("replan")[0].text
    uplinks = [{to for by, to in outcome.plan.rates if by == "mobile"} for outcome in outcomes]
    assert (uplinks[0], {"cloud"} in uplinks, uplinks[-1]) == ({"fog"}, True, {"fog"})


def test_a_plan_keeps_up_with_a_live_source_however_long_the_deadline():
    world = World(ModelApp(CHAIN, lambda task, frame: 0.015), frames=100, period_s=0.25, deadline_s=30)
    assert sum(outcome.time_s for outcome in world.run()) < 100 * 0.25
    assert len(world.taken) == 100
    problem = world.shell.core.installer.route.forecast.problem
    assert (problem["paced"], problem["period"]) == (True, 0.25)


@pytest.mark.parametrize(
    ("strategy", "node"),
    [("cloud-only", "cloud"), ("fog-only", "fog"), ("mobile-only", "mobile"), ("stock", "mobile")],
)
def test_a_strategy_that_names_a_tier_runs_there(strategy, node):
    outcomes = World(ModelApp(CHAIN), frames=3, strategy=strategy).run()
    assert placements(outcomes) == [{node}] * 3
    assert (outcomes[0].plan.speeds[node].planned is None) == (strategy == "stock")


def test_the_full_speed_strategy_runs_each_node_at_its_top():
    [outcome] = World(ModelApp(CHAIN), frames=1, strategy="genetic-full-speed").run()
    assert all(s.applied == outcome.plan.offers[node].steps_hz[-1] for node, s in outcome.plan.speeds.items())


@pytest.mark.parametrize(
    ("asked", "expected"),
    [({}, ("cloud", False)), ({"placement": {"a": "fog", "b": "fog"}}, ("mobile", True))],
)
def test_with_the_fog_gone_the_cloud_solves_and_a_fixed_placement_falls_back_on_the_mobile(asked, expected):
    world = World(ModelApp(CHAIN), frames=3, **asked)
    world.nodes["fog"].deaths = 1
    record = world.run()[0].plan.record()
    assert (record.solved_on, record.fallback) == expected


def test_a_server_that_holds_one_speed_gets_no_boost_and_no_second_speed():
    app = ModelApp(
        {"a": ["frame"]},
        lambda task, n: 0.12 if n % 4 == 3 else 0.03,
        lambda name, n: 9000 if n % 4 == 3 else 900,
    )
    world = World(app, frames=120, deadline_s=0.3, period_s=0.5, strategy="fog-only")
    world.nodes["fog"].features.remove("routes")
    outcomes = world.run()[20:]
    assert not any(outcome.late or outcome.plan.boost_after_s for outcome in outcomes)
    assert all(
        run.speed_hz == outcome.plan.speeds["fog"].applied for outcome in outcomes for run in outcome.runs
    )


def test_a_connection_that_died_idle_is_no_reason_to_probe():
    world = World(ModelApp(CHAIN), frames=40, period_s=0.5)
    world.clock.run_until(lambda: len(world.outcomes) == 10)
    probes = len(world.events("link-probed"))
    world.shell.tell(ConnectionChanged("cloud", "its broker is gone"))
    world.shell.tell(ConnectionChanged("cloud", None, died_idle=True))
    world.run()
    assert (len(world.events("link-probed")), "cloud" in world.shell.core.view.testbed.nodes) == (
        probes,
        True,
    )


def test_a_change_that_follows_a_measurement_says_so():
    world = World(ModelApp(CHAIN, lambda task, frame: 0.04), frames=300, deadline_s=0.3)
    world.clock.run_until(lambda: world.outcomes)
    world.clock.after(2, setattr, world.nodes["fog"], "contention", 20)
    world.clock.after(16, setattr, world.nodes["fog"], "contention", 1)
    assert placements(world.run())[-1] == {"fog"}
    assert "(a new measurement: fog runs 2 tasks in " in world.events("replan")[-1].text
