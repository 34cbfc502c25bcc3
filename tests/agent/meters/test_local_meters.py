import json
from pathlib import Path

import pytest
from fake_kernel import FakeKernel, no_commands, put, write_tree
from waiting import wait_for

from ecomobifog.agent.meters import Sampler, open_meter
from ecomobifog.agent.process.commands import run_command
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.model import Emulation, Node

RANGE_UJ = 262_143_328_850


class Bench:
    """A sysfs tree, and a meter that is sampled once a second by a clock of our own."""

    def __init__(self, sysfs):
        self.sysfs, self.now_s = sysfs, 0.0

    def open(self, kind="auto", run=no_commands, **options):
        node = Node(name="pi", tier="mobile", meter={"kind": kind, **options})
        self.meter = open_meter(node, self.sysfs, self.sysfs, run, lambda: self.now_s)
        if self.meter:
            self.sampler = Sampler(self.meter, lambda: self.now_s)
            self.sampler.poll()
        return self.meter

    def second(self):
        """The joules and the flags of one more second."""
        self.now_s += 1
        self.sampler.poll()
        return tuple(next(iter(self.sampler.since(self.now_s - 0.5, 1)), [None] * 4)[2:])

    def zone(self, place, name, energy_uj=0, **files):
        folder = self.sysfs / "class/powercap" / f"intel-rapl{place}"
        return write_tree(folder, name=name, energy_uj=energy_uj, **files) / "energy_uj"

    def supply(self, name="BAT0", **files):
        gauge = {
            "type": "Battery",
            "status": "Discharging",
            "voltage_now": 4_000_000,
            "current_now": -900_000,
        }
        return write_tree(self.sysfs / "class/power_supply" / name, **gauge | files)

    def chip(self, number, name, **files):
        return write_tree(self.sysfs / f"class/hwmon/hwmon{number}", name=name, **files)


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path / "sys")


def near(joules):
    return pytest.approx(joules), ""


def test_a_rapl_wrap_loses_no_energy(bench):
    counter = bench.zone(":0", "package-0", 262_143_000_000, max_energy_range_uj=RANGE_UJ)
    bench.open()
    put(counter, 671_150)
    assert bench.second() == near(1.0)


@pytest.mark.parametrize("files", [{}, {"max_energy_range_uj": RANGE_UJ}])
@pytest.mark.parametrize("middle", [[10_000], ["", 10_000]])
def test_a_rapl_reset_or_failed_read_is_a_gap_and_then_a_new_baseline(bench, files, middle):
    counter = bench.zone(":0", "package-0", 4_000_000_000, **files)
    bench.open()
    for value in middle:
        put(counter, value)
        assert bench.second() == (None, "counter reset")
    put(counter, 2_010_000)
    assert bench.second() == near(2.0)


LAPTOP = {":0": ("package-0", 3.78), ":0:0": ("core", 0.84), ":0:1": ("uncore", 0.21), ":1": ("psys", 9.61)}
SERVER = {":0": ("package-0", 50), ":0:0": ("dram", 5), ":1": ("package-1", 40), ":1:0": ("dram", 4)}


@pytest.mark.parametrize(
    ("zones", "options", "watts", "covers"),
    [
        (LAPTOP, {}, 3.78, "package"),
        (LAPTOP, {"zone": "psys"}, 9.61, "platform"),
        (SERVER, {}, 99, "DRAM"),
        ({":0": ("package-0", 3.93), "-mmio:0": ("package-0", 3.78)}, {}, 3.93, "package"),
        ({"-mmio:0": ("package-0", 3.78)}, {}, 3.78, "package"),
        ({":0": ("package-0-die-0", 70), ":1": ("package-0-die-1", 70)}, {}, 70, "package"),
        ({":0": ("package-0-die-0", 70), ":1": ("package-0-die-1", 60)}, {}, 130, "package"),
    ],
)
def test_each_rapl_joule_is_counted_once(bench, zones, options, watts, covers):
    counters = {bench.zone(place, name, round(w * 1e6)): w for place, (name, w) in zones.items()}
    assert covers in bench.open("rapl", **options).covers
    for counter, zone_w in counters.items():
        put(counter, round(2e6 * zone_w))
    assert bench.second() == near(watts)


def test_a_rapl_counter_that_stands_still_is_unknown_and_not_zero(bench):
    bench.zone(":0", "package-0", 5)
    bench.open()
    assert [bench.second() for _ in range(3)][-1] == (None, "counter stopped")


def test_denied_rapl_is_unavailable_with_the_path_and_the_fix(bench, monkeypatch):
    counter = bench.zone(":0", "package-0")
    FakeKernel(bench.sysfs, monkeypatch).denied.add("energy_uj")
    assert bench.open() is None
    with pytest.raises(InputError, match=f"chmod a.r {counter}"):
        bench.open("rapl")


