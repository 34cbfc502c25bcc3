"""Check what a run asks for against its testbed and its app, before anything starts."""

from pathlib import Path

from ecomobifog.common.errors import InputError, nearest
from ecomobifog.tasks.graph import Graph
from ecomobifog.tasks.steps import allows
from ecomobifog.testbed.model import Node, Testbed


def listed_app(testbed: Testbed, asked: str) -> str:
    """The app as the testbed file spells it, which is how the servers know it."""
    for app in testbed.apps:
        if app == asked or (testbed.app_folder / app).resolve() == Path(asked).resolve():
            return app
    raise InputError(
        f"{testbed.path}: does not list the app {asked!r}; add it to `apps`, "
        f"or {nearest(asked, testbed.apps)}"
    )


def check_pins(testbed: Testbed, mobile: Node, graph: Graph) -> None:
    nodes = [mobile, *testbed.servers]
    for name, task in graph.tasks.items():
        if task.on and not any(allows(task.on, node.name, node.tier) for node in nodes):
            places = dict.fromkeys(place for node in nodes for place in (node.name, node.tier))
            raise InputError(
                f"task {name} is pinned to {task.on!r}, which {testbed.path} does not have; "
                f"{nearest(task.on, places)}"
            )


def read_placement(text: str, testbed: Testbed, mobile: Node, graph: Graph) -> dict[str, str]:
    """One node for all tasks, one for each in order, or TASK=NODE pairs with the rest on the mobile."""
    items = [item.strip() for item in text.split(",")]
    if all("=" in item for item in items):
        named = dict(item.split("=", 1) for item in items)
    elif len(items) in (1, len(graph.tasks)):
        named = dict(zip(graph.tasks, items * len(graph.tasks), strict=False))
    else:
        raise InputError(
            f"--placement needs one node, TASK=NODE pairs, or a node for each of {', '.join(graph.tasks)}"
        )
    placement = dict.fromkeys(graph.tasks, mobile.name)
    for task, name in named.items():
        if task not in graph.tasks:
            raise InputError(f"--placement: {task!r} is not a task; {nearest(task, graph.tasks)}")
        placement[task] = testbed.node(name).name
    for task, name in placement.items():
        node, pin = testbed.nodes[name], graph.tasks[task].on
        if node.tier == "mobile" and node is not mobile:
            raise InputError(f"--placement: {name} is another mobile; choose {mobile.name} or a server")
        if not allows(pin, name, node.tier):
            raise InputError(f"--placement: task {task} is pinned to {pin}; place it there")
    for state, tasks in graph.state_groups().items():
        if len({placement[task] for task in tasks}) > 1:
            raise InputError(
                f"--placement: {', '.join(tasks)} share the state {state}; place them on one node"
            )
    return placement
