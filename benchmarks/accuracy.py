"""Does the plan come true? The `objects` app in namespaces, with real cgroups and real tc. Needs root.

python benchmarks/accuracy.py [--frames 150]

It passes if, in every row, the median frame is within 10 % of the time that was predicted for it.
"""

import argparse
import statistics
import sys
import tempfile
import time
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Any

import psutil
import tomli_w
from rig import Run, lab_of, on_time, print_table, worst_passes

from ecomobifog.common.shipped import EDGE_CONFIG
from ecomobifog.lab import Lab

PLACEMENTS = {
    "all on the fog": "fog",
    "all on the cloud": "cloud",
    "split over all three": "gray=fog,corners=fog,corner_codes=fog,corner_matches=fog,"
    "blobs=cloud,blob_matches=cloud,poses=cloud,found=cloud",
}
DEADLINES_S = (0.25, 0.4)
MOST_ERROR = 0.1
# Shorter work fits in one quota, and a shorter message in one burst, so neither shows the rate that is held.
LONG_ENOUGH_S, LARGE_ENOUGH_BYTES = 0.04, 20_000


def thrifty_testbed(folder: Path) -> Path:
    """The demo's, with so little idle power that plans slow down until they sit on the deadline."""
    document = tomllib.loads((EDGE_CONFIG / "demo.toml").read_text())
    for node in document["nodes"].values():
        node["power"] = {"idle": 0.02}
    for link in document["links"]:
        link["idle_power"] = 0.001
        if "mobile" in link["between"]:
            link["radio"] = "paper"  # Only a convex curve makes a plan shape a link.
    (path := folder / "testbed.toml").write_text(tomli_w.dumps(document))
    return path


def cpu_shares(lab: Lab, run: Run) -> str:
    """CPU time got against that planned, by the workers' own clocks. A boosted task has its mean speed."""
    plans = {str(plan["plan"]): plan for plan in run.events("plan", "replan", "retune")}
    frames: dict[tuple[str, str], list[tuple[float, float, float]]] = defaultdict(list)
    for row in run.table("tasks"):
        emulate, plan = lab.testbed.nodes[row["node"]].emulate, plans[row["plan"]]
        assert emulate
        planned_hz = next(s["planned_hz"] for s in plan["speeds"] if s["node"] == row["node"])
        speed_hz = float(row["speed_hz"]) if row["node"] in plan["boost_after_s"] else planned_hz
        share = (speed_hz or emulate.steps_hz[-1]) / emulate.steps_hz[-1] / emulate.slowdown
        cpu_s = float(row["cpu_s"])
        frames[row["node"], row["frame"]].append((cpu_s, float(row["wall_s"]) * share, cpu_s / share))
    pairs_s = defaultdict(list)
    for (node, _), tasks in frames.items():
        cpu_s, due_s, planned_s = map(sum, zip(*tasks, strict=True))
        # By the time that it should take: the time that it took would pick out the disturbed frames.
        if planned_s > LONG_ENOUGH_S:
            pairs_s[node].append((cpu_s, due_s))
    return ", ".join(
        f"{node} {statistics.median(got / due for got, due in pairs) - 1:+.1%} "
        f"({statistics.median(got - due for got, due in pairs) * 1e3:+.1f} ms)"
        for node, pairs in pairs_s.items()
    )


def link_rates(run: Run) -> str:
    """Each transfer's whole time, from one agent to the other, against the planned rate."""
    plans = {str(plan["plan"]): plan for plan in run.events("plan", "replan", "retune")}
    ratios = defaultdict(list)
    for row in run.table("transfers"):
        if int(row["size_bytes"]) > LARGE_ENOUGH_BYTES:
            hop = (row["sender"], row["receiver"])
            rate = next(r for r in plans[row["plan"]]["rates"] if (r["from"], r["to"]) == hop)
            achieved_bps = 8 * int(row["size_bytes"]) / float(row["duration_s"])
            ratios[f"{hop[0]}→{hop[1]} ({rate['actuator']})"].append(achieved_bps / rate["planned_bps"])
    return ", ".join(f"{hop} {statistics.median(values) - 1:+.1%}" for hop, values in ratios.items())


def stolen_s() -> float:
    """The CPU time that a virtual machine's host has kept from it. No quota can give that back."""
    return psutil.cpu_times().steal


def row_for(lab: Lab, run: Run) -> list[Any]:
    start_s, stolen_before_s = time.monotonic(), stolen_s()
    summary = run.result(timeout_s=600)
    errors = run.prediction_errors()
    return [
        cpu_shares(lab, run),
        link_rates(run),
        f"{summary['median_time_s'] * 1e3:.0f}",
        f"{statistics.median(errors):+.1%}",
        f"{statistics.quantiles(errors, n=20, method='inclusive')[-1]:+.1%}",
        f"{on_time(summary):.1%}",
        f"{(stolen_s() - stolen_before_s) / (time.monotonic() - start_s):.1%}",
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=150)
    frames, rows, errors = parser.parse_args().frames, [], {}
    with tempfile.TemporaryDirectory() as folder, lab_of(thrifty_testbed(Path(folder)), netns=True) as lab:
        for name, placement in PLACEMENTS.items():
            for deadline_s in DEADLINES_S:
                flags = (f"--frames={frames}", f"--placement={placement}", f"--deadline={deadline_s}")
                run = Run(lab, Path(folder, f"run{len(rows)}"), *flags)
                rows.append([name, f"{deadline_s * 1e3:.0f}", *row_for(lab, run)])
                errors[f"{name}, {deadline_s * 1e3:.0f} ms"] = abs(statistics.median(run.prediction_errors()))
    header = ("placement", "deadline (ms)", "CPU share against plan", "link rate against plan")
    times = ("median (ms)", "median frame against its prediction", "95th percentile")
    print_table((*header, *times, "within deadline", "stolen, of a core"), rows)
    print()
    return 0 if worst_passes("the median frame's error", errors, MOST_ERROR) else 1


if __name__ == "__main__":
    sys.exit(main())
