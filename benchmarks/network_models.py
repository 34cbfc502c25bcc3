"""Real models for the benchmarks, fetched by name from Hugging Face."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from huggingface_hub import hf_hub_download
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import load_file

MINILM = "Xenova/all-MiniLM-L6-v2"


def fetch(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, stored in (("minilm.onnx", "onnx/model.onnx"), ("tokenizer.json", "tokenizer.json")):
        if not (folder / name).exists():
            shutil.copyfile(hf_hub_download(MINILM, stored), folder / "partial").rename(folder / name)
    fetch_resnet(folder, "resnet18")


def fetch_resnet(folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / f"{name}.onnx").exists():
        weights = load_file(hf_hub_download(f"timm/{name}.a1_in1k", "model.safetensors"))
        onnx.save(resnet(name, weights), folder / "partial")
        (folder / "partial").rename(folder / f"{name}.onnx")


def resnet(name: str, weights: dict[str, Any]) -> onnx.ModelProto:
    """The graph of He et al. (2016), with batch norms folded into the convolutions as exporters do.

    A block's stride is in its first 3 × 3 convolution, as in timm.
    """
    nodes, stored = [], []

    def add(kind: str, *inputs: Any, **attributes: Any) -> str:
        names = []
        for each in inputs:
            if not isinstance(each, str):
                stored.append(numpy_helper.from_array(each, f"weight{len(stored)}"))
            names.append(each if isinstance(each, str) else stored[-1].name)
        nodes.append(helper.make_node(kind, names, [f"{kind}{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def convolve(x: str, conv: str, norm: str, stride: int) -> str:
        scale = weights[f"{norm}.weight"] / np.sqrt(weights[f"{norm}.running_var"] + 1e-5)
        kernel = weights[f"{conv}.weight"] * scale[:, None, None, None]
        bias = weights[f"{norm}.bias"] - weights[f"{norm}.running_mean"] * scale
        return add("Conv", x, kernel, bias, strides=[stride] * 2, pads=[kernel.shape[-1] // 2] * 4)

    x = add("Relu", convolve("pixels", "conv1", "bn1", 2))
    x = add("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    for block in sorted(key.removesuffix(".conv1.weight") for key in weights if ".conv1." in key):
        stride = 2 if block in ("layer2.0", "layer3.0", "layer4.0") else 1
        *strides, last = (1, stride, 1) if f"{block}.conv3.weight" in weights else (stride, 1)
        y = x
        for number, each in enumerate(strides, start=1):
            y = add("Relu", convolve(y, f"{block}.conv{number}", f"{block}.bn{number}", each))
        y = convolve(y, f"{block}.conv{len(strides) + 1}", f"{block}.bn{len(strides) + 1}", last)
        if f"{block}.downsample.0.weight" in weights:
            x = convolve(x, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        x = add("Relu", add("Add", y, x))
    x = add(
        "Gemm",
        add("Flatten", add("GlobalAveragePool", x)),
        weights["fc.weight"],
        weights["fc.bias"],
        transB=1,
    )
    pixels = helper.make_tensor_value_info("pixels", TensorProto.FLOAT, ["batch", 3, 224, 224])
    logits = helper.make_tensor_value_info(x, TensorProto.FLOAT, ["batch", 1000])
    graph = helper.make_graph(nodes, name, [pixels], [logits], stored)
    return helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
