"""Dataflow and knobs, with real agents."""

import json

import pytest
from commands import ecomobifog, rows
from rig import Run, lab_of, write_testbed

NODES = {"mobile": {"emulate": {"slowdown": 1}}, "fog": {"cores": 2}}
# Each frame waits until the next has started, so the stream goes on only if frames overlap.
OVERLAPPING = """
import pathlib, time
from ecomobifog.tasks import App
app = App("overlapping")
@app.source(fps=20)
def frame(): return range(10)
@app.task
def square(frame):
    mark = lambda number: pathlib.Path(__file__).with_name(f"started-{number}")
    mark(frame).touch()
    while frame % 2 == 0 and not mark(frame + 1).exists():
        time.sleep(0.005)
    return frame * frame
@app.sink
def show(square): pass
"""
KNOBBED = """
import os
from ecomobifog.tasks import App
app = App("knobbed")
app.knob("step", [1, 2, 0, -1, -2])
@app.resource
def table(step): return os._exit(3) if step < 0 else step
@app.source(fps=20, private=True)
def frame(): return range(100_000)
@app.task(on="mobile")
def padded(frame): return frame, bytes(50_000)
@app.task
def rounded(padded, table): return padded[0] // table * table
@app.quality
def closeness(rounded, reference): return {score}
@app.sink
def show(rounded): pass
"""
POLICY = """
from ecomobifog.policy import Policy, Route
from ecomobifog.policy.view import Compare
class Mine(Policy):
    def route(self, frame, testbed):
        if frame.number == 0:
            testbed.requests.append(Compare(Route({"rounded": "fog"}), ((3,), (1,))))
        return Route({"rounded": "fog"}, knobs={"step": {2: 0, 4: -2}.get(frame.number, 2)})
"""


@pytest.mark.slow
def test_frames_overlap_on_a_servers_workers_and_reach_the_sinks_in_order(tmp_path):
    (tmp_path / "app.py").write_text(OVERLAPPING)
    testbed = write_testbed(tmp_path, "app.py", ["fog"], nodes=NODES)
    with lab_of(testbed) as lab:
        run = Run(lab, tmp_path / "out", "--strategy=manual", "--scheduling=dataflow", "--deadline=20s")
        summary = run.result()
    assert (summary["frames_done"], summary["frames_retried"]) == (10, 0)
    assert run.plan()["workers"] == {"fog": 2}
    frames = run.table("frames")
    assert all(row["start_s"] == row["arrived_s"] and row["time_s"] == row["latency_s"] for row in frames)
    assert ecomobifog("run", testbed, "--local", "--out", tmp_path / "alone").returncode == 0
    assert [row["digest"] for row in frames] == [row["digest"] for row in rows(tmp_path / "alone/frames.csv")]


def knobbed(folder, score):
    (folder / "app.py").write_text(KNOBBED.format(score=score))
    (folder / "mine.py").write_text(POLICY)
    return write_testbed(folder, "app.py", ["fog"], nodes=NODES), f"--strategy={folder / 'mine.py'}"


@pytest.mark.slow
def test_settings_are_compared_aside_and_those_that_fail_are_left_out(tmp_path):
    testbed, strategy = knobbed(tmp_path, "0.75")
    with lab_of(testbed) as lab:
        run = Run(lab, tmp_path / "out", strategy, "--deadline=20s")
        run.wait(lambda: len(run.events("setting-failed")) == 3, "three settings were left out")
        run.wait_frames()
        summary = run.stop()
    assert {event["knobs"]["step"] for event in run.events("setting-failed")} == {"0", "-1", "-2"}
    assert not run.events("server-lost", "frame-failed")
    first = [(row["status"], row["tries"], row["knobs"]) for row in run.table("frames")[1:3]]
    assert first == [("done", "1", "step=2"), ("done", "2", "step=1")]
    [comparison] = map(json.loads, run.lines("comparisons.jsonl"))
    assert [other["agreement"] for other in comparison["others"]] == [None, 0.75]
    parts = {(part["node"], part["part"]) for part in summary["energy_parts"]}
    assert parts >= {("mobile", "comparisons"), ("fog", "comparisons")}


@pytest.mark.slow
def test_a_quality_above_one_ends_the_run_and_names_the_function(tmp_path):
    testbed, strategy = knobbed(tmp_path, "75")
    ended = ecomobifog("lab", testbed, strategy)
    assert ended.returncode
    assert "quality function 'closeness' returned 75; return a number from 0 to 1" in ended.stderr
    assert "internal error" not in ended.stderr
