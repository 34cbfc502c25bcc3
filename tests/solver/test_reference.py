"""The reference problems and the paper's published rows."""

import json
import warnings

import pytest
from waiting import SHARED

from ecomobifog.solver import evaluate, load_problem, solve

pytestmark = pytest.mark.shared

PROBLEMS = SHARED / "problems"


def test_every_proven_reference_case_is_matched_and_proved():
    cases = [case for case in json.loads((PROBLEMS / "expected.json").read_text()) if case["proven"]]
    assert cases
    for case in cases:
        options = {
            flag[2:]: value for flag, value in zip(case["flags"][::2], case["flags"][1::2], strict=True)
        }
        nodes = options.pop("placement", None)
        problem = load_problem(PROBLEMS / case["file"], **options)
        placement = nodes and dict(zip([task.name for task in problem.tasks], nodes.split(","), strict=True))
        plan = solve(problem, placement=placement)
        assert plan.energy_j == (case["energy"] and pytest.approx(case["energy"], rel=2e-5)), case
        assert plan.optimal if case["energy"] else plan.proved_infeasible, case


@pytest.mark.parametrize(
    ("file", "nodes", "mbps", "time_s", "total_j", "network_j"),
    [
        ("vfs03", "MMCFCFFFM", (11.97, 3.76, 2.97, 7.77, 8.16, 4.12, 1.45), 0.300, 41.92, 20.47),
        ("vfs04", "MCCCFFFFM", (11.95, 2.36, 2.48, 0, 5.91, 1.35, 0), 0.274, 19.51, 5.93),
    ],
    ids=["Table V", "Table VI"],
)
def test_the_published_rows_are_reproduced(file, nodes, mbps, time_s, total_j, network_j):
    name = {"M": "mobile", "F": "fog", "C": "cloud"}
    plan = evaluate(
        load_problem(PROBLEMS / f"{file}.toml"),
        {f"t{i + 1}": name[letter] for i, letter in enumerate(nodes)},
        speeds={node: speed * 1e6 for node, speed in zip(name.values(), mbps[:3], strict=True)},
        rates={
            (name[a], name[b]): r * 1e6 for (a, b), r in zip(("MF", "FM", "MC", "CM"), mbps[3:], strict=True)
        },
    )
    assert plan.energy_j == pytest.approx(total_j, abs=0.02)
    assert plan.network_j == pytest.approx(network_j, abs=0.02)
    assert plan.time_s == pytest.approx(time_s, abs=0.001)


@pytest.mark.parametrize("number", range(1, 15))
def test_a_virtfogsim_archive_gives_the_result_of_its_problem_file(number):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        archive = load_problem(PROBLEMS / "virtfogsim" / f"DAG{number}.mat")
    assert any("A decides" in str(warning.message) for warning in caught) == (number == 11)
    expected_j = solve(load_problem(PROBLEMS / f"vfs{number:02}.toml")).energy_j
    assert solve(archive).energy_j == pytest.approx(expected_j, rel=1e-5)
