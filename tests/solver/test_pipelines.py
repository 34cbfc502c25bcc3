"""The search for pipelines, whose bounds may never pass the optimum."""

import itertools
import math
import random
import time

import numpy as np
import pytest
from scipy.optimize import linprog
from solver_cases import random_problem, with_groups, with_means, with_states, with_tables
from solver_checks import check_against_brute_force, check_plan
from solver_oracle import Oracle

from ecomobifog.solver import problem_from_dict, solve
from ecomobifog.solver.model.arrays import build_model
from ecomobifog.solver.placement import exact, terms
from ecomobifog.solver.placement.incumbent import Incumbent
from ecomobifog.solver.placement.pipeline import search
from ecomobifog.solver.placement.pipeline.ascent import cheapest_mixture


def pipeline(seed, tasks, **options):
    """Each of the model's terms in about half of the cases, and a costly mobile, so that most offload."""
    rng = random.Random(seed)
    rules = rng.choice([{}, {}, {}, {}, {"service": "wps"}, {"network_time": "max"}])
    options = {"paced": rng.random() < 0.8, "steps": rng.choice([3, 3, 20])} | rules | options
    spec = random_problem(seed, tasks, scheduling="pts", pipeline=True, **options)
    spec["nodes"]["mobile"]["power_scale"] *= 10
    for add in [with_tables, with_states, with_groups, *([] if rules else [with_means])]:
        spec = add(spec, seed) if rng.random() < 0.5 else spec
    return spec


@pytest.fixture
def _regions_alone(monkeypatch):
    """Neither of the other searches can hide a fault."""
    monkeypatch.setattr(exact, "_FEW_PLACEMENTS", 0.5)
    monkeypatch.setattr(exact, "_SMALL_PIPELINE", 0.5)
    monkeypatch.setattr(exact.LocalSearch, "run", lambda *_: None)


@pytest.mark.usefixtures("_regions_alone")
def test_the_optimum_is_that_of_brute_force():
    plans = [check_against_brute_force(pipeline(seed, 5, steps=3, continuous=seed < 5)) for seed in range(20)]
    assert sum(bool(plan.rates) for plan in plans) >= 6, "the cases should offload"


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 90), marks=pytest.mark.slow)], ids=str)
def test_a_bound_holds_with_no_plan_to_hide_behind(monkeypatch, seeds):
    """A reported bound is capped by the best plan, so this one comes from a search that is told of none."""
    monkeypatch.setattr(search, "_FIRST_WIDTH", 1)
    monkeypatch.setattr(search.PipelineSearch, "_repair", lambda *_: None)
    tight = 0
    for seed in seeds:
        monkeypatch.setattr(search, "_ENTRIES", (25_000, 150)[seed % 2])
        monkeypatch.setattr(terms, "_MAX_OUTPUT_ENTRIES", (750, 1)[seed % 3 == 0])
        problem = problem_from_dict(pipeline(seed, 7))
        if not (optimum := solve(problem, "exhaustive")).feasible:
            continue
        best = Incumbent(build_model(problem), math.inf)
        offered_j = []

        def offer(placements, bounds_j, first=0, offered_j=offered_j):
            offered_j.extend(bounds_j)

        best.offer = offer
        regions = search.PipelineSearch(best, seed)
        bound_j = min([[regions.run(0) for _ in range(25)][-1], *offered_j])
        assert bound_j <= optimum.energy_j * (1 + 1e-7)
        tight += bound_j > 0.9 * optimum.energy_j
    assert tight >= len(seeds) / 5


def test_sixty_tasks_that_share_two_nodes_are_proved_to_one_percent(monkeypatch):
    rng, names = random.Random(1), [f"t{i}" for i in range(60)]
    spec = random_problem(3, 3, servers=1, steps=5, continuous=False, scheduling="pts", pipeline=True)
    spec |= {"paced": True, "objective": "eco", "deadline": 0.1, "period": 0.1, "margin": 1}
    spec["radios"] = [random_problem(0)["radios"][0] | {"server": "s0", "max_down": 3e7}]
    for node in spec["nodes"].values():
        node |= {"cores": 1, "max_frequency": 2e9, "steps": [1e9, 1.5e9, 2e9]}
        node |= {"power_scale": 5e-28, "power_exponent": 3}
    spec["tasks"] = [
        {"name": name, "cycles": dict.fromkeys(spec["nodes"], rng.uniform(1e6, 8e6)), "priority": 1}
        for name in names
    ]
    spec["edges"] = [
        {"from": a, "to": b, "size": rng.uniform(1e3, 1e5)} for a, b in itertools.pairwise(names)
    ]
    monkeypatch.setattr(time, "perf_counter", itertools.count(step=1e-5).__next__)
    plan = solve(problem_from_dict(spec), budget_s=0.08)
    check_plan(Oracle(spec), plan)
    assert len(plan.speeds) == 2
    assert plan.gap < 0.01


def test_a_mixture_is_the_linear_programs_optimum():
    rng = np.random.default_rng(0)
    for _ in range(20):
        energy_j, excess_s = rng.uniform(1, 2, 12), rng.normal(0.2, 1, (12, 3))
        reference = linprog(
            [*energy_j, 5, 5, 5], np.hstack([excess_s.T, -np.eye(3)]), np.zeros(3), [[1] * 12 + [0] * 3], [1]
        )
        mixture = cheapest_mixture(energy_j, excess_s, 5)
        assert mixture.energy_j == pytest.approx(reference.fun)
        assert mixture.weights == pytest.approx(reference.x[:12], abs=1e-7)
        assert (energy_j + excess_s @ mixture.prices_w).min() == pytest.approx(reference.fun)
