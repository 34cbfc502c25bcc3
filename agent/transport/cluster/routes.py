"""Which of its connections to a cluster each peer listens on. No I/O.

A node's connection to its member N subscribes to `.../msgN`, so a message crosses the receiver's link only
once. A node tells its peers N on `.../route`, to which all their connections subscribe. A peer that has told
nothing may know only one address, and gets its messages on `.../msg` as on any broker.
"""

import secrets
import struct
from collections.abc import Sequence
from typing import NamedTuple

MESSAGE, ROUTE = "msg", "route"
MOST_PEERS = 256
# A later release may add fields at the end.
_ROUTE = struct.Struct("!QQB?")


class RouteUpdate(NamedTuple):
    boot: int
    number: int  # rises with each that is sent, since each arrives once for every member
    member: int
    wants_answer: bool


def with_kind(topic: str, kind: str) -> str:
    return f"{topic.rpartition('/')[0]}/{kind}"


def kind_of(topic: str) -> str:
    return topic.rpartition("/")[2]


def way_back(topic: str) -> str:
    """The topic of messages to the sender of this one."""
    root, receiver, sender, _ = topic.rsplit("/", 3)
    return f"{root}/{sender}/{receiver}/{MESSAGE}"


def run_kinds(members: int) -> list[str]:
    """The last levels of the topics between two nodes, on a broker with this many listed members."""
    return (
        [MESSAGE, ROUTE, *(f"{MESSAGE}{number}" for number in range(members))] if members > 1 else [MESSAGE]
    )


def lane_filters(filters: Sequence[str], number: int, greeting_topic: str | None) -> list[str]:
    """What the lane to this member subscribes to. It hears our own greeting, to contradict a late will."""
    inboxes = [topic for topic in filters if kind_of(topic) == MESSAGE]
    wanted = [with_kind(inbox, kind) for inbox in inboxes for kind in (f"{MESSAGE}{number}", ROUTE)]
    return [*wanted, *filter(None, [greeting_topic])]


class Routes:
    """A peer is named by the `msg` topic on which we write to it."""

    def __init__(self) -> None:
        self._boot, self._number = secrets.randbits(64), 0
        self._peers: dict[str, RouteUpdate | None] = {}

    @property
    def peers(self) -> list[str]:
        return list(self._peers)

    @property
    def any_known(self) -> bool:
        return any(self._peers.values())

    def meet(self, peer: str) -> bool:
        """Whether this peer is new, and so has yet to be asked."""
        if peer in self._peers or len(self._peers) >= MOST_PEERS:
            return False
        self._peers[peer] = None
        return True

    def member_of(self, peer: str) -> int | None:
        return route.member if (route := self._peers.get(peer)) else None

    def ours(self, member: int, wants_answer: bool) -> bytes:
        self._number += 1
        return _ROUTE.pack(self._boot, self._number, member, wants_answer)

    def learn(self, peer: str, payload: bytes) -> RouteUpdate | None:
        """None for one that is malformed, repeated or stale."""
        self.meet(peer)
        if len(payload) < _ROUTE.size or peer not in self._peers:
            return None
        route, last = RouteUpdate(*_ROUTE.unpack_from(payload)), self._peers[peer]
        if last and last.boot == route.boot and last.number >= route.number:
            return None
        self._peers[peer] = route
        return route

    def forget(self, receiver: str | None = None) -> None:
        """Of one peer, by its level in a topic, or of all. It may come back with a single address."""
        self._peers = {
            peer: route for peer, route in self._peers.items() if receiver not in (None, peer.split("/")[-3])
        }
