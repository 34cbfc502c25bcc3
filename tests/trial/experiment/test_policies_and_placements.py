"""A user's policy and fixed placements as strategies, in real trials and simulated ones."""

import json

import pandas
import pytest
from made_up_trial import MadeUp, write_files

from ecomobifog.cli import main
from ecomobifog.common.errors import InputError
from ecomobifog.results.reader import Recorded
from ecomobifog.trial.experiment.conductor import conduct
from ecomobifog.trial.experiment.trial_file import load_trial
from ecomobifog.trial.report.answer import summarise

POLICY = """
from ecomobifog.policy import Policy, Route
from where_to_run import SERVER

class Away(Policy):
    def route(self, frame, testbed):
        return Route(dict.fromkeys(testbed.tasks, SERVER if SERVER in testbed.nodes else testbed.mobile))
"""
# Its frames grow, so it matters where a block starts.
APP = """
from ecomobifog.tasks import App

app = App("growing")

@app.source
def frame(input=None):
    yield from (bytes(100 * n) for n in range(1, 1000))

@app.task
def work(frame):
    return sum(range(20 * len(frame)))

@app.sink
def keep(work):
    pass
"""
KEYS = {"grid": {"strategies": ["stock", "rules/mine.py:Away"]}, "placements": {"by hand": "work=fog"}}


@pytest.fixture(autouse=True)
def policy(tmp_path):
    (tmp_path / "rules").mkdir()
    (tmp_path / "rules/mine.py").write_text(POLICY)
    (tmp_path / "rules/where_to_run.py").write_text('SERVER = "fog"')


def amend(folder, **fields):
    (folder / "run.json").write_text(json.dumps(json.loads((folder / "run.json").read_text()) | fields))


def test_a_policy_is_compared_with_a_fixed_placement_and_its_routes_are_no_fallback(tmp_path):
    trial = MadeUp(tmp_path, **KEYS)
    for slot in trial.slots:
        work_j = {"stock": 8, "by hand": 6, "mine.py:Away": 2}[slot.strategy]
        folder = trial.run(slot, work_j=work_j, feasible=slot.strategy == "by hand" or None)
        if slot.strategy == "by hand":
            amend(folder, placement_fixed=True, strategy="exact")
    (words,) = summarise(trial.results()).answers.values()
    assert "the mine.py:Away strategy used 60 % less energy than the stock device" in words
    assert '50 % less energy than the fixed placement "by hand", the best simple strategy' in words


@pytest.mark.parametrize("edited", ["mine.py", "where_to_run.py"])
def test_a_trial_does_not_resume_with_an_edited_policy(edited, tmp_path):
    trial = MadeUp(tmp_path, **KEYS)
    for slot in trial.slots:
        trial.run(slot)
    assert len(conduct(load_trial(trial.trial.path), trial.path).accounts) == 9
    with (tmp_path / "rules" / edited).open("a") as file:
        file.write("\nTHRESHOLD = 2")
    with pytest.raises(InputError, match="differs in its policy versions"):
        conduct(load_trial(trial.trial.path), trial.path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"grid": {"strategies": ["mine.py"]}}, "cannot read the policy"),
        ({"grid": {"strategies": ["rules/mine.py:Home"]}}, "no policy called 'Home'"),
        ({"grid": {"strategies": ["rules/mine.py", "rules/../rules/mine.py"]}}, "two called mine.py"),
        ({"placements": {"a": "wrok=fog"}}, "placements.a: for tiny: 'wrok' is not a task"),
        ({"placements": {"manual": "fog"}}, "needs a name that is not a strategy's"),
    ],
)
def test_a_mistake_is_named_before_any_run(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_trial(write_files(tmp_path, **keys))


def test_real_and_simulated_runs_are_never_averaged(tmp_path):
    trial = MadeUp(tmp_path)
    folders = [trial.run(slot) for slot in trial.slots]
    with pytest.raises(InputError, match="holds a real trial"):
        conduct(load_trial(trial.trial.path, simulated=True), trial.path)
    amend(folders[1], energy_source="simulated")
    with pytest.raises(InputError, match="0002: is simulated, unlike its trial"):
        trial.results()


@pytest.mark.slow
def test_a_simulated_trial_repeats_exactly_and_is_labelled_everywhere(tmp_path, capsys):
    def command(*words):
        assert main([*map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    gone = {"conditions": [{"at": 0, "server": "fog", "state": "leave"}]}
    keys = KEYS | {"grid": {"strategies": ["rules/mine.py"]}, "scenarios": {"steady": {}, "gone": gone}}
    path = write_files(tmp_path, app=APP, lab=True, method={"blocks": 2, "frames": 20}, **keys)
    with (tmp_path / "testbed.toml").open("a") as file:
        file.write("\n[stream]\non_time = 0.9\n")
    one, other = tmp_path / "one", tmp_path / "other"
    printed = command("trial", path, "--simulate", "--out", one)
    (recording,) = (one / "recordings").iterdir()
    command("trial", path, "--recording", recording, "--out", other)
    assert (one / "frames.csv").read_bytes() == (other / "frames.csv").read_bytes()
    assert [Recorded(folder).summary.on_time for folder in (recording, one / "runs/0001")] == [0.9, 0.9]

    runs, frames, tasks = (pandas.read_csv(one / f"{table}.csv") for table in ("runs", "frames", "tasks"))
    firsts = frames[frames.frame == 0].merge(runs, on="run")
    assert firsts.size_bytes.nunique() == len(set(zip(firsts.block, firsts.size_bytes, strict=True))) == 2
    lasts = tasks[tasks.frame == 19].merge(runs, on="run")
    assert set(zip(lasts.scenario, lasts.node, strict=True)) == {("steady", "fog"), ("gone", "pi")}

    assert (printed["simulated"], set(runs.simulated), set(frames.simulated)) == (True, {1}, {1})
    for table in ("nodes", "summary"):
        assert set(pandas.read_csv(one / f"{table}.csv").energy_source) == {"simulated"}
    assert command("explain", one, "--budget=0")["energy_source"] == "simulated"
    command("report", one, "--trace")
    assert "modelled power" not in (one / "trace.json").read_text()
    for figure in (one / "figures").iterdir():
        text = figure.read_text().lower()
        assert ("simulated" in text, "modelled" in text) == ("graph" not in figure.name, False), figure
    command("simulate", recording, "--hindsight", "--out", tmp_path / "run")
    command("report", tmp_path / "run")
    assert "The best fixed route" in (tmp_path / "run/report.html").read_text()
