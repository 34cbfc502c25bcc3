"""Plans for a link of variable bandwidth, and for TCP's slow start."""

import random

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.policy.links import LinkEstimate, stall_s
from ecomobifog.simulator.clock import Clock
from ecomobifog.simulator.links import Wire
from ecomobifog.simulator.scene import LinkTruth

BITS = 8 * 60_000


def world_with(rates_bps, **options):
    """The fog's uplink takes one of these rates each second, under three frames a second."""
    sizes = {"frame": 60_000, "a": 60_000, "b": 100}
    app = ModelApp({"a": ["frame"], "b": ["a"]}, lambda task, frame: 0.03, lambda name, frame: sizes[name])
    world = World(app, frames=3 * len(rates_bps), period_s=1 / 3, deadline_s=0.3, **options)
    for second, rate_bps in enumerate(rates_bps):
        world.clock.after(second + 2, setattr, world.wires["mobile", "fog"], "rate_bps", rate_bps)
    return world


def varying(seconds):
    draw = random.Random(3)
    return [rate for _ in range(seconds // 5) for rate in draw.sample([3e6, 8e6, 20e6, 30e6, 30e6], 5)]


def test_a_link_of_variable_bandwidth_is_planned_for_its_bad_spells_and_is_not_held_to_them():
    settled = world_with(varying(70), placement={"a": "fog", "b": "fog"}).run()[75:]
    assert sum(outcome.late for outcome in settled) <= 1
    assert {outcome.plan.rates["mobile", "fog"].actuator for outcome in settled} == {"none"}


def test_a_link_that_dips_too_low_is_left_and_is_taken_back_once_it_is_calm():
    outcomes = world_with([rate / 3 for rate in varying(40)] + [30e6] * 160).run()
    assert "cloud" in outcomes[100].plan.nodes
    assert outcomes[-1].plan.nodes == {"mobile", "fog"}


def test_noise_and_stray_stalls_cost_a_steady_link_nothing_and_its_steps_are_followed_at_once():
    draw, link, known_bps = random.Random(1), LinkEstimate(8e6, 0.004), []
    levels_bps = [8e6] * 100 + [2e6] * 40 + [16e6] * 40
    for number, level_bps in enumerate(levels_bps):
        link.observe(
            BITS, 0.002 + BITS / level_bps * draw.uniform(0.9, 1.1) * (5 if number % 17 == 8 else 1), None
        )
        known_bps.append(link.rate_bps)
    for start, end in (0, 100), (102, 140), (142, 180):
        assert known_bps[start:end] == pytest.approx(levels_bps[start:end], rel=0.12)


def test_a_shaped_link_s_fall_is_seen_and_its_own_shaping_is_not_taken_for_one():
    link = LinkEstimate(40e6, 0.002)
    for took_s, rate_bps in (0.11, 40e6), (0.401, 2.5e6), (0.101, 40e6):
        for _ in range(2):
            link.observe(1e6, took_s, 10e6)
        assert link.rate_bps == pytest.approx(rate_bps)


@pytest.mark.parametrize("shaped_bps", [None, 100e3])
def test_small_messages_teach_the_delay_and_not_the_rate(shaped_bps):
    link = LinkEstimate(40e6, 0.002)
    for _ in range(2):
        link.observe(800, 0.05 + 800 / (shaped_bps or 40e6), shaped_bps)
    assert (link.rate_bps, link.delay_s) == (40e6, pytest.approx(0.05))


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
    expected_s = segment_by_segment_s(segments, rate_bps, rtt_s)
    assert bits / rate_bps + stall_s(bits, rate_bps, rtt_s) == pytest.approx(expected_s)
    wire = Wire(Clock(), LinkTruth(rate_bps=rate_bps, delay_s=rtt_s / 2, power=None, restarts=True))
    assert wire.sent_at_s(60, bits / 8, None) - 60 == pytest.approx(expected_s)


def test_stalls_are_expected_from_the_first_frame_and_are_not_taken_for_a_lower_rate():
    link, draw = LinkEstimate(20e6, 0.1, restarts=True), random.Random(2)
    assert (link.time_s(BITS), link.time_s(8000)) == pytest.approx((0.257, 0.0504), abs=0.001)
    for measured_s, rate_bps in (0.16, 20e6), (0.53, 1e6), (0.074, 20e6):
        for _ in range(5):
            link.observe(BITS, measured_s * draw.uniform(0.98, 1.02), None)
        assert link.time_s(BITS) == pytest.approx(measured_s, rel=0.03)
        assert link.rate_bps == pytest.approx(rate_bps, rel=0.1)


@pytest.mark.parametrize(("pause_s", "time_s"), [(0.3, 0.074), (0.8, 0.165), (60, 0.257)])
def test_the_stalls_first_expected_grow_with_the_pause(pause_s, time_s):
    assert LinkEstimate(20e6, 0.1, restarts=True, pause_s=pause_s).time_s(BITS) == pytest.approx(
        time_s, abs=0.001
    )


def test_a_round_trip_that_was_probed_too_long_does_not_make_the_rate_boundless():
    link = LinkEstimate(20e6, 0.16, restarts=True)
    for _ in range(3):
        link.observe(BITS, 0.074, None)
    assert (link.rate_bps, link.delay_s) == pytest.approx((20e6, 0.05))
