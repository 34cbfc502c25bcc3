"""A camera trap: watches a still scene, recognises what moves in it, and follows that from frame to frame.

Most frames end at the cheap test for motion. docs/tutorials/first-app.md builds a simpler trap.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from ecomobifog.tasks import SKIP, App
from ecomobifog.tasks.apps import _output
from ecomobifog.tasks.apps._imaging import Array, Footage, from_jpeg, label, photograph, to_jpeg
from ecomobifog.tasks.apps._yard import VISITORS, Yard
from ecomobifog.tasks.skip import Skip

app = App("sentry", version=1)

SCENE_PX = 480
KNOWN_PX = 200
COARSE = 4  # motion is looked for at a quarter of the size
LEARNING_RATE = 0.005  # what stops joins the background in about 20 frames
LEAST_AREA_PX = 1000
NEAREST_RATIO = 0.7  # Lowe's test: the best match must be clearly better than the next
LEAST_MATCHES = 8
REACH_PX = 100  # the farthest that a thing moves between two sightings
PATIENCE_FRAMES = 2  # how long a track outlives its last sighting
GREEN = (80, 255, 80)


class Box(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    @property
    def centre(self) -> tuple[float, float]:
        return self.x + self.width / 2, self.y + self.height / 2


@dataclass
class Track:
    number: int
    box_px: Box
    name: str | None = None
    unseen_frames: int = 0


@dataclass
class Tracks:
    current: list[Track] = field(default_factory=list)
    total: int = 0


NO_TRACKS = Tracks()


@app.source
def frame(input: str | None, out: Path | None) -> Iterable[bytes]:
    if input is None:
        yard = Yard()
        frames: Iterable[bytes] = (yard.scene(number)[0] for number in count())
    else:
        frames = Footage(input, SCENE_PX)
    _output.start_findings(out, app.name)
    return frames


@app.state
def background() -> cv2.BackgroundSubtractor:
    return cv2.createBackgroundSubtractorMOG2(detectShadows=False)


@app.resource
def catalogue() -> dict[str, Array]:
    pictures = {name: photograph(file, KNOWN_PX) for name, file in VISITORS.items()}
    return {name: _descriptors(picture) for name, picture in pictures.items()}


@app.task
def moving(frame: bytes, background: cv2.BackgroundSubtractor) -> dict[Box, bytes] | Skip:
    """A JPEG of each part of the picture that differs from the background."""
    picture = from_jpeg(frame, SCENE_PX)
    size = [math.ceil(side / COARSE) for side in picture.shape[1::-1]]
    mask = background.apply(cv2.resize(picture, size, interpolation=cv2.INTER_AREA), None, LEARNING_RATE)
    if np.count_nonzero(mask) > 0.8 * mask.size:  # the first frame, or a change of light
        return SKIP
    mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, np.ones((7, 7), np.uint8))
    crops = {}
    for x, y, width, height, area in cv2.connectedComponentsWithStats(mask)[2][1:].tolist():
        if area * COARSE**2 >= LEAST_AREA_PX:
            crop = picture[y * COARSE : (y + height) * COARSE, x * COARSE : (x + width) * COARSE]
            crops[Box(x * COARSE, y * COARSE, crop.shape[1], crop.shape[0])] = to_jpeg(crop)
    return crops or SKIP


@app.task
def names(moving: dict[Box, bytes], catalogue: dict[str, Array]) -> dict[Box, str | None]:
    """Which known photograph each moving part shows, if any."""
    found = {}
    for box, crop in moving.items():
        seen = _descriptors(from_jpeg(crop, SCENE_PX))
        votes = {name: _count_matches(seen, known) for name, known in catalogue.items()}
        best = max(votes, key=votes.__getitem__)
        found[box] = best if votes[best] >= LEAST_MATCHES else None
    return found


@app.task
def tracks(names: dict[Box, str | None] | None = None, tracks: Tracks = NO_TRACKS) -> Tracks | Skip:
    """Each track takes the nearest sighting, the closest pairs first. Any other sighting starts a track."""
    if not names and not tracks.current:
        return SKIP
    sightings = names or {}
    for track in tracks.current:
        track.unseen_frames += 1
    pairs = [(math.dist(t.box_px.centre, box.centre), t, box) for t in tracks.current for box in sightings]
    for distance_px, track, box in sorted(pairs, key=lambda pair: pair[0]):
        if distance_px <= REACH_PX and track.unseen_frames and box in sightings:
            track.box_px, track.name, track.unseen_frames = box, sightings.pop(box) or track.name, 0
    for box, name in sightings.items():
        tracks.total += 1
        tracks.current.append(Track(tracks.total, box, name))
    tracks.current = [track for track in tracks.current if track.unseen_frames <= PATIENCE_FRAMES]
    return tracks


@app.task(preview=True)
def annotated(frame: bytes, tracks: Tracks) -> bytes | Skip:
    in_view = [track for track in tracks.current if not track.unseen_frames]
    if not in_view:
        return SKIP
    picture = from_jpeg(frame, SCENE_PX)
    for track in in_view:
        cv2.rectangle(picture, track.box_px, GREEN, 2)
        label(picture, f"{track.number}: {track.name or 'unknown'}", track.box_px.x, track.box_px.y, GREEN)
    return to_jpeg(picture)


@app.sink
def save_tracks(frame_number: int, out: Path | None, tracks: Tracks = NO_TRACKS) -> None:
    if out is not None:
        _output.write_findings(out, app.name, frame_number, {"tracks": list(map(asdict, tracks.current))})


@app.sink
def save_picture(annotated: bytes, frame_number: int, out: Path | None) -> None:
    if out is not None:
        _output.write_picture(out, frame_number, annotated)


def _descriptors(picture: Array) -> Array:
    found = cv2.SIFT.create(contrastThreshold=0.02).detectAndCompute(picture, None)[1]
    return np.empty((0, 128), np.float32) if found is None else found


def _count_matches(seen: Array, known: Array) -> int:
    """Of distinct known features, since a repeating texture can match a single one many times."""
    nearest = cv2.BFMatcher().knnMatch(seen, known, k=2)
    return len({best.trainIdx for best, second in nearest if best.distance < NEAREST_RATIO * second.distance})
