import contextlib
import json

import pytest
from device_broker import OPEN, free_port, mosquitto, write_testbed
from fake_kernel import FakeKernel, add_policy, snapshot, write_tree
from veth_pair import ADDRESSES, VethPair

from ecomobifog.agent.diagnostics import doctor as doctor_module
from ecomobifog.agent.hardware.actuators.journal import Journal
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.cli import main

PACED = 'shaping = "pacing"'


@pytest.fixture
def doctor(tmp_path, capsys):
    def doctor(*words):
        status = main(["doctor", *map(str, words), "--sysfs", str(write_tree(tmp_path / "sys")), "--json"])
        report = json.loads(capsys.readouterr().out)
        return status, report, "\n".join(report.get("problems", []))

    return doctor


def test_it_says_what_works_and_how_to_fix_the_rest_and_changes_nothing(doctor, tmp_path, monkeypatch):
    sysfs = tmp_path / "sys"
    add_policy(sysfs, khz=[600_000, 1_500_000])
    write_tree(sysfs / "class/hwmon/hwmon0", name="ina226", power1_input=2_500_000)
    write_tree(sysfs / "class/powercap/intel-rapl:0", name="package-0", energy_uj=1)
    write_tree(Journal().folder, **{"1-000000.json": "{}"})
    FakeKernel(sysfs, monkeypatch).denied.add("energy_uj")
    monkeypatch.setattr(doctor_module, "missing_privilege", lambda: "tc needs CAP_NET_ADMIN")
    monkeypatch.setattr(doctor_module, "power_save", lambda: {"wlan0": False, "wlan1": True})
    before = snapshot(sysfs)
    status, report, problems = doctor()
    assert (status, report["cpu"]["actuator"], report["cpu"]["steps_hz"]) == (0, "cpufreq", [0.6e9, 1.5e9])
    assert report["link"]["actuator"] == "pacing"
    assert (report["meters"][0]["name"], report["meters"][0]["watts"]) == ("ina226", pytest.approx(2.5))
    assert all(fix in problems for fix in ("chmod a+r", "ecomobifog restore", "CAP_NET_ADMIN"))
    assert ("iw dev wlan0" in problems, "iw dev wlan1 set power_save off" in problems) == (False, True)
    assert snapshot(sysfs) == before


def test_an_exercise_finds_a_clock_that_reads_back_but_does_not_change(doctor, tmp_path, monkeypatch):
    add_policy(tmp_path / "sys", khz=[100_000, 2_000_000])
    FakeKernel(tmp_path / "sys", monkeypatch)
    monkeypatch.setattr(doctor_module, "EXERCISE_S", 0.1)
    monkeypatch.setattr(doctor_module, "missing_privilege", lambda: "no")
    before = snapshot(tmp_path / "sys")
    status, _, problems = doctor("--exercise")
    assert status == 1
    assert "not 5%" in problems
    assert snapshot(tmp_path / "sys") == before


def test_a_silent_broker_and_a_missing_meter_fail_the_check_in_plain_text_too(tmp_path, capsys):
    testbed = write_testbed(tmp_path, free_port(), mobile=f'meter = "ina"\n{PACED}')
    assert main(["doctor", str(testbed), "--sysfs", str(tmp_path)]) == 1
    text = capsys.readouterr().out
    assert all(words in text for words in ("cannot be opened", "--node fog", "idle 1.5 W (assumed)"))


@pytest.mark.mosquitto
@pytest.mark.parametrize("nodelay", [True, False])
def test_a_broker_that_stalls_is_distinguished_from_one_that_does_not(doctor, tmp_path, nodelay):
    with mosquitto(tmp_path, *OPEN[: 1 + nodelay]) as port:
        status, report, problems = doctor(write_testbed(tmp_path, port, mobile=PACED))
    assert (status, report["brokers"][0]["echoes"]) == (0, True)
    assert ("set_tcp_nodelay true" in problems) != nodelay


@pytest.mark.mosquitto
@pytest.mark.parametrize(("node", "status"), [("pi", 0), ("fog", 1)])
def test_an_access_list_that_drops_a_nodes_messages_is_named(doctor, tmp_path, node, status):
    topics = Topics("field")
    rules = [f"topic read {topic}" for topic in topics.readable_by("pi", True)]
    rules += [f"topic write {topic}" for topic in topics.writable_by("pi", True)]
    (tmp_path / "acl").write_text("\n".join(rules))
    with mosquitto(tmp_path, *OPEN, f"acl_file {tmp_path / 'acl'}") as port:
        found, report, problems = doctor(write_testbed(tmp_path, port, mobile=PACED), "--node", node)
    assert (found, report["brokers"][0]["answers"]) == (status, True)
    assert ("access list" in problems) == bool(status)


@pytest.mark.root
@pytest.mark.mosquitto
def test_tc_is_tried_in_isolation_and_a_qdisc_in_its_way_is_named(doctor, tmp_path):
    host = ADDRESSES[4][1]
    testbed = write_testbed(tmp_path, 1883, host)
    with contextlib.ExitStack() as stack:
        pair = stack.enter_context(VethPair())
        with pair.inside(pair.far):
            stack.enter_context(mosquitto(tmp_path, *OPEN, host=host, port=1883))
        stack.enter_context(pair.inside(pair.near))
        before = pair.rules()
        assert doctor(testbed)[1]["link"] == {"actuator": "tc", "note": "tried in a namespace of its own"}
        assert pair.rules() == before
        pair.run("tc qdisc add dev wire root tbf rate 90mbit burst 9k limit 90k")
        _, report, problems = doctor(testbed)
    assert report["link"]["actuator"] == "pacing"
    assert "tc qdisc del dev wire root" in problems


def test_a_node_needs_its_testbed_file(doctor):
    assert doctor("--node", "pi")[0] == 2
