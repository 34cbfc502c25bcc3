"""How close the planner's choice of cores and clock comes to the best, on a simulated device.

python benchmarks/cores.py [TABLE.csv...] [--deadlines 20] [--scheduling sts]

A table has a row for each state of each device: columns that name the device, then either
clock_mhz, threads, mean_ms and board_w, or cpufreq_khz, cores, speedup and relative_power, as in POET's
configurations. With none, the devices are the Pi 5 preset under tasks that scale well, partly and badly.

Each frame's time has 3 % noise, and so has each figure of the calibration that the planner is given. The
cost is by the true table, over the frames after the first third. The best is the cheapest single state
that keeps the promise. It passes if 95 % of the deadlines are within 3 % of that, and within 1 point of
the promise.
"""

import argparse
import csv
import itertools
import math
import os
import random
import statistics
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process of its own.

import numpy as np
from rig import print_table

from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import FrameCosts, NodeTruth, Scene, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec
from ecomobifog.testbed.model import Stream
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import CoresPower, NodePower, StepPower
from ecomobifog.testbed.presets import NODES

NOISE, FRAMES, OVER, SHARE, POINTS = 0.03, 450, 1.03, 0.95, 0.01
# No table gives its idle power, so it is taken to be this much of the least that the table has.
IDLE = 0.7


class State(NamedTuple):
    time_s: float
    power_w: float  # with idle


Device = dict[tuple[float, int], State]  # by clock in Hz, and cores


def built_in() -> dict[str, Device]:
    """By Amdahl's law, with a part of the time that waits on memory."""
    preset, devices = NODES["raspberry-pi-5"], {}
    tables = {name: getattr(preset, name) for name in ("step_w", "cores_w", "held_w")}
    power = NodePower(**preset.published, **tables, busy_w=0, exponent=2, top_hz=2.4e9, sources={})
    for name, serial, memory in (("well", 0.05, 0.05), ("partly", 0.25, 0.2), ("badly", 0.7, 0.5)):
        devices[f"Pi 5, scaling {name}"] = {
            (hz, cores): State(
                0.13 * (serial + (1 - serial) / cores) * (memory + (1 - memory) * 2.4e9 / hz),
                power.idle_at_w(hz) + power.dynamic_w(hz, cores),
            )
            for hz in (1.5e9, 1.8e9, 2.1e9, 2.4e9)
            for cores in range(1, 5)
        }
    return devices


def read(path: str) -> dict[str, Device]:
    devices = defaultdict(dict)
    with open(path, newline="") as file:
        for row in csv.DictReader(file):
            name = " ".join(itertools.takewhile(lambda cell: not cell[0].isdigit(), row.values()))
            if "speedup" in row:
                key = 1e3 * float(row["cpufreq_khz"]), int(row["cores"])
                devices[name][key] = State(1 / float(row["speedup"]), float(row["relative_power"]))
            else:
                key = 1e6 * float(row["clock_mhz"]), int(row["threads"])
                devices[name][key] = State(float(row["mean_ms"]) / 1e3, float(row["board_w"]))
    return {name: filled(device) for name, device in devices.items()}


def filled(device: Device) -> Device:
    """A table may leave out the states that others beat. They get a fitted time and power that are beaten."""
    clocks, counts = sorted({hz for hz, _ in device}), range(1, max(cores for _, cores in device) + 1)

    def terms(state):
        return [state[0] == hz for hz in clocks] + [math.log(state[1])]

    fit = np.linalg.lstsq([terms(state) for state in device], np.log(list(device.values())))[0]
    whole = dict(device)
    for state in itertools.product(clocks, counts):
        time_s, power_w = np.exp(terms(state) @ fit).tolist()
        time_s = max(time_s, min(its.time_s for its in device.values()))
        least_w = min(its.power_w for its in device.values() if its.time_s <= time_s)
        whole.setdefault(state, State(time_s, max(power_w, least_w)))
    return whole


class Metered(Simulation):
    """Adds up each frame's energy by the true table, which the product's accounts do not have."""

    def __init__(self, device: Device, *arguments) -> None:
        self.device, self.energies_j = device, []
        super().__init__(*arguments)

    def frame(self, outcome, charge) -> None:
        super().frame(outcome, charge)
        if outcome.frame > FRAMES / 3 and outcome.runs:
            [run], plan, top_hz = outcome.runs, outcome.plan, max(self.device)[0]
            low_hz, cores = plan.speeds["mobile"].applied, plan.cores["mobile"]
            at_top = (run.speed_hz - low_hz) / (top_hz - low_hz) if low_hz < top_hz else 0
            power_w = (1 - at_top) * self.device[low_hz, cores].power_w
            power_w += at_top * self.device[top_hz, cores].power_w
            self.energies_j.append(
                energy_j(self.device, State(run.busy_s, power_w), self.world.scene.period_s)
            )


