import asyncio
import json
import shutil
import tomllib

import pytest
import tomli_w
from commands import ecomobifog
from faults import audit
from rig import APPS, Run, lab_of, write_testbed
from waiting import until

from ecomobifog.agent.protocol.errors import Refused
from ecomobifog.agent.protocol.notices import Hello, Ping, Pong
from ecomobifog.agent.protocol.requests import Open
from ecomobifog.agent.protocol.wire import Message
from ecomobifog.agent.transport.network import Listener, Network


@pytest.mark.slow
def test_a_full_fog_refuses_a_newcomer_who_gets_in_when_another_mobile_crashes(tmp_path):
    mobiles = ["one", "two", "three"]
    testbed = write_testbed(tmp_path, APPS / "checked.py", ["fog"], mobiles, nodes={"fog": {"max_clones": 2}})
    with lab_of(testbed) as lab:
        one, two = (Run(lab, tmp_path / name, "--placement=fog", node=name) for name in mobiles[:2])
        for run in (one, two):
            run.wait(lambda run=run: run.uses("fog"), "its clone")
        three = Run(lab, tmp_path / "three", "--placement=fog", node="three")
        three.wait_frames()
        assert "it is full" in three.log
        assert not three.uses("fog")
        status = json.loads(ecomobifog("status", lab.testbed.path, "--json").stdout)["nodes"]
        assert set(status["fog"]["clones"]) == {"one", "two"}
        assert set(status["one"]["plan"]["placement"].values()) == {"fog"}
        assert "two → fog" in ecomobifog("status", lab.testbed.path).stdout
        one.process.kill()
        three.wait(lambda: three.uses("fog"), "the free place")
        summary = two.stop()
    assert (summary["frames_retried"], two.events("server-lost")) == (0, [])
    assert not any(audit(two, summary).values())


@pytest.mark.slow
def test_one_mobile_s_flood_of_nonsense_is_counted_and_harms_no_other(tmp_path):
    heard = []

    class Noisy(Listener):
        def on_notice(self, sender, notice, size_bytes):
            heard.append(notice)

    async def flood(lab):
        network = Network(lab.testbed, lab.testbed.nodes["noisy"], "noisy", Noisy())
        connection = network.dial("fog", lab.testbed.nodes["fog"].broker, hello=Hello(run="r"))
        await until(lambda: heard, "the fog to listen")
        with pytest.raises(Refused, match="does not list"):
            await network.request("fog", Open(app="/etc/other.py", fingerprint=""), timeout_s=20)
        with pytest.raises(Refused, match="put the same app file on every host"):
            await network.request("fog", Open(app=lab.testbed.apps[0], fingerprint="0"), timeout_s=20)
        for _ in range(1000):
            await connection.publish(network.topics.message("noisy", "fog", "noisy"), b"junk")
            await network.channel("fog").send(Message("data", {"plan": "no"}, [bytes(2000)]))
        network.post("fog", Ping(sent_s=0, floor=0, peers=[], cap_bps=None))
        [pong] = await until(lambda: [notice for notice in heard if isinstance(notice, Pong)], "a pong")
        await network.close()
        return pong.dropped

    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"], ["mobile", "noisy"])) as lab:
        run = Run(lab, tmp_path / "out", "--placement=fog")
        run.wait_frames()
        assert asyncio.run(flood(lab)) == {"malformed": 2000}
        run.wait_frames()
        summary = run.stop()
    assert (summary["frames_retried"], run.events("server-lost")) == (0, [])
    assert not any(audit(run, summary).values())


@pytest.mark.parametrize("by", ["broker", pytest.param("mdns", marks=pytest.mark.root)])
@pytest.mark.slow
def test_a_server_that_the_mobile_does_not_know_is_found_during_the_run_and_used(tmp_path, by):
    known = ["cloud"] if by == "broker" else []
    nodes = {"mobile": {"emulate": {"slowdown": 15}}} | {name: {"power": {"idle": 500}} for name in known}
    testbed = write_testbed(tmp_path, APPS / "checked.py", [*known, "fog"], discovery=by, nodes=nodes)
    with lab_of(testbed, netns=by == "mdns", later=["fog"]) as lab:
        whole = shutil.copy(lab.testbed.path, tmp_path / "whole.toml")
        document = tomllib.loads(lab.testbed.path.read_text())
        del document["nodes"]["fog"]
        lab.testbed.path.write_text(tomli_w.dumps(document))
        run = Run(lab, tmp_path / "out")
        run.wait_frames()
        shutil.copy(whole, lab.testbed.path)
        lab.start_agents("fog")
        run.wait(lambda: run.uses("fog"), "the new fog to be used")
        run.wait_frames()
        summary = run.stop()
    assert [event["node"] for event in run.events("server-found")] == ["fog"]
    assert not any(audit(run, summary).values())


@pytest.mark.slow
@pytest.mark.root
def test_two_greedy_mobiles_halve_a_fog_s_one_core_and_the_last_gets_it_back(tmp_path):
    # With no power for its work and much for its time, each mobile wants the fog at its top speed.
    nodes = {"fog": {"total_cores": 1, "cpu": "cgroup", "power": {"idle": 500}}}
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"], ["one", "two"], nodes=nodes)) as lab:

        def speed_hz(run):
            return next((s["applied_hz"] for s in run.plan().get("speeds", ()) if s["node"] == "fog"), 0)

        one = Run(lab, tmp_path / "one", "--placement=fog", node="one")
        top_hz = one.wait(lambda: speed_hz(one), "its plan")
        two = Run(lab, tmp_path / "two", "--placement=fog", node="two")
        two.wait(lambda: speed_hz(two) and speed_hz(one) < top_hz, "both to share")
        assert 0.49 <= speed_hz(two) / top_hz < 1
        assert "fog is shared" in one.log
        two.stop()
        one.wait(lambda: speed_hz(one) == top_hz, "the whole core again")
        summary = one.stop()
    assert not any(audit(one, summary).values())
