"""1,000 mobiles on 20 fogs in virtual time, each with the product's own decisions and solver.

python benchmarks/crowd_simulated.py [--mobiles 200 --fogs 4] [--load 0.7] [--seed 0] [--only offers]

It passes if every mobile has made its last move within 20 frames, 99 % of frames are on time, and the energy
is within 10 % of a central optimum's.
"""

import argparse
import gc
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rig import print_table, worst_passes

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))

from simulator.crowd.run import Crowd
from simulator.crowd.town import Town, make_town
from simulator.crowd.yardsticks import central_optimum_w, split_evenly

MOST_FRAMES_TO_SETTLE, LEAST_ON_TIME, MOST_OVER_OPTIMUM = 20, 0.99, 0.10
# Of the mobiles, to show whether the last move is one straggler's.
SETTLED = 0.99
WAYS = {
    "offers": "fogs offer what is left (the product)",
    "split": "an even static split; each mobile plans for its one fog",
    "alone": "each mobile plans as if it were alone",
}


class Result(NamedTuple):
    on_time: float
    frames_to_settle: int
    last_move: int
    moved: int
    power_w: float


def simulate(town: Town, frames: int, way: str) -> Result:
    gc.set_threshold(100_000, 1000)  # Or much time goes into searching a million live objects for cycles.
    crowd = Crowd(split_evenly(town) if way == "split" else town, offers=way == "offers").run(frames)
    moved = sum(bool(mobile.moves()) for mobile in crowd.mobiles)
    return Result(
        crowd.on_time(),
        crowd.frames_to_settle(SETTLED),
        crowd.frames_to_settle(),
        moved,
        crowd.power_w(frames // 3),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mobiles", type=int, default=1000)
    parser.add_argument("--fogs", type=int, default=20)
    parser.add_argument("--reach", type=int, default=4, help="how many fogs each mobile reaches")
    parser.add_argument("--load", type=float, default=0.7, help="all the work, over all the fogs' cores")
    parser.add_argument("--frames", type=int, default=30, help="at least, for the mobile that starts last")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=WAYS, action="append", help="by default, offers and split")
    args = parser.parse_args()
    if min(args.mobiles, args.fogs, args.reach, args.load) <= 0 or args.frames <= MOST_FRAMES_TO_SETTLE:
        parser.error(f"give sizes above zero, and more than {MOST_FRAMES_TO_SETTLE} frames")
    town, ways = (
        make_town(args.mobiles, args.fogs, args.seed, args.load, args.reach),
        args.only or ["offers", "split"],
    )
    with ProcessPoolExecutor(2, max_tasks_per_child=1) as pool:
        running = pool.map(partial(simulate, town, args.frames), ways)
        optimum_w = pool.submit(central_optimum_w, town).result()
        results = dict(zip(ways, running, strict=True))
    idle_w = sum(mobile.offer.power.idle_w for mobile in town.mobiles)
    cores = sum(fog.cores for fog in town.fogs.values())
    print(f"{args.mobiles} mobiles; {args.fogs} fogs with {cores} cores; load {town.load:.0%}\n")

    def over(power_w: float, without_w: float) -> str:
        return f"{(power_w - without_w) / (optimum_w - without_w) - 1:+.1%}" if optimum_w else "unknown"

    rows = [
        [
            WAYS[way],
            f"{r.on_time:.2%}",
            r.frames_to_settle,
            r.last_move,
            r.moved,
            f"{r.power_w:.0f}",
            over(r.power_w, 0),
            over(r.power_w, idle_w),
        ]
        for way, r in results.items()
    ]
    bound = f"{optimum_w:.0f}" if optimum_w else "no assignment found"
    rows.append(["a central optimum (lower bound)", "", "", "", "", bound, "", ""])
    header = [
        "",
        "on time",
        "frames until 99 % have settled",
        "until the last move",
        "mobiles that moved",
        "W, modelled",
        "over the optimum",
    ]
    print_table([*header, "the same, without the mobiles' idle power"], rows)
    if (ours := results.get("offers")) is None:
        return 0
    print()
    excess = ours.power_w / optimum_w - 1 if optimum_w else math.inf
    met = [
        worst_passes("settling, in frames,", {"the last mobile": ours.last_move}, MOST_FRAMES_TO_SETTLE, "d"),
        worst_passes("the share of frames missed", {"all mobiles": 1 - ours.on_time}, 1 - LEAST_ON_TIME),
        worst_passes("the excess of modelled energy", {"all mobiles": excess}, MOST_OVER_OPTIMUM),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
