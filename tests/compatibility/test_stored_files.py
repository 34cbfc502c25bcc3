"""Files that each release wrote or read open whole. record_files.py had the releases write them."""

import json
import os
import re
import runpy
import shutil
from pathlib import Path

import pytest
from commands import ecomobifog, rows
from device_broker import write_testbed
from fake_kernel import get
from promises import FIRST, INPUTS, RELEASES, SECOND, copy_stored, losses, read_json, read_table
from rig import Run, lab_of

from ecomobifog import __version__
from ecomobifog.tasks.codec import decode, encode

VALUES = runpy.run_path(str(INPUTS / "values.py"))["VALUES"]


since_the_second = pytest.mark.parametrize("release", [SECOND], ids=str)


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture
def folder(tmp_path, release):
    return copy_stored(tmp_path, release)


def answer(folder, *words, **options):
    done = ecomobifog(*words, "--json", cwd=folder, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def recorded(folder, name):
    return read_json(folder / "answers" / f"{name}.json")


def profiled(folder, release):
    """The power models of the CPU and the radio, as the release read them from its profile."""
    profile = read_json(folder / "state/profiles/field/pi.json")
    cpu, radio = profile["cpu"]["fitted"], profile["radios"]["fog"]["fitted"]
    return (cpu, radio) if release == FIRST else tuple(recorded(folder, "power"))


def figures(answers):
    """The wording may change, but not the numbers in it, apart from those of intervals."""
    words = re.sub(r"\([^)]*interval[^)]*\)", "", " ".join(answers.values()))
    return set(re.findall(r"\d+(?:\.\d+)?", words))


def interval_ends(columns):
    """The release's could be negative joules or a saving over 100 %, so their method was corrected."""
    return [column for column in columns if re.search("_(low|high)_", column)]


def impossible(column, value):
    """A saving over 100 %, which came from a meter's noise, is now unknown."""
    return column.endswith("saving_fraction") and float(value or 0) > 1


def contents(folder, pattern):
    return {path: path.read_bytes() for path in folder.glob(pattern)}


@pytest.mark.parametrize("name", ["run", "finished", "interrupted"])
@pytest.mark.slow
def test_a_report_gives_the_figures_that_the_release_gave(folder, name):
    records = contents(folder / name, "*" if name == "run" else "runs/*/*")
    old, new = recorded(folder, f"report-{name}"), answer(folder, "report", name)
    for row in old["estimates"]:
        row |= {column: None for column, value in row.items() if impossible(column, value)}
    assert losses(old, new, ignore=("answers", "caveats", *interval_ends(old["estimates"][0]))) == []
    assert figures(old["answers"]) <= figures(new["answers"])
    assert len(new["caveats"]) >= len(old["caveats"])
    assert (folder / new["report"]).is_file()
    assert list(folder.glob(f"{name}/figures/*.svg"))
    assert {path: path.read_bytes() for path in records} == records


@pytest.mark.slow
def test_a_finished_trial_repeats_no_run_and_gives_the_same_tables(folder, release):
    out, tables = folder / "finished", sorted(path.name for path in release.stored.glob("finished/*.csv"))
    records = contents(out, "runs/*/*")
    for name in tables:
        (out / name).unlink()
    answer(folder, "trial", "finished.toml", "--out=finished")
    assert contents(out, "runs/*/*") == records
    assert "summary.csv" in tables
    for name in tables:
        old, new = read_table(release.stored / "finished" / name), read_table(out / name)
        for line in old[1:]:
            line[:] = ["" if impossible(*cell) else cell[1] for cell in zip(old[0], line, strict=True)]
        # A run's flags are words for people.
        kept = [at for at, column in enumerate(old[0]) if column not in ("flags", *interval_ends(old[0]))]
        assert new[0][: len(old[0])] == old[0], name
        old, new = ([[line[index] for index in kept] for line in table] for table in (old, new))
        assert losses(old, new, at=name) == []


@pytest.mark.slow
def test_an_interrupted_trial_resumes_with_only_the_run_that_it_lacked(folder, release):
    out = folder / "interrupted"
    records = contents(out, "runs/*/*")
    told = answer(folder, "trial", "interrupted.toml", "--out=interrupted", "--no-check")
    assert (recorded(folder, "report-interrupted")["runs_finished"], told["runs_finished"]) == (2, 3)
    assert {path: path.read_bytes() for path in records} == records
    runs = rows(out / "runs.csv")
    planned = [(slot["scenario"], slot["strategy"]) for slot in recorded(folder, "schedule")["schedule"]]
    assert [(run["scenario"], run["strategy"]) for run in runs] == planned
    assert [run["attempts"] for run in runs] == ["1", "1", "2"]
    radio = (
        "paper"
        if release == FIRST
        else read_json(release.stored / "interrupted/manifest.json")["default_radio"]
    )
    manifest = read_json(out / "manifest.json")
    assert manifest["default_radio"] == radio
    assert [start["software"]["ecomobifog"] for start in manifest["starts"]] == ["0.1.0", __version__]
    first_frames = [rows(out / "runs" / run / "frames.csv")[0] for run in ("0001", "0003")]
    assert first_frames[0]["digest"] == first_frames[1]["digest"] != ""


def test_a_trial_file_gives_the_same_schedule(folder):
    assert losses(recorded(folder, "schedule"), answer(folder, "trial", "interrupted.toml", "--list")) == []


@pytest.mark.parametrize(("name", "file"), [("problem", "problem.toml"), ("run", "run/problem.toml")])
def test_a_problem_file_gives_the_same_plan(folder, name, file):
    searched = "solve_s", "lower_bound_j", "gap"
    assert losses(recorded(folder, f"solve-{name}"), answer(folder, "solve", file), searched, rel=1e-3) == []


@pytest.mark.slow
def test_the_testbed_and_app_that_init_wrote_still_run(folder):
    assert answer(folder, "lab", "starter/testbed.toml", "--frames=2")["frames_done"] == 2


def test_the_profile_gives_the_cpu_its_power_model(folder, release):
    fitted, _ = profiled(folder, release)
    testbed = write_testbed(folder, mobile='meter = "off"')
    environment = os.environ | {"ECOMOBIFOG_STATE": str(folder / "state")}
    shutil.rmtree(folder / "state/undo")
    # With no meter it sweeps nothing, and says what runs on that board use.
    done = ecomobifog("calibrate", testbed, "--sysfs", folder / "sys", "--json", env=environment)
    expected = {name: {"value": value, "source": "calibrated"} for name, value in fitted.items()}
    assert losses(expected, json.loads(done.stdout)["power"]) == []


def test_a_run_uses_the_profiles_radio_and_obeys_the_conditions_file(folder, release):
    _, fitted = profiled(folder, release)
    shutil.rmtree(folder / "state/undo")
    flags = "--frames=6", "--placement=stirred=fog", f"--conditions={folder / 'conditions.toml'}"
    with lab_of(folder / "testbed.toml") as lab:
        run = Run(lab, folder / "out", *flags, node="pi", env={"ECOMOBIFOG_STATE": str(folder / "state")})
        result = run.result()
    radio = next(link for link in result["link_power"] if link["from"] == "pi")
    assert losses(fitted | {"sources": dict.fromkeys(fitted, "calibrated")}, radio) == []
    old = [json.loads(line) for line in (folder / "run/events.jsonl").read_text("utf-8").splitlines()]
    old = [event for event in old if event["event"] == "condition"]
    assert len(old) == 2
    assert losses(old, run.events("condition"), ignore=("time_s", "text")) == []


def test_restore_undoes_what_the_killed_release_left(folder):
    (record,) = folder.glob("state/undo/*.json")
    # A record names its boot and its files, so it is brought to this boot and this copy of them.
    boot = get(Path("/proc/sys/kernel/random/boot_id"))
    record.write_text(
        record.read_text().replace("the-recorded-boot", boot).replace("/srv/field", str(folder))
    )
    limits = [folder / f"sys/devices/system/cpu/cpufreq/policy0/scaling_{end}_freq" for end in ("min", "max")]
    assert get(limits[0]) == get(limits[1])
    told = answer(folder, "restore", "--state=state")
    assert (len(told["restored"]), told["failed"]) == (1, [])
    assert list(map(get, limits)) == ["600000", "1800000"]
    assert not list(record.parent.iterdir())


@pytest.mark.parametrize("name", VALUES)
def test_a_value_has_the_same_bytes(release, name):
    """Both ways, since a digest hashes these bytes and an older agent has to read them."""
    stored = bytes.fromhex(read_json(release.stored / "values.json")[name])
    assert encode(VALUES[name]) == stored
    assert repr(decode(stored)) == repr(VALUES[name])


@since_the_second
@pytest.mark.slow
def test_a_run_starts_with_the_kinds_of_frame_in_the_history(folder):
    (history,) = folder.glob("state/history/lab/*.json")
    kinds = len(read_json(history)["kinds"])
    environment = os.environ | {"ECOMOBIFOG_HISTORY": str(folder / "state/history")}
    done = ecomobifog("lab", "bursts/testbed.toml", "--frames=12", "--json", cwd=folder, env=environment)
    assert kinds > 1
    assert f"starting with {kinds} kinds of frame" in done.stderr
    assert json.loads(done.stdout)["frames_done"] == 12


@since_the_second
@pytest.mark.parametrize("state", ["state", "empty"])
@pytest.mark.slow
def test_a_network_keeps_its_fingerprint_and_results_with_the_releases_pieces_or_new_ones(folder, state):
    """Nodes that cut a network differently refuse each other, and its trials do not resume."""
    shutil.rmtree(folder / "state/undo")
    pieces = contents(folder, "state/networks/*/*")
    environment = os.environ | {"ECOMOBIFOG_STATE": str(folder / state)}
    told = answer(folder, "run", "--local", "--app=network/app.py", "--out=out", env=environment)
    assert told["app_version"] == recorded(folder, "network")["app_version"]
    old, new = (
        [row["digest"] for row in rows(folder / out / "frames.csv")] for out in ("network-run", "out")
    )
    assert new == old
    assert len(set(old)) > 1
    assert contents(folder, "state/networks/*/*").items() >= pieces.items()  # Ours are cut beside them.


@since_the_second
def test_a_device_bundle_replays_as_the_same_device(folder):
    old, new = recorded(folder, "device"), answer(folder, "doctor", "--sysfs=device.json")
    assert old["cpu"]["actuator"] == "cpufreq"
    assert losses(old, new, ignore=("problems", "notes")) == []


@since_the_second
def test_a_runs_timeline_has_the_slices_that_the_release_gave(folder):
    def slices(trace):
        return {(e["name"], e["ts"], e["dur"]) for e in trace["traceEvents"] if e["ph"] == "X"}

    answer(folder, "report", "run", "--trace")
    assert slices(read_json(folder / "run/trace.json")) >= slices(recorded(folder, "trace")) != set()


@pytest.mark.slow
def test_a_runs_plan_can_be_explained(folder):
    done = ecomobifog("explain", "run", cwd=folder)
    assert done.returncode == 0, done.stderr
    assert "stirred" in done.stdout
