"""How well the simulator predicts the lab from one recorded run, and how fast it plays.

python benchmarks/simulator.py [CASE...] [--frames 150] [--keep DIR]

Each case runs in four labs, one for each strategy. The run under `exact` is the recording.
It passes if every energy is within 5 %, every share on time is within 3 points, and an app of ten tasks
plays at 1,000 frames a second of CPU time.
"""

import argparse
import contextlib
import itertools
import json
import os
import random
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The speed is that of one core.

import tomli_w
from bursts import LINKS, NODES
from drives import on_time
from rig import APPS, Run, lab_of, print_table, write_testbed
from scenarios import chain

from ecomobifog.common.typed import unstructure
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.recording import Recording

STRATEGIES = ("exact", "manual", "manual-cloud", "stock")
ENERGY_ERROR, POINTS, FRAMES_PER_S = 0.05, 0.03, 1000


class Case(NamedTuple):
    app: str
    deadline_s: float
    environment: dict[str, str]
    fog_bps: tuple[tuple[float, float], ...] = ()  # from each second on
    live: bool = True


CHECKED = {"CHECKED_FRAME_BYTES": "60000", "CHECKED_FPS": "3", "CHECKED_ROUNDS": "12000"}
CASES = {
    "steady": Case("checked.py", 0.3, CHECKED),
    "bursty": Case("bursty.py", 0.35, {"BURSTY_PATTERN": "1 to 8 objects"}, live=False),
    "fading": Case("checked.py", 0.3, CHECKED, ((10, 6e6), (18, 1e6), (30, 30e6))),
}


def run_labs(folder: Path, case: Case, frames: int) -> None:
    """Live sources mostly wait, so they run side by side. Any other keeps a core busy, and runs alone."""
    script = [{"at": at_s, "server": "fog", "rate": rate_bps} for at_s, rate_bps in case.fog_bps]
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, case.environment))
        labs = {}
        for strategy in STRATEGIES:
            (own := folder / strategy).mkdir(parents=True)
            stream = {"deadline": case.deadline_s, "strategy": strategy}
            testbed = write_testbed(own, APPS / case.app, nodes=NODES, links=LINKS, stream=stream)
            labs[strategy] = stack.enter_context(lab_of(testbed))
        flags = [f"--frames={frames}"]
        if script:
            (folder / "fade.toml").write_text(tomli_w.dumps({"version": 1, "conditions": script}))
            flags.append(f"--conditions={folder / 'fade.toml'}")
        runs = []
        for strategy, lab in labs.items():
            runs.append(Run(lab, folder / strategy / "out", *flags))
            # The next run's start must not disturb this one's profiling.
            runs[-1].wait_frames(1 if case.live else frames - runs[-1].count(), frames + 60)
        for run in runs:
            run.result(frames + 60)


def predict(recording: Recording, strategy: str) -> dict[str, Any]:
    options = replace(recording.options, stream=replace(recording.options.stream, strategy=strategy))
    return dict(unstructure(Simulation(recording.scene(), options).play().finish()))


def compare(name: str, folder: Path) -> list[tuple[tuple[str, ...], bool]]:
    """A row for each strategy, and whether it passes."""
    recording, rows = Recording(folder / "exact/out"), []
    for strategy in STRATEGIES:
        real = json.loads((folder / strategy / "out/run.json").read_text(encoding="utf-8"))
        simulated = predict(recording, strategy)
        error, points = simulated["energy_j"] / real["energy_j"] - 1, on_time(simulated) - on_time(real)
        energies = (f"{1000 * summary['energy_j']:.1f}" for summary in (real, simulated))
        shares = (f"{on_time(summary):.1%}" for summary in (real, simulated))
        cells = (name, f"`{strategy}`", *energies, f"{error:+.1%}", *shares, f"{100 * points:+.1f}")
        rows.append((cells, abs(error) <= ENERGY_ERROR and abs(points) <= POINTS))
    return rows


def frames_per_s(out: Path, frames: int = 10_000) -> float:
    """Of CPU time, with the run's start, its solver and its records."""
    tasks = [(0.004, 30_000 / (1 + number)) for number in range(10)]
    scene, options = chain(random.Random(0), 10, itertools.repeat((40_000, tasks)), 0.3, 0.25)
    scene.workload.costs(frames)  # Making the frames up is no part of playing them.
    began_s = time.process_time()
    summary = Simulation(scene, replace(options, frames=frames, out=out)).play().finish()
    return summary.frames_done / (time.process_time() - began_s)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, "speed"]))
    parser.add_argument("--frames", type=int, default=150)
    parser.add_argument("--keep", type=Path, help="keep the labs' runs here, and use those that are there")
    args = parser.parse_args()
    if unknown := set(args.cases) - {*CASES, "speed"}:
        parser.error(f"there is no case {min(unknown)}; choose from {', '.join(CASES)} and speed")
    names, rows, fast = args.cases or [*CASES, "speed"], [], True
    with tempfile.TemporaryDirectory() as scratch:
        for name in filter(CASES.__contains__, names):
            if not (folder := (args.keep or Path(scratch)).absolute() / name).exists():
                run_labs(folder, CASES[name], args.frames)
            rows += compare(name, folder)
        if rows:
            energies = ("lab, modelled mJ", "simulated mJ", "error")
            head = ("case", "strategy", *energies, "lab, on time", "simulated", "points", "")
            print_table(head, [(*cells, "passes" if passes else "MISSES") for cells, passes in rows])
        if "speed" in names:
            speed = frames_per_s(Path(scratch) / "speed")
            fast = speed >= FRAMES_PER_S
            print(f"Ten tasks under exact: {speed:,.0f} frames a second of CPU time; the mark is 1,000.")
    return 0 if fast and all(passes for _, passes in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
