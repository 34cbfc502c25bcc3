"""What the mobile knows now: for its state machines, and as its policy is shown it."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

from ecomobifog.agent.mobile.membership import Membership
from ecomobifog.agent.mobile.options import RunSetup
from ecomobifog.agent.protocol.allowances import Allowance
from ecomobifog.agent.protocol.features import DATAFLOW, ROUTES
from ecomobifog.policy.view import LinkView, NodeView, TestbedView
from ecomobifog.tasks.knobs import allowed_values
from ecomobifog.tasks.steps import allows
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import BackhaulPower, RadioPower


class View:
    def __init__(self, setup: RunSetup, membership: Membership) -> None:
        self.setup, self.membership = setup, membership
        self.mobile, self.graph, self.options = setup.node.name, setup.graph, setup.options
        self.testbed = TestbedView(self.mobile, setup.graph, setup.options.stream, setup.options.seed)
        self.profile = self.testbed.profile
        self.testbed.knobs = allowed_values(self.graph, self.options.stream.knobs, self.testbed.quality)
        self.best_setting = self.testbed.best_setting
        self.allowances: dict[str, Allowance] = {}  # kept by allowances.py
        self.refresh()

    def offers(self) -> dict[str, Offer]:
        """Of the mobile, and of each server that has a clone open."""
        return {self.mobile: self.setup.offer} | self.membership.offers()

    def holds_routes(self, node: str) -> bool:
        """Whether each frame brings its own speed there. An older server has one speed for all."""
        return (member := self.membership.get(node)) is None or ROUTES in member.features

    def runs_dataflow(self, node: str) -> bool:
        """Such a node also returns the records that a skip leaves with it, and is told of routes that end."""
        return (member := self.membership.get(node)) is None or DATAFLOW in member.features

    def sleeps(self, server: str) -> bool:
        """Whether the radio to this server goes to sleep when we leave it alone."""
        member = self.membership.get(server)
        return bool(member and member.quiet and self.setup.radio_power(server, member.tier).tail_s)

    def cap_bps(self, hop: Hop) -> float | None:
        """What a route is held to. By hand nothing is, except that an emulated device has these links."""
        setup = self.setup
        if setup.node.shaping == "off" or not (setup.policy.profiles or setup.offer.emulated):
            return None
        link = setup.testbed.link(*hop)
        return link.max_down_bps if hop[1] == self.mobile else link.max_up_bps

    def link_power(self, hop: Hop, offers: Mapping[str, Offer]) -> RadioPower | BackhaulPower:
        if self.mobile not in hop:
            return self.setup.backhaul_power(*hop)
        server, links = hop[hop[0] == self.mobile], self.profile.links
        ways = [way for way in (hop, hop[::-1]) if way in links]
        highest_bps = max((min(links[w].rate_bps, self.cap_bps(w) or math.inf) for w in ways), default=0)
        return self.setup.radio_power(server, offers[server].tier).reaching(highest_bps)

    def refresh(self) -> None:
        """A node is in reach once it has a clone and, for a policy that profiles, has been measured."""
        mobile, offers, profile = self.mobile, self.offers(), self.profile
        blind = not self.setup.policy.profiles

        def works(hop: Hop) -> bool:
            joined = mobile in hop or self.membership.linked(*hop)
            return joined and (blind or {hop, hop[::-1]} <= profile.links.keys())

        def is_known(node: str) -> bool:
            return blind or (node in profile.nodes and profile.nodes[node].tasks is not None)

        nodes = [node for node in offers if node == mobile or (is_known(node) and works((mobile, node)))]
        self.testbed.nodes = {node: self._node(node, offers[node]) for node in nodes}
        self.testbed.links = {
            hop: self._link(hop, offers) for hop in itertools.permutations(nodes, 2) if works(hop)
        }
        self.testbed.state_homes = {task: at for task, at in self.testbed.state_homes.items() if at in nodes}

    def _node(self, name: str, offer: Offer) -> NodeView:
        def within(share: float) -> tuple[float, ...]:
            """Below its lowest step, a clone gets less time at that step."""
            most_hz = min(share * offer.steps_hz[-1], self.profile.ceiling_hz(name))
            return tuple(hz for hz in offer.steps_hz if hz <= most_hz * (1 + 1e-9)) or (most_hz,)

        allowance, model = (
            self.allowances.get(name, Allowance(1.0, 1.0, crowded=False)),
            self.profile.nodes.get(name),
        )
        allowed = frozenset(t for t, task in self.graph.tasks.items() if allows(task.on, name, offer.tier))
        return NodeView(
            **vars(replace(offer, steps_hz=within(allowance.share))),
            tasks=allowed if model is None or model.tasks is None else model.tasks,
            boosts=self.holds_routes(name)
            and not allowance.crowded
            and allowance.share == 1
            and self.options.stream.service == "seq",
            urgent_steps_hz=within(allowance.urgent_share),
            crowded=allowance.crowded,
        )

    def _link(self, hop: Hop, offers: Mapping[str, Offer]) -> LinkView:
        power, cap_bps = self.link_power(hop, offers), self.cap_bps(hop)
        if self.mobile not in hop:
            return LinkView(power, cap_bps)
        radio = self.setup.testbed.link(*hop).interface or f"to {hop[hop[0] == self.mobile]}"
        return LinkView(power, cap_bps, radio, shapeable=self.setup.node.shaping != "off")
