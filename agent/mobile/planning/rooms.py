"""The mobile's side of a shared server: plan within the room that it offers, and claim what a plan takes.

An unused server says nothing, so that its radio sleeps. What it last offered is forgotten after a while, and
it is asked again only if a plan with all of it would be clearly better. Each mobile waits a different number
of frames, so that they do not all move at once.
"""

import math
import random
from collections.abc import Mapping
from dataclasses import replace

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.plan import Choice
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.rooms import Claim, Room
from ecomobifog.testbed.offer import Offer

# Each wait is between its figure and twice that.
FRAMES_BEFORE_TAKING, FRAMES_BEFORE_ASKING, MOST_FRAMES_BEFORE_ASKING = 5, 100, 3200
GROWTH_THAT_MATTERS = 1.2
# Under a quota a cycle costs the same at any speed. Of equal plans, the slowest leaves most for the others.
TIE_BREAKING_EXPONENT = 1.001


def within(offer: Offer, room: Room | None, urgent: bool) -> Offer:
    """Only the speeds that fit the room. Below its lowest step, a clone gets less time at that step."""
    if room is None or (room.share == 1 and not room.crowded):
        return offer
    if offer.power.exponent == 1:
        offer = replace(offer, power=replace(offer.power, exponent=TIE_BREAKING_EXPONENT))
    most_hz = room.share_for(urgent) * offer.steps_hz[-1]
    return replace(offer, steps_hz=tuple(hz for hz in offer.steps_hz if hz <= most_hz) or (most_hz,))


class Rooms:
    def __init__(self, view: View) -> None:
        self._view, self._rooms = view, view.rooms
        self._random = random.Random(f"{view.mobile}/{view.options.seed}")
        self._claims: Mapping[str, Claim] = {}  # of the plan in force
        self._has_claimed = False
        self._frames = 0
        self._planned_with: dict[str, float] = {}  # each server's share at the last review
        self._take_at: dict[str, int] = {}  # by frame, as is the next
        self._forget_at: dict[str, int] = {}
        # It only grows, so that mobiles that crowd each other out of a server soon stop trying.
        self._patience: dict[str, int] = {}

    def handlers(self) -> Handlers:
        return {
            e.CloneOpened: lambda opened, now_s: self._hear({opened.server: opened.room}),
            e.PongReceived: lambda received, now_s: self._hear({received.server: received.pong.room}),
            e.PartsApplied: lambda applied, now_s: self._hear({n: s.room for n, s in applied.speeds.items()}),
            e.RoomsHeard: lambda heard, now_s: self._hear(heard.rooms),
            e.ServerLost: self._on_lost,
            e.PlanReady: self._on_plan,
            e.FrameDone: self._on_frame,
        }

    @property
    def yield_to_urgency(self) -> bool:
        return any(room.urgent_share > room.share for room in self._rooms.values())

    def claims_of(self, choice: Choice, urgent: bool) -> dict[str, Claim]:
        """For each server whose speed the choice sets. A claim that was won as urgent stays so."""
        profile, offers, claims = self._view.profile, self._view.membership.offers(), {}
        interval_s = max(profile.period_s or 0, choice.time_s or 0, 1e-9)
        for server in sorted(offers.keys() & choice.speeds_hz.keys() & set(choice.placement.values())):
            offer, speed_hz, held = offers[server], choice.speeds_hz[server], self._claims.get(server)
            tasks = [task for task, node in choice.placement.items() if node == server]
            cycles = sum(profile.work.mean_cost(server, task).cycles for task in tasks)
            claims[server] = Claim(
                share=min(speed_hz / offer.steps_hz[-1], 1.0),
                duty=min(cycles / offer.power.effective_hz(speed_hz) / interval_s, 1.0),
                urgent=urgent or bool(held and held.urgent),
                # Or each mobile that is cut would cut another, and the crowd would never settle.
                spare_only=self._has_claimed and not held,
            )
        return claims

    def to_reserve(self, choice: Choice) -> dict[str, Claim]:
        """What the choice needs beyond the plan in force, where another mobile might take it first."""
        self._planned_with = {server: room.share for server, room in self._rooms.items()}
        self._take_at.clear()
        return {
            server: claim
            for server, claim in choice.claims.items()
            if (room := self._rooms.get(server))
            and room.crowded
            and not ((held := self._claims.get(server)) and claim.share <= held.share)
        }

    def note(self, rooms: Mapping[str, Room]) -> None:
        for server, room in rooms.items():
            self._rooms[server] = room
            if room.share == 1:
                self._forget_at.pop(server, None)
            elif server not in self._forget_at:
                patience = self._patience.get(server, FRAMES_BEFORE_ASKING)
                self._patience[server] = min(2 * patience, MOST_FRAMES_BEFORE_ASKING)
                self._forget_at[server] = self._after(patience)

    def _hear(self, rooms: Mapping[str, Room | None]) -> Outputs:
        for server, room in rooms.items():
            if room is None or self._view.membership.get(server) is None:
                continue
            before, claim = self._rooms.get(server, room), self._claims.get(server)
            self.note({server: room})
            if claim and before.admits(claim):
                yield from self._comply(server, claim)
            planned_share = self._planned_with.get(server, math.inf)
            if room.share > planned_share and room.share >= min(GROWTH_THAT_MATTERS * planned_share, 1):
                self._take_at.setdefault(server, self._after(FRAMES_BEFORE_TAKING))

    def _comply(self, server: str, claim: Claim) -> Outputs:
        if (room := self._rooms.get(server)) and not room.admits(claim):
            yield e.ReviewWanted(
                f"{server} is shared, and now offers {room.share_for(claim.urgent):.0%} of its top speed"
            )

    def _on_lost(self, lost: e.ServerLost, now_s: float) -> None:
        for known in (self._rooms, self._planned_with, self._take_at, self._forget_at, self._patience):
            known.pop(lost.server, None)
        self._claims = {server: claim for server, claim in self._claims.items() if server != lost.server}

    def _on_plan(self, ready: e.PlanReady, now_s: float) -> Outputs:
        self._claims = ready.plan.choice.claims
        self._has_claimed |= bool(self._claims)
        for server, claim in self._claims.items():
            yield from self._comply(server, claim)

    def _on_frame(self, done: e.FrameDone, now_s: float) -> Outputs | None:
        self._frames += 1
        return self._look_again() if self._take_at or self._forget_at else None

    def _look_again(self) -> Outputs:
        for server in self._due(self._take_at):
            yield e.ReviewWanted(f"{server} has more CPU to offer")
        for server in self._due(self._forget_at):
            if server in self._claims:  # It tells us itself, for as long as we use it.
                self._forget_at[server] = self._after(FRAMES_BEFORE_ASKING)
            elif self._view.options.planned:
                self._rooms[server] = Room(1.0, 1.0, crowded=True)
                yield e.ReviewWanted(f"{server} may have more CPU to offer by now")

    def _due(self, at_frame: dict[str, int]) -> list[str]:
        due = [server for server, frame in at_frame.items() if frame <= self._frames]
        for server in due:
            del at_frame[server]
        return due

    def _after(self, frames: int) -> int:
        return self._frames + self._random.randint(frames, 2 * frames)
