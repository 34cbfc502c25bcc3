"""INA219, INA226 and INA3221 current monitors, through hwmon."""

from pathlib import Path
from typing import NamedTuple

from ecomobifog.agent.meters.meter import OVER_RANGE, UNDER_RANGE, Absent, Meter, Reading, Setup
from ecomobifog.common.config import Table
from ecomobifog.common.sysfs import listing, read_number, read_word


class FullScale(NamedTuple):
    shunt_mv: float
    bus_mv: float


# From TI's data sheets, with the gain that Linux sets.
_INA219, _INA226 = FullScale(320, 32_000), FullScale(81.92, 40_960)
CHIPS = {
    "ina219": _INA219,
    "ina220": _INA219,
    "ina226": _INA226,
    "ina230": _INA226,
    "ina231": _INA226,
    "ina3221": FullScale(163.8, 32_760),
}
# The driver rounds, so a reading this near the end of the scale is at it.
CLIPPED = 0.995
# What the driver assumes when nothing tells it the board's shunt.
DRIVER_SHUNT_UOHM = 10_000
# The labels of rails that add up to a Jetson module, with none counted twice.
WHOLE_MODULES = (
    ("VDD_IN",),
    ("POM_5V_IN",),
    ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"),  # AGX Orin, whose memory rail hangs from the last
    ("GPU", "CPU", "SOC", "CV", "VDDRQ", "SYS5V"),  # AGX Xavier
    ("VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0"),  # AGX Thor
)


class Rail:
    """One shunt. Only an INA3221 numbers its channels."""

    def __init__(self, folder: Path, channel: int | None = None) -> None:
        self.folder, self.channel = folder, channel
        self.chip = read_word(folder / "name") or ""
        self.label = read_word(folder / f"in{channel}_label") if channel else None
        self.told_uohm = read_number(folder / f"shunt{channel or ''}_resistor") or DRIVER_SHUNT_UOHM

    def watts(self) -> float | None:
        """With the shunt that the driver was told of. None at the end of the chip's range."""
        if self.channel:
            bus_mv, milliamperes = (self._number(f"{kind}{self.channel}_input") for kind in ("in", "curr"))
            # This chip has no power register.
            microwatts, shunt_mv = abs(bus_mv * milliamperes), milliamperes * self.told_uohm / 1e6
        else:
            microwatts = self._number("power1_input")
            shunt_mv, bus_mv = (read_number(self.folder / f"in{n}_input") or 0 for n in (0, 1))
        scale = CHIPS[self.chip]
        clipped = max(abs(shunt_mv) / scale.shunt_mv, bus_mv / scale.bus_mv) >= CLIPPED
        return None if clipped else microwatts / 1e6

    def _number(self, name: str) -> int:
        if (value := read_number(self.folder / name)) is None:
            raise OSError(f"{self.folder / name} cannot be read; check the chip's wiring and address")
        return value


class Ina(Meter):
    def __init__(self, setup: Setup) -> None:
        options = setup.options.only("chip", "device", "channels", "rails", "shunt_ohms")
        chips = [options.choice("chip", CHIPS)] if "chip" in options else list(CHIPS)
        self._rails = _choose(_find(setup.sysfs / "class/hwmon", chips, options.text("device", "")), options)
        self.name = self._rails[0].chip
        true_ohm = options.optional("shunt_ohms", "number", positive=True)
        self._ohms = [true_ohm or rail.told_uohm / 1e6 for rail in self._rails]
        names = [rail.label or f"channel {rail.channel}" for rail in self._rails if rail.channel]
        self.covers = f"everything powered through {' and '.join(names) or 'its shunt'}"
        if not true_ohm and any(rail.told_uohm == DRIVER_SHUNT_UOHM for rail in self._rails):
            self.covers += (
                ", if that is the driver's default of 0.01 ohm (many boards have 0.1: set shunt_ohms)"
            )
        intervals_ms = [read_number(rail.folder / "update_interval") or 0 for rail in self._rails]
        self.resolution_s = max(0.05, max(intervals_ms) / 1e3)
        self.read()

    def read(self) -> Reading:
        total_w = 0.0
        for rail, ohms in zip(self._rails, self._ohms, strict=True):
            if (watts := rail.watts()) is None:
                scale = CHIPS[rail.chip]
                most = f"{scale.shunt_mv / 1e3 / ohms:.2g} A on {ohms:g} ohm, and {scale.bus_mv / 1e3:.0f} V"
                self.advice = f"its range ends at {most}; for more current, fit a smaller shunt"
                return Reading(flags=OVER_RANGE)
            # The driver divides by the shunt that it was told of. Scaling here leaves its setting alone.
            total_w += watts * rail.told_uohm / 1e6 / ohms
        if not total_w:
            self.advice = "it reads no power at all; check that the shunt and the bus voltage are both wired"
            return Reading(flags=UNDER_RANGE)
        return Reading(watts=total_w)


def _find(hwmon: Path, chips: list[str], device: str) -> dict[str, Path]:
    """hwmon's numbers change between boots, so a chip is known by its name and its I2C address."""
    found = {
        (folder / "device").resolve().name if (folder / "device").exists() else folder.name: folder
        for folder in listing(hwmon, "hwmon*")
        if read_word(folder / "name") in chips
    }
    if not found:
        raise Absent(f"{hwmon} has no {' or '.join(chips)}; load its driver, as with a device tree overlay")
    if device and device not in found:
        raise _which_device(found)
    return {device: found[device]} if device else found


def _choose(chips: dict[str, Path], options: Table) -> list[Rail]:
    """One rail often feeds others, so rails are added up only where asked, or known not to overlap."""
    rails = [rail for folder in chips.values() for rail in _rails_of(folder)]
    labelled = {rail.label: rail for rail in rails if rail.label}
    if "rails" in options:
        wanted = options.texts("rails")
        if "channels" in options:
            options.fail("rails", "give `rails` or `channels`, not both")
        if not wanted or not set(wanted) <= set(labelled):
            options.fail("rails", f"choose among the labelled rails, {list(labelled)}")
        return [labelled[label] for label in dict.fromkeys(wanted)]
    channels = options.quantities("channels", "number")
    for labels in () if channels else WHOLE_MODULES:
        if set(labels) <= set(labelled):
            return [labelled[label] for label in labels]
    if len(labelled) > 1 and not channels:  # The first may be any part of the board, such as its GPU.
        raise OSError(f"say which rails add up to the node, with rails = [...]: among {', '.join(labelled)}")
    if len(chips) > 1:
        raise _which_device(chips)
    enabled = [rail.channel for rail in rails]
    if enabled == [None]:
        return rails
    if not rails or not set(channels) <= set(enabled):
        options.fail("channels", f"choose among the enabled channels, {enabled}")
    return [rail for rail in rails if rail.channel in channels] or rails[:1]


def _rails_of(folder: Path) -> list[Rail]:
    if read_word(folder / "name") != "ina3221":
        return [Rail(folder)]
    return [Rail(folder, n) for n in (1, 2, 3) if read_word(folder / f"in{n}_enable") != "0"]


def _which_device(chips: dict[str, Path]) -> OSError:
    return OSError(f'say which current monitor to read, with device = "...": one of {", ".join(chips)}')
