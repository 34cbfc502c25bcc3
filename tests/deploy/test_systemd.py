"""Three bare hosts with a real systemd, taken through docs/how-to/deploy.md and a deployment's life.

The tests are steps, and run in order.
"""

import json
import os
import re
import shlex
import shutil

import pytest
from containers import wheels_for
from field_site import (
    PHONE,
    PHONE_STATE,
    POLICY,
    PREFIX,
    STATE,
    booted_site,
    manual,
    newest_run,
    stand_in_for_termux,
    wait_for_frames,
)
from waiting import wait_for

pytestmark = [pytest.mark.systemd, pytest.mark.root, pytest.mark.timeout(1200)]

STREAM, AGENT, BROKER = "ecomobifog-stream@mobile", "ecomobifog-agent@fog", "ecomobifog-broker@fog"
DEPLOY = "ecomobifog deploy field/testbed.toml"
TRIAL = """name = "tiny"
testbed = "testbed.toml"
grid = { strategies = ["stock", "exact"] }
method = { blocks = 1, frames = 3, warm_up = 0, idle = 0, rest = 0 }
"""
# A name that would run a command, or break a unit, if it were ever taken for anything but text.
ODD_NAME = "é %i $(touch x) `id` \"q\" 'r' \\ ${HOME};"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with booted_site(tmp_path_factory.mktemp("desk")) as booted:
        yield booted


def wheels(site):
    return wheels_for(site.desk / "field/bundles/mobile/requirements.txt")


