"""The trial's tables, each made afresh from the finished runs. See docs/reference/trials.md."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from ecomobifog.common.paths import write_whole
from ecomobifog.results.accounts import SHARE, WHOLE_HOST, Basis
from ecomobifog.results.samples import Sample
from ecomobifog.results.writer import COLUMNS, cell
from ecomobifog.trial.experiment.accounts import COUNTS, Account
from ecomobifog.trial.experiment.folder import Folder
from ecomobifog.trial.experiment.results import Results

_SAMPLE_COLUMNS = ("start_unix_s", "end_unix_s", "energy_j", "flags")

Row = Mapping[str, object]  # a cell for each column, in order


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        map(cell, row) for rows in ([header], rows) for row in rows
    )
    write_whole(path, text.getvalue())


def write_named_rows(path: Path, rows: Sequence[Row]) -> None:
    write_table(path, list(rows[0]), (row.values() for row in rows))


def take_setting(case: dict[str, object]) -> dict[str, object]:
    """Removes these from a case's or a slot's fields, since new columns go at the end."""
    return {key: case.pop(key) for key in ("quality", "knobs")}


def write_bench_log(path: Path, samples: Iterable[Sample]) -> None:
    rows = ((_unix(s.start_s), _unix(s.end_s), s.energy_j, s.flags) for s in samples)
    write_table(path, _SAMPLE_COLUMNS, rows)


def write_summaries(results: Results) -> None:
    """The small tables, which are kept up to date after every run."""
    if accounts := results.accounts:
        write_named_rows(results.path / "runs.csv", [_run_row(each, results) for each in accounts])
        write_named_rows(
            results.path / "nodes.csv", [row for a in accounts for row in _node_rows(a, results)]
        )


def write_records(results: Results) -> None:
    """Every run's records in one file of each kind, with a `run` column to join on."""
    warm_up = results.method.warm_up_frames if results.method else 0
    for table in ("frames", "tasks", "transfers", "energy"):
        columns = COLUMNS[table].split()
        rows = (
            (
                each.slot.run,
                int(int(row["frame"]) < warm_up),
                *(_typed(row.get(key, ""), key) for key in columns),
                int(each.run.summary.simulated),
            )
            for each in results.accounts
            for row in each.run.rows(table)
        )
        write_table(results.path / f"{table}.csv", ["run", "warm_up", *columns, "simulated"], rows)
    write_table(results.path / "power.csv", ["run", *COLUMNS["power"].split()], _power_rows(results))
    events = ({"run": each.slot.run} | event for each in results.accounts for event in each.run.event_lines())
    write_whole(results.path / "events.jsonl", "".join(json.dumps(event) + "\n" for event in events))


def _unix(time_s: float) -> str:
    """`cell` keeps twelve figures, which would round a Unix time to 10 ms."""
    return f"{time_s:.6f}"


def _typed(text: str, column: str) -> object:
    """A negative number must not be taken for a formula."""
    return float(text) if text.startswith("-") and column.endswith(("_s", "_j")) else text


def _run_row(each: Account, results: Results) -> Row:
    run, mobile = each.run, each.run.mobile
    meter = results.power.meters.get(mobile)
    energies = {
        "modelled": each.total(SHARE, list(run.nodes)),
        "mobile_modelled": each.total(SHARE, [mobile]),
        "mobile_metered": each.total(Basis(meter.source, meter.scope) if meter else Basis("", ""), [mobile]),
    }
    errors_s = [node.clock_error_s for node in run.nodes.values() if node.clock_error_s is not None]
    agreement, slot = run.summary.agreement, asdict(each.slot)
    setting = take_setting(slot)
    return {
        **slot,
        "started_unix_s": _unix(run.started_unix_s),
        "window_start_s": each.start_s,
        "window_end_s": each.end_s,
        **{f"frames_{kind}": each.counts[kind] for kind in COUNTS},
        "predicted_time_s": each.predicted_time_s,
        "median_time_s": each.median_time_s,
        "p95_time_s": each.p95_time_s,
        **{
            f"{name}_{part}_j_per_frame": joules
            for name, energy in energies.items()
            for part, joules in (("gross", energy.gross_j), ("above_idle", energy.above_idle_j))
        },
        "mobile_metered_source": meter and meter.source,
        "replans": run.summary.replans,
        "retunes": run.summary.retunes,
        "clock_error_s": max(errors_s, default=None),
        "attempts": 1 + Folder(results.path).abandoned(each.slot),
        "flags": each.describe_flags(),
        "start_modelled_j": run.summary.start and run.summary.start.energy_modelled_j,
        "simulated": int(run.summary.simulated),
        **setting,
        "agreement": agreement and agreement.mean,
        "agreement_low": agreement and agreement.low,
        "agreement_high": agreement and agreement.high,
    }


def _node_rows(each: Account, results: Results) -> Iterator[Row]:
    for (node, basis), energy in each.energy.items():
        record = each.run.nodes.get(node)
        yield {
            "run": each.slot.run,
            "node": node,
            "energy_source": "simulated" if each.run.summary.simulated else basis.source,
            "scope": basis.scope,
            "meter": None if basis in (SHARE, WHOLE_HOST) else results.power.meters[node].name,
            "gross_j_per_frame": energy.gross_j,
            "above_idle_j_per_frame": energy.above_idle_j,
            "idle_w": energy.idle_w,
            "clock_error_s": record.clock_error_s if record else None,
            "flags": "; ".join(flag.text for flag in each.flags if flag.node == node),
        }


def _power_rows(results: Results) -> Iterator[tuple[object, ...]]:
    power = results.power
    for each in results.accounts:
        for node, samples in power.samples(each.run).items():
            key = (each.slot.run, node, power.meters[node].name, power.source(node))
            for start_s, end_s, energy_j, flags in samples:
                yield *key, round(start_s, 6), round(end_s, 6), energy_j, flags
