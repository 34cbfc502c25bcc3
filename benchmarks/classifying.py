"""What camera_rate.py and quality_floors.py share: real models, real video, and one process's answers."""

import argparse
import gzip
import itertools
import os
import statistics
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import cv2
import numpy as np
from network_models import fetch_resnet
from rig import APPS, Run

from ecomobifog.tasks import video
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import LocalStream, Runner
from ecomobifog.tasks.sources.vision import photo_folder

APP = APPS / "classifier.py"
OPENCV_DOC = Path("/usr/share/doc/opencv-doc")
CLIPS = ("box.mp4.gz", "cup.mp4.gz", "Megamind.avi", "tree.avi", "vtest.avi")
SIDE_PX = 448
# ImageNet's cats, and its espresso
KNOWN = {"chelsea.png": range(281, 286), "coffee.png": [967]}
MOBILE = {"slowdown": 6, "steps": ["600 MHz", "900 MHz", "1.2 GHz", "1.5 GHz", "1.8 GHz"]}
FOG_STEPS = ["800 MHz", "1.2 GHz", "1.6 GHz", "2 GHz", "2.4 GHz", "2.8 GHz"]


def add_flags(parser: argparse.ArgumentParser, pictures: int) -> None:
    add = parser.add_argument
    add("--models", type=Path, required=True, metavar="FOLDER", help="keeps the models between runs")
    add("--video", type=Path, nargs="+", metavar="FILE", help="default: five clips of Debian's opencv-doc")
    add("--pictures", type=int, default=pictures, help="how many to take from the videos")
    add("--top", type=int, default=5, help="how many classes the app gives")
    add("--out", type=Path, metavar="FOLDER", help="a new one, to keep the runs' records")


def square(picture: Any) -> Any:
    side = min(picture.shape[:2])
    top, left = ((length - side) // 2 for length in picture.shape[:2])
    return cv2.resize(picture[top : top + side, left : left + side], (SIDE_PX, SIDE_PX))


def join_clips(clips: list[Path], pictures: int, joined: Path) -> None:
    """One clip after another, each with an equal number of pictures, spread over its length."""
    writer = cv2.VideoWriter(str(joined), cv2.VideoWriter.fourcc(*"MJPG"), 10, (SIDE_PX, SIDE_PX))
    for clip in clips:
        if clip.suffix == ".gz":
            packed, clip = clip, joined.with_name(clip.stem)
            clip.write_bytes(gzip.decompress(packed.read_bytes()))
        last = sum(1 for _ in video(clip)) - 1
        wanted = set(np.linspace(0, last, max(pictures // len(clips), 1)).round())
        for number, jpeg in enumerate(video(clip)):
            if number in wanted:
                writer.write(square(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR)))
    writer.release()


class Classifier:
    """The app in this process, on one thread. A lab's processes inherit the variables that it sets."""

    def __init__(self, args: argparse.Namespace, folder: Path) -> None:
        clips = args.video or [path for name in CLIPS for path in OPENCV_DOC.rglob(name)]
        if not clips:
            sys.exit("There is no video. Run `sudo apt install opencv-doc`, or name your own with --video.")
        folder.mkdir(parents=True, exist_ok=True)
        self.video = folder.absolute() / "joined.avi"
        join_clips(clips, args.pictures, self.video)
        self.frames = [encode(jpeg) for jpeg in video(self.video)]
        os.environ.update(CLASSIFIER_MODELS=str(args.models.absolute()), CLASSIFIER_TOP=str(args.top))
        self.set_rate(1)
        self._runner = Runner(load_app(str(APP), Path()))
        knobs = self._runner.graph.knobs
        self.settings = [dict(zip(knobs, each, strict=True)) for each in itertools.product(*knobs.values())]
        for model in knobs["model"]:
            fetch_resnet(args.models, model)
            self._check(model)

    @staticmethod
    def set_rate(fps: float) -> None:
        os.environ["CLASSIFIER_FPS"] = str(fps)

    def answers(self, knobs: dict[str, Any], frames: list[bytes] | None = None) -> list[list[int]]:
        stream, found = LocalStream(self._runner, self._runner.graph.setting_of(knobs)), []
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
            for frame in frames or self.frames:
                stream.run_tasks(values := {"frame": frame})
                found.append(decode(values["classes"]))
        return found

    def work_s(self) -> float:
        """A frame's median CPU time at the best setting."""
        took_s = []
        for frame in self.frames[:15]:
            began_s = time.process_time()
            self.answers({}, [frame])
            took_s.append(time.process_time() - began_s)
        return statistics.median(took_s)

    def _check(self, model: str) -> None:
        """We build the graph ourselves, so it must first recognise two photographs."""
        for name, classes in KNOWN.items():
            jpeg = cv2.imencode(".jpg", square(cv2.imread(str(photo_folder() / name))))[1].tobytes()
            if (first := self.answers({"model": model}, [encode(jpeg)])[0][0]) not in classes:
                sys.exit(f"{model} takes {name} for class {first}. Delete its file, and run this again.")


def delivered(run: Run) -> list[tuple[int, list[int]]]:
    """Each frame's number and classes, in the order in which the sink got them."""
    lines = (list(map(int, line.split())) for line in run.lines("classes.txt"))
    return [(number, classes) for number, *classes in lines]


def latencies_s(run: Run) -> list[float]:
    """From each finished frame's arrival, whatever the scheduling itself holds to the deadline."""
    return [float(row["arrival_latency_s"]) for row in run.table("frames") if row["status"] == "done"]


def above_idle_j(run: Run, but_for: str | None = None) -> float:
    return sum(float(row["dynamic_modelled_j"] or 0) for row in run.table("energy") if row["part"] != but_for)
