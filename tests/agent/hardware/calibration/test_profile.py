import json
import subprocess
import sys

import pytest

from ecomobifog.agent.hardware.calibration.profile import profile_path, save_profile
from ecomobifog.agent.hardware.power import node_power, radio_power
from ecomobifog.testbed.model import Emulation, Link, Node

PI = Node(name="../pi", tier="mobile")
CPU = {"fitted": {"idle_w": 1, "busy_w": 2, "exponent": 3}, "top_hz": 1e9, "frequency_known": True}
RADIO = {"idle_w": 0.1, "tx_w": 2, "rx_w": 1, "at_rate_bps": 5e6, "tx_exponent": 2, "rx_exponent": 2}


def sources(testbed="field", node=PI, top_hz=1e9):
    return set(node_power(testbed, node, top_hz, True).sources.values())


def test_declared_beats_calibrated_and_a_quota_beats_both():
    save_profile("field", PI.name, {"cpu": CPU})
    node = Node(name=PI.name, tier="mobile", power={"idle_w": 9})
    power = node_power("field", node, 1e9, scales_voltage=False)
    assert (power.idle_w, power.busy_w, power.exponent) == (9, 2, 1)
    assert power.sources == {"idle_w": "declared", "busy_w": "calibrated", "exponent": "fixed voltage"}


def test_a_profile_serves_only_the_device_that_it_was_taken_on():
    save_profile("field", PI.name, {"cpu": CPU})
    assert sources() == {"calibrated"}
    emulated = Node(name=PI.name, tier="mobile", emulate=Emulation(2, (1e9,)))
    assert sources("lab") == sources(node=emulated) == sources(top_hz=2e9) == {"assumed"}


@pytest.mark.parametrize("declared", [{}, {"tx_w": 4}, {"tx_w": 4, "at_rate_bps": 20e6}])
def test_a_declared_number_does_not_bend_the_fitted_curve_beside_it(declared):
    save_profile("field", PI.name, {"cpu": CPU})
    save_profile("field", PI.name, {"radios": {"fog": {"fitted": RADIO}}})
    power = radio_power("field", PI.name, "fog", "fog", Link(power=declared))
    assert (power.receiving_w(5e6), power.sources["rx_w"]) == (pytest.approx(1), "calibrated")
    assert power.tx_w == declared.get("tx_w", 2)
    assert sources() == {"calibrated"}


@pytest.mark.parametrize(
    "text",
    [
        "{",
        "[]",
        json.dumps({"version": 2, "cpu": CPU}),
        *(json.dumps({"cpu": CPU | {"fitted": CPU["fitted"] | odd}}) for odd in ({"busy_w": -1}, {"x": 1})),
        json.dumps({"cpu": CPU | {"fitted": CPU["fitted"] | {"exponent": 0.5}}}),
        json.dumps({"cpu": CPU | {"cores_w": [{"cores": 1, "speed_hz": 1e9, "busy_w": 1}]}}),
        json.dumps({"cpu": CPU | {"held_w": [{"speed_hz": 1e9, "idle_w": 1}] * 2}}),
    ],
)
def test_a_profile_that_cannot_be_used_is_named_and_the_defaults_say_that_they_are_assumed(text, caplog):
    save_profile("field", PI.name, {}).write_text(text)
    assert sources() == {"assumed"}
    assert str(profile_path("field", PI.name)) in caplog.text


def test_the_device_layer_of_an_idle_agent_loads_nothing_that_a_phone_lacks_or_that_is_large():
    ours = ("hardware.host", "meters", "hardware.actuators.shaper", "diagnostics.doctor")
    code = "".join(f"import ecomobifog.agent.{name}\n" for name in ours) + "import sys; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numpy", "pyroute2", "psutil", "uvloop", "multiprocessing"}
