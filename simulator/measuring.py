"""Answers what the product asks in order to profile a node or to compare settings."""

from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Any

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile.passes import Agreement, Asking, RunOn
from ecomobifog.agent.protocol.errors import Lost, Refused
from ecomobifog.agent.protocol.requests import Measure, Measured

if TYPE_CHECKING:
    from ecomobifog.simulator.world import World

SMALL_BYTES = 100

# A request: the node, its size, and what the node does with a function for its reply and that reply's size.
Ask = tuple[str, int, Callable[[Callable[[Any, int], None]], None]]


def replay(world: "World", job: Asking[e.Event]) -> Generator[Ask, Any, e.Event]:
    answer: object = None
    while True:
        try:
            asked = job.throw(answer) if isinstance(answer, Exception) else job.send(answer)
        except StopIteration as end:
            event: e.Event = end.value
            break
        match asked:
            case RunOn(node, measure):
                try:
                    answer = yield from _measure(world, node, measure)
                except Lost as error:
                    answer = error
            case Agreement(setting, values, _):
                workload = world.scene.workload
                answer = workload.at(workload.number_of(values[workload.graph.source]), setting).quality
                answer = Refused("the recording never compared that setting") if answer is None else answer
            case _:
                world.shell.observer.log(asked)
    if isinstance(event, e.Compared) and event.comparison:
        world.shell.observer.compared(event.comparison)
    return event


def _measure(world: "World", name: str, asked: Measure) -> Generator[Ask, Any, Measured]:
    if name not in world.shell.core.view.offers():
        raise Lost(f"{name} was lost")
    node, accountant, sent_bytes = world.nodes[name], world.shell.accountant, sum(map(len, asked.blobs))

    def serve(reply: Callable[[Measured, int], None]) -> None:
        node.measure(asked, lambda its: reply(its, SMALL_BYTES + sum(map(len, its.blobs))))

    if asked.aside:
        accountant.note_comparison(name, node.offer.power, sent_bytes=sent_bytes)
    answer: Measured = yield name, SMALL_BYTES + sent_bytes, serve
    if asked.aside:
        accountant.note_comparison(name, node.offer.power, answer.tasks, 0, sum(map(len, answer.blobs)))
    else:
        accountant.note_profiling(name, node.offer.power, answer.tasks)
    return answer
