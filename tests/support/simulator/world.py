"""A simulated testbed: a mobile, a fog and a cloud, and the wires between them."""

import itertools
import math
import random
from pathlib import Path

from ecomobifog.agent.hardware.power import ASSUMED_NODE, backhaul_power, radio_power
from ecomobifog.agent.mobile.events import ServerFailed
from ecomobifog.agent.mobile.options import RunOptions, RunSetup
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.agent.protocol.requests import Solved
from ecomobifog.agent.solving.service import solve_request
from ecomobifog.common.typed import structure
from ecomobifog.testbed.model import Broker, Link, Node, Security, Stream, Testbed
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import NodePower
from simulator.clock import Clock
from simulator.links import Wire
from simulator.nodes import SimNode
from simulator.shell import SimShell

SLOWDOWNS = {"mobile": 6.0, "fog": 1.25, "cloud": 1.0}
STEPS_HZ = {
    "mobile": (0.6e9, 1.2e9, 1.8e9),
    "fog": (0.8e9, 1.4e9, 2e9, 2.8e9),
    "cloud": (1.2e9, 2.4e9, 3.5e9),
}
CLONES = {"mobile": 1, "fog": 8, "cloud": 32}
LINKS = {("mobile", "fog"): (30e6, 0.002), ("mobile", "cloud"): (10e6, 0.02), ("fog", "cloud"): (100e6, 0.01)}


def real_solver(request):
    return structure(solve_request(request), Solved)


def _offer(tier, step_w):
    power = NodePower(**ASSUMED_NODE[tier], top_hz=STEPS_HZ[tier][-1], sources={}, step_w=step_w)
    return Offer(
        tier=tier,
        actuator="cpufreq",
        emulated=False,
        steps_hz=STEPS_HZ[tier],
        containers=CLONES[tier],
        power=power,
    )


class World:
    mobile, servers = "mobile", ("fog", "cloud")
    links = LINKS

    def __init__(
        self,
        app,
        seed=0,
        *,
        solve=real_solver,
        frames=math.inf,
        period_s=None,
        noise=0.03,
        placement=None,
        history=None,
        warm_up_frames=0,
        hedge=True,
        radio_states=None,
        radios=None,
        tables=None,
        clock=None,
        **stream,
    ):
        self.app, self.solve, self.frames, self.period_s = app, solve, frames, period_s
        self.history, self._radio_states = history, radio_states or {}
        self.packets_s = {server: [] for server in self.servers}  # when the mobile's link to it was used
        # By node: a radio's preset, and a CPU's table. `radio_states` lie on top of the paper's radios.
        self._radios, tables = (
            radios or dict.fromkeys(self.servers if radio_states else (), "paper"),
            tables or {},
        )
        self.clock, self.random, self._noise = clock or Clock(), random.Random(seed), noise
        self.nodes = self._make_nodes(tables)
        self.wires = {
            hop: Wire(self.clock, *link)
            for ends, link in self.links.items()
            for hop in itertools.permutations(ends)
        }
        self.silent_since_s = {}  # by wire
        self.worker_troubles_s = []  # when each struck
        options = RunOptions(
            stream=Stream(app="simulated", **stream),
            placement=placement,
            warm_up_frames=warm_up_frames,
            hedge=hedge,
        )
        self.shell = self._make_shell(self._setup(options))
        self.shell.start()

    def run(self):
        """To the source's end. Returns the outcomes."""
        self.clock.run_until(lambda: self.shell.ended)
        return [outcome for _, outcome in self.shell.outcomes]

    def events(self, *kinds):
        return [line for _, line in self.shell.log if line.event in kinds]

    def crash(self, server):
        """For good. Its broker tells the mobile."""
        self.nodes[server].deaths, self.nodes[server].router = 1, None
        self.shell.tell(ServerFailed(server, "its agent ended"))

    def cut(self, server):
        """The mobile's link to it, silently and for good."""
        self.wires[self.mobile, server].outages = self.wires[server, self.mobile].outages = 1

    def noise(self):
        return 1 + self._noise * self.random.uniform(-1, 1)

    def send(self, sender, receiver, size_bytes, call, *arguments):
        if self.nodes[sender].deaths:
            return
        if self.mobile in (sender, receiver):
            self.packets_s[receiver if sender == self.mobile else sender].append(self.clock.now_s)
        wire, receive = self.wires[sender, receiver], self.nodes[receiver].receive
        took_s = wire.send(size_bytes, lambda gap: receive(sender, gap, call, *arguments))
        if self.mobile not in (sender, receiver):
            self.clock.after(took_s + BEAT_S, self._beat, sender, receiver)

    def silent_s(self, sender, receiver):
        """How long a server has heard nothing from another."""
        node = self.nodes[sender]
        if (
            node.router
            and not self.wires[sender, receiver].outages
            and node.frozen_until_s < self.clock.now_s
        ):
            self.silent_since_s.pop((sender, receiver), None)
            return 0
        return self.clock.now_s - self.silent_since_s.setdefault(
            (sender, receiver), self.clock.now_s - BEAT_S
        )

    def _beat(self, sender, receiver):
        """Servers beat to each other all the time, but only a beat that shows a gap need be simulated."""
        if self.wires[sender, receiver].has_gap:
            self.send(sender, receiver, 100, lambda: None)

    def _make_nodes(self, tables):
        return {
            name: SimNode(
                self,
                name,
                _offer(name, tables.get(name, ())),
                slowdown,
                0 if name == self.mobile else self.random.uniform(0, 1e4),
            )
            for name, slowdown in SLOWDOWNS.items()
        }

    def _make_shell(self, setup):
        return SimShell(self, setup)

    def _setup(self, options):
        nodes = {
            name: Node(
                name=name,
                tier=node.offer.tier,
                broker=None if name == self.mobile else Broker(name, 1883, False),
            )
            for name, node in self.nodes.items()
        }
        testbed = Testbed(
            path=Path("simulated"),
            name="simulated",
            apps=(options.stream.app,),
            app_folder=Path(),
            stream=options.stream,
            nodes=nodes,
            links={},
            security=Security(credentials=Path()),
        )
        radios = {
            server: radio_power(
                "simulated",
                self.mobile,
                server,
                nodes[server].tier,
                Link(radio=self._radios.get(server), power=self._radio_states.get(server, {})),
            )
            for server in self.servers
        }
        backhaul = backhaul_power(Link())
        return RunSetup(
            run="simulated",
            options=options,
            graph=self.app.graph,
            testbed=testbed,
            node=nodes[self.mobile],
            offer=self.nodes[self.mobile].offer,
            radio_power=lambda server, tier: radios[server],
            backhaul_power=lambda one, other: backhaul,
        )
