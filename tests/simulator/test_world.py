"""Each thing that the world models shows in a run."""

import gc
import statistics
from dataclasses import replace

import pytest
from simulator.small import Scripted, options_of, scene_of, steady

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.policy import Route
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import FrameCosts, TaskCost

ON_FOG, ON_CLOUD = (Route(dict.fromkeys("ab", node)) for node in ("fog", "cloud"))


def times_s(scene, policy, frames=8):
    Simulation(scene, options_of(frames, deadline_s=5), policy).play()
    return [result.time_s for result in policy.results]


def test_a_stalled_cpu_slows_only_the_frames_that_meet_it():
    scene = scene_of(steady)
    scene.nodes["fog"].stretch = lambda frame: 3.0 if frame in (3, 4) else 1.0
    took_s = times_s(scene, Scripted(ON_FOG))
    stall_s = 2 * (2 * 0.02 * 1.3)
    assert [its - took_s[1] for its in took_s[2:6]] == pytest.approx([0, stall_s, stall_s, 0], abs=1e-3)


def test_a_first_call_is_slower_on_each_node():
    scene, policy = scene_of(steady), Scripted(ON_FOG, ON_CLOUD)
    scene.workload.first_call, policy.profiles = {"b": 0.1}, False
    Simulation(scene, options_of(4), policy).play()
    fog, cloud, fog_again, cloud_again = (result.task_times_s["b"] for result in policy.results)
    assert (fog - fog_again, cloud - cloud_again) == pytest.approx((0.13, 0.1))


def test_a_sleeping_radio_delays_its_frame_and_costs_its_tail():
    (awake, asleep) = runs = [Scripted(ON_CLOUD), Scripted(ON_CLOUD)]
    for policy, period_s in zip(runs, (5, 60), strict=True):
        scene = scene_of(steady, nodes=("mobile", "cloud"), period_s=period_s)
        simulation = Simulation(scene, options_of(4, deadline_s=5), policy).play()
    lte, [radio] = scene.links["mobile", "cloud"].power, simulation.finish().radios
    assert asleep.results[-1].time_s - awake.results[-1].time_s == pytest.approx(lte.wake_s, abs=1e-3)
    assert radio.wake_ups >= 3
    assert radio.awake_s >= 3 * lte.tail_s


def test_tcp_starts_slowly_after_a_pause():
    scene = scene_of(lambda number: steady(size_bytes=100_000), period_s=3)
    cold = replace(scene, links={hop: replace(link, restarts=True) for hop, link in scene.links.items()})
    # The first window, 14,480 bytes, takes 11.6 ms of a round trip of 40 ms, and the second 23.2 ms.
    stalls_s = times_s(cold, Scripted(ON_CLOUD))[-1] - times_s(scene, Scripted(ON_CLOUD))[-1]
    assert stalls_s == pytest.approx(0.0284 + 0.0168, abs=1e-3)


@pytest.mark.parametrize("up", [True, False])
def test_a_radio_is_awake_for_the_whole_of_a_long_message(up):
    sizes = (12_000_000, 100) if up else (100, 12_000_000)
    costs = FrameCosts(sizes[0], {"a": TaskCost(0.001, 0, sizes[1])})
    scene = scene_of(lambda number: costs, {"a": ("frame",)}, ("mobile", "fog"), period_s=None)
    summary = Simulation(scene, options_of(3, deadline_s=10, strategy="manual")).play().finish()
    assert summary.radios[0].awake_s == pytest.approx(3 * 8 * 12e6 / 30e6, rel=0.05)


def test_probes_err_around_the_truth_and_cost_energy():
    summaries = [
        Simulation(scene_of(steady), options_of(1, seed=seed), Scripted(Route({}))).play().finish()
        for seed in range(10)
    ]
    rates_bps = [summary.replay.links[0].rate_bps for summary in summaries]
    assert statistics.median(rates_bps) == pytest.approx(30e6, rel=0.15)
    assert max(rates_bps) > 1.05 * min(rates_bps)
    assert "other traffic with fog" in [part.part for part in summaries[0].start.energy_parts]


def test_profiling_delays_the_frames_that_need_the_same_worker():
    class Curious(Scripted):
        def route(self, frame, testbed):
            if frame.number == 4:
                testbed.measure("fog")
            return super().route(frame, testbed)

    scene = scene_of(steady, period_s=None)
    assert max(times_s(scene, Curious(ON_FOG))[4:]) > max(times_s(scene, Scripted(ON_FOG))[4:]) + 0.02


@pytest.mark.slow
def test_memory_does_not_grow_with_the_frames(tmp_path):
    """It counts what all objects refer to, since a tally's bounded arrays of numbers are still filling."""
    simulation = Simulation(scene_of(steady), replace(options_of(9500), out=tmp_path))
    world, held = simulation.world, []
    for frames in (3000, 9000):
        world.clock.run_until(lambda frames=frames: world.shell.frames_given >= frames)
        gc.collect()
        held.append(len(gc.get_referents(*gc.get_objects())))
    assert simulation.play().finish().frames_done == 9500
    assert held[1] - held[0] < 3000  # half a reference a frame; the profile's sample swings by 1,000


@pytest.mark.parametrize("scheduling", ["sts", "pts", "dataflow"])
def test_the_planner_plans_an_app_with_no_tasks(scheduling):
    scene = scene_of(lambda number: FrameCosts(100, {}), inputs={})
    scene.workload.graph = replace(scene.workload.graph, sinks={"show": ("frame",)})
    summary = Simulation(scene, options_of(4, scheduling=scheduling)).play().finish()
    assert (summary.frames_done, summary.policy_errors) == (4, {})


def test_a_run_waits_for_a_pinned_task_s_node_and_says_so_once(tmp_path):
    options = replace(options_of(4), out=tmp_path)
    simulation = Simulation(scene_of(steady, b={"on": "fog"}), options)
    world = simulation.world
    world._impose(Condition(0, "fog", "off", None))
    world.clock.after(60, world._impose, Condition(0, "fog", "on", None))
    assert simulation.play().finish().frames_done == 4
    assert (tmp_path / "events.jsonl").read_text().count("waiting for fog, to which task b is pinned") == 1
