"""The live profile as a problem for the solver, with the keys of a problem file."""

import copy
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial

from ecomobifog.agent.execution.steps import cut_into_steps
from ecomobifog.agent.mobile.planning.app_entries import edge_entries, task_entries
from ecomobifog.agent.mobile.planning.rooms import within
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.features import FRAME_KINDS
from ecomobifog.common.typed import Plain
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import RadioPower

# Heartbeats and plans share a shaped link with the frames.
SLOWEST_BPS = 100e3
HURRIED_SHARE = 0.2  # of the deadline
KEEP_UP_MARGIN = 1.2
DELAY_THAT_MATTERS = 0.03
# The first release's solver refuses these.
LATER_KEYS = frozenset(
    [
        "mean_cycles",
        "mean_size",
        "together",
        "step_power",
        "base_power",
        "tail",
        "wake_time",
        "wake_power",
        "frame_interval",
        "burst_frames",
        "server_share",
    ]
)


def usable_offers(view: View, urgent: bool = False) -> dict[str, Offer]:
    """The nodes that are open and profiled, with the links to them, and the CPU that they have left."""
    mobile, profile = view.mobile, view.profile
    return {
        node: hurried(view, node, within(offer, view.rooms.get(node), urgent))
        for node, offer in view.offers().items()
        if node in profile.nodes
        and (node == mobile or {(mobile, node), (node, mobile)} <= profile.links.keys())
    }


def hurried(view: View, node: str, offer: Offer) -> Offer:
    """On an unsteady route, the time that a slow CPU would take is better kept for a hedge."""
    if not view.unsteady([node]):
        return offer
    work, longest_s = view.profile.work, HURRIED_SHARE * view.options.stream.deadline_s
    cycles = sum(work.heavy_cost(node, task, work.kinds.planned()).cycles for task in work.nodes[node].tasks)
    quick_hz = tuple(hz for hz in offer.steps_hz if cycles / offer.power.effective_hz(hz) <= longest_s)
    return replace(offer, steps_hz=quick_hz or offer.steps_hz[-1:])


def states_in_place(
    view: View, offers: Mapping[str, Offer], current: Mapping[str, str] | None
) -> dict[str, str]:
    """Pins for the tasks with a state that can stay where it is. The user's choice of nodes comes first."""
    if not current or view.options.placement or view.options.one_tier:
        return {}
    homes = {name: current[name] for name, task in view.graph.tasks.items() if task.states}
    return {
        task: node
        for task, node in homes.items()
        if node in offers and task in view.profile.nodes[node].tasks
    }


def build_problems(
    view: View, offers: Mapping[str, Offer], margin: float, pins: Mapping[str, str]
) -> list[Plain]:
    """The problems to try in turn. A live source keeps the device on for its whole period, and drops
    frames unless they take less than that. If none can, frames run back to back, within the deadline.
    """
    problem, period_s = _problem(view, offers, margin, pins), view.profile.period_s
    if period_s is None:
        return [problem]
    deadline_s = min(problem["deadline"], period_s)
    # Keeping up is a matter of the mean, since a frame may wait for the one before it.
    strict = max(margin * deadline_s / problem["deadline"], KEEP_UP_MARGIN * deadline_s / period_s)
    paced = problem | {"paced": True, "period": period_s, "deadline": deadline_s, "margin": strict}
    return [paced] if deadline_s / strict >= problem["deadline"] / margin * (1 - 1e-9) else [paced, problem]


def may_solve(features: Collection[str], problem: Plain) -> bool:
    """Whether a server with these features reads all of the problem's keys."""
    tables = [problem, *problem["tasks"], *problem["edges"], *problem["nodes"].values(), *problem["radios"]]
    return FRAME_KINDS in features or all(LATER_KEYS.isdisjoint(table) for table in tables)


def with_shared_delays(view: View, problem: Plain, placement: Mapping[str, str]) -> Plain | None:
    """The solver charges a delay for each output, but outputs that leave a step together share one message.
    And the search takes TCP's stalls for a lower rate, but they depend on each message's size.

    For one placement both can be put right. None where it would make no difference that matters.
    """
    profile, outputs = view.profile, Counter[frozenset[str]]()
    messages: dict[frozenset[str], list[tuple[Hop, float]]] = defaultdict(list)
    for step in cut_into_steps(view.graph, placement, view.mobile, view.options.pipelined):
        for peer, names in step.sends:
            bits = sum(profile.work.heavy_bits(name, profile.kinds.planned()) or 0 for name in names)
            messages[ends := frozenset((step.node, peer))].append(((step.node, peer), bits))
            outputs[ends] += len(names)
    problem, moved_s, lowered = copy.deepcopy(problem), 0.0, False
    for link in [*problem["radios"], *problem["backhauls"]]:
        one, other = link.get("between") or (view.mobile, link["server"])
        if sent := messages[ends := frozenset((one, other))]:
            stalls_s = sum(_stall_s(view, hop, bits) for hop, bits in sent)
            moved_s += link["delay"] * (outputs[ends] - len(sent)) + stalls_s
            link["delay"] = (link["delay"] * len(sent) + stalls_s) / outputs[ends]
            if any(_search_bps(view, hop) < view.highest_bps(hop) for hop in ((one, other), (other, one))):
                lowered = True
                link |= _rates(view, (one, other), view.highest_bps)
    return problem if lowered or moved_s > DELAY_THAT_MATTERS * problem["deadline"] else None


