"""Power figures that a testbed file can name. docs/energy.md gives the source of each number.

"Published" figures were measured by others, on their own devices. Nobody measured the "assumed" ones.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ecomobifog.testbed.power import PAPER, CoresPower, HeldPower, StepPower


class Preset(NamedTuple):
    """Numbers under the power model's field names. A table is published."""

    published: Mapping[str, float]
    assumed: Mapping[str, float]
    step_w: tuple[StepPower, ...] = ()
    cores_w: tuple[CoresPower, ...] = ()
    held_w: tuple[HeldPower, ...] = ()


def _table(watts_by_mhz: Mapping[int, float]) -> tuple[StepPower, ...]:
    return tuple(StepPower(mhz * 1e6, watts, mhz * 1e6) for mhz, watts in watts_by_mhz.items())


# What every radio preset but the paper's shares. tx_w and rx_w are then watts per Mbit/s. A sleeping radio
# is part of its node's idle power, and so is the network card of a server, which has no modem.
STRAIGHT_LINE = {
    "at_rate_bps": 1e6,
    "tx_exponent": 1.0,
    "rx_exponent": 1.0,
    "idle_w": 0.0,
    "server_share": 0.0,
}

# States are the defaults of AT&T's ARO. Cellular costs per bit and the 5G tail are from the data of
# Narayanan and others (SIGCOMM 2021), whose intercepts are the whole phone's, and so no base power.
RADIOS = {
    "lte": Preset(
        {"tx_w": 0.08, "rx_w": 0.015, "base_w": 1.06, "tail_s": 10.0, "wake_s": 0.26, "wake_w": 1.21}, {}
    ),
    "5g-low-band": Preset(
        {"tx_w": 0.032, "rx_w": 0.015, "tail_s": 10.6}, {"base_w": 1.3, "wake_s": 0.26, "wake_w": 1.3}
    ),
    "5g-mmwave": Preset(
        {"tx_w": 0.009, "rx_w": 0.002, "tail_s": 10.6}, {"base_w": 3.7, "wake_s": 0.26, "wake_w": 3.7}
    ),
    "wifi": Preset(
        {"base_w": 0.4, "tail_s": 0.25}, {"tx_w": 0.01, "rx_w": 0.005, "wake_s": 0.0, "wake_w": 0.4}
    ),
    "ethernet": Preset(
        {}, {"tx_w": 0.001, "rx_w": 0.001, "base_w": 0.0, "tail_s": 0.0, "wake_s": 0.0, "wake_w": 0.0}
    ),
}
RADIO_NAMES = (*RADIOS, PAPER)
# By the server's tier.
DEFAULT_RADIO = {"fog": "wifi", "cloud": "lte"}
_PAPER_EXPONENTS = {"tx_exponent": 2.4, "rx_exponent": 2.2}
PAPER_RADIO = {
    "fog": {"idle_w": 0.05, "tx_w": 0.8, "rx_w": 0.4, "at_rate_bps": 30e6} | _PAPER_EXPONENTS,
    "cloud": {"idle_w": 0.3, "tx_w": 2.0, "rx_w": 1.0, "at_rate_bps": 15e6} | _PAPER_EXPONENTS,
}

# The tables are some steps of each chip's fastest core, rounded, from freqbench's results.
_PHONE = {"idle_w": 0.3}
NODES = {
    "raspberry-pi-4": Preset({"idle_w": 2.3}, {"busy_w": 0.75, "exponent": 2.5}),
    # The means of Jacob's three ONNX models, less the idle power at each clock. His figures for two threads
    # at 1.5 GHz are not believable, so that row lies halfway between its neighbours.
    "raspberry-pi-5": Preset(
        {"idle_w": 1.72},
        {},
        _table({1500: 0.69, 2400: 1.52}),
        tuple(
            CoresPower(cores, mhz * 1e6, watts)
            for cores, pair in {2: (1.43, 2.89), 3: (2.17, 4.01), 4: (2.55, 4.67)}.items()
            for mhz, watts in zip((1500, 2400), pair, strict=True)
        ),
        tuple(map(HeldPower, (1.5e9, 1.8e9, 2.1e9, 2.4e9), (1.72, 1.72, 1.84, 2.0))),
    ),
    "snapdragon-865": Preset(
        {},
        _PHONE,
        _table({845: 0.17, 1190: 0.24, 1517: 0.33, 1862: 0.44, 2074: 0.52, 2554: 0.79, 2842: 0.98}),
    ),
    "google-tensor": Preset(
        {},
        _PHONE,
        _table(
            {500: 0.053, 984: 0.12, 1426: 0.23, 1826: 0.38, 2048: 0.49, 2401: 0.82, 2704: 1.21, 2850: 1.52}
        ),
    ),
    "exynos-9611": Preset(
        {}, _PHONE, _table({936: 0.13, 1248: 0.21, 1508: 0.31, 1768: 0.46, 2080: 0.85, 2314: 1.29})
    ),
}
