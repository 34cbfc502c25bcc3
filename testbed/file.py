"""Read and check a testbed file."""

import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from ecomobifog.common.config import Table, read_toml
from ecomobifog.common.errors import nearest
from ecomobifog.common.units import Kind
from ecomobifog.testbed.model import (
    TIERS,
    Broker,
    Emulation,
    Impairment,
    Link,
    Node,
    Security,
    Stream,
    Testbed,
)
from ecomobifog.testbed.power import CoresPower, HeldPower, StepPower
from ecomobifog.testbed.presets import NODES, RADIO_NAMES

VERSION = 1
MAX_NODES = 256
SERVICES = ("seq", "wps")
SCHEDULINGS = ("sts", "pts", "dataflow")
OBJECTIVES = ("eco", "mobile")
EMULATED_STEPS_HZ = (0.6e9, 0.9e9, 1.2e9, 1.5e9, 1.8e9)
IMPAIRMENT_KEYS = ("delay", "jitter", "loss")
# With much more, a server's answer comes so late that it is taken to be lost.
MAX_DELAY_S = 0.4

# The file's key, then the power model's field and the kind of quantity.
_PowerKeys = dict[str, tuple[str, Kind]]
_NODE_POWER: _PowerKeys = {
    "idle": ("idle_w", "power"),
    "busy": ("busy_w", "power"),
    "exponent": ("exponent", "number"),
}
_RADIO_POWER: _PowerKeys = {
    "idle_power": ("idle_w", "power"),
    "tx_power": ("tx_w", "power"),
    "rx_power": ("rx_w", "power"),
    "at_rate": ("at_rate_bps", "rate"),
    "tx_exponent": ("tx_exponent", "number"),
    "rx_exponent": ("rx_exponent", "number"),
    "base_power": ("base_w", "power"),
    "tail": ("tail_s", "time"),
    "wake_time": ("wake_s", "time"),
    "wake_power": ("wake_w", "power"),
    "server_share": ("server_share", "number"),
}
_BACKHAUL_POWER: _PowerKeys = {
    "idle_power": ("idle_w", "power"),
    "hops": ("hops", "number"),
    "hop_power": ("hop_w", "power"),
}
_TABLE_KEYS = ("steps", "step_power", "step_speed", "step_idle", "cores_power")
_NODE_KEYS = ("tier", "cores", "cpu", "shaping", "min_frequency", "max_frequency", "emulate", "meter")
_HOST_KEYS = ("power", "battery", "dials", "username", "ssh", "platform")
_SERVER_KEYS = ("broker", "start_broker", "max_clones", "total_cores")


def load_testbed(path: str | Path) -> Testbed:
    path = Path(path)
    top = read_toml(path)
    top.version(VERSION)
    top.only("version", "name", "apps", "app_folder", "discovery", "stream", "nodes", "links", "security")
    tables = top.named_tables("nodes")
    if len(tables) > MAX_NODES:
        top.fail("nodes", f"{len(tables)} nodes are over the limit of {MAX_NODES}; split the testbed")
    nodes = {name: _node(name, table) for name, table in tables.items()}
    if not any(node.tier == "mobile" for node in nodes.values()):
        top.fail("nodes", 'no node is a mobile; add [nodes.NAME] with tier = "mobile"')
    for name, node in nodes.items():
        servers = [other for other in nodes if nodes[other].broker and other != name]
        for target in node.dials or ():
            if target not in servers:
                tables[name].fail("dials", f"{target!r} is not another server; {nearest(target, servers)}")
    _check_clusters(tables, nodes)
    apps = tuple(top.texts("apps"))
    if not apps:
        top.fail("apps", 'list the apps that nodes may run, like apps = ["sound", "my_app.py"]')
    folder = path.absolute().parent
    return Testbed(
        path=path,
        name=top.name("name", "testbed"),
        apps=apps,
        app_folder=folder / top.text("app_folder", "."),
        stream=_stream(top.table("stream"), apps, folder),
        nodes=nodes,
        links=_links(top, nodes),
        security=_security(top.table("security"), folder),
        discovery=top.choice("discovery", ("auto", "mdns", "broker", "off"), "auto"),
    )


