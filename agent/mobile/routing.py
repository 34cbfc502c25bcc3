"""The runtime's dealings with the policy: tell it the news, ask it for routes, and check what it gives.

A policy that raises, or that gives a route which is not allowed, loses no frame. The frame takes a fallback.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.installer import Installer
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.features import FRAME_KINDS
from ecomobifog.agent.protocol.requests import SolveRequest, Verdict
from ecomobifog.common.errors import nearest
from ecomobifog.common.units import format_quantity
from ecomobifog.policy.interface import Forecast, Frame, Policy, Result, Route
from ecomobifog.policy.loading import blame
from ecomobifog.policy.simple import NoRoute, all_on, can_take
from ecomobifog.policy.view import Compare, Keep, Proposal, Remeasure, Solve, TestbedView
from ecomobifog.results.energy import total_j
from ecomobifog.testbed.offer import MOST_WORKERS

PERIOD_THAT_MATTERS = 0.85
# A link that is to run this close to its capacity is left alone, so that frames go on measuring it.
FULL_RATE = 0.95
MOST_ERRORS = 20


class BadRoute(Exception):
    pass


class Routing:
    def __init__(self, view: View, installer: Installer) -> None:
        self.observes = type(view.setup.policy).observe is not Policy.observe
        self.errors: Counter[str] = Counter()
        self.why_none = ""
        self._view, self._installer = view, installer
        self._testbed, self._policy = view.testbed, view.setup.policy
        self._started = False
        self._solving: dict[int, Solve] = {}
        self._solves = self._observed = 0
        self._unlogged: list[str] = []
        self._last_good: Route | None = None
        self._first_frames: list[Frame] = []

    def handlers(self) -> Handlers:
        return {
            e.SamplesTaken: self._on_samples,
            e.FirstProfileDone: self._on_start,
            e.Stopped: self._on_stopped,
            e.ReviewWanted: lambda event, now_s: self._tell(event.cause, now_s),
            e.ServerLost: lambda event, now_s: self._tell(event.cause, now_s),
            e.BackhaulLost: lambda event, now_s: self._tell(event.cause, now_s),
            e.ServerJoined: self._on_server_joined,
            e.PongReceived: self._on_pong,
            e.PeriodMeasured: self._on_period,
            e.SolverAnswered: self._on_solved,
            e.FrameDone: self._on_frame,
            e.FrameCharged: self._on_charged,
        }

    @property
    def settled(self) -> bool:
        """Whether the first frame has nothing more to wait for."""
        return self._started and not (self._solving or self._installer.busy)

    @property
    def has_requests(self) -> bool:
        return bool(self._testbed.requests or self._unlogged)

    def allows(self, route: Route) -> bool:
        """Whether a route that was checked can still be taken."""
        return self._fault_of(route) is None and not self._is_ruled_out(route)

    def route(self, frame: e.SourceFrame, at_best: bool = False) -> Route | None:
        """None while a pinned task's node is out of reach. The caller then passes on `requests`."""
        try:
            try:
                route = self._policy.route(Frame(frame.number, len(frame.value)), self._testbed)
                self._check(route)
            except NoRoute:
                raise
            except (Exception, SystemExit) as error:
                return self._usable(self._fallback(self._note(error)), at_best)
        except NoRoute as error:
            self.why_none = str(error)
            return None
        self._last_good = route
        return self._usable(route, at_best)

    def requests(self, now_s: float) -> Outputs:
        """What the policy has asked for in its last calls."""
        while self._unlogged:
            yield do.Log("policy-failed", f"the policy failed: {self._unlogged.pop(0)}", warning=True)
        while self._testbed.requests:
            match request := self._testbed.requests.pop(0):
                case Keep(routes):
                    good = [self._usable(route) for route in routes if self._call(self._check, route)]
                    yield from self._installer.keep(good, now_s)
                case Remeasure(what):
                    yield e.MeasureWanted(what)
                case Compare(route, settings):
                    yield e.CompareWanted(route if self._call(self._check, route) else None, settings)
                case Solve():
                    yield self._ask_solver(request, now_s)

    def _is_ruled_out(self, route: Route) -> bool:
        ruled_out = self._view.profile.ruled_out
        return bool(ruled_out) and self._view.testbed.setting_of(route.knobs) in ruled_out

    def _usable(self, route: Route, at_best: bool = False) -> Route:
        """The best setting stands in for one that has failed. What was forecast for that does not hold."""
        if at_best or self._is_ruled_out(route):
            best = self._view.graph.values_of(self._view.best_setting)
            return replace(route, knobs=best, second=None, forecast=Forecast(cause="another setting failed"))
        return replace(route, second=None) if route.second and self._is_ruled_out(route.second) else route

    def _on_samples(self, taken: e.SamplesTaken, now_s: float) -> None:
        self._first_frames = [
            Frame(n, len(its[self._view.graph.source])) for n, its in enumerate(taken.samples)
        ]

    def _on_start(self, event: e.FirstProfileDone, now_s: float) -> Outputs:
        self._started = True
        yield from self._tell("the run starts", now_s)
        if self._view.options.dataflow and self.settled:
            # The policy has kept no route. Its workers must start before any frame's deadline runs.
            for frame in self._first_frames:
                try:
                    self._check(route := self._policy.route(frame, self._testbed))
                except (Exception, SystemExit):
                    return  # That is reported when the frame comes.
                yield from self._installer.install(route)

    def _on_stopped(self, event: e.Stopped, now_s: float) -> None:
        self._started = False

    def _on_server_joined(self, joined: e.ServerJoined, now_s: float) -> Outputs:
        if not self._policy.profiles:  # Otherwise the profiler brings the news.
            yield from self._tell(f"{joined.server} is in reach", now_s)

    def _on_pong(self, received: e.PongReceived, now_s: float) -> Outputs:
        """Two servers find each other some time after each is in reach."""
        view, server, testbed = self._view, received.server, self._testbed
        if not self._policy.profiles and server in testbed.nodes:
            for peer in sorted(testbed.nodes.keys() - {server, view.mobile}):
                if (server, peer) not in testbed.links and view.membership.linked(server, peer):
                    yield from self._tell(f"{server} hears {peer}", now_s)

    def _on_period(self, measured: e.PeriodMeasured, now_s: float) -> Outputs:
        """A camera's rate is measured, and may change with the light."""
        known_s, period_s = self._testbed.period_s, measured.period_s
        if not (known_s and PERIOD_THAT_MATTERS < period_s / known_s < 1 / PERIOD_THAT_MATTERS):
            self._testbed.period_s = period_s
            yield from self._tell(f"the source gives a frame every {format_quantity(period_s, 's')}", now_s)

    def _tell(self, news: str, now_s: float) -> Outputs:
        self._view.refresh()
        if self._started:
            self._call(self._policy.plan, self._testbed, news)
            yield from self.requests(now_s)
            yield e.RoutesChanged(ask_again=True)

    def _on_frame(self, done: e.FrameDone, now_s: float) -> Outputs | None:
        if not self._started:
            return None
        self._call(self._policy.plan, self._testbed, None)
        return self.requests(now_s) if self.has_requests else None

    def _on_charged(self, charged: e.FrameCharged, now_s: float) -> Outputs:
        outcome, parts, by_node = charged.outcome, charged.charge.parts, Counter[str]()
        for number in range(self._observed, outcome.frame):
            self._call(self._policy.observe, Result(number=number, status="dropped", on_time=False))
        for part in parts:
            by_node[part.node] += part.idle_j + part.dynamic_j  # type: ignore[assignment]
        self._observed, sizes_bytes = outcome.frame + 1, {run.task: run.output_bytes for run in outcome.runs}
        result = Result(
            number=outcome.frame,
            status=outcome.status,
            on_time=outcome.status == "done" and not outcome.late,
            route=getattr(outcome.plan, "route", None),
            time_s=outcome.time_s,
            task_times_s={run.task: run.busy_s for run in outcome.runs},
            sizes_bytes={self._view.graph.source: outcome.size_bytes or 0} | sizes_bytes,
            energy_j=total_j(parts) if parts else None,
            energy_by_node_j=dict(by_node),
        )
        self._call(self._policy.observe, result)
        yield from self.requests(now_s)

    def _call(self, call: Callable[..., object], *arguments: Any) -> bool:
        try:
            call(*arguments)
        except NoRoute:
            return False
        except (Exception, SystemExit) as error:
            self._note(error)
            return False
        return True

    def _note(self, error: BaseException) -> str:
        """Each line's first error is logged, since a fault of a policy recurs with every frame."""
        text = str(error) if isinstance(error, BadRoute) else blame(error)
        known = next((old for old in self.errors if old.partition(": ")[0] == text.partition(": ")[0]), None)
        if known or len(self.errors) < MOST_ERRORS:
            self.errors[known or text] += 1
            self._unlogged += [] if known else [text]
        return known or text

    def _fallback(self, why: str) -> Route:
        """The last route that was allowed, or else the mobile. Either leaves each state where it is."""
        testbed, forecast = self._testbed, Forecast(cause=why, note="the policy failed, so a fallback runs")
        if (route := self._last_good) and can_take(self._installer.placement_of(route), testbed):
            return replace(route, second=None, fallback=True, forecast=forecast)
        placement = all_on(testbed.mobile, testbed) | dict(testbed.state_homes)
        if not can_take(placement, testbed):
            raise NoRoute("the pinned tasks' nodes have no link between them")
        return Route(placement, fallback=True, forecast=forecast)

    def _check(self, route: object) -> None:
        """Raises BadRoute."""
        if not isinstance(route, Route):
            code = type(self._policy).route.__code__
            place = f"{code.co_filename.rpartition('/')[2]}, line {code.co_firstlineno}"
            raise BadRoute(f"{place}: route() gave {type(route).__name__}; return a Route")
        if problem := self._fault_of(route) or (route.second and self._fault_of_second(route, route.second)):
            raise BadRoute(f"{route.origin}: {problem}")

    def _fault_of(self, route: Route) -> str | None:
        for task, home in self._testbed.state_homes.items():
            if route.placement.get(task, self._view.mobile) != home and not route.moves_states:
                return f"task {task} has a state on {home}; keep it there, or give moves_states=True"
        try:
            return None if self._installer.knows(route) else _fault(route, self._testbed)
        except TypeError:
            return "a route's tables hold names and numbers, and the values that the knobs list"

    def _fault_of_second(self, route: Route, second: object) -> str | None:
        if not isinstance(second, Route) or not _is_amount(route.second_after_s or 0, least=0):
            return "`second` is a Route, and `second_after_s` a time in seconds"
        if shared := set(route.placement.values()) & set(second.placement.values()) - {self._view.mobile}:
            return f"the second route also uses {min(shared)}; give it another server, or the mobile"
        for tasks in self._view.graph.state_groups().values():
            if {its.placement.get(tasks[0], self._view.mobile) for its in (route, second)} != {
                self._view.mobile
            }:
                return f"task {tasks[0]} has a state, so with a second route it must stay on the mobile"
        return self._fault_of(second)

    def _ask_solver(self, asked: Solve, now_s: float) -> do.AskSolver:
        view, self._solves = self._view, self._solves + 1
        self._solving[self._solves] = asked
        ends = dict.fromkeys([view.graph.source, *view.graph.sinks], view.mobile)
        request = SolveRequest(
            problem=asked.problem,
            strategy=asked.strategy,
            seed=view.options.seed,
            keep=None if asked.placement is None else {**asked.placement, **ends},
            search=asked.search,
        )
        # A few milliseconds of the mobile's CPU cost less than waking a radio.
        servers = [
            member
            for member in view.membership
            if member.name in self._testbed.nodes
            and FRAME_KINDS in member.features
            and self._installer.is_awake(member.name, now_s)
        ]
        servers.sort(key=lambda member: member.tier != "fog")
        return do.AskSolver(self._solves, request, [member.name for member in servers])

    def _on_solved(self, answered: e.SolverAnswered, now_s: float) -> Outputs:
        asked, solved = self._solving.pop(answered.number), answered.solved
        if self._started:
            answers = [self._proposal(verdict, asked) for verdict in (solved.best, solved.kept)]
            self._call(asked.then, [answer for answer in answers if answer], answered.solved_on)
            yield from self.requests(now_s)
            yield e.RoutesChanged()

    def _proposal(self, verdict: Verdict | None, asked: Solve) -> Proposal | None:
        solution = verdict if verdict is None or verdict.feasible else verdict.fastest
        tasks, nodes = self._testbed.tasks, self._testbed.nodes
        if not (verdict and solution and solution.placement and solution.placement.keys() >= set(tasks)):
            return None
        highest_bps = {
            hop: radio[key]
            for radio in asked.problem["radios"]
            for up in [(self._view.mobile, radio["server"])]
            for hop, key in ((up, "max_up"), (up[::-1], "max_down"))
        }
        rates_bps = {(rate.sender, rate.receiver): rate.rate_bps for rate in solution.rates}
        route = Route(
            {task: solution.placement[task] for task in tasks},
            {
                node: nodes[node].step_at(speed_hz)
                for node, speed_hz in solution.speeds.items()
                if node in nodes
            },
            {
                hop: rate_bps
                for hop, rate_bps in rates_bps.items()
                if rate_bps < FULL_RATE * highest_bps.get(hop, 0)
            },
        )
        return Proposal(route, verdict.feasible and verdict.optimal)


