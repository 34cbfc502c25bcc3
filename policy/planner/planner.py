"""When to score the routes again, and when to switch."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from ecomobifog.common.units import format_quantity
from ecomobifog.policy.interface import Forecast, Frame, Policy, Route
from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.planner.candidates import Candidates
from ecomobifog.policy.planner.choosing import Choice, Chooser, Rule, Score
from ecomobifog.policy.planner.forecasts import forecasts
from ecomobifog.policy.planner.measuring import Doubts
from ecomobifog.policy.planner.quality import KnobSearch
from ecomobifog.policy.planner.turns import next_turn
from ecomobifog.policy.planner.ways import NEGLIGIBLE
from ecomobifog.policy.profile import NOISE_S, SAMPLE_FRAMES
from ecomobifog.policy.sample import FrameSample
from ecomobifog.policy.simple import all_on, can_take
from ecomobifog.policy.view import TestbedView
from ecomobifog.testbed.model import Hop

# Without a surprise, routes are scored again each time that the sample doubles, and then this far apart.
REVIEW_FRAMES = SAMPLE_FRAMES // 4
# Under dataflow: the new placements that one review tries; and before any frame, so many in so many rounds.
NEARBY, FIRST_NEARBY, FIRST_ROUNDS = 1, 12, 16


class Planner(Policy):
    def __init__(
        self, strategy: str = "exact", placement: Mapping[str, str] | None = None, hedge: bool = True
    ) -> None:
        self._candidates = Candidates(strategy, placement, lambda: self._on_solved())
        self._hedges, self._full_speed = hedge and self._candidates.free, strategy == "genetic-full-speed"
        self._doubts = Doubts()
        self._knobs: KnobSearch | None = None  # for an app that has any
        self._rule: Rule | None = None
        self._before: Rule | None = None  # which serves until the nodes have the new one
        self._on_solved: Callable[[], None] = lambda: None
        self._debt = 0.0  # the misses beyond what the promise allows
        self._owed: list[float] = []  # to each route, where they take turns
        # What the last review saw, and when the next review and the next solve are due.
        self._heaviest: Mapping[frozenset[str], float] = {}
        self._rates_bps: dict[Hop, float] = {}
        self._frames = self._missed = self._learned = self._review_at = self._solve_at = 0
        self._expects_misses = False

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        if self._rule is None:
            self._review(testbed, "a node is in reach", solve=False)
        assert self._rule
        if self._before and (_is_ready(self._rule, testbed) or not _is_ready(self._before, testbed)):
            self._before = None
            testbed.keep(self._rule.routes)
        routes, split, shares = self._before or self._rule
        if shares:
            self._owed = self._owed if len(self._owed) == len(shares) else [0.0] * len(shares)
            return routes[next_turn(self._owed, shares)]
        if split is None:
            return routes[0]
        last = testbed.profile.last
        return routes[
            (8 * frame.size_bytes if split.by == "size" else last.total if last else 0) > split.threshold
        ]

    def plan(self, testbed: TestbedView, news: str | None) -> None:
        profile = testbed.profile
        if self._knobs and (cause := self._knobs.follow()) and not news:
            self._solve_at = 0
            self._review(testbed, cause)
        elif news:
            self._candidates.forget(testbed)
            self._solve_at = 0
            self._doubts.reconsider(profile.frames)
            self._review(testbed, news)
        elif profile.learned > self._learned and (cause := self._why_review(testbed)):
            self._review(testbed, cause)
        self._learned = profile.learned

    def _why_review(self, testbed: TestbedView) -> str | None:
        profile, last, cause = testbed.profile, testbed.profile.last, None
        if last and last.total > SURPRISE * self._heaviest.get(last.group, -1) + NOISE_S:
            cause = "a frame was heavier than any like it"
        elif profile.missed > self._missed and not self._expects_misses:
            cause = "a frame was late or dropped"
        for hop, before_bps in self._rates_bps.items():
            if (link := profile.links.get(hop)) and not 1 / SURPRISE < link.rate_bps / before_bps < SURPRISE:
                cause = f"the link {hop[0]} → {hop[1]} now gives {format_quantity(link.rate_bps, 'bit/s')}"
        if cause:  # The next frame tells whether that was an outlier.
            self._review_at = profile.learned + 1
            self._doubts.reconsider(profile.frames)
        elif profile.learned >= self._review_at or profile.frames >= self._doubts.due_at:
            cause = f"the sample has {len(profile.sample)} frames"
        return cause

    def _review(self, testbed: TestbedView, cause: str, solve: bool = True) -> None:
        profile = testbed.profile
        self._knobs = self._knobs or (KnobSearch(testbed) if testbed.knobs else None)
        self._rule = _still_possible(self._rule, testbed)
        self._before = self._rule and _still_possible(self._before, testbed)
        at_home = all_on(testbed.mobile, testbed)
        if not (profile.sample and profile.nodes.keys() >= testbed.nodes.keys()):
            forecast = Forecast(
                cause=cause, note="the app is not profiled yet, so it runs at the stock settings"
            )
            self._adopt(testbed, Rule((Route(at_home, moves_states=True, fallback=True, forecast=forecast),)))
            return
        self._take_stock(sample := FrameSample(testbed))
        if sample.unseen and self._candidates.free and not testbed.state_homes:
            testbed.state_homes = self._first_homes(testbed, sample.unseen)
        if solve and profile.learned >= self._solve_at:
            if self._candidates.ask_solver(sample, self._rule.routes[-1].placement if self._rule else None):
                self._on_solved = partial(self._review, testbed, cause, solve=False)
                self._solve_at = profile.learned + min(profile.learned, REVIEW_FRAMES // 4)
            if self._candidates.solving and not profile.frames:
                return  # The first plan can wait for the answer.
        if self._rule:
            self._candidates.look_near(testbed, self._rule.routes[-1], NEARBY)
        chooser, choice = self._choose(sample)
        for _ in range(0 if profile.frames else FIRST_ROUNDS):  # No frame waits for these.
            if not self._candidates.look_near(testbed, choice.rule.routes[-1], FIRST_NEARBY):
                break
            chooser, choice = self._choose(sample)
        score = chooser.score(choice.rule)
        if (present := self._rule) and self._is_allowed(present, chooser):
            kept = chooser.score(present)
            if not _is_worth(chooser, present, kept, choice, score):
                choice, score = choice._replace(rule=present), kept
            elif _is_worth_waiting(chooser, present, kept, choice.rule, score):
                self._rule = self._before = None
        self._expects_misses = float(score.all_missed @ sample.weight) > 4 / REVIEW_FRAMES
        fallback = not (self._candidates.free or self._candidates.asked(testbed))
        routes = [
            replace(
                route,
                second=chooser.second_for(chooser.placed(route)),
                moves_states=True,
                fallback=fallback,
                forecast=forecast,
            )
            for route, forecast in zip(
                choice.rule.routes,
                forecasts(chooser, choice, score, self._candidates, cause, self._knobs),
                strict=True,
            )
        ]
        self._adopt(testbed, rule := choice.rule._replace(routes=tuple(routes)))
        self._candidates.nearby = []
        self._doubts.weigh(chooser, rule, self._staying(testbed))
        if self._knobs:
            self._knobs.take_choice(chooser, rule, score, choice.price_j)

    def _first_homes(self, testbed: TestbedView, unseen: list[str]) -> dict[str, str]:
        """A state stays where it starts, so no guess may place it. One not yet used waits on the mobile."""
        if not (groups := testbed.graph.state_groups().values()):
            return {}
        chooser = Chooser(FrameSample(testbed, guess=False), testbed.nodes, self._all_routes(testbed))
        best, at_home = (
            chooser.choose(may_split=False).rule.routes[0].placement,
            all_on(testbed.mobile, testbed),
        )
        return {
            task: (at_home if set(unseen) >= set(tasks) else best)[task] for tasks in groups for task in tasks
        }

    def _take_stock(self, sample: FrameSample) -> None:
        profile, allowed = sample.testbed.profile, 1 - sample.testbed.on_time
        debt = self._debt + profile.missed - self._missed - allowed * (profile.frames - self._frames)
        self._debt = min(max(debt, 0), 2 * allowed * SAMPLE_FRAMES)
        self._frames, self._missed, self._heaviest = profile.frames, profile.missed, sample.heaviest()
        self._rates_bps = {hop: link.rate_bps for hop, link in profile.links.items()}
        if profile.learned >= self._review_at:
            self._review_at = profile.learned + min(max(profile.learned, 2), REVIEW_FRAMES)

    def _adopt(self, testbed: TestbedView, rule: Rule) -> None:
        if self._rule and not _is_ready(rule, testbed):
            self._before = self._before or self._rule
        self._rule = rule
        testbed.keep([*rule.routes, *(self._before.routes if self._before else ())])

    def _all_routes(self, testbed: TestbedView) -> list[Route]:
        routes = list(self._candidates.routes(testbed, self._rule.routes if self._rule else ()))
        if not self._knobs:
            return routes
        settings = [testbed.graph.values_of(setting) for setting in self._knobs.candidates()]
        return [replace(route, knobs=knobs) for knobs in settings for route in routes]

    def _staying(self, testbed: TestbedView) -> list[Route]:
        homes = self._candidates.homes(testbed).items()
        return [route for route in self._all_routes(testbed) if homes <= route.placement.items()]

    def _choose(self, sample: FrameSample) -> tuple[Chooser, Choice]:
        """A state starts afresh if it moves, and urgency cuts other mobiles. So both are last resorts."""
        testbed, results = sample.testbed, list[tuple[float, Chooser, Choice]]()
        urgent = {name: replace(node, steps_hz=node.urgent_steps_hz) for name, node in testbed.nodes.items()}
        options = [(testbed.nodes, self._staying(testbed))]
        options += [(urgent, self._all_routes(testbed))] * bool(
            self._candidates.homes(testbed) or urgent != testbed.nodes
        )
        for nodes, routes in options:
            if routes:
                chooser = Chooser(
                    sample, nodes, routes, debt=self._debt, hedges=self._hedges, full_speed=self._full_speed
                )
                choice = chooser.choose(may_split=not self._full_speed)
                self._candidates.least_j |= chooser.least_j
                real = chooser.score(choice.rule).all_missed * (sample.doubt > 0)
                results.append((chooser.worst_group(real), chooser, choice))
                if results[-1][0] <= chooser.limit:
                    break
        return results[-1 if results[-1][0] < results[0][0] / SURPRISE**2 else 0][1:]

    def _is_allowed(self, rule: Rule, chooser: Chooser) -> bool:
        """A strategy that names its nodes goes back to them as soon as it can, better or not."""
        asked, nodes = self._candidates.asked(chooser.sample.testbed), chooser.nodes
        return all(
            (route.placement in asked or not asked)
            and route.speeds_hz
            and (not self._knobs or self._knobs.allows(route))
            and all(speed_hz <= nodes[node].steps_hz[-1] for node, speed_hz in route.speeds_hz.items())
            and all(nodes[node].boosts for node in route.boost_after_s)
            for route in rule.routes
        )


def _is_worth(chooser: Chooser, present: Rule, kept: Score, choice: Choice, new: Score) -> bool:
    """To switch: if the promise needs it, or the gain exceeds its own error and the radios that it wakes."""
    sample, missed = chooser.sample, chooser.worst_group(kept.missed)
    if missed > chooser.limit and chooser.worst_group(new.missed) < missed / SURPRISE:
        return True
    gains_j = kept.energy_j - new.energy_j
    gain_j = float(gains_j @ sample.weight)
    error_j = (
        math.sqrt((gains_j - gain_j) ** 2 @ sample.weight**2) + NEGLIGIBLE * kept.energy_j @ sample.weight
    )
    gain_j += choice.price_j * float((sample.by_group @ (kept.missed - new.missed)).sum())
    awake, wanted = chooser.radios(present), chooser.radios(choice.rule)
    wake_j = sum(wanted[name].waking_j for name in wanted.keys() - awake.keys())
    # A stream is taken to go on for as long again as it has lasted, up to the sample's span.
    return bool(gain_j > error_j + wake_j / min(sample.testbed.profile.frames + 1, SAMPLE_FRAMES))


def _is_worth_waiting(chooser: Chooser, present: Rule, kept: Score, rule: Rule, new: Score) -> bool:
    """Until the nodes have the new routes. That is quick if they are in use, and else may cost the frame."""
    in_use = chooser.resources(rule.routes) <= chooser.resources(present.routes)
    return float((kept.missed - new.missed) @ chooser.sample.weight) > (chooser.limit if in_use else 0.5)


def _is_ready(rule: Rule, testbed: TestbedView) -> bool:
    return all(map(testbed.is_ready, rule.routes))


def _still_possible(rule: Rule | None, testbed: TestbedView) -> Rule | None:
    """Without any second route that is out of reach."""
    if rule is None or not all(can_take(route.placement, testbed) for route in rule.routes):
        return None
    if testbed.graph.setting_of(rule.routes[0].knobs) in testbed.profile.ruled_out:
        return None
    routes = (
        replace(route, second=None)
        if route.second and not can_take(route.second.placement, testbed)
        else route
        for route in rule.routes
    )
    return rule._replace(routes=tuple(routes))
