"""Problems in which only steps are left to choose, as live runs make them."""

import math

import numpy as np
import pytest
from solver_cases import random_problem, with_means, with_states, with_tables
from solver_checks import check_against_brute_force, check_against_exhaustive
from solver_live import STREAMS, generate_live

from ecomobifog.solver import problem_from_dict, solve
from ecomobifog.solver.allocation.rap import allocate
from ecomobifog.solver.allocation.rap_stepped import solve_stepped
from ecomobifog.solver.model.arrays import build_model
from ecomobifog.solver.model.loads import load
from ecomobifog.solver.placement import incumbent


def test_listing_the_steps_finds_the_best_of_a_batch_and_bounds_the_rest():
    compared = 0
    for seed in range(80):
        spec = random_problem(seed, 6, steps=6, continuous=False, service=("seq", "wps")[seed % 4 == 0])
        spec["deadline"] *= 1.5
        spec = with_states(with_tables(with_means(spec, seed) if seed % 2 else spec, seed), seed)
        model, rng = build_model(problem_from_dict(spec)), np.random.default_rng(seed)
        if not (model.only_steps and model.allowed.any(1).all()):
            continue
        loads = load(model, (rng.random((4, *model.allowed.shape)) * model.allowed).argmax(2))
        energy_j, bound_j, slowdown = solve_stepped(loads, model.only_steps, math.inf)
        general_j, best = allocate(loads, math.inf).energy_j, energy_j.argmin()
        assert energy_j[best] == pytest.approx(general_j.min(), rel=1e-5)
        assert (bound_j <= general_j * (1 + 1e-9)).all()
        if energy_j[best] < math.inf:
            assert energy_j[best] == pytest.approx(loads.energy_j(slowdown)[best], rel=1e-12)
            assert loads.time_s(slowdown)[best] <= model.limit_s
            compared += 1
    assert compared >= 20


def test_too_many_choices_to_list_give_the_same_plan(monkeypatch):
    problem = problem_from_dict(generate_live(6, 1, "paced", 0))
    listed = solve(problem)
    monkeypatch.setattr("ecomobifog.solver.allocation.rap_stepped._MAX_CHOICES", 0)
    assert solve(problem).energy_j == pytest.approx(listed.energy_j, rel=1e-5)


@pytest.mark.parametrize("stream", STREAMS)
def test_live_problems_give_the_optimum_of_brute_force(stream):
    for seed in range(3):
        check_against_brute_force(spelled_out(generate_live(2, 1, stream, seed)))


@pytest.mark.parametrize("stream", STREAMS)
def test_pruning_loses_nothing_on_live_problems(monkeypatch, stream):
    monkeypatch.setattr("ecomobifog.solver.placement.region_search._FIRST_WIDTH", 1)
    for seed in range(12):
        check_against_exhaustive(spelled_out(generate_live(6, 1, stream, seed)))


@pytest.mark.parametrize(
    "case",
    [(30, 1, "paced", 0), (30, 1, "paced, long heavy frames", 13)],
    ids=["the radio waits for its server", "the mean frame outlasts the period"],
)
def test_the_bound_prices_what_many_placements_pay_alike(monkeypatch, case):
    """Or else thousands of them seem better than the best, and each has to be tried."""
    tried = []
    monkeypatch.setattr(incumbent, "load", lambda model, rows: tried.append(len(rows)) or load(model, rows))
    assert solve(problem_from_dict(generate_live(*case))).optimal
    assert sum(tried) < 2000


def spelled_out(spec):
    """With the defaults that the oracle needs, and without the lower rates, which never save energy."""
    for task in spec["tasks"]:
        task |= {"priority": 1} | ({} if task["cycles"] else {"cycles": dict.fromkeys(spec["nodes"], 0)})
    for node in spec["nodes"].values():
        node |= {"cores": 1, "shared_fraction": 0}
    for radio in spec["radios"]:
        radio |= {"rtt": 1, "rtt_exponent": 0, "min_up": radio["max_up"], "min_down": radio["max_down"]}
    for backhaul in spec["backhauls"]:
        backhaul["failure_rate"] = 0
    return {"paced": False} | spec
