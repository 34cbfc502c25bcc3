"""Collect every node's meter samples and CPU readings, on the mobile's clock."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ecomobifog.agent.hardware.host import MOST_SAMPLES
from ecomobifog.agent.mobile.instructions import Log
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.nodes import Nodes
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.requests import FetchSamples
from ecomobifog.results.samples import Sample
from ecomobifog.results.schema.nodes import MeteredEnergy, NodeHardware
from ecomobifog.results.window import ENDED_EARLY, EnergyWindow, WindowSum

COLLECT_S = 2.0
# Over a radio that sleeps: while frames keep it awake, and while none does. A sampler holds five hours.
AWAKE_S, AWAKE_UNMETERED_S, ASLEEP_S = 10.0, 60.0, 3600.0
# At a run's end: for a meter's last sample, and for a server that is there but slow. A stop is given less.
LONGEST_LAST_WAIT_S, WAIT_FOR_SERVER_S = 30.0, 12.0


@dataclass
class _Collected:
    energy: WindowSum
    reached_s: float  # the end of the last sample, on our clock
    theirs_s: float | None = None  # the same, on the node's
    asked_s: float = -math.inf
    answered_s: float = -math.inf
    hardware: NodeHardware = field(default_factory=NodeHardware)
    flags: set[str] = field(default_factory=set)


class Metering:
    def __init__(self, nodes: Nodes, view: View, log: EventLog, window: EnergyWindow) -> None:
        self._ask, self._view, self._log, self._window = nodes.ask, view, log, window
        since_unix_s = view.options.power_since_unix_s
        self._since_s = log.began_s + min((since_unix_s or log.began_unix_s) - log.began_unix_s, 0)
        self._offered: set[str] = set()
        self._wake = asyncio.Event()
        self._nodes: dict[str, _Collected] = {}

    async def keep_collecting(self) -> None:
        """Each node keeps hours of samples until asked, so a sleeping radio is seldom woken for them."""
        while True:
            await asyncio.gather(*(self._collect(node) for node in self._reached() if self._is_due(node)))
            self._offered.clear()
            self._wake.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(COLLECT_S):
                    await self._wake.wait()

    def offer(self, server: str) -> None:
        """The radio to this server is awake now."""
        known = self._known(server)
        if time.monotonic() >= known.asked_s + (AWAKE_S if known.hardware.meter else AWAKE_UNMETERED_S):
            self._offered.add(server)
            self._wake.set()

    def _is_due(self, node: str) -> bool:
        known = self._known(node)
        asleep_s = ASLEEP_S if known.hardware.meter else math.inf
        wait_s = asleep_s if self._view.sleeps(node) else COLLECT_S / 2
        return (
            node in self._offered or known.asked_s == -math.inf or time.monotonic() >= known.asked_s + wait_s
        )

    async def finish(self, hurried: Callable[[], bool], is_there: Callable[[str], bool]) -> None:
        """Wait for the samples that cover the last frame. `is_there` says whether a server may yet answer."""
        ended_s, needed_s = time.monotonic(), self._window.bounds_s()[1]

        def patience_s(node: str) -> float:
            known = self._known(node)
            meter = known.hardware.meter
            if known.hardware.host and not (meter and known.reached_s < (needed_s or ended_s)):
                return 0
            if meter and node in self._reached() and known.answered_s >= known.asked_s:
                return min(
                    3 * meter.resolution_s + 1, WAIT_FOR_SERVER_S if hurried() else LONGEST_LAST_WAIT_S
                )
            return WAIT_FOR_SERVER_S if is_there(node) else 0

        async def finish_node(node: str) -> None:
            while True:
                if node in self._reached():
                    await self._collect(node)
                if time.monotonic() - ended_s >= (wait_s := patience_s(node)):
                    return
                await asyncio.sleep(wait_s / 40)

        await asyncio.gather(*map(finish_node, [self._view.mobile, *(m.name for m in self._view.membership)]))

    def hardware(self, node: str) -> NodeHardware:
        return self._known(node).hardware

    def flags(self, node: str) -> list[str]:
        known, metered = self._known(node), self.metered(node)
        short = metered and metered.energy_j is not None and not known.energy.is_whole
        return sorted(known.flags | {ENDED_EARLY} if short else known.flags)

    def metered(self, node: str) -> MeteredEnergy | None:
        """None if the node has no meter."""
        known = self._known(node)
        if (meter := known.hardware.meter) is None:
            return None
        return MeteredEnergy(
            energy_j=known.energy.per_frame_j(meter.resolution_s), energy_source=meter.source
        )

    def _known(self, node: str) -> _Collected:
        return self._nodes.setdefault(node, _Collected(WindowSum(self._window), self._since_s))

    def _reached(self) -> list[str]:
        return [
            self._view.mobile,
            *(server.name for server in self._view.membership if server.state != "away"),
        ]

    async def _collect(self, node: str) -> None:
        known, server = self._known(node), self._view.membership.get(node)
        known.asked_s = time.monotonic()
        while True:
            offset_s = server.clock.offset_s if server else 0.0
            if known.theirs_s is None or abs(known.theirs_s - offset_s - known.reached_s) > 1:  # it rebooted
                known.theirs_s = known.reached_s + offset_s
            try:
                report = await self._ask(node, FetchSamples(since_s=known.theirs_s), 5)
            except (Lost, Refused):
                return
            known.answered_s = time.monotonic()
            known.hardware = NodeHardware(host=report.host, cpu=report.cpu, meter=report.meter)
            self._take(node, known, report.samples, offset_s)
            if len(report.samples) < MOST_SAMPLES:
                return

    def _take(self, node: str, known: _Collected, rows: list[Sample], offset_s: float) -> None:
        samples = []
        for start_s, end_s, energy_j, flags in rows:
            # The offset is refined as we go; samples that touch on their own clock must still touch here.
            ours_s = known.reached_s if start_s == known.theirs_s else start_s - offset_s
            known.theirs_s, known.reached_s = end_s, max(end_s - offset_s, ours_s + 1e-6)
            samples.append(Sample(ours_s, known.reached_s, energy_j, flags))
            known.flags.update(filter(None, flags.split(",")))
        if (cpu := known.hardware.cpu) and cpu.throttled and "throttled" not in known.flags:
            known.flags.add("throttled")
            self._log.write(
                Log("throttled", f"{node}'s firmware is slowing its CPU", {"node": node}, warning=True)
            )
        if self._log.records and samples and known.hardware.meter:
            self._log.records.power(node, known.hardware.meter, samples)
        known.energy.add(samples)
