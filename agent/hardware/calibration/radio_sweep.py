"""Measure a mobile's power while it only sends or only receives, at several rates, and then at rest.

It needs only the server's broker. Sending is publishing to a topic with no subscriber. Receiving is asking
again and again for one retained message, since each new subscription makes the broker repeat it.
"""

import asyncio
import contextlib
import math
import os
import random
import statistics
import time
from collections.abc import AsyncIterator, Callable
from functools import partial

import aiomqtt

from ecomobifog.agent.hardware.calibration.curves import Direction, MeasuredStates, RadioCurve, RadioPoint
from ecomobifog.agent.hardware.calibration.fit import fit_curves
from ecomobifog.agent.hardware.calibration.gauge import Gauge, NoFit
from ecomobifog.agent.hardware.calibration.radio_states import measure_states
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.transport.client import Client
from ecomobifog.agent.transport.dial import explain, make_client
from ecomobifog.agent.transport.pacer import Pacer
from ecomobifog.agent.transport.size_limit import SizeLimit
from ecomobifog.testbed.credentials import is_existing
from ecomobifog.testbed.model import Node, Testbed

# Of what the link carries. The last stays clear of its limit, where the rate would wander.
RATE_PARTS = (0.1, 0.3, 0.5, 0.7, 0.9)
WAYS: tuple[Direction, ...] = ("tx", "rx")
# Chunks last as long as a run's do, so that the radio gets as little sleep between them.
CHUNK_S = 0.01
SMALLEST_CHUNK_BYTES, LARGEST_CHUNK_BYTES = 2048, 2**18
# Enough to fill a link whose round trip is 0.3 s.
CHUNKS_IN_FLIGHT = 32
FIRST_BPS = 500e3
TIMEOUT_S = 20.0
# A bend is kept where it passes an F-test at about the 0.3 % level, and moves the points by over 1 %.
BEND_F, LEAST_BEND = 10, 0.01


class Traffic:
    """Counts only the bytes that have crossed the link."""

    def __init__(self, client: aiomqtt.Client, topic: str, largest_bytes: int) -> None:
        self._client, self._topic, self._largest_bytes = client, topic, largest_bytes
        self._crossed_bytes = 0

    @contextlib.asynccontextmanager
    async def flowing(self, way: Direction, rate_bps: float) -> AsyncIterator[Callable[[], float]]:
        """Yields a function that returns the rate reached so far."""
        chunk = os.urandom(min(max(int(rate_bps * CHUNK_S / 8), SMALLEST_CHUNK_BYTES), self._largest_bytes))
        if way == "rx":
            await self._client.publish(self._topic, chunk, qos=1, retain=True)
        stop = asyncio.Event()
        self._crossed_bytes, start_s = 0, time.monotonic()
        pump = asyncio.create_task(self._pump(way, chunk, rate_bps, stop))
        try:
            yield lambda: 8 * self._crossed_bytes / (time.monotonic() - start_s)
            stop.set()
            await pump
        finally:
            pump.cancel()
            await asyncio.gather(pump, return_exceptions=True)
        if way == "rx":
            await self._client.unsubscribe(self._topic)
            await self._client.publish(self._topic, b"", qos=1, retain=True)

    async def _pump(self, way: Direction, chunk: bytes, rate_bps: float, stop: asyncio.Event) -> None:
        pacer, room = Pacer(), asyncio.Semaphore(CHUNKS_IN_FLIGHT)

        async def move_one() -> None:
            if way == "tx":
                await self._client.publish(self._topic, chunk, qos=1)
            else:
                await self._client.subscribe(self._topic)
                async with asyncio.timeout(TIMEOUT_S):
                    await anext(self._client.messages)
            self._crossed_bytes += len(chunk)
            room.release()

        async with asyncio.TaskGroup() as moves:
            while not stop.is_set():
                await room.acquire()
                moves.create_task(move_one())
                await pacer.wait(len(chunk), rate_bps)


async def sweep_radio(
    testbed: Testbed,
    mobile: Node,
    server: Node,
    gauge: Gauge,
    rounds: int,
    most_bps: float,
    idle_w: float,
    core_w: float,
    tell: Callable[[str], None],
) -> tuple[RadioCurve, MeasuredStates]:
    """`idle_w` is the host's power with no traffic, and `core_w` is what one busy core adds to it."""
    assert server.broker
    link, name = testbed.link(mobile.name, server.name), mobile.name
    topic = Topics(testbed.name).message(name, name, name)
    dial = partial(
        make_client,
        testbed,
        mobile,
        server.broker,
        identifier=f"ecomobifog-calibrate-{os.urandom(4).hex()}",
        interface=link.interface,
        timeout=TIMEOUT_S,
        max_inflight_messages=CHUNKS_IN_FLIGHT,
    )
    client = dial(will=aiomqtt.Will(topic, b"", retain=True))
    client.pending_calls_threshold = 2 * CHUNKS_IN_FLIGHT
    caps_bps = {"tx": link.max_up_bps or math.inf, "rx": link.max_down_bps or math.inf}
    failure = None
    try:
        largest_bytes = LARGEST_CHUNK_BYTES
        if is_existing(testbed, server.broker):
            largest_bytes = await _largest_chunk_bytes(dial, topic)
        await client.__aenter__()
        caps_bps = {way: min(bps, most_bps) for way, bps in caps_bps.items()}
        traffic = Traffic(client, topic, largest_bytes)
        points, core_share = await _sweep(
            traffic, caps_bps, gauge, rounds, lambda s: tell(f"{server.name}{s}")
        )
        curve = fit_radio(points, idle_w)
        tell(f"{server.name}'s radio: watching it fall asleep and wake")
        # Chunks come at one pace whatever the rate, so the CPU that sends them looks like base power.
        base_w = max(curve.idle_w - core_share * core_w, 0)
        states = await measure_states(lambda: client.publish(topic, qos=1), gauge, rounds, idle_w, base_w)
    except* aiomqtt.MqttError as errors:
        failure = explain(errors.exceptions[0], mobile, server.broker)
    except* NoFit as errors:
        failure = str(errors.exceptions[0])
    except* TimeoutError:
        failure = f"{server.broker} returns no retained message to {name}; check it with `ecomobifog doctor`"
    finally:
        # With no DISCONNECT the broker sends our will, which clears the retained message however we end.
        client.abort()
    if failure:
        raise NoFit(failure)
    return curve, states


