"""A lower bound on the energy of any policy that has a given share of its frames on time.

It holds even for one that knows every frame and link in advance, changes speeds within a frame, and picks
which frames to miss. It is a Lagrangian dual: any price on time, and any price on a miss, gives a bound.
Wherever a cost depends on more than this file follows, the least that it could be is taken.
"""

import itertools
import math
from typing import NamedTuple, cast

import numpy as np

from ecomobifog.policy.view import longest_wait_s
from ecomobifog.results.schema.replay import YardstickRecord
from ecomobifog.simulator.hindsight.costs import Array, Choices, Costs, MobileRadio
from ecomobifog.testbed.model import Hop

TIME_PRICES_W = np.concatenate([[0], np.geomspace(0.03, 300, 24)])
MISS_PRICES = np.concatenate([[0], np.geomspace(0.01, 1000, 40)])  # in times of a frame's energy
RATE_PARTS = np.geomspace(1, 1 / 64, 25)
MOST_TIES, MOST_ROUNDS = 5, 20


class Tie(NamedTuple):
    """What is paid while frames use a server or a radio, and so ties each frame to the one before it."""

    what: str | MobileRadio
    first_j: float  # for the first frame of a run
    next_j: float  # for each one after it


def lower_bound(costs: Costs, on_time: float) -> YardstickRecord:
    bounds = [_Bound(costs, spaced=False).yardstick(on_time)]
    if costs.options.stream.deadline_s <= (costs.scene.period_s or 0) and not costs.options.pipelined:
        bounds.append(_Bound(costs, spaced=True).yardstick(on_time))
    return max(bounds, key=lambda bound: bound.energy_j)


