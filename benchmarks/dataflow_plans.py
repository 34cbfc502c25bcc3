"""The planner under dataflow against brute force, on small random graphs in the simulator.

python benchmarks/dataflow_plans.py [--graphs 40] [--first-seed 100]

Each graph has two to four tasks with forks and joins, some of which use several threads or wait. The mobile
has four cores, and the fog and the cloud two. The source is often too fast for one worker. The yardstick is
the best fixed route in hindsight, over every placement, speed and number of cores and workers.

The plan is the one that the run ends on, played from the start. It passes if each graph's plan is within 3 %
of that route's energy, unless it is more punctual where the route breaks the promise, and within 1 point of
its share on time, or of the promise.
"""

import argparse
import os
import random
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process of its own.

from rig import print_table
from scenarios import JITTER, chain

from ecomobifog.policy import Policy
from ecomobifog.policy.planner import Planner
from ecomobifog.policy.planner.turns import next_turn
from ecomobifog.simulator.hindsight import hindsight
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import FrameCosts, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec

FRAMES, OVER, POINTS = 300, 1.03, 0.01
CORES = {"mobile": 4, "fog": 2, "cloud": 2}


def case(seed: int):
    rng = random.Random(f"dataflow/{seed}")
    names, tasks, usual, serial = ["frame"], {}, {}, {}
    for name in (f"task{number}" for number in range(rng.randint(2, 4))):
        tasks[name] = TaskSpec(tuple(rng.sample(names, rng.randint(1, min(len(names), 2)))), None, 1)
        wait_s = rng.choice([0.0002, 0.0002, 0.0002, rng.uniform(0.01, 0.05)])
        usual[name] = TaskCost(rng.uniform(0.003, 0.05), wait_s, round(10 ** rng.uniform(2.5, 4.7)))
        serial[name] = rng.choice([1, 1, rng.uniform(0.05, 0.4)])
        names.append(name)
    ends = tuple(name for name in tasks if not any(name in task.inputs for task in tasks.values()))
    graph = Graph("graph", "", "frame", None, True, tasks, {"show": ends})
    size_bytes, jitter = round(rng.uniform(10e3, 80e3)), [rng.lognormvariate(0, JITTER) for _ in range(997)]

    def costs(number):
        own = enumerate(usual.items(), 4 * number)
        return FrameCosts(
            size_bytes, {t: its._replace(work=its.work * jitter[at % 997]) for at, (t, its) in own}
        )

    def scaling(top_hz):
        """By Amdahl's law. Threads that wait for the serial part draw nothing."""

        def pace(task, threads, speed_hz):
            time_s = serial[task] + (1 - serial[task]) / threads
            return time_s * top_hz / speed_hz, 1 / time_s

        return pace

    scene, options = chain(rng, 1, iter(()), rng.uniform(0.15, 0.45), 1 / rng.choice([5, 10, 15, 30]))
    nodes = {
        name: replace(
            its, offer=replace(its.offer, cores=CORES[name]), scaling=scaling(its.offer.steps_hz[-1])
        )
        for name, its in scene.nodes.items()
    }
    stream = replace(options.stream, scheduling="dataflow")
    scene = replace(scene, workload=Workload(graph, costs), nodes=nodes)
    return scene, replace(options, frames=FRAMES, seed=seed, stream=stream)


class Held(Policy):
    """The routes that the planner ended on."""

    def __init__(self, rule) -> None:
        self.routes = [replace(route, second=None) for route in rule.routes]
        self.shares = rule.shares or [1]
        self.owed = [0.0] * len(self.shares)

    def route(self, frame, testbed):
        return self.routes[next_turn(self.owed, self.shares)]

    def plan(self, testbed, news):
        if news:
            testbed.keep(self.routes)


def measure(seed: int):
    scene, options = case(seed)
    run = Simulation(scene, options, planner := Planner()).play()
    assert not run.warnings, run.warnings
    assert not any(route.forecast.optimal for route in planner._rule.routes)
    return (
        Simulation(scene, options, Held(planner._rule)).play().yardstick(),
        run.yardstick(),
        hindsight(run).fixed,
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--graphs", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=100, help="the planner was developed below 100")
    args = parser.parse_args()
    seeds, promise, rows = range(args.first_seed, args.first_seed + args.graphs), 0.99, []
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(measure, seeds))
    for at, name in enumerate(("the plan", "the whole run")):
        ratios = [its[at].energy_j / its[2].energy_j for its in results]
        shorts = [min(promise, its[2].on_time_share) - its[at].on_time_share for its in results]
        excused = [its[2].on_time_share < min(promise, its[at].on_time_share - POINTS) for its in results]
        each = zip(seeds, ratios, shorts, excused, strict=True)
        misses = [
            seed for seed, ratio, short, better in each if short > POINTS or (ratio > OVER and not better)
        ]
        worst = max(ratio for ratio, better in zip(ratios, excused, strict=True) if not better)
        regrets = (f"{its - 1:+.1%}" for its in (statistics.median(ratios), worst))
        rows.append(
            (
                name,
                f"{len(seeds) - len(misses)} of {len(seeds)}",
                *regrets,
                f"{100 * max(shorts):.1f}",
                misses,
            )
        )
    print("All energy is simulated.")
    print_table(
        ("", "graphs that pass", "median over the best", "worst", "most points short on time", "misses"), rows
    )
    return bool(rows[0][-1])


if __name__ == "__main__":
    sys.exit(main())
