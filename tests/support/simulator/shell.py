"""Carries out the core's instructions in the simulated world, as the real shell does in the real one."""

import itertools
from collections import deque

from ecomobifog.agent.execution.steps import allows
from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.profiling.estimates import at_real_speeds
from ecomobifog.agent.mobile.profiling.learning import sample_costs
from ecomobifog.agent.mobile.profiling.replays import tasks_to_replay
from ecomobifog.agent.mobile.profiling.workloads import NodeEstimate
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.protocol.requests import Probed
from ecomobifog.results.trace import Setting

SMALL_BYTES = 100
TIMEOUT_S = 120.0


class SimShell:
    def __init__(self, world, setup):
        self.core = Core(setup)
        self.world, self.mobile = world, world.mobile
        self.outcomes, self.log = [], []
        self.frames_given = 0
        self.beaten = set()
        self.ended = False
        self._clock, self._events = world.clock, deque()
        self._waiting, self._ids = {}, itertools.count()
        self._source_started_s = 0.0
        self._carry_out = {
            kind: getattr(self, f"_{kind.__name__}") for kind in do.Instruction.__subclasses__()
        }

    def start(self):
        self.tell(e.PingWanted(self.world.servers))
        self._clock.after(BEAT_S, self._tick)
        if self.world.period_s:
            self.tell(e.PeriodMeasured(self.world.period_s))
        self._clock.after(
            0.6, self.tell, e.SamplesTaken([self.world.app.frame(n) for n in range(3)], self.world.history)
        )

    def tell(self, event):
        self._events.append(event)
        if len(self._events) == 1:
            while self._events:
                for instruction in self.core.handle(self._events[0], self._clock.now_s):
                    self._carry_out[type(instruction)](instruction)
                self._events.popleft()

    def on_result(self, attempt):
        self.tell(
            e.TryFinished(
                attempt.ticket.number, attempt.values, attempt.tasks, attempt.transfers, attempt.flow.born
            )
        )

    def on_failure(self, node, ticket, cause):
        self._tell_from(node, e.TryFailed(ticket.number, node, cause, f"a task {cause} on {node}"))

    def on_gap(self, node, sender):
        self._tell_from(node, e.MessageLost(sender) if node == self.mobile else e.MessageLost(node, sender))

    def _tell_from(self, node, event):
        if node == self.mobile:
            self.tell(event)
        else:
            self.world.send(node, self.mobile, SMALL_BYTES, self.tell, event)

    def _tick(self):
        self._clock.after(BEAT_S, self._tick)
        heard = {server: self.world.wires[server, self.mobile].heard for server in self.world.servers}
        awaited = {
            node for node, _, asked_s in self._waiting.values() if self._clock.now_s - asked_s >= BEAT_S
        }
        self.tell(e.Tick(heard, awaited))

    def _ask(self, node, serve, answered, lost, spend=None):
        """`serve` runs on the node, and gives the time that it takes and the reply."""
        if node == self.mobile:
            took_s, reply = serve()
            self._clock.after(took_s, answered, reply)
            return
        number = next(self._ids)
        self._waiting[number] = (node, lost, self._clock.now_s)

        def arrive():
            took_s, reply = serve()
            (spend or self._clock.after)(took_s, self.world.send, node, self.mobile, SMALL_BYTES, back, reply)

        def back(reply):
            if self._waiting.pop(number, None):
                answered(reply)

        self.world.send(self.mobile, node, SMALL_BYTES, arrive)
        self._clock.after(TIMEOUT_S, self._give_up, number, f"{node} did not answer")

    def _give_up(self, number, why):
        if waiting := self._waiting.pop(number, None):
            waiting[1](why)

    def _Log(self, line):
        self.log.append((self._clock.now_s, line))

    def _Later(self, later):
        self._clock.after(later.delay_s, self.tell, later.event)

    def _Dial(self, asked):
        self.tell(e.Dialled(asked.announced, None))

    def _Redial(self, asked):
        """A wire works as soon as its outage is over, which is what dialling again is for."""

    _Greet = _Redial

    def _SendPings(self, asked):
        for server in asked.servers:
            ping = (server, self._clock.now_s, self.core.frames.floor, asked.peers)
            self.world.send(self.mobile, server, SMALL_BYTES, self._pong, *ping)

    def _pong(self, server, *ping):
        self._tell_from(server, e.PongReceived(server, self.world.nodes[server].pong(*ping)))

    def _OpenClone(self, asked):
        node = self.world.nodes[asked.server]

        def serve():
            node.open()
            return 0.3, e.CloneOpened(node.name, node.offer, node.room)

        self._ask(node.name, serve, self.tell, lambda why: self.tell(e.ServerFailed(node.name, why)))

    def _AbandonRequests(self, asked):
        for number, (node, *_) in self._waiting.items():
            if node == asked.server:
                self._clock.after(0, self._give_up, number, asked.why)

    def _ProfileNode(self, asked):
        node, graph = self.world.nodes[asked.node], self.world.app.graph
        top_hz = node.offer.steps_hz[-1]

        def serve():
            if not node.router:
                return 0, e.ProfilingFailed(node.name, "it has no clone")
            where = {
                t: node.name if allows(task.on, node.name, node.offer.tier) else ""
                for t, task in graph.tasks.items()
            }
            took_s, measured = 0, []
            for sample in asked.samples:
                runs, _ = node.run_tasks(
                    tasks_to_replay(graph, sample, where, node.name), dict(sample), top_hz
                )
                took_s += sum(run.wall_s for run in runs)
                runs = at_real_speeds(runs, asked.offers)
                measured.append(sample_costs(node.name, sample, graph.source, runs, ()))
            return took_s, e.NodeProfiled(
                node.name, NodeEstimate(frozenset(filter(where.get, where)), top_hz), measured
            )

        self._ask(
            node.name,
            serve,
            self.tell,
            lambda why: self.tell(e.ProfilingFailed(node.name, None)),
            node.profile,
        )

    def _ProbeLink(self, asked):
        sender, receiver = hop = asked.hop
        wire, failed = self.world.wires[hop], e.ProfilingFailed(hop, None)

        def serve():
            if self.mobile not in hop and self.world.silent_s(receiver, sender):
                return 20.0, failed
            return 0.1, e.LinkProbed(hop, Probed(rate_bps=wire.rate_bps, rtt_s=2 * wire.delay_s))

        self._ask(
            receiver if sender == self.mobile else sender, serve, self.tell, lambda why: self.tell(failed)
        )

    def _AskSolver(self, asked):
        node = next((s for s in asked.servers if s in self.core.membership.offers()), self.mobile)

        def ask_the_next(why):
            self._AskSolver(do.AskSolver(asked.request, asked.servers[asked.servers.index(node) + 1 :]))

        self._ask(
            node,
            lambda: (0.02, e.SolverAnswered(self.world.solve(asked.request), node)),
            self.tell,
            ask_the_next,
        )

    def _Appraise(self, asked):
        self._clock.after(0.005, self.tell, e.Appraised(self.world.solve(asked.request)))

    def _ReserveCpu(self, asked):
        rooms, left = {}, list(asked.claims.items())

        def ask_the_next(why=None):
            if not left:
                self.tell(e.CpuReserved(rooms))
                return
            server, claim = left.pop(0)
            self._ask(
                server,
                lambda: (0, {server: self.world.nodes[server].reserve(claim)}),
                lambda room: ask_the_next(rooms.update(room)),
                ask_the_next,
            )

        ask_the_next()

    def _PrepareWorkers(self, asked):
        self._clock.after(0.2, self.tell, e.WorkersPrepared())

    def _ShapeLinks(self, asked):
        self._clock.after(0.002, self.tell, e.LinksShaped(self._shape(asked)))

    def _shape(self, asked):
        for server in asked.servers:
            for hop in (self.mobile, server), (server, self.mobile):
                self.world.wires[hop].shaped_bps = asked.rates_bps.get(hop)
        return {hop: Setting(rate_bps, rate_bps, "tc", "") for hop, rate_bps in asked.rates_bps.items()}

    def _ApplyBackup(self, asked):
        parts = dict(asked.parts(self._shape(asked.links)))
        self.world.nodes[self.mobile].router.add_plan(parts.pop(self.mobile))
        if parts:
            self._apply(parts, lambda answer: self.tell(e.BackupApplied(isinstance(answer, e.PartsApplied))))
        else:
            self._clock.after(0.002, self.tell, e.BackupApplied(True))

    def _LiftShaping(self, asked):
        for hop in (self.mobile, asked.server), (asked.server, self.mobile):
            self.world.wires[hop].shaped_bps = None

    def _ApplyParts(self, asked):
        self._apply(asked.parts, self.tell)

    def _apply(self, parts, done):
        replies, used = {}, [node for node, part in parts.items() if part.steps]

        def answered(name, reply):
            replies[name] = reply
            if name in used and replies.keys() >= set(used):
                failures = [replies[node] for node in used if isinstance(replies[node], e.ApplyFailed)]
                done(failures[0] if failures else e.PartsApplied({node: replies[node] for node in used}))

        def serve(node, part):
            return 0.001, node.apply(part) if node.router else e.ApplyFailed("it has no clone", node.name)

        for name, part in parts.items():
            if name != self.mobile and name not in self.core.membership.offers():
                self._clock.after(0, answered, name, e.ApplyFailed(f"{name} was lost"))
            else:
                self._ask(
                    name,
                    lambda name=name, part=part: serve(self.world.nodes[name], part),
                    lambda reply, name=name: answered(name, reply),
                    lambda why, name=name: answered(name, e.ApplyFailed(why)),
                )

    def _StartSource(self, asked):
        self._source_started_s = self._clock.now_s

    def _TakeFrame(self, asked):
        due_s = self._source_started_s + self.frames_given * (self.world.period_s or 0)
        self._clock.after(max(due_s - self._clock.now_s, 0), self._give_frame)

    def _give_frame(self):
        if self.frames_given >= self.world.frames:
            self.tell(e.SourceEnded())
        else:
            self.frames_given += 1
            self.tell(
                e.FrameArrived(e.Frame(self.frames_given - 1, self.world.app.frame(self.frames_given - 1)))
            )

    def _StartTry(self, asked):
        node = self.world.nodes[self.mobile]
        node.wake(node.router.receive(asked.ticket, asked.values, asked.flow))

    def _ReleaseTry(self, asked):
        self.world.nodes[self.mobile].release(asked.ticket, asked.flow, asked.moved, asked.late)

    def _EndTry(self, asked):
        self.world.nodes[self.mobile].router.end(asked.number)
        if asked.beaten:
            self.beaten.add(asked.number)

    def _Deliver(self, asked):
        self.outcomes.append((self._clock.now_s, asked.outcome))

    def _EndStream(self, asked):
        self.ended = True
