"""Delay, jitter and loss for a kernel without netem. All of it is in the switch's namespace.

    a node's port ─ nftables ─ tap ─ wirefilter ─ tap ─ nftables ─ the other node's port

A tap takes no offloaded segments, so each packet is delayed or lost by itself. wirefilter ends when its
standard input closes, and so with the lab even after a kill -9.
"""

import contextlib
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ecomobifog.common import spawn
from ecomobifog.testbed.model import Impairment

PACKAGES = {"wirefilter": "vde-wirefilter", "nft": "nftables"}
START_TIMEOUT_S = 10.0
# A whole TCP window can come at once, since the link's rate is held after the relay.
QUEUE_PACKETS = 10_000
LOSS_STEPS = 10**9


class Port(NamedTuple):
    """Where a node is plugged into the switch."""

    device: str
    address: str


class Relay:
    """One link, in both directions."""

    def __init__(self, name: str, enter: Sequence[str], tools: Mapping[str, str]) -> None:
        self._name, self._enter, self._tools = name, enter, tools
        self._taps = f"{name}a", f"{name}b"
        self._process: spawn.Process | None = None

    def start(self, one: Port, other: Port, impairment: Impairment, folder: Path) -> None:
        near, far = self._taps
        for tap in self._taps:
            self._run("ip", "tuntap", "add", tap, "mode", "tap")
            self._run("ip", "link", "set", tap, "txqueuelen", str(QUEUE_PACKETS), "addrgenmode", "none")
            self._run("ip", "link", "set", tap, "up")
        self._start_wirefilter(impairment, folder)
        lose = f"numgen random mod {LOSS_STEPS} < {int(impairment.loss * LOSS_STEPS)} drop;"
        chains = [
            f"chain from_{device} {{ type filter hook ingress device {device} priority 0; {rules}; }};"
            for port, tap, peer in ((one, near, other), (other, far, one))
            for device, rules in (
                (port.device, f"ip daddr {peer.address} fwd to {tap}"),
                (tap, f"{lose if impairment.loss else ''} fwd to {port.device}"),
            )
        ]
        self._run("nft", f"table netdev {self._name} {{ {' '.join(chains)} }}")

    def close(self) -> None:
        if self._process:
            spawn.stop([self._process])
            self._process.communicate()

    def _start_wirefilter(self, impairment: Impairment, folder: Path) -> None:
        # Its first address cannot hold a colon, so that one is a file which names the tap. A vde_switch
        # in that place would drop all but the first 90 packets of a burst.
        (plug := folder / self._taps[0]).write_text(f"tap://{self._taps[0]}\n")
        delay_ms = f"{1e3 * impairment.delay_s:f}+{1e3 * impairment.jitter_s:f}"
        words = [self._tools["wirefilter"], "-v", f"{plug}:tap://{self._taps[1]}", "-d", delay_ms]
        with (log := plug.with_suffix(".log")).open("wb") as file:
            self._process = spawn.start([*self._enter, *words], stdin=spawn.PIPE, stdout=file, stderr=file)
        with contextlib.suppress(OSError):  # or the nodes' own work would add to the delay
            os.setpriority(os.PRIO_PROCESS, self._process.pid, -20)
        give_up_s = time.monotonic() + START_TIMEOUT_S
        # A tap has a carrier once it is open.
        while not all("LOWER_UP" in self._run("ip", "link", "show", tap) for tap in self._taps):
            if self._process.poll() is not None or time.monotonic() > give_up_s:
                said = " ".join(log.read_text(errors="replace").split())[-500:]
                raise OSError(f"wirefilter did not start in the lab's namespace: {said}")

    def _run(self, tool: str, *words: str) -> str:
        done = spawn.run([*self._enter, self._tools[tool], *words])
        if done.status:
            raise OSError(f"{tool} failed in the lab's namespace: {' '.join(done.stderr.split())}")
        return done.stdout
