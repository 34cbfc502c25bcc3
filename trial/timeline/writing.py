"""trace.json for a run's folder or a trial's, and what it cannot show."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from ecomobifog import __version__
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import replacing
from ecomobifog.common.units import format_quantity
from ecomobifog.results.caveats import CUT_OFF
from ecomobifog.results.reader import Recorded, naming_damage
from ecomobifog.results.samples import Sample
from ecomobifog.trial.experiment.folder import Folder, NoRunYet, holds_trial
from ecomobifog.trial.experiment.manifest import BenchLogRecord, read_manifest
from ecomobifog.trial.timeline.events import OPENING, TraceWriter
from ecomobifog.trial.timeline.run import PowerCounters, RunDrawer

VERSION = 1


class WrittenTrace(NamedTuple):
    path: Path
    events: int
    notes: list[str]


class _Entry(NamedTuple):
    run: Recorded
    title: str | None  # None for a trial's check, which is read only for the meter samples that it fetched
    facts: Mapping[str, object]


def write_trace(path: Path) -> WrittenTrace:
    with naming_damage(path):
        entries, bench_logs = _of_trial(Folder(path)) if holds_trial(path) else (_of_run(path), {})
        _check_is_ours(target := path / "trace.json")
        with replacing(target) as file:
            power = PowerCounters(trace := TraceWriter(file))
            origin_unix_s = min(entry.run.started_unix_s for entry in entries if entry.title)
            end_s, unstarted = _draw_runs(trace, power, entries, origin_unix_s)
            for node, log in bench_logs.items():
                samples = (
                    Sample(start_s - origin_unix_s, stop_s - origin_unix_s, energy_j, flags)
                    for start_s, stop_s, energy_j, flags in Folder(path).bench_samples(node)
                    if start_s - origin_unix_s < end_s
                )
                power.add(node, "measured" if log.measured else "modelled", "bench log", samples)
            power.finish(end_s)
            runs = [entry.run for entry in entries if entry.title]
            notes = list(_notes(runs, power.sources, unstarted, trace.backward_flows))
            for note in notes:  # Perfetto does not show a file's metadata beside its tracks.
                trace.slice(trace.results(), "notes", note, 0, end_s, {})
            about = {"version": VERSION, "ecomobifog": __version__, "started_unix_s": origin_unix_s}
            trace.finish(about | {"notes": notes})
    return WrittenTrace(target, trace.events, notes)


def _of_run(path: Path) -> list[_Entry]:
    summary = (run := Recorded(path)).summary
    facts = {"app": summary.app, "deadline_s": summary.deadline_s, "strategy": summary.strategy}
    return [_Entry(run, summary.strategy, facts)]


def _of_trial(folder: Folder) -> tuple[list[_Entry], dict[str, BenchLogRecord]]:
    manifest = read_manifest(folder)
    if not (runs := folder.finished(manifest.design.schedule)):
        raise NoRunYet(folder.path)
    entries = [_Entry(run, f"run {slot.run}: {slot.strategy}", asdict(slot)) for slot, run in runs.items()]
    if not manifest.design.simulated:
        entries += [_Entry(Recorded(check), None, {}) for check in folder.checks()]
    return sorted(entries, key=lambda entry: entry.run.started_unix_s), manifest.bench_logs


def _check_is_ours(path: Path) -> None:
    """A run's folder is also its app's, which may have a file of this name."""
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(OPENING)) != OPENING.encode():
                raise InputError(f"{path}: was not written by `report --trace`; move it, and try again")


def _draw_runs(
    trace: TraceWriter, power: PowerCounters, entries: Sequence[_Entry], origin_unix_s: float
) -> tuple[float, int]:
    """Returns when the last run ends, and how many frames never started."""
    for node in (node for entry in entries for node in entry.run.nodes):
        trace.node(node)  # Also one that ran no task.
    end_s, unstarted = 0.0, 0
    for run, title, facts in entries:
        offset_s = run.started_unix_s - origin_unix_s
        if title:  # Runs stay apart even if the mobile's wall clock was set back between them.
            offset_s = max(offset_s, end_s)
        drawer = RunDrawer(trace, power, run, offset_s)
        if title or offset_s > 0:
            drawer.draw_meters()
        if title:
            drawer.draw_events()
            drawer.draw_frames()
            end_s, unstarted = drawer.end_s, unstarted + drawer.unstarted
            title += ", simulated" * run.summary.simulated
            trace.slice(trace.results(), "runs", title, offset_s, end_s - offset_s, facts)
    return end_s, unstarted


def _notes(runs: Sequence[Recorded], sources: set[str], unstarted: int, backward: int) -> Iterator[str]:
    if any(run.summary.cut_off for run in runs):
        yield CUT_OFF
    if simulated := any(run.summary.simulated for run in runs):
        yield "All times and energy here are simulated. No device ran these frames."
    elif "measured" not in sources:
        yield "No power here was measured."
    if "simulated" in sources and not simulated:
        yield "A counter of simulated power comes from a simulated meter or an estimate."
    if any(run.summary.accounting == 1 for run in runs):
        yield (
            "An earlier release stored these results. Their modelled power covers only finished tries: "
            "it lacks radios' base power, other traffic, lost tries and profiling. Their frames have no kind."
        )
    errors_s = [node.clock_error_s for run in runs for node in run.nodes.values() if node.clock_error_s]
    if errors_s:
        yield f"Servers' times are on the mobile's clock, to within {format_quantity(max(errors_s), 's')}."
    if backward:
        yield f"Flows left out because that error would make them run backwards: {backward}."
    if unstarted:
        yield f"Frames left out because they never started, such as dropped ones: {unstarted}."
    if any(run.summary.frames_retried or run.summary.frames_failed for run in runs):
        yield "Tasks and messages are recorded only for the attempt that finished a frame."
