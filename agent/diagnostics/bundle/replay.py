"""Examine a bundle as if it were this host. No command is run, no setting is changed and nothing is sent."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from ecomobifog.agent.diagnostics.bundle.format import GROUP, DeviceBundle, SavedCommand
from ecomobifog.agent.diagnostics.doctor import examine_device
from ecomobifog.agent.diagnostics.findings import Report
from ecomobifog.agent.meters.catalogue import FOUND_BY_ITSELF, import_drivers
from ecomobifog.agent.process.child import drop_capabilities
from ecomobifog.agent.process.commands import CommandRunner
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.model import Node, Testbed

_MODES = {"read-write": 0o600, "read-only": 0o400, "denied": 0, "fails": 0o500}
_ERRORS = {
    "missing": FileNotFoundError,
    "denied": PermissionError,
    "timeout": TimeoutError,
    "failed": OSError,
}


def replay(bundle: DeviceBundle, testbed: Testbed | None, node: Node) -> Report:
    """The testbed and the node are the caller's own: a bundle names no code to load and no address."""
    if str(node.meter["kind"]).strip().lower() not in ("auto", "off", "simulated", *FOUND_BY_ITSELF):
        raise InputError(f"{node.name}'s meter is not one that a bundle holds; leave out the testbed file")
    # Without root's privileges, a virtual environment in a user's home may be out of reach.
    import_drivers()
    with unpacked(bundle) as sysfs, ThreadPoolExecutor(1) as thread:

        def work() -> Report:
            # Root could read what the bundle's maker could not. Each thread has its own capabilities.
            if sys.platform == "linux" and os.geteuid() == 0 and not drop_capabilities():
                raise InputError("root's privileges cannot be dropped for the replay; run it as another user")
            return examine_device(testbed, node, sysfs, playback(bundle))

        try:
            report = thread.submit(work).result()
        except InputError:
            raise
        except (ValueError, ArithmeticError) as error:
            raise InputError(
                f"the bundle holds a value that the drivers cannot use ({error!r}); please report it"
            ) from error
    return replace(report, problems=[text.replace(str(sysfs), "/sys") for text in report.problems])


@contextlib.contextmanager
def unpacked(bundle: DeviceBundle) -> Iterator[Path]:
    """A private folder that stands for the device's /sys. The bundle must have come from `load_bundle`."""
    with tempfile.TemporaryDirectory(prefix="ecomobifog-replay-") as scratch:
        sysfs = Path(scratch, "sys")
        for name in ("proc/self", *bundle.folders):
            (sysfs / name).mkdir(parents=True, exist_ok=True)
        group = "/" + "/".join([GROUP] * bundle.cgroup_depth)
        (sysfs / "proc/self/cgroup").write_text(f"1:cpu:{group}\n0::{group}\n")
        (sysfs / "proc/cpuinfo").write_text(f"cpu MHz : {bundle.cpuinfo_mhz}\n")
        for name, file in bundle.files.items():
            if file.access == "fails":  # A folder exists, and fails to be read, as such a file does.
                (sysfs / name).mkdir()
            else:
                (sysfs / name).write_text(file.text, encoding="utf-8", errors="replace")
            (sysfs / name).chmod(_MODES[file.access])
        for name, target in bundle.links.items():
            (device := Path(scratch, "devices", target)).mkdir(parents=True, exist_ok=True)
            (sysfs / name).symlink_to(device)
        for name in sorted(bundle.folders, reverse=True):
            mode = _MODES[bundle.folders[name]]
            (sysfs / name).chmod(mode and mode | 0o100)
        try:
            yield sysfs
        finally:
            for name in sorted(bundle.folders):
                (sysfs / name).chmod(0o700)


def playback(bundle: DeviceBundle) -> CommandRunner:
    def run(words: Sequence[str], timeout_s: float) -> str:
        saved = bundle.commands.get(" ".join(words), SavedCommand("missing"))
        if saved.outcome != "done":
            raise _ERRORS[saved.outcome](saved.text or words[0])
        return saved.text

    return run
