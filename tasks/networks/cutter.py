"""The process that cuts a model: a request in JSON on its input, and an answer on its output.

All pieces point into one file of weights, so shared weights are stored once, and a piece reads only its own.
"""

import json
import os
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import onnx
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, inliner
from onnx.external_data_helper import ExternalDataInfo, set_external_data

from ..errors import AppError
from .cuts import choose_cuts, work
from .dataflow import Dataflow, reads, subgraphs, writes
from .manifest import CutIndex, Piece, piece_file
from .probe import TensorSurvey, input_type, probe
from .qdq import Groups, make_unsigned

_WEIGHTS = "weights.bin"
# Smaller tensors may be shapes or axes, which shape inference reads only from the model's own file.
_LEAST_EXTERNAL_BYTES = 1024
_ALIGNMENT_BYTES = 4096  # ONNX Runtime maps the file into memory


def cut(path: Path, folder: Path, pieces: int, shapes: dict[str, list[int]]) -> list[str]:
    """Write the pieces and their manifest. Returns the model's external data files, relative to it."""
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
    except Exception as error:
        raise AppError(f"cannot be read as an ONNX model ({error}); export or copy it again") from None
    data_files = _move_weights(model, path, folder / _WEIGHTS)
    if model.functions:  # A call is one operator, which could be neither cut nor weighed.
        try:
            model = inliner.inline_local_functions(model)
        except Exception as error:
            raise AppError(f"has local functions that cannot be inlined ({error}); export it again") from None
    flow = Dataflow(model.graph)
    if not (flow.inputs and flow.operators):
        raise AppError("computes nothing from an input; export or copy it again")
    probed = probe(model, flow, shapes, folder / "probe.onnx")
    works = [work(node, probed.shapes) for node in flow.operators]
    groups = Groups(flow, probed)
    cuts = choose_cuts(works, _crossing_bytes(flow, probed, groups), pieces)

    inputs = {value.name: value for value in model.graph.input if value.name in flow.inputs}
    parts = []
    for index, (start, end) in enumerate(pairwise([0, *cuts, len(works)])):
        hands_on = flow.outputs if end == len(works) else flow.crossing(end)
        arriving = flow.crossing(start)
        gives = [name for name in hands_on if name not in arriving]
        operators = flow.with_dequantisers(flow.operators[start:end], gives)
        read = {name for node in operators for name in reads(node)}
        takes = [name for name in arriving if name in read]
        declared = [inputs.get(name) or probed.declarations[name] for name in takes]
        piece = _assemble(model, flow.with_constants(operators, gives), declared, gives)
        onnx.save(piece, piece_file(folder, index))
        if unsigned := [name for name in (*takes, *gives) if name in groups.convertible]:
            make_unsigned(piece.graph, unsigned)
            onnx.save(piece, piece_file(folder, index, unsigned=True))
        parts.append(Piece(takes, gives, hands_on, unsigned))
    types = {name: input_type(value).name for name, value in inputs.items()}
    sizes = {file.name: file.stat().st_size for file in folder.iterdir()}
    CutIndex(types, flow.outputs, parts, sizes).write(folder)
    return data_files


def _crossing_bytes(flow: Dataflow, probed: TensorSurvey, groups: Groups) -> dict[int, int]:
    """For each place where only tensors of numbers cross: no sequence, map or text."""
    sizes = dict.fromkeys(range(1, len(flow.operators)), 0)
    for name, (first, last) in flow.spans.items():
        for position in range(first, last + 1):
            if position in sizes and name in probed.sizes_bytes and name not in groups.inner_values:
                sizes[position] += probed.sizes_bytes[name]
            else:
                sizes.pop(position, None)
    return sizes


def _assemble(
    model: ModelProto, nodes: list[NodeProto], inputs: list[ValueInfoProto], outputs: list[str]
) -> ModelProto:
    used = {name for node in nodes for name in (*reads(node), *writes(node))}.union(outputs)
    graph = GraphProto(
        name=model.graph.name,
        node=nodes,
        input=inputs,
        output=[ValueInfoProto(name=name) for name in outputs],
        initializer=[tensor for tensor in model.graph.initializer if tensor.name in used],
        sparse_initializer=[t for t in model.graph.sparse_initializer if t.values.name in used],
    )
    # Before version 4, each weight had to be listed as an input too.
    return ModelProto(
        ir_version=max(model.ir_version, 4),
        opset_import=model.opset_import,
        functions=model.functions,
        graph=graph,
    )


def _move_weights(model: ModelProto, path: Path, target: Path) -> list[str]:
    """One tensor at a time, so that a model with external data is never whole in memory."""
    files = set()
    with target.open("wb") as weights:
        for tensor, may_move in _tensors(model):
            if tensor.data_location == TensorProto.EXTERNAL:
                files.add(str(_load_external(tensor, path)))
                tensor.data_location = TensorProto.DEFAULT
                del tensor.external_data[:]
            if may_move and len(data := tensor.raw_data) >= _LEAST_EXTERNAL_BYTES:
                weights.write(bytes(-weights.tell() % _ALIGNMENT_BYTES))
                set_external_data(tensor, target.name, weights.tell(), len(data))
                weights.write(data)
                tensor.ClearField("raw_data")
    return sorted(files)


def _load_external(tensor: TensorProto, model: Path) -> Path:
    """Returns the file, from the model's folder. onnx's loader refuses Hugging Face's links."""
    info = ExternalDataInfo(tensor)
    if os.path.isabs(info.location) or ".." in Path(info.location).parts:
        raise AppError(f"names weights outside its folder, at {info.location}; export it again")
    linked = model
    while not (linked.parent / info.location).exists() and linked.is_symlink():
        linked = linked.parent / linked.readlink()
    file = linked.parent / info.location
    try:
        with file.open("rb") as stream:
            stream.seek(info.offset or 0)
            tensor.raw_data = data = stream.read(info.length or -1)
    except OSError as error:
        raise AppError(f"needs its weights at {file}: {error.strerror}; copy them there") from None
    if len(data) < (info.length or 0):
        raise AppError(f"needs more of its weights than {file} holds; copy that file again")
    return Path(info.location) if linked == model else file.absolute()


def _tensors(model: ModelProto) -> Iterator[tuple[TensorProto, bool]]:
    """Each stored tensor, and whether it is one of the main graph's weights."""
    yield from ((tensor, True) for tensor in model.graph.initializer)
    nodes = [*model.graph.node, *(node for function in model.functions for node in function.node)]
    while nodes:
        node = nodes.pop()
        for attribute in node.attribute:
            yield from ((tensor, False) for tensor in (attribute.t, *attribute.tensors))
        for body in subgraphs(node):
            yield from ((tensor, False) for tensor in body.initializer)
            nodes += body.node


def main() -> None:
    asked = json.load(sys.stdin)
    try:
        files = cut(Path(asked["model"]), Path(asked["folder"]), asked["pieces"], asked["shapes"])
    except AppError as error:
        print(json.dumps({"error": str(error)}))
    except OSError as error:
        print(json.dumps({"error": f"cannot be cut into {asked['folder']}: {error}; free some space there"}))
    else:
        print(json.dumps({"data_files": files}))


if __name__ == "__main__":
    main()
