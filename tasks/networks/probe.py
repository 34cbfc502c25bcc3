"""Finds each value's type and shape by running the model once.

Static inference leaves many shapes unknown, and which ones depends on the library's version.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import onnx
from onnx import ModelProto, TensorProto, ValueInfoProto, helper

from ..errors import AppError
from .dataflow import Dataflow, reads, writes
from .runtime import open_session

_SENDABLE = "float double float16 bool int8 int16 int32 int64 uint8 uint16 uint32 uint64"
_ELEMENT_TYPES = {f"tensor({name})": getattr(TensorProto, name.upper()) for name in _SENDABLE.split()}
_CHANNELS_FIRST, _CHANNELS_LAST, _SEQUENCE_LENGTH = (1, 3, 224, 224), (1, 224, 224, 3), 128
_MOST_CHANNELS = 4


@dataclass(frozen=True)
class TensorSurvey:
    shapes: dict[str, list[int]]  # of each tensor, for the sample input
    declarations: dict[str, ValueInfoProto]  # of each tensor that can cross a cut, for any input
    sizes_bytes: dict[str, int]  # of the same


def input_type(value: ValueInfoProto) -> np.dtype:
    element = value.type.tensor_type.elem_type
    if element not in (*_ELEMENT_TYPES.values(), TensorProto.STRING):
        raise AppError(f"has an input '{value.name}' that no NumPy array can fill; export it with tensors")
    dtype: np.dtype = helper.tensor_dtype_to_np_dtype(element)
    return dtype


def probe(model: ModelProto, flow: Dataflow, given: Mapping[str, list[int]], scratch: Path) -> TensorSurvey:
    """`scratch` is a file beside the model's external data."""
    inputs = [value for value in model.graph.input if value.name in flow.inputs]
    if unknown := sorted(given.keys() - set(flow.inputs)):
        raise AppError(f"has no input '{unknown[0]}', which `shapes` names; it has: {', '.join(flow.inputs)}")
    samples = [
        {value.name: given.get(value.name, _sample_shape(value, picture)) for value in inputs}
        for picture in (_CHANNELS_FIRST, _CHANNELS_LAST)
    ]
    types = {value.name: input_type(value) for value in inputs}
    names = dict.fromkeys(name for node in flow.operators for name in (*reads(node), *writes(node)))
    shapes = {tensor.name: list(tensor.dims) for tensor in model.graph.initializer}

    copy = ModelProto()
    copy.CopyFrom(model)
    # Shapes noted at export are often stale, as when the batch size was made dynamic afterwards.
    del copy.graph.value_info[:], copy.graph.output[:]
    copy.graph.output.extend(ValueInfoProto(name=name) for name in names if name not in shapes)
    onnx.save(copy, scratch)
    try:
        values = open_session(scratch, probing=True).get_outputs()
        tensors = [value for value in values if value.type.startswith("tensor(")]
        # Only the shapes are asked for, so that the values need not all be in memory at once.
        del copy.graph.output[:]
        for value in tensors:
            copy.graph.node.append(helper.make_node("Shape", [value.name], [f"shape of {value.name}"]))
            copy.graph.output.add(name=f"shape of {value.name}")
        if not any(opset.domain in ("", "ai.onnx") for opset in copy.opset_import):
            copy.opset_import.add(domain="", version=13)
        onnx.save(copy, scratch)
        session = open_session(scratch, probing=True)
    except Exception as error:
        raise AppError(f"does not load in ONNX Runtime: {error}") from None
    finally:
        scratch.unlink()

    # Ones suit masks and sizes; zeros suit an index into a table of one row.
    failures = []
    for sample, fill in product(samples, (np.ones, np.zeros)):
        feed = {n: fill(sample[n], str if types[n].hasobject else types[n]) for n in sample}
        try:
            found = session.run(None, feed)
            break
        except Exception as error:
            failures.append(error)
    else:
        raise AppError(
            f"does not run on inputs of the shapes {samples[0]}; give typical `shapes`: {failures[0]}"
        )
    shapes |= {value.name: shape.tolist() for value, shape in zip(tensors, found, strict=True)}

    declarations, sizes_bytes = {}, {}
    for value in tensors:
        if element := _ELEMENT_TYPES.get(value.type):
            # No sides may mean a scalar or an unknown rank.
            sides = [n if isinstance(n, int) and n >= 0 else None for n in value.shape] or None
            declarations[value.name] = helper.make_tensor_value_info(value.name, element, sides)
            width = helper.tensor_dtype_to_np_dtype(element).itemsize
            sizes_bytes[value.name] = width * int(np.prod(shapes[value.name]))
    return TensorSurvey(shapes, declarations, sizes_bytes)


def _sample_shape(value: ValueInfoProto, picture: tuple[int, ...]) -> list[int]:
    sides = [side.dim_value for side in value.type.tensor_type.shape.dim]
    if len(sides) == 4 and 0 < sides[3] <= _MOST_CHANNELS:
        picture = _CHANNELS_LAST
    usual = picture if len(sides) == 4 else (1, *[_SEQUENCE_LENGTH] * len(sides))
    return [side if side > 0 else usual[axis] for axis, side in enumerate(sides)]
