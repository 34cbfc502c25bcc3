"""Topic names. Their levels let a broker's access list confine each node.

ecomobifog/1/TESTBED/MOBILE/RECEIVER/SENDER/msg    between two nodes, on one mobile's behalf
ecomobifog/1/TESTBED/MOBILE/RECEIVER/SENDER/msgN   the same, through the receiver's member N of a cluster
ecomobifog/1/TESTBED/MOBILE/RECEIVER/SENDER/route  the member that the sender now uses
ecomobifog/1/TESTBED/MOBILE/SERVER/MOBILE/hello    a mobile is here; the broker empties it when it dies
ecomobifog/1/TESTBED/-/SERVER/SERVER/msg           a server's echo to itself, to try a broker
ecomobifog/1/TESTBED/-/-/SERVER/presence           a server is here; the broker empties it when it dies
ecomobifog/1/TESTBED/-/-/SENDER/status             for `ecomobifog status`
"""

from urllib.parse import unquote

from ecomobifog.common.paths import escape_name

PROTOCOL = 1
NOBODY = "-"  # `escape_name` never gives this level, so no name can be taken for it


class Topics:
    def __init__(self, testbed: str) -> None:
        self.root = f"ecomobifog/{PROTOCOL}/{escape_name(testbed)}"

    def message(self, mobile: str | None, receiver: str, sender: str) -> str:
        owner = escape_name(mobile) if mobile else NOBODY
        return f"{self.root}/{owner}/{escape_name(receiver)}/{escape_name(sender)}/msg"

    def echo(self, node: str, is_mobile: bool) -> str:
        """A topic that the node may both write and read, and that no run uses."""
        return self.message(node if is_mobile else None, node, node)

    def inbox(self, mobile: str, receiver: str, sender: str | None = None) -> str:
        level = escape_name(sender) if sender else "+"
        return f"{self.root}/{escape_name(mobile)}/{escape_name(receiver)}/{level}/msg"

    def hello(self, server: str, mobile: str | None = None) -> str:
        """One mobile's greeting to a server, or the filter for all of them."""
        level = escape_name(mobile) if mobile else "+"
        return f"{self.root}/{level}/{escape_name(server)}/{level}/hello"

    def greetings_of(self, mobile: str) -> str:
        """The filter for one mobile's greetings to all servers."""
        return f"{self.root}/{escape_name(mobile)}/+/{escape_name(mobile)}/hello"

    def notice(self, kind: str, sender: str | None = None) -> str:
        """The `presence` or `status` topic of one sender, or the filter for all of them."""
        return f"{self.root}/{NOBODY}/{NOBODY}/{escape_name(sender) if sender else '+'}/{kind}"

    def readable_by(self, node: str, is_mobile: bool) -> list[str]:
        owner = escape_name(node) if is_mobile else "+"
        return [
            f"{self.root}/{owner}/{escape_name(node)}/+/+",
            self.notice("presence"),
            self.notice("status"),
        ]

    def writable_by(self, node: str, is_mobile: bool) -> list[str]:
        owner = escape_name(node) if is_mobile else "+"
        outbox = f"{self.root}/{owner}/+/{escape_name(node)}/+"
        announcements = [] if is_mobile else [self.notice("presence", node)]
        return [outbox, self.notice("status", node), *announcements]

    def parse(self, topic: str) -> tuple[str | None, str, str]:
        """The owning mobile, the sender and the kind, from a topic that one of our filters matched."""
        mobile, _, sender, kind = topic.split("/")[-4:]
        return None if mobile == NOBODY else unquote(mobile), unquote(sender), kind