def read_objective(table: Table, key: str = "objective") -> str | dict[str, float]:
    if not isinstance(table.values.get(key), dict):
        return table.choice(key, OBJECTIVES, "eco")
    weights = table.table(key).only(*TIERS)
    return {tier: weights.quantity(tier, "number", 1) for tier in TIERS}


def _stream(table: Table, apps: tuple[str, ...], folder: Path) -> Stream:
    table.only(
        "app",
        "input",
        "deadline",
        "objective",
        "service",
        "scheduling",
        "strategy",
        "task_timeout",
        "load_timeout",
        "on_time",
        "quality",
        "knobs",
    )
    if (on_time := table.quantity("on_time", "number", Stream.on_time, positive=True)) > 1:
        table.fail("on_time", 'is more than all frames; give a share like 0.99, or a percentage like "99 %"')
    if (quality := table.optional("quality", "number")) and quality > 1:
        table.fail("quality", 'is over full agreement; give a share like 0.9, or a percentage like "90 %"')
    source = table.text("input") if "input" in table else None
    return Stream(
        app=table.choice("app", apps, apps[0]),
        # An input may be a camera's number or anything else that the app's source understands.
        input=str(folder / source) if source and os.path.exists(folder / source) else source,
        deadline_s=table.quantity("deadline", "time", Stream.deadline_s, positive=True),
        objective=read_objective(table),
        service=table.choice("service", SERVICES, Stream.service),
        scheduling=table.choice("scheduling", SCHEDULINGS, Stream.scheduling),
        strategy=table.text("strategy", Stream.strategy),
        task_timeout_s=table.quantity("task_timeout", "time", Stream.task_timeout_s, positive=True),
        load_timeout_s=table.quantity("load_timeout", "time", Stream.load_timeout_s, positive=True),
        on_time=on_time,
        quality=quality,
        knobs=read_knobs(table.table("knobs")),
    )


def read_knobs(table: Table) -> dict[str, str]:
    """As `--knob` takes them. Only the app knows which names and values there are."""
    knobs = {}
    for name, value in table.values.items():
        parts = value if isinstance(value, list) else [value]
        if not parts or not all(isinstance(part, str | int | float) for part in parts):
            table.fail(name, 'must be one of that knob\'s values, like 320, "small" or [640, 480]')
        knobs[name] = "x".join(map(str, parts))
    return knobs


def _node(name: str, table: Table) -> Node:
    table.only(*_NODE_KEYS, *_HOST_KEYS, *_SERVER_KEYS)
    tier, broker = table.choice("tier", TIERS), None
    if tier == "mobile":
        for key in _SERVER_KEYS:
            if key in table:
                table.fail(key, "is for a fog or a cloud; remove it, since a mobile connects to the servers")
    else:
        broker = _broker(table)
    lowest_hz = table.optional("min_frequency", "frequency", positive=True)
    highest_hz = table.optional("max_frequency", "frequency", positive=True)
    if lowest_hz and highest_hz and lowest_hz > highest_hz:
        table.fail("min_frequency", "is above max_frequency; swap them")
    is_table = isinstance(table.values.get("meter"), dict)
    meter = table.table("meter") if is_table else None
    power = table.table("power").only(*_NODE_POWER, *_TABLE_KEYS, "preset", "accelerator")
    step_w, cores_w, held_w = _step_tables(power)
    return Node(
        name=name,
        tier=tier,
        broker=broker,
        start_broker=table.flag("start_broker", not (broker and broker.others)),
        dials=tuple(table.names("dials")) if "dials" in table else None,
        cores=table.integer("cores", Node.cores, least=1),
        max_clones=table.integer("max_clones", Node.max_clones, least=1),
        total_cores=table.integer("total_cores", 1, least=1) if "total_cores" in table.values else None,
        cpu=table.choice("cpu", ("auto", "cpufreq", "cgroup", "off"), "auto"),
        shaping=table.choice("shaping", ("auto", "pacing", "off"), "auto"),
        min_frequency_hz=lowest_hz,
        max_frequency_hz=highest_hz,
        emulate=_emulation(table.table("emulate")) if "emulate" in table else None,
        meter={**meter.values, "kind": meter.text("kind")}
        if meter
        else {"kind": table.text("meter", "auto")},
        power=_power(power, _NODE_POWER),
        power_preset=power.choice("preset", NODES) if "preset" in power else None,
        step_w=step_w,
        cores_w=cores_w,
        held_w=held_w,
        wait_w=power.optional("accelerator", "power"),
        battery_j=_battery_j(table, tier) if "battery" in table else None,
        username=table.name("username") if "username" in table else None,
        ssh=table.name("ssh") if "ssh" in table else None,
        platform=table.choice("platform", ("systemd", "termux"), "systemd"),
    )


