"""Users' policy files, with real agents."""

import pytest
from commands import ecomobifog, rows
from rig import APPS, Run, lab_of, write_testbed

SLOW_HZ, TOP_HZ = 1e8, 2e9
NODES = {name: {"emulate": {"slowdown": 1, "steps": [SLOW_HZ, 1e9, TOP_HZ]}} for name in ("mobile", "fog")}
APP = """
import hashlib, time
from ecomobifog.tasks import App
app = App("sizes")
@app.source(fps={fps})
def frame(): return (bytes([n]) * (20_000 if n % 3 else 100) for n in range({frames}))
@app.task
def digest(frame):
    {work}
    return hashlib.sha256(frame).digest()
@app.task(on={pin!r})
def short(digest): return digest.hex()[:8]
@app.sink
def show(short): pass
"""
HEAD = "import time\nfrom ecomobifog.policy import Policy, Route\nclass Mine(Policy):\n"


def write(folder, policy, servers=("fog",), nodes=NODES, work="pass", pin=None, fps=None, frames=9):
    """Gives the testbed file."""
    (folder / "app.py").write_text(APP.format(work=work, pin=pin, fps=fps, frames=frames))
    (folder / "mine.py").write_text(HEAD + policy)
    nodes = {name: nodes[name] for name in ("mobile", *servers)}
    return write_testbed(folder, "app.py", servers, nodes=nodes)


def stream(testbed, *flags):
    with lab_of(testbed) as lab:
        run = Run(lab, testbed.with_name("out"), f"--strategy={testbed.with_name('mine.py')}", *flags)
        return run, run.result()


@pytest.mark.parametrize("scheduling", ["sts", "pts"])
def test_each_frame_takes_its_route_s_node_and_speed_and_gives_the_result_of_one_process(
    tmp_path, scheduling
):
    policy = """
    def route(self, frame, testbed):
        node = "fog" if frame.size_bytes > 10_000 and "fog" in testbed.nodes else testbed.mobile
        speed_hz = testbed.nodes[node].steps_hz[1 + frame.number % 2]
        return Route(dict.fromkeys(testbed.tasks, node), {node: speed_hz})
    def observe(self, result):
        print("observed", result.number, result.status, result.route.placement["digest"], result.energy_j > 0,
              file=__import__("sys").stderr)
    """
    testbed = write(tmp_path, policy)
    run, summary = stream(testbed, f"--scheduling={scheduling}")
    nodes = ["fog" if n % 3 else "mobile" for n in range(9)]
    assert {(int(row["frame"]), row["node"], float(row["speed_hz"])) for row in run.table("tasks")} == {
        (n, node, TOP_HZ if n % 2 else 1e9) for n, node in enumerate(nodes)
    }
    assert len(run.events("plan", "replan", "retune")) == 4
    assert (summary["frames_retried"], summary["frames_fallback"], summary["policy_errors"]) == (0, 0, {})
    assert [line for line in run.log.splitlines() if line.startswith("observed")] == [
        f"observed {n} done {node} True" for n, node in enumerate(nodes)
    ]
    assert ecomobifog("run", testbed, "--local", "--out", tmp_path / "alone").returncode == 0
    alone = [row["digest"] for row in rows(tmp_path / "alone/frames.csv")]
    assert [row["digest"] for row in run.table("frames")] == alone
    assert len(set(alone)) == 9


def test_a_policy_that_raises_or_breaks_a_pin_loses_no_frame_and_each_error_names_its_line(tmp_path):
    policy = """\
    def route(self, frame, testbed):
        if frame.number in (0, 4): return 1 / 0
        if frame.number == 2: return Route({"short": "fog"})
        if frame.number == 6: raise SystemExit("enough")
        return Route({"digest": "fog"})
    """
    run, summary = stream(write(tmp_path, policy, pin="mobile"))
    assert (summary["frames_done"], summary["frames_fallback"]) == (9, 4)
    assert {row["node"] for row in run.table("tasks") if row["task"] == "short"} == {"mobile"}
    errors = {text.partition("mine.py, ")[2]: count for text, count in summary["policy_errors"].items()}
    assert errors == {
        "line 5: ZeroDivisionError: division by zero": 2,
        "line 6: task short must run on mobile, by a pin or a private value; place it there": 1,
        "line 7: SystemExit: enough": 1,
    }
    assert len(run.events("policy-failed")) == 3
    assert all(text in run.log for text in errors)


