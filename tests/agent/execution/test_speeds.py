"""Each step runs at its own route's speed, and a boost lasts for one step. A real clone and its worker."""

import asyncio
import contextlib

import pytest
from fake_kernel import FakeKernel, add_policy, get, no_commands
from rig import write_testbed
from waiting import until

from ecomobifog.agent.execution.clone import Clone
from ecomobifog.agent.execution.workers.pool import Watchers
from ecomobifog.agent.hardware.actuators.processor import Processor
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.protocol.notices import Ticket
from ecomobifog.agent.protocol.requests import Apply, Measure, Open
from ecomobifog.agent.transport.network import Listener, Network
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.steps import Step, cut_into_steps
from ecomobifog.testbed.file import load_testbed

SLOW_HZ, MIDDLE_HZ, TOP_HZ = 600e6, 1200e6, 1800e6
APP = """
import pathlib, time
from ecomobifog.tasks import App
app = App("x")
@app.source
def asked(): return []
@app.task
def clocks(asked):
    file, wanted = asked
    def read(): return float(pathlib.Path(file).read_text()) * 1e3
    seen, give_up_s = [read()], time.monotonic() + 20
    while wanted and read() != wanted and time.monotonic() < give_up_s: time.sleep(0.001)
    for _ in range(10):
        time.sleep(0.003)
        seen.append(read())
    return list(dict.fromkeys(seen))
@app.sink
def show(clocks): pass
"""


class Bench:
    """A mobile's clone over a stand-in cpufreq tree. Its task gives the clocks at which it ran."""

    def __init__(self, folder, monkeypatch):
        kernel = FakeKernel(folder / "sys", monkeypatch)
        self.clock = add_policy(kernel.sysfs) / "scaling_cur_freq"
        (folder / "app.py").write_text(APP)
        self.graph = load_app("app.py", folder).graph()
        nodes = {"pi": {"tier": "mobile", "meter": "off"}}
        self.testbed = load_testbed(write_testbed(folder, "app.py", [], [], nodes=nodes))
        monkeypatch.setattr(
            "ecomobifog.agent.hardware.host.Processor",
            lambda node, journal: Processor(node, journal, kernel.sysfs, no_commands),
        )
        self.ended, self.started = [], 0

    @contextlib.asynccontextmanager
    async def running(self, *routes, service="seq"):
        """Each route is a speed and the time of its boost."""
        node, steps = self.testbed.nodes["pi"], cut_into_steps(self.graph, {"clocks": "pi"}, "pi")
        with contextlib.closing(Host(self.testbed, node)) as host:
            self.clone = Clone(
                host,
                Network(self.testbed, node, "pi", Listener()),
                "run",
                Open(app="app.py", fingerprint=self.graph.fingerprint),
                watchers=Watchers(),
                on_failure=lambda ticket, failure: self.ended.append(failure),
                on_finish=self.ended.append,
            )
            try:
                await self.clone.load()
                for number, (speed_hz, boost_after_s) in enumerate(routes):
                    limits = {"limit_s": 60, "patient_limit_s": 60, "rates": {}, "beside": []}
                    ways = {"service": service, "sequential": False, "boost_after_s": boost_after_s}
                    await self.clone.apply(
                        Apply(plan=number, steps=steps, speed_hz=speed_hz, **ways, **limits)
                    )
                yield
            finally:
                await self.clone.close()

    def start(self, plan, until_hz=None):
        self.started += 1
        ticket = Ticket(run="run", plan=plan, frame=self.started, number=self.started, patient=False)
        self.clone.start(ticket, {"asked": encode((str(self.clock), until_hz))}, None)

    async def results(self):
        """For each frame, the clocks that its task saw, and the speed in its record."""
        await until(lambda: len(self.ended) == self.started, "every frame")
        return [(decode(bytes(each.values["clocks"])), each.tasks[0].speed_hz) for each in self.ended]


@pytest.fixture
def bench(tmp_path, monkeypatch):
    return Bench(tmp_path, monkeypatch)


