"""A fog that mobiles share: the real `CpuShares`, and a model of its cores and of each mobile's session."""

from collections import Counter, deque
from dataclasses import replace

from ecomobifog.agent.server.shares import LONGEST_TURN_S, OBSERVE_S, CpuShares
from ecomobifog.simulator.nodes import SimNode


class Cores:
    """Processor sharing, as the kernel gives it: each busy clone gets an equal part, up to its quota."""

    def __init__(self, clock, cores):
        self._clock, self._cores = clock, cores
        self._jobs = []  # each is [core-seconds left, quota, rate, what follows]
        self._since_s, self._changes = clock.now_s, 0

    def run(self, work_s, quota, then):
        self._advance()
        self._jobs.append([work_s, quota, 0.0, then])
        self._share_out()

    def _advance(self):
        passed_s, self._since_s = self._clock.now_s - self._since_s, self._clock.now_s
        for job in self._jobs:
            job[0] -= job[2] * passed_s

    def _share_out(self):
        self._jobs.sort(key=lambda job: job[1])
        free, self._changes = self._cores, self._changes + 1
        for index, job in enumerate(self._jobs):
            job[2] = min(job[1], free / (len(self._jobs) - index))
            free -= job[2]
        if self._jobs:
            self._clock.after(max(min(job[0] / job[2] for job in self._jobs), 0), self._finish, self._changes)

    def _finish(self, changes):
        if changes == self._changes:
            self._advance()
            done = [job for job in self._jobs if job[0] < 1e-9]
            self._jobs = [job for job in self._jobs if job[0] >= 1e-9]
            self._share_out()
            for job in done:
                job[3]()


class Turns:
    """A queue for `places()` places, each of which is given up after `longest_s` at the latest."""

    def __init__(self, clock, places, longest_s):
        self._clock, self._places, self._longest_s = clock, places, longest_s
        self._waiting, self._taken = deque(), 0

    def take(self, work):
        """Calls `work(leave)` when a place is free."""
        self._waiting.append(work)
        self._go_on()

    def _go_on(self):
        while self._waiting and self._taken < self._places():
            self._taken += 1

            def leave(held=[True]):  # noqa: B006 (one list for each turn)
                if held:
                    self._taken -= held.pop()
                    self._go_on()

            self._clock.after(self._longest_s, leave)
            self._waiting.popleft()(leave)


class Fog:
    def __init__(self, clock, spec, offers):
        """Without `offers`, it tells no mobile what is left, as in earlier releases."""
        self.spec, self.offers = spec, offers
        self.shares, self.cores = CpuShares(spec.cores), Cores(clock, spec.cores)
        self.profiling = Turns(clock, lambda: self.shares.profiling_turns, LONGEST_TURN_S)
        self.work_s = Counter()  # by mobile, since the last observation
        self._clock = clock
        clock.after(OBSERVE_S, self._observe)

    def _observe(self):
        self.shares.observe(self.work_s, OBSERVE_S, self._clock.now_s)
        self.work_s.clear()
        self._clock.after(OBSERVE_S, self._observe)


class SharedNode(SimNode):
    """One mobile's clone on a fog. It calls `CpuShares` where the server's `Session` does."""

    def __init__(self, world, fog):
        super().__init__(world, fog.spec.name, world.scene.nodes[fog.spec.name], 0)
        self._fog, self._shares, self._mobile = fog, fog.shares, world.mobile

    def open(self):
        super().open()
        self._shares.join(self._mobile)
        self.allowance = self._allowance()

    def close(self):
        self.router = None
        self._shares.leave(self._mobile)

    def pong(self, *ping):
        return replace(super().pong(*ping), room=self._allowance() if self.router else None)

    def reserve(self, claim):
        return self._shares.reserve(self._mobile, claim, self._clock.now_s)

    def apply(self, part):
        self._shares.hold(self._mobile, part, self.offer.steps_hz[-1])
        return replace(super().apply(part), room=self._allowance())

    def on_data(self, sender, data, size_bytes):
        if self._fog.offers and (room := self._shares.news(self._mobile)):
            data.rooms = (data.rooms or {}) | {self.name: room}
        super().on_data(sender, data, size_bytes)

    def compute(self, work, share, aside, then):
        took_s = sum(phase.alone_s for phase in work.phases)
        self._fog.work_s[self._mobile] += took_s * share
        self._fog.cores.run(took_s * share, share, then)

    def measure(self, asked, then):
        measure = super().measure
        self._fog.profiling.take(lambda leave: measure(asked, lambda answer: (leave(), then(answer))))

    def _allowance(self):
        return self._shares.allowance(self._mobile) if self._fog.offers else None
