"""Life as a long-running process: the event loop, signals, logs, and systemd's notifications."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ecomobifog.agent.process.child import die_with_parent
from ecomobifog.agent.process.memory import release_unused
from ecomobifog.common.spawn import PARENT_VARIABLE

# Each broker that does not answer holds a thread while it is dialled.
_THREADS = 64
_JOURNAL_LEVELS = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


def run_until_signalled(work: Coroutine[Any, Any, None]) -> int | None:
    """Returns the signal that ended it, if one did. The work is cancelled once, and left to clear up."""
    received: list[int] = []

    async def main() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work)
        loop.set_default_executor(ThreadPoolExecutor(_THREADS))

        def stop(number: int) -> None:
            if not received:
                received.append(number)
                notify("STOPPING=1")
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                loop.add_signal_handler(number, stop, number)
        if parent_pid := os.environ.pop(PARENT_VARIABLE, None):  # The lab's agents end with the lab.
            die_with_parent(int(parent_pid), signal.SIGTERM)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    with asyncio.Runner(loop_factory=_loop_factory()) as runner:
        release_unused()  # what the imports left
        runner.run(main())
    return received[0] if received else None


def stop_as_on_ctrl_c() -> None:
    """For a command with no event loop: a kill or a closed terminal clears up as Ctrl-C does."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    sys.unraisablehook = _repeat_lost_interrupt


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an interrupt that lands in a finaliser. It is sent again once that has returned."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.1, signal.pthread_kill, (threading.main_thread().ident, signal.SIGTERM)).start()
    else:
        sys.__unraisablehook__(lost)


def notify(state: str) -> None:
    """sd_notify(3). The lab listens the same way."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


async def keep_watchdog_fed() -> None:
    """Fed from the event loop, so that systemd restarts an agent whose loop is stuck."""
    while interval_us := int(os.environ.get("WATCHDOG_USEC", 0)):
        notify("WATCHDOG=1")
        await asyncio.sleep(interval_us / 1e6 / 3)


def log_to_stderr(node: str, verbose: bool) -> None:
    handler = logging.StreamHandler()
    if _is_journal(2):
        handler.setFormatter(_JournalFormatter())
    else:
        handler.setFormatter(logging.Formatter(f"%(asctime)s {node.replace('%', '%%')}: %(message)s", "%X"))
    logger = logging.getLogger("ecomobifog")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # We say the same in the user's terms.


def _is_journal(descriptor: int) -> bool:
    """Processes whose output goes elsewhere inherit the variable, so systemd.exec(5) says to compare."""
    try:
        stream = os.fstat(descriptor)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _JournalFormatter(logging.Formatter):
    """The journal adds the time and the unit itself, and takes each line's level from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        level = _JOURNAL_LEVELS.get(record.levelno, 3)
        return "\n".join(f"<{level}>{line}" for line in super().format(record).splitlines())


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except Exception:  # On Android a package may fail in any way.
        return asyncio.new_event_loop
    return uvloop.new_event_loop
