"""How long TCP takes to send one message after a pause.

Linux halves an idle connection's window for each timeout that passes, down to ten segments
(`tcp_cwnd_restart` in net/ipv4/tcp_output.c), and then doubles it with each round trip. Small messages in
the pause do not keep it open (`tcp_cwnd_application_limited`).
"""

from collections.abc import Iterator

FIRST_WINDOW_BITS = 10 * 1448 * 8
LEAST_TIMEOUT_S = 0.2


def coldness_after(pause_s: float, rtt_s: float) -> float:
    """A first guess at the share of a full slow start that follows a pause.

    The window grows to twice what a message uses, so its first halving costs nothing.
    """
    halvings = int(min(pause_s / (LEAST_TIMEOUT_S + rtt_s), 3))
    return max(halvings - 1, 0) / 2


def _rounds(bits: float, rtt_s: float) -> Iterator[tuple[float, float]]:
    """When each round can start at the earliest, and the bits that are still to send by then."""
    start_s, window_bits = 0.0, FIRST_WINDOW_BITS
    while bits > 0:
        yield start_s, bits
        start_s, bits, window_bits = start_s + rtt_s, bits - window_bits, 2 * window_bits


def stall_s(bits: float, rate_bps: float, rtt_s: float) -> float:
    """How long the link stands idle within the message, while the sender waits for acknowledgements."""
    if bits <= FIRST_WINDOW_BITS or rate_bps * rtt_s <= FIRST_WINDOW_BITS:
        return 0.0
    return max(start_s + left / rate_bps for start_s, left in _rounds(bits, rtt_s)) - bits / rate_bps


def rate_for_bps(bits: float, sending_s: float, rtt_s: float) -> float:
    """The link's rate, if the message took this long to send with its stalls."""
    return max(left / max(sending_s - start_s, 1e-9) for start_s, left in _rounds(bits, rtt_s))
