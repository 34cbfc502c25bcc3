"""What the real shell and the simulator's do alike: feed the core, and make the requests that it asks for.

The coroutines here await only the abstract methods, so the simulator can run them without asyncio.
"""

import contextlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any, TypeVar

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.passes import Comparing, Profiling
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.requests import Apply, Measure, Measured, Probe, Request, Reserve, SpeedSet
from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.accountant import Accountant
from ecomobifog.results.trace import KnobComparison, Setting
from ecomobifog.testbed.model import Hop

ANSWER_TIMEOUT_S, PROBE_TIMEOUT_S = 10.0, 120.0

R = TypeVar("R")
Work = Coroutine[Any, Any, e.Event | None]
Applied = SpeedSet | Lost | Refused


class Shell(ABC):
    def __init__(
        self, core: Core, accountant: Accountant, now_s: Callable[[], float], log: Callable[[do.Log], None]
    ) -> None:
        self.core, self.accountant, self.now_s, self.log = core, accountant, now_s, log
        self.setup, self.mobile = core.view.setup, core.view.mobile
        self._longest_load_s = self.setup.testbed.stream.longest_load_s
        self._events: deque[e.Event] = deque()

    def tell(self, event: e.Event) -> None:
        """An event that an instruction causes at once waits until the rest of those are carried out."""
        self._events.append(event)
        if len(self._events) == 1:
            while self._events:
                for instruction in self.core.handle(self._events[0], self.now_s()):
                    self._carry_out(instruction)
                self._events.popleft()

    def report(self, condition: Condition, by: str) -> None:
        """It has been imposed on its link."""
        server, text = condition.server, condition.describe(by)
        state = {"state": condition.state, "rate_bps": condition.rate_bps}
        if condition.peer:
            self.log(do.Log("backhaul-condition", text, {"between": [server, condition.peer]} | state))
            return
        self.log(do.Log("condition", text, {"node": server} | state))
        if condition.state == "leave":
            self.tell(e.ServerFailed(server, "it left, as the script says"))
        self.tell(e.PingWanted([server]))

    async def measure(self, node: str, measure: Measure) -> Measured:
        if (offer := self.core.view.offers().get(node)) is None:
            raise Lost(f"{node} was lost")
        if measure.aside:
            self.accountant.note_comparison(node, offer.power, sent_bytes=sum(map(len, measure.blobs)))
        reply = await self._ask(node, measure, measure.limit_s + self._longest_load_s)
        if measure.aside:
            self.accountant.note_comparison(node, offer.power, reply.tasks, 0, sum(map(len, reply.blobs)))
        else:
            self.accountant.note_profiling(node, offer.power, reply.tasks)
        return reply

    @abstractmethod
    async def agreement(self, setting: KnobSetting, values: e.Values, reference: e.Values) -> float: ...

    @abstractmethod
    def record(self, comparison: KnobComparison) -> None: ...

    @abstractmethod
    def _spawn(self, work: Work) -> None:
        """The event that the work returns goes to the core."""

    @abstractmethod
    async def _ask(self, node: str, request: Request[R], timeout_s: float) -> R:
        """Of a server, or of the mobile itself. Raises Lost or Refused."""

    @abstractmethod
    async def _shape(self, servers: Sequence[str], rates_bps: Mapping[Hop, float]) -> Mapping[Hop, Setting]:
        """Returns the rates that took effect."""

    @abstractmethod
    async def _hand_out(self, parts: dict[str, Apply], standby: bool) -> Mapping[str, Applied]:
        """Calls `_apply` for the nodes' parts."""

    def _carry_out(self, instruction: do.Instruction) -> None:
        """Each shell carries out the others itself."""
        match instruction:
            case do.Log():
                self.log(instruction)
            case do.ProfileNode():
                self._spawn(Profiling(self, instruction).run())
            case do.CompareSettings():
                self._spawn(Comparing(self, instruction).run())
            case do.ProbeLink():
                self._spawn(self._probe_link(instruction))
            case do.AskSolver():
                self._spawn(self._solve(instruction))
            case do.InstallRoute():
                self._spawn(self._install(instruction))
            case do.Release():
                self._spawn(self._release(instruction))
            case _:
                raise TypeError(f"the shell cannot carry out {instruction}")

    async def _probe_link(self, asked: do.ProbeLink) -> e.Event:
        sender, receiver = asked.hop
        try:
            probed = await self._ask(sender, Probe(to=receiver, enough_bps=asked.enough_bps), PROBE_TIMEOUT_S)
        except (Lost, Refused):
            return e.ProfilingFailed(asked.hop, None)
        return e.LinkProbed(asked.hop, probed)

    async def _solve(self, asked: do.AskSolver) -> e.Event:
        for server in asked.servers:
            if server in self.core.membership.offers():
                try:
                    solved = await self._ask(server, asked.request, ANSWER_TIMEOUT_S)
                except (Lost, Refused) as error:
                    self.log(
                        do.Log(
                            "solver-lost", f"{server} gave no plan: {error}", {"node": server}, warning=True
                        )
                    )
                else:
                    return e.SolverAnswered(asked.number, solved, server)
        solved = await self._ask(self.mobile, asked.request, ANSWER_TIMEOUT_S)
        return e.SolverAnswered(asked.number, solved, self.mobile)

    async def _install(self, asked: do.InstallRoute) -> e.Event:
        for server, claim in asked.claims.items():
            with contextlib.suppress(Lost, Refused):  # Applying its part will find the same.
                allowance = await self._ask(server, Reserve(claim=claim), ANSWER_TIMEOUT_S)
                if not allowance.admits(claim):
                    return e.InstallFailed(
                        asked.number, f"{server} has less CPU left", allowances={server: allowance}
                    )
        parts, speeds = asked.parts(await self._shape(asked.servers, asked.rates_bps)), {}
        for node, reply in (await self._hand_out(parts, asked.standby)).items():
            if isinstance(reply, Exception):
                return e.InstallFailed(asked.number, str(reply), node if isinstance(reply, Refused) else None)
            speeds[node] = reply
        return e.RouteInstalled(asked.number, speeds)

    async def _release(self, asked: do.Release) -> None:
        if asked.lift:
            await self._shape([asked.server], {})
        if asked.part:
            await self._apply(asked.server, asked.part)

    async def _apply(self, node: str, part: Apply) -> Applied:
        if node not in self.core.view.offers():
            return Lost(f"{node} was lost")
        try:
            return await self._ask(node, part, self._longest_load_s)
        except (Lost, Refused) as error:
            return error
