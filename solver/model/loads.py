"""The time and energy model: what each of a batch of placements asks of each resource."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.model.wakes import Wakes, load_wakes


@dataclass(kw_only=True)
class Rows:
    """Times that are linear in the slowdowns. Axes: placement, row, resource."""

    scalable_s: Array
    fixed_s: Array

    def times_s(self, slowdown: Array) -> Array:
        return np.einsum("pkr,pr->pk", self.scalable_s, slowdown) + self.fixed_s

    def take(self, picks: Array) -> "Rows":
        return Rows(scalable_s=self.scalable_s[picks], fixed_s=self.fixed_s[picks])


@dataclass(kw_only=True)
class Loads:
    """A frame takes its longest row, plus the longest lane into each task whose inputs overlap (eq. 16)."""

    model: Model
    resources: Array  # those that any of the placements uses; the last axis below
    used: Array
    possible: Array  # whether every link that the placement needs exists
    idle_w: Array  # P_on
    joules: Array  # the two terms of dynamic energy at full speed
    rows: Rows
    lanes: Rows | None = None
    lane_task: Array | None = None  # numbered from 0, rising
    mean_rows: Rows | None = None  # the mean frame's, where frames differ; `joules` is then its energy
    wakes: Wakes | None = None  # their time is in the rows, and what never sleeps is in `idle_w`

    @property
    def exponents(self) -> Array:
        return self.model.exponents.take(self.resources, axis=1)[:, None]

    def take(self, picks: Array) -> Self:
        return replace(
            self,
            used=self.used[picks],
            possible=self.possible[picks],
            idle_w=self.idle_w[picks],
            joules=self.joules[:, picks],
            rows=self.rows.take(picks),
            lanes=self.lanes and self.lanes.take(picks),
            mean_rows=self.mean_rows and self.mean_rows.take(picks),
            wakes=self.wakes and self.wakes.take(picks),
        )

    def by_task(self, reduce: np.ufunc, lane_values: Array) -> Array:
        assert self.lane_task is not None
        starts = np.flatnonzero(np.diff(self.lane_task, prepend=-1))
        return reduce.reduceat(lane_values, starts, axis=1)

    def time_s(self, slowdown: Array) -> Array:
        time_s: Array = self.rows.times_s(slowdown).max(1)
        if self.lanes:
            time_s += self.by_task(np.maximum, self.lanes.times_s(slowdown)).sum(1)
        return time_s

    def mean_time_s(self, slowdown: Array) -> Array:
        return self.mean_rows.times_s(slowdown).max(1) if self.mean_rows else self.time_s(slowdown)

    def least_time_s(self) -> Array:
        """At full speed (eq. 59); infinite where a link is missing."""
        return np.where(self.possible, self.time_s(np.ones(self.used.shape)), np.inf)

    def within_deadline(self, low: Array, slowdown: Array) -> Array:
        """Go from `low` toward `slowdown` as far as is sure to meet the deadline, since time is convex."""
        least_s = self.time_s(low)
        most_s = np.minimum(np.maximum(least_s * (1 + 1e-12), self.model.aim_s), self.model.limit_s)
        kept = (most_s - least_s) / np.maximum(self.time_s(slowdown) - least_s, 1e-100)
        return low + (slowdown - low) * np.minimum(kept, 1)[:, None]

    def dynamic_j(self, slowdown: Array) -> Array:
        """`slowdown` may have more axes in front. Between the steps of a table, power is linear in speed."""
        scalable_j, fixed_j = self.joules
        first, second = 1 - self.exponents
        dynamic_j = scalable_j * slowdown**first + fixed_j * slowdown**second
        if tables := self.model.tables:
            for at in tables.listed[self.resources].nonzero()[0]:
                node, own = self.resources[at] // self.model.side, slowdown[..., at]
                power = np.interp(-1 / own, -1 / tables.slowdowns[node], tables.power[node])
                dynamic_j[..., at] = power * (scalable_j[:, at] * own + fixed_j[:, at])
        return dynamic_j

    def energy_j(self, slowdown: Array) -> Array:
        """Eq. 32."""
        idle_j = self.idle_w * np.maximum(self.mean_time_s(slowdown), self.model.period_s)
        if self.wakes:
            idle_j += self.wakes.energy_j(slowdown).sum(1)
        return idle_j + self.dynamic_j(slowdown).sum(1)


def batch_size(model: Model, values: int = 400_000) -> int:
    """How many placements to load at once, so that no array holds much over `values` numbers."""
    jobs, resources = len(model.allowed) + len(model.bits), model.side**2
    each = jobs * min(resources, jobs) if not model.summed else jobs * (model.side if model.send_once else 2)
    return max(1, values // (each + resources))


def load(model: Model, placements: Array) -> Loads:
    """`placements` holds a row of nodes for each placement."""
    loads, transfer_s = _load_frame(model, placements, mean=False)
    if model.mean:
        mean, transfer_s = _load_frame(model, placements, mean=True)
        loads.joules, loads.mean_rows = mean.joules, mean.rows
    if model.radios:
        loads.wakes = wakes = load_wakes(model, placements, loads.resources, transfer_s)
        loads.idle_w += wakes.awake_w.sum(1)
        loads.rows.fixed_s += wakes.wake_s.sum(1, keepdims=True)
        if loads.mean_rows:
            loads.mean_rows.fixed_s += wakes.mean_wake_s.sum(1, keepdims=True)
    return loads


def _load_frame(model: Model, placements: Array, *, mean: bool) -> tuple[Loads, Array]:
    """The loads of the heavy or the mean frame, and its time on each link at full speed."""
    frame, bits = (model.mean, model.mean_bits) if mean and model.mean else (model, model.bits)
    count, tasks = placements.shape
    side, task = model.side, np.arange(tasks)
    node = placements.astype(np.intp)
    # A job is a task on its node or an edge on its link. An edge within a node takes no time.
    link = node.take(model.source, axis=1) * side + node.take(model.target, axis=1)
    resource = np.concatenate([node * (side + 1), link], axis=1)
    cell = resource + np.arange(0, count * side**2, side**2)[:, None]
    used: Array = np.zeros((count, side, side), dtype=bool)
    used.ravel()[cell] = True
    powered = (used | used.transpose(0, 2, 1)).reshape(count, -1)
    used = used.reshape(count, -1)
    resources = np.logical_or.reduce(used).nonzero()[0]

    def total(values: Array, jobs: Array = cell) -> Array:
        sums = np.bincount(jobs.ravel(), values.ravel(), count * side**2)
        return sums.reshape(count, -1).take(resources, axis=1)

    own = node + task * side
    alone_s, fixed_s, cores = frame.task_s.take(own), frame.task_fixed_s.take(own), model.task_cores.take(own)
    edge_s, delay_s = model.s_per_bit.take(link) * bits, model.delay_s.take(link)  # eq. 14 and 15
    sent = delayed = carriers(model, node, bits if mean else None) if model.send_once else 1.0
    if mean:
        delay_s = delay_s * model.share
        delayed = carriers(model, node, model.share) if model.send_once else 1.0
    on_node = cell[:, :tasks].ravel()
    link_s = total(edge_s * sent if model.send_once else edge_s, cell[:, tasks:])
    if model.shared:
        task_s, core_s = _share(model, node, alone_s, cores)
        core_s = core_s.take(resources // side, axis=1) * (resources % (side + 1) == 0)
    else:
        task_s, core_s = alone_s, total(alone_s * cores, on_node)  # eq. 11
    busy_s = np.array([core_s, total(fixed_s * cores, on_node)]) + link_s
    loads = Loads(
        model=model,
        resources=resources,
        used=used.take(resources, axis=1),
        possible=model.exists.take(resource).all(1),
        idle_w=powered.dot(model.idle_w),  # eq. 21 and 24, a pair once (Appendix F)
        joules=busy_s * model.watts.take(resources, axis=1)[:, None],  # eq. 21 and 26
        rows=Rows(  # eq. 18
            scalable_s=(total(task_s, on_node) + link_s)[:, None],
            fixed_s=(fixed_s.sum(1) + (delay_s * delayed).sum(1))[:, None],
        ),
    )
    if model.summed:
        return loads, link_s
    # Under PTS every consumer waits for its input, even one that was sent for another.
    waits = 1.0 if model.parallel else sent
    column = resources.searchsorted(resource)
    _split_by_task(loads, column, np.hstack([task_s, edge_s * waits]), np.hstack([fixed_s, delay_s * waits]))
    if model.pipeline:
        # SEQ runs one task at a time; WPS can keep every core busy. A message's delay occupies nothing.
        part = cores / _node_cores(model)[node] if model.shared else node < side - 1
        whole_s = (total(alone_s * part, on_node) + link_s)[:, None] * np.eye(len(resources))
        loads.rows = _join(loads.rows, Rows(scalable_s=whole_s, fixed_s=total(fixed_s * part, on_node)))
    return loads, link_s


def _node_cores(model: Model) -> Array:
    return np.array([*(node.cores for node in model.nodes), 1.0])


def carriers(model: Model, node: Array, sizes: Array | None) -> Array:
    """Which edges carry a message: of those from one task to one node, the largest.

    With no `sizes`, that is the first in the model's order.
    """
    count, tasks = node.shape
    edge = np.arange(len(model.bits)) if sizes is None else (-sizes).argsort(kind="stable").argsort()
    output = (np.arange(count)[:, None] * tasks + model.source) * model.side
    copy = output + node.take(model.target, axis=1)
    first = np.full(count * tasks * model.side, len(edge))
    np.minimum.at(first, copy.ravel(), np.tile(edge, count))
    sent: Array = first[copy] == edge
    if model.overlapped and not model.parallel:
        # An earlier consumer that is not placed yet may become the carrier, and hide the wait behind another.
        sent &= first[output + model.side - 1] >= edge
    return sent


def _share(model: Model, node: Array, alone_s: Array, cores: Array) -> tuple[Array, Array]:
    """WPS: each task's stretched time (eq. 10), and each node's busy core-seconds (eq. 12)."""
    count, node_cores = len(node), _node_cores(model)
    cell = (node + np.arange(count)[:, None] * model.side).ravel()
    size = count * model.side
    priorities = np.bincount(cell, np.tile(model.priority, count), size)[cell].reshape(node.shape)
    task_s = alone_s * np.maximum(1, cores * priorities / (node_cores[node] * model.priority))
    longest_s = np.zeros(size)
    np.maximum.at(longest_s, cell, task_s.ravel())
    busy_cores = np.minimum(np.bincount(cell, cores.ravel(), size).reshape(count, -1), node_cores)
    return task_s, longest_s.reshape(count, -1) * busy_cores


def _join(first: Rows, second: Rows) -> Rows:
    return Rows(
        scalable_s=np.concatenate([first.scalable_s, second.scalable_s], axis=1),
        fixed_s=np.concatenate([first.fixed_s, second.fixed_s], axis=1),
    )


def _split_by_task(loads: Loads, column: Array, scalable_s: Array, fixed_s: Array) -> None:
    """Replace the single row of eq. 18 with what PTS (eq. 19) or overlapped inputs (eq. 16) need."""
    model, count, width = loads.model, len(column), len(loads.resources)
    tasks, each = len(model.allowed), np.arange(count)[:, None]
    owner = np.concatenate([np.arange(tasks), model.target])
    overlaps = (np.bincount(model.target, minlength=tasks) > 1) & model.overlapped
    in_lane = np.concatenate([np.zeros(tasks, dtype=bool), overlaps[model.target]])
    cell = (each * tasks + owner) * width + column

    def spread(values: Array) -> Array:
        return np.bincount(cell.ravel(), values.ravel(), count * tasks * width).reshape(count, tasks, width)

    # Eq. 13 for each task, without the inputs that overlap.
    rows = Rows(scalable_s=spread(scalable_s * ~in_lane), fixed_s=spread(fixed_s * ~in_lane).sum(2))
    if model.overlapped:
        jobs = in_lane.nonzero()[0]
        jobs = jobs[owner[jobs].argsort(kind="stable")]
        lane_s, lane_fixed_s = (
            spread(values * in_lane).take(cell[:, jobs]) for values in (scalable_s, fixed_s)
        )
        lanes = Rows(
            scalable_s=lane_s[..., None] * (column[:, jobs, None] == np.arange(width)), fixed_s=lane_fixed_s
        )
        if model.parallel:
            lanes.scalable_s += rows.scalable_s[:, owner[jobs]]
            lanes.fixed_s += rows.fixed_s[:, owner[jobs]]
            rows = _join(rows, lanes)
        else:
            loads.lanes, loads.lane_task = lanes, np.unique(owner[jobs], return_inverse=True)[1]
            rows = Rows(scalable_s=rows.scalable_s.sum(1)[:, None], fixed_s=rows.fixed_s.sum(1)[:, None])
    loads.rows = rows
