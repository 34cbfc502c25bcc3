"""A deployed-style stream with `--keep`, under seeded restarts, kills, freezes and a disk that fills.

python benchmarks/soak.py [--minutes 30] [--seed 1]

It needs Linux, and root or user namespaces for a small disk of its own. It passes if every folder opens,
every frame is counted once, every freeze of the mobile is named, the stream is back after every fault,
and memory is flat.
"""

import argparse
import contextlib
import io
import itertools
import os
import random
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import psutil
from rig import lab_of, print_table, write_testbed

from ecomobifog.cli import main as ecomobifog
from ecomobifog.lab import Lab
from ecomobifog.results.reader import Recorded, summary_path
from ecomobifog.simulator.recording import Recording

# One run then fills its folder in about a quarter of the time, and the oldest folders are removed.
KEEP_MB_PER_MINUTE, LEAST_KEEP_MB = 0.4, 2
BACK_WITHIN_S = 45.0
# For this share of the time the faults spare the mobile's process, so that a leak in it has time to show.
SPARED = (0.35, 0.85)
MOST_GROWTH_MB = 5.0
# Frames that the sinks got but the records lack, as these are written in batches of 50 ms.
MOST_UNRECORDED = 4

APP = """
import itertools, os, time
from pathlib import Path
from ecomobifog.tasks import App

app = App("soak")

@app.source(fps=10)
def frame():
    return itertools.count()

@app.task
def work(frame):
    end_s = time.thread_time() + 0.004
    while time.thread_time() < end_s:
        pass
    return 3 * frame + 1

@app.sink
def keep(work, frame_number, out):
    with Path(os.environ["SOAK_SINKS"], out.name).open("a") as file:
        print(frame_number, work, file=file)
"""


