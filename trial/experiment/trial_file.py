"""Read and check a trial file. docs/reference/keys.md explains each key."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ecomobifog.agent.mobile.options import check_pins, read_placement
from ecomobifog.common.config import Table, read_toml
from ecomobifog.common.errors import InputError, nearest
from ecomobifog.policy.loading import make_policy, policy_file, strategy_label, strategy_named
from ecomobifog.policy.simple import STOCK, UNPLANNED
from ecomobifog.results.writer import pairs_text
from ecomobifog.solver.names import STRATEGIES
from ecomobifog.tables.answers import QUESTIONS, read_answers
from ecomobifog.tasks.graph import Graph, knob_text
from ecomobifog.tasks.knobs import allowed_values
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.project.layout import Layout
from ecomobifog.tasks.project.modules import follow_imports, text_hash
from ecomobifog.testbed.file import OBJECTIVES, SCHEDULINGS, SERVICES, load_testbed, read_knobs
from ecomobifog.testbed.model import Node, Stream, Testbed
from ecomobifog.trial.experiment.design import STRATEGY_TIERS, WEIGHTED, BenchLog, Case, Method, Trial
from ecomobifog.trial.experiment.scenarios import Scenario, read_scenario

VERSION = 1
MOST_RUNS = 10_000

_T = TypeVar("_T")


def load_trial(
    path: Path, *, lab: bool = False, netns: bool = False, apps: Sequence[str] = (), simulated: bool = False
) -> Trial:
    """`apps`, if given, take the place of the grid's."""
    top, folder = read_toml(path), path.absolute().parent
    top.version(VERSION)
    if "testbed" not in top and "nodes" in top:
        raise InputError(f'{path}: is a testbed file; give a trial file that has testbed = "{path.name}"')
    top.only(
        *("version", "name", "testbed", "node", "lab", "grid", "method"),
        *("inputs", "placements", "scenarios", "bench_logs"),
    )
    testbed = load_testbed(folder / top.text("testbed"))
    mobiles = [node.name for node in testbed.mobiles]
    mobile = testbed.nodes[top.choice("node", mobiles, mobiles[0] if len(mobiles) == 1 else ...)]
    method, servers = _method(top.table("method")), [node.name for node in testbed.dialled_by(mobile)]
    trace_notes: list[str] = []
    scenarios = {
        name: read_scenario(table, servers, folder, method.duration_s, trace_notes)
        for name, table in top.named_tables("scenarios").items()
    } or {"": Scenario()}
    grid = top.table("grid").only(
        "apps", "strategies", "deadlines", "objectives", "services", "schedulings", "floors", "knobs"
    )
    axes = _axes(grid, testbed, apps)
    graphs = {app: load_app(app, testbed.app_folder).graph() for app in axes[0]}
    for graph in graphs.values():
        check_pins(testbed, mobile, graph)
    named = _axis(grid, "strategies", lambda table, key: _strategy(table, key, folder), [STOCK, "exact"])
    placements = _placements(top.table("placements"), testbed, mobile, graphs.values())
    strategies = [*map(strategy_label, named), *placements]
    if twins := [name for name in strategies if strategies.count(name) > 1]:
        grid.fail("strategies", f"has two called {twins[0]}, and the tables name no folder; rename one")
    for strategy, tier in STRATEGY_TIERS.items():
        if strategy in strategies and all(testbed.nodes[name].tier != tier for name in servers):
            grid.fail(
                "strategies", f"{strategy} needs a {tier} that {mobile.name} dials; add one, or remove it"
            )
    settings = {app: _settings(grid, testbed.stream.of_app(app), graph) for app, graph in graphs.items()}
    runs = math.prod(len(axis) for axis in axes[1:]) * len(scenarios) * len(strategies) * method.blocks
    runs *= sum(map(len, settings.values()))
    if runs > MOST_RUNS:
        top.fail("grid", f"{runs} runs are over the limit of {MOST_RUNS}; split the trial")
    inputs = top.table("inputs").only(*testbed.apps)
    return Trial(
        path=path,
        name=top.name("name", path.stem),
        testbed=testbed,
        mobile=mobile.name,
        lab=top.flag("lab", False) or lab or netns,
        netns=netns,
        cases=[
            Case(*values, *setting)
            for values in itertools.product(*axes, scenarios)
            for setting in settings[values[0]]
        ],
        strategies=strategies,
        policies={strategy_label(name): name for name in named if policy_file(name)},
        placements=placements,
        simulated=simulated,
        method=replace(method, idle_s=0, rest_s=0) if simulated else method,
        inputs={app: inputs.text(app) for app in inputs.values},
        scenarios=scenarios,
        trace_notes=trace_notes,
        app_versions={app: graph.fingerprint for app, graph in graphs.items()},
        policy_versions={
            strategy_label(name): _version(file) for name in named if (file := policy_file(name))
        },
        bench_logs={} if simulated else _bench_logs(top, testbed, folder),
    )


