"""The sample as a problem for the solver, with the keys of a problem file.

It minimises the mean frame's energy, with the deadline on a slow frame of each group.
"""

import math
from collections.abc import Mapping

import numpy as np

from ecomobifog.common.typed import Plain
from ecomobifog.policy.sample import Array, FrameSample, quantile
from ecomobifog.policy.view import NodeView
from ecomobifog.results.trace import data_head_bits
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import RadioPower

# Heartbeats and plans share a shaped link with the frames.
SLOWEST_BPS = 100e3


def build_problem(sample: FrameSample, nodes: Mapping[str, NodeView], pins: Mapping[str, str]) -> Plain:
    testbed, slow = sample.testbed, _slow_frames(sample)
    graph, stream, mobile = testbed.graph, testbed.stream, testbed.mobile
    hops = [(a, b) for a, b in testbed.links if a in nodes and b in nodes and (b, a) in testbed.links]
    problem: Plain = {
        "version": 1,
        "deadline": stream.deadline_s,
        "margin": sample.margin,
        "objective": stream.objective,
        # The kernel gives a finished task's share to the others, so under WPS a node's tasks take as
        # long together as under SEQ. The paper's WPS terms, with fixed shares, would overstate both.
        "service": "seq",
        # The solver knows no dataflow. Its sum of times is a latency that branches can only shorten.
        "scheduling": "pts" if stream.scheduling == "pts" else "sts",
        "send_once": True,
        "tasks": _tasks(sample, slow, nodes, pins),
        "edges": _edges(sample, slow),
        "nodes": {name: node_entry(node) for name, node in nodes.items()},
        "radios": [_radio(sample, hop) for hop in hops if hop[0] == mobile],
        "backhauls": [_backhaul(sample, hop) for hop in hops if mobile not in hop and hop[0] < hop[1]],
    }
    if period_s := testbed.period_s:
        # A live source keeps the devices on for its whole period. To keep up is a matter of the mean,
        # since a frame may wait for the one before it, so a slow frame may outlast the period.
        keep_up_s = period_s * max(
            float(sample.total[slow].max() / (sample.total @ sample.weight + 1e-12)), 1
        )
        if stream.scheduling == "dataflow":
            keep_up_s *= max(node.cores for node in nodes.values())
        deadline_s, allowed_s = min(stream.deadline_s, period_s), min(stream.deadline_s, keep_up_s)
        problem |= {"paced": True, "period": period_s, "deadline": deadline_s}
        problem["margin"] *= deadline_s / allowed_s
        if any("tail" in radio for radio in problem["radios"]):
            problem["frame_interval"] = period_s
    if stream.scheduling == "pts":
        problem["pipeline"] = True
    busy = sum(sample.called.values(), np.zeros(len(sample.frames)))[: len(testbed.profile.sample)]
    if bursts := np.count_nonzero(np.diff(busy > busy.min(initial=len(graph.tasks)), prepend=False)):
        problem["burst_frames"] = np.count_nonzero(busy > busy.min()) / math.ceil(bursts / 2)
    if together := [list(tasks) for tasks in graph.state_groups().values() if len(tasks) > 1]:
        problem["together"] = together
    return problem


def node_entry(offer: Offer) -> Plain:
    power, steps_hz = offer.power, list(offer.steps_hz)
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


def _slow_frames(sample: FrameSample) -> list[int]:
    """In each group, the frame that only the share which may be late is heavier than."""
    rows = []
    for weight in sample.by_group:
        total = quantile(sample.total[weight > 0], weight[weight > 0], sample.testbed.on_time)
        rows.append(int(np.flatnonzero((sample.total == total) & (weight > 0))[0]))
    return rows


def _heavy_and_mean(sample: FrameSample, values: Array, slow: list[int]) -> tuple[Array, Array]:
    mean = sample.weight @ values
    return np.maximum(values[slow].max(0), mean), mean


