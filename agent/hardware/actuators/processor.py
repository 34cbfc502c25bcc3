"""Set each clone's CPU speed by the best means that this node allows, and say what took effect."""

import contextlib
import logging
import os
import threading
from pathlib import Path
from typing import NamedTuple

from ecomobifog.agent.hardware.actuators.cgroup import Cgroups
from ecomobifog.agent.hardware.actuators.cpu_watch import CpuReading, CpuWatch, nominal_hz
from ecomobifog.agent.hardware.actuators.cpufreq import Cpufreq
from ecomobifog.agent.hardware.actuators.journal import Journal, Postponed
from ecomobifog.agent.process.commands import CommandRunner, run_command
from ecomobifog.agent.process.family import cpu_clock_s, descendants, descendants_cpu_s
from ecomobifog.common.sysfs import SYSFS
from ecomobifog.testbed.model import Node

__all__ = ["AppliedSpeed", "CpuReading", "Processor"]

log = logging.getLogger(__name__)

# Work is counted in cycles at the stated clock, so any figure predicts times equally well.
STAND_IN_HZ = 1e9
QUOTA_SHARES = tuple(tenths / 10 for tenths in range(1, 11))


class AppliedSpeed(NamedTuple):
    asked_hz: float | None
    applied_hz: float
    actuator: str
    # The fraction of a core that the clone gets. Under "wait" its workers must enforce it themselves.
    share: float
    note: str = ""


