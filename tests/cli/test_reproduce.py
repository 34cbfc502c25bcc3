import csv
import json
import statistics

import pytest
from solver_cases import EXAMPLES

from ecomobifog.cli import main
from ecomobifog.solver import Genetic, load_problem, solve

SIGNS, BIRDS = EXAMPLES / "street-signs.toml", EXAMPLES / "bird-camera.toml"


@pytest.fixture
def run(capsys, tmp_path):
    def reproduce(*words):
        status = main(["reproduce", "--out", str(tmp_path), "--format", "svg", "--json", *map(str, words)])
        return status, json.loads(capsys.readouterr().out)

    return reproduce


@pytest.fixture
def experiment(run, tmp_path):
    def rows(name, *words, file=SIGNS):
        assert run(file, "--only", name, "--runs", 2, *words)[0] == 0
        assert "Modelled energy" in (tmp_path / f"street-signs/{name}.svg").read_text(encoding="utf-8")
        with (tmp_path / f"street-signs/{name}.csv").open(newline="", encoding="utf-8") as file:
            found = list(csv.DictReader(file))
        assert {row["energy_source"] for row in found} == {"modelled"}
        return found

    return rows


def numbers(rows, key, **where):
    return [float(row[key]) for row in rows if where.items() <= row.items()]


@pytest.mark.slow
def test_the_genetic_search_is_repeated_for_each_population_and_crossover(experiment):
    rows, problem = experiment("genetic", "--seed", 7), load_problem(SIGNS)
    assert len({(row["population"], row["crossover"]) for row in rows}) == len(rows) == 15
    (row,) = [row for row in rows if (row["population"], row["crossover"]) == ("8", "0.75")]
    settings = Genetic(population=8, crossover=0.75)
    runs_j = [solve(problem, "genetic", seed=seed, genetic=settings).energy_j for seed in (7, 8)]
    assert [float(row[key]) for key in ("least_j", "energy_j", "most_j", "exact_j")] == pytest.approx(
        [min(runs_j), statistics.fmean(runs_j), max(runs_j), solve(problem).energy_j]
    )


@pytest.mark.slow
def test_tracking_ends_each_phase_at_its_optimum_for_each_clipping_factor(experiment):
    last = {(row["clipping"], row["phase"]): row for row in experiment("tracking", "--deadline", "0.5")}
    assert len(last) == 15
    assert numbers(last.values(), "energy_j") == pytest.approx(numbers(last.values(), "optimum_j"), rel=0.01)


def test_the_allocations_give_each_speed_at_multiples_of_the_deadline(experiment):
    rows = experiment("allocation", "--deadline", "200 ms")
    assert numbers(rows, "deadline_s", strategy="exact") == [0.2, 0.4, 0.8, 1.6]
    plan = solve(load_problem(SIGNS, deadline=0.2))
    assert numbers(rows, "speed_mobile_bps", strategy="exact")[0] == plan.speeds["mobile"]


def test_a_strategy_with_no_plan_has_no_ratio(experiment):
    rows = experiment("strategies", "--deadline", "150 ms")
    late = next(row for row in rows if row["strategy"] == "mobile-only")
    assert (late["energy_j"], late["over_exact"]) == ("", "")
    assert min(numbers(rows, "over_exact", feasible_share="1.0")) > 1 - 1e-5


def test_each_objective_wins_on_its_own_measure(experiment):
    rows = experiment("objective", "--runs", 1)
    eco, mobile = (
        next(r for r in rows if (r["objective"], r["strategy"]) == (o, "exact")) for o in ("eco", "mobile")
    )
    assert float(eco["energy_j"]) == pytest.approx(float(eco["all_tiers_j"]))
    assert float(mobile["energy_j"]) == pytest.approx(float(mobile["mobile_j"]))
    assert float(mobile["mobile_j"]) < float(eco["mobile_j"])
    assert float(mobile["all_tiers_j"]) > float(eco["all_tiers_j"])


@pytest.mark.slow
def test_a_mobile_saves_in_proportion_to_the_wifi_that_it_has(experiment, tmp_path):
    selfish = tmp_path / SIGNS.name
    selfish.write_text(SIGNS.read_text(encoding="utf-8").replace('"eco"', '"mobile"'), encoding="utf-8")
    energies_j = numbers(experiment("wifi", file=selfish), "energy_j", strategy="exact")
    assert energies_j[4] < 0.99 * energies_j[0]
    assert energies_j[2] == pytest.approx((energies_j[0] + energies_j[4]) / 2)


def test_an_experiment_that_does_not_suit_a_problem_is_skipped_with_the_reason(run):
    assert run(BIRDS, "--only", "ccr")[0] == 1
    status, result = run(BIRDS, SIGNS, "--only", "ccr", "--runs", 1)
    birds, signs = result["experiments"]
    assert status == 0
    assert "add cycles_per_bit" in birds["skipped"]
    assert signs["figure"].endswith("street-signs/ccr.svg")


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ([SIGNS], "exists already"),
        ([BIRDS, BIRDS], "the same name"),
        ([BIRDS, "absent.mat"], "cannot be read"),
        ([BIRDS, "--seed", "-1"], "negative"),
        ([BIRDS, "--out", SIGNS], "a file is in its way"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(run, tmp_path, words, says):
    earlier = tmp_path / "street-signs/wifi.csv"
    earlier.parent.mkdir()
    earlier.write_text("mine", encoding="utf-8")
    status, result = run(*words)
    assert status == 2
    assert says in result["error"]
    assert list(tmp_path.rglob("*")) == [earlier.parent, earlier]
    assert earlier.read_text(encoding="utf-8") == "mine"