def _battery_j(table: Table, tier: str) -> float:
    written = str(table.values["battery"]).strip()
    if tier != "mobile":
        table.fail("battery", "is for a mobile; remove it")
    if written.lower().endswith("ah"):
        table.fail("battery", 'is a charge; multiply it by the voltage: 3000 mAh at 3.7 V is "11100 mWh"')
    if written[-1:].isdigit():  # Taken as joules, a number that was meant as Wh would pass unnoticed.
        table.fail("battery", 'needs a unit: Wh, mWh or J; write it like "10 Wh"')
    return table.quantity("battery", "energy", positive=True)


def _broker(table: Table) -> Broker:
    is_list = isinstance(table.values.get("broker"), list)
    urls = table.texts("broker") if is_list else [table.text("broker")]
    try:
        broker = Broker.of_members(urls)
    except ValueError as error:
        hint = "; a cluster is a list, with each address in its own quotes" * any("," in url for url in urls)
        table.fail("broker", f"{error}{hint}")
    if broker.others and table.flag("start_broker", False):
        table.fail("start_broker", "an agent cannot start a cluster; remove this, or give one address")
    return broker


def _check_clusters(tables: Mapping[str, Table], nodes: Mapping[str, Node]) -> None:
    """Two servers that took one cluster for two brokers would get each other's messages twice."""
    first_users: dict[Broker, Node] = {}
    for node in nodes.values():
        for member in node.broker.members if node.broker else ():
            if (first := first_users.setdefault(member, node)).broker != node.broker:
                tables[node.name].fail(
                    "broker",
                    f"shares {member} with {first.name}; list the same members for both, in any order",
                )


def _emulation(table: Table) -> Emulation:
    table.only("slowdown", "steps")
    slowdown = table.quantity("slowdown", "number")
    if slowdown < 1:
        table.fail("slowdown", "must be 1 or more: a host cannot emulate a faster device")
    steps_hz = table.quantities("steps", "frequency", positive=True) or EMULATED_STEPS_HZ
    return Emulation(slowdown, tuple(sorted(set(steps_hz))))


def _power(table: Table, keys: _PowerKeys) -> dict[str, float]:
    declared = {}
    for key, (name, kind) in keys.items():
        if key in table:
            declared[name] = table.quantity(key, kind, positive=kind == "rate")
            if key.endswith("exponent") and not 1 <= declared[name] <= 10:
                table.fail(key, "must be from 1 to 10: power grows at least linearly with speed")
            if key.endswith("share") and declared[name] > 1:
                table.fail(key, "is over 1; give a fraction from 0 to 1")
    return declared


