"""Mean energy with the deadline on the heavy frame, and tasks that must share a node."""

from collections import Counter

import pytest
from solver_cases import equal_tasks, example, random_problem, with_groups, with_means, with_states
from solver_checks import check_against_brute_force, check_against_exhaustive, check_plan, starve_search
from solver_oracle import Oracle

from ecomobifog.solver import STRATEGIES, InputError, evaluate, problem_from_dict, solve, sweep, track
from ecomobifog.solver.placement import region_search

SCHEDULING = pytest.mark.parametrize("scheduling", ["sts", "pts"])


def camera_trap(**changes):
    """One frame in 100 has motion. The mobile needs 2 s to recognise it, and the fog 0.2 s."""
    node = {"power_exponent": 1, "power_scale": 2e-9}
    radio = {"max_up": 1e7, "max_down": 1e7, "delay": 0.01, "idle_power": 0.5}
    radio |= {"tx_scale": 1e-7, "tx_exponent": 1, "rx_scale": 0, "rx_exponent": 1}
    return {
        "deadline": 0.5,
        "tasks": [
            {"name": "motion", "cycles": 1e7},
            {"name": "recognise", "cycles": 2e9, "mean_cycles": 2e7},
            {"name": "log", "cycles": 0},
        ],
        "edges": [
            {"from": "motion", "to": "recognise", "size": 1e6, "mean_size": 1e4, "share": 0.01},
            {"from": "recognise", "to": "log", "size": 0, "share": 0.01},
        ],
        "nodes": {
            "mobile": node | {"tier": "mobile", "max_frequency": 1e9, "idle_power": 1},
            "fog": node | {"tier": "fog", "max_frequency": 1e10, "idle_power": 10},
        },
        "radios": [radio | {"server": "fog"}],
    } | changes


def test_the_deadline_is_on_the_heavy_frame_and_the_energy_is_the_mean():
    plan = solve(problem_from_dict(camera_trap()))
    assert plan.placement["recognise"] == "fog"
    assert plan.time_s == pytest.approx(0.01 + 0.1 + 0.2 + 2 * 0.01)
    mean_s = 0.01 + 0.001 + 0.002 + 2 * 0.0001
    assert plan.energy_j == pytest.approx(12 * mean_s + 0.02 + 0.04 + 0.001)
    assert list(plan.to_dict().items())[-1] == ("mean_time_s", pytest.approx(mean_s))
    assert solve(problem_from_dict(camera_trap(deadline=3))).placement["recognise"] == "mobile"


@SCHEDULING
@pytest.mark.parametrize(("tasks", "continuous"), [(5, True), (6, False)], ids=["continuous", "stepped"])
def test_the_optimum_is_that_of_brute_force(scheduling, tasks, continuous):
    specs = [random_problem(seed, tasks, continuous=continuous, scheduling=scheduling) for seed in range(24)]
    plans = [check_against_brute_force(with_means(spec, seed)) for seed, spec in enumerate(specs)]
    assert sum(len(plan.speeds) > 1 for plan in plans) >= 3, "the cases should offload"


@pytest.mark.parametrize(("period_s", "mean_cycles", "idle_s"), [(0.1, 2e7, 0.1), (0.05, 1e9, 0.1112)])
def test_a_heavy_frame_may_outlast_the_period_and_idling_lasts_the_period_or_the_mean_frame(
    period_s, mean_cycles, idle_s
):
    spec = camera_trap(paced=True, period=period_s, deadline=period_s, margin=period_s / 0.5)
    spec["tasks"][1]["mean_cycles"] = mean_cycles
    plan = solve(problem_from_dict(spec))
    assert plan.optimal
    assert plan.time_s == pytest.approx(0.33)
    assert plan.energy_j == pytest.approx(12 * idle_s + 0.02 + 2e-9 * mean_cycles + 0.001)


@SCHEDULING
@pytest.mark.parametrize(("tasks", "continuous"), [(4, True), (7, False)], ids=["continuous", "stepped"])
def test_heavy_frames_that_outlast_the_period_give_the_optimum_of_brute_force(scheduling, tasks, continuous):
    outlasts = Counter()
    for seed in range(14):
        spec = with_means(random_problem(seed, tasks, continuous=continuous, scheduling=scheduling), seed)
        part = (0.15, 0.4, 0.7)[seed % 3]
        period_s = part * spec["deadline"] / spec["margin"]
        spec |= {"paced": True, "period": period_s, "deadline": period_s, "margin": part}
        plan = check_against_brute_force(with_states(spec, seed) if seed % 2 else spec)
        if plan.feasible and plan.time_s > period_s:
            outlasts["both" if plan.mean_time_s > period_s * 1.001 else "only the heavy frame"] += 1
    assert len(outlasts) == 2


@SCHEDULING
def test_pruning_loses_nothing_on_larger_graphs(scheduling):
    for seed in range(6):
        spec = with_means(random_problem(seed, tasks=9, steps=12, density=0.15, scheduling=scheduling), seed)
        check_against_exhaustive(with_groups(spec, seed) if seed % 2 else spec)


