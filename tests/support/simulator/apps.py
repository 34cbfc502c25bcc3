"""An app as the simulator sees it: outputs that can be checked, and how long each task takes."""

import zlib

from ecomobifog.simulator.scene import FrameCosts, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec, last_result_name, latest_name


class ModelApp(Workload):
    """A value starts with its frame's number and a checksum of all that it was made from.

    In `inputs`, a name that ends in "?" is optional, a task's own name is its last result, a name that
    starts with "@" is a state, and one that starts with "%" is a knob of three values. A task with no input
    is a second source, which has stalled where it skips.
    """

    def __init__(
        self,
        inputs,
        work_s=lambda task, frame: 0.02,
        size_bytes=lambda name, frame: 2000,
        skips=lambda task, frame: False,
        shown=None,
        raises=lambda task, frame, setting: False,
    ):
        tasks = {
            name: TaskSpec(
                inputs=tuple(n.rstrip("?") for n in needs if n != name and n[0] not in "@%"),
                on=None,
                priority=1,
                optional=tuple(n[:-1] for n in needs if n[-1] == "?"),
                remembers=name in needs,
                states=tuple(n[1:] for n in needs if n[0] == "@"),
                knobs=tuple(n[1:] for n in needs if n[0] == "%"),
            )
            if needs
            else TaskSpec(("frame",), "mobile", 1, ("frame",), latest_s=0.5)
            for name, needs in inputs.items()
        }
        taken = {name for task in tasks.values() for name in task.inputs}
        self.results = shown or tuple(task for task in tasks if task not in taken)
        knobs = {knob: (3, 2, 1) for task in tasks.values() for knob in task.knobs}
        self.graph = Graph("model", "", "frame", None, False, tasks, {"show": self.results}, knobs=knobs)
        self.raises = raises
        self.first_call = {}
        self.waits = False  # whether its tasks' time goes in waiting, as for an accelerator
        self.state_logs = []  # for each state that was made, the tasks and frames that it saw
        self._work_s, self._size_bytes, self._skips = work_s, size_bytes, skips

    def frame(self, number):
        return self._value("frame", number, 0)

    def latest(self, number):
        return {
            latest_name(task): b"" if self._skips(task, number) else self._value(task, number, 1)
            for task in self.graph.second_sources
        }

    def at(self, number, setting):
        return FrameCosts(0, {}, quality=1 - sum(setting) / 20)

    def is_skipped(self, task, values):
        spec = self.graph.tasks[task]
        return not all(values.get(name) or name in spec.optional for name in spec.inputs)

    def number_of(self, value):
        return int.from_bytes(value[:4])

    def call(self, task, number, values, states, setting=()):
        spec = self.graph.tasks[task]
        if spec.latest_s:
            return values[latest_name(task)]
        heads = [values[name][:8] for name in spec.inputs]
        heads += [bytes([self.graph.values_of(setting)[knob]]) for knob in spec.knobs]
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

    def cost(self, task, number, setting=()):
        time_s = self._work_s(task, number)
        return TaskCost(time_s / 1000, time_s, 0) if self.waits else TaskCost(time_s, 0, 0)

    def in_one_process(self, numbers, settings=None):
        """Each of these frames' results. `settings` has each one's, by its number."""
        for values in self.values_in_one_process(numbers, settings):
            yield [values[name] for name in self.results]

    def values_in_one_process(self, numbers, settings=None):
        last_results, states = {}, {}
        for number in numbers:
            values = {"frame": self.frame(number)} | self.latest(number) | last_results
            setting = settings[number] if settings else ()
            for task, spec in self.graph.tasks.items():
                values[task] = (
                    b"" if self.is_skipped(task, values) else self.call(task, number, values, states, setting)
                )
                if spec.remembers and values[task]:
                    last_results[last_result_name(task)] = values[task]
            yield values

    def _value(self, name, number, checksum):
        return (number.to_bytes(4) + checksum.to_bytes(4)).ljust(self._size_bytes(name, number))
