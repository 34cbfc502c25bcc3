"""A scene's true times and energies as arrays, for many placements and all frames at once."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.policy.interface import Route
from ecomobifog.simulator.clock import Clock
from ecomobifog.simulator.links import Wire
from ecomobifog.simulator.scene import Scene, TaskCost
from ecomobifog.tasks.steps import allows, result_names
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower

Array = NDArray[Any]

MOST_PLACEMENTS, MOST_CELLS = 3**10, 100_000
HEAD_BITS = 8 * 143  # of the smallest message
# The parts of its highest rate at which a radio with a convex curve may be run.
RATE_PARTS = np.geomspace(1, 1 / 64, 13)


class Laid(NamedTuple):
    """Some placements. The arrays have a row for each, and a column for each frame."""

    nodes: Array  # each task's, as a column
    bits: dict[Hop, Array]
    best_links: bool  # whether each link is taken at its best during the frame, or as it is at its start
    fastest_s: Array
    least_j: Array  # with no deadline
    fixed_j: Array  # the part that no speed changes
    running_w: Array  # for each placement: what is drawn for as long as a frame takes
    uses: Array  # first by slow radio


class Costs:
    def __init__(self, scene: Scene, options: RunOptions) -> None:
        self.scene, self.options, self.frames = scene, options, options.frames or 1
        self.first_frame = min(max(options.warm_up_frames, scene.period_s is not None), self.frames - 1)
        self._graph = graph = scene.workload.graph
        self._names, self._tasks = [scene.mobile, *scene.servers], list(graph.tasks)
        self._weights = {name: options.stream.weight(node.offer.tier) for name, node in scene.nodes.items()}
        frames = [scene.workload.costs(number) for number in range(self.frames)]
        table = np.array(
            [[each.tasks.get(task, TaskCost(0, 0, 0)) for each in frames] for task in self._tasks]
        )
        self._work, self._wait_s, sizes = table.reshape(-1, self.frames, 3).transpose(2, 0, 1)
        self._bits = dict(
            zip(
                [graph.source, *self._tasks],
                8 * np.vstack([[each.size_bytes for each in frames], sizes]),
                strict=True,
            )
        )
        self._called = {task: np.array([task in each.tasks for each in frames]) for task in self._tasks}
        self._task_s = {name: self._on_node(name) for name in self._names}  # by step, task and frame
        self._rates_bps = {
            (hop, best): self._on_link(hop, best) for hop in scene.links for best in (False, True)
        }
        # Under PTS the interval between results is at least the mean load of the nodes and links.
        self.overlap = len(scene.nodes) + len(scene.links) if options.pipelined else 1
        self.placements, self.every_placement = self._placements()
        self._gap_s = scene.period_s or float(
            np.median(np.min([its[-1].sum(0) for its in self._task_s.values()], axis=0))
        )
        self._radios: dict[str, tuple[RadioPower, list[str]]] = {}
        for server in scene.servers:
            link = scene.links[scene.mobile, server]
            self._radios.setdefault(link.interface or server, (cast(RadioPower, link.power), []))[1].append(
                server
            )
        # For each radio whose tail outlasts a frame: the energy to keep it awake for one, and to wake it.
        self.slow_radios = {
            name: (
                weight * power.base_w * self._gap_s,
                weight * (power.base_w * power.tail_s + power.wake_w * power.wake_s),
            )
            for name, (power, _) in self._radios.items()
            if power.tail_s > self._gap_s and (weight := self._weights[scene.mobile])
        }

    def all_laid(self, best_links: bool) -> Iterator[Laid]:
        rows = max(MOST_CELLS // self.frames, 1)
        for start in range(0, len(self.placements), rows):
            yield self._lay(self.placements[start : start + rows], best_links)

    def missed(self, time_s: Array) -> Array:
        """The share of frames that are late, or that a stream too slow for its source drops."""
        kept = np.minimum(
            (self.scene.period_s or math.inf)
            / np.maximum(np.minimum(time_s, 2 * self.options.stream.deadline_s + 2).mean(1), 1e-9),
            1,
        )
        return cast(Array, 1 - kept * (time_s <= self.options.stream.deadline_s).mean(1))

    def resources(self, laid: Laid, rows: Array) -> list[tuple[Array, Array]]:
        """The time and the energy of each node and then of each link, by setting, placement and frame."""
        resources = []
        for column, name in enumerate(self._names):
            there, node = laid.nodes[rows] == column, self.scene.nodes[name]
            time_s = there.astype(float) @ self._task_s[name]
            visits = (np.diff(there, axis=1, prepend=False) & there).sum(1)[:, None]
            for step, speed_hz in enumerate(node.offer.steps_hz):
                if head_start_s := node.head_start_s(speed_hz):
                    time_s[step] -= np.minimum(
                        visits * head_start_s, time_s[step] * (1 - node.share(speed_hz))
                    )
            power_w = np.array([node.offer.power.dynamic_w(speed_hz) for speed_hz in node.offer.steps_hz])
            resources.append((time_s, self._weights[name] * power_w[:, None, None] * time_s))
        return resources + [self._send(hop, bits[rows], laid.best_links) for hop, bits in laid.bits.items()]

    def ways(self, index: int) -> Iterator[tuple[Route, float, Array]]:
        """Each way to run one placement, with an estimate of its mean energy and of each frame's time."""
        laid, mobile = self._lay(self.placements[index : index + 1], best_links=False), self.scene.mobile
        placement = {
            task: self._names[column] for task, column in zip(self._tasks, laid.nodes[0], strict=True)
        }
        resources = [(its_s[:, 0], its_j[:, 0]) for its_s, its_j in self.resources(laid, np.zeros(1, int))]
        steps = [
            range(len(self.scene.nodes[name].offer.steps_hz)) if name in placement.values() else [-1]
            for name in self._names
        ]
        hops = [hop for hop, bits in laid.bits.items() if bits.any()]
        waits_s, radios_j = (
            self._waits_s(laid),
            sum(
                np.minimum(wake_j, stay_j * np.diff(np.flatnonzero(used), prepend=-1)).sum()
                for (stay_j, wake_j), used in zip(self.slow_radios.values(), laid.uses[:, 0], strict=True)
            ),
        )
        parts = max(
            (
                len(its_s)
                for (its_s, _), hop in zip(resources[len(steps) :], laid.bits, strict=True)
                if hop in hops
            ),
            default=1,
        )
        for *chosen, part in itertools.product(*steps, range(parts)):
            picks = [*chosen, *(min(part, len(its_s) - 1) for its_s, _ in resources[len(steps) :])]
            loads_s, energies_j = (
                np.array([its[at][pick] for its, pick in zip(resources, picks, strict=True)]) for at in (0, 1)
            )
            time_s = (loads_s.max(0) if self.options.pipelined else loads_s.sum(0)) + waits_s
            speeds_hz = {
                name: self.scene.nodes[name].offer.steps_hz[at]
                for name, at in zip(self._names, chosen, strict=True)
                if at >= 0
            }
            rates_bps = {
                hop: float(RATE_PARTS[part] * self._highest_bps(hop))
                for hop in hops
                if part and mobile in hop and self._is_convex(hop)
            }
            energy_j = (
                energies_j.sum(0) + laid.fixed_j[0] + laid.running_w[0] * time_s
            ).mean() + radios_j / self.frames
            yield Route(placement, speeds_hz, rates_bps, moves_states=True), float(energy_j), time_s

    def _waits_s(self, laid: Laid) -> Array:
        """For one placement: TCP's slow start for its usual messages, and its radios' wake-ups."""
        waits_s = np.full(self.frames, self.scene.trip_s)
        for hop, bits in laid.bits.items():
            if (sent := bits[0] > 0).any():
                truth, size_bytes = self.scene.links[hop], float(np.median(bits[0][sent])) / 8
                wire, gap_s = Wire(Clock(), truth), self._gap_s * self.frames / sent.sum()
                *_, last_s = (
                    wire.sent_at_s(n * gap_s, size_bytes, truth.cap_bps) - n * gap_s for n in range(1, 4)
                )
                waits_s += sent * max(last_s - 8 * size_bytes / self._highest_bps(hop), 0)
                if hop[0] == self.scene.mobile and not self.scene.nodes[hop[0]].offer.emulated:
                    power, rested_s = (
                        cast(RadioPower, truth.power),
                        np.diff(np.flatnonzero(sent), prepend=0) * self._gap_s,
                    )
                    waits_s[sent] += power.wake_s * (rested_s > power.tail_s)
        return waits_s

    def _lay(self, nodes: Array, best_links: bool) -> Laid:
        graph, scene, bits = self._graph, self.scene, {}
        at = dict(
            zip([graph.source, *self._tasks], np.vstack([np.zeros(len(nodes), int), nodes.T]), strict=True)
        )
        shown = {*result_names(graph), *graph.last_result_takers()}
        for hop in scene.links:
            sender, receiver = map(self._names.index, hop)
            crossing, sizes = [], []
            for name, its_bits in self._bits.items():
                takers = [task for task, spec in graph.tasks.items() if name in spec.inputs]
                needed = np.any([at[name] < 0, *(at[task] == receiver for task in takers)], axis=0)
                crossing.append((at[name] == sender) & (needed | (name in shown and receiver == 0)))
                sizes.append(
                    its_bits * (name in shown or np.all([self._called[task] for task in takers], axis=0))
                )
            bits[hop] = np.array(crossing, float).T @ np.array(sizes)
            # A server that is the only one to work on a frame answers, if only with a skip.
            if receiver == 0:
                called = (nodes == sender) @ np.array(list(self._called.values()))
                alone = np.isin(nodes, (0, sender)).all(1, keepdims=True) & called
                bits[hop] = np.maximum(bits[hop], alone)
            bits[hop] += HEAD_BITS * (bits[hop] > 0)
        idle_w = sum(
            self._weights[name]
            * offer.power.idle_w
            / offer.containers
            * ((nodes == column).any(1) | (column == 0))
            for column, name in enumerate(self._names)
            for offer in [scene.nodes[name].offer]
        )
        zero = np.zeros((len(nodes), self.frames))
        laid = Laid(nodes, bits, best_links, zero, zero, zero, zero[:, 0], zero)
        resources = self.resources(laid, np.arange(len(nodes)))
        least_s = dict(zip([*self._names, *bits], (its_s.min(0) for its_s, _ in resources), strict=True))
        fastest_s = (np.max if self.options.pipelined else np.sum)(
            list(least_s.values()), axis=0
        ) + scene.trip_s
        fixed_j, uses = zero + np.array(idle_w)[:, None] * (scene.period_s or 0), []
        span_s = scene.period_s or fastest_s
        for one, other in scene.links:
            if one < other:
                used = (bits[one, other] > 0) | (bits[other, one] > 0)
                fixed_j = fixed_j + used * span_s * scene.links[one, other].power.idle_w * sum(
                    self._shares((one, other))
                )
        for name, (power, servers) in self._radios.items():
            hops = [hop for server in servers for hop in ((scene.mobile, server), (server, scene.mobile))]
            used = sum(bits[hop] for hop in hops) + zero > 0
            if name in self.slow_radios:
                uses.append(used)
            else:
                away_s = sum(least_s[hop] for hop in hops) + np.minimum(
                    sum(least_s[s] for s in servers), power.tail_s
                )
                fixed_j = fixed_j + self._weights[scene.mobile] * used * power.base_w * np.minimum(
                    away_s + power.tail_s, span_s
                )
        running_w = np.array(idle_w) * (scene.period_s is None)
        least_j = fixed_j + sum(
            (its_j + running_w[:, None] / self.overlap * its_s).min(0) for its_s, its_j in resources
        )
        return Laid(
            nodes,
            bits,
            best_links,
            fastest_s,
            least_j,
            fixed_j,
            running_w,
            np.array(uses, bool).reshape(-1, *zero.shape),
        )

    def _send(self, hop: Hop, bits: Array, best_links: bool) -> tuple[Array, Array]:
        truth, (sender, receiver) = self.scene.links[hop], self._shares(hop)
        asked_bps = self._highest_bps(hop) * (RATE_PARTS if self._is_convex(hop) else RATE_PARTS[:1])
        on_air_s = bits / np.minimum(asked_bps[:, None, None], self._rates_bps[hop, best_links])
        if isinstance(power := truth.power, RadioPower):
            per_bit_j = [
                (sender * power.sending_w(bps) + receiver * power.receiving_w(bps)) / bps for bps in asked_bps
            ]
            energy_j = np.array(per_bit_j)[:, None, None] * bits
        else:
            energy_j = sender * power.hops * power.hop_w * on_air_s
        return on_air_s + truth.delay_s * (bits > 0), energy_j

    def _is_convex(self, hop: Hop) -> bool:
        power = self.scene.links[hop].power
        return (
            isinstance(power, RadioPower)
            and self.scene.shaping != "off"
            and max(power.tx_exponent, power.rx_exponent) > 1
        )

    def _highest_bps(self, hop: Hop) -> float:
        truth = self.scene.links[hop]
        return min(truth.rate_bps, (self.scene.shaping != "off" and truth.cap_bps) or math.inf)

    def _shares(self, hop: Hop) -> list[float]:
        power = self.scene.links[hop].power
        server_share = power.server_share if isinstance(power, RadioPower) else 1
        return [self._weights[end] * (1 if end == self.scene.mobile else server_share) for end in hop]

    def _on_node(self, name: str) -> Array:
        node = self.scene.nodes[name]
        paces = [
            [node.pace(task, hz) if self._may_run(task, name) else 0 for task in self._tasks]
            for hz in node.offer.steps_hz
        ]
        stretch = np.array([node.stretch(frame) for frame in range(self.frames)])
        return cast(Array, np.array(paces).reshape(len(paces), -1, 1) * self._work * stretch + self._wait_s)

    def _on_link(self, hop: Hop, best: bool) -> Array:
        """What the script leaves of a link at each frame's start, or at best while it may be under way."""
        script = [c for c in self.options.conditions if {c.server, c.peer or self.scene.mobile} == set(hop)]
        rates_bps = np.array(
            [math.inf, *((c.rate_bps or math.inf) if c.state == "on" else 1.0 for c in script)]
        )
        if best and not self.scene.period_s:  # When a frame starts then depends on the policy.
            return np.full(self.frames, rates_bps.max())
        deadline_s = self.options.stream.deadline_s
        starts_s, times_s = (
            np.arange(self.frames) * (self.scene.period_s or deadline_s / 2),
            [c.at_s for c in script],
        )
        first = np.searchsorted(times_s, starts_s, "right")
        last = np.searchsorted(
            times_s, starts_s + best * 2 * max(deadline_s, self.scene.period_s or 0), "right"
        )
        return np.array([rates_bps[a : b + 1].max() for a, b in zip(first, last, strict=True)])

    def _may_run(self, task: str, name: str) -> bool:
        node = self.scene.nodes[name]
        return allows(self._graph.tasks[task].on, name, node.offer.tier) and (
            node.tasks is None or task in node.tasks
        )

    def _placements(self) -> tuple[Array, bool]:
        """All of them; or if those are too many, all that change their node at most twice along the tasks."""
        tasks, columns = self._tasks, range(len(self._names))
        able = [[column for column in columns if self._may_run(task, self._names[column])] for task in tasks]
        if every := math.prod(map(len, able)) <= MOST_PLACEMENTS:
            rows = list(itertools.product(*able))
        else:
            rows = sorted({
                tuple(
                    its if (its := nodes[(at >= cuts[0]) + (at >= cuts[1])]) in own else own[0]
                    for at, own in enumerate(able)
                )
                for cuts in itertools.combinations_with_replacement(range(len(tasks) + 1), 2)
                for nodes in itertools.product(columns, repeat=3)
            })  # fmt: skip
        placements = np.array(rows, int).reshape(len(rows), len(tasks))
        linked = np.array([[a == b or (a, b) in self.scene.links for b in self._names] for a in self._names])
        fits = np.ones(len(rows), bool)
        for at, spec in enumerate(self._graph.tasks.values()):
            for name in set(spec.inputs) & set(tasks):
                fits &= linked[placements[:, tasks.index(name)], placements[:, at]]
        for group in self._graph.state_groups().values():
            fits &= np.ptp(placements[:, [tasks.index(task) for task in group]], axis=1) == 0
        return placements[fits], every
