"""Read one 5 kHz meter log with release 3aeca13 and with this one, and compare CPU time and peak memory.

    make .venv-release/3aeca13/installed
    .venv/bin/python benchmarks/log_reading.py

Exits with 1 if the results differ or a target is missed.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

RATE_HZ, MOST_MB, LEAST_SPEEDUP = 5000, 200, 3
READ = """
import json, pathlib, re, sys, time
from ecomobifog.agent.meters import read_bench_log
samples = read_bench_log(pathlib.Path(sys.argv[1]))
peak_kib = int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
joules = sum(sample.energy_j for sample in samples)
print(json.dumps([time.process_time(), peak_kib * 1024 / 1e6, len(samples), joules]))
"""


def write_log(path: Path, seconds: int) -> None:
    """As PyMonsoon writes it."""
    rests = [
        f".{n * 10_000 // RATE_HZ:04d},{400 + 250 * math.sin(n / 37):.4f},{4.2 - n % 7 / 1000:.4f},\n"
        for n in range(RATE_HZ)
    ]
    with path.open("w") as file:
        file.write("Time(ms),Main(mA),Main Voltage(V),\n")
        for second in range(seconds):
            file.write(str(second).join(["", *rests]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=3600, help="the log's length")
    parser.add_argument("--release", default=Path(__file__).parents[1] / ".venv-release/3aeca13/bin/python")
    args, found = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        write_log(log := Path(folder, "log.csv"), args.seconds)
        print(f"{args.seconds * RATE_HZ} rows, {log.stat().st_size / 1e6:.0f} MB")
        for name, python in (("3aeca13", args.release), ("this one", sys.executable)):
            found.append(json.loads(subprocess.check_output([python, "-P", "-c", READ, log])))
            print("{:14} {:6.1f} s of CPU {:6.0f} MB {:8} samples {:14.6f} J".format(name, *found[-1]))
    (old_s, _, old_count, old_j), (new_s, new_mb, new_count, new_j) = found
    print(f"{old_s / new_s:.1f} times faster")
    agree = old_count == new_count and math.isclose(old_j, new_j, rel_tol=1e-9)
    return 0 if agree and new_mb < MOST_MB and old_s / new_s >= LEAST_SPEEDUP else 1


if __name__ == "__main__":
    sys.exit(main())
