"""Carries out the core's instructions in the simulated world, as the real shell does in the real one."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from ecomobifog.agent.execution.router import MAX_TRIES, Try
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.passes import Comparing, Profiling
from ecomobifog.agent.mobile.shell.feed import SAMPLES
from ecomobifog.agent.mobile.streaming.backlog import Backlog
from ecomobifog.agent.protocol.errors import Lost
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.protocol.notices import FailureCause, Ticket
from ecomobifog.agent.protocol.requests import Apply, Probed, Solved, SolveRequest, SpeedSet
from ecomobifog.agent.solving.service import solve_request
from ecomobifog.agent.transport.probe import TIMEOUT_S, probing
from ecomobifog.common.typed import structure
from ecomobifog.policy.history import History
from ecomobifog.results.accountant import Accountant, Charge
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.trace import KnobComparison, Setting
from ecomobifog.simulator.measuring import SMALL_BYTES, Ask, replay

if TYPE_CHECKING:
    from ecomobifog.simulator.world import World

PART_BYTES, PROBLEM_BYTES = 1000, 3000
OPEN_S, SOLVE_S, APPLY_S, ANSWER_S, WAIT_S = 0.3, 0.01, 0.001, 120.0, 2.0
PROBE_ERROR = 0.1  # the deviation of the logarithm of each of its times
# So long that a search ends by itself, which makes its answer the same on any machine.
SOLVER_BUDGET_S = 5.0

# Like a coroutine of the real shell: it yields requests, is sent replies or thrown Lost, and gives an event.
Work = Generator[Ask, Any, e.Event | None]


class Observer:
    """Is told what a simulated run does. This one ignores it."""

    def log(self, line: do.Log) -> None: ...

    def store(self, asked: do.StoreProblem) -> None: ...

    def compared(self, comparison: KnobComparison) -> None: ...

    def frame(self, outcome: Outcome, charge: Charge) -> None:
        """In order. Numbers that are passed over were dropped."""


class SimShell:
    def __init__(self, world: "World", observer: Observer, history: History | None) -> None:
        setup = world.setup
        self.core, self.world, self.mobile, self.observer = Core(setup), world, world.mobile, observer
        self.accountant = Accountant(
            setup.testbed,
            self.mobile,
            setup.offer,
            world.traffic,
            lambda: 0.0,
            setup.options.dataflow,
        )
        self.solve: Callable[[SolveRequest], Solved] = lambda request: structure(
            solve_request(request, SOLVER_BUDGET_S), Solved
        )
        self.frames: float = setup.options.frames or math.inf  # that the source has
        self.frames_given = 0
        self.source_started_s: float | None = None
        self.decision_s = 0.0  # that each route takes to choose
        self.paused = False  # whether a frame waits in `next_frame` for `go_on`
        self.next_frame: e.SourceFrame | None = None
        self.beaten: deque[int] = deque(maxlen=MAX_TRIES)
        self.ended = False
        self._clock, self._events = world.clock, deque[e.Event]()
        self._waiting: dict[int, tuple[str, Work, float]] = {}
        self._ids = itertools.count()
        self._backlog, self._starved = Backlog(setup.options.stream.deadline_s), False
        self._servers = list(world.traffic.links)
        self.tell(e.PingWanted(self._servers))
        self._clock.after(BEAT_S, self._tick)
        if world.scene.period_s:
            self.tell(e.PeriodMeasured(world.scene.period_s))
        self._clock.after(2 * OPEN_S, self._begin, history, self._clock.now_s + WAIT_S)

    def tell(self, event: e.Event) -> None:
        self._events.append(event)
        if len(self._events) == 1:
            while self._events:
                for instruction in self.core.handle(self._events[0], self._clock.now_s):
                    self._carry_out(instruction)
                self._events.popleft()

    def go_on(self) -> None:
        frame, self.next_frame = self.next_frame, None
        assert frame
        self.tell(e.FrameArrived(frame))

    def on_result(self, attempt: Try) -> None:
        finished = e.TryFinished(
            attempt.ticket.number, attempt.values, attempt.tasks, attempt.transfers, attempt.flow.born
        )
        self._clock.after(self.world.scene.trip_s, self.tell, finished)

    def on_failure(self, node: str, ticket: Ticket, cause: FailureCause) -> None:
        self._tell_from(node, e.TryFailed(ticket.number, node, cause, f"a task {cause} on {node}"))

    def on_gap(self, node: str, sender: str) -> None:
        self._tell_from(node, e.MessageLost(sender) if node == self.mobile else e.MessageLost(node, sender))

    def _carry_out(self, instruction: do.Instruction) -> None:
        world, own = self.world, self.world.nodes[self.mobile]
        assert own.router
        match instruction:
            case do.StartTry(ticket, values, flow):
                attempt = own.router.receive(ticket, values, flow)
                self._clock.after(self.decision_s, own.wake, attempt) if self.decision_s else own.wake(
                    attempt
                )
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
            case do.ReleaseTry(ticket, flow, moved, late):
                own.release(ticket, flow, moved, late)
            case do.EndTry(number, beaten):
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
            case do.Log():
                self.observer.log(instruction)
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
                self._run(self._open(server))
            case do.ProfileNode():
                self._run(replay(world, Profiling(world.setup, instruction, lambda: self._clock.now_s).run()))
            case do.CompareSettings() if not world.scene.workload.knows(world.setup.graph.setting_of({})):
                self._clock.after(0, self.tell, e.Compared(None))  # The recording never ran the reference.
            case do.CompareSettings():
                self._run(replay(world, Comparing(world.setup, instruction).run()))
            case do.ProbeLink():
                self._run(self._probe(instruction))
            case do.AskSolver():
                self._run(self._solve(instruction))
            case do.InstallRoute():
                self._run(self._install(instruction))
            case do.Release():
                self._run(self._release(instruction))
            case do.Redial() | do.Greet():
                pass  # A wire works as soon as its outage is over, which is what dialling again is for.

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

    def _run(self, work: Work, answer: object = None) -> None:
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
            self._run(waiting[1], answer)

    def _after(
        self, node: str, took_s: float, answer: Callable[[], object], size_bytes: int = SMALL_BYTES
    ) -> Ask:
        return node, size_bytes, lambda reply: self._clock.after(took_s, reply, answer(), SMALL_BYTES)

    def _open(self, server: str) -> Work:
        node = self.world.nodes[server]
        try:
            yield self._after(server, OPEN_S, node.open)
        except Lost as error:
            return e.ServerFailed(server, str(error))
        return e.CloneOpened(server, node.offer, node.room)

    def _probe(self, asked: do.ProbeLink) -> Work:
        world, (sender, receiver) = self.world, asked.hop
        wire, server = world.wires[asked.hop], receiver if sender == self.mobile else sender
        answer: Probed | None = None
        took_s, carried_bytes = TIMEOUT_S, 0
        if self.mobile in asked.hop or not world.silent_s(receiver, sender):
            took_s, steps, time_s = 0.0, probing(asked.enough_bps), None
            try:
                while True:
                    size_bytes, start_s = steps.send(time_s), self._clock.now_s + took_s  # type: ignore[arg-type]
                    time_s = wire.sent_at_s(start_s, size_bytes, None) - start_s + 2 * wire.delay_s
                    time_s *= world.random.lognormvariate(0, PROBE_ERROR)
                    took_s, carried_bytes = took_s + time_s, carried_bytes + size_bytes
            except StopIteration as end:
                answer = Probed(rate_bps=end.value[0], rtt_s=end.value[1], restarts=wire.restarts)
        try:
            yield self._after(server, 0, lambda: None)
            if self.mobile in asked.hop:
                sizes = (carried_bytes, 0) if sender == self.mobile else (0, carried_bytes)
                world.carried(server, *sizes, self._clock.now_s + took_s)
            yield self._after(self.mobile, took_s, lambda: None)
        except Lost:
            answer = None
        return e.LinkProbed(asked.hop, answer) if answer else e.ProfilingFailed(asked.hop, None)

    def _solve(self, asked: do.AskSolver) -> Work:
        for node in (*asked.servers, self.mobile):
            if node in self.core.view.offers():
                try:
                    solved = yield self._after(
                        node, SOLVE_S, partial(self.solve, asked.request), PROBLEM_BYTES
                    )
                except Lost:
                    continue
                break
        return e.SolverAnswered(asked.number, solved, node)

    def _install(self, asked: do.InstallRoute) -> Work:
        world, speeds = self.world, {}
        try:
            for server, claim in asked.claims.items():
                if not (
                    room := (yield self._after(server, 0, partial(world.nodes[server].reserve, claim)))
                ).admits(claim):
                    return e.InstallFailed(asked.number, f"{server} has less CPU left", rooms={server: room})
            for server in asked.servers:
                self._shape(server, asked.rates_bps)
            held = {hop: Setting(bps, bps, "tc", "") for hop, bps in asked.rates_bps.items()}
            for node, part in asked.parts(held).items():
                if (speed := (yield from self._apply(node, part))) is None:
                    return e.InstallFailed(asked.number, "it has no clone", node)
                speeds[node] = speed
        except Lost as error:
            return e.InstallFailed(asked.number, str(error))
        return e.RouteInstalled(asked.number, speeds)

    def _release(self, asked: do.Release) -> Work:
        if asked.lift:
            self._shape(asked.server, {})
        try:
            if asked.part:
                yield from self._apply(asked.server, asked.part)
        except Lost:
            pass
        return None

    def _shape(self, server: str, rates_bps: Any) -> None:
        for hop in (self.mobile, server), (server, self.mobile):
            self.world.wires[hop].shaped_bps = rates_bps.get(hop)

    def _apply(self, name: str, part: Apply) -> Generator[Ask, Any, SpeedSet | None]:
        node = self.world.nodes[name]
        if name not in self.core.view.offers():
            raise Lost(f"{name} was lost")
        for peer, (rate_bps, paced) in part.rates.items():
            if paced:
                self.world.wires[name, peer].shaped_bps = rate_bps
        speed: SpeedSet | None = yield self._after(
            name, APPLY_S, lambda: node.apply(part) if node.router else None, PART_BYTES
        )
        return speed
