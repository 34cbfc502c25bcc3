"""ONNX Runtime, set up for a worker whose CPU time is planned and metered."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..errors import AppError


def require(library: str) -> None:
    if find_spec(library) is None:
        raise AppError(f'{library} is not installed; run `pip install ".[onnx]"` in the checkout')


def open_session(model: Path, probing: bool = False) -> Any:
    require("onnxruntime")
    # Its official builds report usage over the network, which would spend the energy that we measure.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # Only its newer releases read the first variable, and none the second. 0 means a thread for each core.
    limit = os.environ.get("ORT_INTRA_OP_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS", "")
    threads = limit.partition(",")[0].strip()
    options.intra_op_num_threads = int(threads) if threads.isdecimal() else 0
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    options.log_severity_level = 4  # Each error is also raised.
    if probing:
        onnxruntime.set_seed(0)  # Shapes, and so the cuts, may depend on random operators.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(str(model), options, providers=["CPUExecutionProvider"])
    session.our_options = options  # through which a worker changes its threads
    return session
