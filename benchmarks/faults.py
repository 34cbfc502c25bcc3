"""Each field fault, many times at seeded moments, against real processes and brokers. Needs root.

python benchmarks/faults.py [--times 20] [--only "agent killed"]
"""

import argparse
import contextlib
import csv
import itertools
import os
import random
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from apps import checked
from rig import APPS, Run, child_of, lab_of, print_table, write_testbed

from ecomobifog.agent.mobile.streaming.backlog import LEAST_FRAMES
from ecomobifog.lab import Lab

CRASH_S, SILENT_S, LOSSY_S = 2.0, 1.0, 5.0
READ_AHEAD = LEAST_FRAMES + 1


@contextlib.contextmanager
def worker_signalled(run: Run, number: int) -> Iterator[None]:
    child_of(run.lab.agents["fog"], "execution.worker").send_signal(number)
    yield


@contextlib.contextmanager
def task_raises(run: Run) -> Iterator[None]:
    trigger = Path(os.environ["CHECKED_RAISE_FILE"])

    def failed() -> int:
        return sum(row["status"] == "failed" for row in run.table("frames"))

    before = failed()
    # A replay or an abandoned try may take the trigger, and then no frame fails.
    while failed() == before:
        trigger.touch()
        run.wait(lambda: not trigger.exists(), "the task to raise")
        run.wait_frames()
    yield


@contextlib.contextmanager
def agents_killed(run: Run, *nodes: str) -> Iterator[None]:
    for node in nodes:
        run.lab.agents[node].kill()
    run.wait(lambda: not any(map(run.uses, nodes)), "a plan without them")
    yield
    run.lab.start_agents(*nodes)


@contextlib.contextmanager
def agent_frozen(run: Run) -> Iterator[None]:
    run.lab.agents["fog"].send_signal(signal.SIGSTOP)
    run.wait(lambda: not run.uses("fog"), "a plan without the fog")
    yield
    run.lab.agents["fog"].send_signal(signal.SIGCONT)


@contextlib.contextmanager
def broker_killed(run: Run) -> Iterator[None]:
    losses = len(run.events("server-lost"))
    child_of(run.lab.agents["fog"], "mosquitto" if shutil.which("mosquitto") else "broker.main").kill()
    run.wait(lambda: len(run.events("server-lost")) > losses, "the loss to be noticed")
    yield


@contextlib.contextmanager
def dropping(lab: Lab, one: str, other: str, percent: int) -> Iterator[None]:
    """nftables drops packets on arrival at both ends, so that no sender is told."""
    assert lab.namespaces
    ends = {one: lab.namespaces.address(other), other: lab.namespaces.address(one)}
    chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
    for node, peer in ends.items():
        chain = f"type filter hook input priority 0; ip saddr {peer} {chance} drop;"
        rules = f"table ip fault {{ chain in {{ {chain} }}; }}"
        subprocess.run([*lab.namespaces.enter(node), "nft", rules], check=True)
    yield
    for node in ends:
        subprocess.run([*lab.namespaces.enter(node), "nft", "delete table ip fault"], check=True)


@contextlib.contextmanager
def link_dead(run: Run) -> Iterator[None]:
    with dropping(run.lab, "mobile", "fog", 100):
        run.wait(lambda: not run.uses("fog"), "a plan without the fog")
        yield


@contextlib.contextmanager
def link_lossy(run: Run) -> Iterator[None]:
    with dropping(run.lab, "mobile", "fog", 10):
        run.wait_frames(15)
        yield


@contextlib.contextmanager
def solver_lost(run: Run) -> Iterator[None]:
    """The solving service dies, and then its server, so the next plan must come from elsewhere."""
    with contextlib.suppress(LookupError):
        child_of(run.lab.agents["fog"], "solving.service").kill()
    with agents_killed(run, "fog"):
        assert run.plan()["solved_on"] != "fog", run.plan()
        yield


class Fault(NamedTuple):
    happen: Callable[[Run], AbstractContextManager[None]]
    target_s: float


FAULTS = {
    "worker killed": Fault(lambda run: worker_signalled(run, signal.SIGKILL), CRASH_S),
    "worker hangs": Fault(lambda run: worker_signalled(run, signal.SIGSTOP), SILENT_S),
    "task raises": Fault(task_raises, CRASH_S),
    "agent killed": Fault(lambda run: agents_killed(run, "fog"), CRASH_S),
    "agent frozen": Fault(agent_frozen, SILENT_S),
    "broker restarts": Fault(broker_killed, CRASH_S),
    "link silently dead": Fault(link_dead, SILENT_S),
    "link drops 10 % of packets": Fault(link_lossy, LOSSY_S),
    "solving server lost": Fault(solver_lost, CRASH_S),
    "every server lost": Fault(lambda run: agents_killed(run, "fog", "cloud"), CRASH_S),
}


