"""A node hears which of its routes are left, so that it can free what the others needed."""

from simulator.small import Scripted, options_of, scene_of, steady, with_knob

from ecomobifog.policy import Route
from ecomobifog.simulator.nodes import SimNode
from ecomobifog.simulator.playing import Simulation

LARGE, MEDIUM, SMALL = (Route(dict.fromkeys("ab", "fog"), knobs={"side": side}) for side in (640, 320, 160))


class Narrowing(Scripted):
    def route(self, frame, testbed):
        if routes := {4: (MEDIUM,), 8: (SMALL,)}.get(frame.number):
            self.routes = routes
            testbed.keep(routes)
        return super().route(frame, testbed)


def test_a_server_is_told_once_of_each_route_that_is_let_go(monkeypatch):
    told, apply = [], SimNode.apply

    def noting(node, part):
        told.extend([(part.plan, part.held)] * (node.name == "fog"))
        return apply(node, part)

    monkeypatch.setattr(SimNode, "apply", noting)
    Simulation(with_knob(scene_of(steady)), options_of(12, quality=0.5), Narrowing(LARGE, MEDIUM)).play()
    assert told == [(1, []), (2, [1]), (0, [2]), (3, [2]), (0, [3])]
