"""A frame's life: try it on its route, try again if need be, and hand the outcomes on in order."""

import math
from collections import Counter, deque
from typing import Literal

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.draft import hang_limit_s
from ecomobifog.agent.mobile.installer import Installer
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.routing import Routing
from ecomobifog.agent.mobile.streaming.carried import CarriedFrame, FrameAttempt, Judge, on_our_clock
from ecomobifog.agent.mobile.streaming.door import Door
from ecomobifog.agent.mobile.streaming.hedging import UNSTARTED, Hedging
from ecomobifog.agent.mobile.streaming.ledger import Ledger
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.protocol.notices import DataFlow, Ticket
from ecomobifog.policy.interface import Route
from ecomobifog.results.outcome import LostAttempt, Outcome
from ecomobifog.testbed.model import Hop

# How often a frame may meet each kind of failure and still be tried again. An exception would only recur.
RETRIES: dict[e.LossCause, int] = {"lost": 8, "crashed": 2, "hung": 1, "unable": 2, "raised": 0}
MOST_IN_FLIGHT = 16
STRIKES = 3
# A timer that is this late shows that the mobile stood still, which is no fault of a route.
STALL_S = 0.02
# A frame waits at least this long for the node of a pinned task.
LEAST_PATIENCE_S = 15.0


