import itertools
import json
import subprocess
import sys
import tomllib

import pytest
from commands import ecomobifog, rows
from faults import audit
from rig import APPS, Run, lab_of, write_testbed

from ecomobifog.cli.display.run_summary import describe_run
from ecomobifog.common.typed import structure
from ecomobifog.results.schema.summary import RunSummary

OWN_APP = """
import numpy as np
from ecomobifog.tasks import App
from neighbour import FACTOR

app = App("own")

@app.source
def frame():
    for n in range(5):
        yield {"n": n, "pixels": np.arange(300_000, dtype=">u2").reshape(-1, 3) + n, "raw": bytes([n])}

@app.task(on="fog")
def scaled(frame):
    frame["pixels"] *= FACTOR
    print("a task may print")
    return frame["pixels"][::2]

@app.task(on="cloud")
def total(scaled, frame):
    return (int(scaled.sum()), int(frame["pixels"].sum()), frame["raw"], None)

@app.sink
def show(total, out):
    with open(out / "seen.txt", "a") as file:
        print(total, file=file)
"""

SHARING_APP = """
import hashlib
from ecomobifog.tasks import App

app = App("sharing")

def burn(n):
    return hashlib.pbkdf2_hmac("sha256", bytes(n), b"", 250_000)

@app.source
def n(): return range(4)

@app.task(priority=1)
def humble(n): return burn(n)

@app.task(priority=9)
def urgent(n): return burn(n)

@app.sink
def show(humble, urgent): assert humble == urgent
"""


def spans(run, *tables):
    """Each task's and transfer's frame, start and end."""
    found = [row for table in tables for row in run.table(table)]
    return [
        (
            int(r["frame"]),
            float(r["start_s"]),
            float(r["start_s"]) + float(r.get("wall_s") or r["duration_s"]),
        )
        for r in found
    ]


def test_a_user_s_own_file_gives_the_same_results_across_agents_with_awkward_names(tmp_path):
    (tmp_path / "tasks.py").write_text(OWN_APP)
    (tmp_path / "neighbour.py").write_text("FACTOR = 3\n")
    testbed = write_testbed(tmp_path, "tasks.py", ["fog/+ é", "cloud#"], ["-my phone"], name="a/b")
    across = ecomobifog("lab", testbed, "--out", tmp_path / "across", "--json")
    assert ecomobifog("run", testbed, "--local", "--out", tmp_path / "alone").returncode == 0
    assert json.loads(across.stdout)["placement"] == {"scaled": "fog/+ é", "total": "cloud#"}, across.stderr
    assert (tmp_path / "across/seen.txt").read_text() == (tmp_path / "alone/seen.txt").read_text()
    assert len(rows(tmp_path / "across/frames.csv")) == 5


@pytest.mark.slow
def test_sts_runs_one_task_at_a_time_and_pts_overlaps_frames(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "checked.py")) as lab:
        placement = "--placement=fog,cloud,mobile,fog"
        one_by_one = Run(lab, tmp_path / "sts", "--frames=8", placement)
        error_s = 2 * max(node["clock_error_s"] for node in one_by_one.result()["nodes"].values())
        pipeline = Run(lab, tmp_path / "pts", "--frames=20", "--scheduling=pts", placement)
        summary = pipeline.result()
    tasks = sorted(spans(one_by_one, "tasks"), key=lambda span: span[1])
    assert all(after[1] >= before[2] - error_s for before, after in itertools.pairwise(tasks))
    frames = pipeline.table("frames")
    assert sum(float(b["start_s"]) < float(a["end_s"]) for a, b in itertools.pairwise(frames)) >= 15
    assert summary["median_time_s"] < summary["median_latency_s"]
    assert not any(audit(pipeline, summary).values())


def test_under_wps_tasks_share_a_core_and_the_urgent_one_ends_first(tmp_path):
    (tmp_path / "app.py").write_text(SHARING_APP)
    with lab_of(write_testbed(tmp_path, "app.py", [], nodes={"mobile": {"emulate": {"slowdown": 1}}})) as lab:
        run = Run(lab, tmp_path / "out", "--service=wps", "--deadline=0.01")
        summary = run.result()
    assert summary["frames_done"] == summary["frames_late"] == 4
    assert "no plan meets the deadline" in run.log
    by_task = {
        (row["frame"], row["task"]): span
        for row, span in zip(run.table("tasks"), spans(run, "tasks"), strict=True)
    }
    for frame in "0123":
        assert by_task[frame, "urgent"][1] < by_task[frame, "humble"][2]
        assert by_task[frame, "urgent"][2] < by_task[frame, "humble"][2]
    assert any(by_task[frame, "humble"][1] < by_task[frame, "urgent"][2] for frame in "0123")


def test_a_live_source_drops_its_oldest_frames_and_counts_them(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "flooding.py", [])) as lab:
        run = Run(lab, tmp_path / "out", "--frames=100", "--deadline=200ms")
        summary = run.result()
    frames = run.table("frames")
    assert [int(row["frame"]) for row in frames] == list(range(100))
    assert summary["frames_dropped"] == 100 - summary["frames_done"] > 50
    assert frames[-1]["status"] == "done"
    assert "no plan keeps up with the source" in run.log


