"""The mobile's record of what outlives a frame: each task's last result, and each state's life."""

from collections import deque
from collections.abc import Mapping

from ecomobifog.agent.mobile.instructions import Log, Outputs
from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.protocol.notices import Birth, DataFlow, Version
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.results.schema.summary import StateLoss
from ecomobifog.tasks.graph import Graph, last_result_name


class Ledger:
    def __init__(self, graph: Graph) -> None:
        self._groups = graph.state_groups()
        self._remembering = graph.last_result_takers()
        self.needed = bool(self._groups or self._remembering)
        self.last_results: dict[str, Blob] = {}  # under `last_result_name`
        self.states_lost: deque[StateLoss] = deque(maxlen=1000)  # events.jsonl has them all
        self._versions: dict[str, Version] = {}
        self._holders: dict[str, set[str]] = {}  # the nodes that are known to have each task's last result
        self._last_attempt_before_loss = 0
        self._lives: dict[str, deque[Birth]] = {}  # each state's recent ones

    def release(self, plan: AppliedPlan) -> tuple[DataFlow, dict[str, Blob]]:
        """For the oldest frame in flight: the versions to use, and those that its plan's nodes lack."""
        takers, placement = self._remembering, plan.placement
        needed = {task: {placement[taker] for taker in takers[task]} for task in self._versions}
        moved = [task for task, nodes in needed.items() if not nodes <= self._holders.get(task, set())]
        self._holders |= {task: needed[task] for task in moved}
        return DataFlow(committed=dict(self._versions)), {
            task: self.last_results[last_result_name(task)] for task in moved
        }

    def forget_holders(self, last_attempt: int) -> None:
        """After any loss, since a last result may have been lost on its way or with its node."""
        self._holders.clear()
        self._last_attempt_before_loss = last_attempt

    def commit(
        self, version: Version, plan: AppliedPlan, results: Mapping[str, Blob], born: Mapping[str, Birth]
    ) -> Outputs:
        """A frame is done. These come in frame order."""
        placement = plan.placement
        for task in self._remembering:
            if results[task]:
                self.last_results[last_result_name(task)], self._versions[task] = results[task], version
                self._holders[task] = (
                    {placement[task]} if version[1] > self._last_attempt_before_loss else set()
                )
        for group in sorted(self._groups.keys() & born.keys()):
            life, lives = born[group], self._lives.setdefault(group, deque(maxlen=64))
            if lives and life not in lives:
                node, frame = placement[self._groups[group][0]], life[0]
                self.states_lost.append(StateLoss(state=group, frame=frame, node=node))
                text = f"the state {group} was lost, and started afresh on {node} at frame {frame}"
                yield Log("state-lost", text, {"state": group, "frame": frame, "node": node}, warning=True)
            if life not in lives:
                lives.append(life)
