"""When a frame is overdue, and when new frames go straight to the backup route. No I/O.

A try that the backup has beaten is a *straggler*. Until it is back, its route is taken to be stuck, and
frames make a *detour*. So one frame pays for finding out, and no data piles up behind it.
"""

import math

from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.planning.backup import Backup
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.liveness import BEAT_S, LOST_BEATS

OVERDUE_FACTOR, OVERDUE_S = 1.5, 0.05
# Waiting costs nothing while the backup could still meet the deadline, but a stream must not stand still.
LONGEST_WAIT_S = 0.5
BACKUP_FACTOR, BACKUP_S = 1.15, 0.01
# On an unsteady route, a frame is hedged in time to save it, unless that would hedge most frames.
UNSTEADY_FACTOR = 1.15
# By then a server that is silent has been given up.
STRAGGLER_S = (LOST_BEATS + 2) * BEAT_S
PONG_S = 0.25
RECENT_WEIGHT = 0.2
# Hedges are extra load, which can make the next frames overdue. So they are earned, by frames that need none.
MOST_HEDGES, EARNED_PER_FRAME = 16.0, 0.25


class Hedging:
    def __init__(self, view: View, backup: Backup) -> None:
        self.on_detour = False
        self._view, self._backup = view, backup
        self._recent_s, self._allowance = 0.0, MOST_HEDGES
        self.stragglers: dict[int, tuple[frozenset[str], float]] = {}  # by try: its servers, and since when

    def note_time(self, time_s: float) -> None:
        """Of a frame that needed no second try."""
        self._recent_s += (RECENT_WEIGHT if self._recent_s else 1) * (time_s - self._recent_s)
        self._allowance = min(self._allowance + EARNED_PER_FRAME, MOST_HEDGES)

    def allow(self) -> bool:
        """Whether one more frame may be hedged."""
        allowed = self._allowance >= 1
        self._allowance -= allowed
        return allowed

    def overdue_s(self, plan: AppliedPlan) -> float:
        """A little longer than a try should take: by the plan, or by recent tries, if they queue."""
        planned_s = plan.predicted_s or (0 if self._recent_s else self._view.options.stream.deadline_s)
        return OVERDUE_FACTOR * max(planned_s, self._recent_s) + OVERDUE_S

    def hedge_s(self, plan: AppliedPlan, window: int) -> float:
        """How long after its start a frame is started on the backup too, with `window` frames in flight."""
        view, backup = self._view, self._backup.plan
        if not (view.options.hedges and plan.predicted_s and len(plan.nodes) > 1):
            return math.inf
        soonest_s = max(self.overdue_s(plan), OVERDUE_FACTOR * window * plan.predicted_s)
        if backup is None or view.options.pipelined:
            return soonest_s
        backup_s, deadline_s = (
            BACKUP_FACTOR * (backup.predicted_s or 0) + BACKUP_S,
            view.options.stream.deadline_s,
        )
        if backup_s < deadline_s and view.unsteady(plan.nodes):
            soonest_s = min(soonest_s, UNSTEADY_FACTOR * self._recent_s)
        return max(soonest_s, min(deadline_s - backup_s, LONGEST_WAIT_S))

    def to_ask(self, plan: AppliedPlan, asked_s: float | None) -> list[str]:
        """The servers to ping before an overdue frame is hedged. `asked_s` is when they last were.

        A backup that misses the deadline saves no frame, and may hold up the very nodes that the plan needs.
        So it is only for a server that is silent.
        """
        view, backup = self._view, self._backup.plan
        if backup is None or (backup.predicted_s or 0) <= view.options.stream.deadline_s:
            return []
        members = [member for member in view.membership if member.name in plan.nodes]
        silent = asked_s is not None and any(member.clock.observed_s < asked_s for member in members)
        return [] if silent else [member.name for member in members]

    def note_beaten(self, number: int, plan: AppliedPlan, now_s: float) -> None:
        self.stragglers[number] = (plan.nodes - {self._view.mobile}, now_s)

    def note_over(self, number: int) -> None:
        self.stragglers.pop(number, None)

    def note_loss(self, server: str) -> None:
        """Whatever was on its way to or from this server will not come."""
        self.stragglers = {n: its for n, its in self.stragglers.items() if server not in its[0]}

    def awaited(self, now_s: float) -> set[str]:
        """The servers that owe a straggler."""
        self.stragglers = {n: its for n, its in self.stragglers.items() if now_s < its[1] + STRAGGLER_S}
        return {server for servers, _ in self.stragglers.values() for server in servers}

    def route(self, plan: AppliedPlan | None, now_s: float) -> AppliedPlan | None:
        """For the next frame. A detour goes on while the planner has no plan to give."""
        if self.stragglers or plan:
            stuck = self.awaited(now_s) if self.stragglers else ()
            self.on_detour = bool(stuck) and not (plan and plan.nodes.isdisjoint(stuck))
        return (self._backup.plan or plan) if self.on_detour else plan
