"""A policy's file: how it is found, and what is said of a bad one."""

import pytest

from ecomobifog.common.errors import InputError
from ecomobifog.policy.loading import make_policy, strategy_named

HEAD = "from ecomobifog.policy import Policy, Route\n"


def policy(name, more=""):
    return f"class {name}(Policy):\n    def route(self, frame, testbed):\n        return Route({{}})\n{more}"


def load(folder, text, suffix=""):
    (path := folder / "mine.py").write_bytes(text if isinstance(text, bytes) else text.encode())
    return make_policy(f"{path}{suffix}")


@pytest.mark.parametrize(
    ("text", "suffix", "name"),
    [
        (HEAD + policy("One"), "", "One"),
        (HEAD + policy("One") + policy("Two"), ":Two", "Two"),
        (HEAD + policy("One") + "Alias = One\n", "", "One"),
        (HEAD + "from ecomobifog.policy.simple import ByHand\n" + policy("One"), "", "One"),
        ("\ufeff" + HEAD + policy("One"), "", "One"),
    ],
)
def test_the_files_own_policy_is_found(tmp_path, text, suffix, name):
    assert type(load(tmp_path, text, suffix)).__name__ == name


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        (HEAD + "def broken(:\n", "", r"mine.py, line 2: SyntaxError"),
        (HEAD + "\nimport not_installed\n", "", r"mine.py, line 3: ModuleNotFoundError"),
        (HEAD + "import json\njson.loads('{')\n", "", r"mine.py, line 3: JSONDecodeError"),
        (HEAD + "raise SystemExit(3)\n", "", r"mine.py, line 2: SystemExit"),
        (HEAD + "ROUTE = Route(['fog'])\n", "", r"mine.py, line 2: .* placement must be a dict"),
        (b"x = 1\0", "", r"mine.py.*null bytes"),
        (HEAD.encode("utf-16"), "", "save it as UTF-8"),
        (HEAD + "class Idle(Policy): ...\n", "", "has no policy; add a subclass"),
        (
            HEAD + policy("One") + policy("Two"),
            "",
            "several policies; write one of: mine.py:One, mine.py:Two",
        ),
        (HEAD + policy("One"), ":Uno", "no policy called 'Uno'; write one of: mine.py:One"),
        (
            HEAD + policy("One", "    def __init__(self, size): ...\n"),
            "",
            r"cannot make One\(\): (?!.*loading).*default",
        ),
        (HEAD + policy("One", "    def __init__(self):\n        len(1)\n"), "", r"mine.py, line 6: [^;]*$"),
    ],
)
def test_a_bad_file_is_an_error_that_names_the_place(tmp_path, text, suffix, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text, suffix)


def test_a_missing_file_and_a_misspelt_strategy_are_errors(tmp_path):
    with pytest.raises(InputError, match=r"cannot read the policy .*gone.py"):
        make_policy(str(tmp_path / "gone.py"))
    with pytest.raises(InputError, match=r"neither a strategy nor a policy's .py file.*exact"):
        strategy_named("exakt")
