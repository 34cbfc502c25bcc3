"""A run's sample as a few plain records, so that the next run can start with it."""

import math
from collections import defaultdict
from dataclasses import dataclass

from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.profile import NOISE_S, Observation, Profile

VERSION = 1
MOST_KINDS = 12
# An earlier run's sample counts as this many frames, so that today's soon outweigh it.
WORTH_FRAMES = 50


@dataclass(frozen=True)
class StoredCost:
    cycles: float
    fixed_s: float


@dataclass(frozen=True, kw_only=True)
class StoredKind:
    """Frames that called the same tasks, with about the same work."""

    tasks: list[str]
    share: float
    peak: float  # its heaviest frame's work, over its mean
    costs: dict[str, dict[str, StoredCost]]  # by node, then task
    size_bits: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class History:
    version: int = VERSION
    kinds: list[StoredKind]


def history_of(profile: Profile, least_kinds: int = 0) -> History:
    """Empty if there are fewer kinds, since working out their costs takes milliseconds."""
    frames, kinds = [each for each in profile.sample if not each.provisional], defaultdict(list)
    usual = sorted(each.total + NOISE_S for each in frames)[len(frames) // 2 :]
    for each in frames:
        kinds[each.group, round(math.log((each.total + NOISE_S) / usual[0], SURPRISE**2))].append(each)
    if min(len(kinds), MOST_KINDS) < least_kinds:
        return History(kinds=[])
    total = sum(each.frames for each in frames)
    heaviest_first = sorted(kinds.values(), key=lambda alike: -alike[0].total)
    return History(kinds=[_stored(profile, alike, total) for alike in heaviest_first[:MOST_KINDS]])


def _stored(profile: Profile, alike: list[Observation], total: float) -> StoredKind:
    tasks, totals = sorted(alike[0].group), [each.total + 1e-9 for each in alike]
    names = sorted({name for each in alike for name in each.bits})
    return StoredKind(
        tasks=tasks,
        share=sum(each.frames for each in alike) / total,
        peak=max(totals) * len(totals) / sum(totals),
        costs={
            node: {task: StoredCost(*profile.mean_cost(node, [task], alike)) for task in tasks}
            for node in profile.nodes
        },
        size_bits={name: sum(each.bits.get(name, 0) for each in alike) / len(alike) for name in names},
    )


def resume(profile: Profile, history: History) -> None:
    """After profiling, since a stored cost is turned into work by what work costs on its node."""
    frames: dict[Observation, float] = {}
    for kind in history.kinds[:MOST_KINDS] if len(history.kinds) > 1 else ():
        known = {
            task: (cost.cycles / max(model.cost(task, 1, 0).cycles, 1.0), cost.fixed_s)
            for node, model in profile.nodes.items()
            for task, cost in kind.costs.get(node, {}).items()
            if task in kind.tasks
        }
        # At least two, since a lone heavy frame is taken for an outlier. Only one reached the peak.
        count = max(round(min(kind.share, 1) * WORTH_FRAMES), 2) if kind.share >= 0 else 0
        for place in range(count if known.keys() == set(kind.tasks) else 0):
            scale = 1 if place else kind.peak
            work, wait_s = ({task: its[at] * scale for task, its in known.items()} for at in (0, 1))
            frame = Observation(work, wait_s, kind.size_bits, frames=kind.share * WORTH_FRAMES / count)
            frames[frame] = (place + 0.5) / count
    # No order is stored. Heavy frames side by side would predict a backlog, so each kind is spread out.
    profile.add_remembered(sorted(frames, key=frames.__getitem__))
