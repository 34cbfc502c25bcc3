"""Fit a CPU's curve and tables. A measured point moves only as far as the noise of its repeats allows."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean, median
from typing import TypeVar

from ecomobifog.agent.hardware.calibration.curves import LEAST_SHARE_HELD, CpuCurve, CpuPoint, CpuTable
from ecomobifog.agent.hardware.calibration.fit import fit_curves
from ecomobifog.agent.hardware.calibration.gauge import NoFit
from ecomobifog.testbed.power import CoresPower, HeldPower, StepPower, on_lines

Key = TypeVar("Key")

# A step keeps its label unless its measured speed is off by this many standard errors, and by this part.
SPEED_ERRORS, LEAST_SPEED_MISS = 4, 0.02
# The noise that is assumed of a speed that was measured only once.
UNKNOWN_SPEED_NOISE = 0.05
CURVE_NUMBERS = 3
# Neighbouring steps differ in cost by a few percent, so a step's mean must be known better than that.
WANTED_ERROR = 0.01
# Idle power follows the clock only if it differs by this many standard errors between slow and fast steps.
IDLE_ERRORS = 3
# With the idle point, the fewest speeds that leave a curve of three numbers something to be checked against.
FEWEST_STEPS_FOR_EXPONENT = 3


def fit_cpu(all_points: list[CpuPoint], top_hz: float, scales_voltage: bool) -> CpuCurve:
    """Under a quota the line is straight, and does not show the exponent."""
    points = [point for point in all_points if point.cores == 1]
    speeds_hz = {point.speed_hz for point in points} - {0}
    if not speeds_hz:
        raise NoFit("the firmware throttled the CPU at every step; cool it, or use a stronger power supply")
    curved = scales_voltage and len(speeds_hz) >= FEWEST_STEPS_FOR_EXPONENT
    if scales_voltage and not curved and max(speeds_hz) < 0.98 * top_hz:
        raise NoFit("too few CPU steps to fit a curve; widen min_frequency and max_frequency")
    fit = fit_curves(
        [[(point.speed_hz / top_hz, point.watts) for point in points]], straight=() if curved else (0,)
    )
    (busy_w,), (exponent,) = fit.scales_w, fit.exponents
    rise_w = busy_w * (max(speeds_hz) / top_hz) ** exponent
    if rise_w <= max(2 * fit.rms_error, 0.005) * fit.base_w:
        raise NoFit(
            "the meter shows no clear rise under load; does it cover this CPU? If so, raise --seconds"
        )
    table = cpu_table(points) if curved else None
    held_w = held_table(all_points) if table else ()
    return CpuCurve(
        fit.base_w,
        busy_w,
        exponent if curved else None,
        top_hz,
        fit.rms_error,
        fit.worst_error,
        all_points,
        table,
        cores_table(all_points, held_w or [(0, table.idle_w if table else fit.base_w)]),
        held_w,
    )


def needs_more_rounds(points: Sequence[CpuPoint], done: int, rounds: int) -> bool:
    """A sweep takes its `rounds`, and up to as many again while its repeats are noisy."""
    one_core_w = _by_speed((p.speed_hz, p.watts) for p in points if p.speed_hz and p.cores == 1)
    noise = _noise(one_core_w) or 0
    return done < rounds or (done < 2 * rounds and noise > WANTED_ERROR * math.sqrt(done))


def cpu_table(points: Sequence[CpuPoint]) -> CpuTable:
    watts = _by_speed((point.speed_hz, point.watts) for point in points)
    noise, idle_w, effective_hz = _noise(watts) or 0.0, fmean(watts.pop(0)), _effective_hz(points)
    means_w = {hz: fmean(repeats) for hz, repeats in watts.items()}
    # A step that belies its label lies on no curve.
    means_w |= _smoothed({hz: repeats for hz, repeats in watts.items() if hz not in effective_hz}, noise)
    steps = [StepPower(hz, max(means_w[hz] - idle_w, 0), effective_hz.get(hz, hz)) for hz in sorted(watts)]
    counts = [len(repeats) for repeats in watts.values()]
    return CpuTable(idle_w, steps, noise / math.sqrt(min(counts)) if max(counts) > 1 else None)


def held_table(points: Sequence[CpuPoint]) -> tuple[HeldPower, ...]:
    """Empty where the clock makes no clear difference, since a plan would then follow the meter's noise."""
    watts = dict(sorted(_by_speed((p.speed_hz, p.watts) for p in points if not p.cores).items()))
    if not (half := len(watts) // 2):
        return ()
    noise = _noise(_by_speed(((p.speed_hz, p.cores), p.watts) for p in points)) or 0.0
    repeats = [*watts.values()]
    slow_w, fast_w = (
        [each_w for its in part for each_w in its] for part in (repeats[:half], repeats[-half:])
    )
    if fmean(fast_w) / fmean(slow_w) - 1 <= IDLE_ERRORS * noise * math.sqrt(
        1 / len(slow_w) + 1 / len(fast_w)
    ):
        return ()
    return tuple(map(HeldPower._make, _means_w(watts, noise).items()))


def cores_table(points: Sequence[CpuPoint], idle_w: Sequence[tuple[float, float]]) -> tuple[CoresPower, ...]:
    """`idle_w` is by speed. Loads that took turns on fewer cores would make those cores look free."""
    rows, points = [], [point for point in points if point.share_held >= LEAST_SHARE_HELD]
    for cores in {point.cores for point in points} - {0, 1}:
        watts = _by_speed((point.speed_hz, point.watts) for point in points if point.cores == cores)
        for speed_hz, mean_w in _means_w(watts, _noise(watts) or 0.0).items():
            rows.append(CoresPower(cores, speed_hz, max(mean_w - on_lines(idle_w, speed_hz), 0)))
    return tuple(sorted(rows))


def _means_w(watts: Mapping[float, Sequence[float]], noise: float) -> dict[float, float]:
    return {hz: fmean(repeats) for hz, repeats in watts.items()} | _smoothed(watts, noise)


def _smoothed(watts: Mapping[float, Sequence[float]], noise: float) -> dict[float, float]:
    """Empirical Bayes: what noise does not explain of a curve's misses is the chip's own shape, and stays.

    The curve has its own intercept, since a core that is on leaks power at any speed.
    """
    if len(watts) <= CURVE_NUMBERS:
        return {}
    top_hz = max(watts)
    fit = fit_curves([[(hz / top_hz, each_w) for hz, repeats in watts.items() for each_w in repeats]])
    curve_w = {hz: fit.base_w + fit.scales_w[0] * (hz / top_hz) ** fit.exponents[0] for hz in watts}
    misses = {hz: curve_w[hz] / fmean(repeats) - 1 for hz, repeats in watts.items()}
    variances = {hz: noise**2 / len(repeats) for hz, repeats in watts.items()}
    spread = sum(miss**2 for miss in misses.values()) / (len(watts) - CURVE_NUMBERS)
    shape = max(spread - fmean(variances.values()), 1e-12)
    return {
        hz: fmean(repeats) * (1 + misses[hz] * variances[hz] / (variances[hz] + shape))
        for hz, repeats in watts.items()
    }


def _effective_hz(points: Sequence[CpuPoint]) -> dict[float, float]:
    """For the steps that belie their labels. The median step is taken to be true to its own."""
    per_cycle = _by_speed(
        (p.speed_hz, p.work_per_s / p.speed_hz) for p in points if p.speed_hz and p.work_per_s
    )
    if not per_cycle:
        return {}
    usual, noise = median(map(fmean, per_cycle.values())), _noise(per_cycle)
    noise = UNKNOWN_SPEED_NOISE if noise is None else noise
    return {
        hz: hz * ratio
        for hz, repeats in per_cycle.items()
        if abs((ratio := fmean(repeats) / usual) - 1)
        > max(SPEED_ERRORS * noise / math.sqrt(len(repeats)), LEAST_SPEED_MISS)
    }


def _by_speed(pairs: Iterable[tuple[Key, float]]) -> dict[Key, list[float]]:
    repeats = defaultdict(list)
    for speed_hz, value in pairs:
        repeats[speed_hz].append(value)
    return repeats


def _noise(repeats: Mapping[Key, Sequence[float]]) -> float | None:
    """The pooled standard deviation of one reading, as a fraction. None where nothing was repeated."""
    freedom = sum(len(values) - 1 for values in repeats.values())
    squares = sum((value / fmean(values) - 1) ** 2 for values in repeats.values() for value in values)
    return math.sqrt(squares / freedom) if freedom else None
