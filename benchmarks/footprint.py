"""Memory and CPU: an idle agent, a long stream, and a source that is too fast.

python benchmarks/footprint.py [--only idle] [--against INSTALL] [--rounds 1] [--idle-seconds 10]
"""

import argparse
import contextlib
import functools
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from unittest import mock

import psutil
from installs import add_against, interleaved, pythons, ratio
from overhead import NODES, PLACEMENT
from rig import APPS, Run, lab_of, print_table, write_testbed

Figures = dict[tuple[str, str], float]  # by what was measured, and its unit
MOST_IDLE_MB = 36
IDLE_AGENTS = ("idle fog: agent", "fog with a waiting mobile: agent", "waiting mobile: agent")
# A word in the module that a child process runs. Releases differ in the rest of its name.
ROLES = {
    "worker": "worker",
    "workers": "worker",
    "templates": "template",
    "solving": "solver",
    "tc_helper": "netlink helper",
}


def megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


def cpu_s(process: psutil.Process) -> float:
    """From the scheduler's own count, since clock ticks are too coarse for an idle process."""
    return (
        sum(
            int(path.read_text().split()[0]) for path in Path(f"/proc/{process.pid}/task").glob("*/schedstat")
        )
        / 1e9
    )


def by_role(agent_pid: int) -> dict[str, list[psutil.Process]]:
    roles = defaultdict(list, agent=[psutil.Process(agent_pid)])
    for child in roles["agent"][0].children():
        modules = [word.split(".") for word in child.cmdline() if word.startswith("ecomobifog.")]
        role = next((ROLES[part] for module in modules for part in module if part in ROLES), "broker")
        roles[role].append(child)
    return roles


def usage(agent_pid: int, seconds: float) -> dict[str, tuple[float, float]]:
    """Each role's resident megabytes, and its percentage of a core."""
    roles = by_role(agent_pid)
    before_s = {role: sum(map(cpu_s, group)) for role, group in roles.items()}
    time.sleep(seconds)
    return {
        role: (sum(map(megabytes, group)), 100 * (sum(map(cpu_s, group)) - before_s[role]) / seconds)
        for role, group in roles.items()
    }


def labelled(what: str, used: dict[str, tuple[float, float]]) -> Figures:
    return {
        (f"{what}: {role}", unit): value
        for role, values in used.items()
        for unit, value in zip(("MB", "% of a core"), values, strict=True)
    }


def idle(folder: Path, python: str, seconds: float = 10) -> Figures:
    with lab_of(write_testbed(folder, APPS / "waiting.py"), python=python) as lab:
        time.sleep(2)
        figures = labelled("idle fog", usage(lab.agents["fog"].pid, seconds))
        run = Run(lab, folder / "waiting")
        run.wait(lambda: len(run.events("server-open")) == 2, "the clones")
        time.sleep(3)
        figures |= labelled("fog with a waiting mobile", usage(lab.agents["fog"].pid, seconds))
        return figures | labelled("waiting mobile", usage(run.process.pid, seconds))


def growth(folder: Path, python: str, app: str, flags: Sequence[str], what: str) -> Figures:
    with lab_of(write_testbed(folder, APPS / app, nodes=NODES), python=python) as lab:
        run = lab.spawn(
            "mobile", "run", "--json", "--quiet", *flags, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        watched = {"mobile": psutil.Process(run.pid), "fog": psutil.Process(lab.agents["fog"].pid)}
        samples = []
        while run.poll() is None:
            with contextlib.suppress(psutil.Error):
                samples.append([sum(map(megabytes, [p, *p.children()])) for p in watched.values()])
            time.sleep(1)
        summary = json.loads(run.communicate()[0])
    early, late = samples[len(samples) // 10], samples[-4]
    figures: Figures = {(what, f"frames {kind}"): summary[f"frames_{kind}"] for kind in ("done", "dropped")}
    for node, early_mb, late_mb in zip(watched, early, late, strict=True):
        name = f"{what}: {node} with its children"
        figures |= {(name, "MB early"): early_mb, (name, "MB at the end"): late_mb}
    return figures


PARTS: dict[str, Callable[[Path, str], Figures]] = {
    "idle": idle,
    "long": lambda folder, python: growth(
        folder, python, "empty.py", ["--frames=100000", f"--placement={','.join(PLACEMENT)}"], "a long stream"
    ),
    "flood": lambda folder, python: growth(
        folder, python, "flooding.py", ["--seconds=60", "--placement=fog"], "a source ten times too fast"
    ),
}


def show(values: Sequence[float]) -> str:
    """Nothing for a process that only the other install has."""
    return f"{round(statistics.median(values), 2):g}" if values else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--idle-seconds", type=float, default=10, help="for each of the three idle figures")
    add_against(parser)
    args = parser.parse_args()
    parts = PARTS | {"idle": functools.partial(idle, seconds=args.idle_seconds)}
    installs = pythons(args.against)
    measured: dict[tuple[str, str], list[list[float]]] = defaultdict(lambda: [[] for _ in installs])
    for part in args.only or PARTS:
        for index in itertools.chain.from_iterable(interleaved(len(installs), args.rounds)):
            # A part sets variables for its app, which must not reach the next part.
            with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ):
                for key, value in parts[part](Path(folder), installs[index]).items():
                    measured[key][index].append(value)
    rows = []
    for key, (own, *others) in measured.items():
        rows.append(cells := [*key, show(own)])
        for other in others:
            cells += [show(other), ratio(own, other) if len(own) == len(other) else ""]
    print_table(["", "unit", "median", *(["other install", "this / other"] if args.against else [])], rows)
    missed = []
    for name in IDLE_AGENTS:
        if (name, "MB") in measured:
            own_mb, *others_mb = map(statistics.median, measured[name, "MB"])
            if own_mb > (most_mb := min([MOST_IDLE_MB, *others_mb])):
                missed.append(f"Missed: {name} uses {own_mb:.1f} MB, which is over {most_mb:.1f}")
    sys.exit("\n".join(missed) or None)


if __name__ == "__main__":
    main()
