"""How a server and its mobiles speak of its CPU. A share is a fraction of one clone's top speed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Claim:
    """What a plan takes of a server: this share while it computes, for this fraction of the time."""

    share: float
    duty: float
    urgent: bool = False  # the mobile cannot meet its deadline with less
    spare_only: bool = False  # it has had its share elsewhere, so nobody is cut for it

    def __post_init__(self) -> None:
        if not (0 < self.share <= 1 and 0 <= self.duty <= 1):
            raise ValueError("a claim's share and duty are fractions")

    @property
    def load(self) -> float:
        return self.share * self.duty


@dataclass(frozen=True)
class Allowance:
    """The most that one mobile may claim of a server now."""

    share: float
    urgent_share: float  # for an urgent claim, to which all others yield
    crowded: bool  # other mobiles have clones there, so they may claim it first

    def __post_init__(self) -> None:
        if not 0 < self.share <= self.urgent_share <= 1:
            raise ValueError("an allowance's shares are fractions above zero")

    def share_for(self, urgent: bool) -> float:
        return self.urgent_share if urgent else self.share

    def admits(self, claim: Claim) -> bool:
        return claim.share <= self.share_for(claim.urgent) * (1 + 1e-6)
