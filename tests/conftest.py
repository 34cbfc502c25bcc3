import glob
import os
import shutil
import signal

import pytest
from waiting import SHARED

os.environ["PATH"] += ":/usr/sbin:/sbin"
# A shell's background job ignores Ctrl-C, and so would every command that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

NEEDS = {
    "root": (
        os.geteuid() == 0 and all(map(shutil.which, ("ip", "tc", "nft"))),
        "needs root, iproute2 and nftables",
    ),
    "mosquitto": (shutil.which("mosquitto") is not None, "needs Mosquitto on the PATH"),
    "wirefilter": (shutil.which("wirefilter") is not None, "needs vde-wirefilter"),
    "nats": (shutil.which("nats-server") is not None, "needs nats-server on the PATH"),
    "chromium": (shutil.which("chromium") is not None, "needs Chromium on the PATH"),
    "prometheus": (all(map(shutil.which, ("prometheus", "promtool"))), "needs Prometheus on the PATH"),
    "node": (shutil.which("node") is not None, "needs Node.js on the PATH"),
    "rtsp": (
        bool(glob.glob("/usr/lib/*/girepository-1.0/GstRtspServer-1.0.typelib")),
        "needs python3-gi, gir1.2-gst-rtsp-server-1.0 and gstreamer1.0-plugins-good",
    ),
}


def pytest_runtest_setup(item):
    for marker, (met, reason) in NEEDS.items():
        if item.get_closest_marker(marker) and not met:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    if item.get_closest_marker("shared") and not SHARED.is_dir():
        pytest.skip("needs the reference problems in ../shared")


@pytest.fixture(autouse=True)
def _private_state(tmp_path_factory, monkeypatch):
    """No test reads or writes the user's own profiles and undo records."""
    monkeypatch.setenv("ECOMOBIFOG_STATE", str(tmp_path_factory.mktemp("state")))
