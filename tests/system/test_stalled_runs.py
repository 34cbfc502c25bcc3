"""Nothing stalls in silence, with real processes."""

import json
import os
import signal
import time

import pytest
from commands import ecomobifog, rows
from rig import Run, lab_of, write_testbed

from ecomobifog.trial.experiment.results import Results

HEAD = "import asyncio, itertools, os, signal, time\nfrom ecomobifog.tasks import App\napp = App('x')\n"
TASK = "@app.task\ndef work(n): return n\n"
SINK = "@app.sink\ndef show(work): pass\n"
HANGS = "@app.source(fps=20)\ndef n():\n    yield from range(6)\n    {}time.sleep(999)\n"
DEAF = "signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals()); "


def alone(folder, body):
    (folder / "app.py").write_text(HEAD + body)
    return write_testbed(folder, "app.py", ())


@pytest.mark.parametrize(
    ("flags", "before"),
    [([], ""), (["--local"], ""), pytest.param(["--local"], DEAF, marks=pytest.mark.slow)],
)
def test_under_systemd_a_hung_source_ends_the_run_as_a_failure(tmp_path, flags, before):
    testbed, env = (
        alone(tmp_path, HANGS.format(before) + TASK + SINK),
        os.environ | {"WATCHDOG_USEC": "600000"},
    )
    done = ecomobifog("run", testbed, "--out", tmp_path / "out", *flags, env=env)
    assert (done.returncode, "--source-timeout" in done.stderr) == (1, True)
    assert json.loads((tmp_path / "out/run.json").read_text())["frames_done"] == 6


@pytest.mark.slow
def test_seconds_ends_a_local_run_whose_source_hangs_and_flags_it(tmp_path):
    done = ecomobifog("run", alone(tmp_path, HANGS.format("") + TASK + SINK), "--local", "--seconds=1")
    assert (done.returncode, "Flagged: the source stalled" in done.stdout) == (0, True)


@pytest.mark.slow
def test_a_blocked_sink_and_a_frozen_mobile_are_named_and_the_source_is_not(tmp_path):
    source = "@app.source(fps=20)\ndef n(): return itertools.count()\n"
    sink = "@app.sink\ndef show(work): time.sleep(4.5 * (work == 5))\n"
    with lab_of(alone(tmp_path, source + TASK + sink)) as lab:
        run = Run(lab, tmp_path / "out")
        run.wait(lambda: run.events("sink-resumed") and run.count() > 110, "the sink")
        run.process.send_signal(signal.SIGSTOP)
        time.sleep(3)
        run.process.send_signal(signal.SIGCONT)
        assert run.stop()["stalls"] == {"sink-stalled": 1, "frozen": 1}
    reasons = {row["reason"] for row in rows(run.out / "frames.csv")[:90] if row["status"] == "dropped"}
    assert reasons == {"the sinks held up the stream"}
    flags = Results.load(run.out).accounts[0].describe_flags()
    assert "a sink stalled; the mobile's process stood still" in flags


@pytest.mark.parametrize("flags", [[], ["--local"]])
def test_a_cancelled_coroutine_in_a_task_or_a_sink_fails_one_frame(tmp_path, flags):
    body = (
        "@app.source\ndef n(): return range(8)\n"
        "@app.task\ndef work(n):\n    if n == 4: raise asyncio.CancelledError\n    return n, os.getpid()\n"
        "@app.sink\ndef show(work):\n"
        "    if work[0] == 6: raise asyncio.CancelledError\n    print('by', work[1])\n"
    )
    done = ecomobifog("run", alone(tmp_path, body), "--out", tmp_path / "out", *flags)
    failed = [row["frame"] for row in rows(tmp_path / "out/frames.csv") if "CancelledError" in row["reason"]]
    workers = [line for line in (done.stdout + done.stderr).splitlines() if line.startswith("by ")]
    assert (done.returncode, failed, len(workers), len(set(workers))) == (0, ["4", "6"], 6, 1)


def test_a_state_folder_that_cannot_be_written_is_named_with_the_fix(tmp_path):
    testbed = alone(tmp_path, HANGS.format("") + TASK + SINK)
    done = ecomobifog("run", testbed, env=os.environ | {"ECOMOBIFOG_STATE": str(testbed / "state")})
    assert (done.returncode, "name another in ECOMOBIFOG_STATE" in done.stderr) == (1, True)