class _Bound:
    """A state says which of the ties a frame pays for.

    `spaced` counts on each frame that is on time to end before the next one comes. It can then charge more,
    but has to give some back for each miss, so it is the better bound only where few frames are missed.
    """

    def __init__(self, costs: Costs, spaced: bool) -> None:
        self._costs, self._scene, self._pipelined = costs, costs.scene, costs.options.pipelined
        self._deadline_s, self._period_s = costs.options.stream.deadline_s, costs.scene.period_s or 0.0
        self._spaced = spaced
        # How far the frames behind a slow one can fall back, and so how much time they can then make up.
        self._behind_s = self._period_s and longest_wait_s(self._deadline_s, self._period_s) + self._period_s
        self._ties = self._find_ties()[:MOST_TIES]
        states = list(itertools.product((False, True), repeat=len(self._ties)))
        self._states = np.array(states, bool).reshape(len(states), -1)
        starts_s = self._period_s * np.arange(costs.frames)
        # Unless the source is live, the policy decides when a frame starts.
        ends_s = starts_s + (self._behind_s + self._deadline_s if self._period_s else math.inf)
        self._best_bps = {hop: costs.scripted_bps(hop, starts_s, ends_s) for hop in costs.scene.links}

    def yardstick(self, on_time: float) -> YardstickRecord:
        costs = self._costs
        timely_j, late_j = self._frames_j()
        missed = max(math.floor((1 - on_time) * costs.frames + 1e-6), int(np.isinf(timely_j.min(0)).sum()))
        first = min(max(costs.options.warm_up_frames, bool(self._period_s)), costs.frames - 1)
        timely_j, late_j = timely_j[:, first:], late_j[:, first:]
        counted = costs.frames - first
        # The energy is a mean over finished frames, so dropping one saves more the lower that mean is.
        # A mean is a bound if no policy's frames, each less that mean, add up to less than nothing.
        scale_j = max(float(late_j.min(0).mean()), 1e-9)
        mean_j = 0.0
        for _ in range(MOST_ROUNDS):
            surplus_j = self._least_j(timely_j - mean_j, late_j - mean_j, missed, scale_j * MISS_PRICES)
            mean_j += max(surplus_j, 0) / counted
            if surplus_j < 1e-4 * scale_j * counted:
                break
        return YardstickRecord(energy_j=mean_j, above_idle_j=None, on_time_share=1 - missed / costs.frames)

    def _least_j(self, timely_j: Array, late_j: Array, missed: int, prices_j: Array) -> float:
        """Of the whole run, by dynamic programming over the states, at the best price on a miss."""
        states, idle_w = self._states, self._costs.idle_w[self._scene.mobile]
        change_j = np.zeros((len(states), len(states)))
        for at, tie in enumerate(self._ties):
            change_j += np.where(states[:, None, at], tie.next_j, tie.first_j) * states[:, at]
        if self._spaced:  # The frames behind a late one come close together, and so pay for less time.
            tied = [tie.what for tie in self._ties]
            tails_j = sum(r.awake_w * r.power.tail_s for r in self._costs.radios if r not in tied)
            period_j = states @ np.array([tie.next_j for tie in self._ties]) + tails_j
            late_j = late_j - period_j[:, None] * self._behind_s / self._period_s
        if self._period_s:  # A live frame may be dropped.
            late_j = np.minimum(late_j, idle_w * self._period_s)
        totals_j = np.zeros((len(prices_j), len(states)))
        for frame in range(timely_j.shape[1]):
            own_j = np.minimum(timely_j[:, frame], late_j[:, frame] + prices_j[:, None])
            totals_j = (totals_j[:, :, None] + change_j).min(1) + own_j
        # The window opens when the frame before it ends, which is some time into a live source's period.
        ahead_s = self._deadline_s if self._spaced and not missed else self._behind_s
        return float((totals_j.min(1) - prices_j * missed).max() - idle_w * ahead_s)

    def _find_ties(self) -> list[Tie]:
        """A run of frames is charged from the end of the frame before it, which may be a deadline late."""
        costs, period_s = self._costs, self._period_s
        ahead_s = self._deadline_s if self._spaced else self._deadline_s + self._behind_s
        ties = [
            Tie(radio, radio.awake_w * (tail_s - ahead_s), radio.awake_w * period_s)
            for radio in costs.radios
            if radio.awake_w and period_s and (tail_s := radio.power.tail_s) >= period_s + ahead_s
        ]
        return ties + [
            Tie(server, idle_w * (period_s - ahead_s), idle_w * period_s)
            for server in self._scene.servers
            if self._spaced and (idle_w := costs.idle_w[server])
        ]

    def _frames_j(self) -> tuple[Array, Array]:
        """By state and frame, apart from the ties: the least energy on time, and the least at any time."""
        costs = self._costs
        timely_j, late_j = np.full((2, len(self._states), costs.frames), np.inf)
        for placements in costs.batches(costs.placements):
            bits = costs.bits(placements)
            choices, fixed_s, fixed_j = self._choices(placements, bits)
            least_j = fixed_j + sum(its.energy_j.min(0) for its in choices)
            # These are by state, placement and frame.
            paid = np.ones((len(self._states), *least_j.shape), bool)
            for at, tie in enumerate(self._ties):
                paid[~self._states[:, at]] &= ~self._uses(tie.what, placements, bits)
            in_time = paid & (fixed_s + sum(its.time_s.min(0) for its in choices) <= self._deadline_s)
            late_j = np.minimum(late_j, np.where(paid, least_j, np.inf).min(1))
            if len(rows := np.flatnonzero((in_time & (least_j < timely_j[:, None])).any((0, 2)))):
                chosen = [Choices(its.time_s[:, rows], its.energy_j[:, rows]) for its in choices]
                energy_j = fixed_j[rows] + _within_j(chosen, self._deadline_s - fixed_s[rows])
                timely_j = np.minimum(timely_j, np.where(in_time[:, rows], energy_j, np.inf).min(1))
        return timely_j, late_j

    def _uses(self, what: str | MobileRadio, placements: Array, bits: dict[Hop, Array]) -> Array:
        if isinstance(what, str):
            return self._costs.uses(what, placements)
        return cast(Array, np.any([bits[hop] for hop in what.hops], axis=0))

    def _choices(self, placements: Array, bits: dict[Hop, Array]) -> tuple[list[Choices], Array, Array]:
        """Those of each node and link; and the time and the energy that no choice changes."""
        costs, scene = self._costs, self._scene
        nodes = {name: costs.computing(name, placements) for name in costs.names}
        fixed_s = np.zeros((len(placements), costs.frames))
        fixed_j = fixed_s + costs.idle_w[scene.mobile] * self._period_s
        links = [self._sending(hop, its_bits) for hop, its_bits in bits.items()]
        if self._pipelined:
            # The deadline then bounds no one frame. The run lasts at least the mean of the nodes' loads.
            load_w = 0 if self._period_s else costs.idle_w[scene.mobile] / len(nodes)
            choices = [Choices(0 * its_s, its_j + load_w * its_s) for its_s, its_j in nodes.values()]
            return choices + [Choices(0 * its_s, its_j) for its_s, its_j in links], fixed_s, fixed_j
        tied, serial = [tie.what for tie in self._ties], costs.serial(placements)
        # What is not paid by the period is paid at least while the frame runs.
        running = [name for name in costs.names[bool(self._period_s) :] if name not in tied]
        running_w = costs.links_idle_w(bits) + sum(
            costs.idle_w[n] * costs.uses(n, placements) for n in running
        )
        delays_s = sum(link.delay_s * (bits[hop] > 0) for hop, link in scene.links.items())
        fixed_s += scene.trip_s + serial * delays_s
        fixed_j += running_w * fixed_s
        fixed_j += sum(self._awake_j(radio, bits, nodes) for radio in costs.radios if radio not in tied)
        choices = [*nodes.values(), *(Choices(serial * its_s, its_j) for its_s, its_j in links)]
        return [Choices(its_s, its_j + running_w * its_s) for its_s, its_j in choices], fixed_s, fixed_j

    def _sending(self, hop: Hop, bits: Array) -> Choices:
        """Any rate between two of ours is no faster than the higher, and no cheaper than the lower."""
        costs = self._costs
        asked_bps = costs.highest_bps(hop) * (RATE_PARTS if costs.is_convex(hop) else RATE_PARTS[:1])
        energy_j = costs.sending(hop, bits, asked_bps, math.inf).energy_j
        if costs.is_convex(hop):
            energy_j = np.concatenate([energy_j[1:], 0 * energy_j[:1]])
        return Choices(bits / np.minimum(asked_bps[:, None, None], self._best_bps[hop]), energy_j)

    def _awake_j(self, radio: MobileRadio, bits: dict[Hop, Array], nodes: dict[str, Choices]) -> Array:
        """While it sends and waits for the answer, and for as much of its tail as no other frame can use."""
        costs, tail_s = self._costs, radio.power.tail_s
        up, down = (np.any([bits[hop] for hop in radio.hops[way::2]], axis=0) for way in (0, 1))
        on_air_s = np.max([bits[hop] / costs.highest_bps(hop) for hop in radio.hops], axis=0)
        answer_s = np.max([nodes[server].time_s.min(0) for server in radio.servers], axis=0)
        awake_s = on_air_s + (up & down) * np.minimum(answer_s, tail_s)
        if self._spaced:
            # Work elsewhere can put the frame's first packet off, and so bring it closer to the next frame's.
            elsewhere_s = sum(its.time_s.max(0) for name, its in nodes.items() if name not in radio.servers)
            until_next_s = self._period_s - np.minimum(elsewhere_s, self._deadline_s)
            awake_s = np.clip(until_next_s, awake_s, awake_s + tail_s)
        return cast(Array, radio.awake_w * (up | down) * awake_s)


def _within_j(choices: list[Choices], allowed_s: Array) -> Array:
    """The least energy of a frame whose nodes and links together take no longer than this."""
    bounds_j = (
        sum((its.energy_j + price_w * its.time_s).min(0) for its in choices) - price_w * allowed_s
        for price_w in TIME_PRICES_W
    )
    return cast(Array, np.max(list(bounds_j), axis=0))
