"""Check the chain from `calibrate` to the accounts against a simulated device's meter. Needs root.

    python benchmarks/energy_truth.py [STREAM ...]

The device is apps/truth_device.py, in the lab's network namespaces. All figures are simulated.
Exits with 1 for any error over 10 %, gross or above idle, or if `exact` costs over 5 % more than the best.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import tomli_w
from apps.truth_device import IDLE_W
from rig import APPS, Run, lab_of, print_table, write_testbed

from ecomobifog.lab import Lab
from ecomobifog.results.accounts import WHOLE_HOST, Basis
from ecomobifog.trial.experiment.results import Results

MOST_ERROR, MOST_REGRET = 0.10, 0.05
RIVALS = ("stock", "manual", "fog-only")
CORES = min(len(os.sched_getaffinity(0)), 4)
METERED = Basis("simulated", "host")

APP = """
import hashlib
import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

from ecomobifog.tasks import SKIP, App

app = App("truth")
BLOCK = bytes(100_000)

def spin(cpu_s):
    end_s = time.thread_time() + cpu_s
    while time.thread_time() < end_s:
        hashlib.sha256(BLOCK)  # It releases the interpreter's lock.

@app.source(fps={fps})
def frame(input=None):
    noise = os.urandom({size_bytes})
    for number in itertools.count():
        yield bytes([number % {cycle} < {burst}]) + noise

