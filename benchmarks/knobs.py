"""The planner's energy over that of the best setting that keeps a floor, learning included, in the simulator.

python benchmarks/knobs.py [TABLE.csv] [--floors 0.8 0.9] [--seeds 20] [--frames 5000]

A frame is one second of video, which a mobile encodes and a fog searches. A table has a row for each setting,
as in AWStream's profiles: app, mbit_per_s, width_px, skip, quantiser and f1. With none, the app has three
knobs of five values each, drawn for each seed. Frames differ in how hard they are, so one frame's agreement
strays from its setting's mean by about half of that setting's loss.

The yardstick is the same planner held to the best setting from the first frame, with no comparisons. It
passes if each row's median energy is within 10 % of that, and 95 % of the seeds keep the floor.
"""

import argparse
import csv
import functools
import itertools
import math
import os
import random
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process of its own.

from rig import print_table
from scenarios import JITTER, chain

from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import FrameCosts, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec

OVER, SHARE = 1.10, 0.95
# At the reference, in seconds at the cloud's speed; and the link, which carries AWStream's 234 Mbit/s.
ENCODE_S, SEARCH_S, RATE_BPS, DEADLINE_S = 0.03, 0.15, 600e6, 1.0
HARDNESS_SHAPE = 4  # of a gamma distribution, whose deviation is then half its mean


class Row(NamedTuple):
    """A setting. Its work is a share of the reference's."""

    bits: float
    encode: float
    search: float
    agreement: float


Table = dict[tuple[int, ...], Row | None]  # by positions; None is a setting that fails


def drawn(seed: int) -> Table:
    rng = random.Random(f"knobs/{seed}")
    sizes, losses = (
        [list(itertools.accumulate([0, *(draw(step) for step in range(4))])) for _ in range(3)]
        for draw in (lambda step: rng.uniform(0.15, 0.6), lambda step: rng.uniform(0.005, 0.04) * 1.6**step)
    )
    table = {}
    for setting in itertools.product(range(5), repeat=3):
        size, loss = ([its[knob][at] for knob, at in enumerate(setting)] for its in (sizes, losses))
        kept = math.prod(1 - its for its in loss) ** rng.uniform(0.85, 1.15)
        table[setting] = Row(
            50e6 * math.exp(-sum(size)), math.exp(-size[0] - size[1]), math.exp(-size[1]), kept
        )
    return table


def read(path: str) -> dict[str, Table]:
    with open(path, newline="") as file:
        rows = [
            (row.pop("app"), {key: float(cell) for key, cell in row.items()}) for row in csv.DictReader(file)
        ]
    tables = {}
    for app in dict.fromkeys(app for app, _ in rows):
        own = {(-row["width_px"], row["skip"], row["quantiser"]): row for name, row in rows if name == app}
        values = [sorted(set(its)) for its in zip(*own, strict=True)]
        tables[app] = dict.fromkeys(itertools.product(*(range(len(its)) for its in values)))
        for key, row in own.items():
            pictures, pixels = 1 / (row["skip"] + 1), (key[0] / values[0][0]) ** 2
            setting = tuple(its.index(value) for its, value in zip(values, key, strict=True))
            tables[app][setting] = Row(row["mbit_per_s"] * 1e6, pictures * pixels, pictures, row["f1"])
    return tables


