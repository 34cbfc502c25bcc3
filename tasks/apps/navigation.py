"""Video navigation, after the paper's DAG4: graphics, face detection and video processing, side by side.

A task keeps nothing between frames, so each frame holds two successive pictures.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ecomobifog.tasks import App, AppError
from ecomobifog.tasks.apps import _output
from ecomobifog.tasks.apps._imaging import Array, Footage, from_jpeg, label, packaged, shrink, to_jpeg
from ecomobifog.tasks.apps._scenes import Walk

app = App("navigation", version=1)

PICTURE_PX = 480
FACE_SHRINK = 1.5
LEAST_FACE_PX = 32  # after shrinking
BLUE, GREEN, RED, YELLOW = (255, 200, 80), (80, 255, 80), (80, 80, 255), (60, 230, 255)

Pair = tuple[bytes, bytes]  # the picture before, and this one
Boxes = list[list[int]]  # x, y, width and height


@app.source
def frame(input: str | None, out: Path | None) -> Iterable[Pair]:
    pairs = pairwise(map(Walk().picture, count())) if input is None else Footage(input, PICTURE_PX, _pairs)
    _output.start_findings(out, app.name)
    return pairs


@app.resource
def face_model() -> Any:
    # OpenCV 5 has neither its cascade classifier nor the models; scikit-image ships both.
    from skimage.feature import Cascade

    return Cascade(str(packaged("lbpcascade_frontalface_opencv.xml")))


@app.task
def gray(frame: Pair) -> Array:
    return from_jpeg(frame[1], PICTURE_PX, cv2.IMREAD_GRAYSCALE)


# Graphics: a line drawing of the scene, and how far it leans.


@app.task
def smoothed(gray: Array) -> Array:
    return cv2.bilateralFilter(gray, 7, 40, 3)


@app.task
def edges(smoothed: Array) -> Array:
    return cv2.Canny(smoothed, 60, 150)


@app.task
def lines(edges: Array) -> Array:
    """Rows of x and y at one end, then at the other."""
    cv2.setRNGSeed(0)
    segments = cv2.HoughLinesP(edges, 1, math.pi / 180, 40, minLineLength=30, maxLineGap=3)
    return np.empty((0, 4), np.int32) if segments is None else segments.reshape(-1, 4)


@app.task
def tilt(lines: Array) -> float | None:
    """Degrees clockwise by which the scene's upright lines lean: their median, weighted by length."""
    across, down = (lines[:, 2:] - lines[:, :2]).T
    lean_deg = np.degrees(np.arctan2(down, across)) % 180 - 90
    upright = np.abs(lean_deg) < 20
    votes = np.repeat(lean_deg[upright], np.hypot(across, down)[upright].astype(int))
    return round(float(np.median(votes)), 1) if votes.size else None


# Face detection: a cascade proposes, and the colour of skin confirms.


@app.task
def equalised(gray: Array) -> Array:
    return cv2.equalizeHist(shrink(gray, math.ceil(max(gray.shape) / FACE_SHRINK)))


@app.task
def face_candidates(equalised: Array, face_model: Any) -> Boxes:
    side = min(equalised.shape)
    if side <= LEAST_FACE_PX:
        return []
    hits = face_model.detect_multi_scale(
        equalised,
        scale_factor=1.2,
        step_ratio=1.5,
        min_size=(LEAST_FACE_PX, LEAST_FACE_PX),
        max_size=(side, side),
        min_neighbor_number=2,
    )
    return sorted([int(FACE_SHRINK * hit[key]) for key in ("c", "r", "width", "height")] for hit in hits)


@app.task
def faces(frame: Pair, face_candidates: Boxes) -> Boxes:
    colours = cv2.cvtColor(from_jpeg(frame[1], PICTURE_PX), cv2.COLOR_BGR2YCrCb)
    if np.abs(colours[::4, ::4, 1:].astype(int) - 128).max() < 8:  # black and white, as by night
        return face_candidates
    # Chai and Ngan's range of chrominance, which leaves out how light or dark the skin is.
    skin = cv2.inRange(colours, np.array([0, 133, 77]), np.array([255, 173, 127])) > 0
    return [[x, y, w, h] for x, y, w, h in face_candidates if skin[y : y + h, x : x + w].mean() > 0.3]


# Video processing: how the camera moved, and what moved otherwise.


@app.task
def earlier(frame: Pair, gray: Array) -> Array:
    # A folder's pictures may differ in size.
    return cv2.resize(from_jpeg(frame[0], PICTURE_PX, cv2.IMREAD_GRAYSCALE), gray.shape[::-1])


