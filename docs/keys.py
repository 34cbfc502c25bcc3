"""Bring the tables of reference/keys.md up to date: python docs/keys.py

The readers are the only list of keys, kinds and defaults. This script learns them by watching each reader
as it reads a small example, once without each key and once with it. The page keeps what no reader can
tell: a key's meaning, a default in *italics*, which depends on something else, and a kind that it never sees.

A table follows a line like <!-- keys FILE PLACE... -->, which names tables of the example. "." is the top.
"""

import inspect
import json
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from ecomobifog.agent.mobile.conditions import load_conditions
from ecomobifog.common.config import Table
from ecomobifog.common.errors import InputError
from ecomobifog.common.units import format_quantity
from ecomobifog.solver.formats.problem_file import load_problem
from ecomobifog.testbed.file import load_testbed
from ecomobifog.trial.experiment.trial_file import load_trial

PAGE = Path(__file__).parent / "reference" / "keys.md"
HEAD = "| Key | Kind | Default | Meaning |\n|---|---|---|---|\n"
READERS: dict[str, Callable[[Path], object]] = {
    "testbed": load_testbed,
    "problem": load_problem,
    "conditions": partial(load_conditions, servers=["my-fog", "my-cloud"]),
    "trial": load_trial,
}
# Each has every kind of table, and the keys without which some others are not read.
EXAMPLES = {
    "testbed.toml": """
        apps = ["sound"]
        links = [{ between = ["my-pi", "my-fog"] }, { between = ["my-fog", "my-cloud"] }]
        [nodes]
        my-pi = { tier = "mobile", emulate = { slowdown = 2 }, battery = "1 Wh" }
        my-fog = { tier = "fog", broker = "mqtt://localhost:1", power = { steps = [1], step_power = [1] } }
        my-cloud = { tier = "cloud", broker = "mqtt://localhost:2" }
    """,
    "problem.toml": """
        deadline = 1
        tasks = [{ name = "a", size = 0 }, { name = "b", cycles = 0 }]
        edges = [{ from = "a", to = "b", size = 1 }]
        backhauls = [
          { between = ["a", "b"], rate = 1, hop_power = 1, idle_power = 1 },
          { between = ["b", "c"], mss = 1, rtt = 1, loss = 1, hop_power = 1, idle_power = 1 },
        ]
        [nodes]
        m = { tier = "mobile", max_speed = 1, idle_power = 1, power_scale = 1, power_exponent = 1 }
        a = { tier = "fog", max_frequency = 1, idle_power = 1, steps = [1], step_power = [1] }
        b = { tier = "fog", max_speed = 1, idle_power = 1, power_scale = 1, power_exponent = 1 }
        c = { tier = "fog", max_speed = 1, idle_power = 1, power_scale = 1, power_exponent = 1 }
        [[radios]]
        server = "a"
        max_up = 1
        max_down = 1
        idle_power = 1
        distance = 1
        distance_exponent = 1
        tx_scale = 1
        tx_exponent = 1
        rx_scale = 1
        rx_exponent = 1
        base_power = 0
        tail = 0
    """,
    "conditions.toml": """
        conditions = [{ at = 0, server = "my-fog" }, { at = 0, between = ["my-fog", "my-cloud"] }]
    """,
    "trial.toml": """
        testbed = "testbed.toml"
        method = { seconds = 10 }
        bench_logs.my-pi = { file = "log.csv" }
        scenarios.a.availability = { server = "my-fog", share = 1 }
        scenarios.a.trace = { server = "my-fog", file = "trace.csv" }
        scenarios.b.availability = { between = ["my-fog", "my-cloud"], share = 1 }
        scenarios.b.trace = { between = ["my-fog", "my-cloud"], file = "trace.csv" }
    """,
    "trace.csv": "time (s),rate (Mbit/s)\n0,1\n1,2\n",
}
GETTERS = {
    "quantity": "{}",
    "optional": "{}",
    "quantities": "{}, in a list",
    "integer": "whole number",
    "flag": "true or false",
    "text": "text",
    "texts": "list of text",
    "name": "name",
    "names": "list of names",
    "choice": "{}",
    "table": "table",
    "tables": "list of tables",
    "named_tables": "tables by name",
}
UNITS = {"time": "s", "power": "W", "rate": "bit/s", "frequency": "Hz", "size": "bit", "energy": "J"}
ABSENT = object()


