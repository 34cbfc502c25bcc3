"""Streams through a real cluster of three NATS servers."""

import json
import tomllib

import pytest
import tomli_w
from broker_cluster import harm, member_in_use, name_brokers, pause_s, stream_through
from commands import ecomobifog
from nats_cluster import nats_cluster
from rig import APPS, Run, lab_of, write_testbed

pytestmark = [pytest.mark.nats, pytest.mark.slow]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with nats_cluster(tmp_path_factory.mktemp("nats")) as cluster:
        yield cluster


def without_the_fog(lab):
    document = tomllib.loads(lab.testbed.path.read_text())
    del document["nodes"]["fog"]
    lab.testbed.path.write_text(tomli_w.dumps(document))


def test_a_discovered_server_brings_all_its_members(cluster, tmp_path):
    testbed = write_testbed(tmp_path, APPS / "checked.py", discovery="broker")
    with lab_of(testbed, later=["fog"]) as lab:
        name_brokers(lab, fog=["mqtt://127.0.0.1:1", *cluster.urls])
        lab.start_agents("fog")
        without_the_fog(lab)
        run = Run(lab, tmp_path / "out")
        run.wait(
            lambda: any(event["node"] == "fog" for event in run.events("server-open")), "the fog's clone"
        )
        assert cluster.urls[2] in run.events("server-found")[0]["text"]
        lab.agents["fog"].kill()
        run.wait(lambda: "its agent ended" in run.log, "its will")


@pytest.mark.root
def test_mdns_announces_every_member(tmp_path):
    testbed = write_testbed(tmp_path, APPS / "checked.py", ["fog"], discovery="mdns")
    with lab_of(testbed, netns=True, later=["fog"]) as lab:
        members = [f"mqtt://{lab.namespaces.address('fog')}:{port}" for port in range(1, 6)]
        whole = lab.testbed.path.read_text()
        without_the_fog(lab)
        run = Run(lab, tmp_path / "out")
        run.wait_frames(1)
        lab.testbed.path.write_text(whole)
        name_brokers(lab, fog=members)
        lab.spawn("fog", "agent")
        (found,) = run.wait(lambda: run.events("server-found"), "the announcement")
    assert found["text"].endswith(", ".join(members))


def test_no_frame_and_no_clone_is_lost_with_the_member_in_use(cluster, tmp_path):
    """The last test, since it does not wait for the cluster to be whole again."""
    with stream_through(cluster, tmp_path, (0, 0, 1)) as run:
        testbed = run.lab.testbed.path
        report = json.loads(ecomobifog("doctor", testbed, "--node=mobile", "--json").stdout)
        assert [check["in_cluster"] for check in report["brokers"]] == [True] * 6, report["problems"]
        assert member_in_use(cluster, run.process.pid) == 0
        pause_s(run, cluster, 0, freeze=True)
        # This takes longer than a will that the thawed member sent is held back.
        assert all(json.loads(ecomobifog("status", testbed, "--json").stdout)["nodes"].values())
        cluster.kill(member_in_use(cluster, run.process.pid))
        run.wait_frames(10)
        assert len(run.events("member-changed")) >= 2
        assert harm(run, run.stop()) == {"frames": 0, "servers": 0}, run.log
        for server in run.lab.agents:
            assert run.lab.log(server).read_text().count("opened a clone") == 1