async def _largest_chunk_bytes(dial: Callable[[], Client], topic: str) -> int:
    """As in a run on a broker that somebody else set up, which may drop a large message or hang up on it."""
    limit = SizeLimit(topic)
    while not limit.known:
        client = dial()
        try:
            await limit.find(await client.__aenter__())
        finally:
            client.abort()
    if limit.refused_bytes and not limit.passed_bytes:
        raise NoFit(f"its broker refuses a message of {limit.refused_bytes} bytes; raise the broker's limit")
    return limit.usable_bytes - len(topic)


async def _sweep(
    traffic: Traffic, caps_bps: dict[str, float], gauge: Gauge, rounds: int, tell: Callable[[str], None]
) -> tuple[list[RadioPoint], float]:
    """The points, and the share of a core that this thread used at the lowest rates."""
    plan = []
    for way in WAYS:
        capacity_bps = await _capacity_bps(traffic, way, caps_bps[way], min(gauge.point_s, 2))
        plan += [(way, part * capacity_bps) for part in RATE_PARTS]
    megabytes = sum(bps for _, bps in plan) * gauge.point_s * rounds / 8e6
    points, core_shares, order = [], [], random.Random(0)
    for number in range(rounds):
        tell(f"'s radio, round {number + 1} of {rounds} ({megabytes:.0f} MB in all)")
        for way, rate_bps in order.sample(plan, len(plan)):
            async with traffic.flowing(way, rate_bps) as reached_bps:
                start_s, start_cpu_s = time.monotonic(), time.thread_time()
                watts = await gauge.watts()
                points.append(RadioPoint(way, reached_bps(), watts))
                if (way, rate_bps) in plan[:: len(RATE_PARTS)]:
                    core_shares.append((time.thread_time() - start_cpu_s) / (time.monotonic() - start_s))
    return points, statistics.mean(core_shares)


async def _capacity_bps(traffic: Traffic, way: Direction, cap_bps: float, seconds: float) -> float:
    """It climbs to the cap, since a slow link would take minutes to drain a fast one's chunks."""
    asked_bps = min(FIRST_BPS, cap_bps)
    while True:
        async with traffic.flowing(way, asked_bps) as reached_bps:
            await asyncio.sleep(seconds)
            found_bps = min(reached_bps(), asked_bps)
        if not found_bps:
            raise NoFit(f"no data crossed the link in {seconds:g} s; check it with `ecomobifog doctor`")
        if asked_bps == cap_bps or found_bps < 0.6 * asked_bps:
            return found_bps
        asked_bps = min(4 * asked_bps, cap_bps)


def fit_radio(points: list[RadioPoint], idle_w: float) -> RadioCurve:
    """`idle_w` is the host's power with no traffic."""
    at_rate_bps = max(point.rate_bps for point in points)
    curves = [[(p.rate_bps / at_rate_bps, p.watts) for p in points if p.way == way] for way in WAYS]
    fit = fit_curves(curves, floor_w=idle_w)
    # A bend that noise made would have every plan slow the link for nothing.
    chance = max(BEND_F * fit.rms_error**2 / max(len(points) - 5, 1), LEAST_BEND**2)
    for straight in ((0, 1), (1,), (0,)):
        simpler = fit_curves(curves, idle_w, straight)
        if simpler.rms_error**2 - fit.rms_error**2 <= chance:
            fit = simpler
            break
    rise_w = statistics.mean(point.watts for point in points) - idle_w
    if rise_w <= max(fit.rms_error, 0.005) * idle_w:
        raise NoFit(
            "the meter shows no clear rise with traffic; does it cover this radio? If so, raise --seconds"
        )
    return RadioCurve(
        idle_w=fit.base_w,
        at_rate_bps=at_rate_bps,
        busy_w=dict(zip(WAYS, fit.scales_w, strict=True)),
        exponent=dict(zip(WAYS, fit.exponents, strict=True)),
        rms_error=fit.rms_error,
        worst_error=fit.worst_error,
        host_idle_w=idle_w,
        points=points,
    )
