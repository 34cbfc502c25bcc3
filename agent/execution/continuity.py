"""What a node carries from one frame to the next: last results, and how far each state has got. No I/O.

The mobile *releases* an attempt once every earlier frame is over, and names the version of each last result
that it has committed. A task that takes a last result waits for that. A task with a state waits
for it too, unless the frame just before has already passed that state here.
"""

from collections.abc import Collection, Mapping, Sequence

from ecomobifog.agent.protocol.notices import DataFlow, Version
from ecomobifog.agent.protocol.wire import Blob
from ecomobifog.tasks.graph import Graph, last_result_name


class Continuity:
    def __init__(self, graph: Graph) -> None:
        self.takers = graph.last_result_takers()
        # A task whose result only others take waits too, since a release is what clears its old results.
        self._remembering = set(self.takers).union(*self.takers.values())
        self._groups = graph.state_groups()
        self.tasks = self._remembering.union(*self._groups.values())
        self._last_results: dict[tuple[str, Version], Blob] = {}
        self._passed: dict[str, int] = {}

    def inputs(self, tasks: Sequence[str], frame: int, flow: DataFlow) -> dict[str, Blob] | None:
        """The last results that these tasks take, or None if they must still wait."""
        if flow.committed is None:
            groups = [group for group, members in self._groups.items() if not set(members).isdisjoint(tasks)]
            in_turn = all(flow.after is not None and self._passed.get(g, -1) >= flow.after for g in groups)
            return {} if in_turn and self._remembering.isdisjoint(tasks) else None
        wanted = set(flow.committed.items())
        self._last_results = {
            key: blob for key, blob in self._last_results.items() if key in wanted or key[1][0] >= frame
        }
        keys = [key for key in wanted if not self.takers.get(key[0], set()).isdisjoint(tasks)]
        if not all(key in self._last_results for key in keys):
            return None
        return {last_result_name(key[0]): self._last_results[key] for key in keys}

    def keep_results(self, version: Version, outputs: Mapping[str, Blob]) -> None:
        """The mobile may commit these, and then need not send them back."""
        for task in self.takers.keys() & outputs.keys():
            if outputs[task]:
                self._last_results[task, version] = outputs[task]

    def keep_moved(self, flow: DataFlow, values: Mapping[str, Blob]) -> None:
        """The last results that the mobile sent, because their tasks have moved here."""
        for task, version in (flow.committed or {}).items():
            if blob := values.get(last_result_name(task)):
                self._last_results[task, version] = blob

    def note_passed(self, frame: int, flow: DataFlow, finished: Collection[str]) -> None:
        """`finished` are the tasks that this frame has run here, or skipped."""
        for group, members in self._groups.items():
            in_turn = flow.committed is not None or self._passed.get(group, -1) >= (flow.after or 0)
            if in_turn and all(task in finished for task in members):
                self._passed[group] = max(frame, self._passed.get(group, -1))
