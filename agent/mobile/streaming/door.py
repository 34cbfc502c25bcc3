"""Under dataflow: which frame enters the stream, and when. No I/O.

The nodes cannot take a frame back, so frames wait here, where one that would be late can still be dropped.
Recent frames give two times: a frame's latency with no queue, and the interval at which the busiest node,
link or state lets frames through. Their ratio is the number in flight that keeps it busy (Little's law).
"""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ecomobifog.agent.execution.router import MAX_ATTEMPTS
from ecomobifog.agent.mobile.events import SourceFrame
from ecomobifog.agent.mobile.installer import Installer
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.streaming.backlog import Backlog
from ecomobifog.agent.mobile.streaming.carried import CarriedFrame
from ecomobifog.agent.mobile.view import View
from ecomobifog.common.median import median
from ecomobifog.results.outcome import Outcome
from ecomobifog.testbed.model import Hop

MOST_FRAMES = MAX_ATTEMPTS // 2  # since each may be hedged
RECENT_FRAMES = 12
# A frame gives way to a newer one unless it would be on time, were it slower by at least this share.
LEAST_DOUBT = 0.1
# For a source that waits: a queue is too long if it takes this share of a frame's slack. A longer one is
# tried again after so many frames.
NEARLY, REGAINED_FRAMES = 0.7, 64
# A frame that took this many times its longest chain has queued, so the stream was at its limit.
QUEUED = 1.5
_UNSEEN = object()  # that limit, since the loads leave out the agents' own work and waits for a core


class _Passage(NamedTuple):
    """A finished frame."""

    plan: AppliedPlan
    path_s: float  # its longest chain of tasks and transfers
    loads_s: dict[object, float]  # of each node (over its workers), link, and task that takes frames in turn


