"""Read a meter on a thread of its own, and keep hours of samples in a few megabytes."""

import math
import sys
import threading
import time
from array import array
from bisect import bisect_right

from ecomobifog.agent.meters.meter import Meter
from ecomobifog.common.sysfs import Clock
from ecomobifog.results.samples import Sample

# At 24 bytes each, 4.8 MB: five hours at ten samples a second.
CAPACITY = 200_000
# Two power readings say nothing about an interval between them that is this many times the usual.
LATE_FACTOR, LATE_FLOOR_S = 5, 1.0


class Sampler:
    def __init__(self, meter: Meter, clock: Clock = time.monotonic, capacity: int = CAPACITY) -> None:
        self.meter, self._clock, self._capacity = meter, clock, capacity
        # The last failure of the meter, in words; None once it reads again.
        self.trouble: str | None = None
        self.cpu_s = 0.0  # what its thread has used
        self.total = 0.0, 0.0  # the joules of all samples but the gaps, and the seconds that they cover
        self._mutex, self._stopping = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="meter", daemon=True)
        # Samples are contiguous, so only their ends are stored. Entry 0 holds just the first one's start.
        self._ends_s, self._energies_j = array("d"), array("d")
        self._flags: list[str] = []
        self._last_w: float | None = None

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Take a last sample, so that all time up to now is covered, and close the meter."""
        if not self._stopping.is_set():
            self._stopping.set()
            if self._thread.is_alive():
                self._thread.join(timeout=15)
            self.meter.close()

    def since(self, t: float, limit: int) -> list[Sample]:
        """The oldest `limit` samples that end after `t`."""
        with self._mutex:
            first = max(1, bisect_right(self._ends_s, t))
            return [self._sample(i) for i in range(first, min(first + limit, len(self._ends_s)))]

    def latest_w(self) -> float | None:
        """None in a gap, and once the last sample is stale."""
        with self._mutex:
            if len(self._ends_s) < 2:
                return None
            start_s, end_s, energy_j, _ = self._sample(len(self._ends_s) - 1)
        if energy_j is None or self._clock() - end_s > self._late_s():
            return None
        return energy_j / (end_s - start_s)

    def poll(self) -> None:
        """Take one reading. The thread does so at the meter's rate."""
        try:
            reading = self.meter.read()
            if reading is None:
                return
            watts, joules = _figure(reading.watts), _figure(reading.joules)
            # After a failure, joules "since the last reading" would reach back into the gap.
            joules = None if self.trouble else joules
            flags, self.trouble = str(reading.flags), None
        except Exception as error:  # A user's own meter may raise anything.
            watts, joules, flags, self.trouble = None, None, "unreadable", str(error) or repr(error)
        now_s = self._clock()
        with self._mutex:
            span_s = now_s - self._ends_s[-1] if self._ends_s else math.inf
            if span_s <= 0:
                return
            if joules is None and watts is not None and self._last_w is not None:
                if span_s <= self._late_s():
                    joules = (watts + self._last_w) / 2 * span_s
                else:
                    flags = "late"
            self._last_w = watts
            if joules is not None and self._ends_s:
                self.total = self.total[0] + joules, self.total[1] + span_s
            if len(self._ends_s) > self._capacity:
                for column in (self._ends_s, self._energies_j, self._flags):
                    del column[: max(1, self._capacity // 16)]
            self._ends_s.append(now_s)
            self._energies_j.append(math.nan if joules is None else joules)
            self._flags.append(sys.intern(flags))

    def _late_s(self) -> float:
        return max(LATE_FACTOR * self.meter.resolution_s, LATE_FLOOR_S)

    def _sample(self, index: int) -> Sample:
        energy_j = self._energies_j[index]
        known_j = None if math.isnan(energy_j) else energy_j
        return Sample(self._ends_s[index - 1], self._ends_s[index], known_j, self._flags[index])

    def _run(self) -> None:
        self.poll()
        while not self._stopping.is_set():
            self._stopping.wait(self.meter.poll_s)
            self.poll()
            self.cpu_s = time.thread_time()


def _figure(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise ValueError(f"the meter gave {value}, which is not a valid power or energy")
    return value