def test_a_slow_decision_counts_in_its_frame_s_time(tmp_path):
    policy = """
    profiles = False
    def route(self, frame, testbed):
        time.sleep(0.3 * (frame.number == 2))
        return Route({})
    """
    run, _ = stream(write(tmp_path, policy, servers=(), frames=4), "--deadline=0.25")
    slow = run.table("frames")[2]
    assert float(slow["time_s"]) >= 0.3
    assert slow["late"] == "1"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cpu", "actuator"), [pytest.param("cgroup", "cgroup", marks=pytest.mark.root), ("off", "wait")]
)
def test_a_boost_shortens_a_long_step_for_energy_between_that_of_its_two_speeds(tmp_path, cpu, actuator):
    policy = f"""
    def route(self, frame, testbed):
        speed_hz = {TOP_HZ} if frame.number == 0 else {SLOW_HZ}
        boosts = {{"fog": 0.2}} if frame.number in (2, 3) else {{}}
        return Route({{"digest": "fog"}}, {{"fog": speed_hz}}, boost_after_s=boosts)
    """
    work = "end_s = time.thread_time() + 0.06\n    while time.thread_time() < end_s: pass"
    nodes = NODES | {"fog": NODES["fog"] | {"cpu": cpu}}
    run, _ = stream(write(tmp_path, policy, nodes=nodes, work=work, frames=5), "--deadline=5")
    assert {s["actuator"] for s in run.plan()["speeds"] if s["node"] == "fog"} == {actuator}
    top, slow, *boosted, after = (row for row in run.table("tasks") if row["task"] == "digest")
    joules = {
        row["frame"]: float(row["dynamic_modelled_j"])
        for row in run.table("energy")
        if (row["node"], row["part"]) == ("fog", "cpu")
    }
    for row in boosted:  # The second is slow again until its own boost.
        assert 0.19 < float(row["wall_s"]) < float(slow["wall_s"]) * 2 / 3
        assert SLOW_HZ < float(row["speed_hz"]) < TOP_HZ
        least_w, most_w = (joules[its["frame"]] / float(its["wall_s"]) for its in (slow, top))
        assert least_w < joules[row["frame"]] / float(row["wall_s"]) < most_w
    assert float(after["speed_hz"]) == pytest.approx(SLOW_HZ)
    assert float(after["wall_s"]) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("deadline_s", "drops"), [(5, False), (0.2, True)])
def test_a_live_source_keeps_a_backlog_for_up_to_the_deadline(tmp_path, deadline_s, drops):
    policy = "    profiles = False\n    def route(self, frame, testbed): return Route({})"
    testbed = write(tmp_path, policy, (), work="time.sleep(0.8 * (frame[0] == 5))", fps=10, frames=16)
    _, summary = stream(testbed, f"--deadline={deadline_s}")
    assert (summary["frames_in"], summary["frames_dropped"] > 0) == (16, drops)


@pytest.mark.slow
@pytest.mark.parametrize(("silence_s", "probes"), [(300, 2), (0, 4)])
def test_a_connection_that_dies_idle_is_not_probed_again_as_any_other_is(tmp_path, silence_s, probes):
    """The policy is only a way into the mobile's process, where it backdates the last thing heard."""
    policy = f"""
    def route(self, frame, testbed):
        if frame.number == 2:
            self.cut()
        return Route({{"digest": "fog"}} if frame.number > 3 and "fog" in testbed.nodes else {{}})
    def cut(self):
        import gc, socket
        from ecomobifog.agent.transport.connection import Connection
        [link] = (each for each in gc.get_objects() if type(each) is Connection)
        def backdated(judge=link._judge_loss):
            link.stream.heard_s = time.monotonic() - {silence_s}
            judge()
        link._judge_loss = backdated
        link.stream.sock.shutdown(socket.SHUT_RDWR)
    """
    testbed = write(tmp_path, policy, fps=10, frames=255)
    with lab_of(testbed) as lab:
        run = Run(lab, tmp_path / "out", f"--strategy={tmp_path / 'mine.py'}")
        run.wait(lambda: run.events("server-lost") and run.uses("fog"), "the fog to be lost and used again")
        run.wait_frames(5)
        summary = run.stop()
    assert (len(run.events("link-probed")), summary["policy_errors"]) == (probes, {})


@pytest.mark.slow
def test_a_strategy_that_profiles_nothing_takes_a_backhaul_that_comes_up_later(tmp_path):
    testbed = write_testbed(tmp_path, APPS / "checked.py")
    with lab_of(testbed, later=["cloud"]) as lab:
        run = Run(lab, tmp_path / "out", "--strategy=manual", "--placement=fog,fog,cloud,cloud")
        run.wait_frames()
        lab.start_agents("cloud")
        run.wait(lambda: run.uses("fog") and run.uses("cloud"), "the placement that was asked for")
        assert run.stop()["policy_errors"] == {}
