"""Scripted conditions for a run: a link's rate over time, a link going dark, a server leaving."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from ecomobifog.common.config import Table, read_toml
from ecomobifog.common.errors import nearest
from ecomobifog.common.units import format_quantity

VERSION = 1
STATES = ("off", "leave", "on")
LINK_KEYS = ("server", "between")


@dataclass(frozen=True)
class Condition:
    """From `at_s` after the first frame. "off" is silent; after "leave" the mobile knows at once."""

    at_s: float
    server: str
    state: str
    rate_bps: float | None  # while on; None is the link as it is
    peer: str | None = None  # the other end of a backhaul; None is the mobile

    def describe(self, by: str) -> str:
        rate = f"limited to {format_quantity(self.rate_bps, 'bit/s')}" if self.rate_bps else "on"
        state = {"on": rate, "off": "off", "leave": "closed, as the server leaves"}[self.state]
        link = f"between {self.server} and {self.peer}" if self.peer else f"to {self.server}"
        return f"by {by}, the link {link} is {state}"


def load_conditions(path: Path, servers: Collection[str]) -> tuple[Condition, ...]:
    top = read_toml(path).only("version", "conditions")
    top.version(VERSION)
    return tuple(sorted((read_condition(t, servers) for t in top.tables("conditions")), key=lambda c: c.at_s))


def read_condition(table: Table, servers: Collection[str]) -> Condition:
    table.only("at", *LINK_KEYS, "state", "rate")
    rate_bps, (server, peer) = table.optional("rate", "rate"), read_link(table, servers)
    state = table.choice("state", STATES, "off" if rate_bps == 0 else "on")
    if peer and state == "leave":
        table.fail("state", 'only a server can leave; a link between servers is "off" or "on"')
    return Condition(table.quantity("at", "time"), server, state, rate_bps or None, peer)


def read_link(table: Table, servers: Collection[str]) -> tuple[str, str | None]:
    """A server, and for a backhaul its other end. A backhaul's ends are in order, so that it has one name."""
    if "between" not in table:
        return table.choice("server", servers), None
    if "server" in table:
        table.fail("between", "cannot be used with `server`, which names the mobile's link; remove one")
    ends = sorted(table.names("between"))
    for end in ends:
        if end not in servers:
            table.fail("between", f"{end!r} is not a server; {nearest(end, servers)}")
    if len(ends) != 2 or ends[0] == ends[1]:
        table.fail("between", "name two servers, or give `server` for the mobile's link to one")
    return ends[0], ends[1]
