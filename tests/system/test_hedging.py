"""A silent loss, with real agents and brokers."""

import csv

import pytest
from apps.checked import expected
from rig import APPS, Run, lab_of, write_testbed


@pytest.mark.slow
def test_frames_come_back_by_the_cloud_before_the_silent_fog_is_given_up(tmp_path):
    # A mobile that was quick enough would be the second route itself, and leave the cloud's radio asleep.
    nodes = {"mobile": {"emulate": {"slowdown": 80}}, "fog": {"power": {"idle": 1, "busy": 2}}}
    testbed = write_testbed(tmp_path, APPS / "checked.py", nodes=nodes, stream={"deadline": 0.5})
    (script := tmp_path / "off.toml").write_text(
        'version = 1\nconditions = [{ at = "1.5 s", server = "fog", state = "off" }]'
    )
    with lab_of(testbed) as lab:
        run = Run(lab, tmp_path / "out", f"--conditions={script}")
        run.wait(lambda: run.events("server-lost"), "the fog to be given up")
        summary = run.stop()
    [cut], lost = run.events("condition"), run.events("server-lost")[0]
    backups = {str(plan["plan"]) for plan in run.events("backup") if "cloud" in plan["placement"].values()}
    meanwhile = [
        row for row in run.table("frames") if cut["time_s"] < float(row["end_s"] or 0) < lost["time_s"]
    ]
    assert sum(row["plan"] in backups for row in meanwhile) > 1
    hedged = {row["frame"] for row in run.table("frames") if row["hedged"] == "1"}
    assert len(hedged) == summary["frames_hedged"] > 0
    assert hedged <= {row["frame"] for row in run.table("energy") if row["part"] == "lost tries"}
    seen = [row[:2] for row in csv.reader(run.lines("sink.txt"), delimiter=" ")]
    assert seen == [[str(number), expected(number)] for number in range(summary["frames_done"])]
