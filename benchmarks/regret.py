"""Each policy's energy over the best in hindsight, beside its share of frames on time, in the simulator.

python benchmarks/regret.py [FAMILY...] [--seeds 10] [--first-seed 100] [--policy mine.py] [--each]

The first policy is judged. It passes if, in every family:
- its median energy is within 3 % of the best fixed route's, and its worst within 10 %;
- its share on time is within 1 point of the promise, or of that route's where none keeps it;
- it never costs over 3 % more than the best simple strategy that keeps the promise;
- where work is spread or follows size, its median beats the best fixed route.
"""

import argparse
import os
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process of its own.

from rig import print_table
from scenarios import FAMILIES, case

from ecomobifog.policy.loading import strategy_named
from ecomobifog.simulator.hindsight import hindsight
from ecomobifog.simulator.playing import Simulation

SIMPLE = ("stock", "manual", "manual-cloud", "mobile-only", "fog-only", "cloud-only")
MEDIAN, WORST, POINTS, OVER_SIMPLE = 1.03, 1.10, 0.01, 1.03
MUST_WIN = ("spread", "size", "size-lte")


def measure(policies, frames, scheduling, name, seed):
    """Each policy's yardstick and its energy to start, and the yardsticks in hindsight."""
    scene, options = case(name, seed, frames, scheduling=scheduling)
    runs, starts_j = {}, {}
    for policy in policies:
        if "fog" in scene.nodes or policy not in ("manual", "fog-only"):
            simulation = Simulation(
                scene, replace(options, stream=replace(options.stream, strategy=policy))
            ).play()
            runs[policy] = simulation.yardstick()
            starts_j[policy] = simulation.world.shell.accountant.start.energy_modelled_j
    return runs, starts_j, hindsight(simulation), options.stream.on_time


def percent(ratio):
    return f"{ratio - 1:+.1%}"


def row(name, policy, results):
    """And what it falls short of."""
    gross, above, bound, short, simple, by_hand = [], [], [], [], [], []
    for runs, _, best, promise in results:
        own = runs[policy]
        gross.append(own.energy_j / best.fixed.energy_j)
        above.append(own.above_idle_j / best.fixed.above_idle_j)
        bound += [own.energy_j / best.per_frame.energy_j] if best.per_frame else []
        by_hand.append(own.energy_j / runs.get("manual", runs["manual-cloud"]).energy_j)
        short.append(min(promise, best.fixed.on_time_share) - own.on_time_share)
        simple += [
            own.energy_j / runs[other].energy_j
            for other in SIMPLE
            if other in runs and runs[other].on_time_share >= promise
        ]
    shares = [runs[policy].on_time_share for runs, *_ in results]
    faults = {
        "median": statistics.median(gross) > (1 if name in MUST_WIN else MEDIAN),
        "worst": max(gross) > WORST,
        "on time": max(short) > POINTS + 1e-9,
        "simple": max(simple, default=0) > OVER_SIMPLE,
    }
    cells = (
        name,
        policy,
        percent(statistics.median(gross)),
        percent(max(gross)),
        percent(statistics.median(above)),
        percent(statistics.median(bound)) if bound else "unknown",
        percent(max(simple)) if simple else "none keeps it",
        percent(statistics.median(by_hand)),
        f"{statistics.median(shares):.1%}",
        f"{min(shares):.1%}",
        f"{min(best.fixed.on_time_share for _, _, best, _ in results):.1%}",
        f"{statistics.median(starts[policy] / runs[policy].energy_j for runs, starts, *_ in results):.0f}",
    )
    return cells, [fault for fault, found in faults.items() if found]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--first-seed", type=int, default=100, help="the planner was developed on seeds below 100"
    )
    parser.add_argument("--frames", type=int, default=600)
    parser.add_argument(
        "--policy", action="append", default=[], help="judge this strategy or file, beside exact"
    )
    parser.add_argument("--scheduling", choices=("sts", "dataflow"), default="sts")
    parser.add_argument("--each", action="store_true", help="a row for each simple strategy too")
    args = parser.parse_args()
    if unknown := set(args.families) - FAMILIES.keys():
        parser.error(f"there is no family {min(unknown)}; choose from {', '.join(FAMILIES)}")
    judged = list(dict.fromkeys([*map(strategy_named, args.policy), "exact"]))
    policies, seeds = (
        list(dict.fromkeys([*judged, *SIMPLE])),
        range(args.first_seed, args.first_seed + args.seeds),
    )
    rows, failures = [], []
    with ProcessPoolExecutor() as pool:
        pending = {
            name: pool.map(partial(measure, policies, args.frames, args.scheduling, name), seeds)
            for name in args.families or FAMILIES
        }
        for name, results in ((name, list(its)) for name, its in pending.items()):
            for policy in policies if args.each else judged:
                if policy in results[0][0]:
                    cells, faults = row(name, policy, results)
                    rows.append(cells)
                    failures += [f"{name} ({', '.join(faults)})"] * bool(faults and policy == judged[0])
    print("All energy is simulated. Regret is over the best fixed route, unless the column names another.")
    regrets = (
        "median regret",
        "worst",
        "median above idle",
        "median over the bound",
        "worst over the best simple",
        "median over offloading by hand",
    )
    print_table(
        ("family", "policy", *regrets, "median on time", "worst", "fixed route's worst", "start, in frames"),
        rows,
    )
    print(f"{judged[0]} falls short in: {'; '.join(failures)}" if failures else f"{judged[0]} passes.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
