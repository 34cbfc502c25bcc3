"""Measure the power at each CPU step and number of busy cores."""

import asyncio
import contextlib
import itertools
import os
import random
import statistics
from collections.abc import AsyncIterator, Callable

from ecomobifog.agent.hardware.actuators.processor import Processor
from ecomobifog.agent.hardware.calibration.curves import LEAST_SHARE_HELD, CpuPoint
from ecomobifog.agent.hardware.calibration.gauge import Gauge, NoFit
from ecomobifog.agent.hardware.calibration.load import Load, running_load

CLONE = "calibration"
# Any step of a clock may be the odd one. A quota's steps lie on a line.
MOST_CLOCK_STEPS, MOST_QUOTA_STEPS = 32, 8


@contextlib.asynccontextmanager
async def loaded(processor: Processor) -> AsyncIterator[Load]:
    """A resting load, as a clone of this processor."""
    async with running_load() as load:
        try:
            processor.adopt(CLONE, load.pid)
            yield load
        finally:
            processor.release(CLONE)


def chosen_steps(processor: Processor) -> list[float]:
    steps_hz, most = processor.steps_hz, MOST_CLOCK_STEPS if processor.scales_voltage else MOST_QUOTA_STEPS
    return sorted({steps_hz[round(n * (len(steps_hz) - 1) / (most - 1))] for n in range(most)})


def chosen_states(processor: Processor, cores: int) -> list[tuple[float, int]]:
    """A round's speeds, each with a number of busy cores. At speed 0 the governor has the clock."""
    steps_hz = chosen_steps(processor)
    counts = [n for n in range(2, cores + 1) if n <= 4 or n.bit_count() == 1 or n == cores]
    if processor.scales_voltage:
        return [(0, 0), (0, 0), *itertools.product(steps_hz, [0, 1, *counts])]
    # A quota changes neither the idle power nor what the cores draw while they run.
    return [(0, 0), (0, 0), *((hz, 1) for hz in steps_hz), *((steps_hz[-1], count) for count in counts)]


async def sweep_cpu(
    processor: Processor, gauge: Gauge, rounds: int, tell: Callable[[str], None], cores: int = 1
) -> tuple[list[CpuPoint], list[str]]:
    """The points, and warnings. The steps are shuffled each round, so heating does not bias the fit."""
    # `doctor` uses this file, and needs no NumPy.
    from ecomobifog.agent.hardware.calibration.cpu_table import needs_more_rounds

    points, warnings, order, number = list[CpuPoint](), {}, random.Random(0), 0
    async with contextlib.AsyncExitStack() as stack:
        loads = [await stack.enter_async_context(loaded(processor))]
        usable = (
            len(os.sched_getaffinity(loads[0].pid))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
        if usable < cores:
            warnings["cores"] = (
                f"tasks can use only {usable} of the node's {cores} `cores`; no more are swept"
            )
        while len(loads) < min(cores, usable):
            loads.append(await stack.enter_async_context(running_load()))
            processor.adopt(CLONE, loads[-1].pid)
        states = chosen_states(processor, len(loads))
        while needs_more_rounds(points, number, rounds):
            number += 1
            tell(
                f"CPU, round {number}"
                + (f" of {rounds}" if number <= rounds else ", since the meter is noisy")
            )
            for step_hz, count in order.sample(states, len(states)):
                applied = processor.set_speed(CLONE, step_hz or None)
                await asyncio.gather(*(load.work(True) for load in loads[:count]))
                await asyncio.to_thread(processor.read)
                watts = await gauge.watts()
                reading = await asyncio.to_thread(processor.read)
                done = await asyncio.gather(*(load.work(False) for load in loads[:count]))
                if not step_hz:
                    points.append(CpuPoint(0, watts))
                    if (reading.busy_fraction or 0) > 0.2:
                        warnings["busy"] = "other programs kept the CPU busy; stop them, and calibrate again"
                elif reading.throttled:
                    warnings["throttled"] = f"some points were left out: {processor.watch.trouble}"
                elif applied.actuator != processor.actuator:
                    raise NoFit(f"the CPU speed could not be set: {applied.note}")
                else:
                    share_held = sum(each.cpu_s / each.wall_s / count for each in done) / applied.share
                    work_per_s = done[0].rounds / done[0].cpu_s if done and done[0].cpu_s else 0.0
                    points.append(CpuPoint(applied.applied_hz, watts, share_held, work_per_s, count))
    for count in {point.cores for point in points if point.speed_hz} - {0}:
        held = statistics.median(p.share_held for p in points if p.speed_hz and p.cores == count)
        if held < LEAST_SHARE_HELD:
            cause = "another program or a quota took the rest"
            cause += f", so points with {count} cores are left out" * (count > 1)
            warnings[f"share {count}"] = f"the load got only {held:.0%} of its CPU time; {cause}"
    return points, list(warnings.values())