INA219 = {"in0_input": -4, "in1_input": 4228, "curr1_input": -40, "power1_input": 176_000}


def test_an_ina219_is_read_in_microwatts_and_a_lost_chip_is_a_gap(bench):
    bench.chip(0, "cpu_thermal")
    chip = bench.chip(3, "ina219", **INA219, shunt_resistor=100_000)
    bench.open()
    assert bench.second() == near(0.176)
    (chip / "power1_input").unlink()
    assert bench.second() == (None, "unreadable")


def test_the_drivers_default_shunt_is_pointed_out_and_can_be_corrected(bench):
    bench.chip(0, "ina226", **INA219, shunt_resistor=10_000, update_interval=1100)
    assert "shunt_ohms" in bench.open().covers
    assert bench.open("ina", shunt_ohms=0.1).resolution_s == 1.1
    assert bench.second() == near(0.0176)


def test_an_ina3221_adds_only_the_channels_asked_for(bench):
    rails = {"in1_input": 5000, "curr1_input": 1000, "in2_input": 3300, "curr2_input": 100, "in3_enable": 0}
    bench.chip(0, "ina3221", **rails, in1_label="VDD_IN", in7_input=9999, curr4_input=9999)
    assert "VDD_IN" in bench.open().covers
    assert bench.second() == near(5)
    bench.open("ina", channels=[1, 2])
    assert bench.second() == near(5.33)
    with pytest.raises(InputError, match="enabled channels"):
        bench.open("ina", channels=[3])


def jetson(bench, *chips):
    """Each chip is its rails' watts by label, as the module's device tree names them."""
    for number, rails in enumerate(chips):
        files = {f"in{n}_enable": 0 for n in (1, 2, 3)}
        for n, (label, watts) in enumerate(rails.items(), 1):
            files |= {f"in{n}_enable": 1, f"in{n}_label": label, f"shunt{n}_resistor": 2000}
            files |= {f"in{n}_input": 5000, f"curr{n}_input": round(watts * 200)}
        bench.chip(number, "ina3221", **files)


ORIN = [{"VDD_GPU_SOC": 3.0, "VDD_CPU_CV": 1.5, "VIN_SYS_5V0": 5.0}, {"VDDQ_VDD2_1V8AO": 1.0}]


@pytest.mark.parametrize(
    ("chips", "watts"),
    [
        (ORIN, 9.5),
        ([{"GPU": 1, "CPU": 2, "SOC": 3}, {"CV": 0, "VDDRQ": 0.5, "SYS5V": 2}], 8.5),
        ([{"VDD_SOC": 1, "VDD_IN": 6, "VDD_CPU_GPU_CV": 2}], 6),
        ([{"VDD_GPU": 2, "VDD_CPU_SOC_MSS": 7, "VIN_SYS_5V0": 5.5}], 14.5),
    ],
)
def test_a_jetsons_rails_are_chosen_by_label_and_none_is_counted_twice(bench, chips, watts):
    jetson(bench, *chips)
    bench.open()
    assert bench.second() == near(watts)


def test_of_an_unknown_boards_rails_none_is_taken_for_the_whole(bench):
    jetson(bench, {"VDD_NPU": 2, "VDD_CORES": 7})
    with pytest.raises(InputError, match=r"rails = .*VDD_NPU, VDD_CORES"):
        bench.open("ina")
    bench.open("ina", channels=[2])
    assert bench.second() == near(7)


def test_rails_can_be_named_across_chips(bench):
    jetson(bench, *ORIN)
    assert "VDD_CPU_CV and VDDQ" in bench.open("ina", rails=["VDD_CPU_CV", "VDDQ_VDD2_1V8AO"]).covers
    assert bench.second() == near(2.5)
    with pytest.raises(InputError, match="VIN_SYS_5V0"):
        bench.open("ina", rails=["VDD_IN"])


def test_of_two_current_monitors_none_is_guessed(bench):
    for number, address in enumerate(("1-0040", "1-0041")):
        chip = bench.chip(number, "ina219", power1_input=(number + 1) * 10**6)
        (chip / "device").symlink_to(write_tree(bench.sysfs / "devices" / address))
    with pytest.raises(InputError, match="1-0040, 1-0041"):
        bench.open("ina")
    bench.open("ina", device="1-0041")
    assert bench.second() == near(2)


PMIC = """\
 3V7_WL_SW_A current(0)=0.10000000A
  VDD_CORE_A current(7)=10.00000000A
  VDD_CORE_V volt(15)=0.90000000V
 3V7_WL_SW_V volt(8)=3.80000000V
     EXT5V_V volt(24)=5.06788000V
"""


