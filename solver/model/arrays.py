"""A problem as arrays.

A *resource* is a node or a directed link. Resource `a * side + b` is the link from node a to node b, or
node a itself where a = b. Node 0 is the mobile. The last node is nowhere: it holds the tasks that a search
has not placed yet, at their least time and no energy.

A resource's *slowdown* u is its highest speed over its speed. Time is linear in u, and dynamic energy is
the sum of two terms k·u^(1−g): a radio's two ends, or a node's scalable and fixed time.

Where frames differ, the deadline bounds the heavy frame, and energy is that of the mean frame.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ecomobifog.solver.model.problem import LinkSpec, NodeSpec, Problem

# NumPy's stubs often infer Any for arithmetic, and differ between its releases.
Array: TypeAlias = NDArray[Any] | Any

MAX_SLOWDOWN = 1e6  # where no least speed is given
ROUNDING = 1e-10  # a time this near the deadline meets it; a continuous resource aims this far below it
_FEW_STEPS = 64  # up to here, trying each step is quicker than following a curve
_TABLE_EXPONENT = 3.0  # of the curve that stands in for a table of steps; it affects only the search's speed


@dataclass(frozen=True, kw_only=True)
class MeanFrame:
    """Means over all frames, with the axes of the model's own values."""

    task_s: Array
    task_fixed_s: Array


@dataclass(frozen=True, kw_only=True)
class StepTables:
    """Each node's power at each step. Its `watts` are those of the step that draws most."""

    listed: Array  # by resource: whether the power is listed, and follows no curve
    # By node, then by step. A short table repeats its last step.
    slowdowns: Array
    power: Array  # as a fraction of `watts`


@dataclass(frozen=True, kw_only=True)
class Radios:
    """The radios that get to sleep in some placement, by the server at the far end. The rest have zeros."""

    can_sleep: Array
    awake_share: Array  # a radio that this share of the frames use never sleeps
    awake_w: Array  # and adds this to the idle power
    wake_s: Array
    wakes: Array  # for each frame that uses the radio
    use_j: Array  # likewise, without its time on the air
    air_w: Array  # on the air, or waiting for the server
    tail_s: Array
    most_j: Array  # staying awake from one frame to the next
    server: Array  # by resource; 0 for all but these radios

    def for_time_alone(self) -> Self:
        free = np.zeros_like(self.use_j)
        return replace(self, awake_w=free, use_j=free, air_w=free, most_j=free)


