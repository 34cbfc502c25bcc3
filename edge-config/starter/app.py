"""A starter app: find the strongest tone in a noisy signal, and how fast it swells and fades.

Each parameter names the function that it takes its value from, which gives the graph:

    frame → spectrogram ┬ pitch_hz ─┬ report
                        └ swell_hz ─┘

`python app.py` runs it in one process. docs/reference/apps.md has the whole API. List any library
that you add in a requirements.txt beside this file, and `ecomobifog deploy` installs it.
"""

import itertools
import json

import numpy as np

from ecomobifog.tasks import App

RATE_HZ = 8000
WINDOW, HOP = 1024, 8

app = App("starter")


@app.source(fps=1)
def frame():
    """One second of generated sound. Put your sensor here: it runs on the mobile."""
    time_s = np.arange(RATE_HZ) / RATE_HZ
    for number in itertools.count():
        random = np.random.default_rng(number)
        tone = np.sin(2 * np.pi * random.uniform(200, 2000) * time_s)
        swell = 1 + 0.8 * np.sin(2 * np.pi * random.uniform(2, 6) * time_s)
        yield (3000 * (tone * swell + random.normal(size=RATE_HZ))).astype(np.int16)


@app.task
def spectrogram(frame):
    """A task runs wherever the plan puts it, so it must depend on its inputs alone."""
    windows = np.lib.stride_tricks.sliding_window_view(frame, WINDOW)[::HOP]
    return np.abs(np.fft.rfft(windows * np.hanning(WINDOW))).astype(np.float32)


@app.task
def pitch_hz(spectrogram):
    return float(np.median(spectrogram, axis=0).argmax() * RATE_HZ / WINDOW)


@app.task
def swell_hz(spectrogram):
    level = spectrogram[:, spectrogram.mean(axis=0).argmax()]
    return float(np.abs(np.fft.rfft(level - level.mean(), 2**14)).argmax() * RATE_HZ / HOP / 2**14)


@app.sink
def report(pitch_hz, swell_hz, frame_number, out):
    """A sink runs on the mobile, once for each frame, in order. `out` is the results folder, if any."""
    line = json.dumps({"frame": frame_number, "pitch_hz": round(pitch_hz), "swell_hz": round(swell_hz, 1)})
    if out is None:
        print(line)
    else:
        with open(out / "tones.jsonl", "a") as file:
            print(line, file=file)


if __name__ == "__main__":
    app.run(frames=5)
