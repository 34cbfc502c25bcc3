"""When a frame is overdue, and which servers are stuck. No I/O.

An attempt that the second route has beaten is a *straggler*. Until it is back, its servers are taken to be
stuck, and frames go straight to their second route. So one frame pays to find out, and no data piles up.
"""

from collections.abc import Collection

from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.liveness import BEAT_S, LOST_BEATS
from ecomobifog.policy.interface import Route

OVERDUE_FACTOR, OVERDUE_S = 1.5, 0.05
# By then a server that is silent has been given up.
STRAGGLER_S = (LOST_BEATS + 2) * BEAT_S
# Beyond two round trips, how long a server may take to answer a ping.
PONG_S = 0.12
RECENT_WEIGHT = 0.2
# In place of an attempt's number, for a frame that found its servers silent before it could start.
UNSTARTED = 0


class Hedging:
    def __init__(self, view: View) -> None:
        self._view, self._recent_s = view, 0.0
        self.stragglers: dict[int, tuple[frozenset[str], float]] = {}  # by number: servers, and since when

    def note_time(self, time_s: float) -> None:
        """Of a frame that needed no second attempt."""
        self._recent_s += (RECENT_WEIGHT if self._recent_s else 1) * (time_s - self._recent_s)

    def overdue_s(self, route: Route) -> float:
        """A little longer than an attempt should take: by the forecast, or by recent ones, if they queue."""
        expected_s = route.forecast.remote_s or (
            0 if self._recent_s else self._view.options.stream.deadline_s
        )
        return OVERDUE_FACTOR * max(expected_s, self._recent_s) + OVERDUE_S

    def pong_s(self, servers: Collection[str]) -> float:
        links = (self._view.profile.links.get((self._view.mobile, server)) for server in servers)
        return PONG_S + 2 * max((link.rtt_s for link in links if link), default=0)

    def are_silent(self, servers: Collection[str], since_s: float) -> bool:
        return any(m.clock.observed_s < since_s for m in self._view.membership if m.name in servers)

    def note_beaten(self, number: int, servers: Collection[str], now_s: float) -> None:
        self.stragglers[number] = (frozenset(servers) - {self._view.mobile}, now_s)

    def note_over(self, number: int) -> None:
        self.stragglers.pop(number, None)

    def note_loss(self, server: str) -> None:
        """Whatever was on its way to or from this server will not come."""
        self.stragglers = {n: its for n, its in self.stragglers.items() if server not in its[0]}

    def stuck(self, now_s: float) -> set[str]:
        """The servers that owe a straggler."""
        self.stragglers = {
            number: (servers, since_s)
            for number, (servers, since_s) in self.stragglers.items()
            if now_s < since_s + STRAGGLER_S and (number != UNSTARTED or self.are_silent(servers, since_s))
        }
        return {server for servers, _ in self.stragglers.values() for server in servers}
