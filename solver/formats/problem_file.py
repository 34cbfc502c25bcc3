"""Read a problem from a file or from plain data. docs/reference/keys.md lists the keys."""

import graphlib
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ecomobifog.common.config import Table, read_toml
from ecomobifog.common.errors import InputError, nearest
from ecomobifog.common.units import Kind
from ecomobifog.solver.formats.platform_file import (
    bounded,
    fraction,
    known_name,
    limited,
    read_links,
    read_nodes,
)
from ecomobifog.solver.formats.virtfogsim import read_archive
from ecomobifog.solver.model.problem import OBJECTIVES, TIERS, Edge, NodeSpec, Problem, Task

MAX_TASKS = 5_000
MAX_EDGES = 20_000
MAX_COUPLED = 3_000_000  # (tasks + edges) × nodes², where each task has a time of its own
_MEAN_ROUNDING = 1e-12  # the mean of equal numbers may differ from them by this fraction

_OPTIONS = (
    *("deadline", "objective", "service", "scheduling", "network_time"),
    *("send_once", "paced", "period", "pipeline", "margin", "cycles_per_bit"),
    *("frame_interval", "burst_frames"),
)


def load_problem(path: str | os.PathLike[str], **options: Any) -> Problem:
    """Read a TOML problem file or a VirtFogSim .mat set-up. `options` replace its top-level keys."""
    file = Path(path)
    values = read_archive(file) if file.suffix.lower() == ".mat" else read_toml(file).values
    # Checked apart first, so that the file is not blamed for them.
    _read_options(Table({"deadline": 1, **options}, "").only(*_OPTIONS))
    return _read(Table({**values, **options}, str(file)))


def problem_from_dict(values: Mapping[str, Any]) -> Problem:
    """Check plain data that has the problem file's keys."""
    if not isinstance(values, Mapping):
        raise InputError(f"a problem must be a table of keys, not {type(values).__name__}")
    return _read(Table(values, ""))


def _read(top: Table) -> Problem:
    top.version(1)
    top.only("version", *_OPTIONS, "tasks", "edges", "nodes", "radios", "backhauls", "together")
    options = _read_options(top)
    nodes = read_nodes(top)
    tables = limited(top, "tasks", MAX_TASKS)
    if not tables:
        top.fail("tasks", "there are none; add at least one")
    tasks: dict[str, Task] = {}
    for table in tables:
        task = _read_task(table, nodes, options["cycles_per_bit"])
        if task.name in tasks:
            table.fail("name", f"{task.name!r} is repeated; give each task its own name")
        tasks[task.name] = task
    edges = _read_edges(top, tasks)
    coupled = options["scheduling"] == "pts" or options["network_time"] == "max"
    if coupled and (len(tasks) + len(edges)) * len(nodes) ** 2 > MAX_COUPLED:
        cause = f"under pts or a max network time, (tasks + edges) × nodes² is limited to {MAX_COUPLED:,}"
        top.fail("tasks", f"{cause}; merge some tasks or remove some nodes")
    mobile = next(node.name for node in nodes.values() if node.tier == "mobile")
    inner = {edge.source for edge in edges} & {edge.target for edge in edges}
    for table, task in zip(tables, list(tasks.values()), strict=True):
        if task.name not in inner:
            if task.pin not in (None, mobile, "mobile"):
                table.fail("pin", "a task with no input or no output stays on the mobile; remove the pin")
            tasks[task.name] = replace(task, pin=mobile)
    links = read_links(top, nodes, mobile)
    options["together"] = _read_groups(top, tasks)
    problem = Problem(tasks=(*tasks.values(),), edges=edges, nodes=(*nodes.values(),), links=links, **options)
    for key, usual in (("service", "seq"), ("network_time", "sum")):
        if options[key] != usual and problem.frames_differ:
            fix = f'use "{usual}", or remove the mean_ keys and share'
            top.fail(key, f'"{options[key]}" needs frames that are all alike; {fix}')
    return problem


def _read_options(top: Table) -> dict[str, Any]:
    if isinstance(top.values.get("objective"), dict):
        table = top.table("objective").only(*TIERS)
        weights = {tier: bounded(table, tier, "number", 1) for tier in TIERS}
    else:
        weights = dict(OBJECTIVES[top.choice("objective", OBJECTIVES, "eco")])
    density = bounded(top, "cycles_per_bit", "number", 1, positive=True)
    interval_s = bounded(top, "frame_interval", "time", 1, positive=True)
    if (burst_frames := bounded(top, "burst_frames", "number", 1)) < 1:
        top.fail("burst_frames", f"{burst_frames:g} is under 1; give the mean number of frames in a burst")
    return {
        "deadline_s": bounded(top, "deadline", "time", positive=True),
        "weights": weights,
        "service": top.choice("service", ("seq", "wps"), "seq"),
        "scheduling": top.choice("scheduling", ("sts", "pts"), "sts"),
        "network_time": top.choice("network_time", ("sum", "max"), "sum"),
        "send_once": top.flag("send_once", False),
        "paced": top.flag("paced", False),
        "period_s": bounded(top, "period", "time", 0),
        "pipeline": top.flag("pipeline", False),
        "margin": bounded(top, "margin", "number", 1, positive=True),
        "cycles_per_bit": density if "cycles_per_bit" in top else None,
        "frame_interval_s": interval_s if "frame_interval" in top else None,
        "burst_frames": burst_frames,
    }


