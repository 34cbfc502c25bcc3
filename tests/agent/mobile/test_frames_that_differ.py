"""Planning for frames that differ, with the real solver, in the simulator."""

import itertools
import random

import pytest
import tomli_w
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.policy import Policy, Route
from ecomobifog.policy.history import history_of
from ecomobifog.results.energy import total_j
from ecomobifog.solver import load_problem, solve

TRAP = {"gate": ["frame"], "label": ["gate"]}
# For each frame, how many objects it shows.
BURSTS = {
    "short bursts": lambda n: 9 <= n % 25 < 14,
    "long bursts": lambda n: 30 <= n % 90 < 75,
    "single frames": lambda n: n % 17 == 8,
    "heavy from the start": lambda n: n % 30 < 6,
    "a growing crowd": lambda n: (10 <= n % 30 < 18) * random.Random(n).randint(1, 8) / 8,
}


def trap(objects, heavy_s=0.09, with_skip=False):
    return ModelApp(
        TRAP,
        work_s=lambda task, n: 0.005 if task == "gate" else 0.0001 + heavy_s * objects(n),
        size_bytes=lambda name, n: {"frame": 50_000, "gate": 12_000 if objects(n) else 20, "label": 20}[name],
        skips=lambda task, n: with_skip and task == "gate" and not objects(n),
    )


def changes(world):
    return len(world.events("replan", "retune"))


def mean_j(world, frames=slice(1, None)):
    return sum(total_j(charge.parts) for charge in world.charges[frames]) / len(world.charges[frames])


def missed(world):
    return sum(outcome.late for _, outcome in world.outcomes) + world.shell.frames_given - len(world.outcomes)


@pytest.mark.parametrize("period_s", [None, 0.5])
@pytest.mark.parametrize("with_skip", [False, True])
@pytest.mark.parametrize("pattern", BURSTS)
def test_heavy_frames_are_on_time_once_a_few_have_been_seen(pattern, with_skip, period_s):
    objects = BURSTS[pattern]
    world = World(trap(objects, with_skip=with_skip), frames=250, period_s=period_s, deadline_s=0.35)
    heavy = [outcome for outcome in world.run() if objects(outcome.frame)][0 if with_skip else 5 :]
    assert sum(not outcome.late for outcome in heavy) >= 0.95 * len(heavy)
    assert not any(node.restarts for node in world.nodes.values())


@pytest.mark.parametrize(("on_time", "late"), [(0.98, 4), (1.0, 1)])
def test_a_frame_that_is_rarer_than_the_promise_is_planned_for_only_if_all_are_promised(on_time, late):
    app = ModelApp({"a": ["frame"]}, lambda task, n: 0.1 if n % 150 == 100 else 0.003)
    world = World(app, frames=600, period_s=0.5, deadline_s=0.3, on_time=on_time)
    assert sum(outcome.late for outcome in world.run()) == late


@pytest.mark.parametrize("odd_s", [0.08, 0.25])
def test_one_odd_frame_leaves_no_mark_and_misses_at_most_one_more_than_stock(odd_s):
    """Until its boost it runs at a low clock. That loses less than a period, so one frame at most."""

    def run(odd_s, **setting):
        app = ModelApp({"a": ["frame"]}, lambda task, n: odd_s if n == 12 else 0.008)
        (world := World(app, frames=100, period_s=0.25, deadline_s=0.3, **setting)).run()
        return world

    odd = run(odd_s)
    assert mean_j(odd, slice(30, None)) <= 1.03 * mean_j(run(0.008), slice(30, None))
    assert missed(odd) <= missed(run(odd_s, strategy="stock")) + 1


def test_short_inputs_stay_on_the_mobile_and_the_radio_sleeps_while_long_ones_are_sent():
    def is_long(frame):
        return frame % 60 == 30

    app = ModelApp(
        {"a": ["frame"]},
        lambda task, n: 0.15 if is_long(n) else 0.003,
        lambda name, n: 40_000 if is_long(n) else 500,
    )
    world = World(app, frames=400, period_s=0.5, deadline_s=0.7, objective="mobile")
    world.nodes["fog"].deaths = 1
    outcomes = world.run()[100:]
    assert all(
        ("cloud" in outcome.plan.nodes) == is_long(outcome.frame) and not outcome.late for outcome in outcomes
    )


