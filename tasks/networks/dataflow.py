"""An ONNX graph as a sequence of operators, and the values that flow between them."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator

from onnx import GraphProto, NodeProto

from ..errors import AppError

# Two copies of one of these would give two values.
_RANDOM = ("Random", "Bernoulli", "Multinomial", "Dropout")


class Dataflow:
    """A value that depends on no input is a constant. It never crosses a cut: each piece makes its own.

    Each piece also has its own copy of a DequantizeLinear, so that the integers cross and not the floats.
    """

    def __init__(self, graph: GraphProto) -> None:
        constants = _stored(graph)
        self.inputs = [value.name for value in graph.input if value.name not in constants]
        self.outputs = list(dict.fromkeys(value.name for value in graph.output))
        self.nodes = _needed(_in_order(graph), self.outputs)
        self.operators: list[NodeProto] = []
        self._constant_nodes: list[NodeProto] = []
        self._dequantisers: dict[str, NodeProto] = {}
        for node in self.nodes:
            if constants.issuperset(reads(node)) and not _is_random(node):
                constants.update(writes(node))
                self._constant_nodes.append(node)
            elif node.op_type == "DequantizeLinear" and constants.issuperset(reads(node)[1:]):
                self._dequantisers[node.output[0]] = node
            else:
                self.operators.append(node)
        # A value crosses the cut before operator i if first <= i <= last.
        first = dict.fromkeys(self.inputs, 0)
        last: dict[str, int] = {}
        for position, node in enumerate(self.operators):
            first |= dict.fromkeys(writes(node), position + 1)
            last |= dict.fromkeys(map(self._as_sent, reads(node)), position)
        last |= dict.fromkeys(map(self._as_sent, self.outputs), len(self.operators))
        self.spans = {name: (position, last[name]) for name, position in first.items() if name in last}

    def crossing(self, position: int) -> list[str]:
        return [name for name, (first, last) in self.spans.items() if first <= position <= last]

    def with_dequantisers(self, operators: list[NodeProto], outputs: Iterable[str]) -> list[NodeProto]:
        waiting, nodes = dict(self._dequantisers), []
        for node in operators:
            nodes += [*(waiting.pop(name) for name in reads(node) if name in waiting), node]
        return nodes + [waiting[name] for name in outputs if name in waiting]

    def with_constants(self, operators: list[NodeProto], outputs: Iterable[str]) -> list[NodeProto]:
        """The operators, after the nodes that make the constants which they or the outputs need."""
        wanted = [*outputs, *(name for node in operators for name in reads(node))]
        return _needed(self._constant_nodes, wanted) + operators

    def _as_sent(self, name: str) -> str:
        return self._dequantisers[name].input[0] if name in self._dequantisers else name


def subgraphs(node: NodeProto) -> Iterator[GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def reads(node: NodeProto) -> list[str]:
    """Its inputs, and what the bodies of an If, Loop or Scan take from around them."""
    names = [name for name in node.input if name]
    for body in subgraphs(node):
        own = _stored(body) | {value.name for value in body.input}
        own.update(name for inner in body.node for name in inner.output)
        used = [*(name for inner in body.node for name in reads(inner)), *(v.name for v in body.output)]
        names += [name for name in used if name not in own]
    return list(dict.fromkeys(names))


def writes(node: NodeProto) -> list[str]:
    return [name for name in node.output if name]


def _stored(graph: GraphProto) -> set[str]:
    return {t.name for t in graph.initializer} | {t.values.name for t in graph.sparse_initializer}


def _is_random(node: NodeProto) -> bool:
    inner = (inner for body in subgraphs(node) for inner in body.node)
    return node.op_type.startswith(_RANDOM) or any(map(_is_random, inner))


def _needed(nodes: list[NodeProto], names: Iterable[str]) -> list[NodeProto]:
    wanted, kept = set(names), []
    for node in reversed(nodes):
        if not wanted.isdisjoint(writes(node)):
            wanted.update(reads(node))
            kept.append(node)
    return kept[::-1]


def _in_order(graph: GraphProto) -> list[NodeProto]:
    """The file's order, but for nodes that come before their inputs, as some converters leave them."""
    nodes = list(graph.node)
    made = {name for node in nodes for name in writes(node)}
    waits = [made.intersection(reads(node)) for node in nodes]
    readers = defaultdict(list)
    for index, names in enumerate(waits):
        for name in names:
            readers[name].append(index)
    ready, order = [index for index, names in enumerate(waits) if not names], []
    while ready:
        order.append(nodes[heapq.heappop(ready)])
        for name in writes(order[-1]):
            for index in readers.pop(name, ()):
                waits[index].remove(name)
                if not waits[index]:
                    heapq.heappush(ready, index)
    if len(order) < len(nodes):
        raise AppError("has operators that form a cycle; export it again")
    return order
