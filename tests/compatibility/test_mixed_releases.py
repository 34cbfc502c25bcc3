"""Each release's agents and today's in one testbed, over real brokers. `make test-upgrade` runs this."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import psutil
import pytest
import tomli_w
from agents import Agents, command
from broker_cluster import harm
from commands import ecomobifog, rows
from live_page import serving, state_of
from nats_cluster import nats_cluster
from promises import FIRST, INPUTS, RELEASES, SECOND, read_json
from rig import APPS, Run, lab_of, write_testbed
from waiting import wait_for

pytestmark = pytest.mark.release

OLDEST, OLD, NEW = FIRST.python, SECOND.python, sys.executable
NETWORK = INPUTS / "network/app.py"
# One file for both releases, since an app's fingerprint covers its text.
CHECKED = APPS / "checked.py"
# Each release as the mobile, and each end of the link between the servers.
TESTBEDS = {
    f"{FIRST} but for the fog": (OLDEST, NEW, OLDEST),
    f"{FIRST} but for the cloud": (OLDEST, OLDEST, NEW),
    f"{FIRST} on the fog": (NEW, OLDEST, NEW),
    f"{FIRST} on the cloud": (NEW, NEW, OLDEST),
    f"{SECOND} but for the fog": (OLD, NEW, OLD),
    f"{SECOND} on the fog": (NEW, OLD, NEW),
}
# Values cross every link, and between the servers both ways.
SPLIT = {"left": "fog", "right": "mobile", "joined": "cloud", "answer": "fog"}
FRAMES = 12


@pytest.fixture(scope="module", params=TESTBEDS)
def agents(request, tmp_path_factory):
    assert all(r.python.exists() for r in RELEASES), "a release is not installed; run `make test-upgrade`"
    pythons = dict(zip(("mobile", "fog", "cloud"), TESTBEDS[request.param], strict=True))
    with Agents(tmp_path_factory.mktemp("agents"), pythons, [CHECKED, "sound"]) as started:
        yield started


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """Each app's digests from one process, on which the releases must agree too."""
    found = {}
    for app in (CHECKED, "sound"):
        outs = {python: tmp_path_factory.mktemp("alone") for python in (OLDEST, OLD, NEW)}
        for python, out in outs.items():
            words = command(python, "run", "--local", f"--app={app}", f"--frames={FRAMES}", f"--out={out}")
            subprocess.run(words, check=True)
        found[app] = digests(outs[OLD])
        assert digests(outs[NEW]) == digests(outs[OLDEST]) == found[app]
        assert len(set(found[app])) > 1
    return found


def digests(out):
    return [row["digest"] for row in rows(out / "frames.csv")]


def placed(placement):
    return "--placement=" + ",".join(f"{task}={node}" for task, node in placement.items())


def check_nothing_was_refused(agents, run, result):
    assert (result["frames_done"], result["frames_retried"]) == (FRAMES, 0), run.log
    # A message that comes late on a busy host is stale, whichever release sent it.
    assert set(result["messages_dropped"]) <= {"stale"}, run.log
    for server, process in agents.servers.items():
        assert process.poll() is None
        assert "Traceback" not in agents.log(server).read_text()


@pytest.mark.parametrize(("scheduling", "service"), [("sts", "seq"), ("pts", "wps")])
def test_a_stream_split_over_both_releases_gives_the_results_of_one_process(
    agents, alone, tmp_path, scheduling, service
):
    flags = f"--scheduling={scheduling}", f"--service={service}", f"--frames={FRAMES}", "--idle=0.2"
    run = Run(agents, tmp_path / "out", placed(SPLIT), *flags)
    result = run.result()
    check_nothing_was_refused(agents, run, result)
    assert digests(run.out) == alone[CHECKED]
    assert {(row["task"], row["node"]) for row in run.table("tasks")} == set(SPLIT.items())
    assert {("fog", "cloud"), ("cloud", "fog")} <= {
        (r["sender"], r["receiver"]) for r in run.table("transfers")
    }
    assert {row["node"] for row in run.table("power")} == set(agents.pythons)


