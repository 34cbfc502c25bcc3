"""Which settings of the knobs keep the floor, and which to compare with the reference next.

A setting may run once its own comparisons prove that it keeps the floor. Regression over the knobs only says
which are worth proving. As with any measurement, a comparison is made once what it is expected to save, since
the last one, exceeds its own energy.
"""

import itertools
import math
import random
from collections.abc import Sequence

import numpy as np

from ecomobifog.common.typed import KnobSetting
from ecomobifog.policy.interface import Route
from ecomobifog.policy.links import SURPRISE
from ecomobifog.policy.planner.choosing import Chooser, Rule, Score
from ecomobifog.policy.planner.ways import NEGLIGIBLE
from ecomobifog.policy.profile import NOISE_S, SAMPLE_FRAMES
from ecomobifog.policy.sample import Array
from ecomobifog.policy.simple import can_take
from ecomobifog.policy.view import Compare, TestbedView

# In standard errors: to prove a setting, to keep it, and to believe that the scene has changed.
PROOF, KEPT, CHANGE = 2.0, 1.0, 3.0
CHANGE_FRAMES = 4  # Fewer may be outliers.
# Frames that follow each other are alike, so checks come this often in each doubling of the stream.
CHECKS_PER_DOUBLING = 8
# Before any comparison: the agreement that one step down a knob is taken to lose, and the error of that.
STEP_LOSS, STEP_ERROR = 0.03, 0.08
# A proof serves the rest of the stream, which is taken to be this many times the wait for it.
EAGERNESS = 3
# How much two knobs' effects are taken to depend on each other.
INTERACTION = 0.15
DISTURBED_FRAMES = 4  # after a comparison, while the backlog behind it clears
HARMFUL_IN_A_ROW = 3  # Fewer may have met late frames by chance.
AT_ONCE, MOST_SETTINGS = 4, 4096


