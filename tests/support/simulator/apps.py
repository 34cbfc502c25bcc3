"""An app as the simulator sees it: outputs that can be checked, and how long each task takes."""

import zlib

from ecomobifog.simulator.scene import TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec, last_result_name


class ModelApp(Workload):
    """A value starts with its frame's number and a checksum of all that it was made from.

    In `inputs`, a name that ends in "?" is optional, a task's own name is its last result, and a name that
    starts with "@" is a state.
    """

    def __init__(
        self,
        inputs,
        work_s=lambda task, frame: 0.02,
        size_bytes=lambda name, frame: 2000,
        skips=lambda task, frame: False,
        shown=None,
    ):
        tasks = {
            name: TaskSpec(
                inputs=tuple(n.rstrip("?") for n in needs if n != name and n[0] != "@"),
                on=None,
                priority=1,
                optional=tuple(n[:-1] for n in needs if n[-1] == "?"),
                remembers=name in needs,
                states=tuple(n[1:] for n in needs if n[0] == "@"),
            )
            for name, needs in inputs.items()
        }
        taken = {name for task in tasks.values() for name in task.inputs}
        self.results = shown or tuple(task for task in tasks if task not in taken)
        self.graph = Graph("model", "", "frame", None, False, tasks, {"show": self.results})
        self.first_call = {}
        self.waits = False  # whether its tasks' time goes in waiting, as for an accelerator
        self.state_logs = []  # for each state that was made, the tasks and frames that it saw
        self._work_s, self._size_bytes, self._skips = work_s, size_bytes, skips

    def frame(self, number):
        return self._value("frame", number, 0)

    def is_skipped(self, task, values):
        spec = self.graph.tasks[task]
        return not all(values.get(name) or name in spec.optional for name in spec.inputs)

    def number_of(self, value):
        return int.from_bytes(value[:4])

    def call(self, task, number, values, states, setting=()):
        spec = self.graph.tasks[task]
        heads = [values[name][:8] for name in spec.inputs]
        heads += [values.get(last_result_name(task), b"")[:8]] * spec.remembers
        for state in spec.states:
            if state not in states:
                self.state_logs.append(states.setdefault(state, []))
            states[state].append((number, task))
            heads.append(repr(states[state]).encode())
        return (
            b""
            if self._skips(task, number)
            else self._value(task, number, zlib.crc32(b"".join(heads) + task.encode()))
        )

    def raises(self, task, number, setting):
        return False

    def cost(self, task, number, setting=()):
        time_s = self._work_s(task, number)
        return TaskCost(time_s / 1000, time_s, 0) if self.waits else TaskCost(time_s, 0, 0)

    def in_one_process(self, numbers):
        """Each of these frames' results."""
        last_results, states = {}, {}
        for number in numbers:
            values = {"frame": self.frame(number)} | last_results
            for task, spec in self.graph.tasks.items():
                values[task] = (
                    b"" if self.is_skipped(task, values) else self.call(task, number, values, states)
                )
                if spec.remembers and values[task]:
                    last_results[last_result_name(task)] = values[task]
            yield [values[name] for name in self.results]

    def _value(self, name, number, checksum):
        return (number.to_bytes(4) + checksum.to_bytes(4)).ljust(self._size_bytes(name, number))
