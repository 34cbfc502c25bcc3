import json
import random
import re
from types import SimpleNamespace

import pytest
from made_up_trial import MadeUp, steady

from ecomobifog.agent.meters import Sampler, open_meter
from ecomobifog.testbed.model import Node
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.report.answer import percent, summarise
from ecomobifog.trial.report.comparison import compare


def summary_of(tmp_path, exact, stock=lambda block: {"work_j": 8}):
    """The summary of three blocks. Each argument gives a block's run."""
    trial = MadeUp(tmp_path)
    for slot in trial.slots:
        trial.run(slot, **(stock if slot.strategy == "stock" else exact)(slot.block))
    summary = summarise(trial.results())
    (words,) = summary.answers.values()
    rows = [row for row in summary.estimates if row["strategy"] == "exact"]
    return SimpleNamespace(words=words, first=rows[0], caveats=" ".join(summary.caveats))


def test_the_answer_gives_the_saving_its_source_and_the_deadline(tmp_path):
    summary = summary_of(
        tmp_path, lambda block: {"work_j": 2.8 + block / 10}, lambda _: {"frames": "dllx", "work_j": 8}
    )
    assert summary.words == (
        "Modelled over all nodes, the exact strategy used 50 % less energy than the stock device "
        "(95 % interval 47 to 52 %): 5 J against 10 J per finished frame. "
        "It met the 500 ms deadline on 12 of 12 frames; "
        "the stock device, on 3 of 12 frames (6 late, 3 dropped)."
    )
    assert "No energy here was measured" in summary.caveats


def test_a_loss_is_called_a_loss(tmp_path):
    assert "used 20 % more energy" in summary_of(tmp_path, lambda block: {"work_j": 10}).words


@pytest.mark.parametrize(
    ("work_j", "said"),
    [
        ((7.9, 8, 8.1), r"tied with the stock device \(95 % interval 2.5 % more to 2.5 % less\)"),
        ((7.69, 7.7, 7.71), r"tied with the stock device \(95 % interval 2.8 to 3.2 % less\)"),
        ((7.5, 7.6, 7.7), "used 4.0 % less energy"),
        ((7, 8, 9), r"may use more or less energy .* The trial cannot tell; about 16 more blocks would\."),
        ((0, 0.1, 23.1), r"The trial cannot tell, and 1000 more blocks would hardly do so\."),
    ],
)
def test_a_tie_is_an_interval_within_5_percent_and_a_wide_one_cannot_tell(tmp_path, work_j, said):
    assert re.search(said, summary_of(tmp_path, lambda block: {"work_j": work_j[block - 1]}).words)


def test_a_saving_with_more_missed_frames_has_a_warning(tmp_path):
    words = summary_of(tmp_path, lambda block: {"frames": "ddlx", "feasible": False}).words
    assert "on 6 of 12 frames (3 late, 3 dropped)" in words
    assert "missed more of its frames than the stock device" in words
    assert "no plan within the deadline and its margin for 9 of 12 frames" in words


def test_one_run_that_finished_nothing_voids_the_saving(tmp_path):
    summary = summary_of(tmp_path, lambda block: {"frames": "ffff" if block == 2 else "dddd"})
    assert "finished no frame in 1 of 3 runs" in summary.words
    assert summary.first["gross_j_per_frame"] is summary.first["gross_saving_fraction"] is None


def test_a_meter_comes_first_and_a_gap_drops_only_its_block(tmp_path):
    summary = summary_of(
        tmp_path,
        lambda block: {"samples": {"pi": steady(None if block == 1 else 3 * block)}},
        lambda block: {"samples": {"pi": steady(4 * block + 100 * (block == 1))}},
    )
    assert summary.words.startswith("Measured on pi, the exact strategy used 25 % less")
    assert "7.5 J against 10 J" in summary.words
    assert (summary.first["runs"], summary.first["energy_source"]) == (2, "measured")
    assert "pi: meter gap (1 run)" in summary.caveats


def test_meters_are_summed_above_idle_and_a_server_alone_never_leads(tmp_path_factory):
    def metered(**busy_w):
        return lambda _: {"samples": {n: steady(8, 0, 6) + steady(8 + w, 6, 20) for n, w in busy_w.items()}}

    both = summary_of(tmp_path_factory.mktemp("both"), metered(pi=1, fog=2), metered(pi=4, fog=0))
    assert "Measured over pi + fog above idle, the exact strategy used 25 % less" in both.words
    assert summary_of(tmp_path_factory.mktemp("fog"), metered(fog=2), metered(fog=0)).words.startswith(
        "Modelled"
    )


