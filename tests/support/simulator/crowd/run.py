"""Run a town's mobiles on one clock, and keep a short record of each frame."""

import itertools
import math
import zlib
from typing import NamedTuple

from ecomobifog.agent.hardware.power import radio_power
from ecomobifog.results.energy import modelled_energy, total_j
from ecomobifog.simulator.clock import Clock
from ecomobifog.simulator.scene import LinkTruth, NodeTruth, Scene
from ecomobifog.testbed.model import Link
from simulator.apps import ModelApp
from simulator.crowd.fogs import Fog, SharedNode
from simulator.world import World, jitter


class FrameRecord(NamedTuple):
    end_s: float
    on_time: bool
    placement: tuple[str, ...]
    energy_j: float  # modelled, for one period: the mobile's, its radio's and its part of each fog's


class Mobile(World):
    """The world as one mobile sees it. Its fogs have no links to each other."""

    def __init__(self, spec, fogs, clock, radio_states, **stream):
        self.spec, self.records, self._fogs = spec, [], fogs
        self.period_s = spec.period_s
        tasks = [f"task{number}" for number in range(len(spec.work_s))]
        work_s = dict(zip(tasks, spec.work_s, strict=True))
        sizes_bytes = dict(zip(["frame", *tasks], spec.sizes_bytes, strict=True))
        app = ModelApp(
            {task: [before] for before, task in zip(["frame", *tasks], tasks, strict=False)},
            lambda task, frame: work_s[task],
            lambda name, frame: sizes_bytes[name],
        )
        nodes = {
            its.name: NodeTruth(
                offer=its.offer, slowdown=its.slowdown, stretch=jitter(spec.name + its.name, 0.1)
            )
            for its in (spec, *(fogs[name].spec for name in spec.reach))
        }
        links = {}
        for fog, reach in spec.reach.items():
            per_mbit = {"tx_w": reach.tx_j_per_bit * 1e6, "rx_w": reach.rx_j_per_bit * 1e6}
            # Ethernet is the preset with no states of its own.
            power = radio_power(
                "", spec.name, fog, "fog", Link(radio="ethernet", power=per_mbit | radio_states)
            )
            link = LinkTruth(rate_bps=reach.rate_bps, delay_s=reach.delay_s, power=power)
            links |= {(spec.name, fog): link, (fog, spec.name): link}
        scene = Scene(mobile=spec.name, workload=app, nodes=nodes, links=links, period_s=spec.period_s)
        super().__init__(
            app,
            zlib.crc32(spec.name.encode()),
            scene=scene,
            clock=clock,
            deadline_s=spec.deadline_s,
            **stream,
        )

    def frame(self, outcome, charge):
        missed = outcome.frame - len(self.records) + (outcome.status != "done")
        self.records += [FrameRecord(self.clock.now_s, False, (), math.nan)] * missed
        if outcome.status == "done":
            # A frame that waited for the one before it is judged from when the camera took it.
            on_time = (
                outcome.end_s - self.shell.source_started_s - outcome.frame * self.period_s
                <= self.spec.deadline_s
            )
            outcome.span_s = self.period_s
            parts = modelled_energy(outcome)
            # Each other attempt of the frame is charged as much work as the one that finished.
            energy_j = total_j(parts) + len(outcome.lost) * sum(part.dynamic_j for part in parts)
            self.records.append(
                FrameRecord(outcome.end_s, on_time, tuple(outcome.plan.placement.values()), energy_j)
            )

    def moves(self):
        """The number of each frame that ran in other places than the one before it."""
        done = [(number, record.placement) for number, record in enumerate(self.records) if record.placement]
        return [number for (_, before), (number, now) in itertools.pairwise(done) if now != before]

    def leave(self):
        """Once its frame in flight is over."""
        self.shell.frames = 0
        for server in self.servers:
            self.clock.after(2 * self.period_s, self.nodes[server].close)

    def _make_node(self, name):
        return super()._make_node(name) if name == self.mobile else SharedNode(self, self._fogs[name])


class Crowd:
    def __init__(self, town, offers=True, radio_states=None, **stream):
        self.town, self.clock, self.mobiles = town, Clock(), []
        self.fogs = {name: Fog(self.clock, spec, offers) for name, spec in town.fogs.items()}
        for spec in town.mobiles:
            self.clock.after(
                spec.start_s,
                lambda spec=spec: self.mobiles.append(
                    Mobile(spec, self.fogs, self.clock, radio_states or {}, **stream)
                ),
            )

    def run(self, frames):
        """Until every mobile that is still there has had this many frames. All stream until then."""
        while len(self.mobiles) < len(self.town.mobiles) or any(
            len(mobile.records) < frames for mobile in self.mobiles if mobile.shell.frames
        ):
            until_s = self.clock.now_s + 0.25
            self.clock.run_until(lambda until_s=until_s: self.clock.now_s >= until_s)
        return self

    def on_time(self):
        """Of all frames, from each mobile's first."""
        records = [record for mobile in self.mobiles for record in mobile.records]
        return sum(record.on_time for record in records) / len(records)

    def frames_to_settle(self, part=1.0):
        """Until this part of the mobiles has moved for the last time, since the last one began to stream."""
        all_began_s = max(mobile.records[0].end_s for mobile in self.mobiles)
        frames = sorted(
            sum(record.end_s > all_began_s for record in mobile.records[: max(mobile.moves(), default=0)])
            for mobile in self.mobiles
        )
        return frames[math.ceil(part * len(frames)) - 1]

    def power_w(self, last_frames):
        """Modelled, over each mobile's last frames. A dropped frame counts as much as one that ran."""
        total_w = 0.0
        for mobile in self.mobiles:
            energies_j = [record.energy_j for record in mobile.records if record.placement][-last_frames:]
            total_w += sum(energies_j) / len(energies_j) / mobile.period_s
        return total_w
