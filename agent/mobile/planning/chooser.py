"""Which problems to put to the solver, and which of its answers to take.

A choice can take several answers, so these are generators: each yields a question for the solver or a
server, is sent its answer, and in the end returns the choice.
"""

from collections.abc import Generator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ecomobifog.agent.mobile.events import CpuReserved, SolverAnswered
from ecomobifog.agent.mobile.instructions import AskSolver, ReserveCpu
from ecomobifog.agent.mobile.options import MANUAL_TIERS
from ecomobifog.agent.mobile.plan import Choice
from ecomobifog.agent.mobile.planning.adaptation import Review, better
from ecomobifog.agent.mobile.planning.manual import by_hand
from ecomobifog.agent.mobile.planning.problem import (
    build_problems,
    may_solve,
    states_in_place,
    usable_offers,
    with_shared_delays,
)
from ecomobifog.agent.mobile.planning.rooms import Rooms
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.requests import Solve, Verdict
from ecomobifog.common.typed import Plain
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import RadioPower

T = TypeVar("T")
Dialogue = Generator[AskSolver, SolverAnswered, T]
Negotiation = Generator[AskSolver | ReserveCpu, Any, Choice | None]
# Then the plan is applied without a reservation, and its server cuts it if need be.
MOST_REFUSALS = 8


