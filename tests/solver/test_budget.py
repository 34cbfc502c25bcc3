"""A budget may end at any point. The clock here ticks each time that it is read."""

import gc
import itertools
import time

import pytest
from solver_cases import random_problem
from solver_checks import check_plan
from solver_oracle import Oracle

from ecomobifog.solver import problem_from_dict, solve

TICK_S = 0.002
RULES = [{}, {"service": "wps"}, {"network_time": "max"}, {"scheduling": "pts", "pipeline": True}]


@pytest.mark.parametrize("rules", RULES, ids=str)
def test_a_search_cut_short_stops_at_once_and_claims_only_what_it_proved(monkeypatch, rules):
    spec = random_problem(1, tasks=9, steps=4, density=0.15, **rules)
    for task in spec["tasks"]:
        task.pop("pin", None)  # so that the mobile alone is always a placement to fall back on
    problem = problem_from_dict(spec)
    optimum, oracle = solve(problem), Oracle(spec)
    monkeypatch.setattr(time, "perf_counter", itertools.count(step=TICK_S).__next__)
    plans = {ticks: solve(problem, budget_s=ticks * TICK_S) for ticks in (0, 8, 30, 60, 110, 170, 250, 400)}
    for ticks, plan in plans.items():
        assert plan.solve_s <= (ticks + 15) * TICK_S
        assert not plan.proved_infeasible
        check_plan(oracle, plan.fastest or plan)
        if plan.feasible:
            assert plan.lower_bound_j <= optimum.energy_j <= plan.energy_j * (1 + 1e-5)
    assert not plans[8].optimal
    assert gc.isenabled()