def test_the_pi_5s_rails_are_paired_by_name_and_a_cut_answer_is_a_gap(bench):
    answers = [PMIC] * 3 + [PMIC.partition("\n")[2]]
    bench.open("pi5", lambda *_: answers.pop(0), scale=1.1, offset="500 mW")
    assert bench.second() == near(9.38 * 1.1 + 0.5)
    assert bench.second() == (None, "unreadable")


def test_vcgencmd_outside_the_video_group_names_the_group(bench):
    with pytest.raises(InputError, match="usermod -aG video"):
        bench.open("pi5", lambda *_: "VCHI initialization failed\n")


@pytest.mark.parametrize(
    ("files", "options", "expected"),
    [
        ({}, {}, near(3.6)),
        ({"current_now": 900_000}, {}, near(3.6)),
        ({"power_now": 7_500_000}, {}, near(7.5)),
        ({"current_now": -900}, {}, (None, "doubtful current_unit")),
        ({"current_now": -900}, {"current_unit": "mA"}, near(3.6)),
        ({"status": "Charging"}, {}, (None, "charging")),
        ({"status": "Full", "current_now": 0}, {}, (None, "not discharging")),
    ],
)
def test_a_battery_gives_power_only_while_it_feeds_the_device(bench, files, options, expected):
    bench.supply("battery", **files)
    bench.supply("bms", **files)
    bench.supply("aa-mouse", scope="Device", current_now=20_000)
    bench.open("battery", **options)
    assert bench.second() == expected


def test_two_batteries_add_up_until_a_charger_helps_and_then_rapl_is_preferred(bench):
    bench.supply("BAT0")
    bench.supply("BAT1")
    bench.zone(":0", "package-0")
    bench.open()
    assert bench.second() == near(7.2)
    write_tree(bench.sysfs / "class/power_supply/AC", type="Mains", online=1)
    assert bench.second() == (None, "charging")
    assert bench.open().name == "rapl"


UNPLUGGED = {"status": "DISCHARGING", "plugged": "UNPLUGGED", "voltage": 4000}


@pytest.mark.parametrize(
    ("status", "options", "expected"),
    [
        ({"status": "CHARGING", "plugged": "PLUGGED_AC", "current": -252}, {}, (None, "charging")),
        (UNPLUGGED | {"current": -900_000}, {}, near(3.6)),
        (UNPLUGGED | {"current": -1200}, {}, (None, "doubtful current_unit")),
        (UNPLUGGED | {"current": -900_000}, {"current_unit": "mA"}, near(3.6)),
        (UNPLUGGED | {"current": -1200}, {"current_unit": "mA"}, near(4.8)),
        (UNPLUGGED | {"current": -900_000, "voltage": -1000}, {}, (None, "no voltage")),
        (UNPLUGGED | {"current": -900_000, "voltage": -1000}, {"volts": 4}, near(3.6)),
    ],
)
def test_termux_never_turns_milliamperes_into_microamperes(bench, status, options, expected):
    bench.open("termux", lambda *_: json.dumps(status), **options)
    assert bench.second() == expected


def test_a_hung_command_is_ended_with_its_children(tmp_path):
    child = tmp_path / "child"

    def hang():
        with pytest.raises(TimeoutError):
            run_command(["sh", "-c", 'sleep 600 & echo $! > "$0"; wait', str(child)], 0.2)
        return child.exists() and child.read_text().strip()

    state = Path("/proc", wait_for(hang, "the command to start"), "stat")
    wait_for(lambda: not state.exists() or " Z " in state.read_text(), "the child to end")


def test_a_hung_termux_is_polled_with_back_off(bench):
    asked_s = []

    def run(words, timeout_s):
        asked_s.append(bench.now_s)
        if bench.now_s:
            raise TimeoutError
        return "{}"

    bench.open("termux", run)
    assert all(bench.second()[0] is None for _ in range(100))
    assert asked_s[2:] == [1, 11, 31, 71]


def test_a_hosts_meter_is_not_taken_for_the_device_that_it_emulates(bench):
    bench.supply()
    node = Node(name="pi", tier="mobile", emulate=Emulation(2, (1e9,)))
    assert open_meter(node, bench.sysfs, bench.sysfs, no_commands) is None
    assert bench.open("off") is None


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("rapel", {}, "did you mean 'rapl'"),
        ("auto", {"zone": "psys"}, "takes no options"),
        ("simulated", {"wats": 1}, r"nodes.pi.meter.wats: unknown key; did you mean 'watts'"),
        ("simulated", {"resolution": 0}, "above zero"),
        ("missing.py:Mine", {}, "No such file"),
        ("builtins:str", {}, "must be a subclass"),
        ("shelly", {"topic": "a"}, "meter.broker: is missing"),
        ("tasmota", {"broker": "mqtt://127.0.0.1", "topic": "#"}, "one plug"),
    ],
)
def test_a_wrong_meter_table_names_the_cause(bench, kind, options, message):
    with pytest.raises(InputError, match=message):
        bench.open(kind, **options)
