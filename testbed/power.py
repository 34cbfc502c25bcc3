"""The power models of a node, a radio and a backhaul."""

import bisect
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

# How far past its reference rate a radio's curve is trusted. It is so steep that the assumed one
# would have 300 Mbit/s WiFi draw 200 W.
CURVE_REACH = 1.5
# The preset with the paper's convex curve, which was every radio's in release 3aeca13.
PAPER = "paper"


class StepPower(NamedTuple):
    """One row of a CPU's table."""

    speed_hz: float  # the step's label, by which it is set
    busy_w: float  # above idle
    # How fast the step really computes, on the scale of the labels. Most steps are true to theirs.
    effective_hz: float


class CoresPower(NamedTuple):
    """The power of two or more busy cores at one step."""

    cores: int
    speed_hz: float
    busy_w: float  # above idle


class HeldPower(NamedTuple):
    """The idle power while the clock is held at one step."""

    speed_hz: float
    idle_w: float


@dataclass(frozen=True, kw_only=True)
class NodePower:
    """A host draws idle_w. One busy core adds what the table says, or else busy_w·(f/top_hz)^exponent.

    With no figures for several cores, each is assumed to add as much as the first.
    """

    idle_w: float
    busy_w: float
    exponent: float
    top_hz: float
    # For each number: "declared" in the testbed file, "calibrated", or "assumed".
    # Released mobiles look each key up among their own fields, so the later fields have none.
    sources: Mapping[str, str]
    # Ascending, and from the same source as busy_w. A peer of release 3aeca13 reads only the curve.
    step_w: tuple[StepPower, ...] = ()
    wait_w: float | None = None  # above idle, while a task waits for an accelerator
    # Both ascending, and from the same source as busy_w. Any busy power is above the idle power at its step.
    cores_w: tuple[CoresPower, ...] = ()
    held_w: tuple[HeldPower, ...] = ()

    def __post_init__(self) -> None:
        tables = (self.step_w, self.held_w, *self._by_cores.values())
        if not (
            all(a[0] < b[0] for table in tables for a, b in itertools.pairwise([(0,), *table]))
            and all(row[1] >= 0 for table in tables for row in table)
            and all(row.effective_hz > 0 for row in self.step_w)
            and all(row.cores > 1 for row in self.cores_w)
            and (self.wait_w or 0) >= 0
        ):
            raise ValueError("a CPU's table needs ascending speeds above zero, and no negative power")

    def run_j(self, speed_hz: float, busy_s: float, cores: float) -> float:
        """A run's energy above idle. What it lacks of one core is time that it waited."""
        if cores < 1 and self.wait_w is not None:
            return busy_s * (cores * self.dynamic_w(speed_hz) + (1 - cores) * self.wait_w)
        return busy_s * self.dynamic_w(speed_hz, cores)

    def dynamic_w(self, speed_hz: float, cores: float = 1.0) -> float:
        """Above idle, with this many cores in use on average, and at least one.

        It is a straight line between whole numbers of cores, and proportional beyond the most that are known.
        """
        one_w = self._one_core_w(speed_hz)
        if cores <= 1 or not self.cores_w:
            return one_w * max(cores, 1)
        known = [(1, one_w)]
        for count, table in self._by_cores.items():
            # Beyond its own rows, a count's power changes with the speed as one core's does.
            edge_hz = min(max(speed_hz, table[0][0]), table[-1][0])
            edge_w = edge_hz != speed_hz and self._one_core_w(edge_hz)
            known.append((count, on_lines(table, speed_hz) * (one_w / edge_w if edge_w else 1)))
        return on_lines(known, cores) * max(cores / known[-1][0], 1)

    def idle_at_w(self, speed_hz: float | None) -> float:
        """While its clock is held there. With None it is left to its governor."""
        return on_lines(self.held_w, speed_hz) if speed_hz and self.held_w else self.idle_w

    def effective_hz(self, speed_hz: float) -> float:
        return self._row(speed_hz).effective_hz if self.step_w else speed_hz

    @cached_property
    def _by_cores(self) -> dict[int, list[tuple[float, float]]]:
        counts = sorted({row.cores for row in self.cores_w})
        return {count: [row[1:] for row in self.cores_w if row.cores == count] for count in counts}

    def _one_core_w(self, speed_hz: float) -> float:
        if self.step_w:
            return self._row(speed_hz).busy_w
        return float(self.busy_w * (speed_hz / self.top_hz) ** self.exponent)

    def _row(self, speed_hz: float) -> StepPower:
        """Between two rows, a straight line. Above them, the curve's shape. Below, no further saving."""
        index = bisect.bisect_left(self.step_w, speed_hz, key=lambda row: row.speed_hz)
        low, high = self.step_w[max(index - 1, 0)], self.step_w[min(index, len(self.step_w) - 1)]
        if low is high or speed_hz == high.speed_hz:
            ratio = speed_hz / high.speed_hz
            return StepPower(
                speed_hz, high.busy_w * max(ratio, ratio**self.exponent), high.effective_hz * ratio
            )
        part = (speed_hz - low.speed_hz) / (high.speed_hz - low.speed_hz)
        return StepPower(*(below + part * (above - below) for below, above in zip(low, high, strict=True)))


