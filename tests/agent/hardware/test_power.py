"""From a testbed file and a profile to the power models."""

import pytest

from ecomobifog.agent.hardware.calibration.profile import save_profile
from ecomobifog.agent.hardware.power import node_power, radio_power
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import ShapeError, structure, unstructure
from ecomobifog.testbed.file import load_testbed
from ecomobifog.testbed.power import NodePower
from ecomobifog.testbed.presets import NODES, RADIOS

FITTED = {"idle_w": 0.7, "tx_w": 2, "rx_w": 1, "at_rate_bps": 5e6, "tx_exponent": 1, "rx_exponent": 1}
TABLE = 'steps = ["2 GHz", "1 GHz"], step_power = ["2 W", "300 mW"]'
BY_CORES = ", step_idle = [1.5, 1], cores_power = { 4 = [4, 1], 2 = [3, 0.6] }"


@pytest.fixture
def models(tmp_path):
    def models(link="", power="", scales_voltage=True):
        (path := tmp_path / "testbed.toml").write_text(
            f'name = "t"\napps = ["sound"]\n[nodes.pi]\ntier = "mobile"\npower = {{ {power} }}\n'
            '[nodes.far]\ntier = "cloud"\nbroker = "mqtt://127.0.0.1"\n'
            f'[[links]]\nbetween = ["pi", "far"]\n{link}'
        )
        testbed = load_testbed(path)
        radio = radio_power("t", "pi", "far", "cloud", testbed.link("pi", "far"))
        return radio, node_power("t", testbed.nodes["pi"], 2e9, scales_voltage)

    return models


@pytest.mark.parametrize("link", ["", *(f'radio = "{name}"' for name in RADIOS)])
def test_a_bit_costs_the_same_at_any_rate_and_the_server_pays_nothing(models, link):
    radio = models(link)[0]
    assert radio.reaching(1e9).sending_w(1e9) / 1e9 == pytest.approx(radio.sending_w(1e5) / 1e5)
    assert radio.server_share == 0


def test_sources_tell_published_from_assumed_and_a_default_is_all_assumed(models):
    assert set(models()[0].sources.values()) == {"assumed"}
    sources = models('radio = "5g-mmwave"\ntail = "5 s"')[0].sources
    assert [sources[key] for key in ("tx_w", "base_w", "tail_s")] == ["published", "assumed", "declared"]


def test_a_declared_rate_leaves_the_rest_of_a_preset_as_it_was(models):
    radio, _ = models('radio = "lte"\ntx_power = 3\nat_rate = "10 Mbit/s"')
    assert (radio.sending_w(10e6), radio.receiving_w(10e6)) == pytest.approx((3, 0.15))


def test_a_file_with_its_own_curve_has_no_states_and_two_like_ends(models):
    radio, _ = models("tx_power = 3")
    assert (radio.sending_w(30e6), radio.rx_w, radio.idle_w) == (pytest.approx(3 * 2**2.4), 1, 0.3)
    assert (radio.base_w, radio.tail_s, radio.wake_s, radio.server_share) == (0, 0, 0, 1)


def test_a_profile_s_intercept_is_charged_once_with_states_or_without(models):
    save_profile("t", "pi", {"radios": {"far": {"fitted": FITTED}}})
    old, _ = models()
    assert (old.idle_w, old.base_w, old.server_share) == (0.7, 0, 1)
    save_profile("t", "pi", {"radios": {"far": {"fitted": FITTED, "states": {"base_w": 0.7, "tail_s": 4}}}})
    new, _ = models()
    assert (new.idle_w, new.base_w, new.tail_s, new.wake_w, new.sending_w(5e6)) == (0, 0.7, 4, 0.7, 2)
    assert (new.sources["tail_s"], new.sources["wake_w"]) == ("calibrated", "assumed")


def test_a_declared_table_is_used_and_travels_with_a_curve(models):
    _, power = models(power=TABLE + ', step_speed = ["2 GHz", "500 MHz"]')
    assert [power.dynamic_w(hz) for hz in (0.5e9, 1e9, 1.5e9, 2e9)] == pytest.approx([0.15, 0.3, 1.15, 2])
    assert (power.effective_hz(1e9), power.busy_w * 0.5**power.exponent) == pytest.approx((5e8, 0.3))
    assert structure(unstructure(power), NodePower) == power
    with pytest.raises(ShapeError):
        structure(unstructure(power) | {"step_w": [[0, 1, 1]]}, NodePower)