def test_rounding_never_makes_a_little_nothing_or_most_all():
    assert [percent(share) for share in (0.004, 0.996, -0.5, 1)] == ["0.4", "99.6", "−50", "100"]


def test_on_a_noisy_simulated_meter_energy_is_within_1_percent_and_95_intervals_in_100_hold_it(tmp_path):
    """Through the real meter, sampler, power.csv and accounts. Each run's true power strays by 2 %."""
    trial = MadeUp(tmp_path, grid={"strategies": ["exact"]})
    folders = [trial.run(slot, samples={"pi": steady(5)}, meter={"measured": False}) for slot in trial.slots]
    noise, estimates = random.Random(1), []
    for _ in range(400):
        for folder in folders:
            options = {"watts": 5 * noise.gauss(1, 0.02), "noise": "10 %", "seed": noise.randrange(2**31)}
            meter = open_meter(
                Node(name="pi", tier="mobile", meter={"kind": "simulated", **options}), tmp_path
            )
            sampler = Sampler(meter, iter(n * 0.23 + 5 for n in range(99)).__next__)
            for _ in range(25):
                sampler.poll()
            lines = [f"pi,{s.start_s},{s.end_s},{s.energy_j}," for s in sampler.since(0, 99)]
            (folder / "power.csv").write_text("\n".join(["node,start_s,end_s,energy_j,flags", *lines]))
        (comparison,) = compare(trial.results())
        (metered,) = (measure for measure in comparison.leading if measure.basis.source == "simulated")
        estimates.append(comparison.lead.energy(metered, "gross_j"))
    assert sum(estimate.value for estimate in estimates) / 400 == pytest.approx(5, rel=0.01)
    assert sum(estimate.low <= 5 <= estimate.high for estimate in estimates) / 400 == pytest.approx(
        0.95, abs=0.03
    )


def against(tmp_path, **runs):
    """Each strategy's runs in three blocks, with a little scatter. Returns the words and exact's estimate."""
    runs = {name.replace("_", "-"): run for name, run in runs.items()}
    trial = MadeUp(tmp_path, grid={"strategies": list(runs)})
    for slot in trial.slots:
        run = {"on": "pi" if slot.strategy == "stock" else "fog"} | runs[slot.strategy]
        trial.run(slot, **run | {"work_j": run["work_j"] * (1 + slot.block / 100)})
    summary = summarise(trial.results())
    return next(iter(summary.answers.values())), next(
        r for r in summary.estimates if r["strategy"] == "exact"
    )


def test_the_best_simple_strategy_is_the_cheapest_that_kept_the_deadline(tmp_path):
    words, row = against(
        tmp_path,
        stock={"work_j": 18},
        manual={"work_j": 7},
        fog_only={"work_j": 1, "frames": "dddl"},
        exact={"work_j": 2},
    )
    assert "75 % less energy than the stock device" in words
    assert "It used 50 % less energy than manual, the best simple strategy that kept the deadline (" in words
    assert row["best_simple_strategy"] == "manual"
    assert row["gross_saving_over_simple_fraction"] == pytest.approx(1 - 5.04 / 10.14)


@pytest.mark.parametrize(
    ("fog_only", "said"),
    [
        ({"work_j": 2}, "It tied with fog-only"),
        ({"work_j": 2.05}, "It tied with fog-only"),
        ({"work_j": 1}, "It used 25 % more energy than fog-only"),
        ({"work_j": 1, "frames": "dddl"}, "No simple strategy kept the deadline, and exact used 25 % more"),
    ],
)
def test_a_tie_a_loss_and_a_deadline_that_no_simple_strategy_kept_are_said(tmp_path, fog_only, said):
    stock = {"work_j": 18, "frames": "llll"}
    assert said in against(tmp_path, stock=stock, fog_only=fog_only, exact={"work_j": 2})[0]


def test_a_fixed_placement_gets_no_credit_for_its_fallback(tmp_path):
    trial = MadeUp(tmp_path)
    folder = trial.run(
        next(slot for slot in trial.slots if slot.strategy == "exact"), plan={"fallback": True}
    )
    summary = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(summary | {"placement_fixed": True}))
    (words,) = summarise(Results.load(folder)).answers.values()
    assert "the fallback from the fixed placement used" in words
    assert "The fixed placement could not be used for 4 of 4 frames" in words