class Soak:
    """Plays systemd for the stream, and checks each folder when its run has ended."""

    def __init__(self, lab: Lab, home: Path, seed: int, keep_mb: float) -> None:
        self.lab, self.home, self.random = lab, home, random.Random(seed)
        self.failures: list[str] = []
        self.totals: Counter[str] = Counter()
        self.memory_mb: dict[tuple[str, int], list[float]] = defaultdict(list)  # by node and process
        self._out, self._checked = home / "disk/stream", set[str]()
        self._freezes: Counter[str] = Counter()  # by folder
        self._keep_mb = keep_mb
        self._start_stream()

    def _start_stream(self) -> None:
        with (self.home / "stream.log").open("ab") as log:
            flags = ("--quiet", f"--out={self._out}", f"--keep={self._keep_mb}MB")
            env = {"SOAK_SINKS": str(self.home / "sinks")}
            self.stream = self.lab.spawn("mobile", "run", *flags, stdout=log, stderr=log, env=env)

    def wait(self, longest_s: float, until: Callable[[], object] = lambda: False) -> bool:
        end_s = time.monotonic() + longest_s
        while not until():
            if time.monotonic() > end_s:
                return False
            if self.stream.poll() is not None:
                self.check_folders()
                self._start_stream()
            time.sleep(0.5)
        return True

    def wait_for_frames(self, after: str) -> None:
        def delivered() -> int:
            return sum(path.stat().st_size for path in (self.home / "sinks").iterdir())

        wanted = delivered() + 200
        if not self.wait(BACK_WITHIN_S, lambda: delivered() > wanted):
            self.failures.append(f"no frames came after {after}")

    def note_memory(self) -> None:
        for node, process in {"mobile": self.stream, **self.lab.agents}.items():
            with contextlib.suppress(psutil.Error):
                self.memory_mb[node, process.pid].append(psutil.Process(process.pid).memory_info().rss / 1e6)

    def end_stream(self, number: int) -> None:
        self.stream.send_signal(number)
        self.stream.wait(BACK_WITHIN_S)

    def freeze_stream(self) -> None:
        self.wait_for_frames("a pause")  # It may just have started again, in a new folder.
        self._freezes[max(self._out.iterdir()).name] += self.stream.poll() is None
        self._freeze(self.stream.pid)

    def fill_disk(self) -> None:
        filler = self.home / "disk/filler"
        with contextlib.suppress(OSError):
            filler.write_bytes(bytes(shutil.disk_usage(self._out).total))
        self.wait(self.random.uniform(5, 12))
        filler.unlink(missing_ok=True)

    def end_agent(self, number: int) -> None:
        self.lab.agents["fog"].send_signal(number)
        self.lab.agents["fog"].wait(BACK_WITHIN_S)
        self.wait(self.random.uniform(1, 5))
        self.lab.start_agents("fog")

    def freeze_agent(self) -> None:
        self._freeze(self.lab.agents["fog"].pid)

    def upset_helper(self, parent: "subprocess.Popen[bytes]", kill: bool) -> None:
        """A worker, the broker or the solver."""
        with contextlib.suppress(psutil.Error, ProcessLookupError, IndexError):
            helper = self.random.choice(psutil.Process(parent.pid).children(recursive=True))
            helper.kill() if kill else self._freeze(helper.pid)

    def _freeze(self, pid: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGSTOP)
            time.sleep(self.random.uniform(4, 8))
            os.kill(pid, signal.SIGCONT)

    def check_folders(self) -> None:
        """Before the next start, which may remove them."""
        for folder in sorted(self._out.glob("*")):
            if folder.name not in self._checked:
                self._checked.add(folder.name)
                copy = Path(shutil.copytree(folder, self.home / "checked" / folder.name))
                self.failures += [f"{folder.name}: {fault}" for fault in self._faults_of(copy)]

    def _faults_of(self, folder: Path) -> list[str]:
        sink = self.home / "sinks" / folder.name
        got = (
            [tuple(map(int, line.split())) for line in sink.read_text().splitlines()] if sink.exists() else []
        )
        if not summary_path(folder):
            self.totals["starts with no frame"] += 1
            return ["it gave frames, but has no summary"] * (len(got) > MOST_UNRECORDED)
        run = Recorded(folder)
        frames, summary, given = list(run.frames()), run.summary, [number for number, _ in got]
        done = [frame.number for frame in frames if frame.status == "done"]
        self.totals.update({"folders": 1, "folders cut off": summary.cut_off, "frames": len(frames)})
        self.totals.update(f"frames {frame.status}" for frame in frames)
        checks = {
            "its frames are not numbered in turn": [f.number for f in frames]
            == list(range(summary.frames_in)),
            "its summary miscounts": summary.frames_done == len(done),
            "a sink got a frame twice, or out of order": all(a < b for a, b in itertools.pairwise(given)),
            "a sink got a wrong result": all(result == 3 * number + 1 for number, result in got),
            "the sinks and the records differ": given[: len(done)] == done,
            "delivered frames are not recorded": len(given) - len(done) <= MOST_UNRECORDED * summary.cut_off,
            "a freeze was not named": summary.stalls.get("frozen", 0) >= self._freezes[folder.name],
        }
        if len(done) > 1 and not summary.cut_off:
            metered = summary.nodes["mobile"].metered
            gap = any(sample.energy_j is None for sample in run.samples["mobile"][1:])
            checks["its meter gave no figure"] = gap or bool(metered and metered.energy_j)
        for words in (["report"], ["report", "--trace"], ["explain", "--budget=2s"])[: 3 if done else 2]:
            with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.redirect_stderr(said):
                status = ecomobifog([*words, str(folder)])
            noted = ("was cut off" in said.getvalue()) == summary.cut_off
            checks[f"{' '.join(words)}: {said.getvalue()[-300:]}"] = status == 0 and noted
        if done and summary.replay and summary.replay.links and len(summary.replay.costs) == 2:
            checks["simulate reads other frames"] = Recording(folder).frames == len(frames)
        return [fault for fault, passed in checks.items() if not passed]

    def growth_mb(self) -> dict[str, float]:
        """Of each node's longest-lived process, from its life's second quarter to its last."""
        growth = {}
        for (node, _), series in sorted(self.memory_mb.items(), key=lambda item: len(item[1])):
            if quarter := len(series) // 4:
                early, late = series[quarter : 2 * quarter], series[-quarter:]
                growth[node] = statistics.median(late) - statistics.median(early)
        return growth


