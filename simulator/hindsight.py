"""Two yardsticks for a run, from the scene's true costs. Nothing here comes from the planner.

`fixed` is the cheapest single route that keeps the promise, or else the most punctual. Estimates put all
routes in order, and the first few are then played in full. `per_frame` is a lower bound even for a policy
that knows every frame and link in advance, changes speeds within a frame, and picks which frames to miss.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.common.units import format_quantity
from ecomobifog.policy.interface import Frame, Policy, Route
from ecomobifog.policy.simple import all_on, can_take
from ecomobifog.policy.view import TestbedView
from ecomobifog.results.schema.replay import HindsightRecord, YardstickRecord
from ecomobifog.simulator.costs import Array, Costs, Laid
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import Scene

MOST_PLAYED = 16
# An estimate may be this far off, so a route that seems a little worse is played too.
ESTIMATE_ERROR, MISSED_ERROR = 0.01, 0.02
TIME_PRICES_W = np.concatenate([[0], np.geomspace(0.03, 300, 24)])
MISS_PRICES = np.concatenate([[0], np.geomspace(0.01, 1000, 40)])  # in times of a frame's energy


class FixedRoute(Policy):
    """While a node of the route is away, its frames stay on the mobile."""

    def __init__(self, route: Route) -> None:
        self._route = self._now = route

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        return self._now

    def plan(self, testbed: TestbedView, news: str | None) -> None:
        if news:
            possible = can_take(self._route.placement, testbed)
            self._now = self._route if possible else Route(all_on(testbed.mobile, testbed), moves_states=True)
            testbed.keep([self._now])


def hindsight(simulation: Simulation) -> HindsightRecord:
    """For a run that has been played."""
    world = simulation.world
    frames = max(world.shell.frames_given, 1)
    options = replace(world.setup.options, frames=frames, duration_s=None, out=None, placement=None)
    options = replace(
        options, stream=replace(options.stream, strategy="exact")
    )  # so that any server may be used
    costs = Costs(world.scene, options)
    fixed = best_fixed(costs)
    return HindsightRecord(
        run=simulation.yardstick(),
        fixed=fixed,
        per_frame=lower_bound(costs, min(fixed.on_time_share, options.stream.on_time)),
        every_placement=costs.every_placement,
    )


def play_route(scene: Scene, options: RunOptions, route: Route) -> YardstickRecord:
    tasks = Counter(route.placement.values())
    words = [
        f"{tasks[node]} on {node} at {format_quantity(hz, 'Hz')}" for node, hz in route.speeds_hz.items()
    ]
    words += [f"{a} → {b} at {format_quantity(bps, 'bit/s')}" for (a, b), bps in route.rates_bps.items()]
    return Simulation(scene, options, FixedRoute(route)).play().yardstick(", ".join(words))


def best_fixed(costs: Costs) -> YardstickRecord:
    promise, played = costs.options.stream.on_time - 1e-9, list[YardstickRecord]()
    routes = list(_estimates(costs))
    least_missed = min(missed for _, missed, _ in routes)
    hopeful = [its for its in routes if its[1] <= max(1 - promise, least_missed) + MISSED_ERROR]
    # Those that seem to keep the promise go first. The others are played only if they could be cheaper.
    hopeful.sort(key=lambda its: (its[1] > 1 - promise, its[1] * (least_missed > 1 - promise), its[0]))
    failed: list[Route] = []
    for energy_j, _, route in hopeful:
        best_j = min((its.energy_j for its in played if its.on_time_share >= promise), default=math.inf)
        if (
            len(played) < MOST_PLAYED
            and energy_j < best_j * (1 + ESTIMATE_ERROR)
            and not _is_slower(route, failed)
        ):
            played.append(play_route(costs.scene, costs.options, route))
            failed += [route] * (
                played[-1].on_time_share < min(promise, max(its.on_time_share for its in played))
            )
    return min(played, key=lambda its: (-min(its.on_time_share, promise), its.energy_j))


def _is_slower(route: Route, others: Sequence[Route]) -> bool:
    return any(
        route.placement == other.placement
        and all(hz <= other.speeds_hz[node] for node, hz in route.speeds_hz.items())
        and all(route.rates_bps.get(hop, math.inf) <= bps for hop, bps in other.rates_bps.items())
        for other in others
    )


def _estimates(costs: Costs) -> Iterator[tuple[float, float, Route]]:
    """Each route's energy and share missed, until no placement that is left could be cheaper."""
    stream, best_j, least_missed = costs.options.stream, math.inf, 1.0
    floors_j, missed = np.concatenate(
        [(laid.least_j.mean(1), costs.missed(laid.fastest_s)) for laid in costs.all_laid(best_links=False)],
        axis=1,
    )
    hopeful = missed <= max(1 - stream.on_time, missed.min()) + MISSED_ERROR
    for index in np.flatnonzero(hopeful)[np.argsort(floors_j[hopeful])].tolist():
        if floors_j[index] > best_j * (1 + 10 * ESTIMATE_ERROR) and least_missed <= 1 - stream.on_time:
            return
        for route, energy_j, time_s in costs.ways(index):
            share = float(costs.missed(time_s[None])[0])
            least_missed, best_j = (
                min(share, least_missed),
                min(best_j, energy_j if share <= 1 - stream.on_time else math.inf),
            )
            yield energy_j, share, route


