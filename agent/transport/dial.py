"""Make an MQTT client for a broker, as the testbed's security settings allow."""

import functools
import ssl
from pathlib import Path
from typing import Any

from ecomobifog.agent.transport.client import Client
from ecomobifog.agent.transport.refusals import cause
from ecomobifog.common.config import read_bytes, read_text
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.credentials import Credentials, Trust, is_existing, user_name
from ecomobifog.testbed.model import Broker, Node, Testbed


def check_exposure(testbed: Testbed, broker: Broker) -> None:
    """Refuse plain text off loopback unless the testbed file asks for it."""
    if not (broker.tls or broker.loopback or testbed.security.allow_plaintext):
        raise InputError(
            f"{testbed.path}: {broker} is plain text off loopback; use mqtts:// with the credentials "
            "from `ecomobifog deploy`, or set allow_plaintext = true under [security]"
        )


def make_client(testbed: Testbed, node: Node, broker: Broker, **options: Any) -> Client:
    """An unconnected client that speaks as `node`, to a cluster's first member. Call it inside a loop.

    Raises InputError where a credential is missing or the settings forbid this broker.
    """
    check_exposure(testbed, broker)
    broker = broker.members[0]
    own, listed = Credentials(testbed, node.name), bool(testbed.servers_on(broker))
    has_certificate = broker.tls and own.certificate.exists()
    # Anyone can announce a broker, so a password goes only to one that the file lists and that needs it.
    wants_password = listed and (is_existing(testbed, broker) or not has_certificate)
    password = read_text(own.password).rstrip("\n") if wants_password and own.password.exists() else None
    if not (has_certificate or password or broker.loopback or testbed.security.allow_anonymous):
        if not listed:
            raise InputError(
                f"{node.name} gives its password only to brokers in {testbed.path}; list {broker}"
            )
        raise InputError(
            f"{node.name} has no credential for {broker}: {own.certificate} and {own.password} are missing; "
            "run `ecomobifog deploy`, or set allow_anonymous = true under [security]"
        )
    context = _tls_context(testbed, broker, own if has_certificate else None) if broker.tls else None
    if has_certificate and (identifier := options.get("identifier")):
        import hmac  # only now, as it loads hashlib

        # A broker drops a client when another comes with its id, so no other node may guess it.
        proof = hmac.new(read_bytes(own.key), f"{identifier} {broker}".encode(), "sha256")
        options["identifier"] = f"{identifier}/{proof.hexdigest()[:16]}"
    return Client(
        broker.host,
        broker.port,
        username=user_name(node) if password else None,
        password=password,
        tls_context=context,
        **options,
    )


def explain(error: BaseException, node: Node, broker: Broker) -> str:
    """Why a connection failed, in the user's terms."""
    return (
        f"{node.name} cannot reach {broker}: {cause(error, node.name, broker.host, broker.port, broker.tls)}"
    )


def _tls_context(testbed: Testbed, broker: Broker, own: Credentials | None) -> ssl.SSLContext:
    trust, named, existing = Trust(testbed), testbed.security.ca, is_existing(testbed, broker)
    if existing:
        anchors = [named] if named else [trust.own_ca] * trust.own_ca.exists()
    else:
        anchors = [trust.ca, *[trust.revocations] * trust.revocations.exists()]
    pair = (own.certificate, own.key) if own else ()
    try:
        versions = tuple((stat.st_ino, stat.st_mtime_ns) for stat in map(Path.stat, (*anchors, *pair)))
    except OSError as error:
        raise InputError(
            f"{broker} needs {error.filename}: {error.strerror}; `ecomobifog deploy` makes the credentials, "
            "and a broker that somebody else runs takes start_broker = false"
        ) from error
    return _load(tuple(anchors), pair, existing and not named, versions)


@functools.lru_cache(maxsize=8)
def _load(anchors: tuple[Path, ...], pair: tuple[Path, ...], public: bool, _: object) -> ssl.SSLContext:
    """Cached until a file changes: reading the public CAs at each redial would stall the event loop."""
    context = ssl.create_default_context() if public else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for path in anchors:
        try:
            context.load_verify_locations(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be read as PEM ({error.strerror}); replace it") from error
    if context.cert_store_stats()["crl"]:
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    if pair:
        try:
            context.load_cert_chain(pair[0], pair[1], password="")  # or OpenSSL would ask at the terminal
        except OSError as error:
            raise InputError(
                f"{pair[0]} and {pair[1]} are not a PEM certificate and its key, readable and with no "
                f"passphrase ({error.strerror}); `ecomobifog deploy --renew` makes a new pair"
            ) from error
    return context
