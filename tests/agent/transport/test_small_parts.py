import asyncio
import time

import pytest

from ecomobifog.agent.hardware.wifi import signal_dbm
from ecomobifog.agent.protocol.clock import PeerClock
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.transport.pacer import Pacer
from ecomobifog.agent.transport.probe import restarts_after_a_pause


@pytest.mark.parametrize("name", ["a/b", "+", "#", "-", "$SYS", "café 1", "%2F"])
def test_any_name_stays_one_topic_level_and_comes_back(name):
    topics = Topics(name)
    topic = topics.message(name, "fog", name)
    assert len(topic.split("/")) == 7
    assert not set("+#$ ") & set(topic)
    assert topics.parse(topic) == (name, name, "msg")


def test_a_clock_hours_away_is_found_to_within_its_stated_error():
    clock = PeerClock()
    for sent_s, out_s, back_s in [(0, 0.2, 0.001), (1, 0.003, 0.001), (2, 0.001, 0.4)]:
        clock.observe(sent_s, sent_s + out_s + 7200, sent_s + out_s + back_s)
    assert clock.error_s == pytest.approx(0.002)
    assert abs(clock.offset_s - 7200) <= clock.error_s


def test_a_rebooted_peer_s_clock_replaces_the_old_one_at_once():
    clock = PeerClock()
    clock.observe(0, 5000, 0.001)
    clock.observe(10, 3, 10.02)
    assert clock.offset_s == pytest.approx(-7.01)


def test_pacing_holds_back_even_one_small_message():
    async def send():
        started_s = time.monotonic()
        await Pacer().wait(1000, 200e3)
        return time.monotonic() - started_s

    assert asyncio.run(send()) >= 0.039


def test_wifi_signal_is_read_where_given_and_unknown_elsewhere(tmp_path):
    assert signal_dbm(tmp_path) == {}
    (tmp_path / "net").mkdir()
    rows = " wlan0: 0000   54.  -56.  -256   0 0 0 0 0 0\n wlan1: 0000    0     0     0   0 0 0 0 0 0\n"
    (tmp_path / "net/wireless").write_text(f"Inter-| sta-|   Quality\n face | tus | link level noise\n{rows}")
    assert signal_dbm(tmp_path) == {"wlan0": -56}


@pytest.mark.parametrize(
    ("control", "after_idle", "restarts"),
    [("cubic", 1, True), ("cubic", 0, False), ("bbr", 1, False), (None, None, True)],
)
def test_slow_start_is_expected_unless_the_kernel_says_otherwise(tmp_path, control, after_idle, restarts):
    if control:
        (tmp_path / "tcp_congestion_control").write_text(f"{control}\n")
        (tmp_path / "tcp_slow_start_after_idle").write_text(f"{after_idle}\n")
    assert restarts_after_a_pause(tmp_path) == restarts
