"""Each run's meter samples: its own, those that a node delivered in a later run, or a bench meter's."""

import itertools
import math
import statistics
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ecomobifog.results.reader import Recorded
from ecomobifog.results.samples import Sample, Samples, overlapping
from ecomobifog.results.schema.nodes import BENCH_LOG, MeterRecord

# Samples are asked for from a little earlier than needed, as two runs align a node's clock apart.
OVERLAP_S = 1.0


class PowerLog:
    def __init__(self) -> None:
        self.meters: dict[str, MeterRecord] = {}
        # These three are in Unix time, by the mobile's clock.
        self._reached_s: dict[str, float] = defaultdict(float)
        self._delivered_late: dict[str, list[list[Sample]]] = defaultdict(list)
        self._bench: dict[str, Sequence[Sample]] = {}

    def add(self, run: Recorded, counted: bool = True) -> None:
        """A check is not counted, and may have met another meter than the runs did."""
        for node, samples in run.samples.items():
            meter = run.nodes[node].meter
            if meter and node not in self._bench and (counted or node not in self.meters):
                self.meters[node] = meter
            self._reached_s[node] = max(self._reached_s[node], samples[-1].end_s + run.started_unix_s)
            if older := overlapping(samples, -math.inf, 0):
                self._delivered_late[node].append(_shifted(older, run.started_unix_s))

    def add_bench_log(self, node: str, samples: Sequence[Sample], covers: str, measured: bool = True) -> None:
        """It takes the place of the node's own meter."""
        self._bench[node] = samples
        resolution_s = statistics.median(sample.end_s - sample.start_s for sample in samples)
        self.meters[node] = MeterRecord(
            name=BENCH_LOG, covers=covers, resolution_s=resolution_s, measured=measured
        )

    def source(self, node: str) -> str:
        return self.meters[node].source

    def owed_since_unix_s(self, runs: Iterable[Recorded]) -> float | None:
        """When the samples begin that a server has yet to deliver for these runs."""
        owed = [
            max(reached_s, run.started_unix_s) - OVERLAP_S
            for run in runs
            for node, reached_s in self._reached_s.items()
            if node != run.mobile and reached_s < run.started_unix_s + run.end_s
        ]
        return min(owed, default=None)

    def samples(self, run: Recorded) -> dict[str, Sequence[Sample]]:
        """For every metered node, on the run's clock."""
        own, found = run.samples, {}
        for node in self.meters:
            if node in self._bench:
                found[node] = _continued([], self._bench[node], run)
                continue
            found[node] = overlapping(own.get(node, ()), 0, math.inf)
            for later in self._delivered_late[node]:
                found[node] = _continued(found[node], later, run)
        return found


def _shifted(samples: Iterable[Sample], by_s: float) -> list[Sample]:
    return [Sample(s.start_s + by_s, s.end_s + by_s, s.energy_j, s.flags) for s in samples]


def _continued(samples: Sequence[Sample], more: Sequence[Sample], run: Recorded) -> Sequence[Sample]:
    """Carry the samples on to the run's end from `more`, in Unix time. An overlap is counted once."""
    reached_s = samples[-1].end_s if samples else 0.0
    if reached_s >= run.end_s:
        return samples
    first, last = (
        bisect_right(more, run.started_unix_s + at_s, key=lambda sample: sample.end_s)
        for at_s in (reached_s, run.end_s)
    )
    added = [
        sample
        for sample in _shifted(more[first : last + 1], -run.started_unix_s)
        if sample.start_s < run.end_s and sample.end_s > reached_s
    ]
    if added and samples and added[0].start_s < reached_s:
        start_s, end_s, energy_j, flags = added[0]
        added[0] = Sample(
            reached_s, end_s, energy_j and energy_j * (end_s - reached_s) / (end_s - start_s), flags
        )
    return Samples(itertools.chain(samples, added)) if added else samples
