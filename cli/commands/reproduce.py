"""Repeat the experiments of the paper's section X on each problem file, and write a table (.csv) and a figure
for each. One that does not suit a problem is skipped, with the reason. Exits with 1 if all are skipped."""

import argparse
from pathlib import Path

from ecomobifog.cli.commands.solve import read_problem
from ecomobifog.cli.display.output import print_json, say, show
from ecomobifog.cli.display.solve_report import write_csv
from ecomobifog.cli.run_flags import count, positive
from ecomobifog.solver import InputError
from ecomobifog.solver.experiments.paper import EXPERIMENTS, Repetition
from ecomobifog.solver.experiments.plots import FORMATS, check_plot


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="problem files, or VirtFogSim set-ups (.mat)")
    add("--out", type=Path, required=True, metavar="DIR", help="where to write a folder for each file")
    add("--only", action="append", choices=EXPERIMENTS, help="run this experiment alone; may be repeated")
    add(
        "--deadline",
        metavar="TIME",
        help="a deadline in place of each file's; it stands for the paper's 0.3 s",
    )
    add(
        "--runs",
        type=count,
        metavar="N",
        help="how often to run each genetic search (default: 10 to 50, as in the paper)",
    )
    add("--seed", type=int, default=0, help="the seed of the first run (default: 0)")
    add("--budget", type=positive("time"), default=60, metavar="TIME", help="for each solve (default: 60 s)")
    add("--format", choices=FORMATS, default="png", help="the format of the figures (default: png)")


def main(args: argparse.Namespace) -> int:
    names = [name for name in EXPERIMENTS if name in (args.only or EXPERIMENTS)]
    overrides = {} if args.deadline is None else {"deadline": args.deadline}
    problems = {args.out / file.stem: read_problem(file, overrides) for file in args.files}
    _check(args, list(problems), names)
    repetition, results = Repetition(runs=args.runs, seed=args.seed, budget_s=args.budget), []
    for file, (folder, problem) in zip(args.files, problems.items(), strict=True):
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            experiment = EXPERIMENTS[name]
            table, figure = folder / f"{name}.csv", folder / f"{name}.{args.format}"
            results.append({"file": str(file), "experiment": name, "section": experiment.section})
            try:
                rows = list(experiment.rows(problem, repetition))
            except InputError as error:
                results[-1]["skipped"] = str(error)
                say(f"{file}: {experiment.section} {name} is skipped: {error}")
                continue
            write_csv(table, rows)
            experiment.draw(rows, figure)
            results[-1] |= {"table": str(table), "figure": str(figure)}
            say(f"{file}: {experiment.section} {figure}")
    done = sum("figure" in result for result in results)
    if args.json:
        print_json({"version": 1, "experiments": results})
    else:
        show(f"{done} of {len(results)} experiments are in {args.out}. Their energy is modelled.")
    return int(not done)


def _check(args: argparse.Namespace, folders: list[Path], names: list[str]) -> None:
    """Refuse now what would otherwise fail after a long search, or replace a result."""
    check_plot(f"figure.{args.format}")
    if args.seed < 0:
        raise InputError(f"--seed: {args.seed} is negative; give zero or more")
    if len(folders) < len(args.files):
        raise InputError("two files have the same name, and would share a folder; give each its own --out")
    for folder in folders:
        if any(path.is_file() for path in (folder, *folder.parents)):
            raise InputError(f"{folder}: cannot be a folder, since a file is in its way; give another --out")
        for path in [folder / f"{name}.{suffix}" for name in names for suffix in ("csv", args.format)]:
            if path.exists():
                raise InputError(f"{path}: exists already; remove it, or give another --out")
