"""Sets of plans for branch and bound, told apart by what is powered, speed ranges and tasks' nodes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ecomobifog.solver.model.arrays import Array, Model

_MAX_SETS = 400
_MAX_SET_WORK = 1.5  # in eliminations of the whole region

Rest = Literal["short wait", "long wait", "awake"]


class Region(NamedTuple):
    bound_j: float
    on: int  # bit masks of switches; one that is in neither may be used, and is not paid for yet
    off: int
    idle_w: float  # of the switches that are on
    price_w: float = 0.0  # where the best bound is expected, above the least useful price; 0 if unknown
    spread: float = 0.0  # how far from there it may be, as a logarithm
    width: int = 0  # of the beam, once it has been widened
    speeds: tuple[tuple[int, float, float], ...] = ()  # resource, least and greatest slowdown
    choices: tuple[tuple[int, int, bool], ...] = ()  # task, node, whether it must or must not run there
    shares: tuple[tuple[int, float, float], ...] = ()  # server, least and greatest share that uses its radio
    rests: tuple[tuple[int, Rest], ...] = ()  # server, and how its radio spends the time between messages


class Switches:
    """Whatever has an idle power: each node (bit n of a mask), then each pair of linked nodes."""

    def __init__(self, model: Model) -> None:
        self._model, side = model, model.side
        self.nodes = count = side - 1
        idle_w, exists = model.idle_w.tolist(), model.exists.tolist()
        self.ends = [(n, n) for n in range(count)]
        self.ends += [
            (a, b)
            for a, b in itertools.combinations(range(count), 2)
            if exists[a * side + b] or exists[b * side + a]
        ]
        self.idle_w = [idle_w[a * side + b] * (1 if a == b else 2) for a, b in self.ends]
        # Waking a radio costs energy and time that no idle power shows.
        self.sleeps = [bool(model.radios and model.radios.server[a * side + b]) for a, b in self.ends]
        index = [[0] * count for _ in range(count)]
        for switch, (a, b) in enumerate(self.ends):
            index[a][b] = index[b][a] = switch
        self.index = np.array(index)
        self._radios = [(switch, b) for switch, (a, b) in enumerate(self.ends) if a == 0 < b]

    def unpack(self, masks: Sequence[int]) -> Array:
        size = len(self.ends) // 8 + 1
        raw = np.frombuffer(b"".join([mask.to_bytes(size, "little") for mask in masks]), dtype=np.uint8)
        return np.unpackbits(raw.reshape(len(masks), size), axis=1, bitorder="little").view(bool)

    def live_nodes(self, region: Region) -> int:
        return self.nodes - (region.off & ((1 << self.nodes) - 1)).bit_count()

    def turn_on(self, region: Region, switch: int) -> Region:
        on, idle_w = region.on, region.idle_w
        for part in {switch, *self.ends[switch]}:
            if not on >> part & 1:
                on, idle_w = on | 1 << part, idle_w + self.idle_w[part]
        return Region(region.bound_j, on, region.off, idle_w, *region[4:])

    def turn_off(self, region: Region, switch: int) -> Region:
        return Region(region.bound_j, region.on, region.off | 1 << switch, *region[3:])

    def whole(self) -> Region:
        useful: Array = self._model.allowed.any(0)
        useless = sum(1 << n for n, used in enumerate(useful.tolist()) if not used)
        return Region(0.0, 1, useless, self.idle_w[0])

    def reachable(self, region: Region) -> bool:
        """A server in use needs some radio, since every task descends from one on the mobile."""
        off = region.off
        return region.on == 1 or any(not (off >> switch | off >> b) & 1 for switch, b in self._radios)

    def costliest_open(self, region: Region) -> int | None:
        """The costliest node that is neither on nor off, or else the costliest such radio."""
        decided = region.on | region.off
        radios = [s for s, b in self._radios if region.on >> b & 1 and (self.idle_w[s] or self.sleeps[s])]
        switches = [n for n in range(self.nodes) if not decided >> n & 1]
        switches = switches or [switch for switch in radios if not decided >> switch & 1]
        return max(switches, key=self.idle_w.__getitem__, default=None)

    def roots(self) -> list[Region]:
        """Regions that cover every plan. On a small platform: each choice of servers and radios."""
        regions = [self.whole()]
        if self.nodes > 4:
            # One server alone is often best. These overlap the whole, and give it a plan to beat.
            servers = (1 << self.nodes) - 2
            alone = [
                self.turn_on(regions[0], switch)._replace(off=servers & ~(1 << b))
                for switch, b in self._radios
                if not regions[0].off >> b & 1
            ]
            return [regions[0]._replace(off=servers), *alone, *regions]
        for switch, (a, b) in enumerate(self.ends):
            if (self.idle_w[switch] or self.sleeps[switch]) and b and a in (0, b):
                regions = [
                    child
                    for region in regions
                    for child in (
                        [region]
                        if region.off >> b & 1
                        else [self.turn_off(region, switch), self.turn_on(region, switch)]
                    )
                ]
        return list(filter(self.reachable, regions))

    def server_sets(self, region: Region, most_w: float) -> list[Region] | None:
        """Decide every node, in each way that idles below `most_w`. None if that would not be quicker."""
        undecided = [node for node in range(self.nodes) if not (region.on | region.off) >> node & 1]
        children = [region]
        for node in undecided:
            with_it = [self.turn_on(c, node) for c in children if c.idle_w + self.idle_w[node] < most_w]
            children = [self.turn_off(child, node) for child in children] + with_it
            if len(children) > _MAX_SETS:
                return None
        # An elimination's tables typically span four tasks.
        work = sum(self.live_nodes(child) ** 4 for child in children)
        return children if undecided and work < _MAX_SET_WORK * self.live_nodes(region) ** 4 else None

    def unpaid(self, region: Region, placement: Array) -> list[int]:
        """The switches that a placement needs and the region has left open, costliest first."""
        model = self._model
        links = self.index[placement[model.source], placement[model.target]]
        needed = {*placement.tolist(), *links.tolist()}
        undecided = [switch for switch in needed if not (region.on | region.off) >> switch & 1]
        return sorted(undecided, key=lambda switch: -self.idle_w[switch])

    def split(self, region: Region, switches: list[int]) -> Iterator[Region]:
        for switch in switches:
            if not region.on >> switch & 1:
                yield self.turn_off(region, switch)
                region = self.turn_on(region, switch)
        yield region


def speed_ranges(model: Model, region: Region) -> Array:
    """The least and the greatest slowdown of each resource."""
    ranges = np.ones((2, model.side**2))
    ranges[1] = model.slowest
    for resource, low, high in region.speeds:
        ranges[:, resource] = low, high
    return ranges


def split_speeds(model: Model, region: Region, resource: int, slowdown: float) -> list[Region]:
    """Part a resource's range into what is at `slowdown`, faster and slower."""
    low, high = speed_ranges(model, region)[:, resource].tolist()
    slowdown = min(max(slowdown, low), high)
    node, other = divmod(resource, model.side)
    if node == other and node in model.steps:
        steps = [step for step in model.steps[node].tolist() if low <= step <= high]
        at = min(range(len(steps)), key=lambda i: abs(steps[i] - slowdown))
        parts = [(part[0], part[-1]) for part in (steps[:at], steps[at : at + 1], steps[at + 1 :]) if part]
    else:
        factor = math.exp(min(0.15, math.log(high / low) / 6))
        cuts = sorted({low, max(low, slowdown / factor), min(high, slowdown * factor), high})
        parts = list(itertools.pairwise(cuts))
    others = tuple(entry for entry in region.speeds if entry[0] != resource)
    return [region._replace(speeds=(*others, (resource, *part))) for part in parts]


def allowed_nodes(model: Model, region: Region) -> Array:
    allowed = model.allowed.copy()
    for task, node, must in region.choices:
        allowed[model.leader == model.leader[task]] &= (np.arange(allowed.shape[1]) == node) == must
    return allowed
