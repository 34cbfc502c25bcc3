"""Power models, and where each of their numbers came from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ecomobifog.agent.calibration.profile import calibrated_node, calibrated_radio
from ecomobifog.agent.testbed import Link, Node

# How far past its reference rate a radio's curve is believed. It is so steep that the assumed one
# would have 300 Mbit/s WiFi draw 200 W.
CURVE_REACH = 1.5


@dataclass(frozen=True, kw_only=True)
class NodePower:
    """A host draws idle_w, plus busy_w·(f/top_hz)^exponent while one clone computes."""

    idle_w: float
    busy_w: float
    exponent: float
    top_hz: float
    # For each number: "declared" in the testbed file, "calibrated", or "assumed".
    sources: Mapping[str, str]

    def dynamic_w(self, speed_hz: float) -> float:
        return float(self.busy_w * (speed_hz / self.top_hz) ** self.exponent)


@dataclass(frozen=True, kw_only=True)
class RadioPower:
    """Each end draws idle_w, plus tx_w or rx_w times (rate/at_rate_bps)^exponent during a transfer."""

    idle_w: float
    tx_w: float
    rx_w: float
    at_rate_bps: float
    tx_exponent: float
    rx_exponent: float
    sources: Mapping[str, str]

    def sending_w(self, rate_bps: float) -> float:
        return float(self.tx_w * self._load(rate_bps) ** self.tx_exponent)

    def receiving_w(self, rate_bps: float) -> float:
        return float(self.rx_w * self._load(rate_bps) ** self.rx_exponent)

    def reaching(self, highest_bps: float) -> "RadioPower":
        """A faster link has a better radio, so an assumed curve is stretched to reach its highest rate."""
        stretched_bps = max(self.at_rate_bps, highest_bps / CURVE_REACH)
        return replace(self, at_rate_bps=stretched_bps) if self._assumed else self

    def beyond_calibration(self, rate_bps: float) -> bool:
        return self.sources.get("at_rate_bps") == "calibrated" and rate_bps > CURVE_REACH * self.at_rate_bps

    @property
    def _assumed(self) -> bool:
        return all(self.sources.get(key) == "assumed" for key in ("tx_w", "rx_w", "at_rate_bps"))

    def _load(self, rate_bps: float) -> float:
        load = rate_bps / self.at_rate_bps
        return CURVE_REACH if load > CURVE_REACH and self._assumed else load


@dataclass(frozen=True, kw_only=True)
class BackhaulPower:
    idle_w: float
    hops: float
    hop_w: float
    sources: Mapping[str, str]


# Assumptions of the right order for a Raspberry Pi, a small PC and a rack server. They are no measurements.
ASSUMED_NODE = {
    "mobile": {"idle_w": 1.5, "busy_w": 3.0, "exponent": 2.5},
    "fog": {"idle_w": 8.0, "busy_w": 6.0, "exponent": 2.5},
    "cloud": {"idle_w": 60.0, "busy_w": 8.0, "exponent": 2.5},
}
ASSUMED_RADIO = {
    "fog": {"idle_w": 0.05, "tx_w": 0.8, "rx_w": 0.4, "at_rate_bps": 30e6},
    "cloud": {"idle_w": 0.3, "tx_w": 2.0, "rx_w": 1.0, "at_rate_bps": 15e6},
}
ASSUMED_RADIO_EXPONENTS = {"tx_exponent": 2.4, "rx_exponent": 2.2}
ASSUMED_BACKHAUL = {"idle_w": 0.0001, "hops": 4.0, "hop_w": 0.57}


def _layered(**layers: Mapping[str, float]) -> tuple[dict[str, float], dict[str, str]]:
    """Later layers win."""
    values = {key: value for layer in layers.values() for key, value in layer.items()}
    return values, {key: source for source, layer in layers.items() for key in layer}


def node_power(testbed_name: str, node: Node, top_hz: float, scales_voltage: bool) -> NodePower:
    # What was measured on the host says nothing about a device that the host only plays.
    fitted = {} if node.emulate else calibrated_node(testbed_name, node.name, top_hz)
    values, sources = _layered(assumed=ASSUMED_NODE[node.tier], calibrated=fitted, declared=node.power)
    if not scales_voltage:
        # A quota stops and starts the work at one voltage, so a cycle costs the same at any share.
        values["exponent"], sources["exponent"] = 1.0, "fixed voltage"
    return NodePower(**values, top_hz=top_hz, sources=sources)


def radio_power(testbed_name: str, mobile: str, server: str, tier: str, link: Link) -> RadioPower:
    assumed = ASSUMED_RADIO[tier] | ASSUMED_RADIO_EXPONENTS
    fitted = calibrated_radio(testbed_name, mobile, server)
    if fitted and link.power.keys() & {"tx_w", "rx_w", "at_rate_bps"}:
        # Declared watts belong to the file's rate, so the fitted ones are restated at that rate.
        ratio = link.power.get("at_rate_bps", assumed["at_rate_bps"]) / fitted.pop("at_rate_bps")
        for way in ("tx", "rx"):
            fitted[f"{way}_w"] *= ratio ** fitted[f"{way}_exponent"]
    values, sources = _layered(assumed=assumed, calibrated=fitted, declared=link.power)
    return RadioPower(**values, sources=sources)


def backhaul_power(link: Link) -> BackhaulPower:
    values, sources = _layered(assumed=ASSUMED_BACKHAUL, declared=link.power)
    return BackhaulPower(**values, sources=sources)
