import os

import pytest
from fake_kernel import FakeKernel, add_policy, get, no_commands, put, snapshot

from ecomobifog.agent.hardware.actuators import cgroup
from ecomobifog.agent.hardware.actuators.journal import Journal
from ecomobifog.agent.hardware.actuators.processor import Processor
from ecomobifog.testbed.model import Emulation, Node

WORKER, SHELL = 5_000_001, 1


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    kernel = FakeKernel(tmp_path / "sys", monkeypatch)
    kernel.add_group("", handed_down="cpu")
    kernel.add_group("unit", pids=[os.getpid()])
    monkeypatch.setattr(cgroup, "MEMBERSHIP", tmp_path / "membership")
    cgroup.MEMBERSHIP.write_text("0::/unit\n")
    return kernel


def make(kernel, **keys):
    return Processor(Node(name="fog", tier="fog", **keys), Journal(), kernel.sysfs, no_commands)


def cores_allowed(group):
    quota, period = get(group / "cpu.max").split()
    return None if quota == "max" else int(quota) / int(period)


def test_a_delegated_unit_moves_to_a_leaf_first_and_back_afterwards(kernel):
    unit, processor = kernel.cgroups / "unit", make(kernel)
    processor.adopt("../pi é" * 14, WORKER)
    assert processor.set_speed("../pi é" * 14, processor.top_hz / 2).share == 0.5
    assert kernel.group_of(os.getpid()).parent == kernel.group_of(WORKER).parent == unit
    assert cores_allowed(kernel.group_of(WORKER)) == 0.5
    processor.close()
    assert kernel.group_of(os.getpid()) == kernel.group_of(WORKER) == unit
    assert not get(unit / "cgroup.subtree_control")
    assert not [path for path in unit.iterdir() if path.is_dir()]


@pytest.mark.parametrize(
    ("slowdown", "written", "share"), [(200, "1000 200000", 0.005), (5000, "1000 1000000", 0.001)]
)
def test_a_tiny_share_stretches_the_period_and_then_reports_the_truth(kernel, slowdown, written, share):
    processor = make(kernel, emulate=Emulation(slowdown, (1e9,)))
    processor.adopt("pi", WORKER)
    assert get(kernel.group_of(WORKER) / "cpu.max") == written
    assert processor.applied("pi")[1:4] == (pytest.approx(1e9 * share * slowdown), "cgroup", share)


def test_one_worker_cannot_take_the_shares_of_its_clones_other_cores(kernel):
    processor = make(kernel, cores=4)
    processor.set_speed("pi", processor.top_hz / 2)
    processor.adopt("pi", WORKER)
    group = kernel.group_of(WORKER)
    assert (cores_allowed(group), cores_allowed(group.parent)) == (0.5, 2)
    processor.set_speed("pi", None)
    assert (cores_allowed(group), cores_allowed(group.parent)) == (None, None)


def test_under_cpufreq_a_servers_clone_is_still_held_to_its_cores(kernel):
    add_policy(kernel.sysfs)
    processor = make(kernel, cores=2)
    processor.adopt("pi", WORKER)
    assert processor.set_speed("pi", 1e9)[1:4] == (1e9, "cpufreq", 1)
    assert cores_allowed(kernel.group_of(WORKER).parent) == 2
    processor.close()


def test_a_containers_quota_bounds_the_steps(kernel):
    put(kernel.cgroups / "unit/cpu.max", "35000 100000")
    processor = make(kernel)
    assert processor.steps_hz[-1] == pytest.approx(0.35 * processor.top_hz)
    assert processor.set_speed("pi", processor.top_hz).share == 0.35


def test_a_shells_group_is_left_as_it_is(kernel):
    put(kernel.cgroups / "unit/cgroup.procs", f"{SHELL}\n{WORKER}")
    before, processor = snapshot(kernel.sysfs), make(kernel)
    processor.adopt("pi", WORKER)
    assert (kernel.group_of(WORKER).parent, kernel.group_of(SHELL).name) == (kernel.cgroups, "unit")
    processor.close()
    assert snapshot(kernel.sysfs) == before


def test_workers_never_leave_a_group_that_limits_memory(kernel):
    put(kernel.cgroups / "unit/cgroup.procs", SHELL)
    put(kernel.cgroups / "unit/memory.max", 10**9)
    processor = make(kernel)
    assert processor.actuator == "fixed"
    assert "Delegate=cpu" in processor.notes[-1]


@pytest.mark.parametrize("denied", ["cpu.max", "cgroup.subtree_control"])
def test_a_refused_quota_falls_back_to_waiting(kernel, denied):
    processor = make(kernel, emulate=Emulation(2, (1e9,)))
    kernel.denied.add(denied)
    processor.adopt("pi", WORKER)
    applied = processor.applied("pi")
    assert (applied.actuator, applied.share) == ("wait", 0.5)
    assert "denied" in applied.note
