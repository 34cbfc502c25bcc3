"""A region of a pipeline's plans, with its limits on time replaced by prices (a Lagrangian relaxation).

The limits are each node's load, each link's load, and the time of the tasks with the slowest inputs. At any
prices, the least of energy + price·(time − limit) over all placements is a lower bound on the energy.
"""

from typing import NamedTuple

import numpy as np

from ecomobifog.solver.allocation.curves import NEXT, Curves, steps_around
from ecomobifog.solver.allocation.rap_coupled import slowest_in_time
from ecomobifog.solver.budget import in_time
from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.model.loads import carriers, load
from ecomobifog.solver.placement.radio_bounds import bound_radios
from ecomobifog.solver.placement.regions import Region, Switches, allowed_nodes, speed_ranges
from ecomobifog.solver.placement.terms import FORBIDDEN

_MAX_JOINS = 6
_MAX_STEPS = 16


class RelaxedCosts(NamedTuple):
    """Axes: task or edge, its node or its two nodes, then the set of prices."""

    prices_w: Array  # axes: limit, set
    frame_s: Array  # the frame time that suits the prices best
    offset_j: Array  # what every placement pays
    task_j: Array
    task_slowdown: Array
    edge_j: Array = None  # of the message, which edges may share
    edge_slowdown: Array = None
    wait_j: Array = None  # of the consumer's wait, which they do not


class Columns(NamedTuple):
    """Placements, each at the slowdowns that suited one set of prices. The first axis is the placement."""

    placements: Array
    energy_j: Array
    excess_s: Array  # over each limit
    spread: Array  # by resource: its jobs' cost, weighted by log slowdown to the powers 0, 1 and 2
    margin_w: Array  # by limit: what one more second would save a link

    def joined(self, others: "Columns") -> "Columns":
        return Columns(*map(np.concatenate, zip(self, others, strict=True)))


def slowest_joins(model: Model) -> Array:
    """The tasks whose several inputs together might take a large part of the frame."""
    if model.overlapped:
        return np.zeros(0, dtype=np.intp)
    tasks = len(model.allowed)
    wait_s = np.bincount(model.target, model.bits * model.s_per_bit.max() + model.delay_s.max(), tasks)
    wait_s = wait_s * (np.bincount(model.target, minlength=tasks) > 1)
    joins = (-wait_s).argsort(kind="stable")[:_MAX_JOINS]
    return joins[wait_s[joins] > model.limit_s / 2]


