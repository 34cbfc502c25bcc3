"""Has a release write its stored files again. Needs root, iproute2 and Mosquitto.

    make .venv-release/76fd7f3/installed
    .venv-release/76fd7f3/bin/python tests/compatibility/record_files.py

It works in namespaces of its own, so the files hold no name or path of this host. It imports the
release's modules and test support, never today's.
"""

import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
RELEASE = Path(sys.prefix)
IS_FIRST = RELEASE.name == "3aeca13"
WORK = Path("/srv/field")
COMMAND = [sys.executable, "-P", "-m", "ecomobifog"]
CALIBRATED = """
name = "field"
apps = ["sound"]
security = { allow_plaintext = true, allow_anonymous = true }
nodes.fog = { tier = "fog", broker = "mqtt://10.77.0.2:1883" }
nodes.pi = { tier = "mobile", meter = "simulated_device:%s" }
"""


def isolate():
    Path("/proc/sys/kernel/hostname").write_text("example")
    for line in ("mount -t tmpfs none /srv", "mount -t tmpfs none /run", "ip link set lo up"):
        subprocess.run(line.split(), check=True)
    Path("/srv/boot").write_text("the-recorded-boot\n")
    subprocess.run(["mount", "--bind", "/srv/boot", "/proc/sys/kernel/random/boot_id"], check=True)
    # The kernel's build string would also tell which host this was.
    Path("/srv/sitecustomize.py").write_text("import platform\nplatform.release = lambda: '6'\n")
    os.environ["PYTHONPATH"] = "/srv:" + os.environ["PYTHONPATH"]
    shutil.copytree(HERE / "inputs", WORK)
    os.chdir(WORK)
    os.environ["ECOMOBIFOG_STATE"] = str(WORK / "state")


def answer(name, *words):
    """Keeps what a command prints."""
    printed = json.loads(subprocess.check_output([*COMMAND, *words, "--json"]))
    Path("answers", f"{name}.json").write_text(json.dumps(printed, indent=1, ensure_ascii=False) + "\n")


def end_when(condition, number, *words):
    with subprocess.Popen([*COMMAND, *words]) as process:
        while not condition():
            assert process.poll() is None, f"{words[0]} ended too soon"
            time.sleep(0.01)
        process.send_signal(number)


def record_results():
    if IS_FIRST:
        from ecomobifog.agent.testbed_file import load_testbed
        from ecomobifog.trial.lab import Lab
    else:
        from ecomobifog.lab import Lab
        from ecomobifog.testbed.file import load_testbed

    flags = "--frames=8", "--idle=1", "--placement=stirred=fog", "--conditions=conditions.toml", "--out=run"
    with Lab(load_testbed(Path("testbed.toml"))) as lab:
        assert lab.spawn("pi", "run", *flags).wait() == 0
    subprocess.run([*COMMAND, "trial", "finished.toml", "--out=finished"], check=True)
    begun = Path("interrupted/unfinished/0003-1/frames.csv").exists
    end_when(begun, signal.SIGINT, "trial", "interrupted.toml", "--out=interrupted", "--no-check")
    for folder in ("run", "finished", "interrupted"):
        answer(f"report-{folder}", "report", folder)
        Path(folder, "report.html").unlink()
        shutil.rmtree(Path(folder, "figures"))
    answer("schedule", "trial", "interrupted.toml", "--list")
    answer("solve-problem", "solve", "problem.toml")
    answer("solve-run", "solve", "run/problem.toml")


def record_profile():
    import pytest
    from device_broker import OPEN, mosquitto
    from fake_kernel import FakeKernel, add_policy
    from veth_pair import VethPair

    from ecomobifog.cli import main

    words = ["calibrate", "real.toml", "--sysfs", str(WORK / "board"), "--rounds=1", "--seconds=0.3"]
    add_policy(WORK / "board", khz=[600_000, 900_000, 1_200_000, 1_500_000, 1_800_000])
    with pytest.MonkeyPatch.context() as patch:
        FakeKernel(WORK / "board", patch)
        Path("real.toml").write_text(CALIBRATED % "Device")
        assert main([*words, "--only=cpu"]) == 0
    Path("real.toml").write_text(CALIBRATED % "Radio")
    broker = mosquitto(WORK, *OPEN, host="10.77.0.2", port=1883)
    with VethPair() as pair, pair.inside(pair.far), broker, pair.inside(pair.near):
        assert main([*words, "--only=radios", "--max-rate=8 Mbit/s"]) == 0


