"""Floors and knobs as a trial's axes, and what its report then says."""

import json
from xml.etree import ElementTree

import pytest
from commands import rows
from made_up_trial import APP, MadeUp, steady, write_files

from ecomobifog.common.errors import InputError
from ecomobifog.trial.experiment.conductor import conduct
from ecomobifog.trial.experiment.tables import write_summaries
from ecomobifog.trial.experiment.trial_file import load_trial
from ecomobifog.trial.report.answer import summarise
from ecomobifog.trial.report.intervals import Estimate, mean_share
from ecomobifog.trial.report.page import write_report

KNOBS = 'app.knob("size", [(640, 480), (320, 240)])\napp.knob("model", ["large", "very small"])\n@app.source'
KNOB_APP = APP.replace("@app.source", KNOBS).replace("work(frame)", "work(frame, size, model)")


def amend(folder, **fields):
    (folder / "run.json").write_text(json.dumps(json.loads((folder / "run.json").read_text()) | fields))


def agreement(mean):
    ends = {"low": mean and mean - 0.06 * (mean < 1), "high": mean and min(mean + 0.03, 1)}
    return {
        "mean": mean,
        **ends,
        "frames": 4,
        "frames_at_best": 4 * (mean == 1),
        "comparisons": 2,
        "checks": 2,
    }


def test_floors_and_knob_values_multiply_the_cases(tmp_path):
    grid = {"floors": ["off", "95 %"], "knobs": {"size": [[320, 240], "640x480"], "model": "very small"}}
    trial = load_trial(write_files(tmp_path, app=KNOB_APP, grid=grid | {"schedulings": ["dataflow"]}))
    assert [case.setting for case in trial.cases] == [
        f"{floor}size={size} 'model=very small'"
        for floor in ("", "floor 0.95, ")
        for size in ("320x240", "640x480")
    ]
    assert {slot.case for slot in trial.schedule()} == set(trial.cases)


@pytest.mark.parametrize(
    ("app", "grid", "message"),
    [
        (APP, {"floors": [0.9]}, "grid.floors: app 'tiny' has no knobs"),
        (KNOB_APP, {"floors": [90]}, "grid.floors: .* from 0 to 1"),
        (KNOB_APP, {"knobs": {"sise": [1]}}, "grid.knobs.sise: .* 'size'"),
        (KNOB_APP, {"knobs": {"size": [320, 240]}}, "use one of 640x480, 320x240"),
        (KNOB_APP, {"knobs": {"size": [[320, 240], "320x240"]}}, "twice"),
    ],
    ids=["no knobs", "range", "name", "value", "twice"],
)
def test_a_mistake_is_named_before_any_run(app, grid, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_trial(write_files(tmp_path, app=app, grid=grid))


def made_up(folder):
    trial = MadeUp(folder, app=KNOB_APP, grid={"floors": [1, 0.95, 0.9, 0.8]})
    for slot in trial.slots:
        floor = 1 if slot.strategy == "stock" else slot.quality
        run = trial.run(slot, "ddld" if floor == 0.9 else "dddd", work_j=8 * floor**8 + slot.block / 10)
        amend(run, agreement=agreement({0.95: 0.96, 0.9: 0.8, 0.8: None}.get(floor, 1)))
    return trial


def test_a_saving_at_a_lower_quality_says_so_in_the_same_sentence(tmp_path):
    results = made_up(tmp_path).results()
    full, kept, broken, unknown = summarise(results).answers.values()
    assert "quality" not in full
    assert (
        "per finished frame, but not at the same quality: agreement with the best setting was about" in kept
    )
    assert "0.960 against 1." in kept
    assert ["below its floor" in words for words in (kept, broken, unknown)] == [False, True, False]
    assert "was unknown against 1." in unknown

    write_summaries(results)
    runs, estimates = rows(results.path / "runs.csv"), rows(results.path / "summary.csv")
    assert list(runs[0])[-6:] == [
        "simulated",
        "quality",
        "knobs",
        "agreement",
        "agreement_low",
        "agreement_high",
    ]
    found = {row["quality"]: row["agreement_fraction"] for row in estimates if row["strategy"] == "exact"}
    assert found == {"1": "1", "0.95": "0.96", "0.9": "0.8", "0.8": ""}


def test_runs_that_all_agree_by_chance_keep_an_interval():
    assert mean_share([Estimate(1, 0.8, 1, 1)] * 4)[:3] == pytest.approx((1, 0.9, 1))
    assert mean_share([Estimate(0.5, 0.49, 0.51, 1), Estimate(0.9, 0.89, 0.91, 1)]).low < 0.5


@pytest.mark.slow
def test_the_report_draws_energy_against_agreement_with_the_missed_frames(tmp_path):
    page = write_report(made_up(tmp_path).results())
    texts = {
        each.text for each in ElementTree.parse(page.parent / "figures/quality1.svg").iterfind(".//{*}text")
    }
    assert texts >= {
        "Agreement with the best setting",
        "exact, floor 0.8 (dotted)",
        "3/12",
        "Modelled, all nodes: gross",
    }
    assert "accuracy" not in page.read_text().lower()


@pytest.mark.parametrize(
    ("meter", "words"),
    [
        (
            None,
            "10 Wh lasts 2 h at a mean of 5 W (modelled, covering idle power, CPU and radios; not a screen",
        ),
        ({"measured": False}, "5 W (modelled"),
        ({}, "10 Wh lasts 1.25 h at a mean of 8 W (measured, covering the board)"),
    ],
)
def test_the_battery_s_life_is_by_a_real_meter_or_else_by_the_model(meter, words, tmp_path):
    trial = MadeUp(tmp_path, grid={"strategies": ["exact"]})
    battery = {
        "capacity_j": 36_000,
        "power_w": None,
        "energy_source": "modelled",
        "covers": "",
        "life_s": None,
    }
    for slot in trial.slots:
        amend(
            trial.run(slot, samples=None if meter is None else {"pi": steady(8)}, meter=meter or {}),
            battery=battery,
        )
    assert words in next(iter(summarise(trial.results()).answers.values()))


@pytest.mark.slow
def test_a_simulated_trial_records_each_fixed_value(tmp_path):
    app = KNOB_APP.replace("sum(range(200_000))", "size")
    grid = {"strategies": ["exact"], "knobs": {"size": ["640x480", "320x240"]}, "schedulings": ["dataflow"]}
    path = write_files(tmp_path, app=app, lab=True, grid=grid, method={"blocks": 1, "frames": 100})
    conduct(load_trial(path, simulated=True), out := tmp_path / "out")
    runs = {row["run"]: row for row in rows(out / "runs.csv")}
    ran = {(runs[row["run"]]["knobs"], row["knobs"]) for row in rows(out / "frames.csv")}
    assert ran == {(size, f"{size} model=large") for size in ("size=640x480", "size=320x240")}
    found = {row["knobs"]: row["agreement"] for row in runs.values()}
    assert found["size=640x480"] == "1"
    assert found["size=320x240"] in ("0", "")  # So short a recording may end before its first comparison.
