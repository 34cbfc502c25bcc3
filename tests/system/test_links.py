import contextlib
import subprocess
import tomllib

import pytest
import tomli_w
from broker_cluster import name_brokers
from rig import APPS, Run, lab_of, write_testbed
from waiting import wait_for

pytestmark = pytest.mark.root

ECHO_APP = """
from ecomobifog.tasks import App
app = App("echo")
@app.source
def frame():
    while True: yield bytes(100_000)
@app.task(on="fog")
def echo(frame): return frame
@app.sink
def show(echo): pass
"""


def qdiscs(lab):
    return subprocess.check_output([*lab.namespaces.enter("mobile"), "tc", "qdisc"], text=True)


@pytest.mark.parametrize("actuator", ["tc", "pacing"])
@pytest.mark.slow
def test_a_link_behind_nat_holds_its_planned_rate_both_ways_and_is_left_as_it_was(tmp_path, actuator):
    (tmp_path / "app.py").write_text(ECHO_APP)
    # So dear a radio that the best rate lies far below what the link gives.
    links = [
        {
            "between": ["mobile", "fog"],
            "max_rate": "200 Mbit/s",
            "radio": "paper",
            "tx_power": 1,
            "rx_power": 1,
            "at_rate": "5 Mbit/s",
        }
    ]
    nodes = {"mobile": {"shaping": "auto" if actuator == "tc" else "pacing"}}
    with lab_of(write_testbed(tmp_path, "app.py", ["fog"], links=links, nodes=nodes), netns=True) as lab:
        before = qdiscs(lab)
        # The fog sees the mobile at another address and port, as behind NAT.
        rule = "tcp dport 1883 iifname eth0 snat to 10.77.9.9:7000-7100"
        nat = f"chain in {{ type nat hook input priority 100; {rule}; }}"
        subprocess.run([*lab.namespaces.enter("fog"), "nft", f"table ip nat {{ {nat}; }}"], check=True)
        run = Run(lab, tmp_path / "out", "--deadline=5")
        run.wait_frames(12)
        assert (qdiscs(lab) != before) == (actuator == "tc")
        run.stop()
        assert qdiscs(lab) == before
    rates = {
        (str(plan["plan"]), rate["from"]): rate
        for plan in run.events("plan", "replan", "retune")
        for rate in plan["rates"]
    }
    assert {(rate["actuator"], rate["planned_bps"] < 20e6) for rate in rates.values()} == {(actuator, True)}
    for sender in ("mobile", "fog"):
        held = sorted(
            8 * int(row["size_bytes"]) / float(row["duration_s"]) / rates[row["plan"], sender]["planned_bps"]
            for row in run.table("transfers")
            if row["sender"] == sender
        )
        # A stall of the machine only slows a transfer, so the fastest show what the link is held to.
        assert held[-2:] == pytest.approx([1, 1], rel=0.1), held
    assert all(probe["rate_bps"] > 40e6 for probe in run.events("link-probed"))


def test_a_link_tied_to_an_interface_uses_no_other(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "checked.py"), netns=True) as lab:
        document = tomllib.loads(lab.testbed.path.read_text())
        document["links"] = [
            {"between": ["mobile", s], "interface": i} for s, i in (("fog", "eth0"), ("cloud", "wlan9"))
        ]
        lab.testbed.path.write_text(tomli_w.dumps(document))
        run = Run(lab, tmp_path / "out")
        wait_for(lambda: "over interface wlan9" in run.log, "the missing interface to be named")
        run.wait_frames()
    assert [event["node"] for event in run.events("server-open")] == ["fog"]


@pytest.mark.slow
@pytest.mark.mosquitto
def test_shaping_follows_the_stream_from_a_member_that_drops_off_the_network(tmp_path):
    def in_place(node, *words):
        return subprocess.check_output([*lab.namespaces.enter(node), *words], text=True)

    def shaped_ports():
        """A filter's last word ends with the far port."""
        filters = in_place("mobile", "tc", "filter", "show", "dev", "eth0")
        return {port for port in ports if f"{port:04x}00/ffffff00 at 21" in filters}

    (tmp_path / "app.py").write_text(ECHO_APP)
    ports, config = (1883, 1884), tmp_path / "mosquitto.conf"
    config.write_text(
        "user root\nallow_anonymous true\nset_tcp_nodelay true\nlog_dest none\n"
        + "".join(f"listener {port}\n" for port in ports)
    )
    links = [{"between": ["mobile", "fog"], "radio": "paper", "tx_power": 1, "at_rate": "5 Mbit/s"}]
    with (
        lab_of(write_testbed(tmp_path, "app.py", ["fog"], links=links), netns=True, later=["fog"]) as lab,
        subprocess.Popen([*lab.namespaces.enter("fog"), "mosquitto", "-c", config]) as broker,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(broker.kill)
        name_brokers(lab, fog=[f"mqtt://{lab.namespaces.address('fog')}:{port}" for port in ports])
        lab.start_agents("fog")
        run = Run(lab, tmp_path / "out", "--deadline=1")
        run.wait_frames(1)
        (first,) = shaped_ports()
        chain = f"type filter hook input priority 0; tcp dport {first} drop;"
        in_place("fog", "nft", f"table ip fault {{ chain in {{ {chain} }}; }}")
        run.wait(lambda: shaped_ports() == set(ports) - {first}, "the shaping to move")
        run.wait_frames(2)
        assert {row["status"] for row in run.table("frames")} == {"done"}
        assert len(run.events("member-changed")) == 1