def test_the_log_says_so_when_only_the_older_of_two_routes_is_left():
    class ByTurns(Policy):
        def route(self, frame, testbed):
            return Route({"a": "fog" if frame.number % 2 and "fog" in testbed.nodes else "mobile"})

    world = World(ModelApp({"a": ["frame"]}), frames=40, policy=ByTurns())
    world.clock.run_until(lambda: len(world.outcomes) == 10)
    assert changes(world) == 1
    world.crash("fog")
    assert world.run()[-1].plan.number == 1
    assert changes(world) == 2


def test_a_low_clock_is_raised_for_the_frames_that_run_long_and_for_no_others():
    draw = random.Random(1)
    work_s = [0.02 * draw.lognormvariate(0, 0.6) for _ in range(300)]
    app = ModelApp({"a": ["frame"]}, lambda task, n: work_s[n])
    world = World(app, frames=300, period_s=0.4, deadline_s=0.25, strategy="fog-only")
    outcomes = world.run()[50:]
    boosted = [o for o in outcomes if o.runs[0].speed_hz > o.plan.speeds["fog"].applied]
    assert 0 < len(boosted) < len(outcomes) / 4
    assert all(o.runs[0].wall_s > o.plan.boost_after_s["fog"] for o in boosted)
    rescued = [
        o for o in boosted if o.runs[0].wall_s * o.runs[0].speed_hz / o.plan.speeds["fog"].applied > 0.25
    ]
    assert sum(not outcome.late for outcome in rescued) >= 3 >= missed(world)


def test_work_that_was_never_seen_gets_the_fastest_route_and_its_first_call_leaves_no_mark():
    app = ModelApp(
        {"gate": ["frame", "@heard"], "text": ["gate"]},
        lambda task, n: 0.6 if task == "text" else 0.0005,
        skips=lambda task, n: task == "gate" and n % 8 != 5,
    )
    app.first_call = {"text": 0.9}
    world = World(app, frames=120, period_s=0.5, deadline_s=2.0)
    outcomes = world.run()
    assert (missed(world), world.events("state-lost")) == (0, [])
    assert outcomes[5].plan.placement["text"] != "mobile"
    assert outcomes[-1].plan.speeds["fog"].applied < 2.8e9
    [heavy] = [kind for kind in history_of(world.shell.core.view.profile).kinds if "text" in kind.tasks]
    assert heavy.peak < 1.1


@pytest.mark.parametrize(("gate_s", "gate_on"), [(0.001, "mobile"), (0.04, "fog")])
def test_the_guess_at_unseen_work_leaves_no_state_on_the_fastest_node(gate_s, gate_on):
    app = ModelApp(
        {"gate": ["frame", "@background"], "find": ["gate"], "track": ["find", "@tracks"]},
        lambda task, n: gate_s if task == "gate" else 0.002,
        skips=lambda task, n: task == "gate" and n % 10 < 7,
    )
    world = World(app, frames=60, period_s=0.3, deadline_s=0.3)
    placement = world.run()[-1].plan.placement
    assert (placement["gate"], placement["track"], world.events("state-lost")) == (gate_on, "mobile", [])
    assert "cloud" not in placement.values()


def test_a_backlog_is_kept_while_it_can_be_worked_off_and_not_for_a_source_that_is_too_fast():
    def run(work_s):
        world = World(
            ModelApp({"a": ["frame"]}, work_s), frames=200, period_s=0.1, deadline_s=3.0, strategy="stock"
        )
        last = world.run()[-1]
        return len(world.taken), last.start_s - world.shell.source_started_s - last.frame * 0.1

    assert run(lambda task, n: 0.4 if n % 50 == 10 else 0.002) == (200, pytest.approx(0, abs=1e-6))
    taken, waited_s = run(lambda task, n: 0.03)
    assert (taken < 130, waited_s < 0.4) == (True, True)