class Watch:
    """One reading of an example, with a key of one table left out or given a value."""

    def __init__(self, path: Path, place: str, key: str = "", value: object = ABSENT) -> None:
        self.path, self.place, self.key, self.value = path, place, key, value
        self.allowed: list[str] = []
        self.kind, self.default, self.missed = "", None, False
        self._depth = 0
        spies = {name: self._spy(name) for name in (*GETTERS, "only")}
        with patch.multiple(Table, **spies):
            try:
                READERS[path.stem](path)
            except InputError as error:
                if not key:
                    raise
                self.missed = re.search(rf"\b{key}: ", str(error)) is not None

    def _spy(self, name: str) -> Callable[..., Any]:
        real = getattr(Table, name)

        def spy(table: Table, *args: Any, **options: Any) -> Any:
            here = (table.file, table.where or ".") == (str(self.path), self.place)
            if here and name == "only":
                self._alter(table, args)
            elif here and args[0] == self.key and not self._depth:
                self._note(name, inspect.signature(real).bind(table, *args, **options).arguments)
            self._depth += 1
            try:
                return real(table, *args, **options)
            finally:
                self._depth -= 1

        return spy

    def _alter(self, table: Table, allowed: tuple[str, ...]) -> None:
        watch = self

        class Values(dict[str, Any]):
            def get(self, key: str, default: Any = None) -> Any:
                """Some readers take a plain number, or its default, without a getter."""
                if key == watch.key and isinstance(default, int | float):
                    watch.default = default
                return super().get(key, default)

        self.allowed = list(allowed)
        table.values = Values({key: value for key, value in table.values.items() if key != self.key})
        if self.value is not ABSENT:
            table.values[self.key] = self.value

    def _note(self, getter: str, given: dict[str, Any]) -> None:
        choices = given.get("choices", ())
        is_own_name = any(choice.startswith(("my-", "sound")) for choice in choices)
        listed = "name" if is_own_name else ", ".join(f'`"{choice}"`' for choice in choices)
        self.kind = GETTERS[getter].format(given.get("kind") or listed)
        if given.get("default", ...) not in (..., ""):
            self.default = given["default"]


def describe(path: Path, places: list[str], key: str) -> tuple[str, str]:
    """A key's kind and its default. The kind is empty if no getter is asked for it."""
    without = [Watch(path, place, key) for place in places]
    given = (Watch(path, place, key, value) for place in places for value in ("?", ["?"]))
    kind = next((watch.kind for watches in (without, given) for watch in watches if watch.kind), "")
    default = next((watch.default for watch in without if watch.default is not None), None)
    if default is None:
        return kind, "required" if all(watch.missed for watch in without) else "none"
    if kind in UNITS and default:
        default = format_quantity(default, UNITS[kind])
    return kind, f"`{json.dumps(default)}`"


def table(folder: Path, found: re.Match[str]) -> str:
    file, *places = found["where"].split()
    path = folder / f"{file}.toml"
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in found["rows"].splitlines()[2:]]
    written = {row[0].strip("`"): row[1:] for row in rows}
    keys_at = {place: Watch(path, place).allowed for place in places}
    allowed = [key for keys in keys_at.values() for key in keys]
    lines = []
    for key in dict.fromkeys([*filter(allowed.__contains__, written), *allowed]):
        old_kind, old_default, meaning = written.get(key, ("", "", ""))
        kind, default = describe(path, [place for place in places if key in keys_at[place]], key)
        default = old_default if old_default.startswith("*") else default
        lines.append(f"| `{key}` | {kind or old_kind} | {default} | {meaning} |\n")
    return f"<!-- keys {found['where']} -->\n{HEAD}{''.join(lines)}"


def updated(page: str) -> str:
    with tempfile.TemporaryDirectory() as name:
        for file, text in EXAMPLES.items():
            Path(name, file).write_text(text)
        return re.sub(r"<!-- keys (?P<where>.+) -->\n(?P<rows>(?:\|.*\n)*)", partial(table, Path(name)), page)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
