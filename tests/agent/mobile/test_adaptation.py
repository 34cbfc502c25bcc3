import random

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.agent.mobile.plan import Choice
from ecomobifog.agent.mobile.planning.adaptation import Adaptation, better
from ecomobifog.agent.mobile.planning.problem import with_shared_delays
from ecomobifog.agent.mobile.profiling.estimates import (
    STREAK,
    Cost,
    LinkEstimate,
    Streak,
    costs_from_cpu_time,
    costs_from_two_speeds,
    drift,
)
from ecomobifog.results.trace import TaskRun


def ran(busy_s, cpu_s=None, speed_hz=1e9, share=1.0, task="t"):
    return TaskRun("fog", task, 0, busy_s, busy_s if cpu_s is None else cpu_s, busy_s, 0, speed_hz, share)


def stream(times_s, deadline_s=0.3):
    """One task, planned on the deadline again after each review. Returns the reviews and the late frames."""
    costs, streak, adaptation, reviews, late = {"t": Cost(1e8, 0)}, Streak(), Adaptation(deadline_s), [], 0

    def plan():
        speed_hz = costs["t"].cycles * adaptation.margin / deadline_s
        adaptation.planned(costs["t"].time_s(speed_hz), moved=False)
        return speed_hz

    speed_hz = plan()
    for number, time_s in enumerate(times_s):
        before_s, took_s = costs["t"].time_s(speed_hz), time_s * 1e9 / speed_hz
        late += took_s > deadline_s
        changes = ["jump"] if (factor := streak.add(took_s, before_s, 0.009)) else []
        if factor:
            costs["t"].scale(factor)
        elif not streak:
            drift(costs, [ran(took_s, speed_hz=speed_hz)])
        if review := adaptation.observe(took_s, before_s, costs["t"].time_s(speed_hz), changes, bool(streak)):
            reviews.append((number, review.cause))
            speed_hz = plan()
    return reviews, late


@pytest.mark.parametrize("seed", range(5))
def test_noise_and_stray_stalls_cause_no_jump_few_retunes_and_few_late_frames(seed):
    rng = random.Random(seed)
    reviews, late = stream(
        0.1 * rng.lognormvariate(0, 0.08) * (3 if n % 97 == 50 else 1) for n in range(2000)
    )
    assert "jump" not in dict(reviews).values()
    assert len(reviews) <= 20
    assert late <= 0.05 * 2000


def test_a_real_change_is_acted_on_after_a_short_streak():
    reviews, late = stream([0.1] * 30 + [0.25] * 30)
    assert reviews[0] == (30 + STREAK - 1, "jump")
    assert late == STREAK


def test_slow_drift_retunes_before_frames_are_late():
    reviews, late = stream(0.1 * 1.002**n for n in range(300))
    assert reviews
    assert "jump" not in dict(reviews).values()
    assert late == 0


def test_a_placement_moves_only_for_a_clear_gain_or_to_meet_the_deadline():
    def choice(node, energy_j, feasible=True):
        return Choice(placement={"t": node}, cause="", energy_j=energy_j, time_s=1, feasible=feasible)

    kept = choice("fog", 1)
    assert better(kept, choice("cloud", 0.95)) is kept
    assert better(kept, choice("cloud", 0.8)) is not kept
    assert better(choice("fog", 1, feasible=False), choice("cloud", 5)).energy_j == 5


def test_a_shaped_link_s_fall_is_seen_and_its_own_shaping_is_not_taken_for_one():
    link = LinkEstimate(40e6, 0.002)
    assert not any(link.observe(1e6, 1, 0.101, 10e6, 0.01) for _ in range(20))
    assert link.capacity_bps == 40e6
    assert [bool(link.observe(1e6, 1, 0.401, 10e6, 0.01)) for _ in range(STREAK)][-1]
    assert link.capacity_bps == pytest.approx(2.5e6, rel=0.01)


@pytest.mark.parametrize("shaped_bps", [None, 100e3])
def test_small_messages_teach_the_delay_and_not_the_capacity(shaped_bps):
    link = LinkEstimate(40e6, 0.002)
    for _ in range(10):
        link.observe(800, 1, 0.05 + 800 / (shaped_bps or 40e6), shaped_bps, 0.01)
    assert (link.capacity_bps, link.delay_s) == (40e6, pytest.approx(0.05, rel=0.01))


def test_transfers_that_beat_the_prediction_never_lower_a_shaped_link_s_capacity():
    link = LinkEstimate(20e6, 0.1)
    assert [link.observe(2e5, 1, 0.067, 3e6, 0.01) for _ in range(STREAK)][-1] < 1
    assert link.capacity_bps == 20e6


def test_outputs_that_share_a_message_are_charged_one_delay():
    world = World(ModelApp({name: ["frame"] for name in "abc"}), frames=1)
    world.run()
    view = world.shell.core.view
    problem = {"deadline": 0.3, "radios": [{"server": "fog", "delay": 0.05}], "backhauls": []}
    [radio] = with_shared_delays(view, problem, dict.fromkeys("abc", "fog"))["radios"]
    assert 4 * radio["delay"] == pytest.approx(2 * 0.05)
    assert with_shared_delays(view, problem, {"a": "fog", "b": "mobile", "c": "mobile"}) is None


def test_the_part_of_a_task_that_ignores_the_clock_is_found():
    [cost] = costs_from_two_speeds([ran(0.03, speed_hz=2e9)], [ran(0.05, speed_hz=1e9)]).values()
    assert (cost.cycles, cost.fixed_s) == pytest.approx((4e7, 0.01))
    [cost] = costs_from_cpu_time([ran(0.07, cpu_s=0.01, share=0.2)]).values()
    assert (cost.cycles, cost.fixed_s) == pytest.approx((5e7, 0.02))


def test_a_quota_s_pause_is_not_blamed_on_the_task_that_it_fell_on():
    costs = costs_from_cpu_time(
        [ran(0.001, 0.001, share=0.1, task="a"), ran(0.019, 0.001, share=0.1, task="b")]
    )
    assert [cost.time_s(1e9) for cost in costs.values()] == pytest.approx([0.01, 0.01])


def test_a_mix_that_the_first_frames_gave_wrongly_is_seen_early_and_later_ones_rarely():
    adaptation = Adaptation(deadline_s=1.0)
    adaptation.planned(0.8, moved=True, mean_s=0.6)
    noticed = [frame for frame in range(1, 301) if adaptation.mix_changed(lambda: 0.3)]
    assert noticed == [8, 16, 32, 64, 100, 200, 300]
    assert not any(adaptation.mix_changed(lambda: 0.6) for _ in range(300))
