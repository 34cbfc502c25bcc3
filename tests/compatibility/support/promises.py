"""Compare what today's code gives with what a release gave. Additions keep a promise."""

import csv
import json
import math
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from waiting import ROOT

COMPATIBILITY = ROOT / "tests/compatibility"
INPUTS = COMPATIBILITY / "inputs"


class Release(NamedTuple):
    commit: str
    stored: Path
    surface: Path

    @property
    def python(self):
        return ROOT / ".venv-release" / self.commit / "bin/python"

    def __str__(self):
        return self.commit


FIRST = Release("3aeca13", COMPATIBILITY / "stored", COMPATIBILITY / "surface")
SECOND = Release("76fd7f3", COMPATIBILITY / "stored-76fd7f3", COMPATIBILITY / "surface-76fd7f3")
RELEASES = (FIRST, SECOND)


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def list_names(python):
    return json.loads(subprocess.check_output([python, "-P", COMPATIBILITY / "support/list_names.py"]))


def copy_stored(folder, release=FIRST):
    """The release's working folder as it left it: its inputs, with its results beside them."""
    for source in (INPUTS, release.stored):
        shutil.copytree(source, folder, dirs_exist_ok=True)
    return folder


def read_table(path):
    """A CSV file's lines, with numbers as numbers."""

    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    with path.open(newline="", encoding="utf-8") as file:
        return [list(map(value, line)) for line in csv.reader(file)]


def losses(old, new, ignore=(), rel=1e-9, at=""):
    """Each value of `old` that `new` lacks or has changed. The keys in `ignore` need only be there."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{at}.{key} is gone" for key in old if key not in new]
        for key in (key for key in old if key in new and key not in ignore):
            found += losses(old[key], new[key], ignore, rel, f"{at}.{key}")
        return found
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True))
        return [loss for index, pair in pairs for loss in losses(*pair, ignore, rel, f"{at}[{index}]")]
    if isinstance(old, float) and isinstance(new, int | float) and math.isclose(old, new, rel_tol=rel):
        return []
    same = old == new and isinstance(old, bool) == isinstance(new, bool)
    return [] if same else [f"{at} was {old!r:.200} and is {new!r:.200}"]
