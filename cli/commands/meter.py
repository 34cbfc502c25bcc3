"""Show this node's power as its meter reads it, until Ctrl-C. With --log, check a bench meter's log."""

import argparse
import contextlib
import dataclasses
import math
import time
from pathlib import Path
from typing import Any

from ecomobifog.agent.meters import Meter, Sample, Sampler, open_meter
from ecomobifog.agent.meters.bench_log import samples_and_source
from ecomobifog.agent.meters.catalogue import survey
from ecomobifog.agent.meters.sampler import CAPACITY
from ecomobifog.agent.process.commands import run_command
from ecomobifog.cli.display.output import print_json, printable, say, show
from ecomobifog.cli.node_flags import add_node_arguments, chosen_node
from ecomobifog.cli.run_flags import positive
from ecomobifog.common.errors import InputError
from ecomobifog.common.units import format_quantity
from ecomobifog.results.samples import mean_power
from ecomobifog.tables.answers import QUESTIONS, Question, TableAnswers


def configure(parser: argparse.ArgumentParser) -> None:
    add_node_arguments(parser)
    parser.add_argument(
        "--seconds", type=positive("time"), metavar="S", help="stop after this long (with --json: 2)"
    )
    log = parser.add_argument_group("a bench meter's log")
    log.add_argument("--log", type=Path, metavar="CSV", help="summarise this file instead of reading a meter")
    log.add_argument(
        "--volts", type=float, metavar="V", help="the supply's voltage, if only current is logged"
    )
    log.add_argument(
        "--measured",
        action=argparse.BooleanOptionalAction,
        help="whether its figures come from a meter (default: yes, unless the file suggests a model)",
    )
    for key, meaning in QUESTIONS.items():
        log.add_argument(_flag(key), help=meaning)


def main(args: argparse.Namespace) -> int:
    result = _from_log(args) if args.log else _live(args)
    if args.json:
        print_json(result)
    elif result["watts"] is None:
        show(f"The power is unknown: {result['note']}")
    else:
        unmeasured = "modelled, not measured" if args.log else "not measured"
        label = f"measured by {result['source']}" if result["measured"] else unmeasured
        gaps = f"; gaps of {_span(result['gaps_s'])} are left out" if result["gaps_s"] else ""
        show(f"Mean {format_quantity(result['watts'], 'W')} over {_span(result['seconds'])}, {label}{gaps}")
    return 0


def _from_log(args: argparse.Namespace) -> dict[str, Any]:
    answers = TableAnswers(**{key: getattr(args, key) for key in QUESTIONS})
    try:
        samples, source = samples_and_source(args.log, answers, args.volts, relative=True)
    except Question as question:
        raise InputError(question.asked_as(_flag(question.key))) from None
    say(f"Read {source}")
    if source.unanswered:
        say(f"To align this log with a run, also give {' and '.join(map(_flag, source.unanswered))}.")
    if source.may_be_modelled and args.measured is None:
        say("It is not counted as measured. If the tool read a real meter, such as RAPL, add --measured.")
    return _summary("a bench log", source.is_measured(args.measured), samples) | {
        "start_s": None if source.unanswered else samples[0].start_s,
        "end_s": None if source.unanswered else samples[-1].end_s,
        "read": dataclasses.asdict(source),
    }


def _span(span_s: float) -> str:
    return f"{span_s:.3g} s" if span_s < 100 else f"{span_s:.0f} s"


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _live(args: argparse.Namespace) -> dict[str, Any]:
    testbed, node = chosen_node(args)
    meter = open_meter(node, testbed.path.parent if testbed else Path(), args.sysfs)
    if meter is None:
        note = "the testbed file turns this node's meter off, or emulates the node"
        if node.meter["kind"] != "off" and not node.emulate:
            note = (
                "; ".join(survey(args.sysfs, run_command)[1])
                or "no meter was found; see docs/how-to/meter.md"
            )
        return _summary(None, False, []) | {"note": note}
    say(f"{meter.name} covers {meter.covers}")
    sampler = Sampler(meter)
    sampler.start()
    try:
        with contextlib.suppress(KeyboardInterrupt):
            _watch(
                sampler,
                meter,
                args.seconds or (max(2, 2 * meter.resolution_s) if args.json else math.inf),
                args.json,
            )
    finally:
        sampler.stop()
    result = _summary(meter.name, meter.measured, sampler.since(-math.inf, CAPACITY))
    if meter.advice:
        say(f"{meter.name}: {meter.advice}")
    note = sampler.trouble or result["note"]
    return result | {"covers": meter.covers, "resolution_s": meter.resolution_s, "note": note}


def _watch(sampler: Sampler, meter: Meter, length_s: float, quiet: bool) -> None:
    start_s = shown_s = time.monotonic()
    while (left_s := start_s + length_s - time.monotonic()) > 0:
        time.sleep(min(left_s, max(1, meter.resolution_s)))
        if not quiet and (samples := sampler.since(shown_s, CAPACITY)):
            shown_s = samples[-1].end_s
            watts = format_quantity(mean_power(samples)[0], "W")
            print(
                printable(
                    f"{shown_s - start_s:7.1f} s  {watts}  {sampler.trouble or _flags(samples)}".rstrip()
                ),
                flush=True,
            )


def _summary(source: str | None, measured: bool, samples: list[Sample]) -> dict[str, Any]:
    watts, covered_s = mean_power(samples)
    return {
        "source": source,
        "measured": measured and watts is not None,
        "watts": watts,
        "seconds": covered_s,
        "gaps_s": sum(sample.end_s - sample.start_s for sample in samples if sample.energy_j is None),
        "note": _flags(samples) or ("" if watts is not None else "no reading came in that time"),
    }


def _flags(samples: list[Sample]) -> str:
    return ", ".join(sorted({sample.flags for sample in samples} - {""}))
