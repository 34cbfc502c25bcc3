"""Whenever a connection is closed, its tasks end and its socket goes."""

import asyncio
import socket
import threading

import aiomqtt
import pytest
from device_broker import OPEN, mosquitto
from secured import write_testbed
from waiting import until

from ecomobifog.agent.transport.client import Client
from ecomobifog.agent.transport.connection import Connection
from ecomobifog.agent.transport.size_limit import SizeLimit

pytestmark = pytest.mark.mosquitto


@pytest.fixture
def port(tmp_path):
    with mosquitto(tmp_path, *OPEN) as port:
        yield port


def connect(folder, port, **options):
    testbed = write_testbed(folder, url=f"mqtt://127.0.0.1:{port}")
    pi, broker = testbed.node("pi"), testbed.node("fog").broker
    return Connection(testbed, pi, broker, identifier="pi", filters=["a"], on_message=print, **options)


async def no_task_is_left():
    await until(lambda: asyncio.all_tasks() == {asyncio.current_task()}, "every task to end", 5)


@pytest.mark.parametrize("answer", ["_on_connect", "_on_subscribe", "_on_unsubscribe"])
def test_one_cancellation_ends_a_connection_just_as_the_broker_answers(tmp_path, port, monkeypatch, answer):
    async def scenario():
        def answer_and_cancel(*arguments):
            getattr(aiomqtt.Client, answer)(*arguments)
            if not cancelled:
                cancelled.append(True)
                link.abandon()

        monkeypatch.setattr(Client, answer, answer_and_cancel)
        changes, cancelled = [], []
        link = connect(tmp_path, port, size_limit=SizeLimit("echo"), on_change=changes.append)
        await no_task_is_left()
        assert changes == []

    asyncio.run(scenario())


def test_a_connection_that_is_closed_while_its_thread_dials_does_not_come_up_later(
    tmp_path, port, monkeypatch
):
    dialling, closed, sockets = threading.Event(), threading.Event(), []
    create_connection = socket.create_connection

    def connect_slowly(*arguments):
        dialling.set()
        closed.wait()
        sockets.append(create_connection(*arguments))
        return sockets[-1]

    async def scenario():
        link = connect(tmp_path, port)
        await until(dialling.is_set, "the dial")
        await link.close()
        closed.set()
        await until(lambda: sockets and sockets[0].fileno() < 0, "the socket to close", 5)
        await no_task_is_left()

    monkeypatch.setattr(socket, "create_connection", connect_slowly)
    asyncio.run(scenario())


def test_a_goodbye_that_fails_does_not_hide_a_cancellation(port):
    async def visit():
        async with Client("127.0.0.1", port) as client:
            client.timeout = 0  # for the goodbye
            asyncio.current_task().cancel()
            await asyncio.Future()

    async def scenario():
        await asyncio.wait([task := asyncio.create_task(visit())])
        assert task.cancelled()
        await no_task_is_left()

    asyncio.run(scenario())
