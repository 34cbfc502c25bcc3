"""The units and their helpers, as far as they go without booting systemd."""

import grp
import os
import re
import shutil
import subprocess
import sys

import pytest
from secured import write_testbed
from waiting import ROOT

from ecomobifog.common.shipped import SYSTEMD
from ecomobifog.deploy.rotation import rotated


def analyse(tmp_path, service, *words):
    if not shutil.which("systemd-analyze"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs systemd-analyze")
    text = (SYSTEMD / f"ecomobifog-{service}@.service").read_text()
    unit = tmp_path / f"ecomobifog-{service}@node.service"
    # The programs are not installed here.
    unit.write_text(re.sub(r"/opt/ecomobifog/%i/venv/bin/ecomobifog|(?<==)mosquitto", "/bin/true", text))
    return subprocess.run(["systemd-analyze", *words, unit], capture_output=True, text=True)


@pytest.mark.parametrize("service", ["agent", "stream", "broker"])
def test_each_unit_verifies_and_is_exposed_3_5_or_less(tmp_path, service):
    verified = analyse(tmp_path, service, "verify")
    assert (verified.returncode, verified.stdout, verified.stderr) == (0, "", "")
    assert analyse(tmp_path, service, "security", "--offline=true", "--threshold=35").returncode == 0


@pytest.mark.parametrize("service", ["agent", "stream"])
def test_each_protection_that_is_off_is_explained(tmp_path, service):
    report = analyse(tmp_path, service, "security", "--offline=true").stdout
    off = set(re.findall(r"^[✗-] (\w+)=", report, re.MULTILINE))
    assert off
    assert off <= set(re.findall(r"`(\w+)=", (ROOT / "docs/how-to/secure.md").read_text()))


def test_a_failing_service_backs_off_until_it_stays_up_or_stops_cleanly(tmp_path):
    (tmp_path / "sleep").write_text('#!/bin/sh\necho "slept $1"\n')
    (tmp_path / "date").write_text("#!/bin/sh\necho $NOW\n")
    for name in ("sleep", "date"):
        (tmp_path / name).chmod(0o755)
    now_s = 1000

    def call(verb, **more):
        environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "NOW": str(now_s), **more}
        return subprocess.check_output(["sh", SYSTEMD / "back-off.sh", verb, tmp_path], env=environment)

    def live(for_s, result="exit-code"):
        nonlocal now_s
        pause_s = int(call("wait").split()[-1])
        now_s += pause_s + for_s
        call("stopped", SERVICE_RESULT=result)
        return pause_s

    assert [live(2) for _ in range(8)] == [0, 1, 3, 7, 15, 31, 60, 60]
    assert [live(61), live(2), live(2, "success"), live(2)] == [60, 0, 1, 0]


@pytest.mark.root
def test_access_is_granted_to_the_named_files_alone_and_taken_back(tmp_path):
    policy, zone = tmp_path / "devices/system/cpu/cpufreq/policy4", tmp_path / "class/powercap/intel-rapl:0"
    modes = {policy / "scaling_max_freq": 0o644, zone / "energy_uj": 0o400, zone / "enabled": 0o644}
    for path, mode in modes.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode)
    group = next(group for group in grp.getgrall() if group.gr_gid)

    def after(verb, grants):
        subprocess.run(["sh", SYSTEMD / "access.sh", verb, group.gr_name, grants, tmp_path], check=True)
        return [(path.stat().st_mode & 0o777, bool(path.stat().st_gid)) for path in modes]

    assert after("grant", "rapl") == [(0o644, False), (0o440, True), (0o644, False)]
    assert after("grant", "cpufreq rapl") == [(0o664, True), (0o440, True), (0o644, False)]
    assert after("revoke", "cpufreq rapl") == [(mode, False) for mode in modes.values()]


def test_the_oldest_runs_are_removed_in_order_and_nothing_else_is_touched(tmp_path):
    names = ["thesis", "000001-20300101T000000Z", "000002-19700101T000000Z", "000003-20260101T000000Z"]
    for name in names:
        (tmp_path / name).mkdir()
        (tmp_path / name / "data").write_bytes(os.urandom(300_000))
    with rotated(tmp_path, 1e6) as folder:
        assert folder.name.startswith("000004-")
        folder.mkdir()
    assert set(os.listdir(tmp_path)) == set(names) - {names[1]}


def test_a_run_that_fills_its_share_is_ended(tmp_path):
    script = (
        "import os, pathlib, time\n"
        "from ecomobifog.deploy.rotation import rotated\n"
        "with rotated(pathlib.Path(), 1e6, 0.01) as folder:\n"
        "    folder.mkdir(); (folder / 'a').write_bytes(os.urandom(200_000)); time.sleep(0.1)\n"
        "    print('within', flush=True); (folder / 'b').write_bytes(os.urandom(100_000)); time.sleep(60)\n"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout) == (-15, b"within\n")


@pytest.mark.slow
def test_run_with_keep_takes_a_new_folder_each_time(tmp_path):
    run = [sys.executable, "-m", "ecomobifog", "run", write_testbed(tmp_path).path, "--node=pi", "--local"]
    for _ in range(2):
        subprocess.run(
            [*run, "--frames=1", f"--out={tmp_path}/s", "--keep=1GB"], check=True, capture_output=True
        )
    assert sorted(path.parent.name[:6] for path in tmp_path.glob("s/*/run.json")) == ["000001", "000002"]
    for flags in (["--keep=1GB"], ["--keep=500", f"--out={tmp_path}/s"]):
        refused = subprocess.run([*run, *flags], capture_output=True, text=True)
        assert (refused.returncode, "--keep needs" in refused.stderr) == (2, True)


@pytest.mark.root
@pytest.mark.parametrize(("ours", "left"), [(4, ["000003", "000004", "000005"]), (1, ["000001"])])
def test_on_a_full_disk_older_runs_make_room_or_else_nothing_is_touched(tmp_path, ours, left):
    script = f"""
import contextlib, os, pathlib
from ecomobifog.deploy.rotation import rotated
for number in range(1, {ours} + 1):
    os.makedirs(folder := f"disk/stream/{{number:06}}-20260101T000000Z")
    pathlib.Path(folder, "data").write_bytes(bytes(400_000))
with contextlib.suppress(OSError):
    pathlib.Path("disk/other").write_bytes(bytes(10**7))
try:
    with rotated(pathlib.Path("disk/stream"), 1e9) as folder:
        folder.mkdir()
        (folder / "data").write_bytes(bytes(300_000))
finally:
    print(*sorted(name[:6] for name in os.listdir("disk/stream")))
"""
    (tmp_path / "disk").mkdir()
    mounting = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=2m none disk && exec "$@"', "sh"]
    done = subprocess.run(
        [*mounting, sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout.split(), "would not make room" in done.stderr) == (left, ours == 1)
