"""All of the mobile's decisions: events in, with their time; instructions out.

The state machines know no sockets, files or clock, so the simulator drives the same objects as the
shell does. Each changes only its own state. It tells the others by events, and reads them through the view.
"""

from collections import deque

from ecomobifog.agent.mobile.events import Event
from ecomobifog.agent.mobile.instructions import Handler, Instruction
from ecomobifog.agent.mobile.membership import Membership
from ecomobifog.agent.mobile.options import RunSetup
from ecomobifog.agent.mobile.planning.backup import Backup
from ecomobifog.agent.mobile.planning.planner import Planner
from ecomobifog.agent.mobile.profiler import Profiler
from ecomobifog.agent.mobile.profiling.profile import Profile
from ecomobifog.agent.mobile.streaming.frames import Frames
from ecomobifog.agent.mobile.view import View


class Core:
    def __init__(self, setup: RunSetup) -> None:
        self.membership = Membership(setup)
        self.view = View(
            setup,
            self.membership,
            Profile(setup.options.pipelined, setup.graph.source, setup.options.stream.deadline_s),
        )
        self.planner = Planner(self.view)
        self.profiler = Profiler(self.view, self.planner)
        self.backup = Backup(self.view, self.planner)
        self.frames = Frames(self.view, self.planner, self.backup)
        # In this order, a plan is withdrawn before the frames that it lost look for another.
        self._handlers: dict[type[Event], list[Handler]] = {}
        rooms = self.planner.chooser.rooms
        for machine in (self.membership, self.profiler, self.planner, rooms, self.backup, self.frames):
            for kind, handler in machine.handlers().items():
                self._handlers.setdefault(kind, []).append(handler)

    def handle(self, event: Event, now_s: float) -> list[Instruction]:
        events, instructions = deque([event]), []
        while events:
            event = events.popleft()
            for handler in self._handlers[type(event)]:
                for output in handler(event, now_s) or ():
                    if isinstance(output, Event):
                        events.append(output)
                    else:
                        instructions.append(output)
        return instructions
