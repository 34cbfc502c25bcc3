"""Turn a choice into each node's part of a plan, and what took effect into the plan in force."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ecomobifog.agent.execution.steps import TURN, cut_into_steps, pass_the_turn
from ecomobifog.agent.mobile.plan import AppliedPlan, Choice
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.errors import Lost
from ecomobifog.agent.protocol.requests import Apply, Prepare, Quota, SpeedSet
from ecomobifog.results.trace import Setting
from ecomobifog.testbed.model import Hop

# A link that is to run this close to its capacity is left alone, so that frames go on measuring it.
FULL_RATE = 0.95
# A step that takes this long, and this many times its node's planned time, is taken to hang.
HANG_S, HANG_FACTOR = 1.0, 4.0


def workers_for(view: View, choice: Choice) -> dict[str, Prepare]:
    steps = cut_into_steps(view.graph, choice.placement, view.mobile, view.options.pipelined)
    service = view.options.stream.service
    return {
        node: Prepare(steps=[step.tasks for step in steps if step.node == node], service=service)
        for node in view.offers()
        if node in choice.placement.values()
    }


class Draft:
    """A plan while it is applied: first the links' rates, then the nodes' parts."""

    def __init__(self, view: View, choice: Choice, number: int, epochs: Mapping[str, int]) -> None:
        """Raises Lost if the choice counts on a server or a backhaul that is gone."""
        self._view, self._choice, self._number, self._epochs = view, choice, number, epochs
        mobile, linked, self._offers = view.mobile, view.membership.linked, view.offers()
        if missing := set(choice.placement.values()) - self._offers.keys():
            raise Lost(f"{min(missing)} was lost")
        steps = cut_into_steps(view.graph, choice.placement, mobile, view.options.pipelined)
        hops = [
            (step.node, peer) for step in steps for peer, names in step.sends if not names[0].startswith(TURN)
        ]
        if not all(mobile in hop or linked(*hop) for hop in hops):
            raise Lost("two servers that the plan joins have no link")
        self._steps = steps if view.options.pipelined else pass_the_turn(steps, mobile, linked)
        self.servers = [node for node in self._offers if node != mobile]
        self._kinds = frozenset(kind.number for kind in view.profile.kinds)
        self.to_hold_bps: dict[Hop, float] = {}
        self._rates = {hop: self._unshaped(hop) for hop in hops}

    def parts(self, held: Mapping[Hop, Setting]) -> dict[str, Apply]:
        self._rates |= {hop: rate for hop, rate in held.items() if rate.actuator != "none"}
        return {node: self._part(node) for node in self._offers}

    def applied(self, speeds: Mapping[str, SpeedSet]) -> AppliedPlan:
        view, choice = self._view, self._choice
        used = dict.fromkeys(step.node for step in self._steps)
        plan = AppliedPlan(
            number=self._number,
            epochs=self._epochs,
            limits_allow_for=self._kinds,
            choice=choice,
            steps=self._steps,
            speeds={
                node: Setting(choice.speeds_hz.get(node), speed.applied_hz, speed.actuator, speed.note)
                for node in used
                for speed in [speeds[node]]
            },
            rates=self._rates,
            offers={node: self._offers[node] for node in used},
            link_power={hop: view.link_power(hop, self._offers) for hop in self._rates},
            delays_s={hop: link.delay_s for hop, link in view.profile.links.items()},
            quotas=self._unspent_quotas({node: speeds[node] for node in used}),
        )
        return replace(plan, predicted_s=view.profile.predict_s(plan))

    def foreseen(self) -> AppliedPlan:
        """The plan, should every speed and rate take effect as asked."""
        self.parts({hop: Setting(bps, bps, "pacing", "") for hop, bps in self.to_hold_bps.items()})
        asked_hz = self._choice.speeds_hz
        return self.applied(
            {node: SpeedSet(applied_hz=asked_hz.get(node), actuator="none", note="") for node in self._offers}
        )

    def _unspent_quotas(self, speeds: Mapping[str, SpeedSet]) -> dict[str, Quota]:
        """Only a node that rests between its steps finds its quota unspent."""
        if self._view.options.pipelined or (len(speeds) == 1 and not self._view.profile.period_s):
            return {}
        return {
            node: speed.quota for node, speed in speeds.items() if speed.quota and 0 < speed.quota.share < 1
        }

    def _unshaped(self, hop: Hop) -> Setting:
        """The hop's rate if the mobile does not shape it. Also notes what it is to be held to."""
        view, planned_bps = self._view, self._choice.rates_bps.get(hop)
        capacity_bps = link.capacity_bps if (link := view.profile.links.get(hop)) else None
        # A backhaul's rate is not the plan's to choose; only the testbed file's cap is held there.
        wanted_bps = planned_bps if view.mobile in hop else planned_bps and view.cap_bps(hop)
        if planned_bps is None and view.setup.offer.emulated:
            wanted_bps = view.cap_bps(hop)  # An emulated device has these links by default.
        elif link and link.swings and (wanted_bps or 0) >= FULL_RATE * view.highest_bps(hop):
            wanted_bps = view.cap_bps(
                hop
            )  # The plan allows for its bad spells, and gains from the good ones.
        if wanted_bps and wanted_bps < FULL_RATE * (capacity_bps or math.inf):
            if view.mobile not in hop:
                return Setting(planned_bps, wanted_bps, "pacing", "")
            self.to_hold_bps[hop] = wanted_bps
        return Setting(planned_bps, capacity_bps, "none", "the link's own rate")

    def _part(self, node: str) -> Apply:
        view, stream = self._view, self._view.options.stream
        own = [step for step in self._steps if step.node == node]
        return Apply(
            plan=self._number,
            steps=own,
            service=stream.service,
            sequential=not view.options.pipelined,
            speed_hz=self._choice.speeds_hz.get(node),
            limit_s=self._limit_s(node, [task for step in own for task in step.tasks]),
            patient_limit_s=view.options.patient_limit_s,
            route=self._steps if own else [],
            epochs=dict(self._epochs),
            claim=self._choice.claims.get(node),
            rates={
                receiver: (rate.applied, rate.actuator == "pacing")
                for (sender, receiver), rate in self._rates.items()
                if sender == node and rate.applied
            },
        )

    def _limit_s(self, node: str, tasks: Sequence[str]) -> float:
        """Killing a worker would cut short work of unknown size, or lose a state, so those get longest."""
        view, work, speed_hz = self._view, self._view.profile.work, self._choice.speeds_hz.get(node)
        if (
            not speed_hz
            or node not in work.nodes
            or work.unseen(tasks)
            or any(view.graph.tasks[t].states for t in tasks)
        ):
            return view.options.patient_limit_s
        heavy_s = sum(work.heavy_cost(node, task, list(work.kinds)).time_s(speed_hz) for task in tasks)
        return min(
            max(HANG_S + HANG_FACTOR * heavy_s, view.options.stream.deadline_s), view.options.patient_limit_s
        )
