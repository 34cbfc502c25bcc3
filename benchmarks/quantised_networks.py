"""Is a quantised model, once cut, as fast and as exact as the whole?

Each comes from quantize_static's defaults. It passes if the pieces, with the encoding of what crosses the
cuts, take at most 1.2 times the whole model's CPU time, and give identical outputs.

python benchmarks/quantised_networks.py --models FOLDER
"""

import argparse
import logging
import os
import sys
import tempfile
import time
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnx
from network_models import fetch
from onnx import numpy_helper, parser
from onnxruntime.quantization import quantize_static
from rig import print_table

from ecomobifog.tasks import App
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.networks.runtime import open_session
from ecomobifog.tasks.runner import LocalStream, Runner

MOST_RATIO, RUNS = 1.2, 20
# Each convolution's channels, kernel and stride, and whether it is depthwise.
PLAIN = [(channels, 3, stride, False) for channels in (32, 64, 128, 256) for stride in (2, 1)]
WIDTHS = [32, 64, 128, 128, 256, 256, *[512] * 6, 1024, 1024]
SEPARABLE = [(32, 3, 2, False)] + [
    layer
    for before, after in pairwise(WIDTHS)
    for layer in ((before, 3, 2 if 64 <= before < after else 1, True), (after, 1, 1, False))
]


def write_convolutions(path: Path, layers: list[tuple[int, int, int, bool]]) -> Path:
    random, lines, weights, before = np.random.default_rng(0), ["x0 = Identity (pixels)"], [], 3
    for n, (channels, side, stride, depthwise) in enumerate(layers):
        groups = before if depthwise else 1
        shape = (channels, before // groups, side, side)
        kernel = random.normal(0, (2 / np.prod(shape[1:])) ** 0.5, shape).astype(np.float32)
        weights.append(numpy_helper.from_array(kernel, f"w{n}"))
        options = f"pads = {[side // 2] * 4}, strides = {[stride] * 2}, group = {groups}"
        lines.append(f"c{n} = Conv <{options}> (x{n}, w{n})  x{n + 1} = Relu (c{n})")
        before = channels
    model = parser.parse_model(
        f'<ir_version: 8, opset_import: ["" : 17]> m (float[1, 3, 224, 224] pixels) => '
        f"(float[1, {before}, 1, 1] y) {{ {' '.join(lines)} y = GlobalAveragePool (x{len(layers)}) }}"
    )
    model.graph.initializer.extend(weights)
    onnx.save(model, path)
    return path


def compare(model: Path, frame: dict[str, Any], quantised: Path) -> list[Any]:
    quantize_static(model, quantised, SimpleNamespace(get_next=partial(next, iter([frame]), None)))
    app = App("quantised")
    app._add_generated("source", "frame", list, [])
    app.onnx("result", quantised, input="frame")
    app._add_generated("sink", "show", print, ["result"])
    stream, whole, encoded = LocalStream(Runner(app)), open_session(quantised), encode(frame)
    whole_s, pieces_s = [], []
    for _ in range(RUNS):
        began_s = time.process_time()
        expected = whole.run(None, frame)[0]
        whole_s.append((between_s := time.process_time()) - began_s)
        stream.run_tasks(values := {"frame": encoded})
        pieces_s.append(time.process_time() - between_s)
    ratio, same = min(pieces_s) / min(whole_s), np.array_equal(decode(values["result"]), expected)
    times = [f"{min(each) * 1e3:.1f}" for each in (whole_s, pieces_s)]
    return [model.stem, *times, f"{ratio:.2f}", same, same and ratio <= MOST_RATIO]


def main() -> int:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    flags.add_argument("--models", type=Path, required=True, metavar="FOLDER", help="keeps the models")
    fetch(folder := flags.parse_args().models)
    logging.disable(logging.WARNING)
    random = np.random.default_rng(0)
    picture = {"pixels": random.normal(size=(1, 3, 224, 224)).astype(np.float32)}
    ids = random.integers(1000, 9000, (1, 128))
    text = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.update(ECOMOBIFOG_STATE=scratch, OMP_NUM_THREADS="1")
        cases = {
            write_convolutions(Path(scratch, "plain.onnx"), PLAIN): picture,
            write_convolutions(Path(scratch, "separable.onnx"), SEPARABLE): picture,
            folder / "resnet18.onnx": picture,
            folder / "minilm.onnx": text,
        }
        rows = [compare(model, frame, Path(scratch, f"int8-{model.name}")) for model, frame in cases.items()]
    print_table(("model", "whole (ms)", "pieces (ms)", "ratio", "identical", "passes"), rows)
    return int(not all(row[-1] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
