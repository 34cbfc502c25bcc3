"""Seeded families of scenes for regret.py: the demo's three devices, under workloads and links that vary.

The shapes come from public measurements where there are any. Each family's docstring names its source.
"""

import functools
import itertools
import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ecomobifog.agent.hardware.power import ASSUMED_NODE, backhaul_power, radio_power
from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.simulator.scene import FrameCosts, LinkTruth, NodeTruth, Scene, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec
from ecomobifog.testbed.model import Link, Stream
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import NodePower

# Each node's slowdown, its clones and its steps in GHz; then each link's rate and delay.
NODES = {
    "mobile": (6.0, 1, (0.6, 0.9, 1.2, 1.5, 1.8)),
    "fog": (1.25, 8, (0.8, 1.2, 1.6, 2.0, 2.4, 2.8)),
    "cloud": (1.0, 32, (1.2, 1.8, 2.4, 3.0, 3.5)),
}
LINKS = {("mobile", "fog"): (30e6, 0.002), ("mobile", "cloud"): (10e6, 0.02), ("fog", "cloud"): (100e6, 0.01)}
# The deviation of the logarithm of a frame's time. MobileNetV2 on a Jetson under its governor has 0.038
# (Daniel Kang, github.com/dankang21/jetson-latency-lab).
JITTER = 0.038

Case = tuple[Scene, RunOptions]
Chain = Sequence[tuple[float, float]]  # the work of each task that is called, and its output in bytes
FAMILIES: dict[str, Callable[[random.Random], Case]] = {}


def family(make: Callable[[random.Random], Case]) -> Callable[[random.Random], Case]:
    FAMILIES[make.__name__.replace("_", "-")] = make
    return make


def case(name: str, seed: int, frames: int = 600, **stream: object) -> Case:
    scene, options = FAMILIES[name](random.Random(f"{name}/{seed}"))
    return scene, replace(options, frames=frames, seed=seed, stream=replace(options.stream, **stream))


def offer(tier: str) -> Offer:
    _, clones, steps_ghz = NODES[tier]
    steps_hz = tuple(ghz * 1e9 for ghz in steps_ghz)
    power = NodePower(**ASSUMED_NODE[tier], top_hz=steps_hz[-1], sources={})
    return Offer(
        tier=tier, actuator="cpufreq", emulated=False, steps_hz=steps_hz, containers=clones, power=power
    )


def _sequence(values):
    """An endless iterator's values, by number."""
    drawn = []

    def at(number):
        drawn.extend(itertools.islice(values, max(number + 1 - len(drawn), 0)))
        return drawn[number]

    return at


def chain(
    rng: random.Random,
    tasks: int,
    frames,
    deadline_s: float,
    period_s: float | None,
    *,
    nodes: Sequence[str] = tuple(NODES),
    stretch: Mapping[str, Callable[[int], float]] | None = None,
    first_call: Mapping[str, float] | None = None,
    conditions: Sequence[Condition] = (),
    objective: str = "eco",
) -> Case:
    """`frames` yields each frame's size and its chain."""
    names, jitter = [f"task{number}" for number in range(tasks)], random.Random(rng.random())
    specs = {name: TaskSpec((before,), None, 1) for before, name in itertools.pairwise(["frame", *names])}
    graph = Graph("chain", "", "frame", None, bool(period_s), specs, {"show": (names[-1],)})
    costs = _sequence(
        FrameCosts(
            round(size_bytes),
            {
                name: TaskCost(work * jitter.lognormvariate(0, JITTER), 0.0002, round(output_bytes))
                for name, (work, output_bytes) in zip(names, its, strict=False)
            },
        )
        for size_bytes, its in frames
    )
    links = {}
    for ends, (rate_bps, delay_s) in LINKS.items():
        if set(ends) <= set(nodes):
            power = radio_power("", *ends, ends[1], Link()) if "mobile" in ends else backhaul_power(Link())
            link = LinkTruth(rate_bps=rate_bps, delay_s=delay_s, power=power, restarts=True)
            links |= dict.fromkeys(itertools.permutations(ends), link)
    truths = {
        name: NodeTruth(
            offer=offer(name), slowdown=NODES[name][0], stretch=(stretch or {}).get(name, lambda frame: 1.0)
        )
        for name in nodes
    }
    scene = Scene(
        mobile="mobile",
        workload=Workload(graph, costs, first_call),
        nodes=truths,
        links=links,
        period_s=period_s,
        trip_s=0.0005,
    )
    stream = Stream(app="chain", deadline_s=deadline_s, objective=objective)
    return scene, RunOptions(stream=stream, conditions=tuple(conditions))


