"""Second sources, read in their threads."""

import itertools
import queue
import threading
import time
from contextlib import closing, contextmanager

import pytest
from waiting import wait_for

from ecomobifog.tasks import SKIP, App, AppError, latest
from ecomobifog.tasks.codec import decode
from ecomobifog.tasks.latest import SecondSources
from ecomobifog.tasks.runner import Runner


def build(read, seen=None, **options):
    app = App("two")

    @app.resource
    def device():
        return read()

    @app.source(**{"latest": 60} | options)
    def sound(device):
        return device

    @app.source
    def picture():
        return range(3)

    @app.task
    def both(picture, sound="none"):
        return picture, sound

    @app.sink
    def show(both):
        seen.append(both)

    return app


@contextmanager
def opened(read, **options):
    """Gives the sources, a function for the newest value, and the list of events that it adds to."""
    runner, events = Runner(build(read, **options)), []
    runner.open_source(None, None)

    def newest():
        (value,) = second.newest().values()
        second.report(events.append)
        return decode(value) if value else SKIP

    with closing(SecondSources(runner)) as second:
        second.open()
        yield second, newest, events


def kinds(events):
    return [notice.event.removeprefix("second-source-") for notice in events]


def test_the_first_frame_has_a_value_and_the_source_is_closed_with_the_run():
    seen, closed = [], threading.Event()

    def read():
        try:
            time.sleep(0.05)
            yield from itertools.repeat("hum")
        finally:
            closed.set()

    assert build(read, seen).run() == 3
    assert (seen, closed.is_set()) == ([(n, "hum") for n in range(3)], True)


def test_it_stands_as_a_task_on_the_mobile_and_no_worker_loads_what_it_takes():
    runner = Runner(build(lambda: 1 / 0, private=True))
    assert runner.preload(runner.graph.tasks) == {}
    assert [task.on for task in runner.graph.tasks.values()] == ["mobile", "mobile"]
    assert build(list).graph().tasks["both"].on is None
    assert {"second-source", "skip"} <= {*runner.graph.features}


def test_a_stall_gives_skip_and_one_warning_and_the_end_does_not_wait_for_it():
    values = queue.SimpleQueue()
    values.put(1)
    with opened(lambda: iter(values.get, None), latest=0.2) as (_, newest, events):
        wait_for(lambda: newest() is SKIP, "the source")
        assert (newest(), kinds(events)) == (SKIP, ["stalled"])
        for value in (2, 3):
            values.put(value)
        wait_for(lambda: newest() == 3, "the source")
        assert kinds(events)[:2] == ["stalled", "resumed"]
        wait_for(lambda: newest() is SKIP, "the source")
        assert kinds(events) == ["stalled", "resumed", "stalled"]
    values.put(None)


def test_one_that_never_gives_a_value_does_not_keep_the_run_from_starting(monkeypatch, caplog):
    monkeypatch.setattr(latest, "FIRST_VALUE_S", 0.01)
    monkeypatch.setattr(latest, "CLOSE_S", 0.01)
    seen, freed = [], threading.Event()
    build(freed.wait, seen).run()
    freed.set()
    assert seen == [(n, "none") for n in range(3)]
    assert caplog.text.count("source 'sound' has given nothing") == 1


@pytest.mark.parametrize(
    ("read", "expected", "text"),
    [
        (lambda: [1], ["ended"], "if it is a file, give it `fps`"),
        (lambda: 1 / 0, ["failed", "ended"], "ZeroDivisionError"),
        (lambda: (1 / n for n in (1, 0)), ["failed", "ended"], "ZeroDivisionError"),
        (lambda: [object()], ["failed", "ended"], "cannot be sent"),
    ],
)
def test_an_end_or_an_error_gives_skip_and_a_warning(read, expected, text):
    with opened(read, latest=0.1) as (_, newest, events):
        wait_for(lambda: newest() is SKIP and "ended" in kinds(events), "the source")
    assert (kinds(events), text in events[0].text) == (expected, True)


def test_a_paced_file_stands_at_its_first_value_until_the_stream_starts():
    with opened(itertools.count, latest=0.05, fps=100) as (second, newest, events):
        time.sleep(0.1)
        assert (newest(), events) == (0, [])
        began_s = time.monotonic()
        second.start()
        wait_for(lambda: newest() not in (SKIP, 0, 1, 2), "the source")
        assert (value := newest()) is SKIP or value <= 100 * (time.monotonic() - began_s)


@pytest.mark.parametrize(("cost_s", "most_per_s"), [(0, 1000), (0.005, 50)])
def test_one_that_never_waits_is_held_back_and_the_fix_is_named(monkeypatch, cost_s, most_per_s):
    def read():
        for count in itertools.count():
            done_s = time.thread_time() + cost_s
            while time.thread_time() < done_s:
                pass
            yield count

    monkeypatch.setattr(latest, "HELD_BACK_S", 0.05)
    began_s = time.monotonic()
    with opened(read) as (_, newest, events):
        wait_for(lambda: newest() and events, "the source")
        assert newest() <= most_per_s * (time.monotonic() - began_s)
    assert (kinds(events), "`fps`" in events[0].text) == (["unpaced"], True)


def test_a_wrong_second_source_is_named():
    for age in (0, -1, True, "1"):
        with pytest.raises(AppError, match="`latest`, in seconds, of source 'sound' must be a number"):
            build(list, latest=age)
    with pytest.raises(AppError, match=r"'picture' comes after source 'sound'.*latest=0\.5"):
        build(list, latest=None)
    app = build(list)
    del app._steps["picture"]
    with pytest.raises(AppError, match="'sound' has `latest`, and no source gives the frames"):
        app.graph()
