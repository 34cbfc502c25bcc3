"""Which step of which frame may run on this node, and what it then sends. No I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ecomobifog.agent.execution.continuity import Continuity
from ecomobifog.agent.execution.route import NodeSteps, NumberedStep, Send
from ecomobifog.agent.protocol.allowances import Allowance
from ecomobifog.agent.protocol.notices import Arrival, Birth, Data, DataFlow, Ticket
from ecomobifog.agent.protocol.requests import Apply
from ecomobifog.agent.protocol.wire import MAX_MESSAGE_BYTES, Blob
from ecomobifog.results.trace import TaskRun
from ecomobifog.tasks.graph import Graph, last_result_name
from ecomobifog.tasks.skip import SKIPPED
from ecomobifog.tasks.steps import TURN

MAX_PLANS = 32
MAX_ATTEMPTS = 64
MAX_HELD_BYTES = 4 * MAX_MESSAGE_BYTES

_PLAIN = DataFlow()


@dataclass
class Attempt:
    """One attempt at one frame, as far as this node has seen it."""

    ticket: Ticket
    route: NodeSteps
    left: list[NumberedStep]  # of this node's steps, without what is skipped
    values: dict[str, Blob] = field(default_factory=dict)
    flow: DataFlow = _PLAIN
    running: set[int] = field(default_factory=set)
    sent: int = 0  # messages with values
    # Measurements ride on to the mobile with the next message out.
    tasks: list[TaskRun] = field(default_factory=list)
    transfers: list[Arrival] = field(default_factory=list)
    rooms: dict[str, Allowance] | None = None
    # After its step. Then they wait, since a skip may leave the receiver with no work.
    has_turn: bool = False

    @property
    def holds_records(self) -> bool:
        return bool(self.tasks) or any(arrival.outputs for arrival in self.transfers)

    def message(self, send: Send, now_s: float, traced: bool) -> Data:
        """If `traced`, it takes along the measurements that have not been sent on yet."""
        # A server that gets only word of a skip may never hear that the attempt is over.
        aside = self.route.returns_records and not send.names and send.peer != self.route.steps[0].node
        traced = traced and not (self.has_turn or aside)
        tasks, transfers = (self.tasks, self.transfers) if traced else ([], [])
        if traced:
            self.tasks, self.transfers = [], []
        return Data(
            **vars(self.ticket),
            names=send.names,
            sent_s=now_s,
            tasks=tasks,
            transfers=transfers,
            blobs=[self.values.get(name, b"") for name in send.names],
            flow=None if self.flow is _PLAIN else self.flow,
            relay=list(send.relay) or None,
            rooms=self.rooms if traced else None,
        )


class FrameRouter:
    def __init__(self, node: str, graph: Graph) -> None:
        self._node, self._graph = node, graph
        self._continuity = Continuity(graph)
        self._arrivals_s: dict[str, float] = {}
        self._routes: dict[int, NodeSteps] = {}
        self._newest_limit_s = 0.0
        self._attempts: dict[int, Attempt] = {}
        self._ended: dict[int, None] = {}
        self._floor = 0

    def add_plan(self, plan: Apply) -> None:
        """Older plans stay, since a frame finishes under the plan that it started with."""
        self._routes[plan.plan], self._newest_limit_s = NodeSteps(plan, self._node, self._graph), plan.limit_s
        if len(self._routes) > MAX_PLANS:
            del self._routes[next(iter(self._routes))]

    def limit_s(self, attempt: Attempt) -> float:
        """After which a step is hung. An older mobile's newest plan may know of heavier frames."""
        plan = attempt.route.plan
        newest_s = self._newest_limit_s if plan.beside is None else 0
        return plan.patient_limit_s if attempt.ticket.patient else max(plan.limit_s, newest_s)

    def receive(
        self, ticket: Ticket, values: Mapping[str, Blob], flow: DataFlow | None = None
    ) -> Attempt | None:
        """The attempt that these values belong to, or None if they are stale."""
        number = ticket.number
        if flow:
            self._continuity.keep_moved(flow, values)
        if (attempt := self._attempts.get(number)) is None:
            route = self._routes.get(ticket.plan)
            if route is None or not route.own or number < self._floor:
                return None
            # Records may reach a server after a skip has ended the attempt there.
            if (over := number in self._ended) and (route.on_mobile or not route.returns_records):
                return None
            # The mobile's own word on what is over comes only with a ping, which a quiet link lacks.
            # On the mobile itself, a frame may have a second attempt beside its first.
            if route.plan.sequential and self._attempts and not route.on_mobile:
                self.raise_floor(number)
            attempt = self._attempts[number] = Attempt(ticket, route, [] if over else list(route.own))
        attempt.values.update(values)
        if flow:
            self._learn(attempt, flow)
        while len(self._attempts) > MAX_ATTEMPTS or self._held_bytes() > MAX_HELD_BYTES:
            self.end(min(self._attempts))
        return self._attempts.get(number)

    def take(self, sender: str, data: Data, size_bytes: int, now_s: float) -> Attempt | None:
        """As `receive`, for a message from another node."""
        if attempt := self.receive(data.ticket, dict(zip(data.names, data.blobs, strict=True)), data.flow):
            if data.rooms and not attempt.route.on_mobile:  # They have arrived once they are on the mobile.
                attempt.rooms = (attempt.rooms or {}) | data.rooms
            attempt.tasks += data.tasks
            attempt.transfers += data.transfers
            attempt.transfers.append(self.arrival(sender, data, size_bytes, now_s))
        return attempt

    def arrival(self, sender: str, data: Data, size_bytes: int, now_s: float) -> Arrival:
        outputs = len([name for name in data.names if not name.startswith(TURN)])
        previous_s, self._arrivals_s[sender] = self._arrivals_s.get(sender, 0.0), now_s
        return Arrival(sender, self._node, outputs, size_bytes, data.sent_s, now_s, previous_s)

    def relayed(self, attempt: Attempt, data: Data) -> list[Send]:
        """On the mobile: what a server asked it to pass on."""
        tokens = [name for name in data.names if name.startswith(TURN)]
        nodes = {step.node for step in attempt.route.steps[1:-1]}
        return [Send(node, tokens) for node in data.relay or () if node in nodes and node != self._node]

    def release_sends(self, attempt: Attempt, moved: Sequence[str], late: bool) -> list[Send]:
        """On the mobile: the last results that have `moved`, and word of a release that came `late`."""
        sends: dict[str, list[str]] = {}
        for step in attempt.route.steps:
            for task in self._continuity.tasks.intersection(step.tasks) if step.node != self._node else ():
                if taken := [name for name in moved if task in self._continuity.takers[name]]:
                    sends.setdefault(step.node, []).extend(map(last_result_name, taken))
                elif late and task not in attempt.flow.skipped:
                    sends.setdefault(step.node, [])
        return [Send(node, sorted(set(names))) for node, names in sends.items()]

    def to_wake(self, attempt: Attempt) -> Sequence[Attempt]:
        """The attempts that may be able to go on, now that this one has."""
        if not self._continuity.tasks:
            return (attempt,)
        return sorted(self._attempts.values(), key=lambda each: each.ticket.frame)

    def next_step(self, attempt: Attempt) -> NumberedStep | None:
        """A step to run now. The caller then calls `ran`, sends what that gives, and calls `finish`.

        Under dataflow there may be several, so ask until there is none.
        """
        if not self.wants(attempt) or self._end_if_over(attempt):
            return None
        for step in attempt.left:
            if step.index not in attempt.running and self._is_ready(attempt, step):
                attempt.running.add(step.index)
                return step
            if not attempt.route.plan.dataflow:
                break
        return None

    def ran(
        self,
        attempt: Attempt,
        step: NumberedStep,
        outputs: Mapping[str, Blob],
        runs: Sequence[TaskRun],
        born: Mapping[str, Birth],
    ) -> Sequence[Send]:
        ticket, route, known, index = attempt.ticket, attempt.route, attempt.flow.skipped, step.index
        attempt.values.update(outputs)
        attempt.tasks += runs
        attempt.has_turn = False
        if self._continuity.tasks:
            self._continuity.keep_results((ticket.frame, ticket.number), outputs)
        made = attempt.values if index == 0 else outputs
        if not (born or known or route.sends_to_itself) and all(made.values()):
            attempt.sent += len(step.sends)
            return route.unskipped_sends[index]
        skipped = [name for name, value in made.items() if not value and not name.startswith(TURN)]
        if born or (skipped and route.plan.route):
            self._learn(attempt, DataFlow(skipped=tuple(skipped), born=dict(born)))
        sends = route.sends(index, frozenset(known if index else ()), frozenset(attempt.flow.skipped))
        for send in sends:
            attempt.sent += bool(send.names)
            if send.peer == self._node:
                attempt.has_turn = True
                attempt.values.update(dict.fromkeys(send.names, b""))
        return [send for send in sends if send.peer != self._node]

    def finish(self, attempt: Attempt, step: NumberedStep) -> bool:
        """Whether that was the attempt's last step here."""
        attempt.running.remove(step.index)
        attempt.left.remove(step)
        return self._end_if_over(attempt)

    def wants(self, attempt: Attempt) -> bool:
        return self._attempts.get(attempt.ticket.number) is attempt

    def end(self, number: int) -> None:
        self._attempts.pop(number, None)
        self._ended[number] = None
        if len(self._ended) > 4 * MAX_ATTEMPTS:
            del self._ended[next(iter(self._ended))]

    def raise_floor(self, floor: int) -> None:
        """The mobile has finished or given up every attempt below this number."""
        self._floor = max(self._floor, floor)
        for number in [number for number in self._attempts if number < floor]:
            self.end(number)

    def _end_if_over(self, attempt: Attempt) -> bool:
        route, flow = attempt.route, attempt.flow
        if self._continuity.tasks and attempt.ticket.number not in self._ended:
            left = {step.index for step in attempt.left}
            finished = {task for step in route.own if step.index not in left for task in step.tasks}
            self._continuity.note_passed(attempt.ticket.frame, flow, finished.union(flow.skipped))
        if attempt.left:
            return False
        if route.returns_records and not route.on_mobile and self.wants(attempt) and attempt.holds_records:
            attempt.left.append(route.closing)
            return False
        self.end(attempt.ticket.number)
        return True

    def _is_ready(self, attempt: Attempt, step: NumberedStep) -> bool:
        route = attempt.route
        if not all(map(attempt.values.__contains__, step.needs)):
            return False
        if step is not attempt.left[0] and any(s.index in route.follows[step.index] for s in attempt.left):
            return False
        if not self._continuity.tasks.isdisjoint(step.tasks):
            if (inputs := self._continuity.inputs(step.tasks, attempt.ticket.frame, attempt.flow)) is None:
                return False
            attempt.values.update(inputs)
        # With no skip, the results depend on every message, and so bring every record.
        if attempt.flow.skipped and route.returns_records and step.index == len(route.steps) - 1:
            return self._has_all_records(attempt)
        return True

    def _has_all_records(self, attempt: Attempt) -> bool:
        """On the mobile: of each task that is called, and of each message with values that it sent."""
        empty = [run.task for run in attempt.tasks if not run.output_bytes]
        skipped = self._graph.skipped_with([*attempt.flow.skipped, *empty])
        recorded = {run.task for run in attempt.tasks}
        return all(
            name in recorded or not skipped.isdisjoint(set(task.inputs).difference(task.optional))
            for name, task in self._graph.tasks.items()
        ) and attempt.sent <= sum(
            each.sender == self._node and each.outputs > 0 for each in attempt.transfers
        )

    def _learn(self, attempt: Attempt, news: DataFlow) -> None:
        old = attempt.flow
        skipped = self._graph.skipped_with([*old.skipped, *news.skipped]) if news.skipped else old.skipped
        attempt.values.update(dict.fromkeys(skipped, SKIPPED))
        if news.skipped:
            live = attempt.route.after_skipping(frozenset(skipped))
            steps = (s if s.index in attempt.running or s.index < 0 else live[s.index] for s in attempt.left)
            attempt.left = [step for step in steps if step]
        attempt.flow = replace(
            old,
            skipped=tuple(sorted(skipped)),
            after=news.after if old.after is None else old.after,
            committed=news.committed if old.committed is None else old.committed,
            born=old.born | news.born,
        )

    def _held_bytes(self) -> int:
        held_bytes = 0
        for attempt in self._attempts.values():
            held_bytes += sum(map(len, attempt.values.values()))
        return held_bytes
