"""The power models over a frame's measured times. No I/O."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from ecomobifog.results.outcome import FramePlan, LostAttempt, Outcome
from ecomobifog.results.trace import TaskRun, Transfer, boosted
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import NodePower, RadioPower

# The parts that a node's CPU draws. All others are drawn by its links.
CPU_PARTS = ("cpu", "lost tries", "profiling", "comparisons", "held clock")
CPU, LOST_TRIES, PROFILING, COMPARISONS, HELD_CLOCK = CPU_PARTS


class EnergyPart(NamedTuple):
    """What one node pays for one thing, such as its clone ("cpu") or its end of a link ("link to X")."""

    node: str
    part: str
    idle_j: float
    dynamic_j: float


def total_j(parts: Sequence[EnergyPart]) -> float:
    return sum(part.idle_j + part.dynamic_j for part in parts)


def held_hz(plan: FramePlan, node: str) -> float | None:
    """None where the plan leaves the clock to its governor."""
    speed = plan.speeds.get(node)
    return speed.applied if speed and speed.planned else None


def idle_energy(plan: FramePlan, node: str, span_s: float) -> Iterator[EnergyPart]:
    """What a held clock adds is kept apart, since a meter sees it above the idle power."""
    power, share_s = plan.offers[node].power, span_s / plan.offers[node].containers
    yield EnergyPart(node, CPU, power.idle_w * share_s, 0)
    if more_w := power.idle_at_w(held_hz(plan, node)) - power.idle_w:
        yield EnergyPart(node, HELD_CLOCK, more_w * share_s, 0)


def busy_j(power: NodePower, speed_hz: float, busy_s: float, cores: float, idle_hz: float | None) -> float:
    """Above the idle power at `idle_hz`, from which a governor or a boost raises the clock for the run."""
    raised_w = power.idle_at_w(speed_hz) - power.idle_at_w(idle_hz)
    return power.run_j(speed_hz, busy_s, cores) + raised_w * busy_s


def run_j(plan: FramePlan, run: TaskRun) -> float:
    offer, idle_hz = plan.offers[run.node], held_hz(plan, run.node)
    at_speed = partial(busy_j, offer.power, busy_s=run.busy_s, cores=run.cores, idle_hz=idle_hz)
    return boosted(at_speed, run, plan.boosted_from_hz.get(run.node), offer.steps_hz[-1])


def overlap_j(plan: FramePlan, run: TaskRun, beside: Sequence[TaskRun]) -> float:
    """What to add to a run's own energy, since it shared its node with runs that are already paid for.

    Two workers draw what two threads do, and one accelerator serves all that wait.
    """
    power, idle_hz = plan.offers[run.node].power, held_hz(plan, run.node)

    def watts(cores: Sequence[float]) -> float:
        """With runs that have these numbers of cores."""
        waiting = min(sum(max(1 - its, 0) for its in cores), 1) - max(1 - sum(cores), 0)
        return busy_j(power, run.speed_hz, 1, sum(cores), idle_hz) + waiting * (power.wait_w or 0)

    from_s, to_s = run.start_s, run.start_s + run.busy_s
    spells = [(other.start_s, other.start_s + other.busy_s, other.cores) for other in beside]
    edges_s = sorted({min(max(at_s, from_s), to_s) for spell in spells for at_s in spell[:2]})
    return sum(
        (end_s - start_s) * (watts([*others, run.cores]) - watts(others) - watts([run.cores]))
        for start_s, end_s in itertools.pairwise(edges_s)
        if (others := [cores for first_s, last_s, cores in spells if first_s <= start_s < last_s])
    )


def modelled_energy(
    outcome: Outcome, full_bps: Mapping[Hop, float] = {}, earlier_s: Mapping[str, float] = {}
) -> list[EnergyPart]:
    """Of the attempt that finished a frame.

    `full_bps` has what each link gives when it is not faded, and `earlier_s` how long each server was in use
    before the frame's span, with no frame paying for it.
    """
    plan = outcome.plan
    assert plan
    spans_s = {node: outcome.span_s + earlier_s.get(node, 0) for node in plan.offers}
    parts = {p[:2]: list(p[2:]) for node, span_s in spans_s.items() for p in idle_energy(plan, node, span_s)}
    for run in outcome.runs:
        parts[run.node, CPU][1] += run_j(plan, run)
    for transfer in outcome.transfers:
        sender, receiver = hop = transfer.sender, transfer.receiver
        if (power := plan.link_power.get(hop)) is None:
            continue
        shares = [
            power.server_share if isinstance(power, RadioPower) and plan.offers[end].tier != "mobile" else 1
            for end in hop
        ]
        work_j = _transfer_j(plan, transfer, full_bps.get(hop))
        span_s = max(spans_s[sender], spans_s[receiver])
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


def lost_energy(lost: LostAttempt, like: Outcome | None) -> Iterator[EnergyPart]:
    """The tasks of an attempt that gave no trace, up to the time of its loss.

    They are taken to have run as in `like`, a finished frame with the same placement. With none, the
    nodes that had tasks share the time that the plan predicted, or else all the time that passed.
    """
    plan, lasted_s = lost.plan, lost.end_s - lost.start_s
    spells: list[tuple[str, float, float]] = []  # each a node, a time, and the cores in use
    if like and like.runs:
        # Counted from the first task, so that even an attempt that was lost at once is not free.
        first_s = min(run.start_s for run in like.runs)
        for run in like.runs:
            spells.append((run.node, min(max(lasted_s - (run.start_s - first_s), 0), run.busy_s), run.cores))
    else:
        nodes = sorted(set(plan.placement.values()))
        spells = [(node, min(lasted_s, plan.predicted_s or lasted_s) / len(nodes), 1) for node in nodes]
    if lost.hung_on and lost.hung_on in plan.offers:
        spells.append((lost.hung_on, max(lasted_s - sum(spell[1] for spell in spells), 0), 1))
    for node, time_s, cores in spells:
        power = plan.offers[node].power
        speed_hz = plan.speeds[node].applied or power.top_hz
        yield EnergyPart(node, LOST_TRIES, 0, busy_j(power, speed_hz, time_s, cores, held_hz(plan, node)))
