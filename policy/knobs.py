"""What comparisons have shown of each setting of the knobs: its agreement, and its cost as a ratio."""

from collections import defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

from ecomobifog.common.median import median
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.trace import KnobComparison

# A median of this many ignores a first call, and still follows a scene that changes.
RATIOS_KEPT = 15
# Enough to tell a mean of 0.99 from 0.98, when each frame agrees wholly or not at all.
AGREEMENTS_KEPT = 1024
# Added to both sides of a ratio, so that a time that is mostly noise gives about 1.
LEAST_S = 0.0005


class Ratios(NamedTuple):
    """By task, over the reference's. One that is left out is 1."""

    time: Mapping[str, float]
    bits: Mapping[str, float]


class Comparisons:
    def __init__(self) -> None:
        self.answered = 0  # with those that could not be made
        # Oldest first, each with the number of its comparison.
        self.agreements: dict[KnobSetting, deque[tuple[int, float]]] = defaultdict(
            lambda: deque(maxlen=AGREEMENTS_KEPT)
        )
        self.ratios: dict[KnobSetting, Ratios] = {}
        self._recent: dict[KnobSetting, deque[Ratios]] = defaultdict(lambda: deque(maxlen=RATIOS_KEPT))

    def add(self, comparison: KnobComparison | None) -> None:
        self.answered += 1
        reference = {run.task: run for run in comparison.reference} if comparison else {}
        for setting, runs, quality, _ in comparison.others if comparison else ():
            if quality is None:
                continue
            self.agreements[setting].append((self.answered, quality))
            pairs = [(run, reference[run.task]) for run in runs if run.task in reference]
            recent = self._recent[setting]
            recent.append(
                Ratios(
                    {own.task: (own.busy_s + LEAST_S) / (its.busy_s + LEAST_S) for own, its in pairs},
                    {
                        own.task: own.output_bytes / its.output_bytes
                        for own, its in pairs
                        if own.output_bytes and its.output_bytes
                    },
                )
            )
            self.ratios[setting] = Ratios(*(_medians(tables) for tables in zip(*recent, strict=True)))

    def between(self, start: KnobSetting, end: KnobSetting) -> Ratios:
        """Of a frame at `end`, over the same frame at `start`."""
        before, after = (self.ratios.get(setting, Ratios({}, {})) for setting in (start, end))
        return Ratios(
            *(
                {task: new.get(task, 1) / old.get(task, 1) for task in {*old, *new}}
                for old, new in zip(before, after, strict=True)
            )
        )


def _medians(tables: tuple[Mapping[str, float], ...]) -> dict[str, float]:
    tasks = {task for table in tables for task in table}
    return {task: median([table[task] for table in tables if task in table]) for task in tasks}
