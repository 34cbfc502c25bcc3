"""A pool with real workers, and no network."""

import asyncio
import contextlib
import ctypes
import gc
import os
import subprocess
import sys

import psutil
import pytest
from commands import cpu_group
from rig import write_testbed
from waiting import until, wait_for

from ecomobifog.agent.execution.workers import pool as worker_pool
from ecomobifog.agent.execution.workers.pool import Job, Part, TaskFailed, Watchers, WorkerPool
from ecomobifog.agent.execution.workers.prints import BURST_BYTES
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.process import family
from ecomobifog.agent.protocol.requests import Open
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.loader import load_app
from ecomobifog.testbed.file import load_testbed

HEAD = """
import ctypes, multiprocessing, os, pathlib, subprocess, sys, threading, time
from concurrent.futures import ProcessPoolExecutor
from ecomobifog.tasks import App
app = App("x")
def burn(seconds=0.05):
    end = time.thread_time() + seconds
    while time.thread_time() < end: pass
def pool(method): return ProcessPoolExecutor(1, multiprocessing.get_context(method))
@app.source
def n(): return range(3)
@app.sink
def show(last): pass
"""


@contextlib.asynccontextmanager
async def pool_of(folder, body, watchers=None, node=(), **asked):
    (folder / "app.py").write_text(HEAD + body)
    nodes = {"mobile": {"cpu": "off", "meter": "off", "emulate": {"slowdown": 1}, **dict(node)}}
    testbed = load_testbed(write_testbed(folder, "app.py", [], nodes=nodes))
    app = Open(app="app.py", fingerprint=load_app("app.py", folder).graph().fingerprint, **asked)
    with contextlib.closing(Host(testbed, testbed.nodes["mobile"])) as host:
        pool = WorkerPool(host, "mobile", app, watchers or Watchers())
        try:
            await pool.prepare()
            yield pool
        finally:
            await pool.close()


def job(*tasks, n=0, limit_s=60):
    return Job(tasks, {"n": encode(n)}, tasks[-1:], limit_s, frame=0)


async def result(pool, task, **options):
    return decode(bytes((await pool.run(job(task, **options))).outputs[task]))


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_cpu_time_of_threads_and_processes_is_their_task_s_and_is_stretched(tmp_path):
    body = """
@app.resource
def pools():
    started = {method: pool(method) for method in ("fork", "spawn", "forkserver")}
    for each in started.values(): each.submit(burn).result()
    return started
@app.task
def thread(n): each = threading.Thread(target=burn); each.start(); each.join()
@app.task
def program(thread):
    subprocess.run([sys.executable, "-S", "-c", "import time\\nwhile time.process_time() < 0.05: pass"])
@app.task
def forked(program, pools): pools["fork"].submit(burn).result()
@app.task
def spawned(forked, pools): pools["spawn"].submit(burn).result()
@app.task
def served(spawned, pools): pools["forkserver"].submit(burn).result()
@app.task
def last(served): pass
"""

    async def main():
        async with pool_of(tmp_path, body, node={"emulate": {"slowdown": 2}}) as pool:
            return (await pool.run(job(*pool.graph.tasks))).runs

    *busy, idle = asyncio.run(main())
    assert [run.task for run in busy if not 0.049 < run.cpu_s < 0.095 or run.wall_s < 0.095] == []
    assert idle.cpu_s < 0.02


def test_descendants_are_found_where_the_kernel_lists_no_children(monkeypatch):
    with subprocess.Popen(["sh", "-c", "sleep 600 & echo $!; wait"], stdout=subprocess.PIPE) as shell:
        grandchild = int(shell.stdout.readline())
        with monkeypatch.context() as patched:
            patched.setattr(os.path, "exists", lambda path: False)
            found = family.descendants(os.getpid())
        os.kill(grandchild, 9)
    assert {shell.pid, grandchild} <= set(found)


CHILDREN = """
@app.resource
def children():
    return [subprocess.Popen(["sleep", "600"], start_new_session=own).pid for own in (False, True)]
@app.task
def last(n, children):
    if n == 1: os._exit(1)
    if n == 2: time.sleep(600)
    return [os.getpid(), *children]
"""


