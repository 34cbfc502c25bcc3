import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import numpy_helper, parser
from onnxruntime import quantization
from rig import Run, lab_of, write_testbed

from ecomobifog.tasks import App, AppError
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.networks import chain
from ecomobifog.tasks.networks.cache import cut_model
from ecomobifog.tasks.networks.cuts import choose_cuts
from ecomobifog.tasks.networks.quantise import pack, unpack
from ecomobifog.tasks.networks.runtime import open_session
from ecomobifog.tasks.runner import LocalStream, Runner

HEAD = '<ir_version: 8, opset_import: ["" : 17, "ai.onnx.ml" : 2, "own" : 1]>'
# Dynamic shapes, a mask that every block needs, a shared weight, residuals, a subgraph that reads from
# around it, a local function, and outputs that are early, an input, and a constant.
BLOCKS = """
blocks (float[N, T, 64] x, int64[N, T, 1] mask) => (float[N, T, 64] y, float[N, T, 64] a, int64[N, T, 1] mask,
    float two) {
  two = Constant <value_float = 2.0> ()
  keep = Cast <to = 1> (mask)
  turned = Transpose (shared)
  a0 = MatMul (x, shared)  a1 = Mul (a0, keep)  a = Add (a1, x)
  b0 = MatMul (a, up)  b1 = own.Squash (b0)  b2 = MatMul (b1, down)  b = Add (b2, a)
  total = ReduceSum <keepdims = 0> (keep)
  many = Greater (total, two)
  c = If (many) <then_branch = yes () => (float[N, T, 64] p) { p = MatMul (b, turned) },
                 else_branch = no () => (float[N, T, 64] q) { q = Mul (b, two) }>
  d0 = MatMul (c, shared)  d1 = Mul (d0, keep)  y = Add (d1, c)
}
<domain: "own", opset_import: ["" : 17]> Squash (v) => (w) { w = Tanh (v) }
"""
APP = """
import numpy as np
from ecomobifog.tasks import App
app = App("blocks")
@app.source
def frame():
    for length in range(20, 26):
        yield {"x": np.random.default_rng(length).normal(size=(1, length, 64)), "mask": [[[1]] * length]}
app.onnx("result", "blocks.onnx", input="frame", pieces=3, transfer="int8")
@app.sink
def save(result, out):
    with (out / "y.bin").open("ab") as file:
        file.write(result["y"].tobytes())
"""


def write_model(path, text, seed=0, external=False, **shapes):
    model, random = parser.parse_model(HEAD + text), np.random.default_rng(seed)
    for name, shape in shapes.items():
        weight = random.normal(0, shape[0] ** -0.5, shape).astype(np.float32)
        model.graph.initializer.append(numpy_helper.from_array(weight, name))
    path.with_suffix(".data").unlink(missing_ok=True)
    onnx.save(model, path, save_as_external_data=external, location=f"{path.stem}.data")
    return path


def write_blocks(folder, **options):
    folder.mkdir(exist_ok=True)
    return write_model(
        folder / "blocks.onnx", BLOCKS, shared=(64, 64), up=(64, 128), down=(128, 64), **options
    )


def runner_of(path, **options):
    app = App("test")
    app._add_generated("source", "frame", list, [])
    app.onnx("result", path, **{"input": "frame"} | options)
    app._add_generated("sink", "show", print, ["result"])
    return Runner(app)


def run(runner, frame):
    LocalStream(runner).run_tasks(values := {"frame": encode(frame)})
    return values


def sample(batch, length):
    random = np.random.default_rng(length)
    mask = np.ones((batch, length, 1), np.int64)
    mask[:, -1] = 0
    return {"x": random.normal(size=(batch, length, 64)).astype(np.float32), "mask": mask}


def cache():
    return Path(os.environ["ECOMOBIFOG_STATE"], "networks")


@pytest.mark.parametrize(("pieces", "external"), [(1, False), (4, True), (64, False)])
def test_the_pieces_give_the_whole_models_outputs_for_any_shape(tmp_path, pieces, external):
    path = write_blocks(tmp_path, external=external)
    runner = runner_of(path, pieces=pieces)
    assert len(runner.graph.tasks) == min(pieces, 14)  # one for each operator, at most
    for frame in (sample(1, 2), sample(3, 17)):  # one for each branch
        result = decode(run(runner, frame)["result"])
        assert list(result) == ["y", "a", "mask", "two"]
        for ours, whole in zip(result.values(), open_session(path).run(None, frame), strict=True):
            np.testing.assert_allclose(ours, whole, atol=1e-5)


