"""Publish the mobile's status without waking a radio for it. What it sends is the same, watched or not."""

import asyncio
import contextlib
import math
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from ecomobifog.agent.mobile.conditions import Condition, read_condition
from ecomobifog.agent.mobile.shell.summary import STATUS_S
from ecomobifog.agent.mobile.shell.watching.news import Cursor, NewsBuilder
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.process.page_link import PageLink
from ecomobifog.agent.protocol import wire
from ecomobifog.agent.transport.network import Network
from ecomobifog.common.background import Background
from ecomobifog.common.config import Table
from ecomobifog.common.typed import Plain, as_fields
from ecomobifog.results.schema.news import PreviewNews
from ecomobifog.results.schema.status import PAGE_VARIABLE, MobileStatus

if TYPE_CHECKING:
    from ecomobifog.agent.mobile.shell.watching.preview import Previewer

PREVIEW_S = 1.9
LAST_WORD_S = 0.2


class StatusSender:
    """One broker is enough, as those who watch listen on all. A page on this host needs none."""

    def __init__(
        self,
        network: Network,
        view: View,
        status: Callable[[], MobileStatus],
        news: NewsBuilder,
        previewer: "Previewer | None",
        impose: Callable[[Condition, str], None],
    ) -> None:
        self._network, self._view, self._status = network, view, status
        self._news, self._previewer, self._impose = news, previewer, impose
        self._sent_s = self._previewed_s = -math.inf
        self._brokers_cursor, self._page_cursor = Cursor(), Cursor()
        self._preview: tuple[PreviewNews, bytes | None] | None = None
        self._background = Background()
        address = os.environ.pop(PAGE_VARIABLE, None)
        self._page = PageLink(address, view.mobile, self._on_request) if address else None
        # While a trial measures this host, its page hears only the run's last word.
        self._live_page = None if news.trial and news.trial.measuring else self._page

    def offer(self, server: str) -> None:
        """The radio to this server is awake now."""
        if time.monotonic() >= self._sent_s + 0.9 * STATUS_S and not len(self._background):
            connection = (channel := self._network.channel(server)).connection
            if not channel.cut:
                self._sent_s = time.monotonic()
                # Every node may read a status, so a preview for a page on this host stays off the brokers.
                payload = self._payload(self._status(), self._brokers_cursor, with_preview=not self._page)
                self._background.start(connection.publish(self._topic(), payload))
                if self._live_page:
                    self._live_page.send(payload)

    async def tick(self, status: MobileStatus) -> None:
        """Once a second. The status goes over a link that has no sleep to lose, if there is one."""
        for server in self._in_reach():
            if not self._view.sleeps(server):
                self.offer(server)
        if self._news.last_stall > self._brokers_cursor.event and (in_reach := self._in_reach()):
            self.offer(in_reach[0])  # A stalled stream wakes no radio, so nobody would hear of it.
        if self._previewer and time.monotonic() >= self._previewed_s + PREVIEW_S:
            self._previewed_s = time.monotonic()
            self._preview = await asyncio.to_thread(self._previewer.make)
            status = self._status()
        if self._live_page and (self._preview or time.monotonic() >= self._sent_s + 1.5 * STATUS_S):
            self._live_page.send(self._payload(status, self._page_cursor, with_preview=True))

    async def say_last_word(self) -> None:
        """The final counts. The energy window has ended, and the run has just asked every server in reach."""
        await self._background.close()
        status = self._status()
        if self._page:
            self._page.send(self._payload(status, self._page_cursor, ended=True))
        for server in self._in_reach()[:1]:
            payload = self._payload(status, self._brokers_cursor, ended=True)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(LAST_WORD_S):
                    await self._network.channel(server).connection.publish(self._topic(), payload)

    async def close(self) -> None:
        await self._background.close()
        if self._page:
            self._page.close()

    def _in_reach(self) -> list[str]:
        return [
            member.name
            for member in self._view.membership
            if member.state != "away" and not self._network.channel(member.name).cut
        ]

    def _topic(self) -> str:
        return self._network.topics.notice("status", self._network.name)

    def _payload(
        self, status: MobileStatus, cursor: Cursor, with_preview: bool = False, ended: bool = False
    ) -> bytes:
        preview = jpeg = None
        if with_preview and self._preview:
            (preview, jpeg), self._preview = self._preview, None
        fields = as_fields(status) | {"news": self._news.build(cursor, preview, ended)}
        return b"".join(wire.pack(wire.Message("status", fields, [jpeg] if jpeg else [])))

    def _on_request(self, request: Plain) -> None:
        """The lab's page asks for a condition, in the words of a conditions file."""
        servers = [member.name for member in self._view.membership]
        condition = read_condition(Table(request | {"at": 0}, "the page's request"), servers)
        self._impose(condition, "request of the live page")
