"""Planning for frames that differ, with the real solver, in the simulator."""

import random
from dataclasses import replace

import pytest
import tomli_w
from simulator.apps import ModelApp
from simulator.world import World, real_solver

from ecomobifog.agent.mobile.profiling.history import history_of
from ecomobifog.results.energy import modelled_energy
from ecomobifog.solver import load_problem, solve

TRAP = {"gate": ["frame"], "label": ["gate"]}
# For each frame, how many objects it shows.
BURSTS = {
    "short bursts": lambda n: 9 <= n % 25 < 14,
    "long bursts": lambda n: 30 <= n % 90 < 75,
    "single frames": lambda n: n % 17 == 8,
    "one in a hundred": lambda n: n % 100 == 40,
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


def mean_energy_j(outcomes, period_s):
    for outcome in outcomes:
        outcome.span_s = period_s or outcome.span_s
    return sum(part.idle_j + part.dynamic_j for o in outcomes for part in modelled_energy(o)) / len(outcomes)


def after_the_first_burst(outcomes, objects):
    first = next(n for n in range(len(outcomes)) if objects(n))
    quiet = next(n for n in range(first, len(outcomes)) if not objects(n))
    return [outcome for outcome in outcomes[quiet:] if objects(outcome.frame)]


@pytest.mark.parametrize("period_s", [None, 0.5])
@pytest.mark.parametrize("with_skip", [False, True])
@pytest.mark.parametrize("pattern", BURSTS)
def test_heavy_frames_are_on_time_after_the_first_burst_at_about_the_least_energy(
    pattern, with_skip, period_s
):
    objects, setting = BURSTS[pattern], {"frames": 450, "period_s": period_s, "deadline_s": 0.35}
    world = World(trap(objects, with_skip=with_skip), **setting)
    outcomes = world.run()
    heavy = after_the_first_burst(outcomes, objects)
    assert sum(not outcome.late for outcome in heavy) >= 0.95 * len(heavy)
    assert changes(world) <= 5
    assert not any(node.restarts for node in world.nodes.values())
    # The best fixed plan knows the whole stream, and needs a margin for nothing but the noise.
    known = world.shell.core.planner.chooser.problem | {"margin": 1.04}
    best = World(
        trap(objects, with_skip=with_skip),
        solve=lambda request: real_solver(replace(request, problem=known, search=True, keep=None)),
        **setting,
    ).run()
    assert mean_energy_j(outcomes, period_s) <= 1.1 * mean_energy_j(best, period_s)


@pytest.mark.parametrize("with_skip", [False, True])
def test_a_second_run_is_on_time_from_its_first_burst(with_skip):
    setting = {"frames": 60, "deadline_s": 0.35, "period_s": 0.5}
    first = World(trap(BURSTS["short bursts"], with_skip=with_skip), **setting)
    assert any(outcome.late for outcome in first.run())
    history = history_of(first.shell.core.view.profile.work)
    second = World(trap(BURSTS["short bursts"], with_skip=with_skip), history=history, **setting)
    assert not any(outcome.late for outcome in second.run())
    assert changes(second) <= 1


def test_the_problem_file_has_the_new_costs_and_solving_it_gives_the_live_plan(tmp_path):
    world = World(trap(BURSTS["short bursts"], with_skip=True), frames=120, deadline_s=0.35)
    live = world.run()[-1].plan.choice
    (tmp_path / "problem.toml").write_text(tomli_w.dumps(problem := world.shell.core.planner.chooser.problem))
    [label] = [task for task in problem["tasks"] if task["name"] == "label"]
    assert label["mean_cycles"]["fog"] < label["cycles"]["fog"] / 3
    plan = solve(load_problem(tmp_path / "problem.toml"))
    assert ({task: plan.placement[task] for task in TRAP}, plan.speeds) == (live.placement, live.speeds_hz)
    assert world.shell.core.view.profile.kinds.burst_frames == 5


def test_a_skipped_frame_wakes_no_server():
    objects = BURSTS["single frames"]
    world = World(trap(objects, with_skip=True), frames=100, placement={"gate": "mobile", "label": "fog"})
    world.run()
    assert world.nodes["fog"].messages_heard == sum(map(objects, range(100)))


@pytest.mark.parametrize("cause", ["slowdown", "contention"])
@pytest.mark.parametrize("factor", [1.8, 3, 6])
def test_a_slow_node_is_not_taken_for_a_heavy_frame_and_is_used_again_when_it_recovers(cause, factor):
    world = World(ModelApp(TRAP, lambda task, n: 0.05), frames=400, deadline_s=0.3)
    fog = world.nodes["fog"]
    world.clock.after(15, setattr, fog, cause, getattr(fog, cause) * factor)
    world.clock.after(35, setattr, fog, cause, getattr(fog, cause))
    outcomes = world.run()
    assert sum(outcome.late for outcome in outcomes) <= 5
    assert len(world.shell.core.view.profile.kinds.planned()) == 1
    first, last = (outcomes[at].plan for at in (0, -1))
    assert last.choice.placement == first.choice.placement
    assert last.speeds["fog"].planned <= first.speeds["fog"].planned


def test_with_no_other_node_an_ordinary_frame_shows_that_the_node_is_slow():
    world = World(ModelApp(TRAP, lambda task, n: 0.01), frames=200, deadline_s=0.6)
    for server in world.servers:
        world.nodes[server].deaths = 1
    world.clock.after(15, setattr, world.nodes["mobile"], "slowdown", 15)
    world.run()
    assert len(world.shell.core.view.profile.kinds.planned()) == 1
    assert any("tasks on mobile take" in line.text for line in world.events("kind-profiled"))


def test_one_stall_changes_no_plan():
    world = World(ModelApp(TRAP, lambda task, n: 0.05), frames=90, deadline_s=0.3)
    fog = world.nodes["fog"]
    world.clock.after(10, setattr, fog, "contention", 6)
    world.clock.after(10.2, setattr, fog, "contention", 1)
    assert sum(outcome.late for outcome in world.run()) == 1
    assert changes(world) == 0


@pytest.mark.parametrize(("deadline_s", "restarts"), [(4.0, 0), (0.5, 1)])
def test_a_worker_is_not_killed_inside_the_deadline_or_for_work_of_a_kind_already_seen(deadline_s, restarts):
    app = trap(BURSTS["single frames"], heavy_s=0.2)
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
    world = World(app, frames=200, strategy="mobile-only")
    kinds = [outcome.kind for outcome in world.run()]
    assert set(kinds[:150] + kinds[151:]) == {kinds[0]} != {kinds[150]}
    assert sum(kind.frames for kind in world.shell.core.view.profile.kinds) == 200


def test_short_stalls_make_no_kind_of_frame_and_wake_no_server():
    world = World(ModelApp({"a": ["frame"]}, lambda task, n: 1e-4), frames=60, period_s=0.1, deadline_s=0.5)
    mobile = world.nodes["mobile"]
    for after_s in (3, 4, 5, 6):
        world.clock.after(after_s, setattr, mobile, "contention", 20)
        world.clock.after(after_s + 0.1, setattr, mobile, "contention", 1)
    outcomes = world.run()
    assert sum(outcome.time_s > 0.01 for outcome in outcomes) >= 3
    assert [kind.number for kind in world.shell.core.view.profile.kinds] == [1]
    assert not world.events("kind-profiled")
