"""Tell a link whose rate swings from one that has changed, and give the rate that plans can count on."""

import math
from collections import deque
from typing import NamedTuple

# With this spacing the samples span at least half a minute, however fast the frames come.
SAMPLES, SPACING_S = 100, 0.3
QUANTILE = 0.1
# A rate that goes this many times above or below its last level has moved.
MOVE = 1.35
# A step makes no turn, and a fall with its recovery makes one.
TURNS = 3
# Of a link that the plan has left, only a probe brings news, so older samples are then dropped.
STALE_S = 60.0


class _Reading(NamedTuple):
    at_s: float
    rate_bps: float
    turned: bool


class Swings:
    """The recent rates of one direction of a link."""

    def __init__(self) -> None:
        self.low_bps = math.inf  # finite only while the rate swings
        self._readings: deque[_Reading] = deque(maxlen=SAMPLES)
        self._level_bps: float | None = None
        self._rising: bool | None = None

    def __bool__(self) -> bool:
        return self.low_bps < math.inf

    def add(self, now_s: float, bits: float, rate_bps: float, matters_s: float) -> None:
        """A move that changes this message's time by less than `matters_s` is none."""
        readings = self._readings
        if readings and now_s - readings[-1].at_s < SPACING_S:
            return
        turned = False
        if len(readings) > 1:  # The median of three ignores a single stall.
            median_bps = sorted((readings[-2].rate_bps, readings[-1].rate_bps, rate_bps))[1]
            level_bps = self._level_bps = self._level_bps or median_bps
            moved = not 1 / MOVE < median_bps / level_bps < MOVE
            if moved and abs(bits / median_bps - bits / level_bps) >= matters_s:
                rising = median_bps > level_bps
                turned = self._rising == (not rising)
                self._level_bps, self._rising = median_bps, rising
        readings.append(_Reading(now_s, rate_bps, turned))
        self._update()

    def forget_stale(self, now_s: float) -> None:
        while self._readings and now_s - self._readings[0].at_s > STALE_S:
            self._readings.popleft()
        self._update()

    def _update(self) -> None:
        self.low_bps = math.inf
        if sum(reading.turned for reading in self._readings) >= TURNS:
            rates_bps = sorted(reading.rate_bps for reading in self._readings)
            self.low_bps = rates_bps[int(QUANTILE * len(rates_bps))]
