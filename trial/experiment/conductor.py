"""Carry a trial out, or carry on with one: check the nodes, do each run that is left, write the tables."""

import contextlib
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

from ecomobifog.agent.diagnostics.findings import Report
from ecomobifog.agent.meters.bench_log import samples_and_source
from ecomobifog.common.errors import InputError
from ecomobifog.common.units import counted
from ecomobifog.policy.simple import STOCK
from ecomobifog.results.reader import Recorded
from ecomobifog.results.schema.summary import RunSummary
from ecomobifog.trial.experiment import checks, tables
from ecomobifog.trial.experiment.accounts import Account
from ecomobifog.trial.experiment.design import Case, Slot, Trial
from ecomobifog.trial.experiment.folder import Folder
from ecomobifog.trial.experiment.launcher import LOG, Ended, Launcher, launcher
from ecomobifog.trial.experiment.manifest import (
    BenchLogRecord,
    Software,
    TrialStart,
    open_manifest,
    save_manifest,
)
from ecomobifog.trial.experiment.results import Results

ATTEMPTS = 2


class TrialObserver:
    """Is told how a trial goes. This one ignores it."""

    def say(self, text: str) -> None: ...

    def tick(self) -> None:
        """Called each second while the trial waits."""

    def rehearsed(self, run: Recorded) -> None: ...

    def run_begins(self, slot: Slot, results: Results) -> None: ...

    def run_ended(self, account: Account) -> None: ...


def conduct(
    trial: Trial,
    out: Path,
    check: bool = True,
    observer: TrialObserver | None = None,
    recordings: Sequence[Path] = (),
) -> Results:
    """Raises InputError for bad input and OSError for any other stop. Either way, finished runs are kept.

    `recordings` are runs' folders, for a simulated trial.
    """
    folder = Folder(out)
    with folder.locked():
        conductor = _Conductor(trial, folder, observer or TrialObserver())
        try:
            conductor.announce()
            if trial.simulated:
                conductor.simulate_what_is_left(recordings)
            else:
                conductor.run_what_is_left(check)
        except BaseException:
            # On a full disk this fails too, and the first cause is the one to tell.
            with contextlib.suppress(OSError, InputError):
                conductor.write_tables()
            raise
        conductor.take_bench_logs()
        return conductor.write_tables()


