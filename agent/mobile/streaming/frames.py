"""A frame's life: try it under the plan, try again if need be, and hand the outcomes on in order."""

import math
from collections import Counter, deque
from typing import Literal

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.planning.backup import Backup
from ecomobifog.agent.mobile.planning.draft import HANG_S
from ecomobifog.agent.mobile.planning.notes import plan_notes
from ecomobifog.agent.mobile.planning.planner import Planner
from ecomobifog.agent.mobile.streaming.carried import CarriedFrame, FrameTry
from ecomobifog.agent.mobile.streaming.hedging import PONG_S, Hedging
from ecomobifog.agent.mobile.streaming.ledger import Ledger
from ecomobifog.agent.mobile.streaming.timing import Judge, on_our_clock
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.notices import DataFlow, Ticket
from ecomobifog.results.outcome import LostTry, Outcome
from ecomobifog.testbed.model import Hop

# How often a frame may meet each kind of trouble and still be tried again. An exception would only recur.
RETRIES: dict[e.Trouble, int] = {"lost": 8, "crashed": 2, "hung": 1, "unable": 2, "raised": 0}
MOST_IN_FLIGHT = 16
STRIKES = 3
# A timer that is this late shows that the mobile stood still, which is no fault of a route.
STALL_S = 0.02


class Frames:
    def __init__(self, view: View, planner: Planner, backup: Backup) -> None:
        self._view, self._planner, self._backup = view, planner, backup
        self._hedging = Hedging(view, backup)
        self.ledger = Ledger(view.graph)
        self._judge = Judge(view.options, view.setup.first_counted_frame)
        self._carried: deque[CarriedFrame] = deque()  # in frame order
        self._running: dict[int, FrameTry] = {}  # by number
        self._beaten: dict[int, FrameTry] = {}  # the last few that another try of their frame has overtaken
        self._last_try = self._logged_backup = 0
        self._timer_s = math.inf
        self._source: Literal["held", "open", "ended"] = "held"
        self._asked_s: float | None = None  # when the frame that we wait for was asked for
        self._strikes: Counter[str] = Counter()

    def handlers(self) -> Handlers:
        return {
            e.PlanReady: self._on_plan,
            e.NoPlan: self._on_no_plan,
            e.FrameArrived: self._on_frame,
            e.SourceEnded: self._on_source_ended,
            e.Stopped: self._on_stopped,
            e.TryFinished: self._on_finished,
            e.TryFailed: self._on_failed,
            e.Tick: self._on_tick,
            e.MessageLost: self._on_message_lost,
            e.ServerLost: lambda lost, now_s: self._abort(lost.server, lost.cause, now_s),
            e.BackhaulLost: lambda lost, now_s: self._abort(lost.hop, lost.cause, now_s),
            e.HedgeDue: self._on_hedge_due,
            e.BackupReady: lambda event, now_s: self._hedge(now_s),
            e.BeatenTryReturned: self._on_beaten_returned,
            e.RetriesDue: lambda event, now_s: self._move_on(now_s),
        }

    @property
    def floor(self) -> int:
        """Every try below this number is over."""
        return min([*self._running, *self._hedging.stragglers], default=self._last_try + 1)

    def _on_plan(self, ready: e.PlanReady, now_s: float) -> Outputs:
        yield from self._open_source()
        yield from self._move_on(now_s, ready.plan)

    def _on_no_plan(self, refusal: e.NoPlan, now_s: float) -> Outputs:
        """The source starts even so, and each frame says why it failed."""
        yield from self._open_source()
        for carried in self._carried:
            if carried.state == "waiting":
                self._give_up(carried, refusal.why, now_s)
        yield from self._move_on(now_s)

    def _open_source(self) -> Outputs:
        if self._source == "held":
            self._source = "open"
            yield do.StartSource()

    def _on_frame(self, arrived: e.FrameArrived, now_s: float) -> Outputs:
        assert self._asked_s is not None
        outcome = Outcome(frame=arrived.frame.number, status="failed")
        self._carried.append(CarriedFrame(arrived.frame, outcome, now_s - self._asked_s))
        self._asked_s = None
        yield from self._move_on(now_s)

    def _on_source_ended(self, event: e.SourceEnded, now_s: float) -> Outputs:
        self._source = "ended"
        yield from self._move_on(now_s)

    def _on_stopped(self, event: e.Stopped, now_s: float) -> Outputs:
        self._source = "ended"
        self._running.clear()
        while self._carried:
            yield do.Deliver(Outcome.cut_short(self._carried.popleft().frame.number))

    def _on_finished(self, finished: e.TryFinished, now_s: float) -> Outputs:
        if (won := self._running.pop(finished.number, None)) is None:
            return
        carried, outcome = won.carried, won.carried.outcome
        carried.tries.remove(won)
        for beaten in list(carried.tries):
            yield from self._note_beaten(beaten, now_s)
        carried.become("done")
        carried.tries, carried.born = [won], finished.born
        outcome.status, outcome.plan, outcome.end_s, outcome.results = (
            "done",
            won.plan,
            now_s,
            finished.values,
        )
        outcome.runs, outcome.transfers = on_our_clock(self._view, won.plan, finished.runs, finished.arrivals)
        self._strikes.clear()
        if not (outcome.lost or won.on_backup):
            self._hedging.note_time(now_s - won.start_s)
        yield from self._move_on(now_s)

    def _note_beaten(self, beaten: FrameTry, now_s: float) -> Outputs:
        number = beaten.ticket.number
        # Its server is not told, and does all of its work.
        self._drop(beaten, max(now_s, beaten.start_s + (beaten.plan.predicted_s or 0)))
        self._beaten = dict([*self._beaten.items(), (number, beaten)][-MOST_IN_FLIGHT:])
        if not beaten.on_backup:
            self._hedging.note_beaten(number, beaten.plan, now_s)
        yield do.EndTry(number, beaten=True)

    def _on_beaten_returned(self, returned: e.BeatenTryReturned, now_s: float) -> Outputs:
        self._hedging.note_over(returned.number)
        if beaten := self._beaten.pop(returned.number, None):
            trace = on_our_clock(self._view, beaten.plan, returned.runs, returned.arrivals)
            yield e.BeatenTryTraced(beaten.ticket.frame, beaten.plan, *trace)

    def _on_failed(self, failed: e.TryFailed, now_s: float) -> Outputs:
        self._hedging.note_over(failed.number)
        if (attempt := self._running.get(failed.number)) is None:
            return
        yield from self._end_try(attempt, failed.cause, failed.why, now_s, failed.node)
        if failed.node != self._view.mobile and failed.cause != "raised":
            self._strikes[failed.node] += attempt.carried.state == "failed"
            if failed.cause == "unable" or self._strikes[failed.node] >= STRIKES:
                del self._strikes[failed.node]
                yield e.NodeBroken(failed.node, failed.why)
                yield do.Later(0, e.RetriesDue())  # once the planner has heard of the loss that follows
                return
        yield from self._move_on(now_s)

    def _on_tick(self, tick: e.Tick, now_s: float) -> Outputs:
        overdue = {node for t in self._running.values() if now_s > t.due_s for node in t.plan.nodes}
        if overdue := overdue | self._hedging.awaited(now_s):
            yield e.AnswerOverdue(sorted(overdue))
        # The last resort: lost messages, lost nodes and hung tasks are all noticed sooner.
        for attempt in list(self._running.values()):
            if now_s > attempt.start_s + (patience_s := self._patience_s(attempt.plan)):
                yield from self._end_try(attempt, "lost", f"no result came in {patience_s:.0f} s", now_s)
                yield from self._move_on(now_s)

    def _on_hedge_due(self, due: e.HedgeDue, now_s: float) -> Outputs:
        if due.at_s != self._timer_s:
            return
        self._timer_s = math.inf
        if (stalled_s := now_s - due.at_s) > STALL_S:
            for carried in self._carried:
                carried.hedge_s = carried.hedge_s and carried.hedge_s + stalled_s + STALL_S
        yield from self._hedge(max(now_s, due.at_s))

    def _hedge(self, now_s: float) -> Outputs:
        """Start each overdue frame on the backup, be it under way or still waiting for a plan."""
        backup, main = self._backup.plan, self._planner.plan
        for carried in self._carried:
            if carried.state not in ("waiting", "running") or not carried.hedge_s or now_s < carried.hedge_s:
                continue
            if backup is None or main is None:
                yield e.BackupWanted()
            elif servers := self._hedging.to_ask(
                carried.tries[0].plan if carried.tries else main, carried.asked_s
            ):
                carried.asked_s, carried.hedge_s = now_s, now_s + PONG_S
                yield e.PingWanted(servers)
            elif carried.state == "waiting":
                self._hedging.on_detour = True
            else:
                first, frame, carried.hedge_s = carried.tries[0].plan, carried.frame.number, math.inf
                if first.nodes & backup.nodes != {self._view.mobile} or not self._hedging.allow():
                    continue
                carried.outcome.hedged = True
                text = f"frame {frame} is overdue, and starts on backup {backup.number} too"
                yield do.Log("frame-hedged", text, {"frame": frame})
                yield from self._start_try(carried, backup, now_s)
                yield e.AnswerOverdue(sorted(first.nodes))
        yield from self._move_on(now_s)

    def _on_message_lost(self, lost: e.MessageLost, now_s: float) -> Outputs:
        why = f"a message to or from {lost.server} was lost"
        yield do.AbandonRequests(lost.server, why)
        # A server that starts afresh shows as a gap to the others, which is no harm to their own frames.
        backhaul = lost.sender and lost.sender != self._view.mobile and (lost.sender, lost.server)
        yield from self._abort(backhaul or lost.server, why, now_s)

    def _abort(self, what: str | Hop, why: str, now_s: float) -> Outputs:
        self.ledger.forget_holders(self._last_try)
        self._hedging.note_loss(what if isinstance(what, str) else what[0])
        if affected := [attempt for attempt in self._running.values() if attempt.plan.uses(what)]:
            for attempt in affected:
                yield from self._end_try(attempt, "lost", why, now_s)
            yield from self._move_on(now_s)

    def _drop(self, attempt: FrameTry, end_s: float, hung_on: str | None = None) -> None:
        carried = attempt.carried
        del self._running[attempt.ticket.number]
        carried.tries.remove(attempt)
        carried.outcome.lost = [*carried.outcome.lost, LostTry(attempt.plan, attempt.start_s, end_s, hung_on)]

    def _end_try(
        self, attempt: FrameTry, trouble: e.Trouble, why: str, now_s: float, node: str | None = None
    ) -> Outputs:
        carried = attempt.carried
        self._drop(attempt, now_s, node if trouble == "hung" else None)
        carried.troubles[trouble] = carried.troubles.get(trouble, 0) + 1
        for hop in attempt.plan.rates:
            carried.resends[hop] = carried.resends.get(hop, 0) + 1
        yield do.EndTry(attempt.ticket.number)
        if trouble == "lost":
            self.ledger.forget_holders(self._last_try)
        if carried.tries:  # Its other try may still finish.
            return
        if carried.troubles[trouble] > RETRIES[trouble]:
            self._give_up(carried, why, now_s)
        else:
            carried.become("waiting")
            frame, carried.hedge_s, carried.asked_s = carried.frame.number, None, None
            yield do.Log("frame-retried", f"frame {frame} runs again: {why}", {"frame": frame}, warning=True)

    def _give_up(self, carried: CarriedFrame, why: str, now_s: float) -> None:
        carried.become("failed")
        carried.outcome.reason, carried.outcome.end_s = why, now_s

    def _move_on(self, now_s: float, plan: AppliedPlan | None = None) -> Outputs:
        """Hand on what is over, start what waits, and ask for another frame if there is room."""
        while self._carried and self._carried[0].state in ("done", "failed"):
            yield from self._hand_on(self._carried.popleft(), now_s)
        for carried in self._carried:
            if carried.frame.number >= self._view.setup.first_counted_frame > self._carried[0].frame.number:
                break  # The pipeline drains here, so that no frame's work lies across the window's start.
            if carried.state == "waiting":
                if not (plan := plan or self._planner.ready):
                    yield e.PlanWanted()
                route, last = self._hedging.route(plan, now_s), plan or self._planner.plan
                if last and (route or not carried.hedge_s):
                    carried.hedge_s = now_s + self._hedging.hedge_s(last, self._window())
                if route is None:
                    break
                carried.become("running")
                carried.outcome.start_s = carried.outcome.start_s or now_s
                carried.outcome.tries += 1
                yield from self._start_try(carried, route, now_s)
        if self.ledger.needed and self._carried and self._carried[0].state == "running":
            for attempt in self._carried[0].tries:
                if not attempt.released:
                    attempt.released = True
                    yield do.ReleaseTry(attempt.ticket, *self.ledger.release(attempt.plan), late=True)
        # One timer serves many frames, since setting one for each would slow a fast stream.
        soonest_s = min(
            (c.hedge_s for c in self._carried if c.hedge_s and c.hedge_s > now_s), default=math.inf
        )
        if soonest_s < self._timer_s:
            self._timer_s = soonest_s
            yield do.Later(soonest_s - now_s, e.HedgeDue(soonest_s))
        if self._source == "open" and self._asked_s is None and len(self._carried) < self._window():
            self._asked_s = now_s
            yield do.TakeFrame()
        elif self._source == "ended" and not self._carried:
            yield do.EndStream()

    def _start_try(self, carried: CarriedFrame, plan: AppliedPlan, now_s: float) -> Outputs:
        if (on_backup := plan is self._backup.plan) and plan.number != self._logged_backup:
            self._logged_backup = plan.number
            yield from plan_notes(self._view, "backup", plan, set())
        self._last_try += 1
        ticket = Ticket(
            run=self._view.setup.run,
            plan=plan.number,
            frame=carried.frame.number,
            number=self._last_try,
            patient="hung" in carried.troubles or self._is_outgrown(plan),
        )
        released, due_s = carried is self._carried[0], now_s + self._hedging.overdue_s(plan)
        self._running[ticket.number] = attempt = FrameTry(
            carried, plan, ticket, on_backup, released, now_s, due_s
        )
        carried.tries.append(attempt)
        carried.outcome.plan = plan
        values = {self._view.graph.source: carried.frame.value}
        if not self.ledger.needed:
            yield do.StartTry(ticket, values, None)
        elif released:
            flow, moved = self.ledger.release(plan)
            if moved:  # First, since a skipped frame is over at once.
                yield do.ReleaseTry(ticket, flow, moved, late=False)
            yield do.StartTry(ticket, values, flow)
        else:
            before = max(other.frame.number for other in self._carried if other.frame.number < ticket.frame)
            yield do.StartTry(ticket, values, DataFlow(after=before))

    def _hand_on(self, carried: CarriedFrame, now_s: float) -> Outputs:
        if carried.state == "done":
            plan, ticket = carried.tries[0].plan, carried.tries[0].ticket
            typical_s = self._judge.judge(carried.outcome, carried.starved_s, now_s)
            resends = dict.fromkeys(plan.rates, 0) | carried.resends
            results = carried.outcome.results
            sample = {**results, **self.ledger.last_results} if self.ledger.needed else results
            yield e.FrameDone(carried.outcome, plan, sample, typical_s, resends)
            if self.ledger.needed:
                yield from self.ledger.commit((ticket.frame, ticket.number), plan, results, carried.born)
        carried.tries.clear()  # Each refers back to it, which would keep the frame until a collection.
        carried.outcome.behind = sum(later.outcome.tries > 0 for later in self._carried)
        yield do.Deliver(carried.outcome)

    def _is_outgrown(self, plan: AppliedPlan) -> bool:
        """Whether a kind of frame that is newer than the plan might be taken to hang under its limits."""
        profile = self._view.profile
        newer = (kind for kind in profile.kinds if kind.number not in plan.limits_allow_for)
        return any((profile.predict_s(plan, kind) or 0) > HANG_S / 2 for kind in newer)

    def _patience_s(self, plan: AppliedPlan) -> float:
        return self._view.options.patient_limit_s * (len(plan.steps) + 1) + 20 * (plan.predicted_s or 0)

    def _window(self) -> int:
        """Enough frames to keep the slowest node or link busy, and one to spare. More would only queue."""
        if not self._view.options.pipelined:
            return 1
        plan = self._planner.plan
        loads_s = (self._view.profile.loads_s(plan) if plan else None) or [1.0]
        return min(math.ceil(sum(loads_s) / max(*loads_s, 1e-9)) + 1, MOST_IN_FLIGHT)
