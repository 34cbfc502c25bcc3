"""Keep a plan in force: solve beside the stream, and change plans only between frames.

A review of the plan goes from wanted to solving to chosen; the choice is applied when a frame next needs
a plan. What is being solved or applied when a node or a link is lost may count on it, and is done again.
"""

import itertools
from collections import Counter
from dataclasses import dataclass

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.plan import AppliedPlan, Choice
from ecomobifog.agent.mobile.planning.adaptation import Adaptation, Review, as_good
from ecomobifog.agent.mobile.planning.chooser import Chooser, Negotiation
from ecomobifog.agent.mobile.planning.draft import Draft, workers_for
from ecomobifog.agent.mobile.planning.notes import plan_notes
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.errors import Lost
from ecomobifog.common.units import format_quantity
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import BackhaulPower, RadioPower

RESENDS_THAT_MATTER = 0.05
SPEED_THAT_MATTERS = 0.97
PERIOD_THAT_MATTERS = 0.85
LEAST_PATIENCE_S = 15.0
# A link that we still count on may be failing each attempt at once.
APPLY_AGAIN_S = 0.05


@dataclass
class _Solving:
    review: Review
    dialogue: Negotiation
    choice: Choice | None = None
    outdated: bool = False


@dataclass
class _Applying:
    draft: Draft
    outdated: bool = False


