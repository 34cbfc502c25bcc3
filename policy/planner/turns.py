"""Where no one placement keeps up with the source, several take its frames in turn. No I/O."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ecomobifog.policy.planner.schedule import Resource
from ecomobifog.policy.planner.scoring import Placed, Predicted

# Halves, thirds and quarters all come out even.
TURNS = 12


def deal(fastest: Sequence[tuple[Placed, Predicted]], deadline_s: float) -> list[Placed]:
    """Each turn goes to the cheapest placement that has room for it, or else where it overloads least."""
    options = []
    for placed, its in fastest:
        weight = placed.sample.weight
        late = its.time_s @ weight > deadline_s
        if not late[way := int(np.lexsort((its.interval_s @ weight, late))[0])]:
            options.append((float(its.energy_j[way] @ weight), placed, _mean_loads_s(placed, its, way)))
    turns, all_s = Counter[int](), Counter[Resource]()
    for _ in range(TURNS if options else 0):
        sample = options[0][1].sample
        room_s = (sample.testbed.period_s or 0) / sample.margin

        def rank(at: int, room_s: float = room_s) -> tuple[float, bool, float]:
            energy_j, _, own_s = options[at]
            busiest_s = max((all_s[key] + its / TURNS for key, its in own_s.items() if its), default=0)
            return max(busiest_s, room_s), at not in turns, energy_j

        turns[best := min(range(len(options)), key=rank)] += 1
        all_s.update({key: its / TURNS for key, its in options[best][2].items()})
    return taking_turns([options[at][1] for at in turns], [count / TURNS for count in turns.values()])


def taking_turns(placements: Sequence[Placed], shares: Sequence[float]) -> list[Placed]:
    """Each with the load that the others put on its nodes and links."""
    own_s, all_s = [], Counter[Resource]()
    for placed, share in zip(placements, shares, strict=True):
        own_s.append(_mean_loads_s(placed, placed.fastest(), 0))
        all_s.update({key: share * its for key, its in own_s[-1].items()})
    each = zip(placements, shares, own_s, strict=True)
    return [placed.taking_turns(share, its_s, all_s) for placed, share, its_s in each]


def next_turn(owed: list[float], shares: Sequence[float]) -> int:
    """The route that is owed most takes the frame, which spreads each one's frames evenly."""
    owed[:] = [before + share for before, share in zip(owed, shares, strict=True)]
    owed[turn := owed.index(max(owed))] -= 1
    return turn


def _mean_loads_s(placed: Placed, predicted: Predicted, way: int) -> dict[Resource, float]:
    shape, weight = predicted.time_s.shape, placed.sample.weight
    return {key: float(np.broadcast_to(its, shape)[way] @ weight) for key, its in predicted.loads_s.items()}
