"""The two ways to solve a summed RAP agree."""

import math

import numpy as np
import pytest
from solver_cases import random_problem

from ecomobifog.solver import problem_from_dict
from ecomobifog.solver.allocation.rap import allocate
from ecomobifog.solver.allocation.rap_few import solve_few
from ecomobifog.solver.model.arrays import build_model
from ecomobifog.solver.model.loads import load


def test_plain_floats_find_the_best_of_a_batch_and_bound_the_rest():
    compared = 0
    for seed in range(120):
        spec = random_problem(seed, tasks=6, service=("seq", "wps")[seed % 4 == 0])
        for node in spec["nodes"].values():
            node.pop("steps", None)
        spec["deadline"] *= 1.5
        model, rng = build_model(problem_from_dict(spec)), np.random.default_rng(seed)
        if not model.allowed.any(1).all():
            continue
        loads = load(model, (rng.random((4, *model.allowed.shape)) * model.allowed).argmax(2))
        few, general = solve_few(loads, math.inf), allocate(loads, math.inf)
        if few and general.energy_j.min() < math.inf:
            energy_j, bound_j, slowdown = map(np.array, zip(*few, strict=True))
            best = energy_j.argmin()
            assert energy_j[best] == pytest.approx(general.energy_j.min(), rel=1e-6)
            assert energy_j[best] == pytest.approx(loads.energy_j(slowdown)[best], rel=1e-12)
            assert bound_j[best] == pytest.approx(energy_j[best], rel=1e-6)
            assert loads.time_s(slowdown)[best] <= model.limit_s
            assert (bound_j <= general.energy_j * (1 + 1e-9)).all()
            compared += 1
    assert compared >= 20