def play(soak: Soak, length_s: float) -> Counter[str]:
    sparing = {
        "fog restarted": lambda: soak.end_agent(signal.SIGTERM),
        "fog killed": lambda: soak.end_agent(signal.SIGKILL),
        "fog frozen": soak.freeze_agent,
        "fog's helper killed": lambda: soak.upset_helper(soak.lab.agents["fog"], kill=True),
        "fog's helper frozen": lambda: soak.upset_helper(soak.lab.agents["fog"], kill=False),
        "mobile's helper killed": lambda: soak.upset_helper(soak.stream, kill=True),
        "mobile frozen": soak.freeze_stream,
    }
    ending = {
        "mobile restarted": lambda: soak.end_stream(signal.SIGTERM),
        "mobile killed": lambda: soak.end_stream(signal.SIGKILL),
        "disk filled": soak.fill_disk,
    }
    began_s, played, faults = time.monotonic(), Counter[str](), sparing | ending
    soak.wait_for_frames("the start")
    while (share := (time.monotonic() - began_s) / length_s) < 1:
        spared = SPARED[0] < share < SPARED[1]
        # The fog's own process is spared once that stretch is half over.
        names = list(sparing)[2 * (share > statistics.mean(SPARED)) :] if spared else [*ending, *sparing]
        fewest = min(played[name] for name in names)
        name = soak.random.choice([name for name in names if played[name] == fewest])
        print(f"{share * length_s:6.0f} s: {name}", file=sys.stderr, flush=True)
        played[name] += 1
        faults[name]()
        soak.wait_for_frames(name)
        for _ in range(soak.random.randint(2, max(2, min(int(length_s / 60), 20)))):
            soak.note_memory()
            soak.wait(0.9)
    soak.end_stream(signal.SIGTERM)
    soak.check_folders()
    return played


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if not args.inside:  # The small disk is mounted where only this benchmark sees it.
        as_root = ["--map-root-user"] * bool(os.geteuid())
        os.execvp("unshare", ["unshare", "--mount", *as_root, sys.executable, *sys.argv, "--inside"])
    home = Path(tempfile.mkdtemp(prefix="soak"))
    for name in ("disk", "sinks"):
        (home / name).mkdir()
    keep_mb = max(KEEP_MB_PER_MINUTE * args.minutes, LEAST_KEEP_MB)
    subprocess.run(
        ["mount", "-t", "tmpfs", "-o", f"size={2 * keep_mb:.0f}m", "none", home / "disk"], check=True
    )
    (home / "app.py").write_text(APP)
    node = {"cpu": "off", "meter": {"kind": "simulated", "watts": 2}}
    with lab_of(write_testbed(home, "app.py", ["fog"], nodes={"mobile": node, "fog": node})) as lab:
        played = play(soak := Soak(lab, home, args.seed, keep_mb), 60 * args.minutes)
    growth_mb = soak.growth_mb()
    soak.failures += [f"{node} grew by {mb:.1f} MB" for node, mb in growth_mb.items() if mb > MOST_GROWTH_MB]
    soak.failures += ["too short to judge memory"] * (len(growth_mb) < 2)
    growths = [(f"{node}'s growth, MB", f"{mb:.1f}") for node, mb in growth_mb.items()]
    print_table(
        ("", f"{args.minutes:g} min, seed {args.seed}"), [*played.items(), *soak.totals.items(), *growths]
    )
    print(*soak.failures, f"FAILED; the records are in {home}" if soak.failures else "passed", sep="\n")
    if not soak.failures:
        subprocess.run(["umount", home / "disk"], check=True)
        shutil.rmtree(home)
    return bool(soak.failures)


if __name__ == "__main__":
    sys.exit(main())
