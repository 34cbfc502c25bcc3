import subprocess
import sys

import psutil
import pytest
from echoes import IMPAIRED_LINKS, check_impaired_links
from rig import lab_of, write_testbed
from waiting import wait_for

from ecomobifog.common.errors import InputError
from ecomobifog.lab import Lab
from ecomobifog.lab.namespaces import Namespaces
from ecomobifog.testbed.file import load_testbed

SERVERS = ["fog", "cloud"]
IDLE_LAB = f"""
import sys
from ecomobifog.lab import Lab
from ecomobifog.lab.namespaces import Namespaces
from ecomobifog.testbed.file import load_testbed
Namespaces.has_netem = False
with Lab(load_testbed(sys.argv[1]), True, {SERVERS}):
    print("up", flush=True)
    input()
"""


@pytest.fixture
def testbed(tmp_path):
    return write_testbed(tmp_path, "sound", links=IMPAIRED_LINKS)


@pytest.mark.root
@pytest.mark.wirefilter
@pytest.mark.slow
def test_each_link_has_its_own_delay_jitter_and_loss(testbed):
    with lab_of(testbed, netns=True, later=SERVERS) as lab:
        check_impaired_links(lab)


@pytest.mark.root
@pytest.mark.wirefilter
def test_the_relays_and_their_namespace_end_with_a_lab_that_is_killed(testbed, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", IDLE_LAB, testbed], **pipes) as lab:
        assert lab.stdout.readline() == b"up\n"
        children = psutil.Process(lab.pid).children(recursive=True)
        assert [child.name() for child in children].count("wirefilter") == 2
        lab.kill()
    wait_for(lambda: not any(map(is_alive, children)), "the lab's processes to end")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_lab_on_loopback_refuses_an_impaired_link(testbed):
    with pytest.raises(InputError, match=r"between cloud and fog has a delay or a loss.*with --netns"):
        Lab(load_testbed(testbed))


@pytest.mark.root
def test_a_machine_with_neither_netem_nor_wirefilter_is_told_what_to_install(testbed, monkeypatch):
    monkeypatch.setattr(Namespaces, "has_netem", False)
    lab = Lab(load_testbed(testbed), netns=True)
    monkeypatch.setitem(lab.namespaces._tools, "wirefilter", "")
    with pytest.raises(InputError, match=r"modprobe sch_netem`, or install vde-wirefilter$"), lab:
        pass