def test_cuts_fall_where_little_crosses_and_each_piece_has_only_its_weights(tmp_path):
    text = """m (float[1, 256] x) => (float[1, 256] y) {
      a = MatMul (x, w1)  b = MatMul (a, w2)  c = MatMul (b, w3)  y = MatMul (c, w4) }"""
    shapes = {"w1": (256, 2048), "w2": (2048, 16), "w3": (16, 2048), "w4": (2048, 256)}
    runner = runner_of(write_model(tmp_path / "m.onnx", text, **shapes), pieces=2)
    assert [tensor.shape for tensor in decode(run(runner, np.ones((1, 256)))["result_1"])] == [(1, 16)]
    stored = [onnx.load(file).graph.initializer for file in sorted(cache().glob("*/piece-*.onnx"))]
    assert [[tensor.name for tensor in each] for each in stored] == [["w1", "w2"], ["w3", "w4"]]
    runner.unload_except([("result", ())])
    assert list(runner._resources) == [("result_weights", ())]


def test_cuts_spread_the_work_and_do_not_crowd_into_a_cheap_tail():
    assert choose_cuts([5] * 12, dict.fromkeys(range(1, 12), 10**5), 4) == [3, 6, 9]
    sizes = dict.fromkeys(range(1, 12), 10**5) | {12: 2000, 13: 2000, 14: 2000}
    assert max(choose_cuts([10**6] * 12 + [100] * 3, sizes, 4)) < 12


def test_no_sequence_crosses_a_cut_and_text_comes_out(tmp_path):
    text = """m (float[4] x) => (string[1] y) {
      a = Neg (x)  s = SequenceConstruct (a, x)  b = ConcatFromSequence <axis = 0> (s)  c = ArgMax (b)
      y = ai.onnx.ml.LabelEncoder <keys_int64s = [6], values_strings = ["wren"]> (c) }"""
    runner = runner_of(write_model(tmp_path / "m.onnx", text), input={"x": "frame"})
    assert len(runner.graph.tasks) == 4
    assert decode(run(runner, [0, 1, 9, 2])["result"]).tolist() == ["wren"]


CONVOLUTIONS = """m (float[1, 8, 16, 16] x) => (float[1, 8, 16, 16] y, float[1, 8, 16, 16] b) {
  a0 = Conv <pads = [1, 1, 1, 1]> (x, w1)  a = Relu (a0)  b = Conv <pads = [1, 1, 1, 1]> (a, w2)
  c0 = Conv <pads = [1, 1, 1, 1]> (b, w3)  c = Relu (c0)  d = Conv <pads = [1, 1, 1, 1]> (c, w4)
  e = Add (d, b)  f = Conv <pads = [1, 1, 1, 1]> (e, w5)  y = Conv <pads = [1, 1, 1, 1]> (f, w6) }"""


def integer_convolutions(path, scratch):
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(scratch), 3
    onnxruntime.InferenceSession(path, options)
    nodes = onnx.load(scratch, load_external_data=False).graph.node
    return sum(node.op_type == "QLinearConv" for node in nodes)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"activation_type": quantization.QuantType.QUInt8},
        {"extra_options": {"ActivationSymmetric": True}},
    ],
)
def test_a_quantised_model_stays_in_integers_wherever_it_is_cut(tmp_path, monkeypatch, options):
    weights = {f"w{number}": (8, 8, 3, 3) for number in range(1, 7)}
    frame = {"x": np.random.default_rng(0).normal(size=(1, 8, 16, 16)).astype(np.float32)}
    reader = SimpleNamespace(get_next=partial(next, iter([frame]), None))
    path, scratch = tmp_path / "q.onnx", tmp_path / "optimised.onnx"
    quantization.quantize_static(
        write_model(tmp_path / "m.onnx", CONVOLUTIONS, **weights), path, reader, **options
    )
    opened = []
    monkeypatch.setattr(chain, "open_session", lambda file: opened.append(file) or open_session(file))
    values = run(runner_of(path, pieces=64), frame)
    for ours, whole in zip(
        decode(values.pop("result")).values(), open_session(path).run(None, frame), strict=True
    ):
        np.testing.assert_array_equal(ours, whole)
    assert len(opened) >= 8  # one for each operator
    assert {tensor.itemsize for name in values if name != "frame" for tensor in decode(values[name])} == {1}
    in_pieces = sum(integer_convolutions(file, scratch) for file in opened)
    assert in_pieces == integer_convolutions(path, scratch) > 0