@pytest.mark.parametrize("service", ["seq", "wps"])
def test_steps_that_queue_each_run_at_their_own_route_s_speed(bench, service):
    speeds_hz, plans = [SLOW_HZ, MIDDLE_HZ, TOP_HZ], [2, 0, 1, 0, 2]

    async def scenario():
        async with bench.running(*((hz, None) for hz in speeds_hz), service=service):
            for plan in plans:
                bench.start(plan)
            return await bench.results()

    assert asyncio.run(scenario()) == [([speeds_hz[plan]], speeds_hz[plan]) for plan in plans]


def test_a_boost_raises_the_clock_within_its_step_and_the_route_s_speed_returns(bench):
    async def scenario():
        async with bench.running((SLOW_HZ, 0.3)):
            bench.start(0, until_hz=TOP_HZ)
            results = await bench.results()
            await until(lambda: float(get(bench.clock)) * 1e3 == SLOW_HZ, "the route's speed")
            return results

    [(clocks_hz, recorded_hz)] = asyncio.run(scenario())
    assert clocks_hz[-1] == TOP_HZ
    assert SLOW_HZ < recorded_hz < TOP_HZ


@pytest.mark.parametrize("next_hz", [SLOW_HZ, MIDDLE_HZ, TOP_HZ])
def test_the_step_behind_a_boosted_one_has_its_own_speed(bench, next_hz):
    async def scenario():
        async with bench.running((next_hz, None), (SLOW_HZ, 0.01)):
            bench.start(1, until_hz=TOP_HZ)
            bench.start(0)
            return await bench.results()

    assert asyncio.run(scenario())[1] == ([next_hz], next_hz)


def test_a_measurement_and_the_frames_around_it_keep_their_own_speeds(bench):
    async def scenario():
        async with bench.running((SLOW_HZ, None)):
            bench.start(0)
            given = {"names": ["asked"], "blobs": [encode((str(bench.clock), None))]}
            asked = Measure(tasks=["clocks"], keeps=["clocks"], speed_hz=TOP_HZ, limit_s=60, **given)
            measuring = asyncio.create_task(bench.clone.measure(asked))
            await asyncio.sleep(0)
            bench.start(0)
            return decode(bytes((await measuring).blobs[0])), await bench.results()

    assert asyncio.run(scenario()) == ([TOP_HZ], [([SLOW_HZ], SLOW_HZ)] * 2)


def test_a_comparison_leaves_the_clock_as_it_is(bench):
    async def scenario():
        async with bench.running((SLOW_HZ, None)):
            given = {"names": ["asked"], "blobs": [encode((str(bench.clock), None))], "aside": True}
            return await bench.clone.measure(
                Measure(tasks=["clocks"], keeps=["clocks"], speed_hz=TOP_HZ, limit_s=60, **given)
            )

    measured = asyncio.run(scenario())
    assert (decode(bytes(measured.blobs[0])), measured.tasks[0].speed_hz) == ([SLOW_HZ], SLOW_HZ)


def test_a_frame_that_gives_the_mobile_no_tasks_returns_its_clock_to_the_governor(bench):
    async def scenario():
        governor = bench.clock.with_name("scaling_governor")
        stock = get(governor)
        async with bench.running((TOP_HZ, None)):
            assert get(governor) != stock
            limits = {"limit_s": 60, "patient_limit_s": 60, "rates": {}, "speed_hz": None}
            idle = Apply(plan=1, steps=[Step(node="pi")], service="seq", sequential=False, **limits)
            bench.clone.add_route(idle)
            bench.start(1)
            await until(lambda: get(governor) == stock, "the stock governor")
            bench.start(0)
            await until(lambda: len(bench.ended) == 2, "the second frame")
            assert get(governor) != stock

    asyncio.run(scenario())


@pytest.mark.root
def test_a_node_tells_of_its_quota_as_a_released_mobile_expects(tmp_path):
    nodes = {"mobile": {"cpu": "cgroup", "meter": "off", "emulate": {"slowdown": 2}}}
    testbed = load_testbed(write_testbed(tmp_path, "sound", [], nodes=nodes))
    with contextlib.closing(Host(testbed, testbed.nodes["mobile"])) as host:
        quota = asyncio.run(host.set_speed("mobile", None)).quota
    assert (quota.cpu_s, quota.share) == (0.002, 0.5)
