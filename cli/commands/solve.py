"""Find where each task should run, and how fast each node and link should go, for the least modelled energy
within a deadline. Exits with 1 if no plan is feasible, and 2 for bad input."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ecomobifog import solver
from ecomobifog.cli.display import solve_report as report
from ecomobifog.cli.display.output import Block, print_json, say, show
from ecomobifog.common.units import parse_quantity
from ecomobifog.solver import STRATEGIES, Genetic, InputError, Problem
from ecomobifog.solver.experiments.comparison import (
    FADING_WIFI,
    SWEEPS,
    summary,
    tracking_phases,
    usual_strategies,
)
from ecomobifog.solver.experiments.plots import check_plot

_OVERRIDES = ("deadline", "objective", "service", "scheduling", "network_time", "margin")
_GENETIC = ("population", "crossover", "generations", "mutations")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a problem file (.toml), or a VirtFogSim set-up (.mat)")
    model = parser.add_argument_group("the model, in place of the file's keys").add_argument
    model("--deadline", metavar="TIME", help='the time allowed for a frame, in seconds or like "300 ms"')
    model("--objective", help="whose energy counts: eco, mobile, or weights like mobile=1,fog=0.5,cloud=0")
    model("--service", help="seq (one task at a time on a node) or wps (weighted sharing)")
    model("--scheduling", help="sts (nodes take turns) or pts (nodes work in parallel)")
    model(
        "--network-time", help="how the times of a task's inputs combine: sum, or max if they arrive at once"
    )
    model("--margin", help="plan for the deadline divided by this")
    search = parser.add_argument_group("the search").add_argument
    search("--strategy", default="exact", help=", ".join(STRATEGIES) + " (default: exact)")
    search(
        "--placement", metavar="NODE,...", help="a node for each task, in order; solve the resources alone"
    )
    search("--budget", metavar="TIME", default="60", help="the time limit for each solve (default: 60 s)")
    search("--seed", type=int, default=0, help="the seed of the random searches (default: 0)")
    search(
        "--population",
        type=int,
        metavar="PS",
        help=f"the number of placements in a genetic search (default: {Genetic.population})",
    )
    search(
        "--crossover",
        type=float,
        metavar="CF",
        help=f"the fraction of the population that is crossed over (default: {Genetic.crossover})",
    )
    search(
        "--generations",
        type=int,
        metavar="G_MAX",
        help=f"the number of generations of a genetic search (default: {Genetic.generations})",
    )
    search(
        "--mutations",
        type=int,
        metavar="MN",
        help="the number of tasks that a mutation redraws (default: half of the movable tasks)",
    )
    study = parser.add_argument_group("experiments").add_argument
    study(
        "--compare",
        nargs="?",
        const="",
        metavar="STRATEGY,...",
        help="compare these strategies (default: all)",
    )
    study(
        "--sweep",
        choices=SWEEPS,
        help="vary the deadline, computing-to-communication ratio or WiFi availability",
    )
    study("--values", metavar="X,...", help="the values to sweep")
    study(
        "--track",
        nargs="?",
        const=300,
        type=int,
        metavar="N",
        help="track the optimum as WiFi changes, with N iterations for each change",
    )
    study("--csv", type=Path, metavar="FILE", help="write the table as CSV")
    study("--plot", type=Path, metavar="FILE", help="draw the result, or the plan's graph (.png, .svg, .pdf)")


def main(args: argparse.Namespace) -> int:
    _check(args)
    problem = read_problem(args.file, _overrides(args))
    try:
        budget_s = parse_quantity(args.budget, "time")
    except ValueError as error:
        raise InputError(f"--budget: {error}") from None
    options = {
        "placement": _placement(problem, args.placement),
        "budget_s": budget_s,
        "seed": args.seed,
        "genetic": Genetic(**_given(args, _GENETIC)),
    }
    strategies = [args.strategy]
    if args.compare is not None:
        strategies = _words(args.compare) if args.compare else usual_strategies(problem)

    # With no feasible phase to track, the plain solve below says why.
    if args.track is not None and (
        phases := tracking_phases(problem, FADING_WIFI, strategy=args.strategy, **options)
    ):
        rows = solver.track(phases, args.track)
        _show(args, {"rows": rows}, report.tracking(rows), rows, partial(solver.plot_tracking, rows))
        return 0
    if args.sweep:
        rows = solver.sweep(problem, args.sweep, args.values and _words(args.values), strategies, **options)
        _show(
            args,
            {"rows": rows},
            report.sweep(SWEEPS[args.sweep], rows),
            rows,
            partial(solver.plot_sweep, rows),
        )
        return int(not any(row["feasible_share"] for row in rows))
    plans = solver.compare(problem, strategies, **options)
    if args.compare is not None:
        result = {"plans": [plan.to_dict() for plan in plans]}
        rows = [summary(problem, [(1, plan)]) | {"solve_s": plan.solve_s} for plan in plans]
        _show(args, result, report.comparison(plans), rows, partial(solver.plot_comparison, plans))
    else:
        (plan,) = plans
        rows, draw = report.resources(problem, plan), partial(solver.plot_graph, problem, plan)
        worst = {"worst_case_time_s": solver.worst_case_time_s(problem)}
        _show(args, plan.to_dict() | worst, report.plan(problem, plan), rows, draw)
    return int(not any(plan.feasible for plan in plans))


def _check(args: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after a long search."""
    if args.track is not None and (args.sweep or args.compare is not None):
        raise InputError("--track does not go with --sweep or --compare; run them one at a time")
    if args.values is not None and not args.sweep:
        raise InputError("--values needs --sweep")
    if args.plot:
        check_plot(args.plot)
    for path in filter(None, (args.csv, args.plot)):
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"{path}: cannot be written; name a file in a folder that exists")
        if path.exists() and args.file.exists() and path.samefile(args.file):
            raise InputError(f"{path}: is the problem file; write to another")


def _overrides(args: argparse.Namespace) -> dict[str, Any]:
    overrides = _given(args, _OVERRIDES)
    if "=" in overrides.get("objective", ""):
        pairs = [word.partition("=") for word in _words(args.objective)]
        overrides["objective"] = {tier.strip(): weight for tier, _, weight in pairs}
    return overrides


def read_problem(file: Path, overrides: dict[str, Any]) -> Problem:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        problem = solver.load_problem(file, **overrides)
    for warning in caught:
        say(f"ecomobifog: warning: {warning.message}")
    return problem


def _placement(problem: Problem, text: str | None) -> dict[str, str] | None:
    if text is None:
        return None
    nodes = _words(text)
    if len(nodes) != len(problem.tasks):
        raise InputError(
            f"--placement: names {len(nodes)} nodes for {len(problem.tasks)} tasks; give one for each"
        )
    return {task.name: node for task, node in zip(problem.tasks, nodes, strict=True)}


def _show(
    args: argparse.Namespace,
    result: dict[str, Any],
    blocks: list[Block],
    rows: report.Rows,
    draw: Callable[[Path], None],
) -> None:
    # Files come first: a reader such as `head` may end the command while it prints.
    if args.csv and not rows:
        say(f"ecomobifog: {args.csv} is not written, since there is no feasible plan")
    elif args.csv:
        report.write_csv(args.csv, rows)
    if args.plot:
        draw(args.plot)
    if args.json:
        print_json({"version": 1} | result)
    else:
        show(*blocks)


def _given(args: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]
