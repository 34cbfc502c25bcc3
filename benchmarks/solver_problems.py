"""Seeded problems for the solver's benchmarks: random graphs on variations of the paper's platform."""

import itertools
import random
import tomllib
from pathlib import Path
from typing import Any

EXAMPLE = Path(__file__).parents[1] / "edge-config" / "problems" / "street-signs.toml"


def generate(tasks: int, fogs: int, seed: int, reach: int = 5) -> dict[str, Any]:
    """An edge spans at most `reach` tasks, so a longer reach makes a wider graph."""
    rng = random.Random(f"{tasks} {fogs} {seed}")
    pairs = {(rng.randrange(max(0, j - reach), j), j) for j in range(1, tasks)}
    senders = {i for i, _ in pairs}
    for i in range(tasks - 1):
        if i not in senders or rng.random() < 0.2:
            pairs.add((i, min(tasks - 1, i + rng.randint(1, reach))))
    # The paper's graphs have 3.32 Mbit of work and 1.66 Mbit of data.
    sizes, bits = _shares(rng, tasks, 3.32e6), _shares(rng, len(pairs), 1.66e6)
    return _platform(rng, fogs) | {
        "deadline": 0.3,
        "tasks": [
            {"name": f"t{i}", "size": size, "priority": rng.randint(1, 4)} for i, size in enumerate(sizes)
        ],
        "edges": [
            {"from": f"t{i}", "to": f"t{j}", "size": b} for (i, j), b in zip(sorted(pairs), bits, strict=True)
        ],
    }


def _shares(rng: random.Random, count: int, total: float) -> list[float]:
    weights = [rng.lognormvariate(0, 0.9) for _ in range(count)]
    scale = total / sum(weights)
    return [weight * scale for weight in weights]


def _platform(rng: random.Random, fogs: int) -> dict[str, Any]:
    paper = tomllib.loads(EXAMPLE.read_text(encoding="utf-8"))
    plain = {"cores": 1, "containers": 1, "shared_fraction": 0, "max_speed": 12e6, "idle_power": 1.2}
    nodes = {"mobile": paper["nodes"]["mobile"] | plain}
    radios = []
    for name in [*(f"fog{i + 1}" for i in range(fogs)), "cloud"]:
        cloud = name == "cloud"
        node = paper["nodes"]["cloud" if cloud else "fog"]
        nodes[name] = node | {
            "max_speed": 12e6,
            "cores": rng.choice([8, 12, 16] if cloud else [2, 4, 8]),
            "idle_power": rng.uniform(60, 220) * (2 if cloud else 1),
            "power_scale": node["power_scale"] * rng.uniform(0.5, 2),
        }
        rates = {way: rng.uniform(3e6, 1e7) for way in ("max_up", "max_down")}
        line = {"rtt": 0.1, "idle_power": 0.818} if cloud else {"rtt": 0.01, "idle_power": 1.3}
        radios.append(paper["radios"][cloud] | rates | line | {"server": name, "failure_rate": rng.random()})
    wire = {"failure_rate": 0.01, "hops": 4, "hop_power": 0.57, "idle_power": 1e-4}
    backhauls = [
        wire | {"between": list(pair), "rate": rng.uniform(3e6, 3e7)}
        for pair in itertools.combinations(list(nodes)[1:], 2)
        if rng.random() < 0.85
    ]
    return {"nodes": nodes, "radios": radios, "backhauls": backhauls}
