import itertools

import pytest
from solver_cases import example

from ecomobifog.solver import InputError, problem_from_dict, solve, sweep, track


@pytest.mark.parametrize(
    "rules",
    [{}, {"paced": True}, {"service": "wps"}, {"scheduling": "pts"}, {"network_time": "max"}],
    ids=str,
)
def test_the_adaptive_rap_reaches_each_phases_optimum(rules):
    loose, tight = (problem_from_dict(example(deadline=deadline, **rules)) for deadline in (0.8, 0.4))
    placement = solve(tight).placement
    rows = track({"loose": (loose, placement), "tight": (tight, placement)}, iterations=300)
    assert rows[0]["energy_j"] > 1.5 * rows[0]["optimum_j"]
    for row in (rows[299], rows[-1]):
        assert row["energy_j"] == pytest.approx(row["optimum_j"], rel=0.01)
        assert row["time_s"] <= row["allowed_s"] * 1.01


def test_a_warm_start_begins_near_the_optimum():
    problem = problem_from_dict(example(deadline=0.6))
    plan = solve(problem)
    cold, warm = (track({"only": (problem, plan.placement)}, 1, start)[0] for start in (None, plan))
    assert warm["energy_j"] == pytest.approx(plan.energy_j, rel=0.02)
    assert cold["energy_j"] > 2 * plan.energy_j


def test_a_larger_clipping_factor_settles_sooner_and_bounds_each_step():
    problem = problem_from_dict(example(deadline=0.6))
    phases, off = {"only": (problem, solve(problem).placement)}, {}
    for clipping in (0.02, 0.2):
        rows = track(phases, 100, clipping=clipping)
        off[clipping] = sum(abs(row["energy_j"] / row["optimum_j"] - 1) > 0.02 for row in rows)
        speeds = [row["speeds"]["mobile"] for row in rows]
        steps = [abs(after / before - 1) for before, after in itertools.pairwise(speeds)]
        assert clipping / 2 < max(steps) <= clipping
    assert off[0.2] < off[0.02] / 2
    with pytest.raises(InputError, match="clipping: 1 is not a fraction"):
        track(phases, clipping=1)


def test_a_deadline_sweep_solves_each_deadline():
    rows = sweep(problem_from_dict(example()), "deadline", ["10 ms", 0.3, "1 s"])
    assert [row["feasible_share"] for row in rows] == [0, 1, 1]
    for row in rows:
        assert row["energy_j"] == solve(problem_from_dict(example(deadline=row["deadline_s"]))).energy_j


def test_a_ratio_sweep_keeps_the_sum_of_work_and_data():
    problem = problem_from_dict(example(deadline=0.2))
    work, data = sum(task.work["fog"] for task in problem.tasks), sum(edge.bits for edge in problem.edges)
    own, even = sweep(problem, "ccr", [(work / 9) / (data / 10), 1])
    assert own["energy_j"] == pytest.approx(solve(problem).energy_j)
    spec = example(deadline=0.2)
    for items, sizes, total, count in (
        (spec["tasks"], [task.work["fog"] for task in problem.tasks], work, 9),
        (spec["edges"], [edge.bits for edge in problem.edges], data, 10),
    ):
        for item, size in zip(items, sizes, strict=True):
            item["size"] = size / total * (work + data) * count / 19
    assert even["energy_j"] == pytest.approx(solve(problem_from_dict(spec)).energy_j)


def test_a_wifi_sweep_runs_from_no_wifi_to_a_fading_one():
    spec = example(objective="mobile")
    never, half, always = (row["energy_j"] for row in sweep(problem_from_dict(spec), "wifi", [0, "50%", 1]))
    steady = solve(problem_from_dict(spec)).energy_j
    del spec["radios"][0]
    assert never == pytest.approx(solve(problem_from_dict(spec)).energy_j)
    assert steady < always < never
    assert half == pytest.approx((always + never) / 2)


@pytest.mark.parametrize(
    ("spec", "over", "values", "says"),
    [
        (example("bird-camera"), "ccr", None, "add cycles_per_bit"),
        (example(radios=[]), "wifi", None, "needs a radio to a fog"),
        (example(), "wifi", [75], "over 1"),
        (example(), "deadline", [0], "above zero"),
    ],
)
def test_a_sweep_that_makes_no_sense_is_refused(spec, over, values, says):
    with pytest.raises(InputError, match=says):
        sweep(problem_from_dict(spec), over, values)
