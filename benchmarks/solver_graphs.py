"""Seeded paced pipelines for the solver's benchmarks: graphs of common shapes, on varied platforms."""

import itertools
import random
from collections.abc import Callable
from typing import Any

Pairs = set[tuple[int, int]]
PERIOD_S = 0.2


def _chain(rng: random.Random, count: int) -> Pairs:
    skips = {(i, i + 3) for i in range(count - 3) if rng.random() < 0.15}
    return skips | set(itertools.pairwise(range(count)))


def _fork_join(rng: random.Random, count: int) -> Pairs:
    pairs, fork = set(), 0
    while fork < count - 1:
        join = min(count - 1, fork + rng.randint(3, 14))
        pairs |= {pair for i in range(fork + 1, join) for pair in ((fork, i), (i, join))} or {(fork, join)}
        fork = join
    return pairs


def _wide_fan(rng: random.Random, count: int) -> Pairs:
    """Short chains side by side, between one split and one merge."""
    pairs, length = set(), rng.randint(1, 4)
    for first in range(1, count - 1, length):
        pairs |= set(itertools.pairwise([0, *range(first, min(first + length, count - 1)), count - 1]))
    return pairs


def _layers(rng: random.Random, count: int) -> Pairs:
    width = max(2, round(count**0.5))
    return {
        (rng.randrange(width) + (j // width - 1) * width, j) for j in range(width, count) for _ in range(2)
    }


def _tree(rng: random.Random, count: int) -> Pairs:
    """Many inputs, reduced to one result."""
    fan = rng.randint(2, 5)
    return {(count - 1 - i, count - 1 - (i - 1) // fan) for i in range(1, count)}


SHAPES: dict[str, Callable[[random.Random, int], Pairs]] = {
    "chain": _chain,
    "fork-join": _fork_join,
    "wide fan": _wide_fan,
    "layers": _layers,
    "tree": _tree,
}


def pipeline(shape: str, tasks: int, seed: int) -> dict[str, Any]:
    """Even seeds have even weights, and odd seeds skewed ones. The mobile cannot keep up alone."""
    rng = random.Random(f"{shape} {tasks} {seed}")
    platform, inner = _platform(rng), tasks - 2
    pairs, skew = SHAPES[shape](rng, inner), 1.6 if seed % 2 else 0.4
    fog_hz = platform["nodes"]["fog"]["max_frequency"]
    work = _shares(rng, inner, skew, rng.uniform(0.5, 0.95) * fog_hz * PERIOD_S)
    outputs, frame_bits = _shares(rng, inner, skew, rng.uniform(2e6, 1.2e7)), rng.uniform(4e5, 2e6)
    slower = rng.uniform(2, 4)  # a phone's cycle does less, and not by the same factor in every task
    entries = [
        {"mobile": cycles * slower * rng.uniform(0.85, 1.15), "fog": cycles, "cloud": cycles * 0.9}
        for cycles in (min(cycles, 0.5 * fog_hz * PERIOD_S) for cycles in work)
    ]
    edges = [(f"t{i}", f"t{j}", outputs[i]) for i, j in sorted(pairs)]
    edges += [("source", f"t{i}", frame_bits) for i in sorted({*range(inner)} - {j for _, j in pairs})]
    edges += [(f"t{i}", "sink", 2e4) for i in sorted({*range(inner)} - {i for i, _ in pairs})]
    return platform | {
        "deadline": PERIOD_S,
        "scheduling": "pts",
        "pipeline": True,
        "paced": True,
        "send_once": True,
        "tasks": [
            {"name": "source", "cycles": 0},
            *[{"name": f"t{i}", "cycles": cycles} for i, cycles in enumerate(entries)],
            {"name": "sink", "cycles": 0},
        ],
        "edges": [{"from": a, "to": b, "size": bits} for a, b, bits in edges],
    }


def _shares(rng: random.Random, count: int, skew: float, total: float) -> list[float]:
    weights = [rng.lognormvariate(0, skew) for _ in range(count)]
    scale = total / sum(weights)
    return [weight * scale for weight in weights]


def _platform(rng: random.Random) -> dict[str, Any]:
    """A phone, a small server and a cloud, each with a table of frequencies. The watts are made up."""

    def node(tier: str, top_hz: float, busy_w: float, idle_w: float) -> dict[str, Any]:
        top_hz, exponent, steps = top_hz * rng.uniform(0.85, 1.15), rng.uniform(2.2, 3), rng.randint(4, 8)
        return {
            "tier": tier,
            "max_frequency": top_hz,
            "steps": [top_hz * (1 - 0.7 * i / (steps - 1)) for i in range(steps)],
            "idle_power": idle_w * rng.uniform(0.6, 1.4),
            "power_scale": busy_w * rng.uniform(0.7, 1.3) / top_hz**exponent,
            "power_exponent": exponent,
        }

    def radio(server: str, up_bps: float, delay_s: float, idle_w: float) -> dict[str, Any]:
        up_bps *= rng.uniform(0.7, 1.5)
        rates = {"server": server, "max_up": up_bps, "max_down": 1.5 * up_bps}
        sending = {"tx_scale": rng.uniform(0.6, 1.4) / up_bps**2.3, "tx_exponent": 2.3}
        receiving = {"rx_scale": rng.uniform(0.2, 0.5) / up_bps**2.1, "rx_exponent": 2.1}
        return rates | sending | receiving | {"delay": delay_s, "idle_power": idle_w}

    wire = {"rate": 2e8, "delay": 0.008, "hops": 3, "hop_power": 0.57, "idle_power": 0.001}
    return {
        "nodes": {
            "mobile": node("mobile", 2e9, 3, 1.2),
            "fog": node("fog", 3e9, 7, 1.2),
            "cloud": node("cloud", 3.4e9, 9, 2),
        },
        "radios": [radio("fog", 4e7, 0.002, 0.08), radio("cloud", 1.5e7, 0.015, 0.25)],
        "backhauls": [wire | {"between": ["fog", "cloud"]}],
    }
