"""The simulator, set up for tests: a mobile, a fog and a cloud, with all that happens kept in lists."""

import itertools
import random
from collections import Counter

from scenarios import LINKS

from ecomobifog.agent.hardware.power import ASSUMED_NODE, backhaul_power, radio_power
from ecomobifog.agent.mobile.events import ServerFailed
from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.simulator import world
from ecomobifog.simulator.scene import LinkTruth, NodeTruth, Scene
from ecomobifog.simulator.shell import Observer
from ecomobifog.testbed.model import Link, Stream
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import NodePower

SLOWDOWNS = {"mobile": 6.0, "fog": 1.25, "cloud": 1.0}
STEPS_HZ = {
    "mobile": (0.6e9, 1.2e9, 1.8e9),
    "fog": (0.8e9, 1.4e9, 2e9, 2.8e9),
    "cloud": (1.2e9, 2.4e9, 3.5e9),
}
CLONES = {"mobile": 1, "fog": 8, "cloud": 32}


def _offer(tier, step_w, emulated):
    power = NodePower(**ASSUMED_NODE[tier], top_hz=STEPS_HZ[tier][-1], sources={}, step_w=step_w)
    return Offer(
        tier=tier,
        actuator="cpufreq",
        emulated=emulated,
        steps_hz=STEPS_HZ[tier],
        containers=CLONES[tier],
        power=power,
    )


def jitter(seed, noise):
    draw = random.Random(seed)
    return lambda frame: 1 + noise * draw.uniform(-1, 1)


def scene_of(
    app, seed=0, period_s=None, noise=0.03, radio_states=None, radios=None, tables=None, emulated=False
):
    """By node: a radio's preset, and a CPU's table. `radio_states` lie on top of the paper's radios."""
    radios, links = radios or dict.fromkeys(radio_states or (), "paper"), {}
    for ends, (rate_bps, delay_s) in LINKS.items():
        declared = Link(radio=radios.get(ends[1]), power=(radio_states or {}).get(ends[1], {}))
        power = radio_power("", *ends, ends[1], declared) if "mobile" in ends else backhaul_power(Link())
        links |= dict.fromkeys(
            itertools.permutations(ends), LinkTruth(rate_bps=rate_bps, delay_s=delay_s, power=power)
        )
    nodes = {
        name: NodeTruth(
            offer=_offer(name, (tables or {}).get(name, ()), emulated),
            slowdown=slowdown,
            stretch=jitter(f"{seed}{name}", noise),
        )
        for name, slowdown in SLOWDOWNS.items()
    }
    return Scene(mobile="mobile", workload=app, nodes=nodes, links=links, period_s=period_s)


class World(world.World, Observer):
    def __init__(
        self,
        app,
        seed=0,
        *,
        scene=None,
        policy=None,
        frames=None,
        placement=None,
        history=None,
        warm_up_frames=0,
        hedge=True,
        clock=None,
        **more,
    ):
        stream = {key: more.pop(key) for key in more.keys() & Stream.__dataclass_fields__}
        options = RunOptions(
            stream=Stream(app="simulated", **stream),
            frames=frames,
            seed=seed,
            placement=placement,
            warm_up_frames=warm_up_frames,
            hedge=hedge,
        )
        scene = scene or scene_of(app, seed, **more)
        self.app, self.outcomes, self.lines, self.charges = app, [], [], []  # the first two with their times
        self.taken = []  # the numbers of the frames that were not dropped
        self.packets_s = {server: [] for server in scene.servers}  # when the mobile's link to it was used
        self.data_heard = Counter()  # the messages with data, by node
        super().__init__(scene, options, self, policy, history, clock)
        carry = self.shell.core.frames._carry
        self.shell.core.frames._carry = lambda frame, *more: (
            self.taken.append(frame.number),
            carry(frame, *more),
        )

    def run(self):
        """To the source's end. Returns the outcomes."""
        self.clock.run_until(lambda: self.shell.ended)
        assert (
            self.setup.policy.__module__ != "ecomobifog.policy.loading" or not self.shell.core.routing.errors
        )
        return [outcome for _, outcome in self.outcomes]

    def events(self, *kinds):
        return [line for _, line in self.lines if line.event in kinds]

    def crash(self, server):
        """For good. Its broker tells the mobile."""
        self.nodes[server].deaths, self.nodes[server].router = 1, None
        self.shell.tell(ServerFailed(server, "its agent ended"))

    def cut(self, server):
        """The mobile's link to it, silently and for good."""
        self.wires[self.mobile, server].outages = self.wires[server, self.mobile].outages = 1

    def slow_down(self, node, factor):
        self.nodes[node].truth.slowdown *= factor

    def send(self, sender, receiver, size_bytes, call, *arguments):
        def hear():
            self.data_heard[receiver] += call == self.nodes[receiver].on_data
            call(*arguments)

        super().send(sender, receiver, size_bytes, hear)

    def carried(self, server, *more):
        self.packets_s[server].append(self.clock.now_s)
        super().carried(server, *more)

    def log(self, line):
        self.lines.append((self.clock.now_s, line))

    def frame(self, outcome, charge):
        self.outcomes.append((self.clock.now_s, outcome))
        self.charges.append(charge)