def on_lines(points: Sequence[tuple[float, float]], x: float) -> float:
    """On the straight lines between ascending points, and level beyond them."""
    index = bisect.bisect_left(points, (x,))
    (x0, y0), (x1, y1) = points[max(index - 1, 0)], points[min(index, len(points) - 1)]
    return y1 + (y0 - y1) * (x1 - x) / (x1 - x0) if x1 > x0 else y1


@dataclass(frozen=True, kw_only=True)
class RadioPower:
    """An end draws idle_w, plus tx_w or rx_w times (rate/at_rate_bps)^exponent during a transfer.

    The mobile's end also has states. From sleep it takes wake_s to wake, at wake_w. It then draws base_w
    until tail_s after the last packet. Both powers are above sleep.
    """

    idle_w: float
    tx_w: float
    rx_w: float
    at_rate_bps: float
    tx_exponent: float
    rx_exponent: float
    sources: Mapping[str, str]
    base_w: float = 0.0
    tail_s: float = 0.0
    wake_s: float = 0.0
    wake_w: float = 0.0
    # What the server's end pays, as a share of idle_w, tx_w and rx_w. In the paper both ends are alike.
    server_share: float = 1.0
    # Where the numbers come from that are neither declared nor calibrated.
    preset: str = PAPER

    @property
    def waking_j(self) -> float:
        """What one packet costs a radio that was asleep: its wake-up, and its tail."""
        return self.wake_w * self.wake_s + self.base_w * self.tail_s

    def sending_w(self, rate_bps: float) -> float:
        return float(self.tx_w * self._load(rate_bps) ** self.tx_exponent)

    def receiving_w(self, rate_bps: float) -> float:
        return float(self.rx_w * self._load(rate_bps) ** self.rx_exponent)

    def reaching(self, highest_bps: float) -> "RadioPower":
        """A faster link has a better radio, so an assumed curve is stretched to reach its highest rate."""
        stretched_bps = max(self.at_rate_bps, highest_bps / CURVE_REACH)
        return replace(self, at_rate_bps=stretched_bps) if self._assumed else self

    def beyond_calibration(self, rate_bps: float) -> bool:
        return self.sources.get("at_rate_bps") == "calibrated" and rate_bps > CURVE_REACH * self.at_rate_bps

    @property
    def _assumed(self) -> bool:
        curve = ("tx_w", "rx_w", "at_rate_bps")
        return self.preset == PAPER and all(self.sources.get(key) == "assumed" for key in curve)

    def _load(self, rate_bps: float) -> float:
        load = rate_bps / self.at_rate_bps
        return CURVE_REACH if load > CURVE_REACH and self._assumed else load


@dataclass(frozen=True, kw_only=True)
class BackhaulPower:
    idle_w: float
    hops: float
    hop_w: float
    sources: Mapping[str, str]
