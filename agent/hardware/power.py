"""Choose each number of a power model: declared, else calibrated, else a preset's, else assumed."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ecomobifog.agent.hardware.calibration.profile import (
    RADIO_NUMBERS,
    NodeFit,
    calibrated_node,
    calibrated_radio,
)
from ecomobifog.testbed import presets
from ecomobifog.testbed.model import Link, Node
from ecomobifog.testbed.power import PAPER, BackhaulPower, HeldPower, NodePower, RadioPower, StepPower

# Assumptions of the right order for a Raspberry Pi, a small PC and a rack server. None was measured.
ASSUMED_NODE = {
    "mobile": {"idle_w": 1.5, "busy_w": 3.0, "exponent": 2.5},
    "fog": {"idle_w": 8.0, "busy_w": 6.0, "exponent": 2.5},
    "cloud": {"idle_w": 60.0, "busy_w": 8.0, "exponent": 2.5},
}
ASSUMED_BACKHAUL = {"idle_w": 0.0001, "hops": 4.0, "hop_w": 0.57}


def _layered(**layers: Mapping[str, float]) -> tuple[dict[str, float], dict[str, str]]:
    """Later layers win."""
    values = {key: value for layer in layers.values() for key, value in layer.items()}
    return values, {key: source for source, layer in layers.items() for key in layer}


def node_power(testbed_name: str, node: Node, top_hz: float, scales_voltage: bool) -> NodePower:
    preset = presets.NODES[node.power_preset] if node.power_preset else presets.Preset({}, {})
    # What was measured on the host says nothing about a device that the host only emulates.
    fit = NodeFit({}, {}) if node.emulate else calibrated_node(testbed_name, node.name, top_hz)
    is_curve = bool(node.power.keys() & {"busy_w", "exponent"}) or not scales_voltage
    values, sources = _layered(
        assumed={**ASSUMED_NODE[node.tier], **preset.assumed},
        published={**preset.published, **_curve_through(preset.step_w, top_hz, scales_voltage)},
        calibrated=fit.curve | ({} if is_curve else fit.beside_table),
        declared={
            # A governor lets an idle clock fall to its lowest step.
            **({"idle_w": node.held_w[0].idle_w} if node.held_w else {}),
            **node.power,
            **_curve_through(node.step_w, top_hz, scales_voltage),
        },
    )
    tables: dict[str, presets.Preset | NodeFit | Node] = {"published": preset, "calibrated": fit}
    own = tables.get(sources["busy_w"], node)
    cores_w, held_w = own.cores_w, () if is_curve else own.held_w
    if held_w and sources["idle_w"] != sources["busy_w"]:
        # A declared `idle`, as for a board with a camera, moves the idle power of every step.
        more_w = values["idle_w"] - held_w[0].idle_w
        held_w = tuple(HeldPower(speed_hz, max(idle_w + more_w, 0)) for speed_hz, idle_w in held_w)
    if not scales_voltage:
        # A quota stops and starts the work at one voltage, so a cycle costs the same at any share.
        values["exponent"], sources["exponent"] = 1.0, "fixed voltage"
        if own.step_w:  # It was made with a clock that varies, and this one stays at its highest.
            cores_w = tuple({row.cores: row._replace(speed_hz=top_hz) for row in cores_w}.values())
    return NodePower(
        **values,
        top_hz=top_hz,
        sources=sources,
        step_w=() if is_curve else own.step_w,
        wait_w=node.wait_w,
        cores_w=cores_w,
        held_w=held_w,
    )


def _curve_through(table: tuple[StepPower, ...], top_hz: float, scales_voltage: bool) -> dict[str, float]:
    """The curve through a table's middle and last rows, for peers of release 3aeca13."""
    if not table:
        return {}
    middle, last, exponent = table[(len(table) - 1) // 2], table[-1], 1.0
    if 0 < middle.busy_w < last.busy_w:
        exponent = min(max(math.log(last.busy_w / middle.busy_w, last.speed_hz / middle.speed_hz), 1), 10)
    power = NodePower(idle_w=0, busy_w=0, exponent=exponent, top_hz=top_hz, sources={}, step_w=table)
    # Where the clock cannot be set, top_hz may be only a stand-in, and a busy core runs at its highest.
    return {"busy_w": power.dynamic_w(top_hz) if scales_voltage else last.busy_w, "exponent": exponent}


def radio_power(testbed_name: str, mobile: str, server: str, tier: str, link: Link) -> RadioPower:
    fitted, states = calibrated_radio(testbed_name, mobile, server)
    # Files and profiles of release 3aeca13 describe a curve with no states, and keep their numbers.
    only_a_curve = not link.radio and link.power and link.power.keys() <= set(RADIO_NUMBERS)
    if link.radio == PAPER or only_a_curve or (fitted and not states):
        return _paper_radio(tier, fitted, link.power)
    name = link.radio or presets.DEFAULT_RADIO[tier]
    published, assumed, *_ = presets.RADIOS[name]
    values, sources = _layered(preset=presets.STRAIGHT_LINE, assumed=assumed, published=published)
    if not link.radio:  # That the link is of this kind is itself an assumption.
        sources = dict.fromkeys(sources, "assumed")
    if fitted:  # The curve's intercept is the base power.
        fitted |= {"idle_w": 0.0, **states}
    for source, layer in (("calibrated", fitted), ("declared", link.power)):
        values |= _restated(values, layer.get("at_rate_bps", values["at_rate_bps"])) | dict(layer)
        sources |= dict.fromkeys(layer, source)
        if "base_w" in layer and "wake_w" not in layer:
            values["wake_w"], sources["wake_w"] = layer["base_w"], "assumed"
    return RadioPower(**values, sources=sources, preset=name)


def _paper_radio(tier: str, fitted: dict[str, float], declared: Mapping[str, float]) -> RadioPower:
    assumed = presets.PAPER_RADIO[tier]
    if fitted and declared.keys() & {"tx_w", "rx_w", "at_rate_bps"}:
        # Declared watts belong to the file's rate, so the fitted ones are restated at that rate.
        fitted |= _restated(fitted, declared.get("at_rate_bps", assumed["at_rate_bps"]))
        del fitted["at_rate_bps"]
    values, sources = _layered(assumed=assumed, calibrated=fitted, declared=declared)
    power = RadioPower(**values, sources=sources, preset=PAPER)
    return power if "wake_w" in values else replace(power, wake_w=power.base_w)


def _restated(curve: Mapping[str, float], at_rate_bps: float) -> dict[str, float]:
    """The same curve's watts at another reference rate."""
    ratio = at_rate_bps / curve["at_rate_bps"]
    return {f"{way}_w": curve[f"{way}_w"] * ratio ** curve[f"{way}_exponent"] for way in ("tx", "rx")}


def backhaul_power(link: Link) -> BackhaulPower:
    values, sources = _layered(assumed=ASSUMED_BACKHAUL, declared=link.power)
    return BackhaulPower(**values, sources=sources)
