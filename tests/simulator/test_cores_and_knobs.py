"""Threads, workers, settings and second sources show in a run, and survive its recording."""

import json
from dataclasses import replace

import pytest
from simulator.small import FORK, Scripted, options_of, scene_of, steady, with_cores, with_knob

from ecomobifog.cli import main
from ecomobifog.policy import Route
from ecomobifog.policy.view import Compare
from ecomobifog.simulator.clock import Clock
from ecomobifog.simulator.cores import Cores, Phase
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.recording import Recording
from ecomobifog.simulator.scene import FrameCosts, TaskCost

ON_FOG = dict.fromkeys("ab", "fog")


def played(scene, policy, frames=6, out=None, **stream):
    return Simulation(scene, replace(options_of(frames, **stream), out=out), policy).play()


def last_result(scene, route, **stream):
    played(scene, policy := Scripted(route), **stream)
    return policy.results[-1]


class Comparing(Scripted):
    """Asks for these settings after each third frame."""

    def __init__(self, route, *settings):
        super().__init__(route)
        self.settings = settings

    def route(self, frame, testbed):
        if frame.number % 3 == 1:
            testbed.requests.append(Compare(self.routes[0], self.settings))
        return super().route(frame, testbed)


def test_threads_share_the_cores_a_wait_needs_none_and_a_job_aside_gets_what_is_left():
    clock, ended_s = Clock(), {}
    cores, start_s = Cores(clock, 2), clock.now_s
    jobs = {"wide": [Phase(1, 2)], "waiting": [Phase(0.5, 0), Phase(1, 1)], "aside": [Phase(1, 2)]}
    for name, phases in jobs.items():
        cores.run(phases, name == "aside", lambda _, name=name: ended_s.update({name: clock.now_s - start_s}))
    clock.run_until(lambda: len(ended_s) == 3)
    assert ended_s == pytest.approx({"wide": 1.25, "waiting": 1.75, "aside": 2.5})


def test_more_threads_shorten_a_task_and_the_records_have_their_cpu_time(tmp_path):
    policy = Scripted(*(Route(ON_FOG, cores={"fog": count}) for count in (1, 4)))
    played(with_cores(scene_of(steady), fog=4), policy, frames=2, out=tmp_path).finish()
    rows = [row for row in Recording(tmp_path).run.rows("tasks") if row["task"] == "a"]
    times_s = [float(row[column]) for row in rows for column in ("busy_s", "cpu_s")]
    assert times_s == pytest.approx([0.026, 0.026, 0.4 * 0.026, 0.026])


@pytest.mark.parametrize(
    ("cores", "workers", "waits", "took_s"),
    [(2, 2, False, 0.13), (2, 1, False, 0.26), (1, 2, False, 0.26), (1, 2, True, 0.13)],
)
def test_branches_overlap_as_far_as_there_are_workers_and_cores(cores, workers, waits, took_s):
    cost = TaskCost(0, 0.13, 100) if waits else TaskCost(0.1, 0, 100)
    scene = scene_of(lambda number: FrameCosts(100, {"a": cost, "b": cost}), FORK)
    scene.nodes["fog"].offer = replace(scene.nodes["fog"].offer, cores=cores)
    result = last_result(scene, Route(ON_FOG, workers={"fog": workers}), scheduling="dataflow")
    assert result.time_s == pytest.approx(took_s + 0.005, abs=0.002)


def test_each_worker_has_its_own_first_call():
    scene = scene_of(lambda n: FrameCosts(100, {"a": TaskCost(0.1, 0, 100)}), {"a": ("frame",)}, period_s=0.1)
    scene.workload.first_call, policy = {"a": 0.01}, Scripted(Route({"a": "fog"}, cores={"fog": 1}))
    played(with_cores(scene, fog=2), policy, scheduling="dataflow")
    times_s = [result.task_times_s["a"] for result in policy.results]
    assert times_s == pytest.approx([0.13, 0.143, 0.13, 0.13, 0.13, 0.13])  # The profile warmed the first.


def test_a_setting_changes_the_work_and_the_true_quality():
    policy = Scripted(*(Route(ON_FOG, knobs={"side": side}) for side in (640, 160)))
    simulation = played(with_knob(scene_of(steady)), policy)
    assert [result.task_times_s["a"] for result in policy.results[:2]] == pytest.approx([0.026, 0.0065])
    assert simulation.quality == pytest.approx(0.9)


def test_a_comparison_finds_agreements_and_failures_costs_energy_and_delays_no_task(tmp_path):
    policy = Comparing(Route(ON_FOG), (1,), (3,))
    simulation = played(
        with_knob(scene_of(steady, period_s=0.1), raises=3), policy, 12, tmp_path, quality=0.5
    )
    summary, first = simulation.finish(), next(Recording(tmp_path).run.comparisons())
    assert [(other.setting, other.quality) for other in first.others] == [((1,), 0.9), ((3,), None)]
    assert [result.task_times_s["a"] for result in policy.results] == pytest.approx([0.026] * 12)
    paying = {part.node for part in summary.energy_parts if part.part == "comparisons"}
    assert paying == {"mobile", "fog"}


