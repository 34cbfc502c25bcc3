"""Second sources with real agents."""

import json

import pytest
from commands import ecomobifog
from rig import write_testbed

APP = """
import itertools, json, os, threading, time
from ecomobifog.tasks import App
app = App("two")
stall, resume, end = (threading.Event() for _ in range(3))

@app.source(fps=20)
def left():
    yield from itertools.takewhile(lambda _: not end.is_set(), itertools.count())

@app.source(latest=0.2, private=True)
def right():
    while not stall.wait(0.01):
        yield os.getpid()
    resume.wait()
    while not end.wait(0.01):
        yield -os.getpid()
    threading.Event().wait()

@app.source(latest=9)
def broken(): raise OSError("unplugged")

@app.task
def heard(right): return right

@app.task
def both(left, heard=0, broken="absent"): return heard, broken

@app.sink
def show(both):
    print("seen", both[0] // os.getpid(), both[1])
    if both[0] > 0: stall.set()
    if both[0] == 0 and stall.is_set(): resume.set()
    if both[0] < 0: end.set()
"""


@pytest.mark.parametrize(
    "command",
    [
        ["run", "--local"],
        pytest.param(["lab", "--placement=both=fog"], marks=pytest.mark.slow),
        pytest.param(
            ["lab", "--placement=both=fog", "--strategy=manual", "--scheduling=dataflow"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_second_source_that_stalls_or_fails_gives_skip_and_stops_nothing(tmp_path, command):
    (tmp_path / "app.py").write_text(APP)
    done = ecomobifog(*command, write_testbed(tmp_path, "app.py", ["fog"]), "--out", tmp_path / "out")
    seen = [
        line.partition("seen ")[2] for line in (done.stdout + done.stderr).splitlines() if "seen " in line
    ]
    assert (done.returncode, {*seen}) == (0, {"1 absent", "0 absent", "-1 absent"})
    (file,) = (tmp_path / "out").rglob("events.jsonl")
    events = [json.loads(line) for line in file.read_text().splitlines()]
    assert {(event["source"], event["event"]) for event in events if "source" in event} == {
        ("broken", "second-source-failed"),
        ("broken", "second-source-ended"),
        ("right", "second-source-stalled"),
        ("right", "second-source-resumed"),
    }
