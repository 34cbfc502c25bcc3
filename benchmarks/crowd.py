"""50 real mobiles on one fog, with a 100 MB model: the fog's memory for each further one, and crashes.

python benchmarks/crowd.py [--mobiles 6] [--seconds 20] [--fps 1] [--model FILE.onnx]
"""

import argparse
import os
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil
from footprint import by_role, cpu_s
from rig import APPS, Run, child_of, lab_of, print_table, write_testbed

MOST_MB, LEAST_ON_TIME = 5.0, 0.99
STARTING_AT_ONCE, WARM_FRAMES = 2, 5


def proportional_mb(agent_pid: int) -> dict[str, float]:
    """By role. A page that several processes share counts for each in part, so these add up."""
    return {
        role: sum(process.memory_full_info().pss for process in group) / 1e6
        for role, group in by_role(agent_pid).items()
    }


def anonymous_mb(agent_pid: int) -> float:
    """Without the libraries' files, of which the fog's part falls as more mobiles on this host map them."""
    agent, total_kb = psutil.Process(agent_pid), 0
    for process in (agent, *agent.children(recursive=True)):
        rows = (line.split() for line in Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines())
        total_kb += sum(int(row[1]) for row in rows if row[0] in ("Pss_Anon:", "Pss_Shmem:"))
    return total_kb * 1024 / 1e6


def fog_cpu_s(agent_pid: int) -> float:
    return sum(cpu_s(process) for group in by_role(agent_pid).values() for process in group)


def measure(folder: Path, count: int, seconds: float) -> tuple[list[list[str]], list[str]]:
    """The table's rows, and the targets that were missed."""
    names = [f"mobile{number:03}" for number in range(count)]
    nodes = {"fog": {"max_clones": count}}
    with lab_of(write_testbed(folder, APPS / "large_model.py", ["fog"], names, nodes=nodes)) as lab:
        fog, runs = lab.agents["fog"], list[Run]()
        for name in names:
            runs.append(Run(lab, folder / name, f"--input={name}", node=name))
            if len(runs) == 1:
                runs[0].wait_frames(WARM_FRAMES)
                alone_mb, alone_anonymous_mb = proportional_mb(fog.pid), anonymous_mb(fog.pid)
            elif len(runs) > STARTING_AT_ONCE:  # The mobiles' own start-up is on these cores too.
                starting = runs[-STARTING_AT_ONCE]
                starting.wait(lambda starting=starting: starting.events("plan"), "its plan")
        runs[-1].wait_frames(WARM_FRAMES)
        firsts, before_s = [run.count() for run in runs], fog_cpu_s(fog.pid)
        time.sleep(seconds / 2)
        crowded_mb, used_s = proportional_mb(fog.pid), fog_cpu_s(fog.pid) - before_s
        each_anonymous_mb = (anonymous_mb(fog.pid) - alone_anonymous_mb) / (count - 1)
        # The first mobile's worker is the one that loaded the model.
        for name, fault in zip(names, (signal.SIGKILL, signal.SIGSTOP), strict=False):
            child_of(fog, "execution.worker", f"mobile={name}").send_signal(fault)
        time.sleep(seconds / 2)
        runs[0].wait_frames(1)
        frames = [
            row
            for run, first in zip(runs[2:], firsts[2:], strict=True)
            for row in run.table("frames")[first:]
        ]
        for run in runs:
            run.process.terminate()
        summaries = [run.result() for run in runs]
    each_mb = {role: (mb - alone_mb.get(role, 0)) / (count - 1) for role, mb in crowded_mb.items()}
    done = [row for row in frames if row["status"] == "done"]
    on_time = sum(row["late"] == "0" for row in done) / len(frames)
    harmed = len(frames) - sum(row["tries"] == "1" for row in done)
    rows = [
        ["the fog with one mobile", f"{sum(alone_mb.values()):.1f} MB"],
        [f"the fog with {count} mobiles", f"{sum(crowded_mb.values()):.1f} MB"],
        ["each further mobile", f"{sum(each_mb.values()):.2f} MB"],
        *([f"of which the {role}", f"{mb:.2f} MB"] for role, mb in each_mb.items()),
        ["each further mobile, without mapped files", f"{each_anonymous_mb:.2f} MB"],
        ["the fog's CPU per mobile", f"{200 * used_s / seconds / count:.2f} % of a core"],
        [f"frames of the other {count - 2}, while one worker is killed and one frozen", str(len(frames))],
        ["on time", f"{on_time:.2%}"],
        ["failed, dropped or run again", str(harmed)],
        ["median frame", f"{1e3 * statistics.median(s['median_time_s'] for s in summaries):.0f} ms"],
    ]
    targets = {
        "memory": max(sum(each_mb.values()), each_anonymous_mb) < MOST_MB,
        "frames on time": on_time >= LEAST_ON_TIME,
        "isolation": not harmed,
    }
    return rows, [name for name, met in targets.items() if not met]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mobiles", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--fps", type=float, default=1)
    parser.add_argument("--model", type=Path, help="an ONNX file, in place of the NumPy weights")
    args = parser.parse_args()
    if args.mobiles < 3 or args.fps <= 0 or args.seconds * args.fps < 4:
        parser.error("give at least 3 mobiles, and enough seconds for 4 frames")
    os.environ["CROWD_FPS"] = str(args.fps)
    if args.model:
        os.environ["CROWD_MODEL"] = str(args.model.absolute())
    with tempfile.TemporaryDirectory() as folder:
        rows, missed = measure(Path(folder), args.mobiles, args.seconds)
    print_table(["memory is proportional set size, of all the fog's processes", ""], rows)
    if missed:
        print(f"\nMissed: {', '.join(missed)}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
