import json
import shutil
from pathlib import Path

import pytest
from made_up_trial import MadeUp

from ecomobifog.cli import main

STORED = Path(__file__).parents[1] / "compatibility" / "stored"
FOG = "[b]fog"


def problem(deadline_s=2.0, rate_bps=8e6, **more):
    """`work` takes 1 s and 10 J on the mobile. On the fog it takes 0.1 s, and 8 Mbit are sent, all at 4 W."""
    node = {"max_frequency": 1e9, "steps": [1e9], "idle_power": 0, "power_exponent": 1}
    rates = dict.fromkeys(["max_up", "min_up", "max_down", "min_down"], rate_bps)
    watts = {"idle_power": 0, "tx_scale": 4, "tx_exponent": 0, "rx_scale": 0, "rx_exponent": 1}
    work = {"name": "work", "cycles": {"pi": 1e9, FOG: 1e8}}
    return {
        "deadline": deadline_s,
        "tasks": [{"name": "frame", "cycles": 0}, work, {"name": "keep", "cycles": 0}],
        "edges": [{"from": "frame", "to": "work", "size": 8e6}, {"from": "work", "to": "keep", "size": 0}],
        "nodes": {
            "pi": node | {"tier": "mobile", "power_scale": 10e-9},
            FOG: node | {"tier": "fog", "power_scale": 4e-9},
        },
        "radios": [{"server": FOG, **rates, **watts}],
    } | more


