"""Odd sources, slow sinks and stops: every frame is accounted for, and the user is told."""

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile

import psutil
import pytest
from commands import cpu_group, ecomobifog, rows
from rig import APPS, Run, lab_of, write_testbed
from waiting import wait_for

HEAD = "import itertools, os, sys, time\nfrom ecomobifog.tasks import App\napp = App('x')\n"
THREE = "@app.source\ndef n(): return range(3)\n"
TASK = "@app.task\ndef work(n): return n\n"
SINK = "@app.sink\ndef show(work): pass\n"


def alone(folder, body, servers=(), **changes):
    (folder / "app.py").write_text(HEAD + body)
    return write_testbed(folder, "app.py", servers, **changes)


def test_an_app_with_no_tasks_runs_and_a_live_source_keeps_its_first_frames(tmp_path):
    body = "@app.source(live=True)\ndef n(): return range(4)\n@app.sink\ndef show(n): pass\n"
    result = json.loads(ecomobifog("run", alone(tmp_path, body), "--json").stdout)
    assert (result["frames_in"], result["frames_done"]) == (4, 4)


@pytest.mark.parametrize("flags", [[], ["--local"]])
def test_a_source_that_breaks_keeps_what_it_gave(tmp_path, flags):
    source = "@app.source\ndef n():\n    yield from range(5)\n    raise OSError('unplugged')\n"
    done = ecomobifog("run", alone(tmp_path, source + TASK + SINK), "--out", tmp_path / "out", *flags)
    assert (done.returncode, "OSError: unplugged" in done.stderr, "feed.py" in done.stderr) == (
        1,
        True,
        False,
    )
    assert json.loads((tmp_path / "out/run.json").read_text())["frames_done"] == 5


def test_a_silent_source_is_named_and_seconds_still_ends_the_run(tmp_path):
    source = "@app.source\ndef n():\n    time.sleep(999)\n    yield 1\n"
    done = ecomobifog("run", alone(tmp_path, source + TASK + SINK), "--seconds=0.1")
    assert (done.returncode, "waiting for the source" in done.stderr) == (1, True)


@pytest.mark.parametrize("scheduling", ["sts", "pts"])
@pytest.mark.slow
def test_ctrl_c_while_a_sink_hangs_still_accounts_for_every_frame(tmp_path, scheduling):
    sink = "@app.sink\ndef show(work):\n    if work == 1: time.sleep(999)\n"
    with lab_of(alone(tmp_path, "@app.source\ndef n(): return range(3)\n" + TASK + sink)) as lab:
        run = Run(lab, tmp_path / "out", f"--scheduling={scheduling}")
        run.wait(run.count, "the first frame")
        run.process.send_signal(signal.SIGINT)
        summary = run.result()
    statuses = [row["status"] for row in rows(tmp_path / "out/frames.csv")]
    assert statuses == ["done", "failed", "failed"][: summary["frames_in"]]
    assert summary["interrupted"]
    assert (tmp_path / "out/run.json").exists()


def test_a_task_that_cannot_run_on_the_mobile_is_offloaded(tmp_path):
    task = "@app.task\ndef work(n):\n    if 'ON_PHONE' in os.environ: import no_such_library\n    return n\n"
    with lab_of(alone(tmp_path, "@app.source\ndef n(): return range(3)\n" + task + SINK, ["fog"])) as lab:
        run = Run(lab, tmp_path / "out", env={"ON_PHONE": "1"})
        summary = run.result()
    assert (summary["frames_done"], summary["placement"]) == (3, {"work": "fog"})
    assert "no_such_library" in run.events("task-unfit")[0]["text"]


