"""A trial's runs in the simulator, on all cores.

Each has a process of its own, so that nothing which a policy keeps in one run reaches another.
"""

import json
import os
import shutil
import sys
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ecomobifog.agent.mobile.conditions import load_conditions
from ecomobifog.agent.mobile.options import RunOptions, read_placement
from ecomobifog.common import spawn
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import Plain, structure, unstructure
from ecomobifog.results.reader import Recorded
from ecomobifog.results.writer import COLUMNS, COMPARISONS, read_pairs
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.recording import Recording
from ecomobifog.testbed.model import Stream
from ecomobifog.trial.experiment.design import WEIGHTED, Method, Slot, Trial
from ecomobifog.trial.experiment.folder import Folder, holds_trial
from ecomobifog.trial.experiment.launcher import LOG, Ended, last_words, write_conditions

_POLL_S = 0.02
# The order of sets must repeat too, and the runs already fill the cores.
_ENVIRONMENT = {"PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True, kw_only=True)
class _SimulatedRun:
    recording: str
    out: str
    slot: Slot
    method: Method
    stream: Plain
    placement: str | None
    conditions: str | None


def take_recording(trial: Trial, source: Path, folder: Folder) -> None:
    """Copies a run's records into the trial's folder. Raises InputError if they do not suit the trial."""
    if holds_trial(source):
        raise InputError(f"{source}: holds a trial; name one of its exact runs, or a folder of recordings/")
    run = Recording(source).run
    apps = [app for app, version in trial.app_versions.items() if version == run.summary.app_version]
    if not apps:
        raise InputError(
            f"{source}: recorded {run.summary.app}, which is not in the grid or has changed since; "
            "give another --recording, or none"
        )
    servers = [node.name for node in trial.testbed.dialled_by(trial.testbed.nodes[trial.mobile])]
    if (run.mobile, set(run.nodes)) != (trial.mobile, {trial.mobile, *servers}):
        raise InputError(
            f"{source}: ran on {', '.join(run.nodes)}, and the trial has "
            f"{', '.join([trial.mobile, *servers])}; give a --recording of its testbed, or none"
        )
    cases = [case for case in trial.cases if case.app in apps]
    alike = [case for case in cases if read_pairs(case.knobs) == run.summary.knobs]
    for kept in dict.fromkeys(map(folder.recording, alike or cases)):
        if (kept / "run.json").exists():
            if Recorded(kept).started_unix_s == run.started_unix_s:
                continue
            if folder.has_begun():
                raise InputError(
                    f"{folder.path}: holds runs simulated from another recording than {source}; "
                    "choose another folder with --out, or leave --recording out to resume"
                )
        kept.mkdir(parents=True, exist_ok=True)
        (kept / "run.json").unlink(missing_ok=True)  # It is copied last, and so marks a whole recording.
        (kept / COMPARISONS).unlink(missing_ok=True)
        lines = ["events.jsonl", *[COMPARISONS] * (source / COMPARISONS).exists()]
        for name in (*(f"{table}.csv" for table in COLUMNS), *lines, "run.json"):
            shutil.copyfile(source / name, kept / name)


def simulate(
    trial: Trial, slots: Sequence[Slot], folder: Folder, tick: Callable[[], None]
) -> Generator[tuple[Slot, Path, Ended], None, None]:
    """Each slot with its attempt's folder, as it ends. Closing it stops those that still run."""
    waiting, cores = list(reversed(slots)), os.cpu_count() or 1
    running: dict[spawn.Process, tuple[Slot, Path]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < cores:
                folder.check_space()
                attempt = folder.new_attempt(slot := waiting.pop())
                running[_start(trial, slot, folder.recording(slot.case), attempt)] = slot, attempt
            time.sleep(_POLL_S)
            tick()
            for process in [process for process in running if process.poll() is not None]:
                slot, attempt = running.pop(process)
                yield slot, attempt, Ended(process.returncode, {}, last_words(attempt))
    finally:
        spawn.stop(list(running))


def _start(trial: Trial, slot: Slot, recording: Path, out: Path) -> spawn.Process:
    usual, script = trial.testbed.stream, write_conditions(trial, slot, out)
    strategy, placement = trial.how_to_run(slot.strategy)
    job = _SimulatedRun(
        recording=str(recording),
        out=str(out),
        slot=slot,
        method=trial.method,
        stream=asdict(
            replace(
                usual,
                app=slot.app,
                input=None,
                deadline_s=slot.deadline_s,
                objective=usual.objective if slot.objective == WEIGHTED else slot.objective,
                service=slot.service,
                scheduling=slot.scheduling,
                strategy=strategy,
                quality=slot.quality,
                knobs=read_pairs(slot.knobs),
            )
        ),
        placement=placement,
        conditions=str(script) if script else None,
    )
    with (out / LOG).open("ab") as log:
        words = [*spawn.python_module(__name__), json.dumps(unstructure(job))]
        return spawn.start(words, stdout=log, stderr=log, env=_ENVIRONMENT)


def _play(job: _SimulatedRun) -> None:
    recording, method, stream = Recording(Path(job.recording)), job.method, Stream(**job.stream)
    # The blocks start evenly apart in the recording, so that each meets its frames at other times.
    scene = recording.scene((job.slot.block - 1) * recording.frames // method.blocks)
    testbed, graph = scene.testbed(stream), scene.workload.graph
    options = RunOptions(
        stream=stream,
        frames=method.frames_in_all,
        duration_s=method.duration_s,
        out=Path(job.out),
        placement=read_placement(job.placement, testbed, testbed.nodes[scene.mobile], graph)
        if job.placement
        else None,
        seed=job.slot.seed,
        conditions=load_conditions(Path(job.conditions), scene.servers) if job.conditions else (),
        history=False,
        warm_up_frames=method.warm_up_frames,
    )
    Simulation(scene, options).play().finish()


if __name__ == "__main__":
    try:
        _play(structure(json.loads(sys.argv[1]), _SimulatedRun))
    except InputError as error:
        print(error)
        sys.exit(2)
