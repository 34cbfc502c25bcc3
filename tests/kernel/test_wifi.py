"""tc on the kernel's WiFi stack, between two simulated radios."""

import asyncio
import json
import socket
import threading
import time

import psutil
import pytest
from guest_machine import PATIENCE_S, eventually, sh
from veth_pair import VethPair

from ecomobifog.agent.hardware.actuators import netlink
from ecomobifog.agent.hardware.actuators.journal import Journal
from ecomobifog.agent.hardware.actuators.shaper import Flow, Shaper
from ecomobifog.agent.hardware.wifi import power_save
from ecomobifog.cli import main
from ecomobifog.testbed.model import Node

pytestmark = pytest.mark.kernel

NEAR, FAR, UP_BPS, DOWN_BPS = "10.77.0.1", "10.77.0.2", 200e3, 400e3
AGENT = f"""
import asyncio
from ecomobifog.agent.hardware.actuators import netlink
from ecomobifog.agent.hardware.actuators.journal import Journal
from ecomobifog.agent.hardware.actuators.shaper import Flow, Shaper
from ecomobifog.testbed.model import Node
netlink.ANSWER_TIMEOUT_S = {PATIENCE_S}
shaper = Shaper(Node(name="pi", tier="mobile"), Journal())
rates = asyncio.run(shaper.set_rate("fog", Flow("{NEAR}", 40000, "{FAR}", 1883), 1e6, 1e6))
print(*(rate.actuator for rate in rates), flush=True)
input()
"""


@pytest.fixture
def ends(machine, monkeypatch):
    """The two sockets of a TCP connection over an ad hoc network."""
    monkeypatch.setattr(netlink, "ANSWER_TIMEOUT_S", PATIENCE_S)
    with machine.set_up():
        machine.load("mac80211_hwsim", "radios=2")
        sh("ip netns add far; iw phy $(cat /sys/class/net/wlan1/phy80211/name) set netns name far")
        machine.defer(sh, "ip netns delete far")
        for place, radio, address in (("", "wlan0", NEAR), ("ip netns exec far", "wlan1", FAR)):
            sh(
                f"{place} sh -ec 'iw dev {radio} set type ibss; ip link set {radio} up; "
                f"ip address add {address}/24 dev {radio}; "
                f"iw dev {radio} ibss join test 2412 fixed-freq 02:00:00:00:00:77'"
            )
        eventually(lambda: "Station" in sh("iw dev wlan0 station dump"), "the radios to meet")
    with VethPair().inside("far"):
        server = socket.create_server((FAR, 0))
    with server, socket.socket() as near:
        eventually(lambda: near.connect_ex(server.getsockname()) == 0, "a connection")
        with server.accept()[0] as far:
            yield near, far


def rate_bps(sender, receiver, size_bytes=50_000):
    thread = threading.Thread(target=sender.sendall, args=(bytes(size_bytes),))
    started_s = time.monotonic()
    thread.start()
    assert len(receiver.recv(size_bytes, socket.MSG_WAITALL)) == size_bytes
    elapsed_s = time.monotonic() - started_s
    thread.join()
    return 8 * size_bytes / elapsed_s


def test_both_directions_are_limited_and_then_free_again(ends):
    near, far = ends
    shaper = Shaper(Node(name="pi", tier="mobile"), Journal())
    try:
        up, down = asyncio.run(
            shaper.set_rate("fog", Flow(*near.getsockname(), *near.getpeername()), UP_BPS, DOWN_BPS)
        )
        assert (up[2:], down[2:]) == (("tc", ""), ("tc", ""))
        # A slow host can only lower these.
        assert rate_bps(near, far) < 1.1 * UP_BPS
        assert rate_bps(far, near) < 1.1 * DOWN_BPS
    finally:
        asyncio.run(shaper.close())
    eventually(lambda: min(rate_bps(near, far), rate_bps(far, near)) > 1.5 * DOWN_BPS, "the link to be free")


def test_restore_removes_the_shaping_after_kill_9(machine, ends, capsys):
    agent, actuators = machine.start_python(AGENT)
    assert actuators == "tc tc"
    # A helper that outlived its agent would remove the shaping itself.
    for helper in psutil.Process(agent.pid).children():
        helper.kill()
    agent.kill()
    agent.wait()
    assert "htb" in sh("tc qdisc show dev wlan0")
    assert main(["restore", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["restored"] == ["wlan0: shaping removed"]


def test_power_save_is_read_as_iw_sets_it(machine):
    with machine.set_up():
        machine.load("mac80211_hwsim", "radios=2")
    for first, second in (("on", "off"), ("off", "on")):
        sh(f"iw dev wlan0 set power_save {first}; iw dev wlan1 set power_save {second}")
        assert power_save() == {"wlan0": first == "on", "wlan1": second == "on"}