class _Conductor:
    def __init__(self, trial: Trial, folder: Folder, observer: TrialObserver) -> None:
        self._trial, self._folder, self._observer = trial, folder, observer
        self._manifest = open_manifest(folder, trial)
        save_manifest(folder, self._manifest)
        self._results = Results.load(folder.path)

    def announce(self) -> None:
        trial, results, say = self._trial, self._results, self._observer.say
        where = "in the simulator" if trial.simulated else self._where()
        say(f"Trial {trial.name}: {counted(len(results.schedule), 'run')} {where}, into {self._folder.path}")
        if finished := len(results.accounts):
            say(f"{finished} of them are finished, and are kept.")

    def run_what_is_left(self, check: bool) -> None:
        trial, results, say = self._trial, self._results, self._observer.say
        pending = results.pending()
        # A new lab's servers have no samples of the last one's.
        if not pending and (trial.lab or self._owed_since_unix_s() is None):
            return
        self._folder.check_space()
        with launcher(trial, self._observer.tick, self._manifest.default_radio) as mobile:
            self._manifest.starts.append(TrialStart(unix_s=time.time(), software=Software()))
            if check and pending:
                self._check(mobile)
            save_manifest(self._folder, self._manifest)
            for slot in pending:
                self._observer.run_begins(slot, results)
                self._rest()
                run = self._run(mobile, slot)
                results.power.add(run)
                self._observer.run_ended(results.add(slot, run))
                if self._owed_since_unix_s() is not None:
                    say("  A node that was cut off can fill its meter's gap when it returns.")
                tables.write_summaries(results)
            if self._owed_since_unix_s() is not None:
                say("Fetching the samples of a node that was cut off.")
                try:
                    self._rehearse(mobile, trial.cases[0], STOCK)
                except (OSError, InputError) as error:
                    say(f"  That failed, so they stay a gap: {error}")

    def simulate_what_is_left(self, recordings: Sequence[Path]) -> None:
        from ecomobifog.trial.experiment import simulating  # which a real trial's mobile need not hold

        trial, folder, observer = self._trial, self._folder, self._observer
        for source in recordings:
            simulating.take_recording(trial, source, folder)
        if not (pending := self._results.pending()):
            return
        self._manifest.starts.append(TrialStart(unix_s=time.time(), software=Software()))
        # The lowest floor comes last, and so is recorded, since it tries the most settings.
        ranked = sorted(trial.cases, key=lambda case: -2 if case.quality is None else -case.quality)
        cases = {folder.recording(case): case for case in ranked}
        if unrecorded := [case for kept, case in cases.items() if not (kept / "run.json").exists()]:
            with launcher(trial, observer.tick, self._manifest.default_radio) as mobile:
                for case in unrecorded:
                    app = f"{case.app} with {case.setting}" if case.setting else case.app
                    observer.say(f"Recording a short run of {app} {self._where()}.")
                    if not _is_whole(ended := mobile.record(case, made := folder.new_check())):
                        raise _stopped(ended, f"the recording of {app}", made)
                    simulating.take_recording(trial, made, folder)
                    shutil.rmtree(made)
        with contextlib.closing(simulating.simulate(trial, pending, folder, observer.tick)) as runs:
            for slot, attempt, ended in runs:
                if ended.status:
                    raise _stopped(ended, f"run {slot.run}", attempt)
                folder.keep(slot, attempt)
                observer.run_begins(slot, self._results)
                observer.run_ended(self._results.add(slot, Recorded(folder.run(slot))))

    def take_bench_logs(self) -> None:
        """A log that was taken in stays, even if its file has since gone."""
        logs, taken = self._trial.bench_logs, self._manifest.bench_logs
        for node in taken.keys() - logs.keys():
            del taken[node]
        for node, log in logs.items():
            if log.path.exists():
                samples, source = samples_and_source(log.path, log.answers, log.volts, log.offset_s)
                self._observer.say(f"Read {log.path.name}: {source}")
                tables.write_bench_log(self._folder.bench_log(node), samples)
                taken[node] = BenchLogRecord(
                    file=log.path.name,
                    covers=log.covers,
                    offset_s=log.offset_s,
                    column=log.answers.column,
                    volts=log.volts,
                    zone=log.answers.zone,
                    measured=source.is_measured(log.measured),
                    read=str(source),
                )
            elif node not in taken:
                self._observer.say(f"Save {node}'s bench log as {log.path}, and give this command again.")

    def write_tables(self) -> Results:
        """From the folder afresh, since later runs may have brought the samples of earlier ones."""
        save_manifest(self._folder, self._manifest)
        results = Results.load(self._folder.path)
        if results.accounts:
            tables.write_summaries(results)
            save_manifest(self._folder, results.filled_manifest())
            tables.write_records(results)
        return results

    def _where(self) -> str:
        return "in the lab, on emulated devices" if self._trial.lab else f"on {self._trial.testbed.name}"

    def _owed_since_unix_s(self) -> float | None:
        return self._results.power.owed_since_unix_s(each.run for each in self._results.accounts)

    def _check(self, mobile: Launcher) -> None:
        trial, say = self._trial, self._observer.say
        say("Checking the nodes, with one frame of each app.")
        ended = mobile.doctor(folder := self._folder.new_check())
        if (report := ended.read(Report)) is None:
            raise _stopped(ended, "the check", folder)
        self._manifest.starts[-1].doctor = ended.printed
        faults = checks.doctor_faults(report)
        strategy = STOCK if set(trial.strategies) == {STOCK} else "exact"
        for case in () if faults else {case.app: case for case in trial.cases}.values():
            run = self._rehearse(mobile, case, strategy)
            self._refuse_a_change(run)
            self._observer.rehearsed(run)
            faults += checks.rehearsal_faults(run)
            for warning in checks.rehearsal_warnings(run, trial.method):
                say(f"  Warning: {warning}.")
        if faults:
            raise OSError(
                f"not ready: {'; '.join(dict.fromkeys(faults))} (--no-check runs the trial regardless)"
            )

    def _rehearse(self, mobile: Launcher, case: Case, strategy: str) -> Recorded:
        ended = mobile.rehearse(case, strategy, folder := self._folder.new_check(), self._owed_since_unix_s())
        if not _is_whole(ended):
            raise _stopped(ended, f"a frame of {case.app}", folder)
        self._results.power.add(run := Recorded(folder), counted=False)
        return run

    def _refuse_a_change(self, run: Recorded) -> None:
        if change := checks.changed_since([each.run for each in self._results.accounts], run):
            raise InputError(
                f"{change}, so this run cannot be averaged with the finished ones; "
                "undo the change to resume, or choose another folder with --out"
            )

    def _rest(self) -> None:
        until_s = time.monotonic() + self._trial.method.rest_s
        while (left_s := until_s - time.monotonic()) > 0:
            self._observer.tick()
            time.sleep(min(left_s, 1))

    def _run(self, mobile: Launcher, slot: Slot) -> Recorded:
        attempts_left = ATTEMPTS
        while True:
            self._folder.check_space()
            ended = mobile.run(slot, attempt := self._folder.new_attempt(slot), self._owed_since_unix_s())
            self._folder.check_space()  # Frames whose sinks met a full disk are not the strategy's failures.
            if _is_whole(ended):
                self._refuse_a_change(Recorded(attempt))
                self._folder.keep(slot, attempt)
                return Recorded(self._folder.run(slot))
            attempts_left -= 1
            if ended.status == 2 or not attempts_left:
                raise _stopped(ended, f"run {slot.run}", attempt)
            self._observer.say(f"  It broke off ({ended.last_words}), and runs again.")
            self._rest()


def _is_whole(ended: Ended) -> bool:
    """A run whose every frame failed is a result. One that crashed, or whose source broke, is not."""
    if (summary := ended.read(RunSummary)) is None or summary.interrupted:
        return False
    return ended.status == 0 or (ended.status == 1 and summary.frames_in > 0 and not summary.frames_done)


def _stopped(ended: Ended, what: str, folder: Path) -> Exception:
    kind = InputError if ended.status == 2 else OSError
    return kind(f"{what} ended with status {ended.status}: {ended.last_words} (see {folder / LOG})")
