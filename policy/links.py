"""What one direction of a link gives now. A message takes its bits over the rate, TCP's stalls, and a delay.

Linux halves an idle connection's window for each timeout that passes, down to ten segments
(`tcp_cwnd_restart` in net/ipv4/tcp_output.c), and then doubles it with each round trip. Small messages in
the pause do not keep it open (`tcp_cwnd_application_limited`).
"""

import math
from collections import deque
from collections.abc import Iterator

from ecomobifog.common.median import median

FIRST_WINDOW_BITS = 10 * 1448 * 8
LEAST_TIMEOUT_S = 0.2
# A smaller message says nothing of the rate.
BULKY_BITS = 8 * 8192
# Within this factor of what was expected, a measurement is noise. Beyond it, it is news.
SURPRISE = 1.5


def rounds(bits: float, rtt_s: float) -> Iterator[tuple[float, float]]:
    """Of a slow start: when each round can begin at the earliest, and the bits that went before it."""
    start_s, sent_bits = 0.0, 0.0
    while sent_bits < bits:
        yield start_s, sent_bits
        start_s, sent_bits = start_s + rtt_s, 2 * sent_bits + FIRST_WINDOW_BITS


def stall_s(bits: float, rate_bps: float, rtt_s: float) -> float:
    """How long the link stands idle within the message, while the sender waits for acknowledgements."""
    return max((start_s - sent_bits / rate_bps for start_s, sent_bits in rounds(bits, rtt_s)), default=0.0)


class LinkEstimate:
    """Each figure is the median of the last three messages', so one stall moves nothing and a step does."""

    def __init__(self, rate_bps: float, rtt_s: float, restarts: bool = False, pause_s: float = 60.0) -> None:
        """From a probe. `restarts` is whether TCP starts slowly after a pause, such as `pause_s`."""
        self.rate_bps, self.rtt_s, self.delay_s = rate_bps, rtt_s, rtt_s / 2
        # The share of a full slow start's stalls that a message meets. The window grows to twice what a
        # message uses, so its first halving costs nothing.
        halvings = int(min(pause_s / (LEAST_TIMEOUT_S + rtt_s), 3))
        self.coldness = restarts * max(halvings - 1, 0) / 2
        self._restarts, self._probed_bps = restarts, rate_bps
        self._delays_s = deque([self.delay_s] * 2, maxlen=3)
        self._sending = deque([(rate_bps, self.coldness)] * 2, maxlen=3)

    def time_s(self, bits: float, held_bps: float | None = None) -> float:
        """Of one message, on a link that we hold to `held_bps`."""
        rate_bps = min(self.rate_bps, held_bps or math.inf)
        stalled_s = self.coldness and self.coldness * stall_s(bits, rate_bps, self.rtt_s)
        return self.delay_s + bits / rate_bps + stalled_s

    def observe(self, bits: float, took_s: float, held_bps: float | None) -> float:
        """Returns how many times longer the message took than the link's new figures explain."""
        if bits > BULKY_BITS:
            self._sending.append(self._explain(bits, took_s, held_bps or math.inf))
            self.rate_bps, self.coldness = sorted(self._sending, key=lambda its: (its[0], -its[1]))[1]
        else:
            self._note_delay(took_s - bits / min(self.rate_bps, held_bps or math.inf))
        return took_s / max(self.time_s(bits, held_bps), 1e-6)

    def _explain(self, bits: float, took_s: float, held_bps: float) -> tuple[float, float]:
        """The rate and coldness. Slow start explains as much of a message's time as it can."""
        rate_bps, sending_s = min(self._probed_bps, held_bps), took_s - self.delay_s
        full_s = self._restarts * stall_s(bits, rate_bps, self.rtt_s)
        extra_s = sending_s - bits / rate_bps
        if extra_s <= 0:
            if sending_s > self.delay_s and self._probed_bps < held_bps:
                return bits / sending_s, 0.0
            self._note_delay(self.delay_s + extra_s)
            return self._probed_bps, 0.0
        # Our own shaping hides the link's rate until that falls well below it.
        hidden = held_bps <= self._probed_bps and sending_s < SURPRISE * (bits / rate_bps + full_s)
        if extra_s <= full_s or hidden:
            return self._probed_bps, min(extra_s / full_s, 1) if full_s else 0.0
        slowed_bps = max(
            (bits - sent_bits) / max(sending_s - start_s * self._restarts, 1e-9)
            for start_s, sent_bits in rounds(bits, self.rtt_s)
        )
        return slowed_bps, float(self._restarts)

    def _note_delay(self, delay_s: float) -> None:
        self._delays_s.append(max(delay_s, 0))
        self.delay_s = median(self._delays_s)
