"""A recorded node's truth: how fast it was profiled, and how each task scales with its threads there."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import cache, partial

from ecomobifog.results.schema.nodes import NodeRecord
from ecomobifog.results.schema.replay import CostsRecord
from ecomobifog.results.trace import TaskRun
from ecomobifog.simulator.scene import NodeTruth, Pace
from ecomobifog.testbed.offer import Offer

# A task with one thread may seem to use this many cores, since its two clocks are read apart.
ONE_THREAD = 1.1


def recorded_nodes(
    records: Mapping[str, NodeRecord], costs: Mapping[str, CostsRecord], runs: Iterable[TaskRun]
) -> dict[str, NodeTruth]:
    nodes = {name: _on_all_cores(record, costs[name]) for name, record in records.items()}
    used_s, took_s = defaultdict[tuple[str, str], float](float), defaultdict[tuple[str, str], float](float)
    for run in runs:
        used_s[run.task, run.node] += run.cores * run.busy_s
        took_s[run.task, run.node] += _took_s(nodes[run.node], run)
    means = sorted((used_s[key] / its_s, key[0]) for key, its_s in took_s.items() if its_s)
    widths = {task: cores for cores, task in means if cores > ONE_THREAD}
    return {
        name: replace(node, scaling=cache(partial(_pace, node, costs[name].scaling, widths)))
        for name, node in nodes.items()
    }


def _on_all_cores(record: NodeRecord, costs: CostsRecord) -> NodeTruth:
    offer = Offer(**{field.name: getattr(record, field.name) for field in fields(Offer)})
    top_hz, tasks = offer.power.effective_hz(offer.steps_hz[-1]), {}
    for task, (cycles, fixed_s) in costs.per_work.items():
        took_s = cycles / top_hz + fixed_s
        tasks[task] = took_s, fixed_s / (took_s or 1)
    return NodeTruth(offer=offer, tasks=tasks, top_share=top_hz / costs.core_hz)


def _took_s(node: NodeTruth, run: TaskRun) -> float:
    """With a quota's head start, which would otherwise look like more threads."""
    return run.busy_s + min(node.head_start_s(run.speed_hz), max(run.cores - 1, 0) * run.busy_s)


def _pace(
    node: NodeTruth,
    scaling: Sequence[tuple[int, TaskRun]],
    widths: Mapping[str, float],
    task: str,
    threads: int,
    speed_hz: float,
) -> Pace:
    """`widths` has the cores that each task used in the stream, on the node where that was most."""
    unit_s, top_hz = node.pace(task, speed_hz).unit_s, node.offer.steps_hz[-1]
    passes: dict[int, list[TaskRun]] = {}  # by the number of threads, the fastest clock first
    for count, run in sorted(scaling, key=lambda its: -its[1].speed_hz):
        if run.task == task and run.busy_s:
            passes.setdefault(count, []).append(run)
    widest = passes[max(passes)][0] if passes else None
    if not widest or widest.cores * widest.busy_s <= ONE_THREAD * _took_s(node, widest):
        # It was never timed on fewer cores, so it is taken to need the same CPU time there.
        width = widths.get(task, 1.0)
        return Pace(unit_s * min(width, node.offer.cores) / min(width, threads), min(width, threads))
    fast, *slower = passes[max((count for count in passes if count <= threads), default=min(passes))]
    took_s = _took_s(node, fast)
    cores, unit_s = fast.cores * fast.busy_s / took_s, unit_s * took_s / _took_s(node, widest)
    if slower and slower[0].speed_hz < 0.9 * fast.speed_hz:  # Fewer threads wait less for memory.
        fast_s, slow_s, cycle_s = (
            1 / node.offer.power.effective_hz(hz) for hz in (fast.speed_hz, slower[0].speed_hz, speed_hz)
        )
        took_s += max(slower[0].busy_s - took_s, 0) * (cycle_s - fast_s) / (slow_s - fast_s)
        unit_s = node.pace(task, top_hz).unit_s * took_s / widest.busy_s
    return Pace(unit_s, max(cores, 1))
