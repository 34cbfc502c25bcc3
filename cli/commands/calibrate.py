"""Sweep this node's CPU steps, cores and link rates against its meter, and save the power model that fits.

Later runs of that testbed and node use it. A mobile's radios need their servers' brokers to be up.
"""

import argparse
import contextlib
from pathlib import Path

from ecomobifog.agent.hardware.actuators.journal import Journal, restore_stale
from ecomobifog.agent.hardware.actuators.processor import Processor
from ecomobifog.agent.hardware.calibration.calibrate import Calibrated, Calibration
from ecomobifog.agent.hardware.calibration.curves import CpuCurve, MeasuredStates, RadioCurve
from ecomobifog.agent.hardware.calibration.gauge import Gauge
from ecomobifog.agent.hardware.calibration.profile import save_profile
from ecomobifog.agent.hardware.power import node_power
from ecomobifog.agent.meters import Sampler, open_meter
from ecomobifog.agent.process import service
from ecomobifog.cli.display.output import TextTable, print_json, say, show
from ecomobifog.cli.node_flags import add_node_arguments, chosen_node
from ecomobifog.cli.run_flags import positive
from ecomobifog.common.config import Table
from ecomobifog.common.errors import InputError
from ecomobifog.common.units import format_quantity
from ecomobifog.testbed.model import Node, Testbed
from ecomobifog.testbed.power import NodePower


def configure(parser: argparse.ArgumentParser) -> None:
    add_node_arguments(parser)
    parser.add_argument(
        "--only", choices=("cpu", "radios"), help="sweep only this, and keep the rest of the profile"
    )
    parser.add_argument(
        "--seconds",
        type=positive("time"),
        metavar="S",
        help="how long each point is measured (default: 2, or longer for a slow meter)",
    )
    parser.add_argument(
        "--rounds", default="3", metavar="N", help="how often each point is measured (default: 3)"
    )
    parser.add_argument(
        "--max-rate",
        default="50 Mbit/s",
        metavar="RATE",
        help="the highest rate to sweep, which limits the data used (default: 50 Mbit/s)",
    )


def main(args: argparse.Namespace) -> int:
    testbed, node = chosen_node(args)
    flags = Table({"--rounds": args.rounds, "--max-rate": args.max_rate}, "")
    rounds, most_bps = flags.integer("--rounds", least=1), flags.quantity("--max-rate", "rate", positive=True)
    if node.emulate:
        raise InputError(f"{node.name} is emulated, so no meter can see it; declare its `power` instead")
    if args.only == "radios" and not (testbed and node.tier == "mobile"):
        raise InputError("radios are swept from a mobile; give the testbed file and the mobile's --node")
    meter = open_meter(node, testbed.path.parent if testbed else Path(), args.sysfs)
    for undone in restore_stale():
        say(undone)
    fitted = Calibrated()
    path, warnings, failures = None, list[str](), list[str]()
    with contextlib.closing(Processor(node, Journal(), args.sysfs)) as processor:
        if meter is None:
            failures = [f"{node.name} has no meter, so nothing is fitted; see `ecomobifog doctor`"]
        else:
            sampler = Sampler(meter)
            calibration = Calibration(Gauge(sampler, args.seconds), rounds, say, fitted)

            async def sweep() -> None:
                if args.only != "radios":
                    await calibration.cpu(processor, node.cores)
                if args.only != "cpu" and testbed and node.tier == "mobile":
                    await calibration.radios(testbed, node, most_bps)

            sampler.start()
            try:
                if ended_by := service.run_until_signalled(sweep()):
                    return 128 + ended_by
            finally:
                sampler.stop()
            path = _save(testbed, node, calibration)
            warnings, failures = calibration.warnings, calibration.failures
    power = node_power(testbed.name if testbed else "", node, processor.top_hz, processor.scales_voltage)
    for line in warnings + failures:
        say(f"ecomobifog: {line}")
    if args.json:
        figures = {key: {"value": getattr(power, key), "source": s} for key, s in power.sources.items()}
        print_json(
            {
                "profile": fitted.profile,
                "path": path,
                "warnings": warnings,
                "failures": failures,
                "power": figures,
            }
        )
    else:
        _show(fitted, path, power)
    return 1 if failures or not fitted.profile else 0


