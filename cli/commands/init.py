"""Write a commented testbed file and a starter app. Name each host as you would to ssh."""

import argparse
import shlex
from pathlib import Path

from ecomobifog.cli.display.output import print_json
from ecomobifog.common.config import clean_name
from ecomobifog.common.errors import MAX_NAME_LENGTH, InputError
from ecomobifog.common.paths import write_whole
from ecomobifog.deploy.starter import EXAMPLES, PLACEHOLDERS, ROLES, starter_app, starter_testbed

HOSTS = (
    "a Pi or other Linux device",
    "an Android phone with Termux, like 192.168.1.23 or ssh://phone.lan:8022",
    "a server nearby",
    "a server far away",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="where to write (default: here)")
    for role, what in zip(ROLES, HOSTS, strict=True):
        add(f"--{role}", action="append", default=[], metavar="USER@HOST", help=f"{what}; may be repeated")
    add("--example", choices=sorted(p.stem for p in EXAMPLES.glob("*.toml")), help="copy a worked example")


def main(args: argparse.Namespace) -> int:
    hosts = {role: getattr(args, role) for role in ROLES if getattr(args, role)}
    testbed, app = args.folder / "testbed.toml", args.folder / "app.py"
    if args.example and hosts:
        raise InputError("an example has its own hosts; leave out --example, or the hosts")
    if args.folder.exists() and not args.folder.is_dir():
        raise InputError(f"{args.folder} is a file; name a folder")
    if testbed.exists():
        raise InputError(f"{testbed} is there already; choose another folder, or remove it")
    name = clean_name("".join(filter(str.isprintable, args.folder.resolve().name)))[:MAX_NAME_LENGTH]
    if args.example:
        texts = {testbed: (EXAMPLES / f"{args.example}.toml").read_text(encoding="utf-8")}
    else:
        texts = {testbed: starter_testbed(name or "testbed", hosts or PLACEHOLDERS)}
    if '"app.py"' in texts[testbed] and not app.exists():  # The user's own app.py is kept, and used.
        texts[app] = starter_app()
    for path, text in texts.items():
        write_whole(path, text)
    if args.json:
        print_json({"testbed": str(testbed), "written": list(map(str, texts))})
    else:
        quoted = shlex.quote(str(testbed))
        print(f"Wrote {' and '.join(map(str, texts))}.")
        print(f"Try it on this machine:\n  ecomobifog lab {quoted} --frames 10")
        print(f"{'Install it' if hosts else 'Put in your own hosts, then install it'}:")
        print(f"  ecomobifog deploy {quoted} --install")
    return 0
