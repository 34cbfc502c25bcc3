"""The processor profiler, and all else that a node has once however many clones it serves."""

import asyncio
import fcntl
import logging
import os
import sys
import time
from typing import IO

from ecomobifog import __version__
from ecomobifog.agent.hardware.actuators.journal import Journal, restore_stale
from ecomobifog.agent.hardware.actuators.processor import Processor
from ecomobifog.agent.hardware.power import node_power
from ecomobifog.agent.meters import Sampler, open_meter
from ecomobifog.agent.protocol.requests import MeterReport, Quota, SpeedSet
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import lock_path, state_dir
from ecomobifog.results.schema.nodes import CpuRecord, HostRecord, MeterRecord
from ecomobifog.results.schema.status import PowerStatus
from ecomobifog.testbed.model import Node, Testbed
from ecomobifog.testbed.offer import Offer, quota_for

MOST_SAMPLES = 2000

log = logging.getLogger(__name__)


class Host:
    def __init__(self, testbed: Testbed, node: Node) -> None:
        self.testbed, self.node = testbed, node
        self._claim = _claim(testbed, node)
        self._meter = open_meter(node, testbed.path.absolute().parent)
        for undone in restore_stale():
            log.warning("restored a setting that a killed agent left changed: %s", undone)
        self.journal = Journal()
        self.processor = Processor(node, self.journal)
        self.power = node_power(testbed.name, node, self.processor.top_hz, self.processor.scales_voltage)
        self._sampler = Sampler(self._meter) if self._meter else None
        if self._sampler:
            self._sampler.start()

    @property
    def offer(self) -> Offer:
        """Made anew each time, since the steps follow the kernel's limits."""
        return Offer(
            tier=self.node.tier,
            actuator=self.processor.actuator,
            emulated=self.node.emulate is not None,
            steps_hz=self.processor.steps_hz,
            containers=1 if self.node.tier == "mobile" else self.node.max_clones,
            power=self.power,
            cores=self.node.cores,
        )

    async def set_speed(self, clone: str, speed_hz: float | None, threads: int = 1) -> SpeedSet:
        applied = await asyncio.to_thread(self.processor.set_speed, clone, speed_hz, threads)
        throttled = applied.actuator == "cgroup" and applied.share < 1
        quota = Quota(quota_for(applied.share)[0] / 1e6, applied.share) if throttled else None
        return SpeedSet(
            applied_hz=applied.applied_hz, actuator=applied.actuator, note=applied.note, quota=quota
        )

    def speed_hz(self, clone: str) -> float:
        """Under the stock governor a busy core is assumed to run at top speed."""
        return self.processor.applied(clone).applied_hz or self.processor.top_hz

    def agent_cpu_s(self) -> float:
        """Without the meter's polling, which goes on when idle and so is part of the idle power."""
        return time.process_time() - (self._sampler.cpu_s if self._sampler else 0)

    def power_status(self) -> PowerStatus:
        if self._meter and self._sampler:
            watts, (energy_j, metered_s) = self._sampler.latest_w(), self._sampler.total
            return PowerStatus(
                watts=watts, measured=self._meter.measured, energy_j=energy_j, metered_s=metered_s
            )
        return PowerStatus(watts=None, measured=False)

    async def samples(self, since_s: float) -> MeterReport:
        meter, reading = self._meter, await asyncio.to_thread(self.processor.read)
        return MeterReport(
            samples=self._sampler.since(since_s, MOST_SAMPLES) if self._sampler else [],
            meter=MeterRecord(
                name=meter.name, covers=meter.covers, resolution_s=meter.resolution_s, measured=meter.measured
            )
            if meter
            else None,
            cpu=CpuRecord(
                current_hz=reading.current_hz, highest_hz=reading.highest_hz, throttled=reading.throttled
            ),
            host=HostRecord(
                hostname=(system := os.uname()).nodename,
                system=f"{system.sysname} {system.release} {system.machine}",
                python=sys.version.split()[0],
                ecomobifog=__version__,
                unix_minus_monotonic_s=time.time() - time.monotonic(),
            ),
        )

    def close(self) -> None:
        try:
            self.processor.close()
        finally:
            if self._sampler:
                self._sampler.stop()
            self._claim.close()


def _claim(testbed: Testbed, node: Node) -> IO[str]:
    """Two agents with the same name would keep disconnecting each other from the broker."""
    path = lock_path(testbed.name, node.name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("w")
    except OSError as error:
        raise OSError(
            f"cannot write in the state folder {state_dir()}: {error.strerror}; "
            "make it writable, or name another in ECOMOBIFOG_STATE"
        ) from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError(
            f"node {node.name} of {testbed.name} already runs on this host; stop it first"
        ) from None
    return file