def lower_bound(costs: Costs, on_time: float) -> YardstickRecord:
    """The Lagrangian dual: any price on time, and any price on a miss, gives a bound."""
    radios, frames = costs.slow_radios, costs.frames
    states = np.array(list(itertools.product((False, True), repeat=len(radios))), bool).reshape(
        2 ** len(radios), -1
    )
    timely_j, late_j = np.full((2, len(states), frames), np.inf)
    for laid in costs.all_laid(best_links=True):
        fits = np.all(laid.uses[None] <= states[:, :, None, None], axis=1)  # by state, placement and frame
        late_j = np.minimum(late_j, np.where(fits, laid.least_j, np.inf).min(1))
        possible = fits & (laid.fastest_s <= costs.options.stream.deadline_s)
        if len(rows := np.flatnonzero((possible & (laid.least_j < timely_j[:, None])).any((0, 2)))):
            timely_j = np.minimum(
                timely_j, np.where(possible[:, rows], _within_deadline_j(costs, laid, rows), np.inf).min(1)
            )
    prices_j = MISS_PRICES * max(late_j.min(0).mean(), 1e-9)
    # A radio with a long tail ties each frame to those before it. It may be awake already at the start.
    change_j = sum(
        (
            np.where(states[:, None, at], min(stay_j, wake_j), wake_j) * states[None, :, at]
            for at, (stay_j, wake_j) in enumerate(radios.values())
        ),
        np.zeros((len(states), len(states))),
    )
    totals_j = np.zeros((len(prices_j), len(states)))
    for frame in range(costs.first_frame, frames):
        own_j = np.minimum(timely_j[:, frame], late_j[:, frame] + prices_j[:, None])
        totals_j = (totals_j[:, :, None] + change_j).min(1) + own_j
    counted = max(frames - costs.first_frame, 1)
    missed = max(math.floor((1 - on_time) * frames + 1e-6), int(np.isinf(timely_j.min(0)).sum()))
    energy_j = float((totals_j.min(1) - prices_j * missed).max() / counted)
    return YardstickRecord(energy_j=energy_j, above_idle_j=None, on_time_share=1 - missed / frames)


def _within_deadline_j(costs: Costs, laid: Laid, rows: Array) -> Array:
    resources = costs.resources(laid, rows)
    energy_j = np.zeros((len(rows), costs.frames))
    for price_w in TIME_PRICES_W:
        per_s = price_w / costs.overlap + laid.running_w[rows, None] / costs.overlap
        priced_j = sum((its_j + per_s * its_s).min(0) for its_s, its_j in resources)
        energy_j = np.maximum(
            energy_j, priced_j - price_w * (costs.options.stream.deadline_s - costs.scene.trip_s)
        )
    return energy_j + laid.fixed_j[rows]