def test_a_server_plans_and_runs_a_bundled_app_for_the_mobile(agents, alone, tmp_path):
    run = Run(agents, tmp_path / "out", "--app=sound", "--strategy=fog-only", f"--frames={FRAMES}")
    result = run.result()
    check_nothing_was_refused(agents, run, result)
    assert digests(run.out) == alone["sound"]
    unused = {"cloud"} if agents.pythons["mobile"] == NEW else set()
    assert {event["node"] for event in run.events("node-profiled")} == set(agents.pythons) - unused
    assert "fog" in {row["node"] for row in run.table("tasks")}
    # The mobile would solve it itself if the fog's answer made no sense to it.
    # Release 3aeca13 is never asked, though, since it cannot read today's problems.
    passed_over = (agents.pythons["mobile"], agents.pythons["fog"]) == (NEW, OLDEST)
    assert run.events("plan")[0]["solved_on"] == ("mobile" if passed_over else "fog")


@pytest.mark.parametrize(("fog", "cloud"), [(OLDEST, OLD), (OLD, OLDEST)], ids=["oldest fog", "oldest cloud"])
def test_a_user_s_policy_switches_routes_on_servers_of_both_releases(alone, tmp_path, fog, cloud):
    (tmp_path / "turns.py").write_text(
        "from ecomobifog.policy import Policy, Route\n"
        "class Turns(Policy):\n"
        "    def route(self, frame, testbed):\n"
        "        node = ('fog', 'cloud', 'fog', 'mobile')[frame.number % 4]\n"
        "        speeds_hz = {node: testbed.nodes[node].steps_hz[-1]} if frame.number % 4 else {}\n"
        "        return Route(dict.fromkeys(testbed.tasks, node), speeds_hz, boost_after_s={node: 0.001})\n"
    )
    with Agents(tmp_path, {"mobile": NEW, "fog": fog, "cloud": cloud}, [CHECKED]) as agents:
        run = Run(agents, tmp_path / "out", f"--strategy={tmp_path / 'turns.py'}", f"--frames={FRAMES}")
        result = run.result()
        check_nothing_was_refused(agents, run, result)
    assert (digests(run.out), result["policy_errors"]) == (alone[CHECKED], {})
    assert {(int(row["frame"]), row["node"]) for row in run.table("tasks")} == set(
        enumerate(["fog", "cloud", "fog", "mobile"] * (FRAMES // 4))
    )


@pytest.mark.root
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_each_frame_has_its_route_s_speed_on_a_released_server_that_holds_only_one(tmp_path, release):
    (tmp_path / "speeds.py").write_text(
        "from ecomobifog.policy import Policy, Route\n"
        "class Speeds(Policy):\n"
        "    def route(self, frame, testbed):\n"
        "        return Route(dict.fromkeys(testbed.tasks, 'fog'), {'fog': 1e9 * (1 + frame.number % 2)})\n"
    )
    agents = Agents(tmp_path, {"mobile": NEW, "fog": release.python}, [CHECKED])
    document = tomllib.loads(agents.testbed.read_text())
    document["nodes"]["fog"] |= {"cpu": "cgroup", "emulate": {"slowdown": 1, "steps": [1e9, 2e9]}}
    agents.testbed.write_text(tomli_w.dumps(document))
    with agents:
        run = Run(agents, tmp_path / "out", f"--strategy={tmp_path / 'speeds.py'}", f"--frames={FRAMES}")
        check_nothing_was_refused(agents, run, run.result())
    assert {(int(row["frame"]), float(row["speed_hz"])) for row in run.table("tasks")} == set(
        enumerate([1e9, 2e9] * (FRAMES // 2))
    )


def test_the_status_of_each_release_reads_every_node(agents, tmp_path):
    run = Run(agents, tmp_path / "out", placed(SPLIT))
    run.wait_frames()
    asked = [
        subprocess.Popen(command(python, "status", agents.testbed, flag), stdout=subprocess.PIPE, text=True)
        for python in set(agents.pythons.values())
        for flag in ("--json", "--once")
    ]
    printed = [process.communicate(timeout=60)[0] for process in asked]
    run.stop()
    for as_json, as_text in (printed[:2], printed[2:]):
        nodes = json.loads(as_json)["nodes"]
        assert nodes["mobile"]["plan"]["placement"] == SPLIT
        assert [list(nodes[server]["clones"]) for server in agents.servers] == [["mobile"]] * 2
        # Shown only for a status that could be read to its end.
        assert all(task in as_text for task in SPLIT)
        assert as_text.count("1/8") == 2, as_text


def test_the_live_page_shows_the_nodes_of_each_release(agents, tmp_path):
    def whole():
        state = state_of(url)
        return all(node["state"] == "up" for node in state["nodes"]) and state["stream"]["done"] and state

    with serving(tmp_path / "log", "watch", agents.testbed, "--web=0") as (url, _):
        run = Run(agents, tmp_path / "out", placed(SPLIT))
        run.wait_frames()
        state = run.wait(whole, "every node's status")
        run.stop()
    assert {step["name"]: step["node"] for step in state["stream"]["graph"] if step["node"]} == SPLIT
    assert state["stream"]["has_news"] == (agents.pythons["mobile"] != OLDEST)


@pytest.mark.root
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_restore_removes_the_quota_and_the_shaping_that_the_killed_release_left(
    tmp_path, monkeypatch, release
):
    # A radio whose best rate is far below the link's, so that every plan holds it back.
    links = [{"between": ["mobile", "fog"], "at_rate": "5 Mbit/s"}]
    with lab_of(write_testbed(tmp_path, CHECKED, ["fog"], links=links), netns=True) as lab:
        inside = lab.namespaces.enter("mobile")
        monkeypatch.setenv("ECOMOBIFOG_STATE", str(tmp_path / "state"))  # apart from the lab's own records

        def is_shaped():
            return b"htb" in subprocess.check_output([*inside, "tc", "qdisc"])

        with psutil.Popen(
            [*inside, *command(release.python, "run", lab.testbed.path, "--placement=fog")]
        ) as run:
            try:
                wait_for(is_shaped, "the release to shape its link", 90)
            finally:
                # Its helper goes first, or that would clean up.
                run.suspend()
                for process in (*run.children(recursive=True), run):
                    process.kill()
        (path,) = (tmp_path / "state").glob("undo/*.json")
        groups = [Path(r["folder"]) for r in read_json(path)["records"].values() if r["kind"] == "cgroup"]
        left = is_shaped(), [group.exists() for group in groups]
        assert ecomobifog("restore").returncode == 0
        assert left == (True, [True] * max(len(groups), 1))
        assert not is_shaped()
        assert not any(group.exists() for group in (*groups, path))


def test_an_old_server_is_told_from_a_new_one_by_what_the_app_needs(tmp_path):
    head = (
        "import helper\nfrom ecomobifog.tasks import App\napp = App('x')\n"
        "@app.source\ndef n(): return range(3)\n@app.sink\ndef show(work): pass\n"
    )
    (tmp_path / "helper.py").write_text("")
    (tmp_path / "plain.py").write_text(head + "@app.task\ndef work(n): print('working'); return n\n")
    (tmp_path / "stateful.py").write_text(
        head + "@app.state\ndef seen(): return []\n@app.task\ndef work(n, seen): return n\n"
    )
    pythons = {"mobile": NEW, "fog": OLDEST, "cloud": NEW, "mobile old": OLDEST}
    with Agents(tmp_path, pythons, ["plain.py", "stateful.py"]) as agents:
        stateful = Run(agents, tmp_path / "stateful", "--app=stateful.py")
        assert stateful.result()["frames_done"] == 3
        assert "fog runs an older release, and the app uses @app.state; upgrade it" in stateful.log
        assert [event["node"] for event in stateful.events("server-open")] == ["cloud"]
        assert "stateful.py" not in agents.log("fog").read_text()

        plain = Run(agents, tmp_path / "plain", "--placement=fog")
        assert plain.result()["frames_done"] == 3
        assert [event["node"] for event in plain.events("modules-unchecked")] == ["fog"]

        old = Run(agents, tmp_path / "old", "--placement=cloud", node="mobile old")
        assert set(old.result()["messages_dropped"]) <= {"stale"}
        assert {row["node"] for row in old.table("tasks")} == {"cloud"}


@pytest.mark.parametrize(("mobile", "fog"), [(OLD, NEW), (NEW, OLD)], ids=["old mobile", "new mobile"])
def test_a_network_and_a_state_work_across_releases(tmp_path, mobile, fog):
    (tmp_path / "sums.py").write_text(
        "from ecomobifog.tasks import SKIP, App\napp = App('x')\n"
        "@app.source\ndef n(): return range(6)\n@app.state\ndef seen(): return []\n"
        "@app.task\ndef total(n, seen): seen.append(n); return SKIP if n % 2 else sum(seen)\n"
        "@app.sink\ndef show(total): print('total', total, file=__import__('sys').stderr)\n"
    )
    with Agents(tmp_path, {"mobile": mobile, "fog": fog}, [NETWORK, "sums.py"]) as agents:
        network = Run(agents, tmp_path / "network", "--placement=mobile,fog,mobile")
        assert network.result()["frames_retried"] == 0
        sums = Run(agents, tmp_path / "sums", "--app=sums.py", "--placement=fog")
        assert sums.result()["frames_retried"] == 0
    assert digests(network.out) == digests(SECOND.stored / "network-run")
    assert [line for line in sums.log.splitlines() if line.startswith("total")] == [
        f"total {n}" for n in (0, 3, 10)
    ]
    assert all("fog" in {row["node"] for row in run.table("tasks")} for run in (network, sums))


class AgentsOnACluster(Agents):
    """Release 3aeca13 knows only the last member. Other nodes list them all."""

    def __init__(self, folder, pythons, urls):
        super().__init__(folder, pythons, [CHECKED])
        document, self._files = tomllib.loads(self.testbed.read_text()), {}
        for python, broker in ((NEW, urls), (OLD, urls), (OLDEST, urls[-1])):
            for server in self.ports:
                document["nodes"][server] |= {"broker": broker, "start_broker": False}
            self._files[python] = folder / f"agents{len(self._files)}.toml"
            self._files[python].write_text(tomli_w.dumps(document))

    def spawn(self, node, *words, **options):
        self.testbed = self._files[self.pythons[node]]
        return super().spawn(node, *words, **options)


@pytest.mark.nats
@pytest.mark.parametrize(
    "pythons",
    [(OLDEST, NEW, OLDEST), (NEW, OLDEST, NEW), (OLD, NEW, OLD)],
    ids=[f"{FIRST} mobile", "new mobile", f"{SECOND} mobile"],
)
def test_a_stream_across_releases_goes_on_when_a_cluster_loses_a_member(tmp_path, pythons):
    pythons = dict(zip(("mobile", "fog", "cloud"), pythons, strict=True))
    with (
        nats_cluster(tmp_path / "nats") as cluster,
        AgentsOnACluster(tmp_path, pythons, cluster.urls) as agents,
    ):
        run = Run(agents, tmp_path / "out", f"--app={CHECKED}", placed(SPLIT))

        def use_both_servers():
            run.wait_frames(FRAMES)
            run.wait(lambda: run.uses("fog") and run.uses("cloud"), "a plan on both servers")
            run.wait_frames(FRAMES)

        use_both_servers()
        assert run.events("server-lost") == []
        cluster.kill(0)
        use_both_servers()
        assert harm(run, run.stop())["frames"] == 0, run.log
