import json

import pytest
from device_broker import write_testbed
from fake_kernel import FakeKernel, write_tree

from ecomobifog.cli import main


@pytest.fixture
def meter(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))  # no vcgencmd, even on a Pi

    def meter(*words):
        assert main(["meter", *map(str, words), "--sysfs", str(tmp_path), "--seconds", "0.1", "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        return result["source"], result["measured"], result["watts"], result["note"]

    return meter


def test_it_finds_the_meter_with_no_testbed_file(meter, tmp_path):
    write_tree(tmp_path / "class/hwmon/hwmon2", name="ina219", power1_input=176_000)
    assert meter()[:3] == ("ina219", True, pytest.approx(0.176))


def test_unknown_power_is_null_with_the_reason(meter, tmp_path, monkeypatch):
    assert meter()[:3] == (None, False, None)
    write_tree(tmp_path / "class/powercap/intel-rapl:0", name="package-0", energy_uj=1)
    FakeKernel(tmp_path, monkeypatch).denied.add("energy_uj")
    assert "chmod" in meter()[3]
    write_tree(tmp_path / "class/power_supply/BAT0", status="Charging", power_now=9_000_000)
    assert meter() == ("battery", False, None, "charging")


def test_a_simulated_meter_is_never_shown_as_a_measurement(meter, tmp_path, capsys):
    testbed = write_testbed(tmp_path, mobile='meter = { kind = "simulated", watts = "3 W" }')
    assert meter(testbed)[:3] == ("simulated", False, pytest.approx(3))
    main(["meter", str(testbed), "--seconds", "0.1"])
    assert "not measured" in capsys.readouterr().out


def test_a_bench_log_is_summed_up(meter, tmp_path):
    (tmp_path / "log.csv").write_text("Time (s),Current (mA)\n0,400\n1,600\n")
    assert meter("--log", tmp_path / "log.csv", "--volts", 5)[1:3] == (True, 2.5)


def test_it_says_how_a_log_was_read_and_asks_by_flag(tmp_path, capsys):
    rows = "".join(f"2025-01-01 10:00:0{n},{watts}\n" for n, watts in enumerate([2, 2, "x", 2, 2]))
    (tmp_path / "log.csv").write_text("Time,Power\n" + rows)
    words = ["meter", "--log", str(tmp_path / "log.csv"), "--json"]
    assert main(words) == 2
    assert "set --unit" in capsys.readouterr().err
    assert main([*words, "--unit", "W"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert (result["watts"], result["gaps_s"], result["start_s"]) == (2, 2, None)
    assert (result["read"]["column"], result["read"]["unit"], result["read"]["bad_rows"]) == ("Power", "W", 1)
    assert all(words in err for words in ("line 4", "also give --zone"))


@pytest.mark.parametrize(
    ("columns", "cells"), [("Total Power,CPU Power,GPU Power", "3,3,0"), ("CPU Power", "3")]
)
def test_a_tool_that_may_model_its_figures_is_measured_only_if_the_user_says_so(
    columns, cells, meter, tmp_path
):
    rows = "".join(f"2025-01-01 10:00:0{n},0.25,{cells}\n" for n in range(3))
    (log := tmp_path / "log.csv").write_text(f"Date,CPU Utilization,{columns}\n{rows}")
    assert meter("--log", log)[1:3] == (False, 3)
    assert meter("--log", log, "--measured")[1:3] == (True, 3)
