"""A small stream through a large model: 100 MB of NumPy weights, or the ONNX file in CROWD_MODEL.

Each frame carries its mobile's name. The tasks leave it in a state, a global and the model's resource, so
a mobile that got another's would see it. The sink raises at any result that is not its own.
"""

import itertools
import os

import numpy as np

from ecomobifog.tasks import App

app = App("large-model")
MODEL, WEIGHTS_BYTES, ROWS = os.environ.get("CROWD_MODEL"), 100_000_000, 500
in_global: set[str] = set()


@app.source(fps=float(os.environ.get("CROWD_FPS", "1")))
def frame(input):
    return ((input, number) for number in itertools.count())


@app.resource
def model():
    if not MODEL:
        return {"weights": np.ones((WEIGHTS_BYTES // 4000, 1000), "f4"), "seen": set()}
    import onnxruntime

    return {"session": onnxruntime.InferenceSession(MODEL), "seen": set()}


@app.state
def in_state():
    return set()


@app.task(on="fog")
def infer(frame, model, in_state):
    mobile, number = frame
    if MODEL:
        session = model["session"]
        session.run(None, {each.name: _ones(each) for each in session.get_inputs()})
    else:
        at = number * ROWS % len(model["weights"])
        model["weights"][at : at + ROWS] @ np.ones(1000, "f4")
    for seen in (model["seen"], in_state, in_global):
        seen.add(mobile)
    return sorted(model["seen"] | in_state | in_global)


@app.sink
def check(frame, infer):
    if infer != [frame[0]]:
        raise AssertionError(f"{frame[0]} saw the state of {infer}")


def _ones(given):
    """A batch of one, and 16 of any other size that is free."""
    shape = [size if isinstance(size, int) else 16 if axis else 1 for axis, size in enumerate(given.shape)]
    return np.ones(shape, "i8" if "int" in given.type else "f4")
