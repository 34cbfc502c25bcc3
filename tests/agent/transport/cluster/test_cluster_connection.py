"""Faults of single members. tests/system/test_cluster.py streams through a real cluster."""

import asyncio
import contextlib
import select
import socket
import subprocess
from types import SimpleNamespace

import pytest
from device_broker import OPEN, free_port, mosquitto
from relayed_cluster import relayed_cluster
from secured import client_of, write_testbed
from waiting import until

from ecomobifog.agent.protocol.notices import Beat, Hello
from ecomobifog.agent.protocol.requests import Fill
from ecomobifog.agent.protocol.topics import Topics
from ecomobifog.agent.transport.cluster import connection
from ecomobifog.agent.transport.cluster.health import HealthCheck
from ecomobifog.agent.transport.cluster.routes import Routes
from ecomobifog.agent.transport.connect import connect
from ecomobifog.agent.transport.network import Listener, Network
from ecomobifog.deploy.authority import Authority
from ecomobifog.testbed.model import Broker

pytestmark = pytest.mark.mosquitto
HELLO = Topics("trial").hello("fog", "pi")


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with mosquitto(tmp_path_factory.mktemp("mosquitto"), *OPEN) as port:
        yield port


@pytest.fixture
def play(port, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "SUSPECT_S", 0.1)

    def play(scenario):
        async def main():
            async with relayed_cluster(port) as members, contextlib.AsyncExitStack() as stack:
                await scenario(Stage(write_testbed(tmp_path, url=[m.url for m in members]), members, stack))

        asyncio.run(main())

    return play


class Stage:
    def __init__(self, testbed, members, stack):
        self.testbed, self.members, self._stack = testbed, members, stack

    def node(self, name, *order):
        """A node that lists these members. Like an agent, it sends a beat at each change."""
        network = Network(self.testbed, self.testbed.node(name), "pi", Listener())
        peer, hello = ("fog", Hello(run="1")) if name == "pi" else ("pi", None)
        broker = Broker.of_members(self.members[number].url for number in order)
        network.link = network.dial("fog", broker, lambda up: up and network.post(peer, Beat()), hello)
        self._stack.push_async_callback(network.close)
        return network

    async def pair(self, pi_order, fog_order):
        pi, fog = self.node("pi", *pi_order), self.node("fog", *fog_order)
        await until(lambda: pi.link.up.is_set() and fog.link.up.is_set(), "both to connect")
        await self.exchange(pi, fog)
        return pi, fog

    async def exchange(self, pi, fog):
        """Until each has heard the other anew."""
        ends = ((pi, "fog"), (fog, "pi"))
        before = [end.channel(peer).heard for end, peer in ends]

        def heard():
            for end, peer in ends:
                end.post(peer, Beat())
            return all(end.channel(peer).heard > n + 3 for (end, peer), n in zip(ends, before, strict=True))

        await until(heard, "beats both ways", 10)

    def in_use(self, network):
        addresses = network.link.addresses()
        return addresses and [member.port for member in self.members].index(addresses[3])

    async def hellos(self):
        """What the fog's agent hears, on the last member."""
        heard, fog = [], self.testbed.node("fog")
        broker = Broker.of_members(member.url for member in reversed(self.members))
        link = connect(
            self.testbed,
            fog,
            broker,
            identifier="fog",
            filters=[HELLO],
            on_message=lambda _, p: heard.append(p),
        )
        self._stack.push_async_callback(link.close)
        await until(lambda: heard, "the hello")
        return heard


@pytest.mark.parametrize(("fog_order", "fog_then"), [((0, 1, 2), 1), ((2, 1, 0), 2)])
@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_nodes_on_any_members_move_on_from_one_that_fails(play, fault, fog_order, fog_then):
    async def scenario(stage):
        pi, fog = await stage.pair((0, 2, 1), fog_order)
        assert (stage.in_use(pi), stage.in_use(fog)) == (0, fog_order[0])
        getattr(stage.members[0], fault)()
        pi.link.check()
        await stage.exchange(pi, fog)
        assert (stage.in_use(pi), stage.in_use(fog)) == (2, fog_then)

    play(scenario)


def test_a_move_needs_no_new_connection(play):
    async def scenario(stage):
        pi, fog = await stage.pair((0, 1, 2), (0, 1, 2))
        for member in stage.members:
            member.refuse_connections()
        stage.members[0].kill()
        await until(lambda: stage.in_use(pi) == stage.in_use(fog) == 1, "both to move")
        await stage.exchange(pi, fog)
        assert pi.link.up.is_set()
        assert str(stage.members[0].port) in pi.link.problem

    play(scenario)


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_the_first_member_may_be_down_at_the_start(play, fault):
    async def scenario(stage):
        getattr(stage.members[0], fault)()
        pi, fog = await stage.pair((0, 1, 2), (0, 2, 1))
        assert (stage.in_use(pi), stage.in_use(fog)) == (1, 2)

    play(scenario)


def test_it_is_down_only_without_any_member_and_comes_back_with_one(play):
    async def scenario(stage):
        pi, fog = await stage.pair((0, 1, 2), (0, 1, 2))
        for member in stage.members:
            member.kill()
        await until(lambda: not pi.link.up.is_set(), "the loss")
        assert all(member.url in pi.link.problem for member in stage.members)
        await stage.members[2].start()
        await stage.exchange(pi, fog)
        await until(pi.link.up.is_set, "the return")

    play(scenario)


