"""A plan as the solver chose it, and as it took effect."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ecomobifog.agent.execution.steps import TURN
from ecomobifog.agent.protocol.notices import data_head_bits
from ecomobifog.agent.protocol.requests import Quota, Step
from ecomobifog.agent.protocol.rooms import Claim
from ecomobifog.common.typed import Plain
from ecomobifog.results.schema.plans import PlanRecord, RateRecord, SpeedRecord
from ecomobifog.results.trace import Setting
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import BackhaulPower, RadioPower


@dataclass(frozen=True, kw_only=True)
class Choice:
    placement: Mapping[str, str]
    cause: str
    speeds_hz: Mapping[str, float] = field(default_factory=dict)  # a node left out keeps its stock governor
    rates_bps: Mapping[Hop, float] = field(default_factory=dict)
    claims: Mapping[str, Claim] = field(default_factory=dict)  # of the servers' CPUs
    time_s: float | None = None
    energy_j: float | None = None  # modelled, and weighted by the objective
    feasible: bool | None = None
    optimal: bool = False
    solved_on: str | None = None
    note: str = ""
    fallback: bool = False  # the strategy had no placement on the reachable nodes
    problem: Plain | None = field(default=None, compare=False, repr=False)  # what the solver was given


@dataclass(frozen=True, kw_only=True)
class AppliedPlan:
    number: int
    choice: Choice
    steps: Sequence[Step]
    speeds: Mapping[str, Setting]
    rates: Mapping[Hop, Setting]
    offers: Mapping[str, Offer]
    link_power: Mapping[Hop, RadioPower | BackhaulPower]
    delays_s: Mapping[Hop, float] = field(default_factory=dict)
    quotas: Mapping[str, Quota] = field(default_factory=dict)  # those that give a step a head start
    predicted_s: float | None = None  # for the heavy frame
    epochs: Mapping[str, int] = field(default_factory=dict)  # of the groups of states
    limits_allow_for: frozenset[int] = frozenset()  # the kinds of frame that no worker is killed for

    @property
    def placement(self) -> Mapping[str, str]:
        return self.choice.placement

    @property
    def fallback(self) -> bool:
        return self.choice.fallback

    @cached_property
    def nodes(self) -> frozenset[str]:
        return frozenset(step.node for step in self.steps)

    @cached_property
    def hops(self) -> frozenset[Hop]:
        """With those that carry only the turn."""
        return frozenset((step.node, peer) for step in self.steps for peer, _ in step.sends)

    @cached_property
    def messages(self) -> list[tuple[Hop, list[str], int]]:
        """Each message that carries values: its hop, their names, and its head in bits."""
        runs: Counter[str] = Counter()  # in the trace that each node holds
        transfers: Counter[str] = Counter()
        messages = []
        for step in self.steps:
            runs[step.node] += len(step.tasks)
            for peer, names in step.sends:
                last = peer == step.sends[-1][0]
                trace = (runs.pop(step.node, 0), transfers.pop(step.node, 0)) if last else (0, 0)
                runs[peer] += trace[0]
                transfers[peer] += trace[1] + 1
                if values := [name for name in names if not name.startswith(TURN)]:
                    messages.append(((step.node, peer), values, data_head_bits(*trace)))
        return messages

    def uses(self, what: str | Hop) -> bool:
        """A node, or a link in either direction."""
        return what in self.nodes if isinstance(what, str) else what in self.hops or what[::-1] in self.hops

    def record(self) -> PlanRecord:
        choice = self.choice
        return PlanRecord(
            number=self.number,
            cause=choice.cause,
            placement=dict(choice.placement),
            feasible=choice.feasible,
            optimal=choice.optimal,
            solved_on=choice.solved_on,
            note=choice.note,
            predicted_time_s=self.predicted_s,
            objective_modelled_j=choice.energy_j,
            speeds=[
                SpeedRecord(
                    node=node, planned_hz=s.planned, applied_hz=s.applied, actuator=s.actuator, note=s.note
                )
                for node, s in self.speeds.items()
            ],
            rates=[
                RateRecord(
                    sender=a,
                    receiver=b,
                    planned_bps=r.planned,
                    applied_bps=r.applied,
                    actuator=r.actuator,
                    note=r.note,
                )
                for (a, b), r in self.rates.items()
            ],
            fallback=choice.fallback,
        )