@pytest.fixture
def stored(tmp_path):
    def store(*problems, on=FOG, plan=None, **summary):
        trial = MadeUp(tmp_path, names=("pi", FOG), grid={"strategies": ["exact"]})
        folder = trial.run(trial.slots[0], on=on, plan=plan or {})
        first = json.loads((folder / "events.jsonl").read_text())
        later = [first | {"plan": n, "event": "replan", "placement": {"work": "pi"}} for n in (2,)]
        for name, lines in {
            "events": [first, *later][: len(problems) or 1],
            "problems": [{"plan": n, "problem": each} for n, each in enumerate(problems, 1)],
        }.items():
            (folder / f"{name}.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
        summary = {"deadline_s": problems[0]["deadline"] if problems else 1} | summary
        (folder / "run.json").write_text(json.dumps(json.loads((folder / "run.json").read_text()) | summary))
        return folder

    return store


@pytest.fixture
def explain(capsys):
    def run(*words, status=0):
        assert main(["explain", *map(str, words)]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in words else " ".join((out + err).split())

    return run


def test_it_gives_the_figures_that_can_be_worked_out_on_paper(stored, explain):
    text = explain(stored(problem(), plan={"objective_modelled_j": 4.4}))
    assert "It uses 4.4 J, and it is proved that no plan uses less" in text
    assert "Best other 10 J (127% more), with work moved to pi." in text
    assert "deadline 2 s 1.1 s; then work moved to pi any" in text
    assert "8 Mbit/s 4.21 Mbit/s; then work moved to pi any" in text  # 8 Mbit in the 1.9 s that are left
    assert "The slowest part is pi ↔ [b]fog, 1 s." in text
    assert "modelled" in text


def test_a_task_that_can_run_on_one_node_only_is_named(stored, explain):
    del (spec := problem())["tasks"][1]["cycles"]["pi"]
    text = explain(stored(spec), "--budget=0")
    assert f"Held work on {FOG}: by a pin" in text
    assert "Best other No other placement can run." in text


def test_each_plan_is_explained_from_its_own_problem(stored, explain):
    folder = stored(problem(), problem(rate_bps=4e6))
    busiest, second = explain(folder, "--json", "--budget=0"), explain(folder, "--plan=2", "--json")
    assert (busiest["chosen"]["plan"], [plan["frames"] for plan in busiest["plans"]]) == (1, [4, 0])
    analysis = second["analysis"]
    assert (analysis["claim"], analysis["next_best"]["feasible"]) == ("best", False)
    assert analysis["unhurried"]["energy_modelled_j"] == pytest.approx(8.4)
    assert analysis["ranges"][0]["upper"]["changes_at"] == pytest.approx(2.1 / 2, rel=2e-4)
    assert "With no limit, the energy would be 16% less" in explain(folder, "--plan=2", "--budget=0")
    assert "has no plan 3" in explain(folder, "--plan=3", status=2)


def test_a_decision_is_told_from_its_last_review_beside_the_runs_own_energy(stored, explain):
    def review(frames, energy_j, price_j=64):
        chosen = {"routes": "1 on the fog", "energy_modelled_j": energy_j, "missed_share": 0.004}
        rival = {"routes": "1 on pi", "energy_modelled_j": 10, "missed_share": 0.25}
        decision = {"sample_frames": frames, "price_j": price_j, "used_for": "all frames", "chosen": chosen}
        return {"plan": 1, "problem": problem(), "decision": decision | {"rivals": [rival]}}

    parts = [{"node": node, "part": "cpu", "energy_modelled_j": j} for node, j in (("pi", 5.2), (FOG, 3))]
    counts = {"frames_in": 40, "frames_late": 1, "frames_dropped": 2, "frames_failed": 4}
    folder = stored(problem(), objective="mobile", energy_j=8.2, energy_parts=parts, **counts)
    (folder / "problems.jsonl").write_text(f"{json.dumps(review(3, 1))}\n{json.dumps(review(200, 5))}\n")
    text = explain(folder)
    assert "200 frames, it predicts 5 J a frame, with 0.4% missed. A missed frame is priced at 64 J." in text
    assert "Rivals 10 J (100% more), 25.0% missed: 1 on pi. Run" in text
    assert "over all its plans: 5.2 J, 17.5% missed." in text
    assert "Solver" not in text
    assert "Solver It uses 4.4 J" in explain(folder, "--solve", "--budget=0")
    row = "5.2 J, 17.5% missed 5 J, 0.4% missed 10 J (100% more), 25.0% missed"
    assert row in explain(folder.parents[1])
    fields = explain(folder, "--json", "--budget=0")
    assert (fields["decision"]["price_j"], fields["analysis"]["claim"]) == (64, "best")
    (folder / "problems.jsonl").write_text(f"{json.dumps(review(1, 5, price_j=5e6))}\n")
    text = explain(folder)
    assert "From 1 frame, " in text
    assert ("cannot be kept cheaply" in text, "MJ" in text) == (True, False)


def test_a_dataflow_plan_is_not_judged_by_the_solver_that_only_proposed_it(stored, explain):
    folder = stored(problem(), scheduling="dataflow", plan={"workers": {FOG: 2}, "knobs": {"side": "320"}})
    text = explain(folder, "--solve")
    assert f"{FOG}: work (2 workers) Knobs: side=320" in text
    assert "nothing proves this plan the best" in text
    assert explain(folder, "--json")["analysis"] is None


def test_a_slow_frame_may_outlast_a_live_sources_period(stored, explain):
    paced = problem(0.5, paced=True, period=0.5, margin=0.5 * 1.25 / 4)
    text = explain(stored(paced, deadline_s=4, margin=1.25), "--budget=0")
    assert "3.2 s is allowed by the deadline of 4 s with a margin of 1.25" in text


def test_a_backup_route_is_listed_but_not_taken_for_the_plan(stored, explain):
    folder = stored(problem(), problem())
    first, second = map(json.loads, (folder / "events.jsonl").read_text().splitlines())
    events = [first | {"event": "backup", "feasible": None}, second]
    (folder / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    text = explain(folder, "--budget=0")
    assert text.startswith("Plan 2, ")
    assert "such as 1 (4 frames)" in text
    assert "As a backup route" in explain(folder, "--plan=1")


def test_a_live_sources_period_is_told_from_the_deadline(stored, explain):
    paced = problem(1.5, paced=True, period=1.5, margin=1.2)
    text = explain(stored(paced, deadline_s=9, margin=2))
    assert "1.25 s is allowed by keeping up with the source" in text
    assert "deadline 9 s 2.2 s; then work moved to pi any" in text


@pytest.mark.parametrize(
    ("spec", "how", "words"),
    [
        (
            problem(),
            {"on": "pi", "placement_fixed": True},
            "It uses 10 J. The best plan uses 4.4",
        ),
        (problem(), {"on": "pi", "strategy": "mobile-only"}, "This placement meets the deadline between"),
        (problem(9, 3.5e6), {"on": "pi"}, "The best plan uses 9.54 J"),
        (
            problem(),
            {"plan": {"fallback": True, "note": "no cloud"}, "strategy": "cloud-only"},
            "As a fallback",
        ),
        (problem(1.05), {"placement_fixed": True}, "cannot meet the deadline, though another placement can"),
        (
            problem(0.5),
            {"on": "pi", "plan": {"feasible": False}},
            "deadline 500 ms any 1 s; then this placement",
        ),
    ],
)
def test_a_plan_that_is_not_the_optimum_is_not_called_one(spec, how, words, stored, explain):
    text = explain(stored(spec, **how))
    assert words in text
    assert ("no plan uses less" in text) == ("fallback" in words)


def test_the_first_releases_runs_and_trials_give_what_they_can(explain, tmp_path):
    runs = explain(STORED / "finished", "--json")["runs"]
    assert [(run["origin"], bool(run["analysis"])) for run in runs[:2]] == [
        ("unplanned", False),
        ("baseline", True),
    ]
    assert "198 mJ (38% less)" in explain(STORED / "finished")
    assert "The solver had no part" in explain(STORED / "finished", "--run=1")
    assert "no finished run 3" in explain(STORED / "interrupted", "--run=3", status=2)
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    assert "later than this plan" not in explain(folder, "--budget=0")
    events = [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]
    events.append(events[-3] | {"plan": 2, "event": "retune", "objective_modelled_j": 9})
    (folder / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    assert "later than this plan" in explain(folder, "--budget=0")
    assert "only plan 2 can be explained" in explain(folder, "--plan=1")


def test_bad_input_is_named(stored, explain, tmp_path):
    folder = stored(problem())
    assert "holds no trial" in explain(tmp_path / "nowhere", status=2)
    assert "add --run N" in explain(folder.parents[1], "--plan=1", status=2)
    assert "holds one run" in explain(folder, "--run=1", status=2)
    assert "--budget" in explain(folder, "--budget=soon", status=2)
    (folder / "problems.jsonl").write_text('{"plan": 1, "prob')
    assert "damaged" in explain(folder, status=2)
    (folder / "events.jsonl").write_text("")
    assert "before its first plan" in explain(folder, status=2)
    assert "1 exact none" in explain(folder.parents[1])
