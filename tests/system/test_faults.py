import signal
import tomllib

import pytest
from commands import cpu_group
from faults import FAULTS, audit, dropping, stream_on_the_fog, suffer
from rig import APPS, Run, child_of, lab_of, write_testbed
from waiting import wait_for

CLEAN = {"uncounted": 0, "miscounted": 0, "repeated or out of order": 0, "wrong": 0}


def failures(run):
    return [row["reason"] for row in run.table("frames") if row["reason"] and "stopped" not in row["reason"]]


def test_after_every_crash_the_sink_has_seen_each_frame_once_in_order(tmp_path):
    with stream_on_the_fog(tmp_path, False) as run:
        for name in (
            "worker killed",
            "worker hangs",
            "task raises",
            "agent frozen",
            "broker restarts",
            "every server lost",
        ):
            suffer(run, FAULTS[name])
        summary = run.stop()
    assert audit(run, summary) == CLEAN
    [reason] = failures(run)
    assert "task joined raised on fog" in reason
    assert 'raise ValueError("this frame is refused")' in reason
    assert reason.strip() in run.log
    assert "mobile" in {plan["solved_on"] for plan in run.events("replan")}
    assert summary["frames_retried"] >= 2
    assert summary["frames_hedged"] >= 1  # A frozen agent is silent, but that of a hung worker is not.
    # On a busy machine its pong can still come too late, and then that frame is hedged too.
    hung = any("hung on fog" in event["text"] for event in run.events("frame-retried"))
    assert hung or summary["frames_hedged"] >= 2
    radios = tomllib.loads((run.out / "problem.toml").read_text())["radios"]
    assert 0 < next(radio["failure_rate"] for radio in radios if radio["server"] == "fog") < 0.2


@pytest.mark.root
@pytest.mark.slow
def test_a_pipeline_survives_a_dead_link_and_lost_packets(tmp_path):
    with stream_on_the_fog(tmp_path, True, "--scheduling=pts") as run:
        for name in ("link silently dead", "link drops 10 % of packets"):
            suffer(run, FAULTS[name])
        summary = run.stop()
    assert audit(run, summary) == CLEAN
    assert failures(run) == []


@pytest.mark.root
@pytest.mark.slow
def test_a_dead_link_between_servers_is_planned_around(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "checked.py"), netns=True) as lab:
        run = Run(lab, tmp_path / "out", "--placement=fog,fog,cloud,cloud")
        run.wait(lambda: run.uses("fog") and run.uses("cloud"), "the split plan")
        with dropping(lab, "fog", "cloud", 100):
            run.wait(lambda: "no longer hears" in run.plan().get("cause", ""), "a plan without that link")
            run.wait_frames()
        summary = run.stop()
    assert audit(run, summary) == CLEAN
    assert failures(run) == []


def test_a_frame_that_always_kills_or_hangs_its_worker_fails_and_the_rest_go_on(tmp_path):
    (tmp_path / "app.py").write_text(
        "import os, time\nfrom ecomobifog.tasks import App\napp = App('x')\n"
        "@app.source\ndef n(): return range(9)\n"
        "@app.task\ndef work(n):\n    if n == 0: raise KeyError('first')\n    if n == 4: os._exit(3)\n"
        "    if n == 5: time.sleep(999)\n    return object() if n == 6 else n\n"
        "@app.sink\ndef show(work):\n    assert work != 7, 'not seven'\n"
    )
    with lab_of(write_testbed(tmp_path, "app.py", servers=[], stream={"task_timeout": 1})) as lab:
        run = Run(lab, tmp_path / "out")
        assert run.result()["frames_done"] == 4
    said = [
        "KeyError: 'first'",
        "exited with status 3",
        "work hung on mobile",
        "'work' cannot be sent",
        "not seven",
    ]
    assert [word in reason for word, reason in zip(said, failures(run), strict=True)] == [True] * 5


@pytest.mark.root
@pytest.mark.slow
def test_a_silent_mobile_s_quota_is_undone_and_its_clone_ends_with_its_connection(tmp_path):
    links = [{"between": ["mobile", "fog"], "keepalive": 2}]
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", servers=["fog"], links=links)) as lab:
        run = Run(lab, tmp_path / "out", "--placement=fog")
        run.wait_frames()
        group = cpu_group(child_of(lab.agents["fog"], "execution.worker").pid)
        assert group.is_dir()
        run.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: "closed the clone" in lab.log("fog").read_text(), "the lease to end")
        assert not group.exists()
        run.process.send_signal(signal.SIGCONT)
        run.wait(lambda: len(run.events("server-open")) > 1 and run.uses("fog"), "a new clone")
        assert audit(run, run.stop()) == CLEAN


def test_a_heavy_frame_that_is_still_computing_is_not_killed_as_hung(tmp_path):
    (tmp_path / "app.py").write_text(
        "import time\nfrom ecomobifog.tasks import App\napp = App('x')\n"
        "@app.source\ndef n(): return range(6)\n"
        "@app.task\ndef work(n):\n    end = time.process_time() + 1.5 * (n == 4)\n"
        "    while time.process_time() < end: pass\n"
        "@app.sink\ndef show(work): pass\n"
    )
    nodes = {"mobile": {"emulate": {"slowdown": 1, "steps": ["1 GHz"]}}}
    with lab_of(write_testbed(tmp_path, "app.py", servers=[], nodes=nodes)) as lab:
        summary = Run(lab, tmp_path / "out").result()
    assert (summary["frames_done"], summary["frames_late"], summary["frames_retried"]) == (6, 1, 0)
