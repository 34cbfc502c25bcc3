"""Run a town's mobiles on one clock, and keep a short record of each frame."""

import itertools
import math
from typing import NamedTuple

from ecomobifog.results.energy import modelled_energy, total_j
from simulator.apps import ModelApp
from simulator.clock import Clock
from simulator.crowd.fogs import Fog, MobileNode, SharedNode
from simulator.shell import SimShell
from simulator.world import World


class FrameRecord(NamedTuple):
    end_s: float
    on_time: bool
    placement: tuple[str, ...]
    energy_j: float  # modelled, for one period: the mobile's, its radio's and its part of each fog's


class _Shell(SimShell):
    def _Deliver(self, asked):
        outcome, world = asked.outcome, self.world
        if outcome.status != "done":
            world.records.append(FrameRecord(world.clock.now_s, False, (), math.nan))
            return
        # A frame that waited for the one before it is judged from when the camera took it.
        waited_s = outcome.start_s - self._source_started_s - outcome.frame * world.period_s
        on_time = outcome.time_s + waited_s <= world.spec.deadline_s
        outcome.span_s = world.period_s
        placement = tuple(outcome.plan.placement[task] for task in world.app.graph.tasks)
        parts = modelled_energy(outcome)
        # Each other try of the frame is charged as much work as the one that finished.
        energy_j = total_j(parts) + (outcome.tries - 1) * sum(part.dynamic_j for part in parts)
        world.records.append(FrameRecord(outcome.end_s, on_time, placement, energy_j))

    def _TakeFrame(self, asked):
        """A camera keeps only its newest frame, and those that it drops are not on time."""
        world = self.world
        while self._source_started_s + (self.frames_given + 1) * world.period_s <= world.clock.now_s:
            world.records.append(FrameRecord(world.clock.now_s, False, (), math.nan))
            self.frames_given += 1
        super()._TakeFrame(asked)


class Mobile(World):
    """The world as one mobile sees it. Its fogs have no links to each other."""

    def __init__(self, spec, fogs, clock, radio_states, **stream):
        self.spec, self.records, self._fogs = spec, [], fogs
        self.mobile, self.servers = spec.name, tuple(spec.reach)
        self.links = {(spec.name, fog): (reach.rate_bps, reach.delay_s) for fog, reach in spec.reach.items()}
        tasks = [f"task{number}" for number in range(len(spec.work_s))]
        work_s = dict(zip(tasks, spec.work_s, strict=True))
        sizes_bytes = dict(zip(["frame", *tasks], spec.sizes_bytes, strict=True))
        app = ModelApp(
            {task: [before] for before, task in zip(["frame", *tasks], tasks, strict=False)},
            lambda task, frame: work_s[task],
            lambda name, frame: sizes_bytes[name],
        )
        super().__init__(
            app,
            spec.name,
            clock=clock,
            noise=0.1,
            period_s=spec.period_s,
            deadline_s=spec.deadline_s,
            radios=dict.fromkeys(self.servers, "ethernet"),  # The preset with no states of its own.
            radio_states={
                fog: {"tx_w": reach.tx_j_per_bit * 1e6, "rx_w": reach.rx_j_per_bit * 1e6, **radio_states}
                for fog, reach in spec.reach.items()
            },
            **stream,
        )

    def moves(self):
        """The number of each frame that ran in other places than the one before it."""
        done = [(number, record.placement) for number, record in enumerate(self.records) if record.placement]
        return [number for (_, before), (number, now) in itertools.pairwise(done) if now != before]

    def leave(self):
        """Once its frame in flight is over."""
        self.frames = 0
        for server in self.servers:
            self.clock.after(2 * self.period_s, self.nodes[server].close)

    def silent_s(self, sender, receiver):
        return math.inf

    def _make_nodes(self, tables):
        own = MobileNode(self, self.mobile, self.spec.offer, self.spec.slowdown, 0)
        return {self.mobile: own} | {name: SharedNode(self, self._fogs[name]) for name in self.servers}

    def _make_shell(self, setup):
        return _Shell(self, setup)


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
            len(mobile.records) < frames for mobile in self.mobiles if mobile.frames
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
