import json

import pandas
import pytest
from made_up_trial import APART_S, APP, EPOCH_S, MadeUp, write_files

from ecomobifog.common.errors import InputError
from ecomobifog.trial.experiment.conductor import conduct
from ecomobifog.trial.experiment.folder import Folder
from ecomobifog.trial.experiment.trial_file import load_trial

METHOD = {"frames": 4, "blocks": 1}


@pytest.fixture
def finished(tmp_path):
    trial = MadeUp(tmp_path, method=METHOD)
    for slot in trial.slots:
        trial.run(slot)
    return trial


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"method": METHOD | {"seed": 5}}, "method"),
        ({"grid": {"deadlines": [9]}}, "cases"),
        ({"nodes": ({"cores": 2}, {})}, "testbed"),
        ({"app": APP + "# edited"}, "app versions"),
        ({"lab": True}, "lab use"),
        ({"inputs": {"app.py": "7"}}, "inputs"),
    ],
)
def test_another_trial_is_never_overwritten(tmp_path, finished, change, named):
    before = contents(finished.path)
    with pytest.raises(InputError, match=f"holds another trial, which differs in its {named};"):
        conduct(load_trial(write_files(tmp_path, **{"method": METHOD} | change)), finished.path)
    assert contents(finished.path) == before


def test_a_host_at_a_new_address_is_the_same_trial(tmp_path, finished):
    moved = write_files(tmp_path, method=METHOD, nodes=({}, {"broker": "mqtt://127.0.0.1:2"}))
    assert len(conduct(load_trial(moved), finished.path).accounts) == 2


def test_a_folder_of_other_files_is_refused(tmp_path):
    with pytest.raises(InputError, match="files that are no trial's"):
        conduct(load_trial(write_files(tmp_path)), tmp_path)


def test_two_trials_cannot_run_in_one_folder(finished):
    with Folder(finished.path).locked(), pytest.raises(InputError, match="a trial is running there"):
        conduct(finished.trial, finished.path)


def test_a_log_of_modelled_power_is_labelled_so_and_the_manifest_says_how_it_was_read(tmp_path, finished):
    (tmp_path / "bench.csv").write_text(
        "time,power\n" + "".join(f"{EPOCH_S + n},2000\n" for n in range(3 * APART_S))
    )
    logs = {"pi": {"file": "bench.csv", "unit": "mW", "measured": False}}
    conduct(load_trial(write_files(tmp_path, method=METHOD, bench_logs=logs)), finished.path)
    manifest = json.loads((finished.path / "manifest.json").read_text())
    assert "'power' in mW" in manifest["bench_logs"]["pi"]["read"]
    (source,) = (each for each in manifest["energy_sources"] if each["by"] == "bench log")
    assert source["energy_source"] == "modelled"
    assert set(pandas.read_csv(finished.path / "runs.csv").mobile_metered_source) == {"modelled"}
    nodes = pandas.read_csv(finished.path / "nodes.csv").query("node == 'pi'")
    assert set(nodes.energy_source) == {"modelled"}
    assert set(nodes.query("scope == 'log'").meter) == {"bench log"}
    assert set(nodes.scope) == {"share", "host", "log"}


@pytest.mark.parametrize(("said", "measured"), [({}, False), ({"measured": True}, True)])
def test_a_powerjoular_log_is_measured_only_if_the_trial_file_says_so(said, measured, tmp_path, finished):
    lines = "".join(f"2027-01-15 08:00:0{n},0.2,3,3,0\n" for n in range(3))
    (tmp_path / "bench.csv").write_text("Date,CPU Utilization,Total Power,CPU Power,GPU Power\n" + lines)
    logs = {"pi": {"file": "bench.csv", "zone": "UTC", **said}}
    conduct(load_trial(write_files(tmp_path, method=METHOD, bench_logs=logs)), finished.path)
    assert finished.results().power.meters["pi"].measured is measured


def test_a_bench_log_is_laid_over_a_finished_trial_and_kept_in_its_folder(tmp_path, finished):
    # The meter's clock is 10 s ahead. The device draws 2 W, and 5 W from the sixth second of each run.
    times_s = [tenth / 10 for tenth in range(10 * APART_S, 25 * APART_S)]
    lines = [f"{EPOCH_S + 10 + at_s:.1f},{5 if at_s % APART_S >= 6 else 2}" for at_s in times_s]
    (tmp_path / "bench.csv").write_text("\n".join(["Time (s),Power (W)", *lines]))
    logs = {"pi": {"file": "bench.csv", "offset": "-10 s"}}
    trial = load_trial(write_files(tmp_path, method=METHOD, bench_logs=logs))
    conduct(trial, finished.path)
    (tmp_path / "bench.csv").unlink()
    conduct(trial, finished.path)
    runs = pandas.read_csv(finished.path / "runs.csv")
    assert list(runs.mobile_metered_gross_j_per_frame) == pytest.approx([5, 5], rel=1e-4)
    assert list(runs.mobile_metered_above_idle_j_per_frame) == pytest.approx([3, 3], rel=1e-4)
    assert set(runs.mobile_metered_source) == {"measured"}
    sources = json.loads((finished.path / "manifest.json").read_text())["energy_sources"]
    assert {
        "node": "pi",
        "energy_source": "measured",
        "by": "bench log",
        "covers": "the whole device",
    } in sources
