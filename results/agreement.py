"""A run's mean agreement with the best setting of its knobs, in memory that does not grow with its length.

A frame at the best setting counts 1. Any other counts as the next comparison of its setting does. That one
had no part in choosing the setting, so a setting that was picked for its lucky comparisons is not flattered.
And each comparison weighs as many frames as it stands for, so comparing more in hard times adds no bias.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.schema.summary import AgreementRecord
from ecomobifog.results.trace import KnobComparison

Z_95 = 1.959964


@dataclass
class _SettingSums:
    frames: int = 0
    checked: int = 0  # the frames that a comparison has followed; the sum of the weights
    weight_squares: int = 0
    weighted: float = 0.0
    weighted_squares: float = 0.0
    comparisons: int = 0  # with those that stand for no frame, as is the next
    total: float = 0.0


class AgreementTally:
    def __init__(self) -> None:
        self._frames = self._comparisons = self._checks = 0
        self._settings: dict[KnobSetting, _SettingSums] = defaultdict(_SettingSums)

    def add_frame(self, setting: KnobSetting) -> None:
        self._frames += 1
        if any(setting):
            self._settings[setting].frames += 1

    def add_comparison(self, comparison: KnobComparison) -> None:
        self._comparisons += 1
        for other in comparison.others:
            if (agreement := other.quality) is None:  # A live frame would have run again at the best setting.
                continue
            sums = self._settings[other.setting]
            weight = sums.frames - sums.checked
            sums.checked += weight
            sums.weight_squares += weight**2
            sums.weighted += weight * agreement
            sums.weighted_squares += weight * agreement**2
            sums.comparisons += 1
            sums.total += agreement
            self._checks += weight > 0

    def record(self) -> AgreementRecord:
        used = [sums for sums in list(self._settings.values()) if sums.frames]
        at_best = self._frames - sum(sums.frames for sums in used)
        mean = low = high = None
        if self._frames and all(sums.comparisons for sums in used):
            # Where only the comparisons that chose a setting are known, its frames may be anything.
            unchecked = [sums for sums in used if not sums.checked]
            total, least, most = _checked_totals([sums for sums in used if sums.checked])
            total += sum(sums.frames * sums.total / sums.comparisons for sums in unchecked)
            most += sum(sums.frames for sums in unchecked)
            mean, low, high = (min((at_best + part) / self._frames, 1) for part in (total, least, most))
        return AgreementRecord(
            mean=mean,
            low=low,
            high=high,
            frames=self._frames,
            frames_at_best=at_best,
            comparisons=self._comparisons,
            checks=self._checks,
        )


def _checked_totals(settings: list[_SettingSums]) -> tuple[float, float, float]:
    """The sum of their frames' agreements, and its interval. A setting's last frames count as its mean."""
    if not (frames := sum(sums.frames for sums in settings)):
        return 0, 0, 0
    shares = [(sums.frames / sums.checked / frames, sums) for sums in settings]
    mean = sum(share * sums.weighted for share, sums in shares)
    mean_square = sum(share * sums.weighted_squares for share, sums in shares)
    samples = 1 / sum(share**2 * sums.weight_squares for share, sums in shares)  # Kish's effective number
    low = lower_bound(mean, mean_square, samples)
    high = 1 - lower_bound(1 - mean, 1 - 2 * mean + mean_square, samples)
    return frames * mean, frames * low, frames * high


def lower_bound(mean: float, mean_square: float, samples: float) -> float:
    """The lower end of a 95 % interval for the mean of values from 0 to 1.

    It is Gaffke's bound: a quantile of the mean under random (Dirichlet) weights, with one more value of 0
    for what the samples may have missed. That mean is taken to be a beta variable with the same two moments.
    For values that are all 0 or 1 it is one, and the bound is Clopper and Pearson's.
    """
    centre, square = (moment * samples / (samples + 1) for moment in (mean, mean_square))
    if (variance := (square - centre**2) / (samples + 2)) <= 0 or centre <= 0:
        return 0.0
    size = centre * (1 - centre) / variance - 1
    # Paulson's approximation: the cube root of an F variable is nearly a ratio of two normal ones.
    a, b = 1 / (9 * centre * size), 1 / (9 * (1 - centre) * size)
    if 1 - a <= Z_95 * math.sqrt(a):
        return 0.0
    reach = Z_95 * math.sqrt(a * (1 - b) ** 2 + b * (1 - a) ** 2 - Z_95**2 * a * b)
    ratio = (((1 - a) ** 2 - Z_95**2 * a) / ((1 - a) * (1 - b) + reach)) ** 3
    return centre * ratio / (centre * ratio + 1 - centre)
