"""What `solve` prints, and its CSV."""

import csv
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ecomobifog.cli.display.output import Block, TextTable
from ecomobifog.common.units import format_quantity
from ecomobifog.results.writer import cell
from ecomobifog.solver import Plan, Problem

Rows = Sequence[Mapping[str, Any]]

_MODELLED = "Energy is modelled, for one frame, and weighted by the objective."
_STATES = "A radio's idle energy includes its base power, and any wake-ups and tails."


def plan(problem: Problem, found: Plan) -> list[Block]:
    if found.feasible:
        times = f"{_seconds(found.time_s)} per frame, within {_seconds(problem.deadline_s)}"
        if problem.frames_differ:
            heavy = f"the heavy frame takes {_seconds(found.time_s)}, within {_seconds(problem.deadline_s)}"
            times = f"{_seconds(found.mean_time_s)} per frame on average; {heavy}"
        heading = f"{format_quantity(found.energy_j, 'J')} (modelled) and {times}."
        result = f"{found.strategy}: {_proof(found)}, in {_seconds(found.solve_s)}."
        return [heading, result, "", *_details(problem, found)]
    lines: list[Block] = [
        "No plan is feasible." if found.proved_infeasible else "No feasible plan was found.",
        str(found.limit),
    ]
    if found.fastest:
        # Rounded up, so that the figure works when it is typed back in.
        needed_s = float(f"{(found.shortest_deadline_s or 0) * (1 + 5e-6):.6g}")
        lines += [
            f"The fastest plan found needs a deadline of {needed_s:g} s:",
            "",
            *_details(problem, found.fastest),
        ]
    return lines


def resources(problem: Problem, found: Plan) -> list[dict[str, Any]]:
    """A row for each node, and for each pair of nodes with data between them."""
    unit = {node.name: node.unit for node in problem.nodes}
    rows: list[tuple[Any, ...]] = []
    for node, energy in found.energy_by_node.items():
        tasks = [task for task, place in (found.placement or {}).items() if place == node]
        rows.append((node, found.speeds[node], None, unit[node], *energy, ", ".join(tasks)))
    for (a, b), energy in found.energy_by_link.items():
        there, back = found.rates.get((a, b)), found.rates.get((b, a))
        name = f"{a} <-> {b}" if there and back else f"{a} -> {b}" if there else f"{b} -> {a}"
        rows.append((name, there or back, there and back, "bit/s", *energy, ""))
    columns = ("resource", "speed", "speed_back", "speed_unit", "idle_j", "dynamic_j", "tasks")
    return [dict(zip(columns, row, strict=True)) | {"energy_source": "modelled"} for row in rows]


def _details(problem: Problem, found: Plan) -> list[Block]:
    rows = resources(problem, found)
    indent = max(map(len, found.speeds)) + 2
    tasks = [
        textwrap.fill(
            row["tasks"], 100, initial_indent=row["resource"].ljust(indent), subsequent_indent=" " * indent
        )
        for row in rows
        if row["tasks"]
    ]
    cells = [[row["resource"], _speeds(row), *_split([row])] for row in rows]
    energies = TextTable(
        ("node or link", "speed", "idle", "dynamic", "total"), [*cells, ["all", "", *_split(rows)]]
    )
    has_states = any(link.states and (link.source, link.target) in found.rates for link in problem.links)
    return [*tasks, "", energies, *([_STATES] if has_states else []), _MODELLED]


def _speeds(row: Mapping[str, Any]) -> str:
    speeds = filter(None, (row["speed"], row["speed_back"]))
    return ", back ".join(format_quantity(speed, row["speed_unit"]) for speed in speeds)


def _split(rows: Rows) -> list[str]:
    idle_j, dynamic_j = (sum(row[key] for row in rows) for key in ("idle_j", "dynamic_j"))
    return [_joules(idle_j), _joules(dynamic_j), _joules(idle_j + dynamic_j)]


def comparison(plans: Sequence[Plan]) -> list[Block]:
    least_j = min([found.energy_j for found in plans if found.energy_j is not None], default=0)
    cells = [
        [
            found.strategy,
            _joules(found.energy_j),
            f"+{found.energy_j / least_j - 1:.1%}" if found.energy_j and least_j else "-",
            _joules(found.network_j),
            _seconds(found.time_s),
            _seconds(found.solve_s),
            _proof(found) if found.feasible else _refusal(found),
        ]
        for found in plans
    ]
    header = ("strategy", "energy", "over the best", "network", "frame time", "solved in", "result")
    return [TextTable(header, cells), _MODELLED]


def sweep(column: str, rows: Rows) -> list[Block]:
    cells = [
        [
            f"{row[column]:g}",
            row["strategy"],
            f"{row['feasible_share']:.0%}",
            *[_joules(row[key]) for key in ("energy_j", "network_j", "mobile_cpu_j")],
            _seconds(row["time_s"]),
            "yes" if row["optimal"] else "no",
        ]
        for row in rows
    ]
    header = (column, "strategy", "feasible", "energy", "network", "mobile's CPU", "frame time", "proved")
    return [TextTable(header, cells), _MODELLED]


def tracking(rows: Rows) -> list[Block]:
    last = {row["phase"]: row for row in rows}
    cells = [
        [
            phase,
            row["iteration"],
            _joules(row["energy_j"]),
            _joules(row["optimum_j"]),
            _seconds(row["time_s"]),
        ]
        for phase, row in last.items()
    ]
    return [TextTable(("phase", "ends at", "energy", "optimum", "frame time"), cells), _MODELLED]


def write_csv(path: Path, rows: Rows) -> None:
    columns = [key for key, value in rows[0].items() if not isinstance(value, dict | list)]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*columns, "version"])
        for row in rows:
            # Numbers keep every digit.
            writer.writerow([*[cell(row[k]) if isinstance(row[k], str) else row[k] for k in columns], 1])


def _proof(found: Plan) -> str:
    if found.optimal:
        return "proved optimal"
    return (
        "no proof" if found.gap is None else f"out of time, with a gap of {100 * found.gap:.3g}% to the bound"
    )


def _refusal(found: Plan) -> str:
    if found.fastest is None:
        return str(found.limit)
    return (
        "found no feasible plan" if found.fastest.feasible else f"needs {_seconds(found.shortest_deadline_s)}"
    )


def _joules(energy_j: float | None) -> str:
    return "-" if energy_j is None else format_quantity(energy_j, "J")


def _seconds(time_s: float | None) -> str:
    return "-" if time_s is None else format_quantity(time_s, "s")
