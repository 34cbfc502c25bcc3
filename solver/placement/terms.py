"""Under SEQ and STS, at a given price of time, a placement's cost is a sum of small terms."""

from collections import defaultdict

import numpy as np

from ecomobifog.solver.budget import in_time, quick_steps
from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.placement.elimination import Elimination, Scope

FORBIDDEN = 1e200  # finite, so that differences of costs are never NaN
_MAX_OUTPUT_ENTRIES = 750  # in one table over a task and all its consumers
_MAX_SIZES = 8
_EACH = slice(None)
_SIZE_STEP = 0.15  # as a logarithm; further from the largest edge, the steps double


class Terms:
    """The terms for placements on `nodes` nodes, of which the first is the mobile.

    The variables are the tasks that may leave the mobile. An output that is sent once makes a term over its
    task and all its consumers. Where that would be too large, each node gets a variable that says how much
    of the output it receives.

    Where frames differ, an output that is sent once has the greatest size, mean size and share of its edges
    to a node. The terms price only the first of those edges, which never costs more.

    With `waits`, each edge has a cost for its consumer's wait as well, and a message costs as much as the
    costliest of its edges.
    """

    def __init__(self, model: Model, nodes: int, max_entries: int, halt: float, waits: bool = False) -> None:
        self._nodes, self._waits, self._halt = nodes, waits, halt
        movable: Array = model.allowed[:, 1:].any(1)
        self.free, self._home = movable.nonzero()[0], (~movable).nonzero()[0]
        if waits:
            # Where it has the choice, a beam then places the longest tasks first.
            self.free = self.free[model.task_fixed_s[self.free, -1].argsort()]
        self._variable = {task: v for v, task in enumerate(self.free.tolist())}
        self._sizes = [nodes] * len(self.free)
        # Leaving out the smallest edges of a huge graph weakens the bound, and keeps it a bound.
        most = max_entries // nodes ** (3 if model.send_once and nodes > 8 else 2)
        self.complete = most >= len(model.bits)  # whether the terms hold every bit
        self._bits = model.bits[:most, None, None, None]
        self.edge_count = len(self._bits)
        sizes = [model.bits, model.mean_bits, model.share] if model.mean or model.radios else [model.bits]
        if waits:
            # A long task leaves its input little time, which makes the input costlier.
            urgency = np.exp(3 * np.minimum(model.task_fixed_s[model.target, -1] / model.limit_s, 1))
            size, largest = np.log1p(model.bits * urgency), np.zeros(len(movable))
            np.maximum.at(largest, model.source, size)
            below = (largest[model.source] - size) / _SIZE_STEP
            sizes = [-np.floor(np.log2(1 + below))]
        self._edge_sizes = list(zip(*[column[:most].tolist() for column in sizes], strict=True))
        self._ends = list(zip(model.source[:most].tolist(), model.target[:most].tolist(), strict=True))
        self._edges: list[tuple[int | slice, ...]] = []
        self._outputs: list[list[int]] = []
        self._copies: list[tuple[list[int], list[int], int, int | slice]] = []
        self._needs: list[Array] = []
        self._lone_waits: list[tuple[int | slice, ...]] = []
        self._wait_scopes: list[Scope] = []
        self._grids: dict[int, list[Array]] = {}
        self._edge_scopes: list[Scope] = []
        self._output_scopes: list[Scope] = []
        self._copy_scopes: list[Scope] = []
        self._need_scopes: list[Scope] = []
        outputs = defaultdict(list)
        for edge, (source, _) in enumerate(quick_steps(self._ends, halt)):
            if model.send_once:
                outputs[source].append(edge)
            else:
                self._add_edge(edge)
        for edges in in_time(outputs.values(), halt):
            self._add_output(edges)
            if len(sizes) > 1:
                self.complete &= bool(
                    (np.diff([self._edge_sizes[edge] for edge in edges], axis=0) <= 0).all()
                )
        leader = model.leader.tolist()
        self._ties = [self._scope(leader[task], task) for task in self._variable if leader[task] != task]
        scopes = [(), *[(variable,) for variable in range(len(self.free))], *self._edge_scopes]
        scopes += self._output_scopes + self._copy_scopes + self._wait_scopes
        scopes += self._need_scopes + self._ties
        self.elimination = Elimination(self._sizes, scopes, max_entries, halt)
        self.entries = self.elimination.entries + (len(self._ends) * nodes + len(movable)) * nodes

    def _scope(self, *tasks: int) -> Scope:
        return tuple([self._variable[task] for task in tasks if task in self._variable])

    def _axis(self, task: int) -> int | slice:
        return _EACH if task in self._variable else 0

    def _add_edge(self, edge: int) -> None:
        ends = self._ends[edge]
        source, target = self._variable.get(ends[0]), self._variable.get(ends[1])
        if source is not None and target is not None:
            self._edges.append((edge,))
            self._edge_scopes.append((source, target))
        elif source is not None:
            self._edges.append((edge, _EACH, 0))
            self._edge_scopes.append((source,))
        elif target is not None:
            self._edges.append((edge, 0))
            self._edge_scopes.append((target,))

    def _add_output(self, edges: list[int]) -> None:
        scope = self._scope(self._ends[edges[0]][0], *[self._ends[edge][1] for edge in edges])
        if len(edges) == 1:
            self._add_edge(edges[0])
        elif len(scope) > 2 and self._nodes ** len(scope) > _MAX_OUTPUT_ENTRIES:
            self._add_copies(edges)
        elif scope:
            self._outputs.append(edges)
            self._output_scopes.append(scope)

    def _add_copies(self, edges: list[int]) -> None:
        source, sizes = self._ends[edges[0]][0], self._edge_sizes
        edges = sorted(edges, key=sizes.__getitem__, reverse=True)
        # One edge for each size, smallest first. An edge between two of these counts as the smaller.
        levels = list({sizes[edge]: edge for edge in reversed(edges)}.values())
        self.complete &= len(levels) <= _MAX_SIZES
        if len(levels) > _MAX_SIZES:
            levels = [levels[i * (len(levels) - 1) // (_MAX_SIZES - 1)] for i in range(_MAX_SIZES)]
        last = {sizes[edge]: place for place, edge in enumerate(edges)}
        places = [last[sizes[level]] for level in levels]
        for edge in edges if self._waits else []:
            self._lone_waits.append((edge, *map(self._axis, self._ends[edge])))
            self._wait_scopes.append(self._scope(*self._ends[edge]))
        for node in in_time(range(0 if source in self._variable else 1, self._nodes), self._halt):
            copy = len(self._sizes)
            self._sizes.append(len(levels) + 1)
            self._copies.append((edges, places, node, self._axis(source)))
            self._copy_scopes.append((copy, *self._scope(source)))
            for edge in edges:
                target = self._ends[edge][1]
                need = np.zeros((len(levels) + 1, self._nodes, 1))
                need[: sum(sizes[level] <= sizes[edge] for level in levels), node] = FORBIDDEN
                self._needs.append(need[:, self._axis(target)])
                self._need_scopes.append((copy, *self._scope(target)))

    def placements(self, values: Array) -> Array:
        """Each task's node, from the variables' values in the last axis."""
        nodes = np.zeros((*values.shape[:-1], len(self.free) + len(self._home)), dtype=np.intp)
        nodes[..., self.free] = values[..., : len(self.free)]
        return nodes

    def edge_costs(self, bit_j: Array, message_j: Array) -> Array:
        """From the costs on each link. Where frames differ, those already have a first axis of edges."""
        edge_j: Array = self._bits * bit_j
        edge_j += message_j  # in place, since on many nodes this is the largest array
        return edge_j

    def tables(self, task_j: Array, edge_j: Array, wait_j: Array = None) -> list[Array]:
        """From the costs of each task on each node, and of each edge on each link. Cases come last."""
        cases, whole_j = task_j.shape[-1], edge_j + wait_j if self._waits else edge_j
        tables = [
            np.add.reduce(task_j[:, 0].take(self._home, axis=0)),
            *map(task_j.__getitem__, self._variable),
            *map(whole_j.__getitem__, self._edges),
        ]
        for edges in in_time(self._outputs, self._halt):
            tables.append(
                self._awaited(edges, edge_j, wait_j) if self._waits else self._output(edges, edge_j)
            )
        for edges, places, node, axis in in_time(self._copies, self._halt):
            # A size stands for the larger ones too, whose means may be smaller.
            sent_j = np.minimum.accumulate(edge_j[edges, axis, node])[places]
            tables.append(np.concatenate([np.zeros_like(sent_j[:1]), sent_j]))
        tables += [wait_j[index] for index in self._lone_waits]
        rules = self._needs + [FORBIDDEN * (1 - np.eye(self._nodes))[..., None] for _ in self._ties]
        return tables + [
            np.broadcast_to(rule, (*rule.shape[:-1], cases)) for rule in quick_steps(rules, self._halt)
        ]

    def _grid(self, edges: list[int]) -> list[Array]:
        """The nodes of an output's task and consumers, each along its own axis of their table."""
        if edges[0] not in self._grids:
            tasks = [self._ends[edges[0]][0], *[self._ends[edge][1] for edge in edges]]
            axes = iter(np.indices((self._nodes,) * len(self._scope(*tasks)), sparse=True))
            self._grids[edges[0]] = [next(axes) if t in self._variable else np.zeros((), int) for t in tasks]
        return self._grids[edges[0]]

    def _awaited(self, edges: list[int], edge_j: Array, wait_j: Array) -> Array:
        source, *targets = self._grid(edges)
        there, sent_j, waits_j = np.eye(self._nodes)[..., None], 0.0, 0.0
        for edge, target in zip(edges, targets, strict=True):
            sent_j = np.maximum(sent_j, edge_j[edge][source] * there[target])
            waits_j = waits_j + wait_j[edge][source, target]
        return np.sum(sent_j, axis=-2) + waits_j

    def _output(self, edges: list[int], edge_j: Array) -> Array:
        """Each consumer pays for its edge unless an earlier one, whose edge is no smaller, is on its node."""
        source, *targets = self._grid(edges)
        total = np.zeros(())
        for i, (edge, target) in enumerate(zip(edges, targets, strict=True)):
            first = np.ones((), dtype=bool)
            for earlier in targets[:i]:
                first = first & (earlier != target)
            total = total + edge_j[edge][source, target] * first[..., None]
        return total
