"""Mosquitto's configuration and access list, for an agent's own broker and for a bundle alike."""

import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.protocol.wire import MAX_CHUNK_BYTES
from ecomobifog.agent.transport.dial import check_exposure
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.credentials import Credentials, Trust, identity, user_name
from ecomobifog.testbed.model import Broker, Node, Testbed

CONFIG = "mosquitto.conf"
# Mosquitto 2.1 deprecates each of these options for a plugin of its name, and 3.0 is to remove them.
_MOVED_TO_PLUGINS = ("password_file", "acl_file")


def needs_login(testbed: Testbed, broker: Broker) -> bool:
    """Whether a broker that we start requires a credential: a certificate with TLS, otherwise a password."""
    return not testbed.security.allow_anonymous and (broker.tls or not broker.loopback)


def broker_folder(testbed: Testbed, node: Node) -> dict[str, bytes]:
    """The files of Mosquitto's working folder. Their names are fixed, so no user's path needs quoting."""
    broker, own, trust = node.broker, Credentials(testbed, node.name), Trust(testbed)
    assert broker
    check_exposure(testbed, broker)
    guarded, files = needs_login(testbed, broker), {}
    lines = [
        f"listener {broker.port} {broker.host if broker.loopback else ''}".rstrip(),
        f"allow_anonymous {'false' if guarded else 'true'}",
        "set_tcp_nodelay true",
        f"max_packet_size {2 * MAX_CHUNK_BYTES}",
        "max_queued_messages 10000",
        "log_type error",
        "log_timestamp false",
    ]

    def add(option: str, name: str, source: Path) -> None:
        try:
            files[name] = source.read_bytes()
        except OSError as error:
            raise InputError(
                f"{node.name}'s broker needs {source}: {error.strerror}; `ecomobifog deploy` makes it"
            ) from error
        lines.append(f"{option} {name}")

    if broker.tls:
        add("certfile", "broker.crt", own.broker_certificate)
        add("keyfile", "broker.key", own.broker_key)
        add("cafile", "ca.crt", trust.ca)
    if guarded and broker.tls:
        lines += ["require_certificate true", "use_identity_as_username true"]
        if trust.revocations.exists():
            add("crlfile", "ca.crl", trust.revocations)
    elif guarded:
        add("password_file", "passwords", trust.password_hashes)
    if guarded:
        lines.append("acl_file access.acl")
        files["access.acl"] = access_list(testbed, _certificate_name if broker.tls else user_name).encode()
    return files | {CONFIG: "".join(f"{line}\n" for line in lines).encode()}


def suited_to(program: Path, config: str) -> str:
    """The configuration, with the plugins that were installed with this Mosquitto in place of options.

    Their presence is a better guide than the version, since 2.1 can be built without them.
    """
    prefix, lines = program.resolve().parent.parent, []
    for line in config.splitlines():
        option = line.partition(" ")[0]
        if option in _MOVED_TO_PLUGINS and (plugin := _find_plugin(prefix, f"mosquitto_{option}.so")):
            # Our client ids have slashes. That is safe, as the access list has no patterns.
            lines += [f"plugin {plugin}", f"plugin_opt_{line}", "auth_plugin_deny_special_chars false"]
        else:
            lines.append(line)
    return "".join(f"{line}\n" for line in lines)


def _find_plugin(prefix: Path, name: str) -> Path | None:
    folders = ("lib", "lib64", "lib/*-linux-*", "lib/mosquitto", "lib64/mosquitto")
    return next((path for folder in folders for path in sorted(prefix.glob(f"{folder}/{name}"))), None)


def access_list(testbed: Testbed, name_of: Callable[[Node], str]) -> str:
    """Each node's topics are spelled out: a `pattern` line would read the % of a name as its own."""
    topics, lines = Topics(testbed.name), ["# Made by EcoMobiFog. What is not listed is denied."]
    for node in testbed.nodes.values():
        if not Credentials(testbed, node.name).revoked.exists():
            is_mobile = node.tier == "mobile"
            lines += ["", f"user {name_of(node)}"]
            lines += [f"topic read {topic}" for topic in topics.readable_by(node.name, is_mobile)]
            if is_mobile and any(server.broker and server.broker.others for server in testbed.servers):
                lines.append(f"topic read {topics.greetings_of(node.name)}")  # to contradict a late will
            lines += [f"topic write {topic}" for topic in topics.writable_by(node.name, is_mobile)]
    return "\n".join(lines) + "\n"


def _certificate_name(node: Node) -> str:
    return identity(node.name)


if __name__ == "__main__" and (installed := shutil.which("mosquitto")):  # for a bundle's install script
    config_file = Path(sys.argv[1])
    config_file.write_text(suited_to(Path(installed), config_file.read_text("utf-8")), "utf-8")