@contextlib.contextmanager
def stream_on_the_fog(folder: Path, netns: bool, *flags: str) -> Iterator[Run]:
    """The cloud is dear and the mobile slow, so the solver prefers the fog whenever it is there."""
    os.environ["CHECKED_RAISE_FILE"] = str(folder / "raise")
    links = [{"between": ["mobile", server], "max_rate": "100 Mbit/s"} for server in ("fog", "cloud")]
    nodes = {"fog": {"power": {"idle": 1, "busy": 2}}, "cloud": {"power": {"idle": 30, "busy": 6}}}
    testbed = write_testbed(folder, APPS / "checked.py", nodes=nodes, links=links, stream={"deadline": 0.5})
    try:
        with lab_of(testbed, netns) as lab:
            yield Run(lab, folder / "out", *flags)
    finally:
        del os.environ["CHECKED_RAISE_FILE"]


def _on_the_fog(run: Run) -> bool:
    """By the plan, and not on a detour by its backup."""
    head, last = run.lines("frames.csv")[:1], run.lines("frames.csv")[1:][-1:]
    return run.uses("fog") and any(
        row["plan"] == str(run.plan()["plan"]) for row in csv.DictReader(head + last)
    )


def suffer(run: Run, fault: Fault, delay_s: float = 0) -> float:
    """The longest wait for a result, from before the fault until the fog is back in use."""
    run.wait(lambda: _on_the_fog(run), "frames on the fog", 200)
    run.wait_frames(3)
    time.sleep(delay_s)  # the seeded moment within a frame
    first = len(run.lines("sink.txt")) - 1
    with fault.happen(run):
        run.wait_frames(5)
    run.wait(lambda: _on_the_fog(run), "the fog to be taken back", 200)
    run.wait_frames(3)
    times_s = [float(line.split()[2]) for line in run.lines("sink.txt")[first:]]
    return max(after - before for before, after in itertools.pairwise(times_s))


def audit(run: Run, summary: dict[str, Any]) -> dict[str, int]:
    """Hold what the sink saw against the records, and against the app run here."""
    seen = [(int(line.split()[0]), line.split()[1]) for line in run.lines("sink.txt")]
    numbers = [number for number, _ in seen]
    rows = run.table("frames")
    excused = {int(row["frame"]) for row in rows if row["status"] != "done" and row["reason"]}
    # The source is read ahead by a few frames, which a stop puts back.
    given = max(summary["frames_in"], len(run.lines("source.txt")) - READ_AHEAD)
    return {
        "uncounted": len(set(range(given)) - set(numbers) - excused),
        "miscounted": sum(int(row["frame"]) != at for at, row in enumerate(rows))
        + abs(len(rows) - summary["frames_in"]),
        "repeated or out of order": sum(after <= before for before, after in itertools.pairwise(numbers)),
        "wrong": sum(answer != checked.expected(number) for number, answer in seen),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=20)
    parser.add_argument("--only", choices=FAULTS, action="append")
    parser.add_argument("--scheduling", default="sts")
    args = parser.parse_args()
    rows, met = [], True
    for name in args.only or FAULTS:
        fault, moments = FAULTS[name], random.Random(name)
        with (
            tempfile.TemporaryDirectory() as folder,
            stream_on_the_fog(Path(folder), True, f"--scheduling={args.scheduling}") as run,
        ):
            gaps_s = [suffer(run, fault, moments.uniform(0, 0.5)) for _ in range(args.times)]
            summary = run.stop()
            failed = sum(
                row["status"] != "done" and "stopped" not in row["reason"] for row in run.table("frames")
            )
            timing = (f"{statistics.median(gaps_s):.2f}", f"{max(gaps_s):.2f}", f"{fault.target_s:g}")
            faults = audit(run, summary).values()
            met &= max(gaps_s) <= fault.target_s and not any(faults)
            rows.append((name, summary["frames_in"], failed, *faults, *timing))
    header = (
        "fault",
        "frames",
        "failed, with a reason",
        "uncounted",
        "miscounted",
        "repeated or out of order",
        "wrong",
    )
    print_table((*header, "median pause (s)", "longest pause (s)", "target (s)"), rows)
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
