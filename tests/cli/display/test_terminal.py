"""What reaches a real terminal, and a real pipe."""

import contextlib
import os
import pty
import re
import subprocess
import sys

from commands import ecomobifog
from made_up_trial import write_files
from rig import write_testbed

from ecomobifog.agent.protocol.wire import Message
from ecomobifog.cli.commands.status import describe_testbed
from ecomobifog.cli.display.output import show
from ecomobifog.testbed.file import load_testbed
from ecomobifog.watch.board import Board

ODD = "[red]:smile:[/x]\x1b]0;title\x07"
ODD_AS_SHOWN = "[red]:smile:[/x]?]0;title?"
ENVIRONMENT = os.environ | {"TERM": "xterm", "COLUMNS": "40"}

TABLE = f"""
from ecomobifog.cli.display.output import TextTable, show
show(TextTable(("Node", "state"), [({ODD!r}, "word " * 30 + "end"), ("東京", "two\\nlines")]))
"""
BAR = f"""
import logging
from ecomobifog.agent.process.service import log_to_stderr
from ecomobifog.cli.display.progress import log_above_bar, progress_bar
log_to_stderr("pi", False)
log_above_bar()
with progress_bar() as draw:
    if draw:
        draw(0.5, "half " * 30)
    logging.getLogger("ecomobifog").warning({ODD!r})
    print("from a sink")
"""


def in_pipe(code):
    return subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True, env=ENVIRONMENT)


def on_terminal(code, **streams):
    ours, theirs = pty.openpty()
    options = {"stdout": theirs, "stderr": theirs, "env": ENVIRONMENT} | streams
    with subprocess.Popen([sys.executable, "-P", "-c", code], **options) as process:
        os.close(theirs)
        written = b""
        with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                written += chunk
    assert process.returncode == 0, written
    return written.decode()


def lines_left(written):
    """Of each line, what follows its last erasure, without colours."""
    return [re.sub(r"\x1b\[[\d;?]*\w|\r", "", line.split("\x1b[2K")[-1]) for line in written.split("\n")]


def test_a_table_in_a_pipe_is_plain_aligned_and_whole():
    assert in_pipe(TABLE).stdout.splitlines() == [
        f"{'Node':26}  state",
        f"{ODD_AS_SHOWN}  {'word ' * 30}end",
        f"東京{' ' * 22}  two lines",
    ]


def test_a_table_on_a_terminal_fits_it_and_loses_nothing():
    written = on_terminal(TABLE)
    assert max(map(len, lines_left(written))) <= 40
    assert (written.count("word"), "\x1b]" in written) == (30, False)


def test_log_lines_scroll_above_the_bar_as_plain_text(tmp_path):
    with (tmp_path / "out").open("w") as out:
        written = on_terminal(BAR, stdout=out)
    logged, bar = lines_left(written)[:2]
    assert re.fullmatch(r"[\d:]+ pi: " + re.escape(ODD_AS_SHOWN), logged)
    assert (bar[0], "half" in bar, len(bar) <= 40) == ("━", True, True)
    assert (tmp_path / "out").read_text() == "from a sink\n"


def test_a_pipe_gets_log_lines_and_no_bar():
    assert re.fullmatch(r"[\d:]+ pi: " + re.escape(ODD_AS_SHOWN) + "\n", in_pipe(BAR).stderr)


def test_a_quiet_run_does_not_load_rich(tmp_path):
    write_files(tmp_path)
    words = "run", "testbed.toml", "--strategy=stock", "--frames=1", "--quiet", "--json"
    done = ecomobifog(*words, cwd=tmp_path, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert (done.returncode, imported & {"asyncio", "rich"}) == (0, {"asyncio"})


def test_status_shows_the_other_nodes_when_one_sends_nonsense(capsys, tmp_path):
    fog = {"tier": "fog", "actuator": "cgroup", "clones": {ODD: 2e9}, "max_clones": 8, "dropped": {}}
    fog["power"] = {"watts": 9, "measured": True}
    board = Board(load_testbed(write_testbed(tmp_path, "sound", ["fog", "cloud"])))
    board.hear("fog", Message("status", fog), 0)
    board.hear("mobile", Message("status", fog | {"tier": "mobile"}), 0)
    show(*describe_testbed(board, [], 1))
    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()[3:]] == [
        "mobile its status cannot be read",
        f"fog fog 1/8 clones {ODD_AS_SHOWN} at 2 GHz 9 W (measured)",
        "cloud not heard from",
    ]
