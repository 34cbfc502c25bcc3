import asyncio
import contextlib
import os
import signal

import numpy as np
import onnx
import psutil
import pytest
from rig import write_testbed
from waiting import until

from ecomobifog.agent.execution.templates.store import Templates
from ecomobifog.agent.execution.workers.pool import Job, TaskFailed, Watchers, WorkerPool
from ecomobifog.agent.execution.workers.trip import without_queueing
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.protocol.requests import Open
from ecomobifog.results.trace import TaskRun
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.loader import load_app
from ecomobifog.testbed.file import load_testbed

HEAD = """
import os, pathlib, random, time
from ecomobifog.tasks import App
app = App("x")
HERE = pathlib.Path(__file__).parent
def note(name):
    with open(HERE / "loads", "a") as file: print(name, file=file)
@app.source
def n(): return range(3)
@app.sink
def show(work): pass
"""


class Fog:
    def __init__(self, folder, host):
        self.folder, self.host, self.templates, self.pools = folder, host, Templates(), []

    async def clone(self, watchers=None):
        app = Open(app="app.py", fingerprint=load_app("app.py", self.folder).graph().fingerprint)
        pool = WorkerPool(self.host, f"m{len(self.pools)}", app, watchers or Watchers(), self.templates)
        self.pools.append(pool)
        await pool.prepare()
        return pool

    async def clones(self, count):
        return await asyncio.gather(*(self.clone() for _ in range(count)))

    def loads(self):
        return (self.folder / "loads").read_text().split()


@contextlib.asynccontextmanager
async def fog_of(folder, body, **node):
    (folder / "app.py").write_text(HEAD + body)
    nodes = {"fog": {"cpu": "off", "meter": "off", **node}}
    testbed = load_testbed(write_testbed(folder, "app.py", ["fog"], nodes=nodes))
    with contextlib.closing(Host(testbed, testbed.nodes["fog"])) as host:
        fog = Fog(folder, host)
        try:
            yield fog
        finally:
            for pool in fog.pools:
                await pool.close()
    assert processes("node=fog") == []


def processes(word):
    found = []
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            found += [child] * (word in " ".join(child.cmdline()))
    return found


async def run(pool, n=0, frame=0, limit_s=30):
    return await pool.run(Job(["work"], {"n": encode(n)}, ["work"], limit_s, frame=frame))


async def work(pool, *arguments, **options):
    return decode(bytes((await run(pool, *arguments, **options)).outputs["work"]))


def test_mobiles_share_one_load_and_nothing_that_they_change(tmp_path):
    (tmp_path / "text").write_text("abcdef")
    body = """
import numpy as np
seen = []
random.seed(7)
@app.resource
def model(): note("model"); return np.ones(100_000_000, "u1")
@app.resource
def text(): return open(HERE / "text", "rb", 0)
@app.state
def total(): return []
@app.task
def work(n, model, text, total):
    seen.append(n); total.append(n); model[0] += n; print("frame of", n)
    return [seen, total, int(model[0]), text.read(1), random.random(), np.random.random()]
"""

    async def main():
        async with fog_of(tmp_path, body) as fog:
            printed = [], []
            first, second = [await fog.clone(Watchers(printed=its.append)) for its in printed]
            results = [await work(first, 1), await work(second, 2), await work(first, 3, frame=1)]
            results.append(await work(await fog.clone(), 4))
            await until(lambda: all(printed), "the prints")
            assert [line for batch in printed[1] for line in batch.lines] == ["frame of 2"]
            memory = processes("mobile=m2")[0].memory_full_info()
            assert memory.rss - memory.uss > 100e6
            assert fog.loads() == ["model"]
            return results

    results = asyncio.run(main())
    assert [result[:4] for result in results] == [
        [[1], [1], 2, b"a"],
        [[2], [2], 3, b"a"],
        [[1, 3], [1, 3], 5, b"b"],
        [[4], [4], 5, b"a"],
    ]
    assert results[0][4] == results[1][4] == results[3][4]  # as the app seeded it
    assert len({result[5] for result in results}) == 4


def test_a_crash_a_hang_or_the_template_s_death_touches_no_other_mobile(tmp_path):
    body = """
@app.resource
def model(): note("model")
@app.task
def work(n, model):
    if n == "crash": os.abort()
    if n == "hang": time.sleep(60)
    return os.getpid()
"""

    async def main():
        async with fog_of(tmp_path, body) as fog:
            first, second, calm = await fog.clones(3)
            pid = await work(calm)
            with pytest.raises(TaskFailed, match=r"(?s)crashed on fog: .*signal 6.*app\.py"):
                await work(first, "crash")
            with pytest.raises(TaskFailed, match=r"(?s)hung on fog: .*app\.py"):
                await work(second, "hang", limit_s=0.1)
            assert len({pid, await work(first), await work(second)}) == 3
            assert fog.loads() == ["model"]
            await first.close()
            processes("templates")[0].send_signal(signal.SIGKILL)
            for late in await fog.clones(2):
                await work(late)
            assert (await work(calm), fog.loads()) == (pid, ["model"] * 2)

    asyncio.run(main())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "use"),
    [
        ("p = futures.ThreadPoolExecutor(1); p.submit(int).result(); return p", "own.submit(int).result()"),
        ("return mmap.mmap(-1, 1)", "(own[0], own.write_byte(1))[0]"),
        ("return tempfile.TemporaryFile(buffering=0)", "(own.tell(), own.write(b'x'))[0]"),
        ("return subprocess.Popen(['sleep', '60'])", "os.waitpid(own.pid, os.WNOHANG)[0]"),
    ],
    ids=["thread", "mapping", "file", "process"],
)
def test_what_a_copy_could_not_use_is_loaded_for_each_mobile_and_the_rest_is_shared(tmp_path, make, use):
    body = f"""
import mmap, subprocess, tempfile
from concurrent import futures
@app.resource
def own(): note("own"); {make}
@app.resource
def model(): note("model")
@app.task
def work(n, own, model): return {use}
"""

    async def main():
        async with fog_of(tmp_path, body) as fog:
            assert [await work(pool, limit_s=5) for pool in await fog.clones(3)] == [0] * 3
            assert sorted(fog.loads()) == ["model"] * 2 + ["own"] * 3

    asyncio.run(main())


