"""Hold several routes on the nodes at once, so that each frame can take any of them without waiting."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from ecomobifog.agent.execution.router import MAX_PLANS
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.allowances import Allowances
from ecomobifog.agent.mobile.draft import Draft, empty_part
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.view import View
from ecomobifog.common.typed import as_fields
from ecomobifog.common.units import format_quantity
from ecomobifog.policy.interface import Route
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import BackhaulPower, RadioPower

# A node forgets all but its newest plans, some of which may be for frames in flight.
MOST_ROUTES = MAX_PLANS * 3 // 4
# A link that we still count on may be failing each attempt at once.
INSTALL_AGAIN_S = 0.05
# Within this of a server's last use, a message adds little to its radio's time awake.
LATELY_S = 1.0


@dataclass(eq=False)
class _Held:
    route: Route  # the newest that is like it
    draft: Draft
    standby: bool  # it is only a second route, so the mobile loads nothing for it
    plan: AppliedPlan | None = None  # while a frame can take it
    installing: bool = True
    logged: bool = False


class Installer:
    def __init__(self, view: View, allowances: Allowances) -> None:
        self.plan: AppliedPlan | None = None  # that the last frame took first
        self.route: Route | None = None  # likewise
        self.turned_knobs = False  # whether any frame has run at another setting than the best
        self.changes: Counter[str] = Counter()
        self.link_power: dict[Hop, RadioPower | BackhaulPower] = {}  # of every link that a plan used
        self._view, self._allowances = view, allowances
        self._held: dict[object, _Held] = {}  # by the route's key, oldest first
        self._numbers = itertools.count(1)
        self._epochs: dict[str, tuple[str, int]] = {}  # each group of states' node and epoch
        self._used_s: dict[str, float] = {}  # by server
        self._told: dict[str, list[Draft]] = {}  # the routes that each node was last told to hold
        self._extrapolated: set[Hop] = set()
        self._named: AppliedPlan | None = None  # last, in the log
        self._named_is_gone = False
        view.testbed.is_ready = lambda route: self.ready(route) is not None

    def handlers(self) -> Handlers:
        return {
            e.RouteInstalled: self._on_installed,
            e.InstallFailed: self._on_failed,
            e.ServerLost: self._on_server_lost,
            e.BackhaulLost: lambda lost, now_s: self._drop(
                h for h in self._all() if set(lost.hop) <= set(h.draft.servers)
            ),
            e.ConnectionMoved: self._on_moved,
            e.NodeProfiled: lambda event, now_s: self._on_disturbed(event.node, now_s),
            e.FirstProfileDone: lambda event, now_s: self._used_s.update(
                dict.fromkeys(self._view.offers(), now_s)
            ),
            e.Stopped: lambda event, now_s: self._drop(self._all()),
        }

    @property
    def busy(self) -> bool:
        return any(held.installing and not held.standby for held in self._held.values())

    def placement_of(self, route: Route) -> dict[str, str]:
        return {task: route.placement.get(task, self._view.mobile) for task in self._view.graph.tasks}

    def knows(self, route: Route) -> bool:
        return route.key in self._held

    def ready(self, route: Route) -> AppliedPlan | None:
        return held.plan if (held := self._held.get(route.key)) else None

    def is_awake(self, server: str, now_s: float) -> bool:
        lately = now_s < self._used_s.get(server, -math.inf) + LATELY_S
        return lately or not self._view.sleeps(server)

    def keep(self, routes: Sequence[Route], now_s: float) -> Outputs:
        wanted = {its.key for route in routes for its in (route, route.second) if its}
        before = {server for held in self._all() if not held.standby for server in held.draft.servers}
        yield from self._drop(held for key, held in list(self._held.items()) if key not in wanted)
        for route in routes:
            if held := self._held.get(route.key):
                held.route = route
            if not held or (held.standby and not held.installing):
                yield from self.install(route)
            yield from self._stand_by(route, now_s)
        yield from self._release(before)
        yield from self._unload()
        yield from self._allowances.hold(held.draft.claims for held in self._all() if held.plan)

    def install(self, route: Route, standby: bool = False) -> Outputs:
        """Unless that is under way. RoutesChanged follows."""
        view, old = self._view, self._held.get(route.key)
        if old and old.installing:
            return
        number, placement = old.draft.number if old else next(self._numbers), self.placement_of(route)
        yield from self._drop(held for held in self._all() if held.draft.number <= number - MOST_ROUTES)
        epochs = {  # A state that stays on its node keeps its epoch.
            group: known[1] if (known := self._epochs.get(group)) and known[0] == placement[task] else number
            for group, (task, *_) in view.graph.state_groups().items()
        }
        if not self._epochs:
            self._epochs = {g: (placement[t], epochs[g]) for g, (t, *_) in view.graph.state_groups().items()}
        draft = Draft(view, route, placement, number, epochs)
        draft.claims = self._allowances.claims_of(draft)
        self._held[route.key] = _Held(route, draft, standby, logged=bool(old and old.logged))
        beside, claims = {}, {}
        for node in draft.offers:
            others = [held for held in self._on(node) if held.draft is not draft]
            beside[node] = [held.draft for held in others if not held.standby]
            self._told[node] = [*beside[node], *[draft] * (not standby)]
            # The route that this one replaces will soon be gone, and its claim with it.
            claimed = (
                [draft.claims[node]] if node in draft.claims else [h.draft.claims.get(node) for h in others]
            )
            if claim := next(filter(None, reversed(claimed)), None):
                claims[node] = claim
            for held in others:
                if node != view.mobile and self._conflict(node, draft, held.draft):
                    held.plan = None
        to_reserve = self._allowances.to_reserve(draft.claims)
        yield do.InstallRoute(
            number,
            to_reserve,
            draft.servers,
            draft.to_hold_bps,
            partial(draft.parts, beside, claims),
            standby,
        )

    def take(self, route: Route, plan: AppliedPlan, now_s: float, second: bool) -> Outputs:
        """A frame has started on it."""
        held = self._held[route.key]
        if not second:
            held.route = self.route = route
        # If the last plan in the log is gone, a return to an older one is news too.
        if not held.logged or (self._named_is_gone and not second):
            held.logged = True
            moved = self._named and self._named.placement != plan.placement
            kind = "backup" if second else "plan" if self._named is None else "replan" if moved else "retune"
            if not second:
                self._named, self._named_is_gone = plan, False
            self.changes[kind] += 1
            self.turned_knobs |= plan.setting != self._view.best_setting
            self.link_power |= plan.link_power
            yield from self._notes(kind, plan)
            yield from self._stand_by(route, now_s)
        if not second and plan is not self.plan:
            self.plan = plan
            yield from self._settle_states(plan)

    def note_traffic(self, servers: Iterable[str], now_s: float) -> None:
        for server in servers:
            self._used_s[server] = now_s

    def _all(self) -> list[_Held]:
        return list(self._held.values())

    def _on(self, node: str) -> list[_Held]:
        return [held for held in self._held.values() if node in held.draft.offers]

    def _release(self, servers: Iterable[str]) -> Outputs:
        for server in sorted(servers):
            if all(held.standby for held in self._on(server)):
                yield do.Release(server, empty_part(self._view), lift=not self._on(server))

    def _unload(self) -> Outputs:
        """Tell each node if a route that is gone leaves it with spare workers or a knob's resources."""
        view = self._view
        for node, told in self._told.items() if view.graph.knobs or view.options.dataflow else ():
            left = [held.draft for held in self._on(node) if not held.standby]
            needs = [draft.needs_of(node) for draft in left]
            gone = (
                draft for draft in told if any(draft.tasks_on(node)) and draft.needs_of(node) not in needs
            )
            # A route that is on its way may need the same workers.
            if left and not self.busy and view.runs_dataflow(node) and any(gone):
                self._told[node] = left
                yield do.Release(node, empty_part(view, [draft.number for draft in left]), lift=False)

    def _conflict(self, server: str, new: Draft, old: Draft) -> bool:
        """A link has one rate at a time, and an older server one speed."""
        hops = (self._view.mobile, server), (server, self._view.mobile)
        return any(new.to_hold_bps.get(hop) != old.to_hold_bps.get(hop) for hop in hops) or (
            not self._view.holds_routes(server) and new.speeds_hz.get(server) != old.speeds_hz.get(server)
        )

    def _stand_by(self, route: Route, now_s: float) -> Outputs:
        """A second route's server is told while its radio is awake anyway, or else when it is needed."""
        if (second := route.second) and self._view.options.hedge and not self.knows(second):
            servers = set(second.placement.values()) - {self._view.mobile}
            if all(self.is_awake(server, now_s) for server in servers):
                yield from self.install(second, standby=True)

    def _settle_states(self, plan: AppliedPlan) -> Outputs:
        if groups := self._view.graph.state_groups():
            self._epochs = {g: (plan.placement[tasks[0]], plan.epochs[g]) for g, tasks in groups.items()}
            self._view.testbed.state_homes = {
                t: plan.placement[t] for tasks in groups.values() for t in tasks
            }
            yield from self._drop(held for held in self._all() if held.draft.epochs != plan.epochs)

    def _drop(self, unwanted: Iterable[_Held]) -> Outputs:
        """Each one's last review is stored, since it knows more than the first did."""
        for held in list(unwanted):
            del self._held[held.route.key]
            forecast = held.route.forecast
            self._named_is_gone |= bool(self._named and self._named.number == held.draft.number)
            if held.logged and forecast.problem and forecast is not held.draft.route.forecast:
                yield do.StoreProblem(held.draft.number, forecast.problem, forecast.decision)

    def _installing(self, number: int) -> _Held | None:
        return next((held for held in self._all() if held.draft.number == number and held.installing), None)

    def _on_installed(self, installed: e.RouteInstalled, now_s: float) -> Outputs:
        if held := self._installing(installed.number):
            held.plan, held.installing = held.draft.applied(installed.speeds), False
            self.note_traffic(held.draft.servers, now_s)
            yield from self._allowances.hold(each.draft.claims for each in self._all() if each.plan)
            yield from self._unload()
        else:  # It was let go meanwhile, perhaps before its servers had it.
            yield from self._release(installed.speeds.keys() - {self._view.mobile})
        yield e.RoutesChanged(ask_again=held is None)

    def _on_failed(self, failed: e.InstallFailed, now_s: float) -> Outputs:
        if held := self._installing(failed.number):
            yield from self._drop([held])
        if failed.refused_by and held and held.draft.setting != self._view.best_setting:
            yield e.SettingFailed(held.draft.setting, failed.why, failed.refused_by)
        elif failed.refused_by == self._view.mobile:  # No other route would fare better.
            yield e.NoPlan(failed.why)
            return
        elif failed.refused_by:
            yield e.ServerFailed(failed.refused_by, f"it refused the plan: {failed.why}")
        yield do.Later(0 if failed.allowances else INSTALL_AGAIN_S, e.ReviewWanted(failed.why))

    def _on_server_lost(self, lost: e.ServerLost, now_s: float) -> Outputs:
        yield do.Release(lost.server, None, lift=True)  # It is probed when it returns, unshaped.
        yield from self._drop(self._on(lost.server))
        self._epochs = {group: its for group, its in self._epochs.items() if its[0] != lost.server}

    def _on_moved(self, moved: e.ConnectionMoved, now_s: float) -> None:
        """tc shaped the connection that is gone."""
        for held in self._on(moved.server):
            held.plan = None

    def _on_disturbed(self, node: str, now_s: float) -> Outputs:
        """An older server keeps the speed at which it was profiled."""
        self.note_traffic([node], now_s)
        if not self._view.holds_routes(node) and self.plan:
            self._on_moved(e.ConnectionMoved(node), now_s)
            if node not in self.plan.nodes:
                yield do.Release(node, empty_part(self._view), lift=False)

    def _notes(self, kind: str, plan: AppliedPlan) -> Outputs:
        for hop, rate in plan.rates.items():
            power, rate_bps = plan.link_power[hop], rate.applied or 0
            if (
                hop not in self._extrapolated
                and isinstance(power, RadioPower)
                and power.beyond_calibration(rate_bps)
            ):
                self._extrapolated.add(hop)
                text = (
                    f"{hop[0]} → {hop[1]} runs at {format_quantity(rate_bps, 'bit/s')}, but its power was "
                    f"calibrated up to {format_quantity(power.at_rate_bps, 'bit/s')}; "
                    "give the link a `max_rate`, or calibrate with a higher --max-rate"
                )
                yield do.Log("beyond-calibration", text, {"node": self._view.mobile}, warning=True)
        record, forecast = plan.record(), plan.route.forecast
        places = [
            f"{count} on {node}"
            + f" on {plan.cores[node]} of its cores" * (plan.cores[node] < plan.offers[node].cores)
            + f" in {plan.workers[node]} workers" * (plan.workers[node] > 1)
            for node, count in Counter(plan.placement.values()).items()
        ]
        where = ", ".join([*places, *map("=".join, record.knobs.items())])
        frames = (
            f" for {forecast.decision.used_for}"
            if forecast.decision and forecast.decision.used_for != "all frames"
            else ""
        )
        predicted = f", predicted {format_quantity(forecast.time_s, 's')}" if forecast.time_s else ""
        text = f"{kind} {plan.number}: {where or 'no tasks'}{frames}{predicted} ({record.cause})"
        facts = as_fields(record) | {"links": self._view.profile.link_records()}
        yield do.Log(
            kind, f"{text}; {record.note}" if record.note else text, facts, warning=bool(record.note)
        )
        if forecast.problem:
            yield do.StoreProblem(plan.number, forecast.problem, forecast.decision)
