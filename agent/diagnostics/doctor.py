"""What this node can set, measure and reach, and the fix for what it cannot."""

import asyncio
import contextlib
import time
from pathlib import Path

from ecomobifog.agent.diagnostics.brokers import BrokerCheck, check_brokers
from ecomobifog.agent.diagnostics.findings import (
    CpuCheck,
    CpuExercise,
    LinkCheck,
    MeterCheck,
    Problems,
    Report,
)
from ecomobifog.agent.hardware.actuators.journal import Journal, stale_files
from ecomobifog.agent.hardware.actuators.netlink import TcClient
from ecomobifog.agent.hardware.actuators.processor import Processor
from ecomobifog.agent.hardware.actuators.shaper import as_on_wire, missing_privilege
from ecomobifog.agent.hardware.calibration.cpu_sweep import CLONE, loaded
from ecomobifog.agent.hardware.calibration.profile import load_profile
from ecomobifog.agent.hardware.power import node_power
from ecomobifog.agent.hardware.wifi import power_save
from ecomobifog.agent.meters import Meter, Sampler, open_meter
from ecomobifog.agent.meters.catalogue import survey
from ecomobifog.agent.process.commands import CommandRunner, run_command
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.model import Node, Testbed
from ecomobifog.testbed.power import NodePower

EXERCISE_S = 1.0
EXERCISE_TOLERANCE = 0.2
METER_PATIENCE_S = 8.0


async def examine(
    testbed: Testbed | None, node: Node, sysfs: Path, exercise: bool = False, run: CommandRunner = run_command
) -> Report:
    """Changes nothing, unless `exercise` asks it to try the CPU's steps and then restore them."""
    problems = Problems()
    if stale := stale_files():
        problems.add(f"a killed agent left settings changed ({stale[0]}); run `ecomobifog restore`")
    with contextlib.closing(Processor(node, Journal(), sysfs, run)) as processor:
        cpu = _check_cpu(problems, processor)
        if exercise:
            cpu.exercise = await _exercise(problems, processor)
    power = _check_power(problems, testbed, node, processor)
    meters = await asyncio.to_thread(
        _check_meters, problems, node, testbed.path.parent if testbed else Path(), sysfs, run
    )
    checks = await check_brokers(testbed, node) if testbed else []
    in_reach = {check.server for check in checks if check.echoes}  # A cluster can do without a member.
    for check in checks:
        if check.problem:
            problems.add(check.problem, blocks=check.server not in in_reach)
        for missing in check.missing:
            problems.add(missing, blocks=True)
    for server in testbed.dialled_by(node) if testbed else ():
        own = [check for check in checks if check.server == server.name and check.echoes]
        if own and not server.start_broker and all(c.delivers is None and not c.missing for c in own):
            problems.add(
                f"what {server.broker} delivers between {node.name} and {server.name} was not checked: "
                f"{server.name}'s agent is not running, is of an earlier release, "
                "or is hidden by the access list"
            )
    _check_wifi(problems)
    link = await asyncio.to_thread(_check_link, problems, node, checks)
    return Report(node.name, cpu, link, meters, power, checks, problems.texts, not problems.blocking)


def examine_device(testbed: Testbed | None, node: Node, sysfs: Path, run: CommandRunner) -> Report:
    """Only what `sysfs` and `run` show: no broker, no link and none of this host's undo records."""
    problems = Problems()
    with contextlib.closing(Processor(node, Journal(), sysfs, run)) as processor:
        cpu = _check_cpu(problems, processor)
    power = _check_power(problems, testbed, node, processor)
    meters = _check_meters(problems, node, testbed.path.parent if testbed else Path(), sysfs, run)
    link = LinkCheck("none", "links and brokers are not examined in a bundle")
    return Report(node.name, cpu, link, meters, power, [], problems.texts, not problems.blocking)


def _check_cpu(problems: Problems, processor: Processor) -> CpuCheck:
    reading = processor.read()
    for note in filter(None, [*processor.notes, processor.watch.trouble]):
        problems.add(f"CPU: {note}")
    return CpuCheck(
        actuator=processor.actuator,
        steps_hz=list(processor.steps_hz),
        top_hz=processor.top_hz,
        frequency_known=processor.frequency_known,
        scales_voltage=processor.scales_voltage,
        current_hz=reading.current_hz,
        throttled=reading.throttled,
    )


