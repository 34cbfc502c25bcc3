"""What watching costs a mobile: its CPU time, and packets on its radios while they would sleep.

python benchmarks/watching.py [--only cpu] [--rounds 8] [--seconds 12]

Labs that differ only in how they are watched run side by side, so that the machine's swings hit all alike.
A watched one has a viewer that follows the page's stream and reads /metrics every second. The radios'
part needs root, for network namespaces.
"""

import argparse
import contextlib
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import psutil
from footprint import cpu_s
from rig import APPS, Run, lab_of, print_table, write_testbed
from scipy import stats

from ecomobifog.common.spawn import stop
from ecomobifog.testbed.file import load_testbed
from ecomobifog.watch.access import WebAccess
from ecomobifog.watch.board import Board
from ecomobifog.watch.local import LocalPage

UNWATCHED, WATCH, WEB, ON_THE_MOBILE = "nobody", "`watch`", "`--web`", "`watch` on the mobile's own host"
MOST_PERCENT = 1.0
SETTLE_S = 2.0
WINDOW_S = 2.0  # Whole frames and whole statuses fit in it.
# Prints the finished frames that each of the page's states shows.
VIEWER = """
import json, sys, time, urllib.request
get, read_s = urllib.request.build_opener(urllib.request.ProxyHandler({})).open, 0
for line in get(sys.argv[1] + "stream"):
    print((json.loads(line)["stream"] or {"done": -1})["done"], flush=True)
    if time.monotonic() > read_s + 1:
        read_s = time.monotonic()
        get(sys.argv[1] + "metrics").read()
"""


@contextlib.contextmanager
def stream(how: str, netns: bool, placement: str) -> Iterator[Run]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        links = [{"between": ["mobile", "fog"], "radio": "lte"}]
        nodes = {"mobile": {"emulate": {"slowdown": 1}}}
        path = write_testbed(folder, APPS / "checked.py", ["fog"], links=links, nodes=nodes)
        url, enter = None, []
        if how == WEB:
            page = LocalPage(Board(load_testbed(path)), WebAccess.read("0", None), controls=True)
            stack.enter_context(page.serving())
            url = page.url
        lab = stack.enter_context(lab_of(path, netns))
        if how in (WATCH, ON_THE_MOBILE):
            host = "fog" if how == WATCH else "mobile"
            watch = lab.spawn(
                host, "watch", "--web=0", "--json", stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
            assert watch.stdout
            url = json.loads(watch.stdout.readline())["url"]
            enter = lab.namespaces.enter(host) if lab.namespaces else []
        seen = folder / "seen"
        if url:
            with seen.open("w") as file:
                stack.callback(
                    stop, [subprocess.Popen([*enter, sys.executable, "-c", VIEWER, url], stdout=file)]
                )
        yield Run(lab, folder / "out", "--strategy=manual", f"--placement={placement}", "--deadline=1")
        if url and max(map(int, seen.read_text().split()), default=-1) < 0:
            raise SystemExit(f"The viewer of {how} never saw the stream, so nothing was measured.")


@contextlib.contextmanager
def side_by_side(ways: Sequence[str], netns: bool, placement: str) -> Iterator[dict[str, Run]]:
    with contextlib.ExitStack() as stack:
        # WEB goes last, since every node that starts after it would report to its page.
        order = sorted(random.sample(ways, len(ways)), key=lambda how: how == WEB)
        runs = {how: stack.enter_context(stream(how, netns, placement)) for how in order}
        for run in runs.values():
            run.wait(run.count, "the first frame")
        time.sleep(SETTLE_S)
        yield {how: runs[how] for how in ways}


def cpu_shares(runs: dict[str, Run], seconds: float) -> dict[str, tuple[float, float]]:
    """The share of a core that each mobile's agent and its workers use, in the median window."""
    agents = {how: psutil.Process(run.process.pid) for how, run in runs.items()}
    groups = {how: ([agent], agent.children()) for how, agent in agents.items()}
    readings, start_s = [], time.monotonic()
    for window in range(max(round(seconds / WINDOW_S), 1) + 1):
        time.sleep(max(start_s + window * WINDOW_S - time.monotonic(), 0))
        readings.append([[sum(map(cpu_s, group)) for group in groups[how]] for how in runs])
    shares = np.median(np.diff(readings, axis=0), axis=0) / WINDOW_S
    return dict(zip(runs, map(tuple, shares), strict=True))


def cpu(rounds: int, seconds: float) -> bool:
    """Only the agent can tell that it is watched. Its workers' time varies by several percent on its own."""
    os.environ.update(CHECKED_FPS="5", CHECKED_ROUNDS="30000")
    found = []
    for _ in range(rounds):
        with side_by_side([UNWATCHED, WATCH, WEB], False, "right=fog,joined=fog,answer=fog") as runs:
            found.append(cpu_shares(runs, seconds))
    rows, met = [], True
    for how in found[0]:
        agent, workers = np.mean([shares[how] for shares in found], axis=0)
        changes = [100 * (each[how][0] - each[UNWATCHED][0]) / sum(each[UNWATCHED]) for each in found]
        mean, margin = np.mean(changes), stats.t.ppf(0.975, rounds - 1) * stats.sem(changes)
        met &= bool(mean < MOST_PERCENT)
        change = "" if how == UNWATCHED else f"{mean:+.2f} ({mean - margin:+.2f} to {mean + margin:+.2f})"
        rows.append((how, f"{100 * agent:.3f}", f"{100 * workers:.2f}", change))
    last = "the agent's change, in % of the mobile's CPU use (95 % confidence interval)"
    print_table(("watched by", "agent, % of a core", "workers, % of a core", last), rows)
    return met


def tcp_segments(run: Run) -> int:
    """In and out of the mobile's network namespace."""
    lines = Path(f"/proc/{run.process.pid}/net/snmp").read_text().splitlines()
    counts = dict(zip(*(line.split() for line in lines if line.startswith("Tcp:")), strict=True))
    return int(counts["InSegs"]) + int(counts["OutSegs"])


def radios(seconds: float) -> bool:
    """A `watch` on the mobile's own host, which the command warns of, shows that the count can see one."""
    os.environ.update(CHECKED_FPS="0.005")
    with side_by_side([UNWATCHED, WATCH, WEB, ON_THE_MOBILE], True, "fog") as runs:
        before = {how: tcp_segments(run) for how, run in runs.items()}
        time.sleep(seconds)
        counts = {how: tcp_segments(run) - before[how] for how, run in runs.items()}
    print_table(
        ("watched by", f"the mobile's TCP segments in {seconds:g} s between two frames"), [*counts.items()]
    )
    return counts[WATCH] == counts[WEB] == 0 < counts[ON_THE_MOBILE]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=("cpu", "radios"))
    parser.add_argument("--rounds", type=int, default=8, help="of the CPU's part; at least 2")
    parser.add_argument("--seconds", type=float, default=12, help="for each round, and for the radios")
    args = parser.parse_args()
    if args.rounds < 2 or not 0 < args.seconds <= 150:
        parser.error("give at least 2 rounds, and up to 150 seconds")
    if args.only != "cpu" and os.geteuid():
        parser.error("the radios' part needs root; run it with sudo, or add --only cpu")
    met = args.only == "radios" or cpu(args.rounds, args.seconds)
    if args.only != "cpu":
        print()
        met &= radios(args.seconds)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