def test_children_end_with_a_worker_that_crashes_hangs_or_is_closed(tmp_path):
    async def main():
        async with pool_of(tmp_path, CHILDREN) as pool:
            for n, limit_s in ((1, 60), (2, 0.05)):
                pids = await result(pool, "last")
                with pytest.raises(TaskFailed):
                    await pool.run(job("last", n=n, limit_s=limit_s))
                await until(lambda pids=pids: all(map(is_gone, pids)), "the children to end")
            return await result(pool, "last")

    pids = asyncio.run(main())
    wait_for(lambda: all(map(is_gone, pids)), "the children to end")


def test_a_request_that_outlasts_the_pool_leaves_no_worker_behind(tmp_path):
    async def main():
        async with pool_of(tmp_path, CHILDREN) as pool:
            queued = [asyncio.create_task(pool.run(job("last", n=n))) for n in (2, 0)]
            await asyncio.sleep(0)
        return await asyncio.gather(*queued, return_exceptions=True)

    before = family.descendants(os.getpid())
    assert [type(ending) for ending in asyncio.run(main())] == [TaskFailed] * 2
    assert set(family.descendants(os.getpid())) <= set(before)


def test_children_end_when_the_agent_is_killed(tmp_path):
    code = """
import asyncio, pathlib, sys
from test_worker_pool import *
async def main():
    async with pool_of(pathlib.Path(sys.argv[1]), CHILDREN) as pool:
        print(*await result(pool, "last"), flush=True)
        await pool.run(job("last", n=2))
asyncio.run(main())
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([os.path.dirname(__file__), *sys.path])}
    words = [sys.executable, "-c", code, tmp_path]
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=environment) as agent:
        pids = list(map(int, agent.stdout.readline().split()))
        agent.kill()
    assert len(pids) == 3
    wait_for(lambda: all(map(is_gone, pids)), "the children to end")


@pytest.mark.root
def test_children_started_while_the_app_loaded_share_the_worker_s_quota(tmp_path):
    async def main():
        async with pool_of(tmp_path, CHILDREN, node={"cpu": "cgroup"}) as pool:
            return set(map(cpu_group, await result(pool, "last")))

    [group] = asyncio.run(main())
    assert group != cpu_group(os.getpid())


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("ctypes.string_at(0)", r"crashed.*signal 11.*app.py\", line \d+ in middle"),
        ("pool('fork').submit(burn).result(); os._exit(4)", "crashed.*status 4"),
        ("os.kill(os.getpid(), 9)", "crashed.*signal 9"),
        ("time.sleep(600)", r"hung.*app.py\", line \d+ in middle$"),
    ],
)
def test_a_lost_worker_s_error_names_the_task_at_fault(tmp_path, fault, said):
    body = f"""
@app.resource
def lasting(): each = pool("fork"); each.submit(burn, 0).result(); return each
@app.task
def first(n, lasting): pass
@app.task
def middle(first): {fault}
@app.task
def last(middle): pass
"""

    async def main():
        async with pool_of(tmp_path, body) as pool:
            await pool.run(job("first", "middle", "last", limit_s=0.5 if "hung" in said else 60))

    with pytest.raises(TaskFailed, match=f"(?s)task middle {said}"):
        asyncio.run(main())


def test_a_resource_that_raised_is_loaded_again_outside_the_task_s_time(tmp_path):
    body = """
tries = []
@app.resource
def model():
    tries.append(1)
    if len(tries) == 1: raise OSError("not yet")
    time.sleep(0.6)
@app.task
def last(n, model): pass
"""

    async def main():
        async with pool_of(tmp_path, body) as pool:
            with pytest.raises(TaskFailed, match=r"(?s)task last raised.*not yet"):
                await pool.run(job("last"))
            return (await pool.run(job("last", limit_s=0.5))).runs

    assert asyncio.run(main())[0].wall_s < 0.5


def test_memory_falls_to_the_plan_s_pieces_and_an_earlier_plan_s_frame_still_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(worker_pool, "LINGER_S", 0)
    body = """
for name in "ab":
    app._add_generated("resource", f"{name}_weights", lambda: b"x" * 40_000_000, [], evictable=True)
    app._add_generated("task", name, lambda **given: os.getpid(), ["n", f"{name}_weights"])
