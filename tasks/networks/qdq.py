"""Keeps a statically quantised model in integers when it is cut.

Such a model wraps each float operator in DequantizeLinear and QuantizeLinear nodes, and ONNX Runtime turns
each whole group into one integer operator. A group that it does not recognise runs in floats, which is slower
and rounds differently. So each piece must show it the same groups as the whole model does.
"""

import math
from collections import defaultdict

from onnx import GraphProto, NodeProto, TensorProto, helper

from .dataflow import Dataflow, reads
from .probe import TensorSurvey

_OFFSET = helper.make_tensor("", TensorProto.INT32, [], [128])


class Groups:
    def __init__(self, flow: Dataflow, probed: TensorSurvey) -> None:
        uses: dict[str, list[NodeProto]] = defaultdict(list)
        for node in flow.nodes:
            for name in [*node.input, *set(reads(node)).difference(node.input)]:
                uses[name].append(node)
        for name in flow.outputs:
            uses[name].append(NodeProto())
        only_user = {name: nodes[0] for name, nodes in uses.items() if len(nodes) == 1}

        def is_inside(name: str) -> bool:
            user = only_user.get(name, NodeProto())
            return user.op_type == "QuantizeLinear" or (
                user.op_type in ("Relu", "Clip") and is_inside(user.output[0])
            )

        # The values on their way from an operator to its QuantizeLinear, which must cross no cut.
        self.inner_values = set(filter(is_inside, flow.spans))
        # On x86 the integer operators take unsigned values. ONNX Runtime converts a signed one only where it
        # sees both its QuantizeLinear and a DequantizeLinear with one user (qdq_s8_to_u8.cc).
        self.convertible = [
            name
            for node in flow.operators
            if node.op_type == "QuantizeLinear"
            and (name := node.output[0]) in probed.declarations
            and probed.declarations[name].type.tensor_type.elem_type == TensorProto.INT8
            and (user := only_user.get(name, NodeProto())).op_type == "DequantizeLinear"
            and user.output[0] in only_user
            and len(node.input) == len(user.input) == 3
            and math.prod(probed.shapes.get(node.input[2], [0])) == 1
        ]


def make_unsigned(piece: GraphProto, names: list[str]) -> None:
    """Convert these values as ONNX Runtime would on x86, had no cut parted their pairs."""
    for value in piece.input:
        if value.name in names:
            value.type.tensor_type.elem_type = TensorProto.UINT8
    nodes = []
    for node in piece.node:
        integers = {"QuantizeLinear": node.output, "DequantizeLinear": node.input}.get(node.op_type)
        if integers and integers[0] in names:
            wide, offset, moved, zero_point = (f"zero point of {integers[0]}, {step}" for step in range(4))
            nodes += [
                helper.make_node("Cast", [node.input[2]], [wide], to=TensorProto.INT32),
                helper.make_node("Constant", [], [offset], value=_OFFSET),
                helper.make_node("Add", [wide, offset], [moved]),
                helper.make_node("Cast", [moved], [zero_point], to=TensorProto.UINT8),
            ]
            node.input[2] = zero_point
            for attribute in node.attribute:
                if attribute.name == "output_dtype" and attribute.i == TensorProto.INT8:
                    attribute.i = TensorProto.UINT8
        nodes.append(node)
    count = len(piece.node)
    piece.node.extend(nodes)
    del piece.node[:count]