def _vision(rng: random.Random, most_s: float = 0.12) -> tuple[float, Chain]:
    """A picture, made smaller, searched and summed up."""
    work_s, size_bytes = math.exp(rng.uniform(math.log(0.01), math.log(most_s))), rng.uniform(20e3, 90e3)
    return size_bytes, [
        (0.1 * work_s, size_bytes * rng.uniform(0.2, 2)),
        (0.8 * work_s, 3000),
        (0.1 * work_s, 300),
    ]


def _runs(rng: random.Random, calm: Callable[[], float], busy: Callable[[], float]):
    """Whether each frame is in a busy run. The first few are not."""
    rng = random.Random(rng.random())
    yield from [False] * 4
    while True:
        yield from [False] * math.ceil(calm(rng))
        yield from [True] * math.ceil(busy(rng))


@family
def steady(rng):
    return chain(rng, 3, itertools.repeat(_vision(rng)), rng.uniform(0.3, 0.5), rng.choice([0.25, 0.5, None]))


@family
def cpu_jumps(rng):
    """Each node is 1.8 times slower for a third of the time, in runs, as a shared virtual machine is."""

    def jumps():
        return _sequence(
            1.8 if slow else 1.0
            for slow in _runs(rng, lambda r: r.expovariate(1 / 30), lambda r: r.expovariate(1 / 15))
        )

    frames = itertools.repeat(_vision(rng, 0.08))
    return chain(
        rng,
        3,
        frames,
        rng.uniform(0.3, 0.5),
        rng.choice([0.33, 0.5, None]),
        stretch={name: jumps() for name in NODES},
    )


@family
def spread(rng):
    work_s, draw = rng.uniform(0.012, 0.04), random.Random(rng.random())
    frames = ((4000, [(work_s * draw.lognormvariate(0, 0.6), 200)]) for _ in itertools.count())
    return chain(rng, 1, frames, rng.uniform(0.3, 0.5), rng.choice([0.33, 0.5]))


@family
def outlier(rng):
    work_s, at, odd_s = rng.uniform(0.004, 0.012), rng.randint(8, 100), rng.uniform(0.08, 0.25)
    return chain(
        rng, 1, ((2000, [(odd_s if n == at else work_s, 200)]) for n in itertools.count()), 0.3, 0.25
    )


def _trap(rng, skip):
    """A camera trap takes ten pictures for each trigger, of up to four animals (MICA, INBO)."""
    each_s, draw = rng.uniform(0.015, 0.035), random.Random(rng.random())

    def frames():
        for busy, run in itertools.groupby(
            _runs(rng, lambda r: r.expovariate(1 / 40), lambda r: r.choices([10, 20], [10, 1])[0])
        ):
            animals = busy * draw.choices([1, 2, 3, 4], [108, 40, 62, 24])[0]
            gate = (0.004, 12_000 if busy else 0 if skip else 20)
            yield from (
                (50_000, [gate, (0.0001 + each_s * animals, 200)][: 2 if gate[1] else 1]) for _ in run
            )

    return chain(rng, 2, frames(), rng.uniform(0.3, 0.5), 0.5)


FAMILIES["bursts"], FAMILIES["bursts-skip"] = (
    functools.partial(_trap, skip=False),
    functools.partial(_trap, skip=True),
)


@family
def size(rng):
    """Utterances, whose work follows their length: a median of 5.2 s, and a log deviation of 1.24
    (VoxConverse, by Chung and others). They are cut at 30 s, and sent at 16 kbit/s.
    """
    per_s, draw = rng.uniform(0.002, 0.006), random.Random(rng.random())
    lengths_s = (min(5.2 * draw.lognormvariate(0, 1.24), 30) for _ in itertools.count())
    return chain(
        rng, 1, ((2000 * its, [(per_s * its, 200)]) for its in lengths_s), rng.uniform(0.4, 0.6), 0.5
    )