def test_scripted_trouble_is_noticed_and_a_cut_off_meter_s_samples_arrive_later(tmp_path):
    script = 'conditions = [{at=0.2, server="fog", state="leave"}, {at=1, server="fog", rate="400 kbit/s"}]'
    (tmp_path / "script.toml").write_text(script)
    nodes = {"fog": {"meter": {"kind": "simulated", "watts": 5}}}
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"], nodes=nodes)) as lab:
        run = Run(lab, tmp_path / "out", "--placement=fog", "--conditions", str(tmp_path / "script.toml"))
        run.wait(lambda: len(run.events("link-probed")) == 4 and run.uses("fog"), "the fog's return")
        run.wait_frames(2)
        summary = run.stop()
    assert [probe["rate_bps"] < 440e3 for probe in run.events("link-probed")] == [False, False, True, True]
    samples = run.table("power")
    assert all(before["end_s"] == after["start_s"] for before, after in itertools.pairwise(samples))
    assert float(samples[-1]["end_s"]) > run.events("condition")[-1]["time_s"]
    assert (
        {row["energy_source"] for row in samples}
        == {summary["nodes"]["fog"]["metered"]["energy_source"]}
        == {"simulated"}
    )


def test_a_meter_s_energy_for_each_frame_is_its_power_over_the_stream(tmp_path):
    nodes = {"mobile": {"meter": {"kind": "simulated", "watts": 5}}}
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", [], nodes=nodes)) as lab:
        summary = Run(lab, tmp_path / "out", "--frames=4").result()
    frame_s = (summary["last_end_s"] - summary["first_start_s"]) / 4
    assert summary["nodes"]["mobile"]["metered"]["energy_j"] == pytest.approx(5 * frame_s, rel=0.01)


@pytest.mark.root
def test_a_server_whose_clock_is_hours_off_is_aligned(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"]), later=["fog"]) as lab:
        shifted = [
            "unshare",
            "--time",
            "--monotonic=30000",
            "--fork",
            "--kill-child=TERM",
            sys.executable,
            "-m",
        ]
        with subprocess.Popen(
            [*shifted, "ecomobifog", "agent", lab.testbed.path, "--node=fog"], cwd=tmp_path
        ) as agent:
            try:
                run = Run(lab, tmp_path / "out", "--placement=fog")
                run.wait(lambda: run.uses("fog"), "the fog")
                run.wait_frames(4)
                error_s = run.stop()["nodes"]["fog"]["clock_error_s"] + 0.05
            finally:
                agent.kill()
    frames = run.table("frames")
    assert "fog" in {row["node"] for row in run.table("tasks")}
    for frame, start_s, end_s in spans(run, "tasks", "transfers"):
        assert (
            float(frames[frame]["start_s"]) - error_s
            < start_s
            <= end_s
            < float(frames[frame]["end_s"]) + error_s
        )


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--app=other.py"], "does not list the app 'other.py'"),
        (["--strategy=exakt"], "did you mean 'exact'?"),
        (["--placement=lft=fog"], "did you mean 'left'?"),
        (["--placement=fog,fog"], "a node for each of left, right, joined, answer"),
        (["--node=fog"], "a stream starts on a mobile"),
        (["--deadline=soon"], "is not a number"),
        (["--scheduling=dataflow", "--service=wps"], "cannot use WPS"),
    ],
)
def test_a_bad_flag_is_named_before_anything_starts(tmp_path, flags, said):
    done = ecomobifog("run", write_testbed(tmp_path, APPS / "checked.py"), *flags)
    assert (done.returncode, said in done.stderr, "Traceback" in done.stderr) == (2, True, False), done.stderr


@pytest.mark.slow
def test_the_plan_and_the_records_count_a_small_message_s_head(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "empty.py", ["fog"])) as lab:
        on_fog = ",".join(f"t{number}=fog" for number in range(1, 8))
        run = Run(lab, tmp_path / "out", "--frames=2", f"--placement={on_fog}")
        run.result()
    edges = tomllib.loads((run.out / "problem.toml").read_text())["edges"]
    planned_bytes = {edge["from"]: edge["size"] / 8 for edge in edges}
    sent_bytes = [int(row["size_bytes"]) for row in run.table("transfers") if row["frame"] == "0"]
    assert sent_bytes == pytest.approx([planned_bytes["t0"], planned_bytes["t7"]], rel=0.25)
    assert min(sent_bytes) > 10 * max(int(row["output_bytes"]) for row in run.table("tasks"))


def test_a_live_source_s_frames_each_cost_a_whole_period_and_take_their_busiest_stage(tmp_path):
    nodes = {"mobile": {"meter": {"kind": "simulated", "watts": 5}, "power": {"idle": 2, "busy": 1e-9}}}
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", [], nodes=nodes)) as lab:
        run = Run(lab, tmp_path / "out", "--frames=3", "--scheduling=pts", env={"CHECKED_FPS": "2"})
        summary = run.result()
    frames = run.table("frames")
    period_s = (float(frames[2]["end_s"]) - float(frames[0]["end_s"])) / 2
    assert summary["energy_j"] == pytest.approx(2 * period_s, rel=0.01)
    assert summary["nodes"]["mobile"]["metered"]["energy_j"] == pytest.approx(5 * period_s, rel=0.01)
    worked_s = sum(float(row["wall_s"]) for row in run.table("tasks") if row["frame"] == "2")
    assert float(frames[2]["time_s"]) >= min(worked_s, float(frames[2]["charged_s"]) / 2)
    assert "than all on" not in str(list(describe_run(structure(summary, RunSummary), None)))


@pytest.mark.slow
def test_an_emulated_device_as_it_comes_has_the_file_s_links(tmp_path):
    (tmp_path / "tasks.py").write_text(OWN_APP)
    (tmp_path / "neighbour.py").write_text("FACTOR = 3\n")
    links = [{"between": ["mobile", "fog"], "max_up": "2 Mbit/s"}]
    testbed = write_testbed(tmp_path, "tasks.py", links=links)
    summary = json.loads(ecomobifog("lab", testbed, "--strategy=stock", "--json").stdout)
    assert {(r["from"], r["to"]): r["applied_bps"] for r in summary["plan"]["rates"]}["mobile", "fog"] == 2e6