@dataclass(frozen=True, kw_only=True)
class Model:
    nodes: tuple[NodeSpec, ...]
    side: int
    deadline_s: float  # divided by the margin
    period_s: float  # idle power is paid for at least this long
    shared: bool  # WPS
    parallel: bool  # PTS
    overlapped: bool  # network time as a max, eq. 16
    send_once: bool
    pipeline: bool
    # By task, then by node.
    allowed: Array
    task_s: Array  # at full speed, alone on the node
    task_fixed_s: Array
    task_cores: Array
    priority: Array
    tasks_alike: bool  # whether none has fixed time, and all use the same cores
    leader: Array  # the first of the tasks that must share this one's node
    # By edge, largest first.
    source: Array
    target: Array
    bits: Array
    mean_bits: Array
    share: Array  # of the frames, in which it is sent
    # By resource.
    exists: Array
    max_speed: Array
    slowest: Array  # the greatest slowdown worth setting
    s_per_bit: Array
    delay_s: Array
    idle_w: Array  # each direction of a link holds half of its pair's
    watts: Array  # of each term at full speed, for one core
    exponents: Array
    steps: dict[int, Array]  # node -> its slowdowns, rising
    mean: MeanFrame | None  # None where all frames are alike
    tables: StepTables | None  # None unless some node lists its power
    only_steps: StepTables | None  # None unless all that is to be chosen is one of a few steps on each node
    radios: Radios | None

    @property
    def movable(self) -> Array:
        """The tasks that a search places. The rest have one node, or follow their leaders."""
        return ((self.allowed.sum(1) > 1) & (self.leader == np.arange(len(self.leader)))).nonzero()[0]

    @property
    def peak_w(self) -> float:
        """A scale for prices of time."""
        return float(max(self.watts.ravel().tolist()) + max(self.idle_w.tolist())) or 1.0

    @property
    def summed(self) -> bool:
        """Whether a frame's time is one sum over the resources."""
        return not (self.parallel or self.overlapped)

    @property
    def limit_s(self) -> float:
        return self.deadline_s * (1 + ROUNDING)

    @property
    def aim_s(self) -> float:
        return self.deadline_s * (1 - ROUNDING)

    @property
    def longest_wake_s(self) -> float:
        return float(self.radios.wake_s.sum()) if self.radios else 0.0

    def at_full_speed(self) -> Self:
        return replace(self, slowest=np.ones_like(self.slowest), steps={}, only_steps=None)

    def for_time_alone(self) -> Self:
        """A model whose energy is the frame's time, with a deadline that every placement meets."""
        idle_w = np.zeros_like(self.idle_w)
        idle_w[0] = 1
        stretch = self.priority.sum() / self.priority.min() if self.shared else 1
        longest_s = (self.task_s * stretch + self.task_fixed_s).max(1).sum()
        longest_s += (self.bits * self.s_per_bit.max() + self.delay_s.max()).sum() + self.longest_wake_s
        free = np.zeros_like(self.watts)
        return replace(
            self.at_full_speed(),
            idle_w=idle_w,
            watts=free,
            period_s=0,
            deadline_s=2 * longest_s + 1,
            mean=None,
            tables=None,
            radios=self.radios and self.radios.for_time_alone(),
        )


