"""A scene's true times and energies, for many placements and all frames at once.

An array has a row for each placement and a column for each frame, unless its comment says otherwise.
Every power and energy is weighted by the objective. Node 0 is the mobile.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.trace import data_head_bits
from ecomobifog.simulator.scene import Pace, Scene, TaskCost
from ecomobifog.tasks.steps import result_names
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower

Array = NDArray[Any]

MOST_PLACEMENTS = 3**10
MOST_CELLS = 100_000  # in one batch of rows
NOT_CALLED = TaskCost(0, 0, 0)
OFF_BPS = 1.0  # stands for a link that is off, so that its times stay finite


class Choices(NamedTuple):
    """What a node or a link takes at each of its ways or rates: by that, placement and frame."""

    time_s: Array
    energy_j: Array


class MobileRadio(NamedTuple):
    """One of the mobile's."""

    servers: list[str]
    hops: list[Hop]
    power: RadioPower
    awake_w: float
    wake_j: float


class Costs:
    def __init__(self, scene: Scene, options: RunOptions, setting: KnobSetting) -> None:
        self.scene, self.options, self.frames, self.setting = scene, options, options.frames or 1, setting
        self.graph = graph = scene.workload.graph
        self.names, self.tasks = [scene.mobile, *scene.servers], list(graph.tasks)
        self.placements, self.every_placement = _allowed_placements(scene, self.names)
        offers = {name: node.offer for name, node in scene.nodes.items()}
        self._weights = {name: options.stream.weight(offer.tier) for name, offer in offers.items()}
        # The least that it can be. A clock that is held at a step may add `held_w`.
        self.idle_w = {
            n: min(self._idle_w(n, hz) for hz in (None, *its.steps_hz)) for n, its in offers.items()
        }
        self.radios = list(self._radios())

        frames = [scene.workload.at(number, setting) for number in range(self.frames)]
        table = [[frame.tasks.get(task, NOT_CALLED) for frame in frames] for task in self.tasks]
        # These four are by task and frame.
        work, wait_s, output_bytes = np.array(table).reshape(-1, self.frames, 3).transpose(2, 0, 1)
        self._called = np.array([[task in frame.tasks for frame in frames] for task in self.tasks], float)
        self._value_bits = dict(zip(self.tasks, 8 * output_bytes, strict=True))
        self._value_bits[graph.source] = 8 * np.array([frame.size_bytes for frame in frames])
        self.ways = {name: list(self._ways(name)) for name in self.names}  # each a speed and a thread count
        # By node, and then by way, task and frame. `cores_s` is the time of all its cores together.
        self.task_s: dict[str, Array] = {}
        self.cores_s: dict[str, Array] = {}
        self._task_j: dict[str, Array] = {}
        for name in self.names:
            self._add_tasks(name, work, wait_s)

    def held_w(self, name: str) -> Array:
        """By way."""
        return np.array([self._idle_w(name, speed_hz) - self.idle_w[name] for speed_hz, _ in self.ways[name]])

    def batches(self, rows: Array) -> Iterator[Array]:
        size = max(MOST_CELLS // self.frames, 1)
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def uses(self, name: str, placements: Array) -> Array:
        """As one column: whether the node's idle power is charged."""
        return cast(Array, (placements == self.names.index(name)).any(1)[:, None] | (name == self.names[0]))

    def serial(self, placements: Array) -> Array:
        """As one column: whether each message holds its frame up. Among two servers, branches overlap."""
        graph, order = self.graph, [self.graph.source, *self.tasks]
        chain = all(graph.tasks[task].inputs == (before,) for before, task in itertools.pairwise(order))
        chain &= {*result_names(graph), *graph.last_result_takers()} <= {order[-1]}
        servers = sum(self.uses(server, placements) for server in self.scene.servers)
        return cast(Array, np.full((len(placements), 1), chain) | (servers < 2))

    def computing(self, name: str, placements: Array) -> Choices:
        node, there = self.scene.nodes[name], placements == self.names.index(name)
        whole_s, energy_j = (there.astype(float) @ table[name] for table in (self.task_s, self._task_j))
        time_s = whole_s.copy()
        visits = (np.diff(there, axis=1, prepend=False) & there).sum(1, keepdims=True)
        for way, (speed_hz, _) in enumerate(self.ways[name]):
            if head_start_s := node.head_start_s(speed_hz):
                time_s[way] -= np.minimum(visits * head_start_s, time_s[way] * (1 - node.share(speed_hz)))
        return Choices(time_s, energy_j * time_s / np.maximum(whole_s, 1e-12))

    def bits(self, placements: Array) -> dict[Hop, Array]:
        return {hop: self._bits(hop, placements) for hop in self.scene.links}

    def sending(self, hop: Hop, bits: Array, asked_bps: Array, given_bps: Array | float) -> Choices:
        """At each rate that may be asked of a link that gives `given_bps`. The times leave out its delay."""
        on_air_s = bits / np.minimum(asked_bps[:, None, None], given_bps)
        power, (sender, receiver) = self.scene.links[hop].power, self._shares(hop)
        if not isinstance(power, RadioPower):
            return Choices(on_air_s, sender * power.hops * power.hop_w * on_air_s)
        power = power.reaching(max(self.highest_bps(hop), self.highest_bps(hop[::-1])))
        watts = np.array([sender * power.sending_w(r) + receiver * power.receiving_w(r) for r in asked_bps])
        return Choices(on_air_s, (watts / asked_bps)[:, None, None] * bits)

    def links_idle_w(self, bits: dict[Hop, Array]) -> Array | float:
        """Each end pays for a link that the frame uses, whichever ways the data goes."""
        return sum(
            (bits[hop] + bits[hop[::-1]] > 0) * link.power.idle_w * sum(self._shares(hop))
            for hop, link in self.scene.links.items()
            if hop < hop[::-1]
        )

    def is_convex(self, hop: Hop) -> bool:
        """Whether a slower bit is a cheaper one."""
        power = self.scene.links[hop].power
        return isinstance(power, RadioPower) and max(power.tx_exponent, power.rx_exponent) > 1

    def highest_bps(self, hop: Hop) -> float:
        link = self.scene.links[hop]
        return min(link.rate_bps, (self.scene.shaping != "off" and link.cap_bps) or math.inf)

    def scripted_bps(self, hop: Hop, from_s: Array, until_s: Array) -> Array:
        """For each of these intervals, the most that the script leaves of a link."""
        script = [c for c in self.options.conditions if {c.server, c.peer or self.scene.mobile} == set(hop)]
        rates_bps = [math.inf, *((c.rate_bps or math.inf) if c.state == "on" else OFF_BPS for c in script)]
        firsts, lasts = np.searchsorted([c.at_s for c in script], [from_s, until_s], "right")
        return np.array([max(rates_bps[first : last + 1]) for first, last in zip(firsts, lasts, strict=True)])

    def _idle_w(self, name: str, speed_hz: float | None) -> float:
        offer = self.scene.nodes[name].offer
        return self._weights[name] * offer.power.idle_at_w(speed_hz) / offer.containers

    def _paces(self, name: str, speed_hz: float, threads: int) -> list[Pace]:
        pace, may_run = self.scene.nodes[name].pace, self.scene.may_run
        return [pace(task, speed_hz, threads) if may_run(task, name) else Pace(0, 0) for task in self.tasks]

    def _ways(self, name: str) -> Iterator[tuple[float, int]]:
        """A further thread is left out where it changes nothing."""
        offer = self.scene.nodes[name].offer
        for speed_hz, threads in itertools.product(offer.steps_hz, range(1, offer.cores + 1)):
            if threads == 1 or self._paces(name, speed_hz, threads) != self._paces(
                name, speed_hz, threads - 1
            ):
                yield speed_hz, threads

    def _add_tasks(self, name: str, work: Array, wait_s: Array) -> None:
        node, counts = self.scene.nodes[name], range(self.scene.nodes[name].offer.cores + 1)
        paces = np.array([self._paces(name, *way) for way in self.ways[name]]).reshape(-1, len(self.tasks), 2)
        stretch = np.array([node.stretch(frame) for frame in range(self.frames)])
        computing_s = paces[:, :, :1] * work * stretch
        self.task_s[name], self.cores_s[name] = computing_s + wait_s, computing_s * paces[:, :, 1:]
        in_use = self.cores_s[name] / np.maximum(self.task_s[name], 1e-12)
        power_w = [
            np.interp(its, counts, [node.offer.power.run_j(speed_hz, 1, count) for count in counts])
            for its, (speed_hz, _) in zip(in_use, self.ways[name], strict=True)
        ]
        self._task_j[name] = self._weights[name] * np.array(power_w) * self.task_s[name]

    def _bits(self, hop: Hop, placements: Array) -> Array:
        """A value goes once to each node where a task is called with it, and home if the mobile keeps it."""
        graph, (sender, receiver) = self.graph, map(self.names.index, hop)
        homeward = {*result_names(graph), *graph.last_result_takers()} if receiver == 0 else set()
        made_on = {
            graph.source: np.zeros(len(placements)),
            **dict(zip(self.tasks, placements.T, strict=True)),
        }
        bits = np.zeros((len(placements), self.frames))
        for name, node in made_on.items():
            rows = np.flatnonzero(node == sender)
            takers = (placements[rows] == receiver) & [name in spec.inputs for spec in graph.tasks.values()]
            if name in homeward:
                bits[rows] += self._value_bits[name]
            elif takers.any():
                bits[rows] += self._value_bits[name] * (takers @ self._called > 0)
        sent = bits > 0
        if receiver == 0:  # A server that alone works on a frame answers, if only with a skip.
            alone = np.isin(placements, (0, sender)).all(1, keepdims=True)
            sent |= alone & ((placements == sender) @ self._called > 0)
        return cast(Array, bits + sent * data_head_bits(0, 0))

    def _shares(self, hop: Hop) -> list[float]:
        """Of the link's power, for its sender and its receiver."""
        power = self.scene.links[hop].power
        server_share = power.server_share if isinstance(power, RadioPower) else 1
        return [self._weights[end] * (1 if end == self.scene.mobile else server_share) for end in hop]

    def _radios(self) -> Iterator[MobileRadio]:
        """Links that name one interface share a radio, with the states of the one that draws most."""
        mobile, links = self.scene.mobile, self.scene.links
        sharing: dict[str, list[str]] = {}
        for server in self.scene.servers:
            sharing.setdefault(links[mobile, server].interface or server, []).append(server)
        for servers in sharing.values():
            powers = [cast(RadioPower, links[mobile, server].power) for server in servers]
            power, weight = max(powers, key=lambda its: its.base_w), self._weights[mobile]
            hops = [hop for server in servers for hop in ((mobile, server), (server, mobile))]
            yield MobileRadio(
                servers, hops, power, weight * power.base_w, weight * power.wake_w * power.wake_s
            )


def _allowed_placements(scene: Scene, names: Sequence[str]) -> tuple[Array, bool]:
    """Each is a row with every task's node, by its place in `names`. And whether these are all."""
    graph = scene.workload.graph
    tasks = list(graph.tasks)
    able = [[node for node, name in enumerate(names) if scene.may_run(task, name)] for task in tasks]
    every = math.prod(map(len, able)) <= MOST_PLACEMENTS
    rows = list(itertools.product(*able)) if every else sorted(set(_in_three_runs(able, len(names))))
    placements = np.array(rows, int).reshape(len(rows), len(tasks))
    node_of = dict(zip(tasks, placements.T, strict=True))
    linked = np.array([[one == other or (one, other) in scene.links for other in names] for one in names])
    allowed = np.ones(len(rows), bool)
    for task, spec in graph.tasks.items():
        for name in node_of.keys() & spec.inputs:
            allowed &= linked[node_of[name], node_of[task]]
    for first, *others in graph.state_groups().values():
        for other in others:
            allowed &= node_of[first] == node_of[other]
    return placements[allowed], every


def _in_three_runs(able: Sequence[Sequence[int]], nodes: int) -> Iterator[tuple[int, ...]]:
    """Those that change their node at most twice along the tasks, but for the tasks that are pinned."""
    for first_cut, second_cut in itertools.combinations_with_replacement(range(len(able) + 1), 2):
        for first, second, third in itertools.product(range(nodes), repeat=3):
            wanted = (
                first if at < first_cut else second if at < second_cut else third for at in range(len(able))
            )
            yield tuple(node if node in own else own[0] for node, own in zip(wanted, able, strict=True))
