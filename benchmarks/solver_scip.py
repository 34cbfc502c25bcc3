"""The exact solver beside SCIP, in one run, on the reference problems' SEQ/STS searches.

    python benchmarks/solver_scip.py [--shared DIR] [--fresh N]

Needs the `bench` extra and the reference folder. Takes about two minutes. SCIP's time is its solve alone;
ours also holds the building of the model. `--fresh N` takes N new generated problems in their place.
Exits with 1 if an answer differs, or if the solver is not ten times faster, or is slower on any problem.
"""

import argparse
import json
import math
import random
import runpy
import statistics
import sys
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from solver_problems import generate

from ecomobifog.solver import problem_from_dict, solve

SCIP_LIMIT_S = 40


def reference_cases(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for case in json.loads((shared / "problems" / "expected.json").read_text(encoding="utf-8")):
        flags = {flag[2:]: value for flag, value in zip(case["flags"][::2], case["flags"][1::2], strict=True)}
        if case["proven"] and flags.keys() <= {"deadline", "objective"}:
            spec = tomllib.loads((shared / "problems" / case["file"]).read_text(encoding="utf-8")) | flags
            group = "VirtFogSim graphs" if case["file"].startswith("vfs") else Path(case["file"]).stem
            yield (
                "infeasible" if case["energy"] is None else group,
                spec | {"deadline": float(spec["deadline"])},
            )


def fresh_cases(count: int) -> Iterator[tuple[str, dict[str, Any]]]:
    for seed in range(count):
        rng = random.Random(seed)
        fogs = rng.randint(1, 4)
        options = {
            "deadline": rng.choice([0.12, 0.2, 0.3, 0.6]),
            "objective": rng.choice(["eco", "eco", "mobile"]),
        }
        yield (
            f"generated, {fogs} fog",
            generate(rng.randint(7, 40), fogs, seed, rng.choice([3, 5, 10])) | options,
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--fresh", type=int, metavar="N")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".* too many subexpressions")  # CVXPY, on work that is not timed
    reference = runpy.run_path(str(args.shared / "reference.py"))
    groups, wrong = defaultdict(list), 0
    for group, spec in fresh_cases(args.fresh) if args.fresh else reference_cases(args.shared):
        theirs = reference["scip"](reference["Problem"](spec), SCIP_LIMIT_S)
        problem = problem_from_dict(spec)
        plans = [solve(problem) for _ in range(3)]
        ours_j = math.inf if plans[0].energy_j is None else plans[0].energy_j
        agrees = math.isclose(ours_j, theirs["energy"], rel_tol=1e-4)
        if not (plans[0].optimal or plans[0].proved_infeasible) or (theirs["proven"] and not agrees):
            wrong += 1
            print(f"{group}: {ours_j} J against SCIP's {theirs['energy']} J", file=sys.stderr)
        groups[group].append((theirs["scip_seconds"], statistics.median(plan.solve_s for plan in plans)))
    groups["all"] = [pair for pairs in groups.values() for pair in pairs]
    print("| problems | cases | SCIP, ms | exact, ms | times faster | least |\n|---|---|---|---|---|---|")
    for group, pairs in groups.items():
        scip_s, exact_s = map(statistics.geometric_mean, zip(*pairs, strict=True))
        least = min(theirs_s / ours_s for theirs_s, ours_s in pairs)
        cells = f"{scip_s * 1e3:.0f} | {exact_s * 1e3:.1f} | {scip_s / exact_s:.0f} | {least:.1f}"
        print(f"| {group} | {len(pairs)} | {cells} |")
    print(f"\nGeometric means. Answers that differ: {wrong}.")
    return int(wrong > 0 or scip_s / exact_s < 10 or least < 1)


if __name__ == "__main__":
    sys.exit(main())
