"""One direction of a TCP connection through a broker: ordered, of a finite rate, and able to fail."""

import bisect
import math
from collections.abc import Callable

from ecomobifog.simulator.clock import Clock
from ecomobifog.simulator.scene import LinkTruth

# Linux's first window, and its shortest retransmission timeout.
FIRST_WINDOW_BYTES, LEAST_TIMEOUT_S = 10 * 1448, 0.2


class Wire:
    def __init__(self, clock: Clock, truth: LinkTruth) -> None:
        self.rate_bps, self.delay_s, self.restarts = truth.rate_bps, truth.delay_s, truth.restarts
        self.shaped_bps: float | None = None
        self.script: list[tuple[float, float]] = []  # from each time on, the most that it gives
        self.heard = 0
        self.outages = 0  # While there are any, all that is sent or on its way is lost.
        self.to_lose = 0
        self.stalled_until_s = 0.0  # TCP resends until then, or the radio wakes, and nothing is lost.
        self.free_s = 0.0
        self._clock = clock
        self._sent = self._received = 0
        self._window_bytes, self._filled_s = float(FIRST_WINDOW_BYTES), 0.0

    @property
    def has_gap(self) -> bool:
        return self._sent != self._received

    def send(self, size_bytes: int, arrive: Callable[[bool], None]) -> None:
        """Calls `arrive` with whether a message was missed before this one, unless this one is lost."""
        now_s = self._clock.now_s
        self._sent += 1
        self.free_s = self.sent_at_s(
            max(now_s, self.free_s, self.stalled_until_s), size_bytes, self.shaped_bps
        )
        if self.to_lose:
            self.to_lose -= 1
        elif not self.outages:
            self._clock.after(self.free_s + self.delay_s - now_s, self._arrive, self._sent, arrive)

    def sent_at_s(self, start_s: float, size_bytes: float, shaped_bps: float | None) -> float:
        """When a message's last bit leaves. TCP sends one window each round trip, and doubles it."""
        rate_bps, rtt_s = min(self.rate_bps, shaped_bps or math.inf), 2 * self.delay_s
        if not self.restarts or size_bytes <= FIRST_WINDOW_BYTES:
            return self._drained_s(start_s, 8 * size_bytes, rate_bps)
        halvings = min((start_s - self._filled_s) // (LEAST_TIMEOUT_S + rtt_s), 30)
        window_bytes = max(self._window_bytes / 2**halvings, FIRST_WINDOW_BYTES)
        end_s, left_bytes = start_s, size_bytes
        self._window_bytes = max(window_bytes, min(window_bytes + size_bytes, 2 * size_bytes))
        while left_bytes > 0:
            end_s = self._drained_s(max(end_s, start_s), 8 * min(window_bytes, left_bytes), rate_bps)
            start_s, left_bytes, window_bytes = start_s + rtt_s, left_bytes - window_bytes, 2 * window_bytes
        self._filled_s = end_s
        return end_s

    def _drained_s(self, at_s: float, bits: float, rate_bps: float) -> float:
        if not self.script:
            return at_s + bits / rate_bps
        index = bisect.bisect_right(self.script, (at_s, math.inf))
        while True:
            now_bps = min(rate_bps, self.script[index - 1][1]) if index else rate_bps
            until_s = self.script[index][0] if index < len(self.script) else math.inf
            if bits <= now_bps * (until_s - at_s):
                return at_s + bits / now_bps
            bits, at_s, index = bits - now_bps * (until_s - at_s), until_s, index + 1

    def _arrive(self, sequence: int, arrive: Callable[[bool], None]) -> None:
        if not self.outages:
            self.heard += 1
            gap, self._received = sequence != self._received + 1, sequence
            arrive(gap)
