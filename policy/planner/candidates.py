"""The placements that are worth scoring: the solver's proposals, the present routes, and the plain ones."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

from ecomobifog.common.typed import Plain
from ecomobifog.policy.interface import Route
from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.problem import build_problem, highest_bps
from ecomobifog.policy.sample import FrameSample
from ecomobifog.policy.simple import NoRoute, all_on, can_take
from ecomobifog.policy.view import NodeView, Proposal, Solve, TestbedView
from ecomobifog.tasks.steps import cut_into_steps

# Under dataflow, this many are all tried in time.
FEW_PLACEMENTS = 100
RUNNERS_UP = 2  # A first plan's doubt can hide the best, so each review tries these again.


class Candidates:
    """A strategy other than `exact`, or a given placement, only narrows them."""

    def __init__(
        self, strategy: str, placement: Mapping[str, str] | None, on_solved: Callable[[], None]
    ) -> None:
        self.strategy, self.placement, self._on_solved = strategy, placement, on_solved
        self._tier = strategy.removesuffix("-only") if strategy.endswith("-only") else None
        self.free = not (placement or self._tier)
        self.solving = False
        self.proved: tuple[Route, Plain] | None = None  # only while `on_solved` runs
        self._proposals: dict[object, tuple[Route, str]] = {}  # by placement, each with where it was solved
        self._solved_for: tuple[float, ...] = ()
        self._to_leave_out: list[str] = []
        self.nearby: list[Route] = []
        self.least_j: dict[object, float] = {}  # of each placement, when it was last scored
        self._visited: set[object] = set()

    def asked(self, testbed: TestbedView) -> list[Mapping[str, str]]:
        """The placements that the user has named, and that are in reach."""
        named = [all_on(name, testbed) for name, node in testbed.nodes.items() if node.tier == self._tier]
        return [its for its in ([self.placement] if self.placement else named) if can_take(its, testbed)]

    def homes(self, testbed: TestbedView) -> Mapping[str, str]:
        """Where the states are to stay. The user's choice of nodes comes first."""
        return testbed.state_homes if self.free else {}

    def routes(self, testbed: TestbedView, present: Iterable[Route]) -> Iterator[Route]:
        known = [*(route for route, _ in self._proposals.values()), *present, *self.nearby]
        known = [route for route in known if can_take(route.placement, testbed)]
        if asked := self.asked(testbed):
            yield from (route for route in known if route.placement in asked)
            yield from map(Route, asked)
            return
        yield from known
        if known and self.strategy.startswith("genetic"):  # The paper's searches get no help.
            return
        # All on one node; or with the tasks that every frame calls at home, so that a skip wakes no radio.
        always = frozenset.intersection(*{each.group for each in testbed.profile.sample})
        at_home = {task: node for task, node in all_on(testbed.mobile, testbed).items() if task in always}
        placements = [
            {**all_on(node, testbed), **tasks, **states}
            for node in testbed.nodes
            for tasks in ({}, at_home)
            for states in ({}, testbed.state_homes)
        ]
        if not (possible := [placement for placement in placements if can_take(placement, testbed)]):
            raise NoRoute("the pinned tasks' nodes have no link between them")
        yield from map(Route, possible)

    def look_near(self, testbed: TestbedView, best: Route, most: int) -> bool:
        """The solver cannot see what dataflow gains by spreading out. So move a step or a task of the best.

        Returns whether any such placement was still to be tried. If none was, the next call starts again.
        """
        if not (self.free and self.strategy == "exact" and testbed.stream.scheduling == "dataflow"):
            return False
        steps = cut_into_steps(testbed.graph, best.placement, testbed.mobile, "dataflow")
        moves = [*(step.tasks for step in steps), *([task] for task in testbed.tasks)]
        near = [
            Route({**best.placement, **dict.fromkeys(its, node)}) for its in moves for node in testbed.nodes
        ]
        if len(testbed.nodes) ** len(testbed.tasks) <= FEW_PLACEMENTS:
            every = itertools.product(testbed.nodes, repeat=len(testbed.tasks))
            near += [Route(dict(zip(testbed.tasks, its, strict=True))) for its in every]
        plain = {
            Route(its).key for its in (best.placement, *(all_on(node, testbed) for node in testbed.nodes))
        }
        others = {r.key: r for r in near if r.key not in plain and can_take(r.placement, testbed)}
        fresh = [route for key, route in others.items() if key not in self._visited]
        # Those that came closest are tried again. The rest take turns, since their figures go out of date.
        closest = sorted(others.values(), key=lambda route: self.least_j.get(route.key[0], math.inf))
        self.nearby = [Route(best.placement), *closest[:RUNNERS_UP], *fresh[:most]]
        self._visited = self._visited.union(route.key for route in self.nearby) if fresh else set()
        return bool(fresh)

    def solved_on(self, route: Route, testbed: TestbedView) -> str:
        return self._proposals.get(route.key[0], (route, testbed.mobile))[1]

    def forget(self, testbed: TestbedView) -> None:
        """The nodes have changed, so the next problem is a new one."""
        self._proposals = {key: its for key, its in self._proposals.items() if its[1] in testbed.nodes}
        self._solved_for = ()

    def ask_solver(self, sample: FrameSample, present: Mapping[str, str] | None) -> bool:
        """Only if the problem has changed since it was last asked. Returns whether it has."""
        testbed = sample.testbed
        figures = [
            float(sample.total @ sample.weight),
            sample.total.max(),
            len(sample.unseen),
            sample.margin**2,
        ]
        figures += [len(sample.by_group), *(highest_bps(sample, hop) for hop in testbed.links)]
        same = len(figures) == len(self._solved_for) and all(
            1 / SURPRISE < (now + 1e-9) / (before + 1e-9) < SURPRISE
            for now, before in zip(figures, self._solved_for, strict=True)
        )
        if self.solving or same:
            return False
        self._solved_for, given = tuple(figures), self.placement if self.asked(testbed) else None
        self._solve(sample, testbed.nodes, given or present, search=not given)
        return True

    def _solve(
        self, sample: FrameSample, nodes: Mapping[str, NodeView], keep: Mapping[str, str] | None, search: bool
    ) -> None:
        testbed = sample.testbed
        if all(any(task in node.tasks for node in nodes.values()) for task in testbed.tasks):
            pins = {task: node for task, node in self.homes(testbed).items() if node in nodes}
            problem, self.solving = build_problem(sample, nodes, pins), True
            strategy = "exact" if self._tier and not self.asked(testbed) else self.strategy
            then = partial(self._take, testbed, problem, len(nodes) == len(testbed.nodes))
            testbed.requests.append(Solve(problem, strategy, keep, search, then))

    def _take(
        self, testbed: TestbedView, problem: Plain, whole: bool, answers: list[Proposal], solved_on: str
    ) -> None:
        self.solving = False
        if whole:
            self._proposals = {}
            self.proved = (answers[0].route, problem) if answers and answers[0].optimal else None
        for route, _ in reversed(answers):
            self._proposals[route.key[0]] = route, solved_on
        # The best without each of its servers is a candidate too. For one task those are all plain ones.
        if whole and answers and self.free and len(testbed.tasks) > 1 and len(testbed.nodes) > 2:
            self._to_leave_out = sorted(set(answers[0].route.placement.values()) - {testbed.mobile})
        while self._to_leave_out and not self.solving:  # A server solves one problem at a time.
            server = self._to_leave_out.pop()
            others = {name: node for name, node in testbed.nodes.items() if name != server}
            if len(others) < len(testbed.nodes):
                self._solve(FrameSample(testbed), others, None, search=True)
        if not self.solving:
            self._on_solved()
            self.proved = None
