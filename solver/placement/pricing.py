"""What tasks and bits cost (energy + μ·time) in each of a batch of regions, on a grid of prices μ."""

from collections.abc import Sequence

import numpy as np

from ecomobifog.solver.allocation.curves import Curves, idle_less_price_j, mean_price_w, steps_around
from ecomobifog.solver.allocation.step_tables import least_step_j
from ecomobifog.solver.model.arrays import Array, MeanFrame, Model
from ecomobifog.solver.placement.beam import hash_weights
from ecomobifog.solver.placement.radio_bounds import bound_radios
from ecomobifog.solver.placement.regions import Region, Switches, allowed_nodes, speed_ranges
from ecomobifog.solver.placement.terms import FORBIDDEN

# Dense where the best bound is expected. The first price is the least useful one; the last is so high
# that only time counts, which tells whether the deadline can be met.
_OFFSETS = np.array([0, -3, -1.6, -1, -0.5, 0, 0.35, 0.7, 1.1, 1.7, 3, 0])
_BY_EDGE = (-1, 1, 1, 1, 1)


def _mean_fraction(model: Model, edges: int) -> Array:
    return (model.mean_bits[:edges] / np.maximum(model.bits[:edges], 1e-300)).reshape(_BY_EDGE)


def offset_j(model: Model, idle_w: Array, mean_w: Array, price_w: Array) -> Array:
    """What turns a least cost, with the mean frame's time priced at `mean_w`, into a bound on plans that
    idle at `idle_w` or more.
    """
    if not model.mean:
        return idle_less_price_j(model, idle_w, price_w)
    least_s = model.mean.task_fixed_s[:, -1].sum()
    return (idle_w - mean_w) * max(model.period_s, least_s) - price_w * model.deadline_s


