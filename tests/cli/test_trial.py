"""Trials with real agents, brokers and signals."""

import json
import os
import shlex
import signal
import subprocess
import sys

import pandas
import psutil
import pytest
from commands import ecomobifog, rows
from made_up_trial import APP, write_files
from rig import lab_of
from waiting import wait_for

TRIAL = [sys.executable, "-P", "-m", "ecomobifog", "trial"]
# Each run stops in its sink until the test lets it go on.
GATED = APP.replace(
    "def keep(work):\n    pass",
    """def keep(work, out):
    import os, time
    (out / "reached").touch()
    while out.name == os.environ.get("HOLD") and not (out / "go").exists():
        time.sleep(0.01)""",
)


def simulated(watts):
    return {"meter": {"kind": "simulated", "watts": watts, "resolution": "20 ms"}}


@pytest.fixture
def phone(tmp_path):
    """The environment of a host that has none of the desk's libraries."""
    (tmp_path / "phone").mkdir()
    absent = "import sys\nsys.modules.update(matplotlib=None, pandas=None, scipy=None)\n"
    (tmp_path / "phone/sitecustomize.py").write_text(absent)
    return os.environ | {"PYTHONPATH": str(tmp_path / "phone")}


@pytest.mark.slow
def test_a_trial_reports_known_power_within_1_percent_even_of_a_node_that_was_cut_off(tmp_path):
    mobile, fog = "=pi, 1", '@fog "é"'
    path = write_files(
        tmp_path,
        names=(mobile, fog),
        nodes=(simulated(3), simulated(40)),
        lab=True,
        grid={"strategies": ["stock", "fog-only"], "deadlines": ["5 s"]},
        method={"blocks": 1, "frames": 20, "warm_up": 2, "idle": 0.5},
        scenarios={"-gone": {"conditions": [{"at": 0, "server": fog, "state": "leave"}]}},
    )
    done = ecomobifog("trial", path, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    out, told = tmp_path / "results/trial", json.loads(done.stdout)
    assert "Run 2/2, block 1" in done.stderr
    assert " left)" in done.stderr
    assert "fog-only had no placement" in (tmp_path / told["report"]).read_text()

    names = ("runs", "nodes", "frames", "tasks", "transfers", "energy", "power", "summary")
    tables = {name: pandas.read_csv(out / f"{name}.csv") for name in names}
    runs, metered = tables["runs"], tables["nodes"].merge(tables["runs"], on="run").query("meter.notna()")
    assert set(metered.energy_source) == set(tables["power"].energy_source) == {"simulated"}
    assert set(runs.scenario) == {"'-gone"}
    assert len(metered) == 4
    for row in metered.itertuples():
        watts = {f"'{mobile}": 3, f"'{fog}": 40}[row.node]
        true_j = watts * (row.window_end_s - row.window_start_s) / row.frames_done
        assert (row.gross_j_per_frame, row.idle_w) == pytest.approx((true_j, watts), rel=0.01)
    counted = tables["frames"].query("warm_up == 0").groupby("run").size()
    assert list(counted) == list(runs.frames_in)
    assert (runs.clock_error_s > 0).all()
    assert "condition" in set(pandas.read_json(out / "events.jsonl", lines=True).event)
    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest["nodes"][fog]["host"]["python"] == manifest["software"]["python"]
    assert manifest["starts"][0]["doctor"]["ready"]


@pytest.mark.slow
def test_a_trial_that_is_killed_and_then_interrupted_resumes_to_the_same_runs_on_a_phone(tmp_path, phone):
    path = write_files(tmp_path, app=GATED, method={"blocks": 2, "frames": 3})
    out = tmp_path / "out"
    with lab_of(tmp_path / "testbed.toml") as lab:
        # The lab's fog stands for a real one: the trial only dials it.
        write_files(
            tmp_path,
            nodes=({}, {"broker": str(lab.testbed.nodes["fog"].broker)}),
            app=GATED,
            method={"blocks": 2, "frames": 3},
        )
        planned = json.loads(ecomobifog("trial", path, "--list", "--json").stdout)["schedule"]
        command, kept = [*TRIAL, path, "--out", out, "--no-check"], {}
        for attempt, number, status in (("0002-1", signal.SIGKILL, -9), ("0003-1", signal.SIGINT, 130)):
            trial = subprocess.Popen(
                command, env=phone | {"HOLD": attempt}, stderr=subprocess.PIPE, text=True
            )
            try:
                wait_for((out / "unfinished" / attempt / "reached").exists, "a run to be under way", 90)
                (run,) = psutil.Process(trial.pid).children()
            finally:
                trial.send_signal(number)
            (out / "unfinished" / attempt / "go").touch()
            said = trial.communicate()[1]
            assert trial.returncode == status, said
            wait_for(lambda run=run: has_ended(run), "the run to end with its trial")
            kept |= {file: file.read_bytes() for file in out.glob("runs/*/*") if file not in kept}
        assert "2 of 4 runs kept" in said
        assert len(rows(out / "runs.csv")) == 2
        done = subprocess.run(command, env=phone, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    runs = rows(out / "runs.csv")
    assert [{key: row[key] for key in planned[0]} for row in runs] == [
        {key: "" if value is None else str(value) for key, value in slot.items()} for slot in planned
    ]
    assert [(row["frames_done"], row["attempts"]) for row in runs] == [("3", n) for n in "1221"]
    assert all(file.read_bytes() == before for file, before in kept.items())
    assert "per finished frame" in " ".join(done.stdout.split())
    assert f"ecomobifog report {out}" in done.stderr
    assert "needs matplotlib" in ecomobifog("report", out, env=phone).stderr


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_server_whose_agent_is_down_stops_the_trial_before_its_first_run(tmp_path):
    with lab_of(write_files(tmp_path).with_name("testbed.toml"), later=["fog"]) as lab:
        path = write_files(tmp_path, nodes=({}, {"broker": str(lab.testbed.nodes["fog"].broker)}))
        done = ecomobifog("trial", path, "--out", tmp_path / "out")
    assert done.returncode == 1
    assert "not ready" in done.stderr
    assert "agent --node fog" in done.stderr
    assert not (tmp_path / "out/runs").exists()


def test_a_run_that_keeps_crashing_stops_the_trial_and_is_no_result(tmp_path):
    crashing = APP.replace("    pass", "    import os\n    os._exit(9)")
    path = write_files(tmp_path, app=crashing, lab=True, grid={"strategies": ["stock"]})
    done = ecomobifog("trial", path, "--out", tmp_path / "out", "--no-check")
    assert done.returncode == 1
    assert "run 1 ended with status 9" in done.stderr
    assert sorted(found.name for found in (tmp_path / "out").glob("*/0*")) == ["0001-1", "0001-2"]


@pytest.mark.root
@pytest.mark.slow
def test_a_full_disk_loses_no_finished_run_and_spoils_none(tmp_path, phone):
    filling = APP.replace(
        "def keep(work):\n    pass",
        """def keep(work, out):
    if out.name == "0002-1":
        (out.parents[2] / "filler").write_bytes(bytes(2**24))""",
    )
    method = {"blocks": 2, "frames": 2}
    path = write_files(tmp_path, app=filling, lab=True, grid={"strategies": ["stock"]}, method=method)
    (tmp_path / "disk").mkdir()
    trial = shlex.join([*TRIAL, str(path), "--out=disk/out", "--no-check"])
    steps = ["mount -t tmpfs -o size=8m none disk", f"! {trial}", "rm disk/filler", trial]
    script = " && ".join([*steps, "cp disk/out/runs.csv ."])
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script], cwd=tmp_path, env=phone, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "No space left on device" in done.stderr
    assert [(row["frames_done"], row["attempts"]) for row in rows(tmp_path / "runs.csv")] == [
        ("2", "1"),
        ("2", "2"),
    ]


@pytest.mark.slow
def test_the_demo_ends_with_a_report_or_says_how_to_get_one(tmp_path, phone):
    done = ecomobifog("demo", "--app=sound", "--frames=2", "--out=out", "--json", cwd=tmp_path, env=phone)
    assert (done.returncode, json.loads(done.stdout)["report"]) == (0, None), done.stderr
    assert "ecomobifog report out" in done.stderr
    told = json.loads(ecomobifog("report", "out", "--json", cwd=tmp_path).stdout)
    assert "one run, so no interval" in (tmp_path / told["report"]).read_text()
