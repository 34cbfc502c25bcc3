import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from commands import cpu_group, ecomobifog, rows
from waiting import wait_for


def digests(folder):
    return [(row["frame"], row["status"], row["digest"]) for row in rows(folder / "frames.csv")]


def test_the_demo_offloads_and_equals_the_one_process_run_frame_by_frame(tmp_path):
    done = ecomobifog("demo", "--frames=6", "--out", tmp_path / "demo", "--json")
    assert done.returncode == 0, done.stderr
    assert (
        ecomobifog("run", "--local", "--app=objects", "--frames=6", "--out", tmp_path / "alone").returncode
        == 0
    )
    result = json.loads(done.stdout)
    assert (result["frames_in"], result["frames_done"], result["frames_dropped"]) == (6, 6, 0)
    assert set(result["placement"].values()) - {"mobile"}
    assert result["plan"]["solved_on"] == "fog"
    assert result["energy_source"] == "modelled"
    assert "per finished frame" in Path(result["report"]).read_text()
    assert "mobile is an emulated device" in done.stderr
    assert digests(tmp_path / "demo") == digests(tmp_path / "alone")
    assert len({digest for *_, digest in digests(tmp_path / "demo")}) == 6
    pictures = [
        [p.read_bytes() for p in sorted((tmp_path / run / "pictures").iterdir())] for run in ("demo", "alone")
    ]
    assert pictures[0] == pictures[1]
    assert json.loads(ecomobifog("solve", tmp_path / "demo/problem.toml", "--json").stdout)["solve_s"] > 0
    why = json.loads(ecomobifog("explain", tmp_path / "demo", "--plan=1", "--budget=0.5", "--json").stdout)
    assert why["analysis"]["own"]["placement"].items() >= why["chosen"]["placement"].items()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill -9"])
@pytest.mark.slow
def test_an_interrupted_demo_leaves_no_process_or_cgroup(tmp_path, number):
    command = [sys.executable, "-P", "-m", "ecomobifog", "demo", "--app=sound", "--frames=9999", "--out=out"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    demo = subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, process_group=0
    )
    try:
        wait_for(
            lambda: (tmp_path / "out/sound.jsonl").exists() and (tmp_path / "out/sound.jsonl").read_text(),
            "a result",
            90,
        )
        family = psutil.Process(demo.pid).children(recursive=True)
        groups = {cpu_group(process.pid) for process in family} - {cpu_group(os.getpid())}
        lines = [" ".join(process.cmdline()) for process in family]
    finally:
        os.killpg(demo.pid, number)
    printed = demo.communicate()[0]
    assert all(any(f"--node {node}" in line for line in lines) for node in ("mobile", "fog", "cloud"))

    def gone(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    if number == signal.SIGINT:
        assert (demo.returncode, "stopped early" in printed) == (130, True)
        assert all(map(gone, family))
    wait_for(lambda: all(map(gone, family)), "every process to end")
    assert groups or os.geteuid() != 0
    assert not any(group.exists() for group in groups)


@pytest.mark.slow
def test_with_no_mosquitto_and_no_opencv_the_demo_runs_sound_on_the_embedded_broker(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules.update(cv2=None, skimage=None)\n")
    folders = [p for p in os.environ["PATH"].split(":") if not shutil.which("mosquitto", path=p)]
    environment = os.environ | {"PATH": ":".join(folders), "PYTHONPATH": str(tmp_path)}
    done = ecomobifog("demo", "--frames=3", "--json", cwd=tmp_path, env=environment)
    result = json.loads(done.stdout)
    assert (result["app"], result["frames_done"]) == ("sound", 3), done.stderr
    assert "the embedded broker" in done.stderr
    assert result["plan"]["solved_on"] == "fog"
    assert Path(tmp_path, result["out"], "run.json").exists()


@pytest.mark.slow
def test_the_demo_runs_the_readme_s_app_from_a_file(tmp_path):
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    (app := tmp_path / "pitch.py").write_text(readme.split("```python\n")[1].split("```")[0])
    done = ecomobifog("demo", "--app", app, "--frames=4", "--out", tmp_path / "out", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["frames_done"] == 4
    assert "\n127\n" in done.stderr  # 8000 / 10 radians are 127 turns