def test_a_drop_is_a_miss_so_a_node_is_not_slowed_to_fit_the_deadline_alone():
    world = World(
        ModelApp({"a": ["frame"]}, lambda task, n: 0.045), frames=90, period_s=1 / 15, deadline_s=0.3
    )
    world.run()
    assert missed(world) == 0


def test_a_second_run_is_on_time_from_its_first_burst():
    setting = {"frames": 60, "deadline_s": 0.35, "period_s": 0.5}
    first = World(trap(BURSTS["short bursts"]), **setting)
    assert any(outcome.late for outcome in first.run())
    second = World(trap(BURSTS["short bursts"]), history=history_of(first.shell.core.view.profile), **setting)
    assert not any(outcome.late for outcome in second.run())


def test_a_second_run_costs_no_more_than_offloading_by_hand():
    def run(**setting):
        app = ModelApp(
            {"gate": ["frame", "@heard"], "text": ["gate"]},
            lambda task, n: 0.9 + n % 5 / 10 if task == "text" else 0.0005,
            skips=lambda task, n: task == "gate" and n % 7 != 5,
        )
        (world := World(app, frames=120, period_s=0.5, deadline_s=2.0, **setting)).run()
        return world

    second = run(history=history_of(run().shell.core.view.profile))
    assert missed(second) == 0
    assert mean_j(second) <= mean_j(run(strategy="manual"))


@pytest.mark.parametrize("heavy_s", [0.09, 0.5])
def test_the_stored_problem_the_forecast_and_the_records_give_one_energy(tmp_path, heavy_s):
    """Also where a heavy frame outlasts the source's period."""
    app = trap(BURSTS["single frames"], heavy_s, with_skip=True)
    (world := World(app, frames=170, deadline_s=heavy_s * 4, period_s=0.5)).run()
    route = world.shell.core.installer.route
    (tmp_path / "problem.toml").write_text(tomli_w.dumps(route.forecast.problem))
    placement = {**route.placement, "frame": "mobile", "show": "mobile"}
    solved = solve(load_problem(tmp_path / "problem.toml"), placement=placement)
    assert (solved.energy_j, route.forecast.energy_j) == pytest.approx(
        [mean_j(world, slice(68, None))] * 2, rel=0.05
    )


@pytest.mark.parametrize("nodes", list(itertools.product(["mobile", "fog", "cloud"], repeat=3)))
def test_every_call_is_recorded_when_a_value_was_sent_to_a_task_that_is_then_skipped(nodes):
    app = ModelApp(
        {"gate": ["frame"], "find": ["gate"], "track": ["find?"], "draw": ["frame", "track"]},
        lambda task, n: 0.001,
        skips=lambda task, n: task in ("gate", "track") and n % 2,
    )
    placement = dict(zip(("gate", "find", "track", "draw"), (*nodes, nodes[1]), strict=True))
    world = World(app, frames=4, placement=placement)
    called = [{run.task for run in outcome.runs} for outcome in world.run()]
    assert called == [set(placement), {"gate", "track"}] * 2


def test_a_skipped_frame_wakes_no_server():
    objects = BURSTS["single frames"]
    world = World(trap(objects, with_skip=True), frames=100, placement={"gate": "mobile", "label": "fog"})
    world.run()
    assert world.data_heard["fog"] == sum(map(objects, range(100)))


@pytest.mark.parametrize("cause", ["slowdown", "contention"])
@pytest.mark.parametrize("factor", [1.8, 3, 6])
def test_a_node_that_slows_down_is_left_if_need_be_and_is_used_again_when_it_recovers(cause, factor):
    world = World(ModelApp(TRAP, lambda task, n: 0.05), frames=600, deadline_s=0.3)
    fog = world.nodes["fog"].truth if cause == "slowdown" else world.nodes["fog"]
    world.clock.after(15, setattr, fog, cause, getattr(fog, cause) * factor)
    world.clock.after(35, setattr, fog, cause, getattr(fog, cause))
    outcomes = world.run()
    assert sum(outcome.late for outcome in outcomes) <= 6
    assert outcomes[-1].plan.placement == outcomes[0].plan.placement
    assert mean_j(world, slice(-20, None)) <= 1.1 * mean_j(world, slice(5, 25))