class Pricing:
    """Axes: task or sending node, node, region, price. Each region numbers its own live nodes from 0.

    Where frames differ, μ prices the heavy frame's time, and idle power the mean frame's. The first `edges`
    edges then each have their own costs.
    """

    def __init__(
        self, model: Model, switches: Switches, regions: Sequence[Region], nodes: int, edges: int
    ) -> None:
        self._model, self._edges = model, edges
        self._idle_w = np.array([region.idle_w for region in regions])[:, None]
        self._extra_w = self._grid(regions)
        # With no period to fill, a price below P_on only weakens the bound.
        price_w = self._extra_w + (0 if model.period_s or model.mean else self._idle_w)
        mean_w = mean_price_w(model, self._idle_w) * bool(model.mean)
        if model.mean and 0 < model.period_s < model.deadline_s and any(region.width for region in regions):
            # Idling lasts for the period or for the mean frame, and either gives a bound. The second is
            # seldom the better, so it is added only for regions that the first has left open.
            price_w, mean_w = np.tile(price_w, 2), self._idle_w * np.repeat([0, 1], len(_OFFSETS))
        self.price_w, self.mean_w = price_w, mean_w
        self.offset_j = offset_j(model, self._idle_w, mean_w, price_w)

        off = switches.unpack([region.off for region in regions])
        each = np.arange(len(regions))
        self.nodes = node = off[:, : switches.nodes].argsort(axis=1, kind="stable")[:, :nodes].T
        resource = (node[:, None] * model.side + node)[..., None]
        blocked = off[each, switches.index[node[:, None], node]][..., None] | ~model.exists.take(resource)
        low, high = np.ones(resource.shape), model.slowest.take(resource)
        allowed, own = model.allowed.take(node, axis=1), np.arange(nodes)
        for i, region in enumerate(regions):
            if region.speeds:
                low[:, :, i], high[:, :, i] = speed_ranges(model, region)[:, resource[:, :, i]]
            if region.choices:
                allowed[:, :, i] = allowed_nodes(model, region)[:, node[:, i]]

        share = model.share[:edges].reshape(_BY_EDGE)
        self.radios_j: Array = 0.0
        air_w, barred, busy_w = 0.0, blocked, mean_w
        if model.radios:
            radios, server = bound_radios(model, switches, regions), model.radios.server[resource]
            fixed_j, wake_s, mean_wake_s = (each_radio.sum(1)[:, None] for each_radio in radios[:3])
            self.radios_j = fixed_j + price_w * wake_s + mean_w * mean_wake_s
            air_w = radios.air_w[each[:, None], server]
            busy_w = busy_w + radios.wait_w[each, node][..., None]
            barred = blocked | (share > radios.most_share[each[:, None], server])

        # A node's second term is for fixed time, which is priced task by task.
        link_watts, delay_w = model.watts.copy(), price_w
        link_watts[0, :: model.side + 1] *= model.task_cores[0]
        link_watts[1, :: model.side + 1] = 0
        link_watts, exponents = link_watts.take(resource, axis=1), model.exponents.take(resource, axis=1)
        part: Array = 1.0
        if model.mean:
            delay_w, part = price_w + mean_w * share, _mean_fraction(model, edges)
            link_watts, exponents = link_watts[:, None] * part, exponents[:, None]
        second_w = price_w + (mean_w + air_w) * part
        if model.only_steps:
            second_j = link_watts.sum(0) + second_w
        else:
            second_j = self._cheapest(Curves(link_watts, exponents, low, high), resource, second_w)
        if model.mean or model.radios or model.tables or model.only_steps or not model.tasks_alike:
            task_j = self._task_by_task(low[own, own], high[own, own], busy_w)
        else:
            task_s = model.task_s.take(node, axis=1)[..., None]
            task_j = task_s * second_j.reshape(nodes**2, len(regions), -1)[:: nodes + 1]
        task_j[~allowed | off[each, node]] = FORBIDDEN
        bit_j = second_j * model.s_per_bit.take(resource)
        message_j = delay_w * model.delay_s.take(resource) + np.where(barred, FORBIDDEN, 0.0)
        self._costs, self._resource = [task_j, bit_j, message_j], resource

    def _task_by_task(self, low: Array, high: Array, busy_w: Array) -> Array:
        """Each task takes the speed that suits it best, which can only cost less than one for all.

        `busy_w` is what a second on each node costs in the mean frame.
        """
        model, node = self._model, self.nodes[..., None]
        busy_s, own = np.array([model.task_s, model.task_fixed_s])[:, :, node], node * (model.side + 1)
        time_j = self.price_w * busy_s
        if mean := model.mean:
            busy_s = np.array([mean.task_s, mean.task_fixed_s])[:, :, node]
        time_j += busy_w * busy_s
        joules = model.watts[:, None, own] * model.task_cores[:, node] * busy_s
        least_j: Array = 0.0
        listed = np.zeros(1, dtype=bool)
        if tables := model.only_steps or model.tables:
            least_j = least_step_j(tables, node, joules, low, high, time_j[0])
            listed = tables.listed[own] | bool(model.only_steps)
        if not listed.all():
            curves = Curves(joules, model.exponents[:, None, own], low, high)
            least_j = np.where(listed, least_j, self._cheapest(curves, own, time_j[0]))
        return least_j + time_j[1]

    def costs(self, fingerprint: bool) -> list[Array]:
        """Of a task on a node, and of a bit and a message on a link. Region and price share the last axis."""
        costs = self._costs
        if fingerprint:
            # One more case, whose arbitrary prices give two placements one sum only if their loads are equal.
            costs = [np.concatenate(pair, axis=-1) for pair in zip(costs, self._marks(), strict=True)]
        return [cost.reshape(*cost.shape[:-2], cost.shape[-2] * cost.shape[-1]) for cost in costs]

    def _marks(self) -> tuple[Array, Array, Array]:
        model, resource, nodes = self._model, self._resource, self._model.side - 1
        prices = hash_weights(13 * model.side**2).reshape(13, -1)

        def by_task(frame: Model | MeanFrame, prices: Array) -> Array:
            times = np.array([frame.task_s, frame.task_fixed_s])[..., :-1]
            loads = np.concatenate([times, times * model.task_cores[:, :-1]])
            loads /= loads.max(1, keepdims=True) + 1e-100
            return (loads * prices[:, None, :nodes]).sum(0)

        task = by_task(model, prices[:4]) + prices[6, :nodes]
        bit, message = prices[4, resource], prices[5, resource]
        if model.mean:
            task += by_task(model.mean, prices[7:11])
            bit = bit + prices[11, resource] * _mean_fraction(model, self._edges)
        if model.mean or model.radios:
            # A radio pays for its edges' largest share, so equal sums of shares are not enough.
            levels, level = np.unique(model.share[: self._edges], return_inverse=True)
            message = message + prices[12, resource] * hash_weights(len(levels))[level].reshape(_BY_EDGE)
        apart = resource % (model.side + 1) != 0
        return task[:, self.nodes, None], bit * apart / (model.bits.max(initial=0) or 1), message * apart

    def _cheapest(self, curves: Curves, resource: Array, price_w: Array) -> Array:
        faster, slower = steps_around(self._model, resource, curves.best(price_w))
        cost_j: Array = curves.energy_j(faster) + price_w * faster
        if self._model.steps:
            np.minimum(cost_j, curves.energy_j(slower) + price_w * slower, out=cost_j)
        return cost_j

    def _grid(self, regions: Sequence[Region]) -> Array:
        model = self._model
        full_w = model.peak_w
        guesses = [
            (region.price_w, region.spread)
            if region.price_w
            else (region.idle_w, 1.5)
            if region.idle_w and not model.period_s
            else (full_w / 30, 2.5)
            for region in regions
        ]
        centre_w, spread = np.array(guesses).T[..., None]
        extra_w: Array = np.minimum(centre_w * np.exp(spread * _OFFSETS), full_w * 1e7)
        extra_w[:, 0], extra_w[:, -1] = 0, full_w * 1e7
        return extra_w

    def focus(self, region: int, bounds_j: Array) -> tuple[float, float]:
        """The centre and spread of a finer grid. The bound is concave, so its peak is beside the best."""
        extra_w, best = self._extra_w[region].tolist(), int(bounds_j.argmax()) % len(_OFFSETS)
        if best == 0:
            return max(extra_w[1], extra_w[-1] * 1e-30) * 3, 2.0
        below = extra_w[best - 1] or extra_w[best] / 100
        above = min(extra_w[min(best + 1, len(extra_w) - 1)], extra_w[best] * 100)
        return (below * above) ** 0.5, max(float(np.log(above / below)) / 2, 1e-4)