@pytest.mark.parametrize("channels", ["3", "C"])
def test_a_picture_with_its_channels_last_is_probed_at_a_pictures_size(tmp_path, channels):
    text = f"""m (float[N, H, W, {channels}] x) => (float[N, 4, A, B] y) {{
      a = Transpose <perm = [0, 3, 1, 2]> (x)  b = Conv (a, w1)  y = Conv (b, w2) }}"""
    runner = runner_of(write_model(tmp_path / "m.onnx", text, w1=(4, 3, 7, 7), w2=(4, 4, 3, 3)), pieces=2)
    assert decode(run(runner, np.ones((1, 20, 30, 3)))["result"]).shape == (1, 4, 12, 22)


def test_a_model_inside_nested_local_functions_is_cut_like_any_other(tmp_path):
    text = """m (float[1, 64] x) => (float[1, 64] y) { y = own.All (x, w) }
      <domain: "own", opset_import: ["own" : 1]>
      All (v, k) => (r) { a = own.Layer (v, k)  b = own.Layer (a, k)  r = own.Layer (b, k) }
      <domain: "own", opset_import: ["" : 17]> Layer (v, k) => (r) { p = MatMul (v, k)  r = Tanh (p) }"""
    path, frame = write_model(tmp_path / "m.onnx", text, w=(64, 64)), np.ones((1, 64), np.float32)
    values = run(runner_of(path, pieces=3), frame)
    assert list(values) == ["frame", "result_1", "result_2", "result"]
    np.testing.assert_allclose(decode(values["result"]), open_session(path).run(None, {"x": frame})[0], 1e-5)


def test_a_model_loads_through_links_as_in_hugging_faces_cache(tmp_path):
    plain, snapshot = write_blocks(tmp_path / "plain", external=True), tmp_path / "snapshots/main"
    snapshot.mkdir(parents=True)
    (tmp_path / "blobs").mkdir()
    for number, file in enumerate(plain.parent.iterdir()):
        os.link(file, tmp_path / f"blobs/{number}")
        (snapshot / file.name).symlink_to(f"../../blobs/{number}")
    (tmp_path / "mine.onnx").symlink_to(snapshot / plain.name)
    results = set()
    for path in (snapshot / plain.name, tmp_path / "mine.onnx", plain):
        shutil.rmtree(cache(), ignore_errors=True)
        results.add(((runner := runner_of(path)).graph.fingerprint, run(runner, sample(1, 3))["result"]))
    assert len(results) == 1


def test_weights_that_are_cut_short_or_outside_the_models_folder_are_refused(tmp_path):
    path = write_blocks(tmp_path / "model", external=True)
    os.truncate(path.with_suffix(".data"), 20000)
    with pytest.raises(AppError, match=r"needs more of its weights than .*blocks\.data holds"):
        runner_of(path)
    path.write_bytes(path.read_bytes().replace(b"blocks.data", b"../any.data"))
    with pytest.raises(AppError, match="names weights outside its folder"):
        runner_of(path)


def test_int8_sends_less_with_a_small_error(tmp_path):
    path, frame = write_blocks(tmp_path), sample(1, 200)
    runners = [runner_of(path, pieces=4, transfer=transfer) for transfer in ("float32", "int8")]
    assert runners[0].graph.fingerprint != runners[1].graph.fingerprint
    exact, lossy = (run(runner, frame) for runner in runners)
    assert len(lossy["result_3"]) < 0.7 * len(exact["result_3"])  # The early output crosses unrounded.
    y, rounded = (decode(values["result"])["y"] for values in (exact, lossy))
    assert 0 < np.linalg.norm(rounded - y) / np.linalg.norm(y) < 0.03


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_rounding_is_within_half_a_level_of_each_channel_and_spares_masks(dtype):
    scales = np.array([0, 0.01, 1, 100]).reshape(1, 4, 1, 1)
    tensor = (np.random.default_rng(0).uniform(-1, 1, (1, 4, 20, 20)) * scales).astype(dtype)
    back = unpack(decode(encode(pack(tensor))))
    assert back.dtype == dtype
    assert (abs(back - tensor) <= scales * (1 / 255 + 1e-3)).all()
    for extreme in (np.nan, -np.inf, np.finfo(dtype).min):
        tensor[0, 0, 0, 0] = extreme
        assert pack(tensor) is tensor