def _step_tables(table: Table) -> tuple[tuple[StepPower, ...], tuple[CoresPower, ...], tuple[HeldPower, ...]]:
    def column(its: Table, key: str, kind: Kind = "power") -> list[float]:
        values = its.quantities(key, kind, positive=kind == "frequency")
        if len(values) != len(steps_hz):
            its.fail(key, f"has {len(values)} values for {len(steps_hz)} steps; give one for each")
        return values

    if not any(key in table for key in _TABLE_KEYS):
        return (), (), ()
    for key in ("busy", "exponent"):
        if key in table:
            table.fail(key, "cannot be used with steps; give the power as a curve or as a table")
    steps_hz = table.quantities("steps", "frequency", positive=True)
    if not steps_hz or len(set(steps_hz)) < len(steps_hz):
        table.fail("steps", 'must list each frequency once, like ["600 MHz", "1.5 GHz"]')
    effective_hz = column(table, "step_speed", "frequency") if table.values.get("step_speed") else steps_hz
    step_w = map(StepPower, steps_hz, column(table, "step_power"), effective_hz)
    held_w = map(HeldPower, steps_hz, column(table, "step_idle") if "step_idle" in table else ())
    by_cores, cores_w = table.table("cores_power"), list[CoresPower]()
    for count in by_cores.values:
        if not re.fullmatch("[2-9]|[1-9][0-9]{1,3}", count):
            by_cores.fail(count[:20], "is not a number of cores from 2 up; one core's power is step_power")
        cores_w += map(partial(CoresPower, int(count)), steps_hz, column(by_cores, count))
    return tuple(sorted(step_w)), tuple(sorted(cores_w)), tuple(sorted(held_w))


def _links(top: Table, nodes: Mapping[str, Node]) -> dict[frozenset[str], Link]:
    links = {}
    for table in top.tables("links"):
        table.only(
            *("between", "enabled", "interface", "keepalive", "max_up", "max_down", "max_rate", "radio"),
            *(_RADIO_POWER | _BACKHAUL_POWER),
            *IMPAIRMENT_KEYS,
        )
        ends = table.names("between")
        for end in ends:
            if end not in nodes:
                table.fail("between", f"{end!r} is not a node; {nearest(end, nodes)}")
        mobiles = sum(nodes[end].tier == "mobile" for end in ends)
        if len(ends) != 2 or ends[0] == ends[1] or mobiles == 2:
            table.fail("between", "name two nodes: a mobile and a server, or two servers")
        if frozenset(ends) in links:
            table.fail("between", "this link is repeated; join the two entries")
        power = _RADIO_POWER if mobiles else _BACKHAUL_POWER
        of_radios = ["interface", "keepalive", "max_up", "max_down", "radio"]
        table.only("between", "enabled", "max_rate", *IMPAIRMENT_KEYS, *power, *of_radios * mobiles)
        both_bps = table.optional("max_rate", "rate", positive=True)
        links[frozenset(ends)] = Link(
            enabled=table.flag("enabled", True),
            interface=table.name("interface") if "interface" in table else None,
            keepalive_s=_keepalive_s(table),
            max_up_bps=table.optional("max_up", "rate", positive=True) or both_bps,
            max_down_bps=table.optional("max_down", "rate", positive=True) or both_bps,
            power=_power(table, power),
            radio=table.choice("radio", RADIO_NAMES) if "radio" in table else None,
            impairment=_impairment(table),
        )
    return links


def _impairment(table: Table) -> Impairment | None:
    delay_s, jitter_s = (table.quantity(key, "time", 0) for key in ("delay", "jitter"))
    loss = table.quantity("loss", "number", 0)
    if delay_s > MAX_DELAY_S:
        table.fail(
            "delay",
            f"{delay_s:g} s each way is over the limit of {MAX_DELAY_S:g} s; "
            'a plain number is in seconds, so write it like "20 ms"',
        )
    if jitter_s > delay_s:
        table.fail("jitter", "is more than the delay, which it varies either way; lower it, or raise `delay`")
    if loss >= 1:
        table.fail("loss", 'would drop every packet; give a fraction below 1, or a percentage like "1 %"')
    return Impairment(delay_s, jitter_s, loss) if delay_s or loss else None


def _keepalive_s(table: Table) -> float:
    keepalive_s = table.quantity("keepalive", "time", Link.keepalive_s)
    if not 1 <= keepalive_s <= 65535:
        table.fail("keepalive", 'must be from 1 s to 18 hours, as MQTT allows; write it like "2 min"')
    return keepalive_s


def _security(table: Table, folder: Path) -> Security:
    table.only("credentials", "ca", "allow_plaintext", "allow_anonymous")
    return Security(
        credentials=folder / table.text("credentials", "credentials"),
        ca=folder / table.text("ca") if "ca" in table else None,
        allow_plaintext=table.flag("allow_plaintext", False),
        allow_anonymous=table.flag("allow_anonymous", False),
    )