def case(table: Table, seed: int, frames: int, floor: float | None, only: Row | None = None):
    """With `only`, the app has no knobs and is that setting."""
    scene, options = chain(random.Random(seed), 2, iter(()), DEADLINE_S, 1.0, nodes=("mobile", "fog"))
    names, reference = ("width", "skip", "quantiser"), table[0, 0, 0]
    knobs = {name: tuple(range(max(its[at] for its in table) + 1)) for at, name in enumerate(names)}
    tasks = {
        "encode": TaskSpec(("frame",), "mobile", 1, knobs=() if only else names),
        "search": TaskSpec(("encode",), "fog", 1),
    }
    graph = Graph("video", "", "frame", None, True, tasks, {"show": ("search",)}, knobs={} if only else knobs)

    @functools.lru_cache(64)
    def costs(number, setting=(0, 0, 0)):
        row, rng = only or table[setting] or reference, random.Random(f"{seed}/{number}")
        hardness = rng.gammavariate(HARDNESS_SHAPE, 1 / HARDNESS_SHAPE)
        encode, search, size = (rng.lognormvariate(0, JITTER) for _ in range(3))
        own = {
            "encode": TaskCost(ENCODE_S * row.encode * encode, 0.0002, round(row.bits / 8 * size)),
            "search": TaskCost(SEARCH_S * row.search * search, 0.0002, 1000),
        }
        quality = max(1 - (1 - row.agreement) * hardness, 0)
        return FrameCosts(1000, own, quality, None if only or table[setting] else "encode")

    links = {hop: replace(link, rate_bps=RATE_BPS) for hop, link in scene.links.items()}
    scene = replace(scene, workload=Workload(graph, costs, costs_at=costs), links=links)
    return scene, replace(options, frames=frames, seed=seed, stream=replace(options.stream, quality=floor))


@functools.cache
def yardsticks(rows: tuple[Row, ...], floor: float):
    """The best setting that keeps the floor, and the reference, which is the first row."""

    def play(row, frames):
        return Simulation(*case({(0, 0, 0): row}, 0, frames, None, row)).play().yardstick()

    keeping = [row for row in rows if row.agreement >= floor]
    unbeaten = [
        r for r in keeping if not any(all(map(float.__le__, o[:3], r[:3])) and o != r for o in keeping)
    ]
    return play(min(unbeaten, key=lambda row: play(row, 60).energy_j), 600), play(rows[0], 600)


def measure(table: Table | None, floor: float, frames: int, seed: int):
    table = table or drawn(seed)
    best, reference = yardsticks(tuple(filter(None, table.values())), floor)
    run = Simulation(*case(table, seed, frames, floor)).play()
    own, comparisons = run.yardstick(), run.world.shell.core.view.profile.comparisons
    assert not run.warnings, run.warnings
    figures = (
        run.quality,
        own.on_time_share,
        len(comparisons.ratios),
        comparisons.answered,
    )
    return (
        own.energy_j / best.energy_j,
        own.above_idle_j / best.above_idle_j,
        own.energy_j / reference.energy_j,
        *figures,
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", nargs="?", metavar="TABLE.csv")
    parser.add_argument("--floors", type=float, nargs="+", default=[0.8, 0.9])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100, help="the planner was developed below 100")
    parser.add_argument("--frames", type=int, default=5000)
    args = parser.parse_args()
    tables = read(args.table) if args.table else {"drawn": None}
    seeds, rows, failed = range(args.first_seed, args.first_seed + args.seeds), [], False
    with ProcessPoolExecutor() as pool:
        for (name, table), floor in itertools.product(tables.items(), args.floors):
            results = pool.map(functools.partial(measure, table, floor, args.frames), seeds)
            over, above, saved, qualities, on_time, tried, compared = zip(*results, strict=True)
            kept = sum(quality >= floor for quality in qualities)
            failed |= statistics.median(over) > OVER or kept < SHARE * len(seeds)
            rows.append(
                (
                    name,
                    f"{floor:g}",
                    *(
                        f"{its - 1:+.1%}"
                        for its in (
                            statistics.median(over),
                            max(over),
                            *map(statistics.median, (above, saved)),
                        )
                    ),
                    f"{kept} of {len(seeds)}",
                    f"{min(qualities):.3f}",
                    f"{min(on_time):.1%}",
                    f"{max(tried)}",
                    f"{statistics.median(compared):.0f}",
                )
            )
    print("All energy is simulated.")
    energies = ("median over the best setting", "worst", "median above idle", "median over the reference")
    learning = ("most settings tried", "median comparisons")
    print_table(
        ("app", "floor", *energies, "floor kept", "least agreement", "worst on time", *learning), rows
    )
    return failed


if __name__ == "__main__":
    sys.exit(main())
