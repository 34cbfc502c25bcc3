"""Two network namespaces of our own, joined by a veth pair."""

import contextlib
import ctypes
import os
import socket
import subprocess
from pathlib import Path

CLONE_NEWNET = 0x40000000
ADDRESSES = {4: ("10.77.0.1", "10.77.0.2"), 6: ("fd77::1", "fd77::2")}


def _enter(descriptor):
    assert ctypes.CDLL(None).setns(descriptor, CLONE_NEWNET) == 0


class VethPair:
    """Both ends are named `wire`."""

    def __init__(self):
        self.near, self.far = (f"emf-test-{os.getpid()}-{os.urandom(2).hex()}-{end}" for end in "nf")

    def __enter__(self):
        for name in (self.near, self.far):
            subprocess.run(["ip", "netns", "add", name], check=True)
        self.run(f"ip link add wire type veth peer name wire netns {self.far}")
        for end, name in enumerate((self.near, self.far)):
            script = (
                f"addr add {ADDRESSES[4][end]}/24 dev wire\naddr add {ADDRESSES[6][end]}/64 dev wire nodad\n"
                "link set wire up\nlink set lo up\n"
            )
            subprocess.run(["ip", "-n", name, "-batch", "-"], input=script, text=True, check=True)
        return self

    def __exit__(self, *_):
        for name in (self.near, self.far):
            if Path("/run/netns", name).exists():
                subprocess.run(["ip", "netns", "del", name], check=True)

    def run(self, line):
        """Run `ip` or `tc` at the near end."""
        tool, *words = line.split()
        return subprocess.check_output([tool, "-n", self.near, *words], text=True)

    def rules(self):
        return self.run("tc qdisc show") + self.run("ip -brief link show type ifb")

    @contextlib.contextmanager
    def inside(self, name):
        """Move this thread there. The threads and processes that it starts are born there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{name}") as target:
            _enter(target.fileno())
            try:
                yield
            finally:
                _enter(home.fileno())

    def connect(self, version=4):
        """The near and the far socket of a new TCP connection."""
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        with self.inside(self.far):
            server = socket.create_server((ADDRESSES[version][1], 0), family=family)
        with server, self.inside(self.near):
            ends = socket.create_connection(server.getsockname()[:2], timeout=20), server.accept()[0]
        for end in ends:
            end.settimeout(20)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return ends
