import csv
from dataclasses import replace

import pytest

from ecomobifog.agent.hardware.power import radio_power
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.policy import Route
from ecomobifog.results.accountant import Charge
from ecomobifog.results.energy import modelled_energy
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.summary import LocalSummary
from ecomobifog.results.tally import Tally
from ecomobifog.results.trace import Setting, TaskRun, Transfer, with_boost
from ecomobifog.results.writer import Records
from ecomobifog.solver import InputError
from ecomobifog.tasks.graph import Graph
from ecomobifog.testbed.model import Link
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import NodePower, RadioPower


def offer(idle_w, containers, tier="fog"):
    power = NodePower(idle_w=idle_w, busy_w=8, exponent=3, top_hz=2e9, sources={})
    return Offer(
        tier=tier, actuator="cpufreq", emulated=False, steps_hz=(1e9,), containers=containers, power=power
    )


def test_a_frame_s_energy_is_the_model_over_its_measured_times():
    radio = RadioPower(idle_w=0.1, tx_w=4, rx_w=2, at_rate_bps=2e6, tx_exponent=2, rx_exponent=1, sources={})
    hops = [("mobile", "fog"), ("fog", "mobile")]
    plan = AppliedPlan(
        number=1,
        route=Route({"t": "fog"}),
        placement={"t": "fog"},
        boost_after_s={},
        epochs={},
        claims={},
        limit_s=1,
        steps=[],
        speeds={},
        rates=dict.fromkeys(hops, Setting(1e6, 1e6, "tc", "")),
        offers={"mobile": offer(1, 1, "mobile"), "fog": offer(20, 4)},
        link_power=dict.fromkeys(hops, radio),
        delays_s={hops[0]: 0.05},
    )
    runs = [TaskRun("fog", "t", 0, 0.5, 0.5, 0.5, 0, 1e9, 1)]
    transfers = [Transfer(*hops[0], 1, 25_000, 0, 0.25), Transfer(*hops[1], 1, 12_500, 0.7, 0.8)]
    parts = modelled_energy(
        Outcome(frame=0, status="done", plan=plan, span_s=2, runs=runs, transfers=transfers)
    )
    assert {part[:2]: part[2:] for part in parts} == {
        ("mobile", "cpu"): (2, 0),
        ("fog", "cpu"): (10, 0.5),
        ("mobile", "link to fog"): pytest.approx((0.2, 0.3)),
        ("fog", "link to mobile"): pytest.approx((0.2, 0.3)),
    }


def test_a_boosted_task_pays_for_its_time_at_each_speed_and_not_for_their_mean():
    plan = AppliedPlan(
        number=1,
        route=Route({"t": "fog"}),
        placement={"t": "fog"},
        boost_after_s={"fog": 0.3},
        epochs={},
        claims={},
        limit_s=1,
        steps=[],
        speeds={"fog": Setting(1e9, 1e9, "cpufreq", "")},
        rates={},
        offers={"fog": replace(offer(0, 1), steps_hz=(1e9, 2e9))},
        link_power={},
        delays_s={},
    )
    run = with_boost(TaskRun("fog", "t", 0, 0.4, 0.4, 0.4, 0, 1e9, 1), at_s=0.3, top_hz=2e9, top_share=1)
    [part] = modelled_energy(Outcome(frame=0, status="done", plan=plan, span_s=1, runs=[run]))
    assert part.dynamic_j == pytest.approx(0.3 * 1 + 0.1 * 8)


def test_with_no_finished_frame_the_energy_is_unknown_and_not_zero():
    tally = Tally()
    tally.add(Outcome(frame=0, status="failed", reason="x"), Charge())
    assert (tally.totals().energy_j, tally.totals().frames_in) == (None, 1)


def test_records_keep_text_as_text_and_never_overwrite_a_run(tmp_path):
    graph = Graph("app", "", "frame", None, False, {}, {})
    records = Records(tmp_path, 0, "mobile", [], graph)
    records.frame(Outcome(frame=0, status="failed", reason='=cmd("x"),\nmore'), Charge())
    records.finish(LocalSummary(app="", app_version="", interrupted=False, **vars(Tally().totals())), None)
    with (tmp_path / "frames.csv").open(newline="") as file:
        [row] = csv.DictReader(file)
    assert (row["reason"], row["energy_modelled_j"]) == ('\'=cmd("x"),\nmore', "")
    with pytest.raises(InputError, match="holds an earlier run"):
        Records(tmp_path, 0, "mobile", [], graph)


def test_an_assumed_radio_draws_a_few_watts_however_fast_its_link():
    assumed = radio_power("none", "pi", "fog", "fog", Link(radio="paper"))
    assert assumed.reaching(40e6) == assumed
    gigabit = assumed.reaching(1e9)
    assert gigabit.sending_w(1e9) == pytest.approx(assumed.sending_w(1e9)) == pytest.approx(2.12, abs=0.01)
    assert gigabit.sending_w(0.5e9) == pytest.approx(2.12 / 2**2.4, abs=0.01)


def test_a_radio_s_own_curve_is_kept_and_a_calibrated_one_knows_its_end():
    declared = radio_power("none", "pi", "fog", "fog", Link(power={"tx_w": 1, "at_rate_bps": 1e6}))
    assert declared.reaching(1e9).sending_w(10e6) == pytest.approx(10**2.4)
    assert not declared.beyond_calibration(10e6)
    fitted = replace(declared, sources={"at_rate_bps": "calibrated"})
    assert [fitted.beyond_calibration(rate_bps) for rate_bps in (1.4e6, 1.6e6)] == [False, True]
