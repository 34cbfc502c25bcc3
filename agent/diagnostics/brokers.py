"""Check a broker as a node would use it: first by an echo on its own topic, then for all else it needs."""

import asyncio
import itertools
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import aiomqtt

from ecomobifog.agent.diagnostics.broker_cluster import missing_between
from ecomobifog.agent.diagnostics.broker_delivery import DeliveryCheck
from ecomobifog.agent.diagnostics.broker_needs import Needs
from ecomobifog.agent.hardware.actuators.shaper import Flow
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.transport.client import Client, SubscriptionRefused
from ecomobifog.agent.transport.connection import KEEPALIVE_S
from ecomobifog.agent.transport.dial import explain, make_client
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.model import Broker, Node, Testbed

TIMEOUT_S = 4.0
ECHOES = 9
# A delayed ACK takes 40 ms at least on Linux.
STALL_S = 0.025


@dataclass
class BrokerCheck:
    server: str
    broker: str
    answers: bool = False
    echoes: bool = False
    round_trip_s: float | None = None
    stalls: bool | None = None
    problem: str | None = None
    flow: Flow | None = None
    missing: list[str] = field(default_factory=list)  # what a run needs beyond an echo
    carries_bytes: int | None = None  # the largest message that was tried and came back
    refuses_bytes: int | None = None
    in_cluster: bool | None = None  # whether it passes on what another listed member is given
    delivers: bool | None = None  # between this node and the server's agent, if that is there to ask


async def check_brokers(testbed: Testbed, node: Node) -> list[BrokerCheck]:
    """One check for each address of each server that this node uses."""
    # Checks of one broker share a topic, on which each retains a message.
    turns: defaultdict[Broker | None, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def check(server: Node) -> list[BrokerCheck]:
        assert server.broker
        async with turns[server.broker]:
            members = {m: await check_broker(testbed, node, server, m) for m in server.broker.members}
            working = [member for member, found in members.items() if found.echoes and not found.missing]
            if len(working) > 1:
                topic = Topics(testbed.name).echo(node.name, node.tier == "mobile")
                for giver, taker in itertools.pairwise([*working, working[0]]):
                    patience_s = TIMEOUT_S / 2 + 8 * (members[taker].round_trip_s or 0)
                    dial = partial(_dial, testbed, node, server)
                    problem = await missing_between(giver, taker, dial, topic, patience_s)
                    members[taker].in_cluster = not problem
                    members[taker].missing += filter(None, [problem])
        return list(members.values())

    servers = [server for server in [node, *testbed.dialled_by(node)] if server.broker]
    return list(itertools.chain(*await asyncio.gather(*map(check, servers))))


def _dial(testbed: Testbed, node: Node, server: Node, member: Broker, **options: Any) -> Client:
    # The agent's own identifier would disconnect the agent from the broker.
    identifier = f"ecomobifog-doctor-{os.urandom(4).hex()}"
    interface = testbed.link(node.name, server.name).interface
    options = {"keepalive": KEEPALIVE_S, "timeout": TIMEOUT_S} | options
    return make_client(testbed, node, member, identifier=identifier, interface=interface, **options)


async def check_broker(
    testbed: Testbed, node: Node, server: Node, member: Broker | None = None
) -> BrokerCheck:
    broker, name = member or server.broker, node.name
    assert broker
    check = BrokerCheck(server.name, str(broker))
    topic = Topics(testbed.name).echo(name, node.tier == "mobile")
    interface = testbed.link(name, server.name).interface
    dial = partial(_dial, testbed, node, server, broker)
    try:
        async with dial() as client:
            check.answers = True
            addresses = client.stream.addresses()
            check.flow = Flow(*addresses, interface) if addresses else None
            check.round_trip_s, check.stalls = await _time_echoes(client, topic)
        needs = Needs(testbed, node, server, dial, TIMEOUT_S / 2 + 4 * check.round_trip_s)
        check.missing = [f"{broker}: {problem}" for problem in await needs.missing()]
        check.carries_bytes = needs.size_limit.passed_bytes or None
        check.refuses_bytes = needs.size_limit.refused_bytes
        check.echoes = True
        if name != server.name and not check.missing:
            await _check_delivery(check, testbed, node, server, dial)
    except InputError as error:
        check.problem = str(error)
    except TimeoutError:
        check.problem = (
            f"{broker} accepts {name}'s messages and drops them: its access list blocks {name}'s topics; "
            f"let it read and write {topic}, as the list from `ecomobifog deploy` does"
        )
    except (aiomqtt.MqttError, OSError) as error:
        check.problem = explain(error, node, broker)
        if check.answers and not isinstance(error, SubscriptionRefused):
            check.problem += f"; it accepted {name} first, so its access list may forbid {topic}"
        elif broker == server.broker and isinstance(
            error.__cause__ or error.__context__, ConnectionRefusedError
        ):
            check.problem += f"; is `ecomobifog agent --node {server.name}` or its broker running there?"
    if check.stalls:
        check.problem = (
            f"{broker} stalls small messages because TCP_NODELAY is off; "
            "put `set_tcp_nodelay true` in its mosquitto.conf, and restart it"
        )
    return check


async def _check_delivery(
    check: BrokerCheck, testbed: Testbed, node: Node, server: Node, dial: Callable[[], Client]
) -> None:
    """A list may treat each mobile's topics differently."""
    round_trip_s = check.round_trip_s or 0
    for mobile in [node] if node.tier == "mobile" else testbed.mobiles:
        trial = DeliveryCheck(testbed, node, server, mobile)
        check.delivers, problem = await trial.run(dial(), round_trip_s, TIMEOUT_S + 8 * round_trip_s)
        if problem:
            check.missing.append(f"{check.broker}: {problem}")
        if not check.delivers:
            return


async def _time_echoes(client: Client, topic: str) -> tuple[float, bool]:
    """The round-trip time, and whether the broker stalls. Raises TimeoutError where no echo comes."""

    async def echo_s(qos: int) -> float:
        token, started_s = os.urandom(16), time.monotonic()
        await client.publish(topic, token, qos=qos)
        await client.hear(token, within_s=patience_s)
        return time.monotonic() - started_s

    started_s = time.monotonic()
    await client.listen([topic])
    patience_s = TIMEOUT_S / 2 + 4 * (time.monotonic() - started_s)
    # At QoS 0 the broker answers with one packet. At QoS 1 it answers with two, and Nagle's algorithm
    # holds the second until the first is acknowledged. So a slow link is not mistaken for a stall.
    single_s = [await echo_s(0) for _ in range(ECHOES)]
    double_s = [await echo_s(1) for _ in range(ECHOES)]
    round_trip_s = statistics.median(single_s)
    return round_trip_s, sorted(double_s)[ECHOES // 4] - round_trip_s > STALL_S