def _tasks(
    sample: FrameSample, slow: list[int], nodes: Mapping[str, NodeView], pins: Mapping[str, str]
) -> list[Plain]:
    """A pin needs no key of its own: a task has costs only on the nodes that may run it."""
    graph, keys = sample.testbed.graph, ("cycles", "mean_cycles", "fixed_time", "mean_fixed_time")
    entries: dict[str, Plain] = {task: {"name": task} | {key: {} for key in keys} for task in graph.tasks}
    for name, node in nodes.items():
        columns = [each.tolist() for its in sample.costs(name) for each in _heavy_and_mean(sample, its, slow)]
        for task, *values in zip(graph.tasks, *columns, strict=True):
            if task in node.tasks and pins.get(task, name) == name:
                for key, value in zip(keys, values, strict=True):
                    entries[task][key][name] = value
    ends = [{"name": name, "cycles": 0} for name in (graph.source, *graph.sinks)]
    return [ends[0], *entries.values(), *ends[1:]]


def _edges(sample: FrameSample, slow: list[int]) -> list[Plain]:
    graph = sample.testbed.graph
    edges = [(name, taker) for taker, task in graph.tasks.items() for name in task.inputs]
    edges += [(name, sink) for sink, inputs in graph.sinks.items() for name in inputs]
    # A task's own last result goes to the mobile with each frame, whether or not a sink takes it.
    shown, sink = {name for inputs in graph.sinks.values() for name in inputs}, next(iter(graph.sinks))
    edges += [(name, sink) for name in graph.last_result_takers() if name not in shown]
    led_by: dict[str, set[str]] = {graph.source: set()}  # A message's trace holds at least these tasks.
    for name, task in graph.tasks.items():
        led_by[name] = {name}.union(*(led_by[before] for before in task.inputs))
    entries = []
    for name, taker in edges:
        sent = (sample.bits[name] > 0) & sample.called.get(taker, True)
        head_bits = data_head_bits(len(led_by[name]), transfers=min(len(led_by[name]), 1))
        heavy, mean = _heavy_and_mean(sample, sent * (sample.bits[name] + head_bits), slow)
        share = min(float(sample.weight @ sent), 1.0)
        entries.append(
            {"from": name, "to": taker, "size": float(heavy), "mean_size": float(mean), "share": share}
        )
    return entries


def highest_bps(sample: FrameSample, hop: Hop) -> float:
    testbed = sample.testbed
    return min(testbed.profile.links[hop].rate_bps, testbed.links[hop].cap_bps or math.inf)


def _both_ways(sample: FrameSample, hop: Hop) -> Plain:
    """TCP's stalls for a message as large as a frame count as delay."""
    profile, ways = sample.testbed.profile, (hop, hop[::-1])
    bits, rate_bps = float(sample.bits[sample.testbed.graph.source] @ sample.weight), highest_bps(sample, hop)
    there_s = profile.links[hop].time_s(bits, rate_bps) - bits / rate_bps
    return {
        "delay": max(there_s + profile.links[ways[1]].delay_s, 0) / 2,
        "failure_rate": max(profile.resend_rates[way] for way in ways),
    }


def _radio(sample: FrameSample, up: Hop) -> Plain:
    link, up_bps, down_bps = sample.testbed.links[up], highest_bps(sample, up), highest_bps(sample, up[::-1])
    power, slowest_bps = link.power, SLOWEST_BPS if link.shapeable else math.inf
    assert isinstance(power, RadioPower)
    states = {
        "base_power": power.base_w,
        "tail": power.tail_s,
        "wake_time": power.wake_s,
        "wake_power": power.wake_w,
    }
    return _both_ways(sample, up) | {
        "server": up[1],
        "min_up": min(slowest_bps, up_bps),
        "max_up": up_bps,
        "min_down": min(slowest_bps, down_bps),
        "max_down": down_bps,
        "rtt": sample.testbed.profile.links[up].rtt_s or 1,
        "rtt_exponent": 0,  # the power figures hold the link's round trip already
        "idle_power": power.idle_w,
        "tx_scale": power.sending_w(1),
        "tx_exponent": power.tx_exponent,
        "rx_scale": power.receiving_w(1),
        "rx_exponent": power.rx_exponent,
        **(states if power.base_w or power.wake_s else {}),
        **({} if power.server_share == 1 else {"server_share": power.server_share}),
    }


def _backhaul(sample: FrameSample, pair: Hop) -> Plain:
    power = sample.testbed.links[pair].power
    assert not isinstance(power, RadioPower)
    return _both_ways(sample, pair) | {
        "between": list(pair),
        "rate": min(highest_bps(sample, pair), highest_bps(sample, pair[::-1])),
        "hops": power.hops,
        "hop_power": power.hop_w,
        "idle_power": power.idle_w,
    }
