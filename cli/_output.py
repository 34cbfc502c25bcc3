"""What every command prints with."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False), flush=True)


def say(text: str) -> None:
    """Progress goes to standard error, so that `--json` leaves one object on standard output."""
    print(text, file=sys.stderr, flush=True)


def fail(message: str, as_json: bool, status: int) -> int:
    say(f"ecomobifog: {message}")
    if as_json:
        print_json({"error": message})
    return status


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
