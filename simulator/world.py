"""A scene set going: its nodes, the wires between them, the radios, and the script that changes the links."""

import itertools
import math
import random
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.options import RunOptions, RunSetup
from ecomobifog.agent.protocol.liveness import BEAT_S
from ecomobifog.common.typed import KnobSetting
from ecomobifog.policy.history import History
from ecomobifog.policy.interface import Policy
from ecomobifog.policy.loading import make_policy
from ecomobifog.results.traffic import LONGEST_BACKLOG_S, TrafficLog
from ecomobifog.simulator.clock import Clock
from ecomobifog.simulator.links import Wire
from ecomobifog.simulator.nodes import SimNode
from ecomobifog.simulator.scene import Scene
from ecomobifog.simulator.shell import SMALL_BYTES, Observer, SimShell
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.power import BackhaulPower, RadioPower


class World:
    def __init__(
        self,
        scene: Scene,
        options: RunOptions,
        observer: Observer,
        policy: Policy | None = None,
        history: History | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.scene, self.mobile, self.servers = scene, scene.mobile, scene.servers
        self.clock, self.random = clock or Clock(), random.Random(options.seed)
        self.nodes = {name: self._make_node(name) for name in scene.nodes}
        self.wires = {hop: Wire(self.clock, link) for hop, link in scene.links.items()}
        self.traffic = TrafficLog()
        self._awake_until_s: dict[object, float] = {}
        self._silent_since_s: dict[Hop, float] = {}
        self._cut: set[frozenset[str]] = set()
        testbed = scene.testbed(options.stream)
        self.setup = RunSetup(
            run="simulated",
            options=options,
            policy=policy or make_policy(options.stream.strategy, options.placement, options.hedge),
            graph=scene.workload.graph,
            testbed=testbed,
            node=testbed.nodes[self.mobile],
            offer=scene.nodes[self.mobile].offer,
            radio_power=lambda server, tier: self._radio(server),
            backhaul_power=lambda one, other: cast(BackhaulPower, scene.links[one, other].power),
            live=scene.period_s is not None,
        )
        for server in self.servers:
            if self.setup.may_use(server, scene.nodes[server].offer.tier):
                self.traffic.add_link(server, scene.links[self.mobile, server].interface, self._radio(server))
        self.shell = SimShell(self, observer, history)

    def allowed_settings(self) -> list[KnobSetting]:
        graph, knobs = self.scene.workload.graph, self.shell.core.view.testbed.knobs
        return [
            graph.setting_of(dict(zip(knobs, its, strict=True))) for its in itertools.product(*knobs.values())
        ]

    def send(
        self, sender: str, receiver: str, size_bytes: int, call: Callable[..., object], *arguments: Any
    ) -> None:
        if self.nodes[sender].deaths:
            return
        wire = self.wires[sender, receiver]
        arrive = partial(self.nodes[receiver].receive, sender, call, arguments)
        if sender == self.mobile:
            self._wake(receiver, wire)
            wire.send(size_bytes, arrive)
            self.carried(receiver, size_bytes, 0, wire.free_s)
        elif receiver == self.mobile:
            self._wake(sender, wire)
            wire.send(size_bytes, arrive)
            if not wire.outages:  # The radio works from the first bit to the last.
                last_s = wire.free_s + wire.delay_s
                self.clock.after(wire.delay_s, self.carried, sender, 0, 0, last_s)
                self.clock.after(last_s - self.clock.now_s, self.carried, sender, 0, size_bytes)
        else:
            wire.send(size_bytes, arrive)
            self.clock.after(wire.free_s - self.clock.now_s + BEAT_S, self._beat, sender, receiver)

    def carried(self, server: str, sent_bytes: int, received_bytes: int, until_s: float = 0.0) -> None:
        """For the product's packet log, which sees a long message as a chunk every 10 ms."""
        link, now_s = self.traffic.links[server], self.clock.now_s
        link.sent_bytes += sent_bytes
        link.received_bytes += received_bytes
        link.radio.carry(now_s, max(until_s - max(now_s, link.radio.busy_until_s), 0))
        self._awake_until_s[id(link.radio)] = max(until_s, now_s) + link.power.tail_s
        if until_s > now_s + LONGEST_BACKLOG_S:  # The log looks no further ahead.
            self.clock.after(LONGEST_BACKLOG_S, self.carried, server, 0, 0, until_s)

    def silent_s(self, sender: str, receiver: str) -> float:
        """How long a server has heard nothing from another."""
        node, wire, now_s = self.nodes[sender], self.wires.get((sender, receiver)), self.clock.now_s
        if wire is None:
            return math.inf
        if node.router and not wire.outages and node.frozen_until_s < now_s:
            self._silent_since_s.pop((sender, receiver), None)
            return 0
        return now_s - self._silent_since_s.setdefault((sender, receiver), now_s - BEAT_S)

    def follow_script(self) -> None:
        """From now, which is when the first frame starts."""
        for condition in self.setup.options.conditions:
            for hop in self._hops(condition):
                self.wires[hop].script.append(
                    (self.clock.now_s + condition.at_s, condition.rate_bps or math.inf)
                )
            self.clock.after(condition.at_s, self._impose, condition)

    def _impose(self, condition: Condition) -> None:
        ends, off = frozenset((condition.server, condition.peer or self.mobile)), condition.state != "on"
        if off != (ends in self._cut):
            self._cut ^= {ends}
            for hop in self._hops(condition):
                self.wires[hop].outages += 1 if off else -1
        if condition.peer or condition.server in self.traffic.links:
            self.shell.report(condition, "the script")

    def _hops(self, condition: Condition) -> list[Hop]:
        ends = condition.server, condition.peer or self.mobile
        return [hop for hop in (ends, ends[::-1]) if hop in self.wires]

    def _wake(self, server: str, wire: Wire) -> None:
        """An emulated device has no radio to wait for."""
        link, now_s = self.traffic.links[server], self.clock.now_s
        if (
            link.power.wake_s
            and now_s > self._awake_until_s.get(id(link.radio), 0)
            and not self.setup.offer.emulated
        ):
            wire.stalled_until_s = max(wire.stalled_until_s, now_s + link.power.wake_s)

    def _beat(self, sender: str, receiver: str) -> None:
        """Servers beat to each other all the time, but only a beat that shows a gap need be simulated."""
        if self.wires[sender, receiver].has_gap:
            self.send(sender, receiver, SMALL_BYTES, lambda: None)

    def _radio(self, server: str) -> RadioPower:
        return cast(RadioPower, self.scene.links[self.mobile, server].power)

    def _make_node(self, name: str) -> SimNode:
        return SimNode(
            self, name, self.scene.nodes[name], 0 if name == self.mobile else self.random.uniform(0, 1e4)
        )
