"""One resource's energy against its slowdown, and its best slowdown when time has a price."""

from typing import NamedTuple

import numpy as np

from ecomobifog.solver.model.arrays import Array, Model

NEXT = 1 + 1e-10  # a slowdown this far from a step is off it, and short of the next
_NO_SAVING, _NO_PRICE = 1e-250, 1e-150  # stand for 0 in logarithms; with neither, full speed wins
_TINY = -40.0  # a logarithm below which a term is lost in its sum; lower ones are slow to raise
_STEP_SPACING = 128.0  # above the logarithm of any slowdown


class Relaxation(NamedTuple):
    """A RAP's answer with steps ignored. Axes: placement, resource."""

    bound_j: Array
    slowdown: Array  # within the deadline
    # The bound holds each resource's dynamic energy + price·slowdown, taken where that is least.
    price_j: Array
    priced_at: Array


class Curves:
    """Energies k₀·u^(1−g₀) + k₁·u^(1−g₁) + c·u for u from `low` to `high`.

    `joules` holds k, `exponents` g, and `slope_j` c.
    """

    def __init__(
        self, joules: Array, exponents: Array, low: Array | float, high: Array, slope_j: Array = 0.0
    ) -> None:
        self.joules, self.exponents, self.low, self.high, self.slope_j = joules, exponents, low, high, slope_j
        self._saving = joules * (exponents - 1)
        self._log_saving = np.log(np.maximum(self._saving, _NO_SAVING))
        self._slopes = np.maximum(exponents, 1)
        self._has_rising_term = bool(np.count_nonzero((self._saving < 0) & (high > low)))

    def energy_j(self, slowdown: Array) -> Array:
        terms: Array = self.joules * slowdown ** (1 - self.exponents)
        return terms[0] + terms[1] + self.slope_j * slowdown

    def savings(self, slowdown: Array) -> Array:
        """Each power term's −∂E/∂u."""
        return self._saving * slowdown**-self.exponents

    def net_saving(self, slowdown: Array) -> Array:
        return self.savings(slowdown).sum(0) - self.slope_j

    def best(self, price: Array) -> Array:
        """The slowdown with the least energy + price·slowdown: where the savings sum to the price."""
        price = price + self.slope_j
        if self._has_rising_term:
            return self._bisect(price)
        first, second = self._log_saving - np.log(np.maximum(price, _NO_PRICE))
        g, h = self._slopes
        # In logarithms the sum is convex and nearly straight, so Newton's steps rise to the root at once.
        x = np.maximum(first / g, second / h)
        while True:
            part = np.exp(np.maximum(first - g * x, _TINY))
            whole = part + np.exp(np.maximum(second - h * x, _TINY))
            excess = np.log(whole)
            x += excess / (h + (g - h) * part / whole)
            if not np.count_nonzero(excess > 1e-4):
                return np.minimum(np.maximum(np.exp(x), self.low), self.high)

    def _bisect(self, price: Array) -> Array:
        low, high = self.low + 0 * price, self.high + 0 * price
        for _ in range(42):
            middle = np.sqrt(low * high)
            slower = self.savings(middle).sum(0) > price
            low, high = np.where(slower, middle, low), np.where(slower, high, middle)
        return np.where(high == self.high, high, low)


def steps_around(model: Model, resources: Array, slowdown: Array) -> tuple[Array, Array]:
    """The nearest slowdowns that can be set, below and above. They are equal on a step, or with no steps."""
    if not model.steps:
        return slowdown, slowdown
    stepped = np.zeros(model.side**2, dtype=bool)
    stepped[[node * (model.side + 1) for node in model.steps]] = True
    # One sorted table serves all nodes: each has a stretch of its own.
    values = np.concatenate(list(model.steps.values()))
    keys = np.concatenate([np.log(steps) + node * _STEP_SPACING for node, steps in model.steps.items()])
    wanted = np.log(slowdown) + resources // model.side * _STEP_SPACING
    below = values.take(keys.searchsorted(wanted + 1e-11) - 1, mode="clip")
    above = values.take(keys.searchsorted(wanted - 1e-11), mode="clip")
    return np.where(stepped[resources], below, slowdown), np.where(stepped[resources], above, slowdown)


def mean_price_w(model: Model, idle_w: Array) -> Array:
    """What a second of the mean frame is sure to cost. Within a period, which is paid for anyway, nothing."""
    return idle_w * (not model.period_s)


def idle_less_price_j(model: Model, idle_w: Array, price_w: Array) -> Array:
    """The least of idle energy − price·T over all times T that meet the deadline: the dual's last term."""
    deadline, period = model.deadline_s, model.period_s
    if not period:
        return np.minimum((idle_w - price_w) * deadline, 0)
    at_period = idle_w * period - price_w * min(period, deadline)
    return np.minimum(at_period, idle_w * max(period, deadline) - price_w * deadline)
