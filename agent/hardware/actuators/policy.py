"""One cpufreq policy's files: what they say, and how to write them. Frequencies are in kHz, as there."""

import errno
import os
import stat
import time
from collections.abc import Callable
from pathlib import Path

from ecomobifog.common.sysfs import listing, read_number, read_word

# Drivers with no table take any frequency; this many steps are enough for the solver.
DERIVED_STEPS = 16
# P-states lie this far apart.
PSTATE_KHZ = 100_000
# The kernel applies new limits from a work queue, so a read straight after a write may be stale.
SETTLE_TRIES, SETTLE_PAUSE_S = 10, 0.003


class CpufreqPolicy:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._table_khz = self._numbers("scaling_available_frequencies") - {0}
        self.top_khz = max(self._table_khz, default=0) or self.number("cpuinfo_max_freq") or 0
        self.bottom_khz = min(self._table_khz, default=0) or self.number("cpuinfo_min_freq") or self.top_khz
        # The turbo range above these is a request, which the processor grants as heat and power allow.
        self.steps_khz = sorted(self._table_khz) or self._derive(self._guaranteed_khz())

    @property
    def online(self) -> bool:
        """With all its CPUs offline a policy lists none, or in newer kernels answers EBUSY."""
        try:
            return bool((self.folder / "affected_cpus").read_text().strip())
        except OSError as error:
            return error.errno != errno.EBUSY

    @property
    def cpus(self) -> set[int]:
        return self._numbers("affected_cpus")

    @property
    def governor(self) -> str | None:
        return read_word(self.folder / "scaling_governor")

    def number(self, name: str) -> int | None:
        return read_number(self.folder / name)

    def write(self, name: str, value: object) -> None:
        (self.folder / name).write_text(f"{value}\n")

    def limits_khz(self) -> tuple[int, int]:
        """The tightest of all requests: the user's, and the kernel's own, such as a thermal limit."""
        return self.number("scaling_min_freq") or 0, self.number("scaling_max_freq") or self.top_khz

    def set_limits(self, lowest: int, highest: int) -> tuple[int, int]:
        """Replaces the user's request alone. Returns the limits in force."""
        writes = [("scaling_min_freq", lowest), ("scaling_max_freq", highest)]
        # Older kernels refuse a minimum above the maximum, even for a moment.
        for name, khz in reversed(writes) if lowest > self.limits_khz()[1] else writes:
            self.write(name, khz)
        if self.limits_khz() != (lowest, highest):
            # Naming the same governor again makes the kernel apply the limits before the write returns.
            self.write("scaling_governor", self.governor)
        _settle(lambda: self.limits_khz() == (lowest, highest))
        return self.limits_khz()

    def set_speed(self, khz: int) -> int:
        """Under the userspace governor. Returns the frequency that took effect."""
        self.write("scaling_setspeed", khz)
        _settle(lambda: self._set_khz() == khz)
        return self._set_khz()

    def tunables(self) -> list[Path]:
        """The governor's settings, which are the policy's own or are shared by all policies."""
        name = self.governor or "none"
        files = listing(self.folder / name, "*") or listing(self._shared_folder() / name, "*")
        return [path for path in files if path.stat().st_mode & stat.S_IWUSR]

    def can_switch_to_userspace(self) -> bool:
        """A governor that returns makes its tunables anew, with the defaults and with root as their owner."""
        offered = (read_word(self.folder / "scaling_available_governors") or "").split()
        return "userspace" in offered and all(path.stat().st_uid == os.geteuid() for path in self.tunables())

    def boost_switch(self) -> Path | None:
        """The file to clear, while the top step runs faster than its label, as under acpi-cpufreq."""
        if not self._table_khz or self._numbers("scaling_boost_frequencies"):
            return None  # Such drivers give their boost frequencies labels of their own.
        switches = [s for s in (self._shared_folder() / "boost", self.folder / "boost") if s.exists()]
        return switches[0] if switches and all(map(read_number, switches)) else None

    def _shared_folder(self) -> Path:
        """Before Linux 4.3 a policy was cpuN/cpufreq."""
        return self.folder.parents[1] / "cpufreq"

    def _numbers(self, name: str) -> set[int]:
        return {int(word) for word in (read_word(self.folder / name) or "").split() if word.isdecimal()}

    def _set_khz(self) -> int:
        # Newer kernels only echo the request in scaling_setspeed. scaling_cur_freq is the driver's own
        # answer where it is one of the steps; on x86 it is an estimate, which never is.
        current = self.number("scaling_cur_freq")
        held = current if current in self._table_khz else self.number("scaling_setspeed")
        if held is None:
            raise OSError(f"{self.folder}/scaling_setspeed cannot be read back")
        lowest, highest = self.limits_khz()
        return min(max(held, lowest), highest)

    def _guaranteed_khz(self) -> int:
        """Where turbo begins: as intel_pstate states it, or ACPI's CPPC, or from intel_pstate's counts."""
        cpus = self.folder.parents[1]
        nominal_mhz = read_number(cpus / f"cpu{min(self.cpus, default=0)}/acpi_cppc/nominal_freq") or 0
        khz = self.number("base_frequency") or nominal_mhz * 1000
        count, turbo_percent = (read_number(cpus / "intel_pstate" / n) for n in ("num_pstates", "turbo_pct"))
        if not khz and count and turbo_percent:
            khz = self.bottom_khz + (round(count * (1 - turbo_percent / 100)) - 1) * PSTATE_KHZ
        return khz if self.bottom_khz <= khz <= self.top_khz else self.top_khz

    def _derive(self, highest: int) -> list[int]:
        if not highest:
            return []
        lowest = self.bottom_khz
        stride = PSTATE_KHZ * max(1, -((lowest - highest) // (PSTATE_KHZ * (DERIVED_STEPS - 1))))
        return sorted({lowest, *range(lowest // PSTATE_KHZ * PSTATE_KHZ + stride, highest, stride), highest})


def _settle(has_settled: Callable[[], bool]) -> None:
    for _ in range(SETTLE_TRIES):
        if has_settled():
            return
        time.sleep(SETTLE_PAUSE_S)