@family
def size_lte(rng):
    """Short inputs, and a long one every half minute or so, with only LTE to a cloud."""
    long_s, every = rng.uniform(0.12, 0.2), rng.randint(30, 60)
    frames = (
        (40_000, [(long_s, 200)]) if n % every == every // 2 else (1000, [(0.003, 200)])
        for n in itertools.count()
    )
    return chain(rng, 1, frames, 0.7, 0.5, nodes=("mobile", "cloud"), objective="mobile")


def _gated(rng, first_call):
    work_s, draw = rng.uniform(0.3, 0.7), random.Random(rng.random())
    frames = (
        (16_000, [(0.001, 60_000), (work_s * draw.uniform(0.7, 1.3), 100)] if busy else [(0.001, 0)])
        for busy in _runs(rng, lambda r: r.uniform(5, 30), lambda r: 1)
    )
    return chain(rng, 2, frames, 2.0, 0.5, first_call={"task1": first_call * work_s})


FAMILIES["gate"], FAMILIES["first-call"] = (
    functools.partial(_gated, first_call=0),
    functools.partial(_gated, first_call=3),
)


@family
def slow_lte(rng):
    """A frame every 20 to 60 s, so that LTE sleeps between them."""
    frames = itertools.repeat((100_000, [(math.exp(rng.uniform(math.log(0.2), math.log(3))), 500)]))
    return chain(rng, 1, frames, 20.0, rng.uniform(20, 60), nodes=("mobile", "cloud"), objective="mobile")


def _on_the_move(rng, rates_bps):
    frames = itertools.repeat((rng.uniform(30e3, 60e3), [(0.01, 60_000), (rng.uniform(0.04, 0.07), 200)]))
    script = [
        Condition(at_s, "fog", "on" if rate_bps else "off", rate_bps or None)
        for at_s, rate_bps in enumerate(rates_bps)
        if at_s == 0 or rate_bps != rates_bps[at_s - 1]
    ]
    return chain(rng, 2, frames, rng.uniform(0.3, 0.4), 1 / 3, conditions=script)


@family
def fade(rng):
    """The fog's WiFi falls to a trickle for up to half a minute, once or twice."""
    rates_bps = [30e6] * 1000
    for start_s in rng.sample([rng.randint(10, 60), rng.randint(100, 160)], rng.randint(1, 2)):
        lasts_s = rng.randint(10, 30)
        rates_bps[start_s : start_s + lasts_s] = [rng.uniform(0.5e6, 1.5e6)] * lasts_s
    return _on_the_move(rng, rates_bps)


@family
def drive(rng):
    """The fog's link as on a 4G drive (Lumos5G, by Narayanan and others, at a quarter of the rate): a median
    of 8 Mbit/s, a log deviation of 0.8, a correlation of 0.8 between seconds, and an outage each minute.
    """
    level, dark_until_s, rates_bps = 0.0, 0, []
    for at_s in range(1000):
        level = 0.8 * level + rng.gauss(0, 0.48)
        if at_s > 5 and rng.random() < 1 / 60:
            dark_until_s = at_s + rng.randint(1, 12)
        rates_bps.append(0 if at_s < dark_until_s else 8e6 * math.exp(level))
    return _on_the_move(rng, rates_bps)


@family
def thermal(rng):
    """The fog heats up, and over 30 frames becomes up to three times slower."""
    start, most = rng.randint(100, 300), rng.uniform(1.5, 3)
    stretch = {"fog": lambda frame: 1 + (most - 1) * min(max((frame - start) / 30, 0), 1)}
    frames = itertools.repeat((40_000, [(0.005, 40_000), (rng.uniform(0.04, 0.1), 300)]))
    return chain(rng, 2, frames, rng.uniform(0.3, 0.4), 0.5, stretch=stretch)


@family
def too_fast(rng):
    """No node, or only the fastest at its top speed, keeps up with 15 frames a second."""
    return chain(rng, 1, itertools.repeat((4000, [(rng.uniform(0.04, 0.09), 200)])), 0.3, 1 / 15)
