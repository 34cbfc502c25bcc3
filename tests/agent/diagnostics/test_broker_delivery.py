"""Mosquitto grants every subscription, and applies its access list only when it delivers."""

import asyncio

import pytest
from device_broker import OPEN, mosquitto
from secured import client_of, write_testbed

from ecomobifog.agent.broker.mosquitto import access_list
from ecomobifog.agent.diagnostics import brokers
from ecomobifog.agent.diagnostics.broker_delivery import DeliveryCheck
from ecomobifog.agent.diagnostics.doctor import examine
from ecomobifog.agent.server.agent import serve
from ecomobifog.lab.lab import free_ports

pytestmark = pytest.mark.mosquitto
ROOT = "ecomobifog/1/trial"


def examined(folder, name="pi", reader=None, only=(), members=1, running=True):
    """With the list from `deploy`, but that `reader` may read `only` these topics."""
    ports = free_ports(members)
    broker = {"broker": [f"mqtt://127.0.0.1:{port}" for port in ports], "start_broker": False}
    edge = {"tier": "fog", "cpu": "off", "meter": "off", **broker}
    testbed = write_testbed(folder, ["pi"], nodes={"fog": broker, "edge": edge})
    testbed.security.credentials.mkdir()
    for node in testbed.nodes:
        (testbed.security.credentials / f"{node}.password").write_text("any\n")
    blocks = [block.splitlines() for block in access_list(testbed, lambda node: node.name).split("\n\n")]
    for block in blocks:
        if block[0] == f"user {reader}":
            block[:] = [line for line in block if " read " not in line]
            block += [f"topic read {ROOT}/{topic}" for topic in only]
    (folder / "acl").write_text("\n\n".join(map("\n".join, blocks)))

    async def scenario():
        if running:
            agent = asyncio.create_task(serve(testbed, testbed.node("fog"), start_broker=False))
            async with client_of(testbed, "edge" if reader != "edge" else "pi") as client:
                await client.subscribe(f"{ROOT}/-/-/fog/presence")
                await anext(client.messages)
        report = await examine(testbed, testbed.node(name), folder)
        if running:
            agent.cancel()
            await asyncio.gather(agent, return_exceptions=True)
        return report

    listeners = [f"listener {port} 127.0.0.1" for port in ports[1:]]
    with mosquitto(folder, *OPEN, f"acl_file {folder / 'acl'}", *listeners, port=ports[0]):
        return asyncio.run(scenario())


def delivers(report):
    return [check.delivers for check in report.brokers if check.server == "fog"]


@pytest.mark.parametrize(("name", "members"), [("pi", 2), ("edge", 1)])
def test_the_list_from_deploy_passes(tmp_path, name, members):
    report = examined(tmp_path, name, members=members)
    assert (report.ready, delivers(report)) == (True, [True] * members)


def test_without_an_agent_the_check_says_that_it_was_not_made(tmp_path):
    report = examined(tmp_path, running=False)
    assert (report.ready, delivers(report)) == (True, [None])
    assert any("between pi and fog was not checked" in problem for problem in report.problems)


@pytest.mark.parametrize(
    ("name", "reader", "only", "withheld"),
    [
        ("pi", "pi", ["pi/pi/pi/+", "-/-/+/+"], "pi/pi/fog/msg from pi"),
        ("pi", "pi", ["pi/pi/+/+"], "-/-/fog/presence from pi"),
        ("pi", "fog", ["+/fog/+/msg"], "pi/fog/pi/hello from fog"),
        ("pi", "fog", ["+/fog/+/hello"], "pi/fog/pi/msg from fog"),
        ("edge", "fog", ["+/fog/pi/+", "+/fog/+/hello"], "pi/fog/edge/msg from fog"),
    ],
)
def test_a_topic_that_is_granted_and_then_withheld_is_named(
    tmp_path, monkeypatch, name, reader, only, withheld
):
    monkeypatch.setattr(brokers, "TIMEOUT_S", 0.8)
    report = examined(tmp_path, name, reader, only)
    assert (report.ready, delivers(report)) == (False, [False])
    assert any(f"{ROOT}/{withheld}" in problem for problem in report.problems)


def test_the_servers_own_doctor_is_not_taken_for_its_agent(tmp_path, monkeypatch):
    ask = DeliveryCheck._ask

    async def ask_while_the_fog_is_examined(check, client, *patience_s):
        await client.listen([f"{ROOT}/pi/pi/fog/msg"])
        assert (await brokers.check_broker(testbed, fog, fog)).missing == []
        return await ask(check, client, *patience_s)

    monkeypatch.setattr(brokers, "TIMEOUT_S", 0.8)
    monkeypatch.setattr(DeliveryCheck, "_ask", ask_while_the_fog_is_examined)
    with mosquitto(tmp_path, *OPEN) as port:
        testbed = write_testbed(tmp_path, url=f"mqtt://127.0.0.1:{port}")
        fog = testbed.node("fog")
        check = asyncio.run(brokers.check_broker(testbed, testbed.node("pi"), fog))
    assert (check.missing, check.delivers) == ([], None)
