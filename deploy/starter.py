"""The first files of a new testbed."""

import ipaddress
import json
import re
from collections.abc import Mapping, Sequence
from string import Template

from ecomobifog.common.errors import InputError
from ecomobifog.common.shipped import EDGE_CONFIG
from ecomobifog.testbed.model import Broker

EXAMPLES = EDGE_CONFIG / "testbeds"
ROLES = ("mobile", "phone", "fog", "cloud")
PLACEHOLDERS = {"mobile": ["me@pi.example"], "fog": ["me@fog.example"], "cloud": ["me@cloud.example"]}
FIRST_PORT = 8883
TERMUX_PORT = 8022

_STARTER = EDGE_CONFIG / "starter"
_DESTINATION = re.compile(r"(?P<url>ssh://)?(?:[^\s/]+@)?(?P<host>\[[^]]+\]|[^\s@:/]+)(?(url)(?::\d+)?)")


def starter_app() -> str:
    return (_STARTER / "app.py").read_text(encoding="utf-8")


def starter_testbed(name: str, hosts: Mapping[str, Sequence[str]]) -> str:
    """`hosts` holds the ssh destinations of each role."""
    tables, brokers = {}, list[str]()
    for role in ROLES:
        for number, destination in enumerate(hosts.get(role, ()), 1):
            host = _host(role, destination)
            keys = {"tier": "mobile" if role == "phone" else role, "ssh": destination}
            if role == "phone":
                keys |= {"ssh": _with_termux_port(destination, host), "platform": "termux"}
            elif role != "mobile":
                keys["broker"] = f"mqtts://{host}:{FIRST_PORT + brokers.count(host)}"
                brokers.append(host)
            tables[f"{role}{number if number > 1 else ''}"] = keys
    if len(brokers) in (0, len(tables)):
        raise InputError(
            "a testbed needs a --mobile or a --phone, and a --fog or a --cloud; add what is missing"
        )
    nodes = "".join(
        f"\n[nodes.{node}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items())
        for node, keys in tables.items()
    )
    template = Template((_STARTER / "testbed.template").read_text(encoding="utf-8"))
    first, *_, last = tables
    return template.substitute(name=_toml(name), nodes=nodes, pair=_toml([first, last]))


def _host(role: str, destination: str) -> str:
    found = _DESTINATION.fullmatch(destination)
    try:
        if not found or destination.startswith("-") or not destination.isprintable():
            raise ValueError
        Broker.parse(f"mqtts://{found['host']}")
    except ValueError:
        raise InputError(
            f"--{role} {destination!r}: write it like user@host or ssh://user@host:8022"
        ) from None
    return found["host"]


def _with_termux_port(destination: str, host: str) -> str:
    """Termux cannot listen on port 22. A name is left alone, since ~/.ssh/config may give its port."""
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return destination
    return (
        f"ssh://{destination.removeprefix('ssh://')}:{TERMUX_PORT}"
        if destination.endswith(host)
        else destination
    )


def _toml(value: object) -> str:
    """Printable text is quoted the same way in JSON."""
    return json.dumps(value, ensure_ascii=False)
