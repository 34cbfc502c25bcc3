"""Does the plan come true on a link with delay and loss? Needs root, and netem or vde-wirefilter.

A live source sends 60 kB frames to the fog over 20 Mbit/s, with pauses in which TCP's window shrinks.
The cases mostly wait, so each starts as soon as the one before it streams. Every frame counts.

python benchmarks/real_links.py [--frames 100] [--only cubic]

It passes if, in every row, the median frame is within 10 % of its prediction, and 97 % of frames are on time
(95 % with loss).
"""

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from rig import APPS, Run, lab_of, on_time, print_table, worst_passes, write_testbed

from ecomobifog.lab import Lab

# About 3 ms of work, so that the error is the link's. benchmarks/accuracy.py judges the CPU's.
APP_SETTINGS = {"CHECKED_FRAME_BYTES": "60000", "CHECKED_ROUNDS": "3000"}
SHORTEST_PERIOD_S = 0.8
MOST_ERROR, MOST_MISSED, MOST_MISSED_WITH_LOSS = 0.1, 0.03, 0.05
TCP = Path("/proc/sys/net/ipv4")


class Case(NamedTuple):
    delay_ms: int
    loss: float
    control: str  # TCP's congestion control at both ends
    deadline_s: float

    def __str__(self) -> str:
        return f"{self.delay_ms} ms, {self.loss:.0%} loss, {self.control}"


# A deadline allows for three round trips, which a cold connection needs for such a frame. With loss it
# allows for ten, since CUBIC's window often falls to four or five segments, or for a resend after a timeout.
CASES = [
    Case(50, 0.01, "cubic", 1.3),
    Case(20, 0.01, "cubic", 0.6),
    Case(50, 0, "cubic", 0.45),
    Case(20, 0, "cubic", 0.25),
    Case(50, 0, "bbr", 0.45),
    Case(20, 0, "bbr", 0.25),
]


def use_control(lab: Lab, control: str) -> None:
    """A namespace's default must be one that the host allows to every user, as it does Reno. A route's may
    be any. The agents read the default, and Reno and CUBIC start alike after a pause.
    """
    assert lab.namespaces
    default = control if control in (TCP / "tcp_allowed_congestion_control").read_text().split() else "reno"
    line = f"echo {default} >{TCP}/tcp_congestion_control"
    line += f" && ip route replace 10.77.0.0/16 dev eth0 congctl {control}"
    for node in lab.testbed.nodes:
        subprocess.run([*lab.namespaces.enter(node), "sh", "-c", line], check=True)


def start(stack: contextlib.ExitStack, case: Case, frames: int) -> Run:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    link = {"between": ["mobile", "fog"], "max_rate": "20 Mbit/s", "loss": case.loss}
    link |= {"delay": f"{case.delay_ms} ms", "jitter": f"{case.delay_ms / 20} ms"}
    testbed = write_testbed(folder, APPS / "checked.py", ["fog"], links=[link])
    fps = 1 / max(case.deadline_s, SHORTEST_PERIOD_S)
    flags = (f"--frames={frames}", f"--deadline={case.deadline_s}", "--placement=fog")
    with mock.patch.dict(os.environ, APP_SETTINGS, CHECKED_FPS=str(fps)):
        lab = stack.enter_context(lab_of(testbed, netns=True))
        use_control(lab, case.control)
        run = Run(lab, folder / "out", *flags)
    run.wait_frames(1)
    return run


def row_for(case: Case, run: Run, summary: dict[str, Any]) -> list[str]:
    first_s = run.events("plan")[0]["predicted_time_s"]
    times_s = (case.deadline_s, first_s, summary["median_time_s"], summary["p95_time_s"])
    error = statistics.median(run.prediction_errors())
    return [
        str(case),
        *(f"{time_s * 1e3:.0f}" for time_s in times_s),
        f"{error:+.1%}",
        f"{on_time(summary):.1%}",
    ]


def passes(runs: dict[Case, Run], summaries: dict[Case, dict[str, Any]]) -> bool:
    errors = {str(case): abs(statistics.median(run.prediction_errors())) for case, run in runs.items()}
    fallbacks = {str(case): summary["frames_fallback"] for case, summary in summaries.items()}
    met = [
        worst_passes("the median frame's error", errors, MOST_ERROR),
        worst_passes("the number of frames that fell back to the mobile", fallbacks, 0, "d"),
    ]
    for lossy, most in ((False, MOST_MISSED), (True, MOST_MISSED_WITH_LOSS)):
        if missed := {
            str(case): 1 - on_time(its) for case, its in summaries.items() if bool(case.loss) == lossy
        }:
            met.append(worst_passes("the share of frames missed", missed, most))
    return all(met)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--only", default="", help="the cases whose name holds this text")
    args = parser.parse_args()
    controls = (TCP / "tcp_available_congestion_control").read_text().split()
    if not (cases := [case for case in CASES if args.only in str(case) and case.control in controls]):
        parser.error(f"no case has {args.only!r} in its name and one of this kernel's controls, {controls}")
    with contextlib.ExitStack() as stack:
        runs = {case: start(stack, case, args.frames) for case in cases}
        summaries = {case: run.result(timeout_s=3600) for case, run in runs.items()}
        header = ("link, each way", "deadline (ms)", "first plan (ms)", "median (ms)", "95th percentile (ms)")
        rows = [row_for(case, run, summaries[case]) for case, run in runs.items()]
        print_table((*header, "median frame against its prediction", "on time"), rows)
        print()
        sys.exit(0 if passes(runs, summaries) else 1)


if __name__ == "__main__":
    main()
