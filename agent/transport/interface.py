"""Keep a connection on one network interface."""

import errno
import fcntl
import functools
import logging
import socket
import struct

# netdevice(7). Unlike netlink and /proc/net, Android leaves this open to apps.
_SIOCGIFADDR = 0x8915
_IFREQ = struct.Struct("16s4x4s16x")

log = logging.getLogger(__name__)


def connect_over(interface: str, host: str, port: int, timeout_s: float) -> socket.socket:
    """The binding comes first, since connecting chooses the route."""
    failure = OSError(f"{host} has no address")
    for family, kind, protocol, _, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM):
        sock = socket.socket(family, kind, protocol)
        try:
            sock.settimeout(timeout_s)
            bind_to_interface(sock, interface)
            sock.connect(address)
        except OSError as error:
            sock.close()
            failure = OSError(f"over interface {interface}: {error}")
        else:
            return sock
    raise failure


def bind_to_interface(sock: socket.socket, interface: str) -> None:
    """Before Linux 5.7 binding to a device needs CAP_NET_RAW, so many phones can bind only to its address."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
    except OSError as refusal:
        if refusal.errno not in (errno.EPERM, errno.EACCES, errno.ENOPROTOOPT):
            raise
        sock.bind((_address_of(sock, interface), 0))
        _warn_once(interface)


def _address_of(sock: socket.socket, interface: str) -> str:
    refused = "this system does not let a program bind to an interface"
    if sock.family != socket.AF_INET:
        raise OSError(f"{refused}; give the broker an IPv4 address, or remove `interface`")
    try:
        answer = fcntl.ioctl(sock, _SIOCGIFADDR, _IFREQ.pack(interface.encode(), b""))
    except OSError as error:
        fix = "connect it, or remove `interface`"
        raise OSError(f"{refused}, and its IPv4 address is unknown ({error.strerror}); {fix}") from error
    return socket.inet_ntoa(_IFREQ.unpack(answer)[1])


@functools.cache
def _warn_once(interface: str) -> None:
    log.warning(
        "binding to %s is refused, so its address is used; the system's routes choose the way", interface
    )
