import json
import logging
from dataclasses import replace

import pytest
from rig import write_testbed
from simulator.apps import ModelApp

from ecomobifog.agent.mobile.shell.history_file import HistoryFile
from ecomobifog.policy.history import History, StoredCost, StoredKind
from ecomobifog.testbed.file import load_testbed

GRAPH = ModelApp({"a": ["frame"]}).graph
HISTORY = History(
    kinds=[
        StoredKind(
            tasks=["a"], share=0.1, peak=1.0, costs={"fog": {"a": StoredCost(1e8, 0.0)}}, size_bits={"a": 8.0}
        )
    ]
    * 2
)


def file_for(folder, graph=GRAPH, slowdown=6, knobs=()):
    testbed = load_testbed(
        write_testbed(folder, "app.py", nodes={"mobile": {"emulate": {"slowdown": slowdown}}})
    )
    return HistoryFile(testbed, testbed.mobiles[0], graph, knobs)


def test_a_history_is_for_the_same_code_on_the_same_devices(tmp_path):
    file_for(tmp_path).save(HISTORY)
    assert file_for(tmp_path).load() == HISTORY
    assert file_for(tmp_path, slowdown=3).load() is None
    assert file_for(tmp_path, knobs=(0, 0)).load() == HISTORY
    assert file_for(tmp_path, knobs=(0, 2)).load() is None
    assert file_for(tmp_path, replace(GRAPH, fingerprint="edited")).load() is None
    assert file_for(tmp_path, replace(GRAPH, modules={"settings.py": "edited"})).load() is None


@pytest.mark.parametrize(
    "text", ["{", json.dumps({"version": 1, "kinds": [{}]}), json.dumps({"version": 2, "kinds": []})]
)
def test_a_history_that_cannot_be_used_is_named_and_passed_over(tmp_path, caplog, monkeypatch, text):
    monkeypatch.setattr(logging.getLogger("ecomobifog"), "propagate", True)
    (file := file_for(tmp_path)).save(HISTORY)
    file.path.write_text(text)
    assert file.load() is None
    assert str(file.path) in caplog.text