def _read_task(table: Table, nodes: Mapping[str, NodeSpec], cycles_per_bit: float | None) -> Task:
    table.only(
        "name", "size", "cycles", "fixed_time", "threads", "priority", "pin", "mean_cycles", "mean_fixed_time"
    )
    in_cycles = "cycles" in table
    if in_cycles and "size" in table:
        table.fail("cycles", "stands beside size; give the work one way")
    key: Kind = "cycles" if in_cycles else "size"
    work = _by_node(table, key, key, nodes)
    if "mean_cycles" in table and not in_cycles:
        table.fail("mean_cycles", "stands beside size; give the task's work as cycles")
    fixed_s = _by_node(table, "fixed_time", "time", nodes) if "fixed_time" in table else {}
    mean_work = _means(table, "cycles", "cycles", nodes, work)
    mean_fixed_s = _means(table, "fixed_time", "time", nodes, {name: fixed_s.get(name, 0) for name in work})
    for name in work:
        if in_cycles != (nodes[name].unit == "Hz") and work[name] and nodes[name].max_speed:
            if cycles_per_bit is None:
                table.fail(
                    key, f"does not fit {name!r}, which runs in {nodes[name].unit}; add cycles_per_bit"
                )
            for each in (work, mean_work):
                if name in each:
                    each[name] *= 1 / cycles_per_bit if in_cycles else cycles_per_bit  # eq. 1
    pin = table.name("pin") if "pin" in table else None
    if pin is not None and pin not in nodes and pin not in TIERS:
        table.fail("pin", f"{pin!r} is not a node or a tier; {nearest(pin, [*nodes, *TIERS])}")
    return Task(
        name=table.name("name"),
        work=work,
        fixed_s=fixed_s,
        threads=table.integer("threads", least=1) if "threads" in table else None,
        priority=bounded(table, "priority", "number", 1, positive=True),
        pin=pin,
        mean_work=mean_work,
        mean_fixed_s=mean_fixed_s,
    )


def _means(
    table: Table, key: str, kind: Kind, nodes: Collection[str], heavy: Mapping[str, float]
) -> dict[str, float]:
    """The means of a key that are below its heavy values, on the nodes that can run the task."""
    given = _by_node(table, f"mean_{key}", kind, nodes) if f"mean_{key}" in table else {}
    return {
        name: mean
        for name, mean in given.items()
        if name in heavy and _is_lighter(table, key, mean, heavy[name], f" on {name!r}")
    }


def _is_lighter(table: Table, key: str, mean: float, heavy: float, where: str = "") -> bool:
    if mean > heavy * (1 + _MEAN_ROUNDING):
        cause = f"{mean:.10g} is above the heavy frame's {heavy:.10g}{where}"
        table.fail(f"mean_{key}", f"{cause}; lower it, or raise {key}")
    return mean < heavy * (1 - _MEAN_ROUNDING)


def _read_groups(top: Table, tasks: Collection[str]) -> tuple[tuple[str, ...], ...]:
    """Groups that share a task become one."""
    listed = top.values.get("together", [])
    if not isinstance(listed, list) or not all(isinstance(names, list) for names in listed):
        top.fail("together", 'must be a list of lists of tasks, like [["detect", "track"]]')
    group_of: dict[str, list[str]] = {}
    for names in listed:
        texts = Table({"together": names}, top.file).names("together")
        members = [known_name(top, "together", text, tasks, "task") for text in texts]
        for name in members:
            first, other = (group_of.setdefault(each, [each]) for each in (members[0], name))
            if first is not other:
                first += other
                group_of |= dict.fromkeys(other, first)
    return tuple(tuple(group) for name, group in group_of.items() if name == group[0] and group[1:])


def _by_node(table: Table, key: str, kind: Kind, nodes: Collection[str]) -> dict[str, float]:
    """One number for every node, or a table with a number for some."""
    if not isinstance(table.values.get(key), dict):
        return dict.fromkeys(nodes, bounded(table, key, kind))
    each = table.table(key)
    return {
        known_name(each, str(raw), str(raw), nodes, "node"): bounded(each, raw, kind) for raw in each.values
    }


def _read_edge(table: Table, source: str, target: str) -> Edge:
    bits, share = bounded(table, "size", "size"), fraction(table, "share", 1)
    mean_bits = bounded(table, "mean_size", "size", bits * share)
    part = mean_bits / bits if _is_lighter(table, "size", mean_bits, bits) else 1.0
    return Edge(source=source, target=target, bits=bits, mean_fraction=part, share=share)


def _read_edges(top: Table, tasks: Collection[str]) -> tuple[Edge, ...]:
    edges: dict[tuple[str, str], Edge] = {}
    order: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for table in limited(top, "edges", MAX_EDGES):
        table.only("from", "to", "size", "mean_size", "share")
        source, target = (known_name(table, end, table.name(end), tasks, "task") for end in ("from", "to"))
        if (source, target) in edges:
            table.fail("to", f"the edge {source} -> {target} is repeated; keep one")
        edges[source, target] = _read_edge(table, source, target)
        order.add(target, source)
    try:
        order.prepare()
    except graphlib.CycleError as error:
        names = error.args[1]
        shown = names if len(names) <= 12 else [*names[:10], "...", names[-1]]
        top.fail("edges", f"{' -> '.join(shown)} is a cycle; remove one of its edges")
    return tuple(edges.values())
