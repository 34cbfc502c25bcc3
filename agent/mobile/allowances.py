"""The mobile's side of a shared server: plan within its CPU allowance, and claim what a plan takes.

An unused server says nothing, so that its radio sleeps. What it last offered is forgotten after a while, and
it is asked again only if a plan with all of it would be clearly better. Each mobile waits a different number
of frames, so that they do not all move at once.
"""

import math
import random
from collections.abc import Iterable, Mapping

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile.draft import Draft
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.allowances import Allowance, Claim

# Each wait is between its figure and twice that.
FRAMES_BEFORE_TAKING, FRAMES_BEFORE_ASKING, MOST_FRAMES_BEFORE_ASKING = 5, 100, 3200
GROWTH_THAT_MATTERS = 1.2


class Allowances:
    def __init__(self, view: View) -> None:
        self._view, self._allowances = view, view.allowances
        self._random = random.Random(f"{view.mobile}/{view.options.seed}")
        self._claims: Mapping[str, Claim] = {}  # of the routes that are installed
        self._has_claimed = False
        self._frames = 0
        self._planned_with: dict[str, float] = {}  # each server's share at the last review
        self._take_at: dict[str, int] = {}  # by frame, as is the next
        self._forget_at: dict[str, int] = {}
        # It only grows, so that mobiles that crowd each other out of a server soon stop trying.
        self._patience: dict[str, int] = {}

    def handlers(self) -> Handlers:
        return {
            e.CloneOpened: lambda opened, now_s: self._hear({opened.server: opened.allowance}),
            e.PongReceived: lambda received, now_s: self._hear({received.server: received.pong.room}),
            e.RouteInstalled: lambda done, now_s: self._hear({n: s.room for n, s in done.speeds.items()}),
            e.InstallFailed: lambda failed, now_s: self._note(failed.allowances or {}),
            e.AllowancesHeard: lambda heard, now_s: self._hear(heard.allowances),
            e.ServerLost: self._on_lost,
            e.ReviewWanted: self._on_review,
            e.FirstProfileDone: self._on_review,
            e.FrameDone: self._on_frame,
        }

    def claims_of(self, draft: Draft) -> dict[str, Claim]:
        """For each server whose speed the route sets. A claim that was won as urgent stays so."""
        testbed, profile, claims = self._view.testbed, self._view.profile, {}
        time_s = draft.route.forecast.time_s or 0
        if self._view.options.dataflow:  # That is a latency, and frames overlap.
            time_s = 0 if testbed.period_s else time_s / max(draft.workers.values(), default=1)
        interval_s = max(testbed.period_s or 0, time_s) or testbed.deadline_s
        for server in sorted(draft.speeds_hz.keys() & set(draft.servers) & profile.nodes.keys()):
            offer, speed_hz, held = draft.offers[server], draft.speeds_hz[server], self._claims.get(server)
            tasks = [task for task, node in draft.placement.items() if node == server]
            cycles = sum(  # of all cores together
                profile.mean_cost(server, [task], profile.sample).cycles
                * profile.nodes[server].busy_cores(task)
                for task in tasks
            )
            most_cores = min(draft.workers[server] * draft.cores[server], offer.cores)
            claims[server] = Claim(
                share=min(speed_hz / offer.steps_hz[-1], 1.0),
                duty=min(cycles / offer.power.effective_hz(speed_hz) / interval_s, most_cores) / offer.cores,
                urgent=draft.route.forecast.urgent or bool(held and held.urgent),
                # Or each mobile that is cut would cut another, and the crowd would never settle.
                spare_only=self._has_claimed and not held,
            )
        return claims

    def to_reserve(self, claims: Mapping[str, Claim]) -> dict[str, Claim]:
        """What a route needs beyond those that are held, where another mobile might take it first."""
        return {
            server: claim
            for server, claim in claims.items()
            if (allowance := self._allowances.get(server))
            and allowance.crowded
            and allowance.admits(claim)
            and not ((held := self._claims.get(server)) and claim.share <= held.share)
        }

    def hold(self, claims: Iterable[Mapping[str, Claim]]) -> Outputs:
        """Of the routes that are installed, oldest first."""
        before = self._claims
        self._claims = {server: claim for its in claims for server, claim in its.items()}
        self._has_claimed |= bool(self._claims)
        for server, claim in self._claims.items():
            if claim != before.get(server):
                yield from self._comply(server, claim)

    def _on_review(self, event: e.Event, now_s: float) -> None:
        self._planned_with = {server: allowance.share for server, allowance in self._allowances.items()}
        self._take_at.clear()

    def _note(self, allowances: Mapping[str, Allowance]) -> None:
        for server, allowance in allowances.items():
            self._allowances[server] = allowance
            if allowance.share == 1:
                self._forget_at.pop(server, None)
            elif server not in self._forget_at:
                patience = self._patience.get(server, FRAMES_BEFORE_ASKING)
                self._patience[server] = min(2 * patience, MOST_FRAMES_BEFORE_ASKING)
                self._forget_at[server] = self._after(patience)

    def _hear(self, allowances: Mapping[str, Allowance | None]) -> Outputs:
        for server, allowance in allowances.items():
            if allowance is None or self._view.membership.get(server) is None:
                continue
            before, claim = self._allowances.get(server, allowance), self._claims.get(server)
            self._note({server: allowance})
            if (allowance.share, allowance.crowded) != (before.share, before.crowded):
                self._view.refresh()
            if claim and before.admits(claim):
                yield from self._comply(server, claim)
            share, planned_share = allowance.share, self._planned_with.get(server, math.inf)
            if share > planned_share and share >= min(GROWTH_THAT_MATTERS * planned_share, 1):
                self._take_at.setdefault(server, self._after(FRAMES_BEFORE_TAKING))

    def _comply(self, server: str, claim: Claim) -> Outputs:
        if (allowance := self._allowances.get(server)) and not allowance.admits(claim):
            yield e.ReviewWanted(
                f"{server} is shared, and now offers {allowance.share_for(claim.urgent):.0%} of its top speed"
            )

    def _on_lost(self, lost: e.ServerLost, now_s: float) -> None:
        for known in (self._allowances, self._planned_with, self._take_at, self._forget_at, self._patience):
            known.pop(lost.server, None)
        self._claims = {server: claim for server, claim in self._claims.items() if server != lost.server}

    def _on_frame(self, done: e.FrameDone, now_s: float) -> Outputs | None:
        self._frames += 1
        return self._look_again() if self._take_at or self._forget_at else None

    def _look_again(self) -> Outputs:
        for server in self._due(self._take_at):
            yield e.ReviewWanted(f"{server} has more CPU to offer")
        for server in self._due(self._forget_at):
            if server in self._claims:  # It tells us itself, for as long as we use it.
                self._forget_at[server] = self._after(FRAMES_BEFORE_ASKING)
            elif self._view.setup.policy.profiles:
                self._allowances[server] = Allowance(1.0, 1.0, crowded=True)
                yield e.ReviewWanted(f"{server} may have more CPU to offer by now")

    def _due(self, at_frame: dict[str, int]) -> list[str]:
        due = [server for server, frame in at_frame.items() if frame <= self._frames]
        for server in due:
            del at_frame[server]
        return due

    def _after(self, frames: int) -> int:
        return self._frames + self._random.randint(frames, 2 * frames)
