"""What the radios that can sleep cost a batch of placements, in energy and in time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ecomobifog.solver.model.arrays import Array, Model


@dataclass(kw_only=True)
class Wakes:
    """Axes: placement, then the server at the radio's far end, or the resource for `air_j`."""

    awake_w: Array  # of the radios that never get to sleep, which is charged as idle power
    wake_s: Array  # in the heavy frame
    mean_wake_s: Array
    fixed_j: Array  # of waking, of the tails, and of waits that no speed changes
    air_j: Array  # of the time on the air or waiting for the server, at full speed
    most_j: Array  # of staying awake instead; infinite once it is settled that the radio sleeps
    radio_of: Array  # 1 where a resource (row) is a server (column), or a direction of its radio

    def take(self, picks: Array) -> Self:
        rows = {name: values[picks] for name, values in vars(self).items() if name != "radio_of"}
        return replace(self, **rows)

    def sleeping_j(self, slowdown: Array) -> Array:
        return self.fixed_j + (self.air_j * slowdown) @ self.radio_of

    def energy_j(self, slowdown: Array) -> Array:
        return np.minimum(self.sleeping_j(slowdown), self.most_j)

    @property
    def slope_j(self) -> Array:
        """What a unit of slowdown is sure to add."""
        return self.air_j * (np.isinf(self.most_j) @ self.radio_of.T)

    def settled(self, sleeps: Array) -> Self:
        """Each radio sleeps or stays awake, whatever it costs. Energy is then linear in the slowdowns."""
        return replace(
            self,
            fixed_j=np.where(sleeps, self.fixed_j, self.most_j),
            air_j=self.air_j * (sleeps @ self.radio_of.T),
            most_j=np.full_like(self.most_j, np.inf),
        )


def radio_shares(model: Model, placements: Array) -> Array:
    """The share of frames that use each server's radio: the largest of its edges'. −1 where none does."""
    assert model.radios
    node = placements.astype(np.intp)
    link = node.take(model.source, axis=1) * model.side + node.take(model.target, axis=1)
    cell = model.radios.server.take(link) + np.arange(len(node))[:, None] * model.side
    share = np.full(len(node) * model.side, -1.0)
    np.maximum.at(share, cell.ravel(), np.tile(model.share, len(node)))
    return share.reshape(len(node), model.side)


def _waits(model: Model, placements: Array, share: Array) -> tuple[Array, Array]:
    """How long each radio is awake for its server's tasks in the mean frame: scalable and fixed time.

    A wait that outlasts the tail at full speed counts as one tail, since the radio then sleeps.
    """
    assert model.radios
    frame, (count, tasks), side = model.mean or model, placements.shape, model.side
    node = placements.astype(np.intp)
    cell, own = (node + np.arange(count)[:, None] * side).ravel(), (node + np.arange(tasks) * side).ravel()
    scalable_s, fixed_s = (
        np.bincount(cell, times_s.take(own), count * side).reshape(count, side)
        for times_s in (frame.task_s, frame.task_fixed_s)
    )
    tail_s = model.radios.tail_s * np.maximum(share, 0)
    # Tasks that are not placed yet may make the wait outlast the tail, and then no speed changes it.
    scales = (scalable_s + fixed_s < tail_s) & (node < side - 1).all(1, keepdims=True)
    return scalable_s * scales, np.where(scales, fixed_s, np.minimum(scalable_s + fixed_s, tail_s))


def load_wakes(model: Model, placements: Array, resources: Array, transfer_s: Array) -> Wakes:
    """`transfer_s` is the mean frame's time on each link, at full speed."""
    assert model.radios
    radios, share = model.radios, radio_shares(model, placements)
    awake = share >= radios.awake_share
    asleep = (share >= 0) & ~awake
    # A task that is not placed yet may bring an edge that keeps the radio awake, which can cost less.
    unsure = (placements == model.side - 1).any(1)[:, None] & (radios.awake_share <= 1)
    wake_s = radios.wake_s * (asleep & ~unsure)
    server, awake_w = radios.server[resources], asleep * radios.air_w
    scalable_s, fixed_s = _waits(model, placements, share)
    own = (resources % (model.side + 1) == 0).nonzero()[0]
    busy_s = transfer_s.copy()
    server[own] = resources[own] // model.side
    busy_s[:, own] = scalable_s[:, server[own]]
    return Wakes(
        awake_w=awake * radios.awake_w,
        wake_s=wake_s,
        mean_wake_s=wake_s * share * radios.wakes,
        fixed_j=asleep * share * radios.use_j + awake_w * fixed_s,
        air_j=busy_s * awake_w[:, server],
        most_j=np.where(unsure, np.minimum(radios.most_j, radios.awake_w * model.period_s), radios.most_j),
        radio_of=(server[:, None] == np.arange(model.side)).astype(float),
    )
