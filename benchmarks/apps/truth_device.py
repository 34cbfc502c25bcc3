"""A simulated device, as a user's own meter. It shares no code with the power models that it checks.

Its energy follows the real CPU time of this process and all below it, and the real packets on its interface.
The watts are made up, and of the order of a small board with a cellular radio, but for a short tail.
"""

import contextlib
import os
import time
from pathlib import Path

from ecomobifog.agent.meters import Meter, Reading

INTERFACE = "eth0"
IDLE_W, CORE_W = 0.5, 2.5
# Cores share a cache and a memory bus, so n of them draw n to this power times what one does.
CORES_EXPONENT = 0.7
AWAKE_W, TAIL_S, WAKE_J = 0.8, 0.4, 0.1
SENT_J_PER_BIT, RECEIVED_J_PER_BIT = 60e-9, 25e-9


class Device(Meter):
    name, covers, resolution_s = "truth", "a simulated device", 0.05
    poll_s = 0.01  # how finely it sees when a packet passed

    def __init__(self, setup):
        # `calibrate` saves no profile from a simulated meter. The lab deletes this one's.
        self.measured = "TRUTH_CALIBRATING" in os.environ
        self._children_s: dict[int, float] = {}
        self._last = None
        self._last_packet_s = self._told_s = -TAIL_S
        self._joules = 0.0

    def read(self):
        now_s, telling = time.monotonic(), time.monotonic() - self._told_s >= self.resolution_s
        now = (now_s, self._cpu_s(look_for_children=telling), *self._counters())
        last, self._last = self._last or now, now
        span_s, cpu_s, received, sent = (after - before for after, before in zip(now, last, strict=True))
        awake_s = min(max(self._last_packet_s + TAIL_S - last[0], 0), span_s)
        if received or sent:
            self._joules += WAKE_J * (awake_s == 0)
            self._last_packet_s = now_s
        at_once = max(cpu_s / span_s, 1) if span_s else 1
        self._joules += CORE_W * cpu_s * at_once ** (CORES_EXPONENT - 1)
        self._joules += IDLE_W * span_s + AWAKE_W * awake_s
        self._joules += 8 * (SENT_J_PER_BIT * sent + RECEIVED_J_PER_BIT * received)
        if not telling:
            return None
        joules, self._joules, self._told_s = self._joules, 0.0, now_s
        return Reading(joules=joules)

    def _cpu_s(self, look_for_children):
        """Without this thread's, since a real meter has a supply of its own."""
        for parent in ("self", *self._children_s) if look_for_children else ():
            with contextlib.suppress(OSError):
                for listing in Path(f"/proc/{parent}/task").glob("*/children"):
                    for pid in listing.read_text().split():
                        self._children_s.setdefault(int(pid), 0.0)
        for pid in self._children_s:
            with contextlib.suppress(OSError):  # It has ended.
                self._children_s[pid] = time.clock_gettime(~pid << 3 | 2)  # as clock_getcpuclockid(3)
        return time.process_time() - time.thread_time() + sum(self._children_s.values())

    def _counters(self):
        with open("/proc/thread-self/net/dev") as table:
            cells = next(line for line in table if f"{INTERFACE}:" in line).partition(":")[2].split()
        return int(cells[0]), int(cells[8])