@pytest.mark.parametrize("quotas", [False, True])
@pytest.mark.parametrize("scheduling", ["sts", "dataflow"])
def test_a_recording_on_some_cores_predicts_its_world_on_others(tmp_path, scheduling, quotas):
    scene = with_cores(scene_of(lambda n: steady(work=0.1), FORK, quotas=quotas), fog=4, mobile=2)
    recorded = Route(ON_FOG, cores={"fog": 2}, workers={"fog": 2})
    played(scene, Scripted(recorded), out=tmp_path, scheduling=scheduling).finish()
    slow_hz = scene.nodes["fog"].offer.steps_hz[0]
    for route in Route(ON_FOG, cores={"fog": 1}), Route(ON_FOG, {"fog": slow_hz}), Route({}):
        true, replayed = (last_result(its, route) for its in (scene, Recording(tmp_path).scene()))
        assert (replayed.time_s, replayed.energy_j) == pytest.approx((true.time_s, true.energy_j), rel=0.05)


def test_threads_that_the_profile_never_met_keep_their_cpu_time(tmp_path):
    skipped = FrameCosts(2000, {"a": TaskCost(0.001, 0, 0)})
    scene = with_cores(scene_of(lambda n: steady(work=0.1) if n > 3 else skipped), fog=4)
    played(scene, Scripted(Route(ON_FOG)), frames=8, out=tmp_path).finish()
    one = last_result(Recording(tmp_path).scene(), Route(ON_FOG, cores={"fog": 1}))
    assert one.task_times_s["b"] == pytest.approx(0.13, rel=0.02)


def test_a_stalled_second_source_skips_its_takers_in_the_run_and_in_its_replay(tmp_path):
    def costs(number):
        heard = {"sound": TaskCost(0, 0, 500), "b": TaskCost(0.01, 0, 10)}
        return FrameCosts(
            900, {"a": TaskCost(0.01, 0, 10)} | ({"sound": TaskCost(0, 0, 0)} if number == 3 else heard)
        )

    sound = {"on": "mobile", "optional": ("frame",), "latest_s": 0.5}
    scene = scene_of(costs, {"sound": ("frame",), "a": ("frame",), "b": ("sound",)}, sound=sound)
    played(scene, first := Scripted(Route(ON_FOG)), out=tmp_path).finish()
    played(replay := Recording(tmp_path).scene(), again := Scripted(Route(ON_FOG)), scheduling="dataflow")
    assert replay.workload.graph.second_sources == ["sound"]
    for policy in first, again:
        assert [result.number for result in policy.results if "b" not in result.task_times_s] == [3]


@pytest.fixture(scope="module")
def with_settings(tmp_path_factory):
    """Its frames ran at 320, it compared 320 and 160, and it never tried 80."""
    folder, policy = (
        tmp_path_factory.mktemp("knobs"),
        Comparing(Route(ON_FOG, knobs={"side": 320}), (1,), (2,)),
    )
    played(with_knob(scene_of(steady)), policy, frames=9, out=folder, quality=0.7).finish()
    return folder


def test_a_recording_has_the_costs_and_agreement_of_each_setting_that_it_compared(with_settings):
    scene = Recording(with_settings).scene()
    for side, time_s, quality in (640, 0.026, 1), (320, 0.013, 0.9), (160, 0.0065, 0.8):
        simulation = played(scene, policy := Scripted(Route(ON_FOG)), knobs={"side": str(side)})
        assert (policy.results[-1].task_times_s["a"], simulation.quality) == pytest.approx((time_s, quality))


def test_a_setting_that_was_never_recorded_is_refused_or_left_out(with_settings, capsys):
    assert main(["simulate", str(with_settings), "--knob=side=80"]) != 0
    assert "never recorded side=80" in " ".join(capsys.readouterr().err.split())
    assert main(["simulate", str(with_settings), "--quality=0.5", "--hindsight", "--json"]) == 0
    said = capsys.readouterr()
    summary = json.loads(said.out)
    assert "1 of 4 settings were never recorded" in said.err
    assert (summary["hindsight"]["fixed"]["route"].split(", ")[-1], summary["ruled_out"]) == ("side=160", {})


def test_the_summary_says_where_no_bound_is_known(recorded, capsys):
    assert main(["simulate", str(recorded), "--scheduling=dataflow", "--strategy=stock", "--hindsight"]) == 0
    assert "none is known under dataflow" in " ".join(capsys.readouterr().out.split())
