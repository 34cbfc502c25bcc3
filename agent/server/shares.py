"""How a server shares its CPU among its mobiles. No I/O and no clock, so the simulator uses it too.

A mobile is offered what the others leave. Where that is little, it is offered its max-min fair share, and
those with a higher load are cut to make room. A mobile that would miss its deadline comes before those that
only save energy. Amounts are in clones at top speed.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from ecomobifog.agent.protocol.allowances import Allowance, Claim
from ecomobifog.agent.protocol.requests import Apply

# Clones are seldom all busy at once, so only one standard deviation of their demand is kept free. A rare
# peak, which matters most where cores are few, must not slow them by more than a new plan's margin.
RARE_DEVIATIONS, MARGIN = 2.0, 1.25
# Nobody is cut for a small overload. Half of it is for mobiles that need a little more, so that they stay.
TOLERATED, FOR_STAYING = 1.1, 1.05
RESERVATION_S, OBSERVE_S = 5.0, 2.0
# A claim gives way to the measured load, averaged over about this long, where they differ by this factor.
AVERAGE_S, MISTAKEN = 10.0, 2.0
GROWTH_THAT_MATTERS = 1.25
LEAST_SHARE, PRECISION = 1e-3, 1.01
# Profiling runs at top speed and has no claim, so it is held to what is left, or else this part of the
# CPU. A task that hangs gives up its turn.
PROFILING_PART, LONGEST_TURN_S = 0.25, 1.0


def demand(claims: Iterable[Claim]) -> float:
    """The CPU that these claims need, if their frames come independently."""
    peak = mean = variance = 0.0
    for claim in claims:
        load = claim.load
        peak, mean, variance = peak + claim.share, mean + load, variance + load * (claim.share - load)
    deviation = math.sqrt(variance)
    return min(peak, max(mean + deviation, (mean + RARE_DEVIATIONS * deviation) / MARGIN))


@dataclass
class _Tenant:
    claim: Claim | None = None
    listens: bool = False  # whether it states its claims, and so can be told of a cut
    cut: bool = False
    measured_load: float = 0.0
    reserved: Claim | None = None
    reserved_until_s: float = 0.0
    told_share: float = 1.0

    def taken(self) -> Claim | None:
        claim, load = self.claim, min(self.measured_load, 1.0)
        if claim and not claim.load / MISTAKEN <= load <= claim.load * MISTAKEN:
            share = max(claim.share, load)
            claim = replace(claim, share=share, duty=load / share)
        return max(claim, self.reserved, key=lambda each: each.load if each else -1)


class CpuShares:
    def __init__(self, capacity: float) -> None:
        self.capacity = capacity
        self._tenants: dict[str, _Tenant] = {}
        self._taken: dict[str, Claim] = {}
        self._allowances: dict[str, Allowance] = {}  # until the next change, since each frame asks for news

    @property
    def crowded(self) -> bool:
        return len(self._tenants) > 1

    @property
    def used(self) -> float:
        return demand(self._taken.values())

    @property
    def profiling_turns(self) -> int:
        """How many mobiles may profile at once."""
        return int(max(self.capacity - self.used, self.capacity * PROFILING_PART, 1))

    def join(self, mobile: str) -> None:
        self._tenants.setdefault(mobile, _Tenant())
        self._allowances.clear()

    def leave(self, mobile: str) -> None:
        self._tenants.pop(mobile, None)
        self._count(mobile)

    def allowance(self, mobile: str) -> Allowance:
        """For a message to this mobile."""
        allowance = self._allowance_for(mobile)
        if tenant := self._tenants.get(mobile):
            tenant.told_share = allowance.share
        return allowance

    def news(self, mobile: str) -> Allowance | None:
        """What must go along with its next frame: a cut, until it complies, or CPU that has come free."""
        tenant = self._tenants.get(mobile)
        if tenant is None or not tenant.listens or not (tenant.cut or tenant.told_share < 1):
            return None
        grown = self._allowance_for(mobile).share >= min(tenant.told_share * GROWTH_THAT_MATTERS, 1)
        return self.allowance(mobile) if tenant.cut or grown else None

    def reserve(self, mobile: str, claim: Claim, now_s: float) -> Allowance:
        """Keep CPU for a plan that is about to be applied, if the allowance that is returned admits it."""
        allowance = self.allowance(mobile)
        if claim.spare_only:
            left = self.capacity - demand(taken for other, taken in self._taken.items() if other != mobile)
            allowance = replace(allowance, share=min(allowance.share, max(left, LEAST_SHARE)))
        if (tenant := self._tenants.get(mobile)) and allowance.admits(claim):
            tenant.reserved, tenant.reserved_until_s = claim, now_s + RESERVATION_S
            self._count(mobile)
            self._cut_to_fit(spared=mobile)
        return allowance

    def hold(self, mobile: str, part: Apply, top_hz: float) -> None:
        """Its plan is applied. One with no claim, as from an earlier release, counts for its measured use."""
        if (tenant := self._tenants.get(mobile)) is None or (part.held and not part.steps):
            return
        allowance, claim = self._allowance_for(mobile), part.claim
        tenant.listens, tenant.cut, tenant.reserved = claim is not None, False, None
        if claim or not part.steps:
            tenant.claim, tenant.measured_load = claim, claim.load if claim else 0.0
        else:
            tenant.claim = Claim(min(max((part.speed_hz or top_hz) / top_hz, LEAST_SHARE), 1), 0.0)
        if claim and not allowance.admits(claim):
            self._cut(tenant, allowance.share_for(claim.urgent))
        self._count(mobile)
        self._cut_to_fit(spared=mobile)

    def observe(self, work_s: Mapping[str, float], over_s: float, now_s: float) -> None:
        """Every OBSERVE_S: each clone's work since the last call, in seconds at its top speed."""
        weight = 1 - math.exp(-over_s / AVERAGE_S)
        for mobile, tenant in self._tenants.items():
            if tenant.claim:
                load = work_s.get(mobile, 0.0) / over_s
                known = tenant.listens or tenant.measured_load
                tenant.measured_load += (weight if known else 1) * (load - tenant.measured_load)
            if now_s > tenant.reserved_until_s:
                tenant.reserved = None
            self._count(mobile)
        self._cut_to_fit(spared=None)

    def _count(self, mobile: str) -> None:
        self._allowances.clear()
        if (tenant := self._tenants.get(mobile)) and (taken := tenant.taken()) and taken.load:
            self._taken[mobile] = taken
        else:
            self._taken.pop(mobile, None)

    def _allowance_for(self, mobile: str) -> Allowance:
        """What it has been given stays its own until it is cut."""
        if mobile not in self._allowances:
            tenant = self._tenants.get(mobile) or _Tenant()
            given = [claim.share for claim in (tenant.claim, tenant.reserved) if claim]
            stays = tenant.listens and not tenant.cut
            capacity = self.capacity * (FOR_STAYING if stays else 1)
            share = max([self._fair_share(mobile, capacity, urgent=False), *given])
            urgent_share = max(share, self._fair_share(mobile, capacity, urgent=True)) if share < 1 else 1.0
            self._allowances[mobile] = Allowance(share, urgent_share, self.crowded)
        return self._allowances[mobile]

    def _fair_share(self, mobile: str, capacity: float, urgent: bool) -> float:
        """The largest share that fits, if no other mobile of its rank may keep a load above it.

        It is never less than an equal part.
        """
        others = [c for other, c in self._taken.items() if other != mobile and (c.urgent or not urgent)]

        def fits(share: float) -> bool:
            capped = Claim(share, 1.0)
            kept = (capped if c.load > share and c.urgent == urgent else c for c in others)
            return share + demand(kept) <= capacity

        if fits(1.0):
            return 1.0
        ahead = [claim for claim in others if claim.urgent != urgent]
        equal = (capacity - demand(ahead)) / (len(others) - len(ahead) + 1)
        low, high = min(max(equal, LEAST_SHARE), 1.0), 1.0
        while high > PRECISION * low:
            low, high = (middle, high) if fits(middle := math.sqrt(low * high)) else (low, middle)
        return high  # so that a half admits the step at a half

    def _cut_to_fit(self, spared: str | None) -> None:
        """The highest loads first, and no more than it takes, so that few mobiles must change their plans."""
        if self.used <= self.capacity * TOLERATED:
            return
        for mobile, taken in sorted(self._taken.items(), key=lambda item: (item[1].urgent, -item[1].load)):
            tenant = self._tenants[mobile]
            if mobile == spared or tenant.claim is None:
                continue
            if (share := self._fair_share(mobile, self.capacity, taken.urgent)) < tenant.claim.share:
                self._cut(tenant, share)
                self._count(mobile)
                if self.used <= self.capacity * TOLERATED:
                    return

    @staticmethod
    def _cut(tenant: _Tenant, share: float) -> None:
        assert tenant.claim
        tenant.measured_load *= share / tenant.claim.share
        tenant.claim, tenant.cut = replace(tenant.claim, share=share), True
