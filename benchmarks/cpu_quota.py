"""Which cgroup period holds a share best for short bursts of work. Run as root; it takes about two minutes.

Each cell is the median of a burst's time under the quota, over its unthrottled time divided by the share.
1.00 is exact. Unthrottled and throttled bursts take turns, so that the machine's drift cancels.
"""

import contextlib
import os
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

from ecomobifog.agent.hardware.actuators import cgroup
from ecomobifog.agent.hardware.actuators.journal import Journal
from ecomobifog.common.sysfs import SYSFS
from ecomobifog.testbed import offer

SHARES = (0.05, 0.1, 0.2, 0.5, 0.9, 1.0)
PERIODS_US = (1000, 4000, 10_000, 100_000)
BURSTS_S = (0.005, 0.02, 0.06)
REPEATS = 7


def burst_s(turns):
    # Frames arrive at any point of a period.
    time.sleep(0.02 + 0.02 * random.random())
    started_s = time.perf_counter()
    for _ in range(turns):
        pass
    # A worker reads its CPU time after each task, which makes the kernel settle the quota.
    time.process_time()
    return time.perf_counter() - started_s


def ratio(groups, share, turns):
    groups.limit("bench", None)
    free_s = burst_s(turns)
    groups.limit("bench", share)
    return burst_s(turns) * share / free_s


def main():
    turns_per_s = 10**6 / min(burst_s(10**6) for _ in range(5))
    with tempfile.TemporaryDirectory() as folder:
        groups = cgroup.Cgroups(SYSFS, Journal(Path(folder)), cores=1)
        if obstacle := groups.obstacle():
            sys.exit(obstacle)
        in_use = {share: offer.quota_for(share) for share in SHARES}
        print("| share | period | " + " | ".join(f"{s * 1e3:g} ms burst" for s in BURSTS_S) + " |")
        print("|---" * (2 + len(BURSTS_S)) + "|")
        with contextlib.closing(groups):
            groups.adopt("bench", os.getpid())
            for share in SHARES:
                tried = set()
                for offer.PERIOD_US in PERIODS_US:
                    if (quota := offer.quota_for(share)) in tried:
                        continue
                    tried.add(quota)
                    cells = [
                        statistics.median(ratio(groups, share, int(s * turns_per_s)) for _ in range(REPEATS))
                        for s in BURSTS_S
                    ]
                    period = f"{quota[1] / 1e3:.3g} ms{' (in use)' * (quota == in_use[share])}"
                    print(
                        f"| {share} | {period} | " + " | ".join(f"{c:.2f}" for c in cells) + " |", flush=True
                    )


if __name__ == "__main__":
    main()