def _problem(view: View, offers: Mapping[str, Offer], margin: float, pins: Mapping[str, str]) -> Plain:
    graph, profile, stream = view.graph, view.profile, view.options.stream
    servers = [node for node in offers if node != view.mobile]
    pairs = [
        pair for pair in itertools.combinations(servers, 2) if {pair, pair[::-1]} <= profile.links.keys()
    ]
    problem: Plain = {
        "version": 1,
        "deadline": stream.deadline_s,
        "margin": margin,
        "objective": stream.objective,
        # The kernel gives a finished task's share to the others, so under WPS a node's tasks take as
        # long together as under SEQ. The paper's WPS terms, with fixed shares, would overstate both.
        "service": "seq",
        "scheduling": stream.scheduling,
        "send_once": True,
        "tasks": task_entries(view, offers, pins),
        "edges": edge_entries(view),
        "nodes": {node: node_entry(offer, profile.ceiling_hz(node)) for node, offer in offers.items()},
        "radios": [_radio(view, server, offers) for server in servers],
        "backhauls": [_backhaul(view, pair, offers) for pair in pairs],
    }
    if profile.period_s and any("tail" in radio for radio in problem["radios"]):
        problem["frame_interval"] = profile.period_s
    if view.options.pipelined:
        problem["pipeline"] = True
    if profile.kinds.burst_frames > 1:
        problem["burst_frames"] = profile.kinds.burst_frames
    if together := [list(tasks) for tasks in graph.state_groups().values() if len(tasks) > 1]:
        problem["together"] = together
    return problem


def node_entry(offer: Offer, ceiling_hz: float | None) -> Plain:
    power = offer.power
    steps_hz = sorted({min(step_hz, ceiling_hz or step_hz) for step_hz in offer.steps_hz})
    model: Plain = {
        "power_scale": power.busy_w / power.top_hz**power.exponent,
        "power_exponent": power.exponent,
    }
    if power.step_w:
        # The solver is given each step's real speed. Of steps that are equally fast, the cheapest stays.
        dearest_first = sorted(steps_hz, key=power.dynamic_w, reverse=True)
        watts = {power.effective_hz(step_hz): power.dynamic_w(step_hz) for step_hz in dearest_first}
        steps_hz = sorted(watts)
        model = {"step_power": [watts[speed_hz] for speed_hz in steps_hz]}
    return {
        "tier": offer.tier,
        "cores": 1,  # what a task gains from the clone's cores is in its measured time
        "max_frequency": steps_hz[-1],
        "steps": steps_hz,
        "idle_power": power.idle_w,
        "containers": offer.containers,
        **model,
        "shared_fraction": 0,
    }


def _stall_s(view: View, hop: Hop, bits: float) -> float:
    """What TCP adds to a message at the highest rate. A lower rate stalls less."""
    link, highest_bps = view.profile.links[hop], view.highest_bps(hop)
    return max(link.planned_s(bits, highest_bps) - link.delay_s - bits / highest_bps, 0)


def _search_bps(view: View, hop: Hop) -> float:
    """The rate with TCP's stalls, for the last large message on this hop or else for a frame."""
    profile, highest_bps = view.profile, view.highest_bps(hop)
    bits = profile.links[hop].bulk_bits or profile.work.heavy_bits(view.graph.source, profile.kinds.planned())
    if bits and (stall_s := _stall_s(view, hop, bits)) > DELAY_THAT_MATTERS * view.options.stream.deadline_s:
        return bits / (bits / highest_bps + stall_s)
    return highest_bps


def _rates(view: View, hop: Hop, highest_bps: Callable[[Hop], float]) -> Plain:
    """A radio's limits, with the mobile first in `hop`, or a backhaul's rate."""
    up_bps, down_bps = highest_bps(hop), highest_bps((hop[1], hop[0]))
    if view.mobile not in hop:
        return {"rate": min(up_bps, down_bps)}
    slowest_bps = math.inf if view.setup.node.shaping == "off" else SLOWEST_BPS
    return {
        "min_up": min(slowest_bps, up_bps),
        "max_up": up_bps,
        "min_down": min(slowest_bps, down_bps),
        "max_down": down_bps,
    }


def _both_ways(view: View, hop: Hop) -> Plain:
    profile, ways = view.profile, (hop, (hop[1], hop[0]))
    return {
        "delay": sum(profile.links[way].delay_s for way in ways) / 2,
        "failure_rate": max(profile.resend_rates[way] for way in ways),
    }


def _radio(view: View, server: str, offers: Mapping[str, Offer]) -> Plain:
    up = view.mobile, server
    power = view.link_power(up, offers)
    assert isinstance(power, RadioPower)
    states = {
        "base_power": power.base_w,
        "tail": power.tail_s,
        "wake_time": power.wake_s,
        "wake_power": power.wake_w,
    }
    return _both_ways(view, up) | {
        "server": server,
        **_rates(view, up, partial(_search_bps, view)),
        "rtt": view.profile.links[up].rtt_s or 1,
        "rtt_exponent": 0,  # the power figures hold the link's round trip already
        "idle_power": power.idle_w,
        "tx_scale": power.sending_w(1),
        "tx_exponent": power.tx_exponent,
        "rx_scale": power.receiving_w(1),
        "rx_exponent": power.rx_exponent,
        # Left out where they change nothing, so that a server of the first release can solve.
        **(states if power.base_w or power.wake_s else {}),
        **({} if power.server_share == 1 else {"server_share": power.server_share}),
    }


def _backhaul(view: View, pair: Hop, offers: Mapping[str, Offer]) -> Plain:
    power = view.link_power(pair, offers)
    assert not isinstance(power, RadioPower)
    return _both_ways(view, pair) | {
        "between": list(pair),
        **_rates(view, pair, partial(_search_bps, view)),
        "hops": power.hops,
        "hop_power": power.hop_w,
        "idle_power": power.idle_w,
    }
