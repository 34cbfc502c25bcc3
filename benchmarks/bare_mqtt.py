"""The floor: messages passed round a route with aiomqtt alone, one process for each node."""

import asyncio
import contextlib
import itertools
import multiprocessing
import os
import socket
import time
from collections.abc import Mapping, Sequence
from multiprocessing.connection import Connection
from multiprocessing.synchronize import Barrier
from typing import NamedTuple
from unittest import mock

import aiomqtt
import uvloop

# Or glibc hands each large message's memory back to the kernel, and page faults would halve the floor's rate.
KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


class Hop(NamedTuple):
    sender: str
    receiver: str
    port: int  # of the broker that the two meet on
    sizes_bytes: Sequence[int]  # one message for each


def round_times_s(route: Sequence[Hop], rounds: int) -> list[float]:
    spawn = multiprocessing.get_context("spawn")
    nodes = list(dict.fromkeys(hop.sender for hop in route))
    barrier, (ours, theirs) = spawn.Barrier(len(nodes)), spawn.Pipe()
    processes = [spawn.Process(target=_node, args=(node, route, rounds, barrier, theirs)) for node in nodes]
    with mock.patch.dict(os.environ, KEEP_MEMORY):
        for process in processes:
            process.start()
    times_s = ours.recv()
    for process in processes:
        process.join()
    return list(times_s)


def _node(name: str, route: Sequence[Hop], rounds: int, barrier: Barrier, results: Connection) -> None:
    async def main() -> None:
        async with contextlib.AsyncExitStack() as stack:
            clients = {}
            for port in {hop.port for hop in route if name in (hop.sender, hop.receiver)}:
                options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
                clients[port] = await stack.enter_async_context(
                    aiomqtt.Client("127.0.0.1", port, socket_options=options)
                )
                await clients[port].subscribe(f"bare/{name}")
            await asyncio.to_thread(barrier.wait)
            stamps_s = await _relay(name, route, rounds, clients)
            if name == route[0].sender:
                results.send([after - before for before, after in itertools.pairwise(stamps_s)])
            await asyncio.to_thread(barrier.wait)

    uvloop.run(main())


async def _relay(
    name: str, route: Sequence[Hop], rounds: int, clients: Mapping[int, aiomqtt.Client]
) -> list[float]:
    payloads = {size: bytes(size) for hop in route for size in hop.sizes_bytes}
    stamps_s = [time.perf_counter()]
    for _ in range(rounds):
        for hop in route:
            for size in hop.sizes_bytes:
                if hop.sender == name:
                    await clients[hop.port].publish(f"bare/{hop.receiver}", payloads[size])
                elif hop.receiver == name:
                    await anext(clients[hop.port].messages)
        stamps_s.append(time.perf_counter())
    return stamps_s
