"""Where a node's credentials are, and what brokers call it. `ecomobifog deploy` makes the files."""

from pathlib import Path

from ecomobifog.common.digest import sha256_hex
from ecomobifog.common.paths import escape_name, file_name
from ecomobifog.testbed.model import Broker, Node, Testbed

# X.509's length limit for a common name.
LONGEST_IDENTITY = 64


class Credentials:
    """Any of these files may be absent."""

    def __init__(self, testbed: Testbed, name: str) -> None:
        folder, stem = testbed.security.credentials, file_name(name)
        self.certificate, self.key = folder / f"{stem}.crt", folder / f"{stem}.key"
        self.password = folder / f"{stem}.password"
        # A broker has its own pair, which cannot log in as the node.
        self.broker_certificate, self.broker_key = (folder / f"{stem}.broker.{end}" for end in ("crt", "key"))
        self.revoked = folder / f"{stem}.revoked"


class Trust:
    """The files that all nodes share."""

    def __init__(self, testbed: Testbed) -> None:
        folder = testbed.security.credentials
        self.own_ca, self.revocations = folder / "ca.crt", folder / "ca.crl"
        self.password_hashes = folder / "brokers.passwd"
        # The CA of the nodes, and of the brokers that they start.
        self.ca: Path = self.own_ca if self.own_ca.exists() else testbed.security.ca or self.own_ca


def identity(name: str) -> str:
    """The name in a node's certificate. `escape_name` never gives "%-", so shortened names cannot collide."""
    spelled = escape_name(name)
    if len(spelled) <= LONGEST_IDENTITY:
        return spelled
    return f"{spelled[: LONGEST_IDENTITY - 22]}%-{sha256_hex(spelled.encode())[:20]}"


def user_name(node: Node) -> str:
    """The name that goes with a node's password."""
    return node.username or escape_name(node.name)


def is_existing(testbed: Testbed, broker: Broker) -> bool:
    """Whether the file lists this broker, and leaves it to somebody else to run."""
    users = testbed.servers_on(broker)
    return bool(users) and not any(server.start_broker for server in users)
