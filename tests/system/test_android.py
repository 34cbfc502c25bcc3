"""The mobile with what Android takes away. `make test-android` runs this on another Python."""

import pytest
from rig import APPS, Run, lab_of, write_testbed

LOSSES = [
    "psutil",
    "uvloop",
    "pyroute2",
    "multiprocessing",
    "netlink",
    "/proc/stat",
    "/sys/devices/system/cpu",
]
EVERYTHING = [*LOSSES, "amqtt", "zeroconf", "/proc/net", "/sys/"]
# A radio whose best rate is far below what the lab's link gives, so that every plan holds it back.
LINKS = [{"between": ["mobile", "fog"], "radio": "paper", "at_rate": "5 Mbit/s"}]
ANDROID = """
import builtins, io, os, socket, sys

GONE = tuple(os.environ["GONE"].split())

class Absent:
    def find_spec(self, name, path=None, target=None):
        if (top := name.partition(".")[0].lstrip("_")) in GONE:
            raise NotImplementedError("platform android") if top == "psutil" else ImportError(name)

def denying(call):
    def guarded(path=".", *args, **kwargs):
        if str(path).startswith(tuple(gone for gone in GONE if "/" in gone)):
            raise PermissionError(13, "Permission denied", str(path))
        return call(path, *args, **kwargs)
    return guarded

def no_netlink(event, args):
    if event == "socket.__new__" and args[1] == socket.AF_NETLINK and "netlink" in GONE:
        raise PermissionError(13, "Permission denied")

sys.meta_path.insert(0, Absent())
sys.addaudithook(no_netlink)
builtins.open = io.open = denying(io.open)
for name in ("open", "mkdir", "listdir", "scandir"):
    setattr(os, name, denying(getattr(os, name)))
del os.getloadavg
"""


def offload_without(lab, folder, gone):
    (folder / "sitecustomize.py").write_text(ANDROID)
    environment = {"PYTHONPATH": str(folder), "GONE": " ".join(gone), "CHECKED_ROUNDS": "5000"}
    run = Run(
        lab,
        folder / f"out{len(list(folder.glob('*.log')))}",
        "--frames=3",
        "--placement=fog",
        env=environment,
    )
    summary = run.result()
    assert summary["frames_done"] == 3, run.log
    assert {event["node"] for event in run.events("node-profiled")} == {"mobile", "fog"}
    assert {row["node"] for row in run.table("tasks")} == {"fog"}
    return summary, {rate["actuator"] for rate in summary["plan"]["rates"]}


def test_with_all_of_it_gone_the_mobile_profiles_offloads_and_paces(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"], links=LINKS)) as lab:
        # Safe outside the lab's own settings, since this mobile is denied all of /sys.
        text = lab.testbed.path.read_text().replace('"cgroup"', '"auto"').replace('meter = "off"', "", 1)
        lab.testbed.path.write_text(text.replace("[nodes.mobile.emulate]\nslowdown = 6", ""))
        summary, actuators = offload_without(lab, tmp_path, EVERYTHING)
    mobile = summary["nodes"]["mobile"]
    assert (mobile["actuator"], mobile["metered"], actuators) == ("fixed", None, {"pacing"})


@pytest.mark.root
@pytest.mark.slow
def test_each_loss_alone_costs_no_more_than_what_it_served(tmp_path):
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"], links=LINKS), netns=True) as lab:
        held_by = {gone: offload_without(lab, tmp_path, [gone])[1] for gone in LOSSES}
    assert held_by["pyroute2"] == held_by["netlink"] == {"pacing"}
    assert held_by["uvloop"] == held_by["/proc/stat"] == {"tc"}