async def _exercise(problems: Problems, processor: Processor) -> CpuExercise | None:
    """A driver may accept a setting, read it back, and still run as before. Only timed work shows that."""
    if processor.actuator not in ("cpufreq", "cgroup") or len(processor.steps_hz) < 2:
        return None
    speeds_hz, rates = [], []
    async with loaded(processor) as load:
        for step_hz in (processor.steps_hz[0], processor.steps_hz[-1]):
            speeds_hz.append(processor.set_speed(CLONE, step_hz).applied_hz)
            await load.work(True)
            await asyncio.sleep(EXERCISE_S)
            done = await load.work(False)
            # A quota promises CPU time, and a clock promises work for that time.
            rates.append(
                done.cpu_s / done.wall_s if processor.actuator == "cgroup" else done.rounds / done.cpu_s
            )
    expected, measured = speeds_hz[0] / speeds_hz[1], rates[0] / max(rates[1], 1e-9)
    if expected == 1 or abs(measured / expected - 1) > EXERCISE_TOLERANCE:
        asked = processor.steps_hz[0] / processor.steps_hz[-1]
        problems.add(
            f"CPU: work at the lowest step ran at {measured:.0%} of its top speed, not {asked:.0%}; "
            "stop other programs and try again, and if this persists, set cpu = "
            + ('"cgroup" or "off"' if processor.actuator == "cpufreq" else '"off"'),
            blocks=True,
        )
    return CpuExercise(speeds_hz, expected, measured)


def _check_power(problems: Problems, testbed: Testbed | None, node: Node, processor: Processor) -> NodePower:
    name = testbed.name if testbed else ""
    try:
        load_profile(name, node.name)
    except InputError as error:
        problems.add(str(error))
    return node_power(name, node, processor.top_hz, processor.scales_voltage)


def _check_meters(
    problems: Problems, node: Node, base: Path, sysfs: Path, run: CommandRunner
) -> list[MeterCheck]:
    kind = str(node.meter["kind"]).strip().lower()
    meters: list[Meter] = []
    try:
        if kind == "auto" and not node.emulate:
            meters, faults = survey(sysfs, run)
            problems.texts += faults
            if not meters and not faults:
                problems.add(
                    "no meter was found, so energy is modelled; docs/how-to/meter.md lists those that work"
                )
        elif named := open_meter(node, base, sysfs, run):
            meters = [named]
    except InputError as error:
        problems.add(str(error), blocks=True)
    checks = []
    for meter in meters:
        watts, cause = _first_watts(meter)
        in_use = meter is meters[0]
        checks.append(MeterCheck(meter.name, meter.covers, meter.resolution_s, meter.measured, watts, in_use))
        if watts is None:
            problems.add(f"the {meter.name} meter gives no power now: {cause}")
        if meter.advice:
            problems.add(f"the {meter.name} meter: {meter.advice}")
    return checks


def _first_watts(meter: Meter) -> tuple[float | None, str]:
    """The first reading, or the reason why there is none."""
    sampler, give_up_s = Sampler(meter), time.monotonic() + METER_PATIENCE_S
    with contextlib.closing(meter):
        while time.monotonic() < give_up_s and sampler.latest_w() is None and not sampler.since(0, 2)[1:]:
            sampler.poll()
            time.sleep(min(meter.poll_s, 0.1))
    flags = "".join(sample.flags for sample in sampler.since(0, 2)[-1:])
    return sampler.latest_w(), sampler.trouble or flags or f"no reading in {METER_PATIENCE_S:g} s"


def _check_wifi(problems: Problems) -> None:
    for interface in (name for name, is_on in power_save().items() if is_on):
        problems.add(
            f"WiFi power save is on for {interface}. It saves energy, but an idle link may then take seconds "
            f"to answer and count as lost; to turn it off, run `sudo iw dev {interface} set power_save off`"
        )


def _check_link(problems: Problems, node: Node, checks: list[BrokerCheck]) -> LinkCheck:
    if node.tier != "mobile":
        return LinkCheck("none", "each mobile shapes its own links, both ways")
    if node.shaping != "auto":
        note = f'the testbed file has shaping = "{node.shaping}"'
        return LinkCheck("pacing" if node.shaping == "pacing" else "none", note)
    if not (obstacle := missing_privilege()):
        try:
            with contextlib.closing(TcClient()) as helper:
                return _try_tc(problems, helper, checks)
        except OSError as error:
            obstacle = str(error)
    problems.add(f"links are paced by the sender: {obstacle}")
    return LinkCheck("pacing", obstacle)


def _try_tc(problems: Problems, helper: TcClient, checks: list[BrokerCheck]) -> LinkCheck:
    obstacles = {}
    for check in checks:
        if check.flow:
            flow = as_on_wire(check.flow)
            try:
                found = helper.locate(flow.local_ip, flow.remote_ip, flow.interface)
                obstacles[check.server] = helper.obstacles(found.interface_index)
            except OSError as error:
                obstacles[check.server] = [str(error)]
    tried = helper.try_shaping()
    if tried.up_error:
        raise OSError(tried.up_error)
    if tried.down_error:
        problems.add(f"downlinks are paced by the sender: {tried.down_error}")
    for server, reasons in obstacles.items():
        problems.texts += [f"the link to {server} is paced by the sender: {reason}" for reason in reasons]
    if obstacles and all(obstacles.values()):
        return LinkCheck("pacing", "tc works here, but not on these links")
    note = (
        "tried in a namespace of its own"
        if tried.possible
        else "permitted; its kernel modules could not be tried"
    )
    return LinkCheck("tc", note)
