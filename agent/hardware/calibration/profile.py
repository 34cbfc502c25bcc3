"""A node's calibration on disk. Every agent reads this at its start, so it imports nothing large."""

import json
import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

from ecomobifog.common.config import Table, read_text
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import file_name, state_dir, write_whole
from ecomobifog.testbed.power import CoresPower, HeldPower, StepPower, on_lines

VERSION = 1
NODE_NUMBERS = ("idle_w", "busy_w", "exponent")
RADIO_NUMBERS = ("idle_w", "tx_w", "rx_w", "at_rate_bps", "tx_exponent", "rx_exponent")
STATE_NUMBERS = ("base_w", "tail_s", "wake_s", "wake_w")

log = logging.getLogger(__name__)

Profile = dict[str, Any]


class NodeFit(NamedTuple):
    curve: dict[str, float]
    beside_table: dict[str, float]  # the idle power that the table's rows lie above
    step_w: tuple[StepPower, ...] = ()
    cores_w: tuple[CoresPower, ...] = ()
    held_w: tuple[HeldPower, ...] = ()


def profile_path(testbed: str, node: str) -> Path:
    return state_dir() / "profiles" / file_name(testbed) / f"{file_name(node)}.json"


def load_profile(testbed: str, node: str) -> Profile:
    """Empty where the node was never calibrated. Raises InputError where the file cannot be used."""
    path = profile_path(testbed, node)
    if not path.exists():
        return {}
    try:
        profile = json.loads(read_text(path))
        top = Table(dict(profile.items()), str(path))
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}: is not a calibration profile ({error}); run `ecomobifog calibrate` again"
        ) from error
    top.version(VERSION)
    if "cpu" in top:
        cpu = top.table("cpu")
        cpu.quantity("top_hz", "number", positive=True)
        _check(cpu.table("fitted").only(*NODE_NUMBERS), NODE_NUMBERS[:2])
        if "table" in cpu:
            _check_number(cpu.table("table"), "idle_w")
            _check_rows(cpu.table("table"), "steps", StepPower._fields)
        _check_rows(cpu, "cores_w", CoresPower._fields)
        _check_rows(cpu, "held_w", HeldPower._fields)
    for radio in top.named_tables("radios").values():
        _check(radio.table("fitted").only(*RADIO_NUMBERS), RADIO_NUMBERS)
        if "states" in radio:
            _check(radio.table("states").only(*STATE_NUMBERS), STATE_NUMBERS[:1])
    return dict(profile)


def save_profile(testbed: str, node: str, fresh: Profile) -> Path:
    """What was not swept this time is kept."""
    old = _usable(testbed, node)
    radios = old.get("radios", {}) | fresh.get("radios", {})
    profile = old | fresh | {"version": VERSION, "testbed": testbed, "node": node, "radios": radios}
    write_whole(path := profile_path(testbed, node), json.dumps(profile, indent=1, allow_nan=False) + "\n")
    return path


def calibrated_node(testbed: str, node: str, top_hz: float) -> NodeFit:
    if not (cpu := _usable(testbed, node).get("cpu")):
        return NodeFit({}, {})
    if cpu.get("frequency_known") and not math.isclose(cpu["top_hz"], top_hz, rel_tol=0.02):
        log.warning(
            "%s was calibrated with a top clock of %.0f MHz, not %.0f; run `ecomobifog calibrate` again",
            *(node, cpu["top_hz"] / 1e6, top_hz / 1e6),
        )
        return NodeFit({}, {})
    cores_w = tuple(CoresPower(**row) for row in cpu.get("cores_w", ()))
    if not (table := cpu.get("table")):
        return NodeFit(dict(cpu["fitted"]), {}, cores_w=cores_w)
    rows = [StepPower(**row) for row in table.get("steps", ())]
    if held_w := tuple(HeldPower(**row) for row in cpu.get("held_w", ())):
        # Stored rows lie above the governor's idle power, which is all that earlier releases know.
        rows = [
            row._replace(busy_w=max(row.busy_w + table["idle_w"] - on_lines(held_w, row.speed_hz), 0))
            for row in rows
        ]
    return NodeFit(dict(cpu["fitted"]), {"idle_w": table["idle_w"]}, tuple(rows), cores_w, held_w)


def calibrated_radio(testbed: str, mobile: str, server: str) -> tuple[dict[str, float], dict[str, float]]:
    """The curve, and the states, which a profile of release 3aeca13 lacks."""
    radio = _usable(testbed, mobile).get("radios", {}).get(server, {})
    return dict(radio.get("fitted", {})), dict(radio.get("states", {}))


def _usable(testbed: str, node: str) -> Profile:
    try:
        return load_profile(testbed, node)
    except (InputError, OSError) as error:
        log.warning("the calibration is not used: %s", error)
        return {}


def _check_rows(table: Table, key: str, fields: tuple[str, ...]) -> None:
    before = (0, 0.0)
    for row in table.tables(key):
        _check(row.only(*fields), fields)
        if (place := (row.integer("cores", 2, least=2), row.values["speed_hz"])) <= before:
            row.fail("speed_hz", "is out of order; run `ecomobifog calibrate` again")
        before = place


def _check(fitted: Table, required: tuple[str, ...]) -> None:
    for key in {*required, *fitted.values}:
        _check_number(fitted, key)


def _check_number(table: Table, key: str) -> None:
    number = table.quantity(key, "number", positive=key.endswith(("_bps", "_hz")))
    if number != table.values[key] or (key.endswith("exponent") and not 1 <= number <= 10):
        table.fail(key, "is not a valid calibration value; run `ecomobifog calibrate` again")
