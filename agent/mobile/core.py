"""All of the mobile's decisions: events in, with their time; instructions out.

The state machines know no sockets, files or clock, so the simulator drives the same objects as the
shell does. Each changes only its own state. It tells the others by events, and reads them through the view.
"""

from collections import deque
from collections.abc import Iterator

from ecomobifog.agent.mobile.allowances import Allowances
from ecomobifog.agent.mobile.events import Event
from ecomobifog.agent.mobile.installer import Installer
from ecomobifog.agent.mobile.instructions import Handler, Instruction
from ecomobifog.agent.mobile.membership import Membership
from ecomobifog.agent.mobile.options import RunSetup
from ecomobifog.agent.mobile.profiler import Profiler
from ecomobifog.agent.mobile.routing import Routing
from ecomobifog.agent.mobile.streaming.frames import Frames
from ecomobifog.agent.mobile.view import View


class Core:
    def __init__(self, setup: RunSetup) -> None:
        self.membership = Membership(setup)
        self.view = View(setup, self.membership)
        self.profiler = Profiler(self.view)
        self.installer = Installer(self.view, allowances := Allowances(self.view))
        self.routing = Routing(self.view, self.installer)
        self.frames = Frames(self.view, self.routing, self.installer)
        # In this order, a route is withdrawn before the frames that it lost look for another.
        self._handlers: dict[type[Event], list[Handler]] = {}
        machines = self.membership, self.profiler, allowances, self.installer, self.routing, self.frames
        for machine in machines:
            for kind, handler in machine.handlers().items():
                self._handlers.setdefault(kind, []).append(handler)

    def handle(self, event: Event, now_s: float) -> Iterator[Instruction]:
        """Each instruction is given at once, so that no frame waits for the planning that follows it."""
        events = deque([event])
        while events:
            event = events.popleft()
            for handler in self._handlers[type(event)]:
                for output in handler(event, now_s) or ():
                    if isinstance(output, Event):
                        events.append(output)
                    else:
                        yield output
