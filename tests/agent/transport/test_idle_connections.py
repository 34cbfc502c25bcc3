"""A NAT that forgets idle connections. A silence is made by backdating the last thing heard."""

import asyncio
import time

import pytest
from device_broker import OPEN, mosquitto, relay
from secured import write_testbed
from waiting import until

from ecomobifog.agent.transport.connection import Connection

pytestmark = pytest.mark.mosquitto


def after(folder, *silences):
    """Each silence is its length and its end: "outlived", "forgotten", or "outage" where a dial fails too.

    Gives the keep-alive that the broker was last told, and `died_idle`.
    """
    keepalives_s, drops, ups, heard = [], [], [], []

    async def nat(data):
        if drops:
            drops.pop()
            raise ConnectionResetError
        if data[2:8] == b"\0\4MQTT":
            keepalives_s.append(int.from_bytes(data[10:12]))
        return data

    async def scenario(port):
        async with relay(port, up=nat) as near:
            testbed = write_testbed(folder, url=f"mqtt://127.0.0.1:{near}")
            link = Connection(
                testbed,
                testbed.node("pi"),
                testbed.node("fog").broker,
                identifier="pi",
                filters=["echo"],
                on_message=lambda *message: heard.append(message),
                on_change=lambda up: up and ups.append(link.died_idle),
                keepalive_s=300,
            )
            await link.up.wait()
            for silence_s, end in silences:
                link.stream.heard_s = time.monotonic() - silence_s
                drops.extend([end] * ("outlived", "forgotten", "outage").index(end))
                before = len(ups) + len(heard)
                await link.publish("echo", b"anyone?")
                await until(lambda: len(ups) + len(heard) > before, "an echo or a new connection")  # noqa: B023
            await link.close()

    with mosquitto(folder, *OPEN) as port:
        asyncio.run(scenario(port))
    return keepalives_s[-1], ups[-1]


@pytest.mark.parametrize(
    ("silences", "keepalive_s", "died_idle"),
    [
        ([(300, "forgotten")], 150, True),
        ([(600, "forgotten")], 150, True),  # Its ping went unanswered for another keep-alive.
        ([(300, "forgotten"), (150, "forgotten")], 75, True),
        ([(200, "outlived"), (300, "forgotten")], 200, True),
        ([(300, "outlived"), (100, "forgotten")], 300, True),
        ([(5, "forgotten")], 300, False),
        ([(300, "outage"), (0, "forgotten")], 300, False),
    ],
)
def test_only_a_connection_that_dies_of_being_idle_shortens_the_keep_alive(
    tmp_path, silences, keepalive_s, died_idle
):
    assert after(tmp_path, *silences) == (keepalive_s, died_idle)
