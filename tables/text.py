"""A file of any size and encoding, as blocks of whole lines."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ecomobifog.common.config import encoding_of
from ecomobifog.common.errors import InputError
from ecomobifog.tables.answers import Question

BLOCK_CHARACTERS, LONGEST_LINE = 2**18, 2**20


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Iterator[str]]:
    """The file is read once, so it may be a pipe. A ValueError becomes an InputError that names the file."""
    try:
        with path.open("rb") as raw, np.errstate(all="ignore"):
            encoding = encoding_of(raw.peek(4))
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            with io.TextIOWrapper(raw, encoding, errors) as file:
                yield _blocks(file)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from error
    except Question as question:
        raise question.at(str(path)) from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _blocks(file: io.TextIOBase) -> Iterator[str]:
    while block := file.read(BLOCK_CHARACTERS):
        if len(rest := file.readline(LONGEST_LINE)) == LONGEST_LINE:
            raise ValueError("has a line of over a million characters; is it the right file?")
        block = (block + rest).lstrip("\ufeff").rstrip("\x1a")
        if not block.isascii():  # A damaged byte spoils only its row, and a Windows code page keeps its µ.
            block = re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), block)
        yield block if block.endswith("\n") else block + "\n"
