"""Several workers, cores and knobs on one node. A real clone and its workers."""

import asyncio
import contextlib
import itertools
import os

import numpy as np
import onnx
import psutil
import pytest
from commands import cpu_group
from rig import write_testbed
from waiting import until

from ecomobifog.agent.execution.clone import Clone
from ecomobifog.agent.execution.workers.pool import Watchers
from ecomobifog.agent.execution.workers.roster import PROFILING, Need, Roster
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.protocol.errors import Refused
from ecomobifog.agent.protocol.notices import DataFlow, Ticket
from ecomobifog.agent.protocol.requests import Apply, Measure, Open
from ecomobifog.agent.transport.network import Listener, Network
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.steps import cut_into_steps
from ecomobifog.testbed.file import load_testbed

HEAD = """
import os, pathlib, threading, time
from ecomobifog.tasks import App
app, HERE = App("x"), pathlib.Path(__file__).parent
def note(text):
    with open(HERE / "notes", "a") as file: file.write(f"{text}\\n")
def meet(me, *others):
    (HERE / str(me)).touch()
    while not all((HERE / str(other)).exists() for other in others): time.sleep(0.002)
    return os.getpid()
@app.source
def n(): return []
@app.sink
def show(last): pass
"""


class Node:
    def __init__(self, folder, graph, scheduling):
        self.folder, self.scheduling, self.ended, self._numbers = folder, scheduling, {}, itertools.count(1)
        self.steps = cut_into_steps(graph, dict.fromkeys(graph.tasks, "mobile"), "mobile", scheduling)

    async def apply(self, plan=1, held=(), **chosen):
        limits = {"limit_s": 20, "patient_limit_s": 20, "rates": {}, "speed_hz": None, "service": "seq"}
        ways = {"sequential": False, "dataflow": self.scheduling == "dataflow", "beside": []}
        part = limits | ways | {"steps": self.steps, "route": self.steps} | chosen
        return await self.clone.apply(Apply(plan=plan, held=list(held), **part))

    async def frames(self, *values, plan=1):
        """All at once. Each gives its last task's result, or the cause of its failure."""
        numbers = [next(self._numbers) for _ in values]
        for number, value in zip(numbers, values, strict=True):
            ticket = Ticket(run="run", plan=plan, frame=number, number=number, patient=False)
            flow = DataFlow(committed={}) if number == numbers[0] else DataFlow(after=number - 1)
            self.clone.start(ticket, {"n": encode(value)}, flow)
        await until(lambda: self.ended.keys() >= set(numbers), "every frame")
        ends = [self.ended[number] for number in numbers]
        return [end if isinstance(end, str) else decode(bytes(end.values["last"])) for end in ends]

    async def measure(self, value=0, **chosen):
        given = {"names": ["n"], "blobs": [encode(value)], "speed_hz": None, "limit_s": 20}
        measured = await self.clone.measure(Measure(tasks=["last"], keeps=["last"], **given | chosen))
        assert measured.failure is None
        return decode(bytes(measured.blobs[0])), measured.tasks[0]

    def notes(self):
        return (self.folder / "notes").read_text().splitlines()


def play(folder, body, scenario, scheduling="dataflow", **keys):
    (folder / "app.py").write_text(HEAD + body)
    nodes = {"mobile": {"cpu": "off", "meter": "off", "cores": 2, **keys}}
    testbed = load_testbed(write_testbed(folder, "app.py", [], nodes=nodes))
    graph, mobile = load_app("app.py", folder).graph(), testbed.nodes["mobile"]

    async def main():
        node = Node(folder, graph, scheduling)
        with contextlib.closing(Host(testbed, mobile)) as host:
            node.clone = Clone(
                host,
                Network(testbed, mobile, "mobile", Listener()),
                "run",
                Open(app="app.py", fingerprint=graph.fingerprint, dataflow=scheduling == "dataflow"),
                watchers=Watchers(),
                on_failure=lambda ticket, failure: node.ended.update({ticket.number: failure.cause}),
                on_finish=lambda attempt: node.ended.update({attempt.ticket.number: attempt}),
            )
            try:
                await node.clone.load()
                await scenario(node)
            finally:
                await node.clone.close()

    asyncio.run(main())


