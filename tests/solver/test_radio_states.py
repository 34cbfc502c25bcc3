"""Radios that sleep, wake, and stay awake for a tail."""

import itertools

import pytest
from solver_cases import equal_tasks, random_problem, with_means, with_states, with_tables
from solver_checks import check_against_brute_force, check_against_exhaustive, check_plan, starve_search
from solver_oracle import Oracle

from ecomobifog.solver import STRATEGIES, InputError, evaluate, problem_from_dict, solve, worst_case_time_s
from ecomobifog.solver.placement import region_search

RULES = [{}, {"scheduling": "pts"}, {"service": "wps"}, {"network_time": "max"}]
OFFLOADED = {"camera": "phone", "detect": "cloud", "show": "phone"}
# Narayanan and others, SIGCOMM 2021: a phone sending over LTE draws 2.89 W + 80 mW per Mbit/s, of which
# about 2.35 W is not the radio's, and 15 mW per Mbit/s to receive. The tail and the wake-up are assumed.
BASE_W, TAIL_S, WAKE_S, WAKE_W = 0.54, 10, 0.25, 1.2
AIR_S, BITS_J = 0.1 + 0.001, 1e6 * 80e-9 + 4e4 * 15e-9


def over_lte(local_j=2, share=1, radio=None, **changes):
    """A task that costs the phone `local_j`, or a megabit sent to a cloud whose energy does not count."""
    node = {"idle_power": 0, "power_exponent": 1, "power_scale": local_j / 1e9}
    lte = {"server": "cloud", "max_up": "10 Mbit/s", "max_down": "40 Mbit/s", "idle_power": 0}
    lte |= {"tx_scale": 80e-9, "tx_exponent": 1, "rx_scale": 15e-9, "rx_exponent": 1}
    lte |= {"base_power": BASE_W, "tail": TAIL_S, "wake_time": WAKE_S, "wake_power": WAKE_W}
    spec = {
        "deadline": 2,
        "objective": "mobile",
        "tasks": [
            {"name": "camera", "cycles": 0},
            {"name": "detect", "cycles": 1e9, "mean_cycles": 1e9 * share},
            {"name": "show", "cycles": 0},
        ],
        "edges": [
            {"from": "camera", "to": "detect", "size": 1e6, "share": share},
            {"from": "detect", "to": "show", "size": 4e4, "share": share},
        ],
        "nodes": {
            "phone": node | {"tier": "mobile", "max_frequency": 1e9},
            "cloud": node | {"tier": "cloud", "max_frequency": 1e10},
        },
        "radios": [lte | (radio or {})],
    }
    return problem_from_dict(spec | changes)


def test_one_frame_a_minute_weighs_the_tail_against_computing_locally():
    woken_j = WAKE_S * WAKE_W + BASE_W * (AIR_S + 0.1 + TAIL_S) + BITS_J
    light, heavy = (solve(over_lte(woken_j * x, paced=True, period=60)) for x in (0.99, 1.01))
    assert (light.placement["detect"], light.network_j) == ("phone", 0)
    assert (heavy.placement, heavy.optimal) == (OFFLOADED, True)
    assert heavy.energy_j == heavy.network_j == pytest.approx(woken_j)
    assert heavy.time_s == pytest.approx(WAKE_S + AIR_S + 0.1)
    assert heavy.rates == {("phone", "cloud"): 1e7, ("cloud", "phone"): 4e7}
    assert solve(over_lte(woken_j * 0.99, paced=True, period=2)).placement == OFFLOADED


@pytest.mark.parametrize(
    ("options", "awake_s", "wakes"),
    [
        pytest.param({}, AIR_S + 0.1, False, id="back to back"),
        pytest.param({"paced": True, "period": 5}, 5, False, id="within the tail"),
        pytest.param({"frame_interval": 10.2}, 10.2, True, id="no more than staying awake"),
        pytest.param({"paced": True, "share": 0.25}, 2, False, id="every fourth frame"),
    ],
)
def test_a_radio_with_little_rest_costs_its_base_power(options, awake_s, wakes):
    plan = evaluate(over_lte(**options), OFFLOADED)
    assert plan.energy_j == pytest.approx(BASE_W * awake_s + BITS_J * options.get("share", 1))
    assert plan.time_s == pytest.approx(AIR_S + 0.1 + WAKE_S * wakes)


@pytest.mark.parametrize("burst", [1, 5])
def test_skipped_frames_wake_nothing_and_a_burst_wakes_the_radio_once(burst):
    plan = evaluate(over_lte(share=0.01, paced=True, burst_frames=burst), OFFLOADED)
    burst_j = WAKE_S * WAKE_W + BASE_W * ((burst - 1) * 2 + AIR_S + 0.1 + TAIL_S) + burst * BITS_J
    assert plan.energy_j == pytest.approx(burst_j * 0.01 / burst)
    assert plan.mean_time_s == pytest.approx(0.01 * (AIR_S + 0.1 + WAKE_S / burst))


