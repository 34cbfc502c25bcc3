import argparse
from pathlib import Path

import pytest
from commands import ecomobifog

from ecomobifog.cli.run_flags import add_run_flags, handed_on, with_flags
from ecomobifog.testbed.model import Stream

IN_FILE = Stream(app="a", quality=0.9, knobs={"side": "320", "model": "large"})


def parse(*words):
    add_run_flags(parser := argparse.ArgumentParser())
    return parser.parse_args(words)


@pytest.mark.parametrize(("given", "floor"), [("0", 0), ("95%", 0.95), ("off", None)])
def test_flags_override_the_file_also_when_the_lab_hands_them_on(given, floor):
    args = parse("--quality", given, "--knob", "model=a=b c", "--knob", "jpeg=50", "--scheduling", "dataflow")
    for each in (args, parse(*handed_on(args))):
        stream = with_flags(IN_FILE, each, Path())
        assert (stream.quality, stream.scheduling) == (floor, "dataflow")
        assert stream.knobs == {"side": "320", "model": "a=b c", "jpeg": "50"}


def test_the_file_s_floor_and_knobs_hold_for_its_own_app_alone():
    assert with_flags(IN_FILE.of_app("a"), parse(), Path()) == IN_FILE
    assert IN_FILE.of_app("b") == Stream(app="b")


@pytest.mark.parametrize(
    "flag", ["--quality=90", "--quality=-0.1", "--quality=nan", "--knob=side", "--knob==3"]
)
def test_a_bad_floor_or_knob_is_refused_with_an_example(flag, capsys):
    with pytest.raises(SystemExit):
        parse(flag)
    assert " like " in capsys.readouterr().err


KNOB_APP = """
from ecomobifog.tasks import App

app = App("sized")
app.knob("side", [640, 320])

@app.source
def frame():
    yield 1

@app.task
def scaled(frame, side):
    return frame * side

@app.sink
def keep(scaled):
    print("got", scaled)
"""


def test_one_process_runs_at_a_fixed_knob_and_names_a_wrong_value(tmp_path):
    (app := tmp_path / "app.py").write_text(KNOB_APP)
    assert "got 320" in ecomobifog("run", "--local", "--app", app, "--knob", "side=320").stdout
    refused = ecomobifog("run", "--local", "--app", app, "--knob", "side=100")
    assert (refused.returncode, "use one of 640, 320" in refused.stderr) == (2, True)


def test_one_process_says_that_a_quality_floor_has_no_effect(tmp_path):
    (app := tmp_path / "app.py").write_text(KNOB_APP)
    ran = ecomobifog("run", "--local", "--app", app, "--quality", "0.5")
    assert "the quality floor has no effect" in ran.stderr
    assert "got 640" in ran.stdout
