"""The app of camera_rate.py and quality_floors.py: an ImageNet classifier on a video, which it repeats.

classifying.py sets the variables that choose the models' folder, the rate and the number of classes.
"""

import os
from pathlib import Path

import cv2
import numpy as np

from ecomobifog.tasks import App, video
from ecomobifog.tasks.networks.runtime import open_session

MODELS, TOP = Path(os.environ["CLASSIFIER_MODELS"]), int(os.environ["CLASSIFIER_TOP"])
MEAN, SPREAD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])

app = App("classifier")
app.knob("model", ["resnet50", "resnet18"])
app.knob("jpeg", [95, 75, 40])


@app.source(fps=float(os.environ["CLASSIFIER_FPS"]))
def frame(input):
    while True:
        yield from video(input)


@app.resource
def network(model):
    return open_session(MODELS / f"{model}.onnx")


@app.task
def small(frame, jpeg):
    picture = cv2.imdecode(np.frombuffer(frame, np.uint8), cv2.IMREAD_COLOR)
    picture = cv2.resize(picture, (224, 224), interpolation=cv2.INTER_AREA)
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, jpeg])[1].tobytes()


@app.task
def classes(small, network):
    """The likeliest first."""
    rgb = cv2.imdecode(np.frombuffer(small, np.uint8), cv2.IMREAD_COLOR)[..., ::-1]
    pixels = ((rgb / np.float32(255) - MEAN) / SPREAD).transpose(2, 0, 1)[None]
    return np.argsort(-network.run(None, {"pixels": pixels})[0][0])[:TOP].tolist()


@app.quality
def includes_the_first(classes, reference):
    return float(reference[0] in classes)


@app.sink
def save(classes, frame_number, out):
    with (out / "classes.txt").open("a") as lines:
        print(frame_number, *classes, file=lines)