@pytest.mark.parametrize(
    ("pi_order", "fog_order"), [((0, 1, 2), (1, 2, 0)), ((0, 1, 2), (1,)), ((0,), (1, 2, 0))]
)
def test_a_message_crosses_the_receivers_link_once_whoever_knows_of_the_cluster(play, pi_order, fog_order):
    async def scenario(stage):
        pi, fog = await stage.pair(pi_order, fog_order)
        for sender, receiver in ((pi, fog), (fog, pi)):
            before = [member.down_bytes for member in stage.members]
            await sender.request(receiver.name, Fill(blobs=[bytes(200_000)]), timeout_s=10)
            carried = [
                round((m.down_bytes - b) / 200_000) for m, b in zip(stage.members, before, strict=True)
            ]
            assert carried == [number == stage.in_use(receiver) for number in range(3)]

    play(scenario)


def test_a_peer_with_one_address_is_still_reached_after_a_move(play):
    async def scenario(stage):
        pi, fog = await stage.pair((0, 1, 2), (2,))
        stage.members[0].kill()
        await until(lambda: stage.in_use(pi) == 1, "the move")
        await stage.exchange(pi, fog)

    play(scenario)


def test_a_late_will_is_contradicted_and_a_true_goodbye_is_passed_on(play, monkeypatch):
    async def scenario(stage):
        pi = stage.node("pi", 0, 1, 2)
        heard = await stage.hellos()
        async with client_of(stage.testbed, "rover") as thawed:
            await thawed.publish(HELLO, b"", retain=True)
        await until(lambda: len(heard) > 1, "the mobile to greet again")
        await asyncio.sleep(connection.GRACE_S)
        assert b"" not in heard
        async with client_of(stage.testbed, "rover") as newcomer:
            await newcomer.subscribe(HELLO)
            assert (await anext(newcomer.messages)).payload == heard[0]
        await pi.close()
        await until(lambda: heard[-1] == b"", "the goodbye")

    monkeypatch.setattr(connection, "GRACE_S", 0.4)
    play(scenario)


def test_a_mobile_sends_nothing_unless_it_has_a_reason(play):
    async def scenario(stage):
        pi, fog = await stage.pair((0, 1, 2), (1, 2, 0))
        await asyncio.sleep(2 * connection.SUSPECT_S)
        packets, asked = [], []
        pi.link.on_bytes = lambda *sizes: packets.append(sizes)
        fog.link.on_bytes = lambda sent, received: sent and asked.append(sent)
        await until(lambda: len(asked) >= 2, "the server to ask its member twice")
        assert packets == []

    play(scenario)


@pytest.mark.parametrize("answers", [True, False])
def test_a_ping_behind_a_slow_upload_is_waited_for_until_that_ends(answers):
    async def scenario(near, far):
        left_bytes = near.send(bytes(100_000))
        waiting = asyncio.create_task(
            HealthCheck(SimpleNamespace(sock=near, ping=lambda: None)).comes_within(0.1)
        )
        while left_bytes:
            await asyncio.sleep(0.01)
            assert not waiting.done()
            left_bytes -= len(far.recv(4096))
        far.send(b"x" * answers)
        assert await waiting == answers

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        with socket.create_connection(server.getsockname()) as near, server.accept()[0] as far:
            near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 200_000)
            asyncio.run(scenario(near, far))


def test_an_answer_that_comes_before_the_ping_returns_is_counted():
    async def scenario(near, far):
        def ping():
            far.send(b"x")
            select.select([near], [], [])

        assert await HealthCheck(SimpleNamespace(sock=near, ping=ping)).comes_within(0.01)

    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
        server.accept()[0] as far,
    ):
        asyncio.run(scenario(near, far))


def test_each_member_must_have_a_certificate_for_its_own_name_and_gets_the_password(tmp_path):
    authority, port = Authority.create(), free_port()
    (tmp_path / "ca.pem").write_bytes(authority.certificate_pem)
    for name, pem in zip(("member.crt", "member.key"), authority.issue("member", "localhost"), strict=True):
        (tmp_path / name).write_bytes(pem)
    (tmp_path / "passwords").write_text("pi:its secret\n")
    subprocess.run(["mosquitto_passwd", "-U", tmp_path / "passwords"], check=True)
    urls = [f"mqtts://127.0.0.1:{port}", f"mqtts://localhost:{port}"]
    testbed = write_testbed(tmp_path, url=urls, security={"ca": "ca.pem"})
    testbed.security.credentials.mkdir()
    (testbed.security.credentials / "pi.password").write_text("its secret\n")

    async def scenario():
        pi, broker = testbed.node("pi"), testbed.node("fog").broker
        link = connect(testbed, pi, broker, identifier="pi", filters=["a"], on_message=print)
        await until(lambda: link.up.is_set() and link.problem, "one member to be refused")
        await link.close()
        return link.problem

    files = {"certfile": "member.crt", "keyfile": "member.key", "password_file": "passwords"}
    with mosquitto(tmp_path, *(f"{option} {tmp_path / name}" for option, name in files.items()), port=port):
        problem = asyncio.run(scenario())
    assert "for another host name than 127.0.0.1" in problem
    assert "localhost" not in problem


def test_a_route_that_is_late_or_malformed_changes_nothing():
    ours, theirs, peer = Routes(), Routes(), "root/pi/fog/pi/msg"
    first, second = theirs.ours(0, True), theirs.ours(2, True)
    assert [bool(ours.learn(peer, route)) for route in (second, first, second, b"", b"x")] == [True] + [
        False
    ] * 4
    assert ours.member_of(peer) == 2
    assert ours.learn(peer, Routes().ours(1, False) + b"a later field").member == 1
    ours.forget("fog")
    assert ours.member_of(peer) is None
