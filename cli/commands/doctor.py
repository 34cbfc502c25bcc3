"""Say what this node can set, measure and reach, and how to fix what it cannot.

Exits with 1 if something would stop a run or spoil its figures.
"""

import argparse
from pathlib import Path

from ecomobifog.agent.diagnostics.bundle.collect import collect
from ecomobifog.agent.diagnostics.bundle.format import load_bundle, save_bundle
from ecomobifog.agent.diagnostics.bundle.replay import replay
from ecomobifog.agent.diagnostics.doctor import examine
from ecomobifog.agent.diagnostics.findings import Report
from ecomobifog.agent.process import service
from ecomobifog.agent.process.commands import run_command
from ecomobifog.cli.display.output import TextTable, print_json, say, show
from ecomobifog.cli.node_flags import add_node_arguments, chosen_node
from ecomobifog.common.errors import InputError
from ecomobifog.common.units import format_quantity

MEANS = {
    "cpufreq": "the clock itself is set",
    "cgroup": "a quota shares the CPU, and lowers no voltage",
    "wait": "workers wait, to play a slower device",
    "fixed": "the speed cannot be set",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_node_arguments(parser, "read this folder instead of /sys, or replay a file from --bundle")
    parser.add_argument(
        "--exercise",
        action="store_true",
        help="also time work at the lowest and highest CPU step, then restore",
    )
    parser.add_argument(
        "--bundle",
        type=Path,
        metavar="FILE",
        help="also save what is needed to reproduce this device on another host",
    )


def main(args: argparse.Namespace) -> int:
    if args.sysfs.is_file():
        return _print(_replayed(args), args.json)
    testbed, node = chosen_node(args)
    reports = []

    async def work() -> None:
        reports.append(await examine(testbed, node, args.sysfs, args.exercise))

    if ended_by := service.run_until_signalled(work()):
        return 128 + ended_by
    (report,) = reports
    if args.bundle:
        save_bundle(collect(args.sysfs, report, run_command), args.bundle)
        say(f"Saved {args.bundle}. It is plain JSON, so you can read it before you share it.")
    return _print(report, args.json)


def _replayed(args: argparse.Namespace) -> Report:
    if args.exercise or args.bundle:
        raise InputError("--exercise and --bundle need the device itself; leave them out to replay a bundle")
    bundle = load_bundle(args.sysfs)
    versions = ", ".join(f"{name} {version}" for name, version in bundle.versions.items())
    say(f"Replaying a saved device, not this host: {' '.join(versions[:1000].split())}")
    return replay(bundle, *chosen_node(args, is_bundle=True))


def _print(report: Report, as_json: bool) -> int:
    if as_json:
        print_json(report.to_plain())
    else:
        show(TextTable(("Node", report.node), _rows(report)))
        if report.problems:
            show("", *(f"- {problem}" for problem in report.problems))
    return 0 if report.ready else 1


def _rows(report: Report) -> list[tuple[str, str]]:
    cpu, power = report.cpu, report.power
    ends = dict.fromkeys(format_quantity(cpu.steps_hz[end], "Hz") for end in (0, -1))
    nominal = "" if cpu.frequency_known else " (nominal)"
    rows = [
        ("CPU", f"{cpu.actuator}: {MEANS[cpu.actuator]}"),
        ("Steps", f"{len(cpu.steps_hz)}: {' to '.join(ends)}{nominal}"),
    ]
    if tried := cpu.exercise:
        ratios = f"{tried.measured_ratio:.1%} of the top speed, for {tried.expected_ratio:.1%} applied"
        rows.append(("Exercise", f"the lowest step ran at {ratios}"))
    rows.append(("Links", f"{report.link.actuator}: {report.link.note}"))
    for meter in report.meters:
        label = "measured" if meter.measured else "not measured"
        reading = f"{format_quantity(meter.watts, 'W')}, {label}, every {meter.resolution_s:g} s"
        rows.append(
            (
                "Meter" if meter.in_use else "Other meter",
                f"{meter.name}: {reading}; covers {meter.covers}",
            )
        )
    numbers = (("idle_w", "idle {:.3g} W"), ("busy_w", "busy {:.3g} W"), ("exponent", "exponent {:.3g}"))
    rows.append(
        ("Power model", ", ".join(f"{t.format(getattr(power, k))} ({power.sources[k]})" for k, t in numbers))
    )
    for broker in report.brokers:
        state = f"echo in {format_quantity(broker.round_trip_s, 's')}" if broker.echoes else "fails"
        if broker.in_cluster is not None:
            state += "; in the cluster" if broker.in_cluster else "; apart from the other members"
        if broker.carries_bytes and broker.refuses_bytes:
            state += f"; it limits sizes, so messages go in chunks of {broker.carries_bytes} bytes"
        rows.append(
            (
                "Broker",
                f"{broker.server}, {broker.broker}: {state}{', stalls' * bool(broker.stalls)}",
            )
        )
    return rows