@pytest.mark.slow
def test_an_app_that_starts_a_thread_as_it_is_imported_is_not_shared(tmp_path, caplog):
    body = """
import threading
thread = threading.Thread(target=time.sleep, args=[10], daemon=True); thread.start()
@app.task
def work(n): return thread.is_alive()
"""

    async def main():
        async with fog_of(tmp_path, body) as fog:
            return [await work(pool) for pool in await fog.clones(2)]

    assert asyncio.run(main()) == [True, True]
    assert "loads the app anew, since it has a thread" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cores", "onnx_threads", "loads"), [(1, 0, 1), (1, 3, 1), (2, 1, 1), (2, 0, 1), (2, 2, 2)]
)
def test_libraries_with_threads_give_the_same_results_in_every_copy(tmp_path, cores, onnx_threads, loads):
    weights = onnx.numpy_helper.from_array(np.random.default_rng(0).random((256, 256), "f4"), "w")
    x, y = (onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [256, 256]) for name in "xy")
    graph = onnx.helper.make_graph(
        [onnx.helper.make_node("MatMul", ["x", "w"], ["y"])], "g", [x], [y], [weights]
    )
    model = onnx.helper.make_model(graph, ir_version=8, opset_imports=[onnx.helper.make_opsetid("", 17)])
    onnx.save(model, tmp_path / "model.onnx")
    body = f"""
import cv2, numpy as np
def filtered():
    image = np.arange(256 * 256, dtype="f4").reshape(256, 256) % 7
    return cv2.resize(cv2.resize(image @ image, (1500, 1500)), (256, 256))
@app.resource
def pools(): note("pools"); return filtered()
@app.resource
def session():
    import onnxruntime
    note("session"); options = onnxruntime.SessionOptions(); options.intra_op_num_threads = {onnx_threads}
    made = onnxruntime.InferenceSession(str(HERE / "model.onnx"), options)
    made.run(None, {{"x": filtered()}})
    return made
@app.task
def work(n, pools, session):
    image = filtered()
    return [float(session.run(None, {{"x": image}})[0].sum()) for _ in range(100)][-1], cv2.getNumThreads()
"""

    async def main():
        async with fog_of(tmp_path, body, cores=cores) as fog:
            first, *others = [await work(pool) for pool in await fog.clones(3)]
            assert others == [pytest.approx(first, rel=1e-5)] * 2
            assert first[1] == cores
            return fog.loads()

    # A session whose app chose several threads for it is each mobile's own.
    assert sorted(asyncio.run(main())) == ["pools"] * loads + ["session"] * (1 if loads == 1 else 3)


@pytest.mark.slow
@pytest.mark.root
def test_each_copy_has_its_own_quota_and_account(tmp_path):
    body = """
@app.task
def work(n):
    end = time.thread_time() + 0.03
    while time.thread_time() < end: pass
"""

    async def main():
        async with fog_of(tmp_path, body, cpu="cgroup") as fog:
            pools = await fog.clones(3)
            for mobile, step in ("m0", 0), ("m1", 1):
                await fog.host.set_speed(mobile, fog.host.processor.steps_hz[step])
            return [result.runs[0] for result in await asyncio.gather(*map(run, pools))]

    runs = asyncio.run(main())
    assert [each.share for each in runs] == pytest.approx([0.1, 0.2, 1])
    assert all(0.03 <= each.cpu_s < 0.045 and each.wall_s > 0.8 * 0.03 / each.share for each in runs)


@pytest.mark.slow
def test_clones_on_one_core_are_not_charged_for_each_other_s_time(tmp_path):
    body = f"""
@app.task
def work(n):
    os.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}])
    end = time.thread_time() + 0.1
    while time.thread_time() < end: pass
"""

    async def main():
        async with fog_of(tmp_path, body) as fog:
            return [result.runs[0] for result in await asyncio.gather(*map(run, await fog.clones(3)))]

    assert all(each.busy_s < 0.75 * each.wall_s for each in asyncio.run(main()))


def test_a_quota_s_pauses_and_a_task_s_own_waits_are_no_queueing():
    slowed = TaskRun("fog", "a", 0, 0.7, 0.1, 0.7, 0, 1e9, 0.25)
    assert without_queueing([slowed], 0.3, under_quota=True)[0].busy_s == pytest.approx(0.7)
    assert without_queueing([slowed], 0.5, under_quota=True)[0].busy_s == pytest.approx(0.5)
    assert without_queueing([slowed], 9.0, under_quota=True)[0].busy_s == pytest.approx(0.4)
