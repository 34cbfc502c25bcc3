from dataclasses import replace

import pytest
from simulator.small import options_of, scene_of, steady

from ecomobifog.simulator.playing import Simulation


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A run whose every fourth frame is large and heavy."""
    folder = tmp_path_factory.mktemp("recorded")
    scene = scene_of(lambda n: steady(work=0.05, size_bytes=40_000) if n % 4 == 1 else steady(0, 0.002, 900))
    Simulation(scene, replace(options_of(24, deadline_s=0.3), out=folder)).play().finish()
    return folder
