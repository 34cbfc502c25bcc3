import asyncio
import contextlib
import itertools
import os
import socket
import struct
import time
from collections import Counter

import pytest
import uvloop
from device_broker import OPEN, mosquitto, relay
from secured import write_testbed
from waiting import until

from ecomobifog.agent.protocol.features import WINDOW
from ecomobifog.agent.protocol.notices import Beat, Hello
from ecomobifog.agent.protocol.requests import Fill
from ecomobifog.agent.transport import connection as connection_module
from ecomobifog.agent.transport.connection import Connection
from ecomobifog.agent.transport.network import Listener, Network
from ecomobifog.testbed.model import Broker

pytestmark = pytest.mark.mosquitto


class Peer(Listener):
    def __init__(self, testbed, name):
        self.network, self.gaps, self.notices, self.blobs = (
            Network(testbed, testbed.node(name), "pi", self),
            0,
            0,
            [],
        )
        dispatch = self.network._dispatch
        self.network._dispatch = lambda sender, message: (
            self.blobs.extend(message.blobs),
            dispatch(sender, message),
        )

    def on_gap(self, peer):
        self.gaps += 1

    def on_notice(self, sender, notice, size_bytes):
        self.notices += 1


def existing(folder, port, start_broker=False):
    return write_testbed(folder, url=f"mqtt://127.0.0.1:{port}", fog={"start_broker": start_broker})


@contextlib.asynccontextmanager
async def pair(testbed, fog_port=None, features=(WINDOW,)):
    pi, fog, broker = Peer(testbed, "pi"), Peer(testbed, "fog"), testbed.node("fog").broker
    links = [
        pi.network.dial("fog", broker, hello=Hello(run="1")),
        fog.network.dial("fog", Broker.parse(f"mqtt://127.0.0.1:{fog_port or broker.port}")),
    ]
    pi.sent = []
    links[0].on_bytes = lambda sent, received: pi.sent.append(sent)
    try:
        await until(lambda: all(link.up.is_set() for link in links), "both connections")
        pi.network.post("fog", Beat(list(features)))
        fog.network.post("pi", Beat(list(features)))
        await until(lambda: pi.notices and fog.notices, "the beats")
        yield pi, fog
    finally:
        await asyncio.gather(pi.network.close(), fog.network.close())


