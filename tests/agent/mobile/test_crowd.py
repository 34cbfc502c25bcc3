import pytest
from simulator.crowd.fogs import Cores
from simulator.crowd.run import Crowd
from simulator.crowd.town import make_town
from simulator.crowd.yardsticks import central_optimum_w

from ecomobifog.simulator.clock import Clock


def alike(mobiles, cores):
    """Mobiles that all prefer fog0, which has room for only some of them."""
    town = make_town(1, 2, seed=3)
    [mobile], fog = town.mobiles, town.fogs["fog0"]._replace(slowdown=1)
    dearer = fog.offer.__class__(**vars(fog.offer) | {"containers": 4})
    fogs = {
        "fog0": fog._replace(cores=cores[0]),
        "fog1": fog._replace(name="fog1", cores=cores[1], offer=dearer),
    }
    mobile = mobile._replace(
        slowdown=8,
        work_s=(0.05,),
        sizes_bytes=(2000, 200),
        period_s=0.25,
        deadline_s=0.25,
        reach=dict.fromkeys(fogs, mobile.reach["fog0"]),
    )
    return town._replace(
        fogs=fogs, mobiles=[mobile._replace(name=f"m{n}", start_s=n / 97) for n in range(mobiles)]
    )


def on(crowd, fog):
    return [mobile for mobile in crowd.mobiles if mobile.shell.frames and fog in mobile.records[-1].placement]


def test_simulated_cores_are_shared_equally_up_to_each_quota():
    clock, ended_s = Clock(), []
    cores, start_s = Cores(clock, 1), clock.now_s
    for work_s, quota in (0.4, 1), (0.8, 1), (0.4, 0.2):
        cores.run(work_s, quota, lambda: ended_s.append(round(clock.now_s - start_s, 6)))
    clock.run_until(lambda: len(ended_s) == 3)
    assert ended_s == [1, 1.5, 2]


def test_a_crowd_that_differs_settles_on_time_near_the_optimum():
    town = make_town(24, 2, seed=5, load=0.35)
    crowd = Crowd(town).run(30)
    assert crowd.frames_to_settle() <= 20
    assert crowd.on_time() >= 0.99
    assert 1 <= crowd.power_w(10) / central_optimum_w(town) <= 1.1


def test_mobiles_that_prefer_one_fog_spread_and_without_offers_are_late():
    town = alike(8, cores=(1, 2))
    crowd = Crowd(town).run(20)
    assert (len(on(crowd, "fog0")), len(on(crowd, "fog1")), crowd.on_time()) in [(3, 5, 1), (4, 4, 1)]
    assert Crowd(town, offers=False).run(10).on_time() < 0.8


@pytest.mark.slow
def test_freed_cpu_is_taken_by_as_many_as_it_holds_and_the_others_radios_sleep():
    crowd = Crowd(alike(7, cores=(1, 2)), radio_states={"base_w": 0.1, "tail_s": 0.1}).run(10)
    waiting, left_s = on(crowd, "fog1"), crowd.clock.now_s
    for mobile in on(crowd, "fog0"):
        mobile.leave()
    crowd.run(300)
    assert 0 < len(on(crowd, "fog0")) < len(waiting)
    for mobile in on(crowd, "fog1"):  # It may ask for the CPU once, and be refused.
        packets_s = [at_s for at_s in mobile.packets_s["fog0"] if at_s > left_s]
        assert not packets_s or packets_s[-1] - packets_s[0] < 0.1
    assert crowd.on_time() >= 0.99
