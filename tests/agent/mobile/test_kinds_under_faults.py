"""Where skips, states and kinds of frame meet faults and limits, in the simulator."""

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.agent.mobile.profiling.estimates import Cost
from ecomobifog.agent.mobile.profiling.history import history_of, resume
from ecomobifog.agent.mobile.profiling.kinds import MOST_KINDS
from ecomobifog.agent.mobile.profiling.learning import Learner, SampleCosts, seen_in
from ecomobifog.agent.mobile.profiling.workloads import NodeEstimate, Workloads
from ecomobifog.results.trace import TaskRun


def test_a_state_that_is_lost_while_its_first_frame_is_in_flight_is_recorded():
    app = ModelApp(
        {"a": ["frame", "@s"], "b": ["a"], "c": ["b"]}, lambda task, n: 0.2 if task == "b" else 0.001
    )
    world = World(app, frames=8, scheduling="pts", placement={"a": "fog", "b": "cloud", "c": "fog"})
    world.clock.run_until(lambda: world.nodes["fog"].messages_heard == 2)
    world.clock.after(0.1, setattr, world.nodes["fog"], "next_trouble", "crashed")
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


def test_a_change_of_speed_between_two_steps_of_a_frame_does_not_change_their_work():
    runs = [
        TaskRun("fog", "a", 0, 0.3, 0.3, 0.3, 10, 1e9, 1.0),
        TaskRun("fog", "b", 1, 0.1, 0.1, 0.1, 10, 3e9, 1.0),
    ]
    assert [seen.cost.cycles for seen in seen_in(runs).values()] == pytest.approx([3e8, 3e8])


@pytest.mark.parametrize(("slows", "kinds"), [("node", 1), ("work", 2)])
def test_a_slow_node_is_told_from_a_heavy_frame_where_the_task_has_a_state(slows, kinds):
    app = ModelApp({"a": ["frame", "@s"]}, lambda task, n: 0.15 if slows == "work" and 10 <= n < 20 else 0.05)
    world = World(app, frames=30, period_s=0.5, deadline_s=0.45)
    for frames, factor in (10, 3), (20, 1 / 3):
        world.clock.run_until(lambda frames=frames: len(world.outcomes) == frames)
        world.slow_down("fog", factor if slows == "node" else 1)
    assert {outcome.plan.placement["a"] for outcome in world.run()} == {"fog"}
    assert len(world.shell.core.view.profile.kinds.planned()) == kinds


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
    world.nodes["fog"].next_trouble = "unable"
    assert max(outcome.tries for outcome in world.run()) == 2


@pytest.mark.parametrize("gate", [["frame"], ["frame", "@s"]])
def test_a_worker_is_killed_for_only_the_first_frame_of_a_burst_of_waiting(gate):
    app = ModelApp(
        {"gate": gate, "label": ["gate"]}, lambda task, n: 1.0 if task == "label" and 5 <= n < 9 else 0.002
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
    assert len(world.events("link-probed")) == 2


def test_a_frame_in_which_one_task_grows_as_another_shrinks_is_a_kind_of_its_own():
    def costs(a_s, b_s):
        return {"a": Cost(a_s * 1e9, 0), "b": Cost(b_s * 1e9, 0)}

    learner, sample = Learner(work := Workloads(), 0.05), {"frame": b"odd"}
    for node in ("fog", "cloud"):
        measured = SampleCosts(sample | {"frame": b"usual"}, costs(0.1, 0.2), frozenset("ab"), {})
        learner.take_profile(node, NodeEstimate(frozenset("ab"), 1e9), [measured], 0.05)
    runs = [TaskRun("fog", task, 0, s, s, s, 10, 1e9, 1.0) for task, s in (("a", 0.26), ("b", 0.05))]
    kind = learner.sort_frame(runs, {}, {}, 0.05, sample)
    assert not kind.confirmed
    learner.take_replay(kind, "cloud", [SampleCosts(sample, costs(0.24, 0.05), frozenset("ab"), {})], 1e9)
    assert kind.confirmed
    assert kind in work.kinds


def twelve_kinds():
    """The last is rare and the heaviest, and the one before it is rare and has the largest value."""
    work = Workloads()
    work.nodes["fog"] = NodeEstimate(frozenset("a"), 1e9)
    for n in range(MOST_KINDS):
        kind = work.kinds.add("a", {"a": 1e6 if n == MOST_KINDS - 2 else 100})
        kind.costs, kind.weight = {"fog": {"a": Cost(1e6 * (n + 1), 0)}}, 100.0 - n
    return work


def heavy_frame(work):
    kinds = work.kinds.planned()
    return work.heavy_cost("fog", "a", kinds).cycles, work.heavy_bits("a", kinds)


def test_the_heavy_frame_outlasts_a_new_kind_and_the_end_of_the_run():
    work, resumed = twelve_kinds(), Workloads()
    resume(resumed, history_of(work), {"a": None})
    resumed.nodes = work.nodes
    work.kinds.make_room(work.extremes())
    assert heavy_frame(work) == heavy_frame(resumed) == (12e6, 1e6)


@pytest.mark.parametrize(
    ("tasks", "cost", "bits", "stays"),
    [
        ("a", Cost(1e6, 0.5), 100, False),
        ("a", Cost(1e8, 0), 100, True),
        ("a", Cost(1e6, 0.5), 1e6, True),
        ("ab", Cost(1e6, 0.5), 100, True),
    ],
)
def test_a_rare_kind_is_forgotten_only_if_it_may_have_been_a_stall(tasks, cost, bits, stays):
    work = Workloads()
    usual, rare = work.kinds.add("a", {"a": 100}), work.kinds.add(tasks, {"a": bits})
    usual.costs, rare.costs = {"fog": {"a": Cost(1e6, 0)}}, {"fog": {"a": cost}}
    for kind in (rare, *[usual] * 900):
        work.kinds.count(kind)
    assert len(history_of(work).kinds) == 2
    for _ in range(5000):
        work.kinds.count(usual)
    assert len(history_of(work).kinds) == 1 + stays


def test_work_that_only_a_broken_node_has_done_is_not_free_on_the_next():
    work = twelve_kinds()
    work.forget_node("fog")
    work.nodes["other fog"] = NodeEstimate(frozenset("a"), 1e9)
    work.fill_in()
    assert work.heavy_cost("other fog", "a", work.kinds.planned()).cycles == 12e6
