import asyncio

import pytest

from ecomobifog.agent.protocol import messages, wire
from ecomobifog.agent.protocol.allowances import Claim
from ecomobifog.agent.protocol.requests import Apply
from ecomobifog.agent.server import session
from ecomobifog.agent.server.shares import RESERVATION_S, CpuShares
from ecomobifog.tasks.steps import Step

GREEDY = Claim(1, 1)


def part(claim, steps=1):
    return Apply(
        plan=1,
        steps=[Step()] * steps,
        service="seq",
        sequential=True,
        speed_hz=None,
        limit_s=1,
        patient_limit_s=1,
        rates={},
        claim=claim,
    )


def server(capacity, **claims):
    shares = CpuShares(capacity)
    for mobile in (*claims, "new", "next"):
        shares.join(mobile)
    for mobile, claim in claims.items():
        shares.hold(mobile, part(claim), 1e9)
    return shares


def test_a_server_offers_what_is_left_and_tells_nobody_else():
    shares = server(1, a=Claim(0.2, 1), b=Claim(0.1, 1))
    assert shares.allowance("new").share == pytest.approx(0.7, rel=0.02)
    assert shares.reserve("new", Claim(0.7, 1), 0).admits(Claim(0.7, 1))
    assert (shares.news("a"), shares.news("b")) == (None, None)


def test_many_mobiles_that_are_seldom_busy_each_get_the_top_speed():
    shares = server(2, **{f"camera{number}": Claim(1, 0.01) for number in range(15)})
    assert shares.allowance("new").share == 1


def test_a_newcomer_gets_its_fair_share_from_the_greediest_who_hears_until_it_complies():
    shares = server(1, light=Claim(0.1, 1), greedy=Claim(0.9, 1))
    share = shares.allowance("new").share
    assert share == pytest.approx(0.45, rel=0.02)
    shares.hold("new", part(Claim(share, 1)), 1e9)
    assert [shares.news("greedy").share for _ in range(2)] == pytest.approx([0.45] * 2, rel=0.02)
    assert shares.news("light") is None
    shares.hold("greedy", part(Claim(0.4, 1)), 1e9)
    assert shares.news("greedy") is None
    shares.leave("new")
    assert shares.news("greedy").share >= 0.9
    assert shares.news("greedy") is None


def test_a_mobile_that_computes_in_bursts_cannot_keep_more_than_its_half():
    assert server(1, bursty=Claim(1, 0.35)).allowance("new").share == pytest.approx(0.5, rel=0.02)


def test_a_mobile_that_comes_from_another_server_takes_only_what_is_left():
    shares, wanted = server(1, greedy=Claim(0.8, 1)), Claim(0.5, 1, spare_only=True)
    assert shares.reserve("new", wanted, 0).share == pytest.approx(0.2)
    assert shares.news("greedy") is None


def test_a_deadline_comes_before_a_saving():
    shares = server(1, **{name: Claim(0.25, 1) for name in "abcd"})
    needed = Claim(0.5, 1, urgent=True)
    assert not shares.allowance("new").admits(Claim(0.5, 1))
    assert shares.reserve("new", needed, 0).admits(needed)
    assert any(shares.news(name) for name in "abcd")
    assert shares.used <= 1.1
    assert shares.allowance("next").urgent_share == pytest.approx(0.5, rel=0.02)


def test_a_reservation_that_no_plan_follows_lapses():
    shares = server(1)
    shares.reserve("new", GREEDY, 0)
    assert not shares.reserve("next", GREEDY, 0).admits(GREEDY)
    shares.observe({}, 2, RESERVATION_S + 1)
    assert shares.allowance("next").admits(GREEDY)


def test_a_mobile_of_an_earlier_release_counts_for_what_it_uses_and_gets_no_news():
    shares = server(1, old=None)
    assert shares.allowance("new").share == 1
    shares.observe({"old": 2}, 2, 2)
    assert shares.allowance("new").share == pytest.approx(0.5, rel=0.02)
    shares.hold("new", part(Claim(0.5, 1)), 1e9)
    assert shares.news("old") is None


def test_a_claim_ends_with_its_plan_and_fades_when_frames_stop():
    shares = server(2, moved=GREEDY, stopped=GREEDY)
    shares.hold("moved", part(None, steps=0), 1e9)
    assert shares.used == 1
    shares.observe({}, 90, 90)
    assert shares.used < 0.1


@pytest.mark.parametrize(
    "claim", [{"share": 0, "duty": 1}, {"share": 9, "duty": 1}, {"share": 1, "duty": -1}]
)
def test_a_claim_that_is_no_fraction_is_malformed(claim):
    with pytest.raises(wire.Malformed):
        messages.decode(wire.Message("reserve", {"id": 1, "claim": claim}))


def test_mobiles_profile_in_turn_and_one_that_hangs_gives_up_its_turn(monkeypatch):
    monkeypatch.setattr(session, "LONGEST_TURN_S", 0.05)
    log = []

    async def profile(queue, name, until):
        async with queue.take():
            log.append(name)
            await until
            log.append(f"{name} done")

    async def main():
        queue, never = session.ProfilingTurns(CpuShares(1)), asyncio.Future()
        hung, gone = (asyncio.create_task(profile(queue, name, never)) for name in ("hung", "gone"))
        others = asyncio.gather(*(profile(queue, name, asyncio.sleep(0)) for name in "ab"))
        await asyncio.sleep(0)
        gone.cancel()
        await others
        hung.cancel()

    asyncio.run(main())
    assert log == ["hung", "a", "a done", "b", "b done"]
