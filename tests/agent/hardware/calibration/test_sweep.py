import asyncio
import contextlib
import os

import psutil
import pytest
from device_broker import OPEN, mosquitto
from fake_kernel import FakeKernel, add_policy, get
from secured import write_testbed

from ecomobifog.agent.hardware.actuators.journal import Journal
from ecomobifog.agent.hardware.actuators.processor import Processor
from ecomobifog.agent.hardware.calibration import radio_sweep
from ecomobifog.agent.hardware.calibration.cpu_sweep import sweep_cpu
from ecomobifog.agent.hardware.calibration.gauge import Gauge, NoFit
from ecomobifog.agent.meters import Meter, Reading, Sampler
from ecomobifog.testbed.model import Node


class Steady(Meter):
    name, covers, resolution_s = "steady", "nothing", 0.002

    def __init__(self, reading):
        self._reading = reading

    def read(self):
        return self._reading


@contextlib.contextmanager
def gauge_of(reading, seconds=0.01):
    sampler = Sampler(Steady(reading))
    sampler.start()
    try:
        yield Gauge(sampler, seconds)
    finally:
        sampler.stop()


def test_steps_at_which_the_firmware_throttles_are_left_out(tmp_path, monkeypatch):
    policy = add_policy(tmp_path / "sys", khz=[600_000, 1_000_000, 1_400_000])
    sysfs = FakeKernel(tmp_path / "sys", monkeypatch).sysfs

    def firmware(words, timeout_s):
        return f"throttled={8 * (get(policy / 'scaling_setspeed') == '1400000')}"

    processor = Processor(Node(name="pi", tier="mobile"), Journal(), sysfs, firmware)
    with contextlib.closing(processor), gauge_of(Reading(2)) as gauge:
        points, warnings = asyncio.run(sweep_cpu(processor, gauge, 1, print))
    assert {point.speed_hz for point in points} == {0, 0.6e9, 1e9}
    assert any("heat limit" in warning for warning in warnings)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two CPUs")
def test_each_step_is_swept_idle_and_with_each_number_of_cores_really_busy(tmp_path, monkeypatch):
    class Counting:
        async def watts(self):
            """1 W, and 1 W for each load that computes. One that has just answered may not be asleep yet."""
            await asyncio.sleep(0.05)
            loads = [c for c in psutil.Process().children() if "calibration.load" in " ".join(c.cmdline())]
            return 1 + sum(load.status() == psutil.STATUS_RUNNING for load in loads)

    add_policy(tmp_path / "sys", khz=[600_000, 1_400_000])
    sysfs = FakeKernel(tmp_path / "sys", monkeypatch).sysfs
    with contextlib.closing(
        Processor(Node(name="pi", tier="mobile", cores=2), Journal(), sysfs)
    ) as processor:
        points, _ = asyncio.run(sweep_cpu(processor, Counting(), 1, print, cores=2))
    swept = {(point.speed_hz, point.cores): point.watts for point in points if point.speed_hz}
    assert swept.keys() == {(hz, cores) for hz in (0.6e9, 1.4e9) for cores in (0, 1, 2)}
    assert all(watts >= 1 + cores for (_, cores), watts in swept.items())


def test_a_charging_battery_stops_the_sweep_with_the_fix():
    with gauge_of(Reading(flags="charging")) as gauge, pytest.raises(NoFit, match="unplug the charger"):
        asyncio.run(gauge.watts())


@pytest.mark.mosquitto
@pytest.mark.parametrize(
    ("limit", "ending"),
    [
        ("max_packet_size 1500", "no clear rise"),
        pytest.param("message_size_limit 1500", "no clear rise", marks=pytest.mark.slow),
        ("max_packet_size 500", "refuses a message of 900 bytes"),
    ],
)
def test_a_radio_sweep_keeps_to_the_size_that_an_existing_broker_carries(
    limit, ending, tmp_path, monkeypatch
):
    """A steady meter shows no rise, which is found only once data has crossed both ways at each rate."""
    monkeypatch.setattr(radio_sweep, "TIMEOUT_S", 5)
    monkeypatch.setattr(radio_sweep, "RATE_PARTS", (0.5, 0.7, 0.9))
    with mosquitto(tmp_path, *OPEN, limit) as port, gauge_of(Reading(2), 0.1) as gauge:
        testbed = write_testbed(tmp_path, url=f"mqtt://127.0.0.1:{port}", fog={"start_broker": False})
        nodes = testbed.node("pi"), testbed.node("fog")
        with pytest.raises(NoFit, match=ending):
            asyncio.run(radio_sweep.sweep_radio(testbed, *nodes, gauge, 1, 500e3, 2, 0, print))
