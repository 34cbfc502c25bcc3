"""Write reference/commands.md from the commands' own parsers: python docs/commands.py"""

import argparse
import importlib
from pathlib import Path

from ecomobifog.cli import COMMANDS

PAGE = Path(__file__).parent / "reference/commands.md"
HEAD = """\
# Commands

<!-- Written by docs/commands.py from the commands' help. Edit that, and run the script. -->

Every command also takes `--help`, and `--json`, which prints one JSON object on stdout. Unless it says
otherwise, it exits with 0 on success, 1 on failure, 2 for bad input and 130 on Ctrl-C.
"""


def parser_of(name: str) -> argparse.ArgumentParser:
    module = importlib.import_module(f"ecomobifog.cli.commands.{name}")
    parser = argparse.ArgumentParser(prog=f"ecomobifog {name}", description=module.__doc__, add_help=False)
    module.configure(parser)
    return parser


def _value(action: argparse.Action) -> str:
    choices = "{" + ",".join(action.choices) + "}" if action.choices else None
    value = action.metavar or choices or action.dest.upper()
    return f"[{value}]" if action.nargs == "?" else str(value)


def _item(action: argparse.Action) -> str:
    words = [", ".join(action.option_strings), _value(action) if action.nargs != 0 else ""]
    meaning = f": {action.help % vars(action)}" if action.help else ""
    return f"- `{' '.join(filter(None, words))}`{meaning}"


def page() -> str:
    parts = [HEAD]
    listed_under: dict[str, str] = {}  # A flag that several commands share is described once.
    for name in sorted(COMMANDS, key=lambda name: name != "run"):
        parser = parser_of(name)
        items, shared = [], {}
        for action in parser._actions:
            if action.help == argparse.SUPPRESS:
                continue
            first = listed_under.setdefault(_item(action), name)
            if first == name or not action.option_strings:
                items.append(_item(action))
            else:
                shared.setdefault(first, []).append(f"`{action.option_strings[0]}`")
        items += [f"- As for [`{first}`](#{first}): {', '.join(flags)}" for first, flags in shared.items()]
        parts.append(f"## {name}\n\n{parser.description.strip()}\n\n" + "\n".join(items) + "\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