class Processor:
    """Safe to call from several threads. A refusal by the kernel becomes a note, never an exception."""

    def __init__(
        self, node: Node, journal: Journal, sysfs: Path = SYSFS, run: CommandRunner = run_command
    ) -> None:
        self._node = node
        self._cpufreq = Cpufreq(sysfs, journal)
        self._cgroups = Cgroups(sysfs, journal, node.cores)
        self.watch = CpuWatch(sysfs, self._cpufreq, run)
        self._mutex = threading.RLock()
        self._asked: dict[str, float | None] = {}
        self._applied: dict[str, AppliedSpeed] = {}
        self._threads: dict[str, int] = {}  # that each of a clone's tasks may use
        # Clones with a worker that could not be put in its group, and why.
        self._strays: dict[str, str] = {}
        self._workers_cpu_s: dict[str, dict[int, float]] = {}  # by clone and process, as last read
        self.least_hz = 0.0  # the clock that all clones need together; it holds from the next `set_speed`
        self._closed = False
        self.notes: list[str] = []

        host_hz = self._cpufreq.top_hz or nominal_hz(sysfs)
        self.top_hz: float = node.emulate.steps_hz[-1] if node.emulate else host_hz or STAND_IN_HZ
        self.frequency_known = bool(node.emulate or self._cpufreq.top_hz)
        self._use_groups = False
        self.actuator = self._choose()
        self.scales_voltage = bool(node.emulate) or self.actuator == "cpufreq"
        self._nominal_hz = self.top_hz if node.emulate else self._cpufreq.highest_hz() or self.top_hz
        self._steps_hz = self._capped(self._all_steps_hz())
        if not any(self._is_allowed(step_hz) for step_hz in self._steps_hz):
            used = f"{self._steps_hz[0] / 1e6:g} MHz is used"
            self.notes.append(f"no step lies within min_frequency and max_frequency; {used}")
        self._stock_note = "the stock governor sets the clock"
        if self.actuator == "cpufreq" and self._cpufreq.boosts():
            self._stock_note += ", and may boost it beyond this"
            self.notes.append(
                f"plans stop at {self._steps_hz[-1] / 1e6:g} MHz, since turbo speeds are not guaranteed; "
                'cpu = "cgroup" or "off" leaves turbo on'
            )
        self._stock_hz = self._stock_now_hz()

    @property
    def steps_hz(self) -> tuple[float, ...]:
        """Under cpufreq they follow the kernel's limits and the CPUs that are online."""
        with self._mutex:
            return self._capped(self._all_steps_hz()) if self.actuator == "cpufreq" else self._steps_hz

    @property
    def capacity(self) -> float:
        """How many clones can run at top speed at once."""
        node = self._node
        cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
        if self.actuator == "cpufreq":
            cpus = self._cpufreq.worker_cpus() or cpus
        return max((node.total_cores or min(len(cpus), self._cgroups.ceiling())) / node.cores, 1.0)

    @property
    def is_shared(self) -> bool:
        return len(self._asked) > 1

    def work_s(self, clone: str) -> float:
        """What its workers have computed since the last call, in seconds at a clone's top speed."""
        workers, used_s = self._workers_cpu_s.get(clone, {}), 0.0
        for pid, before_s in list(workers.items()):
            if own_s := cpu_clock_s(pid):
                workers[pid] = own_s + descendants_cpu_s(pid)
                used_s += max(workers[pid] - before_s, 0)
            else:
                del workers[pid]
        speed = self.applied(clone)
        return used_s / min(speed.share, 1) * speed.applied_hz / self._steps_hz[-1] / self._node.cores

    def adopt(self, clone: str, pid: int, aside: bool = False) -> None:
        """A worker that runs `aside` stays out of the clone's group, whose quota is the stream's."""
        with self._mutex:
            if self._closed:
                return
            if self.actuator == "cpufreq" and (cpus := self._cpufreq.worker_cpus()):
                for member in (pid, *descendants(pid)):
                    with contextlib.suppress(OSError):
                        os.sched_setaffinity(member, cpus)
            if aside:
                return
            self._workers_cpu_s.setdefault(clone, {})[pid] = cpu_clock_s(pid) + descendants_cpu_s(pid)
            if self._use_groups:
                try:
                    self._cgroups.adopt(clone, pid)
                except OSError as error:
                    self._strays[clone] = f"a worker could not join its cgroup: {error}"
            if clone not in self._asked or clone in self._strays:
                self.set_speed(clone, self._asked.get(clone), self._threads.get(clone, 1))

    def set_speed(self, clone: str, speed_hz: float | None, threads: int = 1) -> AppliedSpeed:
        """None restores the default. Any other speed is rounded to the next step up, or the highest."""
        with self._mutex:
            if self._closed:  # A cancelled caller's thread may still arrive.
                return self.applied(clone)
            self._asked[clone], self._threads[clone] = speed_hz, threads
            if self.actuator == "cpufreq":
                if self._use_groups:
                    with contextlib.suppress(OSError):
                        self._cgroups.limit(clone, None if speed_hz is None else 1.0)
                self._set_clock()
            else:
                self._applied[clone] = self._set_share(clone, speed_hz)
            return self._applied[clone]

    def step_for(self, speed_hz: float | None) -> float:
        """What `set_speed` would give, unless the kernel refused."""
        return self._stock_hz if speed_hz is None else self._step_for(speed_hz)

    def actuator_for(self, speed_hz: float | None, threads: int) -> str:
        """Likewise. A quota is for a whole process, and cannot tell one busy thread from several."""
        is_slowed = self._share_at(self.step_for(speed_hz)) < 1
        return "wait" if self.actuator == "cgroup" and threads > 1 and is_slowed else self.actuator

    def applied(self, clone: str) -> AppliedSpeed:
        return self._applied.get(clone) or AppliedSpeed(
            None, self._stock_hz, self.actuator, self._share_at(self._stock_hz)
        )

    def aside(self, clone: str, speed_hz: float | None) -> AppliedSpeed:
        """For work that must change no setting. It takes the clock as it is, or waits to emulate one."""
        if self.actuator in ("cpufreq", "fixed"):
            return self.applied(clone)
        return AppliedSpeed(speed_hz, step_hz := self.step_for(speed_hz), "wait", self._share_at(step_hz))

    def release(self, clone: str) -> None:
        with self._mutex:
            for known in (self._asked, self._applied, self._threads, self._strays, self._workers_cpu_s):
                known.pop(clone, None)
            if self.actuator == "cpufreq":
                self._set_clock()
            try:
                self._cgroups.release(clone)
            except OSError as error:
                log.warning("a cgroup is left behind (%s); run `ecomobifog restore`", error)

    def close(self) -> None:
        with self._mutex:
            self._closed = True
            self._asked.clear()
            self._applied.clear()
            for undo in (self._cpufreq.restore, *[self._cgroups.close] * self._use_groups):
                try:
                    undo()
                except OSError as error:
                    log.warning("a CPU setting is left changed (%s); run `ecomobifog restore`", error)
            self._cpufreq.unclaim()

    def read(self) -> CpuReading:
        reading = self.watch.read()
        if not self._node.emulate:
            return reading
        current_hz = max((speed.applied_hz for speed in list(self._applied.values())), default=self.top_hz)
        return reading._replace(current_hz=current_hz, highest_hz=self.top_hz)

    def _choose(self) -> str:
        node = self._node
        if node.cpu == "off":
            self.notes.append('the testbed file has cpu = "off"')
            return "wait" if node.emulate else "fixed"
        no_groups = self._cgroups.obstacle()
        if node.cpu != "cgroup" and not node.emulate:
            if not (no_clock := self._cpufreq.claim()):
                self._use_groups = node.tier != "mobile" and not no_groups
                if node.tier != "mobile" and no_groups:
                    self.notes.append(f"clones are not capped at their cores: {no_groups}")
                return "cpufreq"
            self.notes.append(no_clock)
            if node.cpu == "cpufreq":
                return "fixed"
        if no_groups:
            self.notes.append(no_groups)
            return "wait" if node.emulate else "fixed"
        self._use_groups = True
        return "cgroup"

    def _all_steps_hz(self) -> list[float]:
        if self._node.emulate:
            return list(self._node.emulate.steps_hz)
        if self.actuator == "cpufreq":
            return self._cpufreq.steps_hz()
        if self.actuator == "cgroup":
            ceiling = self._cgroups.ceiling()
            return sorted({min(share, ceiling) * self._nominal_hz for share in QUOTA_SHARES})
        return [self._nominal_hz]

    def _is_allowed(self, step_hz: float) -> bool:
        lowest_hz, highest_hz = self._node.min_frequency_hz or 0, self._node.max_frequency_hz or step_hz
        return lowest_hz * (1 - 1e-9) <= step_hz <= highest_hz * (1 + 1e-9)

    def _capped(self, steps_hz: list[float]) -> tuple[float, ...]:
        below = [step for step in steps_hz if step <= (self._node.max_frequency_hz or step)]
        return tuple(filter(self._is_allowed, steps_hz)) or (below[-1] if below else steps_hz[0],)

    def _step_for(self, speed_hz: float) -> float:
        steps_hz = self.steps_hz
        return next((step for step in steps_hz if step >= speed_hz * (1 - 1e-6)), steps_hz[-1])

    def _stock_now_hz(self) -> float:
        """Beside real clock steps, only what is guaranteed. Elsewhere it is just the unit of work."""
        guaranteed_hz = self._cpufreq.highest_hz(turbo=False) if self.actuator == "cpufreq" else None
        return guaranteed_hz or self._nominal_hz

    def _share_at(self, speed_hz: float) -> float:
        return speed_hz / self._stock_hz / (self._node.emulate.slowdown if self._node.emulate else 1)

    def _set_share(self, clone: str, asked_hz: float | None) -> AppliedSpeed:
        step_hz = self.step_for(asked_hz)
        share, note = self._share_at(step_hz), self._strays.get(clone, "")
        if self._use_groups:
            try:
                unlimited = note or (asked_hz is None and not self._node.emulate)
                if self.actuator_for(asked_hz, self._threads[clone]) == "wait" and not unlimited:
                    self._cgroups.limit(clone, 1.0)
                    return AppliedSpeed(asked_hz, step_hz, "wait", share)
                held = self._cgroups.limit(clone, None if unlimited else share)
                if not note:
                    # Whole microseconds round the share a little; that is still the step.
                    exact = abs(held / share - 1) < 2e-3
                    return AppliedSpeed(
                        asked_hz, step_hz if exact else step_hz * held / share, "cgroup", held
                    )
            except OSError as error:
                note = f"the quota could not be set: {error}"
        if self._node.emulate:
            return AppliedSpeed(asked_hz, step_hz, "wait", share, note)
        return AppliedSpeed(asked_hz, self._stock_hz, "fixed", 1.0, note)

    def _set_clock(self) -> None:
        """One clock serves all clones, so the most demanding one sets it, unless together they need more."""
        wishes_hz = [hz for hz in self._asked.values() if hz is not None]
        actuator, held_hz, note = "cpufreq", None, self._stock_note
        try:
            if wishes_hz and len(wishes_hz) == len(self._asked):
                held_hz, note = self._cpufreq.hold(self._step_for(max(*wishes_hz, self.least_hz)))
            else:
                with contextlib.suppress(Postponed):
                    self._cpufreq.restore()
        except OSError as error:
            actuator, note = "fixed", f"cpufreq refused: {error}"
            with contextlib.suppress(OSError):
                self._cpufreq.restore()
        if held_hz is None:
            self._stock_hz = self._stock_now_hz()
        self._applied = {
            clone: AppliedSpeed(asked_hz, held_hz or self._stock_hz, actuator, 1.0, note)
            for clone, asked_hz in self._asked.items()
        }