def test_a_frame_waits_for_a_faster_route_rather_than_take_one_that_is_too_slow():
    app = ModelApp({"a": ["frame"]}, lambda task, n: 0.05, lambda name, n: 50_000 if name == "frame" else 20)
    world = World(app, frames=60, period_s=0.33, deadline_s=0.3, strategy="fog-only")
    world.clock.after(10, setattr, world.wires["mobile", "fog"], "rate_bps", 2.4e6)
    outcomes = world.run()
    # It takes two messages to tell a slower link from a stall.
    assert sum(outcome.late for outcome in outcomes) == 2
    assert outcomes[-1].plan.speeds["fog"].applied > outcomes[0].plan.speeds["fog"].applied


def test_one_stall_changes_no_plan():
    world = World(ModelApp(TRAP, lambda task, n: 0.05), frames=90, deadline_s=0.3)
    world.clock.run_until(lambda: len(world.outcomes) == 40)
    before, world.nodes["fog"].contention = changes(world), 6
    world.clock.after(0.1, setattr, world.nodes["fog"], "contention", 1)
    assert sum(outcome.late for outcome in world.run()) == 1
    assert changes(world) == before


@pytest.mark.parametrize(("deadline_s", "restarts"), [(4.0, 0), (0.5, 1)])
def test_a_worker_is_not_killed_inside_the_deadline_or_for_work_of_a_kind_already_seen(deadline_s, restarts):
    app = trap(BURSTS["single frames"], heavy_s=1.2)
    app.waits = True
    world = World(app, frames=60, deadline_s=deadline_s, strategy="mobile-only")
    assert all(outcome.status == "done" for outcome in world.run())
    assert world.nodes["mobile"].restarts == restarts


def test_a_state_is_not_moved_to_save_energy_but_a_last_result_is():
    def run(second):
        app = ModelApp({"a": ["frame"], "b": ["a", second]}, lambda task, n: 0.03)
        world = World(app, frames=40, deadline_s=1.0)
        for server in world.servers:
            world.nodes[server].deaths = 1
        world.clock.after(8, setattr, world.nodes["fog"], "deaths", 0)
        outcomes = world.run()
        assert [[o.results["b"]] for o in outcomes] == list(app.in_one_process(range(40)))
        return outcomes[-1].plan.placement["b"]

    assert (run("@tracker"), run("b")) == ("mobile", "fog")


def test_among_frames_too_short_to_learn_from_each_is_counted_and_a_heavy_one_is_noticed():
    app = ModelApp({"a": ["frame"]}, lambda task, n: 0.02 if n == 150 else 1e-4)
    (world := World(app, frames=200, strategy="mobile-only")).run()
    profile = world.shell.core.view.profile
    assert (profile.frames, len(profile.sample) < 30) == (200, True)
    assert [each.number for each in profile.sample if each.total > 0.1] == [151]


def test_a_rare_group_outlasts_any_number_of_common_frames():
    world = World(trap(lambda n: n in (5, 9, 14), with_skip=True), frames=1200, deadline_s=0.35)
    world.run()
    sample = world.shell.core.view.profile.sample
    assert (len(sample) < 300, sum("label" in each.group for each in sample)) == (True, 2)


def test_noise_wakes_no_server_and_moves_nothing():
    world = World(
        ModelApp({"a": ["frame"]}, lambda task, n: 1e-3), frames=300, period_s=0.1, deadline_s=0.5, noise=0.6
    )
    world.run()
    start_s = world.outcomes[0][0]
    assert not [at_s for packets_s in world.packets_s.values() for at_s in packets_s if at_s > start_s + 1]
    assert changes(world) == 0
