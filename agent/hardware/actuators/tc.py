"""The tc rules. Only the helper process imports this.

    up:    interface root ─ HTB ─ a class for each link ─ TBF
    down:  interface ingress ─ our flows alone ─ IFB root ─ HTB ─ a class for each link ─ TBF

HTB enforces the rate, and passes what no filter claims straight through. It would also let a 64 kB offloaded
segment out whole, so a TBF far above the rate is there only to cut those into packets.
A `mark`, chosen at random, is the root's handle and names the IFB: it tells our rules from anyone else's.
"""

import contextlib
import ctypes
import errno
import ipaddress
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from ecomobifog.agent.hardware.actuators.netlink import ShapingTried

ROOT, INGRESS_PARENT, INGRESS = 0xFFFFFFFF, 0xFFFFFFF1, 0xFFFF0000
ETHERTYPES = {4: 0x0800, 6: 0x86DD}
IP_HEADER_BYTES = {4: 20, 6: 40}
TCP_HEADER_BYTES = 32  # with timestamps
ETHERNET, ETHERNET_HEADER_BYTES = 1, 14
IFF_LOOPBACK = 0x8
CLONE_NEWNET = 0x40000000
# Credit that a class may save up: enough to absorb a late timer, too little to speed up a small message.
BURST_S = 250e-6
# The queue holds one TCP stream, whose bytes would otherwise wait at the sender. A drop only costs time.
QUEUE_BYTES = 4 * 2**20
CUTTER_BURST_S = 4e-6
# A lifted class drains at this rate.
DRAIN_BYTES_PER_S = 500_000_000
MAX_SLOTS = 256


@dataclass
class _Filters:
    """What steers one direction of one link into its class."""

    device: int
    keys: list[str] | None = None
    ethertype: int = 0


