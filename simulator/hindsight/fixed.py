"""The cheapest single route that keeps the promise, or else the most punctual.

Playing every route would take hours. So estimates put them in order, and the first few are played in full.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.agent.mobile.streaming.backlog import LEAST_FRAMES
from ecomobifog.common.units import format_quantity
from ecomobifog.policy.interface import Frame, Policy, Route
from ecomobifog.policy.simple import all_on, can_take
from ecomobifog.policy.view import TestbedView
from ecomobifog.results.schema.replay import YardstickRecord
from ecomobifog.results.writer import setting_text
from ecomobifog.simulator.clock import Clock
from ecomobifog.simulator.hindsight.costs import Array, Choices, Costs
from ecomobifog.simulator.hindsight.dataflow import timing_s, with_workers
from ecomobifog.simulator.links import Wire
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import Scene
from ecomobifog.tasks.steps import cut_into_steps
from ecomobifog.testbed.model import Hop

MOST_PLAYED = 16
# An estimate may be this far off, so a route that seems a little worse is played too.
ESTIMATE_ERROR, MISSED_ERROR = 0.01, 0.02
# Under dataflow, estimates leave out queues, and the power that runs save by sharing a node.
MOST_PLAYED_DATAFLOW, ESTIMATE_ERROR_DATAFLOW = 32, 0.05
# The parts of its highest rate at which a radio with a convex curve may be run.
RATE_PARTS = np.geomspace(1, 1 / 64, 13)
# Once a frame has waited this long for a dead link, its server is known to be lost.
LOSS_S = 2.0


class RouteEstimate(NamedTuple):
    energy_j: float
    missed: float  # the share of frames that are late or dropped
    route: Route
    costs: Costs


class FixedRoute(Policy):
    """While a node of the route is away, its frames stay on the mobile."""

    def __init__(self, route: Route) -> None:
        self._route = self._now = route

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        return self._now

    def plan(self, testbed: TestbedView, news: str | None) -> None:
        if news:
            possible = can_take(self._route.placement, testbed)
            alone = Route(all_on(testbed.mobile, testbed), moves_states=True, knobs=self._route.knobs)
            self._now = self._route if possible else alone
            testbed.keep([self._now])


def play_route(scene: Scene, options: RunOptions, route: Route) -> YardstickRecord:
    tasks = Counter(route.placement.values())
    words = []
    for name, speed_hz in route.speeds_hz.items():
        counts = [
            f"{key} {table[name]}" for key in ("cores", "workers") if name in (table := getattr(route, key))
        ]
        shown = f" ({', '.join(counts)})" * bool(counts)
        words.append(f"{tasks[name]} on {name} at {format_quantity(speed_hz, 'Hz')}{shown}")
    words += [f"{a} → {b} at {format_quantity(bps, 'bit/s')}" for (a, b), bps in route.rates_bps.items()]
    graph = scene.workload.graph
    words += [setting_text(graph, graph.setting_of(route.knobs))] * bool(route.knobs)
    options = replace(options, placement=route.placement)  # The radios to other servers then sleep.
    return Simulation(scene, options, FixedRoute(route)).play().yardstick(", ".join(words))


def best_fixed(settings: Iterable[Costs], options: RunOptions) -> YardstickRecord:
    """At any of these settings of the knobs."""
    promise = options.stream.on_time - 1e-9
    most, error = (
        (MOST_PLAYED_DATAFLOW, ESTIMATE_ERROR_DATAFLOW) if options.dataflow else (MOST_PLAYED, ESTIMATE_ERROR)
    )

    def rank(its: YardstickRecord) -> tuple[float, float]:
        return -min(its.on_time_share, promise), its.energy_j

    played: dict[Route, YardstickRecord] = {}
    estimates = [estimate for costs in settings for estimate in _Estimator(costs, error).estimates()]
    for energy_j, _, route, costs in _in_order(estimates, 1 - promise):
        kept_j = min(
            (its.energy_j for its in played.values() if its.on_time_share >= promise), default=math.inf
        )
        wanted = min(promise, max((its.on_time_share for its in played.values()), default=0))
        failed = [route for route, its in played.items() if its.on_time_share < wanted]
        if energy_j < kept_j * (1 + error) and not _is_slower(route, failed):
            variants = with_workers(costs, route) if options.dataflow else [route]
            played[route] = min((play_route(costs.scene, options, its) for its in variants), key=rank)
        if len(played) == most:
            break
    return min(played.values(), key=rank)


def _in_order(estimates: Sequence[RouteEstimate], may_miss: float) -> list[RouteEstimate]:
    """Those that seem to keep the promise go first, by energy. Then come the most punctual of the others."""
    least_missed = max(may_miss, min(its.missed for its in estimates))
    hopeful = [its for its in estimates if its.missed <= least_missed + MISSED_ERROR]
    return sorted(hopeful, key=lambda its: (max(its.missed, may_miss), its.energy_j))


def _is_slower(route: Route, others: Sequence[Route]) -> bool:
    return any(
        (route.placement, route.cores, route.knobs) == (other.placement, other.cores, other.knobs)
        and all(hz <= other.speeds_hz[node] for node, hz in route.speeds_hz.items())
        and all(route.rates_bps.get(hop, math.inf) <= bps for hop, bps in other.rates_bps.items())
        for other in others
    )


class _Estimator:
    """Takes each link as it is at the frame's start, and lets no frame wait for another."""

    def __init__(self, costs: Costs, error: float) -> None:
        self._costs, self._scene, self._stream, self._error = costs, costs.scene, costs.options.stream, error

    def estimates(self) -> Iterator[RouteEstimate]:
        """Placement by placement, until none that is left could be cheaper."""
        costs, may_miss, kept_j = self._costs, 1 - self._stream.on_time, math.inf
        floors_j, missed = np.concatenate(
            [self._at_best(rows) for rows in costs.batches(costs.placements)], 1
        )
        hopeful = np.flatnonzero(missed <= max(may_miss, missed.min()) + MISSED_ERROR)
        for index in hopeful[np.argsort(floors_j[hopeful])]:
            if floors_j[index] > kept_j * (1 + self._error + 9 * ESTIMATE_ERROR):
                return
            for estimate in self._routes(costs.placements[index]):
                kept_j = min(kept_j, estimate.energy_j) if estimate.missed <= may_miss else kept_j
                yield estimate

    def _at_best(self, placements: Array) -> tuple[Array, Array]:
        """For each, the least energy and the least share missed at any of its speeds and rates."""
        bits = self._costs.bits(placements)
        choices = self._choices(placements, bits, self._scene.period_s or 0)
        loads_s = {key: its.time_s.min(0) for key, its in choices.items()}
        time_s, busy_s = self._timing_s(placements, None, loads_s, self._costs.serial(placements))
        work_j = sum(its.energy_j.min(0) for its in choices.values())
        energy_j = work_j + self._standing_j(placements, bits, loads_s, busy_s)
        return energy_j.mean(1), self._missed(time_s, busy_s)

    def _routes(self, nodes: Array) -> Iterator[RouteEstimate]:
        """One placement at each way of each of its nodes, and at each part of its convex radios' rates."""
        costs, scene, placements = self._costs, self._scene, nodes[None]
        placement = {task: costs.names[node] for task, node in zip(costs.tasks, nodes, strict=True)}
        bits = costs.bits(placements)
        # The pace of a source that is not live depends on the route, and is taken to be this one's fastest.
        fastest_s = {key: its.time_s.min(0) for key, its in self._choices(placements, bits, 0).items()}
        gap_s = scene.period_s or float(self._timing_s(placements, None, fastest_s, True)[1][0])
        choices = self._choices(placements, bits, gap_s)
        steps = cut_into_steps(costs.graph, placement, scene.mobile)
        turns = set(itertools.pairwise(step.node for step in steps))
        hidden = [hop for hop in bits if hop not in turns and costs.options.sequential]
        waits_s = sum(self._waits_s(hop, bits[hop][0], gap_s) for hop in bits if hop not in hidden)

        working = [name for name in costs.names if name in placement.values()]
        slowed = [hop for hop in bits if bits[hop].any() and len(choices[hop].time_s) > 1]
        settings = [range(len(choices[name].time_s)) for name in working]
        ways = np.array(list(itertools.product(*settings, range(len(RATE_PARTS) if slowed else 1))))
        for rows in costs.batches(ways):
            picks: dict[str | Hop, Array] = dict.fromkeys(choices, np.zeros(len(rows), int))
            picks.update([*zip(working, rows.T, strict=False), *((hop, rows[:, -1]) for hop in slowed)])
            loads_s = {key: choices[key].time_s[pick, 0] for key, pick in picks.items()}
            shown_s = {key: its_s for key, its_s in loads_s.items() if key not in hidden}
            time_s, busy_s = self._timing_s(placements, picks, shown_s, True, waits_s)
            work_j = sum(choices[key].energy_j[pick, 0] for key, pick in picks.items())
            energies_j = (work_j + self._standing_j(placements, bits, loads_s, busy_s)).mean(1)
            energies_j += sum(costs.held_w(name)[picks[name]] for name in working) * self._gap_s(busy_s)
            missed = self._missed(time_s, busy_s)
            for (*at, part), energy_j, its_missed in zip(rows, energies_j, missed, strict=True):
                chosen = {name: costs.ways[name][way] for name, way in zip(working, at, strict=True)}
                route = Route(
                    placement,
                    {name: speed_hz for name, (speed_hz, _) in chosen.items()},
                    {hop: float(RATE_PARTS[part] * costs.highest_bps(hop)) for hop in slowed if part},
                    moves_states=True,
                    cores={name: way[1] for name, way in chosen.items() if scene.nodes[name].offer.cores > 1},
                    knobs=costs.graph.values_of(costs.setting),
                )
                yield RouteEstimate(energy_j, its_missed, route, costs)

    def _choices(self, placements: Array, bits: dict[Hop, Array], gap_s: float) -> dict[str | Hop, Choices]:
        costs, starts_s = self._costs, gap_s * np.arange(self._costs.frames)
        choices: dict[str | Hop, Choices] = {name: costs.computing(name, placements) for name in costs.names}
        for hop, link in self._scene.links.items():
            parts = RATE_PARTS if costs.is_convex(hop) and self._scene.shaping != "off" else RATE_PARTS[:1]
            given_bps = costs.scripted_bps(hop, starts_s, starts_s) if gap_s else math.inf
            on_air_s, energy_j = costs.sending(hop, bits[hop], parts * costs.highest_bps(hop), given_bps)
            delay_s = 0 if costs.options.pipelined else link.delay_s * (bits[hop] > 0)
            choices[hop] = Choices(on_air_s + delay_s, energy_j)
        return choices

    def _timing_s(
        self,
        placements: Array,
        picks: dict[str | Hop, Array] | None,
        loads_s: dict[str | Hop, Array],
        serial: Array | bool,
        waits_s: Array | float = 0,
    ) -> tuple[Array, Array]:
        """What the deadline bounds, and by row the mean time for which a frame keeps the next one back."""
        if self._costs.options.dataflow:
            time_s, busy_s = timing_s(self._costs, placements, picks, loads_s)
            return time_s + waits_s, busy_s
        if self._costs.options.pipelined:  # Results come at the pace of the busiest node or link.
            time_s = np.max(list(loads_s.values()), axis=0)
        else:
            in_turn = (its_s if isinstance(key, str) else its_s * serial for key, its_s in loads_s.items())
            time_s = cast(Array, sum(in_turn) + self._scene.trip_s + waits_s)
        return time_s, np.minimum(time_s, 2 * self._stream.deadline_s + LOSS_S).mean(1)

    def _waits_s(self, hop: Hop, bits: Array, gap_s: float) -> Array:
        """By frame: TCP's slow start for a link's usual message, and its radio's wake-ups."""
        scene, waits_s, sent = self._scene, np.zeros(len(bits)), np.flatnonzero(bits)
        if len(sent) and not self._costs.options.pipelined:
            link, size_bytes = scene.links[hop], float(np.median(bits[sent])) / 8
            wire, pause_s = Wire(Clock(), link), gap_s * len(bits) / len(sent)
            for start_s in pause_s * np.arange(1, 4):  # By the third message the window has settled.
                took_s = wire.sent_at_s(start_s, size_bytes, self._costs.highest_bps(hop)) - start_s
            waits_s[sent] = max(took_s - 8 * size_bytes / self._costs.highest_bps(hop), 0)
            if hop[0] == scene.mobile and not scene.nodes[scene.mobile].offer.emulated:
                power = next(radio.power for radio in self._costs.radios if hop in radio.hops)
                waits_s[sent] += power.wake_s * (np.diff(sent, prepend=0) * gap_s > power.tail_s)
        return waits_s

    def _standing_j(
        self, placements: Array, bits: dict[Hop, Array], loads_s: dict[str | Hop, Array], busy_s: Array
    ) -> Array:
        """Idle power, and radios that are awake."""
        costs, numbers = self._costs, np.arange(self._costs.frames)
        gap_s = self._gap_s(busy_s)[:, None]
        idle_w = sum(watts * costs.uses(name, placements) for name, watts in costs.idle_w.items())
        energy_j = (idle_w + costs.links_idle_w(bits)) * gap_s + np.zeros(costs.frames)
        for radio in costs.radios:
            used, tail_s = np.any([bits[hop] for hop in radio.hops], axis=0), radio.power.tail_s
            last_use = np.maximum.accumulate(np.where(used, numbers, -1), axis=1)
            since_s = gap_s * np.diff(last_use, axis=1, prepend=-1)
            answer_s = sum(loads_s[server] for server in radio.servers)
            awake_s = sum(loads_s[hop] for hop in radio.hops) + np.minimum(answer_s, tail_s) + tail_s
            wake_ups = used * (1.0 * (since_s > awake_s) + (answer_s > tail_s))
            energy_j = energy_j + radio.awake_w * np.minimum(awake_s, since_s) + radio.wake_j * wake_ups
        return cast(Array, energy_j)

    def _missed(self, time_s: Array, busy_s: Array) -> Array:
        """A stream that is slower than its live source drops frames, but for those that it has at the end."""
        held = LEAST_FRAMES + (0 if self._costs.options.sequential else len(self._scene.nodes))
        pace = (self._scene.period_s or math.inf) / np.maximum(busy_s, 1e-9)
        taken = np.minimum(pace + held / self._costs.frames, 1)
        return cast(Array, 1 - taken * (time_s <= self._stream.deadline_s).mean(1))

    def _gap_s(self, busy_s: Array) -> Array:
        return np.maximum(busy_s + self._scene.read_s, self._scene.period_s or 0)
