import json
import re
import sys
from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np

from ecomobifog.tasks.apps._imaging import photograph
from ecomobifog.tasks.apps._yard import PERIOD_FRAMES, Yard
from ecomobifog.tasks.loader import load_app


def watch(out, frames=None, input=None):
    load_app("sentry", Path()).run(frames, input, out)
    return [json.loads(line)["tracks"] for line in (out / "sentry.jsonl").read_text().splitlines()]


def overlap(a, b):
    """Intersection over union."""
    width, height = (max(0, min(a[i] + a[i + 2], b[i] + b[i + 2]) - max(a[i], b[i])) for i in (0, 1))
    return width * height / (a[2] * a[3] + b[2] * b[3] - width * height)


def test_each_visitor_is_found_named_and_followed_by_one_track(tmp_path):
    yard, numbers, with_motion = Yard(), defaultdict(set), set()
    for frame, tracks in enumerate(watch(tmp_path, 4 * PERIOD_FRAMES)):
        visit = yard.scene(frame)[1]
        in_view = [track for track in tracks if not track["unseen_frames"]]
        assert len(in_view) <= bool(visit)
        for track in in_view:
            numbers[visit.number].add(track["number"])
            with_motion.add(frame)
            assert track["name"] in (visit.name, None)
        if visit and visit.box_px[2] > 120:
            assert [track["name"] for track in in_view] == [visit.name]
            assert overlap(in_view[0]["box_px"], visit.box_px) > 0.7
    assert numbers == {0: {1}, 1: {2}, 2: {3}, 3: {4}}
    assert {int(path.stem) for path in (tmp_path / "pictures").iterdir()} == with_motion


def test_two_things_in_other_footage_keep_their_tracks_through_a_gap(tmp_path):
    ground = cv2.resize(photograph("rocket.jpg", 640), (470, 350))
    cat, stranger = photograph("chelsea.png", 180), photograph("coins.png", 110)
    (tmp_path / "in").mkdir()
    for number in range(9):
        picture, step = ground.copy(), number - 3
        if step >= 0 and step != 3:
            for thing, x, y in ((cat, 10 + 40 * step, 10), (stranger, 340 - 35 * step, 220)):
                picture[y : y + thing.shape[0], x : x + thing.shape[1]] = thing
        cv2.imwrite(str(tmp_path / "in" / f"{number}.png"), picture)
    frames = watch(tmp_path, input=tmp_path / "in")
    assert frames[:3] == [[], [], []]
    assert [[(t["number"], t["name"]) for t in tracks] for tracks in frames[3:]] == 6 * [
        [(1, "cat"), (2, None)]
    ]
    assert [track["unseen_frames"] for track in frames[6]] == [1, 1]
    np.testing.assert_allclose([t["box_px"][:2] for t in frames[-1]], [(210, 10), (165, 220)], atol=12)


def test_the_tutorials_trap_runs_after_each_step_and_ends_by_naming_the_cat(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    page = (Path(__file__).parents[2] / "docs/tutorials/first-app.md").read_text(encoding="utf-8")
    steps = re.findall(r"```python file=trap.py\n(.*?)```", page, re.DOTALL)
    for count in range(1, len(steps) + 1):
        (tmp_path / "trap.py").write_text("\n\n".join(steps[:count]))
        frames = 20 if count == len(steps) else 2
        assert load_app("trap.py", tmp_path).run(frames) == frames
    lines = capsys.readouterr().out.splitlines()
    assert [line for line in lines if "motion" in line] == [f"motion in frame {n}" for n in (10, 11, 12)]
    assert [line for line in lines if "sighting" in line] == [f"sighting {n} is a cat" for n in (1, 2, 3)]
