"""The packet log: what the mobile's connections carry, and how long that keeps each radio awake.

It holds running totals only, so its memory is fixed, and a packet costs a few additions.
"""

import math
import operator
from dataclasses import dataclass, field
from typing import NamedTuple

from ecomobifog.testbed.power import RadioPower

# Packets this close are one burst, whatever the tail: a long message goes in chunks of about 10 ms.
BURST_GAP_S = 0.025
# The kernel holds less unsent data than this, even where a link is faster than we think.
LONGEST_BACKLOG_S = 1.0


@dataclass
class Radio:
    """A packet is charged the time that it adds, so a tail belongs to the packet that caused it."""

    power: RadioPower
    servers: list[str] = field(default_factory=list)
    awake_s: float = 0.0
    wake_ups: int = 0
    busy_until_s: float = -math.inf

    def carry(self, now_s: float, on_air_s: float) -> None:
        before_s = self.busy_until_s
        if now_s - before_s > max(self.power.tail_s, BURST_GAP_S):
            self.wake_ups += 1
            self.awake_s += self.power.tail_s
            before_s = now_s
        self.busy_until_s = min(max(now_s, before_s) + on_air_s, now_s + LONGEST_BACKLOG_S)
        self.awake_s += self.busy_until_s - before_s


@dataclass
class LinkTraffic:
    radio: Radio
    power: RadioPower
    sent_bytes: int = 0
    received_bytes: int = 0
    # A write returns at once, and the radio then sends at this rate. None is unknown.
    up_bps: float | None = None

    def note(self, now_s: float, sent_bytes: int, received_bytes: int) -> None:
        self.sent_bytes += sent_bytes
        self.received_bytes += received_bytes
        self.radio.carry(now_s, 8 * sent_bytes / self.up_bps if self.up_bps else 0)


class RadioUse(NamedTuple):
    awake_s: float = 0.0
    wake_ups: int = 0
    sent_bytes: int = 0
    received_bytes: int = 0


class TrafficTotals(NamedTuple):
    """Since the run began."""

    radios: dict[str, RadioUse]
    links_bytes: dict[str, tuple[int, int]]  # sent to each server, and received from it


class TrafficLog:
    def __init__(self) -> None:
        self.radios: dict[str, Radio] = {}
        self.links: dict[str, LinkTraffic] = {}

    def add_link(self, server: str, interface: str | None, power: RadioPower) -> LinkTraffic:
        """Links that name one interface share a radio, with the states of the one that draws most."""
        radio = self.radios.setdefault(
            f"radio {interface}" if interface else f"radio to {server}", Radio(power)
        )
        radio.power = max(radio.power, power, key=lambda its: its.base_w)
        radio.servers.append(server)
        self.links[server] = LinkTraffic(radio, power)
        return self.links[server]

    def totals(self) -> TrafficTotals:
        links_bytes, radios = {}, {}
        for name, radio in self.radios.items():
            sent_bytes = received_bytes = 0
            for server in radio.servers:
                link = self.links[server]
                links_bytes[server] = link.sent_bytes, link.received_bytes
                sent_bytes, received_bytes = (
                    sent_bytes + link.sent_bytes,
                    received_bytes + link.received_bytes,
                )
            radios[name] = RadioUse(radio.awake_s, radio.wake_ups, sent_bytes, received_bytes)
        return TrafficTotals(radios, links_bytes)


def use_between(before: TrafficTotals, after: TrafficTotals) -> dict[str, RadioUse]:
    return {
        name: RadioUse._make(map(operator.sub, use, before.radios[name])) if name in before.radios else use
        for name, use in after.radios.items()
    }
