"""Set the clock through cpufreq, read back what the kernel applied, and undo just what was changed."""

import contextlib
import fcntl
import os
from pathlib import Path

from ecomobifog.agent.hardware.actuators.journal import Journal, Postponed, Record
from ecomobifog.agent.hardware.actuators.policy import CpufreqPolicy
from ecomobifog.common.sysfs import listing, read_number, read_word

# Cores within this ratio of the fastest are the same type: Intel's favoured cores differ by a few percent.
SAME_KIND = 0.9
# The types of cooling device that limit the clock: cpufreq_cooling.c's, old and new, and ACPI's.
CLOCK_COOLERS = ("cpufreq-", "thermal-cpufreq-", "Processor")


class Cpufreq:
    """All policies. The fastest kind of core gives the steps, and the workers run there."""

    def __init__(self, sysfs: Path, journal: Journal) -> None:
        self.folder, self._journal = sysfs / "devices/system/cpu/cpufreq", journal
        self._coolers = sysfs / "class/thermal"
        self._known: dict[Path, CpufreqPolicy] = {}
        self.top_hz = min((policy.top_khz * 1e3 for policy in self._fast()), default=None)
        self._lock: int | None = None

    def steps_hz(self) -> list[float]:
        """The speeds that can be promised, within the limits that the host's owner has set.

        sysfs does not say whose a limit is. One is ignored while the kernel cools the CPU, since a plan
        learns of it from the speed applied. Any other is read each time, so it goes when it is lifted.
        """
        lead = min(self._fast() or self._known.values(), key=lambda policy: policy.steps_khz[-1])
        lowest, highest = self._owners_limits_khz(lead)
        if self._is_cooling() and not self._is_pinned(lead):
            highest = lead.top_khz
        steps_khz = self._steps_khz(lead)
        within = [khz for khz in steps_khz if lowest <= khz <= highest]
        return [khz * 1e3 for khz in within or [highest if highest < steps_khz[-1] else lowest]]

    def highest_hz(self, turbo: bool = True) -> float | None:
        """What the governor may use at present."""
        tops_khz = {policy: policy.top_khz if turbo else policy.steps_khz[-1] for policy in self._fast()}
        return min(
            (min(self._owners_limits_khz(p)[1], khz) * 1e3 for p, khz in tops_khz.items()), default=None
        )

    def current_hz(self) -> float | None:
        seen = [p.number("cpuinfo_cur_freq") or p.number("scaling_cur_freq") for p in self._fast()]
        return max((khz * 1e3 for khz in seen if khz), default=None)

    def worker_cpus(self) -> set[int]:
        """Empty where all cores are alike."""
        fast = self._fast()
        return set().union(*(policy.cpus for policy in fast)) if fast != self._online() else set()

    def boosts(self) -> bool:
        """Whether the stock governor may run faster than any step."""
        return any(p.boost_switch() or p.steps_khz[-1] < p.top_khz for p in self._fast())

    def claim(self) -> str | None:
        """Become the host's one user of cpufreq, or say why not."""
        if not self._online():
            return f"no cpufreq policy can be read in {self.folder}, as is usual in a virtual machine"
        for policy in self._online():
            for name in ("scaling_governor", "scaling_min_freq", "scaling_max_freq"):
                path = policy.folder / name
                if read_word(path) is None or not os.access(path, os.W_OK):
                    return f"{path} is not writable; run as root, or use the unit from `ecomobifog deploy`"
        try:
            self._lock = os.open(self._folders()[0], os.O_RDONLY)
            # A second agent would record the first one's setting as the state to go back to.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.unclaim()
            return "another agent on this host is using cpufreq; stop it to use cpufreq here"
        return None

    def unclaim(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def hold(self, speed_hz: float) -> tuple[float, str]:
        """The speed that a worker can count on, and a note if any policy refused its step."""
        held, refusals, fast = {}, [], self._fast()
        for policy in self._online():
            steps_khz = self._steps_khz(policy)
            khz = next((k for k in steps_khz if k * 1e3 >= speed_hz), steps_khz[-1])
            khz = round(speed_hz / 1e3) if policy in fast else khz
            try:
                held[policy] = self._hold(policy, khz)
            except OSError:
                if policy.online:
                    raise
                continue
            if held[policy] != khz:
                refusals.append(f"{policy.folder.name} took {held[policy] / 1e3:g} of {khz / 1e3:g} MHz")
        if not held:
            raise OSError(f"no policy in {self.folder} is online")
        return min([held[p] for p in fast if p in held] or held.values()) * 1e3, "; ".join(refusals)

    def restore(self) -> None:
        """Raises OSError for a failure, after restoring the rest. An offline policy keeps its record."""
        failures = []
        for folder in self._known:
            try:
                self._journal.undo(str(folder))
            except OSError as error:
                failures.append(error)
        if failures:
            raise min(failures, key=lambda error: isinstance(error, Postponed))

    def _folders(self) -> list[Path]:
        return listing(self.folder, "policy*") or listing(self.folder.parent, "cpu[0-9]*/cpufreq")

    def _online(self) -> list[CpufreqPolicy]:
        """CPUs come and go, and a policy can be read only while one of its own is there."""
        found = [CpufreqPolicy(folder) for folder in self._folders() if folder not in self._known]
        self._known = self._known | {p.folder: p for p in found if p.steps_khz and p.online}
        return [policy for policy in self._known.values() if policy.online]

    def _fast(self) -> list[CpufreqPolicy]:
        online = self._online()
        fastest_khz = max((policy.top_khz for policy in online), default=0)
        return [policy for policy in online if policy.top_khz >= SAME_KIND * fastest_khz]

    def _steps_khz(self, policy: CpufreqPolicy) -> list[int]:
        """Without the top one, where it boosts to an unknown speed and that cannot be turned off."""
        if (switch := policy.boost_switch()) and not os.access(switch, os.W_OK):
            return policy.steps_khz[:-1] or policy.steps_khz
        return policy.steps_khz

    def _is_cooling(self) -> bool:
        return any(
            (read_word(device / "type") or "").startswith(CLOCK_COOLERS) and read_number(device / "cur_state")
            for device in listing(self._coolers, "cooling_device*")
        )

    def _is_pinned(self, policy: CpufreqPolicy) -> bool:
        return "limits" in self._journal.recorded(str(policy.folder)).get("changed", [])

    def _owners_limits_khz(self, policy: CpufreqPolicy) -> tuple[int, int]:
        record = self._journal.recorded(str(policy.folder))
        return (
            (record["min"], record["max"]) if "limits" in record.get("changed", []) else policy.limits_khz()
        )

    def _hold(self, policy: CpufreqPolicy, khz: int) -> int:
        """Returns the frequency that took effect."""
        if (switch := policy.boost_switch()) and os.access(switch, os.W_OK):
            self._record(policy, "boost", boost=str(switch.absolute()))
            switch.write_text("0\n")
        if not self._is_pinned(policy) and self._use_userspace(policy):
            return policy.set_speed(khz)
        if not self._is_pinned(policy):
            self._record_limits(policy)
        lowest, highest = self._owners_limits_khz(policy)
        khz = min(max(khz, lowest), highest)
        lowest, highest = policy.set_limits(khz, khz)
        if lowest != highest:
            raise OSError(
                f"{policy.folder} keeps its limits at {lowest} and {highest} kHz, so the clock is not set"
            )
        return highest

    def _use_userspace(self, policy: CpufreqPolicy) -> bool:
        if policy.governor == "userspace":
            self._record(policy, "governor")
        elif policy.can_switch_to_userspace():
            self._record(policy, "governor", tunables=self._owners_tunables(policy))
            policy.write("scaling_governor", "userspace")
        return policy.governor == "userspace"

    def _owners_tunables(self, policy: CpufreqPolicy) -> dict[str, str | None]:
        """A CPU that came online after the others had left their governor brought it back with defaults."""
        earlier: dict[str, str | None] = {}
        for folder in self._known:
            earlier |= self._journal.recorded(str(folder)).get("tunables", {})
        names = [str(path.absolute()) for path in policy.tunables()]
        return {name: earlier.get(name) or read_word(Path(name)) for name in names}

    def _record_limits(self, policy: CpufreqPolicy) -> None:
        """A limit that goes when the user's request is widened was the owner's. Any other is the kernel's."""
        lowest, highest = policy.limits_khz()
        self._record(policy, "limits", min=lowest, max=highest)
        widest = policy.bottom_khz, max(policy.top_khz, policy.number("cpuinfo_max_freq") or 0, highest)
        if (lowest, highest) != widest:
            floor, ceiling = policy.set_limits(*widest)
            self._journal.amend(
                str(policy.folder),
                min=lowest if floor < lowest else widest[0],
                max=highest if ceiling > highest else widest[1],
            )

    def _record(self, policy: CpufreqPolicy, setting: str, **old_state: object) -> None:
        """Call it before changing a setting. Only the settings listed in `changed` are written back."""
        key = str(policy.folder)
        if not self._journal.recorded(key):
            lowest, highest = policy.limits_khz()
            state = {"governor": policy.governor, "speed": policy.number("scaling_setspeed")}
            if state["governor"] is None:
                raise OSError(f"{policy.folder}/scaling_governor cannot be read")
            folder = str(policy.folder.absolute())
            self._journal.record(key, "cpufreq", folder=folder, min=lowest, max=highest, changed=[], **state)
        if setting not in (changed := self._journal.recorded(key)["changed"]):
            self._journal.amend(key, changed=[*changed, setting], **old_state)


def undo(record: Record) -> str:
    policy, governor = CpufreqPolicy(Path(record["folder"])), record["governor"]
    if not policy.folder.exists():
        return f"{policy.folder} is gone, and its settings with it"
    # Records from before 0.2.0 may not say what was changed.
    changed, limits = record.get("changed"), (int(record["min"]), int(record["max"]))
    if changed is None:
        changed = ["governor", *["limits"] * (policy.limits_khz() != limits)]
    if "boost" in changed:
        Path(record["boost"]).write_text("1\n")
    if not policy.online:
        raise Postponed(f"the CPUs of {policy.folder} are offline")
    if "limits" in changed:
        policy.set_limits(*limits)
    if "governor" in changed:
        _restore_governor(policy, record)
    lowest, highest = policy.limits_khz()
    return f"{policy.folder}: back to {governor}, {lowest / 1e3:g} to {highest / 1e3:g} MHz"


def _restore_governor(policy: CpufreqPolicy, record: Record) -> None:
    governor = record["governor"]
    if policy.governor != governor:
        policy.write("scaling_governor", governor)
        if policy.governor != governor:
            raise OSError(f"{policy.folder} refuses the governor {governor}")
    if governor == "userspace" and record["speed"]:
        policy.write("scaling_setspeed", int(record["speed"]))
    tunables = {Path(name): value for name, value in record.get("tunables", {}).items() if value}
    # One tunable may bound another, as conservative's thresholds do, so a first refusal is not final.
    for refusals in (contextlib.suppress(OSError), contextlib.nullcontext()):
        for path, value in tunables.items():
            if read_word(path) != value:
                with refusals:
                    path.write_text(f"{value}\n")
