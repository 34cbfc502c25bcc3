"""A testbed, as every host sees it. file.py reads one; docs/reference/keys.md explains each key."""

import ipaddress
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from ecomobifog.common.config import clean_name
from ecomobifog.common.errors import InputError, nearest
from ecomobifog.testbed.power import CoresPower, HeldPower, StepPower

TIERS = ("mobile", "fog", "cloud")
# A node keeps a connection to each member that is listed.
MAX_MEMBERS = 5

Hop = tuple[str, str]  # one direction of a link: its sender and its receiver


@dataclass(frozen=True, eq=False)
class Broker:
    """One address, or a cluster: its first member, and the others. Their order is only a preference."""

    host: str
    port: int
    tls: bool
    others: tuple["Broker", ...] = ()

    @classmethod
    def parse(cls, text: str) -> "Broker":
        """The reverse of `str`. Raises ValueError with the cause and the fix."""
        return cls.of_members([text] if "@" in text else text.split(","))

    @classmethod
    def of_members(cls, urls: Iterable[str]) -> "Broker":
        """Raises ValueError with the cause and the fix."""
        members = [cls._parse_address(url) for url in urls]
        if not 1 <= len(members) <= MAX_MEMBERS:
            raise ValueError(
                f"lists {len(members)} addresses; give 1 to {MAX_MEMBERS} of the cluster's members"
            )
        first, *others = members
        for member in others:
            if members.count(member) > 1:
                raise ValueError(f"lists {member} twice; give each member's own address")
            if member.tls != first.tls:
                raise ValueError("mixes mqtt:// and mqtts://; use the same for every member")
        return replace(first, others=tuple(others))

    @classmethod
    def _parse_address(cls, url: str) -> Self:
        fix = 'write it like "mqtts://fog.local:8883" or "mqtt://127.0.0.1:1883"'
        if "@" in url:
            raise ValueError(
                "a broker's address holds no user or password; see `username` in docs/reference/keys.md"
            )
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname, parts.port
        except ValueError as error:
            raise ValueError(f"{url!r} is not an address ({error}); {fix}") from error
        plain = host and all(c.isalnum() or c in ".-_:%" for c in host) and not host.startswith("-")
        if parts.scheme not in ("mqtt", "mqtts") or not host or not plain or parts.path not in ("", "/"):
            raise ValueError(f"{url!r} is not a broker's address; {fix}")
        tls = parts.scheme == "mqtts"
        return cls(host, port or (8883 if tls else 1883), tls)

    @property
    def members(self) -> tuple["Broker", ...]:
        """Each as a broker of one address."""
        return (replace(self, others=()), *self.others) if self.others else (self,)

    @property
    def loopback(self) -> bool:
        if self.others:
            return all(member.loopback for member in self.members)
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return ", ".join([f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}", *map(str, self.others)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Broker) and self._addresses() == other._addresses()

    def __hash__(self) -> int:
        return hash(self._addresses())

    def _addresses(self) -> frozenset[tuple[str, int, bool]]:
        return frozenset((member.host, member.port, member.tls) for member in (self, *self.others))


@dataclass(frozen=True)
class Emulation:
    """A slower device that this host emulates: at top speed it runs `slowdown` times slower than a core."""

    slowdown: float
    steps_hz: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Node:
    name: str
    tier: str
    broker: Broker | None = None
    start_broker: bool = True
    dials: tuple[str, ...] | None = None
    cores: int = 1
    max_clones: int = 8
    cpu: str = "auto"
    shaping: str = "auto"
    min_frequency_hz: float | None = None
    max_frequency_hz: float | None = None
    emulate: Emulation | None = None
    # `kind`, then that meter's own options, which the meter checks.
    meter: Mapping[str, Any] = field(default_factory=lambda: {"kind": "auto"})
    # Only what the file declares, under NodePower's field names.
    power: Mapping[str, float] = field(default_factory=dict)
    username: str | None = None
    ssh: str | None = None
    platform: str = "systemd"
    power_preset: str | None = None
    step_w: tuple[StepPower, ...] = ()  # a declared table
    total_cores: int | None = None  # for all of a server's clones; by default, all that it may use
    cores_w: tuple[CoresPower, ...] = ()  # declared with the table, as is held_w
    held_w: tuple[HeldPower, ...] = ()
    wait_w: float | None = None
    battery_j: float | None = None


@dataclass(frozen=True)
class Impairment:
    """What the lab does to each packet of a link, in each direction. Real hosts ignore it."""

    delay_s: float = 0.0
    jitter_s: float = 0.0  # the delay is uniform within this much either side
    loss: float = 0.0  # a fraction of the packets


@dataclass(frozen=True, kw_only=True)
class Link:
    """On a radio, up is from the mobile. A backhaul has one cap, kept in both fields."""

    enabled: bool = True
    interface: str | None = None
    keepalive_s: float = 300.0
    max_up_bps: float | None = None
    max_down_bps: float | None = None
    # Only what the file declares, under RadioPower's or BackhaulPower's field names.
    power: Mapping[str, float] = field(default_factory=dict)
    radio: str | None = None  # a preset's name
    impairment: Impairment | None = None


@dataclass(frozen=True, kw_only=True)
class Stream:
    """What `run` does unless its flags say otherwise."""

    app: str
    input: str | None = None
    deadline_s: float = 0.5
    objective: str | Mapping[str, float] = "eco"
    service: str = "seq"
    scheduling: str = "sts"
    strategy: str = "exact"
    task_timeout_s: float = 30.0
    load_timeout_s: float = 900.0
    on_time: float = 0.99  # the share of frames that the planner promises to finish by the deadline
    quality: float | None = None  # the least mean agreement with the best setting of the knobs
    knobs: Mapping[str, str] = field(default_factory=dict)  # those that are fixed, as the user wrote them

    def of_app(self, app: str) -> "Stream":
        """The file's input, floor and knobs are meant for the file's app."""
        return self if app == self.app else replace(self, app=app, input=None, quality=None, knobs={})

    def weight(self, tier: str) -> float:
        """Of that tier's energy in the objective."""
        objective = self.objective
        return (
            float(objective == "eco" or tier == "mobile") if isinstance(objective, str) else objective[tier]
        )

    @property
    def longest_load_s(self) -> float:
        """How long to wait for a node that loads. The app and its resources each get the limit."""
        return 2 * self.load_timeout_s + 10


@dataclass(frozen=True, kw_only=True)
class Security:
    credentials: Path
    ca: Path | None = None
    allow_plaintext: bool = False
    allow_anonymous: bool = False


@dataclass(frozen=True, kw_only=True)
class Testbed:
    __test__ = False  # pytest collects any class whose name starts with "Test"

    path: Path
    name: str
    apps: tuple[str, ...]
    app_folder: Path
    stream: Stream
    nodes: Mapping[str, Node]
    links: Mapping[frozenset[str], Link]
    security: Security
    discovery: str = "auto"

    @property
    def mobiles(self) -> list[Node]:
        return [node for node in self.nodes.values() if node.tier == "mobile"]

    @property
    def servers(self) -> list[Node]:
        return [node for node in self.nodes.values() if node.tier != "mobile"]

    def servers_on(self, broker: Broker) -> list[Node]:
        """Those that name this broker, or a cluster of which it is a member."""
        return [s for s in self.servers if s.broker and broker in (s.broker, *s.broker.members)]

    def link(self, one: str, other: str) -> Link:
        return self.links.get(frozenset((one, other)), Link())

    def with_default_radio(self, mobile: Node, preset: str) -> Self:
        links = {
            frozenset((mobile.name, server.name)): self.link(mobile.name, server.name)
            for server in self.servers
        }
        return replace(
            self,
            links={**self.links, **{ends: replace(k, radio=k.radio or preset) for ends, k in links.items()}},
        )

    def node(self, name: str) -> Node:
        if (found := self.nodes.get(clean_name(name))) is None:
            raise InputError(f"{self.path}: has no node {name!r}; {nearest(name, self.nodes)}")
        return found

    def mobile(self, name: str | None) -> Node:
        """The named mobile, or the only one."""
        if name is None and len(self.mobiles) == 1:
            return self.mobiles[0]
        if name is None or (node := self.node(name)).tier != "mobile":
            names = ", ".join(node.name for node in self.mobiles)
            raise InputError(f"{self.path}: a stream starts on a mobile; choose one with --node: {names}")
        return node

    def dialled_by(self, node: Node) -> list[Node]:
        """The other servers whose brokers a node connects to.

        A server dials the clouds and the servers listed before it. So a cloud never has to reach
        a fog behind NAT, and a server added at the file's end finds those that do not know it.
        """
        if node.dials is not None:
            chosen = [self.nodes[name] for name in node.dials]
        elif node.tier == "mobile":
            chosen = self.servers
        else:
            ranked = sorted(self.servers, key=lambda server: server.tier != "cloud")
            chosen = ranked[: ranked.index(node)]
        return [server for server in chosen if self.link(node.name, server.name).enabled]