@app.task
def shrink(frame):
    spin(0.005)
    return frame[: len(frame) * 3 // 4] if frame[0] else SKIP

@app.task
def analyse(shrink):
    spin({work_s} * (1 - {parallel}))
    if {parallel}:
        with ThreadPoolExecutor({cores}) as threads:
            list(threads.map(spin, [{work_s} * {parallel} / {cores}] * {cores}))
    return len(shrink)

@app.sink
def keep(analyse):
    pass
"""


class Stream(NamedTuple):
    work_s: float
    size_bytes: int
    frames: int
    warm_up: int = 2
    fps: float | None = None
    burst: int = 1  # frames with work, in each cycle
    cycle: int = 1
    scheduling: str = "sts"
    parallel: float = 0  # the part of the work that runs on all cores


STREAMS = {
    "local": Stream(0.05, 600_000, 30, warm_up=10),  # The probes' tail must pass first.
    "offloaded": Stream(0.1, 40_000, 30),
    "pipelined": Stream(0.1, 100_000, 30, scheduling="pts"),
    "bursty": Stream(0.12, 40_000, 20, warm_up=10, fps=4, burst=3, cycle=10),
    "slow": Stream(0.3, 40_000, 4, warm_up=1, fps=0.8),
    "threads": Stream(0.1, 600_000, 30, warm_up=10, parallel=1),
    "half-threads": Stream(0.1, 600_000, 30, warm_up=10, parallel=0.5),
    "workers": Stream(0.12, 100_000, 60, warm_up=20, fps=12, scheduling="dataflow"),
}


class Figures(NamedTuple):
    """Joules per finished frame, for the whole device."""

    metered_j: float
    modelled_j: float
    planned_j: float | None
    metered_above_idle_j: float
    modelled_above_idle_j: float
    offloaded: bool


@contextlib.contextmanager
def device_lab(
    folder: Path, power: Mapping[str, float] = {}, radio: Mapping[str, float] = {}
) -> Iterator[Lab]:
    """`power` and `radio` are figures to declare, in place of a calibration."""
    for name, stream in STREAMS.items():
        (folder / f"{name}.py").write_text(APP.format(cores=CORES, **stream._asdict()))
    testbed = write_testbed(
        folder,
        "",
        ["fog"],
        apps=[f"{name}.py" for name in STREAMS],
        discovery="off",
        nodes={"fog": {"cores": CORES}},
        stream={"objective": "mobile", "deadline": "1 s"},
        links=[{"between": ["mobile", "fog"], "max_rate": "20 Mbit/s", **radio}],
    )
    with lab_of(testbed, netns=True) as lab:
        assert lab.namespaces
        for node in (None, *lab.testbed.nodes):  # IPv6 would wake the radio with packets that are not ours.
            switch = "/proc/sys/net/ipv6/conf/all/disable_ipv6"
            command = [*lab.namespaces.enter(node), "sh", "-c", f"[ ! -e {switch} ] || echo 1 > {switch}"]
            subprocess.run(command, check=True)
        # The lab emulates its mobile and turns its meter off. This one is to be calibrated as a real one is.
        document = tomllib.loads(lab.testbed.path.read_text())
        meter = {"kind": f"{shutil.copy(APPS / 'truth_device.py', lab.folder)}:Device"}
        document["nodes"]["mobile"] = {
            "tier": "mobile",
            "cpu": "cgroup",
            "cores": CORES,
            "meter": meter,
            "power": dict(power),
        }
        lab.testbed.path.write_text(tomli_w.dumps(document))
        yield lab


def calibrate(lab: Lab) -> None:
    flags = ("--seconds=0.6", "--rounds=2")
    if lab.spawn("mobile", "calibrate", *flags, stdout=sys.stderr, env={"TRUTH_CALIBRATING": "1"}).wait(200):
        raise SystemExit("calibrate failed")


def measure(lab: Lab, folder: Path, name: str, strategy: str) -> Figures:
    stream, out = STREAMS[name], folder / f"{name}-{strategy}"
    flags = {
        "app": f"{name}.py",
        "strategy": strategy,
        "scheduling": stream.scheduling,
        "frames": stream.warm_up + stream.frames,
        "warm-up": stream.warm_up,
        "history": "off",
    }
    summary = Run(lab, out, *(f"--{flag}={value}" for flag, value in flags.items())).result()
    [account] = Results.load(out).accounts
    metered, modelled = (account.energy["mobile", basis] for basis in (METERED, WHOLE_HOST))
    assert metered.gross_j, f"{out.name}: {account.describe_flags()}"
    assert modelled.gross_j
    assert modelled.above_idle_j
    return Figures(
        metered.gross_j,
        modelled.gross_j,
        summary["plan"]["objective_modelled_j"],
        # The device's own idle power, since the calibrated one is among the things being checked.
        metered.gross_j - IDLE_W * (account.end_s - account.start_s) / account.counts["done"],
        modelled.above_idle_j,
        "fog" in summary["placement"].values(),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "streams", nargs="*", metavar="STREAM", help=f"of {', '.join(STREAMS)}; all by default"
    )
    parser.add_argument("--out", type=Path, help="keep the runs in this new folder")
    args = parser.parse_args()
    if unknown := set(args.streams) - STREAMS.keys():
        parser.error(f"{min(unknown)} is not one of {', '.join(STREAMS)}")
    rows, misses, every_error = [], [], defaultdict(dict)
    with tempfile.TemporaryDirectory() as scratch:
        (folder := (args.out or Path(scratch)).absolute()).mkdir(exist_ok=not args.out)
        with device_lab(folder) as lab:
            calibrate(lab)
            for name in args.streams or STREAMS:
                runs = {strategy: measure(lab, folder, name, strategy) for strategy in ("exact", *RIVALS)}
                best_j = min(run.metered_j for run in runs.values())
                for strategy, run in runs.items():
                    errors = {
                        "planned": run.planned_j and run.planned_j / run.metered_j - 1,
                        "modelled": run.modelled_j / run.metered_j - 1,
                        "above idle": run.modelled_above_idle_j / run.metered_above_idle_j - 1,
                    }
                    regret = run.metered_j / best_j - 1
                    for what, error in errors.items():
                        if error is not None:
                            every_error[what][f"{name}, {strategy}"] = error
                            if abs(error) > MOST_ERROR:
                                misses.append(f"{name}, {strategy}: {what} is off by {error:+.1%}")
                    if strategy == "exact" and regret > MOST_REGRET:
                        misses.append(f"{name}: exact used {regret:.0%} more than the best")
                    shares = (
                        "" if share is None else f"{share:+.1%}" for share in (*errors.values(), regret)
                    )
                    where = "fog" if run.offloaded else "mobile"
                    rows.append((name, strategy, where, f"{1e3 * run.metered_j:.0f}", *shares))
                    print(*rows[-1], file=sys.stderr)
    header = (
        "Stream",
        "Strategy",
        "Ran on",
        "Simulated meter, mJ",
        "Planned",
        "Modelled",
        "Above idle",
        "Over the best",
    )
    print_table(header, rows)
    for what, by_run in every_error.items():
        worst = max(by_run, key=lambda run: abs(by_run[run]))
        print(f"Worst error, {what}: {by_run[worst]:+.1%} ({worst})")
    print(*misses, sep="\n")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