@app.task
def last(a, b): pass
"""

    async def main():
        async with pool_of(tmp_path, body) as pool:
            worker = psutil.Process(await result(pool, "a"))
            whole_bytes = worker.memory_info().rss

            def pieces():
                return 2 - round((whole_bytes - worker.memory_info().rss) / 40e6)

            await pool.hold(Part([["a"]]))
            assert pieces() == 1
            assert await result(pool, "b") == worker.pid
            await until(lambda: pieces() == 1, "the reloaded piece to go")
            await pool.hold(Part([]))
            assert pieces() == 0
            await pool.prepare(Part([["a", "b"]]))
            assert pieces() == 2

    asyncio.run(main())


def test_a_flood_of_prints_is_whole_in_the_log_and_bounded_for_the_mobile(tmp_path, capfd):
    body = "@app.task\ndef last(n):\n    print('y' * 200_000)\n    os.system('seq 20000')\n"
    batches = []

    async def main():
        async with pool_of(tmp_path, body, Watchers(printed=batches.append)) as pool:
            await pool.run(job("last"))

    asyncio.run(main())
    lines = [line for batch in batches for line in batch.lines]
    assert lines[:3] == ["y" * 1000 + "…", "1", "2"]
    assert sum(map(len, lines)) < BURST_BYTES
    assert len(lines) + sum(batch.omitted for batch in batches) == 20_001
    assert capfd.readouterr().out.split() == ["y" * 200_000, *map(str, range(1, 20_001))]


LARGE = """
@app.task
def big(n): return {"n": n, "data": bytes([n % 251]) * n}
@app.task
def last(big): return big["data"].count(big["n"] % 251) if big["n"] != 70_001 else os.kill(os.getpid(), 9)
"""
SIZES = (300_000, 310_000, 9, 3_000_000, 2_000_000, 70_000)


async def count(pool, value):
    return decode((await pool.run(Job(["last"], {"big": value}, ["last"], 60))).outputs["last"])


@pytest.mark.parametrize("memfd", ["python", "libc", "none"])
def test_values_of_changing_sizes_stay_whole_with_or_without_shared_memory(tmp_path, monkeypatch, memfd):
    if memfd != "python":
        monkeypatch.delattr(os, "memfd_create")
    if memfd == "none":
        monkeypatch.setattr(ctypes, "CDLL", lambda name: object())

    async def main():
        async with pool_of(tmp_path, LARGE) as pool:
            values = [(await pool.run(job("big", n=n))).outputs["big"] for n in SIZES]
            assert [await count(pool, value) for value in values] == list(SIZES)
            assert await count(pool, bytes(values[3])) == SIZES[3]
            return [pool.arena.place_of(value) is not None for value in values]

    shared = [False, True, False, False, True, True] if memfd != "none" else [False] * 6
    assert asyncio.run(main()) == shared


def test_a_shared_value_outlives_its_killed_worker_and_no_file_outlives_the_pool(tmp_path):
    def shared_files():
        with open("/proc/self/maps") as maps:
            return maps.read().count("memfd:values")

    async def main():
        async with pool_of(tmp_path, LARGE) as pool:
            fatal, _, kept = [
                (await pool.run(job("big", n=n))).outputs["big"] for n in (70_001, 90_000, 80_000)
            ]
            with pytest.raises(TaskFailed, match="crashed"):
                await count(pool, fatal)
            assert await count(pool, kept) == 80_000
            assert shared_files() > before

    before = shared_files()
    asyncio.run(main())
    gc.collect()
    assert shared_files() <= before


def test_a_worker_that_lacks_a_dependency_says_so(tmp_path, monkeypatch):
    (broken := tmp_path / "broken").mkdir()
    (broken / "threadpoolctl.py").write_text("import absent_library")
    monkeypatch.setenv("PYTHONPATH", str(broken), prepend=os.pathsep)

    async def scenario():
        async with pool_of(tmp_path, "@app.task\ndef last(n): pass", node={"cores": 2}) as pool:
            await result(pool, "last")

    with pytest.raises(Exception, match="died of ModuleNotFoundError: No module named 'absent_library'"):
        asyncio.run(scenario())
