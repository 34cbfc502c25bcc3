import csv
import itertools
import json
import shutil
import tracemalloc
from collections import Counter, defaultdict
from pathlib import Path

import pytest
from commands import rows
from made_up_trial import APART_S, EPOCH_S, MadeUp, steady
from perfetto_engine import query

from ecomobifog.cli import main
from ecomobifog.results.writer import COLUMNS
from ecomobifog.trial.experiment.tables import write_table
from ecomobifog.trial.timeline.writing import write_trace

STORED = Path(__file__).parents[2] / "compatibility" / "stored"
FOG = '=f"og\\'


def put(folder, table, own):
    header = COLUMNS[table].split()
    write_table(folder / f"{table}.csv", header, ([row.get(key) for key in header] for row in own))


def pipelined(tmp_path, frames=6, skew_s=0.0):
    """Frames start each 0.1 s and overlap on the fog and on its link. The fog's clock is `skew_s` early."""
    trial = MadeUp(tmp_path, names=("pi", FOG))
    folder = trial.run(trial.slots[0], "d", on=FOG)
    starts = [(n, 6 + n / 10) for n in range(frames)]
    done = {"status": "done", "tries": 1, "charged_s": 0.1}
    put(folder, "frames", ({"frame": n, "start_s": s, "end_s": s + 0.5, **done} for n, s in starts))
    work = {"task": "work", "node": FOG, "wall_s": 0.25}
    put(folder, "tasks", ({"frame": n, "start_s": s + 0.15 - skew_s, **work} for n, s in starts))
    hops = [("pi", FOG, 0, 0.15), (FOG, "pi", 0.4 - skew_s, 0.05)]
    keys = ("frame", "sender", "receiver", "start_s", "duration_s")
    sent = ((n, a, b, s + after_s, took_s) for n, s in starts for a, b, after_s, took_s in hops)
    put(folder, "transfers", (dict(zip(keys, row, strict=True)) for row in sent))
    joules = {"node": FOG, "idle_modelled_j": 0.1, "dynamic_modelled_j": 0.2}
    put(folder, "energy", ({"frame": n, **joules} for n, _ in starts))
    return folder


class Trace:
    def __init__(self, folder):
        whole = json.loads(write_trace(folder).path.read_bytes())
        self.events, self.notes = whole["traceEvents"], " ".join(whole["metadata"]["notes"])
        self.groups = {e["pid"]: e["args"]["name"] for e in self.events if e["name"] == "process_name"}
        self.slices = [e for e in self.events if e["ph"] == "X"]

    def row(self, name):
        return [e for e in self.slices if e["cat"] == name]

    def counter(self, node, name):
        own = [e for e in self.events if e["ph"] == "C" and self.groups[e["pid"]] == f"node {node}"]
        return [(e["ts"] / 1e6, e["args"]["W"]) for e in own if e["name"] == name]

    def flows(self):
        ends = defaultdict(list)
        for e in (e for e in self.events if e["ph"] in "sf"):
            [held] = (s for s in self.slices if s["tid"] == e["tid"] and 0 <= e["ts"] - s["ts"] < s["dur"])
            ends[e["id"]].append((held["name"], held["args"]["frame"]))
        return Counter(map(tuple, ends.values()))


def path_of(frame):
    names = ["source", "message", "work", "message", "sinks"]
    return list(itertools.pairwise((name, frame) for name in names))


def test_overlapping_work_gets_more_tracks_and_each_flow_stays_in_its_frame(tmp_path):
    trace = Trace(pipelined(tmp_path))
    assert {f"node {FOG}", "node pi", f"link pi → {FOG}", f"link {FOG} → pi"} < set(trace.groups.values())
    assert len({task["tid"] for task in trace.row("tasks")}) == 3
    for a, b in itertools.combinations(trace.slices, 2):
        assert a["tid"] != b["tid"] or a["ts"] + a["dur"] <= b["ts"] or b["ts"] + b["dur"] <= a["ts"]
    assert trace.flows() == Counter(flow for frame in range(6) for flow in path_of(frame))


def test_a_flow_that_clock_error_reverses_is_left_out_and_counted(tmp_path):
    trace = Trace(pipelined(tmp_path, skew_s=0.2))
    assert (("message", 0), ("work", 0)) not in trace.flows()
    assert "backwards: 6." in trace.notes


def test_power_is_labelled_by_its_source_and_a_gap_is_never_zero(tmp_path):
    trial = MadeUp(tmp_path)
    samples = steady(2, 0, 7) + steady(None, 7, 8, flags="charging") + steady(5, 8, 9)
    trace = Trace(trial.run(trial.slots[0], "dlfxd", samples={"pi": samples}))
    assert {round(watts, 6) for _, watts in trace.counter("pi", "measured power (ina)")} == {2, 5}
    gaps = [(e["ts"], e["dur"], e["args"]) for e in trace.row("gaps in measured power (ina)")]
    assert gaps == [(7e6, 1e6, {"flags": "charging"}), (9e6, 1e6, {})]
    assert trace.counter("pi", "modelled power") == [(6, 5), (7, 5), (9, 5)]
    assert [(e["ts"], e["dur"]) for e in trace.row("gaps in modelled power")] == [(8e6, 1e6)]
    assert [e["name"] for e in trace.row("frames")] == ["frame", "late frame", "failed frame", "frame"]
    assert "dropped ones: 1." in trace.notes
    assert "No power here was measured" not in trace.notes