def build_model(problem: Problem) -> Model:
    nodes = tuple(sorted(problem.nodes, key=lambda node: node.tier != "mobile"))
    tasks, side = problem.tasks, len(nodes) + 1
    index = {task.name: i for i, task in enumerate(tasks)}
    names = [node.name if node.max_speed else None for node in nodes]
    pins = {pin: problem.pinned_nodes(pin) for pin in {task.pin for task in tasks} if pin}
    allowed = np.array(
        [name in task.work and (not task.pin or name in pins[task.pin]) for task in tasks for name in names]
    ).reshape(len(tasks), -1)
    cores, leader = np.zeros((len(tasks), side)), np.arange(len(tasks))
    cores[:, :-1] = [node.cores for node in nodes]
    for i, task in enumerate(tasks):
        if task.threads:
            np.minimum(cores[i], float(task.threads), out=cores[i])
    for group in problem.together:
        members = [index[name] for name in group]
        allowed[members], leader[members] = allowed[members].all(0), min(members)
    task_s, fixed_s = _task_times(nodes, allowed, cores, [(task.work, task.fixed_s) for task in tasks])

    weight = {node.name: problem.weights[node.tier] for node in nodes}
    place = {node.name: n for n, node in enumerate(nodes)}
    # Nothing is known about a link to nowhere, so it exists and is free.
    exists = ([0.0] * (side - 1) + [1.0]) * (side - 1) + [1.0] * side
    rows = [[flag, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0] for flag in exists]
    steps = {}
    has_fixed_time = np.logical_or.reduce(fixed_s[:, :-1]).tolist()
    for n, node in enumerate(nodes):
        rows[n * (side + 1)] = row = _node_row(node, weight[node.name], has_fixed_time[n])
        if node.steps and row[2] > 1:
            steps[n] = node.max_speed / np.array(node.steps)
            row[2] = steps[n][-1]
    period_s = max(problem.period_s, problem.deadline_s) if problem.paced else 0.0
    radios = _radios(problem, place, problem.frame_interval_s or period_s)
    for link in problem.links:
        a, b = place[link.source], place[link.target]
        sender = weight[link.source] * (link.server_share if a else 1)
        receiver = weight[link.target] * (link.server_share if b else 1)
        if link.max_bps and nodes[a].max_speed and nodes[b].max_speed:
            rows[a * side + b] = _link_row(link, sender, receiver)
        rows[a * side + b][5] = (sender + receiver) * link.idle_w / 2  # eq. 25
        if link.states and not (radios and radios.can_sleep[a + b]):
            rows[a * side + b][5] += problem.weights["mobile"] * link.states.base_w / 2
    columns = np.array(rows, dtype=float).T.copy()

    edges = sorted(problem.edges, key=lambda edge: (-edge.bits, -edge.mean_fraction, -edge.share))
    mean = None
    if problem.frames_differ:
        costs = [({**task.work, **task.mean_work}, {**task.fixed_s, **task.mean_fixed_s}) for task in tasks]
        mean_s, mean_fixed_s = _task_times(nodes, allowed, cores, costs)
        mean = MeanFrame(task_s=mean_s, task_fixed_s=mean_fixed_s)
    targets = [index[edge.target] for edge in edges]
    parallel, tables = problem.scheduling == "pts", _step_tables(nodes, steps)
    few_steps = sum(len(own) <= _FEW_STEPS for own in steps.values())
    return Model(
        nodes=nodes,
        side=side,
        deadline_s=problem.deadline_s / problem.margin,
        period_s=period_s,
        shared=problem.service == "wps",
        parallel=parallel,
        overlapped=problem.network_time == "max" and len(nodes) > 2 and len(set(targets)) < len(targets),
        send_once=problem.send_once,
        pipeline=problem.pipeline and parallel,
        allowed=allowed,
        task_s=task_s,
        task_fixed_s=fixed_s,
        task_cores=cores,
        priority=np.array([task.priority for task in tasks]),
        tasks_alike=not any(has_fixed_time) and len({task.threads for task in tasks}) == 1,
        leader=leader,
        source=np.array([index[edge.source] for edge in edges], dtype=np.intp),
        target=np.array(targets, dtype=np.intp),
        bits=np.array([edge.bits for edge in edges]),
        mean_bits=np.array([edge.bits * edge.mean_fraction for edge in edges]),
        share=np.array([edge.share for edge in edges]),
        exists=columns[0] > 0,
        max_speed=columns[1],
        slowest=columns[2],
        s_per_bit=columns[3],
        delay_s=columns[4],
        idle_w=columns[5],
        watts=columns[6:8],
        exponents=columns[8:10],
        steps=steps,
        mean=mean,
        tables=tables if tables and tables.listed.any() else None,
        only_steps=tables if np.count_nonzero(columns[2] > 1) == few_steps else None,
        radios=radios,
    )


def _step_tables(nodes: Sequence[NodeSpec], steps: Mapping[int, Array]) -> StepTables | None:
    if not steps:
        return None
    side = len(nodes) + 1
    slowdowns, power = np.ones((2, side, max(map(len, steps.values()))))
    listed = np.zeros(side**2, dtype=bool)
    for n, own in steps.items():
        step_w, listed[n * (side + 1)] = nodes[n].step_w, bool(nodes[n].step_w)
        parts = np.divide(step_w, max(step_w)) if step_w else own ** -nodes[n].power_exponent
        slowdowns[n], power[n] = own[-1], parts[-1]
        slowdowns[n, : len(own)], power[n, : len(own)] = own, parts
    return StepTables(listed=listed, slowdowns=slowdowns, power=power)


