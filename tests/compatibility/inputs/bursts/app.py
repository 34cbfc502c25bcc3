"""Light frames, and heavy ones with a larger input. A history is stored under this code's fingerprint."""

import hashlib
import itertools

from ecomobifog.tasks import App

app = App("bursts")


@app.source(fps=8)
def frame():
    for number in itertools.count():
        yield bytes(40_000 if number % 12 >= 9 else 1000)


@app.task
def stirred(frame):
    return hashlib.pbkdf2_hmac("sha256", frame, b"salt", 3 * len(frame))


@app.sink
def keep(stirred):
    pass
