"""What each task on a node, or each edge on a link, costs when that resource's time has a price."""

import numpy as np

from ecomobifog.solver.allocation.curves import Curves, steps_around
from ecomobifog.solver.model.arrays import Array, Model

_MAX_STEPS = 16
_NEAR = 1 + 1e-10


class Jobs:
    """Each job takes the slowdown that suits it best, which can only cost less than one for all.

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
            inside = (steps * _NEAR > low) & (steps < most * _NEAR)
            steps = steps[inside]
        elif most == low:
            steps, inside = np.array([low]), np.array([True])
        self._steps = steps if steps is not None and (tables or len(steps) <= _MAX_STEPS) else None
        if self._steps is None:
            if steps is not None:
                self._high = steps_around(model, np.array(resource), self._high)[0]
            self._curves = Curves(joules[..., None], exponents, low, self._high, slope_j[:, None])
            # Jobs that differ only in size have one best slowdown, so it is found once.
            shapes = np.array([*joules, slope_j])[:, busy_s > 0] / busy_s[busy_s > 0]
            alike = shapes.size and np.allclose(shapes, shapes[:, :1], rtol=1e-12, atol=0)
            self._unit = None
            if alike and not (joules[:, busy_s == 0].any() or slope_j[busy_s == 0].any()):
                self._unit = Curves(shapes[:2, :1, None], exponents, low, np.array(most), shapes[2, 0])
            return
        slowdown = self._steps[:, None]
        if tables:
            power = tables.power[node, : len(inside)][inside]
            energy_j = power[:, None] * (joules[0] * slowdown + joules[1]) + slope_j * slowdown
        else:
            energy_j = (joules[:, None] * slowdown ** (1 - exponents)).sum(0) + slope_j * slowdown
        energy_j = np.where(slowdown < self._high.T * _NEAR, energy_j, np.inf)
        # A long table is cut into runs, each with its least energy and its least time.
        starts = np.arange(0, len(slowdown), -(-len(slowdown) // _MAX_STEPS))
        self._steps, self._energy_j = self._steps[starts], np.minimum.reduceat(energy_j, starts)[..., None]

    def cheapest(self, price_w: Array) -> tuple[Array, Array]:
        """The least energy + price·time, and the slowdown that gives it. Axes: job, price."""
        price_j = self._busy_s * price_w
        if self._steps is None:
            best = (
                np.minimum(self._unit.best(price_w), self._high) if self._unit else self._curves.best(price_j)
            )
            return self._curves.energy_j(best) + price_j * best, best
        least_j, best = self._energy_j[0] + price_j * self._steps[0], np.full(price_j.shape, self._steps[0])
        for energy_j, step in zip(self._energy_j[1:], self._steps[1:].tolist(), strict=True):
            cost_j = energy_j + price_j * step
            np.putmask(best, cost_j < least_j, step)
            np.minimum(least_j, cost_j, out=least_j)
        return least_j, best
