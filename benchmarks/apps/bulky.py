"""One large output, which another task only looks at."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ecomobifog.tasks import App

SIZE_BYTES = 8 * 2**20

app = App("bulky")


@app.source
def number() -> Iterator[int]:
    return itertools.count()


@app.task
def picture(number: int) -> NDArray[np.uint8]:
    return np.full(SIZE_BYTES, number % 256, np.uint8)


@app.task
def corner(picture: NDArray[np.uint8]) -> int:
    return int(picture[-1])


@app.sink
def end(corner: int) -> None:
    pass
