"""Where skips, states and heavy frames meet faults and limits, in the simulator."""

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.agent.execution.workers.states import States


def test_a_state_that_is_lost_while_its_first_frame_is_in_flight_is_recorded():
    app = ModelApp(
        {"a": ["frame", "@s"], "b": ["a"], "c": ["b"]}, lambda task, n: 0.2 if task == "b" else 0.001
    )
    world = World(app, frames=8, scheduling="pts", placement={"a": "fog", "b": "cloud", "c": "fog"})
    world.clock.run_until(lambda: world.data_heard["fog"] == 2)
    world.clock.after(0.1, setattr, world.nodes["fog"], "next_failure", "crashed")
    outcomes = world.run()
    assert outcomes[0].tries == 2
    assert [[o.results["c"]] for o in outcomes] != list(app.in_one_process(range(8)))
    assert len(world.events("state-lost")) == 1


@pytest.mark.parametrize("scheduling", ["sts", "pts"])
def test_tasks_use_their_state_in_the_order_of_one_process_whichever_input_comes_first(scheduling):
    app = ModelApp({"a": ["frame"], "b": ["a", "@s"], "c": ["frame", "@s"]})
    world = World(app, frames=4, scheduling=scheduling, placement={"a": "fog", "b": "mobile", "c": "mobile"})
    assert [[o.results[name] for name in app.results] for o in world.run()] == list(
        app.in_one_process(range(4))
    )


def test_a_last_result_reaches_its_new_node_though_the_first_frames_there_are_skipped():
    app = ModelApp({"a": ["frame", "a"]}, lambda task, n: 0.1)
    frame = app.frame
    app.frame = lambda n: b"" if 5 <= n < 12 else frame(n)
    world = World(app, frames=15, period_s=0.5, deadline_s=0.3)
    world.clock.run_until(lambda: len(world.outcomes) == 6)
    world.crash("fog")
    outcomes = world.run()
    assert [outcomes[n].plan.placement["a"] for n in (4, 12)] == ["fog", "cloud"]
    assert [outcome.tries for outcome in outcomes] == [1] * 15
    assert [[o.results["a"]] for o in outcomes] == list(app.in_one_process(range(15)))


def test_a_frame_is_not_sent_again_to_a_server_that_was_unable_to_run_it():
    world = World(ModelApp({"a": ["frame"]}, lambda task, n: 0.1), frames=6, deadline_s=0.3)
    world.clock.run_until(lambda: len(world.outcomes) == 2)
    world.nodes["fog"].next_failure = "unable"
    assert max(outcome.tries for outcome in world.run()) == 2


def test_a_real_hang_does_not_make_the_next_one_last_longer():
    world = World(ModelApp({"a": ["frame"]}), frames=30, deadline_s=0.5, placement={"a": "fog"})
    for frames in (5, 10, 15):
        world.clock.run_until(lambda frames=frames: len(world.outcomes) == frames)
        world.nodes["fog"].next_failure = "hung"
    times_s = [outcome.time_s for outcome in world.run() if outcome.tries > 1]
    assert (len(times_s), max(times_s) < 1.2 * min(times_s)) == (3, True)


@pytest.mark.parametrize("gate", [["frame"], ["frame", "@s"]])
def test_a_worker_is_killed_for_only_the_first_frame_of_a_burst_of_waiting(gate):
    app = ModelApp(
        {"gate": gate, "label": ["gate"]}, lambda task, n: 1.25 if task == "label" and 5 <= n < 9 else 0.002
    )
    app.waits = True
    world = World(app, frames=12, deadline_s=0.5, placement={"gate": "mobile", "label": "fog"})
    assert all(outcome.status == "done" for outcome in world.run())
    assert world.nodes["fog"].restarts == 1


@pytest.mark.parametrize(
    ("second", "setting"),
    [("@s", {}), ("b", {"placement": {"a": "mobile", "b": "mobile"}}), ("b", {"strategy": "mobile-only"})],
)
def test_a_link_that_the_planner_would_not_use_is_not_probed_again(second, setting):
    app = ModelApp({"a": ["frame"], "b": ["a", second]}, lambda task, n: 0.1 if task == "b" else 0.0001)
    world = World(app, frames=140, period_s=1.0, deadline_s=1.0, **setting)
    for server in world.servers:
        world.nodes[server].deaths = 1
    world.clock.after(5, setattr, world.nodes["fog"], "deaths", 0)
    assert world.run()[-1].plan.placement["b"] == "mobile"
    assert len(world.events("link-probed")) == (2 if second == "@s" else 0)


def test_a_try_that_was_given_up_cannot_reach_a_state_once_a_later_frame_is_the_oldest():
    states = States()

    def call(task, frame):
        state = states.of("s", 1, task, frame)
        return state.call(task, frame, True, lambda own: own.update(n=own.get("n", 0) + 1) or own["n"])

    assert [call("first", 4), call("second", 4), call("first", 5)] == [1, 2, 3]
    assert [call("second", 4), call("second", 5)] == [1, 4]
