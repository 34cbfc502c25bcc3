import math
import random
import shlex
import shutil
import statistics
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from commands import rows

from ecomobifog.agent.mobile.summary import graph_record
from ecomobifog.results.accountant import Charge
from ecomobifog.results.agreement import AgreementTally, lower_bound
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.reader import Recorded
from ecomobifog.results.tally import Tally
from ecomobifog.results.trace import KnobComparison, SettingRun, TaskRun
from ecomobifog.results.writer import Records
from ecomobifog.tasks.graph import Graph

STORED = Path(__file__).parents[1] / "compatibility/stored/run"
KNOBS = {"size": ((640, 480), (320, 240)), "model": ("large", "=very small")}
GRAPH = Graph("app", "", "frame", None, False, {}, {}, knobs=KNOBS)


def compare(tally, agreements):
    others = [SettingRun((at,), (), value) for at, value in agreements.items()]
    tally.add_comparison(KnobComparison(0, (), others))


def run_frames(tally, at, count):
    for _ in range(count):
        tally.add_frame((at,))


@pytest.mark.parametrize(("agreed", "samples"), [(3, 3), (30, 30), (4, 5), (10, 20), (285, 300)])
def test_for_yes_or_no_the_bound_is_the_exact_binomial_one(agreed, samples):
    low = lower_bound(agreed / samples, agreed / samples, samples)
    tail = sum(
        math.comb(samples, k) * low**k * (1 - low) ** (samples - k) for k in range(agreed, samples + 1)
    )
    assert 0.02 < tail < 0.027


def test_one_sample_errs_on_the_safe_side():
    assert 0 < lower_bound(1, 1, 1) <= 0.025
    assert lower_bound(0, 0, 1) == 0


def test_scores_that_scatter_little_give_a_narrower_interval():
    assert lower_bound(0.8, 0.8, 50) < 0.67 < 0.73 < lower_bound(0.8, 0.65, 50) < 0.8


def test_frames_at_the_best_setting_agree_exactly_and_others_are_unknown_until_compared():
    tally = AgreementTally()
    assert tally.record().mean is None
    run_frames(tally, 0, 10)
    assert (tally.record().mean, tally.record().low, tally.record().high) == (1, 1, 1)
    run_frames(tally, 1, 30)
    compare(tally, {1: None, 2: 0.5})
    assert (tally.record().mean, tally.record().low, tally.record().high) == (None, None, None)


def test_the_comparisons_that_chose_a_setting_narrow_nothing():
    tally = AgreementTally()
    run_frames(tally, 0, 10)
    for _ in range(50):
        compare(tally, {1: 0.9})
    run_frames(tally, 1, 30)
    record = tally.record()
    assert (record.mean, record.low, record.high, record.checks) == pytest.approx((0.925, 0.25, 1, 0))


def test_a_few_comparisons_that_all_agree_prove_little():
    tally = AgreementTally()
    for _ in range(5):
        run_frames(tally, 1, 100)
        compare(tally, {1: 1.0})
    record = tally.record()
    assert (record.mean, record.low, record.high) == pytest.approx((1, 0.025**0.2, 1), abs=0.005)


def greedy_run(rng):
    """It takes whichever of six like settings has been luckiest, and compares more after a miss."""
    tally, truth, plain, sums = AgreementTally(), [], [], dict.fromkeys(range(1, 7), 0.0)
    at, due = 0, 0
    for frame in range(600):
        chance = 0.5 if 200 <= frame < 300 else 0.9
        agreements = {its: float(rng.random() < chance) for its in sums}
        tally.add_frame((at,))
        truth.append(agreements.get(at, 1))
        if frame >= due:
            compare(tally, agreements)
            sums = {its: 0.8 * sums[its] + agreements[its] for its in sums}
            at, due = max(sums, key=sums.get), frame + (20 if truth[-1] else 2)
            plain.append(agreements[at])
    return tally.record(), statistics.fmean(truth), statistics.fmean(plain)


def test_a_planner_that_picks_by_luck_and_compares_when_unsure_biases_nothing():
    runs = [greedy_run(random.Random(seed)) for seed in range(200)]
    assert statistics.fmean(plain - truth for _, truth, plain in runs) > 0.04
    assert abs(statistics.fmean(record.mean - truth for record, truth, _ in runs)) < 0.012
    assert sum(record.low <= truth <= record.high for record, truth, _ in runs) >= 190


def frame(number, setting):
    plan = SimpleNamespace(number=1, setting=setting, cores={"fog": 2}, rates={}, fallback=False)
    return Outcome(frame=number, status="done", plan=plan, arrived_s=1.0, start_s=1.25, end_s=1.5)


def test_the_warm_up_and_unfinished_frames_are_left_out():
    tally = Tally(warm_up_frames=1)
    for outcome in (frame(0, (1, 0)), frame(1, (0, 0)), replace(frame(2, (1, 0)), status="failed")):
        tally.add(outcome, Charge())
    assert (tally.agreement.record().mean, tally.agreement.record().frames) == (1, 1)


def test_knobs_and_comparisons_are_read_back_also_after_a_kill(tmp_path):
    run = TaskRun("fog", "detect", 5.0, 0.1, 0.2, 0.11, 40, 1e9, 1.0)
    others = [SettingRun((1, 0), [run], 0.75), SettingRun((0, 1), [], None, "no such model")]
    made = [KnobComparison(number, [run], others) for number in (0, 1)]
    records = Records(whole := tmp_path / "whole", 0, "mobile", [], GRAPH)
    records.frame(frame(0, (1, 1)), Charge())
    for comparison in made:
        records.compared(comparison)
    records.finish(replace(Recorded(STORED).summary, graph=graph_record(GRAPH)), None)

    [row] = rows(whole / "frames.csv")
    assert shlex.split(row["knobs"]) == ["size=320x240", "model==very small"]
    assert (row["cores"], row["arrived_s"], row["arrival_latency_s"]) == ("fog=2", "1", "0.5")
    assert list(Recorded(whole).comparisons()) == made
    assert Recorded(whole).summary.graph.knob_values() == KNOBS

    path = shutil.copytree(whole, tmp_path / "cut") / "comparisons.jsonl"
    path.write_bytes(path.read_bytes()[:-20])
    assert list(Recorded(path.parent).comparisons()) == made[:1]


def test_a_run_that_was_cut_off_is_judged_by_its_rows_and_not_by_its_checkpoint(tmp_path):
    records, stored = Records(tmp_path, 0, "mobile", [], GRAPH), Recorded(STORED).summary
    records.checkpoint(replace(stored, graph=graph_record(GRAPH), agreement=AgreementTally().record()))
    for number, setting in enumerate([(0, 0), (1, 1), (1, 1), (1, 1)]):
        records.frame(frame(number, setting), Charge())
    for number, agreement in ((2, 0.5), (3, 1.0)):
        records.compared(KnobComparison(number, [], [SettingRun((1, 1), [], agreement)]))
    assert Recorded(tmp_path).summary.agreement.mean == pytest.approx((1 + 2 * 0.5 + 1) / 4)
    records.finish(stored, None)