class Door:
    def __init__(self, view: View, installer: Installer) -> None:
        self._view, self._installer, self._deadline_s = view, installer, view.options.stream.deadline_s
        self.waiting = Backlog(self._deadline_s)  # a live source's frames
        self.taken: deque[int] = deque(maxlen=MOST_FRAMES)  # the plans of the last frames to start
        self._recent: deque[_Passage] = deque(maxlen=RECENT_FRAMES)
        self._ends_s = deque[float](maxlen=MOST_FRAMES)
        self._latency_s = self._interval_s = 0.0
        self._doubt = LEAST_DOUBT
        self._most: float = MOST_FRAMES  # in flight, from a source that waits
        self._lanes = 1  # how many frames the busiest part takes at once
        self._window = 1
        graph = view.graph
        self._in_turn = {task: task for takers in graph.last_result_takers().values() for task in takers}
        self._in_turn |= {task: group for group, tasks in graph.state_groups().items() for task in tasks}

    def admit(self, carried: Sequence[CarriedFrame], now_s: float, more_to_come: bool) -> SourceFrame | None:
        """The oldest frame that can make its deadline, if there is room. Those before it are dropped."""
        if not (self.waiting and self._has_room(carried)):
            return None
        end_s, deadline_s = self._end_s(carried, now_s), self._deadline_s
        safe_s = end_s + self._doubt * (end_s - now_s) - deadline_s  # the earliest arrival that is on time
        arrived_s = self.waiting.drop_before(safe_s)
        is_at_risk = arrived_s < safe_s if carried else end_s > arrived_s + deadline_s
        if is_at_risk and self._latency_s <= deadline_s and more_to_come:
            # A late result is better than none, unless it makes the next frame late too.
            next_s = max(arrived_s + (self._view.testbed.period_s or 0), now_s)
            if end_s + self._interval_s > next_s + deadline_s:
                return None
        return self.waiting.take()

    def opens_s(self, carried: Sequence[CarriedFrame], now_s: float) -> float:
        """When to read a source that waits: once a queue would take at most half of the frame's slack."""
        if not self._has_room(carried) or len(carried) + 1 > self._most:
            return math.inf
        slack_s = self._deadline_s - self._latency_s
        early_s = self.queue_s(carried, now_s) - slack_s / 2
        # No timer is set for a moment, since behind an overdue frame that moment would recur without end.
        return now_s + early_s if slack_s >= 0 and early_s > min(self._interval_s / 8, slack_s / 4) else now_s

    def queue_s(self, carried: Sequence[CarriedFrame], now_s: float) -> float:
        """How long a frame that entered now would wait behind these."""
        return self._end_s(carried, now_s) - now_s - self._latency_s

    def note(self, outcome: Outcome, plan: AppliedPlan, took_s: float, now_s: float) -> None:
        """A frame has finished. Quantiles, so that one long frame does not cost the next ones their turn."""
        self._ends_s.append(now_s)
        self._recent.append(last := self._passage(outcome, plan, took_s))
        in_use = [each for each in self._of_held_routes() if not self._was_left(each.plan.number)]
        recent, loads_s = in_use or self._of_held_routes() or [*self._recent], defaultdict(list)
        meanwhile = sum(end_s > now_s - took_s for end_s in self._ends_s)
        # The estimates can be wrong, so a queue that nearly made a frame late is shortened in any case.
        if meanwhile > 1 and took_s > last.path_s + NEARLY * abs(self._deadline_s - last.path_s):
            self._most = max(min(self._most, meanwhile - 1), 1)
        else:
            self._most = min(self._most + 1 / REGAINED_FRAMES, MOST_FRAMES)
        if meanwhile > 1 and took_s > QUEUED * last.path_s:
            last.loads_s[_UNSEEN] = took_s / meanwhile
        for passage in recent:
            for what, load_s in passage.loads_s.items():
                loads_s[what].append(load_s)
        # Frames that take turns among servers each load only their own.
        intervals_s = {what: median(its) * len(its) / len(recent) for what, its in loads_s.items()}
        workers: dict[object, int] = {node: n for each in recent for node, n in each.plan.workers.items()}
        busiest = max(intervals_s, key=intervals_s.__getitem__, default=None)
        self._interval_s = intervals_s.get(busiest, 0.0)
        self._lanes = round(workers.get(busiest, 1) * len(recent) / len(loads_s.get(busiest, recent)))
        paths_s = sorted(each.path_s for each in recent)[: math.ceil(0.75 * len(recent))]
        # About two standard deviations, by the median deviation, which ignores a rarer kind of frame.
        deviation_s = median([abs(each.path_s - paths_s[len(recent) // 2]) for each in recent])
        self._doubt = max(3 * deviation_s / (paths_s[-1] or math.inf), LEAST_DOUBT)
        # Where only the lighter frames can be on time, any frame may be one of those.
        self._latency_s = max([path_s for path_s in paths_s if path_s <= self._deadline_s] or paths_s)
        seen_s = max((its for what, its in intervals_s.items() if what is not _UNSEEN), default=0) or math.inf
        self._window = max([int(paths_s[len(recent) // 2] / seen_s) + 1, *workers.values()])

    def _was_left(self, plan: int) -> bool:
        """Whether frames have passed it by for longer than they lately did between its turns."""
        turns = [at for at, number in enumerate(self.taken) if number == plan]
        longest = max((after - before for before, after in pairwise(turns)), default=math.inf)
        return not turns or len(self.taken) - turns[-1] > longest

    def _of_held_routes(self) -> list[_Passage]:
        return [each for each in self._recent if self._installer.ready(each.plan.route) is each.plan]

    def _has_room(self, carried: Sequence[CarriedFrame]) -> bool:
        if len(carried) >= MOST_FRAMES or any(each.state == "waiting" for each in carried):
            return False
        plans = [each.attempts[0].plan for each in carried if each.state == "running"]
        measured = {each.plan.number for each in self._of_held_routes()}
        if not (plans and self._view.setup.live):  # On a route that is not measured, one frame goes first.
            return len(plans) < self._window and measured.issuperset(plan.number for plan in plans)
        if measured:
            return len(plans) < self._window
        workers = {node: count for plan in plans for node, count in plan.workers.items()}
        return bool(plans[-1].route.forecast.feasible) or len(plans) <= sum(workers.values())

    def _end_s(self, carried: Sequence[CarriedFrame], now_s: float) -> float:
        """Of a frame that entered now."""
        ends_s, lanes = list(self._ends_s), self._lanes
        for start_s in (*(each.attempts[0].start_s for each in carried if each.state == "running"), now_s):
            its_turn_s = ends_s[-lanes] + lanes * self._interval_s if lanes <= len(ends_s) else 0
            ends_s.append(max(start_s + self._latency_s, its_turn_s, now_s))
        return ends_s[-1] if carried else now_s + self._latency_s

    def _passage(self, outcome: Outcome, plan: AppliedPlan, took_s: float) -> _Passage:
        view, loads_s = self._view, defaultdict[object, float](float)
        for run in outcome.runs:
            loads_s[run.node] += run.busy_s / plan.workers[run.node]
            if turn := self._in_turn.get(run.task):
                loads_s[turn,] += run.busy_s
        hops_s: dict[Hop, float] = {}
        for sender, receiver, _, _, sent_s, received_s in outcome.transfers:
            delay_s = self._delay_s(plan, hop := (sender, receiver))
            loads_s[hop] += max(received_s - sent_s - delay_s, 0)
            hops_s[hop] = loads_s[hop] + delay_s
        busy_s, ends_s = {run.task: run.busy_s for run in outcome.runs}, {view.graph.source: 0.0}

        def reaches_s(name: str, node: str) -> float:
            return ends_s[name] + hops_s.get((plan.placement.get(name, view.mobile), node), 0)

        for name, task in view.graph.tasks.items():
            ends_s[name] = max(reaches_s(its, plan.placement[name]) for its in task.inputs) + busy_s.get(
                name, 0
            )
        path_s = min(max([*(reaches_s(name, view.mobile) for name in ends_s), *loads_s.values()]), took_s)
        return _Passage(plan, path_s, loads_s)

    def _delay_s(self, plan: AppliedPlan, hop: Hop) -> float:
        """Where links are not probed, the quickest ping tells it."""
        member = self._view.membership.get(hop[hop[0] == self._view.mobile])
        return plan.delays_s.get(hop, (member and self._view.mobile in hop and member.clock.error_s) or 0.0)
