"""The helper process behind `netlink.TcClient`.

Unlike a worker, it keeps the agent's CAP_NET_ADMIN, and outlives a killed agent to remove its rules.
"""

import errno
import signal
import sys
from typing import TYPE_CHECKING

from ecomobifog.agent.hardware.actuators.netlink import NO_PRIVILEGE, TcCall, TcReply
from ecomobifog.agent.process.child import answer_requests
from ecomobifog.agent.process.framing import encode, expect
from ecomobifog.agent.protocol.wire import Message

if TYPE_CHECKING:
    from ecomobifog.agent.hardware.actuators.tc import TrafficControl


def _reason(error: BaseException) -> str:
    code = getattr(error, "code", None) or getattr(error, "errno", None)
    return f"netlink is denied: {NO_PRIVILEGE}" if code in (errno.EPERM, errno.EACCES) else str(error)


def _open(namespace_fd: int | None) -> "TrafficControl":
    try:
        from ecomobifog.agent.hardware.actuators.tc import TrafficControl
    except Exception as error:  # On Android an import can raise anything.
        raise OSError(f"pyroute2 cannot be loaded ({error!r}); `pip install pyroute2` adds tc") from error
    return TrafficControl(namespace_fd)


def main() -> None:
    # systemd signals a whole unit at once. The agent then closes our socket, which is the sign to end.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    labels = sys.argv[1:-2]
    control: TrafficControl | None = None

    def answer(request: Message) -> Message:
        nonlocal control
        try:
            control = control or _open(int(labels[0]) if labels else None)
            call = expect(request, TcCall)
            return encode(TcReply(getattr(control, call.method)(*call.arguments)))
        except Exception as error:
            return encode(TcReply(error=_reason(error) or repr(error)))

    try:
        answer_requests(sys.argv, answer)
    finally:
        if control:
            control.close()


if __name__ == "__main__":
    main()
