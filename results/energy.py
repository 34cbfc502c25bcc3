"""The power models over a frame's measured times. No I/O."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ecomobifog.results.outcome import FramePlan, LostTry, Outcome
from ecomobifog.results.trace import Transfer, boosted
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower

# The parts that a node's CPU draws. All others are drawn by its links.
CPU, LOST_TRIES, PROFILING = CPU_PARTS = ("cpu", "lost tries", "profiling")


class EnergyPart(NamedTuple):
    """What one node pays for one thing, such as its clone ("cpu") or its end of a link ("link to X")."""

    node: str
    part: str
    idle_j: float
    dynamic_j: float


def total_j(parts: Sequence[EnergyPart]) -> float:
    return sum(part.idle_j + part.dynamic_j for part in parts)


def modelled_energy(outcome: Outcome, full_bps: Mapping[Hop, float] | None = None) -> list[EnergyPart]:
    """Of the try that finished a frame. `full_bps` has what each link gives when it is not faded."""
    plan, span_s = outcome.plan, outcome.span_s
    assert plan
    parts = {(node, CPU): [o.power.idle_w / o.containers * span_s, 0.0] for node, o in plan.offers.items()}
    for run in outcome.runs:
        offer, set_hz = plan.offers[run.node], plan.boosted_from_hz.get(run.node)
        parts[run.node, CPU][1] += (
            boosted(offer.power.dynamic_w, run, set_hz, offer.steps_hz[-1]) * run.busy_s
        )
    for transfer in outcome.transfers:
        sender, receiver = hop = transfer.sender, transfer.receiver
        if (power := plan.link_power.get(hop)) is None:
            continue
        shares = [
            power.server_share if isinstance(power, RadioPower) and plan.offers[end].tier != "mobile" else 1
            for end in hop
        ]
        work_j = _transfer_j(plan, transfer, (full_bps or {}).get(hop))
        for end, other, share, joules in zip(hop, (receiver, sender), shares, work_j, strict=True):
            # Each end pays for an idle interface once, whichever ways the data goes.
            part = parts.setdefault((end, f"link to {other}"), [share * power.idle_w * span_s, 0.0])
            part[1] += share * joules
    return [EnergyPart(*key, *joules) for key, joules in parts.items()]


def on_air_s(plan: FramePlan, transfer: Transfer) -> float:
    """A radio works while the bits leave, not while they travel."""
    hop = transfer.sender, transfer.receiver
    return max(
        transfer.received_s - transfer.sent_s - plan.delays_s.get(hop, 0),
        8 * transfer.size_bytes / (plan.rates[hop].applied or float("inf")),
    )


def _transfer_j(plan: FramePlan, transfer: Transfer, full_bps: float | None) -> tuple[float, float]:
    """The sender's energy, and the receiver's."""
    hop, took_s = (transfer.sender, transfer.receiver), on_air_s(plan, transfer)
    power, rate, bits = plan.link_power[hop], plan.rates[hop], 8 * transfer.size_bytes
    if not isinstance(power, RadioPower):
        return power.hops * power.hop_w * took_s, 0
    if took_s <= 0 or not bits:
        return 0, 0
    # On a convex curve a slow bit is cheap, but only where we chose to send slowly. A link that gives
    # less than it was asked for has a weak signal or a busy channel, and neither saves energy.
    asked_bps = rate.applied if rate.actuator != "none" else full_bps or power.at_rate_bps

    def cost_j(watts: Callable[[float], float]) -> float:
        return bits * max(watts(rate_bps) / rate_bps for rate_bps in (bits / took_s, asked_bps) if rate_bps)

    return cost_j(power.sending_w), cost_j(power.receiving_w)


def lost_energy(lost: LostTry, like: Outcome | None) -> Iterator[EnergyPart]:
    """The tasks of a try that gave no trace, up to the time of its loss.

    They are taken to have run as in `like`, a finished frame with the same placement. With none, the
    nodes that had tasks share the time that the plan predicted, or else all the time that passed.
    """
    plan, lasted_s = lost.plan, lost.end_s - lost.start_s
    busy_s: dict[str, float] = defaultdict(float)
    if like and like.runs:
        # Counted from the first task, so that even a try that was lost at once is not free.
        first_s = min(run.start_s for run in like.runs)
        for run in like.runs:
            busy_s[run.node] += min(max(lasted_s - (run.start_s - first_s), 0), run.busy_s)
    else:
        nodes = set(plan.placement.values())
        for node in sorted(nodes):
            busy_s[node] = min(lasted_s, plan.predicted_s or lasted_s) / len(nodes)
    if lost.hung_on and lost.hung_on in plan.offers:
        busy_s[lost.hung_on] += max(lasted_s - sum(busy_s.values()), 0)
    for node, time_s in busy_s.items():
        power = plan.offers[node].power
        yield EnergyPart(
            node, LOST_TRIES, 0, power.dynamic_w(plan.speeds[node].applied or power.top_hz) * time_s
        )
