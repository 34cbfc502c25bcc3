"""Object recognition: finds five known photographs in a scene, however they are turned, tilted or lit.

Two branches propose matches: ORB's corners, which are cheap, and SIFT's blobs, which bear blur better.
Geometry then sorts the true matches from the false, and the pixels have the last word.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ecomobifog.tasks import App
from ecomobifog.tasks.apps import _output
from ecomobifog.tasks.apps._imaging import Array, Footage, from_jpeg, label, photograph, shrink, to_jpeg
from ecomobifog.tasks.apps._scenes import KNOWN, Prints, outline

app = App("objects", version=1)

SCENE_PX = 640
BLOB_SCENE_PX = 320  # SIFT doubles its input before it starts
KNOWN_PX = 280
NEAREST_RATIO = 0.8  # Lowe's test: the best match must be clearly better than the next
LEAST_INLIERS = 8
LEAST_LIKENESS = 0.6
GREEN = (80, 255, 80)

Features = tuple[Array, Array]  # a row of x and y, and a descriptor, for each
Matches = dict[str, Array]  # for each object, rows of x and y in it, then x and y in the scene


@dataclass(frozen=True)
class Known:
    gray: Array
    corners: Features
    blobs: Features


@app.source
def frame(input: str | None, out: Path | None) -> Iterable[bytes]:
    if input is None:
        prints = Prints()
        frames: Iterable[bytes] = (prints.scene(number)[0] for number in count())
    else:
        frames = Footage(input, SCENE_PX)
    _output.start_findings(out, app.name)
    return frames


@app.resource
def catalogue() -> dict[str, Known]:
    known = {}
    for name, file in KNOWN.items():
        picture = cv2.cvtColor(photograph(file, KNOWN_PX), cv2.COLOR_BGR2GRAY)
        corner_features = corner_codes(picture, _find_corners(picture, 250))
        known[name] = Known(picture, corner_features, _find_blobs(picture, KNOWN_PX * 2 // 3, 150))
    return known


@app.task
def gray(frame: bytes) -> Array:
    return from_jpeg(frame, SCENE_PX, cv2.IMREAD_GRAYSCALE)


@app.task
def corners(gray: Array) -> Array:
    return _find_corners(gray, 1000)


@app.task
def corner_codes(gray: Array, corners: Array) -> Features:
    points = [cv2.KeyPoint(x, y, size, angle, 0, int(level)) for x, y, size, angle, level in corners.tolist()]
    return _features(*cv2.ORB.create().compute(gray, points)) if points else _features([], None)


@app.task
def corner_matches(corner_codes: Features, catalogue: dict[str, Known]) -> Matches:
    return {name: _match(known.corners, corner_codes, cv2.NORM_HAMMING) for name, known in catalogue.items()}


@app.task
def blobs(gray: Array) -> Features:
    return _find_blobs(gray, BLOB_SCENE_PX, 350)


@app.task
def blob_matches(blobs: Features, catalogue: dict[str, Known]) -> Matches:
    return {name: _match(known.blobs, blobs, cv2.NORM_L2) for name, known in catalogue.items()}


@app.task
def poses(corner_matches: Matches, blob_matches: Matches) -> dict[str, tuple[Array, int]]:
    """The perspective that most of an object's matches agree on, and how many do."""
    agreed = {}
    for name in corner_matches:
        pairs = np.vstack([corner_matches[name], blob_matches[name]])
        if len(pairs) < LEAST_INLIERS:
            continue
        cv2.setRNGSeed(0)
        warp, inliers = cv2.findHomography(pairs[:, :2], pairs[:, 2:], cv2.RANSAC, 4.0, maxIters=150)
        if warp is not None and inliers.sum() >= LEAST_INLIERS:
            agreed[name] = (warp, int(inliers.sum()))
    return agreed


@app.task
def found(
    gray: Array, poses: dict[str, tuple[Array, int]], catalogue: dict[str, Known]
) -> list[dict[str, Any]]:
    """The poses under which the scene really looks like the object."""
    objects = []
    for name, (warp, inliers) in poses.items():
        known = catalogue[name].gray
        edge = cv2.perspectiveTransform(outline(known)[None], warp)[0]
        if not cv2.isContourConvex(edge) or cv2.contourArea(edge, oriented=True) < 30**2:
            continue
        likeness = _likeness(known, gray, warp)
        if likeness >= LEAST_LIKENESS:
            edge_px = np.rint(edge).astype(int).tolist()
            objects.append({"name": name, "corners_px": edge_px, "inliers": inliers, "likeness": likeness})
    return objects


@app.task(preview=True)
def annotated(frame: bytes, found: list[dict[str, Any]]) -> bytes:
    picture = from_jpeg(frame, SCENE_PX)
    for thing in found:
        cv2.polylines(picture, [np.array(thing["corners_px"], np.int32)], True, GREEN, 2, cv2.LINE_AA)
        x, y = min(thing["corners_px"], key=lambda corner: corner[1])
        label(picture, f"{thing['name']} {thing['likeness']:.2f}", x, y, GREEN)
    return to_jpeg(picture)


@app.sink
def save(annotated: bytes, found: list[dict[str, Any]], frame_number: int, out: Path | None) -> None:
    if out is not None:
        _output.write_picture(out, frame_number, annotated)
        _output.write_findings(out, app.name, frame_number, {"objects": found})


def _find_corners(picture: Array, most: int) -> Array:
    # ORB keeps clear of the border, and fails on a picture that is all border.
    points = cv2.ORB.create(most, fastThreshold=10).detect(picture) if min(picture.shape) > 64 else []
    return np.array([(*point.pt, point.size, point.angle, point.octave) for point in points], np.float32)


def _find_blobs(picture: Array, longest_px: int, most: int) -> Features:
    small = shrink(picture, longest_px)
    places, codes = _features(*cv2.SIFT.create(most, contrastThreshold=0.02).detectAndCompute(small, None))
    # SIFT's descriptors are whole numbers below 256, held in floats.
    return places * (max(picture.shape) / max(small.shape)), codes.astype(np.uint8)


def _features(points: Iterable[cv2.KeyPoint], codes: Array | None) -> Features:
    places = np.array([point.pt for point in points], np.float32).reshape(-1, 2)
    return places, np.empty(0, np.uint8) if codes is None else codes


def _match(known: Features, scene: Features, norm: int) -> Array:
    if len(scene[0]) < 2:
        return np.empty((0, 4), np.float32)
    kind = np.float32 if norm == cv2.NORM_L2 else np.uint8
    nearest = cv2.BFMatcher(norm).knnMatch(known[1].astype(kind), scene[1].astype(kind), k=2)
    clear = [best for best, second in nearest if best.distance < NEAREST_RATIO * second.distance]
    return np.hstack([known[0][[m.queryIdx for m in clear]], scene[0][[m.trainIdx for m in clear]]])


def _likeness(known: Array, scene: Array, warp: Array) -> float:
    """The correlation of the object with the part of it that the scene shows."""
    size, flags = known.shape[::-1], cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
    seen = cv2.warpPerspective(scene, warp, size, flags=flags)
    inside = cv2.warpPerspective(np.ones_like(scene), warp, size, flags=flags) > 0
    if inside.mean() < 0.25:
        return 0.0
    ours, theirs = (picture[inside] - picture[inside].mean() for picture in (known, seen))
    spread = np.sqrt(np.sum(ours**2) * np.sum(theirs**2))
    return round(float(np.sum(ours * theirs) / spread), 3) if spread else 0.0
