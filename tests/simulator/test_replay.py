"""`ecomobifog simulate`, and what it makes of a recording."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from simulator.small import Scripted, options_of, scene_of, steady

from ecomobifog.cli import main
from ecomobifog.policy import Route
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.recording import Recording
from ecomobifog.simulator.scene import FrameCosts, TaskCost

ROOT = Path(__file__).parents[2]


def simulate(capsys, *words):
    assert main(["simulate", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_a_seed_repeats_every_file(recorded, tmp_path):
    def files(name, seed):
        words = [
            "simulate",
            recorded,
            "--frames=40",
            "--hindsight",
            f"--seed={seed}",
            "--out",
            tmp_path / name,
        ]
        environment = os.environ | {"PYTHONHASHSEED": name}
        subprocess.run([sys.executable, "-m", "ecomobifog", *words], env=environment, check=True)
        texts = {path.name: path.read_text(encoding="utf-8") for path in (tmp_path / name).iterdir()}
        return texts | {"run.json": re.sub(r'"started_unix_s": [\d.]+', "", texts["run.json"])}

    first = files("1", seed=7)
    assert first == files("2", seed=7)
    assert first["events.jsonl"] != files("3", seed=8)["events.jsonl"]


def test_report_reads_the_folder_and_calls_it_simulated(recorded, tmp_path, capsys):
    summary = simulate(capsys, recorded, "--frames=50", "--out", tmp_path)
    assert (summary["frames_done"], summary["energy_source"]) == (50, "simulated")
    assert main(["report", str(tmp_path)]) == 0
    assert "simulated" in capsys.readouterr().out


def test_a_run_that_never_profiled_a_node_is_refused_with_the_way_to_record_one(recorded, tmp_path, capsys):
    simulate(capsys, recorded, "--strategy=manual", "--out", tmp_path)
    assert main(["simulate", str(tmp_path)]) != 0
    assert re.search(r"no costs for mobile.*--strategy exact", " ".join(capsys.readouterr().err.split()))


def test_a_call_whose_record_was_stranded_is_taken_to_be_like_the_last(recorded, tmp_path):
    folder = shutil.copytree(recorded, tmp_path / "run")
    rows = (folder / "tasks.csv").read_text(encoding="utf-8").splitlines(keepends=True)
    kept = [row for row in rows if not re.match(r"7,\d+,a,", row)]
    (folder / "tasks.csv").write_text("".join(kept), encoding="utf-8")
    costs = Recording(folder).scene().workload.costs
    assert (len(rows) - len(kept), costs(7).tasks["a"]) == (1, costs(6).tasks["a"])


def test_an_earlier_releases_run_is_refused_likewise(capsys):
    assert main(["simulate", str(ROOT / "tests/compatibility/stored-76fd7f3/run")]) != 0
    assert re.search(r"before version 0.2.0.*--strategy exact", " ".join(capsys.readouterr().err.split()))


def test_a_decision_takes_time_only_if_that_is_asked_for(recorded, capsys):
    free = simulate(capsys, recorded, "--strategy=stock")
    timed = simulate(capsys, recorded, "--strategy=stock", "--decision-time=10ms")
    assert timed["median_time_s"] - free["median_time_s"] == pytest.approx(0.01, abs=1e-4)


@pytest.mark.parametrize("quotas", [False, True])
@pytest.mark.parametrize("strategy", ["stock", "manual", "manual-cloud"])
def test_a_recording_predicts_its_own_world_under_another_strategy(tmp_path, strategy, quotas):
    scene = scene_of(lambda number: steady(work=0.01 * (1 + number % 3), size_bytes=2000), quotas=quotas)
    Simulation(scene, replace(options_of(20), out=tmp_path)).play().finish()
    true, replayed = (
        Simulation(its, options_of(20, strategy=strategy)).play().yardstick()
        for its in (scene, Recording(tmp_path).scene())
    )
    assert replayed.energy_j == pytest.approx(true.energy_j, rel=0.02)


def test_the_wait_for_a_source_that_is_not_live_is_replayed_and_costs_idle_power(tmp_path):
    scene, options = replace(scene_of(steady, period_s=None), read_s=0.1), options_of(11, strategy="stock")
    Simulation(scene, replace(options_of(5), out=tmp_path)).play().finish()
    slow, prompt = (
        Simulation(its, options).play().yardstick()
        for its in (Recording(tmp_path).scene(), replace(scene, read_s=0))
    )
    assert slow.energy_j - prompt.energy_j == pytest.approx(1.5 * 0.1 * 10 / 11, rel=0.02)


def test_a_first_call_in_the_stream_is_replayed_once_on_each_node_and_not_with_its_frame(tmp_path):
    scene = scene_of(lambda n: steady() if n % 5 == 4 else FrameCosts(2000, {"a": TaskCost(0.02, 0, 0)}))
    scene.workload.first_call = {"b": 0.2}
    fog, cloud = (Route(dict.fromkeys("ab", node)) for node in ("fog", "cloud"))
    Simulation(scene, replace(options_of(15), out=tmp_path), Scripted(fog)).play().finish()
    policy = Scripted(*[fog] * 20, *[cloud] * 10)
    Simulation(Recording(tmp_path).scene(), options_of(30), policy).play()
    times_s = [result.task_times_s["b"] for result in policy.results[4::5]]
    assert times_s == pytest.approx([0.286, 0.026, 0.026, 0.026, 0.22, 0.02], rel=0.05)


def test_a_first_call_that_is_no_longer_than_later_ones_stays_with_its_frame(tmp_path):
    works, skipped = {4: 0.04, 5: 0.01, 6: 0.01, 7: 0.05}, FrameCosts(2000, {"a": TaskCost(0.02, 0, 0)})
    scene = scene_of(lambda number: steady(work=works[number]) if number in works else skipped)
    Simulation(scene, replace(options_of(8), out=tmp_path), Scripted(Route({}))).play().finish()
    workload = Recording(tmp_path).scene().workload
    assert not workload.first_call
    assert workload.cost("b", 4).work == pytest.approx(4 * workload.cost("b", 5).work)


def test_the_threshold_example_offloads_the_large_frames(recorded, tmp_path, capsys):
    strategy = ROOT / "edge-config/policies/threshold.py"
    summary = simulate(capsys, recorded, "--strategy", strategy, "--out", tmp_path)
    rows = [line.split(",") for line in (tmp_path / "tasks.csv").read_text().splitlines()[1:]]
    assert {int(row[0]) for row in rows if row[3] == "fog"} == set(range(1, 24, 4))
    assert not summary["policy_errors"]
