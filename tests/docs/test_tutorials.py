"""Each tutorial, followed from top to bottom as a reader would.

A block marked `file=NAME` is added to that file, an `sh` block is run, and a block marked `output` is
among what the commands before it printed.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from waiting import ROOT

TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_runs_as_written(page, tmp_path):
    (tmp_path / "edge-config").symlink_to(ROOT / "edge-config")
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    text, printed = page.read_text(encoding="utf-8"), None
    for kind, block in re.findall(r"(?ms)^```([^\n]*)\n(.*?)^```", text):
        if kind == "sh":
            done = subprocess.run(["sh", "-ec", block], cwd=tmp_path, env=env, capture_output=True, text=True)
            printed = done.stdout + done.stderr
            assert done.returncode == 0, printed
            assert "Traceback" not in printed
            assert "policy failed" not in printed
        elif kind == "text output":
            assert block in printed
        else:
            with (tmp_path / kind.partition("file=")[2]).open("a", encoding="utf-8") as file:
                print(block, file=file)
    assert printed, "the tutorial has no command"
    assert [path for path in re.findall(r"`(runs/\S+)`", text) if not (tmp_path / path).exists()] == []