def test_the_manual_leads_from_bare_hosts_to_a_first_run(site):
    assert site.fog.attempt("command -v mosquitto").returncode
    _, init, install, *rest = manual()
    site.at_desk(init)
    site.at_desk(f"{DEPLOY} >/dev/null")
    # The hosts have no network, so their pip is told of a folder in place of its index.
    for host in site.hosts:
        shutil.copytree(wheels(site), host.root / "srv/index")
        (host.root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /srv/index\n")
    site.fog.run("mkdir -p /etc/apparmor.d; touch /etc/apparmor.d/mosquitto")  # as on Ubuntu 26.04
    site.at_desk(install)
    assert site.fog.run("readlink /opt/ecomobifog/fog/broker").startswith("/etc/mosquitto/conf.d/")
    for line in rest:
        site.at_desk(line)
    assert json.loads((site.desk / "field/first/run.json").read_text())["frames_done"] > 0
    for host in site.hosts:
        assert not list((host.root / "home/me").glob(".ecomobifog*"))
        (host.root / "etc/pip.conf").unlink()


def test_the_units_verify_and_are_hardened(site):
    for host, unit in ((site.pi, STREAM), (site.fog, AGENT), (site.fog, BROKER)):
        assert host.run(f"systemd-analyze verify {unit}.service 2>&1") == ""
        report = host.run(f"systemd-analyze security --no-pager --threshold=35 {unit}.service")
        print(f"\n{unit}: verify is clean. {report.splitlines()[-1]}")


def test_a_second_install_restarts_nothing(site):
    before = site.pi.show(STREAM, "MainPID"), site.fog.show(BROKER, "MainPID")
    assert site.at_desk(f"{DEPLOY} --install").count("is installed already") == 3
    assert (site.pi.show(STREAM, "MainPID"), site.fog.show(BROKER, "MainPID")) == before


def test_an_upgrade_that_cannot_get_a_dependency_leaves_the_old_stream_running(site):
    before = site.pi.show(STREAM, "MainPID")
    folder = wheels(site)
    (site.desk / "field/requirements.txt").write_text("numpy<1\n")
    assert "pip failed" in site.at_desk(f"{DEPLOY} --install --node mobile --wheels {folder}", status=1)
    assert site.pi.show(STREAM, "MainPID") == before
    (site.desk / "field/requirements.txt").unlink()
    site.at_desk(f"{DEPLOY} >/dev/null")


def test_an_upgrade_keeps_profiles_and_results_and_frames_cross_tls(site):
    site.pi.run(
        f"runuser -u ecomobifog -- sh -c 'mkdir -p {STATE}/profiles; echo kept >{STATE}/profiles/note'"
    )
    site.pi.run("echo stale >/opt/ecomobifog/mobile/venv/wheel")  # as if from an older release
    app, testbed = site.desk / "field/app.py", site.desk / "field/testbed.toml"
    app.write_text(
        app.read_text()
        .replace("@app.task\n", '@app.task(on="fog")\n', 2)
        .replace("HOP = 1024, 8", "HOP = 1024, 64")
    )
    text = testbed.read_text().replace('tier = "mobile"', 'tier = "mobile"\ncores = 2')
    testbed.write_text(text + '[[links]]\nbetween = ["mobile", "fog"]\nmax_rate = "20 Mbit/s"\n')
    (site.desk / "field/tiny.toml").write_text(TRIAL)
    old = newest_run(site.pi)
    assert "Installing ecomobifog-" in site.at_desk(f"{DEPLOY} --install")
    print(wait_for_frames(site.pi, old).read_text()[:400])
    assert site.pi.run(f"cat {STATE}/profiles/note; ls {STATE}/first/run.json").startswith("kept")
    config = site.fog.run("cat /opt/ecomobifog/fog/broker/mosquitto.conf")
    assert config.count("listener") == 1
    assert "require_certificate true" in config


def test_the_agent_has_only_net_admin_and_its_workers_have_nothing(site):
    def capabilities(host, pid):
        masks = host.run(f"grep -hE '^Cap(Inh|Prm|Eff|Amb)' /proc/{pid}/task/*/status | cut -f2").split()
        return {int(mask, 16) for mask in masks}

    agent = site.pi.show(STREAM, "MainPID")
    assert site.pi.run(f"stat -c %U /proc/{agent}") == "ecomobifog"
    assert capabilities(site.pi, agent) == {1 << 12}
    workers = site.pi.run(f"pgrep -P {agent} -f 'execution[.]worker'").split()
    assert [capabilities(site.pi, pid) for pid in workers] == [{0}] * max(len(workers), 1)
    assert capabilities(site.fog, site.fog.show(AGENT, "MainPID")) == {0}
    print(f"\nThe agent holds CAP_NET_ADMIN alone; no thread of its {len(workers)} workers holds any.")


def test_secrets_are_private_and_in_no_log(site):
    for host in site.hosts:
        assert set(host.run("find /opt/ecomobifog -name '*.key' -printf '%m\\n'").split()) == {"600"}
        assert "PRIVATE KEY" not in host.run("journalctl --no-pager")
    assert site.fog.attempt(
        "runuser -u ecomobifog-broker -- cat /opt/ecomobifog/fog/credentials/fog.key"
    ).returncode
    assert site.fog.attempt("runuser -u ecomobifog -- touch /opt/ecomobifog/fog/app/app.py").returncode


def test_a_killed_agent_returns_with_tc_and_cpufreq_restored(site):
    rules = wait_for(lambda: "htb" in (found := site.pair.rules()) and found, "tc to be applied", 60)
    print(f"\nWhile streaming:\n{rules}")
    assert site.pi.run(f"cat {POLICY}/scaling_governor") == "userspace"
    old = newest_run(site.pi)
    # Held between the kill and the next start, to see what the stop step alone has done.
    hold = f"/run/systemd/system/{STREAM}.service.d"
    wait = "ExecStartPre=/bin/sh -c 'while [ -e /run/hold ]; do sleep 0.1; done'"
    site.pi.run(f"mkdir {hold}; printf '[Service]\\n%s\\n' {shlex.quote(wait)} >{hold}/hold.conf")
    site.pi.run(f"touch /run/hold; systemctl daemon-reload; systemctl kill --signal=KILL {STREAM}")
    wait_for(lambda: site.pi.show(STREAM, "NRestarts") == "1", "the restart", 60)
    print(f"After SIGKILL to all its processes:\n{(rules := site.pair.rules())}")
    assert not re.search("htb|ingress|clsact|emf", rules)
    assert site.pi.run(f"cat {POLICY}/scaling_governor") == "ondemand"
    site.pi.run(f"rm -r /run/hold {hold}; systemctl daemon-reload")
    wait_for_frames(site.pi, old)
    print(log := site.pi.run(f"journalctl --no-pager -n 14 -u {STREAM}"))
    assert "shaping removed" in site.pi.run(f"journalctl --no-pager -u {STREAM}")
    assert "<6>" not in log


def test_the_watchdog_replaces_a_hung_agent(site):
    hung = site.cloud.show("ecomobifog-agent@cloud", "MainPID")
    site.cloud.run(f"kill -STOP {hung}")
    wait_for(
        lambda: site.cloud.show("ecomobifog-agent@cloud", "MainPID") not in (hung, "0"), "a new agent", 150
    )
    print("\n" + (log := site.cloud.run("journalctl --no-pager -n 12 -u ecomobifog-agent@cloud")))
    assert "Watchdog timeout" in log


def test_the_stream_returns_after_a_reboot_of_every_host(site):
    old = newest_run(site.pi)
    for host in site.hosts:
        host.halt()
    assert "htb" not in site.pair.rules()
    assert (old.parent / "run.json").exists()
    for host in site.hosts:
        host.boot()
    wait_for_frames(site.pi, old)
    assert site.pi.run(f"cat {POLICY}/scaling_governor") == "userspace"


def test_ctrl_c_ends_a_run_started_manually_and_leaves_nothing_set(site):
    site.pi.run(f"systemctl stop {STREAM}")
    table = site.pi.root / STATE.lstrip("/") / "by $HOME/tasks.csv"
    keys = f"until grep -qs ,fog, '{table}'; do sleep 0.1; done; printf '\\003'"
    site.at_desk(
        f"""({keys}) | ssh -tt me@pi.local "ecomobifog-mobile run --out 'by \\$HOME'" """, status=130
    )
    assert json.loads((table.parent / "run.json").read_text())["interrupted"]
    assert "htb" not in site.pair.rules()
    site.pi.run(f"systemctl start {STREAM}")


def test_a_trial_that_came_with_the_app_runs_on_the_mobile(site):
    site.pi.run(f"systemctl stop {STREAM}")
    site.at_desk("ssh me@pi.local ecomobifog-mobile trial /opt/ecomobifog/mobile/app/tiny.toml")
    assert site.pi.run(f"grep -rl ,fog, {STATE}/results/tiny --include=tasks.csv")
    site.pi.run(f"systemctl start {STREAM}")


def test_a_full_results_folder_starts_a_new_run_with_the_users_own_settings(site):
    old, own = newest_run(site.pi), site.pi.root / f"etc/systemd/system/{STREAM}.service.d"
    own.mkdir()
    (own / "override.conf").write_text('[Service]\nEnvironment=KEEP=4MB "FLAGS=--deadline 700ms"\n')
    site.pi.run(f"systemctl daemon-reload; systemctl restart {STREAM}")
    full = wait_for_frames(site.pi, old)
    (full.parent / "pictures").write_bytes(os.urandom(3_500_000))
    wait_for_frames(site.pi, full)
    assert "deadline 700 ms" in site.pi.run(f"journalctl --no-pager -u {STREAM}")
    assert (full.exists(), old.exists()) == (True, False)


def test_a_revoked_mobile_is_disconnected_and_told_why_until_it_is_renewed(site):
    site.at_desk(f"{DEPLOY} --revoke mobile --install")
    assert "mobile's certificate is revoked" in site.at_desk(
        "ssh me@pi.local ecomobifog-mobile doctor", status=1
    )
    old = newest_run(site.pi)
    site.at_desk(f"{DEPLOY} --renew mobile --install")
    wait_for_frames(site.pi, old)


def test_a_node_with_an_odd_name_installs_from_wheels_and_stays_disabled_once_disabled(site):
    folder, testbed = wheels(site), site.desk / "field/testbed.toml"
    original = testbed.read_text()
    testbed.write_text(f'{original}[nodes.{json.dumps(ODD_NAME)}]\ntier = "mobile"\nssh = "me@pi.local"\n')
    only = f"--node {shlex.quote(ODD_NAME)} --wheels {folder}"
    site.at_desk(f"{DEPLOY} --node fog --node cloud --install >/dev/null")
    assert "from the bundle's wheels" in site.at_desk(f"{DEPLOY} {only} --install")
    (name,) = set(os.listdir(site.pi.root / "opt/ecomobifog")) - {"mobile"}
    wait_for_frames(site.pi, state=f"/var/lib/ecomobifog/{name}")
    assert json.loads(site.pi.run(f"ecomobifog-{name} doctor --json"))["node"] == ODD_NAME
    site.pi.run(f"systemctl disable --now ecomobifog-stream@{name}; rm /opt/ecomobifog/{name}/venv/digest")
    assert "is disabled, and is left so" in site.at_desk(f"{DEPLOY} {only} --install")
    site.pi.run(f"sh /opt/ecomobifog/{name}/install.sh purge")
    assert site.pi.run("ls /opt/ecomobifog; ls /var/lib/ecomobifog") == "mobile\nmobile"
    assert site.pi.show(STREAM, "ActiveState") == "active"
    testbed.write_text(original)


def test_the_termux_script_runs_a_stream_under_runit_with_no_root(site):
    """Real runit, as a plain user. Termux's own commands are stand-ins that log their calls."""
    prefix, testbed = PREFIX, site.desk / "field/testbed.toml"
    stand_in_for_termux(site.pi)
    folder = wheels(site)
    testbed.write_text(testbed.read_text() + PHONE)
    site.at_desk(f"{DEPLOY} --node fog --node cloud --install >/dev/null")
    site.at_desk(f"{DEPLOY} --node phone --install --wheels {folder}")
    state, service = PHONE_STATE, f"{prefix}/var/service/ecomobifog-stream-phone"
    first = wait_for_frames(site.pi, state=state)
    assert "installed already" in site.at_desk(f"{DEPLOY} --node phone --install --wheels {folder}")
    site.pi.run(f"sv kill {service}")
    wait_for_frames(site.pi, first, state=state)
    print(site.pi.run(f"tail -n 8 {prefix}/var/log/sv/ecomobifog-stream-phone/current"))
    calls = site.pi.run("cat /home/me/calls")
    assert "python-numpy python-msgpack" in calls
    assert "termux-wake-lock" in calls
    assert "termux-wake-lock" in site.pi.run("cat /home/me/.termux/boot/ecomobifog-phone")
    assert not re.search(
        "(?i)numpy|msgpack|markupsafe|uvloop|psutil",
        site.pi.run(f"ls {prefix}/opt/*/*/venv/lib/*/site-packages"),
    )
    site.at_desk(f"{DEPLOY} --node phone --uninstall")
    assert site.pi.run(f"ls -A {prefix}/opt {prefix}/var/service | grep -c ecomobifog || true") == "0"
    assert site.pi.attempt("pgrep -u me -f ecomobifo[g]").returncode
    assert first.exists()
    testbed.write_text(testbed.read_text().replace(PHONE, ""))


def test_uninstall_leaves_only_the_results_and_may_be_repeated(site):
    for _ in range(2):
        site.at_desk(f"{DEPLOY} --uninstall")
    for host in site.hosts:
        assert host.run("find /opt /etc /usr/local -iname '*ecomobifog*'") == ""
        assert host.run("ps -eo user:20= | grep -c ecomobifog || true") == "0"
    assert "htb" not in site.pair.rules()
    assert site.pi.run(f"stat -c '%a %G' {POLICY}/scaling_governor") == "644 root"
    assert site.pi.run(f"cat {STATE}/profiles/note; ls {STATE}/first/run.json").startswith("kept")