def test_a_backup_does_not_end_the_plan_in_force(tmp_path):
    trial = MadeUp(tmp_path)
    events = trial.run(trial.slots[0]) / "events.jsonl"
    first = json.loads(events.read_text())
    later = [{"event": "backup", "plan": 2, "time_s": 7}, {"event": "retune", "plan": 3, "time_s": 9}]
    events.write_text("".join(json.dumps(first | event) + "\n" for event in [{}, *later]))
    plans = Trace(events.parent).row("plans")
    assert [(e["name"], e["ts"], e["dur"]) for e in plans] == [("plan 1", 6e6, 3e6), ("plan 3", 9e6, 1e6)]


def test_a_trials_runs_share_one_axis_with_late_samples_and_a_bench_log(tmp_path):
    trial = MadeUp(tmp_path)
    trial.run(trial.slots[0], samples={"fog": steady(8, 0, 5)})
    trial.run(trial.slots[1], samples={"fog": steady(9, 4 - APART_S, 10 - APART_S) + steady(7, 0, 10)})
    manifest = json.loads((trial.path / "manifest.json").read_text())
    log = {"file": "b.csv", "covers": "all", "offset_s": 0, "column": None, "volts": None, "zone": None}
    (trial.path / "manifest.json").write_text(json.dumps(manifest | {"bench_logs": {"pi": log}}))
    (trial.path / "bench").mkdir()
    with (trial.path / "bench/pi.csv").open("w", newline="") as file:
        bench = [(EPOCH_S + s, EPOCH_S + s + 50, 150, "") for s in range(0, 500, 50)]
        csv.writer(file).writerows([("start_unix_s", "end_unix_s", "energy_j", "flags"), *bench])
    trace = Trace(trial.path)
    assert [(e["ts"], e["args"]["run"]) for e in trace.row("runs")] == [(0, 1), (APART_S * 1e6, 2)]
    fog = {at_s: round(watts) for at_s, watts in trace.counter("fog", "measured power (ina)")}
    assert (fog[4.5], fog[5], fog[9.9], fog[100]) == (8, 9, 9, 7)
    assert trace.counter("pi", "measured power (bench log)") == [(0, 3), (50, 3), (100, 3)]


@pytest.mark.parametrize("name", ["run", "finished", "interrupted"])
def test_the_first_releases_results_give_what_they_have_and_say_what_they_lack(name, tmp_path):
    trace = Trace(folder := shutil.copytree(STORED / name, tmp_path / name))
    assert len(trace.row("tasks")) == len(rows(folder / "tasks.csv"))
    assert len(trace.row("messages")) == len(rows(folder / "transfers.csv"))
    assert trace.counter("pi", "simulated power")
    assert "covers only finished tries" in trace.notes


def test_the_area_under_modelled_power_is_the_runs_energy(tmp_path):
    trace = Trace(folder := shutil.copytree(STORED / "run", tmp_path / "run"))
    end = (float(rows(folder / "frames.csv")[-1]["end_s"]), 0)
    steps = [
        pair for n in ("pi", "fog") for pair in itertools.pairwise([*trace.counter(n, "modelled power"), end])
    ]
    total_j = sum(float(frame["energy_modelled_j"]) for frame in rows(folder / "frames.csv"))
    area_j = sum(watts * (next_s - at_s) for (at_s, watts), (next_s, _) in steps)
    assert area_j == pytest.approx(total_j, rel=1e-5)


def test_the_command_keeps_an_apps_own_file_and_names_a_damaged_record(tmp_path, capsys):
    folder = pipelined(tmp_path)
    command, target = ["report", str(folder), "--trace", "--json"], folder / "trace.json"
    target.write_text("[1]")
    assert main(command) == 2
    assert target.read_text() == "[1]"
    target.unlink()
    assert [main(command), main(command)] == [0, 0]
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["trace"] == str(target)
    before = target.read_bytes()
    (folder / "tasks.csv").write_text((folder / "tasks.csv").read_text().replace("0.25", "nan"))
    assert main(command) == 2
    assert "damaged" in capsys.readouterr().err
    assert target.read_bytes() == before


@pytest.mark.slow
def test_memory_does_not_grow_with_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr("ecomobifog.trial.timeline.events._REMEMBERED", 16)
    peaks = []
    for frames in (1, 100, 700):
        (tmp_path / str(frames)).mkdir()
        folder = pipelined(tmp_path / str(frames), frames)
        tracemalloc.start()
        write_trace(folder)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 50_000
    assert len({task["tid"] for task in Trace(folder).row("tasks")}) == 3


@pytest.mark.slow
@pytest.mark.node
@pytest.mark.parametrize("skew_s", [0.2, None])
def test_perfetto_imports_every_slice_flow_and_counter(skew_s, tmp_path):
    stored = skew_s is None
    folder = (
        shutil.copytree(STORED / "finished", tmp_path / "t") if stored else pipelined(tmp_path, 6, skew_s)
    )
    trace = Trace(folder)
    frame = "extract_arg({}.arg_set_id, 'args.frame')".format
    troubles, slices, flows, counters = query(
        folder / "trace.json",
        "select name, value from stats where value and (severity != 'info' or name glob 'flow_*')",
        "select name, ts / 1000, dur / 1000, depth from slice",
        f"select a.name, {frame('a')} as f, b.name as n, {frame('b')} as g from flow"
        " join slice a on a.id = slice_out join slice b on b.id = slice_in",
        "select p.name, t.name as n from counter c join process_counter_track t on t.id = c.track_id"
        " join process p using (upid)",
    )
    assert troubles == []
    assert sorted(slices) == sorted((e["name"], e["ts"], e["dur"], 0) for e in trace.slices)
    assert Counter((row[:2], row[2:]) for row in flows) == trace.flows()
    ours = [(trace.groups[e["pid"]], f"{e['name']} W") for e in trace.events if e["ph"] == "C"]
    assert Counter(counters) == Counter(ours)