class TrafficControl:
    def __init__(self, namespace_fd: int | None) -> None:
        if namespace_fd is not None and ctypes.CDLL(None).setns(namespace_fd, CLONE_NEWNET):
            raise OSError("its network namespace may not be entered; run `ecomobifog restore` as root")
        self._ip = IPRoute()
        self._marks: dict[int, int] = {}
        self._filters: dict[tuple[int, bool, int], _Filters] = {}

    def locate(self, local_ip: str, remote_ip: str, interface: str | None) -> tuple[int, str]:
        """The index and name of the interface that carries a flow."""
        if interface:
            index = socket.if_nametoindex(interface)
        else:
            family, bits = (socket.AF_INET6, 128) if ":" in remote_ip else (socket.AF_INET, 32)
            found = self._ip.route("get", family=family, dst=remote_ip, src=local_ip, src_len=bits)
            index = found[0].get_attr("RTA_OIF")
        link = self._ip.link("get", index=index)[0]
        if link["flags"] & IFF_LOOPBACK:
            raise OSError("the broker is on this host, and its loopback interface is left alone")
        return index, link.get_attr("IFLA_IFNAME")

    def obstacles(self, index: int) -> list[str]:
        """The qdiscs on an interface that conflict with ours."""
        link, qdiscs = self._ip.link("get", index=index)[0], self._qdiscs(index)
        return [taken for up in (True, False) if (taken := _taken(link, qdiscs, up))]

    def try_shaping(self) -> ShapingTried:
        """Shape both directions in a new namespace, which this process then stays in."""
        if ctypes.CDLL(None).unshare(CLONE_NEWNET):
            return ShapingTried(possible=False)
        self._ip.close()
        self._ip, reasons = IPRoute(), list[str | None]()
        for up in (True, False):
            try:
                self.shape(socket.if_nametoindex("lo"), 0x1000, 1, up, ("127.0.0.1", 1, "127.0.0.1", 2), 1e6)
                reasons.append(None)
            except (OSError, NetlinkError) as error:
                reasons.append(str(error))
        return ShapingTried(True, *reasons)

    def shape(
        self, index: int, mark: int, slot: int, up: bool, flow: Sequence[Any], rate_bps: float
    ) -> float:
        """Limit one direction of a flow to a payload rate. Returns the payload rate read back."""
        link = self._ip.link("get", index=index)[0]
        version, mtu = ipaddress.ip_address(flow[0]).version, link.get_attr("IFLA_MTU")
        frame_bytes = mtu + ETHERNET_HEADER_BYTES * (link["ifi_type"] == ETHERNET)
        payload_part: float = (mtu - IP_HEADER_BYTES[version] - TCP_HEADER_BYTES) / frame_bytes
        self._marks[index] = mark
        device = self._egress(link, mark) if up else self._ingress(link, mark)
        handle = mark << 16 | slot
        is_new = not self._class_rate(device, handle)
        self._set_class(device, handle, round(rate_bps / 8 / payload_part))
        if is_new:
            self._add_segmenter(device, mark, slot, frame_bytes)
        filters = self._filters.setdefault((index, up, slot), _Filters(device))
        keys = _flow_keys(*(flow if up else [*flow[2:], *flow[:2]]))
        if is_new or keys != filters.keys:
            self._drop_filters(index, mark, slot, up, filters)
            filters.device, filters.ethertype = device, ETHERTYPES[version]
            rule = {"parent": mark << 16, "protocol": filters.ethertype}
            # Bare ACKs skip the queue, or a slow direction would hold back the other one's data.
            bare_acks = keys + _bare_ack_keys(version)
            self._ip.tc("add-filter", "u32", device, prio=2 * slot, target=mark << 16, keys=bare_acks, **rule)
            self._ip.tc("add-filter", "u32", device, prio=2 * slot + 1, target=handle, keys=keys, **rule)
            if not up:
                action = {"kind": "mirred", "direction": "egress", "action": "redirect", "ifindex": device}
                rule |= {"parent": INGRESS, "prio": mark + slot, "target": handle}
                self._ip.tc("add-filter", "u32", index, keys=keys, action=action, **rule)
            filters.keys = keys
        return self._class_rate(device, handle) * 8 * payload_part

    def lift(self, index: int, mark: int, slot: int, up: bool) -> None:
        """The class stays, since deleting it would drop the packets that wait in it."""
        if filters := self._filters.get((index, up, slot)):
            with _if_present():
                self._set_class(filters.device, mark << 16 | slot, DRAIN_BYTES_PER_S)
            self._drop_filters(index, mark, slot, up, filters)

    def clear(self, index: int, mark: int) -> None:
        """Remove everything that has this mark, and nothing else."""
        qdiscs = self._qdiscs(index)
        if qdiscs.get(ROOT) == ("htb", mark << 16):
            with _if_present():
                self._ip.tc("del", index=index, parent=ROOT)
        for ifb in self._ip.link_lookup(ifname=_ifb_name(index, mark)):
            if qdiscs.get(INGRESS_PARENT) == ("ingress", INGRESS):
                found = {rule["info"] for rule in self._ip.get_filters(index, parent=INGRESS)}
                ours = {info for info in found if 0 < (info >> 16) - mark <= MAX_SLOTS}
                for info in ours:
                    self._drop_filter(index, INGRESS, info >> 16)
                if found == ours:
                    with _if_present():
                        self._ip.tc("del", index=index, parent=INGRESS_PARENT)
            with _if_present():
                self._ip.link("del", index=ifb)
        self._marks.pop(index, None)
        self._filters = {key: filters for key, filters in self._filters.items() if key[0] != index}

    def close(self) -> None:
        for index, mark in list(self._marks.items()):
            with contextlib.suppress(NetlinkError):
                self.clear(index, mark)
        self._ip.close()

    def _qdiscs(self, index: int) -> dict[int, tuple[str, int]]:
        """Kind and handle, by parent. The kernel's defaults have no handle, and come back by themselves."""
        found = [qdisc for qdisc in self._ip.get_qdiscs() if qdisc["index"] == index and qdisc["handle"]]
        return {qdisc["parent"]: (qdisc.get_attr("TCA_KIND"), qdisc["handle"]) for qdisc in found}

    def _egress(self, link: Any, mark: int) -> int:
        index: int = link["index"]
        qdiscs = self._qdiscs(index)
        if qdiscs.get(ROOT) != ("htb", mark << 16):
            if taken := _taken(link, qdiscs, up=True):
                raise OSError(taken)
            with _needs("sch_htb"):
                self._ip.tc("add", "htb", index, mark << 16, default=0)
        return index

    def _ingress(self, link: Any, mark: int) -> int:
        index, name = link["index"], _ifb_name(link["index"], mark)
        qdiscs = self._qdiscs(index)
        if not self._ip.link_lookup(ifname=name):
            if taken := _taken(link, qdiscs, up=False):
                raise OSError(taken)
            with _needs("ifb"):
                self._ip.link("add", ifname=name, kind="ifb", txqlen=1000)
        ifb = self._ip.link("get", ifname=name)[0]
        if INGRESS_PARENT not in qdiscs:
            for filters in self._filters.values():
                if filters.device == ifb["index"]:
                    filters.keys = None  # Its redirect went with the qdisc, which someone removed.
            self._ip.link("set", index=ifb["index"], state="up")
            with _needs("sch_ingress"):
                self._ip.tc("add", "ingress", index, INGRESS)
        return self._egress(ifb, mark)

    def _set_class(self, device: int, handle: int, bytes_per_s: int) -> None:
        burst = max(1, round(bytes_per_s * BURST_S))
        shape = {"rate": bytes_per_s, "burst": burst, "cburst": burst, "quantum": 1514}
        self._ip.tc("replace-class", "htb", device, handle, parent=handle & 0xFFFF0000, **shape)

    def _class_rate(self, device: int, handle: int) -> int:
        for found in self._ip.get_classes(device):
            if found["handle"] == handle:
                return int(found.get_attr("TCA_OPTIONS").get_attr("TCA_HTB_PARMS")["rate"])
        return 0

    def _add_segmenter(self, device: int, mark: int, slot: int, frame_bytes: int) -> None:
        # TBF cuts up whatever exceeds its burst.
        burst = frame_bytes * 3 // 2
        shape = {"rate": min(int(burst / CUTTER_BURST_S), 2**31), "burst": burst, "limit": QUEUE_BYTES}
        try:
            with _needs("sch_tbf"):
                self._ip.tc("add", "tbf", device, mark + slot << 16, parent=mark << 16 | slot, **shape)
        except (OSError, NetlinkError):
            self._ip.tc("del-class", index=device, handle=mark << 16 | slot)
            raise

    def _drop_filters(self, index: int, mark: int, slot: int, up: bool, filters: _Filters) -> None:
        if filters.ethertype:
            if not up:
                self._drop_filter(index, INGRESS, mark + slot)
            for prio in (2 * slot + 1, 2 * slot):
                self._drop_filter(filters.device, mark << 16, prio)
        filters.keys, filters.ethertype = None, 0

    def _drop_filter(self, device: int, parent: int, prio: int) -> None:
        with _if_present():
            self._ip.tc("del-filter", index=device, parent=parent, info=prio << 16)


