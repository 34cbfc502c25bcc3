"""Connect to a server's broker, be it one address or a cluster."""

from typing import TYPE_CHECKING, Any, TypeAlias

from ecomobifog.agent.transport.connection import Connection
from ecomobifog.testbed.model import Broker, Node, Testbed

if TYPE_CHECKING:
    from ecomobifog.agent.transport.cluster.connection import ClusterConnection

AnyConnection: TypeAlias = "Connection | ClusterConnection"


def connect(testbed: Testbed, node: Node, broker: Broker, **options: Any) -> AnyConnection:
    """The options are `Connection`'s."""
    if len(broker.members) == 1:
        return Connection(testbed, node, broker, **options)
    from ecomobifog.agent.transport.cluster.connection import ClusterConnection

    return ClusterConnection(testbed, node, broker, **options)