def test_with_no_figures_each_core_costs_as_much_as_the_first(models):
    _, power = models(power="busy = 3, exponent = 2")
    assert power.run_j(2e9, 0.04, cores=3) == pytest.approx(power.run_j(2e9, 0.12, cores=1)) == 0.36


def test_a_table_by_cores_is_straight_between_its_counts_and_its_steps(models):
    _, power = models(power=TABLE + BY_CORES)
    at_top = [power.dynamic_w(2e9, cores) for cores in (0.2, 1, 1.5, 2, 3, 4, 8)]
    assert at_top == pytest.approx([2, 2, 2.5, 3, 3.5, 4, 8])
    assert [power.dynamic_w(hz, 4) for hz in (0.5e9, 1e9, 1.5e9)] == pytest.approx([0.5, 1, 2.5])
    assert [power.idle_at_w(hz) for hz in (None, 0.5e9, 1.5e9, 3e9)] == pytest.approx([1, 1, 1.25, 1.5])
    assert structure(unstructure(power), NodePower) == power
    for bad in ({"cores_w": [[1, 1e9, 1]]}, {"held_w": [[2e9, 1], [1e9, 1]]}, {"wait_w": -1}):
        with pytest.raises(ShapeError):
            structure(unstructure(power) | bad, NodePower)


def test_under_a_quota_the_cores_run_at_the_top_step_for_a_share_of_the_time(models):
    _, power = models(power=TABLE + BY_CORES, scales_voltage=False)
    assert (power.dynamic_w(1e9, 4), power.idle_at_w(2e9)) == (2, 1)


def test_waiting_costs_the_accelerator_s_power_or_else_one_busy_core(models):
    assert models(power="busy = 4")[1].run_j(2e9, 0.2, cores=0.25) == pytest.approx(0.8)
    _, power = models(power='busy = 4, accelerator = "10 W"')
    assert power.run_j(2e9, 0.2, cores=0.25) == pytest.approx(0.05 * 4 + 0.15 * 10)
    assert power.run_j(2e9, 0.2, cores=2) == pytest.approx(1.6)


def test_on_a_pi_5_four_slow_cores_cost_less_than_one_fast_one(models):
    """ResNet-18's times and energy, from the preset's source."""
    _, power = models(power='preset = "raspberry-pi-5"')
    for speed_hz, cores, took_s, energy_j in ((2.4e9, 1, 0.131, 0.464), (1.5e9, 4, 0.068, 0.284)):
        modelled_j = power.run_j(speed_hz, took_s, cores) + power.idle_at_w(speed_hz) * took_s
        assert modelled_j == pytest.approx(energy_j, rel=0.03)
    assert models(power='preset = "raspberry-pi-5", idle = 3')[1].idle_at_w(2.4e9) == pytest.approx(3.28)


def test_a_quota_or_a_declared_curve_sets_a_table_aside(models):
    assert models(power=TABLE, scales_voltage=False)[1].dynamic_w(1e9) == 1
    assert models(power='preset = "google-tensor", busy = 4, exponent = 2')[1].dynamic_w(1e9) == 1


@pytest.mark.parametrize("name", sorted(NODES.keys() - {"raspberry-pi-5"}))
def test_a_node_s_preset_says_what_is_assumed(models, name):
    assert set(models(power=f'preset = "{name}"')[1].sources.values()) == {"published", "assumed"}


@pytest.mark.parametrize(
    ("link", "power", "message"),
    [
        ('radio = "ltee"', "", "lte"),
        ("server_share = 2", "", "from 0 to 1"),
        ("", 'preset = "pi"', "not known"),
        ("", TABLE + ", busy = 1", "as a curve or as a table"),
        ("", "steps = [1e9, 2e9], step_power = [1]", "1 values for 2 steps"),
        ("", "steps = [1e9, 1e9], step_power = [1, 2]", "each frequency once"),
        ("", TABLE + ", step_idle = [1]", "step_idle: has 1 values for 2 steps"),
        ("", TABLE + ", cores_power = { 2 = [1] }", "cores_power.2: has 1 values"),
        ("", TABLE + ", cores_power = { 1 = [1, 2] }", "one core's power is step_power"),
        ("", "cores_power = { 2 = [1] }", "steps: must list"),
        ("", 'accelerator = "-1 W"', "accelerator: .* negative"),
    ],
)
def test_bad_figures_are_refused_with_the_fix(models, link, power, message):
    with pytest.raises(InputError, match=message):
        models(link, power)
