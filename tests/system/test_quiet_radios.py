import pytest
from quiet_radio import capturing, packets_s
from rig import APPS, Run, lab_of, write_testbed

pytestmark = pytest.mark.root

LINKS = [{"between": ["mobile", server], "radio": "lte"} for server in ("fog", "cloud")]
NODES = {
    "fog": {"emulate": {"slowdown": 1}, "power": {"idle": 0.1}},
    "cloud": {"meter": {"kind": "simulated", "watts": 5}},
}


@pytest.mark.slow
def test_links_are_silent_between_frames_and_a_rested_server_takes_its_speed_again(tmp_path, monkeypatch):
    monkeypatch.setenv("CHECKED_FPS", "0.15")  # longer between frames than a server's lease
    testbed = write_testbed(tmp_path, APPS / "checked.py", links=LINKS, nodes=NODES)
    with lab_of(testbed, netns=True) as lab, capturing(lab, tmp_path / "packets"):
        run = Run(lab, tmp_path / "out", "--placement=fog", "--frames=2")
        summary = run.result()
        first, second = run.table("frames")
        start_s, end_s = (summary["started_unix_s"] + float(at) for at in (first["end_s"], second["start_s"]))
        for server in ("fog", "cloud"):
            times_s = packets_s(lab, tmp_path / "packets", server)
            assert times_s
            # The kernel checks a neighbour's address by ARP 5 s after it was first used.
            assert len([at_s for at_s in times_s if start_s + 1.5 < at_s < end_s - 0.1]) <= 4
    assert (summary["frames_retried"], run.events("server-lost")) == (0, [])
    planned_hz = {
        p["plan"]: s["applied_hz"]
        for p in run.events("plan", "retune")
        for s in p["speeds"]
        if s["node"] == "fog"
    }
    woken = next(row for row in run.table("tasks") if row["frame"] == "1")
    speed_hz, its_hz = float(woken["speed_hz"]), planned_hz[int(woken["plan"])]
    # A boost may raise its mean, but only a server that stayed at rest would run it all at the top.
    assert speed_hz == its_hz or its_hz < speed_hz < summary["nodes"]["fog"]["steps_hz"][-1]
    assert summary["nodes"]["cloud"]["metered"]["energy_j"] > 0


@pytest.mark.parametrize("strategy", ["stock", "fog-only"])
@pytest.mark.slow
def test_stock_and_the_idle_window_send_nothing_and_the_meters_are_read_afterwards(tmp_path, strategy):
    testbed = write_testbed(tmp_path, APPS / "checked.py", links=LINKS, nodes=NODES)
    with lab_of(testbed, netns=True) as lab, capturing(lab, tmp_path / "packets"):
        run = Run(lab, tmp_path / "out", f"--strategy={strategy}", "--frames=3", "--idle=1")
        summary = run.result()
        first_s = min(packets_s(lab, tmp_path / "packets", server)[0] for server in ("fog", "cloud"))
    assert (
        first_s > summary["started_unix_s"] + summary["last_end_s" if strategy == "stock" else "idle_end_s"]
    )
    assert (
        float(next(row for row in run.table("power") if row["node"] == "cloud")["start_s"])
        < summary["idle_start_s"]
    )
    assert summary["nodes"]["cloud"]["metered"]["energy_j"] > 0
