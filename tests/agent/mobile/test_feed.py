"""What the feed gives with each frame, and the period that it measures."""

import asyncio
import itertools
import time

import pytest
from waiting import until

from ecomobifog.agent.mobile.shell.feed import SAMPLES, Feed, period_of
from ecomobifog.agent.mobile.shell.stalls import SourceLimit, StallWatch
from ecomobifog.tasks import App
from ecomobifog.tasks.codec import decode
from ecomobifog.tasks.latest import SecondSources
from ecomobifog.tasks.runner import Runner


def stream(**options):
    """The samples and the later frames of a source whose values are the times at which it was read."""
    app = App("clock")

    @app.source(**options)
    def now():
        return iter(time.monotonic, None)

    @app.source(latest=60)
    def other():
        time.sleep(0.05)
        return itertools.repeat("there")

    @app.sink
    def show(now, other):
        pass

    async def read(runner):
        watch = StallWatch(lambda line: None, None, SourceLimit())
        feed = Feed(
            lambda: runner.open_source(None, None), runner.graph.fps, 6, 60, watch, SecondSources(runner)
        )
        await feed.opened()
        await until(lambda: feed.produced == SAMPLES, "the samples")
        samples = feed.samples()
        feed.start()
        frames = [await feed.next() for _ in range(6)]
        feed.join(1)
        return samples, frames[SAMPLES:], feed.started_s

    return asyncio.run(read(Runner(app)))


@pytest.mark.parametrize("live", [True, False])
def test_every_frame_has_the_second_source_and_a_live_one_its_arrival(live):
    samples, frames, _ = stream(live=live)
    assert [decode(frame.latest["other@"]) for frame in (*samples, *frames)] == ["there"] * 6
    if live:
        times_s = [each for frame in frames for each in (decode(frame.value), frame.arrived_s)]
        assert times_s == sorted(times_s)
    else:
        assert [frame.arrived_s for frame in frames] == [None] * 3


def test_a_paced_camera_is_read_at_its_turn_and_not_before():
    _, frames, started_s = stream(live=True, fps=50)
    assert all(decode(frame.value) >= started_s + frame.number / 50 - 1e-4 for frame in frames)


@pytest.mark.parametrize(
    "gaps_s",
    [[0.1] * 31, [0.0, 0.2] * 15, [0.0, 0.0, 0.0, 0.4] * 8, [0.1] * 15 + [9] + [0.1] * 15],
    ids=["steady", "pairs", "fours", "stall"],
)
def test_the_period_is_the_mean_gap_but_for_a_stall(gaps_s):
    assert period_of([0, *itertools.accumulate(gaps_s)][:32]) == pytest.approx(0.1, rel=0.15)
    assert period_of([0, 1, 2]) is None
