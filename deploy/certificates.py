"""Give each node and each broker a certificate, or check those that the user supplied."""

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from ecomobifog.common.config import read_bytes
from ecomobifog.common.errors import InputError
from ecomobifog.deploy.authority import Authority, common_name, is_pair
from ecomobifog.deploy.files import Changes
from ecomobifog.testbed.credentials import Credentials, Trust, identity, is_existing
from ecomobifog.testbed.model import Node, Testbed


class _Wanted(NamedTuple):
    node: str
    certificate: Path
    key: Path
    host: str | None  # for a broker's


def plan_certificates(
    testbed: Testbed, changes: Changes, nodes: list[Node], renew: Collection[str], revoke: Collection[str]
) -> None:
    wanted, trust = list(_wanted(testbed, nodes)), Trust(testbed)
    authority = _authority(testbed, changes, wanted)
    if authority is None:
        for item in wanted:
            _check_supplied(item, trust.ca)
        if renew or revoke:
            changes.notes.append(
                f"revoke the old certificates with your own CA, and put its list in {trust.revocations}"
            )
        return
    # The list is written first, so that a crash cannot lose a certificate that is yet to be revoked.
    old_list = changes.read(trust.revocations)
    changes.files[trust.revocations] = old_list
    if old_list is None and any(item.certificate.exists() for item in wanted):
        changes.notes.append(
            f"{trust.revocations} was missing, so every certificate it revoked is valid again; restore it"
        )
    retired = []
    for name in (*renew, *revoke):
        own = Credentials(testbed, name)
        retired += [changes.read(own.certificate), changes.read(own.broker_certificate)]
        changes.files |= dict.fromkeys((own.key, own.certificate, own.broker_key, own.broker_certificate))
    for item in wanted:
        if not _is_valid(authority, changes, item):
            retired.append(changes.read(item.certificate))
            with _as_input_error(testbed.path, f"fix {item.node}'s broker address"):
                certificate, key = authority.issue(identity(item.node), item.host)
            changes.files |= {item.key: key, item.certificate: certificate}
            whose = f"{item.node}'s broker at {item.host}" if item.host else item.node
            changes.done.append(f"make a certificate for {whose}")
    with _as_input_error(trust.revocations, "restore it, or remove it and revoke again"):
        ours = [pem for pem in retired if pem and authority.issued(pem)]
        changes.files[trust.revocations] = authority.revocations(old_list, ours)


def _wanted(testbed: Testbed, nodes: list[Node]) -> Iterator[_Wanted]:
    for node in nodes:
        own = Credentials(testbed, node.name)
        yield _Wanted(node.name, own.certificate, own.key, None)
        if node.broker and node.broker.tls and node.start_broker:
            yield _Wanted(node.name, own.broker_certificate, own.broker_key, node.broker.host)


def _authority(testbed: Testbed, changes: Changes, wanted: list[_Wanted]) -> Authority | None:
    """None where the user signs the certificates."""
    trust = Trust(testbed)
    key = trust.own_ca.with_suffix(".key")
    if key.exists():
        pair = read_bytes(trust.own_ca), read_bytes(key)
        with _as_input_error(
            trust.own_ca, f"restore it and {key.name}, or move the folder away to start over"
        ):
            return Authority(*pair)
    # Beside an existing broker, `ca` may be only that broker's.
    has_existing = any(server.broker and is_existing(testbed, server.broker) for server in testbed.servers)
    has_some = any(item.certificate.exists() for item in wanted)
    if trust.own_ca.exists() or has_some or (testbed.security.ca and not has_existing):
        return None
    authority = Authority.create()
    changes.files |= {key: authority.key_pem, trust.own_ca: authority.certificate_pem}
    changes.done.append("make the testbed's CA")
    return authority


def _is_valid(authority: Authority, changes: Changes, item: _Wanted) -> bool:
    certificate, key = changes.read(item.certificate), changes.read(item.key)
    if not (certificate and key):
        return False
    with _as_input_error(item.certificate, f"replace it with --renew {item.node}"):
        if not authority.issued(certificate):
            raise ValueError("it is not from the CA in ca.crt")
        _check_name(item, certificate)
        return is_pair(certificate, key) and authority.is_still_valid(certificate, item.host)


def _check_supplied(item: _Wanted, ca: Path) -> None:
    names = f"the host {item.host}" if item.host else f"the common name {identity(item.node)}"
    fix = f"have your CA issue a certificate for {names}, or put its ca.crt and ca.key in that folder"
    for path in (item.certificate, item.key, ca):
        if not path.exists():
            raise InputError(f"{path} is missing; {fix}")
    certificate, key = read_bytes(item.certificate), read_bytes(item.key)
    with _as_input_error(item.certificate, fix):
        _check_name(item, certificate)
        if not is_pair(certificate, key):
            raise ValueError(f"{item.key.name} is not its key")


def _check_name(item: _Wanted, certificate: bytes) -> None:
    if not item.host and (name := common_name(certificate)) != identity(item.node):
        raise ValueError(f"it names {name!r}, which the access list would not accept for {item.node}")


@contextlib.contextmanager
def _as_input_error(path: Path, fix: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        # cryptography's own messages run on into a link and a dump.
        raise InputError(f"{path}: cannot be used: {str(error).split('. ')[0]}; {fix}") from error
