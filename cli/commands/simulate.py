"""Replay a recorded run's frames on its testbed in virtual time, under any strategy or your own policy.

The run's own settings apply unless a flag changes them. `--frames` repeats the recording as often as needed.
All results are simulated. docs/reference/simulator.md says what the simulator models, and how well.
"""

import argparse
import contextlib
import sys
from dataclasses import replace
from pathlib import Path

from ecomobifog.cli.display.output import print_json, say, show
from ecomobifog.cli.display.run_summary import describe_run
from ecomobifog.cli.run_flags import add_stream_flags, options_with_flags, positive, with_flags
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import unstructure
from ecomobifog.policy.loading import policy_file
from ecomobifog.results.caveats import CUT_OFF
from ecomobifog.simulator.hindsight import hindsight
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.recording import Recording
from ecomobifog.tasks.knobs import allowed_values
from ecomobifog.trial.experiment.folder import holds_trial


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="RUN_FOLDER", type=Path, help="the --out folder of `run`, `lab` or `demo`")
    add("--hindsight", action="store_true", help="also find the best fixed route, and a bound for any policy")
    add(
        "--decision-time",
        type=positive("time"),
        metavar="S",
        help="count this long for each choice of a route",
    )
    add_stream_flags(parser.add_argument_group("the stream").add_argument)


def main(args: argparse.Namespace) -> int:
    if holds_trial(args.folder):
        raise InputError(
            f"{args.folder}: holds a trial; name one of its runs, such as {args.folder / 'runs/0001'}"
        )
    recording = Recording(args.folder)
    if recording.run.summary.cut_off:
        say(f"ecomobifog: {CUT_OFF}")
    scene, options = recording.scene(), recording.options
    if not args.strategy and (file := policy_file(options.stream.strategy)):
        raise InputError(
            f"{args.folder}: ran the policy in {file}; give its path, or another strategy, with --strategy"
        )
    stream = with_flags(options.stream, args, Path())
    testbed, graph = scene.testbed(stream), scene.workload.graph
    allowed_values(graph, stream.knobs, stream.quality)
    args.frames = args.frames or (None if args.seconds else recording.frames)
    mobile = testbed.nodes[scene.mobile]
    options = options_with_flags(replace(options, stream=stream), args, testbed, mobile, graph)
    with contextlib.redirect_stdout(sys.stderr if args.json else sys.stdout):  # A policy may print.
        simulation = Simulation(scene, options)
        simulation.world.shell.decision_s = args.decision_time or 0.0
        simulation.play()
    for warning in simulation.warnings:
        say(f"ecomobifog: {warning}")
    summary = simulation.finish(hindsight(simulation) if args.hindsight else None)
    out = str(args.out) if args.out else None
    if args.json:
        print_json(unstructure(summary) | {"out": out})
    else:
        show(*describe_run(summary, out))
    return 0 if summary.frames_done else 1
