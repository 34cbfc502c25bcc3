"""When to score the routes again, when to ask the solver, and when to switch."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ecomobifog.common.typed import Plain
from ecomobifog.common.units import format_quantity
from ecomobifog.policy.interface import Forecast, Frame, Policy, Route
from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.planner.choosing import NEGLIGIBLE, Choice, Chooser, Rule, Score, with_urgency
from ecomobifog.policy.planner.measuring import Doubts
from ecomobifog.policy.problem import build_problem, highest_bps
from ecomobifog.policy.profile import NOISE_S, SAMPLE_FRAMES
from ecomobifog.policy.sample import Sample, quantile
from ecomobifog.policy.simple import NoRoute, all_on, can_take
from ecomobifog.policy.view import Node, Proposal, Solve, TestbedView
from ecomobifog.results.schema.plans import DecisionRecord, ScoreRecord
from ecomobifog.testbed.model import Hop

# Without a surprise, routes are scored again each time that the sample doubles, and then this far apart.
REVIEW_FRAMES = SAMPLE_FRAMES // 4


class Planner(Policy):
    """A strategy other than `exact`, or a given placement, only narrows the candidates."""

    def __init__(
        self, strategy: str = "exact", placement: Mapping[str, str] | None = None, hedge: bool = True
    ) -> None:
        self._strategy, self._placement = strategy, placement
        self._tier = strategy.removesuffix("-only") if strategy.endswith("-only") else None
        self._free = not (placement or self._tier)
        self._hedges = hedge and self._free
        self._rule: Rule | None = None
        self._before: Rule | None = None  # which serves until the nodes have the new one
        self._proposals: dict[object, tuple[Route, str]] = {}  # by placement, each with where it was solved
        self._proved: tuple[Route, Plain] | None = None
        self._solving, self._cause = 0, ""
        self._doubts = Doubts()
        self._debt, self._counted = (
            0.0,
            (0, 0),
        )  # the misses beyond the promise, as of these frames and misses
        # What the last review saw, and when the next of each kind of work is due.
        self._heaviest: Mapping[frozenset[str], float] = {}
        self._rates_bps: dict[Hop, float] = {}
        self._solved_for: tuple[float, ...] = ()
        self._learned = self._review_at = self._solve_at = 0
        self._appraise_at = self._expected_missed = 0.0

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        if self._rule is None:
            self._review(testbed, "a node is in reach", solve=False)
        assert self._rule
        if self._before and (
            all(map(testbed.is_ready, self._rule.routes))
            or not all(map(testbed.is_ready, self._before.routes))
        ):
            self._before = None
            testbed.keep(self._rule.routes)
        routes, split = self._before or self._rule
        if split is None:
            return routes[0]
        last = testbed.profile.last
        return routes[
            (8 * frame.size_bytes if split.by == "size" else last.total if last else 0) > split.threshold
        ]

    def plan(self, testbed: TestbedView, news: str | None) -> None:
        profile = testbed.profile
        if news:
            self._proposals = {key: its for key, its in self._proposals.items() if its[1] in testbed.nodes}
            self._solved_for, self._solve_at, self._appraise_at = (), 0, profile.frames + 1
            self._review(testbed, news)
        elif profile.learned > self._learned and (cause := self._why_review(testbed)):
            self._review(testbed, cause)
        self._learned = profile.learned

    def _why_review(self, testbed: TestbedView) -> str | None:
        profile = testbed.profile
        for hop, before_bps in self._rates_bps.items():
            if (
                hop in profile.links
                and not 1 / SURPRISE < profile.links[hop].rate_bps / before_bps < SURPRISE
            ):
                self._appraise_at = min(self._appraise_at, profile.frames + 1)
                rate = format_quantity(profile.links[hop].rate_bps, "bit/s")
                return f"the link {hop[0]} → {hop[1]} now gives {rate}"
        # Where many frames miss, one more is no news.
        if (last := profile.last) and (
            last.total > SURPRISE * self._heaviest.get(last.group, -1) + NOISE_S
            or (last.missed and self._expected_missed < 1 / REVIEW_FRAMES * 4)
        ):
            self._review_at, self._appraise_at = (
                profile.learned + 1,
                min(self._appraise_at, profile.frames + 1),
            )
            return "a frame was late, or heavier than any before it"
        if profile.learned >= self._review_at or profile.frames >= self._appraise_at:
            return f"the sample has {len(profile.sample)} frames"
        return None

    def _review(self, testbed: TestbedView, cause: str, solve: bool = True) -> None:
        profile, homes = testbed.profile, all_on(testbed.mobile, testbed)
        self._rule, self._before = (_still_possible(rule, testbed) for rule in (self._rule, self._before))
        self._before = self._rule and self._before
        if not profile.sample or any(profile.nodes.get(node) is None for node in testbed.nodes):
            note = "the app is not profiled yet, so it runs at the stock settings"
            route = Route(homes, moves_states=True, fallback=True, forecast=Forecast(cause=cause, note=note))
            self._adopt(testbed, Rule((route,)))
            return
        sample = Sample(testbed)
        allowed, (frames, missed), self._counted = (
            1 - testbed.on_time,
            self._counted,
            (profile.frames, profile.missed),
        )
        self._debt += profile.missed - missed - allowed * (profile.frames - frames)
        self._debt = min(max(self._debt, 0), 2 * allowed * SAMPLE_FRAMES)
        self._heaviest = sample.heaviest()
        self._rates_bps = {hop: link.rate_bps for hop, link in profile.links.items()}
        if profile.learned >= self._review_at:
            self._review_at = profile.learned + min(max(profile.learned, 2), REVIEW_FRAMES)
        if solve and self._ask_solver(sample, cause) and not profile.frames:
            return  # The first plan can wait for its answer.
        chooser, (rule, price_j), moves = self._choose(sample)
        score = chooser.score(rule)
        current = self._rule and not self._rule.routes[0].fallback and self._is_allowed(self._rule, testbed)
        if (
            current
            and self._rule
            and not self._is_worth(chooser, kept := chooser.score(self._rule), score, rule, price_j)
        ):
            seconds = (chooser.second_for(chooser.placed(route)) for route in self._rule.routes)
            routes = tuple(replace(r, second=s) for r, s in zip(self._rule.routes, seconds, strict=True))
            rule, score, moves = self._rule._replace(routes=routes), kept, routes[0].moves_states
        else:
            self._doubts.note_used(
                _resources(chooser, rule) - (_resources(chooser, self._rule) if self._rule else set())
            )
        self._expected_missed = float(score.all_missed @ sample.weight)
        routes = tuple(self._described(chooser, Choice(rule, price_j), score, cause, moves))
        self._adopt(testbed, rule._replace(routes=routes))
        if profile.frames >= self._appraise_at:
            self._appraise(chooser, rule)

    def _adopt(self, testbed: TestbedView, rule: Rule) -> None:
        if self._rule and not all(map(testbed.is_ready, rule.routes)):
            self._before = self._before or self._rule
        self._rule = rule
        testbed.keep([*rule.routes, *(self._before.routes if self._before else ())])

    def _choose(self, sample: Sample) -> tuple[Chooser, Choice, bool]:
        """A state starts afresh if it moves, and urgency cuts other mobiles. So both are last resorts."""
        testbed, results = sample.testbed, list[tuple[float, Chooser, Choice, bool]]()
        candidates, urgent = list(self._candidates(testbed)), with_urgency(testbed.nodes)
        homes = testbed.state_homes if self._free else {}
        staying = [route for route in candidates if homes.items() <= route.placement.items()]
        for nodes, routes in (testbed.nodes, staying), (urgent, candidates):
            if routes and not (results and routes == staying and nodes == testbed.nodes):
                chooser = self._chooser(sample, nodes, routes)
                choice = chooser.choose(may_split=self._strategy != "genetic-full-speed")
                missed = chooser.worst_group(chooser.score(choice.rule).all_missed)
                results.append((missed, chooser, choice, routes is candidates or not homes))
                if missed <= 1 - testbed.on_time or sample.unseen:
                    break
        return results[-1 if results[-1][0] < results[0][0] / 2 else 0][1:]

    def _chooser(
        self,
        sample: Sample,
        nodes: Mapping[str, Node],
        routes: list[Route],
        gains: Mapping[str | Hop, float] | None = None,
    ) -> Chooser:
        full_speed = self._strategy == "genetic-full-speed"
        return Chooser(
            sample, nodes, routes, debt=self._debt, hedges=self._hedges, full_speed=full_speed, gains=gains
        )

    def _asked(self, testbed: TestbedView) -> list[Mapping[str, str]]:
        """The placements that the user has named, and that are in reach."""
        if self._placement:
            return [self._placement] * can_take(self._placement, testbed)
        placements = [
            all_on(name, testbed) for name, node in testbed.nodes.items() if node.tier == self._tier
        ]
        return [placement for placement in placements if can_take(placement, testbed)]

    def _candidates(self, testbed: TestbedView) -> Iterator[Route]:
        known = [route for route, _ in self._proposals.values()] + list(
            self._rule.routes if self._rule else ()
        )
        known = [route for route in known if can_take(route.placement, testbed) and not route.fallback]
        if asked := self._asked(testbed):
            yield from (route for route in known if route.placement in asked)
            yield from map(Route, asked)
            return
        yield from known
        if not known or not self._strategy.startswith("genetic"):  # The paper's searches get no help.
            placements = [
                all_on(node, testbed) | homes
                for node in testbed.nodes
                for homes in ({}, {**testbed.state_homes})
            ]
            if not (routes := [Route(placement) for placement in placements if can_take(placement, testbed)]):
                raise NoRoute("the pinned tasks' nodes have no link between them")
            yield from routes

    def _is_allowed(self, rule: Rule, testbed: TestbedView) -> bool:
        """A strategy that names its nodes goes back to them as soon as it can, better or not."""
        asked, nodes = (
            self._asked(testbed),
            with_urgency(testbed.nodes) if rule.routes[0].moves_states else testbed.nodes,
        )
        return all(
            (route.placement in asked or not asked)
            and all(speed_hz <= nodes[node].steps_hz[-1] for node, speed_hz in route.speeds_hz.items())
            and all(nodes[node].boosts for node in route.boost_after_s)
            for route in rule.routes
        )

    def _is_worth(self, chooser: Chooser, kept: Score, new: Score, rule: Rule, price_j: float) -> bool:
        """To switch: if the promise needs it, or the gain exceeds its error and the radios it wakes."""
        assert self._rule
        sample, missed = chooser.sample, chooser.worst_group(kept.missed)
        if missed > chooser.limit and chooser.worst_group(new.missed) < missed / SURPRISE:
            return True
        gains_j = kept.energy_j - new.energy_j
        gain_j = float(gains_j @ sample.weight)
        error_j = (
            math.sqrt((gains_j - gain_j) ** 2 @ sample.weight**2) + NEGLIGIBLE * kept.energy_j @ sample.weight
        )
        gain_j += price_j * float(np.sum(sample.by_group @ (kept.missed - new.missed)))
        awake = {name for route in self._rule.routes for name in chooser.placed(route).radios}
        woken = {
            name: power
            for r in rule.routes
            for name, (power, _) in chooser.placed(r).radios.items()
            if name not in awake
        }
        cost_j = sum(power.base_w * power.tail_s + power.wake_w * power.wake_s for power in woken.values())
        return bool(gain_j > error_j + cost_j / min(sample.testbed.profile.frames + 1, SAMPLE_FRAMES))

    def _ask_solver(self, sample: Sample, cause: str) -> bool:
        """Only once the problem has changed. Returns whether an answer is on its way."""
        testbed = sample.testbed
        figures: tuple[float, ...] = (
            sample.total @ sample.weight,
            sample.total.max(),
            len(sample.by_group),
            sample.margin**2,
        )
        figures += tuple(highest_bps(sample, hop) for hop in testbed.links)
        same = len(figures) == len(self._solved_for) and all(
            1 / SURPRISE < (now + 1e-9) / (before + 1e-9) < SURPRISE
            for now, before in zip(figures, self._solved_for, strict=True)
        )
        if not (self._solving or same or testbed.profile.learned < self._solve_at):
            self._solved_for, self._cause = figures, cause
            self._solve_at = testbed.profile.learned + min(testbed.profile.learned, REVIEW_FRAMES // 4)
            asked = self._asked(testbed)
            present = (
                self._placement
                if asked and self._placement
                else self._rule and self._rule.routes[-1].placement
            )
            self._solve(sample, testbed.nodes, present or None, search=not (asked and self._placement))
        return bool(self._solving)

    def _solve(
        self, sample: Sample, nodes: Mapping[str, Node], present: Mapping[str, str] | None, search: bool
    ) -> None:
        testbed = sample.testbed
        pins = {task: node for task, node in testbed.state_homes.items() if node in nodes and self._free}
        if all(any(task in node.tasks for node in nodes.values()) for task in testbed.tasks):
            problem, self._solving = build_problem(sample, nodes, pins), self._solving + 1
            strategy = self._strategy if self._asked(testbed) or not self._tier else "exact"
            then = partial(self._on_solved, sample, problem, len(nodes) == len(testbed.nodes))
            testbed.requests.append(Solve(problem, strategy, present, search, then))

    def _on_solved(
        self, sample: Sample, problem: Plain, whole: bool, answers: list[Proposal], solved_on: str
    ) -> None:
        testbed = sample.testbed
        self._solving -= 1
        if whole:
            self._proposals = {}
            self._proved = (answers[0].route, problem) if answers and answers[0].optimal else None
        for route, _ in answers[::-1]:
            self._proposals[route.key[0]] = route, solved_on
        # The best without each server is a candidate too. For one task those are all known already.
        if whole and answers and self._free and len(testbed.tasks) > 1 and len(testbed.nodes) > 2:
            for server in sorted(
                testbed.nodes.keys() & set(answers[0].route.placement.values()) - {testbed.mobile}
            ):
                others = {name: node for name, node in testbed.nodes.items() if name != server}
                self._solve(Sample(testbed), others, None, search=True)
        if not self._solving:
            self._review(testbed, self._cause, solve=False)
            self._proved = None

    def _appraise(self, chooser: Chooser, rule: Rule) -> None:
        sample, testbed = chooser.sample, chooser.sample.testbed
        frames = testbed.profile.frames
        self._appraise_at = frames + min(max(frames, 2), SAMPLE_FRAMES)
        homes = testbed.state_homes if self._free else {}
        routes = [route for route in self._candidates(testbed) if homes.items() <= route.placement.items()]
        possible = _resources(chooser, Rule(tuple(routes)))
        gains = {
            k: v for k, v in self._doubts.gains(sample, _resources(chooser, rule)).items() if k in possible
        }
        if not gains:
            return
        hopeful = self._chooser(sample, testbed.nodes, routes, gains)
        best, _ = hopeful.choose(may_split=rule.split is not None)
        kept, new = hopeful.score(rule), hopeful.score(best)
        energy_j = float(kept.energy_j @ sample.weight)
        # To break the promise as often again as it allows is taken to be worth a frame's whole energy.
        saved = (hopeful.worst_group(kept.missed) - hopeful.worst_group(new.missed)) / (
            1 - testbed.on_time + NEGLIGIBLE
        )
        gain_j = energy_j * (1 - NEGLIGIBLE + max(saved, 0)) - float(new.energy_j @ sample.weight)
        doubted = sorted(gains.keys() & _resources(hopeful, best), key=lambda what: (-gains[what], str(what)))
        if gain_j > 0 and doubted:
            gain_j = gain_j if gains[doubted[0]] > SURPRISE else min(gain_j, NEGLIGIBLE * energy_j)
            if (wait := self._doubts.wait_frames(testbed, doubted[0], gain_j)) <= 0:
                self._doubts.note_measured(doubted[0])
                testbed.measure(doubted[0])
            else:
                self._appraise_at = min(self._appraise_at, frames + wait)

    def _described(
        self, chooser: Chooser, choice: Choice, score: Score, cause: str, moves: bool
    ) -> Iterator[Route]:
        sample, testbed, (rule, price_j) = chooser.sample, chooser.sample.testbed, choice
        weight, fallback = sample.weight, not (self._free or self._asked(testbed))
        feasible = bool((chooser.deadline_s == testbed.deadline_s)[: len(testbed.profile.sample)].all())
        load = float(score.time_s @ weight) / (testbed.period_s or math.inf)
        asked = (
            "the placement asked for cannot be used now"
            if self._placement
            else f"{self._strategy} has no placement on the nodes in reach"
        )
        notes = {
            asked: fallback,
            "no plan meets the deadline, so the fastest runs": not feasible,
            "no plan keeps up with the source, so frames are dropped": load > 1,
            f"the work of {', '.join(sample.unseen)} is not known yet, so it gets the fastest route": bool(
                sample.unseen
            ),
        }
        rivals = {}
        for table in sorted(chooser.singles, key=lambda table: -table.best(price_j)[0]):
            way = table.best(price_j)[1]
            missed = float(table.missed[way] @ (sample.in_group @ weight))
            rivals[table.placed.route.key[0]] = ScoreRecord(
                routes=_in_words(chooser.route_of(table, way)),
                energy_modelled_j=float(table.energy_j[way]),
                missed_share=min(missed, 1),
            )
        chosen = ScoreRecord(
            routes="; or ".join(map(_in_words, rule.routes)),
            energy_modelled_j=float(score.energy_j @ weight),
            missed_share=min(float(score.all_missed @ weight) / max(load, 1), 1),
        )
        problem = build_problem(
            sample, testbed.nodes, testbed.state_homes if self._free and not moves else {}
        )
        heavy = rule.split.heavy(sample) if rule.split else weight < 0
        for is_heavy, route in enumerate(rule.routes):
            own, remote = weight * (heavy == is_heavy) + 1e-15, chooser.placed(route).remote
            proved = (
                self._proved
                if self._proved and len(rule.routes) == 1 and _is_same(self._proved[0], route)
                else None
            )
            forecast = Forecast(
                cause=cause,
                note="; ".join(note for note, holds in notes.items() if holds),
                time_s=quantile(score.time_s, own, 0.5),
                remote_s=quantile(score.time_s, own * remote, 0.5) if remote.any() else None,
                longest_s=None if sample.unseen else float(score.time_s.max()),
                energy_j=chosen.energy_modelled_j,
                margin=sample.margin,
                feasible=feasible and load <= 1,
                optimal=proved is not None,
                solved_on=self._proposals.get(route.key[0], (route, testbed.mobile))[1],
                decision=DecisionRecord(
                    sample_frames=len(testbed.profile.sample),
                    price_j=price_j,
                    used_for=rule.split.describe(bool(is_heavy)) if rule.split else "all frames",
                    chosen=chosen,
                    rivals=list(rivals.values())[::-1],
                ),
                problem=proved[1] if proved else problem,
            )
            second = route.second and replace(route.second, forecast=Forecast(cause="a frame was overdue"))
            yield replace(route, second=second, moves_states=moves, fallback=fallback, forecast=forecast)


def on_mobile_alone(testbed: TestbedView) -> Forecast | None:
    """The best that the mobile could do by itself, to compare with."""
    alone = {testbed.mobile: testbed.nodes[testbed.mobile]}
    if alone[testbed.mobile].tasks != set(testbed.tasks) or not testbed.profile.sample:
        return None
    sample = Sample(testbed)
    chooser = Chooser(sample, alone, [Route(all_on(testbed.mobile, testbed))], weight=lambda tier: 1.0)
    score = chooser.score(chooser.choose(may_split=False).rule)
    return Forecast(
        time_s=quantile(score.time_s, sample.weight, 0.5),
        energy_j=float(score.energy_j @ sample.weight),
        feasible=bool(score.all_missed @ sample.weight <= SURPRISE * (1 - testbed.on_time) + 1e-6),
    )


def _still_possible(rule: Rule | None, testbed: TestbedView) -> Rule | None:
    """Without any second route that is out of reach."""
    if rule is None or not all(can_take(route.placement, testbed) for route in rule.routes):
        return None
    lost = [route.second and not can_take(route.second.placement, testbed) for route in rule.routes]
    routes = (
        replace(route, second=None) if its else route for route, its in zip(rule.routes, lost, strict=True)
    )
    return rule._replace(routes=tuple(routes))


def _resources(chooser: Chooser, rule: Rule) -> set[str | Hop]:
    placed = [chooser.placed(route) for route in rule.routes]
    return {node for its in placed for node, *_ in its.steps} | {hop for its in placed for hop in its.link_s}


def _is_same(proposed: Route, route: Route) -> bool:
    return (
        proposed.key[0] == route.key[0]
        and proposed.key[2] == route.key[2]
        and route.speeds_hz.items() <= proposed.speeds_hz.items()
    )


def _in_words(route: Route) -> str:
    def one(node: str, count: int) -> str:
        boost = (
            f", boosted after {format_quantity(its, 's')}" if (its := route.boost_after_s.get(node)) else ""
        )
        return f"{count} on {node} at {format_quantity(route.speeds_hz.get(node), 'Hz')}{boost}"

    return " and ".join(one(*its) for its in Counter(route.placement.values()).items())
