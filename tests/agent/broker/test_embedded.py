"""The embedded broker keeps its clients, and shows its errors."""

import asyncio
import contextlib
import socket

from aiomqtt import Will
from device_broker import free_port
from secured import refusal, write_testbed
from waiting import until

from ecomobifog.agent.broker import embedded
from ecomobifog.agent.broker.supervisor import running_broker
from ecomobifog.agent.transport.client import Client


@contextlib.asynccontextmanager
async def in_this_process():
    broker = embedded.EmbeddedBroker("127.0.0.1", port := free_port())
    await broker.start()
    try:
        async with asyncio.timeout(20):
            yield broker, lambda name, **options: Client("127.0.0.1", port, identifier=name, **options)
    finally:
        await broker.shutdown()


def test_a_client_is_kept_when_another_subscribes_while_it_is_taken_in():
    async def scenario():
        async with in_this_process() as (broker, dial), dial("fog") as fog:
            send_retained = broker._publish_retained_messages_for_subscription

            async def meanwhile_subscribe(subscription, session):
                if session.client_id == "pi" and "second" not in broker.subscriptions:
                    await fog.listen(["second"])
                await send_retained(subscription, session)

            await fog.listen(["first"])
            broker._publish_retained_messages_for_subscription = meanwhile_subscribe
            async with dial("pi", timeout=5) as pi:
                await pi.publish("second", b"here")
                assert (await anext(fog.messages)).payload == b"here"

    asyncio.run(scenario())


def test_a_client_that_dials_again_is_not_declared_gone_when_its_former_connection_ends():
    async def scenario():
        will = Will("hello", b"", retain=True)
        async with in_this_process() as (broker, dial), dial("pi", will=will) as former:
            session, _ = broker.sessions["pi"]
            async with dial("pi", will=will) as pi:
                await pi.publish("hello", b"here", retain=True)
                await until(lambda: "hello" in broker.retained_messages, "the greeting")
                former.abort()
                await until(session.transitions.is_disconnected, "the former connection to end")
                assert "hello" in broker.retained_messages

    asyncio.run(scenario())


def test_an_error_is_shown_and_a_client_that_hangs_up_is_none(tmp_path, monkeypatch, capfd):
    testbed = write_testbed(tmp_path, url=f"mqtt://127.0.0.1:{(port := free_port())}")
    said = []

    def heard():
        said.extend(capfd.readouterr().err.splitlines())
        return said

    async def scenario():
        async with running_broker(testbed, testbed.node("fog")):
            socket.create_connection(("127.0.0.1", port)).close()
            (await Client("127.0.0.1", port).__aenter__()).abort()
            assert await refusal(testbed, "pi") is None
            async with Client("127.0.0.1", port) as client:
                client._client._send_connect(60)  # MQTT allows only one.
                await until(heard, "the broker's error")

    monkeypatch.setenv("PATH", str(tmp_path))
    asyncio.run(scenario())
    (line,) = heard()
    assert line.startswith("the embedded broker: ")
    assert "CONNECT message received" in line
