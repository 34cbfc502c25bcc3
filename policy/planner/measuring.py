"""Whether to measure a node or a link that no route uses, and whose figures may be out of date.

It is scored as if it were as good as it could be. It is measured once what that would have saved, since it
was last seen, exceeds the measurement's own energy. Each measurement that changes nothing counts against it.
Where nothing suggests a change, measurements take no more than a negligible part of the energy.
"""

import math
from collections import Counter
from collections.abc import Iterable

from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.problem import highest_bps
from ecomobifog.policy.profile import NOISE_S
from ecomobifog.policy.sample import Sample
from ecomobifog.policy.view import TestbedView
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import RadioPower

# A probe sends ever more until one burst lasts 0.15 s, and then that burst again.
PROBE_S = 0.6


class Doubts:
    def __init__(self) -> None:
        self._fruitless: Counter[str | Hop] = Counter()

    def gains(self, sample: Sample, in_use: Iterable[str | Hop]) -> dict[str | Hop, float]:
        """How many times faster each unused node and link might be. With no sign of that, it is SURPRISE."""
        testbed, profile, used = sample.testbed, sample.testbed.profile, set(in_use)
        models = {node: profile.nodes[node] for node in testbed.nodes}
        least = min(model.factor for model in models.values())
        # If frames have grown since a node last ran one, it may be their own node that has slowed down.
        lately = min((each.total for each in profile.sample[-2:]), default=0) + NOISE_S
        gains: dict[str | Hop, float] = {
            node: max(model.factor / least, lately / (model.seen_total + NOISE_S))
            for node, model in models.items()
        }
        for hop, link in testbed.links.items():
            known, best_bps = profile.links[hop], min(profile.best_bps[hop], link.cap_bps or math.inf)
            if (now_bps := highest_bps(sample, hop)) < (link.cap_bps or math.inf):
                gains[hop] = max(best_bps / now_bps, known.delay_s / (known.rtt_s / 2 + NOISE_S))
        return {what: max(gain, SURPRISE) for what, gain in gains.items() if what not in used}

    def wait_frames(self, testbed: TestbedView, what: str | Hop, gain_j: float) -> float:
        """Until a measurement is due, if it could save this much in each frame."""
        profile = testbed.profile
        seen_at = profile.nodes[what].seen_at if isinstance(what, str) else profile.probed_at[what]
        return seen_at + _cost_j(testbed, what) * (1 + self._fruitless[what]) ** 2 / gain_j - profile.frames

    def note_measured(self, what: str | Hop) -> None:
        self._fruitless[what] += 1

    def note_used(self, in_use: Iterable[str | Hop]) -> None:
        for what in in_use:
            self._fruitless[what] //= 2


def _cost_j(testbed: TestbedView, what: str | Hop) -> float:
    """The mobile's radio must wake to ask for any measurement."""
    profile, cost_j = testbed.profile, 0.0
    if isinstance(what, str):
        node, model = testbed.nodes[what], profile.nodes[what]
        took_s = profile.mean_cost(what, testbed.tasks, profile.sample[-1:]).time_s(model.top_hz)
        cost_j = 2 * node.power.dynamic_w(node.steps_hz[-1]) * took_s
    server = what if isinstance(what, str) else what[what[0] == testbed.mobile]
    if (link := testbed.links.get((testbed.mobile, server))) and isinstance(power := link.power, RadioPower):
        cost_j += power.wake_w * power.wake_s + power.base_w * (power.tail_s + PROBE_S)
        if not isinstance(what, str):
            cost_j += power.sending_w(min(profile.best_bps[what], link.cap_bps or math.inf)) * PROBE_S
    return cost_j
