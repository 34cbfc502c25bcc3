"""The planner's choice of cores, workers and turns, in the simulator."""

import random
from dataclasses import replace

import cores
import pytest
from scenarios import chain

from ecomobifog.policy.planner import Planner
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import FrameCosts, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec


def play(tasks, deadline_s, fps, cores_by_node, frames=120, scheduling="dataflow", scaling=None, states=()):
    """`tasks` are by name: their inputs, and their work and wait for each frame, or None for a skip."""
    scene, options = chain(random.Random(0), 1, iter(()), deadline_s, 1 / fps, nodes=tuple(cores_by_node))
    specs = {name: TaskSpec(inputs, None, 1, states=states) for name, (inputs, _) in tasks.items()}
    ends = tuple(name for name in specs if not any(name in spec.inputs for spec in specs.values()))
    graph = Graph("app", "", "frame", None, True, specs, {"show": ends}, ("skip",))

    def costs(number):
        own = {name: cost(number) for name, (_, cost) in tasks.items()}
        return FrameCosts(
            4000, {name: TaskCost(*(its or (0.001, 0)), 200 * bool(its)) for name, its in own.items()}
        )

    nodes = {
        name: replace(node, offer=replace(node.offer, cores=cores_by_node[name]), scaling=scaling)
        for name, node in scene.nodes.items()
    }
    options = replace(options, frames=frames, stream=replace(options.stream, scheduling=scheduling))
    planner = Planner()
    run = Simulation(replace(scene, workload=Workload(graph, costs), nodes=nodes), options, planner).play()
    assert not run.warnings
    return run, planner._rule


def steady(work, wait_s=0.0):
    return lambda number: (work, wait_s)


@pytest.mark.parametrize(("scaling", "wide"), [("well", True), ("badly", False)])
def test_more_cores_at_a_low_clock_are_chosen_only_for_a_task_that_scales(scaling, wide):
    device = cores.built_in()[f"Pi 5, scaling {scaling}"]
    slow_and_wide_s = device[1.5e9, 4].time_s
    over_the_best, on_time = cores.measure(device, "sts", 0.0, 1, 1.25 * slow_and_wide_s)
    assert over_the_best < 1.03
    assert on_time >= 0.98
    cheapest = min(
        (state for state, its in device.items() if its.time_s < 1.15 * slow_and_wide_s),
        key=lambda state: cores.energy_j(device, device[state], 1.25 * slow_and_wide_s),
    )
    assert (cheapest[1] > 2) == wide


def test_a_task_behind_a_gate_has_its_scaling_measured_once_it_has_run():
    def scaling(task, threads, speed_hz):
        """A second thread only spins."""
        return 1.8e9 / speed_hz, threads if task == "heavy" else 1

    tasks = {
        "gate": (("frame",), lambda n: (0.001, 0) if n > 10 else None),
        "heavy": (("gate",), steady(0.02)),
    }
    _, rule = play(tasks, 0.5, 2, {"mobile": 2}, scheduling="sts", scaling=scaling)
    assert [route.cores for route in rule.routes] == [{"mobile": 1}]


def test_a_camera_that_one_worker_cannot_follow_gets_two():
    tasks = {"find": (("frame",), steady(0.06))}
    run, rule = play(tasks, 0.3, 15, {"mobile": 1, "fog": 2})
    assert run.yardstick().on_time_share >= 0.97
    assert [route.workers for route in rule.routes] == [{"fog": 2}]
    assert not rule.routes[0].forecast.optimal
    assert play(tasks, 0.3, 15, {"mobile": 1, "fog": 2}, scheduling="sts")[0].yardstick().on_time_share < 0.9


def test_two_branches_run_at_once_to_meet_a_deadline_that_their_sum_misses():
    tasks = dict.fromkeys(("left", "right"), (("frame",), steady(0.08)))
    assert play(tasks, 0.19, 4, {"mobile": 1, "fog": 2})[0].yardstick().on_time_share >= 0.97


def test_a_task_that_waits_gets_more_workers_than_there_are_cores():
    run, rule = play({"ask": (("frame",), steady(0.001, 0.2))}, 0.3, 15, {"mobile": 1})
    assert run.yardstick().on_time_share >= 0.97
    assert 4 <= rule.routes[0].workers["mobile"] <= 5


def test_servers_take_turns_where_neither_keeps_up_alone():
    run, rule = play(
        {"find": (("frame",), steady(0.09))}, 0.4, 15, dict.fromkeys(("mobile", "fog", "cloud"), 1)
    )
    assert run.yardstick().on_time_share >= 0.97
    assert {route.placement["find"] for route in rule.routes} == {"fog", "cloud"}


def test_a_state_takes_no_turns():
    nodes = dict.fromkeys(("mobile", "fog", "cloud"), 2)
    _, rule = play({"track": (("frame",), steady(0.09))}, 0.4, 15, nodes, states=("tracks",))
    assert len(rule.routes) == 1
    assert "no plan keeps up" in rule.routes[0].forecast.note


def test_where_nothing_keeps_up_the_fewest_frames_are_dropped_and_the_plan_says_so():
    run, rule = play({"find": (("frame",), steady(0.16))}, 0.5, 15, {"mobile": 1, "fog": 2}, frames=240)
    # Two workers of 200 ms finish 10 frames of the 15 in each second.
    assert run.yardstick().on_time_share > 0.95 * 10 / 15
    assert "no plan keeps up" in rule.routes[0].forecast.note


def test_threads_that_a_task_starts_itself_are_priced_whatever_its_route_allows():
    def scaling(task, threads, speed_hz):
        return 0.5 * 1.8e9 / speed_hz, 2

    run, rule = play({"own": (("frame",), steady(0.1))}, 0.5, 2, {"mobile": 2}, 30, "sts", scaling)
    assert rule.routes[0].forecast.energy_j == pytest.approx(run.yardstick().energy_j, rel=0.1)
