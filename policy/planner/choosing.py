"""The cheapest way to keep the promise: one route for all frames, or one each for light and heavy ones."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import numpy as np

from ecomobifog.common.units import format_quantity
from ecomobifog.policy.interface import Forecast, Route
from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.planner.scoring import Placed, Predicted, Settings, hedged, missed
from ecomobifog.policy.planner.turns import deal, taking_turns
from ecomobifog.policy.planner.ways import NEGLIGIBLE, Ways
from ecomobifog.policy.profile import SAMPLE_FRAMES
from ecomobifog.policy.sample import Array, FrameSample, Mask, quantile
from ecomobifog.policy.simple import can_take
from ecomobifog.policy.view import NodeView
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower

# Where no route can meet the deadline, one that is within this of the fastest is as good.
AS_FAST = 1.1
# A second route must be this quick for results to resume within a second of a silent loss.
QUICK_S = 0.3
# In times of a frame's energy, which is the least that a miss wastes.
PRICES, DEAR = 4.0 ** np.arange(11), 16
LEAST_RIVALS = 3  # are scored in full whatever their bounds, for `explain` and the prices of knobs


class Split(NamedTuple):
    """Frames above the threshold are the heavy ones."""

    by: Literal["size", "last work"]
    threshold: float

    def heavy(self, sample: FrameSample) -> Mask:
        return _feature(sample, self.by) > self.threshold

    def describe(self, heavy: bool) -> str:
        side = "over" if heavy else "up to"
        if self.by == "size":
            return f"inputs {side} {format_quantity(self.threshold / 8, 'B')}"
        return f"frames after one with {side} {format_quantity(self.threshold, 's')} of work"


class Rule(NamedTuple):
    routes: tuple[Route, ...]  # with a split, the light frames' and then the heavy ones'
    split: Split | None = None
    shares: tuple[float, ...] = ()  # of the frames, if the routes take turns


class Score(NamedTuple):
    energy_j: Array  # of each frame of the sample
    time_s: Array
    missed: Array  # beyond what no route could avoid
    all_missed: Array
    interval_s: Array


class Choice(NamedTuple):
    rule: Rule
    price_j: float


@dataclass(eq=False)
class _Table:
    """Every way to run one placement, scored on some of the frames."""

    placed: Placed
    settings: Settings
    second_after_s: float | None
    energy_j: Array
    missed: Array  # a row for each way, and a column for each group
    workers: Mapping[str, Array]

    def route(self, way: int) -> Route:
        route, (speeds_hz, boosts_s, cores, _) = self.placed.route, self.settings
        return Route(
            route.placement,
            {node: its[way] for node, its in speeds_hz.items()},
            route.rates_bps,
            {node: its[way] for node, its in boosts_s.items() if its[way] < math.inf},
            second_after_s=self.second_after_s,
            cores={node: its[way] for node, its in cores.items() if self.placed.nodes[node].cores > 1},
            workers={node: int(its[way, 0]) for node, its in self.workers.items()},
            knobs=route.knobs,
        )

    def best(self, price_j: float) -> tuple[float, int]:
        scores = self.energy_j + price_j * self.missed.sum(1)
        return float(scores.min()), int(scores.argmin())


class Chooser:
    """For one sample, and the candidates that are in reach."""

    def __init__(
        self,
        sample: FrameSample,
        nodes: Mapping[str, NodeView],
        candidates: Iterable[Route],
        *,
        debt: float = 0.0,
        hedges: bool = False,
        full_speed: bool = False,
        gains: Mapping[str | Hop, float] | None = None,
        weight: Callable[[str], float] | None = None,
    ) -> None:
        self.sample, self._testbed, self.nodes = sample, sample.testbed, nodes
        self._debt, self._hedges, self._full_speed, self._gains = debt, hedges, full_speed, gains or {}
        self._weight = weight or self._testbed.stream.weight  # of each tier's energy
        self._placed: dict[object, Placed] = {}
        self._seconds: dict[Placed, Route | None] = {}
        self._proposed: dict[Placed, list[Route]] = {}
        for route in candidates:
            self._proposed.setdefault(self.placed(route), []).append(route)
        self._fastest = {placed: placed.fastest() for placed in self._proposed}
        least_s = np.min([each.time_s.min(0) for each in self._fastest.values()], axis=0)
        usual_s = np.array([quantile(least_s, weight, 0.5) for weight in sample.by_group])[sample.group]
        deadline_s = self._testbed.deadline_s
        self.deadline_s: Array = np.where(usual_s > deadline_s, AS_FAST * usual_s, deadline_s)
        # A frame that no route could finish in time is lost anyway, and must not set the plan.
        self._hopeful = least_s <= self.deadline_s
        self._turns = self._deal()
        fewest = [self._all_missed(each).min(0) for each in self._fastest.values()]
        fewest += [sum(p.share * self._all_missed(p.fastest()).min(0) for p in self._turns)] * bool(
            self._turns
        )
        self._unavoidable = np.min(fewest, axis=0)
        # While misses are cheap to avoid, the aim is half of what is allowed. A dear price is paid only
        # where the sample shows beyond its own error that the promise needs it, or misses have run up a debt.
        allowed = 1 - self._testbed.on_time
        error = math.sqrt(allowed / max(len(sample.frames), SAMPLE_FRAMES / 2))
        self.aim = allowed / 2 + 1e-9
        self.limit = max(allowed + error - debt / SAMPLE_FRAMES, self.aim)
        self.singles: list[_Table] = []
        self.least_j: dict[object, float] = {}  # that each placement could cost, if it can be on time at all

    def placed(self, route: Route) -> Placed:
        if (key := (route.key[0], route.key[2], frozenset(route.knobs.items()))) not in self._placed:
            self._placed[key] = Placed(self.sample, self.nodes, route, self._weight, self._gains)
        return self._placed[key]

    def choose(self, may_split: bool) -> Choice:
        """At the lowest price of a miss at which the best rule keeps the promise."""
        split = self._split() if may_split and not self.sample.unseen else None
        everything, ways, predicted = (
            np.ones(len(self.sample.frames), bool),
            list[tuple[Placed, Settings]](),
            [],
        )
        self.singles = []
        for placed, its_ways, least_j in self._cheapest_first(prune=not split):
            kept = (t.energy_j[t.missed.max(1) <= self.aim].min(initial=math.inf) for t in self.singles)
            if len(ways) >= LEAST_RIVALS and least_j > min(kept) * (1 + NEGLIGIBLE):
                break
            ways.append((placed, settings := self._settings(placed, its_ways)))
            predicted.append(placed.predict(settings))
            self.singles += self._tables(placed, settings, predicted[-1], everything)
        pairs = self._pairs(ways, predicted, split) if split else []
        least_j = max(min(table.energy_j.min() for table in self.singles), 1e-6)
        options = [[table] for table in self.singles] + pairs
        if in_turn := [(placed, self._settings(placed, Ways(placed))) for placed in self._turns]:
            options.append([next(self._tables(p, its, p.predict(its), everything)) for p, its in in_turn])
        for price_j, times in zip((least_j * PRICES).tolist(), PRICES, strict=True):
            best = {table: table.best(price_j) for table in {table for option in options for table in option}}
            # A second route to keep is a cost of its own.
            tables = min(options, key=lambda its: sum(best[t][0] for t in its) * (1 + NEGLIGIBLE * len(its)))
            worst = np.sum([table.missed[best[table][1]] for table in tables], axis=0).max()
            if worst <= (self.aim if times < DEAR else self.limit):
                break
        for table in self.singles:  # With a longer sample there is less doubt, and slower ways will do.
            key, hoped_j = table.placed.route.key[0], best[table][0] / self.sample.margin**4
            self.least_j[key] = max(self.least_j[key], hoped_j)
        routes = tuple(table.route(best[table][1]) for table in tables)
        shares = tuple(table.placed.share for table in tables if table.placed.share < 1)
        return Choice(Rule(routes, split if len(routes) > 1 and not shares else None, shares), price_j)

    def score(self, rule: Rule) -> Score:
        heavy = rule.split.heavy(self.sample) if rule.split else np.zeros(len(self.sample.frames), bool)
        placements, parts = [self.placed(route) for route in rule.routes], []
        placements = taking_turns(placements, rule.shares) if rule.shares else placements
        shares = rule.shares or (~heavy, heavy)
        for route, placed, other, own in zip(rule.routes, placements, placements[::-1], shares, strict=False):
            alone = isinstance(own, np.ndarray) and not placed.radios.keys() <= other.radios.keys()
            predicted = placed.at(route, cast(Mask, own) if alone else None)
            if route.second_after_s is not None and (second := self.second_for(placed)):
                predicted = self._hedged(placed, predicted, second, route.second_after_s)
            late = self._all_missed(predicted, np.full(len(heavy), self._testbed.deadline_s))
            figures = (predicted.energy_j, predicted.time_s, self._missed(placed, predicted), late)
            parts.append([own * its[0] for its in (*figures, predicted.interval_s)])
        return Score(*np.sum(parts, axis=0))

    def worst_group(self, missed: Array) -> float:
        return float((self.sample.by_group @ missed).max())

    def radios(self, rule: Rule) -> dict[str, RadioPower]:
        return {
            name: power for route in rule.routes for name, (power, _) in self.placed(route).radios.items()
        }

    def resources(self, routes: Iterable[Route]) -> set[str | Hop]:
        """The nodes that have tasks, and the links that carry data."""
        placed = [self.placed(route) for route in routes]
        return {step.node for its in placed for step in its.steps} | {h for its in placed for h in its.link_s}

    def hoping(self, gains: Mapping[str | Hop, float], candidates: Iterable[Route]) -> "Chooser":
        """As if these nodes and links were that many times faster."""
        return Chooser(
            self.sample, self.nodes, candidates, debt=self._debt, full_speed=self._full_speed, gains=gains
        )

    def second_for(self, placed: Placed) -> Route | None:
        """It shares no server with the first. Of those that are quick, the cheapest; or else the fastest."""
        if placed not in self._seconds:
            testbed, ranked = self._testbed, []
            quick_s = min(testbed.deadline_s, testbed.period_s or math.inf, QUICK_S)
            for route in self._second_candidates(placed) if self._hedges and placed.remote.any() else ():
                weight, second = self.sample.weight * placed.remote, self.placed(route)
                time_s = quantile(second.at(route).time_s[0], weight, 0.5)
                wake_j = sum(power.waking_j for power, _ in second.radios.values())
                ranked.append(((time_s > quick_s, wake_j * (time_s <= quick_s), time_s), route))
            self._seconds[placed] = min(ranked, key=lambda its: its[0])[1] if ranked else None
        return self._seconds[placed]

    def _second_candidates(self, placed: Placed) -> Iterator[Route]:
        """To each other node: what the first's servers do, or all that may run there. A state never moves."""
        testbed, placement = self._testbed, placed.route.placement
        stateless = {task for task, spec in testbed.graph.tasks.items() if not spec.states}
        offloaded = {task for task, node in placement.items() if node != testbed.mobile}
        for name, node in self.nodes.items():
            if (name == testbed.mobile or name not in placed.nodes) and offloaded <= node.tasks & stateless:
                for moved in (offloaded, node.tasks & stateless):
                    if can_take(second := {**placement, **dict.fromkeys(moved, name)}, testbed):
                        forecast = Forecast(cause="a frame was overdue")
                        yield Route(second, forecast=forecast, knobs=placed.route.knobs)

    def _cheapest_first(self, prune: bool) -> list[tuple[Placed, Ways, float]]:
        """Each with the least that it could cost. Only dataflow has so many ways that most must be spared."""
        bounds = []
        for placed, fastest in self._fastest.items():
            ways = Ways(placed)
            saved_j = sum(self._weight(placed.nodes[name].tier) * its for name, its in ways.savings_j.items())
            least_j = float(fastest.energy_j[-1] @ self.sample.weight) - saved_j
            hopeless = (fastest.time_s @ self.sample.weight).min() > self.deadline_s.max()
            self.least_j[placed.route.key[0]] = math.inf if hopeless else least_j
            bounds.append((placed, ways, least_j if prune and fastest.workers else -math.inf))
        return sorted(bounds, key=lambda each: each[2])

    def _deal(self) -> list[Placed]:
        if self._testbed.stream.scheduling != "dataflow" or not self._testbed.period_s:
            return []
        best = min(self._fastest, key=lambda its: (self._fastest[its].interval_s @ self.sample.weight).min())
        alike = [
            (placed, its)
            for placed, its in self._fastest.items()
            if _may_alternate(placed, best) and not placed.route.rates_bps
        ]
        return turns if len(turns := deal(alike, float(self.deadline_s.max()))) > 1 else []

    def _all_missed(self, predicted: Predicted, deadline_s: Array | None = None) -> Array:
        return missed(predicted, self.deadline_s if deadline_s is None else deadline_s, self.sample)

    def _missed(self, placed: Placed, predicted: Predicted) -> Array:
        avoidable = np.maximum(self._all_missed(predicted) - self._unavoidable, 0) * self._hopeful
        return cast(Array, avoidable + placed.first_calls_missed() / SAMPLE_FRAMES)

    def _settings(self, placed: Placed, ways: Ways) -> Settings:
        # Nodes share the time that messages leave by their work in the heaviest frame that can be saved.
        row = int(np.argmax((self._fastest.get(placed) or placed.fastest()).time_s[-1] * self._hopeful))
        work_s = [(step.node, placed.time_s(step)[row]) for step in placed.steps]
        sending_s = quantile(
            sum(placed.link_s.values(), np.zeros(len(self.deadline_s))),
            self.sample.weight * placed.remote + 1e-12,
            0.5,
        )
        per_work = max(self._testbed.deadline_s - sending_s, 0) / (sum(its for _, its in work_s) + 1e-9)
        left_s = {name: per_work * max(its for node, its in work_s if node == name) for name, _ in work_s}
        return ways.settings(self._proposed.get(placed, ()), left_s, self._full_speed)

    def _hedged(self, placed: Placed, first: Predicted, second: Route, after_s: float) -> Predicted:
        """The second's radio wakes for the frames that are overdue even at the top speeds."""
        other = self.placed(second)
        overdue = placed.at(Route({})).time_s[0] > after_s
        return hedged(first, other.at(second, overdue), after_s, other.idle_j())

    def _tables(
        self, placed: Placed, settings: Settings, predicted: Predicted, frames: Mask
    ) -> Iterator[_Table]:
        sample = self.sample
        choices: list[tuple[float | None, Predicted]] = [(None, predicted)]
        unreliable = any(
            sample.stretch[hop].max() > SURPRISE for hop in placed.link_s if hop in sample.stretch
        )
        if unreliable and self._testbed.stream.scheduling != "pts" and (second := self.second_for(placed)):
            slow_s = self.placed(second).at(second, ~frames).slow_s[0]
            if (
                after_s := round(
                    self._testbed.deadline_s - AS_FAST * quantile(slow_s, sample.weight * frames, 0.9), 3
                )
            ) > 0:
                choices.append((after_s, self._hedged(placed, predicted, second, after_s)))
        # The sample has no frame heavier than its heaviest, so it cannot show what an early boost is worth.
        boosts_s = np.array(list(settings.boost_after_s.values()) or [[math.inf]])
        lateness = np.where(np.isinf(boosts_s), 0, boosts_s).sum(0) / self._testbed.deadline_s
        # Under a quota a cycle costs the same at any speed, and the slowest leaves most for other mobiles.
        for name, speeds_hz in settings.speeds_hz.items():
            lateness = lateness + placed.nodes[name].crowded * np.array(speeds_hz) / max(speeds_hz)
        # That the n frames of a group all fell on the other side of a split may have been chance.
        others = (sample.in_group & ~frames).sum(1, keepdims=True)
        by_group = sample.by_group * np.where(frames, 1, 1 / (others + 1) ** 2)
        for timer_s, its in choices:
            energy_j = its.energy_j @ (sample.weight * frames) * (1 + NEGLIGIBLE * lateness)
            missed = self._missed(placed, its) @ by_group.T
            yield _Table(
                placed, settings, timer_s, placed.share * energy_j, placed.share * missed, its.workers
            )

    def _pairs(
        self, ways: Sequence[tuple[Placed, Settings]], shared: Sequence[Predicted], split: Split
    ) -> list[list[_Table]]:
        """A radio that only one of the two uses rests between that one's frames."""
        heavy, sides = split.heavy(self.sample), []
        for frames in (~heavy, heavy):
            side = []
            for (placed, settings), its in zip(ways, shared, strict=True):
                together = list(self._tables(placed, settings, its, frames))
                alone = placed.predict(settings, frames) if placed.radios else None
                side.append(
                    (
                        placed,
                        together,
                        list(self._tables(placed, settings, alone, frames)) if alone else together,
                    )
                )
            sides.append(side)
        return [
            [light, heavier]
            for one, *ones in sides[0]
            for other, *others in sides[1]
            if _may_alternate(one, other)
            # Shaping by tc, and a server that holds one speed, cannot change with each frame.
            and (one.route.rates_bps == other.route.rates_bps or not one.radios.keys() & other.radios.keys())
            and all(
                node.boosts
                for name, node in one.nodes.items()
                if name in other.nodes and node.tier != "mobile"
            )
            for light in ones[not one.radios.keys() <= other.radios.keys()]
            for heavier in others[not other.radios.keys() <= one.radios.keys()]
        ]

    def _split(self) -> Split | None:
        """The threshold, on what is known before a frame starts, that best predicts its time."""
        sample, best = self.sample, []
        times = np.log(np.mean([each.time_s[-1] for each in self._fastest.values()], axis=0) + 1e-6)
        times -= times @ sample.weight
        kinds: tuple[Literal["size", "last work"], ...] = ("size", "last work")
        for by in kinds if len(times) > 4 else ():
            values = _feature(sample, by)
            order = np.argsort(values)
            below, sums = (
                np.cumsum(sample.weight[order])[1:-2],
                np.cumsum((sample.weight * times)[order])[1:-2],
            )
            lower, upper = values[order][1:-2], values[order][2:-1]
            explained = sums**2 / np.maximum(below * (1 - below), 1e-12) * (upper > lower)
            at = int(explained.argmax())
            above = values > lower[at]
            if above.any() and values[above].mean() > SURPRISE * values[~above].mean():
                best.append((float(explained[at]), Split(by, float(lower[at] + upper[at]) / 2)))
        explained, split = max(best, default=(0.0, None))
        # The best of many thresholds explains about 10/n of the variance by chance.
        return (
            split
            if explained * len(times) > 10 * (times**2 @ sample.weight) + NEGLIGIBLE * len(times)
            else None
        )


def _may_alternate(one: Placed, other: Placed) -> bool:
    """A task with a state or a last result needs all frames on one node."""
    tasks = one.sample.testbed.graph.tasks.items()
    rooted = [task for task, spec in tasks if spec.follows_last_frame]
    return one.route.knobs == other.route.knobs and all(
        one.route.placement[task] == other.route.placement[task] for task in rooted
    )


def _feature(sample: FrameSample, by: str) -> Array:
    return sample.bits[sample.testbed.graph.source] if by == "size" else sample.before
