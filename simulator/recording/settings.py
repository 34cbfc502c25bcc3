"""A recorded app at each setting of its knobs that the run's frames or comparisons show."""

import bisect
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import TypeVar

from ecomobifog.agent.mobile.profiler import knobs_behind
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.writer import setting_text
from ecomobifog.simulator.scene import FrameCosts, TaskCost, Workload
from ecomobifog.tasks.graph import Graph

T = TypeVar("T")


class SettingSamples:
    """What is known of one setting. Each sample has its frame, and they are kept in that order."""

    def __init__(self) -> None:
        self.calls: dict[str, list[tuple[int, TaskCost]]] = defaultdict(list)
        self.agreements: list[tuple[int, float]] = []

    def add(self, frame: int, calls: Mapping[str, TaskCost], agreement: float | None = None) -> None:
        for task, cost in calls.items():
            bisect.insort(self.calls[task], (frame, cost), key=_frame)
        if agreement is not None:
            bisect.insort(self.agreements, (frame, agreement), key=_frame)


class RecordedWorkload(Workload):
    """A task that a knob can change is taken to be like its nearest call at that setting. So is agreement.

    `frame_of` gives the recorded frame that each number stands for.
    """

    def __init__(
        self,
        graph: Graph,
        frames: Sequence[FrameCosts],
        frame_of: Callable[[int], int],
        first_call: Mapping[str, float],
        settings: Mapping[KnobSetting, SettingSamples],
    ) -> None:
        super().__init__(graph, lambda number: frames[frame_of(number)], first_call)
        self._frames, self._frame_of, self._at = frames, frame_of, lru_cache(256)(self._costs_at)
        called = {task for frame in frames for task in frame.tasks}
        self._changed = called.intersection(task for task, knobs in knobs_behind(graph).items() if knobs)
        self._settings = {key: its for key, its in settings.items() if self._changed <= its.calls.keys()}

    def knows(self, setting: KnobSetting) -> bool:
        return not self.graph.knobs or setting in self._settings

    def at(self, number: int, setting: KnobSetting) -> FrameCosts:
        if not self.graph.knobs:
            return self.costs(number)
        return self._at(self._frame_of(number), setting or self.graph.setting_of({}))

    def _costs_at(self, frame: int, setting: KnobSetting) -> FrameCosts:
        graph, own, samples = self.graph, self._frames[frame], self._settings.get(setting)
        if samples is None:
            known = "; ".join(setting_text(graph, its) for its in sorted(self._settings)[:8])
            raise InputError(
                f"the run never recorded {setting_text(graph, setting)}, so its costs are unknown; "
                f"record a run with --knob or --quality, or use a setting that it has: {known}"
            )
        costs = {task: _nearest(calls, frame) for task, calls in samples.calls.items()}
        costs |= {task: cost for task, cost in own.tasks.items() if task not in self._changed}
        made, calls = {graph.source: own.size_bytes}, {}
        for name, task in graph.tasks.items():
            if all(made.get(its) or its in task.optional for its in task.inputs):
                if name not in costs:
                    raise InputError(f"the run never recorded a call of {name}; record a longer one")
                calls[name], made[name] = costs[name], costs[name].output_bytes
        agreement = _nearest(samples.agreements, frame) if samples.agreements else None
        return FrameCosts(own.size_bytes, calls, agreement if any(setting) else 1.0)


def _frame(sample: tuple[int, object]) -> int:
    return sample[0]


def _nearest(samples: Sequence[tuple[int, T]], frame: int) -> T:
    after = bisect.bisect_left(samples, frame, key=_frame)
    return min(samples[max(after - 1, 0) : after + 1], key=lambda its: abs(its[0] - frame))[1]