def _ifb_name(index: int, mark: int) -> str:
    return f"emf{mark:04x}{index:x}"


def _taken(link: Any, qdiscs: dict[int, tuple[str, int]], up: bool) -> str | None:
    kinds = [kind for parent, (kind, _) in qdiscs.items() if (parent != INGRESS_PARENT) == up]
    if not kinds:
        return None
    name = link.get_attr("IFLA_IFNAME")
    return (
        f"someone else's {kinds[0]} qdisc is on {name}, and is left alone; "
        "a running stream removes its own when it ends; "
        f"if another is not needed, `tc qdisc del dev {name} {'root' if up else kinds[0]}` removes it"
    )


@contextlib.contextmanager
def _needs(module: str) -> Iterator[None]:
    try:
        yield
    except NetlinkError as error:
        if error.code in (errno.ENOENT, errno.EOPNOTSUPP):
            raise OSError(f"the kernel lacks {module}; try `sudo modprobe {module}`") from error
        raise


@contextlib.contextmanager
def _if_present() -> Iterator[None]:
    """An interface may be unplugged, or its rules removed by hand, at any time."""
    try:
        yield
    except NetlinkError as error:
        if error.code not in (errno.ENOENT, errno.ENODEV, errno.EINVAL):
            raise


def _keys(offset: int, value: bytes, mask: bytes | None = None) -> list[str]:
    """A key for each byte, since pyroute2 misplaces a wider one that begins with zeros."""
    pairs = zip(value, mask or b"\xff" * len(value), strict=True)
    return [f"0x{byte:02x}/0x{bits:02x}+{offset + i}" for i, (byte, bits) in enumerate(pairs)]


def _flow_keys(source_ip: str, source_port: int, target_ip: str, target_port: int) -> list[str]:
    source, target = ipaddress.ip_address(source_ip), ipaddress.ip_address(target_ip)
    ends = source.packed + target.packed + source_port.to_bytes(2) + target_port.to_bytes(2)
    tcp = bytes([socket.IPPROTO_TCP])
    if source.version == 6:
        return _keys(6, tcp) + _keys(8, ends)
    return _keys(0, b"\x45") + _keys(9, tcp) + _keys(12, ends)


def _bare_ack_keys(version: int) -> list[str]:
    """Under 128 bytes long, with ACK set and PSH, SYN, FIN and RST clear: a message's short tail has PSH."""
    length = _keys(2 if version == 4 else 4, b"\0\0", b"\xff\x80")
    return length + _keys(IP_HEADER_BYTES[version] + 13, b"\x10", b"\x1f")
