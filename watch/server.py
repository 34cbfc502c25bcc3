"""The HTTP server: the page, its state as a stream of JSON lines, /metrics, and the lab's one control."""

import asyncio
import base64
import contextlib
import hashlib
import json
import logging
import os
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from ecomobifog.agent.protocol.wire import Message
from ecomobifog.common.errors import InputError
from ecomobifog.common.typed import Plain
from ecomobifog.results.schema.news import TrialNews
from ecomobifog.watch import metrics
from ecomobifog.watch.access import WebAccess
from ecomobifog.watch.board import Board
from ecomobifog.watch.view import page_state

# A page is sent its state after each notice, within these bounds.
SOONEST_S, LATEST_S = 0.3, 1.0
MAX_REQUEST_BYTES = 2048
_FOLDER = Path(__file__).with_name("page")
_SCRIPTS = ("parts.js", "graph.js", "charts.js", "panels.js", "main.js")

# Imposes a condition on a mobile's link, or raises InputError.
Control = Callable[[str, Plain], None]


class PageServer:
    def __init__(self, board: Board, access: WebAccess, control: Control | None = None) -> None:
        self.problems: Callable[[], list[str]] = list
        self.requests_while_held = 0
        self._board, self._access, self._control = board, access, control
        self._html, self._headers = _document()
        self._changed = asyncio.Event()
        self._closing = False

    def hear(self, sender: str, notice: Message) -> None:
        self._board.hear(sender, notice, time.monotonic())
        if not self._board.held:
            self._wake()

    def tell_trial(self, trial: TrialNews) -> None:
        self._board.tell_trial(trial, time.monotonic())
        self._wake()

    @contextlib.asynccontextmanager
    async def listening(self) -> AsyncIterator[str]:
        """Gives the page's address."""
        app = web.Application(middlewares=[self._guard], client_max_size=MAX_REQUEST_BYTES)
        app.on_response_prepare.append(self._add_headers)
        app.router.add_get("/", self._page)
        app.router.add_get("/state", self._state)
        app.router.add_get("/stream", self._stream, allow_head=False)
        app.router.add_get("/metrics", self._metrics)
        if self._control:
            app.router.add_post("/link", self._link)
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5, handler_cancellation=True)
        await runner.setup()
        try:
            host, port = self._access.host, self._access.port
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno else error
                raise OSError(
                    f"cannot serve the page on port {port} of {host}: {cause}; "
                    "give --web another port or address, or 0 for any free port"
                ) from None
            yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
        finally:
            self._closing = True
            self._wake()
            await runner.cleanup()

    def _wake(self) -> None:
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self.requests_while_held += self._board.held
        if (denial := self._access.denial(request.headers)) is None:
            return await handler(request)
        if denial.status != 401:
            return web.Response(status=denial.status, text=denial.why)
        text, kind = (self._html, "text/html") if request.path == "/" else (denial.why, "text/plain")
        return web.Response(status=401, text=text, content_type=kind, headers={"WWW-Authenticate": "Bearer"})

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(self._headers)

    async def _page(self, request: web.Request) -> web.Response:
        return web.Response(text=self._html, content_type="text/html")

    async def _state(self, request: web.Request) -> web.Response:
        return web.json_response(self._state_for(request))

    async def _metrics(self, request: web.Request) -> web.Response:
        body = metrics.exposition(self._board, time.monotonic())
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        # Or nginx holds the lines back until its buffer is full.
        headers = {"Content-Type": "application/x-ndjson", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=headers)
        await response.prepare(request)
        with contextlib.suppress(ConnectionError):
            while True:
                changed, last = self._changed, self._closing
                line = json.dumps(self._state_for(request), separators=(",", ":")) + "\n"
                await response.write(line.encode())
                if last:
                    break
                await asyncio.sleep(SOONEST_S)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(None if self._board.held else LATEST_S - SOONEST_S):
                        await changed.wait()
        return response

    async def _link(self, request: web.Request) -> web.Response:
        assert self._control
        # No form can send this type, so even a browser that sends no Origin must ask first, and is refused.
        if request.content_type != "application/json":
            return web.Response(status=415, text="Send JSON.")
        try:
            asked = json.loads(await request.read())
            if not (isinstance(asked, dict) and isinstance(mobile := asked.pop("mobile", None), str)):
                raise InputError('send an object like {"mobile": "phone", "server": "fog", "state": "off"}')
            self._control(mobile, asked)
        except (InputError, ValueError, RecursionError) as error:
            return web.Response(status=400, text=str(error).encode(errors="replace").decode())
        return web.Response(status=204)

    def _state_for(self, request: web.Request) -> Plain:
        state = page_state(self._board, request.query.get("mobile"), time.monotonic())
        return state | {"controls": self._control is not None, "problems": self.problems()}


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a traceback for each request that is not HTTP, such as a browser's try at HTTPS."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _document() -> tuple[str, dict[str, str]]:
    """The page, with the headers that let it load nothing else.

    It holds nothing of the testbed, so it may also be what asks for the token.
    """
    style, script = _text("page.css"), "".join(map(_text, _SCRIPTS))
    html = _text("page.html").replace("/*STYLE*/", style).replace("/*SCRIPT*/", script)
    policy = [
        "default-src 'none'",
        f"style-src {_hash(style)}",
        f"script-src {_hash(script)}",
        "connect-src 'self'",
        "img-src data:",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
        "require-trusted-types-for 'script'",  # No string can become markup.
    ]
    return html, {
        "Content-Security-Policy": "; ".join(policy),
        "Cross-Origin-Resource-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }


def _text(name: str) -> str:
    return (_FOLDER / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