def record_undo():
    """A calibration is killed while it holds the clock. The pinned policy is kept beside its record."""
    from fake_kernel import add_policy, get

    policy = add_policy(WORK / "sys", governors="powersave")
    words = "calibrate", "real.toml", "--sysfs", WORK / "sys", "--only=cpu", "--seconds=0.3"
    Path("real.toml").write_text(CALIBRATED % "Device")

    def is_pinned():
        limits = {get(policy / f"scaling_{end}_freq") for end in ("min", "max")}
        return len(limits) == 1 and not limits & {"", "600000", "1800000"}

    end_when(is_pinned, signal.SIGKILL, *words)
    shutil.rmtree("state/locks", ignore_errors=True)


def record_values():
    from ecomobifog.tasks.codec import encode

    values = runpy.run_path("values.py")["VALUES"]
    encoded = {name: encode(value).hex() for name, value in values.items()}
    Path("values.json").write_text(json.dumps(encoded, indent=1) + "\n")


def record_power():
    """What the release takes from its profile, which is no longer just what was fitted."""
    from ecomobifog.lab import Lab
    from ecomobifog.testbed.file import load_testbed

    profile = json.loads(Path("state/profiles/field/pi.json").read_text())
    Path("real.toml").write_text((CALIBRATED % "").replace("simulated_device:", "off"))
    words = "calibrate", "real.toml", "--sysfs=board", "--json"
    cpu = json.loads(subprocess.run([*COMMAND, *words], stdout=subprocess.PIPE, check=False).stdout)["power"]
    with Lab(load_testbed(Path("testbed.toml"))) as lab:
        flags, state = ("--frames=2", "--placement=fog", "--json"), {"ECOMOBIFOG_STATE": str(WORK / "state")}
        printed = lab.spawn("pi", "run", *flags, env=state, stdout=subprocess.PIPE).communicate()[0]
    radio = next(link for link in json.loads(printed)["link_power"] if link["from"] == "pi")
    models = [
        {name: cpu[name]["value"] for name in profile["cpu"]["fitted"]},
        {name: radio[name] for name in profile["radios"]["fog"]["fitted"]},
    ]
    Path("answers/power.json").write_text(json.dumps(models, indent=1) + "\n")


def record_history():
    subprocess.run([*COMMAND, "lab", "bursts/testbed.toml", "--frames=72"], check=True)
    (path,) = Path("state/history/lab").glob("*.json")
    assert len(json.loads(path.read_text())["kinds"]) > 1


def record_network():
    answer("network", "run", "--local", "--app=network/app.py", "--out=network-run")
    Path("state/networks/lock").unlink()


def record_device():
    """The replay is kept as the answer, since it does not depend on the host."""
    from fake_kernel import add_policy

    add_policy(WORK / "device")
    subprocess.run([*COMMAND, "doctor", "--sysfs=device", "--bundle=device.json"], check=True)
    answer("device", "doctor", "--sysfs=device.json")


def record_timeline():
    subprocess.run([*COMMAND, "report", "run", "--trace"], check=True)
    Path("run/trace.json").rename("answers/trace.json")


def main():
    if "ISOLATED" not in os.environ:
        os.environ |= {"ISOLATED": "1", "PYTHONPATH": str(RELEASE / "source/tests/support")}
        os.execvp("unshare", ["unshare", "--uts", "--mount", "--net", sys.executable, *sys.argv])
    isolate()
    Path("answers").mkdir()
    subprocess.run([*COMMAND, "init", "starter"], check=True)
    later = () if IS_FIRST else (record_power, record_history, record_network, record_device, record_timeline)
    for record in (record_values, record_profile, record_results, *later, record_undo):
        record()
    stored = HERE / ("stored" if IS_FIRST else f"stored-{RELEASE.name}")
    shutil.rmtree(stored, ignore_errors=True)
    for name in ("answers", "starter", "run", "finished", "interrupted", "state", "sys", "network-run"):
        if Path(name).exists():
            shutil.copytree(name, stored / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in Path().glob("*.json"):
        shutil.copy(path, stored)


if __name__ == "__main__":
    main()
