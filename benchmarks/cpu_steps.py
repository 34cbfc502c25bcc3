"""How close to the best CPU step is the one that a plan picks, after a noisy calibration?

Each cluster's table is played through a simulated device in virtual time: the product fits the readings,
stores a profile, and solves with it. The chosen step is costed by the true table, and one that misses the
deadline counts as a failure. With no CSV file the tables are generated.
"""

import argparse
import csv
import math
import os
import random
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ecomobifog.agent.hardware.calibration.cpu_table import fit_cpu, needs_more_rounds
from ecomobifog.agent.hardware.calibration.curves import CpuPoint
from ecomobifog.agent.hardware.calibration.profile import save_profile
from ecomobifog.agent.hardware.power import node_power
from ecomobifog.policy.problem import node_entry
from ecomobifog.solver import problem_from_dict, solve
from ecomobifog.testbed.model import Node
from ecomobifog.testbed.offer import Offer

IDLE_W, NOISE, ROUNDS, DEADLINES, CLOSE = 0.3, 0.03, 3, 12, 0.03


class Step(NamedTuple):
    label_hz: float
    above_idle_w: float
    work_per_s: float


def read_clusters(path: Path) -> list[list[Step]]:
    """Columns: soc, first_cpu, frequency_hz, above_idle_w, coremarks_per_s."""
    clusters = defaultdict(list)
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            cells = (float(row[key]) for key in ("frequency_hz", "above_idle_w", "coremarks_per_s"))
            clusters[row["soc"], row["first_cpu"]].append(Step(*cells))
    return [sorted(steps) for steps in clusters.values()]


def generated_clusters(count: int) -> list[list[Step]]:
    """Leakage, a voltage floor and uneven steps. In every fourth, the low steps run at half speed."""
    chance, clusters = random.Random(0), []
    for number in range(count):
        size, top_hz, top_w = chance.randint(7, 20), chance.uniform(1.6e9, 3e9), chance.uniform(0.15, 1.5)
        floor, leakage, steps = chance.uniform(0.55, 0.8), chance.uniform(0.02, 0.2), []
        for index in range(size):
            label = 0.25 + 0.75 * index / (size - 1)
            speed = label / 2 if number % 4 == 3 and index < size // 3 else label
            watts = top_w * max(label, floor) ** 2 * (leakage + (1 - leakage) * speed)
            steps.append(Step(round(label * top_hz, -5), watts * chance.gauss(1, 0.07), speed * 1e4))
        clusters.append(steps)
    return clusters


def calibrated(steps: Sequence[Step], chance: random.Random) -> Offer:
    """Every reading of the whole device's power, and of its speed, has the noise."""
    points, done = list[CpuPoint](), 0
    while needs_more_rounds(points, done, ROUNDS):
        done += 1
        points += [
            CpuPoint(hz, (IDLE_W + watts) * chance.gauss(1, NOISE), 1, work_per_s * chance.gauss(1, NOISE))
            for hz, watts, work_per_s in [Step(0, 0, 0), Step(0, 0, 0), *steps]
        ]
    top_hz = steps[-1].label_hz
    save_profile("steps", "phone", {"cpu": fit_cpu(points, top_hz, scales_voltage=True).to_plain()})
    power = node_power("steps", Node(name="phone", tier="mobile"), top_hz, scales_voltage=True)
    steps_hz = tuple(step.label_hz for step in steps)
    return Offer(
        tier="mobile", actuator="cpufreq", emulated=False, steps_hz=steps_hz, containers=1, power=power
    )


def excesses(steps: Sequence[Step], offer: Offer, paced: bool) -> Iterator[float]:
    """For each deadline, the chosen step's true energy over the best step's, less one."""
    work = steps[-1].work_per_s  # one second at the top step, where the profiler measures a task
    cycles = offer.power.effective_hz(steps[-1].label_hz)
    slowest_s = work / min(step.work_per_s for step in steps)
    for number in range(DEADLINES):
        deadline_s = 1.05 * slowest_s ** (number / (DEADLINES - 1))
        problem = {
            "deadline": deadline_s,
            "paced": paced,
            "tasks": [{"name": "work", "cycles": cycles}],
            "nodes": {"phone": node_entry(offer)},
        }
        chosen_hz = offer.step_at(solve(problem_from_dict(problem)).speeds["phone"])
        true_j = {
            step.label_hz: step.above_idle_w * time_s + IDLE_W * (deadline_s if paced else time_s)
            for step in steps
            if (time_s := work / step.work_per_s) <= deadline_s
        }
        yield true_j.get(chosen_hz, math.inf) / min(true_j.values()) - 1


def share_close(clusters: Sequence[Sequence[Step]], seeds: int, paced: bool, tables: bool = True) -> float:
    found: list[float] = []
    for seed in range(seeds):
        chance = random.Random(seed)
        for steps in clusters:
            offer = calibrated(steps, chance)
            offer = offer if tables else replace(offer, power=replace(offer.power, step_w=()))
            found += excesses(steps, offer, paced)
    return sum(excess <= CLOSE for excess in found) / len(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path, help=read_clusters.__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="calibrations of each cluster (default: 5)")
    args = parser.parse_args()
    if args.csv and not args.csv.exists():
        print(f"Skipped: {args.csv} does not exist")
        return
    clusters = read_clusters(args.csv) if args.csv else generated_clusters(20)
    print(f"Simulated: {len(clusters)} clusters, {DEADLINES} deadlines, {args.seeds} calibrations of each")
    with tempfile.TemporaryDirectory() as state:
        os.environ["ECOMOBIFOG_STATE"] = state
        for paced, frames in ((False, "back to back"), (True, "paced")):
            table, curve = (share_close(clusters, args.seeds, paced, tables) for tables in (True, False))
            print(f"{frames}: within {CLOSE:.0%} of the best: table {table:.1%}, curve {curve:.1%}")


if __name__ == "__main__":
    main()
