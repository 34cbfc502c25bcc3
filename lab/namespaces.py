"""A network namespace for each node, joined by veth links to a switch in a namespace of its own.

Nothing is made or changed in the host's namespace, and none of these has a route out. A namespace
lives only as long as a process holds it, so the kernel removes it even after a kill -9.

Where the kernel has no netem, a relay in the switch's namespace delays and loses a link's packets:

    a node's port ─ nftables ─ tap ─ wirefilter ─ tap ─ nftables ─ the other node's port

A tap takes no offloaded segments, so each packet is delayed or lost by itself. wirefilter ends when its
standard input closes, and so with the lab even after a kill -9.
"""

import contextlib
import functools
import os
import shutil
import time
from collections.abc import Iterable
from pathlib import Path

from ecomobifog.common import spawn
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.model import Impairment

INTERFACE = "eth0"
# Each full frame on the wire carries this much TCP payload.
PAYLOAD_FRACTION = 1448 / 1514
UNLIMITED_BPS = 10e9
CUTTERS = 0x1000  # the first of the token buckets' handles
TOOLS = ("ip", "tc", "unshare", "nsenter")
RELAY_PACKAGES = {"wirefilter": "vde-wirefilter", "nft": "nftables"}
RELAY_START_TIMEOUT_S = 10.0
# A whole TCP window can come at once, since the link's rate is held after its delay.
QUEUE_PACKETS = 10_000
LOSS_STEPS = 10**9


class Namespaces:
    def __init__(self) -> None:
        self._holders: dict[str | None, spawn.Process] = {}
        self._numbers: dict[str, int] = {}
        self._limited: dict[str, set[str]] = {}
        path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
        self._tools = {tool: shutil.which(tool, path=path) or "" for tool in (*TOOLS, *RELAY_PACKAGES)}
        self._relays: list[spawn.Process] = []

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
        if missing := [package for tool, package in RELAY_PACKAGES.items() if not self._tools[tool]]:
            raise InputError(
                f"the link between {one} and {other} has a delay or a loss, and this kernel lacks netem; "
                f"try `sudo modprobe sch_netem`, or install {' and '.join(missing)}"
            )
        self._add_relay(one, other, impairment, folder)

    @functools.cached_property
    def has_netem(self) -> bool:
        try:
            self._batch(None, "tc", "qdisc add dev lo root netem", "qdisc del dev lo root")
        except OSError:
            return False
        return True

    def close(self) -> None:
        spawn.stop(self._relays)
        while self._relays:
            self._relays.pop().communicate()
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

    def _add_relay(self, one: str, other: str, impairment: Impairment, folder: Path) -> None:
        name = f"relay{len(self._relays)}"
        near, far = f"{name}a", f"{name}b"
        for tap in (near, far):
            self._batch(
                None,
                "ip",
                f"tuntap add {tap} mode tap",
                f"link set {tap} txqueuelen {QUEUE_PACKETS} addrgenmode none",
                f"link set {tap} up",
            )
        self._start_wirefilter(near, far, impairment, folder)
        lose = f"numgen random mod {LOSS_STEPS} < {int(impairment.loss * LOSS_STEPS)} drop;"
        chains = [
            f"chain from_{device} {{ type filter hook ingress device {device} priority 0; {rules}; }};"
            for node, tap, peer in ((one, near, other), (other, far, one))
            for device, rules in (
                (f"port{self._numbers[node]}", f"ip daddr {self.address(peer)} fwd to {tap}"),
                (tap, f"{lose if impairment.loss else ''} fwd to port{self._numbers[node]}"),
            )
        ]
        self._run(None, "nft", f"table netdev {name} {{ {' '.join(chains)} }}")

    def _start_wirefilter(self, near: str, far: str, impairment: Impairment, folder: Path) -> None:
        # Its first address cannot hold a colon, so that one is a file which names the tap. A vde_switch
        # in that place would drop all but the first 90 packets of a burst.
        (plug := folder / near).write_text(f"tap://{near}\n")
        delay_ms = f"{1e3 * impairment.delay_s:f}+{1e3 * impairment.jitter_s:f}"
        words = [*self.enter(None), self._tools["wirefilter"], "-v", f"{plug}:tap://{far}", "-d", delay_ms]
        with (log := plug.with_suffix(".log")).open("wb") as file:
            self._relays.append(relay := spawn.start(words, stdin=spawn.PIPE, stdout=file, stderr=file))
        with contextlib.suppress(OSError):  # or the nodes' own work would add to the delay
            os.setpriority(os.PRIO_PROCESS, relay.pid, -20)
        give_up_s = time.monotonic() + RELAY_START_TIMEOUT_S
        # A tap has a carrier once it is open.
        while not all("LOWER_UP" in self._run(None, "ip", "link", "show", tap) for tap in (near, far)):
            if relay.poll() is not None or time.monotonic() > give_up_s:
                said = " ".join(log.read_text(errors="replace").split())[-500:]
                raise OSError(f"wirefilter did not start in the lab's namespace: {said}")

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
        self._run(node, tool, "-batch", "-", stdin="\n".join(commands))

    def _run(self, node: str | None, tool: str, *words: str, stdin: str | None = None) -> str:
        done = spawn.run([*self.enter(node), self._tools[tool], *words], stdin=stdin)
        if done.status:
            raise OSError(f"{tool} failed in the lab's namespace: {' '.join(done.stderr.split())}")
        return done.stdout
