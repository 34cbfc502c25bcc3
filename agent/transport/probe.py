"""The network profiler's active part: a link's throughput towards a peer, and its round-trip time."""

import time
from collections.abc import Generator
from pathlib import Path

from ecomobifog.agent.protocol.requests import Fill, Probed
from ecomobifog.agent.transport.network import Network
from ecomobifog.common.median import median
from ecomobifog.common.sysfs import read_word

FIRST_BYTES, MOST_BYTES = 2**14, 2**22
LONG_ENOUGH_S = 0.15
TIMEOUT_S = 20.0
TCP_SETTINGS = Path("/proc/sys/net/ipv4")


def restarts_after_a_pause(settings: Path = TCP_SETTINGS) -> bool:
    """Linux does by default, but not under BBR: see `tcp_slow_start_after_idle_check` in include/net/tcp.h.

    Android hides these settings, and the default is then the best guess.
    """
    control = read_word(settings / "tcp_congestion_control") or ""
    return read_word(settings / "tcp_slow_start_after_idle") != "0" and not control.startswith("bbr")


def probing(enough_bps: float | None) -> Generator[int, float, tuple[float, float]]:
    """Yields each size to send, is sent the time until its reply, and returns the rate and the round trip.

    It sends ever more until the time is the link's and not the round trip's. It stops at `enough_bps`, since
    a plan may ask no more and data may cost money.
    """
    times_s = []
    for _ in range(5):
        times_s.append((yield 0))
    rtt_s, size_bytes = median(times_s), FIRST_BYTES
    while True:
        busy_s = max((yield size_bytes) - rtt_s, rtt_s / 4)
        rate_bps = 8 * size_bytes / busy_s
        plenty = enough_bps and rate_bps > 2 * enough_bps and size_bytes > 4 * FIRST_BYTES
        if plenty or size_bytes >= MOST_BYTES:
            return rate_bps, rtt_s
        if busy_s > max(LONG_ENOUGH_S, 4 * rtt_s):
            # One stall would make a fast link look slow, so the better of two tries counts.
            return max(rate_bps, 8 * size_bytes / max((yield size_bytes) - rtt_s, rtt_s / 4)), rtt_s
        size_bytes = min(size_bytes * (4 if busy_s < LONG_ENOUGH_S / 3 else 2), MOST_BYTES)


async def probe(network: Network, peer: str, enough_bps: float | None) -> Probed:
    """What it sends is not paced."""
    steps = probing(enough_bps)
    size_bytes = next(steps)
    while True:
        started_s = time.monotonic()
        await network.request(peer, Fill(blobs=[bytes(size_bytes)]), timeout_s=TIMEOUT_S)
        try:
            size_bytes = steps.send(time.monotonic() - started_s)
        except StopIteration as end:
            rate_bps, rtt_s = end.value
            break
    # Only a broker that somebody else runs has its size limit tried, and its host's TCP is unknown.
    restarts = network.channel(peer).connection.size_limit is not None or restarts_after_a_pause()
    return Probed(rate_bps=rate_bps, rtt_s=rtt_s, restarts=restarts)
