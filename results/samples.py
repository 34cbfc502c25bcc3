"""Stretches of time with their energy, and sums over them."""

import math
import sys
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, overload

# Unix times as floats are exact to a quarter of a microsecond.
SEAM_S = 1e-6


class Sample(NamedTuple):
    """A gap has no energy. `flags` are words joined by commas, such as "charging"."""

    start_s: float
    end_s: float
    energy_j: float | None
    flags: str = ""


class Samples(Sequence[Sample]):
    """Days of samples, in a seventh of a list's memory. A slice shares the memory of the whole."""

    def __init__(self, samples: Iterable[Sample] = ()) -> None:
        self._numbers, self._part = array("d"), range(0)  # Each sample has three: NaN is a gap's energy.
        self._flags: list[str] = []
        for sample in samples:
            self.append(*sample)

    def append(self, start_s: float, end_s: float, energy_j: float | None, flags: str) -> None:
        """Not to a slice."""
        self._numbers.fromlist([start_s, end_s, math.nan if energy_j is None else energy_j])
        self._flags.append(sys.intern(flags))
        self._part = range(len(self._flags))

    def __len__(self) -> int:
        return len(self._part)

    def __iter__(self) -> Iterator[Sample]:
        return map(self._sample, self._part)

    @overload
    def __getitem__(self, index: int) -> Sample: ...
    @overload
    def __getitem__(self, index: slice) -> "Samples": ...
    def __getitem__(self, index: int | slice) -> "Sample | Samples":
        if isinstance(index, int):
            return self._sample(self._part[index])
        part = Samples()
        part._numbers, part._flags, part._part = self._numbers, self._flags, self._part[index]
        return part

    def _sample(self, at: int) -> Sample:
        start_s, end_s, energy_j = self._numbers[3 * at : 3 * at + 3]
        return Sample(start_s, end_s, None if math.isnan(energy_j) else energy_j, self._flags[at])


def overlapping(samples: Sequence[Sample], start_s: float, end_s: float) -> Sequence[Sample]:
    """The samples must be in order of time."""
    first = bisect_right(samples, start_s, key=lambda sample: sample.end_s)
    return samples[first : bisect_left(samples, end_s, key=lambda sample: sample.start_s)]


def known_until_s(samples: Sequence[Sample], before_s: float) -> float:
    """The end of the last sample that starts before then and is no gap."""
    begun = overlapping(samples, -math.inf, before_s)
    return next((sample.end_s for sample in reversed(begun) if sample.energy_j is not None), -math.inf)


def mean_power(samples: Sequence[Sample]) -> tuple[float | None, float]:
    """The mean watts over the samples that are no gaps, and the seconds that those cover."""
    known = [(end_s - start_s, energy_j) for start_s, end_s, energy_j, _ in samples if energy_j is not None]
    covered_s = sum(span_s for span_s, _ in known)
    return sum(energy_j for _, energy_j in known) / covered_s if covered_s else None, covered_s


def energy_between(samples: Sequence[Sample], start_s: float, end_s: float) -> float | None:
    """Pro rata at the edges. None if any of the stretch is a gap, or no sample covers it.

    The samples must be in order of time.
    """
    total_j, reached_s = 0.0, start_s
    for first_s, last_s, energy_j, _ in overlapping(samples, start_s, end_s + SEAM_S):
        if energy_j is None or first_s > reached_s + SEAM_S:
            return None
        if last_s > reached_s:
            total_j += energy_j * (min(last_s, end_s) - reached_s) / (last_s - first_s)
            reached_s = last_s
        if reached_s >= end_s - SEAM_S:
            return total_j if end_s >= start_s else None
    return None
