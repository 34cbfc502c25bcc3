from dataclasses import replace

from made_up_trial import MadeUp, steady

from ecomobifog.results.caveats import caveats, run_caveats
from ecomobifog.results.reader import Recorded
from ecomobifog.trial.report.answer import report_caveats


def test_a_run_and_its_report_give_the_same_caveats_but_the_report_names_no_host(tmp_path):
    trial = MadeUp(tmp_path, method={"frames": 4, "blocks": 1}, grid={"strategies": ["exact"]})
    trial.run(trial.slots[0], samples={"pi": steady(2)}, meter={"measured": False})
    results = trial.results()
    run = results.accounts[0].run
    run.summary.messages_dropped["malformed"] = 3
    run.nodes["fog"] = replace(run.nodes["fog"], emulated=True, trouble="fog.example does not answer")
    shared = list(report_caveats(results))
    assert shared[0].startswith("No energy here was measured")
    assert [line.partition(": ")[2] for line in shared[1:]] == ["pi.", "fog.", "3 malformed."]
    assert run_caveats(run.summary) == [*shared, "Flagged: fog: not in use (fog.example does not answer)."]


def test_runs_of_two_accountings_are_not_averaged_without_a_note(tmp_path):
    trial = MadeUp(tmp_path)
    old = Recorded(trial.run(trial.slots[0])).summary
    for runs, noted in (([old, old], False), ([old, replace(old, accounting=3)], True)):
        assert any("two accountings" in line for line in caveats(runs, {}, [])) == noted


def test_a_node_s_unpriced_waiting_is_a_caveat(tmp_path):
    trial = MadeUp(tmp_path)
    run = replace(Recorded(trial.run(trial.slots[0])).summary, power_gaps={"waiting": ["fog"]})
    assert [line for line in run_caveats(run) if "accelerator" in line and line.endswith(": fog.")]
