import random

import pytest
from simulated_device import GAMMA, IDLE_W, TOP_HZ, cpu_w, radio_w

from ecomobifog.agent.hardware.calibration.cpu_table import fit_cpu
from ecomobifog.agent.hardware.calibration.curves import (
    CpuPoint,
    RadioPoint,
)
from ecomobifog.agent.hardware.calibration.gauge import NoFit
from ecomobifog.agent.hardware.calibration.radio_sweep import fit_radio
from ecomobifog.testbed.power import NodePower, RadioPower

STEPS_HZ = [n * 1e8 for n in range(6, 19)]


def noisy(watts, noise):
    """A point is the mean of five samples at the least, each with 5 % noise."""
    return watts * sum(noise.gauss(1, 0.05) for _ in range(5)) / 5


def cpu_points(power_w, seed=0, steps_hz=STEPS_HZ[::2]):
    noise = random.Random(seed)
    return [CpuPoint(hz, noisy(power_w(hz), noise)) for hz in [0, 0, *steps_hz] * 3]


def test_with_five_percent_noise_the_fit_is_within_five_percent_at_every_step():
    for seed in range(100):
        entry = fit_cpu(cpu_points(cpu_w, seed), TOP_HZ, scales_voltage=True).to_plain()
        power = NodePower(**entry["fitted"], top_hz=TOP_HZ, sources={})
        for hz in [0, *STEPS_HZ]:
            assert power.idle_w + power.dynamic_w(hz) == pytest.approx(cpu_w(hz), rel=0.05)
        assert power.exponent == pytest.approx(GAMMA, abs=0.3)
        assert entry["k"] * TOP_HZ**power.exponent == pytest.approx(power.busy_w)
        assert 0.01 < entry["rms_error"] < 0.04


def test_a_quota_gives_no_exponent_however_the_points_bend():
    entry = fit_cpu(cpu_points(cpu_w), TOP_HZ, scales_voltage=False).to_plain()
    assert entry["fitted"].keys() == {"idle_w", "busy_w"}
    assert entry["worst_error"] > 0.1


def test_a_curve_that_bends_down_still_gives_the_solver_a_convex_one():
    points = cpu_points(lambda hz: 1 + (hz / TOP_HZ) ** 0.6)
    assert fit_cpu(points, TOP_HZ, scales_voltage=True).exponent == 1


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (cpu_points(lambda hz: 5), "no clear rise"),
        (cpu_points(cpu_w, steps_hz=[]), "throttled"),
        (cpu_points(cpu_w, steps_hz=STEPS_HZ[:2]), "too few"),
    ],
)
def test_points_that_hold_no_curve_are_refused(points, message):
    with pytest.raises(NoFit, match=message):
        fit_cpu(points, TOP_HZ, scales_voltage=True)


def test_sending_and_receiving_get_a_curve_each():
    noise, rates_bps = random.Random(0), [0.8e6, 2.4e6, 4e6, 5.6e6, 7.2e6]
    plan = [(way, bps) for way in ("tx", "rx") for bps in rates_bps]
    entry = fit_radio(
        [RadioPoint(*at, noisy(IDLE_W + radio_w(*at), noise)) for at in plan * 3], IDLE_W
    ).to_plain()
    power = RadioPower(**entry["fitted"], sources={})
    for way, bps in plan:
        fitted_w = power.idle_w + (power.sending_w if way == "tx" else power.receiving_w)(bps)
        assert IDLE_W + fitted_w == pytest.approx(IDLE_W + radio_w(way, bps), rel=0.05)
    assert entry["tx_chi"] * 4e6**power.tx_exponent == pytest.approx(power.sending_w(4e6))


@pytest.mark.parametrize("tx_exponent", [1, 2.5])
def test_a_radio_gets_a_bend_only_in_the_direction_that_shows_one(tx_exponent):
    plan = [(way, part * 8e6) for way in ("tx", "rx") for part in (0.1, 0.3, 0.5, 0.7, 0.9)] * 3
    for seed in range(2):
        noise = random.Random(seed)
        points = [
            RadioPoint(
                way, bps, noisy(IDLE_W + 1 + 2 * (bps / 8e6) ** (tx_exponent if way == "tx" else 1), noise)
            )
            for way, bps in plan
        ]
        curve = fit_radio(points, IDLE_W)
        assert (curve.exponent["tx"] > 1, curve.exponent["rx"]) == (tx_exponent > 1, 1)
        assert curve.idle_w == pytest.approx(1, abs=0.15)
