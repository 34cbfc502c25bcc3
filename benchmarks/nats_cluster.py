"""A real cluster of NATS servers that speak MQTT, on loopback. The benchmark and the tests share it."""

import contextlib
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from ecomobifog.lab.lab import free_ports

MEMBERS = 3
START_TIMEOUT_S = 30.0
# MQTT 3.1.1, with a clean session and no client id.
_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"


class NatsCluster:
    """Members are numbered from 0."""

    def __init__(self, folder: Path) -> None:
        ports = free_ports(3 * MEMBERS)
        self.ports, routes, natives = ports[0::3], ports[1::3], ports[2::3]
        self.urls = [f"mqtt://127.0.0.1:{port}" for port in self.ports]
        self._folder = folder
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        folder.mkdir(parents=True, exist_ok=True)
        others = ", ".join(f"nats://127.0.0.1:{port}" for port in routes)
        for member in range(MEMBERS):
            (folder / f"{member}.conf").write_text(
                f"server_name: member{member}\n"
                f"listen: 127.0.0.1:{natives[member]}\n"
                f'jetstream {{ store_dir: "store{member}" }}\n'
                f"cluster {{ name: testbed, listen: 127.0.0.1:{routes[member]}, routes: [{others}] }}\n"
                f"mqtt {{ listen: 127.0.0.1:{self.ports[member]} }}\n"
            )

    def start(self, *members: int) -> None:
        for member in members:
            with (self._folder / f"{member}.log").open("ab") as log:
                command = ["nats-server", "--config", f"{member}.conf"]
                self._processes[member] = subprocess.Popen(command, cwd=self._folder, stderr=log)

    def wait_until_ready(self) -> None:
        """A member listens at once, but lets no client in until the cluster has elected its leaders."""
        give_up_s = time.monotonic() + START_TIMEOUT_S
        for member in self._processes:
            while not self._lets_in(member):
                if time.monotonic() > give_up_s:
                    raise TimeoutError((self._folder / f"{member}.log").read_text()[-2000:])
                time.sleep(0.05)

    def kill(self, *members: int) -> None:
        for member in members:
            process = self._processes.pop(member)
            process.kill()
            process.wait()

    def freeze(self, member: int) -> None:
        self._processes[member].send_signal(signal.SIGSTOP)

    def thaw(self, member: int) -> None:
        self._processes[member].send_signal(signal.SIGCONT)

    def members_of(self, pid: int) -> list[int]:
        """The member at the far end of each of this process's connections."""
        sockets = psutil.Process(pid).net_connections()
        ports = [s.raddr.port for s in sockets if s.raddr and s.status == psutil.CONN_ESTABLISHED]
        return sorted(self.ports.index(port) for port in ports if port in self.ports)

    def is_rejoined_by(self, pid: int) -> bool:
        """Whether the process is connected to each member alike, and has its greetings' connections too."""
        members = self.members_of(pid)
        fewest = min(map(members.count, range(len(self.ports))))
        return len(members) == fewest * (len(self.ports) + 1) > 0

    def close(self) -> None:
        self.kill(*self._processes)

    def _lets_in(self, member: int) -> bool:
        with (
            contextlib.suppress(OSError),
            socket.create_connection(("127.0.0.1", self.ports[member]), 1) as sock,
        ):
            sock.sendall(_CONNECT)
            return sock.recv(4) == b"\x20\x02\x00\x00"
        return False


@contextlib.contextmanager
def nats_cluster(folder: Path) -> Iterator[NatsCluster]:
    with contextlib.closing(NatsCluster(folder)) as cluster:
        cluster.start(*range(MEMBERS))
        cluster.wait_until_ready()
        yield cluster
