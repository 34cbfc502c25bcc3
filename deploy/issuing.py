"""Decide which credentials a testbed lacks, and which to replace or revoke."""

import base64
import hashlib
import secrets
import shlex
from collections.abc import Collection
from urllib.parse import unquote

from ecomobifog.agent.broker.mosquitto import needs_login
from ecomobifog.agent.transport.dial import check_exposure
from ecomobifog.common.config import read_text
from ecomobifog.common.errors import InputError
from ecomobifog.deploy.files import Changes
from ecomobifog.testbed.credentials import Credentials, Trust, is_existing, user_name
from ecomobifog.testbed.model import Broker, Node, Testbed

# Mosquitto's own count. Our passwords are random, so more rounds would add nothing.
_HASH_ROUNDS = 101


def plan_credentials(testbed: Testbed, renew: Collection[str] = (), revoke: Collection[str] = ()) -> Changes:
    """Writes nothing. Existing credentials that are still valid are kept."""
    changes = Changes(testbed.security.credentials)
    brokers = {server.broker for server in testbed.servers if server.broker}
    for broker in brokers:
        check_exposure(testbed, broker)
    ours = {broker for broker in brokers if not is_existing(testbed, broker)}
    for name in revoke:
        _mark_revoked(testbed, changes, name, name in renew)
    for name in renew:
        changes.files[Credentials(testbed, name).revoked] = None
    nodes = [node for node in testbed.nodes.values() if not is_revoked(testbed, changes, node)]
    if any(broker.tls for broker in ours):
        try:
            from ecomobifog.deploy.certificates import plan_certificates
        except ImportError as error:
            raise InputError(
                f"certificates need the package cryptography ({error}); "
                'run `pip install "cryptography>=42"` on this machine; the nodes do not need it'
            ) from error
        plan_certificates(testbed, changes, nodes, renew, revoke)
    if any(not broker.tls and needs_login(testbed, broker) for broker in ours):
        _plan_passwords(testbed, changes, nodes, renew)
    for broker in sorted(brokers, key=str):
        if broker not in ours:
            _check_accounts(testbed, changes, nodes, broker)
        if (renew or revoke) and not (broker in ours and needs_login(testbed, broker)):
            fix = "it accepts anonymous clients" if broker in ours else "change the account there yourself"
            changes.notes.append(f"{broker} is not affected by renewing or revoking here: {fix}")
    _note_removed_nodes(testbed, changes)
    return changes


def is_revoked(testbed: Testbed, changes: Changes, node: Node) -> bool:
    return changes.read(Credentials(testbed, node.name).revoked) is not None


def _note_removed_nodes(testbed: Testbed, changes: Changes) -> None:
    """New access lists leave them out, but a server's certificate would still be trusted."""
    held = {Credentials(testbed, name).key for name in testbed.nodes}
    for key in sorted(changes.folder.glob("*.key")):
        name = unquote(key.stem)
        own = Credentials(testbed, name)
        has_left = own.key == key and key not in held and name != "ca"
        if has_left and changes.read(own.revoked) is None:
            changes.notes.append(
                f"{name} is no longer in the testbed file; revoke it with --revoke {shlex.quote(name)}"
            )


def _mark_revoked(testbed: Testbed, changes: Changes, name: str, also_renewed: bool) -> None:
    own = Credentials(testbed, name)
    if not (own.certificate.exists() or own.revoked.exists()):  # It may no longer be in the file.
        testbed.node(name)
    if also_renewed:
        raise InputError(f"--renew revokes {name}'s old credential itself; leave --revoke out")
    changes.files[own.revoked] = b"This node gets no credential until `ecomobifog deploy --renew`.\n"
    changes.done.append(f"revoke {name}")


def _plan_passwords(testbed: Testbed, changes: Changes, nodes: list[Node], renew: Collection[str]) -> None:
    lines = {}
    for node in nodes:
        path, user = Credentials(testbed, node.name).password, user_name(node)
        if ":" in user or user in lines:
            raise InputError(f"{testbed.path}: {node.name} needs a username of its own, with no colon")
        if node.name in renew or not path.exists():
            password = secrets.token_urlsafe(32)
            changes.files[path] = f"{password}\n".encode()
            changes.done.append(f"make a password for {node.name}")
        else:
            password = read_text(path).rstrip("\n")
        # A salt that stays the same leaves an unchanged bundle unchanged.
        salt = hashlib.sha256(f"{testbed.name}/{user}".encode()).digest()[:12]
        hashed = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
        salt_text, hash_text = (base64.b64encode(part).decode() for part in (salt, hashed))
        lines[user] = f"{user}:$7${_HASH_ROUNDS}${salt_text}${hash_text}\n"
    changes.files[Trust(testbed).password_hashes] = "".join(lines.values()).encode()


def _check_accounts(testbed: Testbed, changes: Changes, nodes: list[Node], broker: Broker) -> None:
    if broker.loopback or testbed.security.allow_anonymous:
        return
    for node in nodes:
        own = Credentials(testbed, node.name)
        uses_it = any(server.broker == broker for server in [node, *testbed.dialled_by(node)])
        if not uses_it or changes.read(own.password):
            continue
        fix = f"put the password of its account {user_name(node)!r} in {own.password}"
        if not (broker.tls and changes.read(own.certificate)):
            raise InputError(f"{node.name} has no credential for the existing broker {broker}; {fix}")
        changes.notes.append(f"{node.name} offers {broker} only its certificate; if that is refused, {fix}")
