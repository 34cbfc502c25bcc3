"""Power as counters. A counter cannot be unknown, so a slice on a row of its own covers each gap."""

from collections.abc import Iterable

from ecomobifog.results.samples import Sample
from ecomobifog.trial.timeline.events import TraceWriter

# The records round each time to a microsecond, and two runs align a node's clock a little apart.
_SEAM_S = 1e-3


class PowerCounter:
    def __init__(self, trace: TraceWriter, node: str, name: str) -> None:
        self._trace, self._group, self._name = trace, trace.node(node), name
        self._known_until_s: float | None = None
        self._why = ""

    def add(self, sample: Sample) -> None:
        """In order of time. A stretch that is already drawn, such as a sample delivered twice, stays."""
        start_s, end_s, energy_j, flags = sample
        from_s = max(start_s, self._known_until_s or 0)
        if energy_j is None:
            self._why = flags or self._why
        elif end_s > from_s:
            self.unknown_until(from_s)
            self._trace.counter(self._group, self._name, "W", from_s, energy_j / (end_s - start_s))
            self._known_until_s, self._why = end_s, ""

    def unknown_until(self, time_s: float) -> None:
        if (since_s := self._known_until_s) is not None and time_s - since_s > _SEAM_S:
            row, args = f"gaps in {self._name}", {"flags": self._why or None}
            self._trace.slice(self._group, row, "unknown", since_s, time_s - since_s, args)


class PowerCounters:
    """One for each node and source, through all the runs of a trial."""

    def __init__(self, trace: TraceWriter) -> None:
        self._trace = trace
        self._counters: dict[tuple[str, str], PowerCounter] = {}
        self.sources: set[str] = set()

    def add(self, node: str, source: str, meter: str | None, samples: Iterable[Sample]) -> None:
        name = f"{source} power ({meter})" if meter and meter != source else f"{source} power"
        if (node, name) not in self._counters:
            self._counters[node, name] = PowerCounter(self._trace, node, name)
            self.sources.add(source)
        for sample in samples:
            self._counters[node, name].add(sample)

    def finish(self, end_s: float) -> None:
        for counter in self._counters.values():
            counter.unknown_until(end_s)