class Jobs:
    """What each task on a node, or each edge on a link, costs when that resource's time has a price.

    Each job takes the slowdown that suits it best, which can only cost less than one for all.
    At slowdown u a job occupies the resource for `busy_s`·u. It may go from `low` to its own `high`.
    `joules` and `slope_j` are as in `Curves`.
    """

    def __init__(
        self,
        model: Model,
        resource: int,
        joules: Array,
        slope_j: Array,
        busy_s: Array,
        low: float,
        high: Array,
    ) -> None:
        self._busy_s, self._low, self._high = busy_s[:, None], low, np.maximum(high, low)[:, None]
        node, other = divmod(resource, model.side)
        exponents, most = model.exponents[:, resource, None, None], float(self._high.max(initial=low))
        tables = model.tables if model.tables and model.tables.listed[resource] else None
        steps = model.steps.get(node) if node == other else None
        if steps is not None:
            inside = (steps * NEXT > low) & (steps < most * NEXT)
            steps = steps[inside]
        elif most == low:
            steps, inside = np.array([low]), np.array([True])
        self._steps = steps if steps is not None and (tables or len(steps) <= _MAX_STEPS) else None
        if self._steps is None:
            if steps is not None:
                self._high = steps_around(model, np.array(resource), self._high)[0]
            self._curves = Curves(joules[..., None], exponents, low, self._high, slope_j[:, None])
            return
        slowdown = self._steps[:, None]
        if tables:
            power = tables.power[node, : len(inside)][inside]
            energy_j = power[:, None] * (joules[0] * slowdown + joules[1]) + slope_j * slowdown
        else:
            energy_j = (joules[:, None] * slowdown ** (1 - exponents)).sum(0) + slope_j * slowdown
        energy_j = np.where(slowdown < self._high.T * NEXT, energy_j, np.inf)
        # A long table is cut into runs, each with its least energy and its least time.
        starts = np.arange(0, len(slowdown), -(-len(slowdown) // _MAX_STEPS))
        self._steps, self._energy_j = self._steps[starts], np.minimum.reduceat(energy_j, starts)[..., None]

    def cheapest(self, price_w: Array) -> tuple[Array, Array]:
        """The least energy + price·time, and the slowdown that gives it. Axes: job, price."""
        price_j = self._busy_s * price_w
        if self._steps is None:
            best = self._curves.best(price_j)
            return self._curves.energy_j(best) + price_j * best, best
        least_j, best = self._energy_j[0] + price_j * self._steps[0], np.full(price_j.shape, self._steps[0])
        for energy_j, step in zip(self._energy_j[1:], self._steps[1:].tolist(), strict=True):
            cost_j = energy_j + price_j * step
            np.putmask(best, cost_j < least_j, step)
            np.minimum(least_j, cost_j, out=least_j)
        return least_j, best


class Relaxed:
    """The region's live nodes are numbered from 0. Without `edges`, links are free and have no limits.

    `limits` gives each limit's place in a vector of all resources and then all joins.
    """

    def __init__(
        self, model: Model, switches: Switches, region: Region, joins: Array, edges: int, halt: float
    ) -> None:
        self._model, self._region, self._joins, self._edges = model, region, joins, edges
        self.halt = halt
        on, off = switches.unpack([region.on, region.off])
        self.nodes = node = (~off[: switches.nodes]).nonzero()[0]
        self.resources = node[:, None] * model.side + node
        own = self.resources.diagonal()
        self._low, high = speed_ranges(model, region)
        self._wake_s = self._radios_j = 0.0
        self._air_w, self._most_share = np.zeros(model.side**2), np.ones(model.side**2)
        wait_w = np.zeros(len(node))
        if model.radios:
            radios, server = bound_radios(model, switches, [region]), model.radios.server
            self._wake_s, self._radios_j = float(radios.wake_s.sum()), float(radios.fixed_j.sum())
            self._air_w, self._most_share = radios.air_w[0, server], radios.most_share[0, server]
            wait_w = radios.wait_w[0, node]
        self.capacity_s = model.limit_s - self._wake_s
        task_s, fixed_s = model.task_s[:, node], model.task_fixed_s[:, node]
        self._least_s = task_s * self._low[own] + fixed_s
        self.allowed = allowed_nodes(model, region)[:, node] & (self._least_s <= self.capacity_s)
        if edges and self.allowed.any(1).all():
            high = self._limit_by_settled_tasks(high)

        # A node that may yet be turned off pays its idle power for the part of the frame that it is busy.
        paid = max(model.period_s / model.limit_s, 0 if model.mean else 1)
        self._unpaid_w = model.idle_w[own] * ~on[node] * paid
        cores, frame = model.task_cores[:, node], model.mean or model
        part = cores / [model.nodes[n].cores for n in node] if model.shared else 1
        self._busy_s, self._fixed_s = task_s * part, fixed_s * part
        joules = np.array([frame.task_s, frame.task_fixed_s])[..., node] * cores * model.watts[:, None, own]
        slope_j, self._waiting_j = wait_w * frame.task_s[:, node], wait_w * frame.task_fixed_s[:, node]
        most = np.minimum(high[own], (self.capacity_s - fixed_s) / np.maximum(task_s, 1e-100))
        self._tasks = [
            Jobs(model, r, joules[..., n], slope_j[:, n], self._busy_s[:, n], self._low[r], most[:, n])
            for n, r in enumerate(in_time(own.tolist(), halt))
        ]
        self.limits = own
        anywhere = model.allowed[:, node].all(1)
        work_s = self._busy_s[anywhere].sum(0) * self._low[own] + 1e-100
        self.exchange = work_s.min() / work_s  # the work that a second buys on each node, at most 1
        if edges:
            self._add_links(~off[switches.index[node[:, None], node]] & model.exists[self.resources], high)

    def _limit_by_settled_tasks(self, high: Array) -> Array:
        """The tasks that have one node left already limit how slow their nodes and links can go."""
        model, high = self._model, high.copy()
        settled = np.where(self.allowed.sum(1) > 1, model.side - 1, self.nodes[self.allowed.argmax(1)])
        loads = load(model, settled[None])
        low, limit_s = self._low[None, loads.resources], np.array([[model.limit_s * (1 + 1e-12)]])
        if loads.time_s(low)[0] > model.limit_s:
            self.allowed[:] = False
        else:
            high[loads.resources] = slowest_in_time(loads, low, high[None, loads.resources], limit_s)[0, 0]
        return high

    def _add_links(self, usable: Array, high: Array) -> None:
        model, resource, edges = self._model, self.resources, slice(self._edges)
        apart = ~np.eye(len(self.nodes), dtype=bool)
        self._edge_s = model.bits[edges, None, None] * model.s_per_bit[resource]
        self._wait_s = self._edge_s * self._low[resource] + model.delay_s[resource]
        # A consumer must fit in the frame together with each of its inputs.
        spare_s = self.capacity_s - self._least_s[model.target[edges], None] - self._wait_s
        rare = model.share[edges, None, None] <= self._most_share[resource]
        self._barred_j = FORBIDDEN * (apart & ~(usable & (spare_s >= 0) & rare))
        most = np.minimum(high[resource], self._low[resource] + spare_s / np.maximum(self._edge_s, 1e-100))
        self._links, self._high = {}, high
        for a, b in in_time(np.argwhere(usable & apart).tolist(), self.halt):
            r = int(resource[a, b])
            mean_s = model.mean_bits[edges] * model.s_per_bit[r]
            joules, air_j = mean_s * model.watts[:, r, None], mean_s * self._air_w[r]
            self._links[a, b] = Jobs(
                model, r, joules, air_j, self._edge_s[:, a, b], self._low[r], most[:, a, b]
            )
        joins = model.side**2 + np.arange(len(self._joins))
        self.limits = np.concatenate([self.limits, resource[usable & apart], joins])

    def costs(self, prices_w: Array) -> RelaxedCosts:
        model, count, sets = self._model, len(self.nodes), prices_w.shape[1]
        idle_w, total_w = self._region.idle_w, prices_w.sum(0)
        # Where frames differ, idle power is paid for the mean frame, which the prices say nothing about.
        shortest_s = model.limit_s if model.mean else min(model.period_s, model.limit_s)
        frame_s = np.where(total_w > idle_w, model.limit_s, shortest_s)
        idle_j = idle_w * (model.period_s if model.mean else np.maximum(frame_s, model.period_s))
        offset_j = idle_j + self._radios_j - total_w * (frame_s - self._wake_s)
        node_w = prices_w[:count] + self._unpaid_w[:, None]
        task_j, task_slowdown = np.empty((2, len(self.allowed), count, sets))
        for n, jobs in enumerate(in_time(self._tasks, self.halt)):
            task_j[:, n], task_slowdown[:, n] = jobs.cheapest(node_w[n])
        task_j += self._fixed_s[..., None] * node_w + self._waiting_j[..., None]
        task_j[~self.allowed] = FORBIDDEN
        costs = RelaxedCosts(prices_w, frame_s, offset_j, task_j, task_slowdown)
        if not self._edges:
            return costs
        edge_j, edge_slowdown = np.zeros((*self._edge_s.shape, sets)), np.ones((*self._edge_s.shape, sets))
        for ((a, b), jobs), price_w in zip(
            in_time(self._links.items(), self.halt), prices_w[count:], strict=False
        ):
            edge_j[:, a, b], edge_slowdown[:, a, b] = jobs.cheapest(price_w)
        join_w = np.zeros((len(task_j), 1, sets))
        join_w[self._joins, 0] = prices_w[count + len(self._links) :]
        task_j += join_w * self._least_s[..., None]
        wait_j = (
            self._wait_s[..., None] * join_w[model.target[: self._edges], None] + self._barred_j[..., None]
        )
        return costs._replace(edge_j=edge_j, edge_slowdown=edge_slowdown, wait_j=wait_j)

    def task_loads_s(self, slowdown: Array) -> Array:
        return self._busy_s * slowdown + self._fixed_s

    def columns(self, costs: RelaxedCosts, local: Array) -> Columns:
        """`local` has a placement on the live nodes for each set of prices."""
        model, (sets, tasks), size = self._model, local.shape, self._model.side**2
        each, task, placements = np.arange(sets)[:, None], np.arange(tasks), self.nodes[local]
        resource, cost_j = placements * (model.side + 1), costs.task_j[task, local, each]
        slowdown = costs.task_slowdown[task, local, each]
        busy_s = self._busy_s[task, local] * slowdown + self._fixed_s[task, local]
        value_j, join_s = costs.offset_j + cost_j.sum(1), np.zeros((sets, 0))
        if self._edges:
            edge, target = np.arange(self._edges), model.target[: self._edges]
            at = edge, local[:, model.source[edge]], local[:, target]
            sent = carriers(model, placements, None)[:, edge] if model.send_once else 1
            edge_j, edge_slowdown = costs.edge_j[*at, each] * sent, costs.edge_slowdown[*at, each]
            value_j += (edge_j + costs.wait_j[*at, each]).sum(1)
            join_s = self._wait_s[at] @ (target[:, None] == self._joins)
            join_s += self._least_s[self._joins, local[:, self._joins]]
            resource, cost_j = np.hstack([resource, self.resources[at[1:]]]), np.hstack([cost_j, edge_j])
            slowdown = np.hstack([slowdown, edge_slowdown])
            busy_s = np.hstack([busy_s, self._edge_s[at] * edge_slowdown * sent])
        cell, log = (resource + each * size).ravel(), np.log(slowdown)
        load_s, *spread = [
            np.bincount(cell, values.ravel(), sets * size).reshape(sets, size)
            for values in (busy_s, cost_j, cost_j * log, cost_j * log**2)
        ]
        excess_s = np.hstack([load_s, join_s])[:, self.limits] - (costs.frame_s - self._wake_s)[:, None]
        energy_j = value_j - (excess_s * costs.prices_w.T).sum(1)
        columns = Columns(
            placements.astype(np.int8), energy_j, excess_s, np.stack(spread, axis=1), 0 * excess_s
        )
        if not (self._edges and self._links):
            return columns
        on_link = cell.reshape(sets, -1)[:, tasks:].ravel()
        bits = [
            np.bincount(on_link, np.broadcast_to(sizes[edge] * sent, edge_j.shape).ravel(), sets * size)
            for sizes in (model.bits, model.mean_bits)
        ]
        return self._with_links_in_time(columns, costs, np.reshape(bits, (2, sets, size)))

    def _with_links_in_time(self, columns: Columns, costs: RelaxedCosts, bits: Array) -> Columns:
        """Add each placement again, with its links just fast enough, which few sets of prices achieve."""
        model, at = self._model, slice(len(self.nodes), len(self.nodes) + len(self._links))
        link, capacity_s = self.limits[at], (costs.frame_s - self._wake_s)[:, None]
        heavy_s, mean_s = bits[..., link] * model.s_per_bit[link]
        curves = Curves(
            mean_s * model.watts[:, None, link], model.exponents[:, None, link], 1.0, self._high[link]
        )
        slowdown = np.clip(capacity_s / (heavy_s + 1e-100), self._low[link], self._high[link])
        priced_j = columns.spread[:, 0, link] - costs.prices_w[at].T * (columns.excess_s[:, at] + capacity_s)
        excess_s, late = columns.excess_s.copy(), columns.excess_s[:, at] > 0
        excess_s[:, at] = np.where(late, heavy_s * slowdown - capacity_s, excess_s[:, at])
        extra_j = (late * np.maximum(curves.energy_j(slowdown) - priced_j, 0)).sum(1)
        columns.margin_w[:, at] = np.maximum(curves.net_saving(slowdown), 0) / (heavy_s + 1e-100)
        columns.margin_w[:, at] *= slowdown < self._high[link]
        return columns.joined(columns._replace(energy_j=columns.energy_j + extra_j, excess_s=excess_s))