def _radios(problem: Problem, place: Mapping[str, int], interval_s: float) -> Radios | None:
    """Frames that use a radio come in evenly spaced bursts. With no interval, they leave it no rest."""
    states = {place[x.source] + place[x.target]: x.states for x in problem.links if x.states and x.max_bps}
    if not (states and interval_s and problem.edges):
        return None
    side, weight = len(place) + 1, problem.weights["mobile"]
    base_w, tail_s, wake_s, wake_w = columns = np.zeros((4, side))
    for n, radio in states.items():
        columns[:, n] = weight * radio.base_w, radio.tail_s, radio.wake_s, weight * radio.wake_w
    # A tail that reaches the next frame keeps the radio awake through a burst, so that it wakes once.
    bridges = tail_s >= interval_s
    frames = np.where(bridges, problem.burst_frames, 1)
    # At this share, the tail reaches the next burst too.
    awake_share = np.where(bridges, frames / (np.maximum(tail_s / interval_s, 1) + frames - 1), np.inf)
    awake_share *= 1 - ROUNDING
    can_sleep = columns.any(0) & (awake_share > min(edge.share for edge in problem.edges))
    if not can_sleep.any():
        return None
    columns *= can_sleep
    server = np.zeros((side, side), dtype=np.intp)
    server[0] = server[:, 0] = np.arange(side) * can_sleep
    return Radios(
        can_sleep=can_sleep,
        awake_share=np.where(can_sleep, awake_share, np.inf),
        awake_w=base_w,
        wake_s=wake_s,
        wakes=1 / frames,
        use_j=(wake_s * wake_w + base_w * (tail_s + (frames - 1) * interval_s)) / frames,
        air_w=base_w / frames,
        tail_s=tail_s,
        most_j=base_w * interval_s,
        server=server.ravel(),
    )


def _task_times(
    nodes: Sequence[NodeSpec],
    allowed: Array,
    cores: Array,
    costs: Sequence[tuple[Mapping[str, float], Mapping[str, float]]],
) -> tuple[Array, Array]:
    """Scalable and fixed time by task and node, from each task's work and fixed time."""
    task_s, fixed_s = np.zeros(cores.shape), np.zeros(cores.shape)
    names = [node.name for node in nodes]
    work = np.array([each.get(name, 0.0) for each, _ in costs for name in names]).reshape(allowed.shape)
    for i, (_, each_s) in enumerate(costs):
        if each_s:
            fixed_s[i, :-1] = [each_s.get(node.name, 0) for node in nodes]
    task_s[:, :-1] = work * allowed / (cores[:, :-1] * [node.max_speed or 1 for node in nodes])  # eq. 9
    fixed_s[:, -1] = np.minimum.reduce(np.where(allowed, (task_s + fixed_s)[:, :-1], 1e100), axis=1)
    return task_s, fixed_s


def _slowest(most: float, least: float, saves: bool) -> float:
    return most / max(least, most / MAX_SLOWDOWN) if saves else 1.0


def _node_row(node: NodeSpec, weight: float, has_fixed_time: bool) -> list[float]:
    speed, gamma = node.max_speed, node.power_exponent
    watts = weight * (1 - node.shared_fraction) * node.power_scale * speed**gamma  # eq. 21
    if node.step_w:
        watts, gamma = weight * (1 - node.shared_fraction) * max(node.step_w), _TABLE_EXPONENT
    saves = speed > 0 and watts > 0 and gamma > (0 if has_fixed_time else 1)
    slowest, idle_w = _slowest(speed, node.min_speed, saves), weight * node.idle_w / node.containers
    return [speed > 0, speed, slowest, 0, 0, idle_w, watts, watts * has_fixed_time, gamma, gamma + 1]


def _link_row(link: LinkSpec, sender_weight: float, receiver_weight: float) -> list[float]:
    rate, (tx_scale, tx_exponent), (rx_scale, rx_exponent) = link.max_bps, link.tx, link.rx
    tx_w = sender_weight * tx_scale * rate**tx_exponent  # eq. 28
    rx_w = receiver_weight * rx_scale * rate**rx_exponent
    if link.hops_w:
        tx_w, tx_exponent = max(sender_weight, receiver_weight) * link.hops_w, 0  # eq. 30
    saves = (tx_w > 0 and tx_exponent > 1) or (rx_w > 0 and rx_exponent > 1)
    s_per_bit = (1 + link.failure_rate) / rate  # eq. 27
    slowest = _slowest(rate, link.min_bps, saves)
    return [1, rate, slowest, s_per_bit, link.delay_s, 0, tx_w, rx_w, tx_exponent, rx_exponent]
