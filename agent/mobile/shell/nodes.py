"""Ask the same of any node: of a server over the network, and of the mobile directly."""

from typing import Any, TypeVar, cast

from ecomobifog.agent.execution.clone import Clone
from ecomobifog.agent.hardware.host import Host
from ecomobifog.agent.protocol.requests import Apply, FetchSamples, Measure, Prepare, Probe, Request
from ecomobifog.agent.transport.network import Network
from ecomobifog.agent.transport.probe import probe

R = TypeVar("R")


class Nodes:
    def __init__(self, host: Host, network: Network, clone: Clone) -> None:
        self.host, self.network, self.clone = host, network, clone
        self.mobile = host.node.name
        self.longest_load_s = host.testbed.stream.longest_load_s

    async def ask(self, node: str, request: Request[R], timeout_s: float) -> R:
        """Raises Lost or Refused."""
        if node == self.mobile:
            return cast(R, await self._answer(request))
        return await self.network.request(node, request, timeout_s=timeout_s)

    async def _answer(self, request: Request[Any]) -> object:
        match request:
            case Apply():
                return await self.clone.apply(request)
            case Prepare():
                return await self.clone.prepare(request)
            case Measure():
                return await self.clone.measure(request)
            case Probe():
                return await probe(self.network, request.to, request.enough_bps)
            case FetchSamples():
                return await self.host.samples(request.since_s)
        raise TypeError(f"the mobile does not ask itself for {request.kind!r}")
