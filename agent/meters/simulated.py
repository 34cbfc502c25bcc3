"""A meter with known watts, for tests and for rehearsing a trial. It measures nothing, and says so."""

import random

from ecomobifog.agent.meters.meter import Meter, Reading, Setup


class Simulated(Meter):
    name = "simulated"
    covers = "nothing: its watts are made up"
    measured = False

    def __init__(self, setup: Setup) -> None:
        options = setup.options.only("watts", "noise", "seed", "resolution")
        self._watts = options.quantity("watts", "power", 2.0)
        self._noise = options.quantity("noise", "number", 0)
        self._random = random.Random(options.integer("seed", 0))
        self.resolution_s = options.quantity("resolution", "time", 0.05, positive=True)

    def read(self) -> Reading:
        return Reading(watts=self._watts * max(0, self._random.gauss(1, self._noise)), flags="simulated")
