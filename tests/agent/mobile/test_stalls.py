"""Each stall is named once, with its cause, and only a source that stays hung ends a run."""

import pytest

from ecomobifog.agent.mobile.shell.stalls import LOOK_S, Clocks, SourceLimit, StallWatch


class Watched:
    def __init__(self, monkeypatch, limit=None, fps=None):
        self.clocks, self.lines = Clocks(100, 100, 1.8e9, 0), []
        monkeypatch.setattr("ecomobifog.agent.mobile.shell.stalls.time", self)
        self.watch = StallWatch(self.lines.append, fps, limit or SourceLimit(), lambda: self.clocks)

    def monotonic(self):
        return self.clocks.awake_s

    def jump(self, *passed_s):
        self.clocks = Clocks(*map(sum, zip(self.clocks, passed_s, strict=True)))
        return self.watch.look()

    def call(self, calls, took_s):
        """Whether the run was to be ended."""
        with calls:
            return any(self.jump(LOOK_S, LOOK_S, LOOK_S, 0) for _ in range(round(took_s / LOOK_S)))

    def events(self):
        self.watch.look()
        return [line.event for line in self.lines]


@pytest.mark.parametrize("part", ["source", "sink"])
def test_a_call_far_longer_than_the_last_is_named_once_and_so_is_its_end(monkeypatch, part):
    watched = Watched(monkeypatch)
    for took_s in (8, 1, 1, 200, 1):
        assert not watched.call(getattr(watched.watch, part), took_s)
    assert watched.events() == [f"{part}-stalled", f"{part}-resumed"]
    assert watched.lines[1].facts["duration_s"] == pytest.approx(200, abs=LOOK_S)


def test_a_slow_but_steady_source_is_no_stall(monkeypatch):
    watched = Watched(monkeypatch, SourceLimit(30, follows_pace=True), fps=1 / 60)
    assert not any(watched.call(watched.watch.source, 60) for _ in range(5))
    assert watched.events() == []


@pytest.mark.parametrize(
    ("pauses_s", "limit_s"), [([1, 1, 1], 30), ([1, 20, 1], 200), ([50, 1, 1], 30), ([], 300)]
)
def test_a_service_waits_for_its_source_by_the_pace_that_it_has_shown(monkeypatch, pauses_s, limit_s):
    for took_s, ended in ((limit_s - 1, False), (limit_s + 1, True)):
        watched = Watched(monkeypatch, SourceLimit(30, follows_pace=True))
        assert not any(watched.call(watched.watch.source, pause_s) for pause_s in pauses_s)
        assert watched.call(watched.watch.source, took_s) == ended


@pytest.mark.parametrize(
    ("passed_s", "event", "words"),
    [
        ((60, 60, 60, 0), "frozen", "it was frozen"),
        ((60, 60, 60, 59), "frozen", "interpreter lock"),
        ((0.5, 600, 600, 0), "frozen", "suspended"),
        ((0.5, 0.5, -3599.5, 0), "clock-stepped", "back by 3600.0 s"),
    ],
)
def test_a_jump_of_the_clocks_has_its_own_cause_and_the_source_is_not_blamed(
    monkeypatch, passed_s, event, words
):
    watched = Watched(monkeypatch, SourceLimit(30))
    with watched.watch.source:
        assert watched.jump(*passed_s) is None
    assert (watched.events(), watched.watch.counts) == ([event], {event: 1})
    assert words in watched.lines[0].text
