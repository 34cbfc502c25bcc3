"""Overdue frames on a second route, in the simulator."""

import itertools

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.results.energy import lost_energy

CHAIN = {"a": ["frame"], "b": ["a"]}
PERIOD_S = 1 / 3


def streaming(inputs=CHAIN, frames=60, **setting):
    """On the fog, with a cloud that would do as well, and a mobile that would not. No radio has to wake."""
    app = ModelApp(inputs, lambda task, frame: 0.015, lambda name, frame: 60_000 if name == "frame" else 100)
    world = World(app, frames=frames, period_s=PERIOD_S, emulated=True, **{"deadline_s": 0.3} | setting)
    world.slow_down("mobile", 2.5)
    world.clock.run_until(lambda: len(world.outcomes) >= 10)
    assert "fog" in world.outcomes[-1][1].plan.nodes
    return world


def longest_pause_s(world):
    return max(after[0] - before[0] for before, after in itertools.pairwise(world.outcomes))


def set_fog_link(world, rate_bps):
    for wire in (world.wires["mobile", "fog"], world.wires["fog", "mobile"]):
        wire.outages, wire.rate_bps = int(not rate_bps), rate_bps or wire.rate_bps


def assert_right(world, outcomes):
    results = [[outcome.results[name] for name in world.app.results] for outcome in outcomes]
    assert results == list(world.app.in_one_process(world.taken))


@pytest.mark.parametrize("inputs", [CHAIN, {"a": ["frame"], "b": ["a", "b"]}], ids=["plain", "last result"])
@pytest.mark.parametrize("after_s", [0, 0.1, 0.2, 0.3])
def test_after_a_silent_loss_results_resume_within_a_second_and_only_one_frame_is_sent_twice(inputs, after_s):
    world = streaming(inputs)
    world.clock.after(after_s, world.cut, "fog")
    outcomes = world.run()
    assert longest_pause_s(world) < 1
    assert sum(outcome.hedged for outcome in outcomes) == 1
    assert sum(outcome.late for outcome in outcomes) <= 1
    assert_right(world, outcomes)


@pytest.mark.parametrize("setting", [{"deadline_s": 30}, {"scheduling": "pts"}], ids=["long deadline", "pts"])
def test_a_silent_loss_is_hedged_long_before_the_server_is_given_up(setting):
    world = streaming(**setting)
    world.cut("fog")
    assert_right(world, world.run())
    assert longest_pause_s(world) < 1


@pytest.mark.parametrize(
    "setting", [{"hedge": False}, {"strategy": "fog-only"}, {"placement": {"a": "fog", "b": "fog"}}]
)
def test_nothing_is_hedged_where_the_user_says_so_or_names_the_nodes(setting):
    world = streaming(**setting)
    world.cut("fog")
    assert not any(outcome.hedged for outcome in world.run())
    assert longest_pause_s(world) > 2


def test_a_link_that_dies_under_a_change_of_plan_holds_up_no_frame_for_long():
    world = streaming()
    world.slow_down("fog", 2)
    world.clock.run_until(lambda: world.shell.core.installer.busy)
    world.cut("fog")
    assert_right(world, world.run())
    assert longest_pause_s(world) < 1


@pytest.mark.parametrize(("stall_s", "winner", "loser"), [(0.55, "fog", "cloud"), (1.5, "cloud", "fog")])
def test_the_first_result_is_taken_and_the_other_try_is_charged(stall_s, winner, loser):
    world = streaming()
    world.clock.run_until(lambda: world.shell.frames_given == 12)
    world.wires["fog", "mobile"].stalled_until_s = world.clock.now_s + stall_s
    world.wires["cloud", "mobile"].stalled_until_s = world.clock.now_s + 0.7
    outcomes = world.run()
    [hedged] = [outcome for outcome in outcomes if outcome.hedged]
    assert {run.node for run in hedged.runs} == {winner}
    [lost] = hedged.lost
    assert [(part.node, part.dynamic_j > 0) for part in lost_energy(lost, None)] == [(loser, True)]
    assert "fog" in outcomes[-1].plan.nodes
    assert not world.events("replan", "server-lost")


@pytest.mark.parametrize("slowed", ["link", "node"])
def test_a_route_that_always_loses_is_learned_from_its_late_results_and_left(slowed):
    world = streaming()
    if slowed == "link":
        set_fog_link(world, 0.6e6)
    else:
        world.slow_down("fog", 20)
    outcomes = world.run()
    assert world.events("replan")
    assert "fog" not in outcomes[-1].plan.nodes
    assert sum(outcome.hedged for outcome in outcomes) <= 4
    assert sum(outcome.late for outcome in outcomes) <= 3


@pytest.mark.parametrize("fault", ["slow", "silent"])
def test_a_backup_that_misses_the_deadline_is_only_for_a_silent_server(fault):
    world = streaming()
    world.crash("cloud")
    if fault == "silent":
        world.cut("fog")
    else:
        world.slow_down("fog", 6)
    world.clock.run_until(lambda: len(world.outcomes) > 11)
    assert [set(line.facts["placement"].values()) for line in world.events("backup")] == (
        [{"mobile"}] if fault == "silent" else []
    )
    assert longest_pause_s(world) < 1.5


def test_a_state_on_a_server_is_not_given_up_for_a_stall():
    world = streaming({"a": ["frame"], "b": ["a", "@s"]})
    world.wires["mobile", "fog"].stalled_until_s = world.clock.now_s + 1.5
    assert_right(world, world.run())
    assert not world.events("frame-hedged", "backup", "state-lost")


def test_a_gap_between_two_servers_spares_a_frame_that_uses_one_alone():
    world = streaming()
    world.clock.run_until(lambda: world.shell.frames_given == 12)
    world.shell.on_gap("fog", "cloud")
    assert all(outcome.tries == 1 for outcome in world.run())


def test_a_link_that_stalls_now_and_then_is_hedged_in_time_where_that_is_cheaper_than_leaving_it():
    world = streaming(frames=400, radios={"cloud": "wifi"})
    for after_s in range(3, 120, 8):
        stalled_until_s = world.clock.now_s + after_s + 0.6
        world.clock.after(after_s, setattr, world.wires["mobile", "fog"], "stalled_until_s", stalled_until_s)
    outcomes = world.run()[100:]
    assert sum("fog" in outcome.plan.nodes for outcome in outcomes) > 200
    assert [outcome.late for outcome in outcomes if outcome.hedged].count(False) >= 8
    assert sum(outcome.late for outcome in outcomes) <= 1


def test_a_heavy_frame_on_a_server_that_answers_wakes_no_other():
    world = streaming()
    world.slow_down("fog", 12)
    world.clock.run_until(lambda: len(world.outcomes) > 10)
    assert (world.outcomes[-1][1].late, world.events("frame-hedged")) == (True, [])
