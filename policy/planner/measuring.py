"""Whether to measure a node or a link that no route uses, and whose figures may be out of date.

It is scored as if it were as good as it could be. It is measured once what that would have saved, since it
was last seen, exceeds the measurement's own energy. Each measurement that changes nothing counts against it.
Where nothing suggests a change, measurements take no more than a negligible part of the energy.
"""

import math
from collections import Counter
from collections.abc import Sequence

from ecomobifog.policy.interface import Route
from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.planner.choosing import Chooser, Rule
from ecomobifog.policy.planner.ways import NEGLIGIBLE
from ecomobifog.policy.problem import highest_bps
from ecomobifog.policy.profile import NOISE_S, SAMPLE_FRAMES
from ecomobifog.policy.sample import FrameSample
from ecomobifog.policy.view import TestbedView
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower

# A probe sends ever more until one burst lasts 0.15 s, and then that burst again.
PROBE_S = 0.6


class Doubts:
    def __init__(self) -> None:
        self.due_at = 0.0  # the frame at which they are to be weighed again
        self._fruitless: Counter[str | Hop] = Counter()
        self._in_use: set[str | Hop] = set()
        self._scaled: set[str] = set()

    def reconsider(self, frames: int) -> None:
        self.due_at = min(self.due_at, frames + 1)

    def weigh(self, chooser: Chooser, rule: Rule, candidates: Sequence[Route]) -> None:
        """Asks for the measurement that is due, if one is."""
        sample, testbed, frames = (
            chooser.sample,
            chooser.sample.testbed,
            chooser.sample.testbed.profile.frames,
        )
        before, self._in_use = self._in_use, chooser.resources(rule.routes)
        for what in self._in_use - before:
            self._fruitless[what] //= 2
        for node in sorted(testbed.nodes.keys() & self._in_use - self._scaled):
            if testbed.profile.nodes[node].lacks_scaling:  # as when a gate first lets a frame through
                self._scaled.add(node)
                testbed.measure(node)
        if frames < self.due_at:
            return
        self.due_at = frames + min(max(frames, 2), SAMPLE_FRAMES)
        unused = chooser.resources(candidates) - self._in_use
        if not (gains := {what: gain for what, gain in _gains(sample).items() if what in unused}):
            return
        hopeful = chooser.hoping(gains, candidates)
        best = hopeful.choose(may_split=rule.split is not None).rule
        kept, new = hopeful.score(rule), hopeful.score(best)
        energy_j = float(kept.energy_j @ sample.weight)
        # To break the promise as often again as it allows is taken to be worth a frame's whole energy.
        saved = max(hopeful.worst_group(kept.missed) - hopeful.worst_group(new.missed), 0)
        gain_j = energy_j * (1 - NEGLIGIBLE + saved / (1 - testbed.on_time + NEGLIGIBLE)) - float(
            new.energy_j @ sample.weight
        )
        if gain_j <= 0 or not (doubted := gains.keys() & hopeful.resources(best.routes)):
            return
        what = max(doubted, key=lambda its: (gains[its], str(its)))
        gain_j = gain_j if gains[what] > SURPRISE else min(gain_j, NEGLIGIBLE * energy_j)
        profile = testbed.profile
        seen_at = profile.nodes[what].seen_at if isinstance(what, str) else profile.probed_at[what]
        if (due_at := seen_at + _cost_j(testbed, what) * (1 + self._fruitless[what]) ** 2 / gain_j) <= frames:
            self._fruitless[what] += 1
            testbed.measure(what)
        else:
            self.due_at = min(self.due_at, due_at)


def _gains(sample: FrameSample) -> dict[str | Hop, float]:
    """How many times faster each node and link might be. With no sign of that, it is SURPRISE."""
    testbed, profile = sample.testbed, sample.testbed.profile
    models = {node: profile.nodes[node] for node in testbed.nodes}
    least = min(model.factor for model in models.values())
    gains: dict[str | Hop, float] = {}
    for node, model in models.items():
        # If frames have grown since a node last ran one, it may be their own node that has slowed down.
        *lately_s, seen_s = (
            profile.mean_cost(node, each.work, [each]).time_s(model.top_hz) + NOISE_S
            for each in (*profile.sample[-2:], model.heaviest or profile.sample[-1])
        )
        gains[node] = max(model.factor / least, min(lately_s) / seen_s)
    for hop, link in testbed.links.items():
        known, cap_bps = profile.links[hop], link.cap_bps or math.inf
        if (now_bps := highest_bps(sample, hop)) < cap_bps:
            gains[hop] = max(
                min(profile.best_bps[hop], cap_bps) / now_bps, known.delay_s / (known.rtt_s / 2 + NOISE_S)
            )
    return {what: max(gain, SURPRISE) for what, gain in gains.items()}


def _cost_j(testbed: TestbedView, what: str | Hop) -> float:
    """The mobile's radio must wake to ask for any measurement."""
    profile, cost_j = testbed.profile, 0.0
    if isinstance(what, str):
        node, model = testbed.nodes[what], profile.nodes[what]
        heaviest = max({each.group: each for each in profile.sample}.values(), key=lambda each: each.total)
        took_s = profile.mean_cost(what, testbed.tasks, [heaviest]).time_s(model.top_hz)
        cost_j = 2 * node.power.dynamic_w(node.steps_hz[-1]) * took_s
    server = what if isinstance(what, str) else what[what[0] == testbed.mobile]
    if (link := testbed.links.get((testbed.mobile, server))) and isinstance(power := link.power, RadioPower):
        cost_j += power.waking_j + power.base_w * PROBE_S
        if not isinstance(what, str):
            cost_j += power.sending_w(min(profile.best_bps[what], link.cap_bps or math.inf)) * PROBE_S
    return cost_j
