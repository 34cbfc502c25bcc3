"""However a run ends, what it recorded can be used."""

import contextlib
import json
import random
import shutil
import signal
import threading

import psutil
import pytest
from commands import rows
from rig import Run, lab_of, write_testbed

from ecomobifog.cli import main
from ecomobifog.results.accounts import SHARE, Basis
from ecomobifog.simulator.recording import Recording
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.explain.stored import explain_run
from ecomobifog.trial.timeline.writing import write_trace

APP = """
import itertools
from ecomobifog.tasks import App
app = App("cut")
@app.source(fps=25)
def n(): return itertools.count()
@app.task(on="fog")
def far(n): return n
@app.task
def near(far): return far
@app.sink
def keep(near):
    if near % 7 == 5: raise ValueError('"naïve",\\n12,done')
"""
METERED = {"cpu": "off", "meter": {"kind": "simulated", "watts": 2, "resolution": 0.2}}
APPENDED = (
    "frames.csv",
    "tasks.csv",
    "transfers.csv",
    "energy.csv",
    "power.csv",
    "events.jsonl",
    "problems.jsonl",
)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("cut")).joinpath("app.py").write_text(APP, encoding="utf-8")
    with lab_of(write_testbed(folder, "app.py", ["fog"], nodes={"mobile": METERED, "fog": METERED})) as lab:
        yield lab


@pytest.fixture(scope="module")
def killed(lab, tmp_path_factory):
    run = Run(lab, tmp_path_factory.mktemp("killed") / "out")
    run.wait_frames(60)
    tenth_s = float(run.table("frames")[9]["end_s"] or 0)
    run.wait(lambda: any(float(row["end_s"]) > tenth_s + 0.5 for row in run.table("power")), "samples")
    run.wait(
        lambda: json.loads((run.out / "checkpoint.json").read_text())["plan"], "a checkpoint with a plan"
    )
    run.process.kill()
    run.process.communicate()
    return run.out


def test_every_command_opens_a_killed_run_with_a_note_and_all_its_frames(killed, tmp_path, capsys):
    folder = shutil.copytree(killed, tmp_path / "out")
    for words in (["report"], ["report", "--trace"], ["explain", "--budget=1s"], ["simulate", "--frames=3"]):
        assert main([*words, str(folder)]) == 0
        assert "was cut off" in "".join(capsys.readouterr())
    (account,) = Results.load(folder).accounts
    assert account.counts["in"] == account.run.summary.frames_in == len(rows(folder / "frames.csv"))
    # 2 W, at 25 frames/s, of which a seventh fail
    assert account.total(Basis("simulated", "host"), ["mobile"]).gross_j == pytest.approx(
        2 / 25 * 7 / 6, rel=0.4
    )


@pytest.mark.parametrize("seed", range(40))
def test_files_that_end_at_any_byte_give_the_figures_of_their_whole_frames(killed, tmp_path, seed):
    folder, chance = shutil.copytree(killed, tmp_path / "out"), random.Random(seed)
    for name in chance.sample(APPENDED, chance.choice([1, 1, 3, 7])):
        whole = (folder / name).read_bytes()
        kept = chance.choice([0, len(whole) - 1, *[chance.randrange(len(whole)) for _ in range(6)]])
        (folder / name).write_bytes(whole[:kept] + bytes(chance.choice([0, 0, 4096])))
    (account,) = Results.load(folder).accounts
    counted = rows(killed / "frames.csv")[: account.counts["in"]]
    assert [frame.number for frame in account.run.frames()] == [int(row["frame"]) for row in counted]
    assert "was cut off" in write_trace(folder).notes[0]
    assert "was cut off" in explain_run(account.run, None, 0.05, with_ranges=False).caveats[0]
    if done := sum(row["status"] == "done" for row in counted[1:]):
        paid_j = sum(float(row["energy_modelled_j"] or 0) for row in counted[1:])
        assert account.total(SHARE, ["mobile", "fog"]).gross_j == pytest.approx(paid_j / done)
        assert Recording(folder).frames == len(counted)


def test_a_torn_row_costs_one_frame_and_lost_events_cost_none(killed, tmp_path):
    folder, whole = shutil.copytree(killed, tmp_path / "out"), (killed / "frames.csv").read_bytes()
    inside_a_reason = whole.index(b"12,done") + len(b"12,done\n")
    (folder / "frames.csv").write_bytes(whole[:inside_a_reason])
    (folder / "events.jsonl").write_bytes(b"")
    assert Results.load(folder).accounts[0].counts["in"] == 5


@pytest.mark.parametrize("slow_s", [0, pytest.param(7, marks=pytest.mark.slow)])
def test_a_stopped_run_has_its_meters_figures_even_from_a_slow_server(lab, tmp_path, slow_s):
    def signal_fog(number):
        for process in fog:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    agent = psutil.Process(lab.agents["fog"].pid)
    run, fog = Run(lab, tmp_path / "out"), [agent, *agent.children()]
    run.wait_frames(20)
    signal_fog(signal.SIGSTOP)
    (thaw := threading.Timer(slow_s, signal_fog, [signal.SIGCONT])).start()
    summary = run.stop()
    thaw.join()
    assert all(node["metered"]["energy_j"] for node in summary["nodes"].values())
    assert summary["nodes"]["mobile"]["flags"] == ["simulated"]
    assert not (run.out / "checkpoint.json").exists()
    assert not Results.load(run.out).accounts[0].run.summary.cut_off
    (run.out / "energy.csv").write_bytes((run.out / "energy.csv").read_bytes()[:1500])
    assert Results.load(run.out).accounts[0].run.summary.cut_off, "as after a copy that broke off"
