"""The lab's delay, jitter and loss on a kernel that has netem."""

import subprocess

import pytest
from echoes import IMPAIRED_LINKS, check_impaired_links
from rig import lab_of, write_testbed

pytestmark = pytest.mark.kernel


def test_netem_gives_each_link_its_own_delay_jitter_and_loss(tmp_path):
    testbed = write_testbed(tmp_path, "sound", links=IMPAIRED_LINKS)
    with lab_of(testbed, netns=True, later=["fog", "cloud"]) as lab:
        qdiscs = subprocess.check_output([*lab.namespaces.enter(None), "tc", "qdisc"], text=True)
        assert qdiscs.count("qdisc netem") == 4
        check_impaired_links(lab, patience_s=5)
