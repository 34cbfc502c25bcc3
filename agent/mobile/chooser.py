"""Put the live problem to the solving server, and turn its answer into a choice."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace

from ecomobifog.agent.mobile.adaptation import Review, better
from ecomobifog.agent.mobile.context import Context
from ecomobifog.agent.mobile.plan import Choice, Offer
from ecomobifog.agent.mobile.problem import build_problem, usable_offers
from ecomobifog.agent.net.network import Lost, Refused
from ecomobifog.agent.net.wire import Fields
from ecomobifog.agent.solving import solve_request

ANSWER_TIMEOUT_S = 10.0


class Chooser:
    def __init__(self, context: Context, paced: bool) -> None:
        self.problem: Fields | None = None
        self._context, self._paced = context, paced

    async def choose(self, review: Review, margin: float, current: Mapping[str, str] | None) -> Choice | None:
        """None if a pinned task has no node to run on."""
        context, options = self._context, self._context.options
        offers = usable_offers(context)
        profiled = {task for node in offers for task in context.profile.nodes[node].costs}
        if options.stock or context.mobile not in offers or profiled != context.graph.tasks.keys():
            return self._unsolved(review)
        self.problem = problem = build_problem(context, offers, margin, self._paced)
        strategy, notes = options.stream.strategy, []
        if options.placement:
            in_reach = set(options.placement.values()) <= offers.keys()
            if in_reach and (
                fixed := (await self._solve(problem, offers, review, options.placement, None))[0]
            ):
                return fixed
            notes.append("the placement asked for cannot be used now")
        keep = current if current and set(current.values()) <= offers.keys() else None
        kept, best = await self._solve(
            problem, offers, review, keep, strategy if review.search or not keep else None
        )
        if keep and not review.search and not (kept and kept.feasible):
            kept, best = await self._solve(problem, offers, review, keep, strategy)
        # A strategy that names its nodes goes back to them as soon as it can, better or not.
        choice = best if best and strategy.endswith("-only") else better(kept, best)
        if choice is None and strategy != "exact":
            notes.append(f"{strategy} has no placement on the nodes in reach")
            choice = (await self._solve(problem, offers, review, None, "exact"))[1]
        return choice and replace(choice, note="; ".join(filter(None, [*notes, choice.note])))

    async def all_on_mobile(self, margin: float) -> Choice | None:
        """The best that the mobile could do alone, to compare with."""
        context = self._context
        estimate = context.profile.nodes.get(context.mobile)
        if estimate is None or estimate.costs.keys() != context.graph.tasks.keys():
            return None
        alone = {context.mobile: context.own_offer}
        problem = build_problem(context, alone, margin, self._paced) | {"objective": "eco"}
        return (await self._solve(problem, alone, Review("", True), None, "exact"))[1]

    def _unsolved(self, review: Review) -> Choice | None:
        homes = self._context.homes()
        placement = {task: node for task, node in homes.items() if node}
        note = "" if self._context.options.stock else "the app is not profiled yet, so it runs as it comes"
        return Choice(placement=placement, cause=review.cause, note=note) if placement == homes else None

    async def _solve(
        self,
        problem: Fields,
        offers: Mapping[str, Offer],
        review: Review,
        keep: Mapping[str, str] | None,
        strategy: str | None,
    ) -> tuple[Choice | None, Choice | None]:
        """The best for the placement to `keep`, and the best that `strategy` finds."""
        context, graph = self._context, self._context.graph
        ends = dict.fromkeys([graph.source, *graph.sinks], context.mobile)
        asked = {
            "problem": problem,
            "strategy": strategy or context.options.stream.strategy,
            "seed": context.options.seed,
            "keep": None if keep is None else {**keep, **ends},
            "search": strategy is not None,
        }
        servers = sorted(
            (node for node in offers if node != context.mobile), key=lambda n: offers[n].tier != "fog"
        )
        for server in servers:
            if server not in context.offers():
                continue
            try:
                reply = await context.network.request(server, "solve", asked, timeout_s=ANSWER_TIMEOUT_S)
                return self._read(reply.fields["kept"], review, server), self._read(
                    reply.fields["best"], review, server
                )
            except (Lost, Refused, KeyError, TypeError) as error:
                context.events.warn("solver-lost", f"{server} gave no plan: {error}", node=server)
        answer = await asyncio.to_thread(solve_request, asked)
        return self._read(answer["kept"], review, context.mobile), self._read(
            answer["best"], review, context.mobile
        )

    def _read(self, solved: Fields | None, review: Review, solved_on: str) -> Choice | None:
        if solved is None or not (plan := solved if solved["feasible"] else solved["fastest"]):
            return None
        return Choice(
            placement={task: plan["placement"][task] for task in self._context.graph.tasks},
            cause=review.cause,
            speeds_hz=plan["speeds"],
            rates_bps={(rate["from"], rate["to"]): rate["rate_bps"] for rate in plan["rates"]},
            time_s=plan["time_s"],
            energy_j=plan["energy_j"],
            feasible=solved["feasible"],
            optimal=solved["feasible"] and solved["optimal"],
            solved_on=solved_on,
            note=""
            if solved["feasible"]
            else "no plan meets the deadline with its margin, so the fastest runs",
        )
