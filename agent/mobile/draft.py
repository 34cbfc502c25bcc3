"""Turn a route into each node's part of a plan, and what took effect into the plan itself."""

import math
from collections.abc import Mapping, Sequence

from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.allowances import Claim
from ecomobifog.agent.protocol.requests import Apply, SpeedSet
from ecomobifog.policy.interface import Route
from ecomobifog.results.trace import Setting
from ecomobifog.tasks.steps import TURN, Step, cut_into_steps, pass_the_turn
from ecomobifog.testbed.model import Hop

# A step that waits this long, and this many times the heaviest frame's time, is taken to hang.
HANG_S, HANG_FACTOR = 1.0, 4.0


def hang_limit_s(view: View, route: Route) -> float:
    """Killing a worker would cut short work of unknown size, so that gets longest."""
    longest_s, options = route.forecast.longest_s, view.options
    guess_s = math.inf if longest_s is None else HANG_S + HANG_FACTOR * longest_s
    return min(max(guess_s, options.stream.deadline_s), options.patient_limit_s)


def empty_part(view: View, held: list[int] | None = None) -> Apply:
    """For a node that keeps only these routes. With none, it gets its own speed back."""
    limit_s, service = view.options.patient_limit_s, view.options.stream.service
    return Apply(
        plan=0,
        steps=[],
        service=service,
        sequential=True,
        speed_hz=None,
        limit_s=limit_s,
        patient_limit_s=limit_s,
        rates={},
        held=held,
    )


class Draft:
    """A plan while it is installed: first the links' rates, then the nodes' parts."""

    def __init__(
        self, view: View, route: Route, placement: Mapping[str, str], number: int, epochs: Mapping[str, int]
    ) -> None:
        self.route, self.placement, self.number, self.epochs = route, placement, number, epochs
        self._view, mobile, offers = view, view.mobile, view.offers()
        steps = cut_into_steps(view.graph, placement, mobile, view.options.stream.scheduling)
        hops = [(s.node, peer) for s in steps for peer, names in s.sends if not names[0].startswith(TURN)]
        self.steps = (
            pass_the_turn(steps, mobile, view.membership.linked) if view.options.sequential else steps
        )
        self.offers = {step.node: offers[step.node] for step in self.steps}
        self.servers = [node for node in self.offers if node != mobile]
        self.setting = view.testbed.setting_of(route.knobs)
        busy = {node: offer.cores for node, offer in self.offers.items() if node in placement.values()}
        self.cores = {node: int(route.cores.get(node, cores)) for node, cores in busy.items()}
        self.workers = {
            node: int(route.workers.get(node, cores)) if view.options.dataflow else 1
            for node, cores in busy.items()
        }
        # A node with no tasks is left to its governor.
        self.speeds_hz = {
            node: float(hz) for node, hz in route.speeds_hz.items() if node in placement.values()
        }
        self._boosts_s = {
            node: float(after_s)
            for node, after_s in route.boost_after_s.items()
            if node in self.speeds_hz and view.testbed.nodes[node].boosts and self.workers[node] == 1
        }
        self.to_hold_bps = {
            hop: float(min(rates_bps))
            for server in self.servers
            for hop in ((mobile, server), (server, mobile))
            if (rates_bps := [bps for bps in (route.rates_bps.get(hop), view.cap_bps(hop)) if bps])
        }
        self._rates = {hop: self._unshaped(hop) for hop in hops}
        self.claims: Mapping[str, Claim] = {}

    def tasks_on(self, node: str) -> list[list[str]]:
        return [step.tasks for step in self.steps if step.node == node]

    def needs_of(self, node: str) -> object:
        """Equal for routes that need the same workers and resources there."""
        return self.tasks_on(node), self.setting, self.cores.get(node), self.workers.get(node)

    def parts(
        self, beside: Mapping[str, list["Draft"]], claims: Mapping[str, Claim], held: Mapping[Hop, Setting]
    ) -> dict[str, Apply]:
        """`beside` and `claims` are what all the routes that are held need of each node."""
        self._rates |= {
            hop: rate for hop, rate in held.items() if rate.actuator != "none" and hop in self._rates
        }
        return {node: self._part(node, beside[node], claims.get(node)) for node in self.offers}

    def applied(self, speeds: Mapping[str, SpeedSet]) -> AppliedPlan:
        view = self._view
        return AppliedPlan(
            number=self.number,
            route=self.route,
            placement=self.placement,
            steps=self.steps,
            speeds={
                node: Setting(self.speeds_hz.get(node), speed.applied_hz, speed.actuator, speed.note)
                for node in self.offers
                for speed in [speeds[node]]
            },
            boost_after_s=self._boosts_s,
            rates=self._rates,
            offers=self.offers,
            link_power={hop: view.link_power(hop, self.offers) for hop in self._rates},
            delays_s={hop: link.delay_s for hop, link in view.profile.links.items()},
            epochs=self.epochs,
            claims=self.claims,
            limit_s=hang_limit_s(view, self.route),
            setting=self.setting,
            knobs=view.graph.values_of(self.setting),
            cores=self.cores,
            workers=self.workers,
        )

    def _unshaped(self, hop: Hop) -> Setting:
        """The hop's rate if the mobile does not shape it. On a backhaul, the sender holds the cap."""
        view = self._view
        if view.mobile not in hop and (cap_bps := view.cap_bps(hop)):
            return Setting(cap_bps, cap_bps, "pacing", "")
        link = view.profile.links.get(hop)
        return Setting(
            self.to_hold_bps.get(hop) or (link.rate_bps if link else None),
            view.profile.best_bps[hop] if link else None,
            "none",
            "the link's own rate",
        )

    def _part(self, node: str, beside: list["Draft"], claim: Claim | None) -> Apply:
        view, speed_hz = self._view, self.speeds_hz.get(node)
        own: Sequence[Step] = [step for step in self.steps if step.node == node]
        # A task gets its whole time limit at the top speed, however much we have slowed its node.
        slowed = self.offers[node].steps_hz[-1] / speed_hz if speed_hz and node not in self._boosts_s else 1
        patient_limit_s = view.options.patient_limit_s * max(slowed, 1) + self._boosts_s.get(node, 0)
        stateful = any(view.graph.tasks[task].states for step in own for task in step.tasks)
        return Apply(
            plan=self.number,
            steps=list(own),
            service=view.options.stream.service,
            sequential=view.options.sequential,
            speed_hz=speed_hz,
            limit_s=patient_limit_s
            if stateful
            else hang_limit_s(view, self.route),  # A kill would lose the state.
            patient_limit_s=patient_limit_s,
            route=self.steps,
            epochs=dict(self.epochs),
            claim=claim,
            rates={
                receiver: (rate.applied, rate.actuator == "pacing")
                for (sender, receiver), rate in self._rates.items()
                if sender == node and rate.applied
            },
            beside=[tasks for draft in beside for tasks in draft.tasks_on(node)],
            held=[draft.number for draft in beside],
            returns_records=view.options.pipelined and all(map(view.runs_dataflow, self.servers)),
            boost_after_s=self._boosts_s.get(node),
            cores=self.cores.get(node) if node in self.route.cores else None,
            workers=self.workers.get(node, 1),
            dataflow=view.options.dataflow,
            setting=self.setting,
        )
