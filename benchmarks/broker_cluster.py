"""A cluster of three NATS servers on loopback: messages a second, and the pause when a member fails.

python benchmarks/broker_cluster.py [--kills 6] [--freezes 2] [--seconds 2]

Needs nats-server and Mosquitto on the PATH.
"""

import argparse
import asyncio
import contextlib
import itertools
import multiprocessing
import random
import statistics
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator, Sequence
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import Any

import tomli_w
import uvloop
from faults import audit
from nats_cluster import NatsCluster, nats_cluster
from rig import APPS, Run, lab_of, print_table, write_testbed

from ecomobifog.agent.broker.supervisor import running_broker
from ecomobifog.agent.protocol.notices import Hello
from ecomobifog.agent.protocol.requests import Fill
from ecomobifog.agent.transport.network import Listener, Network
from ecomobifog.lab import Lab
from ecomobifog.lab.lab import free_ports
from ecomobifog.testbed.file import load_testbed

KILL_TARGET_S, FREEZE_TARGET_S = 2.0, 5.0
SIZES_BYTES = (100, 60_000)
IN_FLIGHT = 32


def rotated(urls: Sequence[str], first: int) -> list[str]:
    return [*urls[first:], *urls[:first]]


def name_brokers(lab: Lab, **brokers: str | list[str]) -> None:
    """Replace the lab's own brokers in its testbed file, for the nodes that start next."""
    document = tomllib.loads(lab.testbed.path.read_text(encoding="utf-8"))
    for server, broker in brokers.items():
        document["nodes"][server] |= {"broker": broker, "start_broker": False}
    lab.testbed.path.write_text(tomli_w.dumps(document), encoding="utf-8")


@contextlib.contextmanager
def stream_through(cluster: NatsCluster, folder: Path, firsts: Sequence[int]) -> Iterator[Run]:
    """Each frame goes from the mobile to the fog, the cloud and back. Each prefers one of `firsts`."""
    servers = ("fog", "cloud")
    testbed = write_testbed(folder, APPS / "checked.py", stream={"deadline": 0.5})
    with lab_of(testbed, later=servers) as lab:
        for server, first in zip(servers, firsts[1:], strict=True):
            name_brokers(lab, **dict.fromkeys(servers, rotated(cluster.urls, first)))
            lab.start_agents(server)
        name_brokers(lab, **dict.fromkeys(servers, rotated(cluster.urls, firsts[0])))
        run = Run(lab, folder / "out", "--placement=left=fog,right=fog,joined=cloud,answer=cloud")
        run.wait(lambda: all(map(run.uses, servers)), "a plan on both servers")
        run.wait_frames()
        yield run


def member_in_use(cluster: NatsCluster, pid: int) -> int:
    """A node has one more connection to it than to the others."""
    return statistics.mode(cluster.members_of(pid))


def pause_s(run: Run, cluster: NatsCluster, member: int, freeze: bool) -> float:
    """The longest wait for a result, from before the member fails until after it is back."""
    first = len(run.lines("sink.txt")) - 1
    (cluster.freeze if freeze else cluster.kill)(member)
    run.wait_frames(10)
    (cluster.thaw if freeze else cluster.start)(member)
    cluster.wait_until_ready()
    pids = [run.process.pid, *(agent.pid for agent in run.lab.agents.values())]
    run.wait(lambda: all(cluster.is_rejoined_by(pid) for pid in pids), "every connection to be back")
    run.wait_frames(10)
    times_s = [float(line.split()[2]) for line in run.lines("sink.txt")[first:]]
    return max(after - before for before, after in itertools.pairwise(times_s))


def harm(run: Run, summary: dict[str, Any]) -> dict[str, int]:
    failed = sum(row["status"] != "done" and "stopped" not in row["reason"] for row in run.table("frames"))
    return {"frames": failed + sum(audit(run, summary).values()), "servers": len(run.events("server-lost"))}


def _answer(testbed: Path, ready: Event) -> None:
    async def main() -> None:
        loaded = load_testbed(testbed)
        fog = loaded.node("fog")
        assert fog.broker
        await Network(loaded, fog, "mobile", Listener()).dial("fog", fog.broker).up.wait()
        ready.set()
        await asyncio.Future()

    uvloop.run(main())


