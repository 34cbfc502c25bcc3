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
from ecomobifog.policy.profile import SAMPLE_FRAMES
from ecomobifog.policy.sample import Array, FrameSample, Mask, quantile
from ecomobifog.policy.simple import can_take
from ecomobifog.policy.view import NodeView
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower

# The parts of the time that a frame has, after which its node may raise the clock.
BOOST_AT = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0)
# A smaller part of the energy is within the model's error. It may buy an earlier boost, and moves nothing.
NEGLIGIBLE = 0.01
# Where no route can meet the deadline, one that is within this of the fastest is as good.
AS_FAST = 1.1
# A second route must be this quick for results to resume within a second of a silent loss.
QUICK_S = 0.3
# In times of a frame's energy, which is the least that a miss wastes.
TIME_PRICES_W = np.concatenate([[0], np.geomspace(1e-4, 1e3, 100)])[:, None]
PRICES, DEAR = 4.0 ** np.arange(11), 16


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


class Score(NamedTuple):
    energy_j: Array  # of each frame of the sample
    time_s: Array
    missed: Array  # beyond what no route could avoid
    all_missed: Array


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

    def route(self, way: int) -> Route:
        route, (speeds_hz, boosts_s) = self.placed.route, self.settings
        boost_after_s = {node: its[way] for node, its in boosts_s.items() if its[way] < math.inf}
        own_hz = {node: its[way] for node, its in speeds_hz.items()}
        return Route(
            route.placement, own_hz, route.rates_bps, boost_after_s, second_after_s=self.second_after_s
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
        self._fastest = {placed: placed.at(Route({})) for placed in self._proposed}
        least_s = np.min([each.time_s[0] for each in self._fastest.values()], axis=0)
        usual_s = np.array([quantile(least_s, weight, 0.5) for weight in sample.by_group])[sample.group]
        deadline_s = self._testbed.deadline_s
        self.deadline_s: Array = np.where(usual_s > deadline_s, AS_FAST * usual_s, deadline_s)
        # A frame that no route could finish in time is lost anyway, and must not set the plan.
        self._hopeful = least_s <= self.deadline_s
        self._unavoidable = np.min([self._all_missed(each)[0] for each in self._fastest.values()], axis=0)
        # While misses are cheap to avoid, the aim is half of what is allowed. A dear price is paid only
        # where the sample shows beyond its own error that the promise needs it, or misses have run up a debt.
        allowed = 1 - self._testbed.on_time
        error = math.sqrt(allowed / max(len(sample.frames), SAMPLE_FRAMES / 2))
        self.aim = allowed / 2 + 1e-9
        self.limit = max(allowed + error - debt / SAMPLE_FRAMES, self.aim)
        self.singles: list[_Table] = []

    def placed(self, route: Route) -> Placed:
        if (key := (route.key[0], route.key[2])) not in self._placed:
            self._placed[key] = Placed(self.sample, self.nodes, route, self._weight, self._gains)
        return self._placed[key]

    def choose(self, may_split: bool) -> Choice:
        """At the lowest price of a miss at which the best rule keeps the promise."""
        ways = [(placed, self._settings(placed)) for placed in self._proposed]
        predicted = [placed.predict(settings) for placed, settings in ways]
        everything = np.ones(len(self.sample.frames), bool)
        self.singles = [
            t for way, its in zip(ways, predicted, strict=True) for t in self._tables(*way, its, everything)
        ]
        split = self._split() if may_split and not self.sample.unseen else None
        pairs = self._pairs(ways, predicted, split) if split else []
        least_j = max(min(table.energy_j.min() for table in self.singles), 1e-6)
        options = [[table] for table in self.singles] + pairs
        for price_j, times in zip((least_j * PRICES).tolist(), PRICES, strict=True):
            best = {table: table.best(price_j) for table in {table for option in options for table in option}}
            # A second route to keep is a cost of its own.
            tables = min(options, key=lambda its: sum(best[t][0] for t in its) * (1 + NEGLIGIBLE * len(its)))
            worst = np.sum([table.missed[best[table][1]] for table in tables], axis=0).max()
            if worst <= (self.aim if times < DEAR else self.limit):
                break
        routes = tuple(table.route(best[table][1]) for table in tables)
        return Choice(Rule(routes, split if len(routes) > 1 else None), price_j)

    def score(self, rule: Rule) -> Score:
        heavy = rule.split.heavy(self.sample) if rule.split else np.zeros(len(self.sample.frames), bool)
        parts = []
        for route, other, own in zip(rule.routes, rule.routes[::-1], (~heavy, heavy), strict=False):
            placed = self.placed(route)
            predicted = placed.at(
                route, None if placed.radios.keys() <= self.placed(other).radios.keys() else own
            )
            if route.second_after_s is not None and (second := self.second_for(placed)):
                predicted = self._hedged(placed, predicted, second, route.second_after_s)
            late = self._all_missed(predicted, np.full(len(own), self._testbed.deadline_s))
            parts.append(
                (predicted.energy_j[0], predicted.time_s[0], self._missed(placed, predicted)[0], late[0])
            )
        return Score(*(np.where(heavy, its[-1], its[0]) for its in zip(*parts, strict=True)))

    def worst_group(self, missed: Array) -> float:
        return float((self.sample.by_group @ missed).max())

    def radios(self, rule: Rule) -> dict[str, RadioPower]:
        return {
            name: power for route in rule.routes for name, (power, _) in self.placed(route).radios.items()
        }

    def resources(self, routes: Iterable[Route]) -> set[str | Hop]:
        """The nodes that have tasks, and the links that carry data."""
        placed = [self.placed(route) for route in routes]
        return {node for its in placed for node, *_ in its.steps} | {h for its in placed for h in its.link_s}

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
                        yield Route(second, forecast=Forecast(cause="a frame was overdue"))

    def _all_missed(self, predicted: Predicted, deadline_s: Array | None = None) -> Array:
        return missed(predicted, self.deadline_s if deadline_s is None else deadline_s, self.sample)

    def _missed(self, placed: Placed, predicted: Predicted) -> Array:
        avoidable = np.maximum(self._all_missed(predicted) - self._unavoidable, 0) * self._hopeful
        return cast(Array, avoidable + placed.first_calls_missed() / SAMPLE_FRAMES)

    def _settings(self, placed: Placed) -> Settings:
        """At a given price of time each node has one best step, so one sweep gives all worth trying."""
        testbed, nodes = self._testbed, {node: placed.nodes[node] for node, *_ in placed.steps}
        costs = {name: _steps(node) for name, node in nodes.items()}
        picks = [
            ((power_w + TIME_PRICES_W) / speed_hz).argmin(1).tolist() for power_w, speed_hz in costs.values()
        ]
        top = tuple(node.steps_hz[-1] for node in nodes.values())
        speeds = [
            tuple(node.steps_hz[at] for node, at in zip(nodes.values(), its, strict=True))
            for its in zip(*picks, strict=True)
        ]
        speeds += [
            tuple(min(route.speeds_hz.get(name, math.inf), node.steps_hz[-1]) for name, node in nodes.items())
            for route in self._proposed[placed]
        ]
        # Nodes share the time that messages leave by their work in the heaviest frame that can be saved.
        row = int(np.argmax(self._fastest[placed].time_s[0] * self._hopeful))
        work_s = [
            (node, cycles[row] / nodes[node].steps_hz[-1] + fixed_s[row])
            for node, cycles, fixed_s in placed.steps
        ]
        sending_s = quantile(
            sum(placed.link_s.values(), np.zeros(len(self.deadline_s))),
            self.sample.weight * placed.remote + 1e-12,
            0.5,
        )
        per_work = max(testbed.deadline_s - sending_s, 0) / (sum(its for _, its in work_s) + 1e-9)
        left_s = {name: per_work * max(its for node, its in work_s if node == name) for name in nodes}
        boosts = testbed.stream.scheduling == "sts" and any(node.boosts for node in nodes.values())
        ways = [
            (its, part)
            for its in ([top] if self._full_speed else dict.fromkeys([top, *speeds]))
            for part in (BOOST_AT if boosts and its != top else [math.inf])
        ]
        return Settings(
            {name: [its[at] for its, _ in ways] for at, name in enumerate(nodes)},
            {
                name: [
                    round(part * left_s[name], 4)
                    if node.boosts and its[at] < top[at] and part < math.inf
                    else math.inf
                    for its, part in ways
                ]
                for at, (name, node) in enumerate(nodes.items())
            },
        )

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
        upset = any(sample.stretch[hop].max() > SURPRISE for hop in placed.link_s if hop in sample.stretch)
        if upset and self._testbed.stream.scheduling == "sts" and (second := self.second_for(placed)):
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
            yield _Table(placed, settings, timer_s, energy_j, self._missed(placed, its) @ by_group.T)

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
        graph = self._testbed.graph
        rooted = [task for task, spec in graph.tasks.items() if spec.states or spec.remembers or spec.recalls]
        return [
            [light, heavier]
            for one, *ones in sides[0]
            for other, *others in sides[1]
            if all(one.route.placement[task] == other.route.placement[task] for task in rooted)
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
        times = np.log(np.mean([each.time_s[0] for each in self._fastest.values()], axis=0) + 1e-6)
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


def _steps(node: NodeView) -> tuple[Array, Array]:
    """Their powers and real speeds. On a crowded server a faster one seems a little dearer than it is."""
    power_w, speed_hz = np.array(
        [(node.power.dynamic_w(hz), node.power.effective_hz(hz)) for hz in node.steps_hz]
    ).T
    return power_w * (1 + NEGLIGIBLE * node.crowded * speed_hz / speed_hz[-1]), speed_hz


def _feature(sample: FrameSample, by: str) -> Array:
    return sample.bits[sample.testbed.graph.source] if by == "size" else sample.before
