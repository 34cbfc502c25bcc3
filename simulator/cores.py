"""A node's cores, which the kernel shares out equally among the threads that can run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ecomobifog.simulator.clock import Clock

DONE_S = 1e-9


class Phase(NamedTuple):
    alone_s: float  # how long it takes with no rival
    cores: float  # that it keeps busy meanwhile. A wait needs none.


@dataclass
class _Job:
    phases: Sequence[Phase]
    aside: bool
    then: Callable[[list[float]], object]
    left_s: float  # of the present phase
    pace: float = 1.0
    delays_s: list[float] = field(default_factory=lambda: [0.0])  # of each phase so far

    @property
    def cores(self) -> float:
        return self.phases[len(self.delays_s) - 1].cores


class Cores:
    def __init__(self, clock: Clock, count: int) -> None:
        self._clock, self._count = clock, count
        self._jobs: list[_Job] = []
        self._since_s, self._changes = clock.now_s, 0

    def run(self, phases: Sequence[Phase], aside: bool, then: Callable[[list[float]], object]) -> None:
        """Calls `then` with each phase's delay. A job `aside` gets only the cores that the others leave."""
        self._advance()
        self._jobs.append(_Job(phases, aside, then, phases[0].alone_s))
        self._share_out()

    def _advance(self) -> None:
        passed_s, self._since_s = self._clock.now_s - self._since_s, self._clock.now_s
        for job in self._jobs:
            job.left_s -= job.pace * passed_s
            job.delays_s[-1] += (1 - job.pace) * passed_s

    def _share_out(self) -> None:
        free, self._changes = float(self._count), self._changes + 1
        for aside in False, True:
            jobs = [job for job in self._jobs if job.aside == aside]
            wanted = sum(job.cores for job in jobs)
            for job in jobs:
                job.pace = free / wanted if job.cores and wanted > free else 1.0
            free = max(free - wanted, 0)
        if ends_s := [job.left_s / job.pace for job in self._jobs if job.pace]:
            self._clock.after(max(min(ends_s), 0), self._end_phases, self._changes)

    def _end_phases(self, changes: int) -> None:
        if changes != self._changes:
            return
        self._advance()
        for job in self._jobs:
            while job.left_s < DONE_S and len(job.delays_s) < len(job.phases):
                job.left_s = job.phases[len(job.delays_s)].alone_s
                job.delays_s.append(0.0)
        done = [job for job in self._jobs if job.left_s < DONE_S]
        self._jobs = [job for job in self._jobs if job.left_s >= DONE_S]
        self._share_out()
        for job in done:
            job.then(job.delays_s)