def test_the_fingerprint_follows_the_weights_and_not_the_path(tmp_path):
    here, there = (write_blocks(tmp_path / name, external=True) for name in ("here", "there"))
    fingerprint = runner_of(here).graph.fingerprint
    assert runner_of(there).graph.fingerprint == fingerprint
    shutil.copy(write_blocks(tmp_path / "there", seed=1, external=True).with_suffix(".data"), here.parent)
    assert runner_of(here).graph.fingerprint != fingerprint
    here.with_suffix(".data").unlink()
    with pytest.raises(AppError, match=r"needs its weights at .*blocks\.data"):
        runner_of(here)


def test_a_float_model_is_cut_as_the_last_release_cut_it(tmp_path):
    """Or their agents would refuse each other. The digest was made by 76fd7f3."""
    text = "m (float[N, 8] x) => (float[N, 8] y) { a = Neg (x)  b = Exp (a)  c = Add (b, x)  y = Relu (c) }"
    assert (
        cut_model(write_model(tmp_path / "m.onnx", text), 3, {}).digest == "1c4fc99e4869fa3900fa27f47ef86b10"
    )


def test_workers_that_start_together_agree_and_import_no_onnx_library(tmp_path):
    write_blocks(tmp_path)
    (tmp_path / "app.py").write_text(
        APP + "import sys; print(app.graph().fingerprint, 'onnx' in str(sys.modules))"
    )
    workers = [subprocess.Popen([sys.executable, tmp_path / "app.py"], stdout=subprocess.PIPE) for _ in "abc"]
    (printed,) = {worker.communicate()[0] for worker in workers}
    assert printed.endswith(b" False\n")
    assert sum(path.is_dir() for path in cache().iterdir()) == 1


def test_a_damaged_cache_is_filled_again(tmp_path):
    runner = runner_of(write_blocks(tmp_path))
    before = run(runner, sample(1, 5))
    runner.unload_except([])
    next(cache().glob("*/weights.bin")).write_bytes(b"short")
    assert run(runner, sample(1, 5)) == before


def test_a_session_takes_the_workers_threads_and_does_not_spin(tmp_path, monkeypatch):
    monkeypatch.delenv("ORT_INTRA_OP_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    options = open_session(write_blocks(tmp_path)).get_session_options()
    assert options.intra_op_num_threads == 3
    assert options.get_session_config_entry("session.intra_op.allow_spinning") == "0"


def test_a_model_that_needs_its_shapes_asks_for_them(tmp_path):
    text = "m (float[N, K] x) => (float[N, 3] y) { y = MatMul (x, w) }"
    path = write_model(tmp_path / "m.onnx", text, w=(5, 3))
    with pytest.raises(AppError, match=r"network 'result': .* give typical `shapes`"):
        runner_of(path)
    assert decode(run(runner_of(path, shapes={"x": (1, 5)}), np.ones((2, 5)))["result"]).shape == (2, 3)


def test_bad_arguments_and_inputs_name_the_fix(tmp_path):
    path = write_blocks(tmp_path)
    (tmp_path / "cut.onnx").write_bytes(path.read_bytes()[:5000])
    for model, options, message in [
        (tmp_path / "absent.onnx", {}, "there is no file"),
        (tmp_path / "cut.onnx", {}, "cannot be read as an ONNX model"),
        (path, {"pieces": 0}, "`pieces` must be"),
        (path, {"transfer": "int4"}, "`transfer` must be"),
        (path, {"input": len}, "`input` is a task's name"),
        (path, {"input": {"x": "frame"}}, r"a task for each of \['x', 'mask'\]"),
        (path, {"input": "fram"}, "did you mean 'frame'"),
    ]:
        with pytest.raises(AppError, match=message):
            runner_of(model, **options)
    with pytest.raises(AppError, match="lacks its input 'mask'"):
        run(runner_of(path), {"x": np.ones((1, 2, 64))})
    with pytest.raises(AppError, match="takes 'mask' as an array of int64"):
        run(runner_of(path), sample(1, 2) | {"mask": np.ones((1, 2, 1))})


@pytest.mark.slow
def test_int8_results_across_agents_equal_those_in_one_process(tmp_path):
    write_blocks(tmp_path)
    (tmp_path / "app.py").write_text(APP)
    assert load_app("app.py", tmp_path).run(out=tmp_path / "local") == 6
    with lab_of(write_testbed(tmp_path, "app.py", servers=["fog"])) as lab:
        summary = Run(lab, tmp_path / "split", "--placement=result_2=fog").result()
    assert summary["placement"] == {"result_1": "mobile", "result_2": "fog", "result": "mobile"}
    assert (tmp_path / "split/y.bin").read_bytes() == (tmp_path / "local/y.bin").read_bytes()
