"""The network profiler's active part: a link's throughput towards a peer, and its round-trip time."""

import time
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


async def probe(network: Network, peer: str, enough_bps: float | None) -> Probed:
    """Sends ever more, unpaced, until the time is the link's and not the round trip's.

    It stops at `enough_bps`, since a plan may ask no more and data may cost money.
    """

    async def time_s(size_bytes: int) -> float:
        started_s = time.monotonic()
        await network.request(peer, Fill(blobs=[bytes(size_bytes)]), timeout_s=TIMEOUT_S)
        return time.monotonic() - started_s

    def probed(rate_bps: float) -> Probed:
        # Only a broker that somebody else runs has its size limit tried, and its host's TCP is unknown.
        restarts = network.channel(peer).connection.size_limit is not None or restarts_after_a_pause()
        return Probed(rate_bps=rate_bps, rtt_s=rtt_s, restarts=restarts)

    rtt_s = median([await time_s(0) for _ in range(5)])
    size_bytes = FIRST_BYTES
    while True:
        busy_s = max(await time_s(size_bytes) - rtt_s, rtt_s / 4)
        rate_bps = 8 * size_bytes / busy_s
        plenty = enough_bps and rate_bps > 2 * enough_bps and size_bytes > 4 * FIRST_BYTES
        if plenty or size_bytes >= MOST_BYTES:
            return probed(rate_bps)
        if busy_s > max(LONG_ENOUGH_S, 4 * rtt_s):
            # One stall would make a fast link look slow, so the better of two tries counts.
            again_bps = 8 * size_bytes / max(await time_s(size_bytes) - rtt_s, rtt_s / 4)
            return probed(max(rate_bps, again_bps))
        size_bytes = min(size_bytes * (4 if busy_s < LONG_ENOUGH_S / 3 else 2), MOST_BYTES)
