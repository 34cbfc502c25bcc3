import json

import pytest
from made_up_status import (
    APP,
    FOG,
    MOBILE,
    backdrop,
    happening,
    made_up_testbed,
    mobile,
    news,
    notice,
    plan,
    server,
    trial,
    with_knobs,
)
from prometheus_client.parser import text_string_to_metric_families

from ecomobifog.watch.board import Board
from ecomobifog.watch.metrics import exposition
from ecomobifog.watch.view import page_state


@pytest.fixture
def board(tmp_path):
    return Board(made_up_testbed(tmp_path))


def shown(board, now_s):
    return json.loads(json.dumps(page_state(board, None, now_s), allow_nan=False))


def node(board, name, now_s):
    return next(each for each in shown(board, now_s)["nodes"] if each["name"] == name)


def metric(board, now_s, name, **labels):
    families = text_string_to_metric_families(exposition(board, now_s).decode())
    samples = [sample for family in families for sample in family.samples]
    return [s.value for s in samples if s.name == f"ecomobifog_{name}" and labels.items() <= s.labels.items()]


def stream_for(board, seconds):
    for second in range(1, seconds + 1):
        board.hear(MOBILE, mobile(second, news=news(second, [(second, second - 0.5, 0.25)])), 100 + second)


def test_planned_and_real_speeds_stand_side_by_side(board):
    stream_for(board, 5)
    fog, (link,) = node(board, FOG, 105), shown(board, 105)["links"]
    assert [fog[key] for key in ("planned_hz", "applied_hz", "real_hz")] == [2e9, 1.5e9, 1.2e9]
    assert [link[key] for key in ("planned_bps", "real_bps", "capacity_bps")] == [8e6, 4e6, 2e7]
    assert metric(board, 105, "link_rate_bytes_per_second", kind="real", to=FOG) == [500_000]
    assert metric(board, 105, "frames_total", mobile=MOBILE, app=APP, testbed="<i>bed") == [5, 2, 1]
    assert metric(board, 105, "frames_hedged_total") == [4]


def test_knobs_cores_workers_and_agreement_are_metrics_where_they_are_known(board):
    board.hear(MOBILE, mobile(1, **with_knobs()), 1)
    assert [metric(board, 1, name, node=FOG) for name in ("cores", "workers")] == [[2], [3]]
    assert metric(board, 1, "knob_info", knob="<b>side", value="320") == [1]
    assert metric(board, 1, "agreement_ratio") == [0.9, 0.93, 0.85, 0.97]
    board.hear(MOBILE, mobile(2, **with_knobs(None)), 2)
    assert metric(board, 2, "agreement_ratio") == [0.9]


def test_each_power_and_energy_names_its_source(board):
    stream_for(board, 5)
    board.hear(FOG, server(9.0, energy_j=45.0, metered_s=5.0), 105)
    board.hear("cloud", server(7.0, measured=False, energy_j=14.0, metered_s=2.0), 105)
    series = {
        (each["node"], each["source"]): each["points"][-1][1] for each in shown(board, 105)["charts"]["power"]
    }
    assert series == {(FOG, "measured"): 9, ("cloud", "simulated"): 7, (FOG, "modelled"): 3}
    for source, watts, joules in (("measured", 9, 45), ("simulated", 7, 14), ("modelled", 3, 15)):
        assert metric(board, 105, "power_watts", source=source) == [watts]
        assert metric(board, 105, "energy_joules_total", source=source) == [joules]


def test_what_is_unknown_is_null_on_the_page_and_absent_from_the_metrics(board):
    board.hear(MOBILE, mobile(news=news(1, nodes=[], links=[], energy_modelled_j={}, window_s=0)), 1)
    board.hear(FOG, server(9.0), 1)
    board.hear(FOG, server(None, measured=True, energy_j=0.0, metered_s=0.0), 2)
    state = shown(board, 2)
    assert [state["stream"][key] for key in ("time_s", "frames_per_s", "energy_modelled_j")] == [None] * 3
    assert {each[key] for each in state["nodes"] for key in ("real_hz", "metered_w", "modelled_w")} == {None}
    assert state["charts"]["power"][0]["points"] == [[-1, 9], [0, None]]
    for name in ("power_watts", "energy_joules_total", "frame_time_seconds", "cpu_speed_hertz"):
        assert metric(board, 2, name) == []


def test_a_few_bytes_are_not_taken_for_a_links_rate(board):
    board.hear(MOBILE, mobile(1, news=news(1, links=[(MOBILE, FOG, 900, 0.002)])), 1)
    assert shown(board, 1)["links"][0]["real_bps"] is None


