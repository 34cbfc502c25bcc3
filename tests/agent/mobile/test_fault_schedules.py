import pytest
from simulator.faults import Schedule

from ecomobifog.agent.execution.continuity import Continuity
from ecomobifog.agent.execution.router import FrameRouter
from ecomobifog.agent.mobile.installer import Installer
from ecomobifog.agent.mobile.profiler import Profiler
from ecomobifog.agent.mobile.streaming.frames import Frames


def play(seeds, planned=False):
    for seed in seeds:
        try:
            Schedule(seed, planned).play()
        except Exception as error:
            error.add_note(f"To see it again: make replay SEED={seed}{' PLANNED=1' * planned}")
            raise


@pytest.mark.parametrize("first", range(0, 800, 200))
def test_under_overlapping_faults_every_frame_is_counted_once_in_order_and_the_stream_recovers(first):
    play(range(first, first + 200))


def test_the_same_holds_under_the_planner():
    play(range(30), planned=True)


def test_a_seed_replays_exactly():
    stories = []
    for seed in (17, 17, 18):
        (schedule := Schedule(seed)).play()
        stories.append(schedule.story())
    assert stories[0] == stories[1] != stories[2]


def hand_on_as_frames_end(patch):
    move_on = Frames._move_on

    def hasty(self, *arguments):
        self._carried = type(self._carried)(sorted(self._carried, key=lambda c: c.state != "done"))
        return move_on(self, *arguments)

    patch.setattr(Frames, "_move_on", hasty)


def forget_a_failed_frame(patch):
    hand_on = Frames._hand_on
    patch.setattr(
        Frames, "_hand_on", lambda self, c, now_s: hand_on(self, c, now_s) if c.state == "done" else ()
    )


def ignore_a_lost_message(patch):
    patch.setattr(Frames, "_on_message_lost", lambda *_: None)


def keep_a_plan_that_lost_its_server(patch):
    patch.setattr(Installer, "_on_server_lost", lambda *_: ())


def trust_the_links_of_a_lost_server(patch):
    patch.setattr(Profiler, "_forget_links", lambda *_: None)


def wait_for_no_record(patch):
    patch.setattr(FrameRouter, "_has_all_records", lambda *_: True)


def run_a_state_without_waiting(patch):
    patch.setattr(Continuity, "inputs", lambda *_: {})


@pytest.mark.parametrize(
    ("plant", "caught_as"),
    [
        (hand_on_as_frames_end, "out of order"),
        (forget_a_failed_frame, "uncounted"),
        (ignore_a_lost_message, "no result came|did not return"),
        (keep_a_plan_that_lost_its_server, "no result came|did not return"),
        (trust_the_links_of_a_lost_server, "did not return"),
        (wait_for_no_record, "lacks a call's record"),
        (run_a_state_without_waiting, "a wrong result|a state"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, plant, caught_as):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=caught_as):
        play(range(100))