def test_the_oldest_frame_takes_the_lowest_free_worker_and_profiling_runs_alone():
    roster, started = Roster(), []
    for name, need in [
        *((frame, Need(frame, workers=2)) for frame in (5, 6, 9, 7)),
        ("state", Need(8, workers=2, group="kept")),
    ]:
        roster.ask(need, lambda worker, name=name: started.append((name, worker)))
    for worker in (1, 0):
        roster.give_back(worker)
    roster.ask(PROFILING, lambda worker: started.append(("profile", worker)))
    for worker in (1, "kept"):
        roster.give_back(worker)
    assert started == [(5, 0), (6, 1), (7, 1), ("state", "kept"), ("profile", 0)]
    roster.give_back(0)
    assert started[-1] == (9, 0)


def test_branches_run_at_once_in_workers_that_share_one_load_and_end_with_their_route(tmp_path):
    body = """
@app.resource
def model(): note("model")
@app.task
def a(n, model): return meet("a", "b", "c")
@app.task
def b(n, model): return meet("b", "a", "c")
@app.task
def c(n, model): return meet("c", "a", "b")
@app.task
def last(a, b, c): return [a, b, c]
"""

    async def scenario(node):
        await node.apply(workers=3)
        ready = {child.pid for child in psutil.Process().children()}
        [pids] = await node.frames(0)
        assert len(ready.intersection(pids)) == 3
        assert node.notes() == ["model"]
        await node.apply(2, held=[1])
        assert all(map(psutil.pid_exists, pids))
        await node.apply(0, held=[2], steps=[], route=[])
        assert [psutil.pid_exists(pid) for pid in pids] == [True, False, False]
        assert await node.frames(0) == [[pids[0]] * 3]  # a late frame of the route that is gone

    play(tmp_path, body, scenario)


@pytest.mark.parametrize(("fault", "cause"), [("os._exit(1)", "crashed"), ("time.sleep(60)", "hung")])
def test_a_lost_worker_harms_only_its_frame_and_no_state(tmp_path, fault, cause):
    body = f"""
@app.state
def seen(): return []
@app.task
def count(n, seen): seen.append(n); return list(seen)
@app.task
def last(count):
    if count[-1] == 0: meet(0, 1); {fault}
    meet(1, 0)
    return count
"""

    async def scenario(node):
        await node.apply(workers=2, limit_s=0.5)
        assert await node.frames(0, 1, 2) == [cause, [0, 1], [0, 1, 2]]
        assert await node.frames(3) == [[0, 1, 2, 3]]

    play(tmp_path, body, scenario)


def test_a_route_that_makes_no_sense_is_refused_with_the_fix(tmp_path):
    async def scenario(node):
        for chosen, said in [
            ({"service": "wps"}, "service"),
            ({"cores": 3}, "from 1 to 2 cores"),
            ({"workers": 0}, "from 1 to 32 workers"),
            ({"setting": (1,)}, "knobs"),
        ]:
            with pytest.raises(Refused, match=said):
                await node.apply(**chosen)

    play(tmp_path, "@app.task\ndef last(n): pass", scenario)


THREADS = """
import cv2, numpy as np, onnxruntime, threadpoolctl
@app.resource
def session(): return onnxruntime.InferenceSession(str(HERE / "model.onnx"))
@app.resource
def ours():
    from ecomobifog.tasks.networks.runtime import open_session
    return open_session(HERE / "model.onnx")
@app.state
def seen(): return []
def threads_of(session):
    def clocks():
        return {t: time.clock_gettime(~int(t) << 3 | 6) for t in os.listdir("/proc/self/task")}
    session.run(None, {"x": np.ones((256, 256), "f4")})
    time.sleep(0.3)  # Idle pools stop spinning.
    before = clocks()
    for _ in range(60): session.run(None, {"x": np.ones((256, 256), "f4")})
    time.sleep(0.02)
    return sum(used_s > before[thread] for thread, used_s in clocks().items())
@app.task
def last(n, session, ours, seen):
    seen.append(session._sess)
    assert len(set(seen)) <= 2, "a session was made again"
    blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    return len(seen), {*blas, cv2.getNumThreads(), threads_of(ours), threads_of(session)}
"""