@pytest.mark.parametrize("entries", [40, 250_000])
def test_a_search_short_of_memory_is_still_exact(monkeypatch, entries):
    starve_search(monkeypatch, entries)
    monkeypatch.setattr("ecomobifog.solver.placement.terms._MAX_SIZES", 2)
    for seed in range(8):
        spec = with_means(random_problem(seed, tasks=6, steps=5, density=0.6), seed)
        check_against_exhaustive(with_groups(spec, seed) if seed % 2 else spec)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_tasks_that_differ_only_in_their_means_are_not_merged(monkeypatch, seed):
    monkeypatch.setattr(region_search, "_FIRST_WIDTH", 2)
    check_against_exhaustive(with_means(equal_tasks(seed, 9), seed))


def test_twenty_tasks_are_proved():
    for seed in range(10):
        spec = with_means(random_problem(seed, tasks=20, steps=30, density=0.02), seed)
        plan = solve(problem_from_dict(spec))
        assert plan.optimal or plan.proved_infeasible


@pytest.mark.parametrize(
    "rules", [{}, {"scheduling": "pts"}, {"service": "wps"}, {"network_time": "max"}], ids=str
)
def test_groups_give_the_optimum_of_brute_force(rules):
    for seed in range(12):
        check_against_brute_force(with_groups(random_problem(seed, 7, continuous=False, **rules), seed))


@SCHEDULING
@pytest.mark.parametrize("strategy", sorted(set(STRATEGIES.values())))
def test_every_strategy_keeps_groups_together_and_reports_the_means(strategy, scheduling):
    specs = [with_groups(with_means(random_problem(s, 7, scheduling=scheduling), s), s) for s in range(8)]
    plans = [solve(problem_from_dict(spec), strategy) for spec in specs]
    found = [(spec, plan.fastest or plan) for spec, plan in zip(specs, plans, strict=True)]
    assert any(plan.placement for _, plan in found)
    for spec, plan in found:
        if plan.placement:
            check_plan(Oracle(spec), plan)


def test_a_placement_that_parts_a_group_is_refused():
    problem = problem_from_dict(camera_trap(together=[["recognise", "log"]]))
    for run in (evaluate, solve):
        with pytest.raises(InputError, match="'recognise' and 'log' must run together"):
            run(problem, placement={"motion": "mobile", "recognise": "fog", "log": "mobile"})


def test_a_group_with_no_node_in_common_is_named():
    spec = camera_trap(together=[["recognise", "log"]])
    spec["tasks"][1]["pin"] = "fog"
    plan = solve(problem_from_dict(spec))
    assert plan.proved_infeasible
    assert "recognise, log must run together" in plan.limit


def test_means_that_equal_the_heavy_values_change_nothing():
    spec, plain = example(), solve(problem_from_dict(example()))
    spec["edges"] = [edge | {"mean_size": edge["size"], "share": 1} for edge in spec["edges"]]
    plan = solve(problem_from_dict(spec))
    assert (plan.energy_j, plan.speeds, plan.mean_time_s) == (plain.energy_j, plain.speeds, plain.time_s)


def test_a_sweep_scales_the_means_with_the_heavy_values():
    spec = camera_trap(deadline=100, cycles_per_bit=1000)
    (row,) = sweep(problem_from_dict(spec), "ccr", [1], ["mobile-only"])
    assert row["energy_j"] == pytest.approx(3 * row["time_s"] * 3e7 / 2.01e9)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("tasks", {"mean_cycles": {"fog": 3e9}}, "mean_cycles.* above the heavy frame's 2000000000 on 'fog'"),
        ("tasks", {"mean_fixed_time": "1 ms"}, "mean_fixed_time.* lower it, or raise fixed_time"),
        ("tasks", {"mean_cycles": {"fig": 1}}, "'fig' is not a node"),
        ("edges", {"mean_size": 1}, "mean_size.* lower it, or raise size"),
        ("edges", {"share": 1.5}, "share.* from 0 to 1"),
        (None, {"service": "wps"}, 'service.* use "seq"'),
        (None, {"network_time": "max"}, 'network_time.* use "sum"'),
        (None, {"together": ["motion", "log"]}, "together.* a list of lists"),
        (None, {"together": [["motion", "lag"]]}, "'lag' is not a task"),
        (None, {"together": [["motion", 3]]}, "together"),
    ],
)
def test_bad_input_names_the_key(part, change, message):
    spec = camera_trap()
    (spec[part][1] if part else spec).update(change)
    with pytest.raises(InputError, match=message):
        problem_from_dict(spec)


def test_tracking_refuses_frames_that_differ():
    problem = problem_from_dict(camera_trap())
    with pytest.raises(InputError, match="all alike"):
        track({"now": (problem, solve(problem).placement)})