async def messages_per_s(folder: Path, mobile: Any, fog: Any, seconds: float) -> list[float]:
    """Between two processes, by the product's own transport. A message counts once it is answered."""
    spawn, rates = multiprocessing.get_context("spawn"), []
    paths = []
    for name, broker in (("mobile", mobile), ("fog", fog)):
        (folder / name).mkdir(exist_ok=True)
        nodes = {"fog": {"broker": broker, "start_broker": False}}
        paths.append(write_testbed(folder / name, "sound", ["fog"], nodes=nodes))
    testbed, ready = load_testbed(paths[0]), spawn.Event()
    answerer = spawn.Process(target=_answer, args=(paths[1], ready), daemon=True)
    network = Network(testbed, testbed.node("mobile"), "mobile", Listener())

    async def keep_sending(size_bytes: int, until_s: float) -> int:
        count = 0
        while time.monotonic() < until_s:
            await network.request("fog", Fill(blobs=[bytes(size_bytes)]), timeout_s=10)
            count += 1
        return count

    answerer.start()
    try:
        broker = testbed.node("fog").broker
        assert broker
        await network.dial("fog", broker, hello=Hello(run="benchmark")).up.wait()
        if not await asyncio.to_thread(ready.wait, 30):
            raise TimeoutError("the answering process did not connect")
        network.channel("fog").expected_bps = 1e9
        await keep_sending(0, time.monotonic() + 0.2)
        for size_bytes in SIZES_BYTES:
            began_s = time.monotonic()
            counts = await asyncio.gather(
                *(keep_sending(size_bytes, began_s + seconds) for _ in range(IN_FLIGHT))
            )
            rates.append(sum(counts) / (time.monotonic() - began_s))
    finally:
        await network.close()
        answerer.kill()
        answerer.join()
    return rates


async def throughput(cluster: NatsCluster, folder: Path, seconds: float) -> None:
    url = f"mqtt://127.0.0.1:{free_ports(1)[0]}"
    own = load_testbed(write_testbed(folder, "sound", ["fog"], nodes={"fog": {"broker": url}}))
    ways = {
        "Mosquitto": (url, url),
        "NATS, through one member": (cluster.urls, cluster.urls),
        "NATS, across two members": (cluster.urls, rotated(cluster.urls, 1)),
    }
    async with running_broker(own, own.node("fog")):
        rows = [
            (name, *(f"{rate:,.0f}" for rate in await messages_per_s(folder, *ends, seconds)))
            for name, ends in ways.items()
        ]
    print_table(("broker", *(f"answered messages of {size:,} bytes a second" for size in SIZES_BYTES)), rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=6)
    parser.add_argument("--freezes", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=2, help="for each rate; 0 leaves the rates out")
    args = parser.parse_args()
    faults = [("killed", args.kills, KILL_TARGET_S), ("frozen", args.freezes, FREEZE_TARGET_S)]
    rows, met, moments = [], True, random.Random(1)
    with tempfile.TemporaryDirectory() as scratch, nats_cluster(Path(scratch, "nats")) as cluster:
        if args.seconds:
            uvloop.run(throughput(cluster, Path(scratch), args.seconds))
            print()
        for name, times, target_s in (fault for fault in faults if fault[1]):
            (folder := Path(scratch, name)).mkdir()
            with stream_through(cluster, folder, (0, 1, 2)) as run:
                pids = itertools.cycle([run.process.pid, *(agent.pid for agent in run.lab.agents.values())])
                pauses_s = []
                for pid in itertools.islice(pids, times):
                    time.sleep(moments.uniform(0, 0.2))  # the seeded moment within a frame
                    pauses_s.append(pause_s(run, cluster, member_in_use(cluster, pid), name == "frozen"))
                summary = run.stop()
                lost = harm(run, summary)
            timing = (f"{statistics.median(pauses_s):.2f}", f"{max(pauses_s):.2f}", f"{target_s:g}")
            rows.append((name, times, summary["frames_in"], *lost.values(), *timing))
            met &= max(pauses_s) < target_s and not lost["frames"]
    header = ("member in use", "times", "frames", "frames lost or wrong", "servers dropped")
    print_table((*header, "median pause (s)", "longest pause (s)", "target (s)"), rows)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
