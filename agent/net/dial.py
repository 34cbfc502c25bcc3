"""Make an MQTT client for a broker, as the testbed's security settings allow."""

import socket
import ssl
from typing import Any

from ecomobifog.agent.net.client import Client
from ecomobifog.agent.places import inert
from ecomobifog.agent.testbed import Broker, Node, Testbed
from ecomobifog.solver.document import InputError, read_text


def check_exposure(testbed: Testbed, broker: Broker) -> None:
    """Refuse plain text off loopback unless the testbed file asks for it."""
    if not (broker.tls or broker.loopback or testbed.security.allow_plaintext):
        raise InputError(
            f"{testbed.path}: {broker} is plain text off loopback; use mqtts:// with the credentials "
            "from `ecomobifog deploy`, or set allow_plaintext = true under [security]"
        )


def make_client(testbed: Testbed, node: Node, broker: Broker, **options: Any) -> Client:
    """An unconnected client that speaks as `node`. Call it inside a running loop.

    Raises InputError where a credential is missing or the settings forbid this broker.
    """
    check_exposure(testbed, broker)
    security = testbed.security
    stem = security.credentials / inert(node.name)
    certificate, key, password_file = (stem.with_suffix(s) for s in (".crt", ".key", ".password"))
    password = read_text(password_file).rstrip("\n") if password_file.exists() else None
    has_certificate = broker.tls and certificate.exists()
    if not (has_certificate or password or broker.loopback or security.allow_anonymous):
        raise InputError(
            f"{node.name} has no credential for {broker}: {certificate} and {password_file} are missing; "
            "run `ecomobifog deploy`, or set allow_anonymous = true under [security]"
        )
    context = None
    if broker.tls:
        own_ca = security.credentials / "ca.crt"
        context = ssl.create_default_context(cafile=security.ca or (own_ca if own_ca.exists() else None))
        if has_certificate:
            context.load_cert_chain(certificate, key)
    return Client(
        broker.host,
        broker.port,
        username=(node.username or inert(node.name)) if password else None,
        password=password,
        tls_context=context,
        # Nagle's algorithm with delayed ACKs stalls each small message by 40 ms.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **options,
    )


def explain(error: BaseException, node: Node, broker: Broker) -> str:
    """Why a connection failed, in the user's terms."""
    return f"{node.name} cannot reach {broker}: {error}"
