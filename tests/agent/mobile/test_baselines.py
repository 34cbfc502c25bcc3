"""What makes a comparison fair, in the simulator: the manual strategies, and a clean energy window."""

import pytest
from simulator.apps import ModelApp
from simulator.world import World

CHAIN = {"a": ["frame"], "b": ["a"]}


def nodes(outcome):
    return set(outcome.plan.placement.values())


def no_solver(request):
    pytest.fail("a manual strategy asked the solver")


@pytest.mark.parametrize(
    ("asked", "node"),
    [
        ({"strategy": "manual"}, "fog"),
        ({"strategy": "manual-cloud"}, "cloud"),
        ({"strategy": "manual", "placement": {"a": "cloud", "b": "cloud"}}, "cloud"),
    ],
)
def test_manual_offloading_measures_nothing_and_tunes_nothing(asked, node):
    world = World(ModelApp(CHAIN), frames=3, **asked)
    world.shell.solve = no_solver
    outcomes = world.run()
    assert [(nodes(o), o.status, o.plan.fallback) for o in outcomes] == [({node}, "done", False)] * 3
    assert {s.planned for s in [*outcomes[0].plan.speeds.values(), *outcomes[0].plan.rates.values()]} == {
        None
    }
    assert not world.events("link-probed", "node-profiled")


def test_manual_offloading_falls_back_while_its_server_is_away_and_the_lost_try_is_kept():
    world = World(ModelApp(CHAIN, lambda task, frame: 0.04), frames=150, strategy="manual")
    world.clock.after(3, setattr, world.nodes["fog"], "deaths", 1)
    world.clock.after(10, setattr, world.nodes["fog"], "deaths", 0)
    outcomes = world.run()
    assert (nodes(outcomes[0]), nodes(outcomes[-1])) == ({"fog"}, {"fog"})
    assert {(*nodes(o), o.plan.fallback) for o in outcomes} == {("fog", False), ("mobile", True)}
    [lost] = [lost for outcome in outcomes for lost in outcome.lost]
    assert (lost.plan.placement["a"], lost.start_s < lost.end_s) == ("fog", True)


def test_under_pts_no_frame_s_work_lies_across_the_start_of_the_window():
    app = ModelApp(CHAIN, lambda task, frame: 0.04)
    placement = {"a": "fog", "b": "cloud"}
    outcomes = World(
        app, frames=12, scheduling="pts", placement=placement, warm_up_frames=4, deadline_s=0.1
    ).run()
    warm_up, counted = outcomes[:4], outcomes[4:]
    assert max(o.end_s for o in warm_up) <= min(o.start_s for o in counted)
    assert counted[1].start_s < counted[0].end_s, "the pipeline fills again"
    assert not counted[0].late


@pytest.mark.parametrize(
    ("asked", "server"),
    [
        ({"strategy": "fog-only"}, "fog"),
        ({"strategy": "mobile-only"}, None),
        ({"placement": {"a": "cloud", "b": "mobile"}}, "cloud"),
    ],
)
def test_a_strategy_spends_nothing_on_a_server_that_it_cannot_use(asked, server):
    world = World(ModelApp(CHAIN), frames=30, **asked)
    world.run()
    assert {name for name, packets_s in world.packets_s.items() if packets_s} == {server} - {None}
