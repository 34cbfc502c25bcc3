"""The flags that serve the live page."""

import argparse
import contextlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ecomobifog.cli.display.output import say
from ecomobifog.common.errors import InputError
from ecomobifog.testbed.model import Testbed
from ecomobifog.watch.access import WebAccess

if TYPE_CHECKING:
    from ecomobifog.watch.local import LocalPage


def add_web_flags(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    add = parser.add_argument_group("the live page", "docs/how-to/watch.md explains it.").add_argument
    add(
        "--web",
        metavar="[ADDRESS:]PORT",
        default=default,
        help="serve the page and /metrics here; on loopback unless an address is given, and port 0 is any "
        f"free one{f' (default: {default})' if default else ''}",
    )
    add("--token-file", type=Path, metavar="FILE", help="holds the token to ask for; needed off loopback")


def read_web_flags(args: argparse.Namespace) -> WebAccess | None:
    if args.web is None:
        if args.token_file:
            raise InputError("--token-file is for the live page; add --web PORT")
        return None
    access = WebAccess.read(args.web, args.token_file)
    if missing := [name for name in ("aiohttp", "prometheus_client") if not importlib.util.find_spec(name)]:
        raise InputError(
            f'the live page needs {" and ".join(missing)}; run pip install ".[web]" in the project\'s folder'
        )
    return access


def announce(url: str, access: WebAccess) -> None:
    say(f"Live page: {url}" + (" (it asks for the token)" if access.token else ""))


@contextlib.contextmanager
def local_page(
    access: WebAccess | None, testbed: Testbed, *, in_lab: bool, controls: bool
) -> Iterator["LocalPage | None"]:
    if access is None:
        yield None
        return
    from ecomobifog.watch.board import Board
    from ecomobifog.watch.local import LocalPage

    page = LocalPage(Board(testbed, in_lab), access, controls)
    with page.serving():
        announce(page.url, access)
        yield page
