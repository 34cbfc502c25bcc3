"""A node: a real router, a model of its one worker, and for a server a model of its session."""

from collections import deque

from ecomobifog.agent.execution.router import FrameRouter
from ecomobifog.agent.execution.workers.states import States
from ecomobifog.agent.mobile.events import BeatenTryReturned
from ecomobifog.agent.protocol.features import FEATURES
from ecomobifog.agent.protocol.liveness import BEAT_S, LOST_BEATS
from ecomobifog.agent.protocol.notices import Pong, data_head_bits
from ecomobifog.agent.protocol.requests import SpeedSet
from ecomobifog.results.trace import TaskRun
from ecomobifog.tasks.graph import last_result_name

RESTART_S = 0.2


class SimNode:
    def __init__(self, world, name, offer, slowdown, clock_offset_s):
        self.world, self.name, self.offer = world, name, offer
        self.slowdown = slowdown  # at its top speed, against the times that the app gives
        self.contention = 1.0  # stretches its tasks' time, but not their CPU time
        self.speed_hz = offer.steps_hz[-1]
        self.router = None  # while it has no clone
        self.messages_heard = self.restarts = 0
        self.deaths = 0  # While there are any, the agent is not running.
        self.frozen_until_s = 0.0
        self.next_trouble = None  # how its next step ends: "crashed", "hung" or "raised"
        self._clock, self._offset_s = world.clock, clock_offset_s
        self._queue, self._busy = deque(), False
        self._group_of = {t: group for group, tasks in world.app.graph.state_groups().items() for t in tasks}
        self.room = None  # as of its last opening
        if name == world.mobile:
            self.open()

    @property
    def now_s(self):
        return self._clock.now_s + self._offset_s

    def receive(self, sender, gap, call, *arguments):
        now_s = self._clock.now_s
        if self.deaths:
            return
        if now_s < self.frozen_until_s:
            self._clock.after(self.frozen_until_s - now_s, self.receive, sender, gap, call, *arguments)
            return
        if gap:
            self.world.shell.on_gap(self.name, sender)
        call(*arguments)

    def open(self):
        if not self.router:
            self.router, self._states = FrameRouter(self.name, self.world.app.graph), States()

    def apply(self, part):
        self.router.add_plan(part)
        self.speed_hz = part.speed_hz or self.offer.steps_hz[-1]
        return SpeedSet(applied_hz=part.speed_hz, actuator=self.offer.actuator, note="")

    def pong(self, sent_s, floor, peers):
        if self.router:
            self.router.raise_floor(floor)
        hears = [
            peer
            for peer in peers
            if peer != self.name and self.world.silent_s(peer, self.name) < LOST_BEATS * BEAT_S
        ]
        return Pong(
            sent_s=sent_s,
            now_s=self.now_s,
            open=bool(self.router),
            hears=hears,
            dropped={},
            features=list(FEATURES),
        )

    def on_data(self, sender, data, size_bytes):
        self.messages_heard += 1
        if self.name == self.world.mobile and data.number in self.world.shell.beaten:
            arrivals = [*data.transfers, self.router.arrival(sender, data, size_bytes, self.now_s)]
            self.world.shell.tell(BeatenTryReturned(data.number, data.tasks, arrivals))
        elif self.router and (attempt := self.router.take(sender, data, size_bytes, self.now_s)):
            if self.name == self.world.mobile:
                self._send(attempt, self.router.relayed(attempt, data), traced=False)
            self.wake(attempt)

    def release(self, ticket, flow, moved, late):
        if attempt := self.router.receive(
            ticket, {last_result_name(t): blob for t, blob in moved.items()}, flow
        ):
            self._send(attempt, self.router.release_sends(attempt, list(moved), late), traced=False)
            self.wake(attempt)

    def wake(self, attempt):
        for each in self.router.to_wake(attempt) if attempt else ():
            if (step := self.router.next_step(each)) and step.tasks:
                self._queue.append((self.router, each, step))
                self._work()
            elif step:
                self._send_on(each, ({}, [], {}))

    def run_tasks(self, tasks, values, speed_hz, attempt=None):
        """Adds the outputs to `values`. Returns the runs, and when each state was born."""
        app, runs, born, start_s = self.world.app, [], {}, self.now_s
        stretch = self.slowdown * self.offer.steps_hz[-1] / self.offer.power.effective_hz(speed_hz)
        for task in tasks:
            if app.is_skipped(task, values):
                values[task] = b""
                continue
            if attempt and (group := self._group_of.get(task)):
                frame, oldest = attempt.ticket.frame, attempt.flow.committed is not None
                state = self._states.of(group, attempt.route.plan.epochs[group], task, frame)
                born[group] = state.born
                values[task] = state.call(
                    task, frame, oldest, lambda objects, task=task: app.call(task, values, objects)
                )
            else:
                values[task] = app.call(task, values, {})
            cpu_s = app.work_s(task, values) * stretch * self.world.noise()
            took_s, cpu_s = cpu_s * self.contention, cpu_s * (0.001 if app.waits else 1)
            runs.append(
                TaskRun(self.name, task, start_s, took_s, cpu_s, took_s, len(values[task]), speed_hz, 1.0)
            )
            start_s += took_s
        return runs, born

    def compute(self, took_s, then, *arguments):
        """Alone on its host, a clone never waits for a core."""
        self._clock.after(took_s, then, *arguments)

    profile = compute

    def _work(self):
        while self._queue and not self._busy:
            router, attempt, step = self._queue.popleft()
            if router is not self.router or not router.wants(attempt):
                continue
            self._busy, trouble, self.next_trouble = True, self.next_trouble, None
            if trouble:
                self.world.worker_troubles_s.append(self._clock.now_s)
            values = dict(attempt.values)
            runs, born = self.run_tasks(step.tasks, values, self.speed_hz, attempt)
            took_s = sum(run.wall_s for run in runs)
            computing = not (trouble == "hung" or self.world.app.waits)
            limit_s = attempt.route.plan.patient_limit_s if computing else router.limit_s(attempt)
            if trouble == "hung" or took_s > limit_s:
                trouble, took_s = "hung", limit_s
            result = ({name: values[name] for name in step.keeps}, runs, born)
            self.compute(took_s, self._worked, router, attempt, result, trouble)

    def _worked(self, router, attempt, result, trouble):
        if (frozen_s := self.frozen_until_s - self._clock.now_s) > 0:
            self._clock.after(frozen_s, self._worked, router, attempt, result, trouble)
            return
        if router is self.router and trouble:
            router.end(attempt.ticket.number)
            self.world.shell.on_failure(self.name, attempt.ticket, trouble)
        elif router is self.router and router.wants(attempt):
            self._send_on(attempt, result)
        if trouble in ("crashed", "hung"):
            self._states, self.restarts = (
                States() if router is self.router else self._states,
                self.restarts + 1,
            )
            self._clock.after(RESTART_S, self._rest)
        else:
            self._rest()

    def _rest(self):
        self._busy = False
        self._work()

    def _send_on(self, attempt, result):
        self._send(attempt, self.router.ran(attempt, *result), traced=True)
        if self.router.finish(attempt) and self.name == self.world.mobile:
            self.world.shell.on_result(attempt)
        self.wake(attempt)

    def _send(self, attempt, sends, traced):
        for send in sends:
            data = attempt.message(send, self.now_s, traced and send is sends[-1])
            size_bytes = data_head_bits(len(data.tasks), len(data.transfers)) // 8 + sum(map(len, data.blobs))
            self.world.send(
                self.name,
                send.peer,
                size_bytes,
                self.world.nodes[send.peer].on_data,
                self.name,
                data,
                size_bytes,
            )
