"""The energy window: the interval of a run whose energy is divided among its finished frames."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from ecomobifog.results.samples import SEAM_S, Sample, energy_between, known_until_s
from ecomobifog.results.traffic import RadioUse

# If no frame ends for this many samples, the run's metered energy is unknown; power.csv keeps them all.
MOST_UNSUMMED = 50_000
KEPT_ENDS = 4096
ENDED_EARLY = "meter ended early"


@dataclass
class FrameSums:
    """Over the frames inside the window. A live, a simulated and a stored run each fill what they read."""

    failed: int = 0
    charged_s: float = 0.0  # of idle power, for the finished frames
    agent_j: float = 0.0
    parts_j: dict[tuple[str, str], float] = field(default_factory=lambda: defaultdict(float))
    idle_j: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # of each node's CPU
    radios: dict[str, RadioUse] = field(default_factory=lambda: defaultdict(RadioUse))


class EnergyWindow:
    """From the first frame's start to the last one's end, with no holes. Add the frames in order.

    Warm-up frames are left out, and the window then starts at their end. So is a live source's first
    frame if another follows it, since it has no period before it.
    """

    def __init__(self, live: bool, warm_up_frames: int = 0, start_s: float | None = None) -> None:
        self.first_frame = warm_up_frames  # the lowest frame number inside the window
        self.finished = 0
        self.sums = FrameSums()  # They begin again when the window's start moves.
        self.start_s = start_s
        self.end_s: float | None = None
        self._skip_first = live
        self._ends: deque[tuple[float, int]] = deque(maxlen=KEPT_ENDS)  # the latest, each with `finished`
        self._first_ended: int | None = None

    def add(self, frame: int, done: bool, start_s: float | None, end_s: float | None) -> None:
        if self.start_s is None:
            self.start_s = start_s
        if end_s is None:
            return
        if self._first_ended is None:
            self._first_ended = frame
        elif self._skip_first and self._first_ended >= self.first_frame:
            self.first_frame, self.start_s, self.finished = self._first_ended + 1, self.end_s, 0
            self.sums = FrameSums()
            self._ends.clear()
        self.end_s = max(end_s, self.end_s or end_s)
        if frame < self.first_frame:
            self.start_s = self.end_s
        else:
            self.finished += done
            self._ends.append((self.end_s, self.finished))

    def until(self, reach_s: float) -> tuple[float, int] | None:
        """The end and the finished frames of the window's longest part that ends with a frame by then."""
        return next((end for end in reversed(self._ends.copy()) if end[0] <= reach_s + SEAM_S), None)

    def is_nearly_over(self, at_s: float, resolution_s: float) -> bool:
        """Whether a meter that ends then still speaks for the run: it lacks a last sample, or a tenth."""
        start_s, end_s = self.bounds_s()
        return end_s - at_s <= max(2 * resolution_s, (end_s - start_s) / 10)

    def bounds_s(self) -> tuple[float, float]:
        """Empty until a frame has ended."""
        # Another thread may be in `add`, which moves the start before the end.
        end_s, start_s = self.end_s or 0, self.start_s or 0
        return start_s, max(start_s, end_s)


class WindowSum:
    """A meter's energy over a window that is still growing, without keeping every sample."""

    def __init__(self, window: EnergyWindow) -> None:
        self._window = window
        self._unsummed: list[Sample] = []
        self._from_s = self._to_s = self._reach_s = 0.0
        self._finished = 0
        self._energy_j: float | None = 0.0

    def add(self, samples: Sequence[Sample]) -> None:
        self._unsummed = [*self._unsummed, *samples][-MOST_UNSUMMED:]
        start_s, end_s = self._window.bounds_s()
        self._reach_s = max(self._reach_s, known_until_s(self._unsummed, end_s))
        if self._from_s != start_s:
            self._from_s, self._to_s, self._energy_j, self._finished = start_s, start_s, 0.0, 0
        if end := self._window.until(self._reach_s):
            until_s, self._finished = end
            part_j = energy_between(self._unsummed, self._to_s, until_s) if until_s > self._to_s else 0.0
            self._energy_j = None if part_j is None or self._energy_j is None else self._energy_j + part_j
            self._to_s = until_s
            self._unsummed = [sample for sample in self._unsummed if sample.end_s > until_s]

    @property
    def is_whole(self) -> bool:
        return (self._from_s, self._to_s) == self._window.bounds_s()

    def per_frame_j(self, resolution_s: float) -> float | None:
        """Over the frames that the samples cover, which must be nearly all. None after a gap."""
        window = self._window
        if self._from_s != window.bounds_s()[0] or not window.is_nearly_over(self._reach_s, resolution_s):
            return None
        return self._energy_j / self._finished if self._finished and self._energy_j is not None else None
