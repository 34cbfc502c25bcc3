"""95 % intervals over runs. Frames of one run share its plan and its temperature, so are not independent.

Each is Student's t interval for the logarithm of a mean, or of a ratio of means, by the delta method. So the
estimate is the plain mean, no end has negative joules, and no saving passes 100 %.
"""

import bisect
import functools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

LEVEL = 0.95
# A smaller difference is within what a model or a meter gets wrong, however well the runs agree.
TIE = 0.05
MOST_BLOCKS = 1000


class Estimate(NamedTuple):
    """The ends are None for one run, or if a run is below zero, as a meter's figure above idle can be."""

    value: float
    low: float | None
    high: float | None
    runs: int


@functools.cache
def t_critical(degrees: int) -> float:
    """The t that Student's distribution stays within, either way, with probability LEVEL."""
    low, high = 0.0, math.pi / 2
    for _ in range(60):
        angle = (low + high) / 2
        low, high = (angle, high) if _within(angle, degrees) < LEVEL else (low, angle)
    return math.sqrt(degrees) * math.tan(low)


def _within(angle: float, degrees: int) -> float:
    """P(|T| < √degrees · tan angle), which is a finite series for whole degrees of freedom."""
    odd, cosine = degrees % 2, math.cos(angle)
    total, term = 0.0, cosine**odd
    for power in range(odd, degrees - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    return 2 / math.pi * (angle + math.sin(angle) * total) if odd else math.sin(angle) * total


def mean(values: Sequence[float]) -> Estimate | None:
    if not values:
        return None
    centre, runs = statistics.fmean(values), len(values)
    if runs < 2 or min(values) < 0:
        return Estimate(centre, None, None, runs)
    factor = _factor([value / centre for value in values]) if centre else 1
    return Estimate(centre, centre / factor, centre * factor, runs)


def mean_share(runs: Sequence[Estimate]) -> Estimate:
    """Of shares that each have an interval of their own. Runs that agree by chance must not narrow it.

    So each end is the further of two: the runs' own errors added in squares, and t times their scatter.
    """
    values = [run.value for run in runs]
    centre = statistics.fmean(values)
    scatter = _reach(len(runs)) * statistics.stdev(values) if runs[1:] else 0
    below = math.hypot(*(run.value - (run.low or 0) for run in runs)) / len(runs)
    above = math.hypot(*((run.high or 1) - run.value for run in runs)) / len(runs)
    return Estimate(
        centre, max(centre - max(below, scatter), 0), min(centre + max(above, scatter), 1), len(runs)
    )


def saving(pairs: Sequence[tuple[float, float]]) -> Estimate | None:
    """1 − mean(own) / mean(base), from each block's (own, base). None unless both means are above zero.

    Pairing allows for the base's own scatter, and for drift that both runs of a block share.
    """
    means = [statistics.fmean(side) for side in zip(*pairs, strict=True)]
    if not pairs or min(means) <= 0:
        return None
    ratio, runs = means[0] / means[1], len(pairs)
    if runs < 2 or min(map(min, pairs)) < 0:
        return Estimate(1 - ratio, None, None, runs)
    factor = _factor([own / means[0] - base / means[1] for own, base in pairs])
    return Estimate(1 - ratio, 1 - ratio * factor, 1 - ratio / factor, runs)


def _factor(relative: Sequence[float]) -> float:
    """How many times an end is above or below its estimate, given each run's relative part in that."""
    return math.exp(_reach(len(relative)) * statistics.stdev(relative))


def _reach(runs: int) -> float:
    """Half of an interval's width, in standard deviations of one run."""
    return t_critical(runs - 1) / math.sqrt(runs)


def is_tie(saving: Estimate) -> bool:
    return saving.low is not None and saving.high is not None and -TIE <= saving.low <= saving.high <= TIE


def is_clear(saving: Estimate) -> bool:
    """Whether the interval shows a tie, or which side used less."""
    if saving.low is None or saving.high is None:
        return False
    return is_tie(saving) or not saving.low <= 0 <= saving.high


def more_blocks(saving: Estimate) -> int | None:
    """How many would make it clear if the means and the scatter stayed as they are, up to MOST_BLOCKS."""
    if saving.low is None:
        return None
    ratio = 1 - saving.value
    scatter = math.log((1 - saving.low) / ratio) / _reach(saving.runs)

    def clear_with(more: int) -> bool:
        factor = math.exp(scatter * _reach(saving.runs + more))
        return is_clear(saving._replace(low=1 - ratio * factor, high=1 - ratio / factor))

    return bisect.bisect_left(range(MOST_BLOCKS), True, key=clear_with)
