"""A branching app with steady CPU work, whose every result can be checked from its frame's number."""

import hashlib
import itertools
import os
import random
import time
from collections.abc import Iterator
from pathlib import Path

from ecomobifog.tasks import App

FRAME_BYTES = int(os.environ.get("CHECKED_FRAME_BYTES", 20_000))
ROUNDS = int(os.environ.get("CHECKED_ROUNDS", 10_000))
FPS = float(os.environ.get("CHECKED_FPS", 0)) or None

app = App("checked")


def frame_data(number: int) -> bytes:
    return random.Random(number).randbytes(FRAME_BYTES)


def stir(data: bytes, salt: bytes) -> bytes:
    return hashlib.pbkdf2_hmac("sha256", data, salt, ROUNDS)


def note(out: Path | None, name: str, line: str) -> None:
    if out:
        with (out / name).open("a") as file:
            print(line, file=file)


@app.source(fps=FPS)
def frame(out: Path | None) -> Iterator[bytes]:
    for number in itertools.count():
        note(out, "source.txt", str(number))
        yield frame_data(number)


@app.task
def left(frame: bytes) -> bytes:
    return stir(frame, b"left")


@app.task
def right(frame: bytes) -> bytes:
    return stir(frame, b"right")


@app.task
def joined(left: bytes, right: bytes) -> bytes:
    if (trigger := os.environ.get("CHECKED_RAISE_FILE")) and os.path.exists(trigger):
        os.unlink(trigger)
        raise ValueError("this frame is refused")
    return stir(left + right, b"joined")


@app.task
def answer(joined: bytes) -> str:
    return stir(joined, b"answer").hex()


@app.sink
def log(answer: str, frame_number: int, out: Path | None) -> None:
    note(out, "sink.txt", f"{frame_number} {answer} {time.monotonic()}")


def expected(number: int) -> str:
    data = frame_data(number)
    return answer(stir(left(data) + right(data), b"joined"))
