from dataclasses import replace
from pathlib import Path

from ecomobifog.cli.display.run_summary import describe_run
from ecomobifog.results.reader import Recorded

STORED = Path(__file__).parents[2] / "compatibility/stored/run"


def test_stalls_are_flagged_with_their_counts():
    summary = replace(Recorded(STORED).summary, stalls={"source-stalled": 2, "clock-stepped": 1})
    flagged = "Flagged: the source stalled (2 times); the wall clock was stepped"
    assert any(flagged in str(line) for line in describe_run(summary, None))
