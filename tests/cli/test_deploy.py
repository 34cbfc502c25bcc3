"""`deploy` itself, and its way over ssh. The install scripts run in tests/trial/deploy/test_systemd.py."""

import json
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from secured import write_testbed
from waiting import wait_for

from ecomobifog.cli import main
from ecomobifog.deploy import bundle
from ecomobifog.lab.lab import for_the_lab, free_ports
from ecomobifog.testbed.file import load_testbed

# In place of the real script, which would change this machine.
SCRIPT = b"""
cd "$(dirname "$0")"; . ./node.env
echo "$NODE $* $(stat -c %a .) $(find . -name '*.key' | sort | xargs)" >>../visits
exit $(cat "../status-$NODE" 2>/dev/null)
"""


@pytest.fixture
def deploy(capfd):
    def run(testbed, *flags):
        status = main(["deploy", str(testbed.path), "--json", *flags])
        out, err = capfd.readouterr()
        result = json.loads(out)
        return status, {name: host["state"] for name, host in result.get("nodes", {}).items()}, out + err

    return run


@pytest.fixture
def sshd(tmp_path, monkeypatch):
    """A real one on loopback. Its sessions start in `home`."""
    if not shutil.which("sshd"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs OpenSSH's server")
    monkeypatch.setattr(bundle, "_scripts", lambda node: {"install.sh": SCRIPT})
    (port,), key, home = free_ports(1), tmp_path / "key", tmp_path / "home"
    home.mkdir()
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    Path("/run/sshd").mkdir(exist_ok=True)
    options = [f"HostKey={key}", f"AuthorizedKeysFile={key}.pub", "StrictModes=no", "PidFile=none"]
    options += [f"ListenAddress=127.0.0.1:{port}", f"SetEnv=HOME={home}", "KexAlgorithms=curve25519-sha256"]
    options += ['ForceCommand=cd "$HOME" && eval "$SSH_ORIGINAL_COMMAND"']
    words = [shutil.which("sshd"), "-D", "-f", "/dev/null", *(f"-o{option}" for option in options)]
    known = f"-o UserKnownHostsFile={tmp_path}/known -o StrictHostKeyChecking=accept-new"
    with subprocess.Popen(words) as process:
        try:
            with socket.socket() as probe:
                wait_for(lambda: probe.connect_ex(("127.0.0.1", port)) == 0, "sshd")
            yield f"ssh://127.0.0.1:{port}", f"--ssh=ssh -F /dev/null -i {key} -o BatchMode=yes {known}", home
        finally:
            process.terminate()


@pytest.mark.root
def test_bundles_go_over_ssh_servers_first_and_one_failure_stops_no_other(tmp_path, sshd, deploy):
    address, ssh, home = sshd
    nodes = {name: {"ssh": address} for name in ("pi", "rover", "fog")}
    nodes["dead"] = {"ssh": f"ssh://127.0.0.1:{free_ports(1)[0]}"}
    testbed = write_testbed(tmp_path / "desk", mobiles=["dead", "pi", "rover", "by-hand"], nodes=nodes)
    (home / "status-rover").write_text("3")
    status, states, said = deploy(testbed, "--install", ssh)
    assert status == 1
    assert states.pop("by-hand").startswith("made")
    assert states == {
        "fog": "installed",
        "dead": "failed: ssh did not get through",
        "pi": "installed",
        "rover": "installed, but doctor found a problem",
    }
    assert "PRIVATE KEY" not in said
    deploy(testbed, "--revoke=pi")
    assert deploy(testbed, "--uninstall", "--node=pi", ssh)[:2] == (0, {"pi": "uninstalled"})
    assert (home / "visits").read_text().splitlines() == [
        "fog  700 ./broker/broker.key ./credentials/fog.key",
        "pi  700 ./credentials/pi.key",
        "rover  700 ./credentials/rover.key",
        "pi uninstall 700 ",
    ]
    assert not list(home.glob(".ecomobifog*"))


def test_a_dry_run_shows_the_commands_and_changes_nothing(tmp_path, deploy):
    testbed = write_testbed(tmp_path, nodes={"pi": {"ssh": "me@pi.example"}})
    status, states, said = deploy(testbed, "--install", "--dry-run", f"--ssh=touch {tmp_path}/ran")
    assert (status, states["pi"]) == (0, "would install on me@pi.example")
    assert "would make the testbed's CA" in said
    assert "install.sh" in said
    assert list(tmp_path.iterdir()) == [testbed.path]


def test_revoking_removes_the_bundle_and_says_where_the_old_credential_still_stands(tmp_path, deploy):
    testbed = write_testbed(tmp_path)
    deploy(testbed)
    _, states, said = deploy(testbed, "--revoke", "pi")
    assert states["pi"] == "revoked"
    assert "until new bundles are installed on rover, fog" in said
    assert not (tmp_path / "bundles/pi").exists()
    assert "user pi\n" not in (tmp_path / "bundles/fog/broker/access.acl").read_text()


def test_an_existing_brokers_access_list_names_the_accounts_and_no_password_is_shown(tmp_path, deploy):
    nodes = {"pi": {"username": "trial pi"}, "fog": {"start_broker": False}}
    testbed = write_testbed(
        tmp_path, ["pi"], "mqtts://mqtt.example", nodes=nodes, security={"credentials": "."}
    )
    for name in nodes:
        (tmp_path / f"{name}.password").write_text("hunter2")
    status, _, said = deploy(testbed)
    assert status == 0
    assert "hunter2" not in said
    assert "user trial pi\n" in (tmp_path / "bundles/existing-broker.acl").read_text()
    assert not (tmp_path / "bundles/fog/broker").exists()


@pytest.mark.parametrize(
    ("ssh", "flags", "fix"),
    [
        (None, ["--install"], "give each ssh"),
        ("-v", ["--install", "--ssh=true"], "options go in"),
        ("pi.example", ["--install", "--ssh=no-such-ssh"], "install OpenSSH"),
        ("pi.example", ["--uninstall", "--revoke=pi", "--ssh=true"], "a command of its own"),
        (None, ["--node=fgo"], "did you mean 'fog'"),
        (None, ["--renew=pi", "--revoke=pi"], "leave --revoke out"),
        (None, ["--wheels=nowhere"], "pip download"),
    ],
)
def test_bad_input_gets_its_fix_and_nothing_is_written(tmp_path, deploy, ssh, flags, fix):
    testbed = write_testbed(tmp_path, nodes={"pi": {"ssh": ssh} if ssh else {}})
    status, _, said = deploy(testbed, *flags)
    assert status == 2
    assert fix in said
    assert list(tmp_path.iterdir()) == [testbed.path]


def test_a_cluster_is_deployed_as_an_existing_broker_and_the_lab_replaces_it(tmp_path, deploy):
    testbed = write_testbed(tmp_path, ["pi"], ["mqtts://one.example", "mqtts://two.example"])
    status, _, said = deploy(testbed)
    assert (status, "pi has no credential for the existing broker mqtts://one.example" in said) == (2, True)
    testbed.security.credentials.mkdir(exist_ok=True)
    for name in testbed.nodes:
        (testbed.security.credentials / f"{name}.password").write_text("secret\n")
    assert deploy(testbed)[0] == 0
    assert 'SERVICES="agent"' in (tmp_path / "bundles/fog/node.env").read_text()
    bundled = load_testbed(tmp_path / "bundles/pi/testbed.toml")
    assert str(bundled.node("fog").broker) == "mqtts://one.example:8883, mqtts://two.example:8883"
    assert (
        "topic read ecomobifog/1/trial/pi/+/pi/hello"
        in (tmp_path / "bundles" / bundle.ACCESS_LIST).read_text()
    )
    in_the_lab = for_the_lab(testbed, {"fog": "mqtt://127.0.0.1:1"}, False)
    assert in_the_lab["nodes"]["fog"]["broker"] == "mqtt://127.0.0.1:1"
