"""Limit each of a mobile's links to its planned rate with tc, or say why the sender must pace instead."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import re
import threading
from pathlib import Path
from typing import NamedTuple

from ecomobifog.agent.hardware.actuators.journal import Journal
from ecomobifog.agent.hardware.actuators.netlink import NO_PRIVILEGE, HelperLost, TcClient, namespace_id
from ecomobifog.common.sysfs import read_word
from ecomobifog.testbed.model import Node

__all__ = ["AppliedRate", "Flow", "Shaper"]

log = logging.getLogger(__name__)

# Below this one packet takes many seconds; above it, cutting segments into packets costs more than a core.
LOWEST_BPS, HIGHEST_BPS = 1e3, 1e9
CAP_NET_ADMIN = 12


class Flow(NamedTuple):
    """One TCP connection. Name the interface where the socket is bound to one, since no route shows that."""

    local_ip: str
    local_port: int
    remote_ip: str
    remote_port: int
    interface: str | None = None


class AppliedRate(NamedTuple):
    """Payload rates. Under "pacing" the sender must enforce `applied_bps` itself."""

    asked_bps: float | None
    applied_bps: float | None
    actuator: str
    note: str = ""


class _Place(NamedTuple):
    flow: Flow
    interface_index: int


class Shaper:
    def __init__(self, node: Node, journal: Journal) -> None:
        self._shaping, self._journal = node.shaping, journal
        self._mutex = threading.Lock()
        self._helper: TcClient | None = None
        # Clear of the low handles that people choose, and of those from 0x8000 that the kernel gives out.
        self._mark = 0x1000 + int.from_bytes(os.urandom(4)) % (0x7E00 - 0x1000)
        self._slots: dict[str, int] = {}
        self._places: dict[str, _Place] = {}
        self._wishes: dict[str, tuple[Flow, float | None, float | None]] = {}
        self._interfaces: set[int] = set()
        self._closed = False

    async def set_rate(
        self, link: str, flow: Flow, up_bps: float | None, down_bps: float | None
    ) -> tuple[AppliedRate, AppliedRate]:
        """None removes a direction's shaping. A new flow under the same link name replaces the old one."""
        if self._shaping == "off":
            note = 'the testbed file has shaping = "off"'
            return AppliedRate(up_bps, None, "none", note), AppliedRate(down_bps, None, "none", note)
        if self._shaping == "pacing":
            return _paced(up_bps, down_bps, 'the testbed file has shaping = "pacing"')
        return await asyncio.to_thread(self._set_rate, link, as_on_wire(flow), up_bps, down_bps)

    async def close(self) -> None:
        await asyncio.to_thread(self._close)

    def _set_rate(
        self, link: str, flow: Flow, up_bps: float | None, down_bps: float | None
    ) -> tuple[AppliedRate, AppliedRate]:
        with self._mutex:
            if self._closed:
                return _paced(up_bps, down_bps, "the shaper is closed")
            self._wishes[link] = (flow, up_bps, down_bps)
            try:
                try:
                    return self._apply(link)
                except HelperLost:
                    self._undo()
                    return {name: self._apply(name) for name in self._wishes}[link]
            except HelperLost as error:
                self._undo()
                return _paced(up_bps, down_bps, str(error))

    def _apply(self, link: str) -> tuple[AppliedRate, AppliedRate]:
        flow, up_bps, down_bps = self._wishes[link]
        try:
            if link in self._places and self._places[link].flow != flow:
                self._lift(link, True)
                self._lift(link, False)
                del self._places[link]
            if link not in self._places:
                if up_bps is None and down_bps is None:
                    return _paced(None, None, "")
                self._places[link] = self._locate(flow)
        except HelperLost:
            raise
        except OSError as error:
            return _paced(up_bps, down_bps, str(error))
        return self._direct(link, True, up_bps), self._direct(link, False, down_bps)

    def _locate(self, flow: Flow) -> _Place:
        if ipaddress.ip_address(flow.remote_ip).is_loopback:
            raise OSError("the broker is on loopback, which is left alone")
        if obstacle := missing_privilege():
            raise OSError(obstacle)
        self._helper = self._helper or TcClient()
        index, name = self._helper.locate(flow.local_ip, flow.remote_ip, flow.interface)
        record = {"namespace": namespace_id(), "interface": name, "index": index, "mark": self._mark}
        self._journal.record(self._key(index), "netlink", **record)
        self._interfaces.add(index)
        return _Place(flow, index)

    def _direct(self, link: str, up: bool, rate_bps: float | None) -> AppliedRate:
        assert self._helper
        note = "tc supports rates from 1 kbit/s to 1 Gbit/s"
        try:
            if rate_bps is not None and LOWEST_BPS <= rate_bps <= HIGHEST_BPS:
                ends = self._places[link].flow[:4]
                held_bps = self._helper.call("shape", *self._traffic_class(link, up), ends, rate_bps)
                return AppliedRate(rate_bps, held_bps, "tc")
        except HelperLost:
            raise
        except OSError as error:
            note = str(error)
        self._lift(link, up)
        return _paced(rate_bps, None, note)[0]

    def _lift(self, link: str, up: bool) -> None:
        assert self._helper
        try:
            self._helper.call("lift", *self._traffic_class(link, up))
        except HelperLost:
            raise
        except OSError as error:
            log.warning("the shaping of %s could not be removed: %s", link, error)

    def _traffic_class(self, link: str, up: bool) -> tuple[int, int, int, bool]:
        """One direction of one link, as `TrafficControl` names it."""
        slot = self._slots.setdefault(link, len(self._slots) + 1)
        return self._places[link].interface_index, self._mark, slot, up

    def _key(self, index: int) -> str:
        return f"tc {self._mark:x} on interface {index}"

    def _close(self) -> None:
        with self._mutex:
            self._closed = True
            self._undo()

    def _undo(self) -> None:
        if self._helper:
            for index in self._interfaces:
                with contextlib.suppress(OSError):
                    self._helper.call("clear", index, self._mark)
                    self._journal.forget(self._key(index))
            self._helper.close()
        for index in self._interfaces:
            try:
                # Only what the helper failed to clear is still on record.
                self._journal.undo(self._key(index))
            except OSError as error:
                log.warning("shaping is left in place (%s); run `ecomobifog restore`", error)
        self._helper, self._places, self._interfaces = None, {}, set()


def missing_privilege() -> str | None:
    """Checked without the helper process, so that a phone need not start it."""
    found = re.search(r"^CapEff:\s*(\w+)", read_word(Path("/proc/self/status")) or "", re.MULTILINE)
    return None if found and int(found[1], 16) >> CAP_NET_ADMIN & 1 else NO_PRIVILEGE


def _paced(up_bps: float | None, down_bps: float | None, note: str) -> tuple[AppliedRate, AppliedRate]:
    up, down = (
        AppliedRate(None, None, "none") if bps is None else AppliedRate(bps, bps, "pacing", note)
        for bps in (up_bps, down_bps)
    )
    return up, down


def as_on_wire(flow: Flow) -> Flow:
    """The addresses as packets carry them: a socket may give `fe80::1%wlan0` or `::ffff:10.0.0.1`."""

    def on_wire(text: str) -> str:
        address = ipaddress.ip_address(text.partition("%")[0])
        return str(getattr(address, "ipv4_mapped", None) or address)

    interface = flow.interface or flow.local_ip.partition("%")[2] or None
    return flow._replace(
        local_ip=on_wire(flow.local_ip), remote_ip=on_wire(flow.remote_ip), interface=interface
    )