class KnobSearch:
    def __init__(self, testbed: TestbedView) -> None:
        self._testbed, self._known, graph = testbed, testbed.profile.comparisons, testbed.graph
        self._floor, self.best = testbed.quality or 0.0, testbed.best_setting
        self._reference = (0,) * len(self.best)
        # No sample can prove that every frame agrees.
        self._free = testbed.quality is not None and testbed.quality < 1
        allowed = [[its.index(value) for value in testbed.knobs[name]] for name, its in graph.knobs.items()]
        self._all = _some_of(allowed, testbed.seed) if self._free else [self.best]
        self._proved: set[KnobSetting] = set()
        self._since: dict[KnobSetting, int] = {}  # the comparisons up to this one were of another scene
        self._answered = self._asked = self._asked_at = 0
        self._answered_at: float = -math.inf
        self._due_at = math.inf, math.inf  # to try other settings, and to check the one in use
        self._wanted: list[KnobSetting] = []
        self._doubted: set[KnobSetting] = set()  # whose last comparisons were much worse
        # For each placement: what the mean frame pays for each task's time and each value's bits.
        self._prices_j: list[tuple[dict[str, float], dict[str, float]]] = []
        self._rest_j: list[float] = []
        self._route, self._present = Route({}), self.best
        self._energy_j = self._time_j = 0.0
        self._mostly_late = False  # with or without comparisons
        self._allowed = 1 - testbed.on_time + NEGLIGIBLE**2
        self._missed_before, self._affordable_at = 0, -math.inf
        self._harmless = self._harmful = (
            0  # Each comparison after the first, up to the second, caused misses.
        )

    @property
    def falls_short(self) -> bool:
        """Whether the values that the user has fixed leave no setting that keeps the floor."""
        return any(self.best) and not self._proved and self._margin(self.best, self._spread()) < -PROOF

    def allows(self, route: Route) -> bool:
        setting = self._testbed.setting_of(route.knobs)
        return setting == self.best or setting in self._proved

    def candidates(self) -> list[KnobSetting]:
        """Of those that keep the floor: the present one, and the cheapest for each placement."""
        proved = sorted(self._proved) or [self.best]
        cheapest = self._energies_j(proved, self._measured(proved)).argmin(1) if self._prices_j else [0]
        settings = [*(proved[at] for at in cheapest), self._present]
        return [its for its in dict.fromkeys(settings) if its in self._proved or its == self.best]

    def follow(self) -> str | None:
        """After each frame. Returns the news, if the settings that are worth scoring have changed."""
        profile, before = self._testbed.profile, self.candidates() if self._has_news() else None
        self._count_misses()
        if before is not None:
            self._answered, self._answered_at = self._known.answered, profile.frames
            self._notice_change()
            spread = self._spread()
            self._proved = {
                setting
                for setting in self._known.ratios.keys() - profile.ruled_out.keys()
                if self._free
                and self._margin(setting, spread) >= (KEPT if setting in self._proved else PROOF)
            }
            if self._present not in (self.best, *self._proved):
                return "the setting of the knobs may no longer keep the floor"
            if not set(self.candidates()) <= set(before):
                return "a cheaper setting of the knobs keeps the floor"
            self._schedule()
        # The floor comes first, so a check waits only if each of the last few comparisons made frames late.
        in_a_row = self._asked - self._harmless >= HARMFUL_IN_A_ROW and self._harmful == self._asked
        checks_at = self._affordable_at if in_a_row and not self._doubted else 0
        due_at = min(map(max, self._due_at, (self._affordable_at, checks_at)))
        is_due = profile.frames >= max(due_at, 1) and self._asked <= self._answered
        # The route's server may just have been lost, and the review for that comes after this.
        if is_due and (not self._route.placement or can_take(self._route.placement, self._testbed)):
            self._asked, self._asked_at, self._due_at = (
                self._answered + 1,
                profile.frames,
                (math.inf, math.inf),
            )
            self._testbed.requests.append(Compare(self._route, tuple(self._wanted)))
        return None

    def take_choice(self, chooser: Chooser, rule: Rule, score: Score, price_j: float) -> None:
        """A setting's energy is taken to be linear in its ratios, on each placement's best route."""
        sample, self._route = chooser.sample, rule.routes[-1]
        self._present = self._testbed.setting_of(self._route.knobs)
        self._energy_j = float(score.energy_j @ sample.weight)
        # To break the promise as often again as it allows is taken to be worth a frame's whole energy.
        time_s = float(score.time_s @ sample.weight)
        missed = max(float(score.all_missed @ sample.weight) - chooser.limit, 0)
        time_w = missed / self._allowed * self._energy_j / (time_s + NOISE_S)
        others = [
            (table.route(way), float(table.energy_j[way]))
            for table in chooser.singles
            if table.placed.sample.setting == self._present
            for _, way in [table.best(price_j)]
        ]
        routes = [(self._route, self._energy_j), *others]
        self._prices_j = [chooser.placed(route).prices_j(route, time_w) for route, _ in routes]
        self._time_j, self._mostly_late = time_w * time_s, missed > 0.5
        self._rest_j = [
            max(energy_j - sum(sum(table.values()) for table in chooser.placed(route).prices_j(route, 0)), 0)
            for route, energy_j in routes
        ]
        self._schedule()

    def _count_misses(self) -> None:
        """A comparison shares the stream's links. What it makes late may be half of the misses allowed."""
        profile = self._testbed.profile
        missed, self._missed_before = profile.missed - self._missed_before, profile.missed
        disturbed = self._asked > self._answered or profile.frames <= self._answered_at + DISTURBED_FRAMES
        if missed and disturbed and not self._mostly_late:
            if self._harmful < self._asked - 1:
                self._harmless = self._asked - 1
            self._harmful = self._asked
            earliest = max(self._affordable_at, profile.frames - SAMPLE_FRAMES)
            self._affordable_at = min(
                earliest + missed / (self._allowed / 2), profile.frames + 4 * SAMPLE_FRAMES
            )

    def _has_news(self) -> bool:
        ruled_out = self._testbed.profile.ruled_out
        return self._known.answered > self._answered or not self._proved.isdisjoint(ruled_out)

    def _agreements(self, setting: KnobSetting, until: float = math.inf) -> list[float]:
        since = self._since.get(setting, 0)
        return [
            quality for number, quality in self._known.agreements.get(setting, ()) if since < number <= until
        ]

    def _notice_change(self) -> None:
        """If a setting's last few comparisons differ from its earlier ones, what was known is out of date."""
        watched, self._doubted = {self._present, *self._doubted}, set()
        for setting in sorted(watched):
            own = self._agreements(setting)
            for count in (1 << power for power in range((len(own) // 2).bit_length())):
                since = self._known.agreements[setting][-count][0] - 1
                lately, earlier = sum(own[-count:]) / count, sum(own[:-count]) / (len(own) - count)
                # The spread is taken to be no less than at the floor, so that small changes are no news.
                mean = min(earlier, self._floor or earlier)
                spread = math.sqrt(self._dispersion(until=since) * mean * (1 - mean)) + NEGLIGIBLE
                errors = (lately - earlier) / spread / math.sqrt(1 / count + 1 / (len(own) - count))
                harder = lately < self._floor and errors < -PROOF
                if count < CHANGE_FRAMES:
                    self._doubted |= {setting} if harder else set()
                elif errors > CHANGE or (harder and errors < -CHANGE):
                    # A harder scene undoes every proof, and an easier one none.
                    stale = self._known.agreements.keys() - (set() if harder else self._proved)
                    self._since |= dict.fromkeys(stale | {setting}, since)
                    return

    def _dispersion(self, until: float = math.inf) -> float:
        """The variance of a frame's agreement, over what it would be if each agreed wholly or not at all."""
        seen, most = 0.0, 0.0
        for setting in self._known.agreements:
            # A setting that is far below the floor varies in other ways than those that matter.
            own = self._agreements(setting, until)
            if len(own) > 1 and (mean := sum(own) / len(own)) > 2 * self._floor - 1:
                seen += sum((quality - mean) ** 2 for quality in own)
                most += (len(own) - 1) * mean * (1 - mean)
        # Until frames show otherwise, each is taken to agree wholly or not at all.
        prior = self._floor * (1 - self._floor) / 2 + 1e-9
        return min((seen + prior) / (most + prior), 1)

    def _spread(self) -> float:
        """Of one frame's agreement, at a setting that just keeps the floor."""
        return math.sqrt(self._dispersion() * self._floor * (1 - self._floor)) + 1e-9

    def _margin(self, setting: KnobSetting, spread: float) -> float:
        """By how many standard errors it is above the floor."""
        own = self._agreements(setting)
        return (sum(own) / len(own) - self._floor + 1e-6) * math.sqrt(len(own)) / spread if own else 0

    def _columns(self) -> list[tuple[int, str]]:
        return [(kind, task) for kind in (0, 1) for task in self._testbed.tasks]

    def _measured(self, settings: Sequence[KnobSetting]) -> Array:
        """A row of logarithms for each: its tasks' times and then their sizes, over the reference's."""
        ratios = [self._known.between((), setting) for setting in settings]
        rows = [[its[kind].get(task, 1) for kind, task in self._columns()] for its in ratios]
        return np.asarray(np.log(rows)).reshape(len(settings), 2 * len(self._testbed.tasks))

    def _energies_j(self, settings: Sequence[KnobSetting], logs: Array) -> Array:
        """A row for each placement, the present route's first, and a column for each setting."""
        columns = self._columns()
        prices_j = np.array([[its[kind].get(task, 0) for kind, task in columns] for its in self._prices_j])
        fixed_j = np.array(self._rest_j) + [
            its[1].get(self._testbed.graph.source, 0) for its in self._prices_j
        ]
        return np.asarray(fixed_j[:, None] + prices_j @ np.exp(logs - self._measured([self._present])).T)

    def _schedule(self) -> None:
        """Decide what the next comparison has, and when it is due."""
        if not self._prices_j or self._asked > self._answered:
            return
        frames = self._testbed.profile.frames
        check = [setting for setting in sorted({self._present, *self._doubted}) if any(setting)]
        gains_j, costs_j = self._prospects() if self._free else (np.zeros(1), np.zeros(1))
        both = [self._reference, self._present]
        reference_j, present_j = self._energies_j(both, self._measured(both))[0] - self._rest_j[0]
        check_j = reference_j + present_j * len(check)
        gains_j *= EAGERNESS
        order = np.argsort(-gains_j)[:AT_ONCE]
        explore = (check_j + costs_j[order[0]]) / gains_j[order[0]] if gains_j[order[0]] > 0 else math.inf
        steady = min(check_j / (2 * NEGLIGIBLE * self._energy_j + 1e-12), frames / CHECKS_PER_DOUBLING)
        steady = (1 if self._doubted else steady) if check else math.inf
        self._due_at, gap = (self._asked_at + explore, self._asked_at + steady), min(explore, steady)
        # The reference's result serves them all, so each of the others need only be worth its own energy.
        self._wanted = check + [
            self._all[at]
            for at in order
            if gains_j[at] > 0 and gains_j[at] * gap >= costs_j[at] and self._all[at] not in check
        ]

    def _prospects(self) -> tuple[Array, Array]:
        """For each setting: what to prove it is expected to save in each frame, and its own energy."""
        known, ruled_out = self._known, self._testbed.profile.ruled_out
        tried, spread = list(known.ratios), self._spread()
        logs, unknown = _regress(tried, self._measured(tried), NEGLIGIBLE, self._all)
        # Values are listed best first, so one that was never tried is hoped to be cheaper.
        energies_j = self._energies_j(self._all, logs - math.log(SURPRISE) * unknown[:, None])
        proved = [self._present, *self._proved]
        now_j = np.minimum(
            self._energies_j(proved, self._measured(proved)).min(1), self._energy_j + self._time_j
        )
        savings_j = (now_j[:, None] - energies_j).max(0) - NEGLIGIBLE * self._energy_j

        agreements = {setting: own for setting in tried if (own := self._agreements(setting))}
        counts = np.array([len(own) for own in agreements.values()])
        losses = np.array([1 - sum(own) / len(own) for own in agreements.values()])
        # Agreement varies most from frame to frame where it is near a half.
        noise = (spread**2 + self._dispersion() * losses * (1 - losses)) / 2 / counts
        beyond = losses - STEP_LOSS * np.array([sum(setting) for setting in agreements])
        loss, error = _regress(list(agreements), beyond[:, None], noise / STEP_ERROR**2, self._all)
        loss = loss[:, 0] + STEP_LOSS * np.sum(self._all, axis=1)
        # The stream is taken to allow as many comparisons again as it has had, and a few proofs more.
        fewest = (PROOF * spread / (1 - self._floor)) ** 2
        further = np.array([len(agreements.get(its, ())) for its in self._all]) + known.answered + 4 * fewest
        above = (1 - loss - self._floor - PROOF * spread / np.sqrt(further)) / (STEP_ERROR * error + 1e-9)
        chance = 1 / (1 + np.exp(np.clip(-1.7 * above, -50, 50)))  # close to the normal distribution

        # A value that has only ever failed is likely to be the cause.
        works = {pair for setting in (self.best, *tried) for pair in enumerate(setting)}
        failures = [set(enumerate(setting)) - works for setting in ruled_out]
        for at, setting in enumerate(self._all):
            if setting in ruled_out or setting in self._proved or setting == self.best:
                chance[at] = 0
            for suspects in failures:
                chance[at] *= 1 - len(suspects & set(enumerate(setting))) / (len(suspects) or 1)
        return chance * np.maximum(savings_j, 0), energies_j[0] - self._rest_j[0]


def _some_of(allowed: Sequence[Sequence[int]], seed: int) -> list[KnobSetting]:
    if math.prod(map(len, allowed)) <= MOST_SETTINGS:
        return list(itertools.product(*allowed))
    rng = random.Random(seed)  # Most knobs are left near their best values, as in any setting that is of use.
    return sorted({tuple(min(rng.choices(its, k=2)) for its in allowed) for _ in range(MOST_SETTINGS)})


def _regress(
    tried: Sequence[KnobSetting], values: Array, noise: Array | float, settings: Sequence[KnobSetting]
) -> tuple[Array, Array]:
    """Each setting's values and their error, in steps: a Gaussian process that is 0 at the reference.

    Each step down a knob adds an effect of its own, so a few settings tell of many.
    """
    wanted = np.array(settings)
    known = np.array(tried).reshape(len(tried), wanted.shape[1])

    def kernel(shared_steps: Array) -> Array:
        return np.asarray((np.prod(1 + INTERACTION * shared_steps, axis=-1) - 1) / INTERACTION)

    between = kernel(np.minimum(known[:, None], wanted[None]))
    among = kernel(np.minimum(known[:, None], known[None])) + np.eye(len(known)) * (noise + 1e-9)
    weights = np.linalg.solve(among, between)
    return weights.T @ values, np.sqrt(np.maximum(kernel(wanted) - (weights * between).sum(0), 0))