async def carry(sender, receiver, size_bytes, timeout_s=30):
    blobs = [os.urandom(size_bytes // 3), b"", os.urandom(size_bytes - size_bytes // 3)]
    await sender.network.request(receiver.network.name, Fill(blobs=blobs), timeout_s=timeout_s)
    assert [bytes(blob) for blob in receiver.blobs[-3:]] == blobs


@pytest.mark.parametrize("features", [[WINDOW], []])
@pytest.mark.parametrize("limit_bytes", [2000, 16384, 131072])
@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
def test_messages_of_any_size_pass_a_size_limit_both_ways(tmp_path, setting, limit_bytes, features):
    async def scenario(port):
        async with pair(existing(tmp_path, port), features=features) as (pi, fog):
            assert sum(pi.sent) < 150_000
            pi.network.channel("fog").expected_bps = 1e9
            for size_bytes in (limit_bytes, 20 * limit_bytes):
                await carry(pi, fog, size_bytes)
                await carry(fog, pi, size_bytes)
            assert (pi.gaps, fog.gaps, pi.network.dropped, fog.network.dropped) == (0, 0, {}, {})

    with mosquitto(tmp_path, *OPEN, f"{setting} {limit_bytes}") as port:
        uvloop.run(scenario(port))


def test_a_broker_with_nagle_s_algorithm_does_not_wait_for_our_delayed_acknowledgement(tmp_path):
    async def stalls(port):
        """A message of two chunks, of which the broker holds the second until the first is acknowledged."""
        async with pair(existing(tmp_path, port)) as (pi, fog):
            count, pi.network.channel("fog").cap_bps = 0, 8e6
            for _ in range(20):
                started_s = time.monotonic()
                await carry(pi, fog, 15_000)
                count += time.monotonic() - started_s > 0.04  # the kernel's shortest delay
            return count

    with mosquitto(tmp_path, "allow_anonymous true", "set_tcp_nodelay false") as port:
        assert uvloop.run(stalls(port)) < 15


def test_our_own_broker_is_not_tried_and_another_only_once(tmp_path):
    async def sent_to_connect(port, start_broker):
        async with pair(existing(tmp_path, port, start_broker)) as (pi, _):
            first, link = sum(pi.sent), pi.network.channel("fog").connection
            link.redial()
            await until(lambda: sum(pi.sent) > first and link.up.is_set(), "a new connection")
            return first, sum(pi.sent) - first

    with mosquitto(tmp_path, *OPEN) as port:
        assert max(asyncio.run(sent_to_connect(port, True))) < 1000
        first, again = asyncio.run(sent_to_connect(port, False))
    assert again < 1000 < first


@pytest.mark.parametrize(
    "settings",
    [("max_packet_size 4096",), ("max_queued_messages 3",), ("max_queued_bytes 100000",)],
    ids=str,
)
def test_a_large_message_reaches_a_slow_receiver_whatever_the_queue(tmp_path, settings):
    passed = Counter()

    async def scenario(port):
        async def stall_once(data):
            """Late in the message, when the window has grown, and until the sender has stopped."""
            passed["bytes"] += len(data)
            if passed["bytes"] > 4e6 and "held" not in passed:
                sent_bytes = 0
                while sum(pi.sent) > sent_bytes + 1000:
                    sent_bytes = sum(pi.sent)
                    await asyncio.sleep(0.1)
                passed["held"] = sent_bytes - passed["bytes"]
            return data

        async with relay(port, down=stall_once) as slow, pair(existing(tmp_path, port), slow) as (pi, fog):
            await carry(pi, fog, 16 * 2**20)
            assert 0 < passed["held"] < 5e6  # HiveMQ's limit
            assert fog.gaps == 0

    with mosquitto(tmp_path, *OPEN, *settings) as port:
        asyncio.run(scenario(port))


def test_dropped_segments_and_acknowledgements_are_made_up_for(tmp_path):
    def drop(channel, numbers):
        publish, count = channel.publish, itertools.count()
        channel.publish = lambda payload: asyncio.sleep(0) if next(count) in numbers else publish(payload)

    async def scenario(port):
        async with pair(existing(tmp_path, port)) as (pi, fog):
            drop(pi.network.channel("fog"), {0, 5, 6, 7, 20})
            drop(fog.network.channel("pi"), {0, 3})
            await carry(pi, fog, 2**20)
            assert (fog.gaps, len(fog.blobs)) == (0, 3)

    with mosquitto(tmp_path, *OPEN) as port:
        asyncio.run(scenario(port))


def connect(testbed, **options):
    broker = testbed.node("fog").broker
    return Connection(testbed, testbed.node("pi"), broker, identifier="pi", on_message=print, **options)


def test_a_refused_subscription_is_named_and_the_connection_is_not_up(tmp_path):
    async def refuse_second(data):
        return data[:-1] + b"\x80" if data[0] == 0x90 else data

    async def scenario(port):
        async with relay(port, down=refuse_second) as strict:
            changes = []
            link = connect(existing(tmp_path, strict), filters=["a/+", "b/+"], on_change=changes.append)
            problem = await until(lambda: link.problem, "the refusal")
            await link.close()
        assert "refuses a subscription to b/+;" in problem
        assert True not in changes

    with mosquitto(tmp_path, *OPEN) as port:
        asyncio.run(scenario(port))


def test_a_reset_that_comes_right_behind_a_message_is_noticed(tmp_path):
    async def scenario(server):
        changes = []
        testbed = existing(tmp_path, server.getsockname()[1])
        link = connect(testbed, filters=["a"], on_change=changes.append, keepalive_s=300)
        broker, _ = await asyncio.to_thread(server.accept)
        broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.to_thread(broker.recv, 1000)
        broker.send(b"\x20\x02\x00\x00")  # CONNACK
        subscribe = await asyncio.to_thread(broker.recv, 1000)
        broker.send(b"\x90\x03" + subscribe[2:4] + b"\x00")
        await link.up.wait()
        broker.send(b"\x30\x04\x00\x01bx" * 3)
        broker.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        broker.close()
        await until(lambda: changes[:2] == [True, False], "the loss to be noticed")
        await link.close()

    with socket.create_server(("127.0.0.1", 0)) as server:
        uvloop.run(scenario(server))


def test_reconnects_back_off_until_a_connection_has_been_steady(tmp_path, monkeypatch):
    waits_s = []

    def back_off_s(troubled_s, least_s, longest_s):
        waits_s.append(least_s)
        return 0

    async def scenario(port):
        link = connect(existing(tmp_path, port), filters=["a"])
        for count in range(1, 9):
            await link.up.wait()
            if count == 8:
                monkeypatch.setattr(connection_module, "STEADY_S", 0)
            await link.publish("a", bytes(2000))
            await until(lambda count=count: len(waits_s) == count, "the broker to hang up")
        await link.close()

    monkeypatch.setattr(connection_module, "back_off_s", back_off_s)
    with mosquitto(tmp_path, *OPEN, "max_packet_size 1000") as port:
        asyncio.run(scenario(port))
    assert waits_s == [0.05, 0.1, 0.2, 0.4, 0.8, 1, 1, 0.05]
