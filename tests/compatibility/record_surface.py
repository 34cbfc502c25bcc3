"""Has a release write its surface again. Run it with today's Python, after adding to the tour:

    make .venv-release/76fd7f3/installed
    PYTHONPATH=tests/compatibility/support:tests/support:benchmarks \\
        .venv/bin/python tests/compatibility/record_surface.py 76fd7f3
"""

import json
import sys
import tempfile
from pathlib import Path

from promises import FIRST, RELEASES, list_names
from tour import LATER_PARTS, PARTS, tour


def write(release, name, entries):
    """One line for each entry."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (release.surface / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    (release,) = (release for release in RELEASES if release.commit == sys.argv[1])
    release.surface.mkdir(exist_ok=True)
    for name, entries in list_names(release.python).items():
        write(release, name, entries)
    for part in PARTS + LATER_PARTS * (release != FIRST):
        with tempfile.TemporaryDirectory() as folder:
            write(release, part, tour(part, release.python, Path(folder)))
