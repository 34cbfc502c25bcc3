"""The mobile with all that Android takes away."""

import pytest
from rig import APPS, Run, lab_of, write_testbed

ANDROID = """
import builtins, io, os, socket, sys

class Absent:
    def find_spec(self, name, path=None, target=None):
        top = name.partition(".")[0]
        if top == "psutil":
            raise NotImplementedError("platform android is not supported")
        if top in ("uvloop", "pyroute2", "multiprocessing", "_multiprocessing", "amqtt", "zeroconf"):
            raise ImportError(name)

def denying(call):
    def guarded(path, *args, **kwargs):
        if str(path).startswith(("/proc/stat", "/proc/net", "/sys/devices/system/cpu", "/sys/fs/cgroup", "/sys/class")):
            raise PermissionError(13, "Permission denied", str(path))
        return call(path, *args, **kwargs)
    return guarded

def no_netlink(event, args):
    if event == "socket.__new__" and args[1] == socket.AF_NETLINK:
        raise PermissionError(13, "Permission denied")

sys.meta_path.insert(0, Absent())
sys.addaudithook(no_netlink)
builtins.open = io.open = denying(io.open)
for name in ("open", "mkdir", "listdir", "scandir"):
    setattr(os, name, denying(getattr(os, name)))
del os.getloadavg
"""


@pytest.mark.parametrize("netns", [False, pytest.param(True, marks=pytest.mark.root)])
def test_a_stripped_mobile_still_profiles_offloads_and_paces(tmp_path, netns):
    (tmp_path / "sitecustomize.py").write_text(ANDROID)
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"]), netns) as lab:
        lab.testbed.path.write_text(
            lab.testbed.path.read_text().replace('"cgroup"', '"auto"').replace('meter = "off"', "", 1)
        )
        run = Run(lab, tmp_path / "out", "--frames=5", env={"PYTHONPATH": str(tmp_path)})
        summary = run.result()
    assert summary["frames_done"] == 5, run.log
    assert {event["node"] for event in run.events("node-profiled")} == {"mobile", "fog"}
    assert set(summary["placement"].values()) == {"fog"}
    assert summary["nodes"]["mobile"]["actuator"] == "wait"
    assert summary["nodes"]["mobile"]["metered"] is None
    assert {rate["actuator"] for rate in summary["plan"]["rates"]} == {"pacing"}
