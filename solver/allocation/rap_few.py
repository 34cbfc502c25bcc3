"""The summed RAP for a few placements on smooth curves, in plain floats.

The method is that of `rap_summed`, where so few placements would spend nearly all their time on entering
NumPy. Each placement starts from the last one's price, which is usually enough to rule it out.
"""

import math
from typing import NamedTuple

from ecomobifog.solver.model.arrays import Model
from ecomobifog.solver.model.loads import Loads

_MAX_PLACEMENTS = 40
_MAX_ROUNDS = 12


class SolvedPlacement(NamedTuple):
    energy_j: float  # infinite where the placement is late, or ruled out
    bound_j: float
    slowdown: list[float]


class _NoAnswerError(Exception):
    """The case needs the general method."""


def solve_few(loads: Loads, cutoff_j: float) -> list[SolvedPlacement] | None:
    """Only placements that beat the cutoff, and those before them, are solved. None if it does not apply."""
    model, resources = loads.model, loads.resources
    if len(loads.used) > _MAX_PLACEMENTS or not model.summed or model.steps or model.mean or model.radios:
        return None
    curves = list(
        zip(*model.exponents[:, resources].tolist(), model.slowest[resources].tolist(), strict=True)
    )
    columns = (
        loads.possible,
        loads.idle_w,
        loads.rows.fixed_s[:, 0],
        loads.rows.scalable_s[:, 0],
        *loads.joules,
    )
    solved, price_w = [], 0.0
    try:
        for possible, idle_w, fixed_s, *row in zip(*[column.tolist() for column in columns], strict=True):
            placement = _Placement(model, idle_w, fixed_s, row, curves)
            if not possible or placement.least_s > model.limit_s:
                solved.append(SolvedPlacement(math.inf, math.inf, placement.slowdown))
            elif solved and (bound_j := placement.bound_j(price_w)) >= cutoff_j:
                solved.append(SolvedPlacement(math.inf, bound_j, placement.slowdown))
            else:
                price_w = placement.best_price_w(price_w)
                bound_j = placement.bound_j(price_w)
                solved.append(SolvedPlacement(placement.energy_j(), bound_j, placement.slowdown))
                cutoff_j = min(cutoff_j, solved[-1].energy_j)
    except (_NoAnswerError, ArithmeticError):
        return None
    return solved


class _Placement:
    def __init__(
        self,
        model: Model,
        idle_w: float,
        fixed_s: float,
        row: list[list[float]],
        curves: list[tuple[float, ...]],
    ) -> None:
        self._model, self._idle_w = model, idle_w
        self.least_s, self.slowdown = fixed_s + sum(row[0]), [1.0] * len(curves)
        self._fixed_s, self._fixed_j = fixed_s, 0.0
        self._free: list[tuple[int, float, float, float, float, float, float, float, float]] = []
        for at, (seconds, first_j, second_j, (g, h, high)) in enumerate(zip(*row, curves, strict=True)):
            if high == 1 or not (first_j or second_j):
                self._fixed_s += seconds
                self._fixed_j += first_j + second_j
                continue
            first_w, second_w = first_j * (g - 1), second_j * (h - 1)
            if not seconds or first_w < 0 or second_w < 0 or not (first_w or second_w):
                raise _NoAnswerError
            self._free.append(
                (at, seconds, first_j, second_j, first_w / seconds, second_w / seconds, g, h, high)
            )
        self._price_w = self._time_s = self._dynamic_j = self._give_s = math.nan

    def _settle(self, price_w: float) -> None:
        """Give each resource the slowdown at which a second saves `price_w`."""
        if price_w == self._price_w:
            return
        time_s, dynamic_j, give_s = self._fixed_s, self._fixed_j, 0.0
        for at, seconds, first_j, second_j, first_w, second_w, g, h, high in self._free:
            u, slope = high, math.inf
            if price_w:
                u = first_w and (first_w / price_w) ** (1 / g)
                u, slope = max(u, second_w and (second_w / price_w) ** (1 / h)), g if first_w else h
                excess = 2.0 if first_w and second_w else 1.0
                while excess > 1.0001:  # Newton's method, in logarithms
                    first, second = first_w * u**-g, second_w * u**-h
                    excess, slope = (first + second) / price_w, (g * first + h * second) / (first + second)
                    u *= excess ** (1 / slope)
            if 1 < u < high:
                give_s += seconds * u / slope
            else:
                u = 1.0 if u <= 1 else high
            self.slowdown[at] = u
            time_s += seconds * u
            dynamic_j += first_j * u ** (1 - g) + second_j * u ** (1 - h)
        self._price_w, self._time_s, self._dynamic_j, self._give_s = price_w, time_s, dynamic_j, give_s

    def best_price_w(self, guess_w: float) -> float:
        """At μ = P_on the deadline is slack. Past the deadline μ rises; short of the period it falls."""
        model = self._model
        self._settle(self._idle_w)
        wanted_s = min(max(self._time_s, model.period_s), model.aim_s * (1 - 1e-9))
        if wanted_s == self._time_s:
            return self._idle_w
        least_w, most_w = (self._idle_w, math.inf) if self._time_s > wanted_s else (0.0, self._idle_w)
        if self._time_s < wanted_s:
            self._settle(0.0)
            if self._time_s <= wanted_s:
                return 0.0
        if self.least_s >= wanted_s:
            raise _NoAnswerError
        price_w = guess_w if least_w < guess_w < most_w else self._idle_w or self._full_speed_w() / 8
        for _ in range(_MAX_ROUNDS):
            self._settle(price_w)
            if abs(self._time_s - wanted_s) < 1e-9 * wanted_s:
                return price_w
            least_w, most_w = (price_w, most_w) if self._time_s > wanted_s else (least_w, price_w)
            spent_s = self._time_s - self._fixed_s
            step = math.log(spent_s / (wanted_s - self._fixed_s)) * spent_s / (self._give_s + 1e-9 * spent_s)
            price_w *= math.exp(min(max(step, -8), 8))
            if not least_w < price_w < most_w:
                price_w = math.sqrt(least_w * most_w)
        raise _NoAnswerError

    def _full_speed_w(self) -> float:
        return max(first_w + second_w for _, _, _, _, first_w, second_w, _, _, _ in self._free)

    def bound_j(self, price_w: float) -> float:
        """Eq. 60."""
        self._settle(price_w)
        deadline_s, period_s = self._model.deadline_s, self._model.period_s
        at_period_j = self._idle_w * period_s - price_w * min(period_s, deadline_s)
        at_deadline_j = self._idle_w * max(period_s, deadline_s) - price_w * deadline_s
        return self._dynamic_j + price_w * self._time_s + min(at_period_j, at_deadline_j)

    def energy_j(self) -> float:
        return self._dynamic_j + self._idle_w * max(self._time_s, self._model.period_s)
