"""The strategies that measure nothing and tune nothing: the unmodified device, and offloading by hand."""

from collections.abc import Mapping

from ecomobifog.policy.interface import Forecast, Frame, Policy, Route
from ecomobifog.policy.view import TestbedView

STOCK = "stock"  # the unmodified device: all local, the stock governor, no shaping
# Offloading as it is done by hand: all on one server of this tier, and otherwise as STOCK.
MANUAL_TIERS = {"manual": "fog", "manual-cloud": "cloud"}
UNPLANNED = (STOCK, *MANUAL_TIERS)


class NoRoute(Exception):
    """A pinned task's node is out of reach. The frame waits for it."""


def all_on(node: str, testbed: TestbedView) -> dict[str, str]:
    """Each task on this node if it may run there, or else at home. Tasks that share a state stay together."""
    placement, nodes = {}, testbed.nodes
    together = {task: group for group in testbed.graph.state_groups().values() for task in group}
    for task in testbed.tasks:
        able = (name for name in (node, *nodes) if nodes[name].tasks.issuperset(together.get(task, [task])))
        if (home := next(able, None)) is None:
            raise NoRoute(f"no node in reach may run {task}")
        placement[task] = home
    return placement


def can_take(placement: Mapping[str, str], testbed: TestbedView) -> bool:
    nodes, links, graph = testbed.nodes, testbed.links, testbed.graph
    together = all(len({placement[task] for task in tasks}) == 1 for tasks in graph.state_groups().values())
    return together and all(
        node in nodes
        and task in nodes[node].tasks
        and all(
            (at := placement.get(name, node)) == node or (at, node) in links
            for name in graph.tasks[task].inputs
        )
        for task, node in placement.items()
    )


class ByHand(Policy):
    """On a server of one tier, or as `placement` says. Without that server it falls back to the mobile."""

    profiles = False

    def __init__(self, tier: str | None, placement: Mapping[str, str] | None = None) -> None:
        self._tier, self._placement = tier, placement if tier else None
        self._route: Route | None = None
        self._server: str | None = None

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        return self._route or self._choose(testbed, "a node is in reach")

    def plan(self, testbed: TestbedView, news: str | None) -> None:
        if news:
            self._route = None
            self._route = self._choose(testbed, news)
            testbed.keep([self._route])

    def _choose(self, testbed: TestbedView, cause: str) -> Route:
        if self._placement and can_take(self._placement, testbed):
            return Route(self._placement, moves_states=True, forecast=Forecast(cause=cause))
        servers = (
            [] if self._placement else [n for n, node in testbed.nodes.items() if node.tier == self._tier]
        )
        self._server = self._server if self._server in servers else next(iter(servers), None)
        fallback = bool(self._tier and not self._server)
        note = "its server is out of reach, so the tasks stay on the mobile" * fallback
        if not can_take(placement := all_on(self._server or testbed.mobile, testbed), testbed):
            raise NoRoute("the pinned tasks' nodes have no link between them")
        return Route(
            placement, moves_states=True, fallback=fallback, forecast=Forecast(cause=cause, note=note)
        )
