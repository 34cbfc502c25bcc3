import json
from dataclasses import replace

import pytest
from made_up_trial import APART_S, EPOCH_S, MadeUp, steady

from ecomobifog.agent.meters import Sample
from ecomobifog.common.errors import InputError
from ecomobifog.results.accounts import SHARE, WHOLE_HOST, Basis
from ecomobifog.results.reader import FrameRow, Recorded
from ecomobifog.trial.experiment.accounts import Outline
from ecomobifog.trial.experiment.checks import changed_since

MEASURED = Basis("measured", "host")
IDLE_THEN_BUSY = steady(2, 0, 6) + steady(5, 6, 20)


def only_account(tmp_path, *args, method=None, strategy="exact", **options):
    trial = MadeUp(tmp_path, method=method or {"frames": 4}, grid={"strategies": [strategy]})
    trial.run(trial.slots[0], *args, **options)
    return trial.results().accounts[0]


def lost_after(*script):
    events = [
        {"event": "condition", "node": "fog", "time_s": at_s, "state": state, "rate_bps": None}
        for at_s, state in script
    ]
    return {"events": [*events, {"event": "server-lost", "node": "fog", "time_s": 20}]}


def test_a_live_source_s_first_frame_is_counted_but_not_in_the_energy(tmp_path):
    samples = steady(2, 0, 6) + steady(50, 6, 7) + steady(5, 7, 20)
    account = only_account(tmp_path, live=True, samples={"pi": samples})
    assert (account.counts["done"], account.energy["pi", MEASURED].gross_j) == (4, pytest.approx(5))


def test_a_run_with_another_meter_or_power_model_is_told_apart(tmp_path):
    trial = MadeUp(tmp_path)
    first, same, other = (
        Recorded(trial.run(slot, samples={"pi": steady(2)}, meter={"name": name}))
        for slot, name in zip(trial.slots, ("battery", "battery", "rapl"), strict=False)
    )
    assert changed_since([first], same) is None
    assert "pi's meter is now rapl" in changed_since([first], other)
    fog = same.nodes["fog"]
    same.nodes["fog"] = replace(fog, power=replace(fog.power, idle_w=9))
    assert changed_since([first], same) == "fog's power model is now idle_w 9, but was idle_w 8"
    same.nodes["fog"] = replace(fog, power=replace(fog.power, wait_w=2))
    assert changed_since([first], same) == "fog's accelerator power is now 2 W, but was unknown"


def test_a_held_clock_is_above_idle_and_a_whole_host_draws_every_clone_s_share_of_it(tmp_path):
    trial = MadeUp(tmp_path, method={"frames": 4}, grid={"strategies": ["exact"]})
    folder = trial.run(trial.slots[0])
    before = trial.results().accounts[0]
    with (folder / "energy.csv").open("a") as rows:
        rows.write("3,fog,held clock,2,0\n")
    summary = json.loads((folder / "run.json").read_text())
    summary["nodes"]["fog"]["containers"] = 6
    (folder / "run.json").write_text(json.dumps(summary))
    after = trial.results().accounts[0]
    for basis, more_j in ((SHARE, 0.5), (WHOLE_HOST, 3)):
        assert after.energy["fog", basis][:2] == pytest.approx(
            [j + more_j for j in before.energy["fog", basis][:2]]
        )


def test_warm_up_frames_count_for_nothing(tmp_path):
    samples = steady(2, 0, 6) + steady(50, 6, 8) + steady(5, 8, 20)
    account = only_account(tmp_path, "lfdddd", method={"frames": 4, "warm_up": 2}, samples={"pi": samples})
    assert dict(+account.counts) == {"in": 4, "done": 4}
    assert account.energy["pi", MEASURED] == pytest.approx((5, 3, 2))
    assert account.energy["pi", SHARE][:2] == pytest.approx((5, 3))
    assert account.flags == []


def test_failed_frames_make_each_finished_one_dearer_by_model_and_meter_alike(tmp_path):
    account = only_account(tmp_path, "dfdf", samples={"pi": IDLE_THEN_BUSY})
    assert account.energy["pi", SHARE][:2] == pytest.approx((10, 6))
    assert account.energy["pi", MEASURED][:2] == pytest.approx((10, 6))


def test_a_run_that_finished_nothing_has_unknown_energy_not_zero(tmp_path):
    account = only_account(tmp_path, "ffxx", samples={"pi": IDLE_THEN_BUSY})
    assert account.total(SHARE, ["pi", "fog"]).gross_j is None
    assert account.energy["pi", MEASURED].gross_j is None
    assert account.describe_flags() == "no frame finished"


def test_a_meter_is_compared_with_the_whole_host_and_the_objective_with_a_share(tmp_path):
    account = only_account(tmp_path, on="fog", samples={"fog": steady(8, 0, 6) + steady(11, 6, 20)})
    assert account.energy["fog", SHARE].gross_j == pytest.approx(8 / 8 + 3)
    assert account.energy["fog", WHOLE_HOST] == pytest.approx(account.energy["fog", MEASURED]) == (11, 3, 8)


