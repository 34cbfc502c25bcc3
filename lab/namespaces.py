"""A network namespace for each node, joined by veth links to a switch in a namespace of its own.

Nothing is made or changed in the host's namespace, and none of these has a route out. A namespace
lives only as long as a process holds it, so the kernel removes it even after a kill -9.
"""

import contextlib
import functools
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from ecomobifog.common import spawn
from ecomobifog.common.errors import InputError
from ecomobifog.lab.relay import PACKAGES, QUEUE_PACKETS, Port, Relay
from ecomobifog.testbed.model import Impairment

INTERFACE = "eth0"
# Each full frame on the wire carries this much TCP payload.
PAYLOAD_FRACTION = 1448 / 1514
UNLIMITED_BPS = 10e9
CUTTERS = 0x1000  # the first of the token buckets' handles
TOOLS = ("ip", "tc", "unshare", "nsenter")


class Namespaces:
    def __init__(self) -> None:
        self._holders: dict[str | None, spawn.Process] = {}
        self._numbers: dict[str, int] = {}
        self._limited: dict[str, set[str]] = {}
        path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
        self._tools = {tool: shutil.which(tool, path=path) or "" for tool in (*TOOLS, *PACKAGES)}
        self._relays: list[Relay] = []

    def create(self, nodes: Iterable[str]) -> None:
        if os.geteuid() != 0:
            raise InputError("--netns needs root; run it with sudo, or leave the flag out")
        if missing := [tool for tool in TOOLS if not self._tools[tool]]:
            raise InputError(f"--netns needs {', '.join(missing)}; install iproute2 and util-linux")
        self._hold(None)
        self._batch(None, "ip", "link add switch type bridge mcast_snooping 0", "link set switch up")
        for number, node in enumerate(nodes, 1):
            self._numbers[node] = number
            holder = self._hold(node)
            self._batch(
                None,
                "ip",
                f"link add port{number} type veth peer name {INTERFACE} netns {holder.pid}",
                f"link set port{number} master switch up",
            )
            self._batch(
                node,
                "ip",
                "link set lo up",
                f"address add {self.address(node)}/16 dev {INTERFACE}",
                f"link set {INTERFACE} up",
                f"route add 224.0.0.0/4 dev {INTERFACE}",
            )

    def address(self, node: str) -> str:
        high, low = divmod(self._numbers[node], 250)
        return f"10.77.{high}.{low + 1}"

    def enter(self, node: str | None) -> list[str]:
        """Put before a command to run it in a node's namespace, or with None in the switch's."""
        return [self._tools["nsenter"], f"--net=/proc/{self._holders[node].pid}/ns/net"]

    def limit(self, sender: str, receiver: str, rate_bps: float) -> None:
        """Set a link's capacity one way. It is held at the switch, where no agent can see or lift it."""
        port, minor = self._lane(sender, receiver)
        wire_bps = round(rate_bps / PAYLOAD_FRACTION)
        burst = max(1600, wire_bps // 8000)
        commands = [] if receiver in self._limited else [f"qdisc add {port} root handle 1: htb"]
        commands.append(
            f"class replace {port} parent 1: classid 1:{minor:x} htb "
            f"rate {wire_bps}bit burst {burst} cburst {burst} quantum 1514"
        )
        if sender not in self._limited.setdefault(receiver, set()):
            self._limited[receiver].add(sender)
            # A token bucket cuts large segments into packets, as a real link would.
            commands.append(
                f"qdisc add {port} parent 1:{minor:x} handle {CUTTERS + minor:x}: "
                "tbf rate 10gbit burst 3100 limit 4000000"
            )
            commands.append(
                f"filter add {port} parent 1: protocol ip "
                f"u32 match ip src {self.address(sender)} flowid 1:{minor:x}"
            )
        self._batch(None, "tc", *commands)

    def impair(self, one: str, other: str, impairment: Impairment, folder: Path) -> None:
        """Delay and lose a link's packets in both directions, at the switch. Call it once for a link."""
        if self.has_netem:
            self._add_netem(one, other, impairment)
            self._add_netem(other, one, impairment)
            return
        if missing := [package for tool, package in PACKAGES.items() if not self._tools[tool]]:
            raise InputError(
                f"the link between {one} and {other} has a delay or a loss, and this kernel lacks netem; "
                f"try `sudo modprobe sch_netem`, or install {' and '.join(missing)}"
            )
        self._relays.append(relay := Relay(f"relay{len(self._relays)}", self.enter(None), self._tools))
        ports = (Port(f"port{self._numbers[node]}", self.address(node)) for node in (one, other))
        relay.start(next(ports), next(ports), impairment, folder)

    @functools.cached_property
    def has_netem(self) -> bool:
        try:
            self._batch(None, "tc", "qdisc add dev lo root netem", "qdisc del dev lo root")
        except OSError:
            return False
        return True

    def close(self) -> None:
        while self._relays:
            self._relays.pop().close()
        for holder in self._holders.values():
            with contextlib.suppress(OSError):
                holder.communicate()
        self._holders.clear()

    def _lane(self, sender: str, receiver: str) -> tuple[str, int]:
        """The device that holds one direction of a link, and the number of its class there."""
        return f"dev port{self._numbers[receiver]}", self._numbers[sender]

    def _add_netem(self, sender: str, receiver: str, impairment: Impairment) -> None:
        """Under the token bucket, so that it sees single packets. Its `rate` keeps them in order."""
        if sender not in self._limited.get(receiver, ()):
            self.limit(sender, receiver, UNLIMITED_BPS)
        port, minor = self._lane(sender, receiver)
        self._batch(
            None,
            "tc",
            f"qdisc add {port} parent {CUTTERS + minor:x}:1 netem limit {QUEUE_PACKETS} rate 10gbit "
            f"delay {1e6 * impairment.delay_s:.0f}us {1e6 * impairment.jitter_s:.0f}us "
            f"loss random {100 * impairment.loss:f}%",
        )

    def _hold(self, node: str | None) -> spawn.Process:
        """`cat` ends when our end of its pipe closes. Its echo shows that the namespace is there."""
        command = [self._tools["unshare"], "--net", "cat"]
        holder = spawn.start(command, stdin=spawn.PIPE, stdout=spawn.PIPE)
        self._holders[node] = holder
        assert holder.stdin
        assert holder.stdout
        with contextlib.suppress(BrokenPipeError):
            holder.stdin.write(b"\n")
        if not holder.stdout.read(1):
            raise OSError("the kernel refused a network namespace; leave --netns out")
        return holder

    def _batch(self, node: str | None, tool: str, *commands: str) -> None:
        command = [*self.enter(node), self._tools[tool], "-batch", "-"]
        done = spawn.run(command, stdin="\n".join(commands))
        if done.status:
            raise OSError(f"{tool} failed in the lab's namespace: {' '.join(done.stderr.split())}")
