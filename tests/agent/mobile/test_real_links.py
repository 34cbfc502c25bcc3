"""Plans for a link whose rate swings, and for TCP's slow start."""

import random

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.agent.mobile.planning.problem import build_problems, usable_offers, with_shared_delays
from ecomobifog.agent.mobile.profiling import slow_start, swings
from ecomobifog.agent.mobile.profiling.estimates import STREAK, LinkEstimate
from ecomobifog.results.trace import Transfer

BITS = 8 * 60_000


def world_with(rates_bps, **options):
    """The fog's uplink takes one of these rates each second, under three frames a second."""
    sizes = {"frame": 60_000, "a": 60_000, "b": 100}
    app = ModelApp({"a": ["frame"], "b": ["a"]}, lambda task, frame: 0.03, lambda name, frame: sizes[name])
    world = World(app, frames=3 * len(rates_bps), period_s=1 / 3, deadline_s=0.3, **options)
    for second, rate_bps in enumerate(rates_bps):
        world.clock.after(second + 2, setattr, world.wires["mobile", "fog"], "rate_bps", rate_bps)
    return world


def swinging(seconds):
    draw = random.Random(3)
    return [rate for _ in range(seconds // 5) for rate in draw.sample([3e6, 8e6, 20e6, 30e6, 30e6], 5)]


def follow(link, rates_bps):
    for frame, rate_bps in enumerate(rates_bps):
        link.observe(BITS, 1, BITS / rate_bps + 0.002, None, 0.015, now_s=frame / 3)
        yield link.dependable_bps


def test_a_link_that_swings_is_planned_for_its_bad_spells_and_is_not_held_to_them(monkeypatch):
    def late_and_plans():
        outcomes = (world := world_with(swinging(70), placement={"a": "fog", "b": "fog"})).run()
        settled = outcomes[75:]
        return sum(o.late for o in settled), len({o.plan.number for o in settled}), settled[-1].plan, world

    late, plans, plan, world = late_and_plans()
    rate = plan.rates["mobile", "fog"]
    assert (late, rate.actuator, rate.planned) == (0, "none", pytest.approx(3e6, rel=0.1))
    assert world.shell.core.view.profile.links["mobile", "fog"].swings
    monkeypatch.setattr(swings, "TURNS", 10**6)
    late_without, plans_without, *_ = late_and_plans()
    assert late_without > 3
    assert plans < plans_without / 2


def test_a_link_that_swings_too_low_is_left_and_is_taken_back_once_it_is_calm():
    outcomes = world_with([rate / 2 for rate in swinging(40)] + [30e6] * 160).run()
    assert "cloud" in outcomes[110].plan.nodes
    assert outcomes[-1].plan.nodes == {"mobile", "fog"}


def test_noise_and_stray_stalls_cost_a_steady_link_nothing_and_its_steps_are_followed_at_once():
    draw, link = random.Random(1), LinkEstimate(8e6, 0.004)
    levels_bps = [8e6] * 100 + [2e6] * 40 + [16e6] * 40
    rates_bps = [
        level * draw.uniform(0.9, 1.1) / (5 if n % 17 == 8 else 1) for n, level in enumerate(levels_bps)
    ]
    planned_bps = list(follow(link, rates_bps))
    for start, end in (0, 100), (100, 140), (140, 180):
        settled = slice(start + STREAK + 1, end)
        assert planned_bps[settled] == pytest.approx(levels_bps[settled], rel=0.12)


def test_a_link_that_swings_is_still_followed_below_its_low_rate():
    rates_bps = [rate for rate in swinging(30) for _ in range(3)] + [0.5e6] * STREAK
    *_, before_bps, _, _, after_bps = follow(LinkEstimate(30e6, 0.004), rates_bps)
    assert (before_bps, after_bps) == pytest.approx((3e6, 0.5e6), rel=0.1)


def segment_by_segment_s(segments, rate_bps, rtt_s):
    """Each acknowledgement frees its segment's place in the window, and adds another."""
    allowed_s, free_s = [0.0] * 10, 0.0
    for number in range(segments):
        start_s = max(free_s, allowed_s[number])
        free_s = start_s + 1448 * 8 / rate_bps
        allowed_s += [start_s + rtt_s] * 2
    return free_s


@pytest.mark.parametrize("segments", [1, 10, 11, 42, 700])
@pytest.mark.parametrize(("rate_bps", "rtt_s"), [(1e6, 0.04), (20e6, 0.04), (20e6, 0.1), (1e9, 0.002)])
def test_slow_start_s_time_is_that_of_a_window_that_grows_segment_by_segment(segments, rate_bps, rtt_s):
    bits = segments * 1448 * 8
    sending_s = bits / rate_bps + slow_start.stall_s(bits, rate_bps, rtt_s)
    assert sending_s == pytest.approx(segment_by_segment_s(segments, rate_bps, rtt_s))
    assert slow_start.rate_for_bps(bits, sending_s, rtt_s) == pytest.approx(rate_bps)


def test_stalls_are_expected_from_the_first_frame_and_are_not_taken_for_a_lower_capacity():
    link, draw = LinkEstimate(20e6, 0.1, restarts=True), random.Random(2)
    assert link.planned_s(BITS, None) == pytest.approx(0.257, abs=0.001)
    assert link.planned_s(8000, None) == pytest.approx(0.0504)
    for measured_s, capacity_bps in (0.16, 20e6), (0.53, 1e6), (0.074, 20e6):
        for _ in range(40):
            link.observe(BITS, 1, measured_s * draw.uniform(0.98, 1.02), None, 0.02)
        assert link.planned_s(BITS, None) == pytest.approx(measured_s, rel=0.03)
        assert link.capacity_bps == pytest.approx(capacity_bps, rel=0.1)


def test_the_search_allows_for_stalls_and_a_placement_gets_its_own_at_the_link_s_full_rate():
    (world := world_with([30e6])).run()
    view = world.shell.core.view
    for hop in ("mobile", "fog"), ("fog", "mobile"):
        view.profile.links[hop] = LinkEstimate(20e6, 0.1, restarts=True)
    problem = build_problems(view, usable_offers(view), 1.0, {})[0]
    exact = with_shared_delays(view, problem, {"a": "fog", "b": "fog"})
    searched, placed = (next(r for r in each["radios"] if r["server"] == "fog") for each in (problem, exact))
    for radio in searched, placed:
        assert BITS / radio["max_up"] + 2 * radio["delay"] == pytest.approx(0.257 + 0.05, abs=0.001)
    assert placed["max_up"] == 20e6


def test_frames_that_had_queued_do_not_teach_that_the_window_stays_open():
    [*_, outcome] = (world := world_with([30e6], placement={"a": "fog", "b": "fog"})).run()
    profile, hop = world.shell.core.view.profile, ("mobile", "fog")
    profile.period_s, profile.links[hop] = 1.0, LinkEstimate(20e6, 0.1, restarts=True)

    def planned_after_s(start_s, gap_s):
        for sent_s in (start_s + n * gap_s for n in range(STREAK + 1)):
            warm = Transfer(*hop, 1, BITS // 8, sent_s, sent_s + 0.074)
            profile.observe(outcome.plan, outcome.runs, [warm], {"frame": world.app.frame(0)}, current=True)
        return profile.links[hop].planned_s(BITS, None)

    assert planned_after_s(100, 0.15) == pytest.approx(0.257, abs=0.001)
    assert planned_after_s(110, 1.0) == pytest.approx(0.074, abs=0.001)


@pytest.mark.parametrize(("pause_s", "time_s"), [(0.3, 0.074), (0.8, 0.165), (60, 0.257)])
def test_the_stalls_first_expected_grow_with_the_pause(pause_s, time_s):
    link = LinkEstimate(20e6, 0.1, restarts=True, pause_s=pause_s)
    assert link.planned_s(BITS, None) == pytest.approx(time_s, abs=0.001)


def test_a_round_trip_that_was_probed_too_long_does_not_make_the_capacity_boundless():
    link = LinkEstimate(20e6, 0.16, restarts=True)
    for _ in range(STREAK):
        link.observe(BITS, 1, 0.074, None, 0.02)
    assert (link.capacity_bps, link.delay_s) == pytest.approx((20e6, 0.05))
