"""What the log says of a plan that has been applied."""

from collections import Counter

from ecomobifog.agent.mobile.instructions import Log, Outputs
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.mobile.view import View
from ecomobifog.common.typed import as_fields
from ecomobifog.common.units import format_quantity
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower


def plan_notes(view: View, kind: str, plan: AppliedPlan, warned_of: set[Hop]) -> Outputs:
    """`warned_of` gathers the links that run beyond their calibration, so that each is told once."""
    for hop, rate in plan.rates.items():
        power, rate_bps = plan.link_power[hop], rate.applied or 0
        if hop not in warned_of and isinstance(power, RadioPower) and power.beyond_calibration(rate_bps):
            warned_of.add(hop)
            text = (
                f"{hop[0]} → {hop[1]} runs at {format_quantity(rate_bps, 'bit/s')}, but its power was "
                f"calibrated up to {format_quantity(power.at_rate_bps, 'bit/s')}; "
                "give the link a `max_rate`, or calibrate with a higher --max-rate"
            )
            yield Log("beyond-calibration", text, {"node": view.mobile}, warning=True)
    choice = plan.choice
    counts = Counter(choice.placement.values())
    where = ", ".join(f"{count} on {node}" for node, count in counts.items()) or "no tasks"
    predicted = f", predicted {format_quantity(plan.predicted_s, 's')}" if plan.predicted_s else ""
    text = f"{kind} {plan.number}: {where}{predicted} ({choice.cause})"
    facts = as_fields(plan.record()) | {"links": view.profile.link_records()}
    text = f"{text}; {choice.note}" if choice.note else text
    yield Log(kind, text, facts, warning=bool(choice.note), problem=choice.problem)
