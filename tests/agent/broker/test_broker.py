"""The broker that an agent starts for itself."""

import asyncio
import os
import shutil
import socket

import psutil
import pytest
from secured import refusal, secured, write_testbed
from veth_pair import ADDRESSES, VethPair
from waiting import until

from ecomobifog.agent.broker.supervisor import broker_name, running_broker
from ecomobifog.common.errors import InputError
from ecomobifog.lab.lab import Lab, free_ports

OPEN = {"allow_plaintext": True, "allow_anonymous": True}


@pytest.fixture
def no_mosquitto(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))


@pytest.fixture
def confined_mosquitto(monkeypatch, tmp_path):
    """The real one, which cannot open the configuration that it is given."""
    (program := tmp_path / "mosquitto").write_text(
        f'#!/bin/sh\ncd /\nexec {shutil.which("mosquitto")} "$@"\n'
    )
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")


def plain(folder):
    return write_testbed(folder, url=f"mqtt://127.0.0.1:{free_ports(1)[0]}")


def listeners(testbed):
    port = testbed.node("fog").broker.port
    found = []
    for child in psutil.Process().children():
        try:
            found += [
                (child, c.laddr.ip) for c in child.net_connections() if c.laddr.port == port and not c.raddr
            ]
        except psutil.Error:
            continue
    return found


def serve(testbed):
    """The addresses that the broker listened on, once a node has been let in."""

    async def run():
        async with running_broker(testbed, testbed.node("fog")):
            assert await refusal(testbed, "pi") is None
            return {address for _, address in listeners(testbed)}

    return asyncio.run(run())


@pytest.mark.mosquitto
def test_a_loopback_broker_needs_no_credential_listens_there_alone_and_ends_with_its_agent(tmp_path):
    testbed = plain(tmp_path)
    assert broker_name() == "Mosquitto"
    assert serve(testbed) == {"127.0.0.1"}
    assert listeners(testbed) == []


@pytest.mark.usefixtures("no_mosquitto")
def test_the_embedded_broker_is_the_fallback_on_loopback(tmp_path):
    assert broker_name() == "the embedded broker"
    assert serve(plain(tmp_path)) == {"127.0.0.1"}


@pytest.mark.usefixtures("no_mosquitto")
@pytest.mark.parametrize(
    ("url", "security", "fix"),
    [
        ("mqtts://127.0.0.1", {}, "install Mosquitto"),
        ("mqtt://fog.example", {"allow_plaintext": True}, "install Mosquitto"),
        ("mqtt://fog.example", {"allow_anonymous": True}, "allow_plaintext = true"),
    ],
)
def test_the_embedded_broker_never_opens_up_in_place_of_a_secured_one(tmp_path, url, security, fix):
    with pytest.raises(InputError, match=fix):
        serve(write_testbed(tmp_path, url=url, security=security))


@pytest.mark.mosquitto
@pytest.mark.usefixtures("confined_mosquitto")
def test_where_mosquitto_does_not_start_the_lab_uses_the_embedded_broker_and_says_why(tmp_path, caplog):
    with Lab(plain(tmp_path)) as lab:
        assert lab.broker_name == "the embedded broker"
        assert asyncio.run(refusal(lab.testbed, "pi")) is None
    (said,) = caplog.messages
    assert "Unable to open config file" in said
    assert "AppArmor" in said


@pytest.mark.mosquitto
@pytest.mark.usefixtures("confined_mosquitto")
def test_a_secured_mosquitto_that_does_not_start_is_not_replaced(tmp_path):
    with pytest.raises(OSError, match=r"Mosquitto did not start.*apparmor\.d"):
        serve(secured(tmp_path))


@pytest.mark.root
def test_the_embedded_broker_leaves_loopback_when_both_settings_say_so(tmp_path, monkeypatch):
    testbed = write_testbed(tmp_path, url=f"mqtt://{ADDRESSES[4][0]}", security=OPEN)
    with VethPair() as pair, pair.inside(pair.near), monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        assert serve(testbed) == {"0.0.0.0"}


@pytest.mark.mosquitto
def test_a_secured_broker_without_its_certificate_says_what_makes_one(tmp_path):
    with pytest.raises(InputError, match=r"fog\.broker\.crt.*ecomobifog deploy"):
        serve(write_testbed(tmp_path))


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="is in use"):
        serve(write_testbed(tmp_path, url=f"mqtt://127.0.0.1:{taken.getsockname()[1]}"))


@pytest.mark.mosquitto
def test_a_killed_broker_returns_and_its_key_is_private_and_goes_with_it(tmp_path):
    testbed = secured(tmp_path)

    async def run():
        async with running_broker(testbed, testbed.node("fog")):
            ((first, _),) = listeners(testbed)
            key = f"{first.cwd()}/broker.key"
            assert os.stat(key).st_mode & 0o777 == 0o600
            first.kill()
            await until(lambda: any(child != first for child, _ in listeners(testbed)), "a new broker")
            assert await refusal(testbed, "pi") is None
            return key

    assert not os.path.exists(asyncio.run(run()))
