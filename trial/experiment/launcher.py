"""Run the mobile's commands, one at a time, on this host or in the lab."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple, TypeVar

from ecomobifog.common import spawn
from ecomobifog.common.paths import write_whole
from ecomobifog.common.typed import Plain, ShapeError, structure
from ecomobifog.lab import Lab
from ecomobifog.results.writer import read_pairs
from ecomobifog.trial.experiment.design import WEIGHTED, Case, Slot, Trial
from ecomobifog.trial.experiment.scenarios import as_toml

LOG = "run.log"
TICK_S = 1.0
LONGEST_RECORDING_S = 30.0

_T = TypeVar("_T")


class Ended(NamedTuple):
    status: int
    printed: Plain
    last_words: str

    def read(self, kind: type[_T]) -> _T | None:
        """What the command printed, or None if that is anything else, such as an error."""
        try:
            return structure(self.printed, kind)
        except ShapeError:
            return None


def last_words(folder: Path) -> str:
    lines = (folder / LOG).read_text(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("ecomobifog: ") if lines else "it said nothing"


def write_conditions(trial: Trial, slot: Slot, folder: Path) -> Path | None:
    """None if the run's scenario changes nothing."""
    if not (conditions := trial.scenarios[slot.scenario].expand(slot.seed)):
        return None
    write_whole(script := folder / "conditions.toml", as_toml(conditions))
    return script


class Launcher:
    def __init__(
        self, trial: Trial, lab: Lab | None, tick: Callable[[], None], default_radio: str | None
    ) -> None:
        self._default_radio = default_radio
        self._trial, self._lab, self._tick = trial, lab, tick

    def doctor(self, folder: Path) -> Ended:
        return self._call("doctor", [], folder)

    def rehearse(self, case: Case, strategy: str, folder: Path, since_unix_s: float | None) -> Ended:
        return self._run(case, folder, since_unix_s, strategy=strategy, frames=1)

    def record(self, case: Case, folder: Path) -> Ended:
        """For the simulator, which needs every node profiled, and frames that do not overlap."""
        method = self._trial.method
        seconds = min(method.duration_s or LONGEST_RECORDING_S, LONGEST_RECORDING_S)
        case = replace(case, service="seq", scheduling="sts")
        return self._run(case, folder, None, strategy="exact", frames=method.frames_in_all, seconds=seconds)

    def run(self, slot: Slot, folder: Path, since_unix_s: float | None) -> Ended:
        method = self._trial.method
        strategy, placement = self._trial.how_to_run(slot.strategy)
        return self._run(
            slot.case,
            folder,
            since_unix_s,
            strategy=strategy,
            placement=placement,
            seed=slot.seed,
            frames=method.frames_in_all,
            seconds=method.duration_s,
            idle=method.idle_s or None,
            conditions=write_conditions(self._trial, slot, folder),
            warm_up=method.warm_up_frames or None,
        )

    def _run(self, case: Case, folder: Path, since_unix_s: float | None, **more: object) -> Ended:
        given = self._trial.inputs.get(case.app)
        beside = self._trial.path.absolute().parent / given if given else None
        flags = {
            "app": case.app,
            "input": beside if beside and os.path.exists(beside) else given,
            "deadline": case.deadline_s,
            "objective": None if case.objective == WEIGHTED else case.objective,
            "service": case.service,
            "scheduling": case.scheduling,
            "quality": "off" if case.quality is None else case.quality,
            "history": "off",  # or one strategy's runs would teach another's
            "default-radio": self._default_radio,
            "power-since": since_unix_s,
            "out": folder,
            **more,
        }
        words = [f"--{flag.replace('_', '-')}={value}" for flag, value in flags.items() if value is not None]
        words += [f"--knob={name}={value}" for name, value in read_pairs(case.knobs).items()]
        return self._call("run", ["--quiet", *words], folder)

    def _call(self, command: str, flags: list[str], folder: Path) -> Ended:
        with (folder / LOG).open("ab") as log:
            process = self._spawn(command, ["--json", *flags], log)
        try:
            printed = spawn.read_output(process, self._tick, TICK_S)
        finally:
            spawn.stop([process])  # It undoes its settings before we go.
        try:
            fields = json.loads(printed)
        except ValueError:
            fields = {}
        return Ended(process.returncode, fields, fields.get("error", last_words(folder)))

    def _spawn(self, command: str, flags: list[str], log: IO[bytes]) -> spawn.Process:
        trial = self._trial
        if self._lab:
            return self._lab.spawn(trial.mobile, command, *flags, stdout=spawn.PIPE, stderr=log)
        words = [
            *spawn.python_module("ecomobifog"),
            command,
            str(trial.testbed.path),
            f"--node={trial.mobile}",
        ]
        return spawn.start([*words, *flags], stdout=spawn.PIPE, stderr=log, env=spawn.tied_to_parent())


@contextlib.contextmanager
def launcher(trial: Trial, tick: Callable[[], None], default_radio: str | None) -> Iterator[Launcher]:
    """`tick` is called each second while a command runs."""
    with Lab(trial.testbed, trial.netns) if trial.lab else contextlib.nullcontext() as lab:
        yield Launcher(trial, lab, tick, default_radio)
