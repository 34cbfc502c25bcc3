"""Read a user's TOML file, however it was saved, with errors that name the file, the key and the cause."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NoReturn, Self, TypeVar

from ecomobifog.common.errors import MAX_NAME_LENGTH, InputError, nearest
from ecomobifog.common.units import Kind, parse_quantity

MAX_FILE_BYTES = 8 * 2**20
# tomllib's time and memory grow with the square of a dotted key's length.
MAX_KEY_PARTS = 16
_TEXT_OR_COMMENT = re.compile(
    r'(?s)"{3}(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'{3}(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*'?|#[^\n]*"
)
_LONG_KEY = re.compile(rf"(?:\.[\w \t-]++){{{MAX_KEY_PARTS}}}")

_T = TypeVar("_T")
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from error
    if len(raw) > max_bytes:
        raise InputError(f"{path}: is over the limit of {max_bytes // 2**20} MiB; is it the right file?")
    return raw


def encoding_of(raw: bytes) -> str:
    """From a file's first four bytes."""
    unmarked = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8"
    return next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    raw = read_bytes(path, max_bytes)
    encoding = encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not {encoding.upper()} text; save it as UTF-8") from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> "Table":
    text = read_text(path)
    bare = _TEXT_OR_COMMENT.sub(lambda found: "x" + "\n" * found[0].count("\n"), text)
    if found := _LONG_KEY.search(bare):
        line = bare.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}: line {line} has a key of over {MAX_KEY_PARTS} parts; shorten it")
    try:
        return Table(tomllib.loads(text), str(path))
    except ValueError as error:
        hint = "a key or name is repeated" if "overwrite" in str(error) or "twice" in str(error) else ""
        hint = hint or 'text and quantities need straight quotes, like "300 ms"'
        raise InputError(f"{path}: is not valid TOML: {error}; {hint}") from error
    except RecursionError:
        raise InputError(f"{path}: nests too deeply to be read; is it the right file?") from None


def clean_name(name: str) -> str:
    """One spelling for an accented name: macOS and Windows store the same letter differently."""
    return unicodedata.normalize("NFC", name).strip()


class Table:
    """One table of a document. Each getter checks its value; a `default` of `...` makes the key required."""

    def __init__(self, values: Mapping[str, Any], file: str, where: str = "") -> None:
        self.values, self.file, self.where = values, file, where

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def fail(self, key: str, cause: str) -> NoReturn:
        place = ".".join(filter(None, (self.where, key if key.isprintable() else repr(key))))
        raise InputError(": ".join(filter(None, (self.file, place, cause))))

    def only(self, *known: str) -> Self:
        for key in self.values:
            if key not in known:
                self.fail(str(key)[:MAX_NAME_LENGTH], f"unknown key; {nearest(str(key), known)}")
        return self

    def version(self, newest: int) -> int:
        found = self.integer("version", 1, least=1)
        if found > newest:
            self.fail("version", f"format {found} is newer than this release reads; upgrade ecomobifog")
        return found

    def quantity(self, key: str, kind: Kind, default: Any = ..., *, positive: bool = False) -> float:
        if key not in self and default is not ...:
            return float(default)
        return self._parse(key, self._get(key), kind, positive)

    def optional(self, key: str, kind: Kind, *, positive: bool = False) -> float | None:
        return self.quantity(key, kind, positive=positive) if key in self else None

    def quantities(self, key: str, kind: Kind, *, positive: bool = False) -> list[float]:
        return [self._parse(f"{key}[{i}]", v, kind, positive) for i, v in enumerate(self._list(key))]

    def integer(self, key: str, default: Any = ..., *, least: int = 0) -> int:
        number = self.quantity(key, "number", default)
        if number != int(number) or number < least:
            self.fail(key, f"{number:g} is not a whole number of {least} or more")
        return int(number)

    def flag(self, key: str, default: bool) -> bool:
        return self._typed(key, self.values.get(key, default), bool, "true or false, without quotes")

    def text(self, key: str, default: Any = ...) -> str:
        return self._typed(key, self._get(key, default), str, "text in quotes")

    def texts(self, key: str) -> list[str]:
        return [self._typed(key, item, str, "a list of text in quotes") for item in self._list(key)]

    def name(self, key: str, default: Any = ...) -> str:
        return self._name(key, self.text(key, default))

    def names(self, key: str) -> list[str]:
        return [self._name(key, text) for text in self.texts(key)]

    def choice(self, key: str, choices: Collection[str], default: Any = ...) -> str:
        word = clean_name(self.text(key, default))
        found = word if word in choices else word.lower()
        if found not in choices:
            self.fail(key, f"{word[:MAX_NAME_LENGTH]!r} is not known; {nearest(word, choices)}")
        return found

    def table(self, key: str) -> "Table":
        """The table under a key; empty where the key is absent."""
        return self._child(key, self.values.get(key, {}))

    def tables(self, key: str) -> list["Table"]:
        return [self._child(f"{key}[{i}]", item) for i, item in enumerate(self._list(key))]

    def named_tables(self, key: str) -> dict[str, "Table"]:
        parent, found = self.table(key), {}
        for raw in parent.values:
            name = parent._name(str(raw), str(raw))
            if name in found:
                parent.fail(raw, "the name is repeated; give each its own")
            found[name] = parent.table(raw)
        return found

    def _get(self, key: str, default: Any = ...) -> Any:
        if key not in self and default is ...:
            self.fail(key, "is missing; add it")
        return self.values.get(key, default)

    def _typed(self, key: str, value: object, kind: type[_T], wanted: str) -> _T:
        if not isinstance(value, kind):
            self.fail(key, f"must be {wanted}, not {repr(value)[:40]}")
        return value

    def _list(self, key: str) -> list[Any]:
        return self._typed(key, self.values.get(key, []), list, "a list")

    def _child(self, key: str, value: object) -> "Table":
        values = self._typed(key, value, dict, "a table")
        return Table(values, self.file, f"{self.where}.{key}" if self.where else key)

    def _name(self, key: str, text: str) -> str:
        name = clean_name(text)
        if not name or len(name) > MAX_NAME_LENGTH or not name.isprintable():
            self.fail(key[:MAX_NAME_LENGTH], f"a name needs 1 to {MAX_NAME_LENGTH} printable characters")
        return name

    def _parse(self, key: str, value: object, kind: Kind, positive: bool) -> float:
        try:
            number = parse_quantity(value, kind)
        except ValueError as error:
            self.fail(key, str(error))
        if positive and number == 0:
            self.fail(key, "must be above zero")
        return number
