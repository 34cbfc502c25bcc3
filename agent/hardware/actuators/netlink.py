"""Talk to the helper process that holds pyroute2, which is too large for an agent and fails under uvloop."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ecomobifog.agent.hardware.actuators.journal import Record
from ecomobifog.agent.process.framing import encode, expect
from ecomobifog.agent.process.helper import BlockingHelper, HelperDied
from ecomobifog.common.sysfs import listing

OWN_NAMESPACE = Path("/proc/thread-self/ns/net")
# A Pi Zero under load needs many seconds to import pyroute2.
ANSWER_TIMEOUT_S = 30.0
NO_PRIVILEGE = "tc needs CAP_NET_ADMIN; run as root, or use the unit from `ecomobifog deploy`"


@dataclass
class TcCall:
    method: str  # of tc.TrafficControl
    arguments: tuple[Any, ...]


@dataclass
class TcReply:
    result: Any = None
    error: str | None = None


class Located(NamedTuple):
    """The interface that carries a flow."""

    interface_index: int
    name: str


class ShapingTried(NamedTuple):
    possible: bool  # False where no namespace may be made to try it in
    up_error: str | None = None
    down_error: str | None = None


class HelperLost(OSError):
    """The helper died or hung, and what it knew went with it."""


class TcClient:
    """A `tc.TrafficControl` in the helper. Closing it removes its rules."""

    def __init__(self, namespace_fd: int | None = None) -> None:
        passed = [] if namespace_fd is None else [namespace_fd]
        self._helper = BlockingHelper(f"{__package__}.tc_helper", [str(fd) for fd in passed], passed)

    def call(self, method: str, *arguments: object) -> Any:
        """Blocks, and raises OSError with the helper's reason."""
        try:
            answer = self._helper.ask(encode(TcCall(method, arguments)), ANSWER_TIMEOUT_S)
        except (HelperDied, TimeoutError):
            raise HelperLost("the netlink helper stopped answering") from None
        if (reply := expect(answer, TcReply)).error:
            raise OSError(reply.error)
        return reply.result

    def locate(self, local_ip: str, remote_ip: str, interface: str | None) -> Located:
        return Located(*self.call("locate", local_ip, remote_ip, interface))

    def obstacles(self, interface_index: int) -> list[str]:
        return list(self.call("obstacles", interface_index))

    def try_shaping(self) -> ShapingTried:
        """The helper stays in the namespace that it tries this in, so this must be its last call."""
        return ShapingTried(*self.call("try_shaping"))

    def close(self) -> None:
        self._helper.close(ANSWER_TIMEOUT_S)


def namespace_id() -> int:
    return OWN_NAMESPACE.stat().st_ino


def undo(record: Record) -> str:
    name, way_in = record["interface"], None
    with contextlib.ExitStack() as stack:
        if record["namespace"] != namespace_id():
            way_in = _open_namespace(record["namespace"])
            if way_in is None and os.geteuid() != 0:
                raise OSError("its network namespace is not accessible; run `ecomobifog restore` as root")
            if way_in is None:
                return f"{name}: its network namespace is gone, and the shaping with it"
            stack.callback(os.close, way_in)
        helper = stack.enter_context(contextlib.closing(TcClient(way_in)))
        helper.call("clear", record["index"], record["mark"])
    return f"{name}: shaping removed"


def _open_namespace(wanted: int) -> int | None:
    """A descriptor keeps it alive, though its last process may end at any moment."""
    processes = listing(Path("/proc"), "[0-9]*")
    for path in [*listing(Path("/run/netns"), "*"), *(process / "ns/net" for process in processes)]:
        with contextlib.suppress(OSError):
            if path.stat().st_ino == wanted:
                return os.open(path, os.O_RDONLY)
    return None
