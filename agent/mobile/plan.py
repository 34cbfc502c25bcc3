"""A route as it took effect on its nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ecomobifog.agent.protocol.allowances import Claim
from ecomobifog.policy.interface import Route
from ecomobifog.results.outcome import FramePlan
from ecomobifog.results.schema.plans import PlanRecord, RateRecord, SpeedRecord
from ecomobifog.tasks.graph import KnobValue, knob_text
from ecomobifog.tasks.steps import Step
from ecomobifog.testbed.model import Hop


@dataclass(frozen=True, kw_only=True)
class AppliedPlan(FramePlan):
    route: Route
    steps: Sequence[Step]
    epochs: Mapping[str, int]  # of the groups of states
    claims: Mapping[str, Claim]  # of the servers' CPUs
    limit_s: float  # after which a step that is not computing is taken to hang
    knobs: Mapping[str, KnobValue] = field(default_factory=dict)  # the setting, as values

    @property
    def fallback(self) -> bool:
        return self.route.fallback

    @property
    def predicted_s(self) -> float | None:
        return self.route.forecast.remote_s or self.route.forecast.time_s

    @cached_property
    def nodes(self) -> frozenset[str]:
        return frozenset(step.node for step in self.steps)

    @cached_property
    def hops(self) -> frozenset[Hop]:
        """With those that carry only the turn."""
        return frozenset((step.node, peer) for step in self.steps for peer, _ in step.sends)

    def uses(self, what: str | Hop) -> bool:
        """A node, or a link in either direction."""
        return what in self.nodes if isinstance(what, str) else what in self.hops or what[::-1] in self.hops

    def record(self) -> PlanRecord:
        forecast = self.route.forecast
        return PlanRecord(
            number=self.number,
            cause=forecast.cause or "the policy chose it",
            placement=dict(self.placement),
            feasible=forecast.feasible,
            optimal=forecast.optimal,
            solved_on=forecast.solved_on,
            note=forecast.note,
            predicted_time_s=forecast.time_s,
            objective_modelled_j=forecast.energy_j,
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
            fallback=self.fallback,
            boost_after_s=dict(self.boost_after_s),
            decision=forecast.decision,
            cores=dict(self.cores),
            workers=dict(self.workers),
            knobs={name: knob_text(value) for name, value in self.knobs.items()},
        )
