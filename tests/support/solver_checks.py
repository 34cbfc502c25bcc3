"""Hold the solver's plans against the oracle, and against its own exhaustive search."""

import math

import pytest
from solver_oracle import Oracle

from ecomobifog.solver import problem_from_dict, solve
from ecomobifog.solver.placement import region_search, terms


def check_plan(oracle, plan):
    """The plan is within every limit, and takes the time and energy that it says."""
    assert all(node in oracle.choices[task] for task, node in plan.placement.items())
    placed, speeds = oracle.place(plan.placement), plan.speeds | plan.rates
    assert set(speeds) == set(placed.resources)
    for resource, speed in speeds.items():
        assert oracle.least[resource] * (1 - 1e-12) <= speed <= oracle.top[resource]
        assert speed in oracle.steps.get(resource, [speed])
    assert plan.time_s == pytest.approx(placed.time_s(speeds), rel=1e-9)
    assert plan.mean_time_s == pytest.approx(placed.mean.time_s(speeds), rel=1e-9)
    assert plan.energy_j == pytest.approx(placed.energy_j(speeds), rel=1e-9)
    assert plan.feasible == (plan.time_s <= oracle.limit_s * (1 + 1e-9))


def check_against_brute_force(spec):
    oracle, plan = Oracle(spec), solve(problem_from_dict(spec))
    least_j = oracle.least_energy_j()
    if least_j < math.inf:
        assert plan.feasible
        assert plan.optimal
        check_plan(oracle, plan)
        assert plan.energy_j <= least_j * (1 + 1e-5)
        assert plan.lower_bound_j <= least_j * (1 + 1e-7)
        return plan
    assert plan.proved_infeasible
    assert not plan.feasible
    assert not plan.optimal
    least_s = min([placed.time_s({}) for placed in oracle.placements()], default=None)
    if least_s is None:
        assert plan.fastest is None
    else:
        check_plan(oracle, plan.fastest)
        assert plan.shortest_deadline_s == pytest.approx(least_s * spec["margin"], rel=1e-5)
    return plan


def check_against_exhaustive(spec):
    problem = problem_from_dict(spec)
    plan, reference = solve(problem), solve(problem, "exhaustive")
    assert (plan.optimal, plan.proved_infeasible) == (reference.optimal, reference.proved_infeasible)
    if reference.feasible:
        check_plan(Oracle(spec), plan)
        assert plan.energy_j == pytest.approx(reference.energy_j, rel=1e-5)
        assert plan.lower_bound_j <= reference.energy_j


def starve_search(monkeypatch, entries):
    """Small limits force what only huge problems meet: split tables, copies of outputs, splits on tasks."""
    monkeypatch.setattr(region_search, "_REGION_ENTRIES", entries)
    monkeypatch.setattr(region_search, "_BEAM_VALUES", 1)
    monkeypatch.setattr(region_search, "_FIRST_WIDTH", 1)
    monkeypatch.setattr(region_search, "_MAX_OPEN", 4)
    monkeypatch.setattr("ecomobifog.solver.placement.exact._MOST_PLACEMENTS", 0.5)
    monkeypatch.setattr("ecomobifog.solver.placement.exact._LISTED_PLACEMENTS", 0.5)
    monkeypatch.setattr(terms, "_MAX_OUTPUT_ENTRIES", 1)
