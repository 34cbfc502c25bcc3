"""Seeded problems as live runs make them, on devices that vary around those of the demo."""

import itertools
import random
from typing import Any

Plain = dict[str, Any]

STREAMS = ("files", "paced", "paced, frames differ", "paced, long heavy frames")
# By tier: top frequency, a busy core's watts there, idle watts, clones, and cycles for each of a mobile's.
_NODES = {
    "mobile": (1.8e9, 3.0, 1.5, 1, 1.0),
    "fog": (2.8e9, 6.0, 8.0, 8, 0.3),
    "cloud": (3.5e9, 8.0, 60.0, 32, 0.28),
}
_RADIOS = {
    "fog": {"tx_scale": 1e-8, "rx_scale": 5e-9, "base_power": 0.4, "tail": 0.25, "wake_time": 0.0},
    "cloud": {"tx_scale": 8e-8, "rx_scale": 1.5e-8, "base_power": 1.06, "tail": 10.0, "wake_time": 0.26},
}


def generate_live(tasks: int, fogs: int, stream: str, seed: int) -> Plain:
    """`tasks` does not count the source and the sink."""
    rng = random.Random(f"{tasks} {fogs} {stream} {seed}")
    tiers = {"mobile": "mobile", **{f"fog{i + 1}": "fog" for i in range(fogs)}, "cloud": "cloud"}
    nodes = {name: _node(rng, tier) for name, tier in tiers.items()}
    servers, deadline_s = list(nodes)[1:], rng.choice([0.2, 0.35, 0.5, 1.0])
    # The mobile alone would take from a third of the deadline to three times as long.
    cycles = nodes["mobile"]["max_frequency"] * deadline_s * 3 ** rng.uniform(-1, 1)
    problem = _app(rng, tasks, cycles, 1e6 * deadline_s * rng.lognormvariate(0, 0.7), tiers) | {
        "deadline": deadline_s,
        "margin": rng.uniform(1.05, 1.3),
        "objective": rng.choice(["eco", "eco", "mobile"]),
        "send_once": True,
        "nodes": nodes,
        "radios": [_radio(rng, server, tiers[server]) for server in servers],
        "backhauls": [_backhaul(rng, pair) for pair in itertools.combinations(servers, 2)],
    }
    if stream != "files":
        stretch = rng.uniform(0.25, 0.9) if "long" in stream else rng.choice([1, 1.5, 3, 10, 60])
        period_s = deadline_s * stretch
        problem |= {"paced": True, "period": period_s, "frame_interval": period_s}
        problem |= {"deadline": min(deadline_s, period_s), "margin": problem["margin"] * min(stretch, 1)}
    if "frames" in stream:
        _add_means(rng, problem)
    return problem


def _app(rng: random.Random, count: int, cycles: float, frame_bits: float, tiers: dict[str, str]) -> Plain:
    names = ["source", *(f"task{i + 1}" for i in range(count)), "sink"]
    pairs = {(rng.randrange(max(0, j - 2), j), j) for j in range(1, count + 2)}
    pairs |= {(rng.randrange(max(0, j - 6), j), j) for j in range(2, count + 2) if rng.random() < 0.3}
    pairs |= {
        (i, rng.randint(i + 1, min(i + 3, count + 1))) for i in {*range(count + 1)} - {i for i, _ in pairs}
    }
    # Outputs tend to shrink along the graph, though a decoded picture is larger than its frame.
    bits = [frame_bits, *(frame_bits * rng.lognormvariate(-3 * i / count, 1.3) for i in range(count))]
    weights = [rng.lognormvariate(0, 1.1) for _ in range(count)]
    tasks = [
        {
            "name": name,
            "cycles": {
                node: cycles * weight / sum(weights) * _NODES[tier][-1] * rng.lognormvariate(0, 0.15)
                for node, tier in tiers.items()
            },
            "fixed_time": {node: rng.choice([0, rng.expovariate(2e3)]) for node in tiers},
        }
        for name, weight in zip(names[1:], weights, strict=False)
    ]
    return {
        "tasks": [{"name": "source", "cycles": 0}, *tasks, {"name": "sink", "cycles": 0}],
        "edges": [{"from": names[i], "to": names[j], "size": bits[i]} for i, j in sorted(pairs)],
    }


def _add_means(rng: random.Random, problem: Plain) -> None:
    """Each task is lighter in the mean frame. In half of the apps, a gate also skips the later tasks."""
    tasks, passed = problem["tasks"], rng.choice([1, 10 ** rng.uniform(-2, -0.3)])
    gate = rng.randrange(1, max(2, len(tasks) // 2))
    shares = {task["name"]: passed if at > gate else 1 for at, task in enumerate(tasks)}
    for task in tasks[1:-1]:
        part = shares[task["name"]] * rng.uniform(0.3, 1)
        for key in ("cycles", "fixed_time"):
            task[f"mean_{key}"] = {node: heavy * part for node, heavy in task[key].items()}
    parts = {task["name"]: rng.uniform(0.5, 1) for task in tasks}
    for edge in problem["edges"]:
        edge["share"] = shares[edge["from" if edge["to"] == "sink" else "to"]]
        edge["mean_size"] = edge["size"] * edge["share"] * parts[edge["from"]]
    problem["burst_frames"] = rng.choice([1, 6])


def _node(rng: random.Random, tier: str) -> Plain:
    top_hz, busy_w, idle_w = (figure * rng.lognormvariate(0, 0.2) for figure in _NODES[tier][:3])
    count = rng.choice([4, 5, 6, 10, 13])
    parts = [0.3 + 0.7 * step / (count - 1) for step in range(count)]
    node = {"tier": tier, "max_frequency": top_hz * parts[-1], "steps": [top_hz * part for part in parts]}
    node |= {"idle_power": idle_w, "containers": _NODES[tier][3]}
    if rng.random() < 0.3:  # calibrated
        return node | {"step_power": [busy_w * part**2.5 * rng.lognormvariate(0, 0.1) for part in parts]}
    return node | {"power_scale": busy_w / top_hz**2.5, "power_exponent": 2.5}


def _radio(rng: random.Random, server: str, tier: str) -> Plain:
    up_bps = (30e6 if tier == "fog" else 10e6) * rng.lognormvariate(0, 0.7)
    return _RADIOS[tier] | {
        "server": server,
        "delay": rng.uniform(0.001, 0.005) if tier == "fog" else rng.uniform(0.01, 0.03),
        "failure_rate": rng.choice([0, 0, 0.02]),
        "min_up": 1e5,
        "max_up": up_bps,
        "min_down": 1e5,
        "max_down": up_bps * rng.uniform(1, 2),
        "idle_power": 0,
        "tx_exponent": 1,
        "rx_exponent": 1,
        "server_share": 0,
    }


def _backhaul(rng: random.Random, pair: tuple[str, str]) -> Plain:
    return {
        "between": list(pair),
        "rate": 1e8 * rng.lognormvariate(0, 0.5),
        "delay": rng.uniform(0.001, 0.01),
        "hops": 4,
        "hop_power": 0.57,
        "idle_power": 1e-4,
    }
