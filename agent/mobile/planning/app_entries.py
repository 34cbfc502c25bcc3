"""The app's part of a live problem: tasks and edges, for the heavy frame and for the mean one."""

from collections.abc import Iterable, Mapping

from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.notices import data_head_bits
from ecomobifog.common.typed import Plain
from ecomobifog.tasks.graph import Graph


def task_entries(view: View, nodes: Iterable[str], pins: Mapping[str, str]) -> list[Plain]:
    """A pin needs no key of its own: a task has costs only on the nodes that may run it."""
    graph, work, kinds = view.graph, view.profile.work, view.profile.kinds.planned()
    entries: list[Plain] = [{"name": graph.source, "cycles": 0}]
    for name in graph.tasks:
        able = [node for node in nodes if name in work.nodes[node].tasks and pins.get(name, node) == node]
        heavy = {node: work.heavy_cost(node, name, kinds) for node in able}
        entry = {
            "name": name,
            "cycles": {node: cost.cycles for node, cost in heavy.items()},
            "fixed_time": {node: cost.fixed_s for node, cost in heavy.items()},
        }
        if len(kinds) > 1:
            mean = {node: work.mean_cost(node, name) for node in able}
            entry["mean_cycles"] = {node: min(mean[node].cycles, heavy[node].cycles) for node in able}
            entry["mean_fixed_time"] = {node: min(mean[node].fixed_s, heavy[node].fixed_s) for node in able}
        entries.append(entry)
    return [*entries, *({"name": sink, "cycles": 0} for sink in graph.sinks)]


def edge_entries(view: View) -> list[Plain]:
    graph, work, kinds = view.graph, view.profile.work, view.profile.kinds.planned()
    edges = [(name, taker) for taker, task in graph.tasks.items() for name in task.inputs]
    edges += [(name, sink) for sink, inputs in graph.sinks.items() for name in inputs]
    # A task's last result goes to the mobile with each frame, whether or not a sink takes it.
    shown = {name for inputs in graph.sinks.values() for name in inputs}
    edges += [(name, next(iter(graph.sinks))) for name in graph.last_result_takers() if name not in shown]
    head_bits, entries = _head_bits(graph), []
    for name, taker in edges:
        heavy_bits = (work.heavy_bits(name, kinds) or 0) + head_bits[name]
        entry: Plain = {"from": name, "to": taker, "size": heavy_bits}
        sent = [
            (kind.size_bits[name] + head_bits[name], share)
            for kind, share in work.kinds.shares()
            if name in kind.size_bits and (taker in kind.tasks or taker in graph.sinks)
        ]
        if len(kinds) > 1 or not sent:
            entry["mean_size"] = min(sum(bits * share for bits, share in sent), heavy_bits)
            entry["share"] = min(sum(share for _, share in sent), 1.0)
        entries.append(entry)
    return entries


def _head_bits(graph: Graph) -> dict[str, int]:
    """For each value's message, whose trace holds at least the tasks that led to it."""
    led_by: dict[str, set[str]] = {graph.source: set()}
    for name, task in graph.tasks.items():
        led_by[name] = {name}.union(*(led_by[before] for before in task.inputs))
    return {name: data_head_bits(len(tasks), transfers=min(len(tasks), 1)) for name, tasks in led_by.items()}