class Planner:
    def __init__(self, view: View) -> None:
        self.plan: AppliedPlan | None = None  # the last one, even if it no longer holds
        self.adaptation = Adaptation(view.options.stream.deadline_s)
        self.chooser = Chooser(view)
        self.changes: Counter[str] = Counter()
        self.link_power: dict[Hop, RadioPower | BackhaulPower] = {}  # of every link that a plan used
        self._view = view
        self._numbers = itertools.count(1)
        self._started = self._holds = False
        self._wanted: Review | None = None
        self._solving: _Solving | None = None
        self._chosen: Choice | None = None
        self._applying: _Applying | None = None
        self._waited_for_since_s: float | None = None
        self._planned_resends = 0.0
        self._disturbed: set[str] = set()
        self._planned_kinds: set[int] = set()
        self._planned_unsteady: set[str] = set()
        self._extrapolated: set[Hop] = set()

    def handlers(self) -> Handlers:
        return {
            e.FirstProfileDone: self._on_start,
            e.Stopped: self._on_stopped,
            e.Tick: self._on_tick,
            e.ReviewWanted: lambda event, now_s: self._review(Review(event.cause, search=True)),
            e.PeriodMeasured: self._on_period,
            e.SolverAnswered: lambda event, now_s: self._go_on_solving(event),
            e.CpuReserved: lambda event, now_s: self._go_on_solving(event),
            e.WorkersPrepared: lambda event, now_s: self._end_solving(),
            e.NodeProfiled: lambda event, now_s: self._disturbed.add(event.node),
            e.ProfilingFailed: self._on_profiling_failed,
            e.PlanWanted: self._on_plan_wanted,
            e.LinksShaped: self._on_shaped,
            e.PartsApplied: self._on_applied,
            e.ApplyFailed: self._on_apply_failed,
            e.ServerJoined: self._on_server_joined,
            e.ServerLost: self._on_server_lost,
            e.BackhaulLost: lambda event, now_s: self._lose(event.hop, event.cause),
            e.FrameLearned: self._on_frame,
        }

    @property
    def ready(self) -> AppliedPlan | None:
        """The plan for the next frame. Without one, that frame asks with PlanWanted."""
        return self.plan if self._holds and not self._chosen else None

    def next_number(self) -> int:
        return next(self._numbers)

    def _on_start(self, event: e.FirstProfileDone, now_s: float) -> Outputs:
        self._started, self._waited_for_since_s = True, now_s
        early, self._wanted = self._wanted, Review("the run starts", search=True)
        yield from self._review(early or self._wanted)

    def _on_stopped(self, event: e.Stopped, now_s: float) -> None:
        self._started, self._waited_for_since_s = False, None

    def _on_tick(self, tick: e.Tick, now_s: float) -> Outputs:
        if self._waited_for_since_s is None or self._applying:
            return
        if now_s - self._waited_for_since_s > max(self._view.options.stream.task_timeout_s, LEAST_PATIENCE_S):
            self._waited_for_since_s = None
            homeless = [task for task, node in self._view.homes().items() if node is None]
            pinned = f"no node in reach may run {', '.join(homeless)}"
            yield e.NoPlan(pinned if homeless else "the pinned tasks' nodes have no link between them")
        elif not self._solving:
            yield from self._review(Review("no plan holds", search=True))

    def _on_profiling_failed(self, failed: e.ProfilingFailed, now_s: float) -> None:
        if isinstance(failed.what, str):
            self._disturbed.add(failed.what)

    def _on_period(self, measured: e.PeriodMeasured, now_s: float) -> Outputs:
        """A camera's rate is measured, and may change with the light."""
        profile, period_s = self._view.profile, measured.period_s
        if not (
            profile.period_s and PERIOD_THAT_MATTERS < period_s / profile.period_s < 1 / PERIOD_THAT_MATTERS
        ):
            profile.period_s = period_s
            yield from self._review(
                Review(f"the source gives a frame every {format_quantity(period_s, 's')}", True)
            )

    def _on_frame(self, learned: e.FrameLearned, now_s: float) -> Outputs:
        profile, plan, (kind, expected_s, changes) = self._view.profile, self.plan, learned.lesson
        if plan is None or expected_s is None or (heavy_s := profile.predict_s(plan)) is None:
            return
        if kind.planned_for and kind.number not in self._planned_kinds:
            self._planned_kinds.add(kind.number)
            changes = [
                *changes,
                f"a new kind of frame, {kind.number}, takes {format_quantity(expected_s, 's')}",
            ]
        # A light frame varies more, in proportion, and says nothing of the margin that a heavy one needs.
        made_its_kind = bool(kind.origin) and kind.frames == 1 and kind.planned_for
        typical_s = None if made_its_kind or expected_s < heavy_s / 2 else learned.done.typical_s
        review = self.adaptation.observe(typical_s, expected_s, heavy_s, changes, profile.unsettled)
        if review and (changes or not (self._solving or self._chosen)):
            yield from self._review(review)
        if self.adaptation.mix_changed(lambda: profile.predict_mean_s(plan) / (heavy_s or 1)):
            yield from self._review(Review("the share of heavy frames has changed", search=True))
        if (unsteady := self._view.unsteady(plan.nodes)) != self._planned_unsteady & plan.nodes:
            news = "has become unsteady" if unsteady else "is steady again"
            yield from self._review(Review(f"the route {news}", search=True))
        resends = max(profile.resend_rates.values(), default=0)
        if abs(resends - self._planned_resends) > RESENDS_THAT_MATTER:
            self._planned_resends = resends
            yield from self._review(Review(f"{resends:.0%} of frames are sent again", search=True))

    def _on_server_joined(self, joined: e.ServerJoined, now_s: float) -> Outputs:
        """A strategy that plans hears of it from the profiler instead."""
        if not self._view.options.planned and self.plan and self.plan.fallback:
            yield from self._review(Review(f"{joined.server} is in reach", search=True))

    def _on_server_lost(self, lost: e.ServerLost, now_s: float) -> Outputs:
        yield do.LiftShaping(lost.server)  # It is probed when it returns, and must not meet our old shaping.
        yield from self._lose(lost.server, lost.cause)

    def _lose(self, what: str | Hop, cause: str) -> Outputs:
        for under_way in (self._solving, self._applying):
            if under_way:
                under_way.outdated = True
        had_chosen, self._chosen = self._chosen, None
        if self.plan and self.plan.uses(what):
            self._holds = False
        if self._started and (had_chosen or not self._holds):
            yield from self._review(Review(cause, search=True))

    def _review(self, review: Review) -> Outputs:
        self._wanted = self._wanted.joined(review) if self._wanted else review
        yield from self._start_solving()

    def _start_solving(self) -> Outputs:
        if self._started and self._wanted and not self._solving:
            review, self._wanted = self._wanted, None
            self._planned_kinds = {kind.number for kind in self._view.profile.kinds.planned()}
            self._planned_unsteady = self._view.unsteady(self._view.offers())
            current = self.plan.choice.placement if self.plan else None
            self._solving = _Solving(review, self.chooser.choose(review, self.adaptation.margin, current))
            yield from self._go_on_solving(None)

    def _go_on_solving(self, answer: e.SolverAnswered | e.CpuReserved | None) -> Outputs:
        solving = self._solving
        assert solving
        try:
            # An outdated dialogue would go on to ask about nodes that the profile has forgotten.
            if not solving.outdated:
                yield solving.dialogue.send(answer) if answer else next(solving.dialogue)
                return
        except StopIteration as end:
            solving.choice = end.value
        if solving.choice and self._holds and self._view.options.stream.service == "wps":
            # WPS needs a worker for each branch. They start while the old plan still runs.
            yield do.PrepareWorkers(workers_for(self._view, solving.choice))
        else:
            yield from self._end_solving()

    def _end_solving(self) -> Outputs:
        solving, self._solving = self._solving, None
        assert solving
        if solving.outdated:
            yield from self._review(solving.review)
            return
        self._chosen = solving.choice or self._chosen
        yield from self._start_applying()
        yield from self._start_solving()

    def _on_plan_wanted(self, event: e.PlanWanted, now_s: float) -> Outputs:
        if self._waited_for_since_s is None:
            self._waited_for_since_s = now_s
        yield from self._start_applying()

    def _start_applying(self) -> Outputs:
        if self._chosen and self._waited_for_since_s is not None and not self._applying:
            choice, plan, held, self._chosen, self._holds = self._chosen, self.plan, self._holds, None, False
            try:
                # The plan in force is applied again even so, since profiling sets speeds and limits change.
                if plan and held and as_good(plan.choice, choice):
                    draft = Draft(self._view, plan.choice, plan.number, plan.epochs)
                else:
                    draft = Draft(
                        self._view, choice, number := self.next_number(), self._epochs(choice, number)
                    )
            except Lost as error:
                yield do.Later(APPLY_AGAIN_S, e.ReviewWanted(str(error)))
                return
            self._applying = _Applying(draft)
            yield do.ShapeLinks(draft.servers, draft.to_hold_bps)

    def _epochs(self, choice: Choice, number: int) -> dict[str, int]:
        """A state that stays on its node keeps its epoch."""
        old, groups = self.plan, self._view.graph.state_groups()
        return {
            group: old.epochs[group]
            if old and old.choice.placement[task] == choice.placement[task]
            else number
            for group, (task, *_) in groups.items()
        }

    def _on_shaped(self, shaped: e.LinksShaped, now_s: float) -> Outputs:
        assert self._applying
        # An unused server hears of a plan only if it has a speed of ours to undo.
        parts = self._applying.draft.parts(shaped.held)
        yield do.ApplyParts(
            {node: part for node, part in parts.items() if part.steps or node in self._disturbed}
        )
        self._disturbed = {node for node, part in parts.items() if part.steps}

    def _on_apply_failed(self, failed: e.ApplyFailed, now_s: float) -> Outputs:
        self._applying = None
        if failed.refused_by == self._view.mobile:  # No other plan would fare better.
            self._waited_for_since_s = None
            yield e.NoPlan(failed.why)
            return
        if failed.refused_by:
            yield e.ServerFailed(failed.refused_by, f"it refused the plan: {failed.why}")
        yield do.Later(APPLY_AGAIN_S, e.ReviewWanted(failed.why))

    def _on_applied(self, applied: e.PartsApplied, now_s: float) -> Outputs:
        applying, self._applying, profile = self._applying, None, self._view.profile
        assert applying
        plan = applying.draft.applied(applied.speeds)
        moved = self.plan is None or self.plan.choice.placement != plan.choice.placement
        kind = "plan" if self.plan is None else "replan" if moved else "retune"
        changed = self.plan is None or self.plan.number != plan.number
        self.plan, self._holds = plan, not applying.outdated
        self.chooser.in_use = plan.nodes
        self.link_power |= plan.link_power
        self.adaptation.planned(plan.predicted_s, moved, profile.predict_mean_s(plan))
        if changed:
            self.changes[kind] += 1
            profile.settle()
            yield from plan_notes(self._view, kind, plan, self._extrapolated)
        if self._holds:
            self._waited_for_since_s = None
            yield e.PlanReady(plan)
        for node, speed in plan.speeds.items():
            if speed.planned and speed.applied and speed.applied < SPEED_THAT_MATTERS * speed.planned:
                profile.note_ceiling(node, speed.applied)
                yield from self._review(
                    Review(f"{node} gives only {format_quantity(speed.applied, 'Hz')}", True)
                )
        yield from self._start_applying()