@pytest.mark.root
def test_a_full_disk_stops_the_run_with_the_folder_s_name_and_the_totals(tmp_path):
    testbed = alone(tmp_path, "@app.source\ndef n(): return itertools.count()\n" + TASK + SINK)
    (tmp_path / "small").mkdir()
    script = 'mount -t tmpfs -o size=64k none small && exec "$@"'
    command = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        script,
        "sh",
        sys.executable,
        "-m",
        "ecomobifog",
        "run",
        testbed,
    ]
    done = subprocess.run(
        [*command, "--out=small/out", "--json"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, "cannot write the records in small/out" in done.stderr) == (1, True), done.stderr
    assert json.loads(done.stdout)["frames_done"] > 0


@pytest.mark.root
@pytest.mark.slow
def test_an_upload_longer_than_the_silence_limit_loses_no_server(tmp_path):
    links = [{"between": ["mobile", "fog"], "at_rate": "100 kbit/s", "tx_power": 50}]
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"], links=links), netns=True) as lab:
        flags = ("--frames=1", "--deadline=6", "--placement=fog")
        run = Run(lab, tmp_path / "out", *flags, env={"CHECKED_FRAME_BYTES": "200000"})
        summary = run.result()
    assert summary["median_time_s"] > 3.5
    assert (summary["frames_retried"], run.events("server-lost")) == (0, [])


@pytest.mark.parametrize(
    "opened", ["@app.resource\ndef log(): return open('log', 'w')\n", "log = open('log', 'a')\n"]
)
def test_what_a_sink_wrote_to_an_open_file_is_kept(tmp_path, opened):
    taken = ", log" * ("resource" in opened)
    sink = f"@app.sink\ndef show(work{taken}): print(work, file=log)\n"
    ecomobifog("run", alone(tmp_path, THREE + TASK + opened + sink), cwd=tmp_path)
    assert (tmp_path / "log").read_text() == "0\n1\n2\n"


def test_a_sink_that_raises_does_not_keep_the_frame_from_the_next(tmp_path):
    sinks = "@app.sink\ndef first(work): 1 / work\n@app.sink\ndef second(work): print('saw', work)\n"
    done = ecomobifog("run", alone(tmp_path, THREE + TASK + sinks), "--json")
    assert (json.loads(done.stdout)["frames_failed"], done.stderr.count("saw")) == (1, 3)


@pytest.mark.parametrize("name", ["power.csv", "problem.toml", "frames.csv"])
def test_a_user_s_own_file_in_the_results_folder_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    done = ecomobifog("run", alone(tmp_path, THREE + TASK + SINK), "--out", tmp_path)
    assert (done.returncode, name in done.stderr, (tmp_path / name).read_text()) == (2, True, "mine")


def test_the_lab_shows_whatever_an_app_prints_and_keeps_its_json_clean(tmp_path):
    body = (
        "print('on import')\n@app.source\ndef n(): return map(int, sys.stdin)\n"
        "@app.task(on='fog')\ndef work(n): print('on the fog'); return n\n"
        "@app.sink\ndef show(work): os.system('echo from a child')\n"
    )
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    done = ecomobifog("lab", alone(tmp_path, body, ["fog"]), "--json", input="1\n2\n", env=buffered)
    assert json.loads(done.stdout)["frames_done"] == 2
    assert all(text in done.stderr for text in ("on import", "on the fog", "from a child"))


def started(*words):
    command = [sys.executable, "-m", "ecomobifog", *map(str, words)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert any("under way" in line for line in process.stderr)
    return process


def test_a_source_that_blocks_while_it_opens_can_be_stopped(tmp_path):
    source = (
        "@app.source\ndef n():\n    print('under way', file=sys.stderr)\n    time.sleep(100)\n    return []\n"
    )
    with started("run", alone(tmp_path, source + TASK + SINK)) as run:
        run.terminate()
        assert run.wait(30) == 128 + signal.SIGTERM


@pytest.mark.parametrize(("words", "presses"), [(["run", "--local"], 1), (["lab"], 10_000)])
def test_a_stopped_run_still_gives_its_summary(tmp_path, words, presses):
    source = "@app.source\ndef n(): return itertools.count()\n"
    sink = "@app.sink\ndef show(work):\n    if work == 1: print('under way', file=sys.stderr)\n"
    with started(*words, alone(tmp_path, source + TASK + sink, ["fog"]), "--json") as run:
        for _ in range(presses):
            run.terminate()
            if select.select([run.stdout], [], [], 0.01)[0]:
                break
        assert json.loads(run.communicate()[0])["interrupted"]


def test_an_app_that_is_edited_during_a_run_is_named_as_the_cause(tmp_path):
    task = (
        "@app.task\ndef work(n):\n    if n == 3:\n        print('#', file=open(__file__, 'a'), flush=True)\n"
    )
    body = "@app.source\ndef n(): return range(5)\n" + task + "        os._exit(1)\n" + SINK
    assert "changed during the run" in ecomobifog("run", alone(tmp_path, body)).stderr


@pytest.mark.root
def test_restore_finds_the_cgroups_of_a_lab_that_was_killed_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", tempfile.mkdtemp(prefix="lab"))  # Short, for the sockets in it.
    source = "@app.source\ndef n(): return itertools.count()\n"
    task = "@app.task(on='fog')\ndef work(n): return os.getpid()\n"
    sink = "@app.sink\ndef show(work): print('under way', work, file=sys.stderr)\n"
    with started("lab", alone(tmp_path, source + task + sink, ["fog"])) as lab:
        group = cpu_group(next(line for line in lab.stderr if "under way" in line).split()[-1])
        family = [psutil.Process(lab.pid), *psutil.Process(lab.pid).children(recursive=True)]
        for number in (signal.SIGSTOP, signal.SIGKILL):  # None may see another end, and clear up.
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.send_signal(number)
    shutil.rmtree(os.environ["TMPDIR"])
    assert (group.name.startswith("ecomobifog-"), group.exists()) == (True, True)
    wait_for(lambda: ecomobifog("restore").returncode == 0 and not group.exists(), "the group to go")
