import asyncio
import json
from pathlib import Path

import pytest
from device_broker import OPEN, free_port, mosquitto, relay
from secured import client_of, write_testbed

from ecomobifog.agent.broker.mosquitto import access_list
from ecomobifog.agent.diagnostics import brokers
from ecomobifog.agent.diagnostics.doctor import examine
from ecomobifog.cli import main

pytestmark = pytest.mark.mosquitto


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(brokers, "TIMEOUT_S", 1.0)


def listing(folder, *ports):
    return write_testbed(folder, url=[f"mqtt://127.0.0.1:{port}" for port in ports])


def test_separate_brokers_are_no_cluster(tmp_path, capsys):
    with mosquitto(tmp_path, *OPEN) as one, mosquitto(tmp_path, *OPEN) as other:
        words = [
            "doctor",
            str(listing(tmp_path, one, other).path),
            "--node=pi",
            f"--sysfs={tmp_path}",
            "--json",
        ]
        assert main(words) == 1
    report = json.loads(capsys.readouterr().out)
    assert [(b["echoes"], b["in_cluster"]) for b in report["brokers"]] == [(True, False)] * 2
    assert sum("are not one cluster" in problem for problem in report["problems"]) == 2


@pytest.mark.parametrize("lacks", [None, "+/pi/hello", "+/+/route"])
def test_a_member_that_is_down_is_named_and_only_a_topic_that_is_lacking_fails(tmp_path, lacks):
    async def scenario(port):
        async with relay(port) as second:
            testbed = listing(tmp_path, down, port, second)
            return await examine(testbed, testbed.node("pi"), Path(tmp_path))

    down = free_port()
    lines = access_list(listing(tmp_path, 1, 2), lambda node: node.name).split("\n\n")[1].splitlines()[1:]
    assert "topic read ecomobifog/1/trial/pi/+/pi/hello" in lines
    (tmp_path / "acl").write_text(
        "\n".join([*lines, *[f"topic deny ecomobifog/1/trial/pi/{lacks}"] * bool(lacks)])
    )
    with mosquitto(tmp_path, *OPEN, f"acl_file {tmp_path / 'acl'}") as port:
        report = asyncio.run(scenario(port))
    assert any(f"nobody is listening on port {down}" in problem for problem in report.problems)
    assert report.ready == (not lacks)
    assert [check.in_cluster for check in report.brokers] == [None, *[None if lacks else True] * 2]


@pytest.mark.slow
def test_bridged_brokers_that_keep_retained_messages_to_themselves_are_named(tmp_path):
    async def unretained(data):
        return bytes([data[0] & ~1]) + data[1:] if data[0] & 0xF1 == 0x31 else data

    async def scenario(one):
        async with relay(one, unretained, unretained) as bridge:
            settings = ("connection b", f"address 127.0.0.1:{bridge}", "topic ecomobifog/# both")
            testbed = listing(tmp_path, one, other := free_port())
            # Before the bridge starts, since its word that it is up is not retained either.
            async with client_of(testbed, "pi") as client:
                await client.subscribe("$SYS/broker/connection/#")
                with mosquitto(tmp_path, *OPEN, *settings, port=other):
                    await anext(client.messages)
                    return await brokers.check_brokers(testbed, testbed.node("pi"))

    with mosquitto(tmp_path, *OPEN) as one:
        checks = asyncio.run(scenario(one))
    assert ["replicates retained messages" in check.missing[0] for check in checks] == [True, True]
