import json
import subprocess
import sys
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.io import wavfile

from ecomobifog.tasks import AppError
from ecomobifog.tasks.apps._imaging import packaged
from ecomobifog.tasks.apps._scenes import Prints, Walk
from ecomobifog.tasks.apps.sound import NOTES_HZ
from ecomobifog.tasks.codec import decode, encode
from ecomobifog.tasks.loader import BUNDLED, load_app
from ecomobifog.tasks.runner import LocalStream, Runner

# Works back from the last task of the last frame, with no task's earlier calls behind it.
BACKWARDS = """
import sys, pathlib
from ecomobifog.tasks import codec
from ecomobifog.tasks import loader
from ecomobifog.tasks import runner
worker = runner.Runner(loader.load_app(sys.argv[1], pathlib.Path()))
for values in reversed(codec.decode(sys.stdin.buffer.read())):
    for task in reversed(worker.graph.tasks):
        print(task, worker.call(task, values) == values[task])
"""


def run(name, out, frames=None, input=None):
    load_app(name, Path()).run(frames, input, out)
    return [json.loads(line) for line in (out / f"{name}.jsonl").read_text().splitlines()]


def folder_of(tmp_path, *pictures):
    folder = tmp_path / "in"
    folder.mkdir()
    for number, picture in enumerate(pictures):
        cv2.imwrite(str(folder / f"{number}.png"), picture)
    return folder


def photo(name):
    return cv2.imread(str(packaged(name)))


def hear(tmp_path, signal, rate_hz):
    wavfile.write(tmp_path / "in.wav", rate_hz, np.asarray(signal, np.float32))
    return run("sound", tmp_path, input=tmp_path / "in.wav")


def holds(box, point):
    return box[0] < point[0] < box[0] + box[2] and box[1] < point[1] < box[1] + box[3]


@pytest.mark.parametrize("name", BUNDLED)
def test_frames_are_small_and_results_are_the_same_in_another_process_and_order(name):
    runner = Runner(load_app(name, Path()))
    source = runner.open_source(None, None)
    frames = [{"frame": next(source)} for _ in range(3)]
    for values in frames:
        assert len(values["frame"]) < 100_000
        for task in runner.graph.tasks:
            values[task] = runner.call(task, values)
    assert next(runner.open_source(None, None)) == frames[0]["frame"] != frames[1]["frame"]
    report = subprocess.check_output([sys.executable, "-c", BACKWARDS, name], input=encode(frames)).decode()
    assert report.count("True") == 3 * len(runner.graph.tasks), report


def test_objects_finds_each_print_where_it_lies_and_marks_it(tmp_path):
    prints, lines = Prints(), run("objects", tmp_path, frames=10)
    assert len(lines) == 10
    for line in lines:
        truth = prints.scene(line["frame"])[1]
        assert {thing["name"] for thing in line["objects"]} == set(truth)
        picture = cv2.imread(str(tmp_path / "pictures" / f"{line['frame']:06}.jpg")).astype(int)
        for thing in line["objects"]:
            np.testing.assert_allclose(thing["corners_px"], truth[thing["name"]], atol=15)
            x, y = np.mean(thing["corners_px"][2:], axis=0).round().astype(int)
            blue, green, red = picture[y, x]
            assert green > max(blue, red) + 40


def test_spotter_names_the_prints_and_its_knobs_trade_bytes_for_agreement(tmp_path):
    prints, lines = Prints(), run("spotter", tmp_path, frames=4)
    assert [set(line["names"]) for line in lines] == [set(prints.scene(number)[1]) for number in range(4)]
    runner = Runner(load_app("spotter", Path()))
    frames = list(islice(runner.open_source(None, None), 4))

    def passes(**knobs):
        stream = LocalStream(runner, runner.graph.setting_of(knobs))
        return [stream.run_tasks(values := {"frame": frame}) or values for frame in frames]

    best, coarse, least = passes(), passes(jpeg=15), passes(side=120, jpeg=15)
    sizes = [sum(len(values["small"]) for values in each) for each in (best, coarse, least)]
    assert sizes[0] > 2 * sizes[1] > 4 * sizes[2]
    assert list(map(runner.agreement, best, best)) == [1] * 4
    assert 0 < np.mean(list(map(runner.agreement, least, best))) < 0.9


def test_no_composed_picture_reads_the_photograph_whose_licence_is_unconfirmed(monkeypatch):
    read = []
    monkeypatch.setattr("ecomobifog.tasks.apps._imaging.packaged", lambda n: read.append(n) or packaged(n))
    Prints().scene(0), Walk().picture(0)
    assert read
    assert "motorcycle_left.png" not in read


def test_objects_knows_the_motorcycle_from_another_viewpoint_and_invents_nothing(tmp_path):
    names = ["motorcycle_right.png", "grass.png", "coins.png", "rocket.jpg", "page.png"]
    lines = run("objects", tmp_path, input=folder_of(tmp_path, *map(photo, names)))
    assert [[thing["name"] for thing in line["objects"]] for line in lines] == [
        ["motorcycle"],
        [],
        [],
        [],
        [],
    ]


@pytest.mark.parametrize(("name", "frames"), [("objects", 6), ("navigation", 5), ("spotter", 6)])
def test_blank_tiny_thin_deep_and_transparent_pictures_pass(tmp_path, name, frames):
    shapes = [(100, 100), (100, 100, 4), (1, 1, 3), (2, 900), (900, 2)]
    odd = [*(np.zeros(shape, np.uint8) for shape in shapes), np.full((70, 70), 40000, np.uint16)]
    lines = run(name, tmp_path, input=folder_of(tmp_path, *odd))
    assert len(lines) == frames
    assert not any(line.get("objects") or line.get("names") or line.get("faces_px") for line in lines)


