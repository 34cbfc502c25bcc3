"""Carries out the core's instructions in the simulated world, as the real shell does in the real one."""

import itertools
import math
import types
from collections import deque
from collections.abc import Awaitable, Callable, Generator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from ecomobifog.agent.execution.router import MAX_ATTEMPTS, Attempt
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.shell.base import Applied, R, Shell, Work
from ecomobifog.agent.mobile.shell.feed import SAMPLES
from ecomobifog.agent.mobile.streaming.backlog import Backlog
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.protocol.notices import FailureCause, Ticket
from ecomobifog.agent.protocol.requests import (
    Apply,
    Measure,
    Measured,
    Probe,
    Probed,
    Request,
    Reserve,
    Solved,
    SolveRequest,
)
from ecomobifog.agent.solving.service import solve_request
from ecomobifog.agent.transport.probe import TIMEOUT_S, probing
from ecomobifog.common.typed import KnobSetting, structure
from ecomobifog.policy.history import History
from ecomobifog.results.accountant import Accountant, Charge
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.trace import KnobComparison, Setting
from ecomobifog.testbed.model import Hop

if TYPE_CHECKING:
    from ecomobifog.simulator.world import World

SMALL_BYTES, PART_BYTES, PROBLEM_BYTES = 100, 1000, 3000
OPEN_S, SOLVE_S, APPLY_S, ANSWER_S, WAIT_S = 0.3, 0.01, 0.001, 120.0, 2.0
PROBE_ERROR = 0.1  # the deviation of the logarithm of each of its times
# So long that a search ends by itself, which makes its answer the same on any machine.
SOLVER_BUDGET_S = 5.0

# What a node does with a request, given a function for its reply and that reply's size.
Serve = Callable[[Callable[[Any, int], None]], None]


@types.coroutine
def _request(node: str, size_bytes: int, serve: Serve) -> Generator[tuple[str, int, Serve], Any, Any]:
    """Suspends a coroutine of the shell until `_spawn` sends it the reply, or throws it Lost."""
    return (yield node, size_bytes, serve)


class Observer:
    """Is told what a simulated run does. This one ignores it."""

    def log(self, line: do.Log) -> None: ...

    def store(self, asked: do.StoreProblem) -> None: ...

    def compared(self, comparison: KnobComparison) -> None: ...

    def frame(self, outcome: Outcome, charge: Charge) -> None:
        """In order. Numbers that are skipped were dropped."""


