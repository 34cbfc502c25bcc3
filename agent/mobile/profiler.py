"""When to measure what frames cannot show: tasks on nodes, and links, that the plan does not use."""

import itertools
import math
from collections import deque
from collections.abc import Mapping, Sequence

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.planning.appraisal import hopeful_request, is_worth
from ecomobifog.agent.mobile.planning.planner import Planner
from ecomobifog.agent.mobile.profiling.estimates import SURPRISE, LinkEstimate
from ecomobifog.agent.mobile.profiling.history import resume
from ecomobifog.agent.mobile.profiling.kinds import Kind, Sample
from ecomobifog.agent.mobile.profiling.profile import LEAST_THAT_MATTERS_S, PART_THAT_MATTERS
from ecomobifog.agent.mobile.profiling.replays import Replay, Replays
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.requests import Probed
from ecomobifog.common.units import format_quantity
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.tally import MOST_KINDS
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer

# A probe can cost megabytes, so a link that stays as it was is probed ever more rarely.
SOON_S, RARELY_S, RAREST_S = 5.0, 120.0, 3600.0
# Learning from a frame takes a good part of a very short frame's time, so those are sampled this far apart.
ROUTINE_S = 0.05


class Profiler:
    """It goes round the nodes and links, one at a time, so that measurements do not disturb each other."""

    def __init__(self, view: View, planner: Planner) -> None:
        self._view, self._profile, self._planner = view, view.profile, planner
        self._frames = 0
        self._routine_until_s = 0.0
        self._measured_at_frame: dict[str | Hop, int] = {}
        self._appraising: str | Hop = ""
        self._samples: Sequence[Sample] = ()
        self._replays = Replays(view.profile.work, view.graph, view.mobile, view.options.stream.deadline_s)
        self.kinds_met: dict[int, Kind] = {}  # also those that have since been dropped
        self._replaying: Replay | None = None
        self._last_hedged: dict[int, Kind] = {}
        self._plan: AppliedPlan | None = None
        self._round: deque[str | Hop] = deque()
        self._active = self._measuring = self._first_done = self._go_round_again = False
        self._due_s: dict[str | Hop, float] = {}
        self._wait_s: dict[str | Hop, float] = {}
        self._calm_s: dict[str | Hop, float] = {}
        self._best_bps: dict[Hop, float] = {}

    def handlers(self) -> Handlers:
        return {
            e.SamplesTaken: self._on_samples,
            e.Stopped: self._on_stopped,
            e.Tick: self._go_round,
            e.ServerJoined: self._go_round,
            e.ServerLost: self._on_server_lost,
            e.BackhaulLost: lambda event, now_s: self._forget_links(*event.hop),
            e.NodeBroken: self._on_broken,
            e.NodeProfiled: self._on_profiled,
            e.Appraised: self._on_appraised,
            e.LinkProbed: self._on_probed,
            e.ProfilingFailed: self._on_failed,
            e.PlanReady: self._on_plan,
            e.FrameDone: self._on_frame,
            e.BeatenTryTraced: self._on_beaten,
        }

    def _on_samples(self, taken: e.SamplesTaken, now_s: float) -> Outputs:
        self._samples = [{self._view.graph.source: value} for value in taken.samples]
        self._active = self._view.options.planned
        if taken.history and self._active:
            resume(self._profile.work, taken.history, self._view.graph.tasks)
        yield from self._go_round(taken, now_s) if self._active else [e.FirstProfileDone()]

    def _on_stopped(self, event: e.Stopped, now_s: float) -> None:
        self._active, self._first_done = False, True
        self._round.clear()

    def _on_plan(self, ready: e.PlanReady, now_s: float) -> None:
        self._plan = ready.plan

    def _on_frame(self, done: e.FrameDone, now_s: float) -> Outputs:
        outcome, profile = done.outcome, self._profile
        self._frames += 1
        if self._is_routine(outcome, now_s) and (last := profile.kinds.last):
            profile.kinds.count(last)
            outcome.kind = last.number
            return
        profile.note_resends(done.resends)
        # A state that had seen the frame gave its answer with no work, so the times mislead. But a frame
        # that was taken to hang must be learned, or every frame like it would be.
        stateful = any(task.states for task in self._view.graph.tasks.values())
        if stateful and outcome.lost and not any(lost.hung_on for lost in outcome.lost):
            return
        current = self._plan is not None and done.plan.number == self._plan.number
        lesson = profile.observe(done.plan, outcome.runs, outcome.transfers, done.sample, current)
        kind = lesson.kind
        kind.samples = kind.samples or [done.sample]
        if not self._active:  # Nothing will be measured, so only what is plain counts.
            kind.parent = None if kind.plain else kind.parent
        counted_as = kind.parent if kind.parent and (kind.refuted or not kind.plain) else kind
        if outcome.hedged:
            for lost in outcome.lost:
                if self._plan and lost.plan.number == self._plan.number:
                    profile.upsets.note(self._plan.nodes)
            self._last_hedged = {outcome.frame: kind}
        outcome.kind = counted_as.number
        if len(self.kinds_met) < MOST_KINDS:
            self.kinds_met[counted_as.number] = counted_as
        if self._active and self._replays.note(kind, outcome.late):
            yield from self._go_round(done, now_s)
        if current:
            yield e.FrameLearned(done, lesson)

    def _is_routine(self, outcome: Outcome, now_s: float) -> bool:
        """Whether it is as slight as the frame that was just learned, so that it could teach nothing new."""
        slight = (outcome.time_s or 0) < LEAST_THAT_MATTERS_S and not (outcome.lost or outcome.late)
        kind = self._profile.kinds.last if slight and now_s < self._routine_until_s else None
        if kind and kind.confirmed and {run.task for run in outcome.runs} == kind.tasks:
            return True
        self._routine_until_s = now_s + ROUTINE_S if slight else 0.0
        return False

    def _on_beaten(self, beaten: e.BeatenTryTraced, now_s: float) -> Outputs:
        if self._plan and beaten.plan.number == self._plan.number:
            kind = self._last_hedged.get(beaten.frame)
            known = kind if kind and kind in self._profile.kinds and beaten.runs else None
            if changes := self._profile.observe_beaten(beaten.plan, known, beaten.runs, beaten.transfers):
                yield e.ReviewWanted("; ".join(changes))

    def _on_server_lost(self, lost: e.ServerLost, now_s: float) -> None:
        self._profile.upsets.note([lost.server])
        self._forget_links(lost.server)

    def _on_broken(self, broken: e.NodeBroken, now_s: float) -> None:
        self._profile.work.forget_node(broken.node)

    def _forget_links(self, *ends: str) -> None:
        """A link that comes back may not be the link that left."""
        for hop in [hop for hop in self._profile.links if set(ends) <= set(hop)]:
            del self._profile.links[hop]
            self._due_s.pop(hop, None)

    def _go_round(self, cause: e.Event, now_s: float) -> Outputs:
        self._go_round_again = self._measuring
        if self._active and not self._measuring:
            offers = self._view.offers()
            self._round = deque([*offers, *itertools.permutations(offers, 2)])
            yield from self._measure_next(cause, now_s, offers)

    def _measure_next(self, cause: e.Event, now_s: float, offers: Mapping[str, Offer]) -> Outputs:
        self._replaying = None
        if (
            self._active
            and self._plan
            and (replay := self._replays.next(offers, self._plan.choice.placement.values()))
        ):
            self._measuring, self._replaying = True, replay
            yield do.ProfileNode(replay.node, offers, replay.samples)
            return
        while self._round:
            what = self._round.popleft()
            if self._is_due(what, offers, now_s) and (
                instruction := self._appraise_or_measure(what, offers, now_s)
            ):
                self._measuring = True
                yield instruction
                return
        self._measuring = False
        if not self._first_done:
            self._first_done = True
            yield e.FirstProfileDone()
        if self._go_round_again:
            yield from self._go_round(cause, now_s)

    def _samples_for(self, node: str) -> Sequence[Sample]:
        """A new node runs every kind. For one that is only checked again, the heaviest tells most."""
        kinds = [kind for kind in self._profile.kinds if kind.confirmed and kind.samples]
        if not kinds:
            return self._samples
        if node in self._profile.nodes:
            return max(
                kinds, key=lambda kind: sum(c.cycles for c in kind.costs.get(node, {}).values())
            ).samples[-1:]
        return [sample for kind in kinds for sample in kind.samples]

    def _in_use(self, what: str | Hop) -> bool:
        """Whether frames pass through this node, or this way over this link, so that it needs no probe."""
        return self._plan is not None and (what in self._plan.nodes or what in self._plan.rates)

    def _appraise_or_measure(
        self, what: str | Hop, offers: Mapping[str, Offer], now_s: float
    ) -> do.Instruction | None:
        """What is unknown must be measured. What is only old is measured if that may pay."""
        if self._plan is None or what not in (
            self._profile.nodes if isinstance(what, str) else self._profile.links
        ):
            return self._measure(what, offers)
        request = hopeful_request(
            self._view, self._plan, self._planner.adaptation.margin, what, self._hope(what)
        )
        if request is None:
            self._put_off(what, now_s)
            return None
        self._appraising = what
        return do.Appraise(request)

    def _measure(self, what: str | Hop, offers: Mapping[str, Offer]) -> do.Instruction:
        self._measured_at_frame[what] = self._frames
        if isinstance(what, str):
            return do.ProfileNode(what, offers, self._samples_for(what))
        return do.ProbeLink(what, self._view.cap_bps(what))

    def _hope(self, what: str | Hop) -> float:
        """How many times better it might have become: as good as it ever was, or a link twice as good."""
        if isinstance(what, str):
            return self._profile.slowdowns.get(what, 1.0)
        now_bps = self._view.highest_bps(what)
        return (
            min(max(self._best_bps.get(what, 0), 2 * now_bps), self._view.cap_bps(what) or math.inf) / now_bps
        )

    def _on_appraised(self, appraised: e.Appraised, now_s: float) -> Outputs:
        what, offers = self._appraising, self._view.offers()
        frames = self._frames - self._measured_at_frame.get(what, 0)
        if (
            self._active
            and self._is_reachable(what, offers)
            and is_worth(self._view, what, appraised.solved, frames)
        ):
            yield self._measure(what, offers)
        else:
            self._put_off(what, now_s)
            yield from self._measure_next(appraised, now_s, offers)

    def _put_off(self, what: str | Hop, now_s: float) -> None:
        """An appraisal costs little, and the saving that is at stake grows with each frame."""
        self._look_again(what, now_s, troubled=what in self._profile.suspects)

    def _is_reachable(self, what: str | Hop, offers: Mapping[str, Offer]) -> bool:
        if isinstance(what, str):
            return what in offers
        view = self._view
        return (
            what[0] in offers and what[1] in offers and (view.mobile in what or view.membership.linked(*what))
        )

    def _is_due(self, what: str | Hop, offers: Mapping[str, Offer], now_s: float) -> bool:
        if not self._is_reachable(what, offers):
            return False
        known = what in (self._profile.nodes if isinstance(what, str) else self._profile.links)
        calm_s = math.inf if isinstance(what, str) else self._calm_s.get(what, RARELY_S)
        if not known:
            return now_s >= self._due_s.get(what, 0)
        if self._in_use(what):
            self._due_s.pop(what, None)
            return False
        wait_s = self._wait_s.get(what, SOON_S) if what in self._profile.suspects else calm_s
        return now_s >= self._due_s.setdefault(what, now_s + wait_s)

    def _look_again(self, what: str | Hop, now_s: float, troubled: bool) -> None:
        """Soon after trouble, then ever more rarely."""
        self._due_s.pop(what, None)
        if troubled:
            self._wait_s[what] = min(2 * self._wait_s.get(what, SOON_S / 2), RARELY_S)
            self._due_s[what] = now_s + self._wait_s[what]
        else:
            self._wait_s.pop(what, None)
            self._profile.suspects.discard(what)

    def _news(self, text: str) -> Outputs:
        if self._first_done:
            yield e.ReviewWanted(text)

    def _on_failed(self, failed: e.ProfilingFailed, now_s: float) -> Outputs:
        what, offers = failed.what, self._view.offers()
        if self._replaying:
            yield e.ReviewWanted(f"{what} could not run a frame again")  # to undo the speed set there
        elif isinstance(what, str) and failed.why:
            yield do.Log(
                "profile-failed", f"cannot profile {what} yet: {failed.why}", {"node": what}, warning=True
            )
            self._look_again(what, now_s, troubled=True)
        elif not isinstance(what, str) and set(what) <= offers.keys():
            self._look_again(what, now_s, troubled=True)
        yield from self._measure_next(failed, now_s, offers)

    def _on_probed(self, event: e.LinkProbed, now_s: float) -> Outputs:
        # The plan's own shaping may have been in the way of a link that it has come to use.
        if event.probed.rate_bps > 0 and not (event.hop in self._profile.links and self._in_use(event.hop)):
            yield from self._learn_link(event.hop, event.probed, now_s)
        yield from self._measure_next(event, now_s, self._view.offers())

    def _learn_link(self, hop: Hop, probed: Probed, now_s: float) -> Outputs:
        profile, (sender, receiver) = self._profile, hop
        rate_bps, rtt_s, ceiling_bps = probed.rate_bps, probed.rtt_s, self._view.cap_bps(hop) or math.inf
        old_bps = min(old.dependable_bps, ceiling_bps) if (old := profile.links.get(hop)) else 0
        profile.swings[hop].forget_stale(now_s)
        pause_s = profile.period_s or self._view.options.stream.deadline_s
        profile.links[hop] = link = LinkEstimate(
            rate_bps, max(rtt_s, 0), probed.restarts, profile.swings[hop], pause_s
        )
        usable_bps = min(link.dependable_bps, ceiling_bps)
        gain = usable_bps / old_bps if old_bps else math.inf
        self._best_bps[hop] = best_bps = max(self._best_bps.get(hop, 0), usable_bps)
        # A link that swings may soon be calm, and one that is far below what it once gave may soon be back.
        (profile.suspects.add if link.swings or usable_bps < best_bps / 2 else profile.suspects.discard)(hop)
        unchanged = 1 / SURPRISE < gain < SURPRISE
        self._calm_s[hop] = min(2 * self._calm_s.get(hop, RARELY_S), RAREST_S) if unchanged else RARELY_S
        self._look_again(hop, now_s, troubled=hop in profile.suspects)
        text = f"the link {sender} → {receiver} gives {format_quantity(rate_bps, 'bit/s')}"
        facts = {"sender": sender, "receiver": receiver, "rate_bps": rate_bps, "rtt_s": rtt_s}
        yield do.Log("link-probed", f"{text}, round trip {format_quantity(rtt_s, 's')}", facts)
        if gain > SURPRISE and (receiver, sender) in profile.links:
            yield from self._news(text)

    def _on_profiled(self, event: e.NodeProfiled, now_s: float) -> Outputs:
        # Each brings a review, also if nothing changed: applying the plan undoes the speed set here.
        yield from (
            self._learn_replay(event, self._replaying) if self._replaying else self._learn_node(event, now_s)
        )
        yield from self._measure_next(event, now_s, self._view.offers())

    def _learn_node(self, event: e.NodeProfiled, now_s: float) -> Outputs:
        node, profile = event.node, self._profile
        before_s = sum(self._times_s(node).values()) if node in profile.nodes else math.inf
        matters_s = PART_THAT_MATTERS * self._view.options.stream.deadline_s
        profile.learner.take_profile(node, event.estimate, event.measured, matters_s)
        total_s = sum((times_s := self._times_s(node)).values())
        if node in profile.slowdowns and total_s:
            profile.slowdowns[node] *= total_s / before_s if before_s < math.inf else 0
        self._look_again(node, now_s, troubled=before_s <= SURPRISE * total_s)
        text = f"{node} runs {len(times_s)} tasks in {format_quantity(total_s, 's')} at its top speed"
        yield do.Log("node-profiled", text, {"node": node, "time_s_by_task": times_s})
        yield from self._news(text)

    def _learn_replay(self, event: e.NodeProfiled, replay: Replay) -> Outputs:
        (kind, node, _), profile, top_hz = replay, self._profile, event.estimate.top_hz
        times_s = {task: cost.time_s(top_hz) for task, cost in event.measured[-1].costs.items()}
        text = f"{node} runs a frame of kind {kind.number} in {format_quantity(sum(times_s.values()), 's')}"
        if (
            kind in profile.kinds
            and (jumps := profile.learner.take_replay(kind, node, event.measured, top_hz)) is not None
        ):
            self._replays.note_refuted(stall=not jumps)
            text = (
                "; ".join(profile.tell_of(jumps))
                or f"the frame of kind {kind.number} was an ordinary one, held up"
            )
        yield do.Log("kind-profiled", text, {"node": node, "kind": kind.number, "time_s_by_task": times_s})
        yield from self._news(text)

    def _times_s(self, node: str) -> dict[str, float]:
        """Of the heavy frame's tasks. Those that no frame has called are unknown."""
        work, estimate = self._profile.work, self._profile.nodes[node]
        tasks = [
            task for task in self._view.graph.tasks if task in estimate.tasks and not work.unseen([task])
        ]
        return {
            task: work.heavy_cost(node, task, work.kinds.planned()).time_s(estimate.top_hz) for task in tasks
        }
