"""What the mobile knows now, as the questions that its state machines ask."""

import math
from collections.abc import Iterable, Mapping

from ecomobifog.agent.execution.steps import allows
from ecomobifog.agent.mobile.membership import Membership
from ecomobifog.agent.mobile.options import RunSetup
from ecomobifog.agent.mobile.profiling.profile import Profile
from ecomobifog.agent.protocol.rooms import Room
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import BackhaulPower, RadioPower


class View:
    def __init__(self, setup: RunSetup, membership: Membership, profile: Profile) -> None:
        self.setup, self.membership, self.profile = setup, membership, profile
        self.mobile, self.graph, self.options = setup.node.name, setup.graph, setup.options
        self.rooms: dict[str, Room] = {}  # kept by planning/rooms.py

    def offers(self) -> dict[str, Offer]:
        """Of the mobile, and of each server that has a clone open."""
        return {self.mobile: self.setup.offer} | self.membership.offers()

    def homes(self) -> dict[str, str | None]:
        """Each task on the mobile if it may be, else on the first open server that may have it."""
        offers = self.offers()
        return {
            name: next((node for node, offer in offers.items() if allows(task.on, node, offer.tier)), None)
            for name, task in self.graph.tasks.items()
        }

    def sleeps(self, server: str) -> bool:
        """Whether the radio to this server goes to sleep when we leave it alone."""
        member = self.membership.get(server)
        return bool(member and member.quiet and self.setup.radio_power(server, member.tier).tail_s)

    def unsteady(self, nodes: Iterable[str]) -> set[str]:
        """Of these, the servers whose frames may well have to be hedged."""
        unsteady = self.profile.upsets.unsteady if self.options.hedges else ()
        return {node for node in nodes if node in unsteady and node != self.mobile} if unsteady else set()

    def cap_bps(self, hop: Hop) -> float | None:
        link = self.setup.testbed.link(*hop)
        return link.max_down_bps if hop[1] == self.mobile else link.max_up_bps

    def highest_bps(self, hop: Hop) -> float:
        """The most that a plan can have of a probed link."""
        cap_bps = None if self.setup.node.shaping == "off" else self.cap_bps(hop)
        return min(self.profile.links[hop].dependable_bps, cap_bps or math.inf)

    def link_power(self, hop: Hop, offers: Mapping[str, Offer]) -> RadioPower | BackhaulPower:
        if self.mobile not in hop:
            return self.setup.backhaul_power(*hop)
        server = hop[1] if hop[0] == self.mobile else hop[0]
        probed = [way for way in (hop, (hop[1], hop[0])) if way in self.profile.links]
        power = self.setup.radio_power(server, offers[server].tier)
        return power.reaching(max(map(self.highest_bps, probed), default=0))
