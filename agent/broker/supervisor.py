"""Start a server's own broker, and keep it running: Mosquitto if it works here, else the embedded one."""

import asyncio
import contextlib
import logging
import os
import pwd
import shutil
import socket
import struct
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from ecomobifog.agent.broker.mosquitto import CONFIG, broker_folder, needs_login, suited_to
from ecomobifog.agent.process import service
from ecomobifog.agent.transport.dial import check_exposure
from ecomobifog.common import spawn
from ecomobifog.common.background import Background
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import escape_name, state_dir
from ecomobifog.testbed.model import Node, Testbed

START_TIMEOUT_S = 30.0
FIRST_BACKOFF_S, LONGEST_BACKOFF_S = 0.05, 5.0
EMBEDDED = "the embedded broker"
FELL_BACK = f"on {EMBEDDED}, as Mosquitto did not start"
_CONFINED = (
    "if it cannot open its configuration, AppArmor may confine it to /etc/mosquitto/, as on Ubuntu 26.04"
)

log = logging.getLogger(__name__)


def broker_name() -> str:
    return "Mosquitto" if shutil.which("mosquitto") else EMBEDDED


@contextlib.asynccontextmanager
async def running_broker(testbed: Testbed, node: Node) -> AsyncIterator[None]:
    broker = node.broker
    assert broker
    check_exposure(testbed, broker)
    mosquitto = shutil.which("mosquitto")
    # amqtt reads no revocation list, and lets an unauthenticated client take over another's id.
    secured = broker.tls or needs_login(testbed, broker)
    if secured and not mosquitto:
        raise InputError(
            f"{testbed.path}: {broker} needs TLS or credentials, which the embedded broker lacks; install "
            "Mosquitto and put it on the PATH, or use mqtt:// with allow_plaintext and allow_anonymous"
        )
    address = broker.host if broker.loopback else "localhost"
    if await _answers(address, broker.port):
        raise InputError(
            f"{testbed.path}: port {broker.port} is in use, so {node.name} cannot start its broker; "
            "choose another, or set start_broker = false to use the broker that is there"
        )
    with _private_folder(state_dir() / "brokers" / f"{escape_name(broker.host)}-{broker.port}") as folder:
        if mosquitto:
            await asyncio.to_thread(_configure, testbed, node, folder, Path(mosquitto))
            arguments = ["exec", str(folder), os.path.abspath(mosquitto), "-c", CONFIG]  # noqa: ASYNC240
            async with _supervised(arguments, address, broker.port) as started:
                if started:
                    yield
                    return
            failure = f"Mosquitto did not start on port {broker.port}; {_CONFINED}"
            if secured:
                raise OSError(f"{failure}: let it read {folder} in /etc/apparmor.d/local/mosquitto")
            log.warning("%s. Using %s, which is slower", failure, EMBEDDED)
            service.notify(f"STATUS={FELL_BACK}")
        arguments = ["embedded", broker.host if broker.loopback else "0.0.0.0", str(broker.port)]
        async with _supervised(arguments, address, broker.port) as started:
            if not started:
                raise OSError(f"{EMBEDDED} did not start on port {broker.port}; see above")
            yield


@contextlib.contextmanager
def _private_folder(folder: Path) -> Iterator[Path]:
    """Always the same one, so that the keys that a killed agent left are cleared at its next start."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(0o700, parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _configure(testbed: Testbed, node: Node, folder: Path, program: Path) -> None:
    files = broker_folder(testbed, node)
    files[CONFIG] = suited_to(program, files[CONFIG].decode()).encode()
    if os.geteuid() == 0:  # A change of user would cancel the signal that ends it with its agent.
        files[CONFIG] += f"user {pwd.getpwuid(0).pw_name}\n".encode()
    for name, content in files.items():
        (folder / name).touch(0o600)
        (folder / name).write_bytes(content)


@contextlib.asynccontextmanager
async def _supervised(arguments: list[str], address: str, port: int) -> AsyncIterator[bool]:
    """Gives whether the broker started. One that did is started again whenever it ends."""
    command = [*spawn.python_module("ecomobifog.agent.broker.main"), str(os.getpid()), *arguments]
    process, background = spawn.start(command, stdout=2), Background()

    async def keep_running() -> None:
        nonlocal process
        backoff_s = FIRST_BACKOFF_S
        while True:
            began_s = time.monotonic()
            await asyncio.to_thread(process.wait)
            was_steady = time.monotonic() > began_s + LONGEST_BACKOFF_S
            backoff_s = FIRST_BACKOFF_S if was_steady else min(2 * backoff_s, LONGEST_BACKOFF_S)
            log.warning("the broker ended with status %d; starting it again", process.returncode)
            await asyncio.sleep(backoff_s)
            process = spawn.start(command, stdout=2)

    try:
        if started := await _comes_up(process, address, port):
            background.start(keep_running())
        yield started
    finally:
        try:
            await background.close()
        finally:
            spawn.kill(process)
            process.wait()


async def _comes_up(process: spawn.Process, address: str, port: int) -> bool:
    give_up_s = time.monotonic() + START_TIMEOUT_S
    while process.poll() is None and time.monotonic() < give_up_s:
        if await _answers(address, port):
            return True
        await asyncio.sleep(0.01)
    return False


async def _answers(address: str, port: int) -> bool:
    try:
        with await asyncio.to_thread(socket.create_connection, (address, port), 1) as probe:
            # Ends with a reset, since Mosquitto logs a clean close with no handshake as a TLS error.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    except OSError:
        return False
    return True
