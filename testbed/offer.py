"""What a node lets a plan choose from."""

import math
from dataclasses import dataclass

from ecomobifog.testbed.power import NodePower

# The kernel's limits on a CPU quota.
LEAST_QUOTA_US, LONGEST_PERIOD_US = 1000, 1_000_000
# A burst gets up to one period's quota early, so the period is short. benchmarks/cpu_quota.py compares.
PERIOD_US = 4000
# A cap of whole cores sets no speed, and a long period keeps it from stalling one busy thread.
CAP_PERIOD_US = 100_000
MOST_WORKERS = 32  # of one route, on one node


def quota_for(share: float) -> tuple[int, int]:
    """The quota and the period, in microseconds."""
    wanted_us = CAP_PERIOD_US if share >= 1 else max(PERIOD_US, math.ceil(LEAST_QUOTA_US / share))
    period_us = min(wanted_us, LONGEST_PERIOD_US)
    return max(LEAST_QUOTA_US, round(share * period_us)), period_us


@dataclass(frozen=True, kw_only=True)
class Offer:
    tier: str
    actuator: str
    emulated: bool
    steps_hz: tuple[float, ...]  # ascending
    containers: int
    power: NodePower
    cores: int = 1  # among which a route may choose; a server before 0.2.0 lets it choose nothing

    def step_at(self, effective_hz: float) -> float:
        """The label of the cheapest step that really computes this fast."""
        steps_hz = [hz for hz in self.steps_hz if math.isclose(self.power.effective_hz(hz), effective_hz)]
        return min(steps_hz, key=self.power.dynamic_w, default=effective_hz)