def test_idle_power_leaves_out_samples_that_reach_beyond_the_idle_time(tmp_path):
    samples = [(0, 1.5, 99, ""), *steady(2, 1.5, 4.5), (4.5, 6, 99, ""), *steady(5, 6, 20)]
    assert only_account(tmp_path, samples={"pi": samples}).energy["pi", MEASURED].idle_w == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        (
            {"samples": {"pi": steady(2, 0, 7) + steady(None, 7, 8, flags="charging") + steady(2, 8, 20)}},
            "pi: meter gap; pi: charging",
        ),
        ({"samples": {"pi": steady(None, 0, 5) + steady(2, 5, 20)}}, "pi: meter gap while idle"),
        (
            {"samples": {"pi": steady(2, step_s=2)}, "meter": {"resolution_s": 2}},
            "pi: too short for its meter; pi: idle too short for its meter",
        ),
        ({"events": [{"event": "throttled", "node": "pi"}]}, "pi: throttled"),
        (lost_after(), "fog: away, not by the script"),
        (lost_after((1, "off")), ""),
        (lost_after((1, "off"), (18, "on")), ""),
        (lost_after((1, "off"), (2, "on"), (18, "on")), "fog: away, not by the script"),
        (lost_after((19, "on")), "fog: away, not by the script"),
        (
            {"samples": {"pi": steady(2, step_s=2)}},
            "pi: too short for its meter; pi: idle too short for its meter",
        ),
        ({"frames": "dd"}, "the input ended early"),
        ({"method": {"seconds": 60}}, "the input ended early"),
        ({"method": {"seconds": 5}}, ""),
    ],
)
def test_what_spoils_a_run_is_flagged(tmp_path, options, flags):
    account = only_account(tmp_path, **options)
    assert account.describe_flags() == flags
    if "charging" in flags:
        assert account.energy["pi", MEASURED].gross_j is None


@pytest.mark.parametrize(
    ("strategy", "on", "feasible", "expected"),
    [("fog-only", "fog", True, (0, 0)), ("fog-only", "pi", True, (4, 0)), ("exact", "pi", False, (0, 4))],
)
def test_frames_under_a_fallback_or_an_infeasible_plan_are_counted(
    tmp_path, strategy, on, feasible, expected
):
    counts = only_account(tmp_path, strategy=strategy, on=on, feasible=feasible).counts
    assert (counts["fallback"], counts["infeasible"]) == expected


@pytest.mark.parametrize(
    ("plan", "frames"),
    [
        ({"fallback": True, "note": "in any words"}, 4),
        ({"fallback": False, "note": "a node named 'has no placement' is slow"}, 0),
        ({"note": "genetic has no placement on the nodes in reach"}, 4),  # as release 3aeca13 wrote it
        ({"event": "backup", "feasible": None}, 0),
    ],
)
def test_a_fallback_is_read_from_the_note_only_where_the_plan_has_no_field_for_it(tmp_path, plan, frames):
    assert only_account(tmp_path, plan=plan).counts["fallback"] == frames


def test_a_record_of_the_wrong_shape_is_refused_with_its_file_and_field(tmp_path):
    with pytest.raises(InputError, match=r"run\.json: is damaged .*resolution_s"):
        only_account(tmp_path, samples={"pi": steady(2)}, meter={"resolution_s": "fine"})


def test_samples_that_a_later_run_brings_fill_the_gap_once(tmp_path):
    trial = MadeUp(tmp_path)
    trial.run(trial.slots[0], samples={"fog": steady(8, 0, 7.5, 0.5)})
    trial.run(trial.slots[1])  # The fog is away throughout.
    results = trial.results()
    assert [each.describe_flags().startswith("fog: meter gap") for each in results.accounts] == [True, True]
    since_unix_s = results.power.owed_since_unix_s(each.run for each in results.accounts)
    assert since_unix_s == pytest.approx(EPOCH_S + APART_S + 6.5, abs=1e-3)

    # On a clock that is aligned a little differently, so that the samples overlap.
    trial.run(trial.slots[2], samples={"fog": steady(8, 6.51 - 2 * APART_S, 20.01, 0.5)})
    results = trial.results()
    assert [each.energy["fog", MEASURED].gross_j for each in results.accounts] == pytest.approx(
        [8, 8, 8], rel=1e-6
    )
    assert results.power.owed_since_unix_s(each.run for each in results.accounts) is None


def test_a_bench_log_takes_the_place_of_the_nodes_meter(tmp_path):
    trial = MadeUp(tmp_path)
    run = Recorded(trial.run(trial.slots[0], samples={"pi": steady(99)}, meter={"measured": False}))
    results, began_s = trial.results(), EPOCH_S + APART_S
    assert ("pi", Basis("simulated", "host")) in results.accounts[0].energy
    logged = [
        Sample(a + began_s, b + began_s, joules) for a, b, joules, _ in steady(2, -50, 6) + steady(5, 6, 70)
    ]
    results.power.add_bench_log("pi", logged, "the board")
    assert results.add(trial.slots[0], run).energy["pi", MEASURED] == pytest.approx((5, 3, 2), rel=1e-5)


def test_a_meter_that_lacks_its_last_sample_gives_the_frames_that_it_covers(tmp_path):
    account = only_account(tmp_path, samples={"pi": steady(2, 0, 6) + steady(5, 6, 9) + steady(50, 9, 9.9)})
    assert account.energy["pi", MEASURED][:2] == pytest.approx((5, 3))
    assert account.describe_flags() == "pi: meter ended early"


def test_a_long_run_s_outline_is_short_but_keeps_its_energy_and_its_rare_frames():
    outline, count = Outline(30_000), 30_000
    for n in range(count):
        time_s, status = 9.0 if n == 12_345 else 0.1, "failed" if n == 777 else "done"
        outline.add(FrameRow(n, status, 1, 1, n, n + time_s, time_s, None, False, 1, 2.0, 0.5, None))
    assert len(outline.frames) < count / 15
    assert {777, 12_345} < {frame.number for frame in outline.frames}
    assert sum(frame.energy_j for frame in outline.frames) == 2.0 * (outline.frames[-1].number + 1)