class Frames:
    def __init__(self, view: View, routing: Routing, installer: Installer) -> None:
        self._view, self._routing, self._installer = view, routing, installer
        self._hedging = Hedging(view)
        self._door = Door(view, installer) if view.options.dataflow else None
        self.ledger = Ledger(view.graph)
        self._judge = Judge(view.options, view.setup.first_counted_frame)
        self._carried: deque[CarriedFrame] = deque()  # in frame order
        self._running: dict[int, FrameAttempt] = {}  # by number
        self._beaten: dict[int, FrameAttempt] = {}  # the last few that another of their frame overtook
        self._last_attempt = self._next_frame = 0
        self._window = 2 if view.options.pipelined else 1
        self._patient = False  # a frame that was taken to hang was only long, so that guess is not made again
        self._timer_s = math.inf
        self._handed_on_s = 0.0
        self._source: Literal["held", "open", "ended"] = "held"
        self._asked_s: float | None = None  # when the frame that we wait for was asked for
        self._strikes: Counter[str] = Counter()

    def handlers(self) -> Handlers:
        return {
            e.RoutesChanged: self._on_routes,
            e.NoPlan: self._on_no_plan,
            e.FrameArrived: self._on_frame,
            e.SourceEnded: self._on_source_ended,
            e.Stopped: self._on_stopped,
            e.AttemptFinished: self._on_finished,
            e.AttemptFailed: self._on_failed,
            e.Tick: self._on_tick,
            e.MessageLost: self._on_message_lost,
            e.ServerLost: lambda lost, now_s: self._abort(lost.server, lost.cause, now_s),
            e.BackhaulLost: lambda lost, now_s: self._abort(lost.hop, lost.cause, now_s),
            e.HedgeDue: self._on_hedge_due,
            e.BeatenAttemptReturned: self._on_beaten_returned,
        }

    @property
    def floor(self) -> int:
        """Every attempt below this number is over."""
        return min([*self._running, *filter(None, self._hedging.stragglers)], default=self._last_attempt + 1)

    def _on_routes(self, changed: e.RoutesChanged, now_s: float) -> Outputs:
        if self._routing.settled:
            yield from self._open_source()
        for carried in self._carried:
            if changed.ask_again and carried.state == "waiting":
                carried.route = None
        yield from self._hedge(now_s)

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
        frame, starved_s, self._asked_s = arrived.frame, now_s - self._asked_s, None
        if self._door and self._view.setup.live:
            arrived_s = frame.arrived_s or now_s
            self._door.waiting.add(frame._replace(arrived_s=arrived_s), arrived_s)
        else:
            self._carry(frame, now_s, starved_s)
        yield from self._move_on(now_s)

    def _carry(self, frame: e.SourceFrame, now_s: float, starved_s: float = 0.0) -> None:
        outcome = Outcome(
            frame=frame.number, status="failed", size_bytes=len(frame.value), arrived_s=frame.arrived_s
        )
        queue_s = self._door.queue_s(self._carried, now_s) if self._door else 0.0
        self._carried.append(CarriedFrame(frame, outcome, now_s, starved_s, queue_s))

    def _on_source_ended(self, event: e.SourceEnded, now_s: float) -> Outputs:
        self._source = "ended"
        yield from self._move_on(now_s)

    def _on_stopped(self, event: e.Stopped, now_s: float) -> Outputs:
        self._source = "ended"
        self._running.clear()
        if self._door:
            self._door.waiting.clear()
        while self._carried:
            yield do.Deliver(Outcome.cut_short(self._carried.popleft().frame.number))

    def _on_finished(self, event: e.AttemptFinished, now_s: float) -> Outputs:
        finished = event.attempt
        if (won := self._running.pop(finished.ticket.number, None)) is None:
            return
        carried, outcome = won.carried, won.carried.outcome
        carried.attempts.remove(won)
        for beaten in list(carried.attempts):
            yield from self._note_beaten(beaten, now_s)
        carried.become("done")
        carried.attempts, carried.born = [won], finished.flow.born
        outcome.status, outcome.plan, outcome.end_s = "done", won.plan, now_s
        outcome.results = finished.values
        outcome.runs, outcome.transfers = on_our_clock(
            self._view, won.plan, finished.tasks, finished.transfers
        )
        self._strikes.clear()
        self._patient |= "hung" in carried.losses and now_s - won.start_s > won.plan.limit_s
        if not (outcome.lost or won.second):
            self._hedging.note_time(now_s - won.start_s)
        if self._door:
            self._door.note(outcome, won.plan, now_s - won.start_s, now_s)
        if carried.suspect and won.plan.setting == self._view.best_setting:
            yield carried.suspect
        yield from self._move_on(now_s)

    def _note_beaten(self, beaten: FrameAttempt, now_s: float) -> Outputs:
        number = beaten.ticket.number
        # Its server is not told, and does all of its work.
        self._drop(
            beaten, max(now_s, beaten.start_s + (beaten.plan.predicted_s or 0)), on_link=not beaten.second
        )
        self._beaten = dict([*self._beaten.items(), (number, beaten)][-MOST_IN_FLIGHT:])
        if not beaten.second:
            self._hedging.note_beaten(number, beaten.plan.nodes, now_s)
        yield do.EndAttempt(number, beaten=True)

    def _on_beaten_returned(self, returned: e.BeatenAttemptReturned, now_s: float) -> Outputs:
        self._hedging.note_over(returned.number)
        if beaten := self._beaten.pop(returned.number, None):
            trace = on_our_clock(self._view, beaten.plan, returned.runs, returned.arrivals)
            yield e.BeatenAttemptTraced(beaten.ticket.frame, beaten.plan, *trace)

    def _on_failed(self, failed: e.AttemptFailed, now_s: float) -> Outputs:
        self._hedging.note_over(failed.number)
        if (attempt := self._running.get(failed.number)) is None:
            return
        yield from self._end_attempt(attempt, failed.cause, failed.why, now_s, failed.node)
        blames_node = failed.cause != "raised" and attempt.plan.setting == self._view.best_setting
        if failed.node != self._view.mobile and blames_node:
            self._strikes[failed.node] += attempt.carried.state == "failed"
            if failed.cause == "unable" or self._strikes[failed.node] >= STRIKES:
                del self._strikes[failed.node]
                yield e.ServerFailed(failed.node, failed.why, broken=True)
                return  # The frame goes on once the policy has heard of the loss that follows.
        yield from self._move_on(now_s)

    def _on_tick(self, tick: e.Tick, now_s: float) -> Outputs:
        overdue = {node for t in self._running.values() if now_s > t.due_s for node in t.plan.nodes}
        if overdue := overdue | self._hedging.stuck(now_s):
            yield e.AnswerOverdue(sorted(overdue))
        patience_s = max(self._view.options.stream.task_timeout_s, LEAST_PATIENCE_S)
        if (first := next(iter(self._carried), None)) and first.state == "waiting" and first.route is None:
            if now_s > first.waiting_since_s + patience_s:
                yield e.NoPlan(self._routing.why_none)
            else:
                yield from self._move_on(now_s)
        # The last resort: lost messages, lost nodes and hung tasks are all noticed sooner.
        for attempt in list(self._running.values()):
            patience_s = self._patience_s(attempt.plan)
            if now_s > max(attempt.start_s, self._handed_on_s) + patience_s:
                yield from self._end_attempt(attempt, "lost", f"no result came in {patience_s:.0f} s", now_s)
                yield from self._move_on(now_s)

    def _on_hedge_due(self, due: e.HedgeDue, now_s: float) -> Outputs:
        if due.at_s != self._timer_s:
            return
        self._timer_s = math.inf
        if (stalled_s := now_s - due.at_s) > STALL_S:
            for carried in self._carried:
                carried.second_s += stalled_s + STALL_S
                carried.check_s += stalled_s + STALL_S
        yield from self._hedge(max(now_s, due.at_s))

    def _hedge(self, now_s: float) -> Outputs:
        """Start each frame on its second route, once its time has come or a server of the first is silent."""
        for carried in self._carried:
            route = carried.route
            if carried.state not in ("waiting", "running") or not (route and route.second):
                continue
            servers = set(route.placement.values()) - {self._view.mobile}
            if now_s >= carried.check_s and carried.asked_s is None:
                carried.asked_s, carried.check_s = now_s, now_s + self._hedging.pong_s(servers)
                yield e.PingWanted(sorted(servers))
            elif now_s >= carried.check_s and carried.asked_s is not None:
                if self._hedging.are_silent(servers, carried.asked_s):
                    carried.second_s = now_s
                carried.asked_s, carried.check_s = None, now_s + BEAT_S
            if now_s < carried.second_s:
                continue
            if carried.state == "waiting":
                self._hedging.note_beaten(UNSTARTED, servers, now_s)
            elif plan := self._installer.ready(route.second):
                frame, carried.second_s, carried.check_s = carried.frame.number, math.inf, math.inf
                carried.outcome.hedged = True
                yield from self._start_attempt(carried, route.second, plan, now_s, second=True)
                yield do.Log(
                    "frame-hedged",
                    f"frame {frame} is overdue, and starts on backup {plan.number} too",
                    {"frame": frame},
                )
                yield e.AnswerOverdue(sorted(servers))
            elif self._routing.allows(route.second):
                yield from self._installer.install(route.second, standby=True)
        yield from self._move_on(now_s)

    def _on_message_lost(self, lost: e.MessageLost, now_s: float) -> Outputs:
        why = f"a message to or from {lost.server} was lost"
        yield do.AbandonRequests(lost.server, why)
        # A server that starts afresh shows as a gap to the others, which is no harm to their own frames.
        backhaul = lost.sender and lost.sender != self._view.mobile and (lost.sender, lost.server)
        yield from self._abort(backhaul or lost.server, why, now_s)

    def _abort(self, what: str | Hop, why: str, now_s: float) -> Outputs:
        self.ledger.forget_holders(self._last_attempt)
        self._hedging.note_loss(what if isinstance(what, str) else what[0])
        if affected := [attempt for attempt in self._running.values() if attempt.plan.uses(what)]:
            for attempt in affected:
                yield from self._end_attempt(attempt, "lost", why, now_s)
            yield e.RoutesChanged(ask_again=True)

    def _drop(
        self, attempt: FrameAttempt, end_s: float, hung_on: str | None = None, on_link: bool = False
    ) -> None:
        carried = attempt.carried
        del self._running[attempt.ticket.number]
        carried.attempts.remove(attempt)
        carried.outcome.lost = [
            *carried.outcome.lost,
            LostAttempt(attempt.plan, attempt.start_s, end_s, hung_on, on_link),
        ]

    def _end_attempt(
        self, attempt: FrameAttempt, cause: e.LossCause, why: str, now_s: float, node: str | None = None
    ) -> Outputs:
        carried = attempt.carried
        self._drop(attempt, now_s, node if cause == "hung" else None, on_link=cause == "lost")
        carried.losses[cause] = carried.losses.get(cause, 0) + 1
        yield do.EndAttempt(attempt.ticket.number)
        if cause == "lost":
            self.ledger.forget_holders(self._last_attempt)
        if carried.attempts:  # Its other attempt may still finish.
            return
        if carried.losses[cause] > RETRIES[cause]:
            if cause == "lost" or attempt.plan.setting == self._view.best_setting:
                self._give_up(carried, why, now_s)
                return
            carried.suspect, carried.losses = e.SettingFailed(attempt.plan.setting, why), {}
        carried.become("waiting")
        frame, carried.route, carried.waiting_since_s = carried.frame.number, None, now_s
        yield do.Log("frame-retried", f"frame {frame} runs again: {why}", {"frame": frame}, warning=True)

    def _give_up(self, carried: CarriedFrame, why: str, now_s: float) -> None:
        carried.become("failed")
        carried.outcome.reason, carried.outcome.end_s = why, now_s

    def _move_on(self, now_s: float) -> Outputs:
        """Hand on what is over, start what waits, and ask for another frame if there is room."""
        while self._carried and self._carried[0].state in ("done", "failed"):
            yield from self._hand_on(self._carried.popleft(), now_s)
        door, setup = self._door, self._view.setup
        # The pipeline drains before this frame, so that no frame's work lies across the energy window's
        # start. Frames whose deadlines are running cannot wait for that.
        drains_at = 0 if door and setup.live else setup.first_counted_frame
        for carried in self._carried:
            if carried.frame.number >= drains_at > self._carried[0].frame.number:
                break
            if carried.state == "waiting":
                yield from self._start(carried, now_s)
                if carried.state == "waiting":
                    break
        while door and (frame := door.admit(self._carried, now_s, self._source == "open")):
            self._carry(frame, now_s)
            yield from self._start(self._carried[-1], now_s)
        if self.ledger.needed and self._carried and self._carried[0].state == "running":
            for attempt in self._carried[0].attempts:
                if not attempt.released:
                    attempt.released = True
                    yield do.ReleaseAttempt(attempt.ticket, *self.ledger.release(attempt.plan), late=True)
        # One timer serves many frames, since setting one for each would slow a fast stream.
        take_s = self._take_s(now_s)
        times_s = (take_s, *(at for c in self._carried for at in (c.second_s, c.check_s)))
        soonest_s = min((at for at in times_s if at > now_s), default=math.inf)
        if soonest_s < self._timer_s:
            self._timer_s = soonest_s
            yield do.Later(soonest_s - now_s, e.HedgeDue(soonest_s))
        if take_s <= now_s:
            self._asked_s = now_s
            yield do.TakeFrame()
        elif self._source == "ended" and not self._carried:
            yield do.EndStream()

    def _take_s(self, now_s: float) -> float:
        """When to ask the source for its next frame."""
        if self._source != "open" or self._asked_s is not None:
            return math.inf
        if self._door:
            return now_s if self._view.setup.live else self._door.opens_s(self._carried, now_s)
        return now_s if len(self._carried) < self._window else math.inf

    def _start(self, carried: CarriedFrame, now_s: float) -> Outputs:
        """Its time includes the policy's decision, and any wait for its route to be installed."""
        if (route := carried.route) is None or not self._routing.allows(route):
            if (route := self._routing.route(carried.frame, at_best=bool(carried.suspect))) is None:
                carried.route = None
                return
            carried.route, carried.asked_s = route, None
            carried.outcome.start_s = carried.outcome.start_s or now_s
            carried.second_s = carried.check_s = math.inf
            if route.second and self._view.options.hedge:
                turn_s = now_s + carried.queue_s
                carried.check_s = turn_s + self._hedging.overdue_s(route)
                carried.second_s = math.inf if route.second_after_s is None else turn_s + route.second_after_s
        second = False
        if (
            self._hedging.stragglers
            and route.second
            and not self._hedging.stuck(now_s).isdisjoint(route.placement.values())
        ):
            route, second, carried.second_s, carried.check_s = route.second, True, math.inf, math.inf
        if plan := self._installer.ready(route):
            carried.become("running")
            carried.outcome.tries += 1
            if self._door:
                self._door.taken.append(plan.number)
            carried.outcome.predicted_s = route.forecast.time_s
            yield from self._start_attempt(carried, route, plan, now_s, second)
        else:
            yield from self._installer.install(route, standby=second)
        if self._routing.has_requests:
            yield from self._routing.requests(now_s)

    def _start_attempt(
        self, carried: CarriedFrame, route: Route, plan: AppliedPlan, now_s: float, second: bool
    ) -> Outputs:
        self._last_attempt += 1
        ticket = Ticket(
            run=self._view.setup.run,
            plan=plan.number,
            frame=carried.frame.number,
            number=self._last_attempt,
            # The policy may by now know of heavier frames than when the route was installed.
            patient="hung" in carried.losses
            or self._patient
            or hang_limit_s(self._view, route) > 2 * plan.limit_s,
        )
        released = carried is self._carried[0]
        due_s = now_s + carried.queue_s + self._hedging.overdue_s(route)
        self._running[ticket.number] = attempt = FrameAttempt(
            carried, plan, ticket, second, released, now_s, due_s
        )
        carried.attempts.append(attempt)
        carried.outcome.plan = plan
        values = carried.frame.first_values(self._view.graph.source)
        if not self.ledger.needed:
            yield do.StartAttempt(ticket, values, None)
        elif released:
            flow, moved = self.ledger.release(plan)
            if moved:  # First, since a skipped frame is over at once.
                yield do.ReleaseAttempt(ticket, flow, moved, late=False)
            yield do.StartAttempt(ticket, values, flow)
        else:
            before = max(other.frame.number for other in self._carried if other.frame.number < ticket.frame)
            yield do.StartAttempt(ticket, values, DataFlow(after=before))
        yield from self._installer.take(route, plan, now_s, second)

    def _hand_on(self, carried: CarriedFrame, now_s: float) -> Outputs:
        outcome, values, self._handed_on_s = carried.outcome, carried.outcome.results, now_s
        if carried.state == "done":
            plan, ticket = carried.attempts[0].plan, carried.attempts[0].ticket
            self._judge.judge(outcome, carried.starved_s, now_s)
            outcome.kind = self._view.profile.kind_of([run.task for run in outcome.runs])
            self._installer.note_traffic([transfer.sender for transfer in outcome.transfers], now_s)
            if self._view.options.pipelined and outcome.runs:
                # Enough to keep the slowest node or link busy, and one to spare. More would only queue.
                wanted = math.ceil(sum(loads_s := outcome.loads_s) / max(*loads_s, 1e-9)) + 1
                self._window = min(max(wanted, self._window - 1), MOST_IN_FLIGHT)
            if self.ledger.needed:
                values = {**values, **self.ledger.last_results}
                yield from self.ledger.commit(
                    (ticket.frame, ticket.number), plan, outcome.results, carried.born
                )
        carried.attempts.clear()  # Each refers back to it, which would keep the frame until a collection.
        outcome.behind = sum(later.outcome.tries > 0 for later in self._carried)
        dropped, self._next_frame = outcome.frame - self._next_frame, outcome.frame + 1
        yield do.Deliver(outcome)
        yield e.FrameDone(outcome, values, dropped)

    def _patience_s(self, plan: AppliedPlan) -> float:
        slowed = max(
            (plan.offers[n].steps_hz[-1] / s.planned for n, s in plan.speeds.items() if s.planned), default=1
        )
        return self._view.options.patient_limit_s * slowed * (len(plan.steps) + 1) + 20 * (
            plan.predicted_s or 0
        )
