"""Carry out the profiler's instructions: probe a link, or run frames that no sink sees."""

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.passes import Agreement, Asking, RunOn
from ecomobifog.agent.mobile.shell.delivery import Delivery
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.nodes import Nodes
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.requests import Measure, Measured, Probe
from ecomobifog.tasks.errors import AppError

PROBE_TIMEOUT_S = 120.0


async def probe_link(nodes: Nodes, asked: do.ProbeLink) -> e.LinkProbed | e.ProfilingFailed:
    sender, receiver = asked.hop
    try:
        probed = await nodes.ask(sender, Probe(to=receiver, enough_bps=asked.enough_bps), PROBE_TIMEOUT_S)
    except (Lost, Refused):
        return e.ProfilingFailed(asked.hop, None)
    return e.LinkProbed(asked.hop, probed)


class Replayer:
    def __init__(self, nodes: Nodes, view: View, delivery: Delivery, log: EventLog) -> None:
        self._nodes, self._view, self._delivery, self._log = nodes, view, delivery, log

    async def run(self, job: Asking[e.Event]) -> e.Event:
        answer: object = None
        while True:
            try:
                asked = job.throw(answer) if isinstance(answer, Exception) else job.send(answer)
            except StopIteration as end:
                return self._record(end.value)
            try:
                answer = await self._answer(asked)
            except (Lost, Refused) as error:
                answer = error
            except AppError as error:  # The quality function is at fault, so no floor can be kept.
                self._delivery.error = error  # which ends the stream
                return e.Compared(None)

    async def _answer(self, asked: RunOn | Agreement | do.Log) -> object:
        match asked:
            case RunOn(node, measure):
                return await self._measure(node, measure)
            case Agreement(_, values, reference):
                return await self._delivery.agreement(values, reference)
        self._log.write(asked)
        return None

    async def _measure(self, node: str, measure: Measure) -> Measured:
        if (offer := self._view.offers().get(node)) is None:
            raise Lost(f"{node} was lost")
        accountant = self._delivery.accountant
        if measure.aside:
            accountant.note_comparison(node, offer.power, sent_bytes=sum(map(len, measure.blobs)))
        reply = await self._nodes.ask(node, measure, measure.limit_s + self._nodes.longest_load_s)
        if measure.aside:
            accountant.note_comparison(node, offer.power, reply.tasks, 0, sum(map(len, reply.blobs)))
        else:
            accountant.note_profiling(node, offer.power, reply.tasks)
        return reply

    def _record(self, event: e.Event) -> e.Event:
        if isinstance(event, e.Compared) and event.comparison:
            self._delivery.tally.compared(event.comparison)
            if self._log.records:
                self._log.records.compared(event.comparison)
        return event