def _is_amount(value: object, least: float) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str) and least <= float(value) < math.inf


def _fault(route: Route, testbed: TestbedView) -> str | None:
    graph, nodes = testbed.graph, testbed.nodes
    for task in route.placement.keys() - graph.tasks.keys():
        return f"{task!r} is not a task; {nearest(str(task), graph.tasks)}"
    placement = {task: route.placement.get(task, testbed.mobile) for task in graph.tasks}
    for task, node in placement.items():
        if node not in nodes:
            return f"task {task} is put on {node!r}, which is not in reach; choose from {', '.join(nodes)}"
        if task not in nodes[node].tasks:
            if pin := graph.tasks[task].on:
                return f"task {task} must run on {pin}, by a pin or a private value; place it there"
            return f"task {task} failed on {node} when it was profiled; place it elsewhere"
        for name in graph.tasks[task].inputs:
            if (at := placement.get(name, node)) != node and (at, node) not in testbed.links:
                return f"task {task} needs a link from {at} to {node}, and there is none; place it elsewhere"
    for state, tasks in graph.state_groups().items():
        if len({placement[task] for task in tasks}) > 1:
            return f"tasks {', '.join(tasks)} share the state {state}; place them on one node"
    tables: list[tuple[str, Mapping[Any, float], Mapping[Any, object], float]] = [
        ("speeds_hz", route.speeds_hz, nodes, 1),
        ("rates_bps", route.rates_bps, {hop: link for hop, link in testbed.links.items() if link.radio}, 1),
        ("boost_after_s", route.boost_after_s, nodes, 0),
        ("cores", route.cores, nodes, 1),
        ("workers", route.workers, nodes, 1),
    ]
    for name, table, known, least in tables:
        for key, value in table.items():
            if key not in known:
                return f"{name} has {key!r}; choose from {', '.join(map(repr, known)) or 'nothing now'}"
            if not _is_amount(value, least):
                return f"{name} has {value!r} for {key!r}; give a number of {least} or more"
    for name, counts in ("cores", route.cores), ("workers", route.workers):
        for node, count in counts.items():
            most = nodes[node].cores if name == "cores" else MOST_WORKERS
            if count % 1 or count > most:
                return f"{name} has {count!r} for {node!r}; give a whole number from 1 to {most}"
    for knob, given in route.knobs.items():
        if knob not in graph.knobs:
            fix = nearest(str(knob), graph.knobs) if graph.knobs else "the app has none, so leave `knobs` out"
            return f"{knob!r} is not a knob; {fix}"
        if given not in (allowed := testbed.knobs[knob]):
            fix = "choose from" if len(allowed) > 1 else "the user has fixed it, so leave it out or give"
            return f"knobs has {given!r} for {knob!r}; {fix} {', '.join(map(repr, allowed))}"
    return None
