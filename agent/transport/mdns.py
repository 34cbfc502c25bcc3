"""Find servers on the local network by mDNS, where zeroconf is installed."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING, Any

from ecomobifog.common.background import Background
from ecomobifog.common.digest import sha256_hex
from ecomobifog.testbed.model import MAX_MEMBERS, Node, Testbed

if TYPE_CHECKING:
    from zeroconf.asyncio import AsyncZeroconf

SERVICE_TYPE = "_ecomobifog._tcp.local."
# A key for each member of a cluster: a text holds only 255 bytes, and earlier releases read only the first.
_MEMBER_KEYS = ("broker", *(f"broker{number}" for number in range(2, MAX_MEMBERS + 1)))

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def announced(testbed: Testbed, node: Node) -> AsyncIterator[None]:
    async with _responder(testbed, [node]) as responder, contextlib.AsyncExitStack() as stack:
        if responder and node.broker:
            from zeroconf.asyncio import AsyncServiceInfo

            # A DNS label holds 63 bytes and a name may be longer, so the names go in the text record.
            label = sha256_hex(f"{testbed.name}/{node.name}".encode())[:16]
            facts = {"testbed": testbed.name, "node": node.name, "tier": node.tier}
            facts |= zip(_MEMBER_KEYS, map(str, node.broker.members), strict=False)
            info = AsyncServiceInfo(
                SERVICE_TYPE,
                f"{label}.{SERVICE_TYPE}",
                port=node.broker.port,
                properties=facts,
                server=f"{label}.local.",
            )
            background = Background()
            stack.push_async_callback(background.close)
            background.start(responder.async_register_service(info, cooperating_responders=True))
        yield


@contextlib.asynccontextmanager
async def browsing(testbed: Testbed, found: Callable[[str, str, str], None]) -> AsyncIterator[None]:
    """Gives `found` each server's name, tier and broker. Anyone can announce: TLS tells who is real."""
    async with _responder(testbed, testbed.servers) as responder, contextlib.AsyncExitStack() as stack:
        if responder:
            from zeroconf import ServiceStateChange
            from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo

            async def resolve(name: str) -> None:
                info = AsyncServiceInfo(SERVICE_TYPE, name)
                # The broker's address is in the text record, so there is no address record to wait for.
                if not (info.load_from_cache(responder.zeroconf) or info.properties):
                    await info.async_request(responder.zeroconf, 1000)
                facts = info.decoded_properties
                if facts.get("testbed") == testbed.name:
                    members = ", ".join(filter(None, map(facts.get, _MEMBER_KEYS)))
                    found(facts.get("node") or "", facts.get("tier") or "", members)

            def changed(name: str, state_change: ServiceStateChange, **_: Any) -> None:
                if state_change is not ServiceStateChange.Removed:
                    background.start(resolve(name))

            background = Background()
            stack.push_async_callback(background.close)
            stack.push_async_callback(
                AsyncServiceBrowser(responder.zeroconf, SERVICE_TYPE, [changed]).async_cancel
            )
        yield


@contextlib.asynccontextmanager
async def _responder(testbed: Testbed, servers: list[Node]) -> AsyncIterator["AsyncZeroconf | None"]:
    on_a_network = any(server.broker and not server.broker.loopback for server in servers)
    responder = None
    if testbed.discovery == "mdns" or (testbed.discovery == "auto" and on_a_network):
        try:
            from zeroconf.asyncio import AsyncZeroconf

            responder = AsyncZeroconf()
        except Exception as error:  # Not installed, or Android denies the sockets.
            level = logging.WARNING if testbed.discovery == "mdns" else logging.DEBUG
            log.log(level, 'no mDNS discovery (%s); it needs `pip install ".[mdns]"`', error)
    try:
        yield responder
    finally:
        if responder:
            await asyncio.shield(responder.async_close())
