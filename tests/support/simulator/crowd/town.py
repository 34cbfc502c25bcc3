"""A made-up town: fogs and mobiles that differ, with half of the mobiles gathered in a few places."""

import math
import random
from typing import NamedTuple

from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import NodePower

FOG_HZ, MOBILE_STEPS_HZ = 3e9, (0.6e9, 1.2e9, 1.8e9)
# Each is a chain: the frame's size, then each task's work on a reference core and the size of its output.
APPS = (
    (60_000, ((0.004, 20_000), (0.040, 4_000), (0.006, 300))),
    (16_000, ((0.006, 30_000), (0.020, 2_000), (0.002, 200))),
    (120_000, ((0.008, 25_000), (0.030, 40_000), (0.035, 500))),
)


class FogSpec(NamedTuple):
    name: str
    cores: int
    slowdown: float
    offer: Offer


class Reach(NamedTuple):
    """A mobile's link to one fog."""

    rate_bps: float
    delay_s: float
    tx_j_per_bit: float
    rx_j_per_bit: float


class MobileSpec(NamedTuple):
    name: str
    slowdown: float
    offer: Offer
    work_s: tuple[float, ...]
    sizes_bytes: tuple[int, ...]  # the frame's, then each task's
    period_s: float
    deadline_s: float
    start_s: float
    reach: dict[str, Reach]


class Town(NamedTuple):
    fogs: dict[str, FogSpec]
    mobiles: list[MobileSpec]

    @property
    def load(self):
        """Of the fogs' cores, if every mobile ran all of its tasks on a fog of the mean speed."""
        speed = sum(fog.cores / fog.slowdown for fog in self.fogs.values())
        return sum(sum(mobile.work_s) / mobile.period_s for mobile in self.mobiles) / speed


def make_town(mobiles, fogs, seed=0, load=0.7, reach=4, start_within_s=1.0):
    """The fogs get as many cores as bring `Town.load` near `load`. A mobile reaches its nearest fogs."""
    chance = random.Random(seed)
    columns = math.ceil(math.sqrt(fogs))
    places = {f"fog{n}": (n % columns + chance.random(), n // columns + chance.random()) for n in range(fogs)}
    squares = chance.sample(list(places.values()), max(fogs // 6, 1))
    crowd = []
    for number in range(mobiles):
        x, y = chance.choice(squares if number % 2 else list(places.values()))
        place = chance.gauss(x, 0.7), chance.gauss(y, 0.7)
        distances = sorted((math.dist(place, there), name) for name, there in places.items())[:reach]
        links = {name: _reach(distance) for distance, name in distances}
        crowd.append(_mobile(f"mobile{number}", chance, links, chance.uniform(0, start_within_s)))
    # An operator puts more cores where there are more people, but only roughly.
    work = {
        name: sum(sum(m.work_s) / m.period_s / len(m.reach) for m in crowd if name in m.reach)
        for name in places
    }
    sizes = {name: math.sqrt(work[name]) * chance.uniform(0.6, 1.4) for name in places}
    per_size = sum(work.values()) / load / sum(sizes.values())
    return Town({name: _fog(name, chance, sizes[name] * per_size) for name in places}, crowd)


def _reach(distance):
    rate_bps = 80e6 / (1 + 1.5 * distance**2)
    return Reach(max(rate_bps, 6e6), 0.002 + 0.001 * distance, 0.8 / rate_bps, 0.4 / rate_bps)


def _mobile(name, chance, links, start_s):
    frame_bytes, tasks = chance.choice(APPS)
    heavier, larger, period_s = chance.uniform(0.7, 1.3), chance.uniform(0.7, 1.3), 1 / chance.uniform(2, 4)
    power = NodePower(
        idle_w=chance.uniform(0.3, 0.8),
        busy_w=chance.uniform(2, 4),
        exponent=2.5,
        top_hz=MOBILE_STEPS_HZ[-1],
        sources={},
    )
    return MobileSpec(
        name=name,
        slowdown=chance.uniform(2, 6),
        offer=Offer(
            tier="mobile",
            actuator="cpufreq",
            emulated=False,
            steps_hz=MOBILE_STEPS_HZ,
            containers=1,
            power=power,
        ),
        work_s=tuple(work_s * heavier for work_s, _ in tasks),
        sizes_bytes=tuple(round(size * larger) for size in (frame_bytes, *(size for _, size in tasks))),
        period_s=period_s,
        deadline_s=period_s * chance.uniform(0.8, 1),
        start_s=start_s,
        reach=links,
    )


def _fog(name, chance, reference_cores):
    """Speeds are quotas, as under cgroups, so a cycle costs the same at each."""
    slowdown = chance.uniform(0.7, 1.3)
    cores = max(round(reference_cores * slowdown), 1)
    power = NodePower(
        idle_w=cores * chance.uniform(0.5, 1.5),
        busy_w=chance.uniform(2, 5),
        exponent=1,
        top_hz=FOG_HZ,
        sources={},
    )
    steps_hz = tuple(FOG_HZ * tenths / 10 for tenths in range(1, 11))
    offer = Offer(
        tier="fog", actuator="cgroup", emulated=False, steps_hz=steps_hz, containers=32 * cores, power=power
    )
    return FogSpec(name, cores, slowdown, offer)
