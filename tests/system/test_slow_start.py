"""A first plan waits for a server that is slow to answer."""

import signal

import pytest
from broker_cluster import name_brokers
from device_broker import OPEN, mosquitto
from rig import APPS, Run, lab_of, write_testbed

pytestmark = pytest.mark.slow


def test_a_fog_that_has_announced_itself_is_waited_for(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"])) as lab:
        lab.agents["fog"].send_signal(signal.SIGSTOP)
        try:
            run = Run(lab, tmp_path / "out", "--strategy=manual", "--frames=1")
            run.wait(lambda: run.events("server-unusable"), "the fog to be overdue")
        finally:
            lab.agents["fog"].send_signal(signal.SIGCONT)
        run.result()
    assert run.events("plan")[0]["placement"]["joined"] == "fog"


@pytest.mark.mosquitto
def test_a_fog_that_the_placement_names_is_waited_for_while_it_starts(tmp_path):
    testbed = write_testbed(tmp_path, APPS / "checked.py", ["fog"])
    with mosquitto(tmp_path, *OPEN) as port, lab_of(testbed, later=["fog"]) as lab:
        name_brokers(lab, fog=f"mqtt://127.0.0.1:{port}")
        run = Run(lab, tmp_path / "out", "--placement=joined=fog", "--frames=1")
        run.wait(lambda: run.events("server-unusable"), "the fog to be overdue")
        lab.start_agents("fog")
        run.result()
    assert run.events("plan")[0]["placement"]["joined"] == "fog"
