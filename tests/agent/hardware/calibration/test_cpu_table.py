import random

import cpu_steps
import pytest

from ecomobifog.agent.hardware.calibration.cpu_table import cpu_table, fit_cpu
from ecomobifog.agent.hardware.calibration.curves import CpuPoint
from ecomobifog.agent.hardware.calibration.profile import save_profile
from ecomobifog.agent.hardware.power import node_power
from ecomobifog.testbed.model import Node

STEPS_HZ = [n * 2e8 for n in range(2, 12)]


def smooth_w(hz):
    return 1 + 2 * (hz / 2e9) ** 2


def swept(power_w, noise, work_per_s=lambda hz: hz):
    chance = random.Random(3)
    return [
        CpuPoint(hz, power_w(hz) * chance.gauss(1, noise), 1, work_per_s(hz) * chance.gauss(1, noise))
        for hz in [0, 0, *STEPS_HZ] * 3
    ]


def test_a_step_off_the_curve_stays_where_quiet_repeats_put_it():
    table = cpu_table(swept(lambda hz: smooth_w(hz) + 0.5 * (hz == 1e9), 0.002))
    assert {step.speed_hz: step.busy_w for step in table.steps}[1e9] == pytest.approx(1, abs=0.01)


def test_noise_on_a_smooth_chip_is_smoothed_and_moves_no_label():
    points = swept(smooth_w, 0.05)
    table = cpu_table(points)
    raw = sum(abs(sum(p.watts for p in points if p.speed_hz == hz) / 3 - smooth_w(hz)) for hz in STEPS_HZ)
    assert sum(abs(table.idle_w + s.busy_w - smooth_w(s.speed_hz)) for s in table.steps) < 0.8 * raw
    assert [step.effective_hz for step in table.steps] == STEPS_HZ


def test_steps_that_do_half_the_work_of_their_labels_get_their_real_speed():
    table = cpu_table(swept(smooth_w, 0.01, lambda hz: hz / 2 if hz < 1e9 else hz))
    ratios = [step.effective_hz / step.speed_hz for step in table.steps]
    assert ratios == pytest.approx([0.5] * 3 + [1] * 7, rel=0.03)


@pytest.mark.parametrize("leak_w", [0, 0.4])
def test_a_noisy_sweep_finds_each_count_s_power_and_idle_power_that_follows_the_clock(leak_w):
    def true_w(hz, cores):
        return 1 + leak_w * (hz / 2e9) ** 2 + (smooth_w(hz) - 1) * cores**0.7

    chance, states = random.Random(1), [(hz, cores) for hz in STEPS_HZ for cores in (0, 1, 2, 4)]
    points = [
        CpuPoint(hz, true_w(hz, cores) * chance.gauss(1, 0.02), cores=cores)
        for hz, cores in [(0, 1), (0, 1), *states] * 3
    ]
    stored = fit_cpu(points, STEPS_HZ[-1], scales_voltage=True).to_plain()
    save_profile("t", "pi", {"cpu": stored})
    power = node_power("t", Node(name="pi", tier="mobile"), STEPS_HZ[-1], scales_voltage=True)
    assert bool(power.held_w) == bool(leak_w)
    for hz, cores in states:
        busy_w = cores and power.dynamic_w(hz, cores)
        assert power.idle_at_w(hz) + busy_w == pytest.approx(true_w(hz, cores), rel=0.03)
    # All that earlier releases read
    top_w = stored["table"]["idle_w"] + stored["table"]["steps"][-1]["busy_w"]
    assert top_w == pytest.approx(true_w(STEPS_HZ[-1], 1), rel=0.03)


def test_a_count_of_cores_that_the_load_never_got_is_left_out():
    wide = [CpuPoint(2e9, 5, 0.98, cores=2), CpuPoint(2e9, 5, 0.65, cores=3)]
    curve = fit_cpu([*swept(smooth_w, 0), *wide], STEPS_HZ[-1], scales_voltage=True)
    assert curve.cores_w == ((2, 2e9, 4),)


@pytest.mark.parametrize("paced", [False, True])
def test_after_a_noisy_calibration_plans_pick_a_step_near_the_best(paced):
    clusters = cpu_steps.generated_clusters(12)
    assert cpu_steps.share_close(clusters, 1, paced) >= 0.95
    assert cpu_steps.share_close(clusters[:4], 1, paced, tables=False) < 0.9