def test_a_mobile_is_quiet_while_a_server_has_its_clone_and_its_gauges_go(board):
    stream_for(board, 5)
    assert node(board, MOBILE, 130)["state"] == "silent"
    assert metric(board, 130, "node_up", node=MOBILE) == [0]
    assert len(shown(board, 1000)["charts"]["frames"]) == 5
    board.hear(FOG, server(clones=[MOBILE]), 130)
    assert node(board, MOBILE, 130)["state"] == "quiet"
    assert metric(board, 130, "node_up", node=MOBILE) == [1]
    assert metric(board, 130, "frames_total", status="done") == [5]
    assert metric(board, 130, "power_watts") == metric(board, 130, "frame_time_seconds") == []


def test_repeats_and_late_notices_add_nothing_and_a_new_run_follows_the_old(board):
    first = mobile(1, news=news(1, [(0, 0.5, 0.1)], backdrop=backdrop(happening(1))))
    both = backdrop(happening(1), happening(2, "the link fell", 1.5))
    board.hear(MOBILE, first, 11)
    board.hear(MOBILE, mobile(2, news=news(2, [(0, 0.5, 0.1), (1, 1.5, 0.2)], backdrop=both, ended=True)), 12)
    board.hear(MOBILE, first, 12)
    assert node(board, MOBILE, 12)["state"] == "ended"
    assert metric(board, 12, "frames_total", status="done") == [2]
    board.hear(MOBILE, mobile(1, news=news(1, [(0, 0.5, 0.3)], "b", backdrop=backdrop(happening(1)))), 20)
    state = shown(board, 20)
    assert [frame[:2] for frame in state["charts"]["frames"]] == [[-9.5, 0.1], [-8.5, 0.2], [-0.5, 0.3]]
    assert [each["text"] for each in state["events"]] == [
        "the run starts",
        "the link fell",
        "the run starts",
    ]


def test_a_stalled_stream_has_no_modelled_power(board):
    stream_for(board, 5)
    for now_s, rate, watts in ((7, 1, [3]), (9, 0, [])):
        board.hear(
            MOBILE, mobile(5, news=news(now_s, window_s=5, energy_modelled_j={FOG: 15.0})), 100 + now_s
        )
        assert shown(board, 100 + now_s)["stream"]["frames_per_s"] == rate
        assert metric(board, 100 + now_s, "power_watts") == watts


def test_the_end_of_a_warm_up_gives_no_false_power(board):
    stream_for(board, 5)
    for second in (1, 2):
        later = news(
            5 + second, [(5 + second, 5, 0.2)], window_s=second, energy_modelled_j={FOG: 3.0 * second}
        )
        board.hear(MOBILE, mobile(5 + second, news=later), 105 + second)
    assert {watts for _, watts in shown(board, 107)["charts"]["power"][0]["points"]} == {3}


def test_a_mobile_of_the_first_release_shows_what_it_can(board):
    board.hear(MOBILE, mobile(2), 1)
    board.hear(MOBILE, mobile(4, plan=plan(2, "cloud", "fog is lost")), 2)
    state = shown(board, 2)
    assert [(step["name"], step["node"]) for step in state["stream"]["graph"]][1] == ("work", "cloud")
    assert [each["text"] for each in state["events"]] == ["the run starts", "fog is lost"]
    assert len(state["charts"]["frames"]) == 2
    assert (state["stream"]["hedged"], node(board, "cloud", 2)["real_hz"]) == (None, None)
    assert metric(board, 2, "power_watts", source="modelled") == [3]
    assert metric(board, 2, "frames_hedged_total") == metric(board, 2, "energy_joules_total") == []


def test_a_trial_is_followed_through_its_runs_until_another_run_comes(board):
    board.hear(MOBILE, mobile(1, news=news(10, backdrop=backdrop(trial=trial(measuring=True)))), 50)
    assert (shown(board, 55)["trial"]["left_s"], shown(board, 55)["held"]) == (45, False)
    assert metric(board, 55, "trial_runs") == [1, 3]
    board.hear(MOBILE, mobile(1, news=news(1, run="b", backdrop=backdrop())), 60)
    assert shown(board, 60)["trial"] is None


@pytest.mark.parametrize("bad", [{"tier": "mobile"}, {"tier": 7}, mobile(1, time_s=float("nan")).fields])
def test_a_status_that_cannot_be_read_spoils_only_its_node(board, bad):
    board.hear(FOG, server(), 1)
    board.hear(MOBILE, notice(bad), 1)
    assert [each["state"] for each in shown(board, 1)["nodes"]] == ["unreadable", "up", "silent"]


def test_news_that_cannot_be_read_leaves_the_rest_and_only_a_small_jpeg_is_a_picture(board):
    board.hear(MOBILE, mobile(3, news={"run": 1}), 1)
    assert shown(board, 1)["stream"]["done"] == 3
    about = {"task": "work", "frame": 1, "text": None}
    for blob, kept in ((b"<svg onload=x>", False), (b"\xff\xd8\xff" * 9000, False), (b"\xff\xd8\xff", True)):
        board.hear(MOBILE, mobile(3, blob, news=news(1, preview=about)), 1)
        assert bool(shown(board, 1)["stream"]["preview"]["jpeg"]) == kept
