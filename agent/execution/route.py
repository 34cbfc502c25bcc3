"""One node's view of a plan's steps, and what a skip leaves of them. No I/O.

A skipped value is not sent, and a step whose tasks are all skipped does not run. So a server that has
nothing left to do for a frame hears nothing of it. The others learn of the skip with the next message.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ecomobifog.agent.protocol.requests import Apply
from ecomobifog.tasks.graph import Graph
from ecomobifog.tasks.steps import TURN, Step


class Send(NamedTuple):
    peer: str
    names: list[str]
    relay: Sequence[str] = ()  # the servers to which the mobile must pass the skip and the turn on


@dataclass(kw_only=True)
class NumberedStep(Step):
    index: int


class NodeSteps:
    def __init__(self, plan: Apply, node: str, graph: Graph) -> None:
        self.plan, self._node, self._graph = plan, node, graph
        # A mobile of release 3aeca13 sends only our own steps. Its apps never skip.
        steps = plan.route or [replace(step, node=node) for step in plan.steps]
        self.steps = [NumberedStep(**vars(step), index=index) for index, step in enumerate(steps)]
        self.own = [step for step in self.steps if step.node == node]
        self.has_tasks = any(step.tasks for step in self.own)
        self.on_mobile = bool(self.own) and self.own[0].index == 0
        self.returns_records = plan.returns_records or plan.dataflow
        # A server's step for the records that it still holds when its own are over.
        self.closing = NumberedStep(node=node, sends=[(step.node, []) for step in steps[:1]], index=-1)
        groups = graph.state_groups().values()
        # The steps that each must let finish first, whatever its inputs.
        self.follows = {
            step.index: {
                earlier.index
                for earlier in self.own[:at]
                if not (plan.dataflow and step.tasks)
                or any({*group} & {*earlier.tasks} and {*group} & {*step.tasks} for group in groups)
            }
            for at, step in enumerate(self.own)
        }
        self.unskipped_sends = [[Send(*send) for send in step.sends] for step in (*self.steps, self.closing)]
        self.sends_to_itself = any(node in dict(step.sends) for step in self.own)
        self.after_skipping = functools.lru_cache(64)(self._after_skipping)

    def sends(self, index: int, known: frozenset[str], skipped: frozenset[str]) -> list[Send]:
        """What this step sends. `known` was skipped before it ran, and `skipped` is now."""
        if not skipped or index == self.closing.index:
            return self.unskipped_sends[index]
        step = self.steps[index]
        later = [(at, live) for at, live in enumerate(self.after_skipping(skipped)) if live]
        sends = {}
        for peer, names in step.sends:
            needed = {name for _, live in later if live.node == peer for name in live.needs}
            if values := [name for name in names if name in needed and not name.startswith(TURN)]:
                sends[peer] = values
        tokens, told = [], []
        if not self.plan.sequential:
            nodes = [live.node for _, live in later]
            if self.returns_records and index:  # One that is left with no work may hold some.
                made = set(step.tasks) - known
                unaware = (
                    live for at, live in later if at != index and made.isdisjoint(self.steps[at].needs)
                )
                nodes += [
                    peer for live in unaware for peer, names in live.sends if not skipped.issuperset(names)
                ]
            told = [node for node in dict.fromkeys(nodes) if self._concerns(node, skipped - known)]
        elif following := next(((at, live) for at, live in later if at > index), None):
            tokens, told = [f"{TURN}{following[0] - 1}"], [following[1].node]
        mobile, relay = self.steps[0].node, []
        for node in told:
            # Two servers may have no link, unless the plan sends over it anyway.
            if mobile not in (self._node, node) and node != self._node and node not in dict(step.sends):
                relay.append(node)
                node = mobile
            sends[node] = [*sends.pop(node, []), *tokens]
        return [Send(peer, names, relay if peer == mobile else ()) for peer, names in sends.items()]

    def _concerns(self, node: str, news: frozenset[str]) -> bool:
        ours = (step for step in self.steps if step.node == node)
        return node != self._node and any(not news.isdisjoint((*step.tasks, *step.needs)) for step in ours)

    def _after_skipping(self, skipped: frozenset[str]) -> Sequence[NumberedStep | None]:
        """Each step without what is skipped, or None if nothing is left of it."""
        if not skipped:
            return self.steps
        left: list[NumberedStep | None] = []
        for index, step in enumerate(self.steps):
            tasks = [task for task in step.tasks if task not in skipped]
            is_end = index in (0, len(self.steps) - 1)
            taken = step.needs if is_end else self._graph.taken_by(tasks)
            needs = [n for n in step.needs if n in taken and n not in skipped and not n.startswith(TURN)]
            needs += [f"{TURN}{index - 1}"] * (self.plan.sequential and index > 0)
            keeps = [task for task in step.keeps if task in tasks]
            left.append(replace(step, tasks=tasks, needs=needs, keeps=keeps) if tasks or is_end else None)
        return left
