"""The profile's sample as arrays, with a row for each frame and a weight for how much it counts."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ecomobifog.common.typed import KnobSetting
from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.profile import NOISE_S, SAMPLE_FRAMES, Observation
from ecomobifog.policy.view import TestbedView
from ecomobifog.results.outcome import FramePlan
from ecomobifog.testbed.model import Hop

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# From n frames, the next is taken to be up to 1 + DOUBT / √n times as slow as any of them.
DOUBT = 0.4
HALF_LIFE = SAMPLE_FRAMES / 2


class FrameSample:
    def __init__(self, testbed: TestbedView, guess: bool = True, setting: KnobSetting | None = None) -> None:
        """With `guess`, one more frame stands for the work that was never seen.

        All frames are scaled to one `setting` of the knobs, by default the last frame's.
        """
        self.testbed, profile, tasks = testbed, testbed.profile, testbed.tasks
        seen = {task for group in {each.group for each in profile.sample} for task in group}
        self.unseen = [task for task in tasks if guess and task not in seen]
        self._costs: dict[tuple[str, int | None], tuple[Array, Array]] = {}
        self.frames = frames = [*profile.sample, *self._never_seen()]
        self.work = np.array([[each.work.get(task, 0.0) for task in tasks] for each in frames])
        self.wait_s = np.array([[each.wait_s.get(task, 0.0) for task in tasks] for each in frames])
        names = (testbed.graph.source, *tasks)
        bits = np.array([[each.bits.get(name, 0.0) for name in names] for each in frames])
        self.setting, self._guess = setting or frames[-1].setting or testbed.best_setting, guess
        self._others: dict[KnobSetting, FrameSample] = {}
        settings = [each.setting or testbed.best_setting for each in frames]
        for own in set(settings) - {self.setting}:
            rows, ratios = [its == own for its in settings], profile.comparisons.between(own, self.setting)
            for times in (self.work, self.wait_s):
                times[rows] *= [ratios.time.get(task, 1) for task in tasks]
            bits[rows] *= [ratios.bits.get(name, 1) for name in names]
        self.total: Array = self.work.sum(1) + self.wait_s.sum(1)
        self.bits: dict[str, Array] = dict(zip(names, bits.T, strict=True))
        groups = list(dict.fromkeys(each.group for each in frames))
        self.group = np.array([groups.index(each.group) for each in frames])
        called = np.array([[task in group for task in tasks] for group in groups])[self.group]
        self.called: dict[str, Mask] = dict(zip(tasks, called.T, strict=True))
        self.number, self.count, self.before = np.array(
            [(each.number, each.frames, each.before) for each in frames], dtype=float
        ).T
        self.stretch: dict[Hop, Array] = {
            hop: np.array([each.stretch.get(hop, 1.0) for each in frames])
            for hop in {hop for each in frames for hop in each.stretch}
        }
        age = np.minimum((profile.frames - self.number) / self.count.mean(), 8 * SAMPLE_FRAMES)
        trusted = np.maximum(self.count * self._trust(), 1e-9)
        weight = trusted * 0.5 ** (age / HALF_LIFE)
        self.weight: Array = weight / weight.sum()
        self.in_group: Mask = self.group == np.arange(len(groups))[:, None]
        # The promise holds for each group. So here each sums to one, and ages only by its own frames.
        own = (
            self.in_group * trusted * 0.5 ** (np.cumsum(self.in_group[:, ::-1], axis=1)[:, ::-1] / HALF_LIFE)
        )
        self.by_group: Array = own / own.sum(1, keepdims=True)
        self.doubt: Array = (DOUBT / np.sqrt(self.in_group.sum(1)))[self.group]
        self.doubt[len(profile.sample) :] = 0
        # From each frame to the next of the sample, which lacks some between its older ones.
        gaps = np.diff(self.number, prepend=0) * (self.number <= profile.whole_after + 1)
        self.periods: Array = np.maximum(gaps, self.count)
        self.margin = 1 + float(self.doubt @ self.weight)

    @cached_property
    def missed_by_plan(self) -> list[tuple[FramePlan, Array]]:
        """For each plan under which frames missed, how many did at each frame."""
        plans = {id(each.plan): each.plan for each in self.frames if each.missed and each.plan}
        return [
            (plan, np.array([each.missed / each.frames * (each.plan is plan) for each in self.frames]))
            for plan in plans.values()
        ]

    def at(self, setting: KnobSetting) -> "FrameSample":
        if setting != self.setting and setting not in self._others:
            self._others[setting] = FrameSample(self.testbed, self._guess, setting)
        return self._others.get(setting, self)

    def costs(self, node: str, cores: int | None = None) -> tuple[Array, Array]:
        """The cycles and the fixed time of each task (column) of each frame on this node."""
        if (key := (node, cores)) not in self._costs:
            model = self.testbed.profile.nodes[node]
            cycles, fixed_s = (
                np.array([model.cost(task, 1, 0, cores) for task in self.testbed.tasks]).reshape(-1, 2).T
            )
            self._costs[key] = self.work * cycles, self.work * fixed_s + self.wait_s * model.factor
        return self._costs[key]

    def other_s(self, nodes: Collection[str]) -> Array:
        """Of the frames that used no other nodes than these."""
        known = {its: its.issubset(nodes) for its in {each.nodes for each in self.frames}}
        return np.array([each.other_s * known[each.nodes] for each in self.frames])

    def frames_apart(self, among: Mask) -> Array:
        """How many frames before each was the last of these. Where none is known, their mean gap."""
        known = among & (self.number > self.testbed.profile.whole_after)
        ends = np.where(known, self.number + self.count - 1, -np.inf)
        before = np.maximum.accumulate(np.concatenate([[-np.inf], ends[:-1]]))
        mean = 1 / max(float(self.weight @ among), 1e-6)
        apart = np.where(np.isinf(before), mean, np.maximum(self.number - before, 1))
        apart[len(self.testbed.profile.sample) :] = 1e6  # Work that was never seen may come at any time.
        return apart

    def heaviest(self) -> dict[frozenset[str], float]:
        real = len(self.testbed.profile.sample)
        return {self.frames[at].group: float(self.total[at]) for at in np.argsort(self.total[:real])}

    def _never_seen(self) -> list[Observation]:
        """A task that has never run is taken to need the whole deadline on the fastest node."""
        if not self.unseen:
            return []
        testbed, profile = self.testbed, self.testbed.profile
        like = max(profile.sample, key=lambda each: each.total, default=Observation({}, {}, {}))
        models = [profile.nodes[node] for node in testbed.nodes]
        work = {
            task: testbed.deadline_s
            / len(self.unseen)
            / min(m.cost(task, 1, 0).time_s(m.top_hz) for m in models)
            for task in self.unseen
        }
        bits = dict.fromkeys((testbed.graph.source, *testbed.tasks), max(like.bits.values(), default=8.0))
        work = {task: like.work.get(task, 0.0) for task in testbed.tasks} | work
        return [
            Observation(work, {}, bits | like.bits, number=profile.frames, frames=1e-6, setting=like.setting)
        ]

    def _trust(self) -> Array:
        """A frame that is far beyond all others of its group may never recur, so of n it counts 1/n."""
        trust, other_s = np.ones(len(self.frames)), np.array([each.other_s for each in self.frames])
        for group in range(self.group.max() + 1):
            if len(rows := np.flatnonzero(self.group == group)) > 1:
                stretches = [stretch[rows] for stretch in self.stretch.values()]
                for values in (
                    self.total[rows] + other_s[rows] + NOISE_S,
                    np.max(stretches or [trust[rows]], axis=0),
                ):
                    *_, second, top = np.argsort(values)
                    if values[top] > SURPRISE * values[second]:
                        trust[rows[top]] = 1 / len(rows)
        return trust


def quantile(values: Array, weight: Array, share: float) -> float:
    order = np.argsort(values)
    below = np.cumsum(weight[order])
    return float(values[order[min(int(np.searchsorted(below, share * below[-1])), len(order) - 1)]])
