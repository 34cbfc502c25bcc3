"""When the mobile uses its radios, in the simulator."""

import itertools

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.agent.mobile.events import ServerFailed

CHAIN = {"a": ["frame"], "b": ["a"]}
RADIOS = {"fog": {"base_w": 0.2, "tail_s": 0.2}, "cloud": {"base_w": 1.0, "tail_s": 10.0}}


def world_of(period_s, seconds, size_bytes=20_000, **setting):
    app = ModelApp(CHAIN, lambda task, frame: 0.05, lambda name, frame: 100 if name == "b" else size_bytes)
    return World(
        app,
        frames=int(seconds / period_s),
        period_s=period_s,
        radio_states=RADIOS,
        **{"deadline_s": 0.45} | setting,
    )


def after_the_start(world, server):
    start_s = world.outcomes[0][0]
    return [at_s - start_s for at_s in world.packets_s[server] if at_s > start_s + 1]


def test_an_unused_link_carries_nothing_for_half_an_hour_and_a_used_one_only_frames_and_clock_readings():
    world = world_of(1.0, 1800)
    assert {node for outcome in world.run() for node in outcome.plan.nodes} == {"mobile", "fog"}
    assert after_the_start(world, "cloud") == []
    # A message that is received is noted at its first bit and at its last.
    assert len(after_the_start(world, "fog")) <= 3 * (1800 + 1800 / 60) + 20


def test_nothing_is_sent_between_the_frames_of_a_slow_source():
    world = world_of(60.0, 1200, placement={"a": "fog", "b": "fog"})
    assert all(outcome.tries == 1 for outcome in world.run())
    assert all(at_s % 60 < 1 or at_s % 60 > 59 for at_s in after_the_start(world, "fog"))


@pytest.mark.parametrize("silent", [False, True])
def test_a_server_that_has_heard_nothing_for_minutes_takes_over_within_a_second(silent):
    world = world_of(0.5, 320)
    world.clock.after(300, world.cut if silent else world.crash, "fog")
    outcomes = world.run()
    [lost_s] = [at_s for at_s, line in world.lines if line.event == "server-lost"]
    assert lost_s - 1300 < (3.8 if silent else 0.1)
    assert next(o.end_s for o in outcomes if "cloud" in o.plan.nodes) - lost_s < 1
    assert all(outcome.status == "done" for outcome in outcomes)


def test_a_server_that_stays_away_is_asked_ever_more_rarely():
    world = world_of(1.0, 1800)
    world.clock.after(20, world.cut, "cloud")
    world.clock.after(20, world.shell.tell, ServerFailed("cloud", "it is gone"))
    world.run()
    gaps_s = [after - before for before, after in itertools.pairwise(after_the_start(world, "cloud"))]
    assert gaps_s[0] <= 1
    assert 250 < gaps_s[-1] <= 301


def with_a_dark_backhaul(seconds):
    """Until 60 s, when nothing else crosses the link to the cloud."""
    world = world_of(1.0, seconds)
    for hop in ("fog", "cloud"), ("cloud", "fog"):
        world.clock.after(30, setattr, world.wires[hop], "outages", 1)
        world.clock.after(60.2, setattr, world.wires[hop], "outages", 0)
    return world


@pytest.mark.parametrize(
    ("at_s", "hop"),
    [(60, ("cloud", "mobile")), (60, ("mobile", "cloud")), (60.501, ("cloud", "mobile"))],
    ids=["the request for a ping", "the ping", "the pong"],
)
def test_a_backhaul_that_returns_is_used_again_though_a_message_is_lost_and_then_the_radio_sleeps(at_s, hop):
    world = with_a_dark_backhaul(200)
    world.clock.after(at_s, setattr, world.wires[hop], "to_lose", 1)
    world.run()
    assert not world.wires[hop].to_lose
    assert ("cloud", "fog") in world.shell.core.view.testbed.links
    assert max(world.packets_s["cloud"]) < 1070


def test_a_server_whose_news_cannot_get_through_repeats_it_ever_more_rarely():
    world, sent_s = with_a_dark_backhaul(1800), []
    world.clock.after(
        59, setattr, world.wires["cloud", "mobile"], "send", lambda *_: sent_s.append(world.clock.now_s)
    )
    world.run()
    gaps_s = [after - before for before, after in itertools.pairwise(sent_s)]
    assert gaps_s[0] <= 1
    assert 250 < gaps_s[-1] <= 301


def test_a_link_is_probed_only_where_what_it_might_show_would_pay():
    def probes(fog_bps):
        world = world_of(0.5, 200, size_bytes=100_000)
        world.clock.after(30, setattr, world.wires["mobile", "fog"], "rate_bps", fog_bps)
        world.run()
        return {
            (line.facts["sender"], line.facts["receiver"])
            for at_s, line in world.lines
            if line.event == "link-probed" and at_s > 1030
        }

    assert probes(30e6) == set()
    assert ("mobile", "fog") in probes(1e6)
