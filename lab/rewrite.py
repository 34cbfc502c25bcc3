"""A testbed file, made safe to run on one machine."""

import copy
from collections.abc import Mapping
from typing import Any

from ecomobifog.common.config import clean_name, read_toml
from ecomobifog.testbed.file import IMPAIRMENT_KEYS
from ecomobifog.testbed.model import Testbed

MOBILE_SLOWDOWN = 6
# Keys about real hosts, which mean nothing here or would reach this machine's own hardware.
_HOST_KEYS = ("start_broker", "username", "ssh", "platform", "meter")


def for_the_lab(testbed: Testbed, brokers: Mapping[str, str], namespaced: bool) -> dict[str, Any]:
    """`brokers` gives each server's new address."""
    document = copy.deepcopy(dict(read_toml(testbed.path).values))
    document |= {"version": 1, "security": {"allow_plaintext": namespaced, "allow_anonymous": namespaced}}
    document |= {"apps": list(testbed.apps), "app_folder": str(testbed.app_folder)}
    if testbed.discovery == "auto" or (testbed.discovery == "mdns" and not namespaced):
        document["discovery"] = "broker"
    if testbed.stream.input:
        document["stream"]["input"] = testbed.stream.input
    for raw, table in document["nodes"].items():
        node = testbed.nodes[clean_name(raw)]
        for key in _HOST_KEYS:
            table.pop(key, None)
        table["meter"] = dict(node.meter) if node.meter["kind"] == "simulated" else "off"
        table["cpu"] = "off" if node.cpu == "off" else "cgroup"
        if node.tier != "mobile":
            table["broker"] = brokers[node.name]
        elif node.emulate is None:
            table["emulate"] = {"slowdown": MOBILE_SLOWDOWN}
    for link in document.get("links", []):
        # The agents have to measure an impairment, and those of an older release would refuse its keys.
        for key in ("interface", *IMPAIRMENT_KEYS):
            link.pop(key, None)
    return document
