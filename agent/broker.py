"""Start a server's own broker, and keep it running: Mosquitto if it is on the PATH, else the embedded one."""

import asyncio
import contextlib
import logging
import os
import pwd
import shutil
import socket
import subprocess
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from ecomobifog.agent.background import Background
from ecomobifog.agent.helper import python_module
from ecomobifog.agent.net.dial import check_exposure
from ecomobifog.agent.net.wire import MAX_CHUNK_BYTES
from ecomobifog.agent.testbed import Broker, Node, Testbed
from ecomobifog.solver.document import InputError

START_TIMEOUT_S = 30.0
LONGEST_BACKOFF_S = 5.0

log = logging.getLogger(__name__)


def broker_name() -> str:
    return "Mosquitto" if shutil.which("mosquitto") else "the embedded broker"


def mosquitto_config(broker: Broker) -> str:
    return "\n".join(
        [
            f"listener {broker.port} {broker.host if broker.loopback else ''}".rstrip(),
            "allow_anonymous true",
            "set_tcp_nodelay true",
            f"max_packet_size {2 * MAX_CHUNK_BYTES}",
            "max_queued_messages 10000",
            "log_type error",
            # A change of user would cancel the signal that ends it with its agent.
            f"user {pwd.getpwuid(os.geteuid()).pw_name}" if os.geteuid() == 0 else "",
            "",
        ]
    )


@contextlib.asynccontextmanager
async def running_broker(testbed: Testbed, node: Node) -> AsyncIterator[None]:
    broker = node.broker
    assert broker
    check_exposure(testbed, broker)
    if broker.tls or not (broker.loopback or testbed.security.allow_anonymous):
        raise InputError(
            f"{testbed.path}: {node.name} cannot start a secured broker; set start_broker = false"
        )
    address = broker.host if broker.loopback else "localhost"
    if await _answers(address, broker.port):
        raise InputError(
            f"{testbed.path}: port {broker.port} is taken, so {node.name} cannot start its broker; "
            "choose another, or set start_broker = false to use the broker that is there"
        )
    with tempfile.TemporaryDirectory(prefix="ecomobifog-broker-") as folder:
        if mosquitto := shutil.which("mosquitto"):
            config = Path(folder, "mosquitto.conf")
            await asyncio.to_thread(config.write_text, mosquitto_config(broker))
            arguments = ["exec", mosquitto, "-c", str(config)]
        else:
            arguments = ["embedded", broker.host if broker.loopback else "0.0.0.0", str(broker.port)]
        command = [*python_module("ecomobifog.agent.broker_main"), str(os.getpid()), *arguments]
        background, started = Background(), asyncio.get_running_loop().create_future()
        background.start(_supervise(command, address, broker.port, started))
        try:
            await started
            yield
        finally:
            await background.close()


async def _supervise(command: list[str], address: str, port: int, started: "asyncio.Future[None]") -> None:
    loop, backoff_s = asyncio.get_running_loop(), 0.05
    while True:
        process = subprocess.Popen(  # noqa: ASYNC220
            command, stdin=subprocess.DEVNULL, stdout=2, process_group=0
        )
        began_s = loop.time()
        try:
            while process.poll() is None and not started.done():
                if await _answers(address, port):
                    started.set_result(None)
                elif loop.time() > began_s + START_TIMEOUT_S:
                    break
                await asyncio.sleep(0.01)
            if not started.done():
                started.set_exception(OSError(f"{broker_name()} did not start on port {port}; see above"))
                return
            await asyncio.to_thread(process.wait)
        finally:
            process.kill()
            process.wait()
        backoff_s = (
            0.05 if loop.time() > began_s + LONGEST_BACKOFF_S else min(2 * backoff_s, LONGEST_BACKOFF_S)
        )
        log.warning("the broker ended with status %d; starting it again", process.returncode)
        await asyncio.sleep(backoff_s)


async def _answers(address: str, port: int) -> bool:
    try:
        (await asyncio.to_thread(socket.create_connection, (address, port), 1)).close()
    except OSError:
        return False
    return True
