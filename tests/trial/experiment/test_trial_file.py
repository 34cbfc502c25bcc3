import statistics
from collections import Counter

import pytest
from made_up_trial import write_files

from ecomobifog.agent.mobile.conditions import load_conditions
from ecomobifog.common.config import Table
from ecomobifog.common.errors import InputError
from ecomobifog.common.shipped import EDGE_CONFIG
from ecomobifog.trial.experiment.scenarios import as_toml, read_scenario
from ecomobifog.trial.experiment.trial_file import load_trial

GRID = {"strategies": ["stock", "exact", "A-GTA-S"], "deadlines": ["300 ms", 0.6], "objectives": "mobile"}


def scenario(tmp_path, **keys):
    return load_trial(write_files(tmp_path, method={"seconds": 60}, scenarios={"s": keys})).scenarios["s"]


@pytest.mark.parametrize("path", sorted((EDGE_CONFIG / "trials").glob("*.toml")), ids=lambda path: path.stem)
def test_each_bundled_trial_loads_and_has_the_stock_device(path):
    assert "stock" in load_trial(path).strategies


def test_each_block_holds_every_combination_once_in_an_order_that_the_seed_fixes(tmp_path):
    def schedule(seed):
        return load_trial(write_files(tmp_path, grid=GRID, method={"blocks": 4, "seed": seed})).schedule()

    slots = schedule(7)
    blocks = [[(s.strategy, s.case.deadline_s) for s in slots if s.block == block] for block in (1, 2, 3, 4)]
    combinations = [(name, deadline_s) for name in ("exact", "genetic", "stock") for deadline_s in (0.3, 0.6)]
    assert all(sorted(block) == combinations for block in blocks)
    assert len(set(map(tuple, blocks))) > 1
    assert len({(slot.block, slot.seed) for slot in slots}) == len({slot.seed for slot in slots}) == 4
    assert slots == schedule(7) != schedule(8)


def test_no_strategy_tends_to_come_first(tmp_path):
    slots = load_trial(write_files(tmp_path, method={"blocks": 2000})).schedule()
    assert Counter(slot.strategy for slot in slots[::2])["stock"] == pytest.approx(1000, abs=70)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"grid": {"strategies": ["exakt"]}},
            "grid.strategies: 'exakt' is neither a strategy nor a policy's .py file; did you mean 'exact'",
        ),
        ({"grid": {"strategies": ["genetic", "a-gta-s"]}}, "has genetic twice"),
        ({"grid": {"strategies": ["a-oc-s"]}}, "cloud-only needs a cloud"),
        ({"grid": {"deadline": [1]}}, "did you mean 'deadlines'"),
        ({"grid": {"deadlines": []}}, "is empty"),
        ({"grid": {"deadlines": ["3 W"]}}, "not a valid unit"),
        ({"grid": {"apps": ["sound"]}}, "'sound' is not known"),
        ({"method": {"frames": 5, "seconds": 5}}, "remove one"),
        ({"method": {"blocks": 0}}, "method.blocks"),
        ({"method": {"blocks": 1e9}}, "over the limit"),
        ({"node": "fog"}, "node: 'fog' is not known"),
        ({"version": 2}, "upgrade"),
        ({"bench_logs": {"pie": {"file": "x"}}}, "did you mean 'pi'"),
        ({"scenarios": {"s": {"availability": {"server": "fog", "share": 1}}}}, "runs of a set length"),
        ({"scenarios": {"s": {"conditions": [{"at": 1, "server": "fogg"}]}}}, "did you mean 'fog'"),
        ({"scenarios": {"s": {"conditions": [{"at": 1, "between": ["pi", "fog"]}]}}}, "'pi' is not a server"),
        ({"scenarios": {"s": {"conditions": [{"at": 1, "between": ["fog", "fog"]}]}}}, "name two servers"),
        ({"scenarios": {"s": {"trace": {"server": "fog", "between": []}}}}, "cannot be used with `server`"),
    ],
)
def test_a_mistake_is_named_with_its_fix(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_trial(write_files(tmp_path, **keys))


def test_a_testbed_file_is_not_taken_for_a_trial():
    with pytest.raises(InputError, match="is a testbed file"):
        load_trial(EDGE_CONFIG / "demo.toml")


def test_availability_is_the_share_of_time_on_at_uniform_rates(tmp_path):
    script = scenario(tmp_path, availability={"server": "fog", "share": "30 %", "max_rate": "10 Mbit/s"})
    rates = [[c.rate_bps for c in script.expand(seed) if c.state == "on"] for seed in range(400)]
    assert {len(on) for on in rates} == {3, 4}
    assert statistics.fmean(map(len, rates)) / 12 == pytest.approx(0.3, abs=0.01)
    quartiles = statistics.quantiles([rate for on in rates for rate in on])
    assert quartiles == pytest.approx([2.5e6, 5e6, 7.5e6], abs=0.4e6)
    assert script.expand(1) == script.expand(1) != script.expand(2)


def test_a_repeated_trace_fills_the_run_and_reaches_the_runtime_unchanged(tmp_path):
    (tmp_path / "t.csv").write_text("time_s,rate_mbps\n100,8\n110,8\n120,0\n")
    conditions = scenario(tmp_path, trace={"server": "fog", "file": "t.csv", "repeat": True}).expand(0)
    expected = [(0, "on", 8e6), (20, "off", None), (30, "on", 8e6), (50, "off", None)]
    assert [(c.at_s, c.state, c.rate_bps) for c in conditions] == expected
    (tmp_path / "script.toml").write_text(as_toml(conditions))
    assert list(load_conditions(tmp_path / "script.toml", ["fog"])) == conditions


def test_a_backhaul_is_scripted_in_each_of_the_three_ways_apart_from_the_mobile_s_links(tmp_path):
    (tmp_path / "t.csv").write_text("time_s,rate_mbps\n0,8\n10,0\n")
    servers = ["fog", "edge", "cloud"]
    keys = {
        "conditions": [
            {"at": 1, "server": "cloud", "rate": 8e6},
            {"at": 2, "between": ["cloud", "fog"], "rate": 8e6},  # as the trace has it already
            {"at": 3, "between": ["cloud", "fog"], "rate": 1e6},
        ],
        "trace": {"between": ["fog", "cloud"], "file": "t.csv"},
        "availability": {"between": ["fog", "edge"], "share": 0},
    }
    conditions = read_scenario(Table(keys, ""), servers, tmp_path, 20, []).expand(0)
    assert [(c.at_s, c.server, c.peer, c.state, c.rate_bps) for c in conditions] == [
        (0, "cloud", "fog", "on", 8e6),
        (0, "edge", "fog", "off", None),
        (1, "cloud", None, "on", 8e6),
        (3, "cloud", "fog", "on", 1e6),
        (10, "cloud", "fog", "off", None),
    ]
    (tmp_path / "script.toml").write_text(as_toml(conditions))
    assert list(load_conditions(tmp_path / "script.toml", servers)) == conditions
    (tmp_path / "script.toml").write_text('conditions = [{at=1, between=["fog", "edge"], state="leave"}]')
    with pytest.raises(InputError, match="only a server can leave"):
        load_conditions(tmp_path / "script.toml", servers)
