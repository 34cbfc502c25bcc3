"""A live source at 200 frames a second, for a task that takes a twentieth of a second."""

import itertools
import time
from collections.abc import Iterator

from ecomobifog.tasks import App

app = App("flooding")


@app.source(fps=200)
def frame() -> Iterator[bytes]:
    return (number.to_bytes(100_000) for number in itertools.count())


@app.task
def slowly(frame: bytes) -> int:
    time.sleep(0.05)
    return int.from_bytes(frame[-8:])


@app.sink
def check(slowly: int, frame_number: int) -> None:
    if slowly != frame_number:
        raise ValueError(f"frame {frame_number} came with the result of frame {slowly}")
