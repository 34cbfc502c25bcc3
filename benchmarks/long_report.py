"""The time and memory that `report` takes for a long run, whole and cut off.

python benchmarks/long_report.py [--frames 1000000]

A short real run is repeated to that length: three tasks on two nodes, and ten meter samples a second.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from rig import Run, lab_of, print_table, write_testbed

MOST_MB, MOST_CPU_S = 200, 30
FRAMES, PERIOD_S = 40, 0.1
APP = f"""
from ecomobifog.tasks import App
app = App("long")
@app.source(fps={1 / PERIOD_S})
def frame(): return range({FRAMES})
@app.task
def before(frame): return frame
@app.task(on="fog")
def far(before): return before
@app.task(on="mobile")
def after(far): return far
@app.sink
def keep(after): pass
"""


def repeat(folder: Path, times: int) -> None:
    span_s = FRAMES * PERIOD_S
    for name in ("frames", "tasks", "transfers", "energy"):
        with (path := folder / f"{name}.csv").open(newline="") as file:
            header, *rows = csv.reader(file)
        timed = [at for at, column in enumerate(header) if column in ("start_s", "end_s")]
        with path.open("a", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            for _ in range(times - 1):
                for row in rows:
                    row[0] = str(int(row[0]) + FRAMES)
                    for at in timed:
                        row[at] = row[at] and f"{float(row[at]) + span_s:.6f}"
                writer.writerows(rows)
    summary = json.loads((folder / "run.json").read_text())
    summary |= {key: summary[key] * times for key in ("frames_in", "frames_done")}
    summary["last_end_s"] += (times - 1) * span_s
    (folder / "run.json").write_text(json.dumps(summary))
    with (folder / "power.csv").open("w") as file:
        print("node,meter,energy_source,start_s,end_s,energy_j,flags", file=file)
        for tenth in range(int(10 * summary["last_end_s"]) + 2):
            print(f"mobile,simulated,simulated,{tenth / 10},{(tenth + 1) / 10},0.2,simulated", file=file)


def report(folder: Path) -> tuple[float, float]:
    """Its CPU seconds and its peak megabytes."""
    child = subprocess.Popen(
        [sys.executable, "-m", "ecomobifog", "report", folder], stdout=subprocess.DEVNULL
    )
    _, status, used = os.wait4(child.pid, 0)
    assert status == 0
    return used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=10**6)
    frames = parser.parse_args().frames
    with tempfile.TemporaryDirectory() as home:
        Path(home, "app.py").write_text(APP)
        nodes = {"mobile": {"meter": {"kind": "simulated", "resolution": 0.1}}}
        with lab_of(write_testbed(Path(home), "app.py", ["fog"], nodes=nodes)) as lab:
            Run(lab, out := Path(home, "out")).result()
        repeat(out, frames // FRAMES)
        figures = {"whole": report(out)}
        summary = json.loads((out / "run.json").read_text())
        (out / "run.json").unlink()
        (out / "checkpoint.json").write_text(json.dumps(summary | {"cut_off": True}))
        figures["cut off"] = report(out)
    rows = [(name, f"{cpu_s:.1f}", f"{mb:.0f}") for name, (cpu_s, mb) in figures.items()]
    print_table((f"{frames:,} frames", "CPU, s", "peak, MB"), rows)
    passed = all(cpu_s < MOST_CPU_S and mb < MOST_MB for cpu_s, mb in figures.values())
    print("passed" if passed else f"FAILED: the pass mark is {MOST_CPU_S} s and {MOST_MB} MB")
    return not passed


if __name__ == "__main__":
    sys.exit(main())