@pytest.mark.slow
@pytest.mark.parametrize("scheduling", ["pts", "dataflow"])
def test_each_route_s_cores_reach_the_libraries_and_its_states_live_on(tmp_path, scheduling):
    weights = onnx.numpy_helper.from_array(np.ones((256, 256), "f4"), "w")
    x, y = (onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [256, 256]) for name in "xy")
    product = onnx.helper.make_node("MatMul", ["x", "w"], ["y"])
    graph = onnx.helper.make_graph([product], "g", [x], [y], [weights])
    model = onnx.helper.make_model(graph, ir_version=8, opset_imports=[onnx.helper.make_opsetid("", 17)])
    onnx.save(model, tmp_path / "model.onnx")

    async def scenario(node):
        await node.apply(1, cores=1)
        await node.apply(2, held=[1])
        seen = [(await node.frames(0, plan=plan))[0] for plan in (1, 2, 1)]
        assert seen == [(1, {1}), (2, {2}), (3, {1})]
        assert (await node.measure(cores=2))[0][1] == {2}
        for plan, cores in ((3, 1), (4, 2)):  # Each lets go of the routes before it.
            await node.apply(plan, cores=cores)
            assert (await node.frames(plan, plan=plan))[0] == (plan + 1, {cores})

    play(tmp_path, THREADS, scenario, scheduling)


@pytest.mark.parametrize("cpu", ["off", pytest.param("cgroup", marks=pytest.mark.root)])
def test_one_thread_runs_at_its_share_however_many_cores_its_route_has(tmp_path, cpu):
    body = """
@app.task
def last(n):
    end_s = time.thread_time() + 0.05
    while time.thread_time() < end_s: pass
"""

    async def scenario(node):
        for cores in (2, 1, 2):
            run = (await node.measure(cores=cores))[1]
            assert run.share == 0.25
            assert run.wall_s > 0.8 * run.cpu_s / run.share

    play(tmp_path, body, scenario, cpu=cpu, emulate={"slowdown": 4})


KNOBS = """
app.knob("size", ["large", "medium", "small"])
class Model:
    def __init__(self, size): self.size = size; note(f"+{size}")
    def __del__(self): note(f"-{self.size}")
@app.resource
def model(size): return Model(size)
@app.state
def seen(): return []
@app.task
def last(n, model, seen):
    seen.append(n)
    if n == "waits": meet("aside", "stream")
    if n == "frees": meet("stream")
    return model.size, len(seen), os.getpid()
"""


def test_a_node_loads_a_route_s_resources_when_it_is_applied_and_keeps_only_those_it_needs(tmp_path):
    async def scenario(node):
        await node.apply(1, setting=(1,))
        await node.apply(2, held=[1], setting=(2,))
        assert node.notes() == ["+large", "+medium", "-large", "+small"]
        seen = [(await node.frames(0, plan=plan))[0][:2] for plan in (2, 1)]
        assert seen == [("small", 1), ("medium", 2)]
        await node.apply(0, held=[2], steps=[], route=[])
        assert node.notes()[4:] == ["-medium"]

    play(tmp_path, KNOBS, scenario, "pts")


@pytest.mark.parametrize("cpu", ["off", pytest.param("cgroup", marks=pytest.mark.root)])
def test_a_comparison_has_a_worker_of_its_own_with_fresh_states_and_few_resources(tmp_path, cpu):
    async def scenario(node):
        await node.apply()
        [(_, _, stream_pid)] = await node.frames(0)
        aside = asyncio.create_task(node.measure("waits", aside=True))
        await until((tmp_path / "aside").exists, "the comparison to start")
        assert await node.frames("frees") == [("large", 2, stream_pid)]
        pid = (await aside)[0][2]
        assert os.getpriority(os.PRIO_PROCESS, pid) == 19
        assert cpu == "off" or cpu_group(pid) != cpu_group(stream_pid)
        for at, size in [(1, "medium"), (0, "large"), (2, "small"), (0, "large")]:
            assert (await node.measure(aside=True, setting=(at,)))[0] == (size, 1, pid)
        assert node.notes()[2:] == ["+medium", "+small", "-medium"]

    play(tmp_path, KNOBS, scenario, "pts", cpu=cpu, cores=1)


def test_later_frames_with_more_workers_do_not_starve_a_frame_that_has_one():
    roster, started = Roster(), []
    for frame, workers in (2, 2), (3, 2), (1, 1), (4, 2):
        roster.ask(Need(frame, workers), lambda worker, frame=frame: started.append(frame))
    roster.give_back(0)
    roster.give_back(1)
    assert started == [2, 3, 1, 4]
