import pytest

from ecomobifog.common.config import read_toml
from ecomobifog.common.errors import InputError

DOTS = "a." * 40


@pytest.mark.parametrize("part", ["k.", '"k" . ', "'#'.", '"\\"".'])
@pytest.mark.parametrize("line", ["{}k = 1", "[{}k]", "[[{}k]]", "t = {{ {}k = 1 }}"])
def test_a_very_long_dotted_key_is_refused_with_its_line(tmp_path, line, part):
    (tmp_path / "f.toml").write_text(f"x = '''it's\n''' # \"\n{line.format(part * 300)}\n")
    with pytest.raises(InputError, match="line 3 has a key of over 16 parts"):
        read_toml(tmp_path / "f.toml")


def test_dots_in_text_comments_and_numbers_are_no_key(tmp_path):
    texts = f'a = "{DOTS}"\nb = """\n"{DOTS}""""\nc = \'{DOTS}\' # {DOTS}\nd.e.f = [{"1.5, " * 40}]\n'
    (tmp_path / "f.toml").write_text(texts)
    assert read_toml(tmp_path / "f.toml").values == {
        "a": DOTS,
        "b": f'"{DOTS}"',
        "c": DOTS,
        "d": {"e": {"f": [1.5] * 40}},
    }