class Chooser:
    def __init__(self, view: View) -> None:
        self.problem: Plain | None = None  # the last that a choice came from
        self.in_use: frozenset[str] | None = None  # the nodes of the plan in force
        self.rooms = Rooms(view)
        self._view = view

    def choose(self, review: Review, margin: float, current: Mapping[str, str] | None) -> Negotiation:
        """None if a pinned task has no node to run on. The plan in force stays while servers are asked."""
        for _ in range(MOST_REFUSALS):
            choice = yield from self._choose(review, margin, current, urgent=False)
            if urgent := bool(choice and choice.feasible is False and self.rooms.yield_to_urgency):
                choice = yield from self._choose(review, margin, current, urgent=True)
            if choice is None:
                break
            choice = replace(choice, claims=self.rooms.claims_of(choice, urgent))
            if not (wanted := self.rooms.to_reserve(choice)):
                break
            answer: CpuReserved = yield ReserveCpu(wanted)
            self.rooms.note(answer.rooms)
            if all(room.admits(wanted[server]) for server, room in answer.rooms.items()):
                break
            review = review._replace(search=True)
        return choice

    def _choose(
        self, review: Review, margin: float, current: Mapping[str, str] | None, urgent: bool
    ) -> Dialogue[Choice | None]:
        view = self._view
        if view.options.stream.strategy in MANUAL_TIERS:
            return by_hand(view, review.cause, current)
        offers = usable_offers(view, urgent)
        profiled = {task for node in offers for task in view.profile.nodes[node].tasks}
        if view.options.stock or view.mobile not in offers or profiled != view.graph.tasks.keys():
            return self._unsolved(review)
        # A state starts afresh if it moves, so it moves only where that alone meets the deadline.
        pins = states_in_place(view, offers, current)
        choice = yield from self._choose_with(pins, offers, review, margin, current)
        if pins and not (choice and choice.feasible):
            problem = self.problem
            freed = yield from self._choose_with({}, offers, review, margin, current)
            choice, self.problem = (
                (freed, self.problem) if not choice or (freed and freed.feasible) else (choice, problem)
            )
        if choice and (unseen := view.profile.work.unseen(view.graph.tasks)):
            choice = _noted(choice, f"no frame has called {', '.join(unseen)} yet, so that work is unknown")
        return choice

    def _choose_with(
        self,
        pins: Mapping[str, str],
        offers: Mapping[str, Offer],
        review: Review,
        margin: float,
        current: Mapping[str, str] | None,
    ) -> Dialogue[Choice | None]:
        view = self._view
        for tried, problem in enumerate(build_problems(view, offers, margin, pins)):
            self.problem = problem
            choice = yield from self._choose_for(problem, offers, review, current)
            if choice and (exact := with_shared_delays(view, problem, choice.placement)):
                refined, _ = yield from self._solve(exact, offers, review, choice.placement, None)
                if refined:  # The search overcharged such placements, so it proved nothing of this one.
                    choice = replace(refined, optimal=False, note=choice.note, fallback=choice.fallback)
            choice = choice and replace(choice, problem=problem)
            if choice and not choice.feasible:
                choice = _noted(choice, "no plan meets the deadline with its margin, so the fastest runs")
            elif choice:
                return _noted(choice, "no plan keeps up with the source, so frames are dropped" * bool(tried))
        return choice

    def all_on_mobile(self, margin: float) -> Dialogue[Choice | None]:
        """The best that the mobile could do alone, to compare with."""
        view = self._view
        estimate = view.profile.nodes.get(view.mobile)
        if estimate is None or estimate.tasks != view.graph.tasks.keys():
            return None
        alone = {view.mobile: view.setup.offer}
        for problem in build_problems(view, alone, margin, {}):
            _, choice = yield from self._solve(
                problem | {"objective": "eco"}, alone, Review("", True), None, "exact"
            )
            if choice and choice.feasible:
                break
        return choice

    def _choose_for(
        self, problem: Plain, offers: Mapping[str, Offer], review: Review, current: Mapping[str, str] | None
    ) -> Dialogue[Choice | None]:
        asked, strategy, fallbacks = self._view.options.placement, self._view.options.stream.strategy, []
        solve = partial(self._solve, problem, offers, review)
        if asked:
            if set(asked.values()) <= offers.keys() and (fixed := (yield from solve(asked, None))[0]):
                return fixed
            fallbacks.append("the placement asked for cannot be used now")
        keep = current if current and set(current.values()) <= offers.keys() else None
        # A strategy that names its nodes goes back to them as soon as it can, better or not.
        fixed_tier = self._view.options.one_tier
        search = review.search or fixed_tier or not keep
        kept, best = yield from solve(keep, strategy if search else None)
        if not search and not (kept and kept.feasible):
            kept, best = yield from solve(keep, strategy)
        choice = best if best and fixed_tier else better(kept, best, self._move_j(kept, best, offers))
        if strategy != "exact" and best is None and (search or choice is None):
            fallbacks.append(f"{strategy} has no placement on the nodes in reach")
            choice = better(kept, (yield from solve(None, "exact"))[1])
        return choice and replace(_noted(choice, *fallbacks), fallback=bool(fallbacks))

    def _move_j(self, kept: Choice | None, best: Choice | None, offers: Mapping[str, Offer]) -> float:
        """To send each last result from the mobile to its task's new server."""
        view, move_j = self._view, 0.0
        for name, task in view.graph.tasks.items():
            if (
                kept
                and best
                and task.remembers
                and best.placement[name] not in (kept.placement[name], view.mobile)
            ):
                power = view.link_power(hop := (view.mobile, best.placement[name]), offers)
                assert isinstance(power, RadioPower)
                rate_bps, bits = (
                    best.rates_bps.get(hop) or view.highest_bps(hop),
                    view.profile.work.heavy_bits(name, view.profile.kinds.planned()),
                )
                move_j += power.sending_w(rate_bps) * (bits or 0) / rate_bps
        return move_j

    def _unsolved(self, review: Review) -> Choice | None:
        homes, stock = self._view.homes(), self._view.options.stock
        placement = {task: node for task, node in homes.items() if node}
        note = "" if stock else "the app is not profiled yet, so it runs at the stock settings"
        choice = Choice(placement=placement, cause=review.cause, note=note, fallback=not stock)
        return choice if placement == homes else None

    def _solve(
        self,
        problem: Plain,
        offers: Mapping[str, Offer],
        review: Review,
        keep: Mapping[str, str] | None,
        strategy: str | None,
    ) -> Dialogue[tuple[Choice | None, Choice | None]]:
        """The best for the placement to `keep`, and the best that `strategy` finds."""
        view = self._view
        ends = dict.fromkeys([view.graph.source, *view.graph.sinks], view.mobile)
        request = Solve(
            problem=problem,
            strategy=strategy or view.options.stream.strategy,
            seed=view.options.seed,
            keep=None if keep is None else {**keep, **ends},
            search=strategy is not None,
        )
        servers = [
            node
            for node in offers
            if (member := view.membership.get(node)) and may_solve(member.features, problem)
        ]
        if self.in_use is not None:  # A few milliseconds of the mobile's CPU cost less than waking a radio.
            servers = [node for node in servers if node in self.in_use or not view.sleeps(node)]
        servers.sort(key=lambda node: offers[node].tier != "fog")
        answer = yield AskSolver(request, servers)
        read = partial(self._read, offers=offers, review=review, solved_on=answer.solved_on)
        return read(answer.solved.kept), read(answer.solved.best)

    def _read(
        self, verdict: Verdict | None, offers: Mapping[str, Offer], review: Review, solved_on: str
    ) -> Choice | None:
        solution = verdict if verdict is None or verdict.feasible else verdict.fastest
        if not (
            verdict
            and solution
            and solution.placement
            and solution.placement.keys() >= self._view.graph.tasks.keys()
        ):
            return None
        return Choice(
            placement={task: solution.placement[task] for task in self._view.graph.tasks},
            cause=review.cause,
            speeds_hz={node: offers[node].step_at(speed_hz) for node, speed_hz in solution.speeds.items()},
            rates_bps={(rate.sender, rate.receiver): rate.rate_bps for rate in solution.rates},
            time_s=solution.time_s,
            energy_j=solution.energy_j,
            feasible=verdict.feasible,
            optimal=verdict.feasible and verdict.optimal,
            solved_on=solved_on,
        )


def _noted(choice: Choice, *notes: str) -> Choice:
    return replace(choice, note="; ".join(filter(None, [*notes, choice.note])))
