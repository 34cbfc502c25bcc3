"""Skips, last results, states and private values, across real agents."""

import json
import signal

import pytest
from commands import ecomobifog, rows
from rig import Run, child_of, lab_of, write_testbed

APP = """
import itertools, os, time
from ecomobifog.tasks import SKIP, App

app = App("continuity")

@app.source(private=True)
def secret():
    return ({"n": n, "word": "hush"} for n in itertools.count())

@app.task
def gate(secret):
    time.sleep(0.01)
    return SKIP if secret["n"] % 3 == 1 else secret["n"]

@app.task
def chain(gate, chain=(0, 0)):
    return chain[0] + 1, (chain[1] * 31 + gate) % 1_000_003

@app.task
def echo(gate=-1, chain=None):
    return gate, chain

@app.sink
def show(echo): pass
"""
STATE = """
@app.state
def seen(): return []

@app.task(priority=2)
def first(gate, seen):
    seen.append(gate)
    return len(seen)

@app.task
def second(first, seen):
    seen.append(-first)
    return sum(seen)

@app.sink
def also(second): pass
"""


def digests(folder):
    return [row["digest"] for row in rows(folder / "frames.csv") if row["status"] == "done"]


def in_one_process(testbed, frames):
    out = testbed.with_name(f"alone{frames}")
    assert ecomobifog("run", testbed, "--local", f"--frames={frames}", "--out", out).returncode == 0
    return digests(out)


def test_under_every_discipline_results_equal_one_process_and_a_skip_sends_nothing(tmp_path):
    (tmp_path / "app.py").write_text(APP + STATE)
    testbed = write_testbed(tmp_path, "app.py")
    expected = in_one_process(testbed, 12)
    with lab_of(testbed) as lab:
        for flags in (["--scheduling=sts", "--service=wps"], ["--scheduling=pts"], ["--scheduling=dataflow"]):
            placement = "--placement=chain=fog,first=cloud,second=cloud"
            run = Run(lab, tmp_path / flags[0][-3:], "--frames=12", placement, *flags)
            summary = run.result()
            assert digests(run.out) == expected, run.log
            assert (summary["states_lost"], summary["messages_dropped"]) == ([], {})
            assert {int(row["frame"]) % 3 for row in run.table("transfers")} == {0, 2}
            assert {tuple(kind["skipped"]) for kind in summary["kinds"]} == {(), ("chain", "first", "second")}


@pytest.mark.parametrize("scheduling", ["sts", "pts", "dataflow"])
@pytest.mark.slow
def test_a_last_result_survives_a_dead_worker_a_dead_agent_and_the_move_back(tmp_path, scheduling):
    (tmp_path / "app.py").write_text(APP)
    testbed = write_testbed(tmp_path, "app.py", ["fog"])
    with lab_of(testbed) as lab:
        run = Run(lab, tmp_path / "out", "--placement=chain=fog", f"--scheduling={scheduling}")
        run.wait_frames(6)
        child_of(lab.agents["fog"], "execution.worker").send_signal(signal.SIGKILL)
        run.wait_frames(6)
        lab.agents["fog"].kill()
        run.wait(lambda: not run.uses("fog"), "a plan without the fog")
        lab.start_agents("fog")
        run.wait(lambda: run.uses("fog"), "the fog's return")
        run.wait_frames(20)
        summary = run.stop()
    assert digests(run.out) == in_one_process(testbed, summary["frames_done"])
    assert [row["node"] for row in run.table("tasks") if row["task"] == "chain"][-1] == "fog"


def test_a_lost_state_is_recorded_with_the_frame_at_which_it_started_afresh(tmp_path):
    (tmp_path / "app.py").write_text(APP + STATE)
    with lab_of(write_testbed(tmp_path, "app.py", ["fog"])) as lab:
        run = Run(lab, tmp_path / "out", "--placement=first=fog,second=fog")
        run.wait_frames(6)
        before = run.count()
        child_of(lab.agents["fog"], "execution.worker").send_signal(signal.SIGKILL)
        run.wait(lambda: run.events("state-lost"), "the loss to be told")
        [loss] = run.stop()["states_lost"]
    assert (loss["state"], loss["node"], loss["frame"] >= before) == ("seen", "fog", True)


def test_a_private_value_reaches_no_server_even_while_profiling(tmp_path):
    spy = "\nimport msgpack\n_unpack = msgpack.unpackb\n"
    spy += "msgpack.unpackb = lambda data, **k: (b'hush' in bytes(data) and open(SEEN, 'a').write(f'{sys.argv}\\n'), _unpack(data, **k))[1]\n"  # noqa: E501
    (tmp_path / "app.py").write_text(f"import sys\nSEEN = {str(tmp_path / 'seen')!r}\n{APP}{spy}")
    done = ecomobifog(
        "lab", write_testbed(tmp_path, "app.py", ["fog"]), "--frames=4", "--placement=chain=fog", "--json"
    )
    assert json.loads(done.stdout)["frames_done"] == 4, done.stderr
    lines = (tmp_path / "seen").read_text().splitlines()
    assert lines
    assert all("node=mobile" in line for line in lines)


def test_tasks_that_share_a_state_cannot_be_placed_apart(tmp_path):
    (tmp_path / "app.py").write_text(APP + STATE)
    done = ecomobifog("run", write_testbed(tmp_path, "app.py"), "--placement=first=fog")
    assert (done.returncode, "first, second share the state seen" in done.stderr) == (2, True)


LOOP = """
from ecomobifog.tasks import SKIP, App

app = App("loop")

@app.source
def frame(): return range(1000)

@app.task
def feed(frame, net=1): return SKIP if frame % 4 == 2 else frame + net

@app.task
def middle(feed, middle=0): return feed * 31 + middle

@app.task
def net(middle): return middle % 1_000_003

@app.sink
def show(middle): pass
"""


@pytest.mark.slow
def test_a_later_tasks_last_result_reaches_its_taker_on_any_node(tmp_path):
    (tmp_path / "app.py").write_text(LOOP)
    testbed = write_testbed(tmp_path, "app.py")
    expected = in_one_process(testbed, 12)
    with lab_of(testbed) as lab:
        for number, nodes in enumerate(
            ("mobile,fog,fog", "fog,mobile,cloud", "fog,fog,fog", "fog,fog,mobile")
        ):
            scheduling = f"--scheduling={('sts', 'pts')[number % 2]}"
            run = Run(lab, tmp_path / str(number), "--frames=12", f"--placement={nodes}", scheduling)
            assert run.result()["frames_retried"] == 0
            assert digests(run.out) == expected, run.log
