"""Run the real command as a user would."""

import csv
import subprocess
import sys
from pathlib import Path


def ecomobifog(*words, python=sys.executable, **options):
    command = [python, "-P", "-m", "ecomobifog", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=110, **options)


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def cpu_group(pid):
    """The folder of a process's CPU cgroup, under v1 or v2."""
    entries = [line.split(":", 2) for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines()]
    controllers, path = next((e[1:] for e in entries if "cpu" in e[1].split(",")), entries[-1][1:])
    return Path("/sys/fs/cgroup", controllers, path.lstrip("/"))