@pytest.mark.parametrize(
    ("speed_hz", "tail_s", "awake_s"), [(1e10, 0.5, 0.1), (4e9, 0.5, 0.25), (1e10, 0.04, 0.04)]
)
def test_a_radio_stays_awake_while_it_waits_for_the_server(speed_hz, tail_s, awake_s):
    plan = evaluate(over_lte(radio={"tail": tail_s}, frame_interval=60), OFFLOADED, {"cloud": speed_hz})
    assert plan.energy_j == pytest.approx(WAKE_S * WAKE_W + BASE_W * (AIR_S + awake_s + tail_s) + BITS_J)


def test_a_wake_up_that_breaks_the_deadline_is_named():
    plan = solve(over_lte(deadline=0.3, frame_interval=60))
    assert plan.proved_infeasible
    assert plan.shortest_deadline_s == pytest.approx(WAKE_S + AIR_S + 0.1)
    assert "waking the radios" in plan.limit


def eager_problem(seed, tasks, **options):
    """A costly mobile, so that most plans use a radio."""
    spec = random_problem(seed, tasks, **options)
    spec["nodes"]["mobile"]["power_scale"] *= 10
    if seed % 3 and not options.keys() & {"service", "network_time"}:
        spec = with_means(spec, seed)
    return with_states(with_tables(spec, seed) if seed % 2 else spec, seed)


@pytest.mark.parametrize("rules", RULES, ids=str)
def test_the_optimum_is_that_of_brute_force(rules):
    specs = [eager_problem(seed, 5, continuous=seed < 10, **rules) for seed in range(30)]
    plans = [check_against_brute_force(spec) for spec in specs]
    assert sum(bool(plan.rates) for plan in plans) >= 8, "the cases should use radios"


@pytest.mark.parametrize("scheduling", ["sts", "pts"])
def test_a_curved_radio_is_slowed_where_staying_awake_costs_no_more(scheduling):
    curve = {"tx_scale": 1e-14, "tx_exponent": 2, "wake_time": 0}
    sleeps, awake = (
        solve(over_lte(radio=curve, frame_interval=s, scheduling=scheduling), placement=OFFLOADED)
        for s in (10.5, 10.2)
    )
    assert sleeps.rates["phone", "cloud"] == pytest.approx((BASE_W / 1e-14) ** 0.5, rel=1e-2)
    assert awake.time_s == pytest.approx(2, rel=1e-2)
    assert sleeps.optimal
    assert awake.optimal


@pytest.mark.parametrize("rules", RULES, ids=str)
def test_every_placement_costs_what_the_walk_through_its_states_does(rules):
    for seed in range(10):
        spec = eager_problem(seed, 5, **rules)
        oracle, problem = Oracle(spec), problem_from_dict(spec)
        for nodes in itertools.product(*oracle.choices.values()):
            where = dict(zip(oracle.choices, nodes, strict=True))
            if oracle.place(where):
                plan = evaluate(problem, where)
                check_plan(oracle, plan)
                assert plan.time_s <= worst_case_time_s(problem)


@pytest.mark.parametrize("scheduling", ["sts", "pts"])
def test_pruning_loses_nothing_on_larger_graphs(scheduling):
    for seed in range(6):
        check_against_exhaustive(eager_problem(seed, 8, density=0.15, scheduling=scheduling))


@pytest.mark.parametrize("entries", [40, 250_000])
def test_a_search_short_of_memory_is_still_exact(monkeypatch, entries):
    starve_search(monkeypatch, entries)
    for seed in range(10):
        check_against_exhaustive(eager_problem(seed, 6, continuous=False))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_merging_equal_tasks_loses_nothing(monkeypatch, seed):
    monkeypatch.setattr(region_search, "_FIRST_WIDTH", 2)
    check_against_exhaustive(with_states(equal_tasks(seed, 9), seed))


@pytest.mark.parametrize("strategy", sorted(set(STRATEGIES.values())))
def test_every_strategy_pays_for_the_states(strategy):
    specs = [eager_problem(seed, 6) for seed in range(6)]
    found = [(spec, plan) for spec in specs if (plan := solve(problem_from_dict(spec), strategy)).feasible]
    assert found
    for spec, plan in found:
        check_plan(Oracle(spec), plan)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radio": {"tail": -1}}, "tail"),
        ({"radio": {"wake_power": "3 s"}}, "wake_power"),
        ({"frame_interval": 0}, "frame_interval"),
        ({"burst_frames": 0.5}, "burst_frames.* under 1"),
    ],
)
def test_bad_input_names_the_key(change, message):
    with pytest.raises(InputError, match=message):
        over_lte(**change)


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_the_server_pays_its_share_of_its_end(share):
    radio = {"base_power": 0, "idle_power": 0.2, "server_share": share}
    plan = evaluate(over_lte(radio=radio, objective="eco"), OFFLOADED)
    servers_bits_j = 1e6 * 15e-9 + 4e4 * 80e-9
    assert plan.network_j == pytest.approx(BITS_J + share * servers_bits_j + (1 + share) * 0.2 * plan.time_s)
