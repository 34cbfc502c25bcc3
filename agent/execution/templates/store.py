"""The agent's side: a template for each app that its mobiles run.

The first mobile's worker loads the app as any worker does. Before it runs a task, it leaves a copy of itself,
the template, which never runs one. Every later worker is a copy of that.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Collection, Hashable

from ecomobifog.agent.execution.workers.process import CannotLoad, WorkerProcess, WorkerSetup
from ecomobifog.agent.protocol.notices import Loading
from ecomobifog.agent.protocol.requests import Open

_TITLE = "ecomobifog.agent.execution.templates"
COPY_TIMEOUT_S = 30.0

log = logging.getLogger(__name__)


class Template:
    def __init__(self, app: str) -> None:
        self.users = 0
        self._app = app
        self._process: WorkerProcess | None = None
        self._unshared: set[str] = set()  # resources; the empty name is the app's own file
        self._turn = asyncio.Lock()
        self._waiting: list[Callable[[Loading], None]] = []

    @property
    def possible(self) -> bool:
        return "" not in self._unshared

    @contextlib.asynccontextmanager
    async def turn(self, on_loading: Callable[[Loading], None]) -> AsyncIterator[None]:
        """For `copy` and `take_from`. Mobiles that arrive together wait for one load, and hear of it."""
        self._waiting.append(on_loading)
        try:
            await self._turn.acquire()
        finally:
            self._waiting.remove(on_loading)
        try:
            yield
        finally:
            self._turn.release()

    def tell_waiting(self, loading: Loading) -> None:
        for on_loading in self._waiting:
            on_loading(loading)

    async def copy(self, setup: WorkerSetup) -> WorkerProcess | None:
        """None if there is no template yet, or it has died."""
        if self._process and self._process.alive:
            try:
                return await self._process.copy(setup)
            except CannotLoad as error:
                log.warning("the template of %s is lost, so it is loaded again: %s", self._app, error)
        await self.close()
        return None

    async def take_from(self, worker: WorkerProcess, tasks: Collection[str], node: str) -> None:
        """Have a new worker load what can be shared of these tasks' resources. Raises CannotLoad."""
        if hazards := await worker.load_to_share(tasks, self._unshared):
            self._unshared.update(hazards)
            for resource, what in hazards.items():
                loaded = Loading(resource=resource, elapsed_s=0).what
                log.warning("each mobile of %s loads %s anew, since it has %s", self._app, loaded, what)
        else:
            setup = WorkerSetup([_TITLE, f"node={node}", f"app={self._app}"], COPY_TIMEOUT_S, copyable=True)
            try:
                self._process = await worker.copy(setup)
            except CannotLoad as error:
                if not worker.alive:  # as when its mobile has just left
                    raise
                self._unshared.add("")
                log.warning("each mobile of %s loads the app anew, since %s", self._app, error)
            if not self.users:
                await self.close()

    async def close(self) -> None:
        if process := self._process:
            self._process = None
            await process.stop()


class Templates:
    """A template lasts for as long as a clone of its app does, so an idle server holds no model."""

    def __init__(self) -> None:
        self._by_code: dict[Hashable, Template] = {}

    def take(self, app: Open) -> Template:
        code = (app.app, app.fingerprint, (app.modules and frozenset(app.modules.items())) or None)
        template = self._by_code.setdefault(code, Template(app.app))
        template.users += 1
        return template

    async def give_back(self, template: Template) -> None:
        template.users -= 1
        if not template.users:
            self._by_code = {code: each for code, each in self._by_code.items() if each is not template}
            await template.close()
