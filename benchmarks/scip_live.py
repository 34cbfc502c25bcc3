"""A live run's SEQ/STS problem as a mixed-integer linear program, written from docs/reference/problems.md.

Every node has steps, and a link's energy for each bit does not fall with its rate. So links run at their
highest rate, and nothing is nonlinear.
"""

import functools
from collections import defaultdict
from typing import Any, NamedTuple

from pyscipopt import Model, quicksum

from ecomobifog.solver import Problem
from ecomobifog.solver.model.problem import Edge, LinkSpec, NodeSpec

Pair = tuple[str, str]
Crossings = dict[Pair, list[tuple[Edge, Any]]]  # each edge that may use a link, with its indicator


class _Busy(NamedTuple):
    """A node's time in the mean frame."""

    planned_s: Any
    full_speed_s: Any


class LiveProgram:
    def __init__(self, model: Model, problem: Problem, runs_on: dict[str, Any], crossings: Crossings) -> None:
        assert problem.send_once
        self._model, self._problem, self._runs_on, self._crossings = model, problem, runs_on, crossings
        self._limit_s = problem.deadline_s / problem.margin
        self._period_s = max(problem.period_s, problem.deadline_s) if problem.paced else 0
        self._weights = {node.name: problem.weights[node.tier] for node in problem.nodes}
        self._heavy_s: list[Any] = []
        self._mean_s: list[Any] = []
        self._joules: list[Any] = []
        self._idle: list[tuple[float, Any]] = []  # watts, and whether they are drawn

    def energy(self) -> Any:
        """Add the constraints, and return the objective."""
        model, problem = self._model, self._problem
        busy = {node.name: self._add_node(node) for node in problem.nodes}
        air_s = {(link.source, link.target): self._add_link(link) for link in problem.links}
        for link in (link for link in problem.links if link.target != problem.mobile.name):
            pair = link.source, link.target
            crossing = self._crossings[pair] + self._crossings[pair[::-1]]
            if link.states:
                self._add_radio(link, crossing, air_s[pair] + air_s[pair[::-1]], busy[link.target])
            if link.idle_w and (link.source == problem.mobile.name or pair < pair[::-1]):
                self._idle.append((sum(self._end_weights(link)) * link.idle_w, on := model.addVar(vtype="B")))
                for _, used in crossing:
                    model.addCons(used <= on)
        model.addCons(quicksum(self._heavy_s) <= self._limit_s)
        return quicksum(self._joules) + self._idle_j()

    def _idle_j(self) -> Any:
        """For the period, and for however long the mean frame outlasts it."""
        model, most_s = self._model, self._limit_s - self._period_s
        joules = quicksum(watts * self._period_s * on for watts, on in self._idle)
        if most_s > 0:
            model.addCons(quicksum(self._mean_s) - self._period_s <= (over_s := model.addVar(ub=most_s)))
            for watts, on in self._idle:
                model.addCons(over_s - (paid_s := model.addVar(ub=most_s)) <= most_s * (1 - on))
                joules += watts * paid_s
        return joules

    def _add_node(self, node: NodeSpec) -> _Busy:
        assert node.steps
        assert (node.cores, node.shared_fraction) == (1, 0)
        model, name, weight = self._model, node.name, self._weights[node.name]
        at_step = [model.addVar(vtype="B") for _ in node.steps]
        model.addCons(quicksum(at_step) == (on := model.addVar(vtype="B")))
        self._idle.append((weight * node.idle_w / node.containers, on))
        runs_on = self._runs_on
        here = [
            (task, runs_on[task.name][name]) for task in self._problem.tasks if name in runs_on[task.name]
        ]
        for _, chosen in here:
            model.addCons(chosen <= on)

        def by_step(seconds: list[float]) -> list[Any]:
            """The sum over the node's tasks at the step that is chosen, and 0 at the others.

            A variable for each task and step gives a tighter bound, but SCIP then takes 1.4 times as long.
            """
            parts = [model.addVar(ub=1) for _ in at_step]
            for part, chosen in zip(parts, at_step, strict=True):
                model.addCons(part <= chosen)
            most_s = sum(seconds) or 1
            model.addCons(
                quicksum(parts) == quicksum(s / most_s * x for s, (_, x) in zip(seconds, here, strict=True))
            )
            return [most_s * part for part in parts]

        work_s = [task.work[name] / node.max_speed for task, _ in here]
        mean_work_s = [task.mean_work.get(name, task.work[name]) / node.max_speed for task, _ in here]
        heavy_s = by_step(work_s)
        mean_s = heavy_s if mean_work_s == work_s else by_step(mean_work_s)
        fixed_s = by_step([task.mean_fixed_s.get(name, task.fixed_s.get(name, 0)) for task, _ in here])
        self._heavy_s += [task.fixed_s.get(name, 0) * chosen for task, chosen in here]
        planned_s = []
        for step, speed in enumerate(node.steps):
            watts = node.step_w[step] if node.step_w else node.power_scale * speed**node.power_exponent
            planned_s.append(mean_s[step] * (node.max_speed / speed) + fixed_s[step])
            self._heavy_s.append(heavy_s[step] * (node.max_speed / speed))
            self._joules.append(weight * watts * planned_s[-1])
        self._mean_s += planned_s
        return _Busy(quicksum(planned_s), quicksum(mean_s + fixed_s))

    def _end_weights(self, link: LinkSpec) -> list[float]:
        mobile = self._problem.mobile.name
        ends = link.source, link.target
        return [self._weights[end] * (1 if end == mobile else link.server_share) for end in ends]

    def _add_link(self, link: LinkSpec) -> Any:
        """Returns its time on the air in the mean frame."""
        assert max(link.tx[1], link.rx[1]) <= 1
        outputs = defaultdict(list)
        for edge, used in self._crossings[link.source, link.target]:
            outputs[edge.source].append((edge, used))
        s_per_bit, air_s = (1 + link.failure_rate) / link.max_bps, []
        for edges in outputs.values():
            sizes = [(edge.bits, edge.bits * edge.mean_fraction, edge.share, 1) for edge, _ in edges]
            # Sizes that are in proportion share one variable.
            largest = functools.cache(functools.partial(self._largest, [used for _, used in edges]))
            heavy, mean, share, sent = (
                max(values) * largest(tuple(value / max(values) for value in values))
                for values in zip(*sizes, strict=True)
            )
            air_s.append(s_per_bit * mean)
            self._heavy_s.append(s_per_bit * heavy + link.delay_s * sent)
            self._mean_s.append(air_s[-1] + link.delay_s * share)
        sender, receiver = self._end_weights(link)
        watts = (
            sender * link.tx[0] * link.max_bps ** link.tx[1]
            + receiver * link.rx[0] * link.max_bps ** link.rx[1]
        )
        self._joules.append((watts + max(sender, receiver) * link.hops_w) * quicksum(air_s))
        return quicksum(air_s)

    def _largest(self, crosses: list[Any], fractions: tuple[float, ...]) -> Any:
        """The largest fraction among the edges that cross."""
        if len(crosses) == 1:
            return crosses[0]
        largest = self._model.addVar(ub=1)
        for fraction, used in zip(fractions, crosses, strict=True):
            self._model.addCons(largest >= fraction * used)
        return largest

    def _add_radio(self, link: LinkSpec, crossing: list[tuple[Edge, Any]], air_s: Any, server: _Busy) -> None:
        """One binary for each share of the frames that may use the radio."""
        assert link.states
        model, radio, weight = self._model, link.states, self._problem.weights["mobile"]
        interval_s = self._problem.frame_interval_s or self._period_s
        burst = self._problem.burst_frames if interval_s <= radio.tail_s else 1
        levels = {share: model.addVar(vtype="B") for share in {edge.share for edge, _ in crossing}}
        model.addCons(quicksum(levels.values()) <= 1)
        for edge, used in crossing:
            model.addCons(used <= quicksum(on for share, on in levels.items() if share >= edge.share))
        for share, on in levels.items():
            model.addCons(on <= quicksum(used for edge, used in crossing if edge.share == share))
            if (burst / share - burst + 1) * interval_s <= radio.tail_s:
                self._idle.append((weight * radio.base_w, on))
                continue
            self._heavy_s.append(radio.wake_s * on)
            self._mean_s.append(radio.wake_s * share / burst * on)
            # It sleeps, with a wait that is short or that counts as one tail; or it stays awake.
            short, long, awake = (model.addVar(vtype="B") for _ in range(3))
            model.addCons(short + long + awake == on)
            model.addCons(server.full_speed_s >= radio.tail_s * share * long)
            sending_s, waiting_s = model.addVar(), model.addVar()
            model.addCons(sending_s >= air_s - self._limit_s * (1 - short - long))
            model.addCons(waiting_s >= server.planned_s - self._limit_s * (1 - short))
            burst_j = radio.wake_s * radio.wake_w + radio.base_w * ((burst - 1) * interval_s + radio.tail_s)
            awake_s = (sending_s + waiting_s + radio.tail_s * share * long) / burst + interval_s * awake
            self._joules.append(weight * (share / burst * burst_j * (short + long) + radio.base_w * awake_s))
