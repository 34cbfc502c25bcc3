"""The ways to run one placement that are worth scoring: each node's speed, cores and time to boost."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ecomobifog.policy.interface import Route
from ecomobifog.policy.planner.scoring import Placed, Settings
from ecomobifog.policy.sample import Array

# The parts of the time that a frame has, after which its node may raise the clock.
BOOST_AT = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0)
# A smaller part of the energy is within the model's error. It may buy an earlier boost, and moves nothing.
NEGLIGIBLE = 0.01
TIME_PRICES_W = np.concatenate([[0], np.geomspace(1e-4, 1e3, 100)])[:, None]

Way = tuple[tuple[float, int], ...]  # for each node with tasks, its speed and its cores


class _States(NamedTuple):
    """One node's speeds and cores, with the mean frame's energy and time at each."""

    each: list[tuple[float, int]]
    energy_j: Array
    time_s: Array


class Ways:
    def __init__(self, placed: Placed) -> None:
        self._placed, self._testbed = placed, placed.sample.testbed
        self._dataflow = self._testbed.stream.scheduling == "dataflow"
        self._nodes = {step.node: placed.nodes[step.node] for step in placed.steps}
        self._states = {name: self._states_of(name) for name in self._nodes}
        self._top: Way = tuple((node.steps_hz[-1], node.cores) for node in self._nodes.values())

    @property
    def savings_j(self) -> dict[str, float]:
        """The most that each node could save on its top speed."""
        return {name: float(its.energy_j[-1] - its.energy_j.min()) for name, its in self._states.items()}

    def settings(self, proposed: Iterable[Route], left_s: Mapping[str, float], full_speed: bool) -> Settings:
        """`left_s` is each node's part of the deadline."""
        sweep = self._sweep()
        given = [
            tuple(
                (min(route.speeds_hz.get(name, top_hz), top_hz), route.cores.get(name, cores))
                for name, (top_hz, cores) in zip(self._nodes, self._top, strict=True)
            )
            for route in proposed
        ]
        ways: list[tuple[Way, float]] = []
        for way in (
            [self._top] if full_speed else dict.fromkeys([self._top, *sweep, *self._between(sweep), *given])
        ):
            # Under dataflow a boost costs a node its other workers, so few ways can use one.
            boosts = bool(self._slowed(way)) and (not self._dataflow or way in (*sweep[:2], *given))
            ways += [(way, part) for part in BOOST_AT * boosts + (math.inf,) * (self._dataflow or not boosts)]
        slowed = {way: self._slowed(way) for way, _ in ways}
        return Settings(
            {name: [way[at][0] for way, _ in ways] for at, name in enumerate(self._nodes)},
            {
                name: [
                    round(part * left_s[name], 4) if part < math.inf and name in slowed[way] else math.inf
                    for way, part in ways
                ]
                for name in self._nodes
            },
            {name: [way[at][1] for way, _ in ways] for at, name in enumerate(self._nodes)},
        )

    def _states_of(self, name: str) -> _States:
        """Those that keep up, if any does. A crowded server's speed seems a little dearer than it is."""
        node = self._nodes[name]
        each = list(itertools.product(node.steps_hz, self._placed.core_counts(name)))
        speeds_hz, cores = zip(*each, strict=True)
        energy_j, time_s, keeps_up = self._placed.mean_costs(name, speeds_hz, cores)
        energy_j *= 1 + NEGLIGIBLE * node.crowded * np.array(speeds_hz) / node.steps_hz[-1]
        useful = keeps_up | (not keeps_up.any())
        return _States(list(itertools.compress(each, useful)), energy_j[useful], time_s[useful])

    def _sweep(self) -> list[Way]:
        """At a given price of time each node has one best state, so one sweep gives most worth trying."""
        picks = [
            [its.each[at] for at in (its.energy_j + TIME_PRICES_W * its.time_s).argmin(1).tolist()]
            for its in self._states.values()
        ]
        return list(dict.fromkeys(zip(*picks, strict=True)))

    def _between(self, sweep: list[Way]) -> Iterable[Way]:
        """The busiest node's other states, for a deadline that falls there. Under dataflow, every node's."""
        by_work = sorted(enumerate(self._states.values()), key=lambda each: each[1].time_s.min())
        for at, (each, energy_j, time_s) in by_work[0 if self._dataflow else -1 :]:
            swept_s = time_s[[each.index(way[at]) for way in sweep]]
            # Under dataflow a state on fewer cores is not beaten by one on more, since it leaves them free.
            cores = np.array([count for _, count in each]) * self._dataflow
            beaten = (energy_j < energy_j[:, None]) & (time_s < time_s[:, None]) & (cores <= cores[:, None])
            for state in np.flatnonzero(~beaten.any(1)):
                nearest = sweep[abs(swept_s - time_s[state]).argmin()]
                for way in (nearest, sweep[0])[: 1 + self._dataflow]:
                    yield (*way[:at], each[state], *way[at + 1 :])

    def _slowed(self, way: Way) -> set[str]:
        """The nodes that a boost would speed up."""
        nodes = zip(self._nodes.items(), way, strict=True) if self._testbed.stream.scheduling != "pts" else ()
        return {name for (name, node), (speed_hz, _) in nodes if node.boosts and speed_hz < node.steps_hz[-1]}
