"""The flags that `run` takes, and that `lab` and `demo` hand on to it."""

import argparse
import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ecomobifog.agent.mobile.conditions import load_conditions
from ecomobifog.agent.mobile.options import RunOptions, check_pins, listed_app, read_placement
from ecomobifog.common.errors import InputError
from ecomobifog.common.units import Kind, parse_quantity
from ecomobifog.policy.loading import policy_file, strategy_named
from ecomobifog.results.writer import check_unused
from ecomobifog.tasks.graph import Graph
from ecomobifog.tasks.knobs import allowed_values
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner
from ecomobifog.testbed.file import OBJECTIVES, SCHEDULINGS, SERVICES
from ecomobifog.testbed.model import Node, Stream, Testbed

_FLAGS = (
    *("app", "input", "frames", "seconds", "deadline", "objective", "service", "scheduling"),
    *("strategy", "placement", "seed", "idle", "conditions", "history", "warm_up", "hedge", "on_time"),
    "quality",
)


def positive(kind: Kind) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if 0 < (value := parse_quantity(text, kind)) < 1e11:
                return value
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        raise argparse.ArgumentTypeError("must be above zero, and of a size that makes sense")

    return parse


def count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) < 2**62):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def share(text: str) -> float:
    if (value := positive("number")(text)) > 1:
        raise argparse.ArgumentTypeError("is more than all frames; give a share like 0.99, or 99%")
    return value


def _floor(text: str) -> float | str:
    if text == "off":
        return text
    with contextlib.suppress(ValueError):
        if 0 <= (value := parse_quantity(text, "number")) <= 1:
            return round(value, 9)
    raise argparse.ArgumentTypeError(f"{text!r} is not from 0 to 1; give a floor like 0.9 or 90%, or off")


def _knob(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE; write it like side=320")
    return name, value


def _seed(text: str) -> int:
    return 0 if text == "0" else count(text)


def add_stream_flags(add: Callable[..., object]) -> None:
    """Those that `simulate` takes too."""
    add("--frames", type=count, metavar="N", help="stop after this many frames")
    add("--seconds", type=positive("time"), metavar="S", help="stop taking frames after this long")
    add(
        "--deadline",
        type=positive("time"),
        metavar="S",
        help="the time allowed for each frame, like 0.3 or 300ms",
    )
    add(
        "--on-time",
        type=share,
        metavar="SHARE",
        help="the share of frames that the planner promises on time (default: 0.99)",
    )
    add("--objective", choices=OBJECTIVES, help="count every node's energy, or the mobile's alone")
    add("--service", choices=SERVICES, help="a node runs its tasks in turn, or together by priority")
    add(
        "--scheduling",
        choices=SCHEDULINGS,
        help="run one frame at a time, a pipeline, or each task as soon as its inputs and a worker are there",
    )
    add(
        "--quality",
        type=_floor,
        metavar="FLOOR",
        help="let the planner turn the app's knobs, down to this mean agreement with the best setting",
    )
    add(
        "--knob",
        type=_knob,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix one of the app's knobs at this value; may be repeated",
    )
    add(
        "--strategy",
        help="how to plan: exact, one of the paper's (see `solve --help`), stock (the unmodified device), "
        "manual or manual-cloud (all on the fog or the cloud, with nothing tuned), "
        "or your own policy, as FILE.py or FILE.py:CLASS",
    )
    add("--placement", metavar="TASK=NODE,…", help="fix where tasks run; the others stay on the mobile")
    add(
        "--seed",
        type=_seed,
        metavar="N",
        default=0,
        help="the seed for the genetic strategies, a policy and the simulator",
    )
    add("--warm-up", type=count, metavar="N", help="leave the first frames out of the energy figures")
    add(
        "--conditions",
        type=Path,
        metavar="FILE",
        help="script the links over time (docs/reference/runtime.md)",
    )
    add("--hedge", choices=("on", "off"), help="start an overdue frame on a second route too (default: on)")
    add("--out", type=Path, metavar="DIR", help="write the records and the app's output here")


def add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the stream", "A flag overrides the same key of [stream] in the testbed file."
    ).add_argument
    add("--app", help="the app to run, of those that the testbed file lists")
    add("--input", help="what the app's source reads: a folder, a file, a camera's number or an address")
    add_stream_flags(add)
    add("--idle", type=positive("time"), metavar="S", help="meter the idle testbed for this long first")
    add(
        "--history",
        choices=("on", "off"),
        help="start with the kinds of frame that earlier runs learned (default: on)",
    )
    add("--preview", action="store_true", help="let the live page show the output that the app offers for it")


def handed_on(args: argparse.Namespace) -> list[str]:
    given = [(flag, value) for flag in _FLAGS if (value := getattr(args, flag)) is not None]
    given += [("knob", "=".join(knob)) for knob in args.knob]
    return [f"--{flag.replace('_', '-')}={value}" for flag, value in given] + ["--preview"] * args.preview


def with_flags(stream: Stream, args: argparse.Namespace, folder: Path) -> Stream:
    """A policy's file that `stream` names lies in `folder`."""
    stream = replace(
        stream,
        strategy=strategy_named(args.strategy) if args.strategy else strategy_named(stream.strategy, folder),
        deadline_s=args.deadline or stream.deadline_s,
        quality={None: stream.quality, "off": None}.get(args.quality, args.quality),
        knobs={**stream.knobs, **dict(args.knob)},
        **{
            name: value
            for name in ("objective", "service", "scheduling", "on_time")
            if (value := getattr(args, name))
        },
    )
    if args.placement and (file := policy_file(stream.strategy)):
        raise InputError(f"--placement: the policy in {file} places the tasks itself; leave one of them out")
    return stream


def read_run_flags(args: argparse.Namespace, testbed: Testbed, mobile: Node) -> tuple[Runner, RunOptions]:
    stream = testbed.stream.of_app(listed_app(testbed, args.app) if args.app else testbed.stream.app)
    stream = replace(with_flags(stream, args, testbed.app_folder), input=args.input or stream.input)
    if args.out:
        check_unused(args.out)
    runner = Runner(load_app(stream.app, testbed.app_folder))
    check_pins(testbed, mobile, runner.graph)
    allowed_values(runner.graph, stream.knobs, stream.quality)
    if args.preview and not runner.previewed:
        raise InputError(
            f"app '{runner.graph.name}' offers no preview; "
            "mark the task to show with @app.task(preview=True), or leave --preview out"
        )
    options = RunOptions(
        stream=stream,
        idle_s=args.idle or 0,
        history=args.history != "off",
        preview=args.preview,
        power_since_unix_s=getattr(args, "power_since", None),
    )
    return runner, options_with_flags(options, args, testbed, mobile, runner.graph)


def options_with_flags(
    options: RunOptions, args: argparse.Namespace, testbed: Testbed, mobile: Node, graph: Graph
) -> RunOptions:
    """The rest of `add_stream_flags`, after `with_flags`."""
    servers = [server.name for server in testbed.servers]
    return replace(
        options,
        frames=args.frames,
        duration_s=args.seconds,
        out=args.out,
        placement=read_placement(args.placement, testbed, mobile, graph) if args.placement else None,
        seed=args.seed,
        warm_up_frames=args.warm_up or options.warm_up_frames,
        hedge=args.hedge != "off" if args.hedge else options.hedge,
        conditions=load_conditions(args.conditions, servers) if args.conditions else options.conditions,
    )
