"""What the planner itself costs, over the scenarios' runs of 600 frames, with learning included.

python benchmarks/planning.py [--seeds 3]

Planning is all the CPU time that a simulated run takes under `exact` beyond that under `stock`. So it
includes the solver, which a live run leaves to the fog. It exits with 1 if that is over 1 % of a core at
5 frames a second in any family, or if the mean choice of a route takes over 0.1 ms.
"""

import argparse
import os
import statistics
import sys
import time
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from rig import print_table
from scenarios import FAMILIES, case

from ecomobifog.policy.planner import Planner
from ecomobifog.simulator.playing import Simulation

FRAMES, FRAMES_PER_S = 600, 5
MOST_OF_A_CORE, MOST_CHOICE_S = 0.01, 1e-4


class Timed(Planner):
    def __init__(self):
        super().__init__()
        self.choices_s = []

    def route(self, frame, testbed):
        start_s = time.perf_counter()
        route = super().route(frame, testbed)
        self.choices_s.append(time.perf_counter() - start_s)
        return route


def cpu_s(scene, options, policy=None):
    start_s = time.process_time()
    Simulation(scene, options, policy).play()
    return time.process_time() - start_s


def measure(name, seed):
    scene, options = case(name, seed, FRAMES)
    stock = replace(options, stream=replace(options.stream, strategy="stock"))
    planning_s = cpu_s(scene, options, planner := Timed()) - cpu_s(scene, stock)
    return planning_s * FRAMES_PER_S / FRAMES, statistics.mean(planner.choices_s)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(100, 100 + parser.parse_args().seeds)
    measure("steady", 0)  # The first run imports the solver.
    results = {
        name: [statistics.mean(its) for its in zip(*(measure(name, seed) for seed in seeds), strict=True)]
        for name in FAMILIES
    }
    print_table(
        ("family", "planning, of a core at 5 frames/s", "choosing a route"),
        [(name, f"{share:.2%}", f"{choice_s * 1e6:.1f} µs") for name, (share, choice_s) in results.items()],
    )
    return any(share > MOST_OF_A_CORE or choice_s > MOST_CHOICE_S for share, choice_s in results.values())


if __name__ == "__main__":
    sys.exit(main())
