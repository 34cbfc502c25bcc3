"""The socket to a broker, with the test at its far end."""

import asyncio
import contextlib
import os
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import aiomqtt
import pytest
import uvloop
from waiting import until

from ecomobifog.agent.transport import stream as module
from ecomobifog.agent.transport.client import Client
from ecomobifog.agent.transport.packets import publish_head
from ecomobifog.agent.transport.stream import BrokerSocket

PINGREQ, PINGRESP = b"\xc0\x00", b"\xd0\x00"
CONNACK, NOT_AUTHORISED = b"\x20\x02\x00\x00", b"\x20\x02\x00\x05"


@contextlib.asynccontextmanager
async def connected(keepalive_s):
    with socket.create_server(("127.0.0.1", 0)) as server:
        stream = BrokerSocket(keepalive_s, lambda packet: None, lambda: None)
        stream.open(socket.create_connection(server.getsockname()))
        reader, writer = await asyncio.open_connection(sock=server.accept()[0])
    with contextlib.closing(stream), contextlib.closing(writer):
        yield stream, reader, writer


def test_an_idle_connection_pings_and_ends_when_a_ping_has_no_answer(monkeypatch):
    async def scenario():
        async with connected(keepalive_s=0.3) as (stream, reader, writer):
            assert await reader.readexactly(2) == PINGREQ
            writer.write(PINGRESP)
            assert await reader.read() == PINGREQ
            assert isinstance(stream.error, TimeoutError)

    monkeypatch.setattr(module, "_CHECK_S", 0.02)
    asyncio.run(scenario())


def test_packets_keep_their_order_behind_one_that_the_kernel_took_in_part():
    async def scenario():
        async with connected(keepalive_s=60) as (stream, reader, _):
            long = os.urandom(2**24)
            stream.publish("a", [long[:5], long[5:]])
            stream.ping()
            last = stream.publish("b", [b"short"])
            wanted = publish_head("a", len(long), False) + long + PINGREQ + b"\x30\x08\0\1bshort"
            assert await reader.readexactly(len(wanted)) == wanted
            assert last.is_set()
            assert not stream.backlog

    asyncio.run(scenario())


def test_a_lost_connection_wakes_a_sender_that_waits():
    async def scenario():
        async with connected(keepalive_s=60) as (stream, _, writer):
            sending = asyncio.create_task(stream.send("a", bytes(2**24)))
            await until(lambda: stream.backlog, "the kernel to be full")
            writer.transport.abort()
            await sending
            assert isinstance(stream.error, ConnectionError)

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("hangs_up", "timeout_s", "words"), [(True, 600, "hung up"), (False, 0.5, "timed out")]
)
def test_a_request_with_no_answer_fails_with_its_cause(hangs_up, timeout_s, words):
    async def broker(reader, writer):
        with contextlib.closing(writer):
            await reader.read(1024)
            writer.write(CONNACK)
            await reader.read(1024 if hangs_up else -1)

    async def scenario():
        server = await asyncio.start_server(broker, "127.0.0.1", 0)
        async with server, Client(*server.sockets[0].getsockname(), timeout=timeout_s) as client:
            with pytest.raises(aiomqtt.MqttError, match=words):
                await client.listen(["a"])

    asyncio.run(scenario())


def test_a_refusal_is_named_even_if_it_overtakes_the_thread_that_dials():
    async def broker(reader, writer):
        with contextlib.closing(writer):
            await reader.read(1024)
            writer.write(NOT_AUTHORISED)

    class SlowThreads(ThreadPoolExecutor):
        def submit(self, work, *arguments):
            return super().submit(lambda: (work(*arguments), over.wait()))

    async def scenario():
        async with await asyncio.start_server(broker, "127.0.0.1", 0) as server:
            asyncio.get_running_loop().set_default_executor(SlowThreads())
            try:
                with pytest.raises(aiomqtt.MqttCodeError, match="Not authorized"):
                    await Client(*server.sockets[0].getsockname()).__aenter__()
            finally:
                over.set()

    over = threading.Event()
    asyncio.run(scenario())


def test_a_write_after_a_reset_that_came_behind_data_closes_the_socket_and_does_not_raise():
    async def scenario():
        closed, heard = asyncio.Event(), asyncio.Event()
        with socket.create_server(("127.0.0.1", 0)) as server:
            ours = socket.create_connection(server.getsockname())
            theirs, _ = server.accept()
        theirs.sendall(b"\xd0\x00")  # the answer to a ping
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        theirs.close()
        stream = BrokerSocket(60, lambda *packet: None, closed.set)
        stream.on_bytes = lambda sent, received: heard.set()
        stream.open(ours)
        await heard.wait()
        stream.publish("topic", [b"payload"])
        await closed.wait()
        return stream.error

    assert isinstance(uvloop.run(scenario()), ConnectionError)