@app.task
def corners(earlier: Array) -> Array:
    points = cv2.goodFeaturesToTrack(earlier, 250, 0.01, 12)
    return np.empty((0, 2), np.float32) if points is None else points.reshape(-1, 2)


@app.task
def tracks(earlier: Array, gray: Array, corners: Array) -> Array:
    """Rows of x and y before, then now, for the corners that can be followed there and back."""
    if not len(corners):
        return np.empty((0, 4), np.float32)
    there, followed, _ = cv2.calcOpticalFlowPyrLK(earlier, gray, corners, corners.copy())
    back, returned, _ = cv2.calcOpticalFlowPyrLK(gray, earlier, there, there.copy())
    kept = np.logical_and(followed, returned).ravel() & (np.abs(back - corners).max(axis=1) < 1)
    return np.hstack([corners[kept], there[kept]])


@app.task
def motion(tracks: Array) -> Array | None:
    """The 2 × 3 matrix that takes the background from the picture before to this one."""
    if len(tracks) < 10:
        return None
    cv2.setRNGSeed(0)
    matrix, _ = cv2.estimateAffinePartial2D(
        tracks[:, :2].copy(), tracks[:, 2:].copy(), ransacReprojThreshold=1
    )
    return matrix


@app.task
def obstacles(earlier: Array, gray: Array, motion: Array | None) -> Boxes:
    """What still differs once the camera's motion is taken out."""
    if motion is None:
        return []
    expected = cv2.warpAffine(
        earlier, motion, gray.shape[::-1], gray.copy(), borderMode=cv2.BORDER_TRANSPARENT
    )
    changed = (cv2.blur(cv2.absdiff(expected, gray), (9, 9)) > 14).astype(np.uint8)
    changed_areas = cv2.morphologyEx(changed, cv2.MORPH_CLOSE, np.ones((15, 15), np.uint8))
    boxes = cv2.connectedComponentsWithStats(changed_areas)[2][1:].tolist()
    return [[x, y, w, h] for x, y, w, h, area in boxes if area > 600 and min(w, h) > 30]


# The three branches meet.


@app.task
def view(
    frame: Pair, lines: Array, tilt: float | None, faces: Boxes, motion: Array | None, obstacles: Boxes
) -> tuple[bytes, dict[str, Any]]:
    """The picture with all findings drawn on it, and the findings."""
    picture = from_jpeg(frame[1], PICTURE_PX)
    drawing = np.full_like(picture[::4, ::4], 30)
    cv2.polylines(drawing, list(lines.reshape(-1, 2, 2) // 4), False, BLUE, 1, cv2.LINE_AA)
    picture[: drawing.shape[0], -drawing.shape[1] :] = drawing
    for name, boxes, colour in (("face", faces, GREEN), ("moving", obstacles, RED)):
        for x, y, width, height in boxes:
            cv2.rectangle(picture, (x, y), (x + width, y + height), colour, 2)
            label(picture, name, x, y, colour)
    centre = np.array(picture.shape[1::-1]) // 2
    camera = None if motion is None else _camera_motion(motion, centre)
    if camera is not None:
        tip = centre + np.rint(6 * np.array(camera["pan_px"])).astype(int)
        cv2.arrowedLine(picture, centre.tolist(), tip.tolist(), YELLOW, 2, cv2.LINE_AA, tipLength=0.3)
    if tilt is not None:
        label(picture, f"tilt {tilt:+.1f} deg", 0, 0, BLUE)
    return to_jpeg(picture), {
        "camera": camera,
        "tilt_deg": tilt,
        "faces_px": faces,
        "obstacles_px": obstacles,
    }


@app.sink
def save(view: tuple[bytes, dict[str, Any]], frame_number: int, out: Path | None) -> None:
    if out is not None:
        _output.write_picture(out, frame_number, view[0])
        _output.write_findings(out, app.name, frame_number, view[1])


def _pairs(pictures: Iterator[bytes]) -> Iterator[Pair]:
    pair = None
    for pair in pairwise(pictures):
        yield pair
    if pair is None:
        raise AppError("the input has one picture, and motion needs two; give a video, or more pictures")


def _camera_motion(motion: Array, centre: Array) -> dict[str, Any]:
    """The camera pans and rolls against the background."""
    pan_px = centre - (motion[:, :2] @ centre + motion[:, 2])
    return {
        "pan_px": pan_px.round(2).tolist(),
        "roll_deg": round(-math.degrees(math.atan2(motion[1, 0], motion[0, 0])), 2),
        "zoom": round(math.hypot(motion[0, 0], motion[1, 0]), 4),
    }
