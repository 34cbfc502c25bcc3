"""Sweep a node's CPU and radios against its meter, and gather the fits into a profile."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

from ecomobifog import __version__
from ecomobifog.agent.hardware.actuators.processor import Processor
from ecomobifog.agent.hardware.calibration.cpu_sweep import chosen_states, sweep_cpu
from ecomobifog.agent.hardware.calibration.cpu_table import fit_cpu
from ecomobifog.agent.hardware.calibration.curves import CpuCurve, MeasuredStates, RadioCurve
from ecomobifog.agent.hardware.calibration.gauge import Gauge, NoFit
from ecomobifog.agent.hardware.calibration.radio_sweep import sweep_radio
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import Plain
from ecomobifog.testbed.model import Node, Testbed

GOOD_ERROR, USELESS_ERROR = 0.05, 0.25


@dataclass
class Calibrated:
    """The parts that one calibration fitted."""

    cpu: CpuCurve | None = None
    radios: dict[str, tuple[RadioCurve, MeasuredStates]] = field(default_factory=dict)  # by server
    profile: Plain = field(default_factory=dict)  # the same as they are stored, with how they were measured


@dataclass
class Calibration:
    """A part that fails is named in `failures`, and does not affect the others."""

    gauge: Gauge
    rounds: int
    tell: Callable[[str], None]
    fitted: Calibrated = field(default_factory=Calibrated)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    async def cpu(self, processor: Processor, cores: int) -> None:
        seconds = len(chosen_states(processor, cores)) * self.rounds * self.gauge.point_s
        how = "at its one speed" if processor.actuator == "fixed" else f"with {processor.actuator}"
        self.tell(f"Sweeping the CPU {how}, for about {seconds:.0f} s. Leave the device alone.")
        try:
            points, warnings = await sweep_cpu(processor, self.gauge, self.rounds, self.tell, cores)
            self.warnings += warnings
            curve = fit_cpu(points, processor.top_hz, processor.scales_voltage)
            if curve.table and curve.table.standard_error is not None:
                # Runs use the table, so it is no fault that a real chip lies off the curve.
                self._check("the CPU's points are uncertain", curve.table.standard_error)
            else:
                self._check("the CPU's curve misses a measured point", curve.worst_error)
            self.fitted.cpu = curve
            self.fitted.profile["cpu"] = {
                **curve.to_plain(),
                "actuator": processor.actuator,
                "frequency_known": processor.frequency_known,
                "warnings": warnings,
                **self._provenance(),
            }
        except NoFit as error:
            self.failures.append(f"the CPU is not calibrated: {error}")

    async def radios(self, testbed: Testbed, mobile: Node, most_bps: float) -> None:
        meter, servers = self.gauge.meter, []
        for server in testbed.dialled_by(mobile):
            if not meter.covers_radios:
                self.warnings.append(f"the radio to {server.name} is skipped: {meter.name} covers no radio")
            elif server.broker and server.broker.loopback:
                self.warnings.append(f"the radio to {server.name} is skipped: its broker is on this host")
            else:
                servers.append(server)
        idle_w, core_w = None, self.fitted.cpu.busy_w if self.fitted.cpu else 0.0
        for server in servers:
            try:
                # Taken once, before any traffic: a cellular radio stays awake for many seconds after.
                idle_w = idle_w or statistics.mean([await self.gauge.watts() for _ in range(self.rounds + 1)])
                curve, states = await sweep_radio(
                    testbed, mobile, server, self.gauge, self.rounds, most_bps, idle_w, core_w, self.tell
                )
                self._check(
                    f"the curve of the radio to {server.name} misses a measured point", curve.worst_error
                )
                if states.tail_s is None:
                    self.warnings.append(
                        f"the radio to {server.name} never fell asleep, so its tail is not measured; "
                        "stop other traffic on it, such as ssh, and calibrate again"
                    )
                self.fitted.radios[server.name] = curve, states
                stored = curve.to_plain() | self._provenance() | {"states": states.to_plain()}
                self.fitted.profile.setdefault("radios", {})[server.name] = stored
            except (NoFit, InputError) as error:
                self.failures.append(f"the radio to {server.name} is not calibrated: {error}")

    def _check(self, fault: str, error: float) -> None:
        if error > USELESS_ERROR:
            raise NoFit(f"{fault} by {error:.0%}; keep the device quiet and cool, and raise --seconds")
        if error > GOOD_ERROR:
            self.warnings.append(f"{fault} by {error:.0%}; more --seconds or --rounds may help")

    def _provenance(self) -> Plain:
        meter = self.gauge.meter
        return {
            "meter": {"name": meter.name, "covers": meter.covers, "measured": meter.measured},
            "seconds_a_point": self.gauge.seconds,
            "date": datetime.now(UTC).isoformat(timespec="seconds"),
            "ecomobifog": __version__,
        }