def idle_w(device: Device) -> float:
    return IDLE * min(state.power_w for state in device.values())


def energy_j(device: Device, state: State, period_s: float) -> float:
    return (state.power_w - idle_w(device)) * state.time_s + idle_w(device) * period_s


def calibrated(device: Device, rng: random.Random, noise: float) -> Offer:
    (top_hz, most), idle = max(device), idle_w(device)
    watts = {state: max(its.power_w * rng.gauss(1, noise) - idle, 0) for state, its in device.items()}
    steps_hz = tuple(sorted({hz for hz, _ in device}))
    speeds_hz = [
        top_hz * device[top_hz, 1].time_s / device[hz, 1].time_s * rng.gauss(1, noise) for hz in steps_hz
    ]
    power = NodePower(
        idle_w=idle,
        busy_w=watts[top_hz, 1],
        exponent=2,
        top_hz=top_hz,
        sources={},
        step_w=tuple(StepPower(hz, watts[hz, 1], its) for hz, its in zip(steps_hz, speeds_hz, strict=True)),
        cores_w=tuple(sorted(CoresPower(cores, hz, its) for (hz, cores), its in watts.items() if cores > 1)),
    )
    return Offer(
        tier="mobile",
        actuator="cpufreq",
        emulated=False,
        steps_hz=steps_hz,
        containers=1,
        power=power,
        cores=most,
    )


def measure(
    device: Device, scheduling: str, noise: float, seed: int, deadline_s: float
) -> tuple[float, float]:
    """Its cost over the best, and its share on time."""
    rng = random.Random(seed)
    works = [rng.gauss(1, NOISE) for _ in range(FRAMES + 10)]
    graph = Graph(
        "one", "", "frame", None, True, {"task": TaskSpec(("frame",), None, 1)}, {"show": ("task",)}
    )
    workload = Workload(graph, lambda number: FrameCosts(1000, {"task": TaskCost(works[number], 0, 100)}))
    # A profile's passes run one frame again, so they need noise of their own.
    errors = {state: rng.gauss(1, NOISE) for state in device}

    def scaling(task, cores, speed_hz):
        profiling = simulation.world.shell.source_started_s is None
        return device[speed_hz, cores].time_s * (errors[speed_hz, cores] if profiling else 1), cores

    truth = NodeTruth(offer=calibrated(device, rng, noise), scaling=scaling)
    scene = Scene(mobile="mobile", workload=workload, nodes={"mobile": truth}, links={}, period_s=deadline_s)
    stream = replace(Stream(app="one", deadline_s=deadline_s), scheduling=scheduling)
    simulation = Metered(device, scene, RunOptions(stream=stream, frames=FRAMES, seed=seed))
    on_time = simulation.play().yardstick().on_time_share
    slow = statistics.quantiles(works, n=100)[-1]
    best_j = min(
        energy_j(device, its, deadline_s) for its in device.values() if its.time_s * slow <= deadline_s
    )
    return statistics.mean(simulation.energies_j) / best_j, on_time


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE.csv")
    parser.add_argument("--deadlines", type=int, default=20, help="for each device")
    parser.add_argument("--scheduling", choices=("sts", "dataflow"), default="sts")
    parser.add_argument("--calibration-noise", type=float, default=NOISE, help="0 leaves only that of times")
    parser.add_argument("--first-seed", type=int, default=100, help="the planner was developed below 100")
    args = parser.parse_args()
    devices = {name: its for path in args.tables for name, its in read(path).items()} or built_in()
    rows, passes = [], []
    with ProcessPoolExecutor() as pool:
        for name, device in devices.items():
            times_s = [state.time_s for state in device.values()]
            deadlines_s = np.geomspace(1.15 * min(times_s), 1.15 * max(times_s), args.deadlines).tolist()
            seeds = itertools.count(args.first_seed + 1000 * len(rows))
            results = list(
                pool.map(
                    partial(measure, device, args.scheduling, args.calibration_noise), seeds, deadlines_s
                )
            )
            ratios, on_time = zip(*results, strict=True)
            passes += (
                own := [ratio <= OVER and share >= Stream.on_time - POINTS for ratio, share in results]
            )
            regrets = (f"{its(ratios) - 1:+.1%}" for its in (statistics.median, max))
            rows.append((name, f"{sum(own)} of {len(own)}", *regrets, f"{min(on_time):.1%}"))
    print("All energy is simulated.")
    print_table(("device", "deadlines that pass", "median over the best", "worst", "worst on time"), rows)
    print(f"{statistics.mean(passes):.1%} of the deadlines pass, against a mark of {SHARE:.0%}.")
    return statistics.mean(passes) < SHARE


if __name__ == "__main__":
    sys.exit(main())