class SimShell(Shell):
    def __init__(self, world: "World", observer: Observer, history: History | None) -> None:
        setup = world.setup
        accountant = Accountant(
            setup.testbed, world.mobile, setup.offer, world.traffic, lambda: 0.0, setup.options.dataflow
        )
        super().__init__(Core(setup), accountant, lambda: world.clock.now_s, observer.log)
        self.world, self.observer, self._clock = world, observer, world.clock
        self.solve: Callable[[SolveRequest], Solved] = lambda request: structure(
            solve_request(request, SOLVER_BUDGET_S), Solved
        )
        self.frames: float = setup.options.frames or math.inf  # that the source has
        self.frames_given = 0
        self.source_started_s: float | None = None
        self.decision_s = 0.0  # that each route takes to choose
        self.paused = False  # whether a frame waits in `next_frame` for `go_on`
        self.next_frame: e.SourceFrame | None = None
        self.beaten: deque[int] = deque(maxlen=MAX_ATTEMPTS)
        self.ended = False
        self._waiting: dict[int, tuple[str, Work, float]] = {}
        self._ids = itertools.count()
        self._backlog, self._starved = Backlog(setup.options.stream.deadline_s), False
        self._servers = list(world.traffic.links)
        self.tell(e.PingWanted(self._servers))
        self._clock.after(BEAT_S, self._tick)
        if world.scene.period_s:
            self.tell(e.PeriodMeasured(world.scene.period_s))
        self._clock.after(2 * OPEN_S, self._begin, history, self._clock.now_s + WAIT_S)

    async def agreement(self, setting: KnobSetting, values: e.Values, reference: e.Values) -> float:
        workload = self.world.scene.workload
        if (
            quality := workload.at(workload.number_of(values[workload.graph.source]), setting).quality
        ) is None:
            raise Refused("the recording never compared that setting")
        return quality

    def record(self, comparison: KnobComparison) -> None:
        self.observer.compared(comparison)

    def go_on(self) -> None:
        frame, self.next_frame = self.next_frame, None
        assert frame
        self.tell(e.FrameArrived(frame))

    def on_result(self, attempt: Attempt) -> None:
        self._clock.after(self.world.scene.trip_s, self.tell, e.AttemptFinished(attempt))

    def on_failure(self, node: str, ticket: Ticket, cause: FailureCause) -> None:
        self._tell_from(node, e.AttemptFailed(ticket.number, node, cause, f"a task {cause} on {node}"))

    def on_gap(self, node: str, sender: str) -> None:
        self._tell_from(node, e.MessageLost(sender) if node == self.mobile else e.MessageLost(node, sender))

    def _carry_out(self, instruction: do.Instruction) -> None:
        world, own = self.world, self.world.nodes[self.mobile]
        assert own.router
        match instruction:
            case do.StartAttempt(ticket, values, flow):
                attempt = own.router.receive(ticket, values, flow)
                if self.decision_s:
                    self._clock.after(self.decision_s, own.wake, attempt)
                else:
                    own.wake(attempt)
            case do.Deliver(outcome):
                charge = self.accountant.charge(outcome, self.accountant.read())
                self.observer.frame(outcome, charge._replace(agent_j=None))
                if self.core.routing.observes:
                    self.tell(e.FrameCharged(outcome, charge))
            case do.TakeFrame():
                self._starved = True
                self._clock.after(world.scene.read_s, self._give_frame)
            case do.Later(delay_s, event):
                self._clock.after(delay_s, self.tell, event)
            case do.ReleaseAttempt(ticket, flow, moved, late):
                own.release(ticket, flow, moved, late)
            case do.EndAttempt(number, beaten):
                own.router.end(number)
                self.beaten.extend([number] * beaten)
            case do.StartSource():
                self.source_started_s = self._clock.now_s
                self.accountant.begin(self.accountant.read())
                world.follow_script()
                if world.scene.period_s:
                    self._produce()
            case do.EndStream():
                self.ended = True
            case do.StoreProblem():
                self.observer.store(instruction)
            case do.SendPings(servers, peers):
                for server in filter(self._servers.__contains__, servers):
                    ping = (self._clock.now_s, self.core.frames.floor, peers)
                    world.send(self.mobile, server, SMALL_BYTES, self._pong, server, *ping)
            case do.AbandonRequests(server, why):
                for number in [number for number, (node, *_) in self._waiting.items() if node == server]:
                    self._clock.after(0, self._resume, number, Lost(why))
            case do.OpenClone(server):
                self._spawn(self._open(server))
            case do.CompareSettings() if not world.scene.workload.knows(world.setup.graph.setting_of({})):
                self._clock.after(0, self.tell, e.Compared(None))  # The recording never ran the reference.
            case do.Redial() | do.Greet():
                pass  # A wire works as soon as its outage is over, which is what dialling again is for.
            case _:
                super()._carry_out(instruction)

    def _begin(self, history: History | None, give_up_s: float) -> None:
        """As a real run does, it waits a little for the servers to open their clones and hear each other."""
        membership, now_s = self.core.membership, self._clock.now_s
        offers = membership.offers()
        linked = all(membership.linked(*hop) for hop in self.world.wires if set(hop) <= offers.keys())
        if not (linked and len(offers) == len(self._servers)) and now_s < give_up_s:
            self.tell(e.PingWanted(offers))
            self._clock.after(OPEN_S / 3, self._begin, history, give_up_s)
            return
        workload = self.world.scene.workload
        samples = [{workload.graph.source: workload.frame(n), **workload.latest(n)} for n in range(SAMPLES)]
        self.tell(e.SamplesTaken(samples, history))

    def _tick(self) -> None:
        self._clock.after(BEAT_S, self._tick)
        world, now_s = self.world, self._clock.now_s
        for server in self._servers:
            if world.nodes[server].wants_ping():
                self._tell_from(server, e.PingWanted([server]))
            # Each chunk of a long message shows that its sender lives.
            up, down = world.wires[self.mobile, server], world.wires[server, self.mobile]
            sending = max(up.free_s, down.free_s) > now_s > max(up.stalled_until_s, down.stalled_until_s)
            down.heard += sending and not (up.outages or down.outages or world.nodes[server].deaths)
        awaited = {node for node, _, asked_s in self._waiting.values() if now_s - asked_s >= BEAT_S}
        self.tell(
            e.Tick({server: world.wires[server, self.mobile].heard for server in self._servers}, awaited)
        )

    def _has_frames(self) -> bool:
        duration_s = self.world.setup.options.duration_s or math.inf
        return (
            self.frames_given < self.frames and self._clock.now_s < (self.source_started_s or 0) + duration_s
        )

    def _add_frame(self) -> None:
        number, self.frames_given = self.frames_given, self.frames_given + 1
        scene, now_s = self.world.scene, self._clock.now_s
        value, arrived_s = cast(bytes, scene.workload.frame(number)), now_s if scene.period_s else None
        self._backlog.add(e.SourceFrame(number, value, scene.workload.latest(number), arrived_s), now_s)

    def _produce(self) -> None:
        """A live source keeps its own pace."""
        if self._has_frames():
            self._add_frame()
            self._clock.after(self.world.scene.period_s or 0, self._produce)
        self._give_frame()

    def _give_frame(self) -> None:
        if self._starved and not self.world.scene.period_s and self._has_frames():
            self._add_frame()
        if self._starved and self._backlog:
            self._starved, self.next_frame = False, self._backlog.take()
            if not self.paused:
                self.go_on()
        elif self._starved and not self._has_frames():
            self._starved = False
            self.tell(e.SourceEnded())

    def _tell_from(self, node: str, event: e.Event) -> None:
        if node == self.mobile:
            self.tell(event)
        else:
            self.world.send(node, self.mobile, SMALL_BYTES, self.tell, event)

    def _pong(self, server: str, *ping: Any) -> None:
        self._tell_from(server, e.PongReceived(server, self.world.nodes[server].pong(*ping)))

    def _spawn(self, work: Work, answer: object = None) -> None:
        try:
            node, size_bytes, serve = work.throw(answer) if isinstance(answer, Lost) else work.send(answer)
        except StopIteration as end:
            if end.value:
                self._clock.after(0, self.tell, end.value)
            return
        number = next(self._ids)
        self._waiting[number] = node, work, self._clock.now_s
        if node == self.mobile:
            serve(lambda answer, _: self._resume(number, answer))
        else:

            def reply(answer: object, reply_bytes: int) -> None:
                self.world.send(node, self.mobile, reply_bytes, self._resume, number, answer)

            self.world.send(self.mobile, node, size_bytes, serve, reply)
            self._clock.after(ANSWER_S, self._resume, number, Lost(f"{node} did not answer"))

    def _resume(self, number: int, answer: object) -> None:
        if waiting := self._waiting.pop(number, None):
            self._spawn(waiting[1], answer)

    def _after(
        self, node: str, took_s: float, answer: Callable[[], object], size_bytes: int = SMALL_BYTES
    ) -> Awaitable[Any]:
        return _request(
            node, size_bytes, lambda reply: self._clock.after(took_s, reply, answer(), SMALL_BYTES)
        )

    async def _open(self, server: str) -> e.Event:
        node = self.world.nodes[server]
        try:
            await self._after(server, OPEN_S, node.open)
        except Lost as error:
            return e.ServerFailed(server, str(error))
        return e.CloneOpened(server, node.offer, node.allowance)

    async def _ask(self, node: str, request: Request[R], timeout_s: float) -> R:
        if (reply := await self._reply_to(node, request)) is None:
            raise Refused("it has no clone")
        return cast(R, reply)

    def _reply_to(self, name: str, request: Request[Any]) -> Awaitable[Any]:
        node = self.world.nodes[name]
        match request:
            case Reserve():
                return self._after(name, 0, partial(node.reserve, request.claim))
            case SolveRequest():
                return self._after(name, SOLVE_S, partial(self.solve, request), PROBLEM_BYTES)
            case Probe():
                return self._probe(name, request.to, request.enough_bps)
            case Measure():
                return _request(
                    name,
                    _size_bytes(request),
                    lambda reply: node.measure(request, lambda its: reply(its, _size_bytes(its))),
                )
            case Apply():
                for peer, (rate_bps, paced) in request.rates.items():
                    if paced:
                        self.world.wires[name, peer].shaped_bps = rate_bps
                return self._after(name, APPLY_S, lambda: node.router and node.apply(request), PART_BYTES)
        raise TypeError(f"no simulated node answers {request.kind!r}")

    async def _probe(self, sender: str, receiver: str, enough_bps: float | None) -> Probed:
        world, radio = self.world, self.mobile in (sender, receiver)
        wire, server = world.wires[sender, receiver], receiver if sender == self.mobile else sender
        answer: Probed | None = None
        took_s, carried_bytes = TIMEOUT_S, 0
        if radio or not world.silent_s(receiver, sender):
            took_s, steps, time_s = 0.0, probing(enough_bps), None
            try:
                while True:
                    size_bytes, start_s = steps.send(time_s), self._clock.now_s + took_s  # type: ignore[arg-type]
                    time_s = wire.sent_at_s(start_s, size_bytes, None) - start_s + 2 * wire.delay_s
                    time_s *= world.random.lognormvariate(0, PROBE_ERROR)
                    took_s, carried_bytes = took_s + time_s, carried_bytes + size_bytes
            except StopIteration as end:
                answer = Probed(rate_bps=end.value[0], rtt_s=end.value[1], restarts=wire.restarts)
        await self._after(server, 0, lambda: None)
        if radio:
            sizes = (carried_bytes, 0) if sender == self.mobile else (0, carried_bytes)
            world.carried(server, *sizes, self._clock.now_s + took_s)
        await self._after(self.mobile, took_s, lambda: None)
        if answer is None:
            raise Lost(f"{receiver} did not answer")
        return answer

    async def _shape(self, servers: Sequence[str], rates_bps: Mapping[Hop, float]) -> Mapping[Hop, Setting]:
        for server in servers:
            for hop in (self.mobile, server), (server, self.mobile):
                self.world.wires[hop].shaped_bps = rates_bps.get(hop)
        return {hop: Setting(bps, bps, "tc", "") for hop, bps in rates_bps.items()}

    async def _hand_out(self, parts: dict[str, Apply], standby: bool) -> Mapping[str, Applied]:
        replies = {}
        for node, part in parts.items():
            replies[node] = await self._apply(node, part)
            if isinstance(replies[node], Exception):
                break
        return replies


def _size_bytes(message: Measure | Measured) -> int:
    return SMALL_BYTES + sum(map(len, message.blobs))
