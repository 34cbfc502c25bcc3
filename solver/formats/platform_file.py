"""Read the platform's part of a problem: its nodes, radios and backhauls."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

from ecomobifog.common.config import Table, clean_name
from ecomobifog.common.errors import nearest
from ecomobifog.common.units import Kind
from ecomobifog.solver.model.problem import TIERS, LinkSpec, NodeSpec, RadioStates

MAX_NODES = 32
MAX_STEPS = 1_000
# Far beyond any device, and near enough to 1 that no product of such numbers overflows.
LARGEST, SMALLEST = 1e18, 1e-12
MAX_EXPONENT = 10
MAX_WATTS = 1e15
_STATES = ("base_power", "tail", "wake_time", "wake_power")


def bounded(table: Table, key: str, kind: Kind, default: Any = ..., *, positive: bool = False) -> float:
    number: float = table.values.get(key, default)
    # A live problem has hundreds of plain numbers, and is read again for each plan.
    if type(number) in (float, int) and (SMALLEST if positive else 0) <= number <= LARGEST:
        return float(number)
    number = table.quantity(key, kind, default, positive=positive)
    if number > LARGEST or (positive and number < SMALLEST):
        table.fail(key, f"{number:g} is outside the limits of {SMALLEST:g} to {LARGEST:g}; check its unit")
    return number


def fraction(table: Table, key: str, default: float) -> float:
    if (number := table.quantity(key, "number", default)) > 1:
        table.fail(key, f"{number:g} is over 1; give a fraction from 0 to 1")
    return number


def limited(top: Table, key: str, most: int) -> list[Table]:
    _check_count(top, key, most)
    return top.tables(key)


def known_name(table: Table, key: str, text: str, known: Collection[str], what: str) -> str:
    name = text if text in known else clean_name(text)
    if name not in known:
        table.fail(key, f"{name!r} is not a {what}; {nearest(name, known)}")
    return name


def read_nodes(top: Table) -> dict[str, NodeSpec]:
    _check_count(top, "nodes", MAX_NODES)
    nodes = {name: _read_node(name, table) for name, table in top.named_tables("nodes").items()}
    if (mobiles := sum(node.tier == "mobile" for node in nodes.values())) != 1:
        top.fail("nodes", f'{mobiles} nodes have tier = "mobile"; exactly one must')
    return nodes


def read_links(top: Table, nodes: Mapping[str, NodeSpec], mobile: str) -> tuple[LinkSpec, ...]:
    servers = [name for name in nodes if name != mobile]
    links: dict[tuple[str, str], LinkSpec] = {}
    for key, end in (("radios", "server"), ("backhauls", "between")):
        for table in limited(top, key, MAX_NODES**2):
            pair = _read_radio(table, servers, mobile) if key == "radios" else _read_backhaul(table, servers)
            for link in pair:
                if links.setdefault((link.source, link.target), link) is not link:
                    table.fail(end, f"the link from {link.source} to {link.target} is repeated; keep one")
    return tuple(links.values())


def _check_count(table: Table, key: str, most: int) -> None:
    items = table.values.get(key)
    if isinstance(items, list | dict) and len(items) > most:
        table.fail(key, f"{len(items):,} are over the limit of {most:,}; merge or remove some")


def _read_node(name: str, table: Table) -> NodeSpec:
    table.only(
        *("tier", "cores", "max_speed", "min_speed", "max_frequency", "min_frequency", "steps"),
        *("idle_power", "containers", "power_scale", "power_exponent", "shared_fraction", "step_power"),
    )
    in_hz = "max_frequency" in table
    word, other = ("frequency", "speed") if in_hz else ("speed", "frequency")
    kind: Kind = "frequency" if in_hz else "rate"
    most, least = _range(table, word, kind)
    for key in (f"max_{other}", f"min_{other}"):
        if key in table:
            table.fail(key, f"does not go with max_{word}; give a node's speeds in bit/s or in Hz")
    _check_count(table, "steps", MAX_STEPS)
    listed = table.quantities("steps", kind, positive=True)
    steps = sorted({step for step in listed if max(least, SMALLEST) <= step <= most}, reverse=True)
    if listed and most and not steps:
        table.fail("steps", f"none lies between min_{word} and max_{word}; check their units")
    step_w = _step_power(table, listed) if "step_power" in table else {}
    scale, exponent = (0.0, 1.0) if step_w else _power_law(table, "power", most)
    return NodeSpec(
        name=name,
        tier=table.choice("tier", TIERS),
        unit="Hz" if in_hz else "bit/s",
        max_speed=steps[0] if steps else most,
        min_speed=steps[-1] if steps else least,
        steps=tuple(steps),
        cores=_count(table, "cores"),
        idle_w=bounded(table, "idle_power", "power"),
        containers=_count(table, "containers"),
        power_scale=scale,
        power_exponent=exponent,
        shared_fraction=fraction(table, "shared_fraction", 0),
        step_w=tuple(step_w[step] for step in steps) if step_w else (),
    )


def _step_power(table: Table, steps: list[float]) -> dict[float, float]:
    for key in ("power_scale", "power_exponent"):
        if key in table:
            table.fail(key, "stands beside step_power; give the power as a curve or as a table")
    watts = table.quantities("step_power", "power")
    if len(watts) != len(steps) or not steps:
        table.fail(
            "step_power", f"has {len(watts)} values for {len(steps)} steps; list steps, and a power for each"
        )
    if max(watts) > MAX_WATTS:
        table.fail("step_power", f"{max(watts):g} is over the limit of {MAX_WATTS:g} W; check its unit")
    for slower, faster in itertools.pairwise(sorted(steps)):
        if faster < slower * (1 + 1e-9):
            table.fail("steps", f"{faster:g} is repeated; with step_power, list each step once")
    return dict(zip(steps, watts, strict=True))


def _read_radio(table: Table, servers: Collection[str], mobile: str) -> list[LinkSpec]:
    table.only(
        *("server", "max_up", "max_down", "min_up", "min_down", "delay", "failure_rate", "idle_power"),
        *("rtt", "rtt_exponent", "distance", "distance_exponent"),
        *("tx_scale", "tx_exponent", "rx_scale", "rx_exponent"),
        *_STATES,
        "server_share",
    )
    server = known_name(table, "server", table.name("server"), servers, "server")
    rtt_s = bounded(table, "rtt", "time", ... if _exponent(table, "rtt_exponent", 0) else 1)
    distance_m = bounded(table, "distance", "length", 0)
    fading = distance_m ** _exponent(table, "distance_exponent", ...) if distance_m else 0
    factor = rtt_s ** _exponent(table, "rtt_exponent", 0) / (1 + fading)  # eq. 29
    share = fraction(table, "server_share", 1)
    line: dict[str, Any] = _line(table) | {"states": _read_states(table), "server_share": share}
    links = []
    for source, target, way in ((mobile, server, "up"), (server, mobile, "down")):
        most, least = _range(table, way, "rate")
        tx, rx = (_power_law(table, end, most, factor) for end in ("tx", "rx"))
        links.append(
            LinkSpec(source=source, target=target, max_bps=most, min_bps=least, tx=tx, rx=rx, **line)
        )
    return links


def _read_states(table: Table) -> RadioStates | None:
    if not any(key in table for key in _STATES):
        return None
    base_w = bounded(table, "base_power", "power", 0)
    return RadioStates(
        base_w=base_w,
        tail_s=bounded(table, "tail", "time", 0),
        wake_s=bounded(table, "wake_time", "time", 0),
        wake_w=bounded(table, "wake_power", "power", base_w),
    )


def _read_backhaul(table: Table, servers: Collection[str]) -> list[LinkSpec]:
    table.only(
        "between", "rate", "mss", "rtt", "loss", "delay", "failure_rate", "hops", "hop_power", "idle_power"
    )
    ends = [known_name(table, "between", name, servers, "server") for name in table.names("between")]
    if len(ends) != 2 or ends[0] == ends[1]:
        table.fail("between", 'must name two different servers, like ["fog", "cloud"]')
    if not any(key in table for key in ("mss", "rtt", "loss")):
        rate = _speed(table, "rate", "rate")
    elif "rate" in table:
        table.fail("rate", "stands beside mss, rtt or loss; give the rate or those three")
    else:
        loss = bounded(table, "loss", "number", positive=True)
        if loss > 1:
            table.fail("loss", f"{loss:g} is over 1; give a probability, like 0.001")
        mss, rtt = bounded(table, "mss", "size", positive=True), bounded(table, "rtt", "time", positive=True)
        rate = 1.22 * mss / (rtt * math.sqrt(loss))  # eq. 31
    hops_w = _count(table, "hops", least=0) * bounded(table, "hop_power", "power")
    return [
        LinkSpec(source=a, target=b, max_bps=rate, min_bps=rate, hops_w=hops_w, **_line(table))
        for a, b in (ends, ends[::-1])
    ]


def _line(table: Table) -> dict[str, Any]:
    return {
        "delay_s": bounded(table, "delay", "time", 0),
        "failure_rate": bounded(table, "failure_rate", "number", 0),
        "idle_w": bounded(table, "idle_power", "power"),
    }


def _count(table: Table, key: str, least: int = 1) -> int:
    bounded(table, key, "number", 1)
    return table.integer(key, 1, least=least)


def _speed(table: Table, key: str, kind: Kind) -> float:
    """Zero, which forbids the resource, or a number that is safe to divide by."""
    return table.quantity(key, kind) and bounded(table, key, kind, positive=True)


def _range(table: Table, word: str, kind: Kind) -> tuple[float, float]:
    most, least = _speed(table, f"max_{word}", kind), bounded(table, f"min_{word}", kind, 0)
    if least > most > 0:
        table.fail(f"min_{word}", f"is above max_{word}; lower it")
    return most, least


def _exponent(table: Table, key: str, default: Any) -> float:
    exponent = table.quantity(key, "number", default)
    if exponent > MAX_EXPONENT:
        table.fail(key, f"{exponent:g} is over the limit of {MAX_EXPONENT}; real devices have 1 to 4")
    return exponent


def _power_law(table: Table, word: str, speed: float, factor: float = 1) -> tuple[float, float]:
    scale = table.quantity(f"{word}_scale", "number") * factor
    exponent = _exponent(table, f"{word}_exponent", ...)
    if not scale * speed**exponent <= MAX_WATTS:
        table.fail(f"{word}_scale", f"gives over {MAX_WATTS:g} W at full speed; check it and {word}_exponent")
    return scale, exponent
