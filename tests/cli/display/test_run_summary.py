from dataclasses import replace
from pathlib import Path

from ecomobifog.cli.display.run_summary import describe_run
from ecomobifog.results.accountant import Charge
from ecomobifog.results.energy import COMPARISONS, CPU, EnergyPart
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.reader import Recorded
from ecomobifog.results.schema.summary import AgreementRecord, PartRecord, battery_life
from ecomobifog.results.tally import Tally

STORED = Path(__file__).parents[2] / "compatibility/stored/run"


def test_stalls_are_flagged_with_their_counts():
    summary = replace(Recorded(STORED).summary, stalls={"source-stalled": 2, "clock-stepped": 1})
    flagged = "Flagged: the source stalled (2 times); the wall clock was stepped"
    assert any(flagged in str(line) for line in describe_run(summary, None))


def printed(**changes):
    summary = replace(Recorded(STORED).summary, **changes)
    return "\n".join(line for line in describe_run(summary, None) if isinstance(line, str))


def test_a_run_that_drops_frames_is_told_what_it_has_not_tried():
    two_cores = {name: replace(node, cores=2) for name, node in Recorded(STORED).nodes.items()}
    assert "Try" not in printed(frames_dropped=0)
    assert all(
        fix in printed(frames_dropped=3, scheduling="pts") for fix in ("--scheduling dataflow", "`cores`")
    )
    assert "`cores`" not in printed(frames_dropped=3, nodes=two_cores)
    assert "Try" not in printed(frames_dropped=3, nodes=two_cores, scheduling="dataflow")


def test_it_gives_the_latency_the_plan_s_workers_and_knobs_and_the_agreement():
    why = 'infer raised on fog: Traceback (most recent call last):\n  File "a.py"\nOSError: no model\n'
    plan = replace(Recorded(STORED).summary.plan, placement={"infer": "fog"}, knobs={"side": "320"})
    text = printed(
        scheduling="dataflow",
        plan=replace(plan, cores={"fog": 2}, workers={"fog": 3}),
        quality=0.9,
        agreement=AgreementRecord(
            mean=0.95, low=0.8, high=0.99, frames=90, frames_at_best=9, comparisons=12, checks=7
        ),
        energy_parts=[PartRecord(node="fog", part=COMPARISONS, energy_modelled_j=0.25)],
        ruled_out=dict.fromkeys(("side=8", "side=4"), why),
    )
    assert "Latency     predicted" in text
    assert "  fog: infer (3 workers, 2 cores a task)\n  Knobs: side=320" in text
    assert "Agreement   with the best setting (floor 0.9): about 0.950 (95 % interval 0.800 to 0.990)" in text
    assert "12 frames with the best setting, for 250 mJ of the energy per frame (modelled)" in text
    assert "Ruled out   side=8 and 1 more: infer raised on fog: OSError: no model\n" in text


def test_the_battery_lasts_its_capacity_over_the_mobile_s_mean_power():
    tally = Tally(warm_up_frames=1)
    for number in range(5):
        parts = [EnergyPart("pi", CPU, 1.0, 0.5 if number else 9), EnergyPart("fog", CPU, 3, 3)]
        outcome = Outcome(frame=number, status="done", start_s=1 + number / 2, end_s=1.5 + number / 2)
        tally.add(outcome, Charge(parts, agent_j=0.5))
    assert (tally.mean_power_w("pi"), tally.mean_power_w("pi", 3.0), Tally().mean_power_w("pi")) == (
        4,
        6,
        None,
    )
    assert "10 Wh lasts 2.5 h at a mean of 4 W (modelled" in printed(
        battery=battery_life(36e3, 4, "modelled")
    )
    assert "Battery     its life is unknown" in printed(battery=battery_life(36e3, None, "modelled"))


def test_one_of_anything_is_singular_and_a_policy_s_plan_names_no_solver():
    text = printed(
        plan=replace(Recorded(STORED).summary.plan, number=3, solved_on=None, optimal=False),
        agreement=AgreementRecord(mean=1, low=0, high=1, frames=1, frames_at_best=0, comparisons=1, checks=1),
        frames_hedged=1,
        policy_errors={"line 4": 1},
    )
    assert "Placement (plan 3)\n" in text
    assert "0 of 1 frame ran at it, and the rest had 1 check\nCompared    1 frame with" in text
    assert "1 overdue frame also" in text
    assert "failed 1 time at" in text
