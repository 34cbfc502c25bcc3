"""Each claim is checked against the brute-force oracle, on problems that are changed as plain data."""

import copy
import itertools
import math

import pytest
from solver_cases import example, random_problem, with_groups, with_means, with_states, with_tables
from solver_oracle import Oracle

from ecomobifog.solver import problem_from_dict, solve
from ecomobifog.trial.explain.analysis import Inquiry, analyse

KINDS = [
    lambda spec, seed: spec,
    lambda spec, seed: with_states(with_means(spec, seed), seed),
    lambda spec, seed: with_groups(with_tables(spec, seed), seed),
    lambda spec, seed: spec | {"scheduling": "pts", "service": "wps"},
]


def case(seed):
    spec = random_problem(seed, tasks=4, steps=2, continuous=False)
    return KINDS[seed % len(KINDS)](spec, seed)


def ranked(spec):
    """Every placement that can run, with its least energy, the best first."""
    oracle = Oracle(spec)
    found = [
        (placed.least_energy_j(), where)
        for nodes in itertools.product(*oracle.choices.values())
        if (placed := oracle.place(where := dict(zip(oracle.choices, nodes, strict=True))))
    ]
    return sorted(found, key=lambda each: each[0])


def explained(spec, placement, budget_s=600, with_ranges=True, **how):
    problem = problem_from_dict(spec)
    limits = {"deadline_s": problem.deadline_s, "margin": problem.margin}
    return analyse(Inquiry(problem=problem, placement=placement, **limits, **how), budget_s, with_ranges)


def moved(spec, between, factor):
    spec = copy.deepcopy(spec)
    if between is None:
        spec["margin"] = spec.get("margin", 1) / factor
    for link in [*spec["radios"], *spec["backhauls"]] if between else []:
        if set(link.get("between") or ("mobile", link["server"])) == set(between):
            link |= {key: link[key] * factor for key in link if key == "rate" or key[:4] in ("min_", "max_")}
    return spec


def holds(claim, spec, placement, tie):
    energies = ranked(spec)
    own_j, best_j = next(joules for joules, where in energies if where == placement), energies[0][0]
    return {
        "best": own_j < math.inf and best_j >= own_j * (1 - tie),
        "feasible": own_j < math.inf,
        "infeasible": own_j == math.inf,
        "none-feasible": best_j == math.inf,
    }[claim]


def check_thresholds(spec, placement, analysis):
    changes = 0
    for span in analysis.ranges:
        for end in (span.lower, span.upper):
            assert end.proved
            for part in (0.2, 0.5, 0.8, 1):
                assert holds(analysis.claim, moved(spec, span.between, end.holds_to**part), placement, 4e-5)
            if end.changes_at:
                changes += 1
                assert end.changes_at == pytest.approx(end.holds_to, rel=2e-4)
                assert not holds(analysis.claim, moved(spec, span.between, end.changes_at), placement, 0)
    return changes


@pytest.mark.parametrize("seed", range(24))
def test_the_next_best_placement_and_the_best_without_a_server_equal_brute_force(seed):
    energies = ranked(spec := case(seed))
    for rank, (own_j, placement) in enumerate(energies[:2]):
        analysis = explained(spec, placement, with_ranges=False)
        others = {None: energies[:rank] + energies[rank + 1 :]}
        others |= {
            node: [each for each in energies if node not in each[1].values()] for node in analysis.without
        }
        assert (analysis.own.energy_modelled_j or math.inf) == pytest.approx(own_j or math.inf)
        for node, rival in {None: analysis.next_best, **analysis.without}.items():
            least_j = min((joules for joules, _ in others[node]), default=math.inf)
            assert (rival.proved, rival.feasible) == (True, least_j < math.inf)
            assert rival.placement in ([where for _, where in others[node]] or [None])
            assert rival.energy_modelled_j == (pytest.approx(least_j, rel=2e-5) if rival.feasible else None)


@pytest.mark.slow
def test_each_claim_holds_just_inside_its_thresholds_and_fails_just_outside():
    changes = dict.fromkeys(["best", "feasible", "infeasible", "none-feasible"], 0)
    for seed in range(30):
        energies = ranked(spec := case(seed))
        for _, placement in energies[:2] + energies[2:][-1:]:
            claim = explained(spec, placement, with_ranges=False).claim
            if changes[claim] < (4 if claim == "best" else 1):
                changes[claim] += check_thresholds(spec, placement, explained(spec, placement))
    assert all(changes.values()), changes


def test_a_resources_time_is_its_work_over_its_speed():
    plan = solve(problem := problem_from_dict(spec := example()))
    parts = {part.nodes: part for part in explained(spec, plan.placement, with_ranges=False).resources}
    cloud = next(node for node in problem.nodes if node.name == "cloud")
    work = sum(task.work["cloud"] for task in problem.tasks if plan.placement[task.name] == "cloud")
    assert parts["cloud",].time_s == pytest.approx(work / cloud.cores / plan.speeds["cloud"], rel=1e-4)
    assert sum(part.energy_modelled_j for part in parts.values()) == pytest.approx(plan.energy_j)


def test_a_search_with_no_time_claims_no_proof_and_no_range():
    spec = example("meeting-notes", scheduling="pts")
    analysis = explained(spec, solve(problem_from_dict(spec), budget_s=0).placement, budget_s=0)
    assert (analysis.best.proved, analysis.next_best.proved) == (False, False)
    ends = [end for span in analysis.ranges for end in (span.lower, span.upper)]
    assert {(end.holds_to, end.changes_at, end.out_of_time) for end in ends} == {(1, None, True)}
