import re
import runpy

import pytest
from waiting import ROOT

SCRIPT = runpy.run_path(str(ROOT / "docs" / "keys.py"))
PAGE = SCRIPT["PAGE"].read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_page_of_keys_is_up_to_date():
    assert SCRIPT["updated"](PAGE) == PAGE, "run python docs/keys.py"


def test_every_key_has_a_kind_a_default_and_a_meaning():
    assert not re.findall(r"^\| `.*\|  \|.*", PAGE, re.MULTILINE)


def test_a_stale_table_gets_the_readers_keys_kinds_and_defaults_and_keeps_its_meanings():
    head = "<!-- keys trial method -->\n" + SCRIPT["HEAD"]
    rows = SCRIPT["updated"](head + "| `gone` | text | none | Old |\n| `rest` | text | `3` | A pause |\n")
    assert rows.startswith(head + '| `rest` | time | `"10 s"` | A pause |\n')
    assert "| `blocks` | whole number | `5` |  |\n" in rows
    assert "gone" not in rows