def test_a_large_photograph_is_shrunk_before_it_is_sent(tmp_path):
    folder = folder_of(tmp_path, cv2.resize(photo("coffee.png"), (1500, 1000)))
    frame = next(Runner(load_app("objects", Path())).open_source(str(folder), None))
    assert len(frame) < 100_000
    assert cv2.imdecode(np.frombuffer(decode(frame), np.uint8), cv2.IMREAD_COLOR).shape == (427, 640, 3)


def test_a_damaged_picture_fails_its_own_frame_and_not_the_source(tmp_path):
    folder = folder_of(tmp_path, photo("coffee.png"), photo("page.png"))
    (folder / "0.png").write_bytes((folder / "0.png").read_bytes()[:200_000])
    runner = Runner(load_app("objects", Path()))
    damaged, whole = runner.open_source(str(folder), None)
    with pytest.raises(AppError, match="cannot read this frame's picture"):
        runner.call("gray", {"frame": damaged})
    assert decode(runner.call("gray", {"frame": whole})).shape == (191, 384)


def test_a_wrong_input_is_named_and_leaves_earlier_findings_alone(tmp_path):
    (tmp_path / "objects.jsonl").write_text("earlier")
    with pytest.raises(AppError, match=r"there is no '.*absent'"):
        run("objects", tmp_path, input=tmp_path / "absent")
    assert (tmp_path / "objects.jsonl").read_text() == "earlier"
    with pytest.raises(AppError, match="motion needs two"):
        run("navigation", tmp_path, input=folder_of(tmp_path, photo("page.png")))


def test_navigation_recovers_the_cameras_motion_the_face_and_the_cat(tmp_path):
    walk, lines = Walk(), run("navigation", tmp_path, frames=12)
    centre, faces, tilt_errors_deg = np.array([240, 180, 1]), 0, []
    for number, line in enumerate(lines, start=1):
        view = walk.view(number)
        step = view @ np.linalg.inv(walk.view(number - 1))
        assert line["camera"]["pan_px"] == pytest.approx((centre - step @ centre)[:2], abs=0.3)
        assert line["camera"]["zoom"] == pytest.approx(np.hypot(*step[0, :2]), abs=0.002)
        assert line["camera"]["roll_deg"] == pytest.approx(np.degrees(np.arctan2(*step[0, 1::-1])), abs=0.1)
        assert [holds(box, walk.cat_corners(number).mean(axis=0)) for box in line["obstacles_px"]] == [True]
        faces += any(holds(box, view @ [337, 139, 1]) for box in line["faces_px"])
        tilt_errors_deg.append(abs(line["tilt_deg"] - np.degrees(np.arctan2(view[1, 0], view[0, 0]))))
    assert faces >= 10
    assert np.median(tilt_errors_deg) < 1


def test_navigation_finds_a_face_in_black_and_white_but_not_in_blue(tmp_path):
    portrait = photo("astronaut.png")
    pictures = [portrait, cv2.cvtColor(portrait, cv2.COLOR_BGR2GRAY), portrait[..., ::-1]]
    lines = run("navigation", tmp_path, input=folder_of(tmp_path, *pictures))
    assert [any(holds(box, (210, 105)) for box in line["faces_px"]) for line in lines] == [True, False]


def test_sound_finds_what_the_generated_signal_holds_and_says_that_it_is_generated(tmp_path):
    run("sound", tmp_path, frames=1)
    lines = run("sound", tmp_path, frames=6)
    for number, (line, note_hz) in enumerate(zip(lines, NOTES_HZ, strict=True)):
        assert (line["origin"], line["kind"], line["tremolo_hz"]) == ("generated signal", "tonal", 6)
        assert line["pitch_hz"] == pytest.approx(note_hz, abs=0.5)
        assert line["tones_hz"] == pytest.approx([note_hz, 2 * note_hz, 3 * note_hz], abs=0.5)
        assert line["onsets_s"] == pytest.approx([0.25, 0.5, 0.75][: number % 4], abs=0.015)


@pytest.mark.parametrize("rate_hz", [8000, 48000])
def test_sound_measures_a_wav_as_the_textbook_says(tmp_path, rate_hz):
    time_s, noise = np.arange(rate_hz) / rate_hz, np.random.default_rng(0).normal(0, 0.1, rate_hz)
    parts = [0.5 * np.sin(2 * np.pi * hz * time_s) for hz in (1000, 100)]
    parts += [0 * time_s, noise, noise * (np.abs(time_s - 0.5) < 0.002), noise[:3]]
    high, low, quiet, hiss, click, _ = hear(tmp_path, np.concatenate(parts), rate_hz)
    assert (high["origin"], high["tremolo_hz"], high["onsets_s"]) == (str(tmp_path / "in.wav"), None, [])
    assert [high[key] for key in ("level_dbfs", "a_weighted_dbfs", "peak_dbfs")] == [-9, -9, -6]
    assert low["a_weighted_dbfs"] - low["level_dbfs"] == pytest.approx(-19.1, abs=0.15)
    assert (high["pitch_hz"], low["pitch_hz"]) == pytest.approx((1000, 100), rel=0.01)
    assert (high["tones_hz"], low["tones_hz"]) == ([1000], [100])
    assert [line["kind"] for line in (quiet, hiss, click)] == ["silence", "noise", "percussive"]
    assert (quiet["level_dbfs"], quiet["start_s"], hiss["tremolo_hz"]) == (None, 2, None)
