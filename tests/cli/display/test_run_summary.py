from dataclasses import replace
from pathlib import Path

import pytest

from ecomobifog.cli.display.run_summary import describe_run
from ecomobifog.results.reader import Recorded
from ecomobifog.results.schema.summary import KindRecord

STORED = Path(__file__).parents[2] / "compatibility/stored/run"


@pytest.mark.parametrize(("count", "said"), [(0, False), (1, False), (2, True)])
def test_with_several_kinds_the_prediction_is_said_to_be_for_the_heaviest(count, said):
    same = {"skipped": [], "heaviest_task": None, "work_s": None, "frames_late": 0, "on_time_share": 1.0}
    kinds = [KindRecord(kind=n, frames_done=3, median_time_s=0.1 * n, **same) for n in range(1, count + 1)]
    lines = describe_run(replace(Recorded(STORED).summary, kinds=kinds), None)
    [line] = [line for line in lines if str(line).startswith("Frame time")]
    assert ("for the heaviest kind; measured median" in line) == said
