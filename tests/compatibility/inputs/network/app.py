"""A network of three layers, in three pieces. Its fingerprint covers the cuts."""

import numpy as np

from ecomobifog.tasks import App

app = App("layers")


@app.source
def frame():
    return (np.full((1, 16), number, np.float32) for number in range(4))


app.onnx("scores", "model.onnx", input="frame", pieces=3)


@app.sink
def keep(scores):
    pass
