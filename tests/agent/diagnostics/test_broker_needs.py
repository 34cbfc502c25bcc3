import asyncio
import json
from dataclasses import replace

import pytest
from device_broker import OPEN, free_port, mosquitto, relay, write_testbed
from secured import client_of, heard_before

from ecomobifog.agent.broker.supervisor import running_broker
from ecomobifog.agent.diagnostics import brokers
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.protocol.wire import ACCESS_QUESTION
from ecomobifog.agent.transport.connection import Connection
from ecomobifog.cli import main
from ecomobifog.testbed.file import load_testbed

pytestmark = pytest.mark.mosquitto
ROOT = Topics("field").root


async def check(folder, port, node="pi"):
    testbed = load_testbed(write_testbed(folder, port))
    fog = replace(testbed.node("fog"), start_broker=False)
    return await brokers.check_broker(testbed, fog if node == "fog" else testbed.node(node), fog)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("retain_available false", "retain_available true"),
        ("max_packet_size 500", "max_packet_size"),
        ("message_size_limit 500", "message_size_limit"),
        ("message_size_limit 5000", "start_broker = false"),
    ],
)
def test_a_setting_that_would_stop_a_run_is_named_and_fails_the_check(tmp_path, capsys, setting, words):
    with mosquitto(tmp_path, *OPEN, setting) as port:
        testbed = write_testbed(tmp_path, port, mobile='shaping = "off"')
        assert main(["doctor", str(testbed), "--sysfs", str(tmp_path), "--json"]) == 1
    assert any(words in problem for problem in json.loads(capsys.readouterr().out)["problems"])


@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
def test_a_size_limit_that_a_run_can_keep_within_is_only_reported(tmp_path, setting):
    with mosquitto(tmp_path, *OPEN, f"{setting} 10000") as port:
        found = asyncio.run(check(tmp_path, port))
    assert (found.missing, found.carries_bytes, found.refuses_bytes) == ([], 3600, 14400)


@pytest.mark.parametrize(
    ("node", "topic"),
    [
        ("pi", "pi/fog/pi/msg"),
        ("pi", "pi/fog/pi/hello"),
        ("fog", "pi/pi/fog/msg"),
        ("fog", "-/-/fog/presence"),
    ],
)
def test_each_topic_that_a_node_may_not_write_is_named(tmp_path, node, topic):
    (tmp_path / "acl").write_text(f"topic deny {ROOT}/{topic}\ntopic readwrite #\n")
    with mosquitto(tmp_path, *OPEN, f"acl_file {tmp_path / 'acl'}") as port:
        (problem,) = asyncio.run(check(tmp_path, port, node)).missing
    assert f"write {ROOT}/{topic};" in problem


CONNECT, SUBACK, WILL_FLAG = 0x10, 0x90, 0x04


async def with_no_long_keep_alive(data):
    at = data.find(b"MQTT") + 6
    if data[0] == CONNECT and int.from_bytes(data[at : at + 2]) > 120:
        raise ConnectionResetError
    return data


async def with_no_will(data):
    if data[0] == CONNECT and data[data.find(b"MQTT") + 5] & WILL_FLAG:
        raise ConnectionResetError
    return data


async def with_no_second_filter(data):
    return data[:-1] + b"\x80" if data[:2] == bytes([SUBACK, 4]) else data


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"up": with_no_long_keep_alive}, "keep-alive of 300 s"),
        ({"up": with_no_will}, "retained will"),
        ({"down": with_no_second_filter}, f"subscription to {ROOT}/-/-/+/presence;"),
    ],
)
def test_what_a_stricter_broker_refuses_is_named(tmp_path, change, words):
    async def scenario(port):
        async with relay(port, **change) as strict:
            return await check(tmp_path, strict)

    with mosquitto(tmp_path, *OPEN) as port:
        (problem,) = asyncio.run(scenario(port)).missing
    assert words in problem


def test_an_agent_hears_only_the_question_and_the_check_leaves_nothing_retained(tmp_path):
    async def scenario(port):
        testbed, heard = load_testbed(write_testbed(tmp_path, port)), asyncio.Queue()
        fog, filters = testbed.node("fog"), [f"{ROOT}/pi/fog/#"]
        agent = Connection(
            testbed,
            fog,
            fog.broker,
            identifier="fog",
            filters=filters,
            on_message=lambda _, payload: heard.put_nowait(payload),
        )
        await agent.up.wait()
        assert (await check(tmp_path, port)).missing == []
        async with client_of(testbed, "pi") as client:
            await client.subscribe("#")
            await client.publish(f"{ROOT}/pi/fog/pi/msg", b"last")
            assert await heard_before(client, b"last") == []
        assert [await heard.get(), await heard.get()] == [ACCESS_QUESTION + b"\x01", b"last"]
        await agent.close()

    with mosquitto(tmp_path, *OPEN) as port:
        asyncio.run(scenario(port))


def test_the_embedded_broker_has_all_that_a_run_needs(tmp_path, monkeypatch):
    async def scenario():
        testbed = load_testbed(write_testbed(tmp_path, port := free_port()))
        async with running_broker(testbed, testbed.node("fog")):
            return await asyncio.gather(check(tmp_path, port), check(tmp_path, port, "fog"))

    monkeypatch.setenv("PATH", "")
    assert [(found.echoes, found.missing) for found in asyncio.run(scenario())] == [(True, [])] * 2