def _axes(
    grid: Table, testbed: Testbed, apps: Sequence[str]
) -> tuple[list[str], list[float], list[str], list[str], list[str]]:
    def choices(key: str, known: Sequence[str], default: str) -> list[str]:
        return _axis(grid, key, lambda table, key: table.choice(key, known), [default])

    def deadline_s(table: Table, key: str) -> float:
        return round(table.quantity(key, "time", positive=True), 9)

    stream = testbed.stream
    return (
        list(apps) or choices("apps", testbed.apps, stream.app),
        _axis(grid, "deadlines", deadline_s, [round(stream.deadline_s, 9)]),
        choices(
            "objectives", OBJECTIVES, stream.objective if isinstance(stream.objective, str) else WEIGHTED
        ),
        choices("services", SERVICES, stream.service),
        choices("schedulings", SCHEDULINGS, stream.scheduling),
    )


def _settings(grid: Table, stream: Stream, graph: Graph) -> list[tuple[float | None, str]]:
    """Each floor with each choice of the fixed knobs."""

    def allowed(table: Table, key: str, fixed: dict[str, str], floor: float | None) -> dict[str, str]:
        try:
            values = allowed_values(graph, fixed, floor)
        except InputError as error:
            table.fail(key, str(error))
        return {name: knob_text(values[name][0]) for name in fixed}

    def floor(table: Table, key: str) -> float | None:
        share = None if table.values[key] == "off" else round(table.quantity(key, "number"), 9)
        allowed(table, key, {}, share)
        return share

    def value(table: Table, key: str) -> str:
        return allowed(table, key, read_knobs(table), None)[key]

    allowed_values(graph, stream.knobs, stream.quality)
    knobs = grid.table("knobs")
    axes = {name: _axis(knobs, name, value, []) for name in knobs.values}
    return [
        (share, pairs_text({**stream.knobs, **dict(zip(axes, values, strict=True))}))
        for share in _axis(grid, "floors", floor, [stream.quality])
        for values in itertools.product(*axes.values())
    ]


def _axis(grid: Table, key: str, read: Callable[[Table, str], _T], default: list[_T]) -> list[_T]:
    if key not in grid:
        return default
    items = grid.values[key] if isinstance(grid.values[key], list) else [grid.values[key]]
    values = [read(Table({key: item}, grid.file, grid.where), key) for item in items]
    if not values:
        grid.fail(key, "is empty; list one or more, or leave the key out")
    if repeated := [value for place, value in enumerate(values) if value in values[:place]]:
        grid.fail(key, f"has {repeated[0]} twice; remove one, and repeat runs with method.blocks")
    return values


def _strategy(table: Table, key: str, folder: Path) -> str:
    name = table.text(key).strip()
    try:
        if policy_file(strategy := strategy_named(name, folder)):
            make_policy(strategy)
    except InputError as error:
        table.fail(key, str(error))
    return strategy


def _version(policy: Path) -> str:
    """Of its text, and that of the user's own modules that it imports."""
    return text_hash(" ".join(sorted(follow_imports([Layout(policy)]).files.values())).encode())


def _placements(table: Table, testbed: Testbed, mobile: Node, graphs: Iterable[Graph]) -> dict[str, str]:
    placements = {key: table.text(key) for key in table.values}
    for name, text in placements.items():
        if not name.strip() or name.lower() in (*UNPLANNED, *STRATEGIES) or policy_file(name):
            table.fail(name, "needs a name that is not a strategy's or a policy file's; rename it")
        for graph in graphs:
            try:
                read_placement(text, testbed, mobile, graph)
            except InputError as error:
                table.fail(name, f"for {graph.name}: {str(error).removeprefix('--placement').lstrip(': ')}")
    return placements


def _method(table: Table) -> Method:
    table.only("blocks", "seed", "frames", "seconds", "warm_up", "idle", "rest")
    if "frames" in table and "seconds" in table:
        table.fail("seconds", "a run has a length in `frames` or in `seconds`; remove one")
    duration_s = table.optional("seconds", "time", positive=True)
    return Method(
        blocks=table.integer("blocks", 5, least=1),
        seed=table.integer("seed", 0),
        frames=None if duration_s else table.integer("frames", 100, least=1),
        duration_s=duration_s,
        warm_up_frames=table.integer("warm_up", 5),
        idle_s=table.quantity("idle", "time", 10),
        rest_s=table.quantity("rest", "time", 10),
    )


def _bench_logs(top: Table, testbed: Testbed, folder: Path) -> dict[str, BenchLog]:
    logs = {}
    for node, table in top.named_tables("bench_logs").items():
        if node not in testbed.nodes:
            top.fail("bench_logs", f"{node!r} is not a node; {nearest(node, testbed.nodes)}")
        table.only("file", "covers", "offset", "volts", "measured", *QUESTIONS)
        # Alone among quantities, an offset may be negative.
        offset = str(table.values.get("offset", 0)).strip()
        size = offset[1:] if offset.startswith(("-", "−")) else offset
        size_s = Table({"offset": size}, table.file, table.where).quantity("offset", "time")
        logs[node] = BenchLog(
            path=folder / table.text("file"),
            covers=table.text("covers", "the whole device"),
            offset_s=size_s if size == offset else -size_s,
            volts=table.optional("volts", "number", positive=True),
            answers=read_answers(table),
            measured=table.flag("measured", True) if "measured" in table else None,
        )
    return logs