def _save(testbed: Testbed | None, node: Node, calibration: Calibration) -> str | None:
    if not calibration.fitted.profile:
        return None
    if not calibration.gauge.meter.measured:
        calibration.warnings.append("nothing is saved: this meter's figures are not measured")
    elif testbed is None:
        calibration.warnings.append(
            "nothing is saved: give the testbed file and --node for runs to use a fit"
        )
    else:
        try:
            return str(save_profile(testbed.name, node.name, calibration.fitted.profile))
        except OSError as error:
            calibration.failures.append(f"the fit could not be saved: {error}; set ECOMOBIFOG_STATE")
    return None


def _show(fitted: Calibrated, path: str | None, power: NodePower) -> None:
    if fitted.profile:
        show(TextTable(("Fitted", "Idle", "Busy", "Exponent", "k or χ", "RMS error", "Worst"), _rows(fitted)))
    if fitted.cpu and (table := fitted.cpu.table):
        steps = [tuple(map(format_quantity, step, ("Hz", "W", "Hz"))) for step in table.steps]
        show(TextTable(("Step", "Above idle", "Computes like"), steps))
    if fitted.cpu and (rows := [*((0, *row) for row in fitted.cpu.held_w), *fitted.cpu.cores_w]):
        cells = [
            (str(n), format_quantity(hz, "Hz"), format_quantity(w, "W") + " above that step's idle" * (n > 0))
            for n, hz, w in rows
        ]
        show(TextTable(("Busy cores", "Step", "Power"), cells))
    if fitted.radios:
        states = [_state_row(server, its) for server, (_, its) in fitted.radios.items()]
        show(TextTable(("Radio to", "Base power", "Tail", "Wake-up", "While waking"), states))
    if path:
        show(f"Saved in {path}")
    figures = (f"{key} = {getattr(power, key):.3g} ({source})" for key, source in power.sources.items())
    steps_used = f"a table of {len(power.step_w)} steps, and beyond it " if power.step_w else ""
    show(f"Runs use {steps_used}{', '.join(figures)}")


def _state_row(server: str, states: MeasuredStates) -> tuple[str, ...]:
    cells = zip(states, ("W", "s", "s", "W"), strict=True)
    return (
        server,
        *("not measured" if value is None else format_quantity(value, unit) for value, unit in cells),
    )


def _rows(fitted: Calibrated) -> list[tuple[str, ...]]:
    def row(
        name: str, curve: CpuCurve | RadioCurve, busy: str, exponent: float | None, factor: float
    ) -> tuple[str, ...]:
        idle = format_quantity(curve.idle_w, "W")
        errors = (f"{curve.rms_error:.1%}", f"{curve.worst_error:.1%}")
        return (name, idle, busy, f"{exponent:.2f}" if exponent else "not fitted", f"{factor:.3g}", *errors)

    rows = []
    if cpu := fitted.cpu:
        busy = f"{format_quantity(cpu.busy_w, 'W')} at {format_quantity(cpu.top_hz, 'Hz')}"
        rows.append(row("CPU", cpu, busy, cpu.exponent, cpu.k))
    for server, (radio, _) in fitted.radios.items():
        for way, exponent in radio.exponent.items():
            words = "sending to" if way == "tx" else "receiving from"
            chi, top_bps = radio.chi(way), max(point.rate_bps for point in radio.points if point.way == way)
            busy = f"{format_quantity(chi * top_bps**exponent, 'W')} at {format_quantity(top_bps, 'bit/s')}"
            rows.append(row(f"{words} {server}", radio, busy, exponent, chi))
    return rows
