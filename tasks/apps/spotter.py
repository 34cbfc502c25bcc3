"""Names the known photographs in a scene, with knobs that trade work and bytes for agreement.

It is the SIFT branch of `objects`. A smaller picture takes less work, and a coarser JPEG fewer bytes.
"""

from collections.abc import Iterable
from itertools import count
from pathlib import Path

import cv2

from ecomobifog.tasks import App
from ecomobifog.tasks.apps import _output, objects
from ecomobifog.tasks.apps._imaging import Footage, from_jpeg
from ecomobifog.tasks.apps._scenes import Prints

app = App("spotter", version=1)
app.knob("side", [320, 240, 160, 120])
app.knob("jpeg", [80, 40, 15])


@app.source
def frame(input: str | None, out: Path | None) -> Iterable[bytes]:
    if input is None:
        prints = Prints()
        frames: Iterable[bytes] = (prints.scene(number)[0] for number in count())
    else:
        frames = Footage(input, objects.SCENE_PX)
    _output.start_findings(out, app.name)
    return frames


@app.resource
def catalogue() -> dict[str, objects.Known]:
    return objects.catalogue()


@app.task
def small(frame: bytes, side: int, jpeg: int) -> bytes:
    gray = from_jpeg(frame, side, cv2.IMREAD_GRAYSCALE)
    return cv2.imencode(".jpg", gray, [cv2.IMWRITE_JPEG_QUALITY, jpeg])[1].tobytes()


@app.task
def names(small: bytes, catalogue: dict[str, objects.Known]) -> list[str]:
    gray = from_jpeg(small, objects.SCENE_PX, cv2.IMREAD_GRAYSCALE)
    matches = objects.blob_matches(objects.blobs(gray), catalogue)
    poses = objects.poses({name: pairs[:0] for name, pairs in matches.items()}, matches)
    return [thing["name"] for thing in objects.found(gray, poses, catalogue)]


@app.quality
def overlap(names: list[str], reference: list[str]) -> float:
    """The names in both, over the names in either."""
    either = {*names, *reference}
    return len(set(names) & set(reference)) / len(either) if either else 1.0


@app.sink
def save(names: list[str], frame_number: int, out: Path | None) -> None:
    if out is not None:
        _output.write_findings(out, app.name, frame_number, {"names": names})
