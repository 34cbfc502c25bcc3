"""The accounts of real runs."""

import pytest
from apps import truth_device as device
from energy_truth import device_lab, measure
from rig import Run, child_of, lab_of, write_testbed

from ecomobifog.results.accounts import SHARE
from ecomobifog.trial.experiment.results import Results

APP = """
from ecomobifog.tasks import App
app = App("flaky")
@app.source
def frame():
    yield from ((number, bytes(50_000)) for number in range(10**6))
@app.task
def work(frame):
    assert frame[0] != 4
    return sum(range(100_000))
@app.sink
def show(work): pass
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("accounts")
    (folder / "app.py").write_text(APP)
    with lab_of(write_testbed(folder, "app.py")) as lab:
        yield lab


def test_a_server_s_solver_has_loaded_before_it_offers_a_clone(lab, tmp_path):
    run = Run(lab, tmp_path / "out", "--strategy=manual")
    run.wait(lambda: any(event["node"] == "fog" for event in run.events("server-open")), "the fog's clone")
    solver = child_of(lab.agents["fog"], "solving.service")
    solver_s = sum(solver.cpu_times()[:2])
    run.wait_frames(20)
    assert sum(solver.cpu_times()[:2]) == pytest.approx(solver_s, abs=0.02)
    run.stop()


def test_every_file_gives_the_same_energy_with_a_failed_frame_and_a_warm_up(lab, tmp_path):
    run = Run(lab, tmp_path / "out", "--frames=8", "--warm-up=2", "--scheduling=pts", "--strategy=manual")
    summary = run.result()
    frames, parts = (
        [row for row in run.table(name) if int(row["frame"]) >= 2] for name in ("frames", "energy")
    )
    [account] = Results.load(run.out).accounts
    assert [
        sum(float(row["energy_modelled_j"]) for row in frames) / 5,
        sum(float(row["idle_modelled_j"]) + float(row["dynamic_modelled_j"]) for row in parts) / 5,
        account.total(SHARE, list(summary["nodes"])).gross_j,
    ] == pytest.approx([summary["energy_j"]] * 3)
    assert sum(float(row["charged_s"]) for row in frames) == pytest.approx(
        account.end_s - account.start_s, abs=1e-5
    )
    assert {(row["frame"], row["node"]) for row in parts if row["part"] == "lost tries"} == {("4", "fog")}
    [radio] = summary["radios"]
    assert summary["nodes"]["cloud"]["host"], "the cloud is dialled at the end, for its meter"
    assert 6 * 50_000 < radio["sent_bytes"] < 7 * 50_000, "the failed frame's data counts, and no warm-up's"
    assert summary["start"]["energy_modelled_j"] > 0


@pytest.mark.root
@pytest.mark.slow
def test_a_slow_stream_s_energy_matches_a_meter_that_watches_the_interface(tmp_path):
    """The mobile only sends, and both sides follow the same packets, so a busy machine moves them alike."""
    radio = {
        "base_power": device.AWAKE_W,
        "tail": device.TAIL_S,
        "wake_time": 0.01,
        "wake_power": device.WAKE_J / 0.01,
        "at_rate": 1e6,
        "tx_power": device.SENT_J_PER_BIT * 1e6,
        "rx_power": device.RECEIVED_J_PER_BIT * 1e6,
    }
    with device_lab(tmp_path, {"idle": device.IDLE_W, "busy": device.CORE_W}, radio) as lab:
        figures = measure(lab, tmp_path, "slow", "manual")
    assert figures.modelled_above_idle_j == pytest.approx(figures.metered_above_idle_j, rel=0.15)
