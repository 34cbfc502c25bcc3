"""Keep a second route ready, which shares no server with the plan, for frames that are overdue.

It needs no solver: an overdue frame needs speed, so the route is the best of a few simple ones, at the
server's stock speed. That server is told while its radio is awake anyway, or else when a frame is overdue.
"""

import math
from collections.abc import Iterator, Mapping

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.plan import AppliedPlan, Choice
from ecomobifog.agent.mobile.planning.draft import Draft
from ecomobifog.agent.mobile.planning.planner import Planner
from ecomobifog.agent.mobile.planning.problem import usable_offers
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.requests import Apply, SpeedSet
from ecomobifog.results.trace import Setting
from ecomobifog.testbed.model import Hop

# After a silent loss, results are to resume within a second.
QUICK_S = 0.3
STOCK_SPEED = SpeedSet(applied_hz=None, actuator="none", note="")


class Backup:
    def __init__(self, view: View, planner: Planner) -> None:
        self.plan: AppliedPlan | None = None  # once its nodes have it
        self._view, self._planner = view, planner
        self._applying: Draft | None = None
        self._outdated = False
        self._awake: frozenset[str] | None = None  # at first every server, as all have just been probed

    def handlers(self) -> Handlers:
        return {
            e.PlanReady: self._on_plan,
            e.BackupWanted: lambda event, now_s: None if self.plan else self._prepare(may_wake=None),
            e.BackupApplied: self._on_applied,
            e.ServerLost: lambda lost, now_s: self._drop(lost.server),
        }

    def _on_plan(self, ready: e.PlanReady, now_s: float) -> Outputs:
        awake, self._awake = self._awake, ready.plan.nodes
        self._outdated = True
        for server in ready.plan.nodes - {self._view.mobile}:
            self._drop(server)
        yield from self._prepare(awake)

    def _drop(self, server: str) -> None:
        self._outdated = True
        if self.plan and self.plan.uses(server):
            self.plan = None

    def _prepare(self, may_wake: frozenset[str] | None) -> Outputs:
        """With `may_wake`, no other server's radio is woken for it."""
        view, main = self._view, self._planner.plan
        if self._applying or not (main and view.options.hedges):
            return
        routes = [(self._draft(main, choice, 0).foreseen(), choice) for choice in self._choices(main)]
        if not (routes := [route for route in routes if route[0].predicted_s is not None]):
            self.plan = None
            return
        route, choice = min(routes, key=lambda route: self._rank(route[0]))
        known = self.plan is not None and self.plan.placement == route.placement
        to_tell = {view.mobile} if known else route.nodes
        if not known:
            self.plan = None
        if may_wake is not None and any(view.sleeps(node) for node in to_tell - may_wake):
            return
        # The mobile's own part is always set again, as a new plan lifts the shaping of the links it leaves.
        draft = self._draft(main, choice, self.plan.number if self.plan else self._planner.next_number())
        self._applying, self._outdated = draft, False

        def parts(held: Mapping[Hop, Setting]) -> dict[str, Apply]:
            return {node: part for node, part in draft.parts(held).items() if node in to_tell}

        yield do.ApplyBackup(do.ShapeLinks(sorted(route.nodes - {view.mobile}), draft.to_hold_bps), parts)

    def _on_applied(self, applied: e.BackupApplied, now_s: float) -> Outputs:
        draft, self._applying, main = self._applying, None, self._planner.plan
        assert draft
        assert main
        if self._outdated:
            yield from self._prepare(self._awake)
        elif applied.taken:
            own = main.speeds[self._view.mobile]
            speeds = dict.fromkeys(draft.servers, STOCK_SPEED)
            speeds[self._view.mobile] = SpeedSet(applied_hz=own.applied, actuator=own.actuator, note=own.note)
            self.plan = draft.applied(speeds)
            yield e.BackupReady()

    def _choices(self, main: AppliedPlan) -> Iterator[Choice]:
        """To each other node: what the plan's servers do, or all that may run there. A state never moves."""
        view, mobile, tasks = self._view, self._view.mobile, self._view.graph.tasks
        offloaded = {task for task, node in main.placement.items() if node != mobile}
        offers = usable_offers(view)
        if not offloaded or any(tasks[task].states for task in offloaded):
            return
        for node in offers:
            able = {t for t in view.profile.nodes[node].tasks if not tasks[t].states}
            if (node == mobile or node not in main.nodes) and offloaded <= able:
                hops = [] if node == mobile else [(mobile, node), (node, mobile)]
                for moved in [offloaded] if node == mobile or able == offloaded else [offloaded, able]:
                    yield Choice(
                        placement={**main.placement, **dict.fromkeys(moved, node)},
                        cause=f"a frame was overdue under plan {main.number}",
                        speeds_hz={n: hz for n, hz in main.choice.speeds_hz.items() if n == mobile},
                        rates_bps={hop: view.highest_bps(hop) for hop in hops},
                    )

    def _draft(self, main: AppliedPlan, choice: Choice, number: int) -> Draft:
        return Draft(self._view, choice, number, main.epochs)

    def _rank(self, route: AppliedPlan) -> tuple[bool, float, float]:
        """Of the routes that can save a frame and keep up, the one with the cheapest radio."""
        view, time_s = self._view, route.predicted_s or 0
        if time_s > min(view.options.stream.deadline_s / 2, view.profile.period_s or math.inf, QUICK_S):
            return True, 0, time_s
        radios = [
            view.setup.radio_power(n, offer.tier) for n, offer in route.offers.items() if n != view.mobile
        ]
        return False, sum(radio.base_w * radio.tail_s for radio in radios), time_s
