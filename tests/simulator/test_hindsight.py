"""Both yardsticks against brute force."""

import itertools
import random
from dataclasses import replace

import pytest
from simulator.small import (
    DATAFLOW_KINDS,
    KINDS,
    Scripted,
    case,
    every_route,
    options_of,
    scene_of,
    steady,
    with_knob,
)

from ecomobifog.policy import Route
from ecomobifog.simulator.hindsight import hindsight
from ecomobifog.simulator.hindsight.fixed import play_route
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import FrameCosts, TaskCost

SLOW = pytest.mark.slow
CASES = [(kind, 0) if kind in ("skips", "sleeping") else pytest.param(kind, 0, marks=SLOW) for kind in KINDS]
CASES += [pytest.param(kind, seed, marks=SLOW) for kind in KINDS for seed in (1, 2)]


def yardsticks(scene, options):
    return hindsight(Simulation(scene, options, Scripted(Route({}))).play())


def least_j(runs, on_time_share):
    return min(run.energy_j for run in runs if run.on_time_share >= on_time_share - 1e-9)


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_the_fixed_route_is_as_good_as_any_that_is_played(kind, seed):
    scene, options = case(kind, seed, frames=30)
    routes = every_route(scene, (1 / 2, 1 / 4, 1 / 8) if kind == "convex" else ())
    runs, best = [play_route(scene, options, route) for route in routes], yardsticks(scene, options)
    share = min(options.stream.on_time, max(run.on_time_share for run in runs))
    assert best.fixed.on_time_share >= share - 1e-9
    assert best.fixed.energy_j <= 1.002 * least_j(runs, share)
    assert best.per_frame.energy_j <= least_j(runs, share)


@SLOW
@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_is_below_every_sequence_of_routes(kind):
    scene, options = case(kind, 0, frames=2)
    routes = list(every_route(scene, (1 / 4,) if kind == "convex" else ()))
    sequences = itertools.product(routes, repeat=2)
    runs = [Simulation(scene, options, Scripted(*sequence)).play().yardstick() for sequence in sequences]
    best = yardsticks(scene, options)
    assert best.per_frame.energy_j <= least_j(runs, min(options.stream.on_time, best.fixed.on_time_share))


@SLOW
@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_is_below_every_policy_that_keeps_the_promise(kind):
    scene, options = case(kind, 3, frames=100)
    routes, rng, best = list(every_route(scene)), random.Random(0), yardsticks(scene, options)
    simulations = [Simulation(scene, options, Scripted(*rng.sample(routes, 2))) for _ in range(10)]
    for strategy in ("exact", "stock", "manual-cloud", "mobile-only"):
        simulations.append(
            Simulation(scene, replace(options, stream=replace(options.stream, strategy=strategy)))
        )
    runs = [best.fixed, *(simulation.play().yardstick() for simulation in simulations)]
    assert best.per_frame.energy_j <= least_j(runs, min(options.stream.on_time, best.fixed.on_time_share))


def test_the_bound_allows_for_a_server_that_is_paid_only_since_the_last_frame_ended():
    def costs(number):
        work = 0.1 if number % 2 else 0.018
        return FrameCosts(1000 if number % 2 else 3_000_000, {"a": TaskCost(work, 0, 100)})

    scene, options = scene_of(costs, {"a": ("frame",)}, ("mobile", "fog")), options_of(200, deadline_s=0.35)
    policy = Scripted(Route({}, {"mobile": 0.9e9}), Route({"a": "fog"}, {"fog": 1.2e9}))
    run = Simulation(scene, options, policy).play().yardstick()
    assert run.on_time_share == 1
    assert 0.7 * run.energy_j < yardsticks(scene, options).per_frame.energy_j <= run.energy_j


@pytest.mark.parametrize("period_s", [0.5, None])
def test_the_bound_is_close_where_frames_are_alike(period_s):
    best = yardsticks(scene_of(steady, period_s=period_s), options_of(200, deadline_s=0.45, on_time=1))
    assert 0.9 * best.fixed.energy_j < best.per_frame.energy_j <= best.fixed.energy_j


def test_where_no_route_keeps_the_promise_the_most_punctual_is_given():
    scene = scene_of(lambda number: steady(work=1.0 if number % 10 == 5 else 0.02), period_s=None)
    best = yardsticks(scene, options_of(30, deadline_s=0.3))
    assert best.fixed.on_time_share == best.per_frame.on_time_share == pytest.approx(0.9)


def test_a_pinned_task_stays_on_its_node():
    best = yardsticks(scene_of(steady, b={"on": "cloud"}), options_of(10))
    assert "on cloud" in best.fixed.route


@SLOW
@pytest.mark.parametrize("kind", DATAFLOW_KINDS)
def test_under_dataflow_the_fixed_route_is_close_to_the_best_that_is_played_and_there_is_no_bound(kind):
    scene, options = case(kind, 0, frames=30)
    runs = [play_route(scene, options, route) for route in every_route(scene, workers=(1, 2, 4))]
    share, best = (
        min(options.stream.on_time, max(run.on_time_share for run in runs)),
        yardsticks(scene, options),
    )
    assert best.fixed.on_time_share >= share - 1e-9
    assert best.fixed.energy_j <= 1.01 * least_j(runs, share)
    assert best.per_frame is None


@pytest.mark.parametrize(("floor", "raises", "side"), [(0.8, None, 160), (0.85, None, 320), (0.8, 2, 320)])
def test_the_fixed_route_has_the_cheapest_setting_that_keeps_the_floor_and_never_raises(floor, raises, side):
    best = yardsticks(with_knob(scene_of(steady), raises), options_of(10, quality=floor))
    assert (best.fixed.route.split(", ")[-1], best.per_frame) == (f"side={side}", None)
