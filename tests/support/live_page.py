"""A command that serves the live page, and a Chromium to look at it with."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request

from made_up_status import made_up_testbed
from waiting import wait_for

from ecomobifog.agent.protocol import wire
from ecomobifog.results.schema.status import PAGE_VARIABLE
from ecomobifog.watch.access import WebAccess
from ecomobifog.watch.board import Board
from ecomobifog.watch.local import LocalPage

CHROMIUM_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url, data=None, **headers):
    """The status and the text."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    try:
        with _DIRECT.open(urllib.request.Request(url, data, headers), timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def state_of(url, **headers):
    return json.loads(fetch(f"{url}state", **headers)[1])


def open_stream(url):
    return _DIRECT.open(f"{url}stream", timeout=60)


def stream_of(url):
    """Every state, until the server ends."""
    with open_stream(url) as stream:
        return list(map(json.loads, stream))


def ask(url, **condition):
    return fetch(f"{url}link", json.dumps(condition).encode(), Content_Type="application/json")


@contextlib.contextmanager
def serving(log, *words, enter=(), python=sys.executable, **options):
    """Gives the page's address and the process, whose output goes to `log`."""
    command = [*enter, python, "-P", "-m", "ecomobifog", *map(str, words)]
    with log.open("w") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, **options)

    def address():
        found = re.search(r"Live page: (\S+/)\s", log.read_text())
        assert found or process.poll() is None, log.read_text()
        return found and found[1]

    try:
        yield wait_for(address, "the page's address"), process
    finally:
        process.send_signal(signal.SIGTERM)
        process.wait(40)


@contextlib.contextmanager
def chromium(*flags):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[*CHROMIUM_FLAGS, *flags]
        )
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def local_page(folder, controls=True, token=None, port=0):
    """The server in this process, for the made-up testbed."""
    page = LocalPage(Board(made_up_testbed(folder)), WebAccess("127.0.0.1", port, token), controls)
    with page.serving():
        yield page


@contextlib.contextmanager
def hear(node, *notices):
    """Speak to the local page as a node does. Gives the socket."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as line:
        line.connect(os.environ[PAGE_VARIABLE])
        line.send(node.encode())
        for notice in notices:
            line.send(b"".join(wire.pack(notice)))
        yield line
