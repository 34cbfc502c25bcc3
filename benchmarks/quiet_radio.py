"""How long each radio is awake, from the packets on the mobile's veth link. Needs root.

python benchmarks/quiet_radio.py [--seconds 600]

It passes if no unused link is awake for over 5 % of the time that follows the first probes' tail.
"""

import argparse
import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from rig import APPS, Run, lab_of, print_table, worst_passes, write_testbed

from ecomobifog.lab import Lab

TAIL_S, MOST_AWAKE = 10.0, 0.05
# Prints the time and both addresses of each IPv4 or ARP packet.
CAPTURE = """
import socket, time
sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
sock.bind(("eth0", 0))
print("ready", flush=True)
while packet := sock.recv(64):
    for at in {b"\\x08\\x00": (26, 30), b"\\x08\\x06": (28, 38)}.get(packet[12:14], ()):
        print(time.time(), socket.inet_ntoa(packet[at : at + 4]), flush=True)
"""


@contextlib.contextmanager
def capturing(lab: Lab, file: Path) -> Iterator[None]:
    assert lab.namespaces
    with file.open("w") as out:
        capture = subprocess.Popen(
            [*lab.namespaces.enter("mobile"), sys.executable, "-c", CAPTURE], stdout=out
        )
    try:
        while not file.stat().st_size:
            with contextlib.suppress(subprocess.TimeoutExpired):
                raise OSError(f"the capture ended with status {capture.wait(0.02)}")
        yield
    finally:
        capture.kill()
        capture.wait()


def packets_s(lab: Lab, file: Path, server: str) -> list[float]:
    """The Unix time of each packet to or from this server."""
    assert lab.namespaces
    rows = (line.split() for line in file.read_text().splitlines()[1:])
    return [float(row[0]) for row in rows if row[1:] == [lab.namespaces.address(server)]]


def awake_share(times_s: Sequence[float], start_s: float, end_s: float) -> float:
    spans = (
        (at_s, min(at_s + TAIL_S, next_s)) for at_s, next_s in itertools.pairwise([*times_s, float("inf")])
    )
    return sum(max(min(to_s, end_s) - max(from_s, start_s), 0) for from_s, to_s in spans) / (end_s - start_s)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    if (seconds := parser.parse_args().seconds) < 2 * TAIL_S:
        parser.error(f"give at least {2 * TAIL_S:g} seconds")
    cases = {
        "exact, 2 frames/s": ("--strategy=exact", 2),
        "fog-only, a frame a minute": ("--strategy=fog-only", 1 / 60),
        "stock, 2 frames/s": ("--strategy=stock", 2),
    }
    links = [
        {"between": ["mobile", "fog"], "radio": "wifi"},
        {"between": ["mobile", "cloud"], "radio": "lte"},
    ]
    rows, unused = [], {}
    with contextlib.ExitStack() as stack:
        runs = {}
        for name, (strategy, fps) in cases.items():  # They mostly wait, so they run together.
            os.environ.update(CHECKED_FPS=str(fps), CHECKED_ROUNDS="30000")
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            lab = stack.enter_context(
                lab_of(
                    write_testbed(folder, APPS / "checked.py", links=links, stream={"deadline": 0.4}),
                    netns=True,
                )
            )
            stack.enter_context(capturing(lab, folder / "packets"))
            runs[name] = Run(
                lab,
                folder / "out",
                strategy,
                f"--seconds={seconds}",
            )
            runs[name].wait(runs[name].count, "the first frame")
        for name, run in runs.items():
            summary = run.result(seconds + 200)
            start_s = summary["started_unix_s"] + summary["stream_start_s"]
            for server in ("fog", "cloud"):
                times_s = packets_s(run.lab, run.out.with_name("packets"), server)
                during = sum(start_s <= at_s < start_s + seconds - 1 for at_s in times_s)
                used = any(server in plan["placement"].values() for plan in run.events("plan", "replan"))
                share = awake_share(times_s, start_s, start_s + seconds - 1)
                if not used:
                    unused[f"{name}; {server}"] = awake_share(
                        times_s, start_s + TAIL_S, start_s + seconds - 1
                    )
                rows.append(
                    (
                        name,
                        summary["frames_done"],
                        server,
                        "yes" if used else "no",
                        during,
                        f"{100 * share:.1f}",
                    )
                )
    print_table(("run", "frames", "link to", "used", "packets", f"% awake with a tail of {TAIL_S:g} s"), rows)
    print()
    return 0 if worst_passes("an unused link's time awake", unused, MOST_AWAKE) else 1


if __name__ == "__main__":
    sys.exit(main())
