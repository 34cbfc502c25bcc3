"""A lab with a stream in it, watched from outside through the files that the stream writes.

The benchmarks and the end-to-end tests share it.
"""

import contextlib
import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import psutil
import tomli_w

from ecomobifog.lab import Lab
from ecomobifog.testbed.file import load_testbed

APPS = Path(__file__).with_name("apps")
T = TypeVar("T")


def write_testbed(
    folder: Path,
    app: str | Path,
    servers: Sequence[str] = ("fog", "cloud"),
    mobiles: Sequence[str] = ("mobile",),
    **changes: Any,
) -> Path:
    """`changes` are merged in: nodes={"fog": {"max_clones": 1}}. A server's name gives its tier."""
    nodes: dict[str, Any] = {name: {"tier": "mobile", "emulate": {"slowdown": 6}} for name in mobiles}
    for name in servers:
        nodes[name] = {"tier": "cloud" if name.startswith("cloud") else "fog", "broker": "mqtt://127.0.0.1:1"}
    for name, keys in changes.pop("nodes", {}).items():
        nodes[name] = nodes.get(name, {}) | keys
    path = folder / "testbed.toml"
    path.write_text(
        tomli_w.dumps({"version": 1, "apps": [str(app)], "nodes": nodes, **changes}), encoding="utf-8"
    )
    return path


@contextlib.contextmanager
def lab_of(
    testbed: Path, netns: bool = False, later: Sequence[str] = (), python: str = sys.executable
) -> Iterator[Lab]:
    with (
        # What a lab has learned of an app would otherwise change the next one's figures.
        mock.patch.dict(os.environ, ECOMOBIFOG_HISTORY=str(testbed.with_name("history"))),
        Lab(load_testbed(testbed), netns, later, python=python) as lab,
    ):
        yield lab


def child_of(parent: "subprocess.Popen[bytes]", *words: str) -> psutil.Process:
    """The live child whose command line has all these words."""
    for child in psutil.Process(parent.pid).children():
        with contextlib.suppress(psutil.Error):
            if all(word in " ".join(child.cmdline()) for word in words):
                return child
    raise LookupError(f"process {parent.pid} has no child with {words}")


class Run:
    def __init__(self, lab: Lab, out: Path, *flags: str, node: str = "mobile", **options: Any) -> None:
        self.lab, self.out = lab, out
        self._log = out.with_suffix(".log")
        with self._log.open("wb") as log:
            flags = ("--json", "--quiet", f"--out={out}", *flags)
            self.process = lab.spawn(node, "run", *flags, stdout=subprocess.PIPE, stderr=log, **options)
        self._lines: dict[str, tuple[int, list[str]]] = {}

    @property
    def log(self) -> str:
        return self._log.read_text(encoding="utf-8")

    def lines(self, name: str) -> list[str]:
        """The whole lines so far of a file that is being written."""
        at, lines = self._lines.get(name, (0, []))
        with contextlib.suppress(FileNotFoundError), (self.out / name).open("rb") as file:
            file.seek(at)
            fresh = file.read()
            fresh = fresh[: fresh.rfind(b"\n") + 1]
            lines += fresh.decode().splitlines(keepends=True)
            self._lines[name] = (at + len(fresh), lines)
        return lines

    def table(self, name: str) -> list[dict[str, str]]:
        return list(csv.DictReader(self.lines(f"{name}.csv")))

    def events(self, *kinds: str) -> list[dict[str, Any]]:
        events = map(json.loads, self.lines("events.jsonl"))
        return [event for event in events if event["event"] in kinds or not kinds]

    def plan(self) -> dict[str, Any]:
        return [{"placement": {}}, *self.events("plan", "replan", "retune")][-1]

    def uses(self, node: str) -> bool:
        return node in self.plan()["placement"].values()

    def prediction_errors(self) -> list[float]:
        """Each finished frame's time over what was predicted for it, less one."""
        done = (row for row in self.table("frames") if row["time_s"] and row["predicted_s"])
        return [float(row["time_s"]) / float(row["predicted_s"]) - 1 for row in done]

    def count(self) -> int:
        return max(len(self.lines("frames.csv")) - 1, 0)

    def wait(self, condition: Callable[[], T], what: str, timeout_s: float = 60) -> T:
        give_up_s = time.monotonic() + timeout_s
        while not (value := condition()):
            if self.process.poll() is not None and not condition():
                raise AssertionError(f"the run ended before {what}:\n{self.log[-4000:]}")
            if time.monotonic() > give_up_s:
                raise AssertionError(f"gave up waiting for {what}:\n{self.log[-4000:]}")
            time.sleep(0.02)
        return value

    def wait_frames(self, more: int = 3, timeout_s: float = 60) -> None:
        wanted = self.count() + more
        self.wait(lambda: self.count() >= wanted, f"{more} more frames", timeout_s)

    def result(self, timeout_s: float = 100) -> dict[str, Any]:
        printed = self.process.communicate(timeout=timeout_s)[0]
        if not printed:
            raise AssertionError(f"the run printed nothing:\n{self.log[-4000:]}")
        return dict(json.loads(printed))

    def stop(self) -> dict[str, Any]:
        self.process.terminate()
        return self.result()


def on_time(summary: dict[str, Any]) -> float:
    """A frame that is dropped or fails is not on time."""
    return float((summary["frames_done"] - summary["frames_late"]) / summary["frames_in"])


def worst_passes(what: str, by_row: Mapping[str, float], most: float, form: str = ".1%") -> bool:
    """Prints the worst row beside the pass mark."""
    row = max(by_row, key=by_row.__getitem__)
    met = by_row[row] <= most + 1e-9
    verdict = "Met" if met else "MISSED"
    print(f"{verdict}: {what} is {by_row[row]:{form}} at worst ({row}), and may be {most:{form}}.")
    return met


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
